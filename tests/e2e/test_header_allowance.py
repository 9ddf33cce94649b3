"""Headers cost no volume, so what a party can send in them is bounded in another way."""

import time

import pytest
from scapy.layers.inet import TCP

from parties import gre
from test_splice_segments import Ends
from testbed.waiting import wait_for

FILLED = [(253, bytes(38))]
FULL_HEADER, BURST, BYTES_A_SECOND, EARNED = 60, 4096, 128, 64


def filled(ends, offset=0, size=0, flags="A"):
    segment = ends.segment(offset, size, flags)
    segment[TCP].options = FILLED
    return bytes(ends.bed.alice.frame(segment))


def allowance_since(start):
    return BURST + BYTES_A_SECOND * (time.monotonic() - start)


@pytest.mark.parametrize("offset, flags", [(0, "A"), (77, "A"), (0, "FA"), (77, "R"), (-1, "S")],
                         ids=("in order", "out of order", "FIN", "RST", "SYN"))
def test_empty_segments_carry_little_through_closed_gates(bed, offset, flags):
    start = time.monotonic()
    ends = Ends(bed, max_rate=8000).establish()
    bed.relay.ctl("block", "--call-id", ends.call.id)
    outcome = bed.alice.send(*[filled(ends, offset, 0, flags)] * 200)
    assert set(outcome) == {"forwarded", "overhead_excess"}
    assert BURST - 2 * FULL_HEADER <= outcome["forwarded"] * FULL_HEADER <= allowance_since(start)
    wait_for(lambda: ends.alice() == {"forwarded": 1}, "the allowance to admit a keepalive")


def test_each_segment_with_payload_earns_its_acknowledgement(bed):
    ends = Ends(bed).establish()
    data = [bytes(bed.alice.frame(ends.segment(offset, 1))) for offset in range(150)]
    bed.bob.drain()
    assert bed.alice.send(*data) == {"forwarded": 150}
    answer = ends.segment()
    answer.src, answer.sport, answer.dport, answer.seq = "192.0.2.20", 7000, ends.bob_target.port, 1
    answer[TCP].options = FILLED
    start = time.monotonic()
    passed = bed.bob.send(*[bytes(bed.bob.frame(answer))] * 300)["forwarded"]
    assert 150 * EARNED <= passed * FULL_HEADER <= 150 * EARNED + allowance_since(start)


def test_options_that_outweigh_their_payload_spend_the_allowance(bed):
    start = time.monotonic()
    ends = Ends(bed).establish()
    passed = bed.alice.send(*[filled(ends, offset, 1) for offset in range(250)])["forwarded"]
    assert passed * (FULL_HEADER - 33) <= allowance_since(start)
    # Those of a segment that is large enough are free, as SACK blocks must be.
    other = Ends(bed).establish()
    assert bed.alice.send(*[filled(other, 28 * number, 28) for number in range(160)]) == {"forwarded": 160}


def test_one_new_byte_does_not_take_a_resend_past_the_rate(bed):
    ends = Ends(bed, max_rate=80_000).establish()
    frames = [bytes(bed.alice.frame(ends.segment(0, 900 + more))) for more in range(8)]
    start = time.monotonic()
    passed = bed.alice.send(*frames)["forwarded"]
    assert (passed - 1) * 900 <= 10_000 * (time.monotonic() - start + 0.1)


@pytest.mark.parametrize("kind", ("keyed", "udp"))
def test_tunnel_packets_without_payload_are_bounded_too(bed, kind):
    start = time.monotonic()
    call = bed.connect(kind, max_bytes=1000)
    empty = bytes(bed.alice.frame(call.caller.wrap(gre(b"", call.caller.key, sequence=0xFFFFFFFF))))
    passed = sum(bed.alice.send(*[empty] * 200).get("forwarded", 0) for _ in range(2))
    assert 256 <= passed <= 256 + 4 * (time.monotonic() - start)
    bed.bob.receive(passed)
    assert call.works() and call.show().used_bytes == 200
