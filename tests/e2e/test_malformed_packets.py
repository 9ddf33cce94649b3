import random

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrRouting
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Raw

from parties import RELAY_MAC, gre, inner_packet
from testbed.waiting import wait_for

V4 = {"src": "192.0.2.10", "dst": "192.0.2.1"}
V6 = {"src": "2001:db8::10", "dst": "2001:db8::1"}
ETHERNET = Ether(src="02:00:00:00:00:10", dst=RELAY_MAC)
PAYLOAD = inner_packet(40)


def nested_options(count):
    packet = IPv6(**V6)
    for _ in range(count):
        packet /= IPv6ExtHdrDestOpt()
    return packet / UDP(dport=10000) / gre(PAYLOAD)


CASES = {
    "a frame for another MAC": (Ether(src=ETHERNET.src, dst="02:00:00:00:00:99") / IP(**V4), "wrong_mac"),
    "another VLAN": (ETHERNET / Dot1Q(vlan=7) / IP(**V4), "unknown_vlan"),
    "half an IPv4 header": (bytes(ETHERNET / IP(**V4))[:24], "truncated"),
    "half an IPv6 header": (bytes(ETHERNET / IPv6(**V6))[:34], "truncated"),
    "IPv4 longer than its frame": (IP(**V4, len=200, proto=47) / gre(PAYLOAD, 1), "truncated"),
    "IPv6 longer than its frame": (IPv6(**V6, plen=200, nh=47) / gre(PAYLOAD, 1), "truncated"),
    "IP version 5": (IP(**V4, version=5), "bad_ip_header"),
    "a header length of 16": (IP(**V4, ihl=4), "bad_ip_header"),
    "a total length inside the header": (IP(**V4, len=19), "bad_ip_header"),
    "a wrong header checksum": (IP(**V4, chksum=1, proto=47) / gre(PAYLOAD, 1), "bad_ip_checksum"),
    "an IPv4-mapped source": (
        IPv6(src="::ffff:192.0.2.10", dst=V6["dst"], nh=47) / gre(PAYLOAD, 1),
        "bad_ip_header",
    ),
    "an extension header past the end": (IPv6(**V6) / IPv6ExtHdrDestOpt(len=9), "truncated"),
    "nine extension headers": (nested_options(9), "bad_ip_header"),
    "a route with hops left": (IPv6(**V6) / IPv6ExtHdrRouting(addresses=["2001:db8::20"]), "bad_ip_header"),
    "an empty fragment": (IPv6(**V6) / IPv6ExtHdrFragment(nh=47, m=1), "bad_fragment"),
    "two bytes of GRE": (IP(**V4, proto=47) / Raw(b"\x20\x00"), "truncated"),
    "GRE that ends in its key": (IP(**V4, proto=47) / gre(b"", 1)[:6], "truncated"),
    "GRE version 1": (IP(**V4, proto=47) / gre(PAYLOAD, 1, flags=1), "bad_gre_header"),
    "GRE with routing": (IP(**V4, proto=47) / gre(PAYLOAD, 1, flags=0x4000), "bad_gre_header"),
    "GRE with recursion": (IP(**V4, proto=47) / gre(PAYLOAD, 1, flags=0x0400), "bad_gre_header"),
    "GRE without a key": (IP(**V4, proto=47) / gre(PAYLOAD), "missing_gre_key"),
    "GRE with options and no key": (IP(**V4, proto=47) / gre(PAYLOAD, None, True, 1), "missing_gre_key"),
    "an unknown key": (IP(**V4, proto=47) / gre(PAYLOAD, 1), "no_session"),
    "an unknown port": (IP(**V4) / UDP(dport=10000) / gre(PAYLOAD), "no_session"),
    "a SYN to an unknown port": (IP(**V4) / TCP(dport=10000), "no_session"),
    "UDP longer than its packet": (IP(**V4) / UDP(dport=10000, len=500) / gre(PAYLOAD), "bad_udp_header"),
    "UDP shorter than its header": (IP(**V4) / UDP(dport=10000, len=7) / gre(PAYLOAD), "bad_udp_header"),
    "IPv6 UDP without a checksum": (
        IPv6(**V6) / UDP(dport=10000, chksum=0) / gre(PAYLOAD),
        "bad_transport_checksum",
    ),
    "a TCP header of 16 bytes": (IP(**V4) / TCP(dport=10000, dataofs=4), "bad_tcp_header"),
    "TCP options past the end": (IP(**V4) / TCP(dport=10000, dataofs=15), "bad_tcp_header"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_malformed_packet_is_dropped_under_its_reason(bed, case):
    packet, reason = CASES[case]
    assert bed.alice.send(packet) == {reason: 1}


def test_the_reserved_gre_bits_are_ignored(bed):
    call = bed.connect()
    assert bed.alice.send(call.caller.wrap(gre(PAYLOAD, call.caller.key, flags=0x03F8))) == {"forwarded": 1}


def test_every_damaged_packet_is_accounted_for_and_the_session_lives(bed):
    calls = [
        bed.connect(kind, (bed.alice, bed.alice.addresses[family]), (bed.bob, bed.bob.addresses[family]))
        for kind in ("keyed", "udp")
        for family in (0, 1)
    ]
    originals = [bytes(bed.alice.frame(call.caller.packet(40))) for call in calls]
    originals += [bytes(bed.alice.frame(packet)) for packet, _ in CASES.values()]
    chance = random.Random(1)
    for _ in range(20):
        frames = []
        for _ in range(500):
            frame = bytearray(chance.choice(originals))
            for _ in range(chance.randint(1, 3)):
                frame[chance.randrange(14, len(frame))] = chance.randrange(256)
            frames.append(bytes(frame[: chance.choice((len(frame), chance.randint(18, len(frame))))]))
        before = bed.api.GetStats().received_packets
        bed.alice.transmit(*frames)
        # The kernel keeps back the few that became valid IPv4 fragments.
        wait_for(lambda: bed.api.GetStats().received_packets >= before + 450, "the frames to arrive")
    bed.check_books()
    bed.bob.drain()
    assert all(call.works() for call in calls)
