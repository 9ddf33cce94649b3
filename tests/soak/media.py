"""Both clients of a call, for each way of carrying media. They count what they send and receive."""

import abc
import contextlib
import itertools
import secrets
import select
import socket
import struct

from testbed import bodies
from testbed.msrp_peer import Closed, MsrpPeer
from testbed.tunnel_client import gre_header

from .stage import CALLEE, CALLER, SIDES, Stage, address_of, require

KEYS = itertools.count(1)
DISCARD_PORT = 9
LARGEST_SEGMENT = 1460


def is_readable(connection: socket.socket) -> bool:
    return bool(select.select([connection], [], [], 0)[0])


class Media(abc.ABC):
    def __init__(self, stage: Stage, lane: int) -> None:
        self.stage, self.lane = stage, lane
        self.sockets = contextlib.ExitStack()
        self.sent = self.delivered = 0
        # Bytes that were on their way when the dataplane was killed, and may be charged without arriving.
        self.in_doubt = 0
        # Of those, the ones that may be charged again when they are sent again.
        self.charged_twice_at_most = 0
        self.gre_key: int | None = None

    def open(self, side: int, kind: int, protocol: int = 0) -> socket.socket:
        return self.sockets.enter_context(self.stage.socket(side, self.lane, kind, protocol))

    def sdp(self, side: int) -> bytes:
        return bodies.sdp(address_of(side, self.lane), self.line(side))

    @abc.abstractmethod
    def line(self, side: int) -> str: ...

    @abc.abstractmethod
    def connect(self, received: list[bytes], relay_key: int) -> None:
        """Takes the body that each side received."""

    @abc.abstractmethod
    def carry(self, side: int, sizes: list[int]) -> None:
        """Sends what fits the limit. Only the dataplane's absence excuses a loss."""

    @abc.abstractmethod
    def overstep(self, size: int) -> None:
        """The caller sends what may not fit."""

    def collect(self) -> None:
        """Counts whatever has arrived."""


class UdpTunnel(Media):
    """Each payload is its own mark, so a packet that is changed, repeated or another call's shows."""

    kind, protocol = socket.SOCK_DGRAM, 0

    def __init__(self, stage: Stage, lane: int) -> None:
        super().__init__(stage, lane)
        self._ends = [self.open(side, self.kind, self.protocol) for side in SIDES]
        self._missing: list[set[bytes]] = [set(), set()]
        # Sent by each side since that many kills, and not yet known to have passed or been dropped.
        self._unsettled: list[set[bytes]] = [set(), set()]
        self._kills = stage.kills_done

    def line(self, side: int) -> str:
        return bodies.tunnel_line(0 if self.gre_key else self._ends[side].getsockname()[1])

    def connect(self, received: list[bytes], relay_key: int) -> None:
        self._targets = [bodies.target_of(body)[:2] for body in received]
        self._headers = [gre_header(relay_key if self.gre_key else None), gre_header(self.gre_key)]

    def carry(self, side: int, sizes: list[int]) -> None:
        healed = self.stage.kills_healed
        payloads = {self._send(side, size) for size in sizes}

        def have_arrived() -> bool:
            self.collect()
            return not payloads & self._missing[side]

        self.stage.until(lambda: have_arrived() or self.stage.kills_begun != healed,
                         "packets that met no kill of the dataplane", 15)
        if have_arrived():
            self._unsettled[side].clear()

    def overstep(self, size: int) -> None:
        self._send(CALLER, size)

    def _send(self, side: int, size: int) -> bytes:
        self.collect()
        payload = secrets.token_bytes(size)
        self._missing[side].add(payload)
        self._unsettled[side].add(payload)
        self._ends[side].sendto(self._headers[side] + payload, self._targets[side])
        self.sent += size
        return payload

    def collect(self) -> None:
        for side, end in enumerate(self._ends):
            while is_readable(end):
                packet = end.recv(2048)[20 if self.gre_key else 0:]
                payload = packet.removeprefix(self._headers[side])
                require(payload != packet and payload in self._missing[1 - side],
                        f"a packet came that was not sent, or came twice: {packet[:16].hex()}")
                self._missing[1 - side].remove(payload)
                self._unsettled[1 - side].discard(payload)
                self.delivered += len(payload)
        done = self.stage.kills_done
        if self.stage.kills_begun != self._kills:
            for unsettled in self._unsettled:
                self.in_doubt += sum(map(len, unsettled))
                unsettled.clear()
            self._kills = done


class KeyedTunnel(UdpTunnel):
    kind, protocol = socket.SOCK_RAW, socket.IPPROTO_GRE

    def __init__(self, stage: Stage, lane: int) -> None:
        super().__init__(stage, lane)
        self.gre_key = next(KEYS)
        # Until it was bound, a raw socket took the other lanes' packets too.
        for end in self._ends:
            while is_readable(end):
                end.recv(1)


class Splice(Media):
    """One TCP connection for the whole call. TCP repeats what a kill loses."""

    def __init__(self, stage: Stage, lane: int) -> None:
        super().__init__(stage, lane)
        self._listener = self.open(CALLEE, socket.SOCK_STREAM)
        self._listener.listen()
        self._ends: list[socket.socket] = []
        self._on_the_way = [b"", b""]

    def line(self, side: int) -> str:
        port = self._listener.getsockname()[1] if side == CALLEE else DISCARD_PORT
        path = bodies.msrp_path(address_of(side, self.lane), port, "splice")
        return bodies.msrp_line(port, path, ("active", "passive")[side])

    def connect(self, received: list[bytes], relay_key: int) -> None:
        client = self.open(CALLER, socket.SOCK_STREAM)
        client.connect(bodies.target_of(received[CALLER])[:2])
        self._ends = [client, self.sockets.enter_context(self._listener.accept()[0])]
        for end in self._ends:
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # No FIN may linger, and reach a later call on the same port.
            end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    def carry(self, side: int, sizes: list[int]) -> None:
        kills = self.stage.kills_done
        for size in sizes:
            self._send(side, size)
        self.stage.until(self._is_idle, "the spliced connection to deliver")
        # A kill can fall between charging a segment and noting that it is paid for.
        self.charged_twice_at_most += (self.stage.kills_begun - kills) * min(sum(sizes), LARGEST_SEGMENT)
        self.in_doubt = self.charged_twice_at_most

    def overstep(self, size: int) -> None:
        if self._is_idle():
            self._send(CALLER, size)

    def _send(self, side: int, size: int) -> None:
        data = secrets.token_bytes(size)
        self._ends[side].sendall(data)
        self._on_the_way[side] += data
        self.sent += size

    def _is_idle(self) -> bool:
        self._read()
        return not any(self._on_the_way)

    def _read(self) -> None:
        for side, end in enumerate(self._ends):
            while self._on_the_way[1 - side] and is_readable(end):
                if not (data := end.recv(65536)):
                    raise ConnectionResetError("the connection has ended")
                require(self._on_the_way[1 - side].startswith(data), "the stream was changed")
                self._on_the_way[1 - side] = self._on_the_way[1 - side][len(data):]
                self.delivered += len(data)

    def collect(self) -> None:
        # The end of the session resets the connection.
        with contextlib.suppress(ConnectionResetError):
            self._read()


class MortalStream:
    """A connection to the message relay. It dies with the dataplane, and no packet may get out to say so."""

    def __init__(self, stage: Stage, connection: socket.socket, kills: int) -> None:
        self._stage, self._connection, self._kills = stage, connection, kills
        self.sendall = connection.sendall

    def recv(self, size: int) -> bytes:
        self._stage.until(lambda: is_readable(self._connection) or self._stage.kills_begun != self._kills,
                          "an MSRP frame")
        return self._connection.recv(size) if is_readable(self._connection) else b""


class RelayedMessages(Media):
    """Both clients connect to the relay, and bind again after each kill."""

    def __init__(self, stage: Stage, lane: int) -> None:
        super().__init__(stage, lane)
        self._paths = [bodies.msrp_path(address_of(side, lane), DISCARD_PORT, secrets.token_hex(8))
                       for side in SIDES]
        self._peers: list[MsrpPeer] = []
        self._kills = -1

    def line(self, side: int) -> str:
        return bodies.msrp_line(DISCARD_PORT, self._paths[side], "active", cema=False)

    def connect(self, received: list[bytes], relay_key: int) -> None:
        self._relay_paths = list(map(bodies.path_of, received))

    def carry(self, side: int, sizes: list[int]) -> None:
        for size in sizes:
            status = self._send(side, size)
            require(status in (200, None), f"a message that fits got {status}")

    def overstep(self, size: int) -> None:
        # Once the grace period is over, the session is gone and its connections close.
        with contextlib.suppress(Closed):
            self._send(CALLER, size)

    def _send(self, side: int, size: int) -> int | None:
        """None if a kill came in between."""
        body, at_risk = secrets.token_bytes(size), 0
        try:
            if (status := self._bind()) != 200:
                return status
            self.sent += size
            at_risk = size
            if (status := self._peers[side].send(body)) == 200:
                require(self._peers[1 - side].receive_body() == body, "a message was changed")
                self.delivered += size
            return status
        except (Closed, OSError):
            if self.stage.kills_begun == self._kills:
                raise
            self.in_doubt += at_risk
            return None

    def _bind(self) -> int:
        stage = self.stage
        if stage.kills_begun == self._kills:
            return 200
        self.sockets.close()
        stage.until(lambda: stage.kills_healed == stage.kills_begun, "the dataplane to recover")
        self._kills, self._peers = stage.kills_healed, []
        for side in SIDES:
            connection = self.open(side, socket.SOCK_STREAM)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.connect(bodies.first_hop(self._relay_paths[side]))
            stream = MortalStream(stage, connection, self._kills)
            self._peers.append(MsrpPeer(stream, self._paths[side], self._relay_paths[side]))
            if (status := self._peers[side].bind()) != 200:
                return status if stage.kills_begun == self._kills else self._bind()
        return 200


KINDS: dict[str, type[Media]] = {
    "keyed GRE": KeyedTunnel, "GRE-in-UDP": UdpTunnel, "splice": Splice, "message relay": RelayedMessages,
}
