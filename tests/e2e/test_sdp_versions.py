"""What a party is sent has the same bytes as before, or a higher version in o= (RFC 3264 section 8)."""

import re

import pytest

from testbed.bodies import MULTIPART, attribute_of, multipart, sdp, target_of, tunnel_line

FROM_CALLER, FROM_CALLEE = ("a", "b"), ("b", "a")
ALICE, BOB = sdp("192.0.2.10", tunnel_line(5000)), sdp("192.0.2.20", tunnel_line(6000))


def version_of(body):
    return int(re.search(rb"^o=\S+ \S+ (\d+) ", body, re.MULTILINE)[1])


def with_version(body, version):
    return re.sub(rb"(?m)^(o=\S+ \S+) \d+", rb"\1 %d" % version, body)


def test_the_version_rises_whenever_the_relay_changes_its_role(scene):
    chat = scene.chat(scene.client("carol", setup="active"))
    told = [(chat.caller.got, chat.callee.got)]
    for tags in (FROM_CALLEE, FROM_CALLEE, FROM_CALLER):
        chat.negotiate(tags)
        told.append((chat.caller.got, chat.callee.got))
    for bodies in zip(*told):
        assert list(map(version_of, bodies)) == [1, 2, 2, 3]
        assert bodies[1] == bodies[2] and with_version(bodies[3], 1) == bodies[0]
        assert attribute_of(bodies[0], "setup") != attribute_of(bodies[1], "setup")


def test_the_author_s_next_version_is_still_news(scene):
    chat = scene.chat()
    chat.negotiate(FROM_CALLEE)
    assert version_of(chat.call.offer(with_version(chat.callee.sdp(), 2), FROM_CALLEE).body) == 3


def test_a_refused_offer_has_used_its_version(scene):
    chat = scene.chat()
    assert version_of(chat.call.offer(chat.callee.sdp(), FROM_CALLEE).body) == 2
    scene.bed.api.Rollback(session=chat.call.ref(FROM_CALLEE))
    chat.negotiate(FROM_CALLER)
    assert (version_of(chat.caller.got), version_of(chat.callee.got)) == (3, 1)


def test_a_refresh_of_a_tunnel_changes_no_byte(bed):
    call = bed.call()
    for_bob, for_alice = call.offer(ALICE).body, call.answer(BOB).body
    assert [call.offer(BOB, FROM_CALLEE).body, call.answer(ALICE, FROM_CALLEE).body] == [for_alice, for_bob]


@pytest.mark.parametrize("option", [{"answerer": {"hide_topology": True}}, {"answerer": {"family": 2}}],
                         ids=("hiding", "family"))
def test_an_option_that_changes_an_unchanged_offer_raises_its_version(bed, option):
    call = bed.connect("udp")
    changed = call.offer(ALICE, FROM_CALLER, **option).body
    assert version_of(changed) == 2 and with_version(changed, 1) != call.offered
    assert call.offer(ALICE, FROM_CALLER, **option).body == changed


def test_a_new_port_raises_the_version_and_the_length_follows(bed):
    def body(description):
        whole = multipart(with_version(description, 9), None)
        return whole.replace(b"sdp\r\n", b"sdp\r\nContent-Length: %d\r\n" % len(description))

    call = bed.call()
    call.offer(body(ALICE), content_type=MULTIPART, port_policy="PORT_POLICY_ZERO")
    call.answer(BOB, gre_key=7)
    assigning = {"content_type": MULTIPART, "port_policy": "PORT_POLICY_ASSIGN"}
    changed = call.offer(body(ALICE), FROM_CALLER, **assigning).body
    length, description = re.search(rb"Content-Length: (\d+)\r\n\r\n(.*?)\r\n--", changed, re.DOTALL).groups()
    assert (version_of(changed), int(length)) == (10, len(description)) and target_of(changed).port != 0


def test_a_200_that_repeats_the_early_answer_does_not_look_newer_than_an_update(scene):
    chat = scene.chat()
    early = chat.caller.got
    chat.call.offer(with_version(chat.callee.sdp(), 2), FROM_CALLEE)
    scene.bed.api.Rollback(session=chat.call.ref(FROM_CALLEE))
    assert chat.call.answer(chat.callee.sdp(), final=True).body == early


def test_a_group_s_answer_follows_the_inviter_s_role(scene):
    group, carol, dave = scene.group(), scene.client("carol"), scene.client("dave", setup="active")
    group.invite(carol, dave)
    before, carol.setup = carol.got, "passive"
    group.invite(carol, dave)
    assert [(attribute_of(body, "setup"), version_of(body)) for body in (before, carol.got)] == [
        ("passive", 1), ("active", 2)
    ]


def test_versions_and_crossing_offers_outlast_mcrelayd(make_bed):
    bed = make_bed()
    call = bed.connect("udp")
    hidden = call.offer(ALICE, FROM_CALLER, answerer={"hide_topology": True}).body
    call.offer(BOB, FROM_CALLEE)
    bed.relay.stop("mcrelayd")
    bed.start_again()
    bed.api.Rollback(session=call.ref(FROM_CALLER))
    assert call.answer(ALICE, FROM_CALLEE).body == hidden and version_of(hidden) == 2
