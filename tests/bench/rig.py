"""What all contenders share: two cores, huge pages, a scratch folder and the generator."""

import contextlib
import json
import os
import pathlib
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

from testbed.network import Host, Network
from testbed.relay import BUILD, CORES

PROGRAMS = BUILD / "tests/bench/programs"
GENERATOR_CORE, PEER_CORE = CORES[0], CORES[-1]
RELAY_MAC, GATEWAY_MAC = "02:00:00:00:00:01", "02:00:00:00:00:fe"
HUGE_PAGES = pathlib.Path("/proc/sys/vm/nr_hugepages")
HUGE_PAGES_NEEDED = 1536

Figures = dict[str, Any]


def program(name: str, **options: object) -> list[str]:
    return [str(PROGRAMS / name), *(f"{option}={value}" for option, value in options.items())]


def figures_of(command: list[str]) -> Figures:
    done = subprocess.run(command, capture_output=True, text=True, timeout=1800)
    if done.returncode != 0:
        raise RuntimeError(done.stderr.strip())
    return dict(json.loads(done.stdout.splitlines()[-1]))


@contextlib.contextmanager
def huge_pages() -> Iterator[None]:
    before = int(HUGE_PAGES.read_text())
    try:
        HUGE_PAGES.write_text(str(before + HUGE_PAGES_NEEDED))
        if int(HUGE_PAGES.read_text()) < before + HUGE_PAGES_NEEDED:
            raise RuntimeError(f"the benchmark needs {HUGE_PAGES_NEEDED} free huge pages of 2 MiB")
        yield
    finally:
        HUGE_PAGES.write_text(str(before))


def signal_group(process: subprocess.Popen[bytes], number: int) -> None:
    """Reaches the children too of a process that was started in a session of its own."""
    if process.returncode is None:
        os.killpg(process.pid, number)


class Contender(contextlib.ExitStack):
    """A forwarder on the peer's core. It is frozen between its turns, so that it keeps its sessions
    and takes no time from the others."""

    def __init__(self, name: str, sessions: int, kind: str = "keyed") -> None:
        super().__init__()
        self.name, self.sessions, self.kind = name, sessions, kind
        self.folder = pathlib.Path(self.enter_context(tempfile.TemporaryDirectory(prefix="mcrelay-bench-")))
        self.network = self.enter_context(Network())
        self.host = self.network.add_host("peer")
        self.generator_host: Host = self.host
        self.vhost_socket = self.folder / "vhost"
        self.device = f"net_virtio_user0,path={self.vhost_socket},queue_size=1024,mac={GATEWAY_MAC}"
        self.directions = self.folder / "directions"
        self.processes: list[subprocess.Popen[bytes]] = []
        self.reflects = False
        self._round = 0

    def spawn(self, *command: str) -> None:
        with open(self.folder / "log", "ab") as log:
            process = subprocess.Popen(self.host.command(*command), stdin=subprocess.DEVNULL, stdout=log,
                                       stderr=log, start_new_session=True)
        self.callback(process.wait)
        self.callback(signal_group, process, signal.SIGKILL)
        self.processes.append(process)

    def freeze(self) -> None:
        self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    def _signal(self, number: int) -> None:
        for process in self.processes:
            signal_group(process, number)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.thaw()
        try:
            yield
        finally:
            self.freeze()

    def generate(self, seconds: float, sizes: str = "small", rate: float = 0) -> Figures:
        """As fast as the packets come back, or at `rate` packets a second."""
        figures = figures_of(self.generator_host.command(*program(
            "generator", device=self.device, core=GENERATOR_CORE, kind=self.kind, file=self.directions,
            sessions=self.sessions, reflected=int(self.reflects), round=self._round, sizes=sizes,
            warm_up=0.3, seconds=seconds, rate=rate)))
        self._round = figures["round"]
        if figures["wrong"] or not figures["packets_per_second"]:
            raise RuntimeError(f"{self.name} did not forward correctly: {figures}")
        return figures

    def turn(self, seconds: float, sizes: str = "small", rate: float = 0) -> Figures:
        with self.running():
            return self.generate(seconds, sizes, rate)
