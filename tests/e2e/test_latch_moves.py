"""Latching for a party that moves, and for one that turns out to have no NAT."""

import dataclasses

import pytest

from test_nat import PRIVATE, connect
from testbed.bodies import sdp, tunnel_line

ANY_SOURCE = {"latching": "LATCHING_ANY_SOURCE"}
SIGNALLING_ADDRESS = {"latching": "LATCHING_SIGNALLING_ADDRESS", "signalling_address": "192.0.2.10"}
PASSES = {"forwarded": 1}


def offer_again(call, address, port, *attributes):
    call.offer(sdp(address, tunnel_line(port, *attributes)), ("a", "b"))
    call.answer(sdp("192.0.2.20", tunnel_line(6000)))


def straggle(call, leg, **fields):
    assert leg.send(packets=3, **fields) == {"forwarded": 3}
    call.callee.expect(packets=3)


@pytest.mark.parametrize("latching", (ANY_SOURCE, SIGNALLING_ADDRESS), ids=("any source", "signalling"))
def test_late_packets_from_the_old_port_do_not_hold_the_latch(bed, latching):
    call = connect(bed, "udp", **latching)
    assert call.works()
    offer_again(call, PRIVATE, 5002)
    old, call.caller = call.caller, dataclasses.replace(call.caller, port=40002)
    straggle(call, old)
    assert call.works() and old.send() == {"wrong_source_port": 1}


@pytest.mark.parametrize("kind", ("keyed", "udp"))
@pytest.mark.parametrize("address, port", [(PRIVATE, 5002), ("10.2.2.2", 5000)], ids=("port", "address"))
def test_late_packets_from_the_old_address_do_not_hold_the_latch(bed, kind, address, port):
    call = connect(bed, kind, **ANY_SOURCE)
    assert call.works()
    offer_again(call, address, port)
    old, call.caller = call.caller, call.stranger
    straggle(call, old)
    assert call.works() and old.send() == {"no_session": 1}


def test_the_answerer_may_move_too(bed):
    call = bed.connect("udp", callee=(bed.bob, PRIVATE), offer={"answerer": ANY_SOURCE})
    call.caller, call.callee = dataclasses.replace(call.callee, address="192.0.2.20", port=40000), call.caller
    assert call.works()
    call.offer(sdp("192.0.2.10", tunnel_line(5000)), ("a", "b"))
    call.answer(sdp(PRIVATE, tunnel_line(6002)))
    straggle(call, call.caller)
    call.caller.port = 40002
    assert call.works()


@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_a_party_whose_nat_hides_its_move_is_served_as_before_and_obeys_the_gate(bed, kind):
    call = connect(bed, kind, **ANY_SOURCE)
    assert call.works()
    offer_again(call, "10.2.2.2", 5002)
    assert call.works() and call.works()
    bed.relay.ctl("block", "--call-id", call.id)
    assert call.caller.send() == {"gate_closed": 1}


def test_after_a_refresh_the_old_source_closes_the_latch_at_once(bed):
    call = connect(bed, "udp", **ANY_SOURCE)
    assert call.works()
    offer_again(call, PRIVATE, 5000)
    assert call.works() and call.stranger.send() == {"no_session": 1}


@pytest.mark.parametrize("latching", (ANY_SOURCE, SIGNALLING_ADDRESS), ids=("any source", "signalling"))
def test_without_a_nat_every_source_port_passes_and_replies_go_to_the_port_in_the_sdp(bed, latching):
    call = bed.connect("udp", offer={"offerer": latching})
    for port in range(50000, 50005):
        straggle(call, call.caller, source_port=port)
    assert call.works()
    stranger = dataclasses.replace(call.caller, party=bed.mallory, address=bed.mallory.address)
    assert stranger.send() == {"no_session": 1}


def test_without_a_nat_replies_follow_the_sdp_whatever_comes_late(bed):
    call = bed.connect("udp", offer={"offerer": ANY_SOURCE})
    straggle(call, call.caller, source_port=50000)
    offer_again(call, bed.mallory.address, 5002)
    old = call.caller
    call.caller = dataclasses.replace(old, party=bed.mallory, address=bed.mallory.address, port=5002)
    for port in (50001, 50002):
        straggle(call, old, source_port=port)
    assert call.callee.send() == PASSES
    call.caller.expect()
    assert call.works() and old.send() == {"no_session": 1}


@pytest.mark.parametrize("source_port, reply_port", [(5100, 5000), (40000, 40000)], ids=("kept", "changed"))
def test_a_stated_source_port_shows_whether_a_nat_changes_ports(bed, source_port, reply_port):
    call = bed.connect("udp", offer={"offerer": ANY_SOURCE})
    offer_again(call, "192.0.2.10", 5000, "a=fmtp:MCDATA mcdata-ipconn-s-port=5100")
    straggle(call, call.caller, source_port=source_port)
    assert call.caller.send(source_port=50000) == {"wrong_source_port": 1}
    call.caller.port = reply_port
    assert call.callee.send() == PASSES
    call.caller.expect()
