import contextlib
import threading
import time

import pytest

from bed import UNLIMITED, Events
from parties import gre
from testbed import bodies
from testbed.waiting import wait_for


def test_raising_the_limit_reopens_a_blocked_session(bed, events):
    call = bed.connect(max_bytes=1000)
    assert call.caller.send(packets=11, size=100) == {"forwarded": 10, "volume_limit": 1}
    assert [events.next(), events.next()] == ["limit_near volume", "limit_reached volume"]
    assert (call.state(), events.last.session.used_bytes) == ("blocked", 1000)

    call.limit(max_bytes=1500)
    assert call.state() == "active"
    assert call.caller.send(packets=6, size=100) == {"forwarded": 5, "volume_limit": 1}
    call.callee.expect(packets=15)
    call.delete()
    assert events.until_ended() == ["limit_near volume", "limit_reached volume", "ended deleted"]
    assert events.last.session.used_bytes == 1500


@pytest.mark.parametrize(
    "limit, passed, state", [(99_999, 999, "blocked"), (100_000, 1000, "blocked"), (100_001, 1000, "active")]
)
def test_two_workers_hold_one_session_to_the_byte(bed, events, limit, passed, state):
    call = bed.connect("udp", max_bytes=limit)
    assert call.works()
    # The port spreads these source ports over the workers.
    batches = [
        [bytes(leg.party.frame(leg.packet(source_port=40000 + n))) for n in range(499)]
        for leg in (call.caller, call.callee)
    ]
    senders = [
        threading.Thread(target=party.transmit, args=batch)
        for party, batch in zip((bed.alice, bed.bob), batches)
    ]
    before = bed.api.GetStats().workers

    def send_together():
        for sender in senders:
            sender.start()
        for sender in senders:
            sender.join()

    outcome = bed.outcome(send_together, 998)
    assert (outcome["forwarded"], outcome.get("volume_limit", 0)) == (passed - 2, 1000 - passed)
    assert all(
        now.received_packets - then.received_packets > 100
        for now, then in zip(bed.api.GetStats().workers, before, strict=True)
    )
    assert len(bed.alice.drain()) + len(bed.bob.drain()) == passed - 2
    wait_for(lambda: call.state() == state, state)

    (record,) = call.delete()
    assert (record.used_bytes, record.from_caller.packets + record.from_callee.packets) == (
        passed * 100,
        passed,
    )
    reached = ["limit_reached volume"] if state == "blocked" else []
    assert events.until_ended() == ["limit_near volume", *reached, "ended deleted"]


def test_a_smaller_packet_does_not_overtake_a_refused_one(bed):
    call = bed.connect(max_bytes=150)
    assert call.caller.send(packets=2) == {"forwarded": 1, "volume_limit": 1}
    assert call.callee.send(size=20) == {"volume_limit": 1}


def test_zero_is_a_limit_of_zero(bed, events):
    call = bed.connect(max_bytes=0)
    assert call.state() == "blocked"
    assert call.caller.send() == {"volume_limit": 1}
    assert [events.next(), events.next()] == ["limit_near volume", "limit_reached volume"]
    call.limit(max_bytes=UNLIMITED)
    assert call.works()


def test_lowering_the_limit_below_the_usage_blocks_at_once(bed):
    call = bed.connect()
    assert call.works()
    assert call.limit(max_bytes=150).used_bytes == 200
    assert (call.state(), call.caller.send()) == ("blocked", {"volume_limit": 1})


def test_a_direction_s_limit_stops_only_that_direction(bed, events):
    call = bed.connect(max_bytes_from_caller=200, max_bytes_from_callee=300)
    assert call.caller.send(packets=3) == {"forwarded": 2, "volume_limit": 1}
    assert [events.next(), events.next()] == [
        "limit_near volume_from_caller",
        "limit_reached volume_from_caller",
    ]
    assert call.state() == "active"
    assert call.callee.send(packets=4) == {"forwarded": 3, "volume_limit": 1}
    wait_for(lambda: call.state() == "blocked", "both directions to be closed")
    assert (call.show().from_caller.bytes, call.show().from_callee.bytes) == (200, 300)


def test_time_runs_from_the_first_answer_without_traffic(bed, events):
    before_the_answer = time.monotonic()
    call = bed.connect(max_time_ms=500)
    assert [events.next(), events.next()] == ["limit_near time", "limit_reached time"]
    assert time.monotonic() - before_the_answer >= 0.5
    assert (call.state(), call.show().used_time_ms, call.caller.send()) == ("blocked", 500, {"time_limit": 1})

    call.offer(bodies.sdp("192.0.2.10", bodies.tunnel_line(5000)), ("a", "b"))
    call.answer(bodies.sdp("192.0.2.20", bodies.tunnel_line(6000)))
    assert call.caller.send() == {"time_limit": 1}

    assert call.limit(max_time_ms=3_600_000).used_time_ms >= 500
    assert call.works()
    call.delete()
    assert events.until_ended() == ["ended deleted"]


def test_the_rate_limit_polices_before_volume_is_counted(bed):
    call = bed.connect(max_rate_from_caller=80_000)
    began = time.monotonic()
    outcome = call.caller.send(packets=500)
    allowed = (time.monotonic() - began + 0.1) * 100 + 1
    assert 11 <= outcome["forwarded"] <= allowed and outcome["rate_limit"] == 500 - outcome["forwarded"]
    assert call.show().used_bytes == outcome["forwarded"] * 100
    assert call.callee.send(packets=500) == {"forwarded": 500}
    wait_for(lambda: call.caller.send() == {"forwarded": 1}, "the rate to allow more")

    call.limit(max_rate_from_caller=UNLIMITED, max_rate=0)
    assert [call.caller.send(), call.callee.send()] == [{"rate_limit": 1}] * 2
    call.limit(max_rate=UNLIMITED)
    assert call.caller.send(packets=500) == {"forwarded": 500}


def test_empty_packets_do_not_escape_the_rate_limit(bed):
    call = bed.connect(max_rate=8)
    assert bed.alice.send(*[call.caller.wrap(gre(b"", call.caller.key))] * 5) == {
        "forwarded": 1,
        "rate_limit": 4,
    }


def test_the_gate_stops_traffic_by_hand(bed):
    call = bed.connect()
    bed.relay.ctl("block", "--call-id", call.id, "--from", "callee")
    assert (call.state(), call.callee.send(), call.caller.send()) == (
        "active",
        {"gate_closed": 1},
        {"forwarded": 1},
    )
    call.callee.expect()
    bed.relay.ctl("block", "--call-id", call.id)
    assert (call.state(), call.caller.send()) == ("blocked", {"gate_closed": 1})
    bed.relay.ctl("unblock", "--call-id", call.id)
    assert call.works() and call.show().used_bytes == 300


def test_configured_limits_apply_unless_the_request_has_its_own(make_bed):
    bed = make_bed(limits={"max_bytes": "1kB", "max_time": "1h", "warn_percent": 50})
    with contextlib.closing(Events(bed.api)) as events:
        call = bed.connect()
        call.caller.send(packets=5)
        assert (events.next(), events.last.session.used_bytes) == ("limit_near volume", 500)
    assert call.caller.send(packets=6) == {"forwarded": 5, "volume_limit": 1}
    limits = bed.connect(max_bytes=UNLIMITED).show().limits
    assert (limits.HasField("max_bytes"), limits.max_time_ms) == (False, 3_600_000)


def test_sessions_end_by_themselves_with_a_reason_and_their_usage(make_bed):
    bed = make_bed(timeouts={"blocked": "300ms", "idle": "2s", "offer": "1s"})
    with contextlib.closing(Events(bed.api)) as events:
        call = bed.connect(max_bytes=250)
        call.caller.send(packets=3)
        assert events.until_ended()[-1] == "ended volume_limit" and events.last.session.used_bytes == 200
        assert call.caller.send() == {"no_session": 1}

        bed.connect(max_time_ms=100)
        assert events.until_ended()[-1] == "ended time_limit" and events.last.session.used_time_ms == 100

        bed.call().offer(bodies.sdp("192.0.2.10", bodies.tunnel_line(5000)))
        assert events.until_ended() == ["ended unanswered"]

        busy, gated = bed.connect(), bed.connect()
        bed.relay.ctl("block", "--call-id", gated.id)
        quiet = bed.connect()
        wait_for(lambda: busy.caller.send() and bed.api.GetStatus().sessions == 2, "the quiet session to end")
        assert (events.next(), events.last.session.call_id) == ("ended idle", quiet.id)
        assert (events.next(), events.last.session.call_id) == ("ended idle", busy.id)
        assert gated.state() == "blocked"


def test_a_session_reads_as_blocked_as_soon_as_a_packet_is_refused(bed):
    for _ in range(30):
        call = bed.connect(max_bytes=150)
        packet = call.caller.packet()
        assert call.caller.send() == {"forwarded": 1}
        before = bed.tally()
        bed.alice.transmit(packet)
        while bed.tally() == before:
            pass
        assert call.state() == "blocked"
