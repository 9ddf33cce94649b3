"""Priority classes: what sets one, what it changes, and who gets into a full or draining relay."""

import contextlib
import socket

import pytest

from bed import UNLIMITED, Bed, refusal
from messaging import Scene, talk
from parties import outer
from pre_established import PreEstablished, communicate
from sip_side import ANSWER, OFFER, file_offer, live_calls, sip_refusal, with_info
from testbed import bodies
from testbed.api import messages
from testbed.waiting import wait_for

NORMAL, PERIL, EMERGENCY = "PRIORITY_NORMAL", "PRIORITY_IMMINENT_PERIL", "PRIORITY_EMERGENCY"
TRY_LATER = {"sip-status": "500", "retry-after": "5"}
PLACES = 4
DSCP = {NORMAL: 10, PERIL: 26, EMERGENCY: 44}
SETTINGS = {
    "dataplane": {"max_sessions": PLACES},
    "limits": {"max_time": "1h"},
    "priority": {
        "trust": ["resource-priority", "mcdata-info"],
        "emergency_values": ["mcpttp.15", "esnet.1"],
        "imminent_peril_values": ["mcpttp.14"],
        "emergency_reserve": 1,
        "preempt": True,
    },
    "priority.normal": {"dscp": DSCP[NORMAL], "max_bytes": 1000},
    "priority.imminent_peril": {"dscp": DSCP[PERIL], "max_bytes": 2000},
    "priority.emergency": {"dscp": DSCP[EMERGENCY], "max_time": "2h"},
}


@pytest.fixture(scope="module")
def ranking_bed():
    with contextlib.closing(Bed(**SETTINGS)) as made:
        made.relay.start()
        yield made


@pytest.fixture
def ranked(ranking_bed):
    """A relay with SETTINGS. The ordinary `bed` has the defaults."""
    yield ranking_bed
    ranking_bed.api.Drain(cancel=True)
    ranking_bed.reset()


@pytest.fixture
def ranked_scene(ranked):
    with contextlib.closing(Scene(ranked)) as made:
        yield made


def class_of(session):
    return messages().Priority.Name(session.priority)


def set_class(call, level):
    return call.bed.api.SetPriority(session=call.name, priority=level)


def ring(bed, level=NORMAL):
    call = bed.call()
    call.offer(OFFER, priority=level)
    return call


def indicating(**indicators):
    return with_info("".join(f"<{name}-ind><mcdataBoolean>{value}</mcdataBoolean></{name}-ind>"
                             for name, value in indicators.items()))


def invite(*headers):
    lines = ["INVITE sip:bob@example.org SIP/2.0", "Via: SIP/2.0/UDP 192.0.2.10;branch=z9hG4bK1",
             "From: <sip:alice@example.org>;tag=a", "To: <sip:bob@example.org>", "Call-ID: 1@example.org",
             "CSeq: 1 INVITE", *headers, "Content-Type: application/sdp", f"Content-Length: {len(OFFER)}"]
    return {"body": "\r\n".join([*lines, "", ""]).encode() + OFFER}


CLAIMS = [
    ({}, NORMAL),
    ({"resource_priority": "mcpttp.15"}, EMERGENCY),
    ({"resource_priority": "MCPTTP.14"}, PERIL),
    ({"resource_priority": "wps.0 , esnet.1,mcpttp.14"}, EMERGENCY),
    ({"resource_priority": "mcpttp.1, mcpttp.150,,"}, NORMAL),
    (invite("Resource-Priority: mcpttp.14"), PERIL),
    (invite("resource-priority: wps.0", "Resource-Priority: mcpttp.15"), EMERGENCY),
    (invite("Accept-Resource-Priority: mcpttp.15"), NORMAL),
    (indicating(emergency="true"), EMERGENCY),
    (indicating(imminentperil="true"), PERIL),
    (indicating(emergency="true", imminentperil="true"), EMERGENCY),
    (indicating(emergency="false", alert="true"), NORMAL),
    ({**indicating(imminentperil="true"), "resource_priority": "mcpttp.15"}, EMERGENCY),
]


def test_a_client_s_claim_counts_only_where_the_configuration_trusts_it(bed, ranked):
    for claim, level in CLAIMS:
        for relay, expected in ((ranked, level), (bed, NORMAL)):
            call = relay.call()
            assert class_of(call.offer(**{"body": OFFER, **claim}).session) == expected, claim
            call.delete()


def test_the_sip_side_s_word_needs_no_trust_and_outranks_the_client_s(bed, ranked):
    call = ring(bed, PERIL)
    assert class_of(call.answer(ANSWER).session) == PERIL
    call = ring(bed)
    assert class_of(call.answer(ANSWER, priority=EMERGENCY).session) == EMERGENCY
    assert refusal(lambda: set_class(call, "PRIORITY_UNSPECIFIED")).startswith("INVALID_ARGUMENT")
    assert refusal(lambda: set_class(call, 9)).startswith("INVALID_ARGUMENT")
    counted = {name: count for name, count in bed.metrics().items() if "sessions_by_priority" in name}
    assert sorted(counted.values()) == [0, 1, 1]

    claim = {**indicating(emergency="true"), "resource_priority": "mcpttp.15"}
    assert class_of(ranked.call().offer(**claim, priority=NORMAL).session) == NORMAL


def test_a_re_offer_raises_keeps_and_cancels(ranked):
    call = ranked.connect("udp")
    for claim, level in [
        (indicating(imminentperil="true"), PERIL),
        (indicating(emergency="false"), PERIL),
        (indicating(emergency="true"), EMERGENCY),
        ({}, EMERGENCY),
        (indicating(imminentperil="true"), EMERGENCY),
        (indicating(imminentperil="false"), EMERGENCY),
        (indicating(emergency="false"), NORMAL),
        ({"resource_priority": "mcpttp.15"}, EMERGENCY),
        ({"resource_priority": "mcpttp.0"}, NORMAL),
    ]:
        call.offer(**{"body": OFFER, **claim}, tags=("a", "b"))
        assert class_of(call.answer(ANSWER).session) == level, claim
    assert call.works()


def test_a_refused_re_offer_leaves_the_class_as_it_was(ranked):
    call = ranked.connect("udp")
    call.offer(**indicating(emergency="true"), tags=("a", "b"))
    session = ranked.api.Rollback(session=call.ref(("a", "b")))
    assert (class_of(session), session.limits.max_bytes) == (NORMAL, 1000)


def test_members_and_legs_set_the_class_of_what_they_join(ranked, ranked_scene):
    group = ranked_scene.group()
    group.add(ranked_scene.client("carol"))
    reply = ranked.api.AddMember(session=group.call.name, member="dave", priority=PERIL,
                                 body=ranked_scene.client("dave").sdp())
    assert class_of(reply.session) == PERIL

    leg = PreEstablished(ranked_scene.client("erin"), connect=False)
    reply = ranked.api.Attach(session=ranked.call().name, leg=leg.name, priority=EMERGENCY)
    assert (class_of(reply.session), class_of(leg.call.show())) == (EMERGENCY, NORMAL)


def test_a_newcomer_does_not_cancel_a_group_s_emergency(ranked, ranked_scene):
    group = ranked_scene.group()
    group.add(ranked_scene.client("carol"))
    set_class(group.call, EMERGENCY)
    ordinary = with_info("<emergency-ind>false</emergency-ind>", ranked_scene.client("dave").sdp())
    reply = ranked.api.AddMember(session=group.call.name, member="dave", **ordinary)
    assert class_of(reply.session) == EMERGENCY


def traffic_class(frame):
    return outer(frame).tc if outer(frame).version == 6 else outer(frame).tos


def crossing(sender, receiver, sent):
    """The traffic class with which a packet arrives."""
    assert sender.send(**{"tc" if ":" in sender.address else "tos": sent}) == {"forwarded": 1}
    (frame,) = receiver.party.receive()
    receiver.unwrap(frame)
    return traffic_class(frame)


@pytest.mark.parametrize("kind, families", [("keyed", (0, 0)), ("udp", (1, 1)), ("keyed", (0, 1))])
def test_a_tunnel_has_its_class_s_dscp_and_keeps_ecn(ranked, kind, families):
    caller, callee = ((party, party.addresses[n]) for party, n in zip((ranked.alice, ranked.bob), families))
    offer = {"answerer": {"family": families[1] + 1}}
    call = ranked.connect(kind, caller, callee, offer, max_bytes=UNLIMITED)
    for ecn, level in enumerate((NORMAL, EMERGENCY, PERIL, NORMAL)):
        set_class(call, level)
        assert crossing(call.caller, call.callee, 0xFC | ecn) == DSCP[level] << 2 | ecn
        assert crossing(call.callee, call.caller, 3 - ecn) == DSCP[level] << 2 | 3 - ecn


def test_by_default_normal_traffic_keeps_the_sender_s_dscp(bed):
    call = bed.connect()
    for level, dscp in ((EMERGENCY, 46), (PERIL, 34), (NORMAL, 18)):
        set_class(call, level)
        assert crossing(call.caller, call.callee, 18 << 2 | 1) == dscp << 2 | 1


def dscp_of(scene, sender, receiver, receiving_host):
    """Of the segment that brings a message."""
    with scene.hosts[receiving_host].socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3)) as wire:
        wire.settimeout(15)
        sender.link.write(sender.chunk(b"marked"))
        assert receiver.receive_body() == b"marked"
        while b"marked" not in (packet := wire.recv(65536)):
            pass
    return packet[1] >> 2 if packet[0] >> 4 == 4 else int.from_bytes(packet[:2], "big") >> 6 & 63


@pytest.mark.parametrize("cema", (True, False), ids=("splice", "relayed"))
@pytest.mark.parametrize("family", (0, 1), ids=("IPv4", "IPv6"))
def test_messages_have_their_class_s_dscp(ranked_scene, cema, family):
    chat = ranked_scene.chat(ranked_scene.client("carol", family=family, cema=cema, setup="active"),
                             ranked_scene.client("dave", family=family, cema=cema, setup="passive"),
                             offer={"priority": PERIL}, max_bytes=UNLIMITED)
    assert (chat.call.show().kind == messages().SESSION_KIND_MSRP_SPLICE) == cema
    if cema:
        carol, dave = chat.caller.on(chat.caller.dial()), chat.callee.on(chat.callee.pick_up())
    else:
        carol, dave = chat.join()
    for level in (PERIL, EMERGENCY, NORMAL):
        set_class(chat.call, level)
        assert dscp_of(ranked_scene, carol, dave, "dave") == DSCP[level]
        assert dscp_of(ranked_scene, dave, carol, "carol") == DSCP[level]


def test_limits_follow_the_class_unless_a_request_stated_them(ranked):
    def limits(session):
        return {field.name: value for field, value in session.limits.ListFields()}

    hour = 3_600_000
    call = ring(ranked, PERIL)
    assert limits(call.show()) == {"max_bytes": 2000, "max_time_ms": hour}
    assert limits(set_class(call, EMERGENCY)) == {"max_time_ms": 2 * hour}
    call.limit(max_time_ms=2 * hour)
    assert limits(set_class(call, NORMAL)) == {"max_bytes": 1000, "max_time_ms": 2 * hour}

    call = ranked.connect(offer={"priority": EMERGENCY}, max_bytes=500, max_time_ms=UNLIMITED)
    assert limits(call.show()) == limits(set_class(call, PERIL)) == {"max_bytes": 500}


def test_raising_the_class_reopens_a_blocked_session_and_cancelling_closes_it(ranked):
    call = ranked.connect()
    assert call.caller.send(packets=11) == {"forwarded": 10, "volume_limit": 1}
    wait_for(lambda: call.state() == "blocked", "the limit")
    set_class(call, EMERGENCY)
    assert call.caller.send(packets=5) == {"forwarded": 5}
    set_class(call, NORMAL)
    assert call.caller.send() == {"volume_limit": 1}


def test_the_reserve_admits_only_emergencies_and_nobody_is_pre_empted_by_default(make_bed):
    bed = make_bed(dataplane={"max_sessions": 3}, priority={"emergency_reserve": 1})
    calls = [bed.connect(), ring(bed, PERIL)]
    for level in (NORMAL, PERIL):
        assert sip_refusal(lambda: ring(bed, level)) == ("RESOURCE_EXHAUSTED", TRY_LATER)
    assert "priority.emergency_reserve" in refusal(lambda: ring(bed))
    calls.append(bed.connect(offer={"priority": EMERGENCY}))
    assert sip_refusal(lambda: ring(bed, EMERGENCY)) == ("RESOURCE_EXHAUSTED", TRY_LATER)
    assert live_calls(bed) == [call.id for call in calls]
    assert calls[0].works() and calls[2].works()

    # The emergency is in the reserve, so it does not keep a normal call out.
    calls[1].delete()
    ring(bed)
    bed.relay.stop("mcrelay-dataplane")
    wait_for(lambda: not bed.api.GetStatus().ready, "the dataplane to be missed")
    assert sip_refusal(lambda: ring(bed, EMERGENCY)) == ("UNAVAILABLE", TRY_LATER)


def test_an_emergency_takes_the_place_of_the_newest_of_the_lowest_class(ranked):
    old, new, peril = ring(ranked), ranked.connect(), ring(ranked, PERIL)
    assert new.works()
    emergencies = [ring(ranked, EMERGENCY)]
    with ranked.watch() as events:
        for victim, used in ((new, 200), (old, 0), (peril, 0)):
            emergencies.append(ranked.connect(offer={"priority": EMERGENCY}))
            assert events.next() == "ended preempted"
            assert (events.last.session.call_id, events.last.session.used_bytes) == (victim.id, used)
            assert emergencies[-1].works()
    assert "forwarded" not in new.caller.send()
    assert sip_refusal(lambda: ring(ranked, EMERGENCY)) == ("RESOURCE_EXHAUSTED", TRY_LATER)
    assert live_calls(ranked) == [call.id for call in emergencies]


def test_nobody_is_pre_empted_for_a_request_that_fails_or_needs_no_place(ranked):
    calls = [ranked.connect("udp"), ring(ranked), ring(ranked), ring(ranked, EMERGENCY)]
    for request in (
        {"body": b"v=0\r\nnonsense\r\n"},
        {"body": bodies.sdp("192.0.2.10", "m=message 5000 TCP/MSRP *")},
        {"body": OFFER, "answerer": {"interface": "missing"}},
        {"body": file_offer(101), "limits": {"max_bytes": 100}},
    ):
        assert "retry-after" not in sip_refusal(lambda: ranked.call().offer(**request, priority=EMERGENCY))[1]
    assert sip_refusal(lambda: ring(ranked, PERIL)) == ("RESOURCE_EXHAUSTED", TRY_LATER)
    calls[0].offer(OFFER, ("a", "b"), priority=EMERGENCY)
    calls[3].offer(OFFER, priority=EMERGENCY)
    ranked.api.Drain()
    assert sip_refusal(lambda: ring(ranked, EMERGENCY)) == ("RESOURCE_EXHAUSTED", TRY_LATER)
    assert live_calls(ranked) == [call.id for call in calls]


def test_a_pre_established_leg_is_not_pre_empted(ranked, ranked_scene):
    call = ring(ranked)
    legs = [PreEstablished(ranked_scene.client(name), connect=False) for name in ("carol", "dave")]
    emergencies = [ring(ranked, EMERGENCY), ring(ranked, EMERGENCY)]
    assert call.id not in live_calls(ranked)
    assert sip_refusal(lambda: ring(ranked, EMERGENCY)) == ("RESOURCE_EXHAUSTED", TRY_LATER)
    assert live_calls(ranked) == [each.id for each in (legs[0].call, legs[1].call, *emergencies)]


def test_a_draining_relay_serves_its_sessions_and_takes_no_new_ones(ranked):
    call, ringing = ranked.connect("udp"), ring(ranked)
    status = ranked.api.Drain()
    assert (status.draining, status.ready, status.sessions) == (True, True, 2)
    assert refusal(lambda: ring(ranked)) == "RESOURCE_EXHAUSTED: the relay is draining"
    call.offer(OFFER, ("a", "b"))
    call.answer(ANSWER)
    assert call.works()
    ringing.answer(bodies.sdp("192.0.2.20", bodies.tunnel_line(6002)))
    assert ringing.state() == "active"
    assert not ranked.api.Drain(cancel=True).draining
    assert ranked.connect().works()


def test_a_draining_relay_still_connects_its_pre_established_legs(ranked, ranked_scene):
    carol, dave = (PreEstablished(ranked_scene.client(name)) for name in ("carol", "dave"))
    ranked.api.Drain()
    for newcomer in (lambda: PreEstablished(ranked_scene.client("erin")),
                     lambda: ranked_scene.group().join("erin")):
        assert sip_refusal(newcomer) == ("RESOURCE_EXHAUSTED", TRY_LATER)
    communicate(carol, dave)
    assert talk(carol.peer, dave.peer)


def test_the_cli_sets_classes_and_drains(ranked):
    relay, name = ranked.relay, ("--call-id", "cli", "--from-tag", "a")

    def shown():
        return relay.ctl_json("show", *name)["priority"]

    relay.ctl("offer", *name, "--resource-priority", "mcpttp.15", body=OFFER)
    assert shown() == "emergency"
    relay.ctl("answer", *name, "--to-tag", "b", "--priority", "imminent-peril", body=ANSWER)
    assert b"imminent" in relay.ctl("list")
    assert relay.ctl_json("priority", *name, "--priority", "normal")["priority"] == "normal"
    for mistake in ((), ("--priority", "urgent")):
        done = relay.try_ctl("priority", *name, *mistake)
        assert done.returncode == 2 and b"--priority" in done.stderr
    assert shown() == "normal"

    assert b"ready, draining" in relay.ctl("drain")
    done = relay.try_ctl("offer", "--call-id", "late", "--from-tag", "a", body=OFFER)
    assert done.returncode == 1 and b"draining" in done.stderr
    assert b"draining" not in relay.ctl("drain", "--cancel")
    relay.ctl("offer", "--call-id", "late", "--from-tag", "a", "--priority", "emergency", body=OFFER)
    assert relay.ctl_json("show", "--call-id", "late")["priority"] == "emergency"
