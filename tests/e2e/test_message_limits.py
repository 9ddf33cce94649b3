"""Limits on a message, and a session's limits as the message relay applies them."""

import concurrent.futures
import time

import pytest

from bed import UNLIMITED, refusal
from messaging import passes, talk
from parties import Leg
from testbed.bodies import sdp, target_of, tunnel_line
from testbed.waiting import wait_for

SDS = "multipart/mixed;boundary=part"
REASONS = {"max_message_bytes": "message_size", "max_bytes": "volume_limit",
           "max_bytes_from_caller": "volume_limit"}


@pytest.mark.parametrize("total", (None, "*"), ids=("declared", "undeclared"))
@pytest.mark.parametrize("size, status", [(999, 200), (1000, 200), (1001, 403)])
@pytest.mark.parametrize("limit", REASONS)
def test_a_short_message_under_at_and_over_a_limit(scene, limit, size, status, total):
    chat = scene.chat(**{limit: 1000})
    carol, dave = chat.join()
    byte_range = {"Byte-Range": f"1-*/{total or size}"}
    assert carol.ask(carol.chunk(bytes(size), headers=byte_range)) == status
    if status == 200:
        assert dave.receive_body() == bytes(size)
    else:
        scene.expect_refused(**{REASONS[limit]: 1})
    assert chat.call.show().used_bytes == (size if status == 200 else 0)

    chat.call.limit(**{limit: UNLIMITED})
    assert talk(carol, dave) and dave.unfinished == {}


@pytest.mark.parametrize("chunk_size", (50_000, 300_000), ids=("chunks", "one chunk"))
@pytest.mark.parametrize("size", (199_999, 200_000, 200_001))
@pytest.mark.parametrize("limit", ("max_message_bytes", "max_bytes"))
def test_a_file_of_undeclared_size_is_checked_by_its_real_bytes(scene, limit, size, chunk_size):
    chat = scene.chat(**{limit: 200_000})
    carol, dave = chat.join()
    statuses = [
        carol.ask(carol.chunk(bytes(min(chunk_size, size - start)), "file", start=start + 1, total="*",
                              flag="+" if start + chunk_size < size else "$"))
        for start in range(0, size, chunk_size)
    ]
    received = dave.receive()
    if size <= 200_000:
        assert set(statuses) == {200} and (received.flag, received.size) == ("$", size)
        assert chat.call.show().used_bytes == size
    else:
        assert statuses == [200] * (len(statuses) - 1) + [413] and received.flag == "#"
        assert received.size <= chat.call.show().used_bytes <= 200_000
        scene.expect_refused(**{REASONS[limit]: 1})
    chat.call.limit(**{limit: UNLIMITED})
    assert talk(carol, dave)


@pytest.mark.parametrize("content_type, status", [("application/vnd.3gpp.mcdata-file", 413), (SDS, 403)])
@pytest.mark.parametrize("limit", ("max_message_bytes", "max_bytes"))
def test_a_declared_size_is_refused_at_the_first_chunk(scene, limit, content_type, status):
    chat = scene.chat(**{limit: 200_000})
    carol, dave = chat.join()
    chunks = [carol.chunk(bytes(100), "file", start=start, total=200_001, flag="+", content_type=content_type)
              for start in (1, 101, 201)]
    carol.link.write(*chunks)
    assert [carol.status_of(chunk) for chunk in chunks] == [status, 413, 413]
    scene.expect_refused(**{REASONS[limit]: 1}, stopped=2)
    assert chat.call.show().used_bytes == 0
    if limit == "max_bytes":
        wait_for(lambda: chat.call.state() == "blocked", "the limit")
        chat.call.limit(max_bytes=200_001)
    assert passes(carol, dave) and dave.unfinished == {}
    assert chat.call.state() == "active"


@pytest.mark.parametrize("size, status", [(65536, 403), (65537, 413)])
def test_one_chunk_of_up_to_64_kib_gets_403(scene, size, status):
    carol, dave = scene.chat(max_message_bytes=1000).join()
    assert carol.ask(carol.chunk(bytes(size))) == status
    assert talk(carol, dave)


@pytest.mark.parametrize("ranges", [("1-*/600", "601-*/600"), ("1-*/*", "1-*/*"), ("1-10/*", "11-20/*")],
                         ids=("a false total", "the same range again", "false ends"))
def test_false_ranges_do_not_get_a_message_past_its_limit(scene, ranges):
    carol, dave = scene.chat(max_message_bytes=1000).join()
    first, second = (carol.chunk(bytes(600), "liar", flag="+", content_type=SDS, headers={"Byte-Range": text})
                     for text in ranges)
    assert carol.ask(first) == 200
    assert len(dave.next_request().body) == 600
    assert carol.ask(second) in (400, 413)
    abort = dave.next_request()
    assert (abort.message_id, abort.flag, abort.body or b"") == ("liar", "#", b"")


def test_a_sender_is_told_to_stop_before_its_chunk_ends(scene):
    carol, dave = scene.chat(max_message_bytes=100_000).join()
    frame = carol.chunk(bytes(300_000), total="*", flag="#")
    carol.link.write(bytes(frame)[:250_000])
    assert carol.status_of(frame) == 413
    carol.link.write(bytes(frame)[250_000:])
    assert dave.receive().flag == "#"
    assert talk(carol, dave) and carol.link.unclaimed == []


def test_raising_the_volume_reopens_a_blocked_session(scene, events):
    chat = scene.chat(max_bytes=1000)
    carol, dave = chat.join()
    assert [carol.send(bytes(100)) for _ in range(11)] == [200] * 10 + [403]
    assert dave.send(b"x") == 403
    assert [events.next(), events.next()] == ["limit_near volume", "limit_reached volume"]
    assert chat.call.state() == "blocked"
    chat.call.limit(max_bytes=1500)
    assert [carol.send(bytes(100)) for _ in range(6)] == [200] * 5 + [403]
    assert [dave.receive_body() for _ in range(15)] == [bytes(100)] * 15
    scene.expect_refused(volume_limit=3)
    assert [events.next(), events.next()] == ["limit_near volume", "limit_reached volume"]
    assert chat.call.delete()[0].used_bytes == 1500 and events.next() == "ended deleted"


def test_a_smaller_message_does_not_overtake_one_that_did_not_fit(scene):
    carol, _ = scene.chat(max_bytes=1000).join()
    assert [carol.send(bytes(size)) for size in (900, 101, 1)] == [200, 403, 403]


def test_a_direction_s_volume_stops_only_that_direction(scene):
    carol, dave = scene.chat(max_bytes_from_callee=10).join()
    assert passes(dave, carol, bytes(10)) and dave.send(b"x") == 403
    assert passes(carol, dave, bytes(5000))


def test_a_message_limit_can_be_set_on_a_live_session(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    chat.call.limit(max_message_bytes=4)
    assert carol.send(b"12345") == dave.send(b"12345") == 403 and passes(carol, dave, b"1234")
    chat.call.limit(max_message_bytes=0)
    assert carol.send(b"1") == 403 and carol.bind() == 200


def test_a_message_limit_cannot_be_put_on_a_live_splice(scene):
    chat = scene.chat(scene.client("carol", cema=True), scene.client("dave", setup="passive", cema=True))
    assert "each message" in refusal(lambda: chat.call.limit(max_message_bytes=4))
    assert not chat.call.show().limits.HasField("max_message_bytes")


def test_a_time_limit_refuses_new_messages_and_aborts_an_unfinished_one(scene, events):
    chat = scene.chat()
    carol, dave = chat.join()
    assert carol.ask(carol.chunk(b"begun", "file", flag="+")) == 200
    next(dave.chunks())
    chat.call.limit(max_time_ms=chat.call.show().used_time_ms + 100)
    events.until("limit_reached time")
    assert carol.send(b"late") == 403 and carol.ask(carol.chunk(b"more", "file", start=6, flag="+")) == 413
    assert dave.receive().flag == "#"
    scene.expect_refused(time_limit=2)
    chat.call.limit(max_time_ms=UNLIMITED)
    assert talk(carol, dave)


def test_a_closed_gate_refuses_one_direction(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    scene.bed.api.SetGate(session=chat.call.name, closed_from_caller=True)
    assert carol.send(b"short") == 403 and carol.send(bytes(100_000)) == 413
    scene.expect_refused(gate_closed=2)
    assert passes(dave, carol)
    scene.bed.api.SetGate(session=chat.call.name, closed_from_caller=False)
    assert talk(carol, dave)


@pytest.mark.parametrize("limit", ("max_rate", "max_rate_from_caller"))
def test_a_rate_limit_slows_the_sender_and_loses_nothing(scene, limit):
    chat = scene.chat(**{limit: 8_000_000})
    carol, dave = chat.join()
    start = time.monotonic()
    with concurrent.futures.ThreadPoolExecutor() as threads:
        sent = threads.submit(carol.send, bytes(700_000))
        assert dave.receive_body() == bytes(700_000) and sent.result() == 200
    burst = 100_000 + 2 * 65536
    assert time.monotonic() - start >= (700_000 - burst) / 1_000_000
    assert chat.call.show().used_bytes == 700_000 and scene.counted("refused") == {}


def test_lifting_a_rate_limit_frees_a_held_sender(scene):
    chat = scene.chat(max_rate_from_caller=800)
    carol, dave = chat.join()
    carol.link.write(*(carol.chunk(bytes(10_000)) for _ in range(10)))
    assert passes(dave, carol, bytes(100_000))
    assert chat.call.show().from_caller.bytes < 100_000
    chat.call.limit(max_rate_from_caller=UNLIMITED)
    assert [dave.receive_body() for _ in range(10)] == [bytes(10_000)] * 10


@pytest.mark.parametrize("last", ("message", "packet"))
def test_a_tunnel_and_messages_draw_on_one_volume(scene, events, last):
    bed, call = scene.bed, scene.bed.call()
    ends = scene.client("carol"), scene.client("dave", setup="passive")

    def body(client, party, port):
        return sdp(client.address, client.line(), tunnel_line(port, f"c=IN IP4 {party.address}"))

    ends[1].got = call.offer(body(ends[0], bed.alice, 5000), limits={"max_bytes": 1000}).body
    ends[0].got = call.answer(body(ends[1], bed.bob, 6000)).body
    carol, dave = (end.join() for end in ends)
    tunnel = Leg(bed.alice, bed.alice.address, 5000, target_of(ends[0].got, 1), None)

    assert tunnel.send(packets=3) == {"forwarded": 3} and passes(carol, dave, bytes(600))
    if last == "message":
        assert passes(dave, carol, bytes(100))
    else:
        assert tunnel.send() == {"forwarded": 1}
    assert tunnel.send() == {"volume_limit": 1} and carol.send(b"x") == 403
    assert call.delete()[0].used_bytes == 1000
    assert events.until_ended() == ["limit_near volume", "limit_reached volume", "ended deleted"]


def file_offer(scene, *attributes):
    return scene.client("carol", attributes=["a=sendonly", *attributes, "a=file-transfer-id:one"]).sdp()


@pytest.mark.parametrize("limit", REASONS)
def test_a_file_over_a_limit_is_refused_at_the_offer(scene, limit):
    def offer(size):
        selector = f'a=file-selector:name:"a size:1 b.jpg" type:image/jpeg size:{size} hash:sha-1:72:24'
        return scene.bed.call().offer(file_offer(scene, selector), limits={limit: 1000})

    refused = refusal(lambda: offer(1001))
    assert refused.startswith("PERMISSION_DENIED") and "1001" in refused.replace(",", "")
    assert refusal(lambda: offer(2**64 + 5)) and scene.bed.api.GetStatus().sessions == 0
    assert all(b"size:%d " % size in offer(size).body for size in (999, 1000))


def test_a_file_range_counts_in_place_of_the_whole_file(scene):
    def offer(part):
        body = file_offer(scene, "a=file-selector:size:5000", f"a=file-range:{part}")
        return scene.bed.call().offer(body, limits={"max_message_bytes": 1000})

    assert offer("1-1000") and offer("4001-*")
    assert all(refusal(lambda: offer(part)).startswith("PERMISSION_DENIED") for part in ("1-1001", "4000-*"))


def test_a_pulled_file_is_refused_at_the_answer_that_gives_its_size(scene):
    carol = scene.client("carol", attributes=["a=recvonly", 'a=file-selector:name:"a.jpg"'])
    dave = scene.client("dave", setup="passive", attributes=["a=sendonly", "a=file-selector:size:1001"])
    assert refusal(lambda: scene.chat(carol, dave, max_message_bytes=1000)).startswith("PERMISSION_DENIED")


def test_empty_chunks_carry_no_headers_through_a_closed_gate(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    assert carol.ask(carol.chunk(b"x", "m0001", flag="+")) == 200
    dave.respond(dave.next_request())
    scene.bed.api.SetGate(session=chat.call.name, closed_from_caller=True)
    carol.ask(carol.chunk(b"", "m0001", start=2, flag="+", headers={"X-Data": "secret"}))
    assert carol.ask(carol.chunk(b"y", "m0001", start=2)) == 413
    following = dave.next_request()
    assert (following.flag, "X-Data" in following.headers) == ("#", False)
