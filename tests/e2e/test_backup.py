"""A backup of a running relay, its restore, and what billing sees afterwards."""

import concurrent.futures
import contextlib
import json
import shutil
import signal
import sqlite3
import stat
import threading

import pytest

from bed import refusal
from test_lost_state import losses, records
from test_recovery import lose_run_dir
from test_store import store_of, stored


def export(bed, *words):
    """The sequence numbers, and what is said beside them."""
    done = bed.relay.try_ctl("--json", "usage", *words)
    assert done.returncode == 0
    return [int(json.loads(line)["sequence"]) for line in done.stdout.splitlines()], done.stderr.decode()


def restore(bed, backup):
    """As the manual has it."""
    for leftover in store_of(bed).parent.glob("mcrelay.db*"):
        leftover.unlink()
    shutil.copy(backup, store_of(bed))
    bed.start_again()


def end_calls(bed, count):
    for _ in range(count):
        bed.connect().delete()


@pytest.mark.parametrize("reboots", (False, True), ids=("running", "after_a_reboot"))
def test_after_a_restore_of_the_folder_no_sequence_number_is_used_again(make_bed, tmp_path, reboots):
    bed = make_bed()
    end_calls(bed, 2)
    bed.relay.stop("mcrelayd")
    shutil.copytree(store_of(bed).parent, tmp_path / "copy")
    bed.start_again()
    end_calls(bed, 5)
    billed, _ = export(bed)
    lose_run_dir(bed, signal.SIGTERM) if reboots else bed.relay.stop("mcrelayd")
    shutil.rmtree(store_of(bed).parent)
    shutil.copytree(tmp_path / "copy", store_of(bed).parent)
    bed.start_again()
    end_calls(bed, 8)

    fresh, said = export(bed, "--after", str(billed[-1]))
    assert len(fresh) == 8 and not set(fresh) & set(billed)
    assert f"knows nothing of sequence number {billed[-1]}" in said
    assert "may have lost records" in export(bed, "--since", "1h")[1]
    assert export(bed, "--after", str(fresh[0])) == (fresh[1:], "")
    assert "knows nothing" in export(bed, "--after", str(fresh[-1] + 1))[1]
    assert b"not kept" in bed.relay.try_ctl("events", "--after", str(billed[-1])).stderr


def test_a_backup_taken_under_load_restores_on_a_new_host(make_bed, tmp_path):
    bed = make_bed()
    live = bed.connect(max_bytes=1000)
    assert live.works(size=300)
    end_calls(bed, 3)
    bed.relay.stop("mcrelayd")
    stored(bed, "CREATE TABLE ballast AS SELECT zeroblob(5000000)")
    bed.start_again()
    backup, is_done = tmp_path / "backup.db", threading.Event()

    def churn():
        while not is_done.is_set():
            end_calls(bed, 1)

    with concurrent.futures.ThreadPoolExecutor() as threads:
        load = threads.submit(churn)
        try:
            written = bed.relay.ctl_json("backup", str(backup))
        finally:
            is_done.set()
        load.result()
    assert written == {"file": str(backup), "bytes": backup.stat().st_size} and written["bytes"] > 5_000_000
    assert stat.S_IMODE(backup.stat().st_mode) == 0o600 and list(tmp_path.iterdir()) == [backup]
    with contextlib.closing(sqlite3.connect(backup)) as file:
        assert file.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    earlier = records(bed)
    lose_run_dir(bed, signal.SIGKILL)
    shutil.rmtree(store_of(bed).parent)
    store_of(bed).parent.mkdir()

    restore(bed, backup)

    found = records(bed)
    assert len(found) >= 3 and found == earlier[:len(found)] and "restored" in losses(bed)
    assert live.caller.send(packets=5) == {"forwarded": 4, "volume_limit": 1}


def test_a_restore_beside_a_running_dataplane_keeps_the_calls_as_they_are_now(make_bed, tmp_path):
    bed = make_bed()
    changed, ended = bed.connect(max_bytes=1000), bed.connect("udp")
    assert ended.works()
    bed.relay.ctl("backup", str(tmp_path / "backup.db"))
    changed.limit(max_bytes=200)
    ended.delete()
    newer = bed.connect("udp")
    bed.relay.stop("mcrelayd")

    restore(bed, tmp_path / "backup.db")

    assert newer.works() and changed.show().limits.max_bytes == 200
    # The dataplane still has the end only if mcrelayd stopped before it had confirmed storing it.
    assert records(bed) in ([(ended.id, "state_lost", 200)], [(ended.id, "deleted", 200)])


def test_a_backup_that_fails_leaves_the_earlier_one(bed, tmp_path):
    def error_of(path):
        done = bed.relay.try_ctl("backup", str(path))
        assert done.returncode == 1
        return done.stderr.decode()

    assert "No such file or directory" in error_of(tmp_path / "missing/backup.db")
    assert "not an ordinary file" in error_of(tmp_path)
    assert "in use" in error_of(store_of(bed))
    assert bed.relay.try_ctl("backup").returncode == 2
    overtaken = bed.api.Backup().next_page_token
    bed.relay.ctl("backup", str(tmp_path / "backup.db"))
    assert "given up" in refusal(lambda: bed.api.Backup(page_token=overtaken))
    content = (tmp_path / "backup.db").read_bytes()
    bed.relay.stop("mcrelayd")
    assert "cannot reach mcrelayd" in error_of(tmp_path / "backup.db")
    bed.start_again()
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [content]


def age_records(bed, *days):
    bed.relay.stop("mcrelayd")
    for (sequence,), age in zip(stored(bed, "SELECT sequence FROM usage_records"), days):
        seconds = age * 86400
        stored(bed, f"UPDATE usage_records SET ended_at = ended_at - {seconds} WHERE sequence = {sequence}")
    bed.start_again()


def test_the_default_retention_covers_last_month_and_an_export_of_purged_records_says_so(make_bed):
    bed = make_bed()
    end_calls(bed, 4)
    (first, purged, *kept), _ = export(bed)
    age_records(bed, 400, 101, 62, 31)
    assert export(bed) == (kept, "")
    assert "removed after store.retention" in export(bed, "--after", str(first))[1]
    assert "removed after store.retention" in export(bed, "--since", "102d")[1]
    assert export(bed, "--after", str(purged))[1] == export(bed, "--since", "90d")[1] == ""
