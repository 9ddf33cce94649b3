"""The message relay's sockets: their keepalive, and a shortage of descriptors."""

import contextlib
import ctypes
import os
import pathlib
import re
import resource
import socket

from conftest import running_on_kernel_addresses
from messaging import KERNEL_ADDRESSES, Scene, talk
from testbed.waiting import wait_for

SYS_PIDFD_GETFD = 438


def dataplane_of(bed):
    return bed.relay.processes["mcrelay-dataplane"].pid


def relay_s_end(bed, peer):
    """A copy of the dataplane's socket. Its real timing takes minutes, so a test can only read it."""
    port = peer.link.stream.getsockname()[1]
    listed = bed.host.run("ss", "-Htnp", "state", "established", f"dport = :{port}")
    number = int(re.search(r"fd=(\d+)", listed)[1])
    process = os.pidfd_open(dataplane_of(bed))
    try:
        return socket.socket(fileno=ctypes.CDLL(None).syscall(SYS_PIDFD_GETFD, process, number, 0))
    finally:
        os.close(process)


def test_an_idle_connection_outlasts_four_lost_probes(kernel_scene):
    for peer in kernel_scene.chat().join():
        with relay_s_end(kernel_scene.bed, peer) as own:
            idle, interval, patience_ms = (own.getsockopt(socket.IPPROTO_TCP, option) for option in (
                socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_USER_TIMEOUT))
            assert own.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        assert (idle, interval) == (120, 30) and patience_ms / 1000 > idle + 4 * interval


def test_strangers_do_not_get_the_descriptors_that_mcrelayd_and_parties_need():
    with running_on_kernel_addresses(bind_timeout="10m") as bed, contextlib.closing(Scene(bed)) as scene:
        pair = scene.chat().join()
        resource.prlimit(dataplane_of(bed), resource.RLIMIT_NOFILE, (256, 256))
        for _ in range(400):
            scene.socket("carol", "192.0.2.30").connect((KERNEL_ADDRESSES[0], 2855))
        wait_for(lambda: scene.counted("closed").get("crowded", 0) >= 400 - 256, "strangers to be closed")
        bed.relay.stop("mcrelayd")
        bed.start_again()
        assert talk(*pair) and talk(*scene.chat().join())
        assert "the limit of 256 open files leaves room for" in bed.relay.log("mcrelay-dataplane")


def test_without_any_descriptor_the_dataplane_waits_for_one_and_says_so(make_bed):
    def sleeps():
        """A thread that spins never gives up its core."""
        status = pathlib.Path(f"/proc/{pid}/task/{pid}/status").read_text()
        return int(re.search(r"^voluntary_ctxt_switches:\s*(\d+)", status, re.MULTILINE)[1])

    bed = make_bed()
    pid = dataplane_of(bed)
    bed.relay.stop("mcrelayd")
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    bed.relay.launch("mcrelayd")
    wait_for(lambda: "cannot accept mcrelayd" in bed.relay.log("mcrelay-dataplane"), "the warning")
    before = sleeps()
    wait_for(lambda: sleeps() > before + 30, "the control thread to rest")
    assert bed.relay.log("mcrelay-dataplane").count("cannot accept mcrelayd") == 1
    resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    bed.start_again()
    assert bed.connect().works()
