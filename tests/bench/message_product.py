"""mcrelay's message relay as users run it: both daemons, with sessions made through the API and limits on."""

import contextlib
import os
import secrets
from typing import Any, Self

from testbed import bodies
from testbed.api import Api
from testbed.relay import Table
from testbed.waiting import wait_for

from .message_rig import PARTY_ADDRESS, RELAY_ADDRESS, Call, MessageRelay, new_uri
from .product import Product
from .rig import PEER_CORE

LIMITS = {"max_bytes": 10**13, "max_message_bytes": 10**13, "max_time_ms": 86_400_000}


def description(path: str, *attributes: str) -> bytes:
    """Of a party that connects to the relay."""
    line = bodies.msrp_line(bodies.first_hop(path)[1], path, "active", *attributes, cema=False)
    return bodies.sdp(PARTY_ADDRESS, line)


class MessageProduct(Product, MessageRelay):
    """Beside the vhost-user port of its tunnels, it has the veth as a kernel address or as a second port."""

    receivers_listen = False

    def __init__(self, through_port: bool, tunnels: int = 0) -> None:
        super().__init__(tunnels)
        self.through_port = through_port
        self.way = "through the DPDK port" if through_port else "on a kernel address"
        self.name = f"mcrelay {self.way}"
        self._calls: list[Table] = []

    def settings(self, device: str, core: int) -> Table:
        settings = super().settings(device, core)
        if self.through_port:
            port = {"name": "messages", "device": "eth0", "addresses": [f"{RELAY_ADDRESS}/24"]}
            return {**settings, "interface": [*settings["interface"], port]}
        return {**settings, "msrp": {"addresses": [RELAY_ADDRESS]}}

    def start(self, device: str = "", core: int = PEER_CORE) -> Self:
        self.plug_parties(kernel_address=not self.through_port)
        super().start(device, core)
        self.api = self.enter_context(contextlib.closing(Api(self.relay.socket)))
        return self

    def on_one_core(self) -> Self:
        """Moves the main thread, which relays messages, and the host interface's thread to the worker's core.
        Left alone they would share the load client's."""
        for thread in os.listdir(f"/proc/{self.relay.processes['mcrelay-dataplane'].pid}/task"):
            os.sched_setaffinity(int(thread), {PEER_CORE})
        return self

    def negotiate(self, name: Table, offer: bytes, answer: bytes) -> tuple[bytes, bytes]:
        """Returns the bodies that the caller and the callee get."""
        for_callee = self.api.Offer(session=name, body=offer, limits=LIMITS).body
        return self.api.Answer(session={**name, "to_tag": "b"}, body=answer).body, for_callee

    def new_name(self) -> Table:
        """For a session that `end_calls` will end."""
        self._calls.append({"call_id": secrets.token_hex(8), "from_tag": "a"})
        return self._calls[-1]

    def new_call(self) -> Call:
        sender, receiver = new_uri(), new_uri()
        given = self.negotiate(self.new_name(), description(sender), description(receiver))
        to_sender, to_receiver = map(bodies.path_of, given)
        return Call(sender, to_sender, receiver, to_receiver, first_hop=to_sender)

    def end_calls(self, delivered_bytes: int) -> None:
        """The relay must have charged exactly what arrived, and have seen the receivers accept it."""

        def usage() -> list[Any]:
            return [self.api.GetSession(session={"call_id": name["call_id"]}) for name in self._calls]

        def accepted() -> int:
            return sum(member.received_bytes for session in usage() for member in session.members)

        wait_for(lambda: accepted() == delivered_bytes, f"{self.name} to count {delivered_bytes} bytes")
        if (charged := sum(session.used_bytes for session in usage())) != delivered_bytes:
            raise RuntimeError(f"{self.name} charged {charged} bytes and delivered {delivered_bytes}")
        while self._calls:
            self.api.DeleteSession(session={"call_id": self._calls.pop()["call_id"]})
