"""The programs that mcrelay is measured against. Each gets the product's sessions."""

import ipaddress
import re
import socket
import struct
import subprocess
from collections.abc import Iterator

from testbed import bodies
from testbed.waiting import wait_for

from .rig import GATEWAY_MAC, GENERATOR_CORE, PEER_CORE, RELAY_MAC, Contender, Figures

DIRECTION = struct.Struct("=IIII")
VSWITCHD = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk"


def directions_of(contender: Contender) -> Iterator[tuple[str, str, int, int]]:
    for sender, receiver, sent, received in DIRECTION.iter_unpack(contender.directions.read_bytes()):
        yield str(ipaddress.IPv4Address(sender)), str(ipaddress.IPv4Address(receiver)), sent, received


class TestPmd(Contender):
    """Swaps the MACs and nothing else, which shows what the port alone can do."""

    def __init__(self, like: Contender) -> None:
        super().__init__("testpmd macswap", like.sessions, like.kind)
        self.directions, self.reflects = like.directions, True

    def start(self, burst: int = 128) -> "TestPmd":
        self.spawn(
            "dpdk-testpmd",
            "--lcores",
            f"0@{GENERATOR_CORE},1@{PEER_CORE}",
            "--in-memory",
            "--no-pci",
            "--no-telemetry",
            "--vdev",
            f"net_vhost0,iface={self.vhost_socket}",
            "--",
            "--forward-mode=macswap",
            "--total-num-mbufs=4096",
            f"--burst={burst}",
            "--auto-start",
            "--stats-period=86400",
            "--no-lsc-interrupt",
            "--disable-link-check",
            "--no-mlockall",
        )
        wait_for(self.vhost_socket.exists, "testpmd", seconds=60)
        self.freeze()
        return self


class OpenVSwitch(Contender):
    """Ends each GRE tunnel and starts the next, with one OpenFlow rule for each direction."""

    # The flow caches must hold every flow for the whole run, and nothing may revalidate them meanwhile.
    SETTINGS = {
        "dpdk-init": "true",
        "pmd-cpu-mask": hex(1 << PEER_CORE),
        "dpdk-lcore-mask": hex(1 << GENERATOR_CORE),
        "dpdk-extra": '"--in-memory --no-pci --no-telemetry"',
        "flow-limit": "1000000",
        "max-idle": "86400000",
        "max-revalidator": "86400000",
        "min-revalidate-pps": "0",
        "n-revalidator-threads": "1",
        "n-handler-threads": "1",
        "per-port-memory": "true",
    }
    CACHES = {
        "no cache": ("emc-insert-inv-prob=0", "smc-enable=false"),
        "the signature cache": ("emc-insert-inv-prob=0", "smc-enable=true"),
        "the exact-match cache": ("emc-insert-inv-prob=100", "smc-enable=false"),
    }

    def __init__(self, like: Contender) -> None:
        super().__init__("Open vSwitch", like.sessions)
        self.directions = like.directions
        self._environment = [
            "env",
            *(f"OVS_{kind}DIR={self.folder}" for kind in ("RUN", "DB", "LOG", "SYSCONF")),
        ]

    def control(self, *words: str) -> list[str]:
        return ["ovs-appctl", f"--target={self.folder}/switch.ctl", *words]

    def tool(self, *command: str) -> str:
        return self.host.run(*self._environment, *command)

    def start(self) -> "OpenVSwitch":
        self.tool("ovsdb-tool", "create")
        self.spawn(*self._environment, "ovsdb-server", f"--remote=punix:{self.folder}/db.sock")
        wait_for((self.folder / "db.sock").exists, "ovsdb-server")
        self.tool(
            "ovs-vsctl",
            "--no-wait",
            "init",
            "--",
            "set",
            "Open_vSwitch",
            ".",
            *(f"other_config:{name}={value}" for name, value in self.SETTINGS.items()),
        )
        self.spawn(*self._environment, VSWITCHD, f"--unixctl={self.folder}/switch.ctl")
        self.tool(
            "ovs-vsctl",
            *(
                "add-br wire -- set bridge wire datapath_type=netdev fail_mode=secure "
                f"other_config:hwaddr={RELAY_MAC} "
                "-- add-port wire vhost -- set interface vhost type=dpdkvhostuser ofport_request=1 "
                "-- add-br tunnels -- set bridge tunnels datapath_type=netdev fail_mode=secure "
                "-- add-port tunnels gre -- set interface gre type=gre ofport_request=1 "
                "options:remote_ip=flow options:key=flow options:packet_type=legacy_l3"
            ).split(),
        )
        self.host.ip(
            "address add 192.0.2.1/24 dev wire", "link set wire up", "route add 198.18.0.0/15 via 192.0.2.254"
        )
        self.tool("ovs-ofctl", "add-flow", "wire", "in_port=1,actions=LOCAL")
        self.tool("ovs-ofctl", "add-flow", "wire", "in_port=LOCAL,actions=1")
        self.tool(*self.control("tnl/neigh/aging", "3600"))
        self.tool(*self.control("tnl/neigh/set", "wire", "192.0.2.254", GATEWAY_MAC))
        (self.folder / "flows").write_text(
            "".join(
                f"tun_src={sender},tun_id={sent},actions=set_field:{received}->tun_id,"
                f"set_field:{receiver}->tun_dst,in_port\n"
                for sender, receiver, sent, received in directions_of(self)
            )
        )
        subprocess.run(
            self.host.command(
                *self._environment,
                "ovs-ofctl",
                "-O",
                "OpenFlow14",
                "--bundle",
                "add-flows",
                "tunnels",
                str(self.folder / "flows"),
            ),
            check=True,
            timeout=600,
        )
        # Revalidating would take the generator's core, and throw flows out of the fast path when slow.
        self.tool(*self.control("revalidator/pause"))
        self.tool(*self.control("upcall/set-flow-limit", "1000000"))
        self.freeze()
        return self

    def generate(self, seconds: float, sizes: str = "small", rate: float = 0) -> Figures:
        figures = super().generate(seconds, sizes, rate)
        misses = int(re.findall(r"missed:(\d+)", self.tool(*self.control("dpctl/show")))[0])
        if misses > 2 * self.sessions + 100:
            raise RuntimeError(f"Open vSwitch lost flows from its fast path: {misses} misses")
        return figures

    def tune(self) -> str:
        """Which flow cache is fastest depends on the number of flows, so each gets a trial."""

        def use(cache: str) -> None:
            self.tool(
                "ovs-vsctl",
                "set",
                "Open_vSwitch",
                ".",
                *(f"other_config:{setting}" for setting in self.CACHES[cache]),
            )

        def trial(cache: str) -> float:
            with self.running():
                use(cache)
            return float(self.turn(1)["packets_per_second"])

        best = max(self.CACHES, key=trial)
        with self.running():
            use(best)
        return best


class RtpEngine(Contender):
    """Relays the UDP in user space. It gives each leg a port of its own choice."""

    def __init__(self, like: Contender) -> None:
        super().__init__("rtpengine", like.sessions, "udp")
        self._parties = [(sender, receiver) for sender, receiver, _, _ in directions_of(like)][::2]

    def start(self) -> "RtpEngine":
        self.host.ip(
            "address add 192.0.2.1/24 dev eth0",
            f"link set eth0 address {RELAY_MAC} up",
            f"neighbour add 192.0.2.254 lladdr {GATEWAY_MAC} dev eth0",
            "route add 198.18.0.0/15 via 192.0.2.254",
        )
        self.spawn(
            "taskset",
            "-c",
            str(PEER_CORE),
            "rtpengine",
            "--config-file=none",
            "--foreground",
            "--log-stderr",
            "--log-level=2",
            "--table=-1",
            "--interface=192.0.2.1",
            "--listen-ng=127.0.0.1:2223",
            "--num-threads=1",
            "--port-min=10000",
            "--port-max=60000",
            "--timeout=86400",
        )
        wait_for(lambda: ":2223" in self.host.run("ss", "-uln"), "rtpengine")
        with self.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as control, open(
            self.directions, "wb"
        ) as file:
            control.settimeout(10)
            control.connect(("127.0.0.1", 2223))
            for number, (caller, callee) in enumerate(self._parties):
                towards_callee = self._negotiate(control, "offer", number, caller)
                towards_caller = self._negotiate(control, "answer", number, callee)
                first, second = int(ipaddress.IPv4Address(caller)), int(ipaddress.IPv4Address(callee))
                file.write(
                    DIRECTION.pack(first, second, 5000 << 16 | towards_caller, towards_callee << 16 | 5000)
                )
                file.write(
                    DIRECTION.pack(second, first, 5000 << 16 | towards_callee, towards_caller << 16 | 5000)
                )
        self.freeze()
        return self

    @staticmethod
    def _negotiate(control: socket.socket, command: str, number: int, address: str) -> int:
        fields = {
            "command": command,
            "call-id": str(number),
            "from-tag": "a",
            "ICE": "remove",
            "sdp": bodies.sdp(address, bodies.tunnel_line(5000)).decode(),
        }
        if command == "answer":
            fields["to-tag"] = "b"
        encoded = "".join(f"{len(text)}:{text}" for pair in fields.items() for text in pair)
        control.send(f"{command}{number} d{encoded}e".encode())
        port = re.search(rb"m=application (\d+)", control.recv(65536))
        if not port:
            raise RuntimeError("rtpengine refused the SDP")
        return int(port[1])


def plug_veth(contender: Contender) -> None:
    """Puts the generator at the other end of a veth named eth0, in place of vhost-user."""
    far = contender.generator_host = contender.network.add_host("generator")
    far.set_sysctl("ipv6/conf/default/disable_ipv6", 1)
    far.ip(f"link add wire type veth peer eth0 netns {contender.host.namespace}", "link set wire up arp off")
    contender.host.run("ethtool", "-K", "eth0", "tx", "off")
    contender.device = "net_af_packet0,iface=wire,framecnt=2048"
