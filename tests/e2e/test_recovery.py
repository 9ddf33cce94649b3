"""The dataplane dies, or the whole host does, and the sessions go on."""

import concurrent.futures
import contextlib
import os
import shutil
import signal
import time

import pytest

from bed import Events
from messaging import Scene, add_hosts, passes, talk
from parties import Party
from pre_established import PreEstablished, communicate
from test_daemons import last_words
from test_groups import reaches, settle, usage
from test_nat import connect as connect_through_nat
from test_splice import Splice, read, transfer
from testbed.relay import DAEMONS
from testbed.waiting import wait_for

DATAPLANE = "mcrelay-dataplane"


def kill_dataplane(bed):
    bed.relay.stop(DATAPLANE, signal.SIGKILL)
    wait_for(lambda: not bed.api.GetStatus().ready, "mcrelayd to notice")


def crash(bed):
    kill_dataplane(bed)
    bed.relay.start()


def crash_both(bed):
    for daemon in DAEMONS:
        bed.relay.stop(daemon, signal.SIGKILL)
    bed.start_again()


def lose_run_dir(bed, how):
    for daemon in list(bed.relay.processes):
        bed.relay.stop(daemon, how)
    shutil.rmtree(bed.relay.socket.parent)


def reboot(bed):
    lose_run_dir(bed, signal.SIGTERM)
    bed.start_again()


def checkpoint_of(bed):
    return bed.relay.folder / "state/usage.checkpoint"


every_restart = pytest.mark.parametrize("restart", (crash, crash_both, reboot))


@every_restart
def test_tunnels_keep_their_keys_ports_latches_and_volume(make_bed, restart):
    bed = make_bed()
    bed.mallory = Party(bed, "mallory", "192.0.2.66")
    calls = [bed.connect(kind, max_bytes=1000) for kind in ("keyed", "udp")]
    hidden = connect_through_nat(bed, "udp", latching="LATCHING_ANY_SOURCE")
    assert hidden.works() and all(call.works(size=300) for call in calls)

    restart(bed)

    assert hidden.stranger.send() == {"no_session": 1} and hidden.works()
    for call in calls:
        assert (call.show().used_bytes, call.show().from_caller.packets) == (600, 1)
        assert call.caller.send(packets=5) == {"forwarded": 4, "volume_limit": 1}
        call.callee.expect(packets=4)


@every_restart
def test_time_runs_on_and_a_closed_limit_stays_closed(make_bed, restart):
    bed = make_bed()
    before_answer = time.monotonic()
    call = bed.connect(max_bytes=1000, max_time_ms=10**6)
    after_answer = time.monotonic()
    assert call.caller.send(packets=4, size=300) == {"forwarded": 3, "volume_limit": 1}
    wait_for(lambda: call.state() == "blocked", "the limit")

    restart(bed)

    least = time.monotonic() - after_answer
    used = call.show().used_time_ms / 1000
    assert least - 0.005 <= used <= time.monotonic() - before_answer + 0.005
    assert call.caller.send(size=50) == {"volume_limit": 1}
    call.limit(max_bytes=10**4)
    assert call.caller.send() == {"forwarded": 1}
    call.delete()
    with contextlib.closing(Events(bed.api, after_sequence=0)) as events:
        assert events.until_ended() == ["limit_near volume", "limit_reached volume", "ended deleted"]


@every_restart
def test_a_spliced_connection_goes_on_and_is_charged_for_each_byte_once(make_bed, restart):
    bed = make_bed()
    with contextlib.ExitStack() as sockets:
        made = Splice(bed, add_hosts(bed), sockets)
        client, server = made.connect()
        transfer(client, server, 100_000)
        transfer(server, client, 1)
        restart(bed)
        transfer(server, client, 70_000)
        transfer(client, server, 200_000)
        assert (made.call.show().from_caller.bytes, made.call.show().from_callee.bytes) == (300_000, 70_001)


def test_a_segment_that_comes_before_its_rule_is_back_brings_no_reset(make_bed):
    bed = make_bed()
    with contextlib.ExitStack() as sockets:
        hosts = add_hosts(bed)
        client, server = Splice(bed, hosts, sockets).connect()
        for daemon in DAEMONS:
            bed.relay.stop(daemon, signal.SIGKILL)
        bed.relay.launch(DATAPLANE)
        wait_for(lambda: bed.relay.log(DATAPLANE).count("ready on") == 2, "the dataplane")
        client.sendall(b"early")
        # The echo follows the segment through the same queues.
        hosts["carol"].run("ping", "-c1", "-W10", "192.0.2.1")
        bed.start_again()
        assert read(server, 5) == b"early"
        transfer(client, server, 1000)


def test_a_crash_in_the_middle_of_a_spliced_transfer_loses_no_byte(make_bed):
    bed = make_bed()
    data = os.urandom(20_000_000)
    with contextlib.ExitStack() as sockets, concurrent.futures.ThreadPoolExecutor() as threads:
        made = Splice(bed, add_hosts(bed), sockets)
        client, server = made.connect()
        threads.submit(client.sendall, data)
        first_part = read(server, 1_000_000)
        crash(bed)
        assert first_part + read(server, len(data) - len(first_part)) == data
        # The kill can fall between charging one segment and noting it as paid.
        assert len(data) <= made.call.show().used_bytes <= len(data) + 1460


@every_restart
def test_message_clients_bind_again_and_members_keep_their_usage(make_bed, restart):
    bed = make_bed()
    with contextlib.closing(Scene(bed)) as scene:
        chat, group = scene.chat(max_bytes=15), scene.group()
        members = [group.add(scene.client(name, setup="active")) for name in ("carol", "dave")]
        legs = [PreEstablished(scene.client(name, setup="active")) for name in ("erin", "frank")]
        communication = communicate(*legs)
        carol, dave = (member.join() for member in members)
        assert talk(*chat.join()) and reaches(carol, [dave], bytes(10)) and talk(legs[0].peer, legs[1].peer)
        settle(dave)

        restart(bed)

        with contextlib.closing(Events(bed.api, after_sequence=0)) as events:
            caller, callee = chat.join()
            assert passes(caller, callee, b"four") and caller.send(b"x") == 403
            carol, dave = (member.join() for member in members)
            assert reaches(dave, [carol], bytes(3)) and talk(*(leg.client.join() for leg in legs))
            settle(carol)
            assert communication.show().used_bytes == 22
            (record,) = group.call.delete()
            assert [usage(member) for member in record.members] == [(10, 1, 3, 1), (3, 1, 10, 1)]
            told = [event for event in events.until_ended() if event.startswith("member_joined")]
            assert told == [f"member_joined {name}" for name in ("carol", "dave", "erin", "frank")]


def test_what_happened_while_mcrelayd_was_away_outlasts_the_dataplane_too(make_bed):
    bed = make_bed(timeouts={"blocked": 0})
    ending, nearing = bed.connect(max_bytes=100), bed.connect(max_bytes=1000)
    bed.relay.stop("mcrelayd", signal.SIGKILL)
    bed.alice.transmit(ending.caller.packet())
    ending.callee.expect()
    bed.alice.transmit(nearing.caller.packet(900))
    nearing.callee.expect(size=900)
    bed.relay.stop(DATAPLANE, signal.SIGKILL)
    bed.start_again()
    crash_both(bed)

    nearing.delete()
    with contextlib.closing(Events(bed.api, after_sequence=0)) as events:
        told = [(events.next(), events.last.session.call_id, events.last.session.used_bytes)
                for _ in range(5)]
    assert sorted(told) == [
        ("ended deleted", nearing.id, 900),
        ("ended volume_limit", ending.id, 100),
        *sorted([("limit_near volume", ending.id, 100), ("limit_near volume", nearing.id, 900)]),
        ("limit_reached volume", ending.id, 100),
    ]


def test_a_time_limit_that_passes_during_the_outage_is_reached_once(make_bed):
    bed = make_bed(timeouts={"blocked": 0})
    with contextlib.closing(Events(bed.api)) as events:
        call = bed.connect(max_time_ms=1000)
        deadline = time.monotonic() + 1
        kill_dataplane(bed)
        wait_for(lambda: time.monotonic() > deadline, "the deadline")
        bed.relay.start()
        assert events.until_ended() == ["limit_near time", "limit_reached time", "ended time_limit"]
        assert events.last.session.used_time_ms == 1000
    assert call.caller.send() == {"no_session": 1}


def test_after_a_power_cut_usage_is_that_of_the_last_checkpoint(make_bed):
    bed = make_bed()
    call = bed.connect()
    assert call.caller.send(size=600) == {"forwarded": 1}
    call.callee.expect(size=600)
    empty = 7
    wait_for(lambda: checkpoint_of(bed).exists() and checkpoint_of(bed).stat().st_size > empty,
             "a checkpoint")
    lose_run_dir(bed, signal.SIGKILL)
    bed.start_again()
    assert call.show().used_bytes == 600 and call.works()


def test_a_ledger_of_another_boot_is_not_believed(make_bed):
    bed = make_bed()
    call = bed.connect()
    assert call.works()
    bed.relay.stop(DATAPLANE)
    ledger = bed.relay.socket.parent / "ledger"
    (ledger / "label").write_text("mcrelay ledger 1 of boot 0")
    (ledger / "sessions").write_bytes(b"\xff" * 4096)
    bed.start_again()
    assert call.show().used_bytes == 200 and "of another boot" in bed.relay.log(DATAPLANE)


@pytest.mark.parametrize(
    "spoil, cause",
    [
        (lambda content: content[:-2], "it is damaged"),
        (lambda content: content[:8] + bytes([content[8] ^ 1]) + content[9:], "it is damaged"),
        (lambda content: b"\x08\x02" + content[2:], "it has version 2"),
    ],
    ids=("short", "bit", "newer"),
)
def test_an_unusable_checkpoint_stops_the_start_when_it_is_needed(make_bed, spoil, cause):
    bed = make_bed()
    assert bed.connect().works()
    lose_run_dir(bed, signal.SIGTERM)
    content = spoil(checkpoint_of(bed).read_bytes())
    checkpoint_of(bed).write_bytes(content)
    for _ in range(2):
        assert f"{checkpoint_of(bed)}: {cause}" in last_words(bed, DATAPLANE)
    assert checkpoint_of(bed).read_bytes() == content


def test_sessions_that_no_longer_fit_end_with_a_record(make_bed):
    bed = make_bed(dataplane={"max_sessions": 2})
    first, second = bed.connect(), bed.connect()
    assert second.works() and second.show().used_bytes == 200
    with contextlib.closing(Events(bed.api)) as events:
        kill_dataplane(bed)
        bed.relay.config.write_text(bed.relay.config.read_text().replace("sessions = 2", "sessions = 1"))
        bed.relay.start()
        assert events.next() == "ended dataplane_lost"
        assert (events.last.session.call_id, events.last.session.used_bytes) == (second.id, 200)
    assert first.works()
