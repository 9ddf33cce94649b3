"""The message relay's rates. Each part prints its tables."""

import functools
import json
import subprocess
from collections.abc import Sequence
from statistics import median

from .message_peers import HaProxy, Kamailio, NoRelay, Server
from .message_product import MessageProduct
from .message_rig import Load, MessageRelay
from .parts import MEDIUM, Bench, progress
from .report import against, print_table, ratios, spread
from .rig import GENERATOR_CORE, Figures

STREAMS = Load(sessions=16, window=64, size=200)
LOCKSTEP = Load(sessions=100, window=1, size=200)
FILE = Load(sessions=1, window=32, size=0)
MIXED_RATE = 50_000


@functools.cache
def products(bench: Bench) -> list[MessageProduct]:
    return [bench.enter_context(MessageProduct(port)).start().on_one_core() for port in (False, True)]


def column(results: Sequence[Figures], name: str) -> list[float]:
    return [figures[name] for figures in results]


def compare(bench: Bench, title: str, load: Load, peers: Sequence[Server], target: float) -> None:
    """The target is for the kernel address, which is the peers' kind of interface, against the best peer.

    A relay that leaves its core partly idle is held back by the client, so the second ratio compares
    what each does in a second of its core's time.
    """
    figure, unit, scale, digits = (
        ("messages_per_second", "Thousand a second", 1e3, 0)
        if load.size
        else ("bits_per_second", "Gbit/s", 1e9, 1)
    )
    with NoRelay() as alone:
        relays: list[MessageRelay] = [*products(bench), *peers, alone.start()]
        results = bench.interleave([functools.partial(each.carry, load, bench.seconds) for each in relays])
    rates = [column(own, figure) for own in results]
    rows = [
        [
            each.name,
            spread(rate, scale, digits),
            spread(column(own, "relay_share"), 0.01, 0) if each is not alone else "",
            spread(column(own, "client_share"), 0.01, 0),
        ]
        for each, rate, own in zip(relays, rates, results)
    ]
    print_table(title, ["", unit, "Relay's core, % busy", "Client, % of its core"], rows)

    ours = len(products(bench))
    efficiencies = [ratios(rate, column(own, "relay_share")) for rate, own in zip(rates, results[:-1])]
    rows = []
    for measure, values in (("Rate", rates[:-1]), ("Rate for each busy second", efficiencies)):
        name, best = max(zip((each.name for each in peers), values[ours:]), key=lambda pair: median(pair[1]))
        for each, own in zip(products(bench), values):
            ratio = ratios(own, best)
            verdict = against(None if each.through_port else target, median(ratio))
            rows.append([measure, each.name, name, spread(ratio), verdict])
    print_table("Ratios", ["", "Of", "To", "Ratio", "Target"], rows)


def messages(bench: Bench) -> None:
    kamailio = bench.enter_context(Kamailio()).start()
    for load in (STREAMS, LOCKSTEP):
        title = f"SENDs of {load.size} bytes: {load.sessions} sessions, each with {load.window} under way"
        compare(bench, title, load, [kamailio], 5)


def files(bench: Bench) -> None:
    settings = ((True, 2**20), (False, 2**20), (False, 2**18))
    proxies = [bench.enter_context(HaProxy(*each)).start() for each in settings]
    compare(bench, "One file, sent in chunks of 1 MiB", FILE, proxies, 0.7)


def mixed(bench: Bench) -> None:
    """The threads are where the dataplane puts them, so the message relay shares the generator's core.
    As in `churn`, the quiet rate is therefore taken with the same messages in a second relay on that core."""
    bystander = bench.enter_context(MessageProduct(through_port=False)).start(core=GENERATOR_CORE)

    def trial(measured: MessageProduct, loaded: MessageProduct) -> Figures:
        with measured.running(), bystander.running():
            command = loaded.load_command(STREAMS, bench.seconds + 3, MIXED_RATE)
            with subprocess.Popen(command, stdout=subprocess.PIPE) as client:
                figures = measured.generate(bench.seconds)
                overlapped = client.poll() is None
                output = client.communicate()[0]
            if client.returncode != 0 or not overlapped:
                raise RuntimeError(f"messages did not flow in {loaded.name} for as long as packets did")
            figures.update(json.loads(output))
            loaded.end_calls(figures["bytes"])
        return figures

    for through_port in (False, True):
        progress(f"making {MEDIUM:,} sessions (keyed)")
        with MessageProduct(through_port, MEDIUM) as relay:
            relay.start()
            results = bench.interleave(
                [
                    functools.partial(trial, relay, relay),
                    functools.partial(trial, relay, bystander),
                    functools.partial(relay.turn, bench.seconds),
                ]
            )
        busy, quiet, alone = (column(own, "packets_per_second") for own in results)
        lost = sum(column(results[0], "lost"))
        print_table(
            f"{MEDIUM:,} tunnels on the vhost-user port, while messages flow {relay.way}",
            ["", "Measured", "Target"],
            [
                ["Messages a second", spread(column(results[0], "messages_per_second"), digits=0), ""],
                ["Mpps", spread(busy, 1e6), ""],
                ["Mpps with that load on another relay's kernel address", spread(quiet, 1e6), ""],
                ["Ratio", spread(ratios(busy, quiet)), against(0.9, median(ratios(busy, quiet)))],
                ["Mpps with no messages", spread(alone, 1e6), ""],
                ["Packets lost", lost, against(0, lost, at_most=True)],
            ],
        )
