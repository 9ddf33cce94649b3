"""Both parties offer at once, and one of the two offers is refused with 491."""

import pytest

from bed import refusal
from messaging import talk
from testbed.api import messages
from testbed.bodies import path_of, sdp, tunnel_line

FROM_ALICE, FROM_BOB = ("a", "b"), ("b", "a")
ALICE_MOVES, BOB_MOVES = sdp("192.0.2.10", tunnel_line(5002)), sdp("192.0.2.20", tunnel_line(6002))
ALICE_STAYS, BOB_STAYS = sdp("192.0.2.10", tunnel_line(5000)), sdp("192.0.2.20", tunnel_line(6000))


def roll_back(call, tags):
    return call.bed.api.Rollback(session=call.ref(tags))


def priority_of(session):
    return messages().Priority.Name(session.priority).removeprefix("PRIORITY_")


@pytest.mark.parametrize("alices_tags", (FROM_ALICE, ("a", "")), ids=("in the dialog", "without a to-tag"))
@pytest.mark.parametrize("first", ("alice", "bob"))
@pytest.mark.parametrize("winner", ("alice", "bob"))
def test_the_offer_that_is_not_refused_can_be_answered(bed, alices_tags, first, winner):
    call = bed.connect("udp")
    offers = [(ALICE_MOVES, alices_tags), (BOB_MOVES, FROM_BOB)]
    for offer in offers if first == "alice" else reversed(offers):
        call.offer(*offer)
    for _ in range(2):
        assert roll_back(call, FROM_BOB if winner == "alice" else alices_tags).offer_pending
    if winner == "alice":
        answered, call.caller.port = call.answer(BOB_STAYS, FROM_ALICE), 5002
    else:
        answered, call.callee.port = call.answer(ALICE_STAYS, FROM_BOB), 6002
    assert not answered.session.offer_pending and call.works()


def test_the_answer_may_overtake_the_refusal_of_the_other_offer(bed):
    call = bed.connect("udp")
    call.offer(ALICE_MOVES, FROM_ALICE)
    call.offer(BOB_MOVES, FROM_BOB)
    answered = call.answer(BOB_STAYS).body
    assert not roll_back(call, FROM_BOB).offer_pending
    assert call.answer(BOB_STAYS).body == answered
    call.caller.port = 5002
    assert call.works()


def test_a_rollback_without_tags_forgets_the_later_offer(bed):
    call = bed.connect("udp")
    call.offer(ALICE_MOVES, FROM_ALICE)
    call.offer(BOB_MOVES, FROM_BOB)
    roll_back(call, ("", ""))
    assert "no offer" in refusal(lambda: call.answer(ALICE_STAYS, FROM_BOB))
    call.answer(BOB_STAYS)
    call.caller.port = 5002
    assert call.works()


@pytest.mark.parametrize("order", [(FROM_ALICE, FROM_BOB), (FROM_BOB, FROM_ALICE)], ids=("alice", "bob"))
def test_two_refusals_leave_the_call_and_its_class_as_they_were(bed, order):
    call = bed.connect("udp")
    call.offer(ALICE_MOVES, FROM_ALICE, priority="PRIORITY_IMMINENT_PERIL")
    call.offer(BOB_MOVES, FROM_BOB, priority="PRIORITY_EMERGENCY")
    left = priority_of(roll_back(call, order[0]))
    assert left == ("EMERGENCY" if order[0] == FROM_ALICE else "IMMINENT_PERIL")
    session = roll_back(call, order[1])
    assert (priority_of(session), session.offer_pending) == ("NORMAL", False) and call.works()


def test_a_relayed_chat_survives_crossing_offers(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    chat.call.offer(chat.caller.sdp(), FROM_ALICE)
    chat.call.offer(chat.callee.sdp(), FROM_BOB)
    roll_back(chat.call, FROM_BOB)
    assert path_of(chat.call.answer(chat.callee.sdp()).body) == carol.peer_path and talk(carol, dave)
