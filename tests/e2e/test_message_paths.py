"""The To-Paths that name a leg, above all while a re-INVITE moves its peer (RFC 4975 section 8.4)."""

import pytest

from conftest import scene_on
from messaging import passes, talk
from testbed.bodies import path_of
from testbed.waiting import wait_for


def test_the_relay_s_uri_alone_names_the_leg(scene):
    carol, dave = scene.chat().join()
    for sender, receiver in ((carol, dave), (dave, carol)):
        short = {"To-Path": sender.peer_path.split()[0]}
        assert sender.send(b"short", "message1", headers=short) == 200 and receiver.receive_body() == b"short"
    report = carol.report("message1", 5)
    report.headers["To-Path"] = carol.peer_path.split()[0]
    carol.link.write(report)
    assert dave.next_report().status == 200
    assert carol.send(b"astray", headers={"To-Path": carol.peer_path.split()[1]}) == 481


class Move:
    """Carol has offered a new path, and Dave has that offer."""

    def __init__(self, scene):
        self.chat = scene.chat(callee=scene.client("dave", setup="active"))
        self.old_carol, self.old_dave = self.chat.join()
        self.carol, self.dave = scene.client("carol"), self.chat.callee
        self.dave.got = self.chat.call.offer(self.carol.sdp(), ("a", "b")).body

    def answer(self):
        """Returns Carol at her new path."""
        self.carol.got = self.chat.call.answer(self.dave.sdp()).body
        return self.carol.join()


@pytest.mark.parametrize("connection", ("same", "new"))
def test_a_message_to_the_offered_path_is_accepted_and_goes_there_after_the_answer(scene, connection):
    move = Move(scene)
    dave = move.dave.on(move.old_dave.link if connection == "same" else move.dave.dial())
    assert dave.send(b"early") == 200
    carol = move.answer()
    assert carol.receive_body() == b"early" and talk(carol, dave)


def test_the_peer_may_open_one_new_connection_to_the_new_path(scene):
    move = Move(scene)
    carol = move.answer()
    stale = move.dave.on(move.dave.dial())
    assert stale.send(b"to the old path", headers={"To-Path": move.old_dave.peer_path}) == 506
    assert talk(carol, move.dave.connect())
    assert stale.bind() == 506


def test_a_refused_offer_leaves_the_old_path_which_gets_what_was_accepted(scene):
    move = Move(scene)
    hasty = move.dave.on(move.old_dave.link)
    assert hasty.send(b"early") == 200
    scene.bed.api.Rollback(session=move.chat.call.ref(("a", "b")))
    assert move.old_carol.receive_body() == b"early"
    assert hasty.send(b"late") == 481
    second = move.dave.on(move.dave.dial())
    assert second.send(b"hijack", headers={"To-Path": move.old_dave.peer_path}) == 506
    assert talk(move.old_carol, move.old_dave)


def test_without_an_answer_the_old_path_gets_it_in_the_end(hasty_scene):
    move = Move(hasty_scene)
    assert move.dave.on(move.old_dave.link).send(b"early") == 200
    assert move.old_carol.receive_body() == b"early"


def test_the_offered_path_lapses_with_the_offer(make_bed):
    with scene_on(make_bed(timeouts={"offer": "2s"}, msrp={"bind_timeout": "2s"})) as scene:
        move = Move(scene)
        hasty = move.dave.on(move.old_dave.link)
        wait_for(lambda: hasty.bind() == 481, "the offered path to lapse")
        assert talk(move.old_carol, move.old_dave)


def test_a_message_that_crosses_an_answer_with_a_new_path_is_delivered(scene):
    chat = scene.chat()
    carol, _ = chat.join()
    chat.callee = scene.client("dave", setup="active")
    chat.negotiate()
    assert carol.peer_path != path_of(chat.caller.got)
    assert passes(carol, chat.callee.join())


@pytest.mark.parametrize("change", ("path", "role"))
def test_a_request_that_overtakes_the_answer_that_allows_it_is_held(scene, change):
    chat = scene.chat()
    carol, old_dave = chat.join()
    dave = scene.client("dave", setup="active")
    dave.path = dave.path if change == "path" else chat.callee.path
    dave.got = chat.call.offer(chat.caller.sdp(), ("a", "b")).body
    early = dave.on(old_dave.link if change == "path" else dave.dial())
    request = early.chunk(b"early")
    early.link.write(request)
    assert talk(*scene.chat().join())

    chat.caller.got = chat.call.answer(dave.sdp()).body
    assert early.status_of(request) == 200
    assert chat.caller.on(carol.link).receive_body() == b"early"


def test_a_party_that_asks_for_a_new_connection_may_leave_a_dead_one_behind(scene):
    """RFC 4145 section 5. A client that has lost coverage sends neither FIN nor RST."""
    chat = scene.chat(scene.client("carol", attributes=["a=connection:new"]))
    _, dave = chat.join()
    chat.negotiate()
    assert chat.caller.on(chat.caller.dial()).bind() == 506

    chat.call.offer(chat.caller.sdp().replace(b"o=- 1 1 ", b"o=- 1 2 "), ("a", "b"))
    chat.call.answer(chat.callee.sdp())
    assert talk(chat.caller.connect(), dave)
    assert chat.caller.on(chat.caller.dial()).bind() == 506
