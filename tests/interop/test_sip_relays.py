"""Kamailio in front of two small relays: spreading, draining, and priority when both are full."""

import itertools
import shutil

import pytest

from testbed.sip_calls import carry, file_offer, keyed_answer, tunnel_offer
from testbed.sip_site import one_test_on, running_site
from testbed.waiting import wait_for

# Each has room for one normal call, and one more in an emergency.
SETTINGS = {"dataplane": {"max_sessions": 2}, "priority": {"emergency_reserve": 1, "preempt": True}}
KEYS = itertools.count(1)


@pytest.fixture(scope="module")
def shared_site():
    with running_site(SETTINGS, SETTINGS) as made:
        yield made


@pytest.fixture
def site(shared_site):
    with one_test_on(shared_site):
        yield shared_site
    for node in shared_site.nodes:
        node.relay.ctl("drain", "--cancel")


def call_id_for(relay, name):
    """Kamailio first asks the relay that the sum of the Call-ID's bytes picks."""
    return next(each for each in (f"{name}0", f"{name}1") if sum(each.encode()) % 2 == relay)


def call(site, relay, name, emergency=False):
    offer = tunnel_offer(0, {"emergency-ind": "true"} if emergency else None)
    return site.call(offer, keyed_answer(next(KEYS)), call_id_for(relay, name))


def test_a_new_call_moves_to_the_second_relay_while_the_first_drains(site):
    first, second = site.nodes
    old = call(site, 0, "old", emergency=True)
    assert site.node_of(old) == first
    first.relay.ctl("drain")
    # The first relay would have room for this one too.
    new = call(site, 0, "new", emergency=True)
    assert site.node_of(new) == second

    for each in (old, new):
        each.alice.prepare(each.offer.with_headers({"Subject": "refuse"}))
        each.alice.cue("OFFER")
        assert each.alice.response().status == 488
        with site.tunnel(each):
            carry(site)
        each.alice.cue("HANG-UP")
        each.bob.request("BYE")
    wait_for(lambda: not site.sessions(), "both relays to be empty")


def test_a_draining_relay_does_not_hide_a_refusal(site):
    site.nodes[0].relay.ctl("drain")
    response = site.dial(file_offer(2_000_000), call_id_for(0, "file")).response()
    assert (response.status, '"220 ' in response.headers.get("Warning", "")) == (403, True)


def test_full_relays_refuse_a_normal_call_and_admit_an_emergency(site):
    normal = [call(site, relay, "normal") for relay in (0, 1)]
    assert [site.node_of(each) for each in normal] == site.nodes
    refusal = site.dial(tunnel_offer()).response()
    assert refusal.status == 500 and int(refusal.headers["Retry-After"]) > 0

    emergency = call(site, 0, "emergency", emergency=True)
    assert site.session(emergency)["priority"] == "emergency"
    with site.tunnel(emergency):
        carry(site)
    assert len(site.sessions()) == 3

    # With the reserve used, the next one takes a normal call's place.
    call(site, 0, "another", emergency=True)
    for phone in (normal[0].alice, normal[0].bob):
        assert phone.request("BYE").headers["Reason"].startswith("preemption;")
    assert site.session(normal[1])["state"] == "active"


def test_a_dead_relay_is_passed_over_and_its_restart_ends_only_its_calls(site):
    lost, kept = (call(site, relay, "restart") for relay in (0, 1))
    relay = site.nodes[0].relay
    relay.stop("mcrelay-dataplane")
    relay.stop("mcrelayd")
    assert site.node_of(call(site, 0, "meanwhile", emergency=True)) == site.nodes[1]
    shutil.rmtree(relay.folder / "state", ignore_errors=True)
    relay.start()
    lost.alice.request("BYE")
    lost.bob.request("BYE")
    kept.alice.cue("OFFER")
    assert kept.alice.response().status == 200
