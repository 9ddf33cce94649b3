"""One guest and one relay for all tests. Alice and Bob are on separate networks that only the relay joins."""

import pytest

from testbed.network import Network
from testbed.relay import Relay

from . import image
from .guest import Guest
from .linux_client import LinuxClient

INTERFACES = [
    {"name": "access", "device": "eth0", "addresses": ["192.0.2.1/24", "2001:db8:a::1/64"]},
    {"name": "core", "device": "eth1", "addresses": ["198.51.100.1/24", "2001:db8:b::1/64"]},
]


@pytest.fixture(scope="module")
def network():
    with Network() as made:
        yield made


@pytest.fixture(scope="module")
def relay(network):
    host = network.add_host("relay")
    for interface in INTERFACES:
        network.plug(host, interface["device"], bridge=interface["name"])
    with Relay(host, {"dataplane": {"max_sessions": 1000}, "interface": INTERFACES}) as made:
        yield made.start()


@pytest.fixture(scope="module")
def guest(network, relay, tmp_path_factory):
    bridges = [interface["name"] for interface in INTERFACES]
    folder = tmp_path_factory.mktemp("guest")
    options = ["-m", "256", "-initrd", image.make_initramfs(folder)]
    with Guest(network.switch, bridges, folder, options) as made:
        made.wait_until_booted()
        yield made


@pytest.fixture(scope="module")
def clients(guest):
    return (
        LinuxClient(guest, "alice", {4: "192.0.2.10", 6: "2001:db8:a::10"},
                    inner_addresses={4: "203.0.113.10", 6: "2001:db8:c::10"}),
        LinuxClient(guest, "bob", {4: "198.51.100.20", 6: "2001:db8:b::20"},
                    inner_addresses={4: "203.0.113.20", 6: "2001:db8:c::20"}),
    )
