import pytest
from scapy.layers.inet import ICMP, IP, defragment, fragment
from scapy.layers.inet6 import (
    ICMPv6PacketTooBig,
    IPv6,
    IPv6ExtHdrFragment,
    IPv6ExtHdrHopByHop,
    defragment6,
    fragment6,
)
from scapy.layers.l2 import Ether
from scapy.packet import Raw

from bed import ACCESS
from parties import gre, inner_packet, outer
from testbed.waiting import wait_for


def connect(bed, kind, family):
    return bed.connect(kind, (bed.alice, bed.alice.addresses[family]), (bed.bob, bed.bob.addresses[family]))


def split(packet, size):
    if isinstance(packet, IP):
        return fragment(packet, size)
    packet = IPv6(bytes(packet))
    header = IPv6(src=packet.src, dst=packet.dst, tc=packet.tc) / IPv6ExtHdrFragment(nh=packet.nh, id=7)
    return fragment6(header / Raw(bytes(packet.payload)), size + 48)


def expect_fragments(leg, count, size, mtu=1500):
    pieces = [outer(frame) for frame in leg.party.receive(count)]
    assert max(map(len, pieces)) <= mtu
    if isinstance(pieces[0], IP):
        assert not any(piece.flags.DF for piece in pieces)
        (whole,) = defragment(pieces)
    else:
        whole = defragment6(pieces)
    assert bytes(whole).endswith(gre(inner_packet(size), leg.key))


@pytest.mark.parametrize(
    "kind, family, fitting", [("keyed", 0, 1472), ("udp", 0, 1468), ("keyed", 1, 1452), ("udp", 1, 1448)]
)
def test_what_fits_passes_whole_and_a_byte_more_is_fragmented(bed, kind, family, fitting):
    call = connect(bed, kind, family)
    fields = {} if family else {"flags": "DF"}
    call.caller.send(size=fitting, **fields)
    call.callee.expect(size=fitting)
    assert call.caller.send(size=fitting + 1, **fields) == {"forwarded": 1}
    expect_fragments(call.callee, 2, fitting + 1)
    assert call.show().used_bytes == 2 * fitting + 1


@pytest.mark.parametrize("family", (0, 1))
@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_fragments_are_reassembled_last_first(pcap_bed, kind, family):
    call = connect(pcap_bed, kind, family)
    assert pcap_bed.alice.send(*reversed(split(call.caller.packet(1200), 800))) == {"forwarded": 2}
    call.callee.expect(size=1200)
    assert pcap_bed.alice.send(*reversed(split(call.caller.packet(9000), 1400))) == {"forwarded": 7}
    expect_fragments(call.callee, 7, 9000)
    assert call.show().used_bytes == 10200


@pytest.mark.parametrize("family", (0, 1))
def test_fragments_are_reassembled_on_a_linux_interface(bed, family):
    call = connect(bed, "keyed", family)
    bed.alice.send(*reversed(split(call.caller.packet(9000), 1400)), counted=1)
    expect_fragments(call.callee, 7, 9000)


def test_fragments_behind_other_extension_headers_are_reassembled(pcap_bed):
    call = connect(pcap_bed, "keyed", 1)
    pieces = [
        IPv6(src=piece.src, dst=piece.dst) / IPv6ExtHdrHopByHop() / piece[IPv6ExtHdrFragment]
        for piece in split(call.caller.packet(1200), 800)
    ]
    assert pcap_bed.alice.send(*pieces) == {"forwarded": 2}
    call.callee.expect(size=1200)


def test_fragments_of_two_protocols_may_share_an_identifier(pcap_bed):
    calls = [connect(pcap_bed, kind, 0) for kind in ("keyed", "udp")]
    keyed, udp = (split(call.caller.packet(1200, id=5), 800) for call in calls)
    pcap_bed.alice.transmit(keyed[0], udp[0])
    for call, last in zip(calls, (keyed[1], udp[1])):
        pcap_bed.alice.send(last)
        call.callee.expect(size=1200)


@pytest.mark.parametrize("family, field", [(0, "tos"), (1, "tc")])
def test_congestion_on_one_fragment_marks_the_whole(pcap_bed, family, field):
    call = connect(pcap_bed, "keyed", family)
    first, last = split(call.caller.packet(1200, **{field: 0xBA}), 800)
    setattr(last, field, 0xBB)
    pcap_bed.alice.send(first, last)
    assert getattr(outer(*pcap_bed.bob.receive()), field) == 0xBB


def test_reassembly_is_bounded_in_memory_and_time(pcap_bed):
    call = connect(pcap_bed, "keyed", 0)
    lone = [bytes(pcap_bed.alice.frame(split(call.caller.packet(100, id=n), 64)[0])) for n in range(2, 1502)]
    whole = split(call.caller.packet(1200), 800)
    before = pcap_bed.tally()
    for start in range(0, len(lone), 20):
        received = pcap_bed.api.GetStats().received_packets
        pcap_bed.alice.transmit(*lone[start:][:20])
        wait_for(lambda: pcap_bed.api.GetStats().received_packets >= received + 20, "the fragments")
        assert pcap_bed.api.GetStats().waiting_packets <= 1024
    # The lone ones give way to it.
    pcap_bed.alice.transmit(*whole)
    call.callee.expect(size=1200)
    pcap_bed.check_books()
    assert pcap_bed.tally() - before == {"fragment_timeout": 1500, "forwarded": 2}

    first, last = split(call.caller.packet(1200), 800)
    last.frag -= 1
    assert pcap_bed.alice.send(first, last) == {"bad_fragment": 2}
    assert call.show().used_bytes == 1200


def test_a_chain_of_buffers_is_forwarded(pcap_bed):
    call = connect(pcap_bed, "udp", 0)
    assert call.caller.send(size=5000) == {"forwarded": 1}
    expect_fragments(call.callee, 4, 5000)


def test_jumbo_frames_pass_whole(make_bed):
    call = make_bed(interface=[{**ACCESS, "mtu": 9000}]).connect()
    assert call.works(size=8972)


@pytest.mark.parametrize("family", (0, 1))
@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_a_router_s_too_big_lowers_the_mtu_of_that_leg_only(bed, kind, family):
    call, other = connect(bed, kind, family), connect(bed, kind, family)
    call.caller.send(size=1400)
    quoted = Raw(bytes(outer(*bed.bob.receive()))[: 48 if family else 28])
    router = {"src": bed.mallory.addresses[family], "dst": call.callee.target.address}
    bed.mallory.transmit(
        IPv6(**router) / ICMPv6PacketTooBig(mtu=1300) / quoted
        if family
        else IP(**router) / ICMP(type=3, code=4, nexthopmtu=1300) / quoted
    )
    wait_for(lambda: call.show().media[0].legs[1].mtu == 1300, "the path MTU")

    call.caller.send(size=1400)
    expect_fragments(call.callee, 2, 1400, mtu=1300)
    call.callee.send(size=1400)
    call.caller.expect(size=1400)
    assert other.works(size=1400)


def test_other_icmp_errors_are_counted_and_a_tiny_mtu_is_not_believed(bed):
    call = bed.connect()
    call.caller.send()
    quoted = Raw(bytes(Ether(bytes(bed.bob.receive()[0])).payload)[:28])
    router = IP(src=bed.mallory.address, dst="192.0.2.1")
    bed.mallory.transmit(
        router / ICMP(type=3, code=1) / quoted, router / ICMP(type=3, code=4, nexthopmtu=68) / quoted
    )
    wait_for(lambda: call.show().media[0].legs[1].icmp_errors == 2, "the errors")
    assert [leg.mtu for leg in call.show().media[0].legs] == [1500, 576]
