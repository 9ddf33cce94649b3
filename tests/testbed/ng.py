"""The ng protocol, spoken as Kamailio's rtpengine module speaks it."""

import itertools
import pathlib
import socket
from typing import Any

Message = dict[str, Any]
COOKIES = itertools.count(1)
PATIENCE = 15


def encode(value: object) -> bytes:
    """Leaves a dictionary's keys unsorted."""
    if isinstance(value, dict):
        return b"d" + b"".join(encode(part) for pair in value.items() for part in pair) + b"e"
    if isinstance(value, list):
        return b"l" + b"".join(map(encode, value)) + b"e"
    if isinstance(value, int):
        return b"i%de" % value
    text = value if isinstance(value, bytes) else str(value).encode()
    return b"%d:%s" % (len(text), text)


def take_value(data: bytes) -> tuple[Any, bytes]:
    kind, rest = data[:1], data[1:]
    if kind == b"i":
        digits, rest = rest.split(b"e", 1)
        return int(digits), rest
    if kind in (b"l", b"d"):
        items = []
        while not rest.startswith(b"e"):
            item, rest = take_value(rest)
            items.append(item)
        return items if kind == b"l" else dict(zip(items[::2], items[1::2], strict=True)), rest[1:]
    length, rest = data.split(b":", 1)
    return rest[:int(length)].decode(), rest[int(length):]


def decode(data: bytes) -> Message:
    message, rest = take_value(data)
    if rest:
        raise ValueError(f"{rest!r} follows the message")
    return dict(message)


def request(command: str, flags: str = "", **fields: object) -> bytes:
    """`flags` is as a script writes them, and call_id="c" becomes the key call-id."""
    pairs: list[tuple[str, object]] = [("supports", ["load limit"])]
    words, directions = [], []
    for flag in flags.split():
        name, equals, value = flag.partition("=")
        if name == "direction":
            directions.append(value)
        elif equals:
            pairs.append((name, value))
        else:
            words.append(name)
    pairs += [(name, items) for name, items in (("direction", directions), ("flags", words)) if items]
    pairs += [(name.replace("_", "-"), value) for name, value in fields.items()]
    pairs.append(("command", command))
    return b"d" + b"".join(encode(part) for pair in pairs for part in pair) + b"e"


class UdpClient:
    """Takes a socket that is connected to the relay."""

    def __init__(self, connected: socket.socket) -> None:
        self.socket = connected
        self.socket.settimeout(PATIENCE)

    def receive(self) -> tuple[bytes, Message]:
        cookie, reply = self.socket.recv(65536).split(b" ", 1)
        return cookie, decode(reply)

    def exchange(self, message: bytes, cookie: bytes = b"") -> Message:
        cookie = cookie or b"0_%d" % next(COOKIES)
        self.socket.send(cookie + b" " + message)
        echoed, reply = self.receive()
        if echoed != cookie:
            raise ValueError(f"the reply to {cookie!r} has cookie {echoed!r}")
        return reply

    def __call__(self, command: str, flags: str = "", **fields: object) -> Message:
        return self.exchange(request(command, flags, **fields))


def connect_stream(path: pathlib.Path) -> socket.socket:
    stream = socket.socket(socket.AF_UNIX)
    stream.settimeout(PATIENCE)
    stream.connect(str(path))
    return stream


def over_stream(path: pathlib.Path, message: bytes) -> Message:
    """Reads once, as Kamailio does."""
    with connect_stream(path) as stream:
        stream.sendall(message)
        return decode(stream.recv(1 << 18))
