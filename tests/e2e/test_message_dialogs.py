"""The message relay through a dialog's life: re-INVITEs, forks, several passes and its end."""

import contextlib
import os

import pytest

from messaging import Scene, passes, reset, talk
from testbed.bodies import attribute_of, path_of, sdp
from testbed.waiting import wait_for


def test_a_repeated_offer_or_answer_gets_the_same_reply(scene):
    call, carol, dave = scene.bed.call(), scene.client("carol"), scene.client("dave", setup="passive")
    dave.got = call.offer(carol.sdp()).body
    assert call.offer(carol.sdp()).body == dave.got
    carol.got = call.answer(dave.sdp()).body
    assert call.answer(dave.sdp()).body == carol.got
    assert talk(carol.join(), dave.join()) and scene.stats().connections == 2


@pytest.mark.parametrize("tags", [("a", "b"), ("b", "a")], ids=("caller", "callee"))
def test_a_re_invite_keeps_paths_connections_usage_and_a_message_under_way(scene, tags):
    chat = scene.chat()
    carol, dave = chat.join()
    assert carol.ask(carol.chunk(b"before ", "message1", flag="+")) == 200
    if tags[0] == "b":
        chat.caller.setup, chat.callee.setup = "active", "actpass"
    chat.negotiate(tags)
    if tags[0] == "b":
        assert attribute_of(chat.callee.got, "setup") == "active"
    assert (path_of(chat.caller.got), path_of(chat.callee.got)) == (carol.peer_path, dave.peer_path)
    assert carol.ask(carol.chunk(b"and after", "message1", start=8)) == 200
    assert dave.receive_body() == b"before and after" and passes(dave, carol, b"ok")
    session = chat.call.show()
    assert (session.from_caller.bytes, session.from_callee.bytes) == (16, 2)
    assert scene.stats().connections == 2


@pytest.mark.parametrize("who, setup", [("caller", "actpass"), ("callee", "passive"), ("callee", "active")])
def test_a_party_that_moves_gets_a_new_connection_and_the_other_keeps_its_own(scene, who, setup):
    chat = scene.chat()
    peers = dict(zip(("caller", "callee"), chat.join()))
    assert passes(*peers.values(), bytes(100))
    old, other = peers.pop(who), "callee" if who == "caller" else "caller"
    setattr(chat, who, scene.client("moved", setup=setup))
    chat.negotiate()
    stayed, moved = getattr(chat, other).on(peers[other].link), getattr(chat, who).join()
    assert passes(moved, stayed, bytes(10)) and passes(stayed, moved, bytes(1))
    assert old.send(b"from the old path") == 481
    assert chat.call.show().used_bytes == 111


def test_nothing_moves_for_an_offer_that_is_pending_or_refused(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    chat.call.offer(scene.client("moved", attributes=["a=inactive"]).sdp(), ("a", "b"))
    assert talk(carol, dave)
    scene.bed.api.Rollback(session=chat.call.ref(("a", "b")))
    assert talk(carol, dave)


def test_hold_and_resume(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    chat.caller.attributes = chat.callee.attributes = ["a=inactive"]
    chat.negotiate()
    assert carol.send(b"on hold") == dave.send(b"on hold") == 403
    chat.caller.attributes = chat.callee.attributes = []
    chat.negotiate()
    assert talk(carol, dave)


def test_a_re_invite_with_port_0_ends_the_line(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    assert passes(carol, dave, bytes(10))
    chat.caller.port = chat.callee.port = 0
    chat.negotiate()
    assert carol.send(b"late") == 481 and chat.call.show().used_bytes == 10


def test_two_lines_of_one_session_keep_apart_and_share_its_volume(scene):
    call = scene.bed.call()
    carols = [scene.client("carol") for _ in range(2)]
    daves = [scene.client("dave", setup="passive") for _ in range(2)]

    def pass_on(step, senders, receivers, **fields):
        body = sdp(senders[0].address, *(sender.line() for sender in senders))
        head, *lines = step(body, **fields).body.split(b"\nm=")
        for receiver, line in zip(receivers, lines, strict=True):
            receiver.got = head + b"\nm=" + line

    pass_on(call.offer, carols, daves, limits={"max_bytes": 30})
    pass_on(call.answer, daves, carols)
    first, second = ((carol.join(), dave.join()) for carol, dave in zip(carols, daves))
    assert passes(*second, bytes(20)) and passes(*first, bytes(10))
    assert second[0].send(b"x") == 403


@pytest.mark.parametrize("ending", ("final answer", "delete"))
@pytest.mark.parametrize("setup", ("passive", "active"))
def test_each_fork_talks_to_the_caller_until_one_wins(scene, setup, ending):
    call, carol = scene.bed.call(), scene.client("carol")
    offered = call.offer(carol.sdp()).body
    callees, forks = {}, {}
    for tag in ("b1", "b2"):
        callees[tag] = scene.client(tag, setup=setup)
        callees[tag].got = offered
        carol.got = call.answer(callees[tag].sdp(), ("a", tag)).body
        forks[tag] = carol.join(), callees[tag].join()
    assert passes(*forks["b2"], b"for b2") and passes(*forks["b1"], b"for b1")
    assert talk(*forks["b1"]) and talk(*forks["b2"])

    if ending == "delete":
        call.delete(("a", "b2"))
    else:
        call.answer(callees["b1"].sdp(), ("a", "b1"), final=True)
    assert [peer.send(b"lost") for peer in forks["b2"]] == [481, 481]
    assert talk(*forks["b1"]) and call.show().used_bytes == 12 + 3 * 11


@pytest.mark.parametrize("where, setup", [("hasty_scene", "passive"), ("kernel_scene", "active")])
def test_two_passes_through_one_relay_each_apply_their_limits(request, where, setup):
    scene = request.getfixturevalue(where)
    first = scene.bed.call(pass_name="originating")
    second = scene.bed.call(call_id=first.id, pass_name="terminating")
    caller, callee = scene.client("carol"), scene.client("dave", setup=setup)
    callee.got = second.offer(first.offer(caller.sdp()).body, limits={"max_message_bytes": 300_000}).body
    caller.got = first.answer(second.answer(callee.sdp()).body).body
    assert len(path_of(caller.got).split()) == len(path_of(callee.got).split()) == 3

    carol, dave = caller.join(), callee.join()
    assert passes(carol, dave, os.urandom(300_000)) and passes(dave, carol, b"ok")
    assert first.show().used_bytes == second.show().used_bytes == 300_002
    dave.link.write(dave.report("message1", 300_000))
    assert carol.next_report().status == 200

    carol.send(bytes(300_001), "message2")
    report = carol.next_report()
    assert (report.message_id, report.status) == ("message2", 413)
    assert second.show().used_bytes == 300_002 and talk(carol, dave)


@pytest.mark.parametrize("connected", (True, False), ids=("connected", "connects later"))
@pytest.mark.parametrize("deleted", (True, False), ids=("deleted", "hung up"))
def test_what_was_acknowledged_outlives_its_sender(scene, deleted, connected):
    chat = scene.chat(callee=scene.client("dave", setup="active", buffer=4096))
    carol = chat.caller.connect()
    dave = chat.callee.connect() if connected else None
    bodies = [os.urandom(size) for size in (200, 60_000, 300_000)]
    assert [carol.send(body) for body in bodies] == [200] * 3
    reset(carol)
    scene.wait_for_connections(int(connected))
    if deleted:
        assert chat.call.delete()[0].used_bytes == 360_200
    dave = dave or chat.callee.connect()
    assert [dave.receive_body() for _ in bodies] == bodies


def test_a_sender_that_wants_no_response_may_close_at_once(scene):
    chat = scene.chat()
    carol = chat.caller.on(chat.caller.dial())
    carol.link.write(carol.chunk(bytes(100_000), headers={"Failure-Report": "no"}))
    carol.link.stream.close()
    assert chat.callee.accept().receive_body() == bytes(100_000)


@pytest.mark.parametrize("ending", ("between chunks", "within a chunk", "delete"))
def test_an_unfinished_message_is_aborted(scene, ending):
    chat = scene.chat()
    carol, dave = chat.join()
    assert carol.ask(carol.chunk(b"begun", "file", flag="+")) == 200
    next(dave.chunks())
    if ending == "within a chunk":
        carol.link.write(bytes(carol.chunk(bytes(5000), "file", start=6))[:3000])
    if ending == "delete":
        chat.call.delete()
    else:
        carol.link.stream.close()
    aborted = dave.receive()
    assert (aborted.id, aborted.flag) == ("file", "#")


def test_messages_flow_and_limits_hold_while_mcrelayd_is_down(make_bed):
    with contextlib.closing(Scene(make_bed())) as scene:
        carol, dave = scene.chat(max_bytes=100).join()
        scene.bed.relay.stop("mcrelayd")
        assert passes(carol, dave, bytes(100)) and carol.send(b"x") == 403


def test_a_party_behind_a_relay_goes_on_with_its_second_connection(scene):
    carol = scene.client("carol", setup="active")
    carol.path = "msrp://192.0.2.30:2855/hop;tcp " + carol.path
    chat = scene.chat(carol)
    first, dave = chat.join()
    second = carol.connect()
    remote = chat.call.show().members[0].remote
    first.link.stream.close()
    wait_for(lambda: chat.call.show().members[0].remote not in ("", remote), "the second to take over")
    assert talk(second, dave)
