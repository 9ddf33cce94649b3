"""Kills the daemons at random moments, and starts them again."""

import random
import signal
import time
from collections import Counter

from testbed.relay import DAEMONS

from .books import Books
from .stage import Stage, require

VICTIMS = {"mcrelayd": DAEMONS[:1], "the dataplane": DAEMONS[1:], "both": DAEMONS}
SHARE_DURING_RECOVERY = 0.2


class Killer:
    def __init__(self, stage: Stage, books: Books, chance: random.Random) -> None:
        self._stage, self._books, self._chance = stage, books, chance
        self.kills: Counter[str] = Counter()
        self.kills_during_recovery = 0

    def run(self, kills: int, seconds: float) -> None:
        """Takes longer if the relay needs more time to recover from so many."""
        stage, chance, began = self._stage, self._chance, time.monotonic()
        victims = (list(VICTIMS) * kills)[:kills]
        chance.shuffle(victims)
        for number, victim in enumerate(victims):
            if number > 0 and chance.random() < SHARE_DURING_RECOVERY:
                stage.rest(chance.uniform(0, 1))
                self.kills_during_recovery += 1
            else:
                self._await_recovery()
                due = began + (number + chance.random()) * seconds / kills
                self.watch_until(max(due, time.monotonic() + 0.5))
                self._books.check_packets()
            self._kill(victim)
            print(f"{time.strftime('%H:%M:%S')} killed {victim} ({number + 1} of {kills}), "
                  f"{len(self._books.records)} sessions ended", flush=True)
        self._await_recovery()

    def watch_until(self, moment: float) -> None:
        while (left := moment - time.monotonic()) > 0:
            self._check_alive()
            self._stage.rest(min(left, 1))

    def _check_alive(self) -> None:
        for daemon, process in self._stage.relay.processes.items():
            require(process.poll() is None, f"{daemon} exited by itself, with {process.returncode}")

    def _kill(self, victim: str) -> None:
        stage, daemons = self._stage, self._chance.sample(VICTIMS[victim], len(VICTIMS[victim]))
        self._check_alive()
        stage.rouse()
        time.sleep(self._chance.uniform(0, 0.008))
        stage.kills_begun += "mcrelay-dataplane" in daemons
        for daemon in daemons:
            stage.relay.processes[daemon].kill()
        for daemon in daemons:
            code = stage.relay.stop(daemon, signal.SIGKILL)
            require(code == -signal.SIGKILL, f"{daemon} exited by itself, with {code}")
        stage.kills_done = stage.kills_begun
        self.kills[victim] += 1
        for daemon in daemons:
            stage.rest(self._chance.uniform(0, 0.5))
            stage.relay.launch(daemon)

    def _await_recovery(self) -> None:
        def is_ready() -> bool:
            self._check_alive()
            return self._stage.relay.is_ready()

        self._stage.until(is_ready, "the relay to be ready")
        self._stage.kills_healed = self._stage.kills_done
