"""What reaches the logs and the metrics, at the most talkative level."""

import contextlib
import re
import unicodedata

import pytest

from bed import refusal
from ice_client import IceStream, candidate, new_credentials
from messaging import passes
from overload import BusyBed
from pre_established import PreEstablished, communicate
from testbed import bodies, ng
from testbed.relay import DAEMONS

KEY, RELAY_KEY = 0xDEC0DED1, 0xFEEDFACE
TOKEN, PASSWORD, PAYLOAD = "secret-token", "secretPassword1234567890", "secret-payload"
LOG_LINE = re.compile(r"\d{4}-\d\d-\d\dT\S+ mcrelay(d|-dataplane) (debug|info|warning|error): ")
FORGED = "\n2030-01-01T00:00:00.000+00:00 mcrelayd error: forged"
HOSTILE = f"\x1b]0;title\x07\x9b2J\u202e\u2028\r\0{FORGED}"


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    with BusyBed.running(tmp_path_factory.mktemp("secrets"), log_level="debug") as made:
        yield made


def logs(bed):
    """Bytes, since reading text would hide a carriage return."""
    return b"".join((bed.relay.folder / f"{daemon}.log").read_bytes() for daemon in DAEMONS).decode()


def refuse_both_ways(bed, body, call_id="refused"):
    assert refusal(lambda: bed.call(call_id=call_id).offer(body))
    assert bed.ng("offer", call_id=call_id, from_tag="a", sdp=body)["result"] == "error"


def use_keys(bed):
    offer = bodies.sdp(bed.alice.address, bodies.tunnel_line(0))
    answer = bodies.sdp(bed.bob.address, bodies.tunnel_line(0))
    first, second = bed.call(), bed.call()
    for call in (first, second):
        call.offer(offer)
    first.answer(answer, gre_key=KEY, relay_gre_key=RELAY_KEY)
    assert str(KEY) in refusal(lambda: second.answer(answer, gre_key=KEY))
    clash = bed.ng("answer", f"gre-key=1 relay-gre-key={RELAY_KEY}", call_id=second.id, from_tag="a",
                   to_tag="b", sdp=answer)
    assert str(RELAY_KEY) in clash["error-reason"]
    assert refusal(lambda: second.answer(bodies.multipart(answer, f"{KEY}?"), content_type=bodies.MULTIPART))
    keys = [KEY, RELAY_KEY, bed.bystanders.tunnels[0].caller.key]
    return [form for key in keys for form in (str(key), f"{key:x}")]


def use_ice_and_paths(bed):
    client = bed.scene.client("carol", setup="active")
    client.attributes = (new_credentials()[0], f"a=ice-pwd:{PASSWORD}", candidate(client.address))
    carol = PreEstablished(client, connect=False)
    dave = PreEstablished(bed.scene.client("dave", setup="active"))
    communication = communicate(carol, dave)
    stream = IceStream(client)
    assert stream.check(password=PASSWORD) == 401
    peer = client.on(stream.nominated())
    assert passes(peer, dave.peer, PAYLOAD.encode())
    communication.limit(max_bytes=0)
    assert peer.send(PAYLOAD.encode()) == 403
    dave.peer.link.write(f"{dave.peer.peer_path} {PAYLOAD}\r\n\r\n".encode())
    dave.peer.link.until_closed()

    for line in (bodies.msrp_line(7000, f"msrp://a/{TOKEN}", "active", cema=False),
                 f"a=ice-lite\r\nice-pwd:{PASSWORD}", PAYLOAD):
        refuse_both_ways(bed, bodies.sdp(bed.alice.address, line))
    paths = " ".join(f"{each.own_path} {each.peer_path}" for each in (peer, dave.peer, *bed.bystanders.peers))
    return [stream.password, *re.findall(r"\d/([^;]+);", paths)]


def test_no_token_password_key_or_payload_is_shown(bed):
    secrets = [TOKEN, PASSWORD, PAYLOAD, *use_keys(bed), *use_ice_and_paths(bed)]
    shown = logs(bed) + bed.scrape()
    assert "Answer failed" in shown and "ng.offer failed" in shown and "closed: not_msrp" in shown
    assert [secret for secret in secrets if secret.lower() in shown.lower()] == []


def test_text_from_the_network_forges_no_line_and_drives_no_terminal(bed):
    errors = [refusal(bed.call(call_id=HOSTILE).show), bed.ng("query", call_id=HOSTILE)["error-reason"],
              bed.ng(HOSTILE)["error-reason"],
              bed.ng.exchange(ng.encode({"command": b"\xff\x9b"}))["error-reason"]]
    refuse_both_ways(bed, HOSTILE.encode(), call_id=HOSTILE)
    for stream in (bed.bystanders.chat.caller.dial(), bed.scene.keep(ng.connect_stream(bed.relay.socket))):
        stream.sendall(HOSTILE.encode() + b"\r\n\r\n")
        with contextlib.suppress(ConnectionError):
            while stream.recv(4096):
                pass

    call = bed.call(call_id=HOSTILE, pass_name=HOSTILE)
    call.offer(bodies.sdp(bed.alice.address, bodies.tunnel_line(0)), (HOSTILE, ""))
    screens = [bed.relay.ctl(*options, "list").decode() for options in ((), ("--json",))]

    assert "forged" in logs(bed) and all("forged" in screen for screen in screens)
    assert all(LOG_LINE.match(line) for line in logs(bed).splitlines())
    for text in (logs(bed), bed.scrape(), *screens, *errors):
        assert FORGED not in text
        assert {each for each in text if unicodedata.category(each) in ("Cc", "Cf", "Zl")} <= {"\n"}
