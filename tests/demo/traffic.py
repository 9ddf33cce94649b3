"""What the clients do once they have the relay's bodies. They know nothing else of the relay."""

import concurrent.futures
import contextlib
import re
import socket
import subprocess
from collections.abc import Iterator

from testbed.bodies import first_hop, path_of, target_of
from testbed.msrp_peer import MsrpPeer
from testbed.tunnel_client import TunnelClient

from .stage import Call, Client, Stage

PATIENCE = 15
PING_SIZE = 1000
PING_HEADERS_SIZE = 28


@contextlib.contextmanager
def tunnel(stage: Stage, call: Call) -> Iterator[None]:
    alice, bob = stage.alice, stage.bob
    with (TunnelClient(alice.host, "tunnel", f"{alice.inner_address}/24",
                       own=target_of(call.offer), peer=target_of(call.answer_for_alice)),
          TunnelClient(bob.host, "tunnel", f"{bob.inner_address}/24",
                       own=target_of(call.answer), peer=target_of(call.offer_for_bob))):
        yield


def ping(stage: Stage, seconds: float = PATIENCE) -> float | None:
    """Sends Bob one packet of PING_SIZE through the tunnel, and returns the round trip in milliseconds."""
    command = stage.alice.host.command("ping", "-n", "-c", "1", "-W", str(seconds),
                                       "-s", str(PING_SIZE - PING_HEADERS_SIZE), stage.bob.inner_address)
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode not in (0, 1):
        raise RuntimeError(f"ping: {done.stderr.strip()}")
    reply = re.search(r"time=([\d.]+)", done.stdout)
    return float(reply[1]) if reply else None


@contextlib.contextmanager
def connection(stage: Stage, dialled: tuple[str, int],
               listening: tuple[str, int]) -> Iterator[tuple[socket.socket, socket.socket]]:
    """Alice's and Bob's ends of a TCP connection that Alice opens."""
    with (stage.alice.host.socket(socket.AF_INET, socket.SOCK_STREAM) as alice,
          stage.bob.host.socket(socket.AF_INET, socket.SOCK_STREAM) as listener):
        alice.settimeout(PATIENCE)
        listener.settimeout(PATIENCE)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(listening)
        listener.listen()
        alice.connect(dialled)
        with listener.accept()[0] as bob:
            bob.settimeout(PATIENCE)
            yield alice, bob


def send_by_tcp(stage: Stage, data: bytes) -> bytes:
    """Returns what Bob received through the tunnel."""
    server = (stage.bob.inner_address, 8000)
    with connection(stage, server, server) as (alice, bob), concurrent.futures.ThreadPoolExecutor() as pool:
        received = pool.submit(lambda: b"".join(iter(lambda: bob.recv(65536), b"")))
        alice.sendall(data)
        alice.shutdown(socket.SHUT_WR)
        return received.result()


def send_by_msrp(stage: Stage, call: Call, file: bytes) -> tuple[int, bytes]:
    """Returns the number of chunks and what Bob received."""
    # With a=msrp-cema a client connects to the c= and m= lines, not to a=path (RFC 6714).
    dialled, listening = target_of(call.answer_for_alice), target_of(call.answer)
    with (connection(stage, (dialled.address, dialled.port), (listening.address, listening.port)) as ends,
          concurrent.futures.ThreadPoolExecutor() as pool):
        alice = MsrpPeer(ends[0], path_of(call.offer), path_of(call.answer_for_alice))
        bob = MsrpPeer(ends[1], path_of(call.answer), path_of(call.offer_for_bob))
        received = pool.submit(bob.receive)
        status = alice.send(file, content_type="application/vnd.3gpp.mcdata-file")
        if status != 200:
            raise RuntimeError(f"Bob answered a SEND with {status}")
        return received.result().chunks, received.result().body


@contextlib.contextmanager
def msrp_session(client: Client, sent: bytes, received: bytes) -> Iterator[MsrpPeer]:
    """Without a=msrp-cema a client connects to the first URI of a=path."""
    with client.host.socket(socket.AF_INET, socket.SOCK_STREAM) as stream:
        stream.settimeout(PATIENCE)
        stream.connect(first_hop(path_of(received)))
        peer = MsrpPeer(stream, path_of(sent), path_of(received))
        if (status := peer.bind()) != 200:
            raise RuntimeError(f"the relay answered the first SEND with {status}")
        yield peer
