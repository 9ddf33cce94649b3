"""Chunks that come in any order (RFC 4975 section 7.3.1)."""

import contextlib
import random

import pytest

from messaging import Scene

ORDERS = {
    "end first": [(3, b"cd", "$"), (1, b"ab", "+")],
    "end in the middle": [(1, b"a", "+"), (4, b"d", "$"), (2, b"bc", "+")],
    "repeated chunks": [(4, b"d", "$"), (1, b"ab", "+"), (1, b"ab", "+"), (3, b"c", "+")],
    "bodiless end first": [(5, None, "$"), (1, b"abcd", "+")],
}


def chunks_of(peer, message_id, parts, total=4):
    return [peer.chunk(body, message_id, start=start, total=total, flag=flag) for start, body, flag in parts]


def gist(chunk):
    return chunk.message_id, chunk.byte_range[0], chunk.body, chunk.flag


def check_pass(carol, dave, chunks):
    carol.link.write(*chunks)
    assert {carol.status_of(chunk) for chunk in chunks} == {200}
    for chunk in chunks:
        got = dave.next_request()
        dave.respond(got)
        assert gist(got) == gist(chunk)


def after_hanging_up(scene, chat, carol, dave):
    """The next request that Dave gets, which is "next" unless something is aborted."""
    carol.link.stream.close()
    scene.wait_for_connections(1)
    assert chat.caller.connect().send(b"next") == 200
    return dave.next_request()


@pytest.mark.parametrize("order", ORDERS)
def test_a_message_is_over_once_all_its_bytes_have_come(scene, order):
    chat = scene.chat()
    carol, dave = chat.join()
    for number in range(70):
        check_pass(carol, dave, chunks_of(carol, f"message{number}", ORDERS[order]))
    assert after_hanging_up(scene, chat, carol, dave).body == b"next"


def test_many_ends_may_come_before_any_beginning(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    for chunks in zip(*(chunks_of(carol, f"message{number}", ORDERS["end first"]) for number in range(200))):
        check_pass(carol, dave, chunks)
    assert after_hanging_up(scene, chat, carol, dave).body == b"next"


def test_a_message_may_be_shuffled_throughout(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    parts = [(start, b"x", "$" if start == 300 else "+") for start in range(1, 301)]
    random.Random(1).shuffle(parts)
    check_pass(carol, dave, chunks_of(carol, "shuffled", parts, total=300))
    assert after_hanging_up(scene, chat, carol, dave).body == b"next"


def test_a_message_that_has_its_end_but_a_gap_is_aborted(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    check_pass(carol, dave, chunks_of(carol, "gapped", [(1, b"a", "+"), (4, b"d", "$")]))
    abort = after_hanging_up(scene, chat, carol, dave)
    assert (abort.message_id, abort.flag) == ("gapped", "#")


def test_repeating_the_end_does_not_get_a_message_past_its_limit(scene):
    carol, _ = scene.chat(max_message_bytes=1000).join()
    assert [carol.ask(carol.chunk(bytes(600), "liar", start=401)) for _ in range(2)] == [200, 413]


def test_ends_without_beginnings_do_not_use_up_the_unfinished_messages(scene):
    carol, dave = scene.chat().join()
    check_pass(carol, dave, [carol.chunk(b"z", f"message{number}", start=2) for number in range(400)])
    assert carol.send(b"in parts", chunk_size=2) == 200 and dave.receive_body() == b"in parts"


def test_a_message_that_ends_after_a_restart_is_not_aborted(make_bed):
    with contextlib.closing(Scene(make_bed())) as scene:
        chat = scene.chat(callee=scene.client("dave", setup="active"))
        carol, dave = chat.join()
        check_pass(carol, dave, chunks_of(carol, "resumed", [(1, b"ab", "+")]))
        scene.bed.relay.stop("mcrelay-dataplane")
        scene.bed.start_again()
        carol, dave = chat.join()
        check_pass(carol, dave, chunks_of(carol, "resumed", [(3, b"cd", "$")]))
        assert after_hanging_up(scene, chat, carol, dave).body == b"next"
