import json
import os
import signal
import subprocess

from parties import Leg
from testbed.bodies import MULTIPART, multipart, sdp, target_of, tunnel_line
from testbed.waiting import wait_for


def sip(start_line, to_tag, body=b"", content_type="application/sdp", method="INVITE"):
    lines = [
        start_line,
        "Via: SIP/2.0/UDP 192.0.2.10;branch=z9hG4bK1",
        "From: <sip:alice@example.org>;tag=a",
        f"To: <sip:bob@example.org>{to_tag and ';tag='}{to_tag}",
        "Call-ID: 1@example.org",
        f"CSeq: 1 {method}",
    ]
    lines += [f"Content-Type: {content_type}"] * bool(body) + [f"Content-Length: {len(body)}", "", ""]
    return "\r\n".join(lines).encode() + body


INVITE = "INVITE sip:bob@example.org SIP/2.0"


def test_a_session_s_life_through_the_cli(bed, tmp_path):
    ctl, name = bed.relay.ctl, ("--call-id", "cli", "--from-tag", "a")
    (tmp_path / "offer.sdp").write_bytes(sdp("192.0.2.10", tunnel_line(0)))
    offered = ctl("offer", *name, "--max-bytes", "0.25kB", "--max-time", "PT5M", str(tmp_path / "offer.sdp"))
    assert bed.relay.ctl_json("show", "--call-id", "cli")["state"] == "offered"
    ctl(
        "answer",
        *name,
        "--to-tag",
        "b",
        "--gre-key",
        "0",
        "--relay-gre-key",
        "9",
        body=sdp("192.0.2.20", tunnel_line(0)),
    )

    assert Leg(bed.alice, "192.0.2.10", 0, target_of(offered), 9).send(packets=3) == {
        "forwarded": 2,
        "volume_limit": 1,
    }
    Leg(bed.bob, "192.0.2.20", 0, target_of(offered), 0).expect(packets=2)
    wait_for(lambda: bed.relay.ctl_json("show", "--call-id", "cli")["state"] == "blocked", "the limit")
    shown = bed.relay.ctl_json("show", "--call-id", "cli")
    assert (shown["call_id"], shown["priority"], shown["used_bytes"]) == ("cli", "normal", 200)
    assert shown["limits"] == {"max_bytes": 250, "max_time_ms": 300_000}

    ctl("limit", "--call-id", "cli", "--max-bytes", "2GiB", "--max-time", "unlimited")
    assert bed.relay.ctl_json("list")[0]["limits"] == {"max_bytes": 2**31}
    assert ctl("list").decode().splitlines()[1].split()[:6] == ["cli", "a", "b", "-", "active", "tunnel"]
    assert b"volume_limit" in ctl("stats") and b"200 B" in ctl("show", "--call-id", "cli")
    assert bed.relay.ctl_json("delete", "--call-id", "cli")["sessions"][0]["end_reason"] == "deleted"

    failed = bed.relay.try_ctl("show", "--call-id", "cli")
    assert (failed.returncode, failed.stdout, failed.stderr) == (
        1,
        b"",
        b'mcrelayctl: no session has Call-ID "cli"\n',
    )


def test_whole_sip_messages_name_their_session_and_keep_their_length_right(bed):
    offer, answer = sdp("192.0.2.10", tunnel_line(0)), multipart(sdp("192.0.2.20", tunnel_line(0)), 7)
    assert bed.relay.ctl("offer", body=sip(INVITE, "", offer)) == sip(
        INVITE, "", offer.replace(b"c=IN IP4 192.0.2.10", b"c=IN IP4 192.0.2.1")
    )
    expected = answer.replace(b"c=IN IP4 192.0.2.20", b"c=IN IP4 192.0.2.1").replace(b">7<", b">123456<")
    assert bed.relay.ctl(
        "answer", "--relay-gre-key", "123456", body=sip("SIP/2.0 200 OK", "b", answer, MULTIPART)
    ) == sip("SIP/2.0 200 OK", "b", expected, MULTIPART)

    bed.relay.ctl("offer", body=sip(INVITE, "b", offer))
    refusal = sip("SIP/2.0 488 Not Acceptable Here", "b")
    assert bed.relay.ctl("answer", body=refusal) == refusal
    shown = bed.relay.ctl_json("show", "--call-id", "1@example.org")
    assert (shown["state"], shown["offer_pending"]) == ("active", False)


def test_a_refused_invite_ends_its_session(bed, events):
    bed.relay.ctl("offer", body=sip(INVITE, "", sdp("192.0.2.10", tunnel_line(5000))))
    bed.relay.ctl("answer", body=sip("SIP/2.0 486 Busy Here", "b"))
    assert events.next() == "ended refused"


def test_an_offer_in_the_response_is_answered_in_the_ack(bed):
    bed.relay.ctl("offer", body=sip("SIP/2.0 200 OK", "b", sdp("192.0.2.20", tunnel_line(6000))))
    bed.relay.ctl(
        "answer",
        body=sip("ACK sip:bob@example.org SIP/2.0", "b", sdp("192.0.2.10", tunnel_line(5000)), method="ACK"),
    )
    legs = bed.relay.ctl_json("show", "--call-id", "1@example.org")["media"][0]["legs"]
    assert [(leg["tag"], leg["remote_address"]) for leg in legs] == [("b", "192.0.2.20"), ("a", "192.0.2.10")]


def test_events_stream_as_json_lines(bed, events):
    bed.connect().delete()
    events.next()
    command = bed.relay.ctl_command("--json", "events", "--after", str(events.last.sequence), "--count", "3")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as watcher:
        call = bed.connect(max_bytes=100)
        call.caller.send()
        call.delete()
        lines = [json.loads(line) for line in watcher.communicate(timeout=15)[0].splitlines()]
    assert [(line["type"], line["session"]["used_bytes"]) for line in lines] == [
        ("limit-near", 100),
        ("limit-reached", 100),
        ("ended", 100),
    ]


def test_a_call_id_cannot_drive_the_terminal(bed):
    call = bed.call(call_id="x\x1b[2J\ny")
    call.negotiate("keyed", bed.alice, bed.bob)
    listed = bed.relay.ctl("list")
    assert b"\x1b" not in listed and len(listed.splitlines()) == 2
    assert bed.relay.ctl_json("list")[0]["call_id"] == call.id


def test_a_list_names_users_and_addresses_and_stops_quietly_when_its_reader_goes(bed):
    bed.connect(offer={"offerer": {"user": "train7"}, "answerer": {"user": "dispatch"}})
    heading, row = bed.relay.ctl("list", "--user", "train7").decode().splitlines()
    assert heading.split()[-3:] == ["CALLER", "CALLEE", "ADDRESSES"]
    assert row.split()[-3:] == ["train7", "dispatch", "192.0.2.10,192.0.2.20"]

    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        for command in ("list", "stats", "status"):
            done = subprocess.run(bed.relay.ctl_command(command), stdout=pipe, stderr=subprocess.PIPE,
                                  timeout=60)
            assert (done.returncode, done.stderr) == (-signal.SIGPIPE, b"")
