import shutil
import signal
import ssl
import types
import warnings

import pytest

from bed import refusal
from conftest import running, scene_on
from messaging import passes, talk
from testbed import bodies
from testbed.tls import Certificate, TlsStream, tls_context
from testbed.waiting import wait_for


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """The CA has signed for the relay, Carol and Dave. The others have signed for themselves."""
    folder = tmp_path_factory.mktemp("pki")
    ca = Certificate(folder, "ca")
    return types.SimpleNamespace(
        ca=ca,
        relay=Certificate(folder, "relay", "IP:192.0.2.1", issuer=ca),
        renewed=Certificate(folder, "renewed", "IP:192.0.2.1", issuer=ca),
        carol=Certificate(folder, "carol", "IP:192.0.2.30", "DNS:carol.example.org", issuer=ca),
        dave=Certificate(folder, "dave", "IP:2001:db8::40", issuer=ca),
        erin=Certificate(folder, "erin"),
        mallory=Certificate(folder, "mallory", "IP:192.0.2.30", "IP:2001:db8::40"),
    )


def install(pki, files):
    shutil.copy(pki.ca.path, files["ca"])
    shutil.copy(pki.relay.path, files["certificate"])
    shutil.copy(pki.relay.key, files["private_key"])
    return files


@pytest.fixture(scope="module")
def files(pki, tmp_path_factory):
    """The copies that the relay reads."""
    folder = tmp_path_factory.mktemp("relay")
    return install(pki, {setting: str(folder / setting) for setting in ("certificate", "private_key", "ca")})


@pytest.fixture(scope="module")
def ca_bed(files):
    with running(msrp=files) as made:
        yield made


@pytest.fixture
def ca_scene(ca_bed):
    """Unlike `scene`, whose relay has signed for itself and has no CA."""
    with scene_on(ca_bed) as made:
        yield made


def secure(scene, name, *attributes, **options):
    return scene.client(name, scheme="msrps", attributes=attributes, **options)


def dial(client, certificate, **options):
    return client.on(TlsStream(client.dial(), tls_context(certificate, **options)))


def pick_up(client, certificate, **options):
    return TlsStream(client.pick_up(), tls_context(certificate, server=True, **options))


def member(scene, *attributes, name="carol"):
    """A client with TLS, and the connected peer of the only other member of its group, which has none."""
    group = scene.group()
    (other,) = group.join("frank")
    return group.add(secure(scene, name, *attributes, setup="active")), other


def announced(scene, pki):
    answer = scene.group().add(secure(scene, "erin", pki.erin.attribute())).got
    return bodies.attribute_of(answer, "fingerprint")


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])
def test_fingerprints_hold_whichever_side_connects(scene, pki, version):
    carol = secure(scene, "carol", pki.erin.attribute("sha-1").lower())
    dave = secure(scene, "dave", pki.dave.attribute("sha-512"), setup="passive")
    scene.chat(carol, dave)
    for client in (carol, dave):
        assert b" TCP/TLS/MSRP " in client.got and client.got.count(b"a=fingerprint:") == 1
        assert bodies.path_of(client.got).startswith("msrps://192.0.2.1:2855/")

    caller = dial(carol, pki.erin, version=version)
    assert caller.link.stream.peer_fingerprint() == bodies.attribute_of(carol.got, "fingerprint")
    callee = dave.accept(pick_up(dave, pki.dave, version=version))
    assert talk(caller, callee)
    assert passes(caller, callee, bytes(range(256)) * 1000)


def test_the_ca_vouches_for_parties_without_a_fingerprint_and_for_the_relay(ca_scene, pki):
    carol, dave = secure(ca_scene, "carol"), secure(ca_scene, "dave", setup="passive", family=1)
    ca_scene.chat(carol, dave)
    caller = dial(carol, pki.carol, trusting=pki.ca)
    callee = dave.accept(pick_up(dave, pki.dave, trusting=pki.ca))
    assert talk(caller, callee)
    assert callee.link.stream.peer_fingerprint() == pki.relay.fingerprint()
    assert bodies.attribute_of(dave.got, "fingerprint") == pki.relay.fingerprint()


def test_the_ca_must_have_signed_for_the_host_in_the_path(ca_scene, pki):
    carol, frank = member(ca_scene)
    for wrong in (pki.dave, pki.mallory, None):
        assert dial(carol, wrong).send(b"hello") == 403
    ca_scene.expect_refused(untrusted=3)
    assert talk(dial(carol, pki.carol), frank)

    for host, status in (("carol.example.org", 200), ("dave.example.org", 403)):
        named = secure(ca_scene, "carol", setup="active")
        named.path = named.path.replace(named.address, host)
        assert dial(ca_scene.group().add(named), pki.carol).bind() == status


def test_only_the_strongest_fingerprint_counts_and_it_overrules_the_ca(ca_scene, pki):
    carol, frank = member(ca_scene, pki.mallory.attribute("sha-1"), pki.erin.attribute())
    assert frank.send(b"secret") == 200
    for wrong in (pki.mallory, pki.carol, None):
        impostor = dial(carol, wrong)
        assert (impostor.bind(), impostor.send(b"hello"), impostor.link.unclaimed) == (403, 403, [])
    ca_scene.expect_refused(untrusted=6)

    peer = dial(carol, pki.erin)
    assert peer.bind() == 200 and peer.receive_body() == b"secret"
    assert passes(peer, frank, b"the first that counts")


def test_the_relay_sends_nothing_to_a_server_with_the_wrong_certificate(scene, pki):
    carol = secure(scene, "carol", pki.carol.attribute())
    dave = secure(scene, "dave", pki.dave.attribute(), setup="passive")
    scene.chat(carol, dave)
    caller = dial(carol, pki.carol)
    assert caller.send(b"secret") == 200

    assert dave.on(pick_up(dave, pki.mallory)).link.until_closed() == []
    scene.expect_closed(tls_failed=1)
    assert dave.accept(pick_up(dave, pki.dave)).receive_body() == b"secret"


def test_a_leg_with_tls_is_closed_to_plain_tcp(scene, pki):
    carol, frank = member(scene, pki.carol.attribute())
    in_clear = carol.on(carol.dial())
    assert (in_clear.bind(), in_clear.send(b"hello")) == (403, 403)
    scene.expect_refused(untrusted=2)
    assert talk(dial(carol, pki.carol), frank)


def test_a_re_invite_with_another_fingerprint_shuts_out_the_old_certificate(scene, pki):
    group = scene.group()
    (frank,) = group.join("frank")
    carol = group.add(secure(scene, "carol", pki.carol.attribute(), setup="active"))
    assert talk(dial(carol, pki.carol), frank)

    carol.attributes = (pki.erin.attribute(),)
    group.add(carol)
    assert frank.send(b"secret") == 200
    peer = dial(carol, pki.erin)
    assert peer.bind() == 200 and peer.receive_body() == b"secret"


def test_an_offer_that_nothing_could_vouch_for_is_refused(scene, pki):
    for attributes in ((), (pki.carol.attribute("md5"),)):
        offer = secure(scene, "carol", *attributes).sdp()
        assert "fingerprint" in refusal(lambda: scene.bed.call().offer(offer))
    assert not scene.bed.api.ListSessions().sessions


def test_tls_1_1_is_refused(scene, pki):
    carol, _ = member(scene, pki.carol.attribute())
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        context = tls_context(pki.carol, version=ssl.TLSVersion.TLSv1_1)
    context.set_ciphers("DEFAULT:@SECLEVEL=0")
    with pytest.raises(ssl.SSLError, match="ALERT_PROTOCOL_VERSION"):
        TlsStream(carol.dial(), context)
    scene.expect_closed(tls_failed=1)


def test_a_forged_record_closes_the_connection_and_the_leg_may_bind_again(scene, pki):
    carol, frank = member(scene, pki.carol.attribute())
    peer = dial(carol, pki.carol)
    assert talk(peer, frank)
    peer.link.stream.below.sendall(b"\x17\x03\x03\x00\x20" + bytes(32))
    scene.expect_closed(tls_failed=1)
    assert talk(dial(carol, pki.carol), frank)


@pytest.fixture
def replace(ca_scene, pki, files):
    """Overwrites one of the relay's files, and puts all back afterwards."""
    yield lambda setting, source: shutil.copy(source, files[setting])
    install(pki, files)
    wait_for(lambda: announced(ca_scene, pki) == pki.relay.fingerprint(), "the first certificate")


def test_new_files_count_once_they_are_usable_and_open_connections_go_on(ca_scene, pki, files, replace):
    def presented():
        return dial(carol, pki.carol).link.stream.peer_fingerprint()

    def complaints():
        return ca_scene.bed.relay.log("mcrelay-dataplane").count(f"{files['private_key']} is not the key of")

    carol, frank = member(ca_scene)
    peer = dial(carol, pki.carol)
    assert talk(peer, frank)

    replace("certificate", pki.renewed.path)
    wait_for(complaints, "the relay to complain")
    assert presented() == announced(ca_scene, pki) == pki.relay.fingerprint()
    assert complaints() == 1

    replace("ca", pki.mallory.path)
    replace("private_key", pki.renewed.key)
    wait_for(lambda: announced(ca_scene, pki) == pki.renewed.fingerprint(), "the new fingerprint in SDP")
    assert presented() == pki.renewed.fingerprint()
    assert talk(peer, frank)
    newcomer, _ = member(ca_scene)
    assert (dial(newcomer, pki.carol).bind(), dial(newcomer, pki.mallory).bind()) == (403, 200)


def test_the_self_signed_certificate_outlives_a_reboot(make_bed, pki):
    bed = make_bed()
    with scene_on(bed) as scene:
        before = announced(scene, pki)
        for daemon in list(bed.relay.processes):
            bed.relay.stop(daemon, signal.SIGKILL)
        shutil.rmtree(bed.relay.socket.parent)
        bed.start_again()
        assert announced(scene, pki) == before


def test_the_dataplane_does_not_start_with_the_wrong_key(make_bed, pki):
    certificate, key = str(pki.relay.path), str(pki.erin.key)
    relay = make_bed(start=False, msrp={"certificate": certificate, "private_key": key}).relay
    relay.launch("mcrelay-dataplane")
    assert relay.processes.pop("mcrelay-dataplane").wait(timeout=60) > 0
    assert f"{key} is not the key of msrp.certificate {certificate}" in relay.log("mcrelay-dataplane")
