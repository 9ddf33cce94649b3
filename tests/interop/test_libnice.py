"""Alice's pre-established leg is set up by libnice. Bob's has no ICE."""

import contextlib
import itertools
import json
import pathlib
import select
import socket
import subprocess
import sys

import pytest

from testbed import bodies
from testbed.msrp_peer import MsrpPeer
from testbed.tls import Certificate, TlsStream, tls_context

ALICE = {4: "192.0.2.10", 6: "2001:db8:a::10"}
BOB = "192.0.2.20"
PATIENCE = 20
NUMBERS = itertools.count(1)


class Libnice:
    def __init__(self, host, address):
        self.stream, theirs = socket.socketpair()
        self.stream.settimeout(PATIENCE)
        program = pathlib.Path(__file__).with_name("nice_agent.py")
        with theirs:
            self.process = subprocess.Popen(
                host.command(sys.executable, "-B", str(program), address, str(theirs.fileno())),
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, pass_fds=[theirs.fileno()])

    def ask(self, command):
        self.process.stdin.write(json.dumps(command).encode() + b"\n")
        return self.hear()

    def hear(self):
        assert select.select([self.process.stdout], [], [], PATIENCE)[0], "libnice says nothing"
        return json.loads(self.process.stdout.readline())

    def close(self):
        self.process.kill()
        self.process.communicate()
        self.stream.close()


class Leg:
    def __init__(self, relay, name, address, scheme="msrp"):
        self.relay, self.name, self.address = relay, name, address
        self.call_id = f"{name}-{next(NUMBERS)}"
        self.path = bodies.msrp_path(address, 9, self.call_id, scheme)

    def offer(self, *attributes):
        body = bodies.sdp(self.address, bodies.msrp_line(9, self.path, "active", *attributes, cema=False))
        name = ("--call-id", self.call_id, "--from-tag", self.name)
        self.answer = self.relay.ctl("pre-establish", *name, body=body)
        return self.answer.decode()

    def on(self, stream):
        return MsrpPeer(stream, self.path, bodies.path_of(self.answer))

    def attach(self, communication):
        self.relay.ctl("attach", "--call-id", communication, "--leg-call-id", self.call_id)


@pytest.fixture(scope="module")
def host(network, relay):
    made = network.add_host("clients")
    network.plug(made, "eth0", (f"{ALICE[4]}/24", f"{ALICE[6]}/64", f"{BOB}/24"), bridge="access")
    return made


@pytest.fixture
def start_libnice(host):
    with contextlib.ExitStack() as agents:
        yield lambda address: agents.enter_context(contextlib.closing(Libnice(host, address)))


@pytest.fixture
def bob_with(relay, host):
    """Puts a leg into a communication with Bob, and returns his peer."""
    def communicate(other):
        for leg in (other, bob):
            leg.attach(f"with-{bob.call_id}")
        return peer

    bob = Leg(relay, "bob", BOB)
    bob.offer()
    with host.socket(socket.AF_INET, socket.SOCK_STREAM) as connection:
        connection.settimeout(PATIENCE)
        connection.bind((BOB, 0))
        connection.connect(bodies.first_hop(bodies.path_of(bob.answer)))
        peer = bob.on(connection)
        assert peer.bind() == 200
        yield communicate


def exchange(alice, bob):
    """Bob begins, so without TLS the nomination alone must have bound Alice's leg."""
    for body in (b"hello", bytes(range(256)) * 400):
        for sender, receiver in ((bob, alice), (alice, bob)):
            assert sender.send(body) == 200
            assert receiver.receive_body() == body


@pytest.mark.parametrize("family, scheme", [(4, "msrp"), (6, "msrp"), (4, "msrps")])
def test_msrp_flows_after_ice_and_through_a_restart(relay, start_libnice, bob_with, tmp_path, family, scheme):
    def on_selected_pair():
        if scheme == "msrp":
            return leg.on(agent.stream)
        peer = leg.on(TlsStream(agent.stream, tls_context(certificate)))
        assert peer.link.stream.peer_fingerprint() == bodies.attribute_of(leg.answer, "fingerprint")
        assert peer.bind() == 200
        return peer

    agent, leg = start_libnice(ALICE[family]), Leg(relay, "alice", ALICE[family], scheme)
    certificate = Certificate(tmp_path, "alice")
    fingerprint = [certificate.attribute()] * (scheme == "msrps")
    assert agent.ask(leg.offer(*agent.hear(), *fingerprint)) == "ready"
    alice, bob = on_selected_pair(), bob_with(leg)
    exchange(alice, bob)

    password = bodies.attribute_of(leg.answer, "ice-pwd")
    answer = leg.offer(*agent.ask("restart"), *fingerprint)
    assert bodies.attribute_of(leg.answer, "ice-pwd") != password
    exchange(alice, bob)
    assert agent.ask(answer) == "ready"
    # libnice has opened another connection, on which TLS begins anew (RFC 6544 section 9.2).
    exchange(on_selected_pair(), bob)


def test_libnice_fails_with_the_wrong_password_and_then_succeeds_with_the_right_one(relay, start_libnice):
    agent, leg = start_libnice(ALICE[4]), Leg(relay, "alice", ALICE[4])
    answer = leg.offer(*agent.hear())
    assert agent.ask(answer.replace("a=ice-pwd:", "a=ice-pwd:x")) == "failed"
    assert agent.ask(leg.offer(*agent.ask("restart"))) == "ready"
