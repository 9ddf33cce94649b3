"""One server as the originating, controlling and terminating function."""

import pytest
from scapy.layers.l2 import Dot1Q, Ether

from bed import ACCESS, refusal
from parties import RELAY_MAC, Leg
from testbed.bodies import MULTIPART, multipart, sdp, target_of, tunnel_line


def chain(bed, kind, passes, family=0, formats=None):
    caller, callee = bed.alice.addresses[family], bed.bob.addresses[family]
    port = 0 if kind == "keyed" else 5000
    key = 77 if kind == "keyed" else None
    offer, answer = sdp(caller, tunnel_line(port)), multipart(sdp(callee, tunnel_line(port)), key)
    for position, (call, tag) in enumerate(passes):
        offer = call.offer(offer, (tag, ""), **(formats or {}).get(position, {})).body
    for call, tag in reversed(passes):
        answer = call.answer(answer, (tag, "b"), content_type=MULTIPART).body
    whole = passes[0][0]
    whole.caller = Leg(bed.alice, caller, port, target_of(answer), target_of(answer).key)
    whole.callee = Leg(bed.bob, callee, port, target_of(offer), key)
    return whole


def named(bed, count):
    return [(bed.call(call_id="spiral", pass_name=f"pass-{number}"), "a") for number in range(count)]


@pytest.mark.parametrize("family", (0, 1))
@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_three_passes_under_one_call_id_have_their_own_keys_and_limits(bed, kind, family):
    passes = named(bed, 3)
    call = chain(bed, kind, passes, family)
    assert call.works()
    sessions = [each.show() for each, _ in passes]
    assert [session.used_bytes for session in sessions] == [200] * 3
    if kind == "keyed":
        assert len({session.media[0].legs[0].gre_key for session in sessions}) == 3

    passes[1][0].limit(max_bytes=300)
    assert call.caller.send(packets=2) == {"forwarded": 1, "volume_limit": 1}
    assert [each.state() for each, _ in passes] == ["active", "blocked", "active"]
    assert refusal(bed.call(call_id="spiral").show).startswith("FAILED_PRECONDITION: 3 sessions have Call-ID")
    assert len(bed.call(call_id="spiral").delete()) == 3


def test_passes_with_their_own_tags_or_call_ids_need_no_name(bed):
    assert chain(bed, "keyed", [(bed.call(call_id="b2bua"), tag) for tag in "xyz"]).works()
    assert chain(bed, "udp", [(bed.call(), "a") for _ in range(3)]).works()


def test_the_format_may_change_between_passes(bed):
    formats = {
        0: {"answerer": {"format": "TRANSPORT_GRE_IN_UDP"}},
        1: {"offerer": {"format": "TRANSPORT_GRE_IN_UDP"}, "answerer": {"format": "TRANSPORT_KEYED_GRE"}},
    }
    assert chain(bed, "keyed", named(bed, 2), formats=formats).works(size=1472)


def test_vlan_priority_survives_the_passes(make_bed):
    untagged = {**ACCESS, "name": "other", "addresses": ["198.51.100.1/24"]}
    bed = make_bed(interface=[untagged, {**ACCESS, "vlan": 9}])
    bed.host.ip(f"neighbour add 192.0.2.20 lladdr {bed.bob.mac} dev access")
    call = chain(bed, "keyed", named(bed, 2))
    bed.alice.send(Ether(dst=RELAY_MAC, src=bed.alice.mac) / Dot1Q(vlan=9, prio=6) / call.caller.packet())
    assert bed.bob.receive()[0][Dot1Q].prio == 6


def test_an_unnamed_second_pass_is_refused(bed):
    call = bed.call()
    offered = call.offer(sdp("192.0.2.10", tunnel_line(0))).body
    assert "name each pass" in refusal(lambda: call.offer(offered))


def test_no_packet_loops(bed):
    call = chain(bed, "keyed", named(bed, 9))
    assert call.caller.send() == {"loop": 1}


def test_the_wire_cannot_reach_a_leg_between_passes(bed):
    passes = named(bed, 2)
    call = chain(bed, "keyed", passes)
    inner_key = passes[1][0].show().media[0].legs[0].gre_key
    assert Leg(bed.mallory, "192.0.2.1", 0, call.caller.target, inner_key).send() == {"no_session": 1}


def test_an_answer_cannot_point_into_another_call_s_passes(bed):
    passes = named(bed, 2)
    chain(bed, "udp", passes)
    inner_port = passes[1][0].show().media[0].legs[0].relay_port
    intruder = bed.call()
    intruder.offer(sdp(bed.mallory.address, tunnel_line(5000)))
    target = target_of(intruder.answer(sdp("192.0.2.1", tunnel_line(inner_port))).body)
    assert Leg(bed.mallory, bed.mallory.address, 5000, target, None).send() == {"wrong_source_port": 1}
