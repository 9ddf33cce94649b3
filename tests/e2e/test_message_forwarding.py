"""Requests, responses and REPORTs on their way through the message relay."""

import os

import pytest

from messaging import passes, reset, talk
from testbed.msrp_peer import Frame
from testbed.waiting import wait_for


@pytest.fixture
def chat(scene):
    return scene.chat()


def test_a_frame_split_at_every_offset_is_delivered_once(scene, chat):
    carol, dave = chat.join()
    witness = scene.chat().caller.connect()
    body = b"\r\n------\r\n-------x$\r\n\r"
    size = len(bytes(carol.chunk(body)))
    for offset in range(1, size):
        frame = carol.chunk(body)
        carol.link.write(bytes(frame)[:offset])
        # A round trip on another connection lets the relay read the first part on its own.
        assert witness.bind() == 200
        carol.link.write(bytes(frame)[offset:])
        assert carol.status_of(frame) == 200
        received = dave.receive()
        assert (received.id, received.body) == (frame.message_id, body)
    assert chat.call.show().used_bytes == len(body) * (size - 1)


def test_two_and_a_half_frames_in_one_write(chat):
    carol, dave = chat.join()
    frames = [carol.chunk(bytes([number]) * 400) for number in range(3)]
    last = bytes(frames[2])
    carol.link.write(*frames[:2], last[:-200])
    assert [dave.receive_body() for _ in range(2)] == [frame.body for frame in frames[:2]]
    carol.link.write(last[-200:])
    assert dave.receive_body() == frames[2].body
    assert [carol.status_of(frame) for frame in frames] == [200] * 3
    assert chat.call.show().used_bytes == 1200


BODIES = {
    "another transaction's end-line": b"a\r\n-------other123$\r\nMSRP other123 SEND\r\n\r\nb",
    "the start of its own end-line": b"a\r\n-------transactio$\r\n-------transaction",
    "a final CR": b"text\r",
    "a final CRLF": b"text\r\n",
    "only CRLF": b"\r\n",
    "nothing": b"",
    "every byte": bytes(range(256)) * 300,
    "dashes": b"-" * 70_000,
}


@pytest.mark.parametrize("byte_range", ("1-*/*", None))
@pytest.mark.parametrize("case", BODIES)
def test_a_body_is_unchanged(chat, case, byte_range):
    carol, dave = chat.join()
    frame = carol.chunk(BODIES[case], headers={"Byte-Range": byte_range})
    frame.transaction = "transaction1"
    assert carol.ask(frame) == 200
    assert dave.receive_body() == BODIES[case]
    assert chat.call.show().used_bytes == len(BODIES[case])


def test_a_body_cannot_forge_the_relay_s_end_line(chat):
    """The two parties may be one, who sees the relay's transaction ids and guesses the next."""
    carol, dave = chat.join()
    assert carol.send(b"probe") == 200
    seen = dave.next_request().transaction
    symbols = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
    guesses = [seen[:-1] + last for last in symbols] + [last + seen[1:] for last in symbols]
    assert passes(carol, dave, "".join(f"\r\n-------{guess}$\r\n" for guess in guesses).encode())


@pytest.mark.parametrize("size", (2048, 2049, 65535, 65536, 65537, 400_000))
def test_chunks_are_cut_at_64_kib(chat, size):
    carol, dave = chat.join()
    body = os.urandom(size)
    assert carol.ask(carol.chunk(body)) == 200
    for request, message in dave.chunks():
        assert len(request.body) <= 65536 and request.byte_range[2] == size
        if message.flag != "+":
            break
    assert (message.flag, message.body) == ("$", body)


def test_paths_are_rewritten_and_other_headers_pass(chat):
    carol, dave = chat.join()
    extras = {"Success-Report": "yes", "Failure-Report": "yes", "X-Unknown": 'a; b="c  d"',
              "Content-Disposition": "render"}
    sent = carol.chunk(b"text", content_type="text/plain; charset=UTF-8", headers=extras)
    assert carol.ask(sent) == 200
    paths = {"To-Path": chat.callee.path, "From-Path": dave.peer_path}
    assert dave.next_request().headers == {**sent.headers, **paths}


def test_uris_compare_without_case_except_for_the_session_id(chat):
    carol, dave = chat.join()
    shouted = carol.peer_path.replace("msrp:", "MSRP:").replace(";tcp", ";TCP")
    assert carol.send(b"same", headers={"To-Path": shouted}) == 200
    assert dave.receive_body() == b"same"
    assert carol.send(b"other", headers={"To-Path": carol.peer_path.swapcase()}) == 481
    assert carol.send(b"other", headers={"From-Path": carol.own_path.upper()}) == 481


def test_interleaved_messages_keep_apart_and_short_ones_keep_their_order(chat):
    carol, dave = chat.join()
    frames = [carol.chunk(b"aa", "first", flag="+"), carol.chunk(b"bb", "second", flag="+"),
              carol.chunk(b"AA", "first", start=3), carol.chunk(b"BB", "second", start=3)]
    bodies = [os.urandom(size) for size in (65536, 1, 30_000, 2, 65536, 3) + (200,) * 200]
    carol.link.write(*frames, *map(carol.chunk, bodies))
    assert [dave.receive_body() for _ in range(2 + len(bodies))] == [b"aaAA", b"bbBB", *bodies]


def test_chunks_out_of_order_keep_their_ranges(chat):
    """An earlier relay may have reordered them (RFC 4975 section 7.3.1)."""
    carol, dave = chat.join()
    chunks = [carol.chunk(b"cd", "message1", start=3, total=6, flag="+"),
              carol.chunk(b"ab", "message1", total=6, flag="+"), carol.chunk(b"ef", "message1", start=5)]
    assert [carol.ask(chunk) for chunk in chunks] == [200] * 3
    received = [dave.next_request() for _ in chunks]
    assert [(each.byte_range[0], each.body) for each in received] == [(3, b"cd"), (1, b"ab"), (5, b"ef")]


def test_a_sender_s_abort_passes(chat):
    carol, dave = chat.join()
    assert carol.ask(carol.chunk(b"begun", "message1", flag="+")) == 200
    chunks = dave.chunks()
    next(chunks)
    assert carol.ask(carol.chunk(b"", "message1", start=6, flag="#")) == 200
    assert dave.receive().flag == "#"
    assert talk(carol, dave)


def test_a_bodiless_send_is_answered_and_not_forwarded(chat):
    carol, dave = chat.join()
    assert carol.bind() == carol.ask(carol.chunk(None, headers={"Byte-Range": None})) == 200
    assert carol.send(b"first") == 200
    assert dave.next_request().body == b"first"


def test_a_report_passes_without_its_body_and_is_never_answered_even_after_the_limit(scene):
    chat = scene.chat(max_bytes=5)
    carol, dave = chat.join()
    assert carol.send(b"hello", "message1", headers={"Success-Report": "yes"}) == 200
    assert dave.receive_body() == b"hello"
    wait_for(lambda: chat.call.state() == "blocked", "the limit")

    report = dave.report("message1", 5)
    report.headers["Content-Type"], report.body = "text/plain", b"a way round the limit"
    astray = dave.report("message1", 5)
    astray.headers["To-Path"] = "msrp://192.0.2.1:2855/unknown;tcp"
    dave.link.write(astray, report)
    received = carol.next_report()
    assert (received.message_id, received.status, received.byte_range) == ("message1", 200, (1, 5, 5))
    assert received.body is None and chat.call.show().used_bytes == 5
    assert dave.bind() == 200 and dave.link.unclaimed == carol.link.unclaimed == []


def test_a_stray_or_repeated_response_is_ignored(chat):
    carol, dave = chat.join()
    assert carol.send(b"hello") == 200
    request = dave.next_request()
    paths = {"To-Path": dave.peer_path.split()[0], "From-Path": dave.own_path}
    dave.link.write(Frame("200 OK", paths), Frame("413", paths), dave.response(request),
                    dave.response(request, 415))
    assert talk(carol, dave)
    assert dave.link.unclaimed == carol.link.unclaimed == []


@pytest.mark.parametrize("wanted, responses, reports", [("yes", [200, 403], [415]), ("partial", [403], [415]),
                                                        ("no", [], [])])
def test_failure_report_says_what_the_sender_hears(scene, wanted, responses, reports):
    carol, dave = scene.chat(max_message_bytes=10).join()
    header = {"Failure-Report": wanted}
    carol.link.write(carol.chunk(b"fits", headers=header), carol.chunk(b"does not fit", headers=header))
    dave.receive(status=415)
    assert passes(dave, carol) and carol.bind() == 200
    assert [frame.status for frame in carol.link.unclaimed if frame.is_response] == responses
    assert [frame.status for frame in carol.link.unclaimed if frame.kind == "REPORT"] == reports


def test_the_next_hop_s_refusal_comes_back_as_a_report_and_an_event(scene, chat, events):
    carol, dave = chat.join()
    before = scene.stats().undelivered_messages
    assert carol.ask(carol.chunk(bytes(3000), "message1", total=6000, flag="+")) == 200
    dave.respond(dave.next_request(), 413)
    report = carol.next_report()
    assert (report.message_id, report.status, report.byte_range[0]) == ("message1", 413, 1)
    failed = events.until("delivery_failed b")
    assert failed.session.call_id == chat.call.id and failed.member.undelivered_messages == 1
    assert scene.stats().undelivered_messages > before
    assert carol.ask(carol.chunk(bytes(3000), "message1", start=3001)) == 413
    scene.expect_refused(stopped=1)


def test_two_sessions_share_both_connections_and_one_ends(scene):
    first = scene.chat()
    carol, dave = first.join()
    second = scene.chat(callee=scene.client("dave", setup="passive", listener=first.callee.listener))
    carol_again, dave_again = second.caller.connect(carol.link), second.callee.accept(dave.link)
    assert talk(carol, dave) and passes(carol_again, dave_again, bytes(50))
    assert scene.stats().connections == 2

    assert first.call.delete()[0].used_bytes == 11
    assert carol.send(b"late") == dave.send(b"late") == 481
    assert talk(carol_again, dave_again) and second.call.show().used_bytes == 61


def test_a_callee_that_sends_before_its_answer_is_held(scene):
    call, carol, dave = scene.bed.call(), scene.client("carol"), scene.client("dave", setup="active")
    dave.got = call.offer(carol.sdp()).body
    early = dave.on(dave.dial())
    frames = [early.chunk(b"early"), early.chunk(bytes(20_000))]
    early.link.write(*frames)
    assert talk(*scene.chat().join())

    carol.got = call.answer(dave.sdp()).body
    assert [early.status_of(frame) for frame in frames] == [200, 200]
    late = carol.connect()
    assert [late.receive_body() for _ in frames] == [frame.body for frame in frames]


def test_a_party_behind_another_relay_may_send_on_further_connections(scene):
    carol = scene.client("carol", setup="active")
    carol.path = f"msrp://192.0.2.30:2855/hop;tcp {carol.path}"
    chat = scene.chat(carol)
    first, dave = chat.join()
    assert passes(carol.on(carol.dial()), dave) and talk(first, dave)
    elsewhere = carol.on(carol.dial(chat.callee.open()))
    assert elsewhere.send(b"from another address") == 506


@pytest.mark.parametrize("hang_up", (reset, lambda peer: peer.link.stream.close()), ids=("reset", "close"))
def test_a_leg_binds_again_and_gets_what_came_meanwhile(scene, chat, hang_up):
    carol, dave = chat.join()
    hang_up(carol)
    scene.wait_for_connections(1)
    assert dave.send(b"meanwhile") == 200
    carol = chat.caller.connect()
    assert carol.receive_body() == b"meanwhile" and talk(carol, dave)


def test_the_relay_connects_again_when_it_has_something_to_deliver(scene, chat):
    carol, dave = chat.join()
    dave.link.stream.close()
    scene.wait_for_connections(1)
    assert carol.send(b"again") == 200
    assert chat.callee.accept().receive_body() == b"again"


def test_what_a_lost_connection_had_not_answered_is_reported(chat):
    carol, dave = chat.join()
    assert carol.send(b"lost", "message1") == 200
    dave.next_request()
    reset(dave)
    report = carol.next_report()
    assert (report.message_id, report.status) == ("message1", 408)


def test_usage_is_in_the_session_the_stats_and_the_metrics(scene, chat):
    carol, dave = chat.join()
    before, metrics = scene.stats(), scene.bed.metrics()
    assert passes(carol, dave, bytes(100_000)) and passes(carol, dave, bytes(7))
    assert passes(dave, carol, b"ok") and carol.bind() == 200
    session, stats = chat.call.show(), scene.stats()
    assert (session.used_bytes, session.from_caller.bytes, session.from_callee.bytes) == (100_009, 100_007, 2)
    assert [(each.name, each.sent_bytes, each.sent_messages, each.received_bytes, each.received_messages)
            for each in session.members] == [("a", 100_007, 2, 2, 1), ("b", 2, 1, 100_007, 2)]
    assert session.members[0].remote == "%s:%d" % carol.link.stream.getsockname()
    assert (stats.messages - before.messages, stats.bytes - before.bytes) == (3, 100_009)
    now = scene.bed.metrics()
    assert now['mcrelay_sessions{kind="msrp_relay",state="active"}'] == 1
    counters = ("mcrelay_msrp_messages_total", "mcrelay_msrp_bytes_total")
    assert [now[name] - metrics[name] for name in counters] == [3, 100_009]
    assert now["mcrelay_msrp_connections"] == 2
