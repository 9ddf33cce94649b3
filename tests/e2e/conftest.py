import contextlib

import pytest

from bed import Bed, Events
from parties import Party
from testbed.relay import CORES


@contextlib.contextmanager
def running(start=True, **settings):
    with contextlib.closing(Bed(**settings)) as made:
        if start:
            made.relay.start()
        yield made


@pytest.fixture(scope="session")
def shared_bed():
    with running(dataplane={"cores": [CORES[0], CORES[-1]]}) as made:
        made.mallory = Party(made, "mallory", "192.0.2.66", "2001:db8::66")
        yield made


@pytest.fixture
def bed(shared_bed):
    """A relay with two workers and no sessions. After each test, every packet must be accounted for."""
    yield shared_bed
    shared_bed.reset()
    shared_bed.mallory.drain()


@pytest.fixture
def make_bed():
    """For a test that needs its own configuration."""
    with contextlib.ExitStack() as beds:
        yield lambda **settings: beds.enter_context(running(**settings))


@pytest.fixture
def events(bed):
    with contextlib.closing(Events(bed.api)) as stream:
        yield stream
