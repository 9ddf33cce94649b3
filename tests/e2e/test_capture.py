import contextlib
import dataclasses
import signal
import subprocess

import grpc
import pytest

from bed import refusal
from testbed.api import messages
from testbed.waiting import wait_for

INBOUND, OUTBOUND = "0x00000001", "0x00000002"


def decoded(pcapng, *fields):
    """A row for each packet, as tshark reads it from a pipe."""
    names = [word for field in fields for word in ("-e", field)]
    command = ["tshark", "-n", "-r", "-", "-T", "fields", "-E", "occurrence=f", *names]
    done = subprocess.run(command, input=pcapng, capture_output=True, check=True, timeout=60)
    return [tuple(line.split("\t")) for line in done.stdout.decode().splitlines()]


@contextlib.contextmanager
def capturing(bed, *options):
    command = bed.relay.ctl_command("capture", "--duration", "30s", *options)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def open_capture(bed):
    """Returns the stream once the capture is on."""
    options = [("grpc.http2.bdp_probe", 0)]
    with grpc.insecure_channel(f"unix:{bed.relay.socket}", options) as channel:
        request, batch = messages().CaptureRequest, messages().CaptureBatch
        call = channel.unary_stream("/mcrelay.v1.Relay/Capture", request.SerializeToString, batch.FromString)

        def start(**fields):
            stream = call(request(**fields), timeout=60)
            next(stream)
            return stream

        yield start


def wait_until_off(bed):
    def is_off():
        log = bed.relay.log("mcrelay-dataplane")
        return log.count("a capture has begun") == log.count("the capture has ended")

    wait_for(is_off, "the dataplane to stop copying")


def test_one_session_is_captured_as_received_sent_and_dropped(bed, tmp_path):
    call, other = bed.connect(max_bytes=300), bed.connect()
    assert call.works() and other.works()
    file = tmp_path / "call.pcapng"
    with capturing(bed, "--call-id", call.id, "--output", str(file)) as capture:
        wait_for(file.exists, "the capture to begin")
        assert other.works() and call.caller.send() == {"forwarded": 1}
        call.callee.expect()
        assert bed.alice.send(bytes(bed.alice.frame(call.caller.packet()))[:30]) == {"truncated": 1}
        assert call.callee.send() == {"volume_limit": 1}
        call.delete()
        assert capture.communicate(timeout=15) == (b"", b"mcrelayctl: 3 packets captured, 0 missed\n")
    assert capture.returncode == 0 and file.stat().st_mode & 0o777 == 0o600
    fields = "frame.interface_name", "frame.packet_flags_direction", "ip.src", "gre.key", "frame.comment"
    assert decoded(file.read_bytes(), *fields) == [
        ("eth0", INBOUND, "192.0.2.10", f"{call.caller.key:#010x}", ""),
        ("eth0", OUTBOUND, "192.0.2.1", f"{call.callee.key:#010x}", ""),
        ("eth0", INBOUND, "192.0.2.20", f"{call.callee.key:#010x}", "dropped: volume_limit"),
    ]


def test_dropped_packets_go_into_a_pipe_with_their_reason(bed):
    call = bed.connect()
    with capturing(bed, "--dropped", "--count", "2", "--snap-length", "61") as capture:
        start = capture.stdout.read1()
        assert call.works() and dataclasses.replace(call.caller, key=call.caller.key ^ 1).send()
        bed.api.SetGate(session=call.name, closed_from_caller=True)
        assert call.caller.send(packets=3) == {"gate_closed": 3}
        pcapng = start + capture.communicate(timeout=15)[0]
    assert decoded(pcapng, "frame.comment", "frame.len", "frame.cap_len") == [
        ("dropped: no_session", "142", "61"),
        ("dropped: gate_closed", "142", "61"),
    ]
    wait_until_off(bed)


def test_a_capture_takes_one_reason_and_ends_in_time(bed, open_capture):
    call = bed.connect(max_bytes=0)
    stream = open_capture(drop_reason="volume_limit", max_packets=1)
    assert "there can be only one" in refusal(lambda: open_capture(dropped=True))
    assert dataclasses.replace(call.caller, key=call.caller.key ^ 1).send() and call.caller.send()
    (packet,) = [packet for batch in stream for packet in batch.packets]
    assert packet.drop_reason == "volume_limit"
    assert packet.frame == bytes(bed.alice.frame(call.caller.packet()))
    assert list(open_capture(session=call.name, max_time_ms=50)) == []


def test_a_refused_capture_leaves_the_file_alone(bed, open_capture, tmp_path):
    file = tmp_path / "earlier"
    file.write_text("kept")
    for options, cause in ((("--call-id", "x"), b"no session has"), (("--reason", "x"), b"no drop reason")):
        failed = bed.relay.try_ctl("capture", "--output", str(file), *options)
        assert failed.returncode == 1 and cause in failed.stderr and file.read_text() == "kept"
    assert "needs a session" in refusal(open_capture)
    assert "from 1 to 2048" in refusal(lambda: open_capture(dropped=True, snap_length=2049))
    failed = bed.relay.try_ctl("capture", "--dropped", "--output", str(tmp_path))
    assert failed.returncode == 1 and b"cannot write" in failed.stderr
    wait_until_off(bed)


def test_a_stuck_reader_loses_copies_and_no_traffic(bed, open_capture):
    call = bed.connect()
    assert call.works()
    stream = open_capture(session=call.name)
    for _ in range(25):
        assert call.caller.send(packets=100, size=1400) == {"forwarded": 100}
    call.delete()
    batches = list(stream)
    missed = sum(batch.missed_packets for batch in batches)
    assert missed > 0 and missed + sum(len(batch.packets) for batch in batches) == 2 * 2500


def test_a_capture_outlives_neither_its_client_nor_mcrelayd(make_bed):
    bed = make_bed()
    with capturing(bed, "--dropped") as capture:
        assert capture.stdout.read1()
    wait_until_off(bed)
    for how, status in ((signal.SIGKILL, -signal.SIGKILL), (signal.SIGTERM, 0)):
        with capturing(bed, "--dropped") as capture:
            assert capture.stdout.read1()
            assert bed.relay.stop("mcrelayd", how) == status and capture.wait(timeout=15) == 1
        wait_until_off(bed)
        bed.start_again()
