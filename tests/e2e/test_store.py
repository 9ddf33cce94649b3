import contextlib
import signal
import sqlite3
import subprocess

import pytest

from bed import Events, refusal
from test_daemons import last_words
from testbed import bodies
from testbed.waiting import wait_for


def crash(bed):
    bed.relay.stop("mcrelayd", signal.SIGKILL)
    bed.start_again()


def without_time(session):
    session.ClearField("used_time_ms")
    return session


def listed(bed):
    return [without_time(session) for session in bed.api.ListSessions().sessions]


def store_of(bed):
    return bed.relay.folder / "state/mcrelay.db"


def stored(bed, query):
    with contextlib.closing(sqlite3.connect(store_of(bed))) as file, file:
        return file.execute(query).fetchall()


def messages_from(address, name):
    path = bodies.msrp_path(address, 7000, name)
    return bodies.sdp(address, bodies.msrp_line(7000, path, "active", cema=False))


def test_every_kind_of_session_is_the_same_after_a_crash(make_bed):
    bed = make_bed()
    keyed, udp = bed.connect(max_bytes=1000, offer={"priority": "PRIORITY_EMERGENCY"}), bed.connect("udp")
    assert keyed.works()
    ringing, line, group = bed.call(), bed.call(), bed.call()
    offer = bodies.sdp("192.0.2.10", bodies.tunnel_line(5002))
    offered = ringing.offer(offer).body
    repeatable = [
        lambda: line.offer(messages_from("192.0.2.10", "a"), limits={"max_message_bytes": 5}),
        lambda: line.answer(messages_from("192.0.2.20", "b")),
        lambda: group.offer(messages_from("192.0.2.10", "c"), group=True),
        lambda: group.answer(messages_from("192.0.2.20", "d")),
        lambda: bed.api.PreEstablish(
            session={"call_id": "leg", "from_tag": "p"}, body=messages_from("192.0.2.30", "e")
        ),
        lambda: bed.api.Attach(session=group.name, leg={"call_id": "leg"}),
    ]
    replies = [request().body for request in repeatable]
    before = listed(bed), bed.metrics()["mcrelay_allocations"]

    crash(bed)

    assert (listed(bed), bed.metrics()["mcrelay_allocations"]) == before
    assert [request().body for request in repeatable] == replies
    assert ringing.offer(offer).body == offered
    assert ringing.answer(bodies.sdp("192.0.2.20", bodies.tunnel_line(6002))).session.media
    assert udp.works() and keyed.caller.send(packets=9) == {"forwarded": 8, "volume_limit": 1}
    assert refusal(lambda: bed.api.Attach(session={"call_id": "other"}, leg={"call_id": "leg"})).startswith(
        "ALREADY_EXISTS"
    )


def test_a_consumer_resumes_across_crashes_and_gets_each_event_once(make_bed):
    bed = make_bed(timeouts={"blocked": 0})
    first, second = bed.connect(), bed.connect(max_bytes=100)
    with contextlib.closing(Events(bed.api)) as events:
        first.limit(max_time_ms=10**6)
        bed.connect().delete()
        assert events.next() == "ended deleted"
        position = events.last.sequence
    record = first.delete()
    bed.relay.stop("mcrelayd", signal.SIGKILL)
    bed.alice.transmit(second.caller.packet())
    second.callee.expect()
    bed.start_again()
    wait_for(lambda: not listed(bed), "the session to end at its limit")
    crash(bed)

    assert first.delete() == record
    bed.connect().delete()
    with contextlib.closing(Events(bed.api, after_sequence=position)) as events:
        assert [(events.next(), events.last.sequence - position) for _ in range(5)] == [
            ("ended deleted", 1),
            ("limit_near volume", 2),
            ("limit_reached volume", 3),
            ("ended volume_limit", 4),
            ("ended deleted", 5),
        ]
    bed.relay.stop("mcrelayd")
    assert stored(bed, "SELECT (SELECT count(*) FROM usage_records), count(*) FROM sessions") == [(4, 0)]


def test_usage_records_are_kept_for_the_retention_time(make_bed):
    bed = make_bed(store={"retention": "1h"})
    for _ in range(2):
        bed.connect().delete()
    bed.relay.stop("mcrelayd")
    (old,), kept = stored(bed, "SELECT sequence FROM usage_records")
    stored(bed, f"UPDATE usage_records SET ended_at = ended_at - 3601 WHERE sequence = {old}")
    bed.start_again()
    bed.connect()
    bed.relay.stop("mcrelayd")
    assert stored(bed, "SELECT sequence FROM usage_records") == [kept]


def test_sessions_on_addresses_that_are_gone_end_with_a_record(make_bed):
    bed = make_bed()
    call = bed.connect()
    for daemon in list(bed.relay.processes):
        bed.relay.stop(daemon)
    bed.relay.config.write_text(bed.relay.config.read_text().replace("192.0.2.1/24", "192.0.2.2/24"))
    bed.start_again()
    with contextlib.closing(Events(bed.api, after_sequence=0)) as events:
        assert (events.next(), events.last.session.call_id) == ("ended dataplane_lost", call.id)


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda bed: stored(bed, "PRAGMA user_version = 4"), "schema version 4"),
        (lambda bed: stored(bed, "PRAGMA application_id = 7"), "is not mcrelay's"),
        (lambda bed: stored(bed, "UPDATE sessions SET record = substr(record, 1, 40)"), "record is damaged"),
        (lambda bed: store_of(bed).write_bytes(b"x" * 8192), "not a database; restore it"),
    ],
    ids=("newer", "foreign", "record", "file"),
)
def test_an_unusable_store_stops_the_start_and_is_left_alone(make_bed, spoil, cause):
    bed = make_bed()
    call = bed.connect()
    bed.relay.stop("mcrelayd")
    spoil(bed)
    content = store_of(bed).read_bytes()
    message = last_words(bed, "mcrelayd")
    assert str(store_of(bed)) in message and cause in message
    assert store_of(bed).read_bytes() == content
    bed.alice.transmit(call.caller.packet())
    call.callee.expect()


def test_a_store_of_version_1_is_migrated(bed):
    live, ended = bed.connect(), bed.connect()
    record = ended.delete()
    bed.relay.stop("mcrelayd")
    for table in ("role", "gaps", "progress"):
        stored(bed, f"DROP TABLE {table}")
    stored(bed, "PRAGMA user_version = 1")
    bed.start_again()
    assert live.works() and ended.delete() == record
    bed.relay.stop("mcrelayd")
    assert stored(bed, "SELECT count(*) FROM role") == [(0,)]
    bed.start_again()


def test_two_relays_cannot_share_a_state_dir(bed, tmp_path):
    config = tmp_path / "second.toml"
    config.write_text(bed.relay.config.read_text().replace(str(bed.relay.socket.parent), str(tmp_path)))
    assert "give each relay its own state_dir" in last_words(bed, "mcrelayd", config)


@pytest.fixture
def small_disk(tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=512k", "tmpfs", tmp_path], check=True)
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def fill(bed, disk):
    """SQLite goes on in the space that its log already has, so a restart first gives that back."""
    bed.relay.stop("mcrelayd")
    bed.start_again()
    with contextlib.suppress(OSError):
        (disk / "filler").write_bytes(bytes(1 << 20))


def test_a_full_disk_refuses_changes_and_loses_nothing(make_bed, small_disk):
    bed = make_bed(state_dir=str(small_disk))
    live, ending = bed.connect(), bed.connect()
    fill(bed, small_disk)

    with contextlib.closing(Events(bed.api)) as events:
        record = ending.delete()
        assert events.next() == "ended deleted"
    assert "disk is full" in refusal(lambda: live.limit(max_bytes=5000))
    assert refusal(bed.connect).startswith("UNAVAILABLE: cannot store sessions")
    assert bed.metrics()["mcrelay_store_up"] == 0 and "disk is full" in bed.api.GetStatus().problem
    assert live.works()

    (small_disk / "filler").unlink()
    wait_for(lambda: bed.api.GetStatus().ready, "the store to work again")
    crash(bed)
    assert [session.call_id for session in listed(bed)] == [live.id] and ending.delete() == record


def test_a_restart_on_a_full_disk_does_not_use_a_sequence_number_twice(make_bed, small_disk):
    bed = make_bed(state_dir=str(small_disk))
    live, ending = bed.connect(), bed.connect()
    fill(bed, small_disk)
    with contextlib.closing(Events(bed.api)) as events:
        ending.delete()
        assert events.next() == "ended deleted"
        unstored = events.last.sequence
    assert "disk is full" in refusal(bed.connect)
    assert [session.call_id for session in listed(bed)] == [live.id]

    bed.relay.stop("mcrelayd", signal.SIGKILL)
    bed.relay.launch("mcrelayd")
    wait_for(lambda: b"disk is full" in bed.relay.try_ctl("status").stderr, "mcrelayd to say why")
    assert b"not kept" in bed.relay.try_ctl("events", "--after", str(unstored)).stderr
    (small_disk / "filler").unlink()
    bed.start_again()
    assert [session.call_id for session in listed(bed)] == [live.id] and live.works()
