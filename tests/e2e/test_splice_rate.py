"""A TCP sender that loses its last segments to the rate limit is silent until its timer runs out."""

import time

from test_splice_segments import Ends
from testbed.waiting import wait_for

BYTES_A_SECOND, SEGMENT, BURST_TIME, LONGEST_PAUSE, PAUSE = 50_000, 1000, 0.1, 2.0, 0.5


def burst_after_a_pause(bed, first_burst):
    """The bytes that pass in two bursts, the time for both and that for the second. None after a stall."""
    ends = Ends(bed, max_rate=8 * BYTES_A_SECOND).establish()
    frames = [bytes(bed.alice.frame(ends.segment(SEGMENT * number, SEGMENT))) for number in range(80)]
    start = time.monotonic()
    passed = bed.alice.send(*frames[:first_burst])["forwarded"]
    paused = time.monotonic()
    wait_for(lambda: time.monotonic() > paused + PAUSE, "the sender's timer")
    resumed = time.monotonic()
    bed.alice.send(*frames[passed:])
    end = time.monotonic()
    return (ends.used(), end - start, end - resumed) if end - start < LONGEST_PAUSE else None


def test_the_rate_of_that_pause_is_saved_for_it(bed):
    used, seconds, _ = wait_for(lambda: burst_after_a_pause(bed, 20), "a run without a stall")
    assert BYTES_A_SECOND * PAUSE <= used <= BYTES_A_SECOND * (seconds + BURST_TIME) + SEGMENT


def test_a_sender_that_lost_nothing_saves_nothing(bed):
    used, _, seconds = wait_for(lambda: burst_after_a_pause(bed, 2), "a run without a stall")
    assert used - 2 * SEGMENT <= BYTES_A_SECOND * (seconds + BURST_TIME) + SEGMENT
