"""Parties, and relays before them, that SDP gives by name. Also TLS in which only the server is known."""

import contextlib
import select
import socket
import types

import pytest

from bed import NUMBERS, refusal
from conftest import running, scene_on
from messaging import talk
from names import Names
from testbed import bodies
from testbed.tls import Certificate, TlsStream, tls_context
from testbed.waiting import wait_for


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pki")
    return types.SimpleNamespace(carol=Certificate(folder, "carol"), dave=Certificate(folder, "dave"))


@contextlib.contextmanager
def running_with_names(**msrp):
    with running(start=False, msrp=msrp) as bed, contextlib.closing(Names(bed)) as bed.names:
        bed.relay.start()
        yield bed


@pytest.fixture(scope="module")
def named_bed():
    with running_with_names() as made:
        yield made


@pytest.fixture
def scene(named_bed):
    with scene_on(named_bed) as made:
        yield made


def new_name(scene, *addresses):
    name = f"host{next(NUMBERS)}.example.net"
    if addresses:
        scene.bed.names.records[name] = addresses
    return name


def is_called(listener):
    return bool(select.select([listener], [], [], 0)[0])


def behind(scene, name, family=0):
    """Dave, behind a relay of that name on Carol's host. He picks up for it, and `own` is his own port."""
    dave, hop = scene.client("dave", setup="passive"), scene.client("hop", "carol", family=family)
    dave.path = f"msrp://{name}:{hop.port}/hop;tcp {dave.path}"
    dave.own, dave.listener = dave.listener, hop.listener
    return dave


@pytest.mark.parametrize("source", ("hosts file", "A", "AAAA"))
def test_the_relay_connects_to_the_first_uri_and_not_to_the_endpoint_behind_it(scene, source):
    name = new_name(scene, *{"A": ["192.0.2.30"], "AAAA": ["2001:db8::30"]}.get(source, []))
    scene.bed.names.hosts_file.write_text(f"192.0.2.30 {name}\n" if source == "hosts file" else "")
    dave = behind(scene, name, family=int(source == "AAAA"))
    assert talk(*scene.chat(callee=dave).join()) and not is_called(dave.own)


def test_a_member_and_a_party_with_a_name_in_its_connection_line_are_found(scene):
    name = new_name(scene, "192.0.2.40")
    group, dave = scene.group(), scene.client("dave", setup="passive")
    dave.path, dave.address = dave.path.replace(dave.address, name), name
    (carol,) = group.join("carol")
    assert bodies.attribute_of(group.add(dave).got, "setup") == "active"
    assert talk(carol, dave.accept())


def test_the_next_address_is_tried_when_one_refuses(scene):
    dave = behind(scene, new_name(scene, "192.0.2.40", "192.0.2.30"))
    assert talk(*scene.chat(callee=dave).join())


def test_a_slow_name_holds_up_no_other(scene):
    names, slow = scene.bed.names, new_name(scene, "192.0.2.30")
    names.silent.add(slow)
    chat = scene.chat(callee=behind(scene, slow))
    carol = chat.caller.join()
    assert carol.send(b"patience") == 200
    wait_for(lambda: slow in names.asked, "the query")
    assert talk(*scene.chat(callee=behind(scene, new_name(scene, "192.0.2.30"))).join())
    names.speak()
    assert chat.callee.accept().receive_body() == b"patience"


def test_an_unknown_relay_is_counted_and_logged_and_its_endpoint_is_not_called(scene):
    name = new_name(scene)
    dave = behind(scene, name)
    chat = scene.chat(callee=dave)
    wait_for(lambda: scene.counted("closed").get("unresolved"), "the look-up to fail")
    assert "cannot connect to the MSRP host" in scene.bed.relay.log("mcrelay-dataplane")
    scene.bed.names.records[name] = ["192.0.2.30"]
    assert talk(*chat.join()) and not is_called(dave.own)


@pytest.mark.parametrize("case", ("unknown", "silent", "relay in the media line"))
def test_the_media_line_stands_in_for_a_name_that_is_not_found(scene, case):
    name, dave = new_name(scene), scene.client("dave", setup="passive")
    dave.path = dave.path.replace(dave.address, name)
    if case == "silent":
        scene.bed.names.silent.add(name)
    elif case == "relay in the media line":
        dave.path += " msrp://192.0.2.41:7001/dave;tcp"
    assert talk(*scene.chat(callee=dave).join())


def test_a_name_does_not_lead_the_relay_to_its_own_host(scene):
    service = scene.keep(scene.bed.host.socket(socket.AF_INET6, socket.SOCK_STREAM))
    service.bind(("::", 0))
    service.listen()
    name = new_name(scene, "127.0.0.1", "::1", "::ffff:127.0.0.1", "0.0.0.0", "192.0.2.1", "2001:db8::1")
    dave = scene.client("dave", setup="passive")
    dave.path = f"msrp://{name}:{service.getsockname()[1]}/hop;tcp {dave.path}"
    scene.chat(callee=dave)
    wait_for(lambda: scene.counted("closed").get("unresolved"), "the addresses to be refused")
    assert not is_called(service) and not is_called(dave.listener)


def test_a_name_is_kept_over_a_restart():
    with running_with_names() as bed, scene_on(bed) as scene:
        chat = scene.chat(callee=behind(scene, new_name(scene, "192.0.2.30")))
        assert talk(*chat.join())
        for daemon in list(bed.relay.processes):
            bed.relay.stop(daemon)
        bed.start_again()
        assert talk(*chat.join())


def secure(scene, name, *attributes, **options):
    return scene.client(name, scheme="msrps", attributes=attributes, **options)


def test_the_relay_says_which_server_it_wants_and_shares_no_connection_between_names(scene, pki):
    asked, listener = [], scene.client("dave").listener
    context = tls_context(pki.dave, server=True)
    context.sni_callback = lambda _socket, name, _context: asked.append(name)
    first, second = new_name(scene, "192.0.2.40"), new_name(scene, "192.0.2.40")
    for host in (first, f"{second}.", "192.0.2.40"):
        dave = secure(scene, "dave", pki.dave.attribute(), setup="passive", listener=listener)
        dave.path = dave.path.replace(dave.address, host)
        scene.group().add(dave)
        dave.accept(TlsStream(dave.pick_up(), context))
    assert asked == [first, second, None]


def test_a_setting_admits_clients_that_have_no_certificate(make_bed, pki):
    def dial(client, certificate=None):
        return client.on(TlsStream(client.dial(), tls_context(certificate)))

    with scene_on(make_bed(msrp={"require_client_certificate": False})) as scene:
        group = scene.group()
        (frank,) = group.join("frank")
        carol = group.add(secure(scene, "carol"))
        assert carol.on(carol.dial()).bind() == 403
        peer = dial(carol)
        assert peer.link.stream.peer_fingerprint() == bodies.attribute_of(carol.got, "fingerprint")
        assert talk(peer, frank)

        pinned = group.add(secure(scene, "pinned", pki.carol.attribute()))
        assert [dial(pinned, each).bind() for each in (None, pki.dave, pki.carol)] == [403, 403, 200]
        listener = secure(scene, "dave", setup="passive")
        assert "cannot check its certificate" in refusal(lambda: group.add(listener))
