import concurrent.futures
import contextlib

import pytest

from bed import Events, refusal
from testbed.bodies import MULTIPART, msrp_line, multipart, sdp, tunnel_line

OFFER = sdp("192.0.2.10", tunnel_line(5000))
BAD_OFFERS = {
    "no SDP at all": ({"body": b"hello"}, "INVALID_ARGUMENT", "line 1"),
    "an empty body": ({"body": b""}, "INVALID_ARGUMENT", "empty"),
    "port 70000": (
        {"body": sdp("192.0.2.10", tunnel_line(5000), tunnel_line(70000))},
        "INVALID_ARGUMENT",
        "line 7",
    ),
    "two SDPs": ({"body": OFFER * 2}, "INVALID_ARGUMENT", "line 7"),
    "no address": ({"body": OFFER.replace(b"c=IN IP4 192.0.2.10\r\n", b"")}, "INVALID_ARGUMENT", "line 5"),
    "UTF-16": ({"body": OFFER.decode().encode("utf-16")}, "INVALID_ARGUMENT", "UTF-16"),
    "a host name": ({"body": sdp("client.example", tunnel_line(5000))}, "INVALID_ARGUMENT", "host name"),
    "a loopback address on the second line": (
        {"body": sdp("192.0.2.10", tunnel_line(5000), tunnel_line(5002, "c=IN IP4 127.0.0.1"))},
        "INVALID_ARGUMENT",
        "line 7",
    ),
    "a key of -1": ({"body": multipart(OFFER, -1), "content_type": MULTIPART}, "INVALID_ARGUMENT", "line "),
    "a body over 64 KiB": ({"body": OFFER + b"a=x\r\n" * 14000}, "INVALID_ARGUMENT", "65536"),
    "a request over 128 KiB": ({"body": bytes(200_000)}, "RESOURCE_EXHAUSTED", "larger than max"),
    "too large a limit": (
        {"body": OFFER, "limits": {"max_bytes": 2**63}},
        "INVALID_ARGUMENT",
        "over the largest",
    ),
    "an unknown enum value": ({"body": OFFER, "port_policy": 9}, "INVALID_ARGUMENT", "port_policy"),
    "a bad address option": (
        {"body": OFFER, "answerer": {"expected_address": "x"}},
        "INVALID_ARGUMENT",
        "expected_address",
    ),
    "no from-tag": ({"body": OFFER, "tags": ("", "")}, "INVALID_ARGUMENT", "from-tag"),
    "a long tag": ({"body": OFFER, "tags": ("a" * 257, "")}, "INVALID_ARGUMENT", "256 bytes"),
    "a file over the message limit": (
        {
            "body": sdp("192.0.2.10", msrp_line(9, "msrp://a:9/a;tcp", "actpass", "a=file-selector:size:11")),
            "limits": {"max_message_bytes": 10},
        },
        "PERMISSION_DENIED",
        "11",
    ),
    "relayed MSRP without a path": (
        {"body": sdp("192.0.2.10", "m=message 7000 TCP/MSRP *")},
        "INVALID_ARGUMENT",
        "a=path",
    ),
}


@pytest.mark.parametrize("case", BAD_OFFERS)
def test_a_bad_offer_gets_its_status_and_cause_and_leaves_nothing(bed, case):
    fields, status, cause = BAD_OFFERS[case]
    before = bed.metrics()["mcrelay_allocations"]
    refused = refusal(lambda: bed.call().offer(**fields))
    assert refused.startswith(status) and cause in refused
    assert bed.api.GetStatus().sessions == 0 and bed.metrics()["mcrelay_allocations"] <= before


def test_a_bad_answer_changes_nothing(bed):
    call = bed.connect("udp", max_bytes=10**6)
    call.offer(OFFER, ("a", "b"))
    two_lines = sdp("192.0.2.20", tunnel_line(6002), tunnel_line(6004))
    assert refusal(lambda: call.answer(two_lines, limits={"max_bytes": 0})) == (
        "INVALID_ARGUMENT: the answer has 2 media lines and the offer had 1"
    )
    assert "IPv6 address" in refusal(
        lambda: call.answer(sdp("2001:db8::20", tunnel_line(6002)), limits={"max_bytes": 0})
    )
    assert call.works() and call.show().offer_pending


def test_an_unknown_session_is_not_found(bed):
    call = bed.call(call_id="nobody")
    actions = [
        call.show,
        call.delete,
        lambda: call.limit(max_bytes=1),
        lambda: call.answer(OFFER),
        lambda: bed.api.Rollback(session=call.name),
        lambda: bed.api.SetGate(session=call.name),
    ]
    for action in actions:
        assert refusal(action).startswith('NOT_FOUND: no session has Call-ID "nobody"')


def test_a_full_relay_refuses_new_sessions_only(make_bed):
    bed = make_bed(dataplane={"max_sessions": 2})
    first, second = bed.connect(), bed.connect()
    assert refusal(bed.connect) == "RESOURCE_EXHAUSTED: the relay is full: dataplane.max_sessions is 2"
    second.negotiate("keyed", bed.alice, bed.bob)
    for _ in range(20):
        first.delete()
        first = bed.connect()
    assert first.works() and second.works()


def test_pages_list_each_session_once_while_others_come_and_go(bed):
    calls = [bed.connect() for _ in range(7)]
    calls[0].caller.send()
    page = bed.api.ListSessions(page_size=3)
    seen = list(page.sessions)
    calls[2].delete()
    calls.pop(3).delete()
    calls.append(bed.connect())
    while page.next_page_token:
        page = bed.api.ListSessions(page_size=3, page_token=page.next_page_token)
        seen += page.sessions
    assert [session.call_id for session in seen] == [call.id for call in calls]
    assert [session.used_bytes for session in seen] == [100] + [0] * 6
    assert refusal(lambda: bed.api.ListSessions(page_token="x")).startswith("INVALID_ARGUMENT: page_token")


def test_a_watcher_resumes_after_a_sequence_number(bed, events):
    calls = [bed.connect() for _ in range(3)]
    for call in calls:
        call.delete()
    events.next()
    with contextlib.closing(Events(bed.api, after_sequence=events.last.sequence)) as resumed:
        for step, call in enumerate(calls[1:], 1):
            assert resumed.next() == "ended deleted"
            assert (resumed.last.session.call_id, resumed.last.sequence) == (
                call.id,
                events.last.sequence + step,
            )
    with contextlib.closing(Events(bed.api, after_sequence=0)) as from_the_start:
        assert from_the_start.next() and from_the_start.last.sequence <= events.last.sequence
    assert refusal(Events(bed.api, after_sequence=1).next).startswith("OUT_OF_RANGE")


def test_concurrent_requests_about_one_call_leave_one_usage_record(bed, events):
    call = bed.connect()
    with concurrent.futures.ThreadPoolExecutor(16) as threads:
        limits = [threads.submit(call.limit, max_bytes=1000 + n) for n in range(50)]
        deletes = [threads.submit(call.delete) for _ in range(10)]
    assert len({future.result()[0].SerializeToString() for future in deletes}) == 1
    assert all(
        future.exception() is None or future.exception().code().name == "NOT_FOUND" for future in limits
    )
    bed.connect().delete()
    assert [events.next(), events.next()] == ["ended deleted"] * 2 and events.last.session.call_id != call.id


def test_sessions_come_and_go_without_disturbing_another(bed):
    steady = bed.connect()
    assert steady.works()
    packet = bytes(bed.alice.frame(steady.caller.packet()))

    def churn():
        for _ in range(100):
            bed.alice.transmit(*[packet] * 10)
            bed.connect().delete()
            steady.limit(max_bytes=10**9)

    assert bed.outcome(churn, 1000) == {"forwarded": 1000}
    assert steady.show().used_bytes == 100_200
