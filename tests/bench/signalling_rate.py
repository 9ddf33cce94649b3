"""Sessions set up a second, over ng beside rtpengine, and over gRPC."""

import contextlib
import os
from collections.abc import Iterator

from testbed.relay import Table

from .parts import Bench, median
from .peers import RtpEngine
from .product import Product
from .report import against, print_table, ratios, spread
from .rig import PEER_CORE, Contender, figures_of, program

# rtpengine opens four ports for each, and would slow down in a range that is nearly full.
SESSIONS = 4000
IN_FLIGHT = 50
NG_ADDRESS = "127.0.0.1:2223"
TARGET = 3


class NgProduct(Product):
    def settings(self, device: str, core: int) -> Table:
        settings = super().settings(device, core)
        settings["dataplane"]["max_sessions"] += SESSIONS
        return {**settings, "ng": {"listen": NG_ADDRESS}}


@contextlib.contextmanager
def fresh_product() -> Iterator[Product]:
    """Like rtpengine, all of it has one core, and the client has the other."""
    with NgProduct(1, "udp") as product:
        product.start()
        for process in product.processes:
            for thread in os.listdir(f"/proc/{process.pid}/task"):
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread), {PEER_CORE})
        yield product


def rate_of(contender: Contender, command: list[str]) -> float:
    with contender.running():
        return float(figures_of(contender.host.command(*command))["sessions_per_second"])


def ng_rate(contender: Contender) -> float:
    return rate_of(contender, program("ng_load", server=NG_ADDRESS, relay_address="192.0.2.1",
                                      sessions=SESSIONS, in_flight=IN_FLIGHT))


def over_ng() -> float:
    with fresh_product() as product:
        return ng_rate(product)


def over_grpc() -> float:
    with fresh_product() as product:
        product.sessions = SESSIONS
        return rate_of(product, product.signalling("load", file=product.directions))


def rtpengine() -> float:
    with Contender("no sessions", 0) as empty:
        empty.directions.touch()
        with RtpEngine(empty) as peer:
            peer.host.ip("link add eth0 type veth peer wire", "link set wire up")
            rate = ng_rate(peer.start())
    return rate


def signalling(bench: Bench) -> None:
    ours, theirs, grpc = bench.interleave([over_ng, rtpengine, over_grpc])
    gain = ratios(ours, theirs)
    print_table(
        f"Offer and answer of {SESSIONS:,} GRE-in-UDP sessions, on one core",
        ["Server", "Requests in flight", "Sessions a second", "To rtpengine", "Target"],
        [
            ["mcrelay, ng", IN_FLIGHT, spread(ours, digits=0), spread(gain), against(TARGET, median(gain))],
            ["rtpengine", IN_FLIGHT, spread(theirs, digits=0), "", ""],
            ["mcrelay, gRPC", 128, spread(grpc, digits=0), spread(ratios(grpc, theirs)), ""],
        ],
    )
