"""A standby follows the active node through Redis, and takes over when it is told to."""

import contextlib
import shutil
import time

import pytest
from scapy.layers.inet6 import ICMPv6ND_NA
from scapy.layers.l2 import ARP, Ether

from bed import ACCESS, Events, refusal
from messaging import Scene, add_hosts, passes, talk
from parties import Party
from pre_established import PreEstablished, communicate
from test_groups import reaches, settle, usage
from test_nat import connect as connect_through_nat
from test_splice import Splice, read, transfer
from testbed import bodies
from testbed.waiting import wait_for

OWN_MACS = {key: value for key, value in ACCESS.items() if key != "mac"}


def fail_over(pair):
    pair.wait_until_alike()
    pair.first.die()
    pair.promote(pair.second)


def switch_over(pair):
    """The standby need not have caught up: a demotion hands over the last byte."""
    pair.first.relay.ctl("demote")
    pair.promote(pair.second)
    pair.second.wait_until_in_step()


def switch_over_and_back(pair):
    switch_over(pair)
    pair.second.relay.ctl("demote")
    pair.promote(pair.first)
    pair.first.wait_until_in_step()


def fail_over_to_a_late_standby(pair):
    """It finds the sessions in Redis's tables, and no longer in its log."""
    pair.wait_until_alike()
    pair.first.die()
    pair.second.die()
    shutil.rmtree(pair.second.relay.folder / "state")
    pair.second.start()
    pair.second.wait_until_in_step()
    pair.promote(pair.second)


every_takeover = pytest.mark.parametrize(
    "take_over", (fail_over, switch_over, switch_over_and_back, fail_over_to_a_late_standby))


@every_takeover
def test_tunnels_keep_their_keys_ports_latches_and_limits(make_pair, take_over):
    pair = make_pair()
    pair.mallory = Party(pair, "mallory", "192.0.2.66")
    calls = [pair.connect(kind, max_bytes=1000) for kind in ("keyed", "udp")]
    hidden = connect_through_nat(pair, "udp", latching="LATCHING_ANY_SOURCE")
    ended, blocked, reopened = pair.connect(), pair.connect(max_bytes=150), pair.connect(max_bytes=150)
    for call in (blocked, reopened):
        assert call.caller.send(packets=2) == {"forwarded": 1, "volume_limit": 1}
        call.callee.expect()
        wait_for(lambda: call.state() == "blocked", "the limit")
    reopened.limit(max_bytes=10**6)
    ended.delete()
    assert hidden.works() and all(call.works(size=300) for call in calls)

    take_over(pair)

    assert hidden.stranger.send() == {"no_session": 1} and hidden.works()
    assert ended.caller.send() == {"no_session": 1}
    assert blocked.caller.send(size=20) == {"volume_limit": 1} and reopened.works()
    for call in calls:
        assert (call.show().used_bytes, call.show().from_caller.packets) == (600, 1)
        assert call.caller.send(packets=5) == {"forwarded": 4, "volume_limit": 1}
        call.callee.expect(packets=4)
    assert pair.connect("udp").works()


@every_takeover
def test_a_spliced_connection_goes_on(make_pair, take_over):
    pair = make_pair()
    with contextlib.ExitStack() as sockets:
        made = Splice(pair, add_hosts(pair), sockets)
        client, server = made.connect()
        transfer(client, server, 100_000)
        # These bytes may travel in the session's record. The next one comes with the connection's ports.
        pair.wait_until_alike()
        transfer(server, client, 1)
        take_over(pair)
        transfer(server, client, 70_000)
        transfer(client, server, 200_000)
        assert (made.call.show().from_caller.bytes, made.call.show().from_callee.bytes) == (300_000, 70_001)


def test_a_connection_that_the_standby_never_heard_of_goes_on_once_its_client_sends(make_pair):
    pair = make_pair()
    with contextlib.ExitStack() as sockets:
        made = Splice(pair, add_hosts(pair), sockets)
        wait_for(lambda: pair.second.api.ListSessions(state="SESSION_STATE_ACTIVE").sessions, "the answer")
        pair.redis.kill()
        client, server = made.connect()
        pair.first.die()
        pair.promote(pair.second)
        server.sendall(b"early")
        wait_for(lambda: pair.tally()["tcp_no_connection"], "the server's segment to be dropped")
        transfer(client, server, 1)
        assert read(client, 5) == b"early"


@pytest.mark.parametrize("take_over", (fail_over, switch_over, fail_over_to_a_late_standby))
def test_message_clients_bind_again_and_members_keep_their_usage(make_pair, take_over):
    pair = make_pair()
    with contextlib.closing(Scene(pair)) as scene:
        chat, group = scene.chat(max_bytes=15), scene.group()
        members = [group.add(scene.client(name, setup="active")) for name in ("carol", "dave")]
        legs = [PreEstablished(scene.client(name, setup="active")) for name in ("erin", "frank")]
        communication = communicate(*legs)
        carol, dave = (member.join() for member in members)
        assert talk(*chat.join()) and reaches(carol, [dave], bytes(10)) and talk(legs[0].peer, legs[1].peer)
        settle(dave)

        def members_on(node):
            return [usage(each) for each in node.api.GetSession(session=group.call.name).members]

        pair.wait_until_alike()
        wait_for(lambda: members_on(pair.first) == members_on(pair.second), "the members' usage")
        take_over(pair)

        caller, callee = chat.join()
        assert passes(caller, callee, b"four") and caller.send(b"x") == 403
        carol, dave = (member.join() for member in members)
        assert reaches(dave, [carol], bytes(3)) and talk(*(leg.client.join() for leg in legs))
        settle(carol)
        assert communication.show().used_bytes == 22
        if take_over is switch_over:
            pair.second.relay.ctl("demote")
            pair.promote(pair.first)
            assert chat.join()[0].send(b"x") == 403 and talk(*(leg.client.join() for leg in legs))
        (record,) = group.call.delete()
        assert [usage(member) for member in record.members] == [(10, 1, 3, 1), (3, 1, 10, 1)]


def test_the_deadline_stays_and_only_the_active_node_ends_a_session(make_pair):
    pair = make_pair(timeouts={"blocked": 0})
    before_answer = time.monotonic()
    lasting, short = pair.connect(max_time_ms=10**6), pair.connect(max_time_ms=2000)
    after_answer = time.monotonic()
    pair.wait_until_alike()
    pair.first.die()
    wait_for(lambda: time.monotonic() > after_answer + 2, "the deadline")
    assert short.id in pair.second.sessions()

    with contextlib.closing(Events(pair.second.api)) as events:
        pair.promote(pair.second)
        assert events.until_ended() == ["limit_near time", "limit_reached time", "ended time_limit"]
        assert events.last.session.used_time_ms == 2000
    least = time.monotonic() - after_answer
    assert least - 0.005 <= lasting.show().used_time_ms / 1000 <= time.monotonic() - before_answer + 0.005


def test_an_offer_is_answered_on_the_other_node(make_pair):
    pair = make_pair()
    call = pair.call()
    offered = call.offer(bodies.sdp(pair.alice.address, bodies.tunnel_line(5000))).body
    fail_over(pair)
    call.answer(bodies.sdp(pair.bob.address, bodies.tunnel_line(6000)))
    assert call.show().media[0].legs[1].relay_port == bodies.target_of(offered).port


def test_a_standby_is_silent_until_promoted_and_again_once_demoted(make_pair):
    pair = make_pair(interface=OWN_MACS)
    macs = [node.status().interfaces[0].mac for node in pair.nodes]
    pair.alice.relay_mac = pair.bob.relay_mac = macs[0]
    call = pair.connect()
    assert call.works()
    pair.wait_until_alike()
    carol = add_hosts(pair)["carol"]

    def macs_that_carol_reaches():
        addresses = ("192.0.2.1", "2001:db8::1")
        for address in addresses:
            carol.run("ping", "-c1", "-W5", address)
        return {carol.run("ip", "neighbour", "show", each).split()[4] for each in addresses}

    assert macs_that_carol_reaches() == {macs[0]}
    pair.turn_to(pair.second)
    pair.alice.transmit(Ether(src=pair.alice.mac, dst=macs[1]) / call.caller.packet())
    wait_for(lambda: pair.tally()["standby"], "the standby to drop it")
    assert refusal(pair.connect).startswith("UNAVAILABLE: this node is a standby")
    assert refusal(call.delete).startswith("UNAVAILABLE: this node is a standby")
    assert pair.metrics()["mcrelay_standby"] == 1 and pair.second.sent_packets() == 0
    assert pair.bob.drain() == []

    pair.first.relay.ctl("demote")
    sent = pair.first.sent_packets()
    pair.promote(pair.second)
    announced = pair.alice.receive(2, lambda frame: frame.src == macs[1] and (
        ICMPv6ND_NA in frame or ARP in frame and frame[ARP].pdst == "192.0.2.1"))
    assert (announced[0][ARP].psrc, announced[1][ICMPv6ND_NA].tgt) == ("192.0.2.1", "2001:db8::1")
    assert macs_that_carol_reaches() == {macs[1]} and pair.first.sent_packets() == sent
    assert pair.metrics()["mcrelay_standby"] == 0


def test_a_node_without_redis_cannot_be_demoted(bed):
    assert b"has no store.redis" in bed.relay.try_ctl("demote").stderr
    assert bed.connect().works()
