"""What a splice does with single segments that no honest stack would send in this order."""

import pytest
from scapy.layers.inet import IP, TCP

from parties import has_good_checksums
from testbed import bodies

FIRST = 2**32 - 500


class Ends:
    def __init__(self, bed, **limits):
        self.bed, self.call = bed, bed.call()
        line = bodies.msrp_line
        offered = self.call.offer(
            bodies.sdp("192.0.2.10", line(9, "msrp://a:9/a;tcp", "actpass")), limits=limits
        )
        answered = self.call.answer(bodies.sdp("192.0.2.20", line(7000, "msrp://b:7000/b;tcp", "passive")))
        self.alice_target, self.bob_target = bodies.target_of(answered.body), bodies.target_of(offered.body)

    def segment(self, offset=0, size=0, flags="A", port=4000):
        header = TCP(
            sport=port, dport=self.alice_target.port, seq=(FIRST + offset) % 2**32, ack=1, flags=flags
        )
        return IP(src="192.0.2.10", dst="192.0.2.1") / header / bytes(size)

    def alice(self, *arguments, **fields):
        return self.bed.alice.send(self.segment(*arguments, **fields))

    def bob(self, flags):
        header = TCP(sport=7000, dport=self.bob_target.port, seq=0, ack=FIRST, flags=flags)
        return self.bed.bob.send(IP(src="192.0.2.20", dst="192.0.2.1") / header)

    def establish(self):
        assert [self.alice(-1, flags="S"), self.bob("SA"), self.alice()] == [{"forwarded": 1}] * 3
        return self

    def used(self):
        return self.call.show().used_bytes


def test_each_byte_is_charged_once_in_any_order(bed):
    ends = Ends(bed).establish()
    steps = [
        (0, 400, 400),
        (0, 400, 400),
        (800, 400, 800),
        (200, 400, 1000),
        (300, 1000, 1300),
        (1299, 1, 1300),
    ]
    for offset, size, used in steps:
        assert (ends.alice(offset, size), ends.used()) == ({"forwarded": 1}, used)
    assert all(map(has_good_checksums, bed.bob.receive(2 + len(steps))))


def test_resends_are_no_source_of_free_volume(bed):
    ends = Ends(bed, max_bytes=1000).establish()
    assert ends.alice(-1000, 1000) == {"tcp_resend_excess": 1}
    assert ends.alice(0, 1000) == {"forwarded": 1}
    again = bytes(bed.alice.frame(ends.segment(0, 1000)))
    assert bed.alice.send(*[again] * 200) == {"forwarded": 8, "tcp_resend_excess": 192}

    # A new connection brings no new allowance.
    assert ends.alice(1000, flags="R") == {"forwarded": 1}
    ends.establish()
    assert [ends.alice(-1000, 1000), ends.alice(0, 1)] == [{"tcp_resend_excess": 1}, {"volume_limit": 1}]
    assert ends.used() == 1000


def test_resends_are_held_to_the_rate(bed):
    ends = Ends(bed, max_rate=8).establish()
    assert [ends.alice(0, 100), ends.alice(0, 100)] == [{"forwarded": 1}, {"rate_limit": 1}]


def test_acknowledgements_pass_while_data_is_blocked(bed):
    ends = Ends(bed, max_bytes=100).establish()
    assert [ends.alice(0, 101), ends.alice(), ends.bob("A")] == [{"volume_limit": 1}] + [{"forwarded": 1}] * 2


@pytest.mark.parametrize("flags", ("S", "R", "FA"))
def test_payload_on_control_segments_is_charged(bed, flags):
    ends = Ends(bed) if flags == "S" else Ends(bed).establish()
    ends.alice(0, 77, flags)
    assert ends.used() == 77


def test_segments_outside_the_connection_are_refused(bed):
    ends = Ends(bed)
    assert ends.alice(0, 10) == {"tcp_no_connection": 1}
    assert ends.bob("S") == {"tcp_unexpected_syn": 1}
    ends.establish()
    assert ends.alice(flags="S", port=4001) == {"tcp_unexpected_syn": 1}
    assert ends.alice(0, 10, port=4001) == {"tcp_no_connection": 1}
    assert ends.alice(2**30 + 1, 10) == {"tcp_out_of_window": 1}
    stranger = ends.segment(flags="S")
    stranger.src = bed.mallory.address
    assert bed.mallory.send(stranger) == {"no_session": 1}
    assert (ends.alice(0, 10), ends.used()) == ({"forwarded": 1}, 10)
