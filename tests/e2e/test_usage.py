import csv
import io
import json
import signal
import threading

import grpc
import pytest

from bed import refusal
from test_store import crash, stored
from testbed.bodies import sdp, tunnel_line
from testbed.waiting import wait_for

OFFER = sdp("192.0.2.10", tunnel_line(5000))


def exported(bed, *options):
    return [json.loads(line) for line in bed.relay.ctl("usage", "--json", *options).splitlines()]


def edit_config(bed, old, new):
    bed.relay.config.write_text(bed.relay.config.read_text().replace(old, new))


def calls_in(records):
    return [record["session"]["call_id"] for record in records]


@pytest.mark.parametrize("killed", [False, True], ids=["running", "killed"])
def test_every_way_to_end_leaves_exactly_one_record(make_bed, killed):
    bed = make_bed(dataplane={"max_sessions": 4}, priority={"preempt": True}, timeouts={"blocked": 0})
    names = "deleted refused preempted volume-limit time-limit idle unanswered".split()
    calls = {name: bed.call(call_id=name) for name in names}

    def connect(name, **fields):
        calls[name].negotiate("keyed", bed.alice, bed.bob, **fields)

    calls["refused"].offer(OFFER)
    for _ in range(2):
        bed.api.Rollback(session=calls["refused"].name)
    for name in ("deleted", "time-limit", "volume-limit", "preempted"):
        connect(name, limits={"max_bytes": 300})
        assert calls[name].works()
    emergency = bed.connect(offer={"priority": "PRIORITY_EMERGENCY"})
    for call in (emergency, calls["deleted"], calls["deleted"]):
        call.delete()

    edit_config(bed, "blocked", "offer = 1\nidle = 1\nblocked")
    calls["time-limit"].limit(max_time_ms=calls["time-limit"].show().used_time_ms + 1000)
    bed.api.Reload()
    connect("idle")
    calls["unanswered"].offer(OFFER)
    if killed:
        bed.relay.stop("mcrelayd", signal.SIGKILL)
    bed.alice.transmit(calls["volume-limit"].caller.packet())
    calls["volume-limit"].callee.expect()
    bed.start_again()
    wait_for(lambda: len(exported(bed)) >= 8, "every session to end")
    if killed:
        crash(bed)

    sessions = [record["session"] for record in exported(bed)]
    used = {"deleted": 200, "preempted": 200, "time-limit": 200, "volume-limit": 300}
    assert sorted((each["call_id"], each["end_reason"], each["used_bytes"]) for each in sessions) == sorted(
        [(emergency.id, "deleted", 0)] + [(name, name, used.get(name, 0)) for name in names]
    )
    assert bed.api.GetStatus().sessions == 0


def test_a_session_whose_address_has_gone_leaves_one_record(make_bed):
    bed = make_bed()
    call = bed.connect()
    for daemon in list(bed.relay.processes):
        bed.relay.stop(daemon)
    edit_config(bed, "192.0.2.1/", "192.0.2.2/")
    bed.start_again()
    crash(bed)
    assert [(each["session"]["call_id"], each["session"]["end_reason"]) for each in exported(bed)] == [
        (call.id, "dataplane-lost")
    ]


def test_a_kill_amid_deletes_loses_and_repeats_no_record(make_bed):
    bed = make_bed()
    calls = [bed.connect() for _ in range(60)]
    halfway = threading.Event()

    def delete_all():
        for number, call in enumerate(calls):
            try:
                call.delete()
            except grpc.RpcError:
                return
            if number == 20:
                halfway.set()

    deleter = threading.Thread(target=delete_all)
    deleter.start()
    assert halfway.wait(15)
    crash(bed)
    deleter.join()
    for call in calls:
        call.delete()
    assert sorted(calls_in(exported(bed))) == sorted(call.id for call in calls)


def test_records_are_chosen_by_sequence_and_time_in_any_page_size(make_bed):
    bed = make_bed()
    for _ in range(5):
        call = bed.connect()
        wait_for(lambda: call.show().used_time_ms > 1, "the clock to move on")
        call.delete()
    records = exported(bed)
    assert len(records) == 5 and exported(bed, "--page-size", "2") == records
    assert exported(bed, "--after", str(records[2]["sequence"])) == records[3:]
    assert exported(bed, "--after", str(2**64 - 1)) == []
    between = "--since", records[1]["ended_at"], "--until", records[3]["ended_at"]
    assert exported(bed, *between, "--page-size", "1") == records[1:3]
    assert exported(bed, "--since", "1h", "--until", "9999-12-31") == records
    assert exported(bed, "--until", "1h") == []
    assert len(bed.relay.ctl("usage").splitlines()) == 6

    backwards = {"since": {"seconds": 1}, "until": {}}
    for fields in ({"page_token": "x"}, {"since": {"seconds": 2**62}}, backwards):
        assert refusal(lambda: bed.api.ListUsageRecords(**fields)).startswith("INVALID_ARGUMENT")
    bed.relay.stop("mcrelay-dataplane")
    assert exported(bed) == records


def test_the_export_reaches_past_the_events_that_are_kept(make_bed):
    bed = make_bed()
    first = bed.connect()
    first.delete()
    bed.relay.stop("mcrelayd")
    stored(bed, "UPDATE bookmark SET last_sequence = last_sequence + 70000")
    bed.start_again()
    second = bed.connect()
    second.delete()
    records = exported(bed)
    assert calls_in(records) == [first.id, second.id]
    assert refusal(lambda: next(bed.api.WatchEvents(after_sequence=records[0]["sequence"] - 1))).startswith(
        "OUT_OF_RANGE"
    )


def test_a_page_searches_a_bounded_number_of_records(make_bed):
    bed = make_bed(store={"retention": "unlimited"})
    call = bed.connect()
    call.delete()
    bed.relay.stop("mcrelayd")
    stored(bed, """WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 15000)
                   INSERT INTO usage_records SELECT i, 1000, x'ff' FROM n""")
    bed.start_again()
    page = bed.api.ListUsageRecords(since={"seconds": 2000})
    assert (len(page.records), page.next_page_token) == (0, "10000")
    assert calls_in(exported(bed, "--since", "1h")) == [call.id]
    assert "mcrelay.db: usage record 1: " in refusal(bed.api.ListUsageRecords)


def test_a_shorter_retention_applies_at_a_reload(make_bed):
    bed = make_bed(store={"retention": "1h"})
    bed.connect().delete()
    assert len(exported(bed)) == 1
    edit_config(bed, '"1h"', '"1s"')
    assert bed.api.Reload().applied == ["store.retention"]
    wait_for(lambda: exported(bed) == [], "the record to expire")


def test_csv_has_one_row_for_a_record_whatever_its_names(make_bed):
    bed = make_bed()
    call = bed.call(call_id='=HYPERLINK("x"),\r\n\x1b')
    call.negotiate("keyed", bed.alice, bed.bob, offerer={"user": "+4912345"}, limits={"max_bytes": 999})
    assert call.caller.send(packets=2) == {"forwarded": 2}
    call.delete()
    (row,) = csv.DictReader(io.StringIO(bed.relay.ctl("usage", "--csv").decode(), newline=""))
    expected = {
        "call_id": """'=HYPERLINK("x"),\\x0d\\x0a\\x1b""",
        "caller_user": "'+4912345",
        "end_reason": "deleted",
        "used_bytes": "200",
        "packets_from_caller": "2",
        "bytes_from_callee": "0",
        "max_bytes": "999",
        "max_time_ms": "",
    }
    assert {name: row[name] for name in expected} == expected
    assert calls_in(exported(bed)) == [call.id]
