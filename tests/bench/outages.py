"""How long traffic stops when a dataplane is killed and restarted, and when a standby takes over."""

import contextlib
import itertools
import os
import random
import select
import signal
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator, Sequence

from testbed.network import Network
from testbed.pair import REDIS_URL, Keepalived, Redis, plug_into_management
from testbed.relay import CORES, DAEMONS, Relay, Table
from testbed.waiting import wait_for

from .parts import MEDIUM, Bench, median, progress
from .peers import DIRECTION
from .report import against, print_table, spread
from .rig import figures_of, program

DATAPLANE = "mcrelay-dataplane"
RELAY_ADDRESS, ROUTER_ADDRESS = "192.0.2.1", "192.0.2.254"
GRE_WITH_KEY, ETH_P_IP, SO_RCVBUFFORCE = 0x2000_0800, 0x0800, 33
PATIENCE = 60


class Site(contextlib.ExitStack):
    """Relays on a bridge, each with a MAC of its own, and a router behind which all the parties are."""

    def __init__(self) -> None:
        super().__init__()
        self.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        os.sched_setaffinity(0, CORES)
        self.network = self.enter_context(Network())
        router = self.network.add_host("router")
        self.network.plug(router, "eth0", (f"{ROUTER_ADDRESS}/24",))
        self.sender = self.enter_context(router.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW))
        self.receiver = self.enter_context(
            router.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP)))
        self.receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        # Each direction's packet, and the destination and key that it must come back with.
        self.directions: list[tuple[bytes, bytes]] = []

    def add_relay(self, number: int, store: Table) -> Relay:
        host = self.network.add_host(f"relay{number}")
        self.network.plug(host, "eth0")
        plug_into_management(self.network, host, number)
        interface = {"name": "access", "device": "eth0", "addresses": [f"{RELAY_ADDRESS}/24"],
                     "gateway": ROUTER_ADDRESS}
        relay = self.enter_context(Relay(host, {"interface": [interface], "store": store}))
        return relay.start()

    def load(self, relay: Relay) -> None:
        progress(f"making {MEDIUM:,} sessions")
        file = relay.folder / "directions"
        figures_of(program("signalling", job="load", socket=relay.socket, kind="keyed", sessions=MEDIUM,
                           file=file))
        for sender, receiver, sent_key, received_key in DIRECTION.iter_unpack(file.read_bytes()):
            packet = struct.pack("!BxHxxxxBBxxI4sII28x", 0x45, 56, 64, socket.IPPROTO_GRE, sender,
                                 socket.inet_aton(RELAY_ADDRESS), GRE_WITH_KEY, sent_key)
            self.directions.append((packet, struct.pack("!III", receiver, GRE_WITH_KEY, received_key)))

    def all_pass(self, directions: Sequence[tuple[bytes, bytes]], seconds: float) -> bool:
        awaited, deadline = {mark for _, mark in directions}, time.monotonic() + seconds
        for packet, _ in directions:
            self.sender.sendto(packet, (RELAY_ADDRESS, 0))
        while awaited and select.select([self.receiver], [], [], max(deadline - time.monotonic(), 0))[0]:
            awaited.discard(self.receiver.recv(64)[16:28])
        return not awaited

    def check_every_session(self) -> None:
        for start in range(0, len(self.directions), 200):
            if not self.all_pass(self.directions[start:start + 200], 5):
                raise RuntimeError("a session does not forward as it did before")

    def outage(self, stop: Callable[[], object], mend: Callable[[], object]) -> float:
        """Seconds until the oldest and the newest session and two random ones all pass, in tries of 2 ms."""
        began = time.monotonic()
        stop()
        mender = threading.Thread(target=mend)
        mender.start()
        ends = [self.directions[0], self.directions[-1]]
        while not self.all_pass(ends + random.sample(self.directions, 2), 0.002):
            if time.monotonic() > began + PATIENCE:
                raise RuntimeError("traffic did not come back")
        seconds = time.monotonic() - began
        mender.join()
        self.check_every_session()
        return seconds


def kill(relay: Relay, daemons: Sequence[str]) -> None:
    for daemon in daemons:
        relay.processes[daemon].kill()
    for daemon in daemons:
        relay.stop(daemon, signal.SIGKILL)


def rows_of(cases: Sequence[tuple[str, list[float], float | None]]) -> Iterator[list[str]]:
    for name, seconds, target in cases:
        yield [name, spread(seconds, 1e-3, digits=0), against(target, 1000 * median(seconds), at_most=True)]


def recovery(bench: Bench) -> None:
    with Site() as site:
        relay = site.add_relay(1, {})
        site.load(relay)

        def restart(victims: Sequence[str]) -> float:
            return site.outage(lambda: kill(relay, victims), relay.start)

        alone, both = bench.interleave([lambda: restart([DATAPLANE]), lambda: restart(DAEMONS)])
    print_table(f"Milliseconds from SIGKILL and an immediate restart until {MEDIUM:,} sessions forward again",
                ["Killed", "Gap", "Target"],
                list(rows_of([("The dataplane", alone, 3000), ("Both daemons", both, None)])))


def wait_until_in_step(*relays: Relay) -> None:
    for relay in relays:
        wait_for(lambda: bool(relay.ctl_json("status")["redis"]["in_step"]), "Redis", PATIENCE)


def usage_lag(site: Site, active: Relay, standby: Relay) -> float:
    """Just after every session has carried traffic, so that all their usage must be written."""
    def used(relay: Relay) -> int:
        call_id = f"{MEDIUM - 1:08x}-4f2a-9c1d-b7e3@mcdata.example.org"
        return int(relay.ctl_json("show", "--call-id", call_id)["used_bytes"])

    site.check_every_session()
    began, wanted = time.monotonic(), used(active)
    wait_for(lambda: used(standby) >= wanted, "the standby's usage")
    return time.monotonic() - began


def failover(bench: Bench) -> None:
    with Site() as site:
        redis = site.enter_context(contextlib.closing(Redis(site.network)))
        relays = [site.add_relay(number, {"redis": REDIS_URL, "standby": True}) for number in (1, 2)]
        relays[0].ctl("promote")
        site.load(relays[0])
        turns = itertools.cycle([relays, relays[::-1]])
        lags, promotions, dead_hosts, dead_dataplanes = [], [], [], []
        for active, standby in itertools.islice(turns, 2 * (bench.rounds // 2 + 1)):
            wait_until_in_step(active, standby)
            lags.append(usage_lag(site, active, standby))
            kill(active, DAEMONS)
            promotions.append(site.outage(lambda: None, lambda: standby.ctl("promote")))
            active.start()

        wait_until_in_step(*relays)
        table_bytes = sum(int(redis.ask("MEMORY", "USAGE", f"mcrelay:{table}", "SAMPLES", "0"))
                          for table in ("sessions", "usage"))
        vrrp = {relay: site.enter_context(contextlib.closing(Keepalived(relay))) for relay in relays}
        for number, (active, standby) in enumerate(itertools.islice(turns, 2 * bench.rounds)):
            for relay, state in ((active, "MASTER"), (standby, "BACKUP")):
                if vrrp[relay].process is None:
                    vrrp[relay].start()
                wait_for(lambda: vrrp[relay].state() == state
                         and relay.ctl_json("status")["standby"] == (state == "BACKUP"), state, PATIENCE)
            wait_until_in_step(active, standby)

            def kill_host() -> None:
                vrrp[active].kill()
                kill(active, DAEMONS)

            if number < bench.rounds:
                dead_hosts.append(site.outage(kill_host, lambda: None))
            else:
                dead_dataplanes.append(site.outage(lambda: kill(active, [DATAPLANE]), lambda: None))
            active.start()
    print_table(f"Milliseconds until {MEDIUM:,} sessions forward through the standby",
                ["From", "Gap", "Target"],
                list(rows_of([("The start of mcrelayctl promote", promotions, 100),
                              ("The death of the host, with keepalived", dead_hosts, 1000),
                              ("The death of the dataplane, with keepalived", dead_dataplanes, 1000),
                              ("A packet, until the standby has its usage", lags, 1000)])))
    print(f"\nRedis holds {table_bytes // MEDIUM} bytes for each session, beside its log.")
