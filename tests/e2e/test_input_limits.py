"""Input just past each limit, and as far past it as fits, to daemons with little memory and CPU time."""

import math
import resource
import socket

import grpc
import pytest

from bed import refusal
from overload import MIB, BusyBed
from testbed import bodies, footprint, ng
from testbed.relay import DAEMONS

SPARE_MEMORY, SPARE_CPU_SECONDS = 256 * MIB, 15
OFFER = bodies.sdp("192.0.2.10", bodies.tunnel_line(5000))
SDP_PART = b"--part\r\nContent-Type: application/sdp\r\n\r\n" + OFFER + b"\r\n"


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    """The kernel ends a daemon that passes a cap, and the caps are for all of these tests together."""
    with BusyBed.running(tmp_path_factory.mktemp("limits")) as made:
        for pid in map(made.pid, () if footprint.IS_SANITIZED else DAEMONS):
            memory = footprint.status_bytes(pid, "VmData") + SPARE_MEMORY
            seconds = math.ceil(footprint.cpu_seconds(pid)) + SPARE_CPU_SECONDS
            resource.prlimit(pid, resource.RLIMIT_DATA, (memory, memory))
            resource.prlimit(pid, resource.RLIMIT_CPU, (seconds, seconds))
        yield made
        assert made.bystanders.work()


def padded(size):
    return OFFER + b"a=" + b"x" * (size - len(OFFER) - 4) + b"\r\n", ""


def parts(count):
    return SDP_PART + b"--part\r\n\r\nx\r\n" * (count - 1) + b"--part--\r\n", bodies.MULTIPART


def nested_parts(depth):
    body, content_type = OFFER, "application/sdp"
    for level in range(depth):
        head = f"--{level:04}\r\nContent-Type:{content_type}\r\n\r\n"
        body = head.encode() + body + b"\r\n--%04d--" % level
        content_type = f"multipart/mixed;boundary={level:04}"
    return body, content_type


def headers(count, kind=b"application/sdp"):
    head = b"Content-Type: " + kind + b"\r\n" + b"X:y\r\n" * (count - 1)
    return b"--part\r\n" + head + b"\r\n" + OFFER + b"\r\n--part--\r\n", bodies.MULTIPART


def long_header(size):
    kind = b"application/sdp" + b";a=b" * (size // 4 - 5)
    return headers(1, kind.ljust(size, b"b"))


def sdp_lines(count):
    return OFFER + b"a=x\r\n" * (count - OFFER.count(b"\n")), ""


def media_lines(count):
    return OFFER + b"m=audio 0 RTP/AVP 0\r\n" * (count - 1), ""


def with_xml(content, prologue=b""):
    document = prologue + b'<mcdatainfo xmlns="urn:3gpp:ns:mcdataInfo:1.0">' + content + b"</mcdatainfo>"
    part = b"--part\r\nContent-Type: application/vnd.3gpp.mcdata-info+xml\r\n\r\n" + document
    return SDP_PART + part + b"\r\n--part--\r\n", bodies.MULTIPART


def xml_depth(depth):
    return with_xml(b"<a>" * (depth - 1) + b"</a>" * (depth - 1))


def xml_attributes(count):
    return with_xml(b"<a " + b" ".join(b'a%d=""' % number for number in range(count)) + b"/>")


def entities(levels):
    """Each expands to ten of the one before."""
    if not levels:
        return with_xml(b"&amp;")
    chain = b"".join(b'<!ENTITY e%d "%s">' % (n + 1, b"&e%d;" % n * 10) for n in range(levels - 1))
    return with_xml(b"&e%d;" % (levels - 1), b'<!DOCTYPE mcdatainfo [<!ENTITY e0 "ha">' + chain + b"]>")


# The most that is accepted, about the most that fits a request, and the error.
BODY_LIMITS = {
    padded: (65536, 130_000, "65536"),
    parts: (32, 4800, "more than 32 parts"),
    nested_parts: (4, 900, "nested more than 4 deep"),
    headers: (256, 12_000, "more than 256 headers"),
    long_header: (2048, 64_000, "longer than 2048 bytes"),
    sdp_lines: (1024, 12_000, "more than 1024 lines"),
    media_lines: (16, 3000, "more than 16 media lines"),
    xml_depth: (32, 9000, "nested more than 32 deep"),
    xml_attributes: (64, 7000, "more than 64 attributes"),
    entities: (0, 30, "must not have a DOCTYPE or define entities"),
}


@pytest.mark.parametrize("build", BODY_LIMITS, ids=lambda build: build.__name__)
def test_a_body_at_a_limit_passes_and_one_past_it_is_refused(bed, build):
    most, far_more, cause = BODY_LIMITS[build]
    call, sessions = bed.call(), bed.api.GetStatus().sessions
    for body, content_type in map(build, (most + 1, far_more)):
        error = refusal(lambda: call.offer(body, content_type=content_type))
        assert error.startswith("INVALID_ARGUMENT") and cause in error
        kind = {"content_type": content_type} if content_type else {}
        offer = ng.request("offer", call_id=call.id, from_tag="a", sdp=body, **kind)
        assert cause in ng.over_stream(bed.ng_socket, offer)["error-reason"]
    assert bed.api.GetStatus().sessions == sessions

    body, content_type = build(most)
    assert b"c=IN IP4 192.0.2.1\r\n" in call.offer(body, content_type=content_type).body
    call.delete()


def ping_with(value):
    return b"d7:command4:ping1:x" + value + b"e"


BENCODE_LIMITS = {
    "nesting": (lambda depth: ping_with(b"l" * (depth - 1) + b"e" * (depth - 1)),
                8, 30_000, "more than 8 deep"),
    "values": (lambda count: ping_with(b"l" + b"0:" * (count - 3) + b"e"),
               4096, 30_000, "more than 4096 values"),
}


@pytest.mark.parametrize("limit", BENCODE_LIMITS)
def test_so_does_bencode(bed, limit):
    build, most, far_more, cause = BENCODE_LIMITS[limit]
    for ask in (bed.ng.exchange, lambda message: ng.over_stream(bed.ng_socket, message)):
        assert ask(build(most)) == {"result": "pong"}
        assert cause in ask(build(most + 1))["error-reason"] and cause in ask(build(far_more))["error-reason"]


def test_a_declared_or_real_size_is_refused_before_it_is_held(bed):
    assert "longer than 131072 bytes" in bed.ng.exchange(ping_with(b"9" * 19 + b":"))["error-reason"]
    endless = b"d1:xl" + (b"60000:" + bytes(60_000)) * 2000
    with ng.connect_stream(bed.ng_socket) as stream:
        with pytest.raises(ConnectionError):
            stream.sendall(endless)
        assert "longer than 131072 bytes" in ng.decode(stream.recv(65536))["error-reason"]


def test_a_huge_grpc_request_is_cut_off_and_a_compressed_one_is_not_unpacked(bed):
    """gRPC itself checks the size only once it has all of a request."""
    with bed.own_channel() as channel:
        offer = channel.unary_unary("/mcrelay.v1.Relay/Offer")
        huge = bytes(SPARE_MEMORY + 50 * MIB)
        assert refusal(lambda: offer(huge, timeout=60)).startswith("RESOURCE_EXHAUSTED")
        for compression in (grpc.Compression.Gzip, grpc.Compression.Deflate):
            assert "is disabled" in refusal(lambda: offer(bytes(MIB), timeout=60, compression=compression))
    assert bed.relay.is_ready()


def test_endless_headers_close_the_connection(bed):
    header = b"X: " + b"y" * 100_000_000
    with bed.host.entered(), pytest.raises(ConnectionError):
        with socket.create_connection(("127.0.0.1", 9464), timeout=15) as scraper:
            scraper.sendall(b"GET /metrics HTTP/1.1\r\n" + header)
    assert bed.metrics()["mcrelay_ready"] == 1

    with pytest.raises(ConnectionError):
        bed.bystanders.chat.caller.dial().sendall(b"MSRP abcd SEND\r\n" + header)
    bed.scene.expect_closed(oversized_head=1)
