import pytest

from bed import refusal
from parties import Leg
from testbed import bodies
from testbed.bodies import MULTIPART, multipart, sdp, target_of, tunnel_line
from testbed.waiting import wait_for

ALICE, BOB = "192.0.2.10", "192.0.2.20"


def allocations(bed):
    return bed.metrics()["mcrelay_allocations"]


@pytest.mark.parametrize(
    "policy, given, is_zero",
    [("FOLLOW", 0, True), ("FOLLOW", 5000, False), ("ZERO", 5000, True), ("ASSIGN", 0, False)],
)
def test_the_port_policy_decides_between_zero_and_a_local_port(bed, policy, given, is_zero):
    call = bed.call()
    call.negotiate("keyed", bed.alice, bed.bob, ports=(given, given), port_policy=f"PORT_POLICY_{policy}")
    for port in (call.caller.target.port, call.callee.target.port):
        assert port == 0 if is_zero else 10000 <= port <= 32767
    assert call.works()


def test_only_the_address_and_the_key_change(bed):
    call = bed.call()
    offer, answer = multipart(sdp(ALICE, tunnel_line(0)), None), multipart(sdp(BOB, tunnel_line(0)), 0)
    assert call.offer(offer, content_type=MULTIPART).body == offer.replace(
        b"c=IN IP4 192.0.2.10", b"c=IN IP4 192.0.2.1"
    )
    reply = call.answer(answer, content_type=MULTIPART, relay_gre_key=2**32 - 1)
    assert reply.body == answer.replace(b"c=IN IP4 192.0.2.20", b"c=IN IP4 192.0.2.1").replace(
        b">0<", b">4294967295<"
    )
    assert [leg.gre_key for leg in reply.session.media[0].legs] == [2**32 - 1, 0]


def test_relay_keys_are_spread_over_all_32_bits(bed):
    keys = [bed.connect().caller.key for _ in range(40)]
    assert len(set(keys)) == 40
    assert all(0 < sum(key >> bit & 1 for key in keys) < 40 for bit in range(32))


def test_no_key_and_port_zero_refuse_the_media(bed):
    call = bed.call()
    before = allocations(bed)
    call.offer(sdp(ALICE, tunnel_line(5000)))
    answer = sdp(BOB, tunnel_line(0))
    assert call.answer(answer).body == answer
    assert not call.show().media and allocations(bed) <= before


def test_a_re_offer_moves_traffic_only_with_its_answer(bed):
    call = bed.connect("udp")
    assert call.works()
    before = allocations(bed)
    moved = sdp(ALICE, tunnel_line(5002), tunnel_line(5004))
    call.offer(moved, ("a", "b"))
    assert call.works()
    assert not bed.api.Rollback(session=call.name).offer_pending
    assert call.works() and allocations(bed) <= before

    assert target_of(call.offer(moved, ("a", "b")).body) == call.callee.target
    assert target_of(call.answer(sdp(BOB, tunnel_line(6000), tunnel_line(0))).body) == call.caller.target
    call.caller.port = 5002
    assert call.works() and call.show().used_bytes == 800


@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_the_callee_s_re_invite_swaps_nothing(bed, kind):
    call = bed.connect(kind, max_bytes_from_caller=300)
    call.caller.send(packets=2)
    call.callee.expect(packets=2)
    offered = call.offer(
        multipart(sdp(BOB, tunnel_line(6002)), call.callee.key), ("b", "a"), content_type=MULTIPART
    )
    answered = call.answer(
        multipart(sdp(ALICE, tunnel_line(5000)), call.caller.key), ("b", "a"), content_type=MULTIPART
    )
    assert target_of(offered.body) == call.caller.target
    assert target_of(answered.body) == call.callee.target._replace(key=call.callee.key)
    call.callee.port = 6002
    assert call.works()
    assert call.caller.send() == {"volume_limit": 1}
    assert (call.show().from_caller.bytes, call.show().from_callee.bytes) == (300, 100)
    assert bed.api.GetStatus().sessions == 1


@pytest.mark.parametrize("kind", ("keyed", "udp"))
@pytest.mark.parametrize("choice", ("delete", "final"))
def test_after_a_fork_the_caller_talks_to_the_chosen_one_only(bed, kind, choice):
    call = bed.call()
    call.negotiate(kind, bed.alice, bed.bob)
    key = call.callee.key
    other_fork = call.answer(sdp(bed.mallory.address, tunnel_line(6000)), ("a", "b2"), gre_key=key)
    mallory = Leg(bed.mallory, bed.mallory.address, 6000, call.callee.target, key)
    assert mallory.send() == {"forwarded": 1}
    Leg(
        bed.alice, ALICE, 5000, target_of(other_fork.body), other_fork.relay_gre_key if key else None
    ).expect()

    if choice == "delete":
        assert [len(call.delete(("a", "b2"))[0].media) for _ in range(2)] == [1, 1]
    else:
        call.answer(sdp(BOB, tunnel_line(6000)), gre_key=key, final=True)
    assert call.works() and mallory.send() == {"no_session": 1} and bed.mallory.drain() == []


@pytest.mark.parametrize("key", (7, None))
def test_repeats_get_the_same_reply_and_allocate_nothing(bed, key):
    call = bed.call()
    offer, answer = sdp(ALICE, tunnel_line(5000)), multipart(sdp(BOB, tunnel_line(6000)), key)
    offered = call.offer(offer).body
    assert call.offer(offer).body == offered
    answered = call.answer(answer, content_type=MULTIPART).body
    before = allocations(bed)
    assert call.answer(answer, content_type=MULTIPART).body == answered
    assert call.offer(offer).body == offered
    assert call.answer(answer, content_type=MULTIPART).body == answered
    assert allocations(bed) <= before
    assert call.delete() == call.delete()


def test_a_key_in_use_is_refused_and_harms_nobody(bed):
    older, call = bed.connect(), bed.call()
    call.offer(sdp(ALICE, tunnel_line(0)))
    before = allocations(bed)
    assert refusal(lambda: call.answer(sdp(BOB, tunnel_line(0)), gre_key=older.callee.key)) == (
        f"ALREADY_EXISTS: GRE key {older.callee.key} is already in use between 192.0.2.20 and 192.0.2.1"
    )
    assert refusal(
        lambda: call.answer(sdp(BOB, tunnel_line(0)), gre_key=0, relay_gre_key=older.caller.key)
    ) == (f"ALREADY_EXISTS: GRE key {older.caller.key} is already in use between 192.0.2.10 and 192.0.2.1")
    assert call.state() == "offered" and allocations(bed) <= before and older.works()
    # Between another pair of addresses it is another key.
    call.answer(sdp(bed.mallory.address, tunnel_line(0)), gre_key=older.callee.key)
    assert older.works()


def test_ports_rest_before_they_are_used_again(make_bed):
    bed = make_bed(media={"port_range": [10000, 10001]}, timeouts={"reuse": "2s"})
    known = {"answerer": {"expected_address": BOB}}
    first, second = bed.connect("udp", offer=known), bed.connect("udp", offer=known)
    first.delete()
    assert refusal(lambda: bed.connect("udp", offer=known)).startswith(
        "RESOURCE_EXHAUSTED: no port of 192.0.2.1"
    )
    assert first.caller.send() == {"no_session": 1} and second.works()
    wait_for(lambda: allocations(bed) == 2, "the ports to rest")
    assert bed.connect("udp", offer=known).works()


def test_one_port_serves_many_parties(make_bed):
    bed = make_bed(media={"port_range": [10000, 10000]})
    call = bed.connect("udp")
    for number in range(100, 150):
        other = bed.call()
        other.offer(sdp(f"192.0.2.{number}", tunnel_line(5000)))
        other.answer(sdp(f"192.0.2.{number + 50}", tunnel_line(6000)))
    assert bed.api.GetStatus().sessions == 51 and call.works()


@pytest.mark.parametrize(
    "offered, answered, caller_sends, callee_sends",
    [
        (sdp(ALICE, tunnel_line(5000, "a=sendonly")), sdp(BOB, tunnel_line(6000, "a=recvonly")), True, False),
        (sdp(ALICE, tunnel_line(5000, "a=recvonly")), sdp(BOB, tunnel_line(6000)), False, True),
        (
            sdp(ALICE, "a=inactive", tunnel_line(5000)),
            sdp(BOB, tunnel_line(6000, "a=inactive")),
            False,
            False,
        ),
        (sdp("0.0.0.0", tunnel_line(5000)), sdp(BOB, tunnel_line(6000)), True, False),
    ],
    ids=("sendonly", "recvonly", "inactive", "0.0.0.0"),
)
def test_hold_stops_a_direction_until_the_call_resumes(bed, offered, answered, caller_sends, callee_sends):
    call = bed.connect("udp")
    call.offer(offered, ("a", "b"))
    call.answer(answered)
    for leg, sends in ((call.caller, caller_sends), (call.callee, callee_sends)):
        assert leg.send() == {"forwarded" if sends else "on_hold": 1}
    call.callee.expect(packets=int(caller_sends))
    call.caller.expect(packets=int(callee_sends))
    call.offer(sdp(ALICE, tunnel_line(5000)), ("a", "b"))
    call.answer(sdp(BOB, tunnel_line(6000)))
    assert call.works()


def test_several_media_lines_share_one_limit(bed):
    call = bed.call()
    audio = "m=audio 4000 RTP/AVP 0"
    offered = call.offer(
        sdp(ALICE, tunnel_line(5000), audio, tunnel_line(5002)), limits={"max_bytes": 300}
    ).body
    answered = call.answer(sdp(BOB, tunnel_line(6000), audio, tunnel_line(6002))).body
    assert target_of(offered, 1) == (ALICE, 4000, None)
    for position in (0, 2):
        assert Leg(bed.alice, ALICE, 5000 + position, target_of(answered, position), None).send() == {
            "forwarded": 1
        }
        Leg(bed.bob, BOB, 6000 + position, target_of(offered, position), None).expect()
    assert Leg(bed.alice, ALICE, 5000, target_of(answered), None).send(packets=2) == {
        "forwarded": 1,
        "volume_limit": 1,
    }


def test_media_that_is_not_carried_passes_and_a_later_offer_can_add_some(bed):
    call = bed.call()
    audio = sdp(ALICE, "m=audio 7000 RTP/AVP 0")
    assert call.offer(audio).body == audio
    assert call.answer(audio.replace(b".10", b".20")).body == audio.replace(b".10", b".20")
    call.negotiate("keyed", bed.alice, bed.bob)
    assert call.works()


def test_a_binary_part_comes_back_through_the_api_unchanged(bed):
    signalling = (
        b"--part\r\nContent-Type: application/vnd.3gpp.mcdata-signalling\r\n\r\n"
        + bytes.fromhex("01 00 00 ff 0d 0a 2d 2d 80")
        + b"\r\n"
    )
    offer = signalling + multipart(sdp(ALICE, tunnel_line(0)), None)
    rewritten = bed.relay.ctl(
        "offer", "--call-id", "binary", "--from-tag", "a", "--content-type", MULTIPART, body=offer
    )
    assert rewritten == offer.replace(bodies.connection_line(ALICE).encode(), b"c=IN IP4 192.0.2.1")
