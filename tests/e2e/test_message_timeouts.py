"""What the message relay does when a party goes quiet. Its timeouts are short here."""

import concurrent.futures
import contextlib
import select
import time

import pytest

from messaging import SHORT_TIMEOUT as TIMEOUT
from messaging import drop_reason, passes, talk


@pytest.fixture
def bed(hasty_bed):
    return hasty_bed


@contextlib.contextmanager
def taking_at_least(seconds):
    start = time.monotonic()
    yield
    assert time.monotonic() - start >= seconds


def drip(connection, piece):
    """Sends it ten times in each timeout, until the relay has something to say."""
    for _ in range(150):
        if select.select([connection], [], [], TIMEOUT / 10)[0]:
            return
        connection.sendall(piece)
    pytest.fail("the relay puts up with it")


def test_connections_without_a_leg_are_closed_and_idle_bound_ones_stay(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    with taking_at_least(TIMEOUT):
        silent, guessing = chat.caller.dial(), chat.caller.on(chat.caller.dial())
        assert guessing.send(b"guess", headers={"To-Path": "msrp://192.0.2.1:2855/guess;tcp"}) == 481
        assert silent.recv(1) == b""
    assert guessing.link.until_closed() == []
    scene.expect_closed(unbound=2)
    assert talk(carol, dave)

    chat.call.delete()
    assert carol.link.until_closed() == dave.link.until_closed() == []


def test_a_request_whose_answer_never_comes_is_refused(scene):
    dave = scene.client("dave", setup="active")
    dave.got = scene.bed.call().offer(scene.client("carol").sdp()).body
    with taking_at_least(TIMEOUT / 2):
        assert dave.on(dave.dial()).send(b"early") == 481
    scene.expect_refused(no_session=1)


def test_a_trickle_is_closed_and_a_slow_sender_is_not(scene):
    (in_head, _), (in_body, receiver), (slow, patient) = (scene.chat().join() for _ in range(3))
    in_head.link.write(b"MSRP abcd1234 SEND\r\nTo-Path: ")
    in_body.link.write(bytes(in_body.chunk(bytes(200_000)))[:100_000])
    frame = slow.chunk(bytes(30_000))

    def send_slowly():
        for start in range(0, len(bytes(frame)), 2000):
            slow.link.write(bytes(frame)[start:start + 2000])
            time.sleep(TIMEOUT / 10)
        return slow.status_of(frame)

    with concurrent.futures.ThreadPoolExecutor() as threads:
        drips = [threads.submit(drip, peer.link.stream, b"x") for peer in (in_head, in_body)]
        aborted, whole = threads.submit(receiver.receive), threads.submit(patient.receive_body)
        assert send_slowly() == 200
        assert (aborted.result().flag, whole.result()) == ("#", frame.body)
        assert [each.result() for each in drips] == [None, None]
    scene.expect_closed(trickle=2)


def test_whatever_keeps_a_message_from_its_receiver_is_reported_as_408(scene, events):
    mute, absent = scene.chat(), scene.chat(callee=scene.client("dave", setup="active"))
    closed = scene.client("dave", setup="passive")
    closed.listener.close()
    refusing = scene.chat(callee=closed)
    mute.callee.accept()
    senders = [chat.caller.connect() for chat in (mute, absent, refusing)]
    with taking_at_least(TIMEOUT):
        assert [sender.send(b"hello", "message1") for sender in senders] == [200] * 3
        reports = [senders[0].next_report()]
    reports += [sender.next_report() for sender in senders[1:]]
    assert {(each.message_id, each.status, each.byte_range) for each in reports} == {
        ("message1", 408, (1, 5, 5))
    }
    failed = {events.until("delivery_failed b").session.call_id for _ in senders}
    assert failed == {chat.call.id for chat in (mute, absent, refusing)}

    late = absent.callee.connect()
    assert passes(senders[1], late, b"only this")


def test_a_message_that_times_out_is_over_for_both_parties(scene):
    carol, dave = scene.chat().join()
    assert carol.ask(carol.chunk(b"begun", "file", flag="+")) == 200
    next(dave.chunks(status=None))
    assert carol.next_report().status == 408
    assert carol.ask(carol.chunk(b"more", "file", start=6, flag="+")) == 413
    assert dave.receive().flag == "#" and talk(carol, dave)


def test_silence_is_success_where_the_sender_wants_no_200(scene):
    chat, clock = scene.chat(), scene.chat().join()[0]
    carol, dave = chat.join()
    for wanted in ("partial", "no"):
        carol.link.write(carol.chunk(b"quiet", headers={"Failure-Report": wanted}))
        assert dave.receive_body() == b"quiet"
    assert clock.send(b"unanswered") == 200 and clock.next_report().status == 408
    assert carol.bind() == 200 and carol.link.unclaimed == []
    receiver = chat.call.show().members[1]
    assert (receiver.received_messages, receiver.undelivered_messages) == (2, 0)


def test_a_receiver_that_takes_nothing_is_closed_and_the_sender_goes_on(scene):
    chat = scene.chat(callee=scene.client("dave", setup="active", buffer=4096))
    carol, _ = chat.join()
    assert carol.send(bytes(8_000_000), "message1") == 413
    assert carol.next_report().status == 408
    scene.expect_closed(stalled=1)
    assert talk(carol, chat.callee.connect())


def test_a_loss_after_the_session_has_ended_still_raises_an_event(scene, events):
    chat = scene.chat()
    carol, _ = chat.join()
    assert carol.send(b"never answered") == 200
    chat.call.delete()
    assert [events.next(), events.next()] == ["ended deleted", "delivery_failed b"]
    assert events.last.session.call_id == chat.call.id


def test_a_member_that_never_connects_or_takes_nothing_is_dropped_as_unreachable(scene, events):
    group = scene.group()
    carol, dave = group.join("carol", "dave")
    group.join("stuck", buffer=4096)
    absent = group.add(scene.client("absent", setup="active"))
    assert passes(carol, dave, bytes(400_000))

    dropped = set()
    while len(dropped) < 2:
        if events.next().startswith("member_dropped"):
            dropped.add((events.last.member.name, drop_reason(events.last.member)))
    assert dropped == {("stuck", "unreachable"), ("absent", "unreachable")}
    assert group.states() == {"carol": "connected", "dave": "connected", "stuck": "dropped",
                              "absent": "dropped"}
    assert absent.on(absent.dial()).send(b"too late") == 403
    scene.expect_refused(not_attached=1)
    assert talk(carol, dave) and carol.link.unclaimed == []
