"""mcrelay as users run it: both daemons, with sessions made through the API and limits on."""

import os
import pathlib
import re
import time
import urllib.request
from typing import Self

from testbed.relay import Relay, Table

from .rig import GATEWAY_MAC, PEER_CORE, RELAY_MAC, Contender, Figures, figures_of, program

NAMES = {
    "keyed": "mcrelay",
    "udp": "mcrelay, GRE-in-UDP",
    "keyed-ipv6": "mcrelay, IPv6",
    "splice": "mcrelay, MSRP splice",
}
GATEWAYS = ["192.0.2.254", "2001:db8::fe"]
SPARE_SESSIONS = 1000


class Product(Contender):
    def __init__(self, sessions: int, kind: str = "keyed") -> None:
        super().__init__(NAMES[kind], sessions, kind)

    def settings(self, device: str, core: int) -> Table:
        return {
            "dataplane": {
                "cores": [core],
                "huge_pages": True,
                "max_sessions": self.sessions + SPARE_SESSIONS,
            },
            "metrics": {"listen": "127.0.0.1:9464"},
            "interface": [
                {
                    "name": "access",
                    "device": device or f"net_vhost0,iface={self.vhost_socket}",
                    "mac": RELAY_MAC,
                    "addresses": ["192.0.2.1/24", "2001:db8::1/64"],
                    "gateway": GATEWAYS,
                }
            ],
        }

    def start(self, device: str = "", core: int = PEER_CORE) -> Self:
        self.relay = self.enter_context(Relay(self.host, self.settings(device, core))).start()
        self.processes = list(self.relay.processes.values())
        self.callback(self.thaw)
        self.host.ip(*(f"neighbour add {gateway} lladdr {GATEWAY_MAC} dev access" for gateway in GATEWAYS))
        self.set_up_rate = figures_of(self.signalling("load", file=self.directions))["sessions_per_second"]
        self.freeze()
        return self

    def signalling(self, job: str, **options: object) -> list[str]:
        return program(
            "signalling", job=job, socket=self.relay.socket, kind=self.kind, sessions=self.sessions, **options
        )

    def dropped(self) -> int:
        return int(self.relay.ctl_json("stats")["dropped_packets"])

    def memory(self) -> int:
        """Resident bytes of both daemons, huge pages included."""
        status = "".join(
            pathlib.Path(f"/proc/{process.pid}/status").read_text() for process in self.processes
        )
        return 1024 * sum(map(int, re.findall(r"(?:VmRSS|HugetlbPages):\s+(\d+)", status)))

    def processor_seconds(self) -> float:
        nanoseconds = 0
        for process in self.processes:
            for thread in os.listdir(f"/proc/{process.pid}/task"):
                nanoseconds += int(
                    pathlib.Path(f"/proc/{process.pid}/task/{thread}/schedstat").read_text().split()[0]
                )
        return nanoseconds / 1e9

    def call_times(self) -> Figures:
        """Median microseconds."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        scrapes = []
        with self.running(), self.host.entered():
            for _ in range(51):
                began = time.perf_counter()
                opener.open("http://127.0.0.1:9464/metrics").read()
                scrapes.append(1e6 * (time.perf_counter() - began))
            return {**figures_of(self.signalling("probe")), "scrape": sorted(scrapes)[25]}
