"""Runs the manifest's containers without an engine: its volumes, users, capabilities and environment.

This machine's /usr stands in for the image, with the built programs and the entry point in /usr/local/bin.
"""

import pathlib
import shlex
import shutil
import signal
import subprocess
from typing import Any

from testbed.network import Host
from testbed.relay import PROGRAMS

from .support import DEPLOY

ENTRY_POINT = DEPLOY / "container/mcrelay-start"
DEVICES = ("/dev/null", "/dev/zero", "/dev/urandom", "/dev/net/tun")


class Pod:
    def __init__(self, host: Host, folder: pathlib.Path, spec: Any, address: str) -> None:
        self.host, self.folder, self.address = host, folder, address
        self.containers = {container["name"]: container for container in spec["containers"]}
        self.group = spec["securityContext"]["fsGroup"]
        # What a device plugin would add to a container's environment.
        self.allotted: dict[str, dict[str, str]] = {name: {} for name in self.containers}
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.root = folder / "root"
        self._lay_out_root()
        for mount in (mount for container in spec["containers"] for mount in container["volumeMounts"]):
            (self.root / mount["mountPath"][1:]).mkdir(parents=True, exist_ok=True)
            volume = self.volume(mount["name"])
            volume.mkdir(exist_ok=True)
            shutil.chown(volume, group=self.group)
            in_memory = any(each["name"] == mount["name"] and "emptyDir" in each for each in spec["volumes"])
            volume.chmod(0o3777 if in_memory else 0o2775)

    def _lay_out_root(self) -> None:
        for name in ("usr", "proc", "sys", "etc", "dev/net"):
            (self.root / name).mkdir(parents=True)
        for name in ("bin", "sbin", "lib", "lib64"):
            (self.root / name).symlink_to(f"usr/{name}")
        (self.root / "dev/fd").symlink_to("/proc/self/fd")
        for device in DEVICES:
            (self.root / device[1:]).touch()
        (self.folder / "bin").mkdir()
        for program in (*PROGRAMS.values(), ENTRY_POINT):
            shutil.copy(program, self.folder / "bin")

    def volume(self, name: str) -> pathlib.Path:
        return self.folder / f"volume-{name}"

    def _mounts(self, container: Any) -> str:
        binds = [("/usr", "/usr", True), (str(self.folder / "bin"), "/usr/local/bin", True),
                 ("/proc", "/proc", False), ("/proc/sys", "/proc/sys", True), ("/sys", "/sys", True),
                 *((device, device, False) for device in DEVICES),
                 *((str(self.volume(mount["name"])), mount["mountPath"], mount.get("readOnly", False))
                   for mount in container["volumeMounts"])]
        return "\n".join(
            shlex.join(["mount", "--bind", *["-r"] * read_only, source, f"{self.root}{target}"])
            for source, target, read_only in [(str(self.root), "", True), *binds])

    def command(self, name: str, *words: str) -> list[str]:
        container = self.containers[name]
        rights = container["securityContext"]
        assert rights["capabilities"]["drop"] == ["ALL"]
        capabilities = "".join(f",+{each.lower()}" for each in rights["capabilities"].get("add", []))
        # The pod's address is the only field that the manifest asks for.
        environment = {each["name"]: each.get("value", self.address) for each in container["env"]}
        environment |= {"PATH": "/usr/local/bin:/usr/bin:/usr/sbin", **self.allotted[name]}
        return self.host.command(
            "unshare", "--mount", "sh", "-ec", self._mounts(container) + '\nexec "$@"', "sh",
            "chroot", str(self.root),
            "setpriv", f"--reuid={rights['runAsUser']}", f"--regid={rights['runAsGroup']}",
            f"--groups={self.group}", f"--bounding-set=-all{capabilities}", "--no-new-privs",
            "env", "-i", *(f"{key}={value}" for key, value in environment.items()), *words)

    def run(self, name: str, *words: str, body: bytes = b"") -> subprocess.CompletedProcess[bytes]:
        return subprocess.run(self.command(name, *words), input=body, capture_output=True, timeout=60)

    def start(self, name: str) -> None:
        command = self.command(name, ENTRY_POINT.name, *self.containers[name]["args"])
        with open(self.folder / f"{name}.log", "ab") as log:
            self.processes[name] = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text()

    def stop(self, name: str, how: int = signal.SIGTERM) -> int:
        self.processes[name].send_signal(how)
        status = self.processes[name].wait(timeout=30)
        del self.processes[name]
        return status

    def close(self) -> None:
        for name in list(self.processes):
            self.stop(name, signal.SIGKILL)
        shutil.rmtree(self.folder / "bin")
