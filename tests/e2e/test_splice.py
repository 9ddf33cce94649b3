"""MSRP splices between real TCP sockets."""

import concurrent.futures
import contextlib
import os
import socket

import pytest

from messaging import HOSTS, add_hosts
from testbed import bodies
from testbed.waiting import wait_for


@pytest.fixture
def splice(bed):
    with contextlib.ExitStack() as sockets:
        yield lambda **options: Splice(bed, add_hosts(bed), sockets, **options)


class Splice:
    """Carol offers to Dave. Each further pass goes through the relay once more."""

    def __init__(self, bed, hosts, sockets, families=(0, 0), setup="passive", passes=1, **limits):
        self.hosts, self.sockets = hosts, sockets
        self.addresses = {name: HOSTS[name][family] for name, family in zip(HOSTS, families)}
        self.client, self.server = ("carol", "dave") if setup == "passive" else ("dave", "carol")
        self.listener = self.open(self.server)
        self.listener.listen()
        port = self.listener.getsockname()[1]
        self.offer = self.body("carol", 9 if setup == "passive" else port, "actpass")
        self.answer = self.body("dave", port if setup == "passive" else 9, setup)

        self.call = bed.call()
        self.passes = [self.call] + [
            bed.call(call_id=self.call.id, pass_name=f"pass-{n}") for n in range(1, passes)
        ]
        self.offered, self.answered = self.offer, self.answer
        for each in self.passes:
            self.offered = each.offer(self.offered, limits=limits, answerer={"family": families[1] + 1}).body
        for each in reversed(self.passes):
            self.answered = each.answer(self.answered).body
        self.target = bodies.target_of(self.answered if setup == "passive" else self.offered)[:2]

    def body(self, name, port, setup):
        address = self.addresses[name]
        return bodies.sdp(address, bodies.msrp_line(port, bodies.msrp_path(address, port, name), setup))

    def open(self, name):
        address = self.addresses[name]
        made = self.hosts[name].socket(
            socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_STREAM
        )
        made.settimeout(20)
        made.bind((address, 0))
        return self.sockets.enter_context(made)

    def connect(self):
        client = self.open(self.client)
        client.connect(self.target)
        server = self.sockets.enter_context(self.listener.accept()[0])
        server.settimeout(20)
        return client, server


def read(connection, size):
    data = bytearray()
    while len(data) < size:
        data += connection.recv(size - len(data)) or pytest.fail("the connection closed")
    return data


def transfer(sender, receiver, size):
    data = os.urandom(size)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        threads.submit(sender.sendall, data)
        assert read(receiver, size) == data


@pytest.mark.parametrize("setup", ("passive", "active"))
@pytest.mark.parametrize("families", [(0, 0), (1, 1), (0, 1)], ids=str)
def test_a_splice_carries_tcp_both_ways_and_counts_each_byte_once(splice, families, setup):
    made = splice(families=families, setup=setup)
    client, server = made.connect()
    assert server.getpeername()[0] in ("192.0.2.1", "2001:db8::1")
    transfer(client, server, 3_000_000)
    transfer(server, client, 70_001)
    sent = {made.client: 3_000_000, made.server: 70_001}
    session = made.call.show()
    assert (session.from_caller.bytes, session.from_callee.bytes) == (sent["carol"], sent["dave"])


def test_only_the_address_and_port_change_in_the_sdp(splice):
    made = splice()
    port = bodies.target_of(made.offered).port
    assert made.offered == made.offer.replace(b"c=IN IP4 192.0.2.30", b"c=IN IP4 192.0.2.1").replace(
        b"m=message 9 ", b"m=message %d " % port
    )


@pytest.mark.parametrize("families, largest", [((0, 0), 1460), ((0, 1), 1440)], ids=str)
def test_the_segment_size_is_clamped_to_both_legs(splice, families, largest):
    timestamps = 12
    for end in splice(families=families).connect():
        assert end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) == largest - timestamps


def test_a_blocked_splice_stalls_and_resumes_on_an_extension(splice, bed):
    made = splice(max_bytes=100_000)
    client, server = made.connect()
    data = os.urandom(300_000)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        threads.submit(client.sendall, data)
        wait_for(lambda: made.call.state() == "blocked", "the limit")
        used = made.call.show().used_bytes
        assert 100_000 - 1460 < used <= 100_000
        first = read(server, 90_000)
        made.call.limit(max_bytes=300_000)
        assert first + read(server, 210_000) == data
    assert made.call.show().used_bytes == 300_000


@pytest.mark.parametrize("passes", (1, 3))
def test_an_ended_splice_is_reset_at_both_ends(splice, passes):
    made = splice(passes=passes)
    client, server = made.connect()
    transfer(client, server, 5000)
    transfer(server, client, 300)
    assert [each.show().used_bytes for each in made.passes] == [5300] * passes
    made.passes[passes // 2].delete()
    for end in (client, server):
        with pytest.raises(ConnectionResetError):
            end.recv(1)


def test_a_stalled_splice_is_reset_too(splice):
    made = splice(max_bytes=1000)
    client, server = made.connect()
    transfer(client, server, 900)
    client.sendall(bytes(900))
    wait_for(lambda: made.call.state() == "blocked", "the limit")
    made.call.delete()
    for end in (client, server):
        with pytest.raises(ConnectionResetError):
            end.recv(1)


def test_a_client_may_connect_again_after_closing(splice):
    made = splice()
    for _ in range(3):
        client, server = made.connect()
        transfer(client, server, 1000)
        client.close()
        assert server.recv(1) == b""
        server.close()
    assert made.call.show().used_bytes == 3000


def test_a_re_invite_keeps_the_connection_unless_the_path_changes(splice):
    made = splice()
    client, server = made.connect()
    assert made.call.offer(made.offer, ("a", "b")).body == made.offered
    assert made.call.answer(made.answer).body == made.answered
    transfer(client, server, 1000)

    made.call.offer(made.offer.replace(b"/carol", b"/carol-again"), ("a", "b"))
    made.call.answer(made.answer)
    with pytest.raises(ConnectionResetError):
        server.recv(1)
    transfer(*made.connect(), 1000)
    assert made.call.show().used_bytes == 2000
