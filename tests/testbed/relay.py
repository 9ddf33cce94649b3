"""The two daemons as users run them, from one configuration file."""

import json
import os
import pathlib
import shutil
import signal
import subprocess
import tempfile
from typing import Any

from .network import Host
from .waiting import wait_for

ROOT = pathlib.Path(__file__).resolve().parents[2]
BUILD = pathlib.Path(os.environ.get("MCRELAY_BUILD", ROOT / "build"))
PROGRAMS = {
    "mcrelayd": BUILD / "control/mcrelayd",
    "mcrelay-dataplane": BUILD / "dataplane/mcrelay-dataplane",
    "mcrelayctl": BUILD / "control/cli/mcrelayctl",
}
DAEMONS = ("mcrelayd", "mcrelay-dataplane")
CORES = sorted(os.sched_getaffinity(0))

Table = dict[str, Any]


def to_toml(settings: Table) -> str:
    def inline(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {inline(each)}" for key, each in value.items()) + " }"
        return f"[{', '.join(map(inline, value))}]" if isinstance(value, (list, tuple)) else json.dumps(value)

    def assignments(table: Table) -> str:
        return "".join(f"{key} = {inline(value)}\n" for key, value in table.items())

    tables = {name: value for name, value in settings.items() if isinstance(value, dict)}
    plain = {name: value for name, value in settings.items() if name not in tables and name != "interface"}
    return (
        assignments(plain)
        + "".join(f"\n[{name}]\n{assignments(table)}" for name, table in tables.items())
        + "".join(f"\n[[interface]]\n{assignments(table)}" for table in settings["interface"])
    )


class CommandFailed(Exception):
    pass


class Relay:
    def __init__(self, host: Host, settings: Table) -> None:
        self.host = host
        self.folder = pathlib.Path(tempfile.mkdtemp(prefix="mcrelay-"))
        self.config = self.folder / "mcrelay.toml"
        self.socket = self.folder / "run/control.sock"
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.config.write_text(
            to_toml(
                {
                    "run_dir": str(self.folder / "run"),
                    "state_dir": str(self.folder / "state"),
                    **settings,
                    "dataplane": {"cores": CORES[-1:], **settings.get("dataplane", {})},
                }
            )
        )

    def launch(self, daemon: str) -> None:
        with open(self.folder / f"{daemon}.log", "ab") as log:
            # In a session of its own, so that Ctrl-C reaches only whoever cleans up.
            self.processes[daemon] = subprocess.Popen(
                self.host.command(str(PROGRAMS[daemon]), "--config", str(self.config)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def start(self) -> "Relay":
        for daemon in DAEMONS:
            if daemon not in self.processes:
                self.launch(daemon)
        wait_for(self.is_ready, "the relay to be ready", seconds=60)
        return self

    def is_ready(self) -> bool:
        for daemon, process in self.processes.items():
            if process.poll() is not None:
                raise RuntimeError(f"{daemon} exited with {process.returncode}:\n{self.log(daemon)}")
        return self.try_ctl("status").returncode == 0

    def stop(self, daemon: str, how: int = signal.SIGTERM) -> int:
        process = self.processes.pop(daemon)
        process.send_signal(how)
        try:
            return process.wait(timeout=30)
        except subprocess.TimeoutExpired:
            process.kill()
            return process.wait()

    def log(self, daemon: str) -> str:
        return (self.folder / f"{daemon}.log").read_text()

    def ctl_command(self, *words: str) -> list[str]:
        return [str(PROGRAMS["mcrelayctl"]), "--socket", str(self.socket), *words]

    def try_ctl(self, *words: str, body: bytes = b"") -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(self.ctl_command(*words), input=body, capture_output=True, timeout=60)

    def ctl(self, *words: str, body: bytes = b"") -> bytes:
        done = self.try_ctl(*words, body=body)
        if done.returncode != 0:
            raise CommandFailed(done.stderr.decode().strip())
        return done.stdout

    def ctl_json(self, *words: str) -> Any:
        return json.loads(self.ctl("--json", *words))

    def close(self) -> None:
        """Raises if a daemon crashed or does not exit cleanly."""
        codes = {daemon: self.stop(daemon) for daemon in list(self.processes)}
        faults = [
            f"{daemon} exited with {code}:\n{self.log(daemon)}" for daemon, code in codes.items() if code
        ]
        shutil.rmtree(self.folder)
        if faults:
            raise RuntimeError("\n".join(faults))

    def __enter__(self) -> "Relay":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
