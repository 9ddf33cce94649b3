"""What the message relay writes in SDP, and who then connects to whom."""

import re
import select
import socket

import pytest

from bed import refusal
from messaging import KERNEL_ADDRESSES, passes, talk
from testbed.api import messages
from testbed.bodies import attribute_of, first_hop, msrp_line, msrp_path, path_of, sdp, target_of

PORT_ADDRESSES = ("192.0.2.1", "2001:db8::1")


def kind_of(call):
    return messages().SessionKind.Name(call.show().kind).removeprefix("SESSION_KIND_").lower()


def check_anchored(chat, caller_side, callee_side):
    for party, peer, address in ((chat.caller, chat.callee, caller_side),
                                 (chat.callee, chat.caller, callee_side)):
        assert target_of(party.got)[:2] == first_hop(path_of(party.got)) == (address, 2855)
        assert path_of(party.got).split()[1:] == [peer.path]
    assert kind_of(chat.call) == "msrp_relay"


def test_only_the_address_port_path_and_setup_change(scene):
    extras = ("a=max-size:5000", "a=accept-wrapped-types:text/plain", "a=x-unknown: kept ")
    carol = scene.client("carol", setup="active", attributes=extras)
    chat = scene.chat(carol)
    relay_uri = path_of(chat.callee.got).split()[0]
    assert chat.callee.got.decode() == (
        carol.sdp().decode()
        .replace("c=IN IP4 192.0.2.30", "c=IN IP4 192.0.2.1")
        .replace("m=message 9 ", "m=message 2855 ")
        .replace("a=path:", f"a=path:{relay_uri} ")
        .replace("a=setup:active", "a=setup:actpass")
    )


def test_each_leg_s_uri_is_its_own_and_long_enough_for_80_random_bits(scene):
    chats = [scene.chat() for _ in range(10)]
    uris = [path_of(party.got).split()[0] for chat in chats for party in (chat.caller, chat.callee)]
    ids = [re.fullmatch(r"msrp://192\.0\.2\.1:2855/([\w.~+=/-]{14,});tcp", uri)[1] for uri in uris]
    assert len({each[:8] for each in ids}) == len({each[-8:] for each in ids}) == 20


@pytest.mark.parametrize("answered", ("passive", "active", None))
@pytest.mark.parametrize("offered, reply", [("actpass", "passive"), ("active", "passive"), (None, "passive"),
                                            ("passive", "active")])
def test_each_leg_has_its_own_setup(scene, offered, reply, answered):
    chat = scene.chat(scene.client("carol", setup=offered), scene.client("dave", setup=answered))
    assert attribute_of(chat.callee.got, "setup") == "actpass"
    assert attribute_of(chat.caller.got, "setup") == reply
    carol = chat.caller.connect() if reply == "passive" else chat.caller.accept()
    dave = chat.callee.connect() if answered == "active" else chat.callee.accept()
    assert talk(carol, dave)
    assert scene.stats().connections == 2


@pytest.mark.parametrize("setup", ("passive", "active"))
@pytest.mark.parametrize("families", [(0, 0), (1, 1), (0, 1), (1, 0)], ids=str)
@pytest.mark.parametrize("where, addresses", [("scene", PORT_ADDRESSES), ("kernel_scene", KERNEL_ADDRESSES)],
                         ids=("port", "kernel"))
def test_either_family_on_either_leg(request, where, addresses, families, setup):
    scene = request.getfixturevalue(where)
    chat = scene.chat(scene.client("carol", family=families[0]),
                      scene.client("dave", family=families[1], setup=setup),
                      offer={"answerer": {"family": families[1] + 1}})
    check_anchored(chat, *(addresses[family] for family in families))
    carol, dave = chat.join()
    assert dave.link.stream.getpeername()[0] == addresses[families[1]]
    assert talk(carol, dave) and passes(carol, dave, bytes(200_000))


def test_the_relay_connects_to_the_path_and_not_to_the_media_line(scene):
    dave, decoy = scene.client("dave", setup="passive"), scene.client("decoy")
    dave.port = decoy.port
    assert talk(*scene.chat(callee=dave).join())
    assert not is_called(decoy.listener)


@pytest.mark.parametrize("cema, path", [(True, "msrp://192.0.2.41:7/d;tcp"),
                                        (False, "msrp://dave.invalid:7/d;tcp")])
def test_with_cema_or_a_host_name_it_connects_to_the_media_line(scene, cema, path):
    dave = scene.client("dave", setup="passive", cema=cema)
    dave.path = path
    assert talk(*scene.chat(scene.client("carol", cema=cema), dave, max_message_bytes=100).join())


@pytest.mark.parametrize("answered", (True, False))
@pytest.mark.parametrize("offered", (True, False))
def test_an_answer_has_cema_exactly_if_its_offer_had(scene, offered, answered):
    chat = scene.chat(scene.client("carol", cema=offered),
                      scene.client("dave", setup="passive", cema=answered), max_message_bytes=100)
    assert (attribute_of(chat.caller.got, "msrp-cema") is not None) == offered
    check_anchored(chat, "192.0.2.1", "192.0.2.1")
    assert talk(*chat.join())


def test_the_cema_fallback_moves_both_legs_to_the_message_relay_for_good(scene):
    chat = scene.chat(scene.client("carol", cema=True), scene.client("dave", setup="active"))
    assert "msrp-cema" in chat.call.answer(chat.callee.sdp()).notices[0]
    assert kind_of(chat.call) == "msrp_splice" and path_of(chat.caller.got) == chat.callee.path

    chat.caller.cema = False
    chat.negotiate()
    check_anchored(chat, "192.0.2.1", "192.0.2.1")
    carol, dave = chat.join()
    assert passes(carol, dave, bytes(100)) and chat.call.show().used_bytes == 100

    chat.caller.cema = chat.callee.cema = True
    chat.negotiate()
    check_anchored(chat, "192.0.2.1", "192.0.2.1")
    assert talk(carol, dave)


def test_a_refused_fallback_leaves_the_splice(scene):
    chat = scene.chat(scene.client("carol", cema=True), scene.client("dave", setup="passive"))
    chat.caller.cema = False
    chat.call.offer(chat.caller.sdp(), ("a", "b"))
    scene.bed.api.Rollback(session=chat.call.ref(("a", "b")))
    assert kind_of(chat.call) == "msrp_splice"
    connection = chat.caller.open()
    connection.connect(target_of(chat.caller.got)[:2])
    connection.sendall(b"spliced")
    assert chat.callee.pick_up().recv(7) == b"spliced"


def test_hiding_replaces_the_path_for_that_party_alone(scene):
    chat = scene.chat(scene.client("carol", cema=True), offer={"answerer": {"hide_topology": True}})
    assert b"192.0.2.30" not in chat.callee.got and len(path_of(chat.callee.got).split()) == 1
    assert path_of(chat.caller.got).split()[1:] == [chat.callee.path]
    carol, dave = chat.join()
    assert carol.send(b"hidden", "message1") == 200
    received = dave.next_request()
    assert b"192.0.2.30" not in bytes(received)
    dave.link.write(dave.response(received), dave.report("message1", 6))
    assert carol.next_report().status == 200


def test_a_declined_line_stays_declined(scene):
    dave = scene.client("dave", setup="passive")
    dave.port = 0
    chat = scene.chat(callee=dave)
    assert target_of(chat.caller.got).port == 0
    assert not chat.call.show().members and not is_called(dave.listener)


def is_called(listener):
    return bool(select.select([listener], [], [], 0)[0])


def answer_from(address, port, cema=False):
    """With CEMA the media line names the target, and otherwise the path does."""
    harmless = "2001:db8::40" if ":" in address else "192.0.2.40"
    line = msrp_line(port, msrp_path(harmless if cema else address, port, "d"), "passive", cema=cema)
    return sdp(address if cema else harmless, line)


@pytest.fixture
def service(scene):
    """A listener on every address of the relay's host."""
    listener = scene.keep(scene.bed.host.socket(socket.AF_INET6, socket.SOCK_STREAM))
    listener.bind(("::", 0))
    listener.listen()
    return listener


@pytest.mark.parametrize("cema", (False, True), ids=("path", "media line"))
@pytest.mark.parametrize("address", ["127.0.0.1", "127.8.9.1", "::1", "::ffff:127.0.0.1", "169.254.7.7",
                                     "fe80::7", "233.252.0.7", "ff05::db8:0:7", "192.0.2.1", "2001:db8::1"])
def test_a_forbidden_target_is_refused_and_never_called(scene, service, address, cema):
    call, family = scene.bed.call(), int(":" in address)
    call.offer(scene.client("carol", family=family, cema=cema).sdp(), limits={"max_message_bytes": 100})
    refused = refusal(lambda: call.answer(answer_from(address, service.getsockname()[1], cema)))
    assert refused.startswith(("PERMISSION_DENIED", "INVALID_ARGUMENT"))
    assert call.state() == "offered"
    assert talk(*scene.chat().join()) and not is_called(service)


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "127.0.0.2"])
def test_other_names_of_the_relay_s_host_are_not_called_either(scene, service, address):
    """Connecting to an unspecified address reaches the local host."""
    carol = scene.client("carol", setup="passive", family=int(":" in address))
    carol.path = msrp_path(address, service.getsockname()[1], "c")
    dave = scene.client("dave", setup="active", family=int(":" in address))
    assert refusal(lambda: scene.chat(carol, dave))
    assert talk(*scene.chat().join()) and not is_called(service)


def test_allow_local_peers_permits_loopback_but_not_multicast(small_scene):
    scene = small_scene
    listener = scene.keep(scene.bed.host.socket(socket.AF_INET, socket.SOCK_STREAM))
    listener.settimeout(15)
    listener.bind(("127.0.0.1", 0))
    listener.listen()
    dave = scene.client("dave", setup="passive", listener=listener)
    dave.path = msrp_path(*listener.getsockname(), "d")
    assert talk(*scene.chat(callee=dave).join())

    call = scene.bed.call()
    call.offer(scene.client("carol").sdp())
    assert "multicast" in refusal(lambda: call.answer(answer_from("233.252.0.7", 7000)))


def test_a_to_path_cannot_send_the_relay_elsewhere(scene):
    carol, dave = scene.chat().join()
    third = scene.client("third")
    relay_uri, dave_uri = carol.peer_path.split()
    for path in (f"{relay_uri} {third.path}", f"{relay_uri} {third.path} {dave_uri}", third.path):
        assert carol.ask(carol.chunk(b"detour", headers={"To-Path": path})) == 481
    assert talk(carol, dave) and not is_called(third.listener)
