"""When something runs out: the kernel's allowance of packets, its queue, or the packet buffers."""

import contextlib
import ctypes
import os
import pathlib
import socket

import pytest
from scapy.layers.inet import IP, TCP, fragment
from scapy.layers.inet6 import ICMPv6ND_NS, IPv6
from scapy.layers.l2 import ARP, Ether

from overload import BusyBed
from parties import ETH_P_ALL, RELAY_MAC, SO_RCVBUFFORCE
from testbed.network import LIBC
from testbed.waiting import wait_for

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT, WAIT_FOR_THREADS = 17, 0x4206, 0x4207, 0x40000000
ALLOWANCE, HOST_QUEUE, LARGE_BUFFERS_OF_TWO_WORKERS = 640, 2048, 1024
# Fixed, since senders are hashed into groups, and these are in different ones.
FLOODER, NEIGHBOUR = (Ether(src=f"02:00:00:00:00:{last}", dst=RELAY_MAC) for last in (66, 77))
QUESTION = ARP(hwsrc="02:00:00:00:00:77", psrc="192.0.2.77", pdst="192.0.2.1")
ROUTED_QUESTION = IPv6(src="2001:db8:9::1", dst="2001:db8::1", hlim=64) / ICMPv6ND_NS()
CROWDS = {
    "ARP": (FLOODER / QUESTION, NEIGHBOUR / QUESTION),
    "ND from beyond a router": (NEIGHBOUR / ROUTED_QUESTION, NEIGHBOUR / QUESTION),
    "SYNs through one router": tuple(NEIGHBOUR / IP(src=source, dst="192.0.2.1") / TCP(dport=2855, flags="S")
                                     for source in ("198.51.100.66", "198.51.100.77")),
}


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crowding")
    with BusyBed.running(folder, dataplane={"host_packets_per_second": ALLOWANCE}) as made:
        yield made


@pytest.fixture
def await_at_kernel(bed):
    with bed.host.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        tap.bind(("access", ETH_P_ALL))
        tap.settimeout(10)
        yield lambda frame: all(iter(lambda: tap.recv(2048), frame))


@pytest.mark.parametrize("kind", CROWDS)
def test_one_sender_s_flood_leaves_the_others_their_share(bed, await_at_kernel, kind):
    flood, modest = map(bytes, CROWDS[kind])
    before = bed.tally()
    bed.flood(bed.mallory, [flood] * 1500 + [modest] + [flood] * 100, batch=1601)
    assert await_at_kernel(modest)
    assert (bed.tally() - before)["host_rate_limit"] > 800 and bed.bystanders.work()


@contextlib.contextmanager
def paused(pid, thread_name):
    """Stops one thread, as a debugger would."""
    (thread,) = (int(task.name) for task in pathlib.Path(f"/proc/{pid}/task").iterdir()
                 if (task / "comm").read_text().strip() == thread_name)
    for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
        assert LIBC.ptrace(request, thread, None, None) == 0, os.strerror(ctypes.get_errno())
    try:
        os.waitpid(thread, WAIT_FOR_THREADS)
        yield
    finally:
        LIBC.ptrace(PTRACE_DETACH, thread, None, None)


def test_a_full_queue_to_the_kernel_keeps_room_for_address_resolution(bed, await_at_kernel):
    stray = bytes(FLOODER / IP(src="198.51.100.66", dst="192.0.2.1") / TCP(dport=2855, flags="A"))
    question, before = bytes(NEIGHBOUR / QUESTION), bed.tally()
    with paused(bed.pid("mcrelay-dataplane"), "host"):
        bed.flood(bed.mallory, [stray] * 2 * HOST_QUEUE + [question])
    assert await_at_kernel(question)
    assert (bed.tally() - before)["host_queue_full"] >= HOST_QUEUE and bed.bystanders.work()


def test_with_no_large_buffer_left_only_large_packets_are_dropped_and_none_is_charged(pcap_bed):
    alice, stats, call = pcap_bed.alice, pcap_bed.api.GetStats, pcap_bed.connect("keyed")
    hoarder = IP(src="198.51.100.66", dst="192.0.2.1") / TCP(dport=2855, flags="A") / bytes(4000)
    pieces = [bytes(FLOODER / piece) for piece in fragment(hoarder, 1400)]
    large = fragment(call.caller.packet(size=4000), 1400)
    assert call.caller.send() == {"forwarded": 1}
    with paused(pcap_bed.relay.processes["mcrelay-dataplane"].pid, "host"):
        for _ in range(LARGE_BUFFERS_OF_TWO_WORKERS // 16):
            queued = stats().to_host_packets + 16 * len(pieces)
            alice.transmit(*pieces * 16)
            wait_for(lambda: stats().to_host_packets >= queued, "the datagrams to wait for the kernel")
        assert alice.send(*large) == {"no_buffer": len(large)}
        assert call.caller.send() == {"forwarded": 1}
        call.callee.expect(packets=2)
        free = pcap_bed.metrics()["mcrelay_free_buffers"]
    wait_for(lambda: pcap_bed.metrics()["mcrelay_free_buffers"] >= free + LARGE_BUFFERS_OF_TWO_WORKERS,
             "the buffers to come back")
    assert alice.send(*large) == {"forwarded": len(large)}
    assert call.show().used_bytes == 200 + 4000


def test_dead_neighbours_hold_few_buffers_and_leave_room_for_a_slow_one(bed):
    dead, slow = (bed.connect("keyed", callee=(bed.bob, f"192.0.2.{last}")) for last in (201, 202))
    bed.flood(bed.alice, [bytes(bed.alice.frame(dead.caller.packet()))] * 5000)
    assert bed.api.GetStats().waiting_packets <= 256
    bed.alice.transmit(slow.caller.packet())
    bed.bob.host.ip("address add 192.0.2.202 dev eth0")
    slow.callee.expect()
    assert dead.show().used_bytes == 0 and bed.bystanders.work()
