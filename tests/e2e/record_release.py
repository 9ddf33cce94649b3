"""Writes a release's folder in tests/releases. scripts/add-release runs this on that release's programs."""

import contextlib
import json
import os
import pathlib
import re
import shutil

from deploy.support import code_in, page
from deploy.test_manual import keys_in_the_code
from messaging import Scene
from parties import Party
from release_calls import (SETTINGS, end_in_every_way, events_of, raise_every_event, records_of, sessions_of,
                           start_every_kind, stored_files_in)
from release_surface import survey

NG_BASICS = {"call-id", "from-tag", "to-tag", "sdp", "flags", "received-from"}


def ng_keys_in_the_manual():
    words = {word for code in code_in(page("ng")) for word in re.findall(r"[a-z][a-z-]+", code)}
    return NG_BASICS | words | {word.replace("from-", "to-") for word in words}


def test_record(make_pair):
    folder = pathlib.Path(os.environ["MCRELAY_RELEASE_FOLDER"])
    pair = make_pair(**SETTINGS, dataplane={"max_sessions": 2}, priority={"preempt": True})
    pair.mallory = Party(pair, "mallory", "192.0.2.66")
    end_in_every_way(pair)
    with contextlib.closing(Scene(pair)) as scene, contextlib.ExitStack() as sockets:
        raise_every_event(pair, scene)
        clients = start_every_kind(pair, scene, sockets)
        last = pair.connect()
        last.delete()
        events = events_of(pair, lambda told: told[-1].get("session", {}).get("call_id") == last.id)
        shown = {"sessions": sessions_of(pair), "records": records_of(pair), "events": events}
        # A demotion writes the last usage to Redis, and a standby raises no event as its clients go.
        pair.relay.ctl("demote")
        assert pair.redis.ask("SAVE") == "OK"
        for daemon in list(pair.relay.processes):
            pair.relay.stop(daemon)
    for file in (pair.redis.folder / "dump.rdb", *stored_files_in(pair.relay.folder / "state")):
        shutil.copyfile(file, folder / file.name)
    sections = {**shown, "clients": [clients]}
    lines = (json.dumps({name: item}) + "\n" for name, items in sections.items() for item in items)
    (folder / "contents.jsonl").write_text("".join(lines))

    pair.first.start()
    pair.promote(pair.first)
    offered = survey(pair, len(events), keys_in_the_code(), ng_keys_in_the_manual())
    (folder / "offers.txt").write_text("".join(line + "\n" for line in sorted(offered)))

    # A release with a new kind of session, event or end needs it in `release_calls` too.
    stored_enums = re.compile(r"enum (SESSION_KIND|SESSION_STATE|EVENT_TYPE|END_REASON|PRIORITY)_(?!UNSPEC)")
    every_value = {line.split()[1] for line in offered if stored_enums.match(line)}
    assert {value for value in every_value if f'"{value}"' not in json.dumps(shown)} == set()
