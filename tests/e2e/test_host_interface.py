import concurrent.futures
import dataclasses
import os
import socket

import pytest
from scapy.layers.inet import ICMP, IP

from bed import ACCESS
from parties import Party
from testbed.waiting import wait_for


def test_the_kernel_answers_ping_and_ends_tcp_through_the_port(bed):
    operator = bed.network.add_host("operator")
    bed.network.plug(operator, "eth0", ("192.0.2.50/24", "2001:db8::50/64"))
    for address in ("192.0.2.1", "2001:db8::1"):
        report = operator.run("ping", "-c", "3", "-i", "0.05", "-s", "3000", address)
        assert " 3 received" in report and "DUP" not in report

    data = os.urandom(2_000_000)
    with bed.host.entered():
        listener = socket.create_server(("192.0.2.1", 5060))
    with listener, operator.socket(socket.AF_INET, socket.SOCK_STREAM) as client:
        client.settimeout(20)
        client.connect(("192.0.2.1", 5060))
        with listener.accept()[0] as server, concurrent.futures.ThreadPoolExecutor() as threads:
            server.settimeout(20)
            threads.submit(client.sendall, data)
            assert server.makefile("rb").read(len(data)) == data


def test_traffic_for_the_host_is_rate_limited(make_bed):
    bed = make_bed(dataplane={"host_packets_per_second": 10})
    ping = bytes(bed.alice.frame(IP(src="192.0.2.10", dst="192.0.2.1") / ICMP()))
    before = bed.api.GetStats().received_packets
    assert set(bed.alice.send(*[ping] * 500, counted=400)) == {"host_rate_limit"}
    wait_for(lambda: bed.api.GetStats().received_packets >= before + 500, "the rest of the pings")
    bed.check_books()
    # Address resolution has a budget of its own.
    assert bed.connect().works()


@pytest.mark.parametrize("family, address", [(0, "192.0.2.21"), (1, "2001:db8::21")])
def test_the_first_packets_wait_for_a_silent_neighbour(bed, family, address):
    call = bed.connect("keyed", (bed.alice, bed.alice.addresses[family]), (bed.bob, address))
    bed.alice.transmit(*(call.caller.packet(size) for size in (100, 101, 102)))
    wait_for(lambda: bed.api.GetStats().waiting_packets == 3, "the packets to wait")
    assert call.show().used_bytes == 0
    bed.bob.host.ip(f"address add {address} dev eth0")
    assert [len(call.callee.unwrap(frame)) - 8 for frame in bed.bob.receive(3)] == [100, 101, 102]


def test_packets_for_a_dead_neighbour_are_dropped_and_not_charged(bed):
    call = bed.connect("keyed", callee=(bed.bob, "192.0.2.22"))
    assert call.caller.send(packets=3) == {"no_next_hop": 3}
    assert call.show().used_bytes == 0
    bed.bob.host.ip("address add 192.0.2.22 dev eth0")
    assert call.works()


def test_a_neighbour_s_new_mac_is_found_without_its_help(bed):
    mover = Party(bed, "mover", "192.0.2.23")
    call = bed.connect("keyed", callee=mover)
    assert call.works()
    mover.host.ip("link set eth0 address 02:00:00:00:00:23")
    wait_for(lambda: call.caller.send() and mover.drain(), "packets to reach the new MAC", seconds=30)


def test_routes_come_from_the_kernel_and_may_change_under_a_session(make_bed):
    bed = make_bed()
    bed.host.ip("route add default via 192.0.2.20")
    call = bed.connect("keyed", callee=(bed.bob, "198.51.100.7"))
    assert call.works()

    router = Party(bed, "router", "192.0.2.254")
    bed.host.ip("route add 198.51.100.0/24 via 192.0.2.254 mtu 1400")
    wait_for(lambda: call.show().media[0].legs[1].mtu == 1400, "the new route")
    call.callee = dataclasses.replace(call.callee, party=router)
    assert call.works()

    bed.host.ip("route delete 198.51.100.0/24", "route delete default")
    wait_for(lambda: call.caller.send() == {"no_route": 1}, "the routes to go")


def test_checksums_are_left_to_a_port_that_offloads_them(make_bed):
    """net_tap takes IPv4 and UDP checksum offloads, and finishes them as a NIC would."""
    bed = make_bed(bridges=(), interface=[{**ACCESS, "device": "net_tap0,iface=wire"}])
    bed.host.ip(f"link set wire netns {bed.network.switch.namespace}")
    # The device begins with the port's own MAC, so the bridge would keep the relay's frames.
    bed.network.switch.ip("link set wire address 02:00:00:00:00:99 master lan up")
    for family in (0, 1):
        options = {"offerer": {"format": "TRANSPORT_KEYED_GRE"}, "answerer": {"family": family + 1}}
        call = bed.connect("udp", callee=(bed.bob, bed.bob.addresses[family]), offer=options)
        assert call.works() and call.works(size=1001)
