import argparse
import os
import pathlib
import re
import signal
import sys

from . import chart
from .first_message import first_message
from .limited_splice import limited_splice
from .message_parts import files, messages, mixed
from .outages import failover, recovery
from .parts import Bench, churn, formats, idle, latency, lossless, pipeline, rates, scale, sizes, veth
from .rig import GENERATOR_CORE, PEER_CORE, huge_pages
from .signalling_rate import signalling

PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (rates, formats, sizes, churn, scale, idle, latency, lossless, veth, pipeline,
                 limited_splice, messages, files, mixed, first_message, signalling, recovery, failover)
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/bench", description="Runs mcrelay and its peers in turn, on two otherwise idle cores. "
        "Each figure is a median, with the lowest and highest in brackets.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default")
    parser.add_argument("--rounds", type=int, default=5, help="how often each is measured (5)")
    parser.add_argument("--seconds", type=float, default=1, help="the length of one measurement (1)")
    parser.add_argument("--chart", type=pathlib.Path, metavar="FILE", help="draw the part `rates` as SVG")
    arguments = parser.parse_args()
    parts = arguments.parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()}")
    if arguments.rounds < 1 or not 0 < arguments.seconds <= 60:
        parser.error("--rounds must be at least 1, and --seconds above 0 and at most 60")
    if arguments.chart and "rates" not in parts:
        parser.error("--chart needs the part `rates`")
    if GENERATOR_CORE == PEER_CORE:
        parser.error("the benchmark needs two cores")

    # Everything but a contender's forwarding thread, which moves itself, shares the generator's core.
    os.sched_setaffinity(0, {GENERATOR_CORE})
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    print(re.findall(r"model name\s*: (.*)", pathlib.Path("/proc/cpuinfo").read_text())[0])
    with huge_pages(), Bench(arguments.rounds, arguments.seconds) as bench:
        for part in parts:
            PARTS[part](bench)
        if arguments.chart:
            arguments.chart.write_text(chart.draw(bench.charted))


try:
    main()
except KeyboardInterrupt:
    sys.exit(130)
except (RuntimeError, TimeoutError) as failure:
    sys.exit(f"scripts/bench: {failure}")
