"""What costs no volume is rationed: headers, empty messages and REPORTs."""

import pytest

from messaging import passes, talk
from testbed.msrp_peer import new_id

ALLOWANCE = 64 * 1024
# The allowance grows by eight bytes a second, and no test takes a minute.
SLACK = 8 * 60
LONG_ID = "x" * 128
QUIET = {"Failure-Report": "no"}


def arrivals(scene, sender, receiver, frames):
    """The bytes that the receiver gets of them. Its own reader would refuse a long Message-ID."""
    def count():
        """Each request is either refused or passed on."""
        return sum(scene.counted("refused").values())

    before = count()
    sender.link.write(*frames)
    assert sender.bind() == 200
    expected, got = len(frames) - (count() - before), b""
    while got.count(b"$\r\n") < expected:
        got += receiver.link.stream.recv(65536)
    return got


def close_gates(scene, chat):
    scene.bed.api.SetGate(session=chat.call.name, closed_from_caller=True, closed_from_callee=True)


@pytest.mark.parametrize("body", (b"", b"x"), ids=("empty", "one byte"))
@pytest.mark.parametrize("place", ("X-Data", "Content-Type", "Success-Report"))
def test_long_headers_are_refused_beyond_the_allowance(scene, place, body):
    chat = scene.chat(max_bytes=1000)
    carol, dave = chat.join()
    frames = [carol.chunk(body, headers={"X-Data": "", "Success-Report": "no"}) for _ in range(30)]
    for frame in frames:
        frame.headers[place] = " " * 7600 + "no" if place == "Success-Report" else "x" * 7600
    assert [carol.ask(frame) for frame in frames] == [200] * 8 + [403] * 22
    scene.expect_refused(allowance=22)
    assert [dave.receive_body() for _ in range(8)] == [body] * 8
    assert talk(carol, dave) and chat.call.show().used_bytes == 8 * len(body) + 11


def test_a_flood_of_empty_messages_is_refused_and_a_new_connection_does_not_help(scene):
    chat = scene.chat(max_bytes=1000)
    carol, dave = chat.join()
    got = arrivals(scene, carol, dave, [carol.chunk(b"", LONG_ID, headers=QUIET) for _ in range(1000)])
    assert 0 < got.count(LONG_ID.encode()) * len(LONG_ID) <= ALLOWANCE
    carol.link.stream.close()
    scene.wait_for_connections(1)
    assert chat.caller.connect().send(b"", headers={"X-Data": "x" * 1000}) == 403


def test_a_member_of_a_group_has_its_own_allowance(scene):
    carol, dave = scene.group().join("carol", "dave")
    long = {"X-Data": "x" * 7600}
    assert [carol.send(b"", headers=long) for _ in range(9)] == [200] * 8 + [403]
    assert dave.send(b"", headers=long) == 200


def test_the_end_of_a_message_passes_a_closed_gate_without_its_headers(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    assert carol.ask(carol.chunk(b"x", "message1", flag="+")) == 200
    close_gates(scene, chat)
    assert carol.ask(carol.chunk(b"", "message1", start=2, content_type="text/secret",
                                 headers={"X-Data": "secret"})) == 200
    chunks = dave.chunks()
    next(chunks)
    end, message = next(chunks)
    assert (message.flag, message.body) == ("$", b"x") and b"secret" not in bytes(end)


def test_closed_gates_pass_only_the_reports_that_messages_account_for(scene):
    chat = scene.chat(max_rate=8000)
    carol, dave = chat.join()
    assert carol.send(b"hello", "message1", headers={"Success-Report": "yes"}) == 200
    assert dave.receive_body() == b"hello"
    close_gates(scene, chat)
    got = arrivals(scene, dave, carol, [dave.report("message1", 5), *[dave.report(LONG_ID, 5)] * 500])
    assert (got.count(b"Message-ID: message1"), got.count(LONG_ID.encode())) == (1, 0)
    scene.expect_refused(gate_closed=500)


def test_unexpected_reports_stop_at_the_allowance_the_rate_and_the_volume(scene):
    def passed(chat, carol, dave):
        got = arrivals(scene, dave, carol, [dave.report(LONG_ID, 5)] * 500)
        assert chat.call.show().from_callee.bytes == 0
        return got.count(LONG_ID.encode())

    free, slow, spent = scene.chat(), scene.chat(max_rate=80), scene.chat(max_bytes=5)
    assert 100 < passed(free, *free.join()) <= (ALLOWANCE + SLACK) // (128 + 256)
    assert passed(slow, *slow.join()) == 1
    carol, dave = spent.join()
    assert passes(carol, dave, b"12345") and passed(spent, carol, dave) == 0


def test_tiny_messages_with_full_headers_and_late_reports_never_reach_the_allowance(scene):
    carol, dave = scene.chat().join()
    headers = {"Success-Report": "yes", "Failure-Report": "no", "Content-Disposition": "render; " + "x" * 100}
    frames = [carol.chunk(b"x", new_id() * 2, headers=headers) for _ in range(2000)]
    for start in range(0, len(frames), 100):
        carol.link.write(*frames[start:start + 100])
        assert [dave.receive_body() for _ in range(100)] == [b"x"] * 100
    dave.link.write(*(dave.report(frame.message_id, 1) for frame in frames))
    assert [carol.next_report().message_id for _ in frames] == [frame.message_id for frame in frames]

    for _ in range(3):
        assert carol.send(bytes(400_000), "file", headers={"Success-Report": "yes"}) == 200
        dave.receive_body()
        sizes = range(2048, 400_000, 2048)
        dave.link.write(*(dave.report("file", size) for size in sizes))
        assert [carol.next_report().byte_range[1] for _ in sizes] == list(sizes)
    assert scene.counted("refused") == {}
