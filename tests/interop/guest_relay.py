"""A relay in a guest, and the demo's clients on the bridge of its NIC."""

import base64
import json
import pathlib
import shlex

from demo.stage import RELAY_ADDRESS, add_client
from testbed.footprint import IS_SANITIZED
from testbed.relay import to_toml
from testbed.waiting import wait_for

CONFIG = "/etc/mcrelay/mcrelay.toml"
PCI_ADDRESS = "0000:00:05.0"
# An Intel 82540EM. The guest's kernel has no driver for it.
E1000 = "e1000,addr=5"
MACHINE = ["-machine", "q35", "-cpu", "Nehalem"]
# ASan takes the low addresses, so DPDK's memory lies beyond the usual 39 bits.
IOMMU = ["-device", "intel-iommu,aw-bits=48" if IS_SANITIZED else "intel-iommu"]


class GuestRelay:
    folder = pathlib.Path("/")

    def __init__(self, guest):
        self.run = guest.run

    def feed(self, command, data):
        return self.run(f"echo {base64.b64encode(data).decode()} | base64 -d | {command}")

    def configure(self, device, **dataplane):
        settings = {
            "dataplane": {"max_sessions": 1000, **dataplane},
            "interface": [{"name": "access", "device": device, "addresses": [f"{RELAY_ADDRESS}/24"]}],
        }
        self.feed(f"cat >{CONFIG}", to_toml(settings).encode())

    def ctl(self, *words, body=b""):
        return self.feed(shlex.join(["mcrelayctl", *words]), body).encode()

    def ctl_json(self, *words):
        return json.loads(self.ctl("--json", *words))

    def wait_until_ready(self):
        wait_for(lambda: self.run("mcrelayctl status >/dev/null 2>&1 || echo not yet") == "",
                 "the relay to be ready", seconds=120)

    def findings(self):
        """Those of the doctor that are not ok, by check."""
        found = json.loads(self.run("mcrelayctl --json doctor 2>/dev/null || true"))
        return {each["check"]: each for each in found if each["result"] != "ok"}


def add_clients(network):
    return [add_client(network, name, f"192.0.2.{number}", f"203.0.113.{number}")
            for name, number in (("alice", 10), ("bob", 20), ("carol", 30))]
