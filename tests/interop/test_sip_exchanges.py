"""deploy/kamailio, message by message: who is billed, URI parameters, PRACK and early dialogs."""

import pytest

from testbed.bodies import path_of, sdp, target_of, tunnel_line
from testbed.sip_bodies import described, invitation
from testbed.sip_calls import keyed_answer, msrp_sdp, tunnel_offer, udp_answer
from testbed.sip_site import ALICE, BOB, TARGET, one_test_on, running_site
from testbed.waiting import wait_for

RELAY = "192.0.2.1"
RELIABLE = {"Require": "100rel", "RSeq": "7"}
CLAIM = ("<mcdata-calling-user-id>sip:train99@example.org</mcdata-calling-user-id>"
         "<mcdata-request-uri>sip:nobody@example.org</mcdata-request-uri><request-type>")


@pytest.fixture(scope="module")
def shared_site():
    with running_site({}) as made:
        yield made


@pytest.fixture
def site(shared_site):
    with one_test_on(shared_site):
        yield shared_site


def ring(site, offer, bob=None, parameters=""):
    alice, bob = site.agent("alice"), bob or site.agent("bob")
    alice.send("INVITE", offer.replacing(TARGET, bob.uri + parameters))
    return alice, bob, bob.request("INVITE")


def accept(alice, bob, invite, answer):
    bob.respond(invite, 200, answer)
    response = alice.response("INVITE")
    alice.send("ACK")
    bob.request("ACK")
    return response


def remote_ports(site):
    (session,) = site.sessions()
    return [[leg["remote_port"] for leg in line["legs"]] for line in session["media"]]


@pytest.mark.parametrize("asserted", ["<sip:train7@example.org>", '"Train" <sip:train7@example.org;user=ip>',
                                      "<tel:+15550107>, <sip:train7@example.org>"])
def test_the_asserted_caller_and_the_callee_are_billed_whatever_the_body_claims(site, asserted):
    offer = tunnel_offer().replacing("<request-type>", CLAIM).with_headers({"P-Asserted-Identity": asserted})
    alice, bob, invite = ring(site, offer)
    accept(alice, bob, invite, keyed_answer(1))
    alice.send("BYE")
    bob.respond(bob.request("BYE"), 200)

    def records():
        lines = site.nodes[0].relay.ctl("usage", "--csv").decode().splitlines()
        return [line for line in lines if alice.call_id in line]

    assert f'"sip:train7@example.org","{bob.uri}"' in wait_for(records, "the usage record")[0]


@pytest.mark.parametrize("tcp, parameters", [(True, ""), (False, ";transport=udp;user=ip;gr=urn:uuid:1-2")])
def test_a_target_keeps_its_parameters_and_is_billed_without_them(site, tcp, parameters):
    alice, bob, invite = ring(site, tunnel_offer(), site.agent("bob", tcp), parameters)
    assert invite.start_line == f"INVITE {bob.uri}{parameters} SIP/2.0"
    assert target_of(accept(alice, bob, invite, keyed_answer(2)).body).address == RELAY
    assert site.sessions()[0]["callee_user"] == bob.uri.split(";")[0]


@pytest.mark.parametrize("rest", [f";MADDR={BOB}", f";%6daddr={BOB}", ";transport=tcp?Subject=x",
                                  ";a=b max-time=1", "x" * 240], ids=range(5))
def test_a_target_cannot_steer_the_request_or_add_a_flag(site, rest):
    alice = site.agent("alice")
    alice.send("INVITE", tunnel_offer().replacing(TARGET, TARGET + rest))
    response = alice.response("INVITE")
    assert response.status == 403 and '"227 ' in response.headers["Warning"]


def test_a_large_body_with_any_bytes_arrives_once_and_whole(site):
    binary = b"--part\r\nContent-Type: application/octet-stream\r\n\r\n" + bytes(range(256)) * 80 + b"\r\n"

    def with_binary(content):
        return content._replace(body=content.body.replace(b"--part--", binary + b"--part--"))

    alice, bob, invite = ring(site, with_binary(tunnel_offer()))
    for message in (invite, accept(alice, bob, invite, with_binary(keyed_answer(3)))):
        assert message.body.count(b"Content-Type: application/sdp") == 1
        assert message.body.endswith(binary + b"--part--\r\n")
        assert int(message.headers["Content-Length"]) == len(message.body)
        assert target_of(message.body).address == RELAY


def test_an_offer_in_a_reliable_response_is_answered_in_its_prack(site):
    alice, bob, invite = ring(site, tunnel_offer(4000))
    accept(alice, bob, invite, udp_answer(4001))
    alice.send("INVITE", Supported="100rel")
    invite = bob.request("INVITE")
    bob.respond(invite, 183, udp_answer(4003), **RELIABLE)
    offered = alice.response("INVITE", 183)
    alice.send("PRACK", described(sdp(ALICE, tunnel_line(4002))), RAck="7 2 INVITE")
    prack = bob.request("PRACK")
    assert target_of(prack.body).address == RELAY and remote_ports(site) == [[4002, 4003]]
    bob.respond(prack, 200)
    alice.response("PRACK")

    assert accept(alice, bob, invite, udp_answer(4003)).body == offered.body
    assert not site.sessions()[0]["offer_pending"]


def test_an_offer_in_a_response_is_forgotten_when_its_invite_fails(site):
    alice, bob, invite = ring(site, tunnel_offer(4000))
    accept(alice, bob, invite, udp_answer(4001))
    alice.send("INVITE")
    invite = bob.request("INVITE")
    bob.respond(invite, 183, udp_answer(4003))
    alice.response("INVITE", 183)
    assert site.sessions()[0]["offer_pending"]
    bob.respond(invite, 480)
    assert alice.response("INVITE").status == 480
    assert not site.sessions()[0]["offer_pending"] and remote_ports(site) == [[4000, 4001]]


@pytest.mark.parametrize("method, headers", [("PRACK", {"RAck": "7 1 INVITE"}), ("UPDATE", {})])
def test_an_offer_in_one_early_dialog_leaves_the_other_fork_ringing(site, method, headers):
    alice, bob, invite = ring(site, tunnel_offer(4000))
    bob.respond(invite, 183, udp_answer(4005), tag="other")
    alice.response("INVITE", 183)
    bob.respond(invite, 183, udp_answer(4001), **RELIABLE)
    alice.response("INVITE", 183)
    alice.send(method, described(sdp(ALICE, tunnel_line(4002))), **headers)
    bob.respond(bob.request(method), 200, udp_answer(4001))
    assert target_of(alice.response(method).body).address == RELAY
    assert remote_ports(site) == [[4000, 4005], [4002, 4001]]

    assert target_of(accept(alice, bob, invite, udp_answer(4001)).body).address == RELAY
    assert remote_ports(site) == [[4002, 4001]]


def test_a_pre_established_session_takes_an_emergency_reinvite(site):
    alice, description = site.agent("alice"), msrp_sdp(ALICE, setup="actpass")
    alice.send("INVITE", invitation("sds", description, [], {"pre-established-session-ind": "true"}))
    first = alice.response("INVITE")
    alice.send("ACK")
    alice.send("INVITE", described(description, {"emergency-ind": "true"}))
    second = alice.response("INVITE")
    assert second.status == 200 and path_of(second.body) == path_of(first.body)
    (session,) = site.sessions()
    assert (session["priority"], session["caller_user"]) == ("emergency", "sip:alice@example.org")
