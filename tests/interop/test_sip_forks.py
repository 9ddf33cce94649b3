"""A script that forks and calls rtpengine_manage(). On Kamailio 6 it sends its flags as one string."""

import pathlib

import pytest

from testbed.bodies import sdp, target_of, tunnel_line
from testbed.sip_bodies import described
from testbed.sip_calls import udp_answer
from testbed.sip_server import kamailio_version
from testbed.sip_site import ALICE, one_test_on, running_site
from testbed.waiting import wait_for

RELAY = "192.0.2.1"


@pytest.fixture(scope="module")
def shared_site():
    defines = {"SENDS_FLAG_STRING": 1} if kamailio_version() >= 6 else {}
    with running_site({}, script=pathlib.Path(__file__).with_name("kamailio_fork.cfg"), **defines) as made:
        yield made


@pytest.fixture
def site(shared_site):
    with one_test_on(shared_site):
        yield shared_site


def fork(site):
    alice, bob, carol = map(site.agent, ("alice", "bob", "carol"))
    alice.send("INVITE", described(sdp(ALICE, tunnel_line(4000))), First=bob.uri, Second=carol.uri)
    return alice, [(phone, phone.request("INVITE")) for phone in (bob, carol)]


def refuse(phone, invite, status):
    phone.respond(invite, status)
    phone.request("ACK")


@pytest.mark.parametrize("busy", [0, 1])
def test_one_phone_is_busy_and_the_other_answers(site, busy):
    alice, phones = fork(site)
    refuse(*phones.pop(busy), 486)
    (phone, invite), = phones
    phone.respond(invite, 200, udp_answer(4001))
    assert target_of(alice.response("INVITE").body).address == RELAY
    (session,) = site.sessions()
    assert (session["limits"]["max_bytes"], session["priority"]) == (1000, "emergency")
    assert session["media"][0]["legs"][1]["relay_port"] == target_of(invite.body).port


def test_the_call_outlives_the_phone_that_is_cancelled_and_ends_with_its_bye(site):
    alice, ((loser, lost), (winner, won)) = fork(site)
    loser.respond(lost, 183, udp_answer(4003))
    alice.response("INVITE", 183)
    winner.respond(won, 200, udp_answer(4001))
    alice.response("INVITE")
    loser.respond(loser.request("CANCEL"), 200)
    refuse(loser, lost, 487)
    # The proxy has one process, so this ACK passes only after the 487 has been dealt with.
    alice.send("ACK")
    winner.request("ACK")
    assert [line["legs"][1]["remote_port"] for line in site.sessions()[0]["media"]] == [4001]
    winner.send("BYE")
    alice.request("BYE")
    assert not site.sessions()


def test_the_session_ends_when_both_phones_refuse(site):
    alice, phones = fork(site)
    for each in phones:
        refuse(*each, 486)
    assert alice.response("INVITE").status == 486
    wait_for(lambda: not site.sessions(), "the session to end")
