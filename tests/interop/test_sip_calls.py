"""SIPp <-> Kamailio with deploy/kamailio <-> SIPp, and the calls' traffic through one relay."""

import pathlib
import shutil
import subprocess
import tempfile

import pytest

from testbed.bodies import path_of, sdp, target_of, tunnel_line
from testbed.sip_bodies import described, feature_tags, invitation
from testbed.sip_calls import (carry, file_offer, keyed_answer, msrp_sdp, msrp_session, tunnel_offer,
                               udp_answer)
from testbed.sip_phone import Phone
from testbed.sip_server import DEPLOY, KAMAILIO_ROOT, kamailio
from testbed.sip_site import ALICE, BOB, SERVER, TARGET, one_test_on, running_site
from testbed.waiting import wait_for

RELAY = "192.0.2.1"
PRIORITY = {"trust": ["resource-priority"], "emergency_values": ["mcpttp.15"]}


@pytest.fixture(scope="module")
def shared_site():
    with running_site({"priority": PRIORITY}, IPCONN_LIMITS="max-bytes=50000", MIN_SESSION_EXPIRES=2) as made:
        yield made


@pytest.fixture
def site(shared_site):
    with one_test_on(shared_site):
        yield shared_site


def wait_until_empty(site):
    wait_for(lambda: not site.sessions(), "the relay to have no session")


def hang_up(site, first, second):
    first.cue("HANG-UP")
    second.request("BYE")
    first.wait_until_done()
    second.wait_until_done()
    wait_until_empty(site)


def reinvite(sender, offer, receiver, answer):
    """Returns the offer and the response as they arrived."""
    sender.prepare(offer)
    receiver.prepare(answer)
    sender.cue("OFFER")
    response = sender.response()
    receiver.request("ACK")
    return receiver.request("INVITE"), response


def carry_both_ways(site, call):
    with site.tunnel(call):
        carry(site)
        carry(site, from_bob=True)


def test_the_shipped_site_file_is_valid():
    with tempfile.TemporaryDirectory(dir=KAMAILIO_ROOT / "tmp") as folder:
        copy = shutil.copytree(DEPLOY / "kamailio", pathlib.Path(folder), dirs_exist_ok=True)
        subprocess.run(kamailio("-c", "-f", f"/tmp/{copy.name}/kamailio.cfg"), check=True)


def test_a_keyed_tunnel_has_a_key_for_each_leg(site):
    call = site.call(tunnel_offer(), keyed_answer(4711))
    assert target_of(call.invite.body) == (RELAY, 0, None)
    assert call.invite.body.endswith(b"</resource-lists>\r\n--part--\r\n")
    assert call.invite.headers["P-Asserted-Service"] == "urn:urn-7:3gpp-service.ims.icsi.mcdata.ipconn"
    keys = {leg["role"]: leg["gre_key"] for leg in site.session(call)["media"][0]["legs"]}
    assert keys["callee"] == 4711 != keys["caller"]
    assert target_of(call.response.body) == (RELAY, 0, keys["caller"])
    carry_both_ways(site, call)
    session = site.session(call)
    assert (session["used_bytes"], session["limits"]["max_bytes"]) == (2000, 50000)
    hang_up(site, call.alice, call.bob)


def test_gre_in_udp_and_a_bye_from_the_callee(site):
    call = site.call(tunnel_offer(4000), udp_answer(4001))
    carry_both_ways(site, call)
    assert site.session(call)["used_bytes"] == 2000
    hang_up(site, call.bob, call.alice)


def test_untidy_bodies_change_only_in_their_addresses_and_key(site):
    binary = b"--part\r\nContent-Type: application/vnd.3gpp.mcdata-signalling\r\n\r\n\x01\xff\r\n--\x80\r\n"
    offer = tunnel_offer().replacing("info+xml\r\n", "info+xml;charset=UTF-8\r\nContent-ID: <a@b>\r\n")
    offer = offer.replacing("<request-type>", '<m:request-type xmlns:m="urn:3gpp:ns:mcdataInfo:1.0"> ')
    offer = offer.replacing("</request-type>", " </m:request-type>")
    key = '<!-- a key --><m:gre-tunnel-key xmlns:m="urn:3gpp:ns:mcdataInfo:1.0"> 0 </m:gre-tunnel-key>'
    answer = keyed_answer(0).replacing("<gre-tunnel-key>0</gre-tunnel-key>", key)
    call = site.call(offer._replace(body=binary + offer.body), answer._replace(body=binary + answer.body))
    assert call.invite.body.startswith(binary) and call.response.body.startswith(binary)
    keys = {leg["role"]: leg["gre_key"] for leg in site.session(call)["media"][0]["legs"]}
    assert keys["callee"] == 0
    assert key.replace(" 0 ", f" {keys['caller']} ").encode() in call.response.body


def test_a_short_message_passes_and_a_long_one_does_not(site):
    call = site.call(invitation("sds", msrp_sdp(ALICE), [TARGET]), described(msrp_sdp(BOB)))
    with (msrp_session(site.alice, call.offer.body, call.response.body) as alice,
          msrp_session(site.bob, call.answer.body, call.invite.body) as bob):
        assert alice.send(b"Platform 4 is closed") == 200
        assert bob.receive_body() == b"Platform 4 is closed"
        assert alice.send(bytes(1001)) == 403
    hang_up(site, call.alice, call.bob)


def test_a_file_at_the_limit_passes(site):
    call = site.call(file_offer(1_000_000), described(msrp_sdp(BOB, "a=recvonly")))
    file = bytes(range(250)) * 400
    with (msrp_session(site.alice, call.offer.body, call.response.body) as alice,
          msrp_session(site.bob, call.answer.body, call.invite.body) as bob):
        assert alice.send(file) == 200
        assert bob.receive_body() == file


def test_a_pre_established_session_is_answered_refreshed_and_used(site):
    relay = site.nodes[0].relay
    indication = {"pre-established-session-ind": "true"}
    offers = [invitation("sds", msrp_sdp(each, setup="actpass"), [], indication) for each in (ALICE, BOB)]
    first, second = (site.dial(offer, call_id) for offer, call_id in zip(offers, ("leg-1", "leg-2")))
    answers = [first.response(), second.response()]
    assert [(each.status, each.headers["Content-Type"]) for each in answers] == [(200, "application/sdp")] * 2
    assert "isfocus" in answers[0].headers["Contact"] and answers[0].headers["Require"] == "timer"

    first.cue("OFFER")
    assert path_of(first.response().body) == path_of(answers[0].body)
    with (msrp_session(site.alice, offers[0].body, answers[0].body) as alice,
          msrp_session(site.bob, offers[1].body, answers[1].body) as bob):
        for leg in ("leg-1", "leg-2"):
            relay.ctl("attach", "--call-id", "chat", "--leg-call-id", leg)
        assert alice.send(b"hello") == 200
        assert bob.receive_body() == b"hello"
    relay.ctl("delete", "--call-id", "chat")

    first.cue("HANG-UP")
    first.wait_until_done()
    relay.ctl("delete", "--call-id", "leg-2")
    second.request("BYE")
    wait_until_empty(site)


def test_a_reinvite_moves_the_tunnel_and_a_refused_one_does_not(site):
    call = site.call(tunnel_offer(4000), udp_answer(4001))
    moved = described(sdp(ALICE, tunnel_line(4002)))
    _, response = reinvite(call.alice, moved.with_headers({"Subject": "refuse"}), call.bob, call.answer)
    assert response.status == 488
    assert not site.session(call)["offer_pending"]
    carry_both_ways(site, call)

    invite, response = reinvite(call.alice, moved, call.bob, call.answer)
    carry_both_ways(site, call._replace(offer=moved, invite=invite, response=response))
    assert site.session(call)["used_bytes"] == 4000


def test_each_side_sees_only_its_own_key_when_the_callee_offers(site):
    call = site.call(tunnel_offer(), keyed_answer(4712))
    key = target_of(call.response.body).key
    from_alice = described(sdp(ALICE, tunnel_line(0)), {"gre-tunnel-key": key})
    invite, response = reinvite(call.bob, call.answer, call.alice, from_alice)
    assert (target_of(invite.body), target_of(response.body)) == ((RELAY, 0, key), (RELAY, 0, 4712))
    carry_both_ways(site, call)


def test_a_reinvite_without_a_body_is_answered_in_the_ack(site):
    call = site.call(tunnel_offer(4000), udp_answer(4001))
    moved = described(sdp(ALICE, tunnel_line(4003)))
    call.alice.prepare(moved)
    call.alice.cue("ASK")
    response, ack = call.alice.response(), call.bob.request("ACK")
    carry_both_ways(site, call._replace(offer=moved, invite=ack, response=response))


def test_cancel_frees_the_session_and_the_call_id(site):
    bob, uri = site.wait_for_call(keyed_answer(1))
    alice = site.dial(tunnel_offer().replacing(TARGET, uri).with_headers({"Subject": "ring"}), "again")
    assert target_of(bob.request("INVITE").body).address == RELAY
    assert alice.response().status == 487
    bob.wait_until_done()
    wait_until_empty(site)
    site.call(tunnel_offer(), keyed_answer(1), "again")


def test_a_second_invite_cannot_take_over_a_call(site):
    call = site.call(tunnel_offer(), keyed_answer(2))
    intruder = site.dial(tunnel_offer(), call.call_id, tag=site.session(call)["from_tag"])
    assert intruder.response().status == 482
    carry_both_ways(site, call)


REFUSALS = {
    "a file over the limit": (file_offer(1_000_001), 403,
                              "220 user not authorised for FD communications due to file size"),
    "broken SDP": (tunnel_offer(70000), 488, None),
    "no Content-Type": (tunnel_offer().with_headers({"Content-Type": None}), 400, None),
    "no mcdata-info": (tunnel_offer().replacing("mcdata-info+xml", "other"), 403, "199 expected MIME bodies"),
    "a DOCTYPE": (tunnel_offer().replacing("<mcdatainfo", "<!DOCTYPE a><mcdatainfo"), 403, "199"),
    "no identity": (tunnel_offer().with_headers({"P-Asserted-Identity": None}), 404, "141 user unknown"),
    "a group": (tunnel_offer().replacing("one-to-one-ipconn", "group-sds"), 404, "142"),
    "no feature tags": (tunnel_offer().with_headers({"Accept-Contact": None}), 403, None),
    "no ICSI": (tunnel_offer().with_headers({"Accept-Contact": "*;+g.3gpp.mcdata.ipconn"}), 403, None),
    "the wrong tags": (tunnel_offer().with_headers({"Accept-Contact": feature_tags("sds")}), 403, None),
    "two targets": (invitation("ipconn", sdp(ALICE, tunnel_line(0)), [TARGET, TARGET]), 403, "227 unable"),
    "a header in the target": (tunnel_offer().replacing(TARGET, f"{TARGET}&#13;&#10;Subject: x"), 403, "227"),
    "the server as target": (tunnel_offer().replacing(TARGET, f"sip:pre-established@{SERVER}"), 404, None),
    "emergency without the right": (tunnel_offer(0, {"emergency-ind": "true"}).with_headers(
        {"P-Asserted-Identity": "<sip:carol@example.org>"}), 403, "233 user not authorised"),
}


@pytest.mark.parametrize("offer, status, warning", REFUSALS.values(), ids=REFUSALS)
def test_a_refusal_has_its_status_and_warning(site, offer, status, warning):
    response = site.dial(offer).response()
    assert response.status == status
    if warning:
        assert response.headers["Warning"].startswith(f'399 mcdata.example.org "{warning}')
    else:
        assert "Warning" not in response.headers
    assert not site.sessions()


def test_only_the_listed_peers_may_call(site):
    stranger = Phone(site.add_host("stranger", "192.0.2.200"), ("192.0.2.200", 5060), site.server.address,
                     tunnel_offer(), "stranger")
    site.phones.callback(stranger.close)
    assert stranger.response().status == 403


def test_header_text_cannot_add_flags(site):
    assert site.dial(tunnel_offer(), "call max-time=1").response().status == 400
    assert site.dial(tunnel_offer(), tag='"a max-time=1"').response().status == 400
    offer = tunnel_offer().with_headers({"Resource-Priority": "mcpttp.15 max-time=1"})
    answer = keyed_answer(3).with_headers({"Content-Type": "multipart/mixed;boundary=part; max-time=1"})
    session = site.session(site.call(offer, answer))
    assert (session["priority"], session["limits"].get("max_time_ms")) == ("normal", None)


def test_an_answer_that_the_relay_refuses_ends_the_call(site):
    call = site.call(tunnel_offer(), keyed_answer("4 max-time=1"))
    assert b"m=" not in call.response.body and BOB.encode() not in call.response.body
    call.alice.request("BYE")
    call.bob.request("BYE")
    wait_until_empty(site)


@pytest.mark.parametrize("user, priority", [("alice", "emergency"), ("carol", "normal")])
def test_resource_priority_counts_for_those_with_the_right(site, user, priority):
    offer = tunnel_offer().with_headers({"Resource-Priority": "dsn.flash, mcpttp.15",
                                         "P-Asserted-Identity": f"<sip:{user}@example.org>"})
    assert site.session(site.call(offer, keyed_answer(5)))["priority"] == priority


def test_priority_is_raised_and_cancelled_by_an_accepted_reinvite(site):
    call = site.call(tunnel_offer(), keyed_answer(6))

    def ask(element, value, subject="accept"):
        offer = described(sdp(ALICE, tunnel_line(0)), {element: value}).with_headers({"Subject": subject})
        reinvite(call.alice, offer, call.bob, call.answer)
        return site.session(call)["priority"]

    assert ask("emergency-ind", "true", subject="refuse") == "normal"
    assert ask("imminentperil-ind", "true") == "imminent-peril"
    assert ask("emergency-ind", "true") == "emergency"
    assert ask("emergency-ind", "false") == "normal"


def test_session_timers_are_negotiated_refreshed_and_enforced(site):
    refusal = site.dial(tunnel_offer().with_headers({"Session-Expires": "1"})).response()
    assert (refusal.status, refusal.headers["Min-SE"]) == (422, "2")

    call = site.call(tunnel_offer(), keyed_answer(7))
    assert call.invite.headers["Session-Expires"] == "1800"
    assert call.response.headers["Session-Expires"] == "1800;refresher=uac"
    refresh = call.offer.with_headers({"Session-Expires": "2"})
    _, response = reinvite(call.alice, refresh, call.bob, call.answer)
    assert (response.headers["Session-Expires"], response.headers["Require"]) == ("2;refresher=uac", "timer")
    call.alice.request("BYE")
    call.bob.request("BYE")
    wait_until_empty(site)
