"""Groups: one message to many members, who come and go."""

import concurrent.futures
import os

import pytest

from bed import refusal
from messaging import drop_reason, passes, reset, talk
from testbed.bodies import attribute_of, path_of, sdp, tunnel_line
from testbed.waiting import wait_for

NAMES = ("carol", "dave", "erin")
ASK_FOR_SUCCESS = {"Success-Report": "yes"}


def reaches(sender, receivers, body=b"to all"):
    assert sender.send(body) == 200
    assert all(receiver.receive_body() == body for receiver in receivers)
    return True


def settle(*peers):
    """Once each has had a round trip, the relay has read all that they wrote before."""
    assert all(peer.bind() == 200 for peer in peers)


def usage(member):
    return member.sent_bytes, member.sent_messages, member.received_bytes, member.received_messages


def test_an_invitation_s_answers_become_members_who_all_hear_each_other(scene):
    group = scene.group()
    clients = [scene.client("carol"), scene.client("dave", setup="passive"),
               scene.client("erin", setup="active")]
    group.invite(*clients)
    clients.append(group.add(scene.client("frank", family=1)))
    assert all(len(path_of(client.got).split()) == 1 for client in clients)
    peers = [client.join() for client in clients]
    for number, sender in enumerate(peers):
        assert reaches(sender, [peer for peer in peers if peer is not sender], bytes(10**number))
    settle(*peers)

    assert all(peer.link.unclaimed == [] for peer in peers)
    assert {name: usage(member) for name, member in group.members().items()} == {
        "carol": (1, 1, 1110, 3), "dave": (10, 1, 1101, 3), "erin": (100, 1, 1011, 3),
        "frank": (1000, 1, 111, 3),
    }
    (record,) = group.call.delete()
    assert (record.used_bytes, record.from_caller.bytes, record.from_callee.bytes) == (1111, 1, 1110)
    assert [usage(member)[0] for member in record.members] == [1, 10, 100, 1000]


def test_the_relay_connects_to_a_member_that_offers_passive(scene):
    group = scene.group()
    dave = group.add(scene.client("dave", setup="passive"))
    assert attribute_of(dave.got, "setup") == "active"
    assert talk(dave.accept(), *group.join("carol"))


def test_members_come_and_go_with_events(scene, events):
    group = scene.group()
    carol, dave, erin = group.join(*NAMES)
    assert sorted(events.next() for _ in range(6)) == [
        f"member_{what} {name}" for what in ("joined", "ready") for name in NAMES
    ]
    assert reaches(dave, [carol, erin], bytes(10)) and reaches(carol, [dave, erin], bytes(5))
    settle(dave)

    assert [member.name for member in group.remove("dave").members] == ["carol", "erin"]
    assert events.next() == "member_left dave" and usage(events.last.member) == (10, 1, 5, 1)
    assert dave.send(b"gone") == 481 and passes(carol, erin, bytes(1))
    assert dave.send(b"gone") == 481 and dave.link.unclaimed == []

    group.call.delete()
    assert events.next() == "ended deleted" and events.last.session.used_bytes == 16
    assert [member.name for member in events.last.session.members] == ["carol", "erin"]


@pytest.mark.parametrize("leaver", ("carol", "erin"))
def test_the_group_goes_on_without_its_caller_or_a_callee(scene, leaver):
    group, clients = scene.group(), [scene.client(name, setup="active") for name in NAMES]
    group.invite(*clients)
    peers = {client.name: client.join() for client in clients}
    if leaver == "carol":
        group.remove("carol")
    else:
        group.call.delete(("carol", "erin"))
    assert peers.pop(leaver).send(b"gone") == 481
    assert talk(*peers.values()) and list(group.members()) == list(peers)


def test_a_member_s_re_offer_keeps_its_connection_and_can_mute_it(scene):
    group = scene.group()
    carol, dave = group.join("carol", "dave")
    client = group.add(scene.client("erin", setup="active"))
    erin, answer = client.join(), client.got
    assert group.add(client).got == answer and reaches(erin, [carol, dave])

    client.attributes = ["a=recvonly"]
    assert attribute_of(group.add(client).got, "sendonly") == ""
    assert erin.send(b"muted") == 403 and reaches(carol, [dave, erin])

    client.attributes = ["a=sendonly"]
    assert attribute_of(group.add(client).got, "recvonly") == ""
    assert passes(carol, dave) and reaches(erin, [carol, dave]) and erin.link.unclaimed == []
    assert group.members()["erin"].sent_messages == 2


def test_a_member_that_joins_in_the_middle_of_a_message_does_not_get_it(scene):
    group = scene.group()
    carol, dave = group.join("carol", "dave")
    assert carol.ask(carol.chunk(b"first ", "message1", flag="+")) == 200
    (erin,) = group.join("erin")
    assert carol.ask(carol.chunk(b"half", "message1", start=7)) == 200
    assert dave.receive_body() == b"first half" and reaches(carol, [dave, erin])


def test_a_member_that_connects_late_gets_what_was_sent_since_it_joined(scene):
    group = scene.group()
    carol, dave = group.join("carol", "dave")
    erin = group.add(scene.client("erin", setup="active"))
    assert passes(carol, dave, b"waiting") and group.states()["erin"] == "waiting"
    assert erin.connect().receive_body() == b"waiting"


def test_removing_a_sender_aborts_its_message(scene):
    group = scene.group()
    carol, *others = group.join(*NAMES)
    assert carol.ask(carol.chunk(b"begun", "message1", flag="+")) == 200
    assert all(next(peer.chunks()) for peer in others)
    group.remove("carol")
    assert [peer.receive().flag for peer in others] == ["#", "#"]


def test_files_from_two_members_at_once_reach_the_third_whole(scene):
    carol, dave, erin = scene.group().join(*NAMES)
    files = {"carol": os.urandom(3_000_000), "dave": os.urandom(3_000_000)}
    with concurrent.futures.ThreadPoolExecutor() as threads:
        sent = [threads.submit(peer.send, files[name], name) for name, peer in zip(files, (carol, dave))]
        assert {message.id: message.body for message in (erin.receive(), erin.receive())} == files
        assert [each.result() for each in sent] == [200, 200]
    assert (carol.receive_body(), dave.receive_body()) == (files["dave"], files["carol"])


@pytest.mark.parametrize("statuses, reported", [((200, 200), 200), ((415, 200), 200), ((200, 415), 200),
                                                ((415, 415), 415)])
def test_the_sender_gets_one_report_once_all_have_answered(scene, statuses, reported):
    carol, dave, erin = scene.group().join(*NAMES)
    assert carol.send(b"hello", "message1", headers=ASK_FOR_SUCCESS) == 200
    dave.receive(statuses[0])
    dave.link.write(dave.report("message1", 5))
    settle(dave, carol)
    assert carol.link.unclaimed == []
    erin.receive(statuses[1])
    report = carol.next_report()
    assert (report.message_id, report.status, report.byte_range) == ("message1", reported, (1, 5, 5))
    settle(erin, carol)
    assert carol.link.unclaimed == erin.link.unclaimed == []


def test_one_member_s_refusal_is_an_event_and_no_report(scene, events):
    group = scene.group()
    carol, dave, erin = group.join(*NAMES)
    assert carol.ask(carol.chunk(b"one ", "message1", flag="+")) == 200
    dave.respond(dave.next_request(), 413)
    assert events.until("delivery_failed dave").member.undelivered_messages == 1
    assert carol.ask(carol.chunk(b"two", "message1", start=5)) == 200
    assert erin.receive_body() == b"one two"
    settle(erin, dave, carol)
    assert carol.link.unclaimed == [] and not any(frame.body for frame in dave.link.unclaimed)


def test_limits_count_a_message_once_however_many_receive_it(scene):
    group = scene.group(max_bytes=1000, max_message_bytes=600)
    carol, dave, erin = group.join(*NAMES)
    assert carol.send(bytes(601)) == 403
    assert reaches(carol, [dave, erin], bytes(600)) and reaches(erin, [carol, dave], bytes(400))
    assert dave.send(b"x") == 403
    scene.expect_refused(message_size=1, volume_limit=1)
    assert group.call.show().used_bytes == 1000


def test_a_member_whose_connection_breaks_may_come_back(scene):
    group = scene.group()
    carol, dave = group.join("carol", "dave")
    erin = group.add(scene.client("erin", setup="active"))
    reset(erin.join())
    wait_for(lambda: group.states()["erin"] == "waiting", "the relay to notice")
    assert passes(carol, dave, b"meanwhile") and erin.connect().receive_body() == b"meanwhile"


def test_bad_requests_leave_the_group_as_it_was(scene):
    group, api = scene.group(), scene.bed.api
    carol, dave = group.join("carol", "dave")
    good = {"session": group.call.name, "member": "erin", "body": scene.client("erin").sdp()}

    def status_of(**changes):
        return refusal(lambda: api.AddMember(**{**good, **changes})).split(":")[0]

    assert status_of(session={"call_id": "unknown"}) == "NOT_FOUND"
    assert status_of(session=scene.chat().call.name) == "FAILED_PRECONDITION"
    assert status_of(member="") == status_of(member="x" * 257) == "INVALID_ARGUMENT"
    assert status_of(body=b"v=0") == "INVALID_ARGUMENT"
    assert status_of(body=sdp("192.0.2.40", tunnel_line(5000))) == "INVALID_ARGUMENT"
    assert refusal(lambda: group.remove("erin")).startswith("NOT_FOUND")
    assert list(group.members()) == ["carol", "dave"] and talk(carol, dave)


def test_a_group_s_life_through_the_cli(scene, tmp_path):
    relay, name = scene.bed.relay, ("--call-id", "cli-group")
    clients = [scene.client(each, setup="active") for each in NAMES]
    clients[1].got = relay.ctl("offer", "--group", *name, "--from-tag", "carol", "--max-message-bytes", "1kB",
                               body=clients[0].sdp())
    clients[0].got = relay.ctl("answer", *name, "--from-tag", "carol", "--to-tag", "dave",
                               body=clients[1].sdp())
    (tmp_path / "erin.sdp").write_bytes(clients[2].sdp())
    clients[2].got = relay.ctl("add-member", *name, "--member", "erin", str(tmp_path / "erin.sdp"))
    carol, dave, erin = (client.join() for client in clients)
    assert reaches(erin, [carol, dave], bytes(1000)) and erin.send(bytes(1001)) == 403
    settle(carol, dave)

    shown = relay.ctl_json("show", *name)
    assert (shown["kind"], shown["used_bytes"]) == ("group", 1000)
    fields = ("name", "role", "state", "received_bytes")
    assert [tuple(member[field] for field in fields) for member in shown["members"]] == [
        ("carol", "caller", "connected", 1000), ("dave", "callee", "connected", 1000),
        ("erin", "callee", "connected", 0),
    ]
    assert all(each.encode() in relay.ctl("show", *name) for each in NAMES)
    assert b"message_size" in relay.ctl("stats")
    relay.ctl("remove-member", *name, "--member", "dave")
    assert dave.send(b"gone") == 481 and talk(carol, erin)

    relay.ctl("add-member", "--group", "--call-id", "other", "--member", "dave", "--max-bytes", "5kB",
              body=clients[1].sdp())
    assert relay.ctl_json("show", "--call-id", "other")["limits"] == {"max_bytes": 5000}


def test_500_members_get_everything_while_one_is_stalled(kernel_scene):
    scene, backlog, size = kernel_scene, 2**20, 60_000
    events = scene.keep(scene.bed.watch())
    group = scene.group()
    sender, *listeners = group.join(*(f"member{number}" for number in range(499)))
    client = group.add(scene.client("stalled", setup="active", buffer=4096))
    stalled = client.join()

    start, rounds = scene.memory(), 24
    for number in range(rounds):
        assert sender.send(body := os.urandom(size)) == 200
        if number == backlog // size - 1:
            assert group.states()["stalled"] == "connected"
        assert all(listener.receive_body() == body for listener in listeners)
    assert scene.memory() - start < 16 * 2**20

    assert drop_reason(events.until("member_dropped stalled").member) == "slow"
    stalled.link.until_closed()
    scene.expect_closed(stalled=1)
    settle(*listeners)
    members = group.members()
    assert members.pop("stalled").undelivered_messages > 0
    assert {usage(each) for each in members.values()} == {(rounds * size, rounds, 0, 0),
                                                          (0, 0, rounds * size, rounds)}
    assert group.call.show().used_bytes == rounds * size and sender.link.unclaimed == []

    assert passes(sender, group.add(client).join(), b"welcome back")


def test_a_message_waits_for_every_member_in_one_buffer(kernel_scene):
    group = kernel_scene.group()
    sender, *listeners = group.join(*(f"member{number}" for number in range(101)), buffer=4096)
    start, body = kernel_scene.memory(), os.urandom(450_000)
    assert sender.send(body) == 200
    assert kernel_scene.memory() - start < 10 * len(body)
    assert listeners[-1].receive_body() == body
