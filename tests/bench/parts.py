"""The measurements. Each prints one table."""

import contextlib
import functools
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from .peers import OpenVSwitch, RtpEngine, TestPmd, plug_veth
from .product import Product
from .report import against, print_table, ratios, spread
from .rig import GENERATOR_CORE, PROGRAMS, Contender, Figures

SMALL, MEDIUM, LARGE = 10_000, 100_000, 1_000_000
TESTPMD_TARGETS = {SMALL: 0.9, MEDIUM: 0.8, LARGE: 0.6}
Result = TypeVar("Result")
median = statistics.median


def progress(text: str) -> None:
    print(f"... {text}", file=sys.stderr, flush=True)


class Bench(contextlib.ExitStack):
    """Contenders start when a part first needs them, and stay for the parts that follow."""

    def __init__(self, rounds: int, seconds: float) -> None:
        super().__init__()
        self.rounds, self.seconds = rounds, seconds
        self.charted: dict[int, dict[str, float]] = {}

    @functools.cache
    def product(self, sessions: int, kind: str = "keyed") -> Product:
        progress(f"making {sessions:,} sessions ({kind})")
        return self.enter_context(Product(sessions, kind)).start()

    @functools.cache
    def testpmd(self, sessions: int) -> Contender:
        return self.enter_context(TestPmd(self.product(sessions))).start()

    @functools.cache
    def open_vswitch(self, sessions: int) -> Contender:
        switch = self.enter_context(OpenVSwitch(self.product(sessions))).start()
        progress(f"at {sessions:,} sessions Open vSwitch is fastest with {switch.tune()}")
        return switch

    def with_peers(self, sessions: int) -> list[Contender]:
        peers = [self.testpmd(sessions)] + ([self.open_vswitch(sessions)] if sessions < LARGE else [])
        return [self.product(sessions), *peers]

    def interleave(self, trials: Sequence[Callable[[], Result]]) -> list[list[Result]]:
        """Each trial's results. The order turns round, so that none always goes first."""
        results: list[list[Result]] = [[] for _ in trials]
        for number in range(self.rounds):
            for position in range(len(trials))[:: -1 if number % 2 else 1]:
                results[position].append(trials[position]())
        return results

    def race(
        self, contenders: Sequence[Contender], sizes: str = "small", figure: str = "packets_per_second"
    ) -> list[list[float]]:
        turns = self.interleave([functools.partial(each.turn, self.seconds, sizes) for each in contenders])
        return [[figures[figure] for figures in own] for own in turns]


def rates(bench: Bench) -> None:
    for sessions in (SMALL, MEDIUM, LARGE):
        contenders = bench.with_peers(sessions)
        ours, *theirs = results = bench.race(contenders)
        bench.charted[sessions] = {each.name: median(own) for each, own in zip(contenders, results)}
        rows = [["mcrelay", spread(ours, 1e6), "", ""]]
        for peer, own, target in zip(contenders[1:], theirs, (TESTPMD_TARGETS[sessions], 4)):
            rows.append(
                [
                    peer.name,
                    spread(own, 1e6),
                    spread(ratios(ours, own)),
                    against(target, median(ratios(ours, own))),
                ]
            )
        print_table(f"Keyed GRE, {sessions:,} sessions", ["", "Mpps", "mcrelay's ratio", "Target"], rows)


def formats(bench: Bench) -> None:
    rows = []
    for sessions in (SMALL, MEDIUM):
        others = [bench.product(sessions, kind) for kind in ("udp", "keyed-ipv6", "splice")]
        keyed, *results = bench.race([bench.product(sessions), *others])
        rows += [
            [
                each.name,
                f"{sessions:,}",
                spread(own, 1e6),
                spread(ratios(own, keyed)),
                against(0.85, median(ratios(own, keyed))),
            ]
            for each, own in zip(others, results)
        ]
    print_table(
        "Other formats against keyed GRE over IPv4", ["", "Sessions", "Mpps", "Ratio", "Target"], rows
    )


def sizes(bench: Bench) -> None:
    rows = []
    contenders = bench.with_peers(MEDIUM)
    for name, label in (("imix", "IMIX"), ("1500", "1500 bytes")):
        results = bench.race(contenders, name, "bits_per_second")
        rows += [
            [label, each.name, spread(own, 1e9, 1), spread(ratios(results[0], own))]
            for each, own in zip(contenders, results)
        ]
    print_table(f"Larger packets, {MEDIUM:,} sessions", ["Packets", "", "Gbit/s", "mcrelay's ratio"], rows)


def churn(bench: Bench) -> None:
    """The quiet rate is taken while the same sessions come and go in a second relay on the other core."""
    measured = bench.product(MEDIUM)
    bystander = bench.enter_context(Product(0)).start(core=GENERATOR_CORE)
    dropped = 0

    def trial(churned: Product) -> Figures:
        nonlocal dropped
        command = churned.signalling("churn", rate=2000, seconds=int(bench.seconds) + 3)
        with measured.running(), bystander.running():
            dropped -= measured.dropped()
            with subprocess.Popen(command, stdout=subprocess.PIPE) as signalling:
                figures = measured.generate(bench.seconds)
                figures.update(json.loads(signalling.communicate()[0]))
            dropped += measured.dropped()
        return figures

    results = bench.interleave([lambda: trial(measured), lambda: trial(bystander)])
    busy, quiet = ([figures["packets_per_second"] for figures in own] for own in results)
    lost = sum(figures["lost"] for figures in results[0])
    print_table(
        f"While sessions come and go, beside {MEDIUM:,} that carry traffic",
        ["", "Measured", "Target"],
        [
            [
                "Sessions a second",
                spread([figures["sessions_per_second"] for figures in results[0]], digits=0),
                "",
            ],
            ["Mpps", spread(busy, 1e6), ""],
            ["Mpps with that load on another relay", spread(quiet, 1e6), ""],
            ["Ratio", spread(ratios(busy, quiet)), against(0.9, median(ratios(busy, quiet)))],
            ["Packets dropped or lost", max(dropped, lost), against(0, max(dropped, lost), at_most=True)],
        ],
    )


def scale(bench: Bench) -> None:
    empty = bench.product(0).memory()
    rows = []
    for sessions in (MEDIUM, LARGE):
        relay = (
            bench.enter_context(Product(sessions)).start() if sessions == MEDIUM else bench.product(sessions)
        )
        used = relay.memory()
        rows.append(
            [
                f"{sessions:,}",
                f"{used / 2**20:.0f}",
                used // sessions,
                (used - empty) // sessions,
                f"{relay.set_up_rate:,}",
                against(2048 if sessions == LARGE else None, used / sessions, at_most=True),
            ]
        )
    print_table(
        f"Memory of both daemons, which is {empty / 2**20:.0f} MiB without sessions",
        ["Sessions", "MiB", "Bytes a session", "Beyond the empty relay's", "Set up a second", "Target"],
        rows,
    )

    few, many = bench.interleave([bench.product(SMALL).call_times, bench.product(LARGE).call_times])
    rows = []
    for call in few[0]:
        before, after = ([times[call] for times in own] for own in (few, many))
        rows.append(
            [
                call,
                spread(before, digits=0),
                spread(after, digits=0),
                spread(ratios(after, before)),
                against(2, median(ratios(after, before)), at_most=True),
            ]
        )
    print_table(
        "Microseconds for one call",
        ["", f"{SMALL:,} sessions", f"{LARGE:,} sessions", "Ratio", "Target"],
        rows,
    )


def idle(bench: Bench) -> None:
    relay = bench.product(MEDIUM)

    def trial() -> float:
        with relay.running():
            used, began = relay.processor_seconds(), time.monotonic()
            time.sleep(bench.seconds)
            return 100 * (relay.processor_seconds() - used) / (time.monotonic() - began)

    (shares,) = bench.interleave([trial])
    print_table(
        f"An idle relay with {MEDIUM:,} sessions",
        ["Per cent of a core", "Target"],
        [[spread(shares, digits=1), against(5, median(shares), at_most=True)]],
    )


def latency(bench: Bench) -> None:
    contenders = bench.with_peers(SMALL)

    def at_half_load(contender: Contender) -> Figures:
        return contender.turn(bench.seconds, rate=contender.turn(1)["packets_per_second"] / 2)

    results = bench.interleave([functools.partial(at_half_load, each) for each in contenders])
    rows = [
        [
            each.name,
            *(
                spread([figures[name] for figures in own], scale, 1)
                for name, scale in (("packets_per_second", 1e6), ("median_us", 1), ("tail_us", 1))
            ),
        ]
        for each, own in zip(contenders, results)
    ]
    print_table(
        f"Round trip at half of each one's own rate, {SMALL:,} sessions",
        ["", "Mpps", "Median, microseconds", "99.9th percentile"],
        rows,
    )


def lossless(bench: Bench) -> None:
    contenders = bench.with_peers(SMALL)

    def search(contender: Contender) -> float:
        """From the top down: one stall of the machine would send a bisection the wrong way."""
        highest = contender.turn(0.5)["packets_per_second"]
        for share in (0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.35, 0.2, 0.1):
            figures = contender.turn(0.25, rate=highest * share)
            if not figures["lost"]:
                return float(figures["packets_per_second"])
        return 0

    results = bench.interleave([functools.partial(search, each) for each in contenders])
    print_table(
        f"The highest rate that lost nothing for 250 ms, {SMALL:,} sessions",
        ["", "Mpps"],
        [[each.name, spread(own, 1e6)] for each, own in zip(contenders, results)],
    )


def veth(bench: Bench) -> None:
    sessions = 1000
    relay = bench.enter_context(Product(sessions, "udp"))
    plug_veth(relay)
    engine = bench.enter_context(RtpEngine(relay.start("eth0")))
    plug_veth(engine)
    ours, theirs = bench.race([relay, engine.start()])
    print_table(
        f"GRE-in-UDP over a veth, {sessions:,} sessions",
        ["", "Mpps", "mcrelay's ratio"],
        [
            ["mcrelay", spread(ours, 1e6), ""],
            [engine.name, spread(theirs, 1e6), spread(ratios(ours, theirs))],
        ],
    )


def pipeline(bench: Bench) -> None:
    done = subprocess.run(
        [
            PROGRAMS / "pipeline",
            "--benchmark_format=json",
            f"--benchmark_repetitions={max(bench.rounds, 2)}",
            "--benchmark_enable_random_interleaving",
        ],
        stdout=subprocess.PIPE,
        check=True,
    )
    output = json.loads(done.stdout)
    stages = ["parse", "find", "check", "meter", "rewrite", "total"]
    runs = {
        (run["family_index"], int(run["run_name"].split("/")[1])): run
        for run in output["benchmarks"]
        if run.get("aggregate_name") == "median"
    }
    rows = [
        [run["run_name"].split("/")[0], f"{sessions:,}", *(f"{run[stage]:.0f}" for stage in stages)]
        for (_, sessions), run in sorted(runs.items())
    ]
    print_table(
        "The pipeline without a port: time-stamp cycles for each packet", ["", "Sessions", *stages], rows
    )
