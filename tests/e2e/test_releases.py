"""What each release stored still opens, and what it offered is still there."""

import collections
import contextlib
import json
import shutil
import socket

import pytest

from messaging import Scene
from release_calls import (SETTINGS, connect_again, events_of, leg_from_json, records_of, repeat, sessions_of,
                           stored_files_in)
from release_surface import survey
from test_groups import reaches, settle, usage
from test_splice import transfer
from testbed.relay import ROOT

RELEASES = sorted((ROOT / "tests/releases").iterdir())
# Only the running relay knows these: they are about connections, routes and the clock.
PASSING = {"used_time_ms", "mtu", "icmp_errors", "remote"}

every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def contents_of(release):
    sections = collections.defaultdict(list)
    for line in (release / "contents.jsonl").read_text().splitlines():
        ((name, item),) = json.loads(line).items()
        sections[name].append(item)
    return sections


def as_far_as(released, present, passing=frozenset()):
    """Both, without what a later release has added."""
    if isinstance(released, dict) and isinstance(present, dict):
        pairs = {key: as_far_as(value, present.get(key), passing) for key, value in released.items()
                 if key not in passing and not (passing and value == "MEMBER_STATE_CONNECTED")}
        return tuple({key: pair[side] for key, pair in pairs.items()} for side in (0, 1))
    if isinstance(released, list) and isinstance(present, list) and len(released) == len(present):
        pairs = [as_far_as(*both, passing) for both in zip(released, present)]
        return tuple([pair[side] for pair in pairs] for side in (0, 1))
    return released, present


def assert_whole(released, present, passing=frozenset()):
    expected, found = as_far_as(released, present, passing)
    assert found == expected


def install_files(release, relay):
    (relay.folder / "state").mkdir()
    for file in stored_files_in(release):
        shutil.copyfile(file, relay.folder / "state" / file.name)


def lasting_lines(body):
    """The fingerprint is that of the relay's own certificate, which is no part of these files."""
    return {line for line in body.splitlines() if not line.startswith(("o=", "a=fingerprint"))}


def carry_on(bed, contents):
    """Every session is as it was, carries traffic, and ends with all that it ever used."""
    (clients,) = contents["clients"]
    before = {session["call_id"]: session for session in contents["sessions"]}
    assert_whole(contents["sessions"], sessions_of(bed), PASSING)
    added = collections.Counter()

    for tunnel in clients["tunnels"]:
        caller, callee = (leg_from_json(bed, leg) for leg in tunnel["legs"])
        if tunnel["outcome"] == "forwarded":
            # The callee comes first, so only a latch that was stored can find a caller behind a NAT.
            assert callee.send(size=50) == {"forwarded": 1}
            caller.expect(size=50)
            added[tunnel["call_id"]] = 90
        assert caller.send(size=40) == {tunnel["outcome"]: 1}
        callee.expect(packets=int(tunnel["outcome"] == "forwarded"), size=40)

    with contextlib.closing(Scene(bed)) as scene:
        splice = clients["splice"]
        listener = scene.keep(scene.hosts["dave"].socket(socket.AF_INET, socket.SOCK_STREAM))
        listener.bind(tuple(splice["listener"]))
        listener.listen()
        client = scene.socket("carol", "192.0.2.30")
        client.connect(tuple(splice["target"]))
        transfer(client, scene.keep(listener.accept()[0]), 2000)
        added[splice["call_id"]] = 2000

        for room in clients["rooms"]:
            sender, *receivers = (connect_again(scene, client) for client in room["clients"])
            assert reaches(sender, receivers, bytes(30))
            settle(*receivers)
            added[room["call_id"]] = 30
            earlier = before[room["call_id"]]["members"][0]
            member = bed.api.GetSession(session={"call_id": room["call_id"]}).members[0]
            assert usage(member)[:2] == (int(earlier["sent_bytes"]) + 30, int(earlier["sent_messages"]) + 1)

    for request in clients["requests"]:
        assert lasting_lines(repeat(bed, request)) >= lasting_lines(request["reply"])
    for call_id, earlier in before.items():
        (record,) = bed.api.DeleteSession(session={"call_id": call_id}).sessions
        assert (call_id, record.used_bytes) == (call_id, int(earlier.get("used_bytes", 0)) + added[call_id])
        assert record.used_time_ms >= int(earlier.get("used_time_ms", 0))


@every_release
def test_its_files_open_whole_and_its_sessions_carry_on(make_bed, release):
    bed, contents = make_bed(start=False, **SETTINGS), contents_of(release)
    install_files(release, bed.relay)
    bed.start_again()
    assert_whole(contents["records"], records_of(bed))
    assert_whole(contents["events"], events_of(bed, lambda told: len(told) == len(contents["events"])))
    carry_on(bed, contents)


@every_release
def test_a_standby_takes_over_from_its_redis(make_pair, release):
    pair, contents = make_pair(start=False, standbys=(True, True), **SETTINGS), contents_of(release)
    pair.redis.kill()
    shutil.copy(release / "dump.rdb", pair.redis.folder)
    pair.redis.start()
    pair.first.start()
    pair.first.wait_until_in_step()
    pair.promote(pair.first)
    carry_on(pair, contents)


@every_release
def test_nothing_that_it_offered_is_gone(make_pair, release):
    pair = make_pair(start=False, **SETTINGS)
    install_files(release, pair.relay)
    pair.first.start()
    pair.promote(pair.first)
    offered = set((release / "offers.txt").read_text().splitlines())

    def named_in(kind):
        return {line.split()[-1] for line in offered if line.startswith(kind)}

    events = len(contents_of(release)["events"])
    assert offered - survey(pair, events, named_in("config "), named_in("ng-request ")) == set()
