"""Alice's SDP has a private address, and her packets come from 192.0.2.10."""

import dataclasses

import pytest
from scapy.layers.inet import IP, TCP

from testbed.bodies import msrp_line, sdp, target_of, tunnel_line

PRIVATE = "10.1.1.1"


def connect(bed, kind, **offerer):
    call = bed.connect(kind, (bed.alice, PRIVATE), offer={"offerer": offerer})
    call.caller = dataclasses.replace(call.caller, address=bed.alice.address, port=40000)
    call.stranger = dataclasses.replace(call.caller, party=bed.mallory, address=bed.mallory.address)
    return call


@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_the_source_is_strict_by_default(bed, kind):
    assert connect(bed, kind).caller.send() == {"no_session": 1}


@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_the_first_source_is_latched_once_and_reopens_only_through_signalling(bed, kind):
    call = connect(bed, kind, latching="LATCHING_ANY_SOURCE")
    assert call.caller.send(packets=20) == {"forwarded": 20}
    call.callee.expect(packets=20)
    assert call.stranger.send() == {"no_session": 1}
    assert call.works() and call.show().used_bytes == 2200
    assert call.show().media[0].legs[0].latched_address == bed.alice.address

    call.limit(max_bytes=10**6)
    call.answer(sdp(bed.bob.address, tunnel_line(6000)))
    assert call.stranger.send() == {"no_session": 1}

    call.offer(sdp(PRIVATE, tunnel_line(5000)), ("a", "b"))
    call.answer(sdp(bed.bob.address, tunnel_line(6000)))
    call.callee.send()
    call.caller.expect()
    old_place, call.caller = call.caller, call.stranger
    assert call.works() and old_place.send() == {"no_session": 1}


def test_the_latch_fixes_the_port_too(bed):
    call = connect(bed, "udp", latching="LATCHING_ANY_SOURCE")
    assert call.works()
    assert call.caller.send(source_port=40001) == {"wrong_source_port": 1}


def test_a_damaged_packet_does_not_latch(bed):
    call = connect(bed, "udp", latching="LATCHING_ANY_SOURCE")
    assert bed.mallory.send(bytes(bed.mallory.frame(call.stranger.packet()))[:-1] + b"!") == {
        "bad_transport_checksum": 1
    }
    assert call.works()


@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_latching_can_be_restricted_to_the_signalling_address(bed, kind):
    call = connect(bed, kind, latching="LATCHING_SIGNALLING_ADDRESS", signalling_address=bed.alice.address)
    assert call.stranger.send() == {"no_session": 1}
    assert call.works()


def test_the_callee_can_latch_too(make_bed):
    bed = make_bed(media={"latching": "any-source"})
    call = bed.connect("udp", callee=(bed.bob, PRIVATE))
    call.callee = dataclasses.replace(call.callee, address=bed.bob.address, port=40000)
    call.caller, call.callee = call.callee, call.caller
    assert call.works()


def test_a_splice_latches_on_the_syn_and_stays_through_a_re_invite(bed):
    call = bed.call()
    offered = call.offer(
        sdp(PRIVATE, msrp_line(9, "msrp://a:9/a;tcp", "actpass")), offerer={"latching": "LATCHING_ANY_SOURCE"}
    )
    answered = call.answer(sdp(bed.bob.address, msrp_line(7000, "msrp://b:7000/b;tcp", "passive")))

    def send(party, source_port, reply, flags):
        return party.send(
            IP(src=party.address, dst="192.0.2.1")
            / TCP(sport=source_port, dport=target_of(reply.body).port, flags=flags)
        )

    assert send(bed.mallory, 4000, answered, "A") == {"tcp_no_connection": 1}
    assert [send(bed.alice, 4000, answered, "S"), send(bed.bob, 7000, offered, "SA")] == [
        {"forwarded": 1}
    ] * 2
    assert bed.alice.receive()[0][TCP].dport == 4000
    assert send(bed.mallory, 4000, answered, "S") == {"no_session": 1}

    assert send(bed.alice, 4000, answered, "A") == {"forwarded": 1}
    call.offer(sdp(PRIVATE, msrp_line(9, "msrp://a:9/a;tcp", "actpass")), ("a", "b"))
    call.answer(sdp(bed.bob.address, msrp_line(7000, "msrp://b:7000/b;tcp", "passive")))
    assert send(bed.mallory, 4000, answered, "S") == {"no_session": 1}
    assert send(bed.alice, 4000, answered, "A") == {"forwarded": 1}
