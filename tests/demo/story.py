"""The steps of the demo. Each checks what it claims."""

import hashlib
import os
from typing import Any

from testbed.bodies import MULTIPART, msrp_line, msrp_path, multipart, sdp, tunnel_line
from testbed.waiting import wait_for

from . import screen, traffic
from .stage import RELAY_ADDRESS, Call, Client, Stage

FILE_SIZE = 2_000_000
EVERY_LINE = "."


def call_with_keyed_gre(stage: Stage, call_id: str, key: int, show: str | None = None) -> Call:
    offer = multipart(sdp(stage.alice.address, tunnel_line(0)), key=None)
    answer = multipart(sdp(stage.bob.address, tunnel_line(0)), key=key)
    return stage.call(call_id, offer, answer, content_type=MULTIPART, show=show)


def call_with_gre_in_udp(stage: Stage, call_id: str, port: int, *limits: str,
                         show: str | None = None) -> Call:
    offer = sdp(stage.alice.address, tunnel_line(port))
    answer = sdp(stage.bob.address, tunnel_line(port + 1))
    return stage.call(call_id, offer, answer, options=limits, show=show)


def check_ping(stage: Stage, claim: str) -> None:
    round_trip = traffic.ping(stage)
    screen.check(round_trip is not None, claim if round_trip is None else f"{claim}: {round_trip:.1f} ms")


def check_ping_is_dropped(stage: Stage, call: Call, reason: str) -> None:
    drops = stage.drops(reason)
    unanswered = traffic.ping(stage, seconds=0.3) is None
    wait_for(lambda: stage.drops(reason) > drops, f"a drop for {reason}")
    screen.check(unanswered and stage.session(call)["state"] == "blocked",
                 f"the session is blocked, and the next ping is dropped as {reason}")


def check_file(stage: Stage, call: Call, sent: bytes, received: bytes, how: str) -> None:
    digest = hashlib.sha256(sent).hexdigest()
    used = stage.session(call)["used_bytes"]
    screen.check(hashlib.sha256(received).hexdigest() == digest,
                 f"{FILE_SIZE // 10**6} MB {how}, with the same SHA-256 at both ends: {digest[:12]}")
    screen.check(used > len(sent), f"the relay counted {used:,} bytes")


def use_tunnel(stage: Stage, call: Call) -> None:
    data = os.urandom(FILE_SIZE)
    with traffic.tunnel(stage, call):
        check_ping(stage, f"Alice pings Bob at {stage.bob.inner_address}, inside the tunnel")
        check_file(stage, call, data, traffic.send_by_tcp(stage, data), "by TCP")


def expect_event(stage: Stage, call: Call, kind: str, cause: str) -> Any:
    event = stage.wait_for_event(call, kind)
    session = event["session"]
    found = session["end_reason"] if kind == "ended" else event["limit"]
    if found != cause:
        raise screen.CheckFailed(f"expected {kind} ({cause}), not {kind} ({found})")
    screen.event(f"{kind} ({cause}) at {session['used_bytes']:,} bytes "
                 f"and {session['used_time_ms'] / 1000:.1f} s")
    return session


def introduce(stage: Stage) -> None:
    alice, bob = stage.alice.address, stage.bob.address
    screen.heading("mcrelay between MCData clients, each in its own network namespace")
    screen.say(f"\n  Alice {alice} <=====> mcrelay {RELAY_ADDRESS} <=====> Bob {bob}\n")
    screen.say("The demo plays the MCData server: it pipes each SIP body through mcrelayctl and passes on")
    screen.say("what comes back. A * marks each line that the relay changed.")


def keyed_gre(stage: Stage) -> None:
    screen.heading("1. A keyed GRE tunnel: Bob picks the key of his leg, and Alice's leg gets its own")
    use_tunnel(stage, call_with_keyed_gre(stage, "keyed", key=4711, show=EVERY_LINE))


def gre_in_udp(stage: Stage) -> None:
    screen.heading("2. A GRE-in-UDP tunnel: ports in place of a key")
    use_tunnel(stage, call_with_gre_in_udp(stage, "udp", 5000, show="m="))


def msrp_file(stage: Stage) -> None:
    screen.heading("3. A file over MSRP: the relay splices one TCP connection and leaves a=path alone")
    alice, bob = stage.alice.address, stage.bob.address
    offer = sdp(alice, msrp_line(2855, msrp_path(alice, 2855, "alice"), "active"))
    answer = sdp(bob, msrp_line(2855, msrp_path(bob, 2855, "bob"), "passive"))
    call = stage.call("file", offer, answer, show="a=path|a=msrp-cema")
    file = os.urandom(FILE_SIZE)
    chunks, received = traffic.send_by_msrp(stage, call, file)
    check_file(stage, call, file, received, f"in {chunks} SENDs that each got a 200")


def chat_sdp(client: Client, name: str) -> bytes:
    return sdp(client.address, msrp_line(9, msrp_path(client.address, 9, name), "active", cema=False))


def group(stage: Stage) -> None:
    screen.heading("4. A group: the relay ends MSRP on each leg, so it can copy a message or refuse it")
    name = ("--call-id", "group")
    offer, answer = chat_sdp(stage.alice, "alice"), chat_sdp(stage.bob, "bob")
    late_offer = chat_sdp(stage.carol, "carol")
    call = stage.call("group", offer, answer, options=("--group", "--max-message-bytes", "1kB"))
    screen.rewrite("Alice", offer, "Bob", call.offer_for_bob, unchanged="m=")
    answer_for_carol = stage.ctl("add-member", *name, "--member", "carol", body=late_offer)
    with (traffic.msrp_session(stage.alice, offer, call.answer_for_alice) as alice,
          traffic.msrp_session(stage.bob, answer, call.offer_for_bob) as bob,
          traffic.msrp_session(stage.carol, late_offer, answer_for_carol) as carol):
        order, reply = b"Meet at the north gate", b"On my way"
        screen.check(alice.send(order) == 200 and bob.receive_body() == carol.receive_body() == order,
                     f'Alice sends "{order.decode()}" once, and Bob and Carol both receive it')
        screen.check(carol.send(bytes(1001)) == 403,
                     "Carol's 1,001 bytes are one too many, and are refused with 403")
        screen.check(carol.send(reply) == 200 and alice.receive_body() == bob.receive_body() == reply,
                     f'the next that Alice and Bob receive is her "{reply.decode()}", on the same connection')
        used = stage.session(call)["used_bytes"]
        screen.check(used == len(order + reply), f"the relay counted {used} bytes: each of the two once")


def volume_limit(stage: Stage) -> None:
    screen.heading("5. A volume limit stops a session, and the server extends it")
    call = call_with_gre_in_udp(stage, "volume", 5002, "--max-bytes", "10kB")
    with traffic.tunnel(stage, call):
        answered = all(traffic.ping(stage) is not None for _ in range(5))
        screen.check(answered and stage.session(call)["used_bytes"] == 10_000,
                     f"5 pings of {traffic.PING_SIZE:,} bytes and their replies use exactly the 10 kB")
        check_ping_is_dropped(stage, call, "volume_limit")
        expect_event(stage, call, "limit-near", "volume")
        expect_event(stage, call, "limit-reached", "volume")
        stage.ctl("limit", "--call-id", call.call_id, "--max-bytes", "1MB")
        check_ping(stage, "ping works again")


def time_limit(stage: Stage) -> None:
    screen.heading("6. A time limit stops a session, and the server ends it")
    call = call_with_gre_in_udp(stage, "time", 5004, "--max-time", "3s")
    with traffic.tunnel(stage, call):
        check_ping(stage, "ping works at first")
        expect_event(stage, call, "limit-near", "time")
        expect_event(stage, call, "limit-reached", "time")
        check_ping_is_dropped(stage, call, "time_limit")
    stage.ctl("delete", "--call-id", call.call_id)
    expect_event(stage, call, "ended", "deleted")


STEPS = (introduce, keyed_gre, gre_in_udp, msrp_file, group, volume_limit, time_limit)
