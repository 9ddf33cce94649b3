"""Signals end the demo only between its actions, so that nothing is left half made or half removed."""

import contextlib
import signal
from collections.abc import Iterator

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
received: list[int] = []


class Interrupted(Exception):
    pass


def listen() -> None:
    for number in SIGNALS:
        signal.signal(number, lambda arrived, _: received.append(arrived))


def stop_if_asked() -> None:
    if received:
        raise Interrupted


@contextlib.contextmanager
def shielded() -> Iterator[None]:
    """Ctrl-C also reaches the programs that we run. Those started in here inherit a mask against it."""
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
