"""Kamailio and the Python programs of deploy/, run from the shipped files. Only site.cfg is ours."""

import json
import os
import pathlib
import shutil
import signal
import subprocess
import tempfile

from .network import Host
from .relay import ROOT, Table
from .waiting import wait_for

DEPLOY = ROOT / "deploy"
SIP_PORT = 5060
RPC_PORT = 5071
# A Debian root with another version of Kamailio, as scripts/check-kamailio makes.
KAMAILIO_ROOT = pathlib.Path(os.environ.get("KAMAILIO_ROOT") or "/").resolve()


def kamailio(*arguments: str) -> list[str]:
    """A path among the arguments must be as seen from inside KAMAILIO_ROOT."""
    return ["/usr/sbin/chroot", str(KAMAILIO_ROOT), "/usr/sbin/kamailio", *arguments]


def kamailio_version() -> int:
    """The major version."""
    return int(subprocess.check_output(kamailio("-v"), text=True).split()[2].split(".")[0])


class Program:
    def __init__(self, command: list[str], log: pathlib.Path, **environment: str) -> None:
        self._log = log
        with open(log, "wb") as output:
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output,
                                             env={**os.environ, **environment}, start_new_session=True)

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def check_running(self) -> bool:
        if self._process.poll() is not None:
            raise RuntimeError(f"it exited with {self._process.returncode}:\n{self.log()}")
        return True

    def wait_for_log(self, text: str, times: int = 1) -> None:
        wait_for(lambda: self.check_running() and self.log().count(text) >= times, f'"{text}" in the log')

    def close(self) -> None:
        if self._process.returncode is None:
            # Kamailio is many processes.
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()


class SipServer:
    def __init__(self, host: Host, address: str, rpc_address: str, site: Table,
                 script: pathlib.Path | None = None) -> None:
        """A script takes the place of the shipped kamailio.cfg."""
        self.address = f"{address}:{SIP_PORT}"
        self.rpc_url = f"http://{rpc_address}:{RPC_PORT}"
        self._host = host
        self._temporary = tempfile.TemporaryDirectory(prefix="kamailio-", dir=KAMAILIO_ROOT / "tmp")
        self.folder = pathlib.Path(self._temporary.name)

        for file in (DEPLOY / "kamailio").glob("*.cfg"):
            shutil.copy(file, self.folder)
        if script:
            shutil.copy(script, self.folder / "kamailio.cfg")
        lines = [f"listen=udp:{self.address}", f"listen=tcp:{self.address}",
                 f"listen=tcp:{rpc_address}:{RPC_PORT}", f"#!define RPC_PORT {RPC_PORT}",
                 *(f"#!define {name} {json.dumps(value)}" for name, value in site.items())]
        (self.folder / "site.cfg").write_text("\n".join(lines) + "\n")
        subprocess.run(["protoc", f"-I{ROOT}/control/api", f"--python_out={self.folder}",
                        f"--grpc_out={self.folder}", "--plugin=protoc-gen-grpc=/usr/bin/grpc_python_plugin",
                        "relay.proto"], check=True)
        inside = f"/tmp/{self.folder.name}"
        command = host.command(*kamailio("-DD", "-E", "-f", f"{inside}/kamailio.cfg", "-Y", inside))
        self.kamailio = Program(command, self.folder / "kamailio.log")

    def wait_until_listening(self) -> None:
        wait_for(lambda: self.kamailio.check_running() and f":{RPC_PORT}" in self._host.run("ss", "-Hltn"),
                 "Kamailio to listen")

    def run_client(self, host: Host, script: str, *arguments: str) -> Program:
        """Starts a program of deploy/ that uses the gRPC API."""
        command = host.command("/usr/bin/python3", "-B", str(DEPLOY / script), *arguments)
        log = self.folder / f"{host.namespace}-{pathlib.Path(script).stem}.log"
        return Program(command, log, PYTHONPATH=str(self.folder))

    def close(self) -> None:
        self.kamailio.close()
        self._temporary.cleanup()
