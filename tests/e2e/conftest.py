import contextlib

import pytest

from bed import Bed, Events
from messaging import KERNEL_ADDRESSES, Scene
from parties import Party
from testbed.relay import CORES
from testbed.waiting import wait_for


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


@contextlib.contextmanager
def scene_on(bed):
    """Afterwards the message relay must have let go of every connection."""
    with contextlib.closing(Scene(bed)) as made:
        yield made
    bed.reset()
    wait_for(lambda: made.stats().connections == 0, "the message relay to have no connections")


@pytest.fixture
def scene(bed):
    """MSRP clients that reach the message relay through the DPDK port."""
    with scene_on(bed) as made:
        yield made


def running_on_kernel_addresses(**msrp):
    """The message relay is on an ordinary veth, and the DPDK port is on a network of its own."""
    def prepare(host):
        v4, v6 = KERNEL_ADDRESSES
        host.ip(f"address add {v4}/24 dev eth1", f"address add {v6}/64 dev eth1")

    interface = {"name": "access", "device": "eth0", "addresses": ["198.51.100.1/24", "2001:db8:1::1/64"]}
    return running(bridges=("tunnels", "lan"), prepare=prepare, interface=[interface],
                   msrp={"addresses": KERNEL_ADDRESSES, **msrp})


@pytest.fixture(scope="session")
def kernel_bed():
    with running_on_kernel_addresses() as made:
        yield made


@pytest.fixture
def kernel_scene(kernel_bed):
    """MSRP clients that reach the message relay at its kernel addresses."""
    with scene_on(kernel_bed) as made:
        yield made
