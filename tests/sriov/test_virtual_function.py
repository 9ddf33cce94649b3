"""A call goes on through a virtual function, whatever the host does to it and to its physical function."""

import pytest

from demo import story, traffic
from demo.stage import Stage
from interop import image
from interop.guest import Guest
from interop.guest_relay import CONFIG, MACHINE, GuestRelay, add_clients
from interop.test_pci import dpdk_drivers
from testbed.network import Network
from testbed.relay import DAEMONS, PROGRAMS
from testbed.waiting import wait_for

from . import backported_qemu

MODULES = ("tun", "vfio_iommu_type1", "vfio_pci", "igb")
PHYSICAL = "/sys/bus/pci/devices/0000:01:00.0"
# The guest's init gives the physical function this namespace and name.
SET_PHYSICAL = "/sbin/ip -n alice link set wire"


def make_virtual_function(guest):
    guest.run(f"echo 1 >{PHYSICAL}/sriov_numvfs; {SET_PHYSICAL} vf 0 mac 02:00:00:00:00:01")
    return guest.run(f"basename $(readlink {PHYSICAL}/virtfn0)").strip()


def bind_to_vfio(guest, address):
    guest.run(f"echo vfio-pci >/sys/bus/pci/devices/{address}/driver_override; "
              f"echo {address} >/sys/bus/pci/drivers_probe")


@pytest.fixture
def stage(tmp_path):
    programs = {f"bin/{name}": path for name, path in PROGRAMS.items()}
    programs |= {str(path)[1:]: path for path in dpdk_drivers()}
    initramfs = image.make_initramfs(tmp_path, MODULES, programs, image.FULL)
    options = [*MACHINE, "-smp", "2", "-m", "1536", "-device", "intel-iommu,intremap=on",
               "-device", "pcie-root-port,id=root,chassis=1", "-initrd", initramfs]
    with Network() as network:
        clients = add_clients(network)
        with Guest(network.switch, ["lan"], tmp_path, options, "igb,bus=root", "intel_iommu=on",
                   backported_qemu.command(), image.FULL) as guest:
            guest.wait_until_booted()
            relay = GuestRelay(guest)
            relay.run("mkdir -p /etc/mcrelay /var/lib; sysctl -w vm.nr_hugepages=64")
            relay.device = make_virtual_function(relay)
            bind_to_vfio(relay, relay.device)
            relay.configure(relay.device, huge_pages=True)
            for daemon in DAEMONS:
                relay.run(f"{daemon} --config {CONFIG} >/run/{daemon}.log 2>&1 &")
            try:
                relay.wait_until_ready()
                yield Stage(*clients, relay)
            finally:
                print(relay.run("cat /run/*.log; dmesg | tail -n 30"))


def wait_until_it_carries(stage):
    wait_for(lambda: traffic.ping(stage, seconds=0.5), "a ping through the tunnel", seconds=60)
    stage.relay.wait_until_ready()
    assert stage.relay.ctl_json("status")["interfaces"][0]["link_up"]


def wait_for_status(stage, words):
    wait_for(lambda: words in stage.relay.run("mcrelayctl status 2>&1 || true"), f'status to say "{words}"',
             seconds=60)


def test_the_port_recovers_when_the_physical_function_is_reset(stage):
    with traffic.tunnel(stage, story.call_with_gre_in_udp(stage, "reset", 5000)):
        wait_until_it_carries(stage)
        # The second reset comes before, while and after the dataplane opens the port again.
        for seconds in (0, 0.5, 1, 1.5, 2, 3, 5, 9):
            stage.relay.run(f"{SET_PHYSICAL} down; sleep {seconds}; {SET_PHYSICAL} up")
            wait_until_it_carries(stage)


def test_the_port_lets_go_of_a_function_that_is_removed_and_takes_the_next(stage):
    relay = stage.relay
    with traffic.tunnel(stage, story.call_with_gre_in_udp(stage, "removal", 5000)):
        wait_until_it_carries(stage)
        # The kernel makes this wait until the dataplane has closed the device.
        relay.run(f"echo 0 >{PHYSICAL}/sriov_numvfs &")
        wait_for_status(stage, f"not ready: there is no PCI device {relay.device}")
        assert make_virtual_function(relay) == relay.device
        wait_for_status(stage, f"not ready: {relay.device} is bound to no driver")
        bind_to_vfio(relay, relay.device)
        wait_until_it_carries(stage)
