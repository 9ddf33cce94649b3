"""Alice, Bob, Carol and the relay on one network, and the MCData server's part in their calls."""

import contextlib
import json
import subprocess
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from testbed.network import Host, Network
from testbed.relay import Relay
from testbed.waiting import wait_for

from . import interruption, screen

RELAY_ADDRESS = "192.0.2.1"
METRICS_ADDRESS = "127.0.0.1:9464"
SETTINGS = {
    "dataplane": {"huge_pages": False, "max_sessions": 1000},
    "metrics": {"listen": METRICS_ADDRESS},
    "timeouts": {"idle": "unlimited"},
    "interface": [{"name": "access", "device": "eth0", "addresses": [f"{RELAY_ADDRESS}/24"]}],
}


class Client(NamedTuple):
    host: Host
    address: str
    inner_address: str


class Call(NamedTuple):
    """The bodies that the clients sent, and what the relay made of them."""

    call_id: str
    offer: bytes
    offer_for_bob: bytes
    answer: bytes
    answer_for_alice: bytes


class Stage:
    def __init__(self, alice: Client, bob: Client, carol: Client, relay: Relay) -> None:
        self.alice = alice
        self.bob = bob
        self.carol = carol
        self.relay = relay
        self.event_log = relay.folder / "events.json"

    def ctl(self, *words: str, body: bytes = b"") -> bytes:
        screen.command(["mcrelayctl", *words])
        return self.relay.ctl(*words, body=body)

    def call(
        self,
        call_id: str,
        offer: bytes,
        answer: bytes,
        *,
        content_type: str | None = None,
        options: Sequence[str] = (),
        show: str | None = None,
    ) -> Call:
        """With `show`, prints the changed lines of each body and the offer's other lines that match it."""
        session = ["--call-id", call_id, "--from-tag", "alice"]
        body_type = ["--content-type", content_type] if content_type else []
        offer_for_bob = self.ctl("offer", *session, *body_type, *options, body=offer)
        if show is not None:
            screen.rewrite("Alice", offer, "Bob", offer_for_bob, unchanged=show)
        answer_for_alice = self.ctl("answer", *session, "--to-tag", "bob", *body_type, body=answer)
        if show is not None:
            screen.rewrite("Bob", answer, "Alice", answer_for_alice, unchanged="m=")
        return Call(call_id, offer, offer_for_bob, answer, answer_for_alice)

    def session(self, call: Call) -> Any:
        return self.relay.ctl_json("show", "--call-id", call.call_id)

    def drops(self, reason: str) -> int:
        return int(self.relay.ctl_json("stats")["drops"][reason])

    def wait_for_event(self, call: Call, kind: str) -> Any:
        def find() -> Any:
            interruption.stop_if_asked()
            # What follows the last line ending may be half written.
            for event in map(json.loads, self.event_log.read_text().split("\n")[:-1]):
                if (event["session"]["call_id"], event["type"]) == (call.call_id, kind):
                    return event
            return None

        return wait_for(find, f"the {kind} event of {call.call_id}")

    @contextlib.contextmanager
    def recording_events(self) -> Iterator[None]:
        with open(self.event_log, "wb") as log:
            watcher = subprocess.Popen(
                self.relay.ctl_command("--json", "events", "--after", "0"),
                stdin=subprocess.DEVNULL,
                stdout=log,
                start_new_session=True,
            )
        try:
            yield
        finally:
            watcher.terminate()
            watcher.wait()


def add_client(network: Network, name: str, address: str, inner_address: str) -> Client:
    host = network.add_host(name)
    network.plug(host, "eth0", (f"{address}/24",))
    return Client(host, address, inner_address)


@contextlib.contextmanager
def set_up() -> Iterator[Stage]:
    cleanup = contextlib.ExitStack()
    try:
        with interruption.shielded():
            network = cleanup.enter_context(Network())
            alice = add_client(network, "alice", "192.0.2.10", "203.0.113.10")
            bob = add_client(network, "bob", "192.0.2.20", "203.0.113.20")
            carol = add_client(network, "carol", "192.0.2.30", "203.0.113.30")
            server = network.add_host("relay")
            network.plug(server, "eth0")
        stage = Stage(alice, bob, carol, cleanup.enter_context(Relay(server, SETTINGS)).start())
        cleanup.enter_context(stage.recording_events())
        yield stage
    finally:
        with interruption.shielded():
            cleanup.close()
