"""What the SIP side and the operator have asked for holds while a daemon is away, and after it."""

import concurrent.futures
import contextlib
import signal

import pytest

from bed import Events, refusal
from messaging import Scene
from pre_established import PreEstablished, communicate
from test_groups import reaches, settle, usage
from test_lost_state import records
from test_recovery import DATAPLANE, kill_dataplane
from test_store import crash, listed
from testbed import bodies
from testbed.waiting import wait_for


@contextlib.contextmanager
def frozen(bed, daemon):
    process = bed.relay.processes[daemon]
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("mcrelayd_crashes", (False, True))
def test_a_delete_while_the_dataplane_is_away_takes_effect_with_the_true_usage(make_bed, mcrelayd_crashes):
    bed = make_bed()
    call, other = bed.connect(), bed.connect()
    assert call.works(size=300)
    kill_dataplane(bed)

    (early,) = call.delete()
    assert early.usage_pending
    assert b"usage record follows" in bed.relay.try_ctl("delete", "--call-id", call.id).stderr
    if mcrelayd_crashes:
        bed.relay.stop("mcrelayd", signal.SIGKILL)
    bed.start_again()

    assert records(bed) == [(call.id, "deleted", 600)] and not call.delete()[0].usage_pending
    assert call.caller.send() == {"no_session": 1} and other.works()


def test_a_delete_that_the_dataplane_dies_on_takes_effect(make_bed):
    bed = make_bed()
    call = bed.connect()
    assert call.works()
    bed.relay.processes[DATAPLANE].send_signal(signal.SIGSTOP)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        deletion = threads.submit(call.delete)
        wait_for(lambda: has_unread_request(bed), "the request to reach the dataplane's socket")
        bed.relay.stop(DATAPLANE, signal.SIGKILL)
        assert deletion.result()
    bed.relay.start()
    assert records(bed) == [(call.id, "deleted", 200)] and listed(bed) == []


def has_unread_request(bed):
    rows = (line.split() for line in bed.host.run("ss", "-Hx").splitlines() if "dataplane.sock" in line)
    return any(int(row[2]) > 0 for row in rows)


def test_a_fork_a_member_and_a_leg_can_leave_while_the_dataplane_is_away(make_bed):
    bed = make_bed()
    with contextlib.closing(Scene(bed)) as scene:
        group, forked = scene.group(), bed.connect("udp")
        forked.answer(bodies.sdp("192.0.2.20", bodies.tunnel_line(6002)), ("a", "c"))
        carol, dave = group.join("carol", "dave")
        legs = [PreEstablished(scene.client(name, setup="active")) for name in ("erin", "frank")]
        communicate(*legs)
        assert reaches(carol, [dave], bytes(10))
        settle(dave)
        with contextlib.closing(Events(bed.api)) as events:
            kill_dataplane(bed)
            group.remove("carol")
            legs[0].detach()
            forked.delete(("a", "c"))
            bed.relay.start()
            assert usage(events.until("member_left carol").member) == (10, 1, 0, 0)
        assert list(group.members()) == ["dave"] and legs[0].call.show().attached_to == ""
        assert {leg.tag for media in forked.show().media for leg in media.legs} == {"a", "b"}
        assert forked.works()


def test_a_drain_lasts_until_it_is_cancelled_or_the_dataplane_is_restarted_on_purpose(make_bed):
    def is_draining():
        return bed.api.GetStatus().draining and "draining" in refusal(bed.connect)

    bed = make_bed()
    bed.relay.ctl("drain", "--wait")
    bed.relay.stop("mcrelayd")
    bed.start_again()
    assert is_draining()
    crash(bed)
    kill_dataplane(bed)
    bed.relay.start()
    assert is_draining()
    bed.relay.stop(DATAPLANE)
    wait_for(lambda: not bed.api.GetStatus().ready, "mcrelayd to notice")
    bed.relay.start()
    assert bed.connect().works()

    bed.relay.ctl("drain")
    bed.relay.ctl("drain", "--cancel")
    crash(bed)
    assert bed.connect().works()


def test_an_offer_expires_while_an_earlier_one_s_call_is_busy(make_bed):
    bed = make_bed(timeouts={"offer": "2s"})
    busy, later = bed.call(), bed.call()
    for call in (busy, later):
        call.offer(bodies.sdp("192.0.2.10", bodies.tunnel_line(0)))
    with bed.watch() as events, concurrent.futures.ThreadPoolExecutor() as threads, frozen(bed, DATAPLANE):
        body = bodies.multipart(bodies.sdp("192.0.2.20", bodies.tunnel_line(0)), 7)
        answer = threads.submit(busy.answer, body, content_type=bodies.MULTIPART)
        assert (events.next(), events.last.session.call_id) == ("ended unanswered", later.id)
        assert not answer.done()
