"""An MCData client's end of a tunnel over IPv4, built on a TUN device since not every kernel has GRE."""

import contextlib
import fcntl
import os
import select
import socket
import struct
import threading

from .bodies import Target
from .network import Host

TUNSETIFF = 0x400454CA
IFF_TUN = 0x0001
IFF_NO_PI = 0x1000
GRE_KEY_PRESENT = 0x2000
ETHERTYPE_IPV4 = 0x0800
LINK_MTU = 1500
IPV4_HEADER_SIZE = 20
UDP_HEADER_SIZE = 8


def gre_header(key: int | None) -> bytes:
    if key is None:
        return struct.pack("!HH", 0, ETHERTYPE_IPV4)
    return struct.pack("!HHI", GRE_KEY_PRESENT, ETHERTYPE_IPV4, key)


class TunnelClient:
    """Keyed GRE if either body has a key, and otherwise GRE-in-UDP.

    `own` is read from the body that the client sent, and `peer` from the one that it received.
    """

    def __init__(self, host: Host, device: str, inner_address: str, own: Target, peer: Target) -> None:
        key = peer.key if own.key is None else own.key
        self._header = gre_header(key)
        self._in_udp = key is None
        self._peer = (peer.address, peer.port if self._in_udp else 0)
        if self._in_udp:
            self._socket = host.socket(socket.AF_INET, socket.SOCK_DGRAM)
        else:
            self._socket = host.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_GRE)
        self._socket.bind((own.address, own.port))

        with host.entered():
            self._tun = os.open("/dev/net/tun", os.O_RDWR)
        fcntl.ioctl(self._tun, TUNSETIFF, struct.pack("16sH22x", device.encode(), IFF_TUN | IFF_NO_PI))
        # Router solicitations would count against the session's volume.
        host.set_sysctl(f"ipv6/conf/{device}/disable_ipv6", 1)
        mtu = LINK_MTU - IPV4_HEADER_SIZE - (UDP_HEADER_SIZE if self._in_udp else 0) - len(self._header)
        host.ip(f"address add {inner_address} dev {device}", f"link set {device} mtu {mtu} up")

        self._stop, self._stop_request = os.pipe()
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def _carry(self) -> None:
        while True:
            ready, _, _ = select.select([self._tun, self._socket.fileno(), self._stop], [], [])
            if self._stop in ready:
                return
            # A packet that the kernel refuses is lost, as on any link.
            with contextlib.suppress(OSError):
                if self._tun in ready:
                    self._socket.sendto(self._header + os.read(self._tun, LINK_MTU), self._peer)
                if self._socket.fileno() in ready:
                    self._receive()

    def _receive(self) -> None:
        packet, (source, _) = self._socket.recvfrom(65535)
        if not self._in_udp:
            # A raw socket delivers the IP header too.
            packet = packet[(packet[0] & 0x0F) * 4:]
        if source == self._peer[0] and packet.startswith(self._header):
            os.write(self._tun, packet[len(self._header):])

    def close(self) -> None:
        os.close(self._stop_request)
        self._thread.join()
        self._socket.close()
        os.close(self._tun)
        os.close(self._stop)

    def __enter__(self) -> "TunnelClient":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
