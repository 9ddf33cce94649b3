"""Reading the shipped files, and the little traffic that these tests need."""

import pathlib
import re
import socket
import urllib.request
from collections.abc import Callable
from typing import Any, NamedTuple

import yaml  # type: ignore[import]

from testbed import bodies
from testbed.network import Host
from testbed.relay import ROOT
from testbed.tunnel_client import gre_header

DEPLOY = ROOT / "deploy"
PAYLOAD = bytes(100)


def documents_in(path: pathlib.Path) -> list[Any]:
    return list(yaml.safe_load_all(path.read_text()))


def page(name: str, heading: str = "") -> str:
    """A page of the manual, or one section of it."""
    text = (ROOT / "docs" / f"{name}.md").read_text()
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0] if heading else text


def rows_of(text: str) -> list[list[str]]:
    """The cells of every table, without the headings."""
    tables = re.findall(r"^\|[-|]+\n((?:\|.*\n?)+)", text, re.MULTILINE)
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
            for table in tables for line in table.splitlines()]


def code_in(text: str) -> list[str]:
    return re.findall(r"`([^`\n]+)`", text)


def terms_of(text: str) -> set[str]:
    """What the tables explain: the code in their first columns."""
    return {term for row in rows_of(text) for term in code_in(row[0])}


def fetch(host: Host, url: str) -> bytes:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with host.entered(), opener.open(url, timeout=15) as reply:
        return bytes(reply.read())


class Client(NamedTuple):
    host: Host
    address: str


class Tunnel:
    """Keyed GRE between two clients, set up with `ctl`, which runs mcrelayctl."""

    CALLER_KEY, CALLEE_KEY = 1001, 2002

    def __init__(self, ctl: Callable[..., bytes], call_id: str, caller: Client, callee: Client) -> None:
        self.caller, self.callee = caller, callee
        name = ("--call-id", call_id, "--from-tag", "a")
        ctl("offer", *name, body=bodies.sdp(caller.address, bodies.tunnel_line(0)))
        answer = ctl("answer", *name, "--to-tag", "b", "--gre-key", str(self.CALLEE_KEY), "--relay-gre-key",
                     str(self.CALLER_KEY), body=bodies.sdp(callee.address, bodies.tunnel_line(0)))
        self.relay_address = bodies.target_of(answer).address

    def send(self, key: int = CALLER_KEY) -> None:
        with self.caller.host.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_GRE) as sender:
            sender.sendto(gre_header(key) + PAYLOAD, (self.relay_address, 0))

    def carries(self) -> bool:
        with self.callee.host.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_GRE) as receiver:
            receiver.settimeout(15)
            self.send()
            return receiver.recv(2000).endswith(gre_header(self.CALLEE_KEY) + PAYLOAD)
