"""However stored state goes missing, status says so, traffic goes on, and each session gets a record."""

import contextlib
import random
import shutil
import signal

import pytest

from bed import Events, word
from messaging import Scene, talk
from test_groups import reaches, settle, usage
from test_recovery import DATAPLANE, checkpoint_of, lose_run_dir
from test_store import crash, listed, store_of
from testbed import bodies
from testbed.api import messages
from testbed.relay import DAEMONS
from testbed.waiting import wait_for


def records(bed):
    """Each one's Call-ID, end reason and bytes."""
    sessions = (record.session for record in bed.api.ListUsageRecords(page_size=1000).records)
    return [(each.call_id, word(messages().EndReason.Name(each.end_reason)), each.used_bytes)
            for each in sessions]


def losses(bed):
    return " ".join(bed.api.GetStatus().losses)


def log_of(bed):
    return store_of(bed).with_name("mcrelay.db-wal")


def empty(bed):
    store_of(bed).write_bytes(b"")
    log_of(bed).unlink(missing_ok=True)


def flip_a_bit_of_the_log(bed):
    content = bytearray(log_of(bed).read_bytes())
    content[100] ^= 1
    log_of(bed).write_bytes(content)


def remove_the_log(bed):
    log_of(bed).unlink()


def remove_the_folder(bed):
    shutil.rmtree(store_of(bed).parent)


@pytest.mark.parametrize("spoil", (empty, flip_a_bit_of_the_log, remove_the_log, remove_the_folder))
def test_live_calls_come_back_from_the_dataplane(make_bed, spoil):
    # The log has only what came since its last sync, and the test must spoil more than an empty one.
    while True:
        bed = make_bed()
        # The store syncs when it is first used, and then not for a while.
        assert records(bed) == []
        calls = [bed.connect(kind, max_bytes=1000, offer={"offerer": {"user": kind}})
                 for kind in ("keyed", "udp")]
        assert all(call.works() for call in calls)
        before, synced = listed(bed), store_of(bed).read_bytes()
        bed.relay.stop("mcrelayd", signal.SIGKILL)
        if calls[0].id.encode() not in synced + store_of(bed).read_bytes():
            break
        bed.start_again()
    spoil(bed)
    bed.start_again()

    assert listed(bed) == before and all(call.works() for call in calls)
    assert "taken back from the dataplane: 2" in losses(bed) and b"State lost" in bed.relay.ctl("status")
    assert bed.metrics()["mcrelay_state_lost"] == 1
    crash(bed)
    assert losses(bed) == "" and calls[0].caller.send(packets=7) == {"forwarded": 6, "volume_limit": 1}
    for call in calls:
        call.delete()
    assert records(bed)[-2:] == [(calls[0].id, "deleted", 1000), (calls[1].id, "deleted", 400)]


def test_thousands_of_unlike_calls_come_back_as_they_were(make_bed):
    """They fill the dictionary that the copies are compressed against, and take several replies."""
    bed, chance = make_bed(), random.Random(1)

    def everything():
        """Without the columns of usage and time."""
        return [line.split()[:7] + line.split()[-2:] for line in bed.relay.ctl("list").splitlines()]

    for number in range(2000):
        user = chance.randbytes(1 + number % 128).hex()
        bed.connect("udp" if number % 2 else "keyed", offer={"offerer": {"user": user}})
    before = everything()
    bed.relay.stop("mcrelayd", signal.SIGKILL)
    empty(bed)
    bed.start_again()
    assert "taken back from the dataplane: 2000" in losses(bed)
    assert everything() == before


def test_groups_go_on_and_a_call_that_ended_meanwhile_has_its_names(make_bed):
    bed = make_bed(timeouts={"blocked": 0})
    with contextlib.closing(Scene(bed)) as scene:
        group, ending = scene.group(), bed.connect(max_bytes=100)
        carol, dave = group.join("carol", "dave")
        assert reaches(carol, [dave], bytes(10))
        bed.relay.stop("mcrelayd")
        bed.alice.transmit(ending.caller.packet())
        ending.callee.expect()
        empty(bed)
        bed.start_again()

        assert talk(carol, dave) and group.join("erin")
        wait_for(lambda: records(bed) == [(ending.id, "volume_limit", 100)], "the record")
        settle(carol, dave)
        assert [member.name for member in group.call.delete()[0].members] == ["carol", "dave", "erin"]


def test_without_the_dataplane_s_memory_the_ledger_still_gives_each_call_a_record(make_bed):
    bed = make_bed()
    with contextlib.closing(Scene(bed)) as scene:
        busy, silent, group = bed.connect(), bed.connect(), scene.group()
        carol, dave = group.join("carol", "dave")
        assert busy.works() and reaches(carol, [dave], bytes(10))
        settle(dave)
        ids = [call.show().id for call in (busy, silent, group.call)]
        for daemon in DAEMONS:
            bed.relay.stop(daemon)
    empty(bed)
    bed.start_again()
    bed.relay.stop(DATAPLANE, signal.SIGKILL)
    bed.relay.start()

    assert records(bed) == [("", "state_lost", used) for used in (200, 0, 10)] and "emptied" in losses(bed)
    found = [record.session for record in bed.api.ListUsageRecords().records]
    assert [session.id for session in found] == ids
    assert [usage(member) for member in found[-1].members] == [(10, 1, 0, 0), (0, 0, 10, 1)]
    assert bed.relay.ctl("usage", "--csv").count(b"state-lost") == 3


def test_a_stored_offer_whose_answer_was_lost_is_billed(make_bed):
    bed = make_bed()
    call = bed.call()
    call.offer(bodies.sdp("192.0.2.10", bodies.tunnel_line(5000)))
    bed.relay.stop("mcrelayd")
    early = store_of(bed).read_bytes()
    bed.start_again()
    call.negotiate("udp", bed.alice, bed.bob)
    assert call.works()
    for daemon in DAEMONS:
        bed.relay.stop(daemon)
    store_of(bed).write_bytes(early)
    bed.start_again()
    assert records(bed) == [(call.id, "state_lost", 200)]


@pytest.mark.parametrize("spoil", (lambda bed: store_of(bed).unlink(), remove_the_folder, empty),
                         ids=("removed", "folder", "emptied"))
def test_a_store_that_goes_missing_while_in_use_is_written_again(make_bed, spoil):
    bed = make_bed()
    ended, live = bed.connect(), bed.connect()
    assert ended.works() and ended.delete()
    spoil(bed)
    wait_for(lambda: "while in use" in losses(bed), "status to say so")
    later = bed.connect()
    lose_run_dir(bed, signal.SIGTERM)
    bed.start_again()
    assert live.works() and later.works() and records(bed) == [(ended.id, "deleted", 200)]


def test_a_removed_checkpoint_is_written_again_and_usage_that_is_gone_is_reported(make_bed):
    bed = make_bed()
    call = bed.connect()
    assert call.works()
    wait_for(lambda: checkpoint_of(bed).exists() and checkpoint_of(bed).stat().st_size > 7, "a checkpoint")
    checkpoint_of(bed).unlink()
    wait_for(checkpoint_of(bed).exists, "another checkpoint")
    lose_run_dir(bed, signal.SIGTERM)
    checkpoint_of(bed).unlink()
    bed.start_again()
    assert "neither its ledger nor its checkpoint" in losses(bed) and call.works()


def test_ordinary_restarts_lose_nothing_and_say_so(make_bed):
    bed = make_bed()
    call = bed.connect()
    with contextlib.closing(Events(bed.api)) as events:
        bed.connect().delete()
        first = events.until("ended deleted").sequence
    assert losses(bed) == ""
    crash(bed)
    assert losses(bed) == ""
    lose_run_dir(bed, signal.SIGTERM)
    bed.start_again()
    call.delete()
    page = bed.api.ListUsageRecords(after_sequence=first)
    assert (losses(bed), list(page.notices)) == ("", [])
    assert [each.sequence for each in page.records] == [first + 1]
