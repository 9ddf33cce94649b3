"""Alice's offers and Bob's answers, and what they send once the call stands."""

import contextlib
import socket
from collections.abc import Iterator

from .bodies import first_hop, msrp_line, msrp_path, path_of, sdp, tunnel_line
from .msrp_peer import MsrpPeer
from .network import Host
from .sip_bodies import Content, described, invitation
from .sip_site import ALICE, BOB, INNER_ALICE, INNER_BOB, TARGET, Site

PATIENCE = 15
INNER_PORT = 8000
INNER_HEADERS_SIZE = 28


def tunnel_offer(port: int = 0, extensions: dict[str, object] | None = None) -> Content:
    return invitation("ipconn", sdp(ALICE, tunnel_line(port)), [TARGET], extensions)


def keyed_answer(key: object) -> Content:
    return described(sdp(BOB, tunnel_line(0)), {"gre-tunnel-key": key})


def udp_answer(port: int) -> Content:
    return described(sdp(BOB, tunnel_line(port)))


def msrp_sdp(address: str, *attributes: str, setup: str = "active") -> bytes:
    return sdp(address, msrp_line(9, msrp_path(address, 9, "client"), setup, *attributes, cema=False))


def file_offer(size: int) -> Content:
    selector = f'a=file-selector:name:"map.png" size:{size}'
    return invitation("fd", msrp_sdp(ALICE, "a=sendonly", selector), [TARGET])


@contextlib.contextmanager
def msrp_session(host: Host, sent: bytes, received: bytes) -> Iterator[MsrpPeer]:
    with host.socket(socket.AF_INET, socket.SOCK_STREAM) as stream:
        stream.settimeout(PATIENCE)
        stream.connect(first_hop(path_of(received)))
        peer = MsrpPeer(stream, path_of(sent), path_of(received))
        if (status := peer.bind()) != 200:
            raise RuntimeError(f"the relay answered the first SEND with {status}")
        yield peer


def carry(site: Site, size: int = 1000, from_bob: bool = False) -> None:
    """Sends one inner packet of that size through the open tunnel, and raises unless it arrives."""
    sender, receiver, address = ((site.bob, site.alice, INNER_ALICE) if from_bob
                                 else (site.alice, site.bob, INNER_BOB))
    payload = b"x" * (size - INNER_HEADERS_SIZE)
    with (sender.socket(socket.AF_INET, socket.SOCK_DGRAM) as out,
          receiver.socket(socket.AF_INET, socket.SOCK_DGRAM) as into):
        into.settimeout(PATIENCE)
        into.bind((address, INNER_PORT))
        out.sendto(payload, (address, INNER_PORT))
        if into.recv(size) != payload:
            raise RuntimeError("the packet changed on its way")
