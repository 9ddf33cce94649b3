"""Who a session, and each member of it, is billed to."""

import json

import pytest

from bed import refusal
from ng_calls import NgCall, messages, serving_ng, tunnel
from sip_side import with_info

CLAIM = "<mcdata-calling-user-id>sip:train99@example.org</mcdata-calling-user-id>"


@pytest.fixture(scope="module")
def ng_bed():
    with serving_ng() as made:
        yield made


@pytest.fixture
def bed(ng_bed):
    yield ng_bed
    ng_bed.reset()


def record_of(call):
    call.bed.api.DeleteSession(session={"call_id": call.id})
    records = map(json.loads, call.bed.relay.ctl("usage", "--json").splitlines())
    return next(each["session"] for each in records if each["session"]["call_id"] == call.id)


def users_of(session):
    return {member["name"]: member["user"] for member in session["members"]}


def test_ng_names_both_parties_whatever_the_body_claims(bed):
    call, claim = NgCall(bed), with_info(CLAIM, tunnel(bed.alice))
    call("offer", sdp=claim["body"], content_type=claim["content_type"], from_user="sip:train7@example.org",
         to_user="sip:dispatch@example.org")
    assert call("query")["to-user"] == "sip:dispatch@example.org"
    call("answer", ("a", "b"), sdp=tunnel(bed.bob), to_user="sip:desk2@example.org")
    record = record_of(call)
    assert record["caller_user"] == "sip:train7@example.org"
    assert record["callee_user"] == "sip:desk2@example.org"


@pytest.mark.parametrize("asserted, billed", [
    ("<sip:train7@example.org>", "sip:train7@example.org"),
    ('<tel:+15550107>, "Train, <7>" <sip:train7@example.org>', "sip:train7@example.org"),
    ("<tel:+15550107>", "tel:+15550107"),
    ("", "sip:train99@example.org"),
])
def test_a_whole_message_is_billed_to_its_asserted_identity(bed, asserted, billed):
    claim = with_info(CLAIM, tunnel(bed.alice))
    head = (f"INVITE sip:b@x SIP/2.0\r\nCall-ID: {bed.call().id}\r\nFrom: <sip:a@x>;tag=a\r\n"
            f"To: <sip:b@x>\r\nP-Asserted-Identity: {asserted}\r\n"
            f"Content-Type: {claim['content_type']}\r\n\r\n")
    assert bed.api.Offer(body=head.encode() + claim["body"]).session.caller_user == billed


def test_each_member_of_a_group_has_its_user_however_it_joined(bed):
    group, leg, claim = NgCall(bed), NgCall(bed), with_info(CLAIM, messages(bed.bob))
    group("offer", sdp=messages(bed.alice), flags=["group"], from_user="sip:chair@x", to_user="sip:group@x")
    group("answer", ("a", "b"), sdp=messages(bed.bob), to_user="sip:invited@x")
    group("offer", ("c",), sdp=messages(bed.bob), member="c", from_user="sip:late@x")
    bed.api.AddMember(session={"call_id": group.id}, member="d", **claim)
    bed.api.AddMember(session={"call_id": group.id}, member="c", **with_info(CLAIM, messages(bed.bob)))
    leg("offer", ("e",), sdp=messages(bed.bob), flags=["pre-establish"], from_user="sip:waiting@x")
    group("query", attach_leg=leg.id)
    group("offer", ("f",), sdp=messages(bed.bob), member="f", from_user="sip:leaver@x")
    with bed.watch() as events:
        group("delete", member="f")
        assert events.until("member_left f").member.user == "sip:leaver@x"

    bed.relay.stop("mcrelayd")
    bed.start_again()
    assert [each["call_id"] for each in bed.relay.ctl_json("list", "--user", "invited")] == [group.id]
    assert b"sip:late@x" in bed.relay.ctl("show", "--call-id", group.id)
    record = record_of(group)
    assert (record["caller_user"], record["callee_user"]) == ("sip:chair@x", "sip:group@x")
    assert users_of(record) == {"a": "sip:chair@x", "b": "sip:invited@x", "c": "sip:late@x",
                                "d": "sip:train99@example.org", "e": "sip:waiting@x"}


def test_a_communication_is_billed_to_the_users_of_its_legs(bed, tmp_path):
    call, legs, body = bed.call(), [bed.call(), bed.call()], tmp_path / "offer.sdp"
    for leg, name in zip(legs, ("first", "second")):
        body.write_bytes(messages(bed.alice))
        bed.relay.ctl("pre-establish", "--call-id", leg.id, "--from-tag", name, "--from-user",
                      f"sip:{name}@x", str(body))
    bed.relay.ctl("attach", "--call-id", call.id, "--leg-call-id", legs[0].id)
    bed.relay.ctl("attach", "--call-id", call.id, "--leg-call-id", legs[1].id, "--from-user", "sip:alias@x")
    record = record_of(call)
    assert (record["caller_user"], record["callee_user"]) == ("sip:first@x", "sip:alias@x")
    assert users_of(record_of(legs[1])) == {"second": "sip:second@x"}


def test_the_members_of_a_one_to_one_call_are_its_users(bed):
    call = NgCall(bed)
    call("offer", sdp=messages(bed.alice), from_user="sip:a@x", to_user="sip:b@x")
    call("answer", ("a", "b"), sdp=messages(bed.bob))
    assert users_of(record_of(call)) == {"a": "sip:a@x", "b": "sip:b@x"}


def test_a_member_s_user_is_limited_in_length(bed):
    told = refusal(lambda: bed.api.AddMember(session=bed.call().name, member="m", group=True, user="u" * 257,
                                             body=messages(bed.alice)))
    assert "longer than 256 bytes" in told and not bed.api.ListSessions().sessions
