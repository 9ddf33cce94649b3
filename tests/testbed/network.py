"""Hosts in network namespaces, joined by bridges. Nothing here can reach the machine's own network."""

import contextlib
import ctypes
import itertools
import os
import socket
import subprocess
from collections.abc import Iterator

CLONE_NEWNET = 0x40000000
LIBC = ctypes.CDLL(None, use_errno=True)
NETWORK_NUMBERS = itertools.count()


def enter(namespace_path: str) -> None:
    with open(namespace_path) as namespace:
        if LIBC.setns(namespace.fileno(), CLONE_NEWNET) != 0:
            raise OSError(ctypes.get_errno(), f"cannot enter {namespace_path}")


class Host:
    def __init__(self, namespace: str) -> None:
        self.namespace = namespace
        subprocess.run(["ip", "netns", "add", namespace], check=True)

    def command(self, *words: str) -> list[str]:
        return ["nsenter", f"--net=/run/netns/{self.namespace}", *words]

    def run(self, *words: str) -> str:
        done = subprocess.run(self.command(*words), capture_output=True, text=True, timeout=60)
        if done.returncode != 0:
            raise RuntimeError(f"{' '.join(words)}: {done.stderr.strip() or done.stdout.strip()}")
        return done.stdout

    def ip(self, *commands: str) -> None:
        subprocess.run(self.command("ip", "-batch", "-"), input="\n".join(commands), text=True, check=True)

    def set_sysctl(self, name: str, value: int) -> None:
        with self.entered(), open(f"/proc/sys/net/{name}", "w") as setting:
            setting.write(str(value))

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Moves this thread into the namespace. Sockets made there stay there."""
        with open("/proc/thread-self/ns/net") as home:
            enter(f"/run/netns/{self.namespace}")
            try:
                yield
            finally:
                enter(f"/proc/self/fd/{home.fileno()}")

    def socket(self, family: int, kind: int, protocol: int = 0) -> socket.socket:
        with self.entered():
            return socket.socket(family, kind, protocol)


class Network:
    def __init__(self) -> None:
        self._prefix = f"mcrelay-{os.getpid()}-{next(NETWORK_NUMBERS)}"
        self._hosts: list[Host] = []
        self._bridges: set[str] = set()
        self._plugs = itertools.count()
        self.switch = self.add_host("switch")
        self.switch.set_sysctl("ipv6/conf/default/disable_ipv6", 1)
        for family in ("ip", "ip6", "arp"):
            # Where this is built in, a bridge reassembles fragments and drops malformed packets.
            with contextlib.suppress(FileNotFoundError):
                self.switch.set_sysctl(f"bridge/bridge-nf-call-{family}tables", 0)

    def add_host(self, name: str) -> Host:
        host = Host(f"{self._prefix}-{name}")
        self._hosts.append(host)
        host.ip("link set lo up")
        host.set_sysctl("ipv6/conf/default/accept_dad", 0)
        return host

    def plug(self, host: Host, device: str, addresses: tuple[str, ...] = (), bridge: str = "lan",
             mtu: int = 1500) -> str:
        """Gives the host a veth on the bridge, and returns the name of the bridge's end."""
        if bridge not in self._bridges:
            self._bridges.add(bridge)
            self.switch.ip(f"link add {bridge} type bridge mcast_snooping 0", f"link set {bridge} up")
        end = f"plug{next(self._plugs)}"
        self.switch.ip(f"link add {end} mtu {mtu} type veth peer {device} mtu {mtu} netns {host.namespace}",
                       f"link set {end} master {bridge} up")
        # As on a wire: checksums are finished and segments fit the MTU.
        self.switch.run("ethtool", "-K", end, "tx", "off")
        host.ip(*(f"address add {address} dev {device}" for address in addresses), f"link set {device} up")
        return end

    def close(self) -> None:
        while self._hosts:
            subprocess.run(["ip", "netns", "delete", self._hosts.pop().namespace], check=True)

    def __enter__(self) -> "Network":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
