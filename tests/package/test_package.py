"""The package in a minimal Debian: first in a chroot, then booted, under systemd and on each kind of port."""

import contextlib
import os
import shutil
import subprocess

import pytest

from demo import story, traffic
from demo.stage import RELAY_ADDRESS, Stage
from interop import image
from interop.guest import Guest
from interop.guest_relay import CONFIG, E1000, IOMMU, MACHINE, PCI_ADDRESS, GuestRelay, add_clients
from testbed.network import Network
from testbed.relay import DAEMONS, ROOT
from testbed.waiting import wait_for

from .debian_root import minimal_debian

SHELL_UNIT = "[Service]\nExecStart=/shell\n"
# Stops one thread, as a hung driver would, until its process is killed.
FREEZE = b"""
import ctypes, os, sys
thread = int(sys.argv[1])
for request in (0x4206, 0x4207):  # PTRACE_SEIZE, PTRACE_INTERRUPT
    assert ctypes.CDLL(None).ptrace(request, thread, None, None) == 0
while os.WIFSTOPPED(os.waitpid(thread, 0x40000000)[1]):
    pass
"""


@pytest.fixture(scope="module")
def root():
    with minimal_debian() as made:
        shutil.copy(os.environ["MCRELAY_PACKAGE"], made.path / "mcrelay.deb")
        shutil.copy(os.environ["MCRELAY_OLD_PACKAGE"], made.path / "old.deb")
        made.run("apt-get update; apt-get install -y --no-install-recommends /mcrelay.deb")
        yield made


@pytest.fixture(scope="module")
def disk(root):
    """The same root with what the package recommends, and with what a boot needs."""
    root.run("apt-get install -y --no-install-recommends kmod udev "
             "$(dpkg-query -W -f '${Recommends}' mcrelay | tr -d ,); apt-get clean")
    version = image.kernel().name.removeprefix("vmlinuz-")
    shutil.copytree(image.PACKAGES / "lib/modules", root.path / "usr/lib/modules", dirs_exist_ok=True)
    shutil.copy(image.SHELL, root.path)
    root.write("etc/systemd/system/shell.service", SHELL_UNIT)
    root.run(f"depmod {version}; systemctl add-wants multi-user.target shell.service")
    path = root.path.with_name("disk")
    subprocess.run(["mke2fs", "-q", "-t", "ext4", "-d", root.path, path, "2G"], check=True)
    return path


@pytest.fixture
def boot(disk, tmp_path):
    """Each test has a copy of the disk, and may boot it several times."""
    copy = disk.with_name("copy")
    subprocess.run(["cp", "--sparse=always", disk, copy], check=True)
    # The kernel has NVMe and ext4 built in, so it needs no initramfs.
    options = ["-m", "1024", "-drive", f"file={copy},format=raw,if=none,id=disk,cache=unsafe",
               "-device", "nvme,drive=disk,serial=disk,addr=6"]

    @contextlib.contextmanager
    def booted(nic, iommu=()):
        parameters = "root=/dev/nvme0n1 rootwait rw init=/lib/systemd/systemd net.ifnames=0"
        with Network() as network:
            clients = add_clients(network)
            machine = [*MACHINE, *iommu, *options]
            with Guest(network.switch, ["lan"], tmp_path, machine, nic, parameters) as guest:
                guest.wait_until_booted()
                guest.run("udevadm settle")
                try:
                    yield Stage(*clients, GuestRelay(guest))
                finally:
                    print(guest.run("sync; journalctl -b -u mcrelayd -u mcrelay-dataplane"))

    return booted


def follow_the_doctor(relay, *checks):
    findings = relay.findings()
    for check in checks:
        relay.run(findings[check]["fix"])
    assert not relay.findings().keys() & set(checks)
    relay.run("mcrelayctl doctor")


def start(relay):
    """Once systemd has heard that both are ready, no wait is needed."""
    relay.run("systemctl enable --now mcrelayd; mcrelayctl status")


def carry_calls(stage):
    """Both kinds of tunnel, a spliced file and a group message."""
    for step in (story.keyed_gre, story.gre_in_udp, story.msrp_file, story.group):
        step(stage)
    for call_id in ("keyed", "udp", "file", "group"):
        stage.ctl("delete", "--call-id", call_id)


def unit_property(relay, unit, name):
    return relay.run(f"systemctl show --value -p {name} {unit}").strip()


def test_the_demo_runs_with_only_what_the_package_depends_on(root):
    for folder in ("scripts", "tests/demo", "tests/testbed"):
        shutil.copytree(ROOT / folder, root.path / "opt" / folder)
    root.run_demo_on_installed_programs("/opt/scripts")


def test_a_call_outlives_a_reload_a_stuck_worker_and_an_upgrade(boot):
    with boot("virtio-net-pci") as stage:
        relay = stage.relay
        assert unit_property(relay, "mcrelayd", "ActiveState") == "inactive"
        assert relay.run("systemd-analyze verify --man=no mcrelayd.service mcrelay-dataplane.service") == ""
        relay.run(f"sed -i s/eth1/eth0/ {CONFIG}; mcrelayctl doctor")
        start(relay)
        stage.alice.host.run("ping", "-c", "1", "-W", "15", RELAY_ADDRESS)
        relay.run("runuser -u nobody -g nogroup -G mcrelay mcrelayctl status")
        assert "98-mcrelay.link" in relay.run("udevadm info /sys/class/net/access")
        carry_calls(stage)

        call = story.call_with_gre_in_udp(stage, "lasting", 5000)
        with traffic.tunnel(stage, call):
            relay.run("systemctl reload mcrelayd")
            assert traffic.ping(stage)

            stuck = unit_property(relay, "mcrelay-dataplane", "MainPID")
            worker = f"$(grep -l rte-worker /proc/{stuck}/task/*/comm | cut -d/ -f5)"
            relay.feed(f"python3 - {worker}", FREEZE)
            wait_for(lambda: unit_property(relay, "mcrelay-dataplane", "NRestarts") == "1", "a restart", 60)
            relay.wait_until_ready()
            assert "Watchdog timeout" in relay.run("journalctl -u mcrelay-dataplane")
            assert traffic.ping(stage)

            before = {unit: unit_property(relay, unit, "MainPID") for unit in DAEMONS}
            assert "The old dataplane still runs" in relay.run("dpkg -i /mcrelay.deb")
            assert unit_property(relay, "mcrelayd", "MainPID") != before["mcrelayd"]
            assert unit_property(relay, "mcrelay-dataplane", "MainPID") == before["mcrelay-dataplane"]
            assert traffic.ping(stage)

            relay.run("systemctl restart mcrelay-dataplane")
            relay.wait_until_ready()
            assert traffic.ping(stage)
        wait_for(lambda: stage.session(call)["used_bytes"] == 8 * traffic.PING_SIZE, "four pings' usage")

        relay.run("dpkg --purge mcrelay")
        assert relay.run("pgrep mcrelay || true") == ""
        relay.run(f"test ! -e {CONFIG}; test -s /var/lib/mcrelay/mcrelay.db")


def test_a_drain_outlasts_an_upgrade_and_ends_with_the_new_dataplane(boot):
    with boot("virtio-net-pci") as stage:
        relay = stage.relay
        relay.run(f"dpkg --purge mcrelay; dpkg -i /old.deb; sed -i s/eth1/eth0/ {CONFIG}")
        start(relay)
        call = story.call_with_gre_in_udp(stage, "lasting", 5000)
        with traffic.tunnel(stage, call):
            relay.run("mcrelayctl drain; dpkg -i /mcrelay.deb")
            relay.wait_until_ready()
            assert relay.ctl_json("status")["draining"] and traffic.ping(stage)

            relay.run("systemctl restart mcrelay-dataplane")
            relay.wait_until_ready()
            status = relay.ctl_json("status")
            assert not status["draining"] and status["losses"] == [] and traffic.ping(stage)
        wait_for(lambda: stage.session(call)["used_bytes"] == 4 * traffic.PING_SIZE, "two pings' usage")
        story.keyed_gre(stage)


def test_the_doctors_fixes_for_vfio_outlast_a_reboot(boot):
    with boot(E1000, IOMMU) as stage:
        stage.relay.configure(PCI_ADDRESS, huge_pages=True)
        follow_the_doctor(stage.relay, "huge_pages", "device")
        start(stage.relay)
        carry_calls(stage)
    with boot(E1000, IOMMU) as stage:
        stage.relay.wait_until_ready()
        story.keyed_gre(stage)


def test_uio_serves_a_host_without_an_iommu(boot):
    with boot(E1000) as stage:
        stage.relay.configure(PCI_ADDRESS, huge_pages=True)
        assert "behind no IOMMU" in stage.relay.findings()["iommu"]["message"]
        stage.relay.run(f"driverctl set-override {PCI_ADDRESS} uio_pci_generic")
        follow_the_doctor(stage.relay, "huge_pages", "unit")
        start(stage.relay)
        story.gre_in_udp(stage)


def test_af_xdp_needs_only_its_drop_in(boot):
    with boot("virtio-net-pci") as stage:
        stage.relay.configure("net_af_xdp0,iface=eth0")
        stage.relay.run("ip link set eth0 up")
        follow_the_doctor(stage.relay, "unit")
        start(stage.relay)
        story.gre_in_udp(stage)
        # The XDP program must not be left in the way of the next dataplane.
        stage.relay.run("systemctl kill -s KILL mcrelay-dataplane; systemctl restart mcrelay-dataplane")
        stage.relay.wait_until_ready()
        story.keyed_gre(stage)
