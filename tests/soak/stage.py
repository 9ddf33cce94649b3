"""The relay between two hosts, and what all threads of a soak share."""

import contextlib
import socket
import threading
import time
import urllib.request
from collections.abc import Callable
from typing import Any, TypeVar

import grpc

from testbed.api import Api
from testbed.network import Host, Network
from testbed.relay import CORES, DAEMONS, Relay

Result = TypeVar("Result")

RELAY_ADDRESS, RELAY_MAC = "192.0.2.1", "02:00:00:00:00:01"
METRICS = "127.0.0.1:9464"
LANES = 12
# For anything that must happen. It spans several restarts on a busy machine, and TCP's back-off.
PATIENCE = 90
CALLER, CALLEE = SIDES = (0, 1)


class Fault(Exception):
    """The relay broke a promise."""


class Abandoned(Exception):
    """Another thread has met a fault."""


def require(holds: object, complaint: str) -> None:
    if not holds:
        raise Fault(complaint)


def address_of(side: int, lane: int) -> str:
    return f"192.0.2.{100 * side + 10 + lane}"


class Stage:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        network = stack.enter_context(Network())
        host = network.add_host("relay")
        network.plug(host, "eth0")
        self.hosts = [self._add_clients(network, side) for side in SIDES]
        self.relay = stack.enter_context(Relay(host, {
            "interface": [{"name": "access", "device": "eth0", "addresses": [f"{RELAY_ADDRESS}/24"],
                           "mac": RELAY_MAC}],
            "dataplane": {"cores": [CORES[0], CORES[-1]], "max_sessions": 4 * LANES},
            "timeouts": {"blocked": "1s", "reuse": "1s"},
            "metrics": {"listen": METRICS},
        }))
        self.relay.start()
        self.api = stack.enter_context(contextlib.closing(Api(self.relay.socket)))

        # Of the dataplane. One rises before the signal, and the other once the process is gone.
        self.kills_begun = self.kills_done = 0
        # The kills that the dataplane is known to have recovered from.
        self.kills_healed = 0
        self.is_winding_down = self.is_abandoned = False
        self._alarm = threading.Condition()

    @staticmethod
    def _add_clients(network: Network, side: int) -> Host:
        host = network.add_host(("callers", "callees")[side])
        network.plug(host, "eth0", tuple(f"{address_of(side, lane)}/24" for lane in range(LANES)))
        # Else the clients' own kernel would lose packets for a while after each outage.
        host.ip(f"neighbour add {RELAY_ADDRESS} lladdr {RELAY_MAC} dev eth0")
        return host

    def socket(self, side: int, lane: int, kind: int, protocol: int = 0) -> socket.socket:
        made = self.hosts[side].socket(socket.AF_INET, kind, protocol)
        made.bind((address_of(side, lane), 0))
        made.settimeout(PATIENCE)
        return made

    def rest(self, seconds: float) -> None:
        with self._alarm:
            if not self.is_abandoned:
                self._alarm.wait(seconds)
        if self.is_abandoned:
            raise Abandoned

    def rouse(self) -> None:
        """Ends every rest, so that a kill which follows finds work in progress."""
        with self._alarm:
            self._alarm.notify_all()

    def until(self, condition: Callable[[], Result | None], what: str, seconds: float = PATIENCE) -> Result:
        deadline, pause = time.monotonic() + seconds, 0.002
        while not (result := condition()):
            require(time.monotonic() < deadline, f"waited {seconds} s for {what}")
            self.rest(pause)
            pause = min(pause * 2, 0.1)
        return result

    def ask(self, method: str, **fields: object) -> Any:
        """Repeats a request until the relay can take it. None stands for NOT_FOUND."""
        def attempt() -> list[Any]:
            try:
                return [getattr(self.api, method)(**fields)]
            except grpc.RpcError as failure:
                if failure.code() == grpc.StatusCode.NOT_FOUND:
                    return [None]
                require(failure.code() == grpc.StatusCode.UNAVAILABLE,
                        f"{method} got {failure.code().name}: {failure.details()}")
                return []

        return self.until(attempt, f"{method} to be served")[0]

    def log_lines(self) -> list[str]:
        """Of both daemons, in order of time."""
        return sorted(line for daemon in DAEMONS for line in self.relay.log(daemon).splitlines())

    def metrics(self) -> dict[str, float]:
        with self.relay.host.entered():
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            lines = opener.open(f"http://{METRICS}/metrics", timeout=PATIENCE).read().decode().splitlines()
        samples = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
        return {name: float(value) for name, value in samples}
