"""A SIP user agent that a test drives message by message, for exchanges that SIPp's scenarios do not have."""

import itertools
import secrets
import socket
from collections.abc import Callable

from .network import Host
from .sip_bodies import Content
from .sip_phone import SipMessage

PATIENCE = 15
NOTHING = Content({}, b"")


def routes_of(message: SipMessage) -> list[str]:
    return [value for name, value in message.headers.items() if name == "Record-Route"]


class Agent:
    """It has one dialog, repeats no message, and sends everything through the proxy."""

    def __init__(self, host: Host, name: str, address: tuple[str, int], proxy: tuple[str, int],
                 tcp: bool = False) -> None:
        self.uri = f"sip:{name}@{address[0]}:{address[1]}" + ";transport=tcp" * tcp
        self.tag = secrets.token_hex(4)
        self.call_id = secrets.token_hex(6)
        self._via = f"SIP/2.0/{'TCP' if tcp else 'UDP'} {address[0]}:{address[1]}"
        self._own = f"<sip:{name}@example.org>;tag={self.tag}"
        self._peer, self._target = "<sip:mcdata@example.org>", "sip:mcdata@example.org"
        self._routes: list[str] = []
        self._numbers = itertools.count(1)
        self._invite_number = 0
        self._unclaimed: list[SipMessage] = []
        self._seen: set[bytes] = set()
        self._stream: socket.socket | None = None
        self._tcp = tcp
        self._socket = host.socket(socket.AF_INET, socket.SOCK_STREAM if tcp else socket.SOCK_DGRAM)
        self._socket.settimeout(PATIENCE)
        self._socket.bind(address)
        if tcp:
            self._socket.listen()
        else:
            self._socket.connect(proxy)

    def close(self) -> None:
        self._socket.close()
        if self._stream:
            self._stream.close()

    def send(self, method: str, content: Content = NOTHING, **headers: str) -> None:
        number = self._invite_number if method == "ACK" else next(self._numbers)
        self._invite_number = number if method == "INVITE" else self._invite_number
        self._write([f"{method} {self._target} SIP/2.0",
                     f"Via: {self._via};branch=z9hG4bK{secrets.token_hex(6)}",
                     *(f"Route: {each}" for each in self._routes), "Max-Forwards: 70", f"From: {self._own}",
                     f"To: {self._peer}", f"Call-ID: {self.call_id}", f"CSeq: {number} {method}"],
                    content.with_headers(dict(headers)))

    def respond(self, request: SipMessage, status: int, content: Content = NOTHING, tag: str = "",
                **headers: str) -> None:
        """With a tag, the response is that of another fork."""
        copied = [f"{name}: {value}" for name, value in request.headers.items()
                  if name in ("Via", "Record-Route", "From", "Call-ID", "CSeq")]
        to = request.headers["To"]
        self._write([f"SIP/2.0 {status} Status", *copied,
                     f"To: {to}" if ";tag=" in to else f"To: {to};tag={tag or self.tag}"],
                    content.with_headers(dict(headers)))

    def request(self, method: str) -> SipMessage:
        found = self._next(lambda each: (each.status, each.method) == (0, method))
        if ";tag=" not in found.headers["To"] and method == "INVITE":
            self.call_id = found.headers["Call-ID"]
            self._own = f"{found.headers['To']};tag={self.tag}"
            self._join(found, "From", routes_of(found))
        return found

    def response(self, method: str, at_least: int = 200) -> SipMessage:
        """A response that makes a dialog becomes this agent's dialog."""
        found = self._next(lambda each: each.method == method and each.status >= at_least)
        if found.status < 300 and "Record-Route" in found.headers:
            self._join(found, "To", routes_of(found)[::-1])
        return found

    def _join(self, message: SipMessage, peer_header: str, routes: list[str]) -> None:
        self._peer, self._routes = message.headers[peer_header], routes
        self._target = message.headers["Contact"].strip("<>")

    def _write(self, lines: list[str], content: Content) -> None:
        lines += [f"{name}: {value}" for name, value in content.headers.items() if value is not None]
        lines += [f"Contact: <{self.uri}>", f"Content-Length: {len(content.body)}", "", ""]
        (self._stream or self._socket).sendall("\r\n".join(lines).encode() + content.body)

    def _next(self, is_wanted: Callable[[SipMessage], bool]) -> SipMessage:
        while not (found := next(filter(is_wanted, self._unclaimed), None)):
            data = self._read_from_stream() if self._tcp else self._socket.recv(65536)
            # The proxy repeats what is not answered in time.
            if data not in self._seen:
                self._seen.add(data)
                self._unclaimed.append(SipMessage(data))
        self._unclaimed.remove(found)
        return found

    def _read_from_stream(self) -> bytes:
        if self._stream is None:
            self._stream = self._socket.accept()[0]
            self._stream.settimeout(PATIENCE)
        data = b""
        while b"\r\n\r\n" not in data or len(SipMessage(data).body) < int(
                SipMessage(data).headers["Content-Length"]):
            if not (byte := self._stream.recv(1)):
                raise ConnectionError("the proxy closed the connection")
            data += byte
        return data
