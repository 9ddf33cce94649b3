import contextlib
import re

import pytest

from bed import Events, refusal
from conftest import scene_on
from messaging import passes, talk
from pre_established import PreEstablished, communicate, story
from testbed import bodies
from testbed.api import messages
from testbed.footprint import bounded_memory, descriptors as open_descriptors
from testbed.relay import DAEMONS
from testbed.waiting import wait_for


def leg_of(scene, name, connect=True, **options):
    return PreEstablished(scene.client(name, **{"setup": "active", **options}), connect)


@pytest.fixture
def carol(scene):
    return leg_of(scene, "carol")


@pytest.fixture
def dave(scene):
    return leg_of(scene, "dave")


def with_indication(description, value):
    extension = f"<anyExt><pre-established-session-ind>{value}</pre-established-session-ind></anyExt>"
    body = bodies.multipart(description, None)
    return body.replace(b"</request-type>", f"</request-type>{extension}".encode())


def usage(record):
    return {member.name: (member.sent_bytes, member.received_bytes) for member in record.members}


def expect_usage(communication, **members):
    """A message counts as received only with its receiver's response, which may be on its way."""
    wait_for(lambda: usage(communication.show()) == members, f"the usage {members}")


def leg_events(events, leg, count):
    return [brief.split()[0] for brief in story(events, leg.call, count)]


def test_the_relay_answers_the_first_msrp_line_itself_and_refuses_the_others(scene):
    client, second = scene.client("carol"), scene.client("carol")
    offer = bodies.sdp(client.address, bodies.tunnel_line(5000), client.line(), second.line())
    request = {"session": scene.bed.call().ref(("carol", "")), "body": with_indication(offer, "true"),
               "content_type": bodies.MULTIPART}
    reply = scene.bed.api.PreEstablish(**request)

    client.got = reply.body
    assert client.got.startswith(b"v=0\r\n")
    assert [bodies.target_of(client.got, line).port for line in range(3)] == [0, 2855, 0]
    assert re.fullmatch(r"msrp://192\.0\.2\.1:2855/\S{16,};tcp", bodies.path_of(client.got))
    assert bodies.attribute_of(client.got, "setup") == "passive"
    assert reply.session.kind == messages().SESSION_KIND_PRE_ESTABLISHED
    assert scene.bed.api.PreEstablish(**request).body == client.got
    client.connect()


def test_an_offer_that_is_not_for_a_pre_established_session_leaves_nothing(scene):
    api, client, name = scene.bed.api, scene.client("carol"), scene.bed.call().ref(("carol", ""))
    for body in (with_indication(client.sdp(), "false"), bodies.multipart(client.sdp(), None)):
        told = refusal(lambda: api.PreEstablish(session=name, body=body, content_type=bodies.MULTIPART))
        assert told.startswith("INVALID_ARGUMENT") and "pre-established-session-ind" in told
    tunnel = bodies.sdp(client.address, bodies.tunnel_line(5000))
    assert "MSRP" in refusal(lambda: api.PreEstablish(session=name, body=tunnel))
    assert not api.ListSessions().sessions


def test_a_send_is_refused_before_and_after_a_communication(scene, carol, dave):
    assert carol.peer.send(b"too early") == 403
    communication = communicate(carol, dave)
    assert carol.call.show().attached_to == communication.id
    assert talk(carol.peer, dave.peer)

    communication.delete()
    assert carol.call.show().attached_to == ""
    assert (carol.peer.send(b"too late"), dave.peer.send(b"too late")) == (403, 403)
    assert carol.peer.bind() == 200
    scene.expect_refused(not_attached=3)


def test_the_client_may_close_and_bind_again_and_gets_what_waited(scene, events, carol, dave):
    communicate(carol, dave)
    carol.peer.link.stream.close()
    assert leg_events(events, carol, 2) == ["leg_connected", "leg_disconnected"]
    assert dave.peer.send(b"while she was away") == 200

    carol.peer = carol.client.connect()
    assert leg_events(events, carol, 1) == ["leg_connected"]
    assert carol.peer.receive_body() == b"while she was away"
    assert talk(carol.peer, dave.peer)


def test_a_re_invite_disturbs_neither_the_connection_nor_the_communication(carol, dave):
    communicate(carol, dave)
    answer = carol.client.got
    assert carol.offer() == answer
    assert talk(carol.peer, dave.peer)


def test_the_relay_connects_to_a_passive_client_and_joins_the_families(scene, dave):
    carol = leg_of(scene, "carol", setup="passive", family=1)
    assert bodies.attribute_of(carol.client.got, "setup") == "active"
    assert bodies.target_of(carol.client.got).address == "2001:db8::1"
    communicate(carol, dave)
    assert talk(carol.peer, dave.peer)


def test_reports_pass_between_two_legs(carol, dave):
    communicate(carol, dave)
    assert carol.peer.send(b"hello", "message1", headers={"Success-Report": "yes"}) == 200
    message = dave.peer.receive()
    assert message.headers["Success-Report"] == "yes"
    dave.peer.link.write(dave.peer.report(message.id, message.size))
    report = carol.peer.next_report()
    assert (report.message_id, report.status) == ("message1", 200)


@pytest.mark.parametrize("setup", ["active", "passive"])
def test_the_other_side_is_an_invited_client(scene, carol, setup):
    communication, dave = scene.bed.call(), scene.client("dave", setup=setup)
    dave.got = carol.attach(communication)
    assert carol.client.path.encode() not in dave.got
    communication.answer(dave.sdp(), ("carol", "dave"))
    assert talk(carol.peer, dave.join())
    expect_usage(communication, carol=(4, 7), dave=(7, 4))


def test_the_other_side_is_a_client_that_sent_an_invite(scene, carol):
    communication, dave = communicate(carol), scene.client("dave")
    dave.got = scene.bed.api.AddMember(session=communication.name, member="dave", body=dave.sdp()).body
    assert talk(dave.join(), carol.peer)


def test_the_other_side_is_a_group_that_goes_on_without_the_leg(scene, carol):
    group = scene.group()
    dave, erin = group.join("dave", "erin")
    carol.attach(group.call, member="driver")
    assert passes(carol.peer, dave) and erin.receive_body() == b"hello"
    assert passes(dave, carol.peer) and erin.receive_body() == b"hello"
    assert {name: each.attached for name, each in group.members().items()} == {
        "dave": False, "erin": False, "driver": True}

    group.remove("driver")
    assert talk(dave, erin)
    assert carol.peer.send(b"still there?") == 403
    assert carol.peer.link.unclaimed == []


def test_legs_start_a_group_of_their_own(scene, carol, dave):
    erin = leg_of(scene, "erin")
    communication = communicate(carol, dave, erin, group=True)
    assert passes(dave.peer, carol.peer) and erin.peer.receive_body() == b"hello"
    assert communication.show().used_bytes == 5


def test_a_leg_has_one_communication_and_that_has_two_sides(scene, carol, dave):
    erin, second = leg_of(scene, "erin"), scene.bed.call()
    first = communicate(carol, dave)
    assert first.id in refusal(lambda: carol.attach(second))
    assert "one to one" in refusal(lambda: erin.attach(first))
    assert refusal(erin.detach).startswith("FAILED_PRECONDITION")
    attach = scene.bed.api.Attach
    assert refusal(lambda: attach(session=second.name, leg={"call_id": "none"})).startswith("NOT_FOUND")
    assert "pre-established" in refusal(lambda: attach(session=second.name, leg=first.name))
    assert "not a group" in refusal(lambda: attach(session=carol.call.name, leg=erin.name))
    assert refusal(second.show).startswith("NOT_FOUND")

    carol.attach(first)
    assert [member.name for member in first.show().members] == ["carol", "dave"]
    assert talk(carol.peer, dave.peer)


def test_a_detached_leg_goes_on_to_the_next_and_leaves_its_place_free(scene, carol, dave):
    erin, frank = leg_of(scene, "erin"), leg_of(scene, "frank")
    first = communicate(carol, dave)
    assert [member.name for member in dave.detach().members] == ["carol"]
    assert carol.peer.send(b"anyone?") == 403
    scene.expect_refused(no_receiver=1)

    erin.attach(first)
    communicate(dave, frank)
    assert passes(carol.peer, erin.peer, b"first") and passes(frank.peer, dave.peer, b"second")


def test_a_message_does_not_cross_into_the_next_communication(scene, carol, dave):
    erin = leg_of(scene, "erin")
    first = communicate(carol, dave)
    assert carol.peer.ask(carol.peer.chunk(b"for Dave ", "message1", total=13, flag="+")) == 200
    next(dave.peer.chunks())
    first.delete()
    assert dave.peer.receive().flag == "#"

    second = communicate(carol, erin)
    assert carol.peer.ask(carol.peer.chunk(b"only", "message1", start=10, total=13)) == 413
    assert passes(carol.peer, erin.peer)
    assert second.show().used_bytes == 5


def test_each_communication_has_its_own_limits(scene, carol, dave):
    small = communicate(carol, dave, max_bytes=10, max_message_bytes=6)
    assert carol.peer.send(b"7 bytes") == 403
    assert passes(carol.peer, dave.peer) and passes(dave.peer, carol.peer)
    assert carol.peer.send(b"!") == 403
    wait_for(lambda: small.state() == "blocked", "the limit")
    assert small.delete()[0].used_bytes == 10

    communicate(carol, dave)
    assert passes(carol.peer, dave.peer, b"no limit on this one")
    scene.expect_refused(message_size=1, volume_limit=1)


def test_the_states_of_a_communication_that_reaches_its_limit(scene, events, carol):
    dave = leg_of(scene, "dave", connect=False)
    communication = communicate(carol, dave, max_bytes=4)
    assert story(events, communication, 2) == ["member_joined carol: establish_request",
                                               "member_joined dave: establish_request"]
    dave.client.connect()
    assert sorted(story(events, communication, 2)) == ["member_ready carol: establish_success",
                                                       "member_ready dave: establish_success"]
    assert carol.peer.send(b"hello") == 403
    assert story(events, communication, 2) == ["limit_near volume", "limit_reached volume: terminate_request"]
    dave.detach()
    assert story(events, communication, 1) == ["member_left dave: terminated"]
    communication.delete()
    assert story(events, communication, 1) == ["ended deleted: terminated"]


def test_the_states_of_a_communication_that_nobody_picks_up(scene, events, carol):
    dave = leg_of(scene, "dave", connect=False)
    communication = communicate(carol, dave)
    dave.detach()
    communication.delete()
    assert story(events, communication, 4)[2:] == ["member_left dave: establish_fail",
                                                   "ended deleted: establish_fail"]


def test_deleting_a_leg_drops_its_member_and_closes_nobody_else(events, carol, dave):
    communication = communicate(carol, dave)
    assert talk(carol.peer, dave.peer)
    dave.call.delete()
    assert story(events, communication, 5)[4] == "member_dropped dave: terminate_request"
    assert events.last.member.drop_reason == messages().MEMBER_DROP_REASON_LEG_ENDED
    assert (carol.peer.send(b"hello"), dave.peer.send(b"hello")) == (403, 481)


def test_a_leg_outlasts_every_timeout_and_default_limit_that_ends_a_communication(make_bed):
    bed = make_bed(timeouts={"idle": "1s", "offer": "1s", "blocked": "100ms"}, limits={"max_time": "500ms"},
                   msrp={"bind_timeout": "1s", "timeout": "500ms"})
    with scene_on(bed) as scene, contextlib.closing(Events(bed.api)) as events:
        carol, dave = leg_of(scene, "carol"), leg_of(scene, "dave", connect=False)
        unreached = communicate(carol, dave, max_time_ms=60_000)
        assert story(events, unreached, 4)[2:] == ["member_dropped dave: establish_fail",
                                                   "ended idle: establish_fail"]
        assert events.last.session.members[1].drop_reason == messages().MEMBER_DROP_REASON_UNREACHABLE

        dave.peer = dave.client.connect()
        timed = communicate(carol, dave)
        assert story(events, timed, 7)[5:] == ["limit_reached time: terminate_request",
                                               "ended time_limit: terminated"]
        communicate(carol, dave, max_time_ms=60_000)
        assert talk(carol.peer, dave.peer)


def footprint(bed):
    """Each daemon's descriptors, and its anonymous memory in KiB."""
    pids = [bed.relay.processes[daemon].pid for daemon in DAEMONS]
    return (list(map(open_descriptors, pids)), [bounded_memory(pid, "RssAnon") // 1024 for pid in pids])


def test_one_leg_serves_100_communications_with_separate_usage_and_no_leak(scene, events, carol, dave):
    def one_communication(number):
        communication = scene.bed.call()
        invitation = carol.attach(communication, max_bytes=100_002 + number)
        if number % 2:
            dave.attach(communication)
            other = dave.peer
        else:
            client = scene.client("dave", setup="active")
            client.got = invitation
            communication.answer(client.sdp(), ("carol", "dave"))
            other = client.connect()
        assert passes(carol.peer, other, bytes([number]) * (100_000 + number))
        assert passes(other, carol.peer, b"ok")
        expected = {"carol": (100_000 + number, 2), "dave": (2, 100_000 + number)}
        expect_usage(communication, **expected)
        communication.delete()
        record = events.until("ended deleted").session
        assert (record.call_id, record.used_bytes) == (communication.id, 100_002 + number)
        assert usage(record) == expected
        if other is not dave.peer:
            other.link.stream.close()

    def settled_footprint():
        wait_for(lambda: scene.stats().connections == 2, "only the two legs to be connected")
        return footprint(scene.bed)

    # The first few fill the allocator's caches.
    for number in range(10):
        one_communication(number)
    descriptors, memory = settled_footprint()
    for number in range(100):
        one_communication(number)

    _, memory_after = settled_footprint()
    wait_for(lambda: all(map(int.__le__, footprint(scene.bed)[0], descriptors)), "the descriptors to close")
    # The messages came to 10 MB. The heap of mcrelayd grows in huge pages of 2 MiB.
    control_growth, dataplane_growth = (after - before for before, after in zip(memory, memory_after))
    assert control_growth < 6144 and dataplane_growth < 2048
    assert [each.call_id for each in scene.bed.api.ListSessions().sessions] == [carol.call.id, dave.call.id]
    assert scene.counted("refused") == {}


def test_a_leg_s_life_through_the_cli(scene):
    relay = scene.bed.relay
    carol, dave, erin = (scene.client(name, setup="active") for name in ("carol", "dave", "erin"))
    carol.got = relay.ctl("pre-establish", "--call-id", "p1", "--from-tag", "carol", body=carol.sdp())
    dave.got = relay.ctl("pre-establish", "--call-id", "p2", "--from-tag", "dave", body=dave.sdp())
    carol, dave = carol.connect(), dave.connect()

    erin.got = relay.ctl("attach", "--call-id", "c1", "--leg-call-id", "p1", "--group", "--max-bytes", "10kB")
    relay.ctl("attach", "--call-id", "c1", "--leg-call-id", "p2", "--leg-from-tag", "dave", "--member", "cab")
    relay.ctl("answer", "--call-id", "c1", "--from-tag", "carol", "--to-tag", "erin", body=erin.sdp())
    erin = erin.connect()
    assert passes(carol, dave) and erin.receive_body() == b"hello"
    shown = relay.ctl_json("show", "--call-id", "c1")
    assert (shown["kind"], shown["used_bytes"], shown["limits"]) == ("group", 5, {"max_bytes": 10_000})
    assert [member["name"] for member in shown["members"]] == ["carol", "cab", "erin"]
    assert relay.ctl_json("show", "--call-id", "p2")["attached_to"] == "c1"
    assert b"c1" in relay.ctl("show", "--call-id", "p2")

    relay.ctl("detach", "--call-id", "p2")
    assert dave.send(b"hello") == 403
    again = relay.try_ctl("detach", "--call-id", "p2")
    assert again.returncode != 0 and b"attached" in again.stderr
    relay.ctl("delete", "--call-id", "c1")
    assert [each.call_id for each in scene.bed.api.ListSessions().sessions] == ["p1", "p2"]
