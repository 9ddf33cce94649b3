"""An MCData client in the guest. Its tunnel is the kernel's own, set up from the bodies alone."""

import contextlib
import re
from typing import NamedTuple

LINK_MTU = 1500
HASH_PORT = 8000
# Fewer packets than any queue on the way holds, so that a busy machine loses none.
TRANSFER_SIZE = 400_000
PING_HEADERS_SIZE = {4: 20 + 8, 6: 40 + 8}
TCP_HEADERS_SIZE = 20 + 20
# Merged segments would count as one packet.
NO_MERGING = "gso_max_segs 1 gro_max_size 0"


class Leg(NamedTuple):
    """The kind of tunnel between one client and the relay."""

    format: str
    family: int
    checksum: bool = False
    sequence: bool = False

    @property
    def mtu(self):
        # Over IPv6, Linux adds 8 bytes of Destination Options for its encapsulation limit.
        network = {4: 20, 6: 40 + 8}[self.family]
        udp_or_key = {"gre-in-udp": 8, "keyed-gre": 4}[self.format]
        return LINK_MTU - network - udp_or_key - 4 - 4 * self.checksum - 4 * self.sequence


class LinuxClient:
    def __init__(self, guest, name, addresses, inner_addresses):
        """Both kinds of address are given by IP version."""
        self._guest = guest
        self.name = name
        self.addresses = addresses
        self.inner_addresses = inner_addresses
        self.ip(f"link set wire {NO_MERGING}",
                f"address add {addresses[4]}/24 dev wire",
                f"address add {addresses[6]}/64 dev wire")

    def run(self, command):
        return self._guest.run(f"nsenter -n/run/netns/{self.name} sh -ec '{command}'")

    def ip(self, *commands):
        lines = " ".join(f'"{command}"' for command in commands)
        self.run(f'printf "%s\\n" {lines} | /sbin/ip -batch -')

    @contextlib.contextmanager
    def tunnel(self, leg, own, peer):
        """`own` is read from the body that the client sent, and `peer` from the one that it received."""
        link = f"link add tunnel mtu {leg.mtu} type {'ip6gre' if leg.family == 6 else 'gre'}"
        link += f" local {own.address} remote {peer.address}"
        # These also make the kernel refuse packets with a wrong checksum or an old sequence number.
        link += " csum" * leg.checksum + " seq" * leg.sequence
        with contextlib.ExitStack() as undo:
            if leg.format == "keyed-gre":
                link += f" key {peer.key if own.key is None else own.key}"
            else:
                link += f" encap fou encap-sport {own.port} encap-dport {peer.port} encap-csum"
                port = f"port {own.port}" + " -6" * (leg.family == 6)
                self.ip(f"fou add {port} ipproto 47")
                undo.callback(self.ip, f"fou del {port}")
            self.ip(link)
            undo.callback(self.ip, "link delete tunnel")
            self.ip(f"link set tunnel addrgenmode none {NO_MERGING}",
                    "link set tunnel up",
                    f"address add {self.inner_addresses[4]}/24 dev tunnel",
                    f"address add {self.inner_addresses[6]}/64 dev tunnel nodad")
            yield

    def accept_segments_that_fill(self, mtu, peer):
        """Otherwise TCP keeps to the smaller of the two tunnels' MTUs."""
        self.ip(f"route add {peer.inner_addresses[4]} dev tunnel advmss {mtu - TCP_HEADERS_SIZE}")

    def ping(self, peer, size, family):
        """Raises unless one inner packet of this size, which may not be fragmented, is answered."""
        self.run(f"/sbin/ping -n -c 1 -W 20 -M do -s {size - PING_HEADERS_SIZE[family]} "
                 f"{peer.inner_addresses[family]}")

    def send_by_tcp(self, peer):
        """Returns the hashes that the sender and the receiver took."""
        output = self.run(f"head -c {TRANSFER_SIZE} /dev/urandom >/data; sha256sum </data; "
                          f"timeout 60 nc {peer.inner_addresses[4]} {HASH_PORT} </data")
        return re.findall(r"[0-9a-f]{64}", output)

    def tunnel_traffic(self):
        """What the tunnel sent and what it received, each as bytes and packets."""
        counters = [int(word) for word in self.run("grep tunnel: /proc/net/dev").split()[1:]]
        return counters[8:10], counters[0:2]

    def reassembled_packets(self, family):
        if family == 6:
            return int(self.run("grep Ip6ReasmOKs /proc/net/snmp6").split()[1])
        names, values = map(str.split, self.run("grep ^Ip: /proc/net/snmp").splitlines())
        return int(values[names.index("ReasmOKs")])
