import itertools
import subprocess

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import ICMPv6EchoRequest, IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop
from scapy.layers.l2 import GRE, Ether
from scapy.packet import Raw
from scapy.utils import wrpcap

from parties import gre, has_good_checksums, inner_packet, outer
from testbed import bodies

FORMATS = {"keyed": "TRANSPORT_KEYED_GRE", "udp": "TRANSPORT_GRE_IN_UDP"}
FAMILIES = ("ADDRESS_FAMILY_IPV4", "ADDRESS_FAMILY_IPV6")
LEGS = list(itertools.product(FORMATS, (0, 1)))


def connect(bed, caller_leg, callee_leg):
    (caller_format, caller_family), (callee_format, callee_family) = caller_leg, callee_leg
    options = {
        "offerer": {"format": FORMATS[caller_format]},
        "answerer": {"format": FORMATS[callee_format], "family": FAMILIES[callee_family]},
    }
    return bed.connect(
        callee_format,
        (bed.alice, bed.alice.addresses[caller_family]),
        (bed.bob, bed.bob.addresses[callee_family]),
        options,
    )


@pytest.mark.parametrize("callee_leg", LEGS, ids=str)
@pytest.mark.parametrize("caller_leg", LEGS, ids=str)
def test_any_leg_meets_any_other_with_every_gre_option(bed, caller_leg, callee_leg):
    call = connect(bed, caller_leg, callee_leg)
    assert (call.caller.key is not None) == (caller_leg[0] == "keyed")
    for sender, receiver in ((call.caller, call.callee), (call.callee, call.caller)):
        for checksummed, sequence in itertools.product((False, True), (None, 0xDEADBEEF)):
            payload = inner_packet(101)
            sent = gre(payload, sender.key, checksummed, sequence)
            assert sender.party.send(sender.wrap(sent)) == {"forwarded": 1}
            assert receiver.unwrap(*receiver.party.receive()) == gre(
                payload, receiver.key, checksummed, sequence
            )
    assert call.show().used_bytes == 8 * 101


def test_a_key_inside_udp_is_replaced_towards_a_keyed_leg(bed):
    call = connect(bed, ("udp", 0), ("keyed", 0))
    bed.alice.send(call.caller.wrap(gre(inner_packet(100), key=5, checksummed=True)))
    assert call.callee.unwrap(*bed.bob.receive()) == gre(inner_packet(100), call.callee.key, True)


def test_tshark_finds_the_output_well_formed(bed, tmp_path):
    inner = [
        (0x0800, IP(src="10.0.0.1", dst="10.0.0.2") / ICMP()),
        (0x86DD, IPv6(src="fd00::1", dst="fd00::2") / ICMPv6EchoRequest()),
        (0x6558, Ether(src="02:00:00:00:00:0a", dst="02:00:00:00:00:0b") / IP(src="10.0.0.1") / TCP()),
        (0x0800, IP(src="10.0.0.1", dst="10.0.0.2") / GRE() / IP(src="10.1.0.1") / ICMP()),
    ]
    frames = []
    for callee_leg in LEGS:
        call = connect(bed, ("keyed", 0), callee_leg)
        for protocol, packet in inner:
            bed.alice.send(call.caller.wrap(gre(bytes(packet), call.caller.key, True, 1, protocol)))
            frames += bed.bob.receive()
            assert bytes(frames[-1]).endswith(bytes(packet))
    wrpcap(str(tmp_path / "out.pcap"), frames)
    rows = subprocess.run(
        [
            "tshark",
            "-r",
            tmp_path / "out.pcap",
            "-d",
            "udp.port==6000,gre",
            "-o",
            "ip.check_checksum:TRUE",
            "-o",
            "udp.check_checksum:TRUE",
            "-T",
            "fields",
            "-e",
            "gre.checksum.status",
            "-e",
            "ip.checksum.status",
            "-e",
            "udp.checksum.status",
            "-e",
            "_ws.malformed",
        ],
        capture_output=True,
        text=True,
        check=True,
    )
    assert len(rows.stdout.splitlines()) == len(frames)
    for row in rows.stdout.splitlines():
        assert row.startswith("1\t") and set(row) <= set("1,\t"), row


@pytest.mark.parametrize("kind", FORMATS)
def test_only_the_negotiated_source_is_accepted(bed, kind):
    call = bed.connect(kind)
    forged = call.caller.packet()
    forged.src = bed.mallory.address
    assert bed.mallory.send(forged) == {"no_session": 1}
    assert call.show().used_bytes == 0
    assert call.works()


def test_the_key_of_the_other_leg_opens_nothing(bed):
    call = bed.connect()
    assert bed.alice.send(call.caller.wrap(gre(inner_packet(100), call.callee.key))) == {"no_session": 1}


def test_udp_source_ports_may_vary_unless_the_sdp_names_one(bed):
    call = bed.call()
    offered = call.offer(
        bodies.sdp("192.0.2.10", bodies.tunnel_line(5000, "a=fmtp:MCDATA mcdata-ipconn-s-port=5001"))
    )
    assert f"s-port={bodies.target_of(offered.body).port}\r\n".encode() in offered.body
    answered = call.answer(bodies.sdp("192.0.2.20", bodies.tunnel_line(6000)))

    def send(party, source_port, reply):
        ports = UDP(sport=source_port, dport=bodies.target_of(reply.body).port)
        return party.send(IP(src=party.address, dst="192.0.2.1") / ports / gre(inner_packet(100)))

    assert send(bed.alice, 5000, answered) == {"wrong_source_port": 1}
    assert send(bed.alice, 5001, answered) == {"forwarded": 1}
    assert send(bed.bob, 54321, offered) == {"forwarded": 1}
    assert bed.alice.receive()[0][UDP].dport == 5000


def test_ethernet_padding_is_neither_counted_nor_forwarded(bed):
    call = bed.connect()
    bed.alice.send(bytes(bed.alice.frame(call.caller.packet(20))) + b"\xee" * 18)
    call.callee.expect(size=20)
    assert call.show().used_bytes == 20


def test_bytes_behind_the_inner_packet_are_counted(bed):
    call = bed.connect()
    bed.alice.send(call.caller.wrap(gre(inner_packet(20) + b"smuggled", call.caller.key)))
    assert call.show().used_bytes == 28


def test_ip_options_and_extension_headers_are_skipped(bed):
    call = bed.connect()
    bed.alice.send(call.caller.packet(options=[IPOption_NOP()] * 8))
    call.callee.expect()

    call = connect(bed, ("keyed", 1), ("keyed", 1))
    headers = IPv6(src="2001:db8::10", dst="2001:db8::1") / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt(nh=47)
    bed.alice.send(headers / Raw(gre(inner_packet(100), call.caller.key)))
    call.callee.expect()


@pytest.mark.parametrize("families", itertools.product((0, 1), repeat=2), ids=str)
def test_dscp_and_ecn_are_carried_over(bed, families):
    call = connect(bed, ("keyed", families[0]), ("udp", families[1]))
    for traffic_class in (0xB8, 0x01, 0x02, 0x8B):
        call.caller.send(**{("tos", "tc")[families[0]]: traffic_class})
        assert getattr(outer(*bed.bob.receive()), ("tos", "tc")[families[1]]) == traffic_class


def test_a_missing_udp_checksum_is_supplied(bed):
    call = connect(bed, ("udp", 0), ("udp", 1))
    packet = call.caller.packet()
    packet[UDP].chksum = 0
    bed.alice.send(packet)
    call.callee.expect()


def test_a_udp_checksum_of_zero_is_sent_as_ffff(bed):
    call = bed.connect("udp")
    bed.alice.send(call.caller.wrap(gre(bytes(2))))
    to_cancel = bed.bob.receive()[0][UDP].chksum
    bed.alice.send(call.caller.wrap(gre(to_cancel.to_bytes(2, "big"))))
    assert bed.bob.receive()[0][UDP].chksum == 0xFFFF


def test_a_bad_checksum_never_becomes_good(bed):
    def damaged(leg):
        return bytes(leg.party.frame(leg.wrap(gre(inner_packet(100), leg.key, checksummed=True))))[:-1] + b"!"

    call = bed.connect("udp")
    bed.alice.send(damaged(call.caller))
    assert not has_good_checksums(*bed.bob.receive())

    call = bed.connect("keyed")
    bed.alice.send(damaged(call.caller))
    intact = gre(inner_packet(100), call.callee.key, checksummed=True)
    assert call.callee.unwrap(*bed.bob.receive()) == intact[:-1] + b"!"

    call = connect(bed, ("udp", 0), ("keyed", 0))
    assert bed.alice.send(damaged(call.caller)) == {"bad_transport_checksum": 1}
    assert call.show().used_bytes == 0
