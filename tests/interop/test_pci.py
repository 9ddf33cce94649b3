"""The bare-metal path: huge pages, vfio-pci behind an IOMMU, and DPDK's driver for QEMU's Intel NIC."""

import pathlib

import pytest

from demo import story
from demo.stage import Stage
from testbed.footprint import IS_SANITIZED
from testbed.network import Network
from testbed.relay import DAEMONS, PROGRAMS

from . import image
from .guest import Guest
from .guest_relay import CONFIG, E1000, IOMMU, MACHINE, PCI_ADDRESS, GuestRelay, add_clients

MODULES = ("tun", "vfio_iommu_type1", "vfio_pci")
DRIVERS = ("mempool_ring", "net_e1000")
# The programs are unpacked into the guest's memory, and a sanitizer makes them many times larger.
MEGABYTES = "4096" if IS_SANITIZED else "1024"


def dpdk_drivers():
    folder = next(pathlib.Path("/usr/lib/x86_64-linux-gnu/dpdk").glob("pmds-*"))
    return [next(folder.glob(f"librte_{name}.so.*.*")) for name in DRIVERS]


@pytest.fixture
def stage(tmp_path):
    programs = {f"bin/{name}": path for name, path in PROGRAMS.items()}
    programs |= {str(path)[1:]: path for path in dpdk_drivers()}
    initramfs = image.make_initramfs(tmp_path, MODULES, programs)
    options = [*MACHINE, *IOMMU, "-m", MEGABYTES, "-initrd", initramfs]
    with Network() as network:
        clients = add_clients(network)
        with Guest(network.switch, ["lan"], tmp_path, options, E1000) as guest:
            guest.wait_until_booted()
            yield Stage(*clients, GuestRelay(guest))
            logs = guest.run("cat /run/*.log")
            print(logs)
            # A guest cannot reach the folder where scripts/sanitize looks for reports.
            assert "runtime error:" not in logs and "Sanitizer" not in logs


def test_tunnels_pass_through_a_nic_on_vfio_pci(stage):
    relay = stage.relay
    relay.run("mkdir -p /etc/mcrelay /var/lib; sysctl -w vm.nr_hugepages=64")
    relay.configure(PCI_ADDRESS, huge_pages=True)
    relay.run(f"echo vfio-pci >/sys/bus/pci/devices/{PCI_ADDRESS}/driver_override; "
              f"echo {PCI_ADDRESS} >/sys/bus/pci/drivers_probe")
    assert f"{PCI_ADDRESS} is behind an IOMMU" in relay.run("mcrelayctl doctor")

    for daemon in DAEMONS:
        relay.run(f"{daemon} --config {CONFIG} >/run/{daemon}.log 2>&1 &")
    relay.wait_until_ready()
    assert "net_e1000_em" in relay.run("cat /run/mcrelay-dataplane.log")
    story.keyed_gre(stage)
    story.gre_in_udp(stage)
