import argparse
import concurrent.futures
import contextlib
import itertools
import random
import signal
import sys
import time
from collections.abc import Callable

from .books import Books
from .calls import Call
from .killer import VICTIMS, Killer
from .media import KINDS
from .stage import LANES, Abandoned, Fault, Stage, require

# A restart frees whatever has leaked, so the last part of the run has no kills.
SHARE_WITH_KILLS = 0.85


def make_calls(stage: Stage, books: Books, seed: int, lane: int) -> None:
    """The first lane of each kind has one call throughout, and the others one after another."""
    chance, kind = random.Random(f"{seed} {lane}"), list(KINDS)[lane % len(KINDS)]
    for number in itertools.count():
        call = Call(stage, books, chance, f"call-{lane}-{number}", kind, lane)
        call.run(lasts_to_the_end=lane < len(KINDS))
        if stage.is_winding_down:
            return


def soak(stage: Stage, seconds: float, kills: int, seed: int) -> None:
    books, began = Books(stage), time.monotonic()
    killer = Killer(stage, books, random.Random(seed))
    faults: list[BaseException] = []

    def guarded(work: Callable[..., None], *arguments: object) -> None:
        try:
            work(*arguments)
        except Abandoned:
            pass
        except BaseException as fault:
            faults.append(fault)
            stage.is_abandoned = True
            stage.rouse()

    def direct(threads: concurrent.futures.Executor) -> None:
        threads.submit(guarded, books.follow_events)
        at_start = books.holdings_at_rest()
        lanes = [threads.submit(guarded, make_calls, stage, books, seed, lane) for lane in range(LANES)]
        killer.run(kills, seconds * SHARE_WITH_KILLS)
        killer.watch_until(max(began + seconds, time.monotonic() + seconds * (1 - SHARE_WITH_KILLS)))
        stage.is_winding_down = True
        stage.until(lambda: all(lane.done() for lane in lanes), "the last calls to end")
        require(not faults, "a call failed")
        books.check_packets()
        books.check_records()
        books.check_holdings(at_start)
        errors = [line for line in stage.log_lines() if " error: " in line]
        require(not errors, f"the daemons logged errors: {errors[:3]}")
        report(books, killer, at_start, time.monotonic() - began)

    with concurrent.futures.ThreadPoolExecutor(LANES + 1) as threads:
        guarded(direct, threads)
        books.stop_following()
    if faults:
        raise faults[0]


def report(books: Books, killer: Killer, holdings: dict[str, int], seconds: float) -> None:
    columns = ("sessions", "exact", "sent", "charged", "delivered")
    print(f"\n{'':14}" + "".join(f"{column:>12}" for column in columns))
    for kind, totals in books.totals.items():
        print(f"{kind:14}" + "".join(f"{totals[column]:12}" for column in columns))
        require(totals["delivered"] > 0, f"the {kind} calls carried nothing; the run is too short")
    print("The last three are bytes. An exact session was charged just what it delivered.\n")
    print(f"Kills: {', '.join(f'{victim} {killer.kills[victim]}' for victim in VICTIMS)}; "
          f"{killer.kills_during_recovery} of them within a second of a restart")
    print(f"Packets: {sum(books.packets_by_life.values())} accounted for, "
          f"in {len(books.packets_by_life)} lives of the dataplane")
    print(f"Events: {books.events} without a gap, and one usage record for each of "
          f"{len(books.records)} sessions")
    print(f"As at the start: {', '.join(f'{name} {count}' for name, count in holdings.items())}")
    print(f"Passed, with {killer.kills.total()} kills in {seconds / 60:.1f} minutes")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="scripts/soak", description="Runs calls of every kind through the real daemons, kills "
        "these at random, and checks that no session, byte, event, buffer, key or descriptor is lost.")
    parser.add_argument("--minutes", type=float, default=20, metavar="N", help="the least time to run (20)")
    parser.add_argument("--kills", type=int, default=120, metavar="N",
                        help="how often to kill mcrelayd, the dataplane or both (120)")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), metavar="S",
                        help="repeats the choices of an earlier run, though not its timing")
    arguments = parser.parse_args()
    if not 0 < arguments.minutes <= 24 * 60 or not 0 <= arguments.kills <= 100_000:
        parser.error("--minutes must be above 0 and at most 1440, and --kills from 0 to 100000")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"Seed {arguments.seed}", flush=True)
    with contextlib.ExitStack() as stack:
        stage = Stage(stack)
        try:
            soak(stage, arguments.minutes * 60, arguments.kills, arguments.seed)
        except Fault as fault:
            print("\nThe end of the daemons' logs:", *stage.log_lines()[-30:], sep="\n", file=sys.stderr)
            sys.exit(f"scripts/soak: failed with seed {arguments.seed}: {fault}")


try:
    main()
except KeyboardInterrupt:
    sys.exit(130)
except (RuntimeError, TimeoutError) as failure:
    sys.exit(f"scripts/soak: {failure}")
