import contextlib
import select
import signal
import socket

import pytest

from bed import NUMBERS, Bed
from parties import Leg
from testbed import bodies, ng
from testbed.waiting import wait_for

PORT = 2223
PING = ng.request("ping")
MOST_SESSIONS = 4


@pytest.fixture(scope="module")
def ng_bed(tmp_path_factory):
    path = tmp_path_factory.mktemp("ng") / "ng.sock"
    settings = {"listen": f"0.0.0.0:{PORT}", "socket": str(path), "allow": ["127.0.0.0/30"]}
    with contextlib.closing(Bed(ng=settings, dataplane={"max_sessions": MOST_SESSIONS})) as made:
        made.relay.start()
        made.ng_socket = path
        yield made


@contextlib.contextmanager
def client_of(bed, source="127.0.0.1", destination="127.0.0.1"):
    with bed.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as made:
        made.bind((source, 0))
        made.connect((destination, PORT))
        yield ng.UdpClient(made)


@pytest.fixture
def bed(ng_bed):
    with client_of(ng_bed) as ng_bed.ng:
        yield ng_bed
    ng_bed.reset()


def tunnel(party, port=5000):
    """Without its last CRLF, as Kamailio takes it from a multipart."""
    return bodies.sdp(party.address, bodies.tunnel_line(port))[:-2]


def messages(party, *attributes):
    path = bodies.msrp_path(party.address, 7000, f"s{next(NUMBERS)}")
    return bodies.sdp(party.address, bodies.msrp_line(7000, path, "active", *attributes, cema=False))


def ok(reply):
    assert reply["result"] == "ok", reply
    return reply


class Call:
    def __init__(self, bed):
        self.bed, self.id = bed, f"ng-{next(NUMBERS)}"

    def __call__(self, command, flags="", tags=("a",), **fields):
        names = dict(zip(("from_tag", "to_tag"), tags))
        return self.bed.ng(command, flags, call_id=self.id, **names, **fields)

    def connect(self, offer_flags="", answer_flags="", key=None):
        alice, bob = self.bed.alice, self.bed.bob
        offered = ok(self("offer", offer_flags, sdp=tunnel(alice)))
        answer_flags += "" if key is None else f" gre-key={key}"
        answered = ok(self("answer", answer_flags, ("a", "b"), sdp=tunnel(bob, 6000)))
        self.key = int(answered["relay-gre-key"]) if "relay-gre-key" in answered else None
        self.caller = Leg(alice, alice.address, 5000, bodies.target_of(answered["sdp"].encode()), self.key)
        self.callee = Leg(bob, bob.address, 6000, bodies.target_of(offered["sdp"].encode()), key)
        assert not offered["sdp"].endswith("\n")
        return self

    def show(self):
        return self.bed.api.GetSession(session={"call_id": self.id})


def test_a_keyed_call_runs_to_its_limit_is_extended_and_ends(bed):
    usual = "replace-origin trust-address ICE=remove direction=access direction=access"
    call = Call(bed).connect(f"{usual} max-bytes=300 max-time=5m", "relay-gre-key=4294967295 final", key=0)
    assert call.caller.send(packets=4) == {"forwarded": 3, "volume_limit": 1}
    call.callee.expect(packets=3)
    for tags in (("a", "b"), ("b", "a"), ("a",)):
        shown = call("query", tags=tags)
        assert (shown["relay-gre-key"], shown["callee-gre-key"]) == ("4294967295", "0")
        assert (shown["used-bytes"], shown["max-time-ms"]) == ("300", "300000")
    assert shown["totals"]["RTP"] == {"bytes": 300, "packets": 3, "errors": 0}

    extended = call("query", "max-bytes=1kB priority=emergency")
    assert (extended["state"], extended["priority"]) == ("active", "emergency")
    assert call.callee.send() == {"forwarded": 1}
    call.caller.expect()
    record = call("delete", tags=("b",))
    assert (record["state"], record["end-reason"], record["used-bytes"]) == ("ended", "deleted", "400")
    assert call("query")["sip-status"] == "481"
    assert "no session" in ok(Call(bed)("delete"))["warning"]
    assert bed.metrics()['mcrelay_api_requests_total{method="ng.query",status="not_found"}'] >= 1


def test_query_has_the_callees_key_after_its_own_offer(bed):
    call = Call(bed).connect(key=21)
    ok(call("offer", tags=("b", "a"), sdp=tunnel(bed.bob, 6000)))
    answered = call("answer", "gre-key=22", ("b", "a"), sdp=tunnel(bed.alice))
    shown = call("query", tags=("a", "b"))
    assert shown["caller-gre-key"] == "22"
    assert shown["relay-gre-key"] == shown["callee-gre-key"] == answered["relay-gre-key"]


def test_each_leg_has_its_own_format(bed):
    call = Call(bed).connect("from-format=keyed-gre to-format=gre-in-udp")
    assert call.key is not None and call.caller.send() == {"forwarded": 1}
    call.callee.expect()


def test_media_is_blocked_for_both_parties_or_one(bed):
    call = Call(bed).connect()
    ok(call("block media", tags=()))
    assert call.caller.send() == call.callee.send() == {"gate_closed": 1}
    ok(call("unblock media", tags=("b",)))
    assert (call.caller.send(), call.callee.send()) == ({"gate_closed": 1}, {"forwarded": 1})
    ok(call("unblock media", tags=()))
    ok(call("block media", tags=("b",)))
    assert (call.caller.send(), call.callee.send()) == ({"forwarded": 1}, {"gate_closed": 1})


def test_received_from_is_where_a_party_may_latch(bed):
    call, hidden = Call(bed), bodies.sdp("10.1.1.1", bodies.tunnel_line(5000))
    source = ["IP4", bed.alice.address]
    ok(call("offer", "from-latching=signalling-address", sdp=hidden, received_from=source))
    target = bodies.target_of(call("answer", tags=("a", "b"), sdp=tunnel(bed.bob))["sdp"].encode())
    assert "forwarded" not in Leg(bed.bob, bed.bob.address, 5001, target, None).send()
    assert Leg(bed.alice, bed.alice.address, 5001, target, None).send() == {"forwarded": 1}


@pytest.mark.parametrize("command", ["delete", "query"])
def test_rollback_forgets_only_the_refused_offer(bed, command):
    call = Call(bed).connect()
    ok(call("offer", tags=("a", "b"), sdp=tunnel(bed.alice, 5002)))
    assert call(command, "rollback")["state"] == "active"
    assert not call.show().offer_pending and call.caller.send() == {"forwarded": 1}


def test_members_and_pre_established_legs(bed):
    leg, group = Call(bed), Call(bed)
    assert "a=setup:passive" in ok(leg("offer", "pre-establish", sdp=messages(bed.alice)))["sdp"]
    assert "a=setup:passive" in ok(group("offer", "group member=bob", ("b",), sdp=messages(bed.bob)))["sdp"]
    assert "m=message" in ok(group("offer", f"attach-leg={leg.id} member=alice", ("b",)))["sdp"]
    ok(group("offer", "member=carol", ("c",), sdp=messages(bed.bob)))
    assert {member.name for member in group.show().members} == {"alice", "bob", "carol"}
    assert leg("query")["attached-to"] == group.id

    ok(leg("delete", "detach"))
    ok(group("delete", "member=carol", ("c",)))
    assert [member.name for member in group.show().members] == ["bob"]
    assert "attached-to" not in ok(leg("query"))


def test_query_returns_a_refusal_until_the_call_succeeds(bed):
    call = Call(bed)
    large_file = messages(bed.alice, "a=sendonly", "a=file-selector:size:2000", "a=file-transfer-id:1")
    refused = call("offer", "max-message-bytes=1000", sdp=large_file)
    assert (refused["result"], refused["sip-status"], refused["sip-reason"]) == ("error", "403", "Forbidden")
    assert refused["sip-warning"].startswith("220 ")
    kept = {name: value for name, value in refused.items() if name.startswith("sip-")}
    assert call("query") == {"result": "ok", "refusal": refused["error-reason"], **kept}

    assert "sip-status" not in call.connect()("query")
    assert call("offer", "max-bytes=1 max-bytes=unlimited", sdp=tunnel(bed.alice))["result"] == "error"
    shown = call("query")
    assert (shown["state"], shown["refusal"]) == ("active", "max-bytes is given twice")


def assert_load_limit(bed):
    call = Call(bed)
    assert call("offer", sdp=tunnel(bed.alice))["result"] == "load limit"
    shown = call("query")
    assert shown["sip-status"] == "500" and int(shown["retry-after"]) > 0
    assert bed.ng("ping") == {"result": "pong"}


def test_a_full_or_draining_relay_sends_new_calls_elsewhere(bed):
    calls = [Call(bed).connect() for _ in range(MOST_SESSIONS)]
    assert_load_limit(bed)
    ok(calls.pop()("delete"))
    bed.api.Drain()
    assert_load_limit(bed)
    ok(calls[0]("offer", tags=("a", "b"), sdp=tunnel(bed.alice)))
    bed.api.Drain(cancel=True)
    Call(bed).connect()


def test_so_does_one_without_its_dataplane(bed):
    bed.relay.stop("mcrelay-dataplane")
    wait_for(lambda: not bed.api.GetStatus().ready, "mcrelayd to notice")
    assert_load_limit(bed)
    bed.relay.start()


def test_a_retransmission_is_carried_out_once(bed):
    call = Call(bed)
    ok(call("offer", sdp=tunnel(bed.alice)))
    answer = ng.request("answer", call_id=call.id, from_tag="a", to_tag="b", sdp=tunnel(bed.bob))
    dataplane = bed.relay.processes["mcrelay-dataplane"]
    dataplane.send_signal(signal.SIGSTOP)
    try:
        for _ in range(3):
            bed.ng.socket.send(b"same " + answer)
        assert bed.ng("ping") == {"result": "pong"}
    finally:
        dataplane.send_signal(signal.SIGCONT)
    cookie, first = bed.ng.receive()
    assert (cookie, ok(call("delete"))["state"]) == (b"same", "ended")

    assert bed.ng.exchange(answer, b"same") == ok(first)
    assert bed.ng.exchange(PING, b"same") == {"result": "pong"}
    with client_of(bed) as other:
        assert other.exchange(answer, b"same")["result"] == "error"


def test_only_a_request_from_an_allowed_address_is_answered(bed):
    with client_of(bed, "127.0.0.4") as stranger, client_of(bed, "127.0.0.3", "127.0.0.9") as friend:
        stranger.socket.send(b"1 " + PING)
        for ignored in (b"", PING.replace(b" ", b"-"), b" " + PING, b"c" * 257 + b" " + PING,
                        b"1 " + ng.encode({"result": "pong"})):
            friend.socket.send(ignored)
        assert friend("ping") == {"result": "pong"}
        assert not select.select([stranger.socket, friend.socket], [], [], 0)[0]


@pytest.mark.parametrize("message, reason", [
    (ng.request("start recording", call_id="c"), 'command "start recording" is not supported'),
    (ng.request("offer", call_id="c", from_tag="a"), "no sdp"),
    (ng.request("offer", "direction=nowhere", call_id="c", from_tag="a",
                sdp=bodies.sdp("192.0.2.10", bodies.tunnel_line(0))), "nowhere"),
    (b"de", "no command"),
    (b"le", "not a dictionary"),
    (b"l" * 1000, "nested"),
], ids=range(6))
def test_a_bad_request_gets_a_reason_on_either_socket(bed, message, reason):
    for reply in (bed.ng.exchange(message), ng.over_stream(bed.ng_socket, message)):
        assert reply["result"] == "error" and reason in reply["error-reason"]


def test_the_unix_socket_waits_for_a_whole_request_without_holding_up_others(bed):
    offer = ng.request("offer", call_id="stream", from_tag="a", sdp=tunnel(bed.alice), padding="x" * 100_000)
    with ng.connect_stream(bed.ng_socket) as slow, ng.connect_stream(bed.ng_socket) as cut_short:
        slow.sendall(offer[:-1])
        cut_short.sendall(PING[:-1])
        assert ng.over_stream(bed.ng_socket, PING) == {"result": "pong"}
        slow.sendall(offer[-1:])
        assert bodies.target_of(ng.decode(slow.recv(65536))["sdp"].encode()).address == "192.0.2.1"
        assert slow.recv(1) == b""
        cut_short.shutdown(socket.SHUT_WR)
        assert "cut short" in ng.decode(cut_short.recv(65536))["error-reason"]
