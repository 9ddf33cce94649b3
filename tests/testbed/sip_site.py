"""Alice and Bob, Kamailio, and relays with release.py beside each. ng and JSON-RPC have their own network."""

import contextlib
import itertools
import pathlib
import secrets
from collections.abc import Iterator
from typing import Any, NamedTuple

from .bodies import target_of
from .network import Host, Network
from .relay import DAEMONS, Relay, Table
from .sip_agent import Agent
from .sip_bodies import Content
from .sip_phone import Phone, SipMessage
from .sip_server import SIP_PORT, Program, SipServer
from .tunnel_client import TunnelClient

ALICE, BOB, SERVER = "192.0.2.10", "192.0.2.20", "192.0.2.5"
INNER_ALICE, INNER_BOB = "203.0.113.10", "203.0.113.20"
CONTROL_NETWORK = "198.51.100.0/24"
TARGET = "sip:bob@example.org"
SITE: Table = {
    "SERVER_NAME": "mcdata.example.org",
    "SIP_PEERS": "192.0.2.0/25",
    "RPC_PEERS": CONTROL_NETWORK,
    "RELAY_FLAGS": "",
    "RETRY_AFTER": "10",
    "IPCONN_LIMITS": "",
    "SDS_LIMITS": "max-message-bytes=1000",
    "FD_LIMITS": "max-message-bytes=1MB",
    "PRIORITY_USERS": "^sip:alice@example[.]org$",
    "SESSION_EXPIRES": 1800,
    "MIN_SESSION_EXPIRES": 90,
    "LONGEST_CALL": 86400,
}


class Node(NamedTuple):
    relay: Relay
    address: str
    ng_url: str


class Call(NamedTuple):
    """`invite` is what Bob received, and `response` what Alice did."""

    call_id: str
    alice: Phone
    bob: Phone
    offer: Content
    answer: Content
    invite: SipMessage
    response: SipMessage


class Site:
    def __init__(self, cleanup: contextlib.ExitStack, relays: list[Table], site: Table) -> None:
        self._cleanup = cleanup
        self._ports = itertools.count(5100)
        self.phones = contextlib.ExitStack()
        self.network = cleanup.enter_context(Network())
        self.alice, self.bob, self._server_host = (
            self.add_host(*each) for each in (("alice", ALICE), ("bob", BOB), ("kamailio", SERVER)))
        self.network.plug(self._server_host, "eth1", ("198.51.100.5/24",), bridge="control")
        self.nodes = [self._add_relay(number, settings) for number, settings in enumerate(relays, 1)]
        self._site = {**SITE, "RELAYS": " ".join(node.ng_url for node in self.nodes), **site}
        self.releasers: dict[str, Program] = {}
        cleanup.callback(self.phones.close)

    def add_host(self, name: str, address: str) -> Host:
        host = self.network.add_host(name)
        self.network.plug(host, "eth0", (f"{address}/24",))
        return host

    def _add_relay(self, number: int, settings: Table) -> Node:
        host = self.network.add_host(f"relay{number}")
        self.network.plug(host, "eth0")
        self.network.plug(host, "eth1", (f"198.51.100.{number}/24",), bridge="control")
        address, ng = f"192.0.2.{number}", f"198.51.100.{number}:2223"
        interface = {"name": "access", "device": "eth0", "addresses": [f"{address}/24"]}
        relay = Relay(host, {"dataplane": {"max_sessions": 100}, "interface": [interface],
                             "ng": {"listen": ng, "allow": [CONTROL_NETWORK]}, **settings})
        return Node(self._cleanup.enter_context(relay), address, f"udp:{ng}")

    def start(self, script: pathlib.Path | None = None) -> "Site":
        """With a script of its own, Kamailio has no RPC for release.py."""
        for node, daemon in itertools.product(self.nodes, DAEMONS):
            node.relay.launch(daemon)
        for node in self.nodes:
            node.relay.start()
        self.server = SipServer(self._server_host, SERVER, "198.51.100.5", self._site, script)
        self._cleanup.callback(self.server.close)
        self.server.wait_until_listening()
        for releaser in [self.start_releaser(node) for node in self.nodes if not script]:
            releaser.wait_for_log("following events")
        return self

    def start_releaser(self, node: Node) -> Program:
        releaser = self.releasers[node.address] = self.server.run_client(
            node.relay.host, "kamailio/release.py", "--socket", str(node.relay.socket),
            "--relay", node.ng_url, "--kamailio", self.server.rpc_url,
            "--state", str(node.relay.folder / "release.state"))
        self._cleanup.callback(releaser.close)
        return releaser

    def agent(self, name: str, tcp: bool = False) -> Agent:
        """Alice is on her own host, and everyone else on Bob's."""
        host, address = (self.alice, ALICE) if name == "alice" else (self.bob, BOB)
        made = Agent(host, name, (address, next(self._ports)), (SERVER, SIP_PORT), tcp)
        self.phones.callback(made.close)
        return made

    def wait_for_call(self, answer: Content) -> tuple[Phone, str]:
        """Bob's phone, and the URI that reaches it."""
        port = next(self._ports)
        bob = Phone(self.bob, (BOB, port), self.server.address, answer)
        self.phones.callback(bob.close)
        bob.wait_until_listening()
        return bob, f"sip:bob@{BOB}:{port}"

    def dial(self, offer: Content, call_id: str | None = None, tag: str | None = None) -> Phone:
        alice = Phone(self.alice, (ALICE, next(self._ports)), self.server.address, offer,
                      call_id or secrets.token_hex(6), tag)
        self.phones.callback(alice.close)
        return alice

    def call(self, offer: Content, answer: Content, call_id: str | None = None) -> Call:
        """The offer's resource list names TARGET."""
        bob, uri = self.wait_for_call(answer)
        alice = self.dial(offer.replacing(TARGET, uri), call_id)
        response = alice.response()
        if response.status != 200:
            raise RuntimeError(f"Alice got {response.start_line}\n{response.headers}")
        bob.request("ACK")
        return Call(response.headers["Call-ID"], alice, bob, offer, answer, bob.request("INVITE"), response)

    @contextlib.contextmanager
    def tunnel(self, call: Call) -> Iterator[None]:
        with (TunnelClient(self.alice, "tunnel", f"{INNER_ALICE}/24",
                           own=target_of(call.offer.body), peer=target_of(call.response.body)),
              TunnelClient(self.bob, "tunnel", f"{INNER_BOB}/24",
                           own=target_of(call.answer.body), peer=target_of(call.invite.body))):
            yield

    def node_of(self, call: Call) -> Node:
        return next(node for node in self.nodes if node.address == target_of(call.response.body).address)

    def session(self, call: Call) -> Any:
        return self.node_of(call).relay.ctl_json("show", "--call-id", call.call_id)

    def sessions(self) -> list[Any]:
        return [each for node in self.nodes for each in node.relay.ctl_json("list")]

    def reset(self) -> None:
        """Ends the sessions that are left, and the phones."""
        for node in self.nodes:
            for session in node.relay.ctl_json("list"):
                node.relay.try_ctl("delete", "--call-id", session["call_id"])
        self.phones.close()


@contextlib.contextmanager
def running_site(*relays: Table, script: pathlib.Path | None = None, **site: str | int) -> Iterator[Site]:
    with contextlib.ExitStack() as cleanup:
        yield Site(cleanup, list(relays), site).start(script)


@contextlib.contextmanager
def one_test_on(site: Site) -> Iterator[Site]:
    """Prints what Kamailio logged meanwhile, which pytest shows with a failure."""
    start = len(site.server.kamailio.log())
    try:
        yield site
    finally:
        print(site.server.kamailio.log()[start:])
        site.reset()
