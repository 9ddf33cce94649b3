import contextlib

import pytest

from bed import ACCESS, Bed
from messaging import KERNEL_ADDRESSES, SHORT_TIMEOUT, Scene
from pairs import Pair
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
def pcap_bed(make_bed):
    """net_pcap has one queue, leaves IPv4 fragments alone and delivers large frames as chains."""

    def silence_the_kernel(host):
        host.set_sysctl("ipv6/conf/eth0/disable_ipv6", 1)
        host.ip("link set eth0 arp off")

    made = make_bed(
        prepare=silence_the_kernel,
        dataplane={"cores": [CORES[0], CORES[-1]]},
        interface=[{**ACCESS, "device": "net_pcap0,iface=eth0"}],
    )
    yield made
    made.check_books()


@pytest.fixture
def make_pair():
    """Two nodes and their Redis. By default the first is active."""
    def make(start=True, **settings):
        made = pairs.enter_context(contextlib.closing(Pair(**settings)))
        if start:
            made.start()
        return made

    with contextlib.ExitStack() as pairs:
        yield make


@pytest.fixture
def events(bed):
    with bed.watch() as stream:
        yield stream


@contextlib.contextmanager
def scene_on(bed):
    """Afterwards the message relay must have let go of every connection."""
    with contextlib.closing(Scene(bed)) as made:
        yield made
    bed.reset()
    made.wait_for_connections(0)


@pytest.fixture
def scene(bed):
    """MSRP clients that reach the message relay through the DPDK port."""
    with scene_on(bed) as made:
        yield made


@pytest.fixture(scope="session")
def hasty_bed():
    with running(msrp={"bind_timeout": f"{SHORT_TIMEOUT}s", "timeout": f"{SHORT_TIMEOUT}s"}) as made:
        yield made


@pytest.fixture
def hasty_scene(hasty_bed):
    """The same, with short timeouts."""
    with scene_on(hasty_bed) as made:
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
    with running_on_kernel_addresses(bind_timeout="2s", member_backlog="1MiB") as made:
        yield made


@pytest.fixture
def kernel_scene(kernel_bed):
    """MSRP clients that reach the message relay at its kernel addresses."""
    with scene_on(kernel_bed) as made:
        yield made


@pytest.fixture(scope="session")
def small_bed():
    with running_on_kernel_addresses(max_connections=4, allow_local_peers=True) as made:
        yield made


@pytest.fixture
def small_scene(small_bed):
    """Its relay takes four connections, and may connect to its own host."""
    with scene_on(small_bed) as made:
        yield made


@pytest.fixture
def fresh_scene():
    """Its relay has no freed memory to draw on."""
    with running_on_kernel_addresses() as made, contextlib.closing(Scene(made)) as scene:
        yield scene
