import re

import pytest

from ice_client import BINDING_REQUEST, ICE_CONTROLLED, IceStream, candidate, new_credentials, stun_message
from messaging import passes, talk
from pre_established import PreEstablished, communicate, story
from testbed import bodies
from testbed.tls import Certificate, TlsStream, tls_context

ICE_ATTRIBUTE = re.compile(rb"^a=(?:ice-|candidate|remote-candidates|end-of-candidates).*", re.MULTILINE)


def ice_client(scene, name, *attributes, kind="active", **options):
    client = scene.client(name, **{"setup": "active", **options})
    client.attributes = (*new_credentials(), candidate(client.address, "", "UDP"),
                         candidate(client.address, kind), *attributes)
    return client


def ice_leg(scene, name, *attributes, **options):
    return PreEstablished(ice_client(scene, name, *attributes, **options), connect=False)


@pytest.fixture
def dave(scene):
    """Without ICE."""
    return PreEstablished(scene.client("dave", setup="active"))


@pytest.fixture
def carol(scene, dave):
    """In a communication with Dave, and not yet connected."""
    leg = ice_leg(scene, "carol")
    communicate(leg, dave)
    return leg


@pytest.mark.parametrize("family, address, kind", [(0, "192.0.2.1", "active"), (1, "2001:db8::1", "so")])
def test_the_relay_is_a_lite_agent_with_one_passive_candidate(scene, dave, family, address, kind):
    carol = ice_leg(scene, "carol", family=family, kind=kind, setup="actpass")
    answer = carol.client.got
    assert b"\r\na=ice-lite\r\n" in answer.split(b"m=")[0]
    assert bodies.attribute_of(answer.split(b"m=")[0], "ice-options") == "ice2"
    assert re.fullmatch(r"[A-Za-z0-9+/]{4,32}", bodies.attribute_of(answer, "ice-ufrag"))
    assert re.fullmatch(r"[A-Za-z0-9+/]{22,256}", bodies.attribute_of(answer, "ice-pwd"))
    assert answer.count(b"a=candidate:") == 1
    assert re.fullmatch(rf"\w+ 1 TCP \d+ {address} 2855 typ host tcptype passive",
                        bodies.attribute_of(answer, "candidate"))
    assert bodies.target_of(answer)[:2] == (address, 2855)

    communicate(carol, dave)
    peer = carol.client.on(IceStream(carol.client).nominated())
    assert passes(dave.peer, peer, bytes(range(256)) * 1000)
    assert passes(peer, dave.peer, bytes(range(256)) * 1000)


def test_credentials_may_stand_at_the_session_level(scene):
    client = ice_client(scene, "carol")
    client.attributes, credentials = client.attributes[2:], client.attributes[:2]
    client.sdp = lambda: bodies.sdp(client.address, *credentials, client.line())
    PreEstablished(client, connect=False)
    client.connect(IceStream(client).nominated())


def test_an_offer_without_a_usable_candidate_works_without_ice(scene, dave):
    udp, passive, active = (candidate("192.0.2.30", *how) for how in (("", "UDP"), ("passive",), ("active",)))
    for attributes in ((*new_credentials(), udp, passive), new_credentials(), (active,),
                       (*new_credentials(), "a=candidate:nonsense")):
        carol = PreEstablished(scene.client("carol", setup="active", attributes=attributes))
        assert not ICE_ATTRIBUTE.search(carol.client.got)
        communication = communicate(carol, dave)
        assert talk(carol.peer, dave.peer)
        communication.delete()


def test_a_check_with_wrong_credentials_is_refused(scene, carol, dave):
    stream, other = IceStream(carol.client), IceStream(ice_leg(scene, "erin").client)
    ours, theirs = stream.user_name.split(":")
    assert stream.check(nominate=True, password=stream.password.swapcase()) == 401
    assert stream.check(nominate=True, password=other.password) == 401
    assert stream.check(nominate=True, password=None) == 400
    for user_name in (f"{theirs}:{ours}", f"{ours}:other", ours, other.user_name):
        assert stream.check(nominate=True, user_name=user_name) == 401
    assert stream.check(nominate=True, role=ICE_CONTROLLED) == 487

    peer = carol.client.on(stream)
    peer.link.write(peer.chunk(b"let me in"))
    assert peer.link.until_closed() == []
    scene.expect_closed(ice_failed=1)
    assert talk(carol.client.on(IceStream(carol.client).nominated()), dave.peer)


def test_a_connection_is_closed_at_its_sixteenth_wrong_check(scene, carol):
    stream = IceStream(carol.client)
    assert {stream.check(password="guess") for _ in range(15)} == {401}
    stream.send_frame(stun_message(BINDING_REQUEST, bytes(12), {}, "guess"))
    scene.expect_closed(ice_failed=1)


def test_the_path_alone_does_not_open_an_ice_leg(scene, carol):
    assert carol.client.on(carol.client.dial()).send(b"without ICE") == 403
    by_another_check = IceStream(ice_leg(scene, "erin").client).nominated()
    assert carol.client.on(by_another_check).send(b"with Erin's check") == 403
    scene.expect_refused(untrusted=2)


def test_a_check_binds_nothing_but_a_send_after_it_does(carol, dave):
    first, second = IceStream(carol.client), IceStream(carol.client)
    assert (first.check(), second.check()) == (200, 200)
    assert talk(carol.client.on(second), dave.peer)


def test_a_nomination_moves_the_leg(events, carol, dave):
    old = carol.client.on(IceStream(carol.client).nominated())
    assert story(events, carol.call, 1)[0].startswith("leg_connected")
    stream = IceStream(carol.client)
    assert stream.check() == 200
    assert talk(dave.peer, old)
    assert talk(dave.peer, carol.client.on(stream.nominated()))


def test_checks_and_stun_in_a_body_do_not_mix_with_the_stream(carol, dave):
    stream = IceStream(carol.client).nominated()
    peer = carol.client.on(stream)
    request = peer.chunk(b"cut by a check")
    stream.send_frame(bytes(request)[:-30])
    assert stream.check() == 200
    stream.send_frame(b"")
    stream.send_frame(bytes(request)[-30:])
    assert (peer.status_of(request), dave.peer.receive_body()) == (200, b"cut by a check")
    assert passes(dave.peer, peer, stun_message(BINDING_REQUEST, bytes(12), {}, stream.password) * 1000)


@pytest.mark.parametrize("connection", ["same", "new"])
def test_a_restart_changes_the_credentials_while_the_old_connection_carries_on(carol, dave, connection):
    client, before = carol.client, carol.client.got
    stream = IceStream(client).nominated()
    peer = client.on(stream)
    assert carol.offer() == before

    stale = IceStream(client)
    client.attributes = (*new_credentials(), *client.attributes[2:])
    after = carol.offer()
    for name in ("ice-ufrag", "ice-pwd"):
        assert bodies.attribute_of(after, name) != bodies.attribute_of(before, name)
    assert bodies.path_of(after) == bodies.path_of(before)
    assert stale.check(nominate=True) == 401
    assert talk(peer, dave.peer)

    if connection == "new":
        stream = IceStream(client)
    stream.take_credentials(client)
    assert talk(dave.peer, client.on(stream.nominated()))


def test_credentials_end_with_their_session(carol):
    stream = IceStream(carol.client)
    carol.call.delete()
    assert stream.check() == 401


def test_tls_runs_inside_the_frames_and_still_needs_the_right_certificate(scene, dave, tmp_path):
    own, other = Certificate(tmp_path, "carol"), Certificate(tmp_path, "mallory")
    carol = ice_leg(scene, "carol", own.attribute(), scheme="msrps")
    communicate(carol, dave)
    assert dave.peer.send(b"secret") == 200

    in_clear = carol.client.on(IceStream(carol.client).nominated())
    impostor = carol.client.on(TlsStream(IceStream(carol.client).nominated(), tls_context(other)))
    assert impostor.send(b"hello") == 403
    in_clear.link.write(in_clear.chunk(b"hello"))
    assert not any(frame.kind == "SEND" for frame in [in_clear.link.read(), *impostor.link.unclaimed])

    stream = IceStream(carol.client).nominated()
    secured = TlsStream(stream, tls_context(own))
    assert secured.peer_fingerprint() == bodies.attribute_of(carol.client.got, "fingerprint")
    assert stream.check() == 200
    peer = carol.client.on(secured)
    assert peer.receive_body() == b"secret"
    assert talk(peer, dave.peer)


def test_a_group_s_member_may_use_ice(scene):
    group = scene.group()
    (dave,) = group.join("dave")
    carol = group.add(ice_client(scene, "carol"))
    assert talk(dave, carol.on(IceStream(carol).nominated()))


@pytest.mark.parametrize("kind", ["tunnel", "msrp_splice", "msrp_relay", "group"])
def test_no_candidate_leads_round_the_relay_in_other_sessions(scene, kind):
    def body(client):
        line = bodies.tunnel_line(5000, *client.attributes) if kind == "tunnel" else client.line()
        return bodies.sdp(client.address, "a=ice-lite", "a=ice-options:ice2", *new_credentials(), line)

    more = ("a=remote-candidates:1 192.0.2.99 5000", "a=end-of-candidates")
    carol, dave = (ice_client(scene, name, *more, setup=setup, cema=kind == "msrp_splice")
                   for name, setup in (("carol", "actpass"), ("dave", "passive")))
    call = scene.bed.call()
    dave.got = call.offer(body(carol), group=kind == "group").body
    carol.got = call.answer(body(dave)).body
    assert scene.bed.relay.ctl_json("show", "--call-id", call.id)["kind"].replace("-", "_") == kind
    assert ICE_ATTRIBUTE.findall(dave.got) == ICE_ATTRIBUTE.findall(carol.got) == []
    if kind in ("msrp_relay", "group"):
        assert talk(carol.join(), dave.join())
