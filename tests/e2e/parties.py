"""Clients that send and read single frames, so that a test sees every byte."""

import select
import socket
import struct
from dataclasses import dataclass

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether
from scapy.packet import Raw
from scapy.utils import checksum

from testbed import bodies

ETH_P_ALL, SOL_PACKET, PACKET_AUXDATA, TP_STATUS_VLAN_VALID, SO_RCVBUFFORCE = 3, 263, 8, 0x10, 33
RELAY_MAC = "02:00:00:00:00:01"


def ip(source, destination, **fields):
    return (IPv6 if ":" in source else IP)(src=source, dst=destination, **fields)


def gre(payload, key=None, checksummed=False, sequence=None, protocol=0x0800, flags=0):
    flags |= 0x8000 * checksummed | 0x2000 * (key is not None) | 0x1000 * (sequence is not None)
    start = struct.pack("!HH", flags, protocol)
    rest = b"".join(struct.pack("!I", field) for field in (key, sequence) if field is not None) + payload
    return start + (struct.pack("!HH", checksum(start + rest), 0) if checksummed else b"") + rest


def inner_packet(size):
    return bytes(IP(src="10.0.0.1", dst="10.0.0.2", proto=253) / bytes(n % 251 for n in range(size - 20)))


def has_good_checksums(frame):
    fresh = frame.copy()
    for layer in fresh.iterpayloads():
        if isinstance(layer, (IP, UDP, TCP)):
            del layer.chksum
        if isinstance(layer, (UDP, TCP)) or isinstance(layer, IP) and layer.proto == 47:
            break
    return bytes(fresh) == bytes(frame)


def outer(frame):
    return next(layer for layer in frame.iterpayloads() if isinstance(layer, (IP, IPv6)))


class Party:
    """Its kernel answers ARP and ND, but has no routes, so it sends no resets or ICMP errors."""

    def __init__(self, bed, name, *addresses, bridge="lan"):
        self.bed = bed
        self.host = bed.network.add_host(name)
        self.address, self.addresses = addresses[0], addresses
        bed.network.plug(self.host, "eth0", addresses, bridge, mtu=9216)
        self.socket = self.host.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
        self.socket.bind(("eth0", ETH_P_ALL))
        self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self.socket.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        self.relay_mac = RELAY_MAC

    @property
    def mac(self):
        return self.socket.getsockname()[4].hex(":")

    def frame(self, packet):
        return (
            packet if isinstance(packet, (bytes, Ether)) else Ether(src=self.mac, dst=self.relay_mac) / packet
        )

    def transmit(self, *packets):
        for packet in packets:
            self.socket.send(bytes(self.frame(packet)))

    def send(self, *packets, counted=None):
        """Returns what became of them: {"forwarded": 10, "volume_limit": 1}."""
        return self.bed.outcome(lambda: self.transmit(*packets), len(packets) if counted is None else counted)

    def next_frame(self, seconds):
        if not select.select([self.socket], [], [], seconds)[0]:
            return None
        data, extra, _, address = self.socket.recvmsg(65536, 64)
        status, _, _, _, _, tag, _ = struct.unpack("IIIHHHH", extra[0][2])
        if status & TP_STATUS_VLAN_VALID:
            data = data[:12] + struct.pack("!HH", 0x8100, tag) + data[12:]
        return b"" if address[2] in (socket.PACKET_OUTGOING, socket.PACKET_OTHERHOST) else data

    def receive(self, count=1, wanted=None):
        frames = []
        while len(frames) < count:
            data = self.next_frame(10)
            assert data is not None, f"{len(frames)} of {count} frames came"
            if data and (wanted(Ether(data)) if wanted else is_media(data)):
                frames.append(Ether(data))
        return frames

    def drain(self):
        """The media frames that have come and were not read."""
        return [Ether(data) for data in iter(lambda: self.next_frame(0), None) if data and is_media(data)]


def is_media(frame):
    frame = frame[4:] if frame[12:14] == b"\x81\x00" else frame
    protocol = {b"\x08\x00": 23, b"\x86\xdd": 20}.get(frame[12:14])
    return protocol is not None and frame[protocol] in (6, 17, 44, 47)


@dataclass
class Leg:
    """One party's end of a call, set up only from the bodies that it sent and received."""

    party: Party
    address: str
    port: int
    target: bodies.Target
    key: int | None

    def wrap(self, tunnel_bytes, source_port=None, **ip_fields):
        if self.key is not None:
            protocol = {"nh" if ":" in self.address else "proto": 47}
            return ip(self.address, self.target.address, **protocol, **ip_fields) / Raw(tunnel_bytes)
        ports = UDP(sport=source_port or self.port, dport=self.target.port)
        return ip(self.address, self.target.address, **ip_fields) / ports / Raw(tunnel_bytes)

    def packet(self, size=100, **fields):
        return self.wrap(gre(inner_packet(size), self.key), **fields)

    def send(self, packets=1, size=100, **fields):
        return self.party.send(*[bytes(self.party.frame(self.packet(size, **fields)))] * packets)

    def unwrap(self, frame):
        """The GRE header and payload, after a check of everything outside them."""
        network = outer(frame)
        assert (network.src, network.dst) == (self.target.address, self.address)
        assert has_good_checksums(frame)
        if self.key is not None:
            assert (network.nh if isinstance(network, IPv6) else network.proto) == 47
            return bytes(network.payload)
        assert (network[UDP].sport, network[UDP].dport) == (self.target.port, self.port)
        return bytes(network[UDP].payload)

    def expect(self, packets=1, size=100):
        for frame in self.party.receive(packets):
            assert self.unwrap(frame) == gre(inner_packet(size), self.key)
        assert self.party.drain() == []
