"""Redis and keepalived for a pair of relays, on a management network of their own."""

import os
import pathlib
import shutil
import signal
import subprocess
import tempfile

from .network import Host, Network
from .relay import PROGRAMS, ROOT, Relay
from .waiting import wait_for

MANAGEMENT = "management"
REDIS_ADDRESS, SERVICE_ADDRESS = "198.51.100.100", "198.51.100.10"
REDIS_PASSWORD = "open sesame@/%"
REDIS_URL = f"redis://:open%20sesame%40%2F%25@{REDIS_ADDRESS}"


def plug_into_management(network: Network, host: Host, number: int) -> str:
    """Returns the switch's end of the cable."""
    return network.plug(host, "eno1", (f"198.51.100.{number}/24",), MANAGEMENT)


class Redis:
    """It saves nothing unless told to, so it starts empty."""

    def __init__(self, network: Network) -> None:
        self.host = network.add_host("redis")
        network.plug(self.host, "eth0", (f"{REDIS_ADDRESS}/24",), MANAGEMENT)
        self.folder = pathlib.Path(tempfile.mkdtemp(prefix="mcrelay-redis-"))
        self.socket = self.folder / "redis.sock"
        self.process: subprocess.Popen[bytes] | None = None
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen(
            self.host.command("redis-server", "--bind", REDIS_ADDRESS, "--unixsocket", str(self.socket),
                              "--dir", str(self.folder), "--save", "", "--requirepass", REDIS_PASSWORD),
            stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, start_new_session=True)
        wait_for(lambda: self.ask("PING") == "PONG", "Redis")

    def ask(self, *words: str) -> str:
        done = subprocess.run(["redis-cli", "-s", str(self.socket), *words], capture_output=True, timeout=30,
                              env={**os.environ, "REDISCLI_AUTH": REDIS_PASSWORD})
        return done.stdout.decode(errors="replace").strip()

    def signal(self, number: int) -> None:
        assert self.process is not None
        self.process.send_signal(number)

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()
        self.process = None

    def close(self) -> None:
        self.kill()
        shutil.rmtree(self.folder)


class Keepalived:
    """It runs deploy/keepalived, with only the script's place changed."""

    def __init__(self, relay: Relay) -> None:
        self.relay = relay
        self.folder = pathlib.Path(tempfile.mkdtemp(prefix="mcrelay-keepalived-"))
        shipped = ROOT / "deploy/keepalived"
        shutil.copy(shipped / "mcrelay-vrrp", self.folder)
        # keepalived itself runs no script from below a folder that others can write in, such as /tmp.
        (self.folder / "keepalived.conf").write_text(
            (shipped / "keepalived.conf").read_text().replace("/etc/keepalived", f"/bin/sh {self.folder}"))
        # The script must not reach this machine's own service manager.
        self.tools = relay.folder / "tools"
        self.tools.mkdir()
        (self.tools / "mcrelayctl").symlink_to(PROGRAMS["mcrelayctl"])
        (self.tools / "systemctl").write_text(f'#!/bin/sh\necho "$*" >>{self.tools}/requests\n')
        (self.tools / "systemctl").chmod(0o755)
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        for stale in (*self.folder.glob("*.pid"), *self.folder.glob("wanted*")):
            stale.unlink()
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                self.relay.host.command(
                    "keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp",
                    "--use-file", str(self.folder / "keepalived.conf"),
                    "--pid", str(self.folder / "main.pid"), "--vrrp_pid", str(self.folder / "vrrp.pid")),
                env={**os.environ, "PATH": f"{self.tools}:/usr/sbin:/usr/bin:/bin",
                     "MCRELAY_SOCKET": str(self.relay.socket),
                     "MCRELAY_VRRP_STATE": str(self.folder / "wanted")},
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def state(self) -> str:
        changes = [line.split()[-2] for line in self.log().replace(" (init)", "").splitlines()
                   if "Entering" in line]
        return changes[-1] if changes else ""

    def service_requests(self) -> list[str]:
        requests = self.tools / "requests"
        return requests.read_text().splitlines() if requests.exists() else []

    def kill(self) -> None:
        if self.process is not None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
        self.process = None

    def close(self) -> None:
        self.kill()
        shutil.rmtree(self.folder)
