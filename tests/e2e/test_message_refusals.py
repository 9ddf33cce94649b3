"""Requests that the message relay refuses and connections that it closes, each under its own reason."""

import contextlib
import re

import pytest

from messaging import passes, reset, talk
from testbed.msrp_peer import MsrpLink
from testbed.relay import ROOT
from testbed.waiting import wait_for


def test_the_manual_and_the_stats_have_the_same_reasons(scene):
    manual = (ROOT / "docs/messages.md").read_text()

    def reasons_under(heading):
        cells = re.findall(r"^\| (`.*?) \|", manual.split(f"## {heading}\n")[1].split("\n## ")[0], re.M)
        return set(re.findall(r"`(\w+)`", " ".join(cells)))

    assert reasons_under("Refusals") == set(scene.stats().refused_requests)
    assert reasons_under("Connections") == set(scene.stats().closed_connections)


MALFORMED = [
    {"Message-ID": None},
    {"Message-ID": "two words"},
    {"Message-ID": "x" * 300},
    *({"Byte-Range": text} for text in ("", "1", "1-4", "0-3/4", "-1-4/4", "a-b/c", "*-4/4", "1-4/4x",
                                        f"{2**64}-*/*", f"1-*/{2**64}", f"{2**64 - 1}-*/*")),
]


def test_malformed(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    statuses = [(headers, carol.ask(carol.chunk(b"text", headers=headers))) for headers in MALFORMED]
    assert statuses == [(headers, 400) for headers in MALFORMED]
    scene.expect_refused(malformed=len(MALFORMED))
    assert chat.call.show().used_bytes == 0 and talk(carol, dave)


def test_no_session(scene):
    carol, dave = scene.chat().join()
    relay_uri = carol.peer_path.split()[0]
    wrong = [
        {"To-Path": carol.peer_path.replace("2855/", "2855/x")},
        {"To-Path": f"{carol.peer_path} {relay_uri}"},
        {"To-Path": dave.peer_path},
        {"From-Path": dave.own_path},
        {"From-Path": f"{carol.own_path} {dave.own_path}"},
    ]
    assert [carol.send(bytes(70_000), chunk_size=70_000, headers=paths) for paths in wrong] == [481] * 5
    scene.expect_refused(no_session=5)
    assert talk(carol, dave)


def test_bound_elsewhere(scene):
    chat = scene.chat()
    carol, dave = chat.join()
    second = chat.caller.on(chat.caller.dial())
    assert second.bind() == second.send(b"hijack") == 506
    scene.expect_refused(bound_elsewhere=2)
    assert talk(dave, carol)


def test_a_dead_connection_is_probed_so_that_the_leg_can_bind_again(scene):
    tcp_repair = (6, 19)
    chat = scene.chat()
    carol, dave = chat.join()
    assert talk(carol, dave) and carol.bind() == 200
    # A socket under repair closes without a word, as if its host had restarted.
    carol.link.stream.setsockopt(*tcp_repair, 1)
    carol.link.stream.close()
    second = chat.caller.on(chat.caller.dial())
    assert second.bind() == 506
    scene.wait_for_connections(2)
    assert second.bind() == 200 and talk(second, dave)


def test_unknown_method(scene):
    carol, dave = scene.chat().join()
    assert carol.ask(carol.request("AUTH", {})) == 501
    assert carol.ask(carol.request("NICKNAME", {"Content-Type": "text/plain"}, b"a body")) == 501
    scene.expect_refused(unknown_method=2)
    assert talk(carol, dave) and dave.link.unclaimed == []


def test_untrusted(scene):
    secure = {"scheme": "msrps", "setup": "active",
              "attributes": ["a=fingerprint:sha-256 " + ":".join(["AB"] * 32)]}
    chat = scene.chat(scene.client("carol", **secure), scene.client("dave", **secure))
    assert chat.caller.on(chat.caller.dial()).send(b"in the clear") == 403
    scene.expect_refused(untrusted=1)


def test_not_attached(scene):
    carol = scene.client("carol", setup="active")
    carol.got = scene.bed.api.PreEstablish(session=scene.bed.call().ref(("a", "")), body=carol.sdp()).body
    assert carol.connect().send(b"to nobody") == 403
    scene.expect_refused(not_attached=1)


def test_not_allowed(scene):
    carol, dave = scene.chat(scene.client("carol", attributes=["a=sendonly"]),
                             scene.client("dave", setup="passive", attributes=["a=recvonly"])).join()
    assert dave.send(b"against the flow") == 403
    scene.expect_refused(not_allowed=1)
    assert carol.send(b"with it", "message1") == 200 and dave.receive_body() == b"with it"
    dave.link.write(dave.report("message1", 7))
    assert carol.next_report().status == 200


def test_no_receiver(scene):
    group = scene.group()
    (carol,) = group.join("carol")
    assert carol.send(b"alone") == 403
    group.join("speaker", attributes=["a=sendonly"])
    assert carol.send(b"unheard") == 403
    scene.expect_refused(no_receiver=2)
    assert group.call.show().used_bytes == 0 and passes(carol, *group.join("dave"))


def test_too_many_messages(scene):
    carol, dave = scene.chat().join()
    statuses = [carol.ask(carol.chunk(b"a", f"message{number}", flag="+")) for number in range(65)]
    assert statuses == [200] * 64 + [403]
    scene.expect_refused(too_many_messages=1)
    assert passes(dave, carol)
    assert carol.ask(carol.chunk(b"b", "message0", start=2)) == 200
    assert dave.receive_body() == b"ab" and passes(carol, dave)


def test_a_member_cannot_continue_another_s_message(scene):
    carol, dave, erin = scene.group().join("carol", "dave", "erin")
    assert carol.ask(carol.chunk(b"pay ", "message1", flag="+")) == 200
    assert dave.ask(dave.chunk(b"dave", "message1", start=5)) == 403
    scene.expect_refused(too_many_messages=1)
    assert carol.ask(carol.chunk(b"carol", "message1", start=5)) == 200
    assert erin.receive_body() == b"pay carol"


def check_closed(connection, data):
    with contextlib.suppress(ConnectionError):
        connection.sendall(data)
    assert all(frame.is_response and frame.status >= 400 for frame in MsrpLink(connection).until_closed())


OPENINGS = {
    "HTTP": (b"GET / HTTP/1.1\r\n\r\n", "not_msrp"),
    "no transaction": (b"MSRP SEND\r\n\r\n", "not_msrp"),
    "no paths": (b"MSRP abcd1234 SEND\r\nMessage-ID: abcd\r\n-------abcd1234$\r\n", "not_msrp"),
    "one endless header": (b"MSRP abcd1234 SEND\r\nTo-Path: " + b"x" * 9000, "oversized_head"),
    "endless headers": (b"MSRP abcd1234 SEND\r\n" + b"X: y\r\n" * 1500, "oversized_head"),
    "a broken TLS hello": (bytes.fromhex("16 0301 0008 01 000004 ffffffff"), "tls_failed"),
    "ICE framing without a check": (b"\x00\x14MSRP abcd1234 SEND\r\n", "ice_failed"),
}


@pytest.mark.parametrize("case", OPENINGS)
def test_a_bad_opening_closes_that_connection_alone(scene, case):
    data, reason = OPENINGS[case]
    chat = scene.chat()
    carol, dave = chat.join()
    connection = chat.caller.dial()
    with contextlib.suppress(ConnectionError):
        connection.sendall(data)
        while connection.recv(4096):
            pass
    scene.expect_closed(**{reason: 1})
    assert talk(carol, dave)


def test_headers_of_8_kib_pass_and_more_close_the_connection(scene):
    carol, dave = scene.chat().join()

    def with_head_of(size):
        spare = size - bytes(carol.chunk(b"text", headers={"X": ""})).index(b"\r\n\r\n") - 4
        return carol.chunk(b"text", headers={"X": "x" * spare})

    assert carol.ask(with_head_of(8192)) == 200 and dave.receive_body() == b"text"
    # Over the limit even without the start line and the blank one.
    check_closed(carol.link.stream, bytes(with_head_of(8192 + 32)))
    scene.expect_closed(oversized_head=1)


def test_garbage_after_a_message_does_not_lose_the_message(scene):
    carol, dave = scene.chat().join()
    carol.link.write(carol.chunk(b"good"), b"garbage\r\n")
    assert dave.receive_body() == b"good"
    carol.link.until_closed()
    scene.expect_closed(not_msrp=1)


def test_hung_up(small_scene):
    carol, dave = small_scene.chat().join()
    carol.link.stream.close()
    reset(dave)
    small_scene.expect_closed(hung_up=2)

    deaf = small_scene.client("dave", setup="passive")
    deaf.listener.close()
    small_scene.chat(callee=deaf)
    wait_for(lambda: small_scene.counted("closed")["hung_up"] > 2, "the connection to be refused")


def test_crowded(small_scene):
    scene = small_scene
    chat = scene.chat()
    carol, dave = chat.join()
    oldest, newer, newest = (chat.caller.dial() for _ in range(3))
    assert oldest.recv(1) == b""
    scene.expect_closed(crowded=1)

    other = scene.chat(callee=scene.client("dave", setup="active"))
    erin, frank = other.caller.connect(newer), other.callee.connect(newest)
    check_closed(chat.caller.dial(), b"")
    scene.expect_closed(crowded=2)
    assert talk(carol, dave) and talk(erin, frank)
