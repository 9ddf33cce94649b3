"""A scriptable MSRP endpoint (RFC 4975), which raises MsrpError at anything that the RFC forbids it to get.

MsrpLink carries frames on anything with recv and sendall. MsrpPeer is one session on a link.
"""

import contextlib
import re
import secrets
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

IDENT = r"[A-Za-z0-9][A-Za-z0-9.+%=-]{3,31}"
START_LINE = re.compile(rf"MSRP ({IDENT}) ([A-Z]+|\d{{3}}(?: [^\r\n]*)?)")
HEADER = re.compile(r"([A-Za-z][\w.!%*+`'~-]*): ([^\r\n]*)")
BYTE_RANGE = re.compile(r"(\d+)-(\d+|\*)/(\d+|\*)")
CHUNK_SIZE = 64 * 1024
LARGEST_UNINTERRUPTIBLE = 2048
READ_SIZE = 256 * 1024
TEXT = "text/plain"

Headers = dict[str, str | None]


class MsrpError(Exception):
    pass


class Closed(MsrpError):
    """The other end closed or reset the connection."""


class Stream(Protocol):
    def recv(self, size: int, /) -> bytes: ...

    def sendall(self, data: bytes, /) -> None: ...


def new_id() -> str:
    return secrets.token_hex(8)


@dataclass
class Frame:
    """`kind` is a method, or a status with its comment. A body of None is no body, unlike an empty one."""

    kind: str
    headers: dict[str, str]
    body: bytes | None = field(default=None, repr=False)
    flag: str = "$"
    transaction: str = field(default_factory=new_id)

    def __bytes__(self) -> bytes:
        lines = [f"MSRP {self.transaction} {self.kind}", *map(": ".join, self.headers.items()), ""]
        body = () if self.body is None else (b"\r\n", self.body, b"\r\n")
        end_line = f"-------{self.transaction}{self.flag}\r\n"
        return b"".join(("\r\n".join(lines).encode(), *body, end_line.encode()))

    @property
    def is_response(self) -> bool:
        return self.kind[0].isdigit()

    @property
    def status(self) -> int:
        """Of a response or a REPORT."""
        return int(self.kind[:3] if self.is_response else self.headers["Status"].removeprefix("000 ")[:3])

    @property
    def message_id(self) -> str:
        return self.headers["Message-ID"]

    @property
    def byte_range(self) -> tuple[int, int | None, int | None]:
        found = BYTE_RANGE.fullmatch(self.headers.get("Byte-Range", "1-*/*"))
        if not found:
            raise MsrpError(f"a bad Byte-Range in {self}")
        end, total = (None if text == "*" else int(text) for text in found.groups()[1:])
        return int(found[1]), end, total


def check_grammar(frame: Frame) -> None:
    def require(holds: object, rule: str) -> None:
        if not holds:
            raise MsrpError(f"{rule}: {frame}")

    names = list(frame.headers)
    require(names[:2] == ["To-Path", "From-Path"], "To-Path and From-Path come first")
    require(frame.body is None or names[-1] == "Content-Type", "Content-Type comes last before a body")
    require(frame.body is not None or "Content-Type" not in names, "Content-Type needs a body")
    if frame.is_response:
        require(frame.body is None and frame.flag == "$", "a response has no body and is whole")
        return
    require(re.fullmatch(IDENT, frame.headers.get("Message-ID", "")), "a request has a Message-ID")
    start, end, total = frame.byte_range
    if frame.kind == "REPORT":
        require(re.fullmatch(r"000 \d{3}( .*)?", frame.headers.get("Status", "")), "a REPORT has a Status")
        require("Byte-Range" in names, "a REPORT has a Byte-Range")
        require(not {"Success-Report", "Failure-Report"} & set(names), "a REPORT asks for no report")
        return
    size = len(frame.body or b"")
    require(end in (None, start + size - 1), "Byte-Range ends where the body does")
    require(end is None or size <= LARGEST_UNINTERRUPTIBLE, "a large chunk can be interrupted")
    require(total is None or start + size - 1 <= total, "a chunk lies within its message")


class MsrpLink:
    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.unclaimed: list[Frame] = []
        self._unread = bytearray()

    def write(self, *frames: Frame | bytes) -> None:
        self.stream.sendall(b"".join(map(bytes, frames)))

    def read(self) -> Frame:
        """The next frame on the wire."""
        line = self._take_until(b"\r\n").decode()
        start = START_LINE.fullmatch(line)
        if not start:
            raise MsrpError(f"not a start line: {line!r}")
        frame = Frame(start[2], {}, transaction=start[1])
        end_line = f"-------{frame.transaction}"
        while (line := self._take_until(b"\r\n").decode()) and not line.startswith(end_line):
            header = HEADER.fullmatch(line)
            if not header or header[1] in frame.headers:
                raise MsrpError(f"a bad or repeated header: {line!r}")
            frame.headers[header[1]] = header[2]
        if not line:
            frame.body = self._take_until(b"\r\n" + end_line.encode())
            line = self._take_until(b"\r\n").decode()
        frame.flag = line.removeprefix(end_line)
        if frame.flag not in ("$", "+", "#"):
            raise MsrpError(f"a bad end-line: {frame}")
        check_grammar(frame)
        return frame

    def take(self, wanted: Callable[[Frame], bool]) -> Frame:
        """The first frame that is wanted. Others stay in `unclaimed`."""
        for position, frame in enumerate(self.unclaimed):
            if wanted(frame):
                return self.unclaimed.pop(position)
        while not wanted(frame := self.read()):
            self.unclaimed.append(frame)
        return frame

    def until_closed(self) -> list[Frame]:
        """Waits for the other end to close, and returns every frame that nobody has taken."""
        with contextlib.suppress(Closed):
            self.take(lambda _: False)
        return self.unclaimed

    def _take_until(self, mark: bytes) -> bytes:
        searched = 0
        while (position := self._unread.find(mark, searched)) < 0:
            searched = max(0, len(self._unread) - len(mark))
            try:
                more = self.stream.recv(READ_SIZE)
            except ConnectionError as error:
                raise Closed("the connection was reset") from error
            if not more:
                raise Closed("the connection closed")
            self._unread += more
        taken = bytes(memoryview(self._unread)[:position])
        del self._unread[:position + len(mark)]
        return taken


@dataclass
class Message:
    """`headers` are those of the first chunk, and `flag` is that of the last so far."""

    id: str
    headers: dict[str, str]
    size: int = 0
    chunks: int = 0
    flag: str = "+"
    pieces: list[bytes] = field(default_factory=list, repr=False)

    @property
    def body(self) -> bytes:
        return b"".join(self.pieces)


class MsrpPeer:
    """Give several peers one link to share a connection. In `headers`, None leaves a header out."""

    def __init__(self, link: MsrpLink | Stream, own_path: str, peer_path: str) -> None:
        self.link = link if isinstance(link, MsrpLink) else MsrpLink(link)
        self.own_path = own_path
        self.peer_path = peer_path
        self.unfinished: dict[str, Message] = {}

    def request(self, method: str, headers: Headers, body: bytes | None = None, flag: str = "$") -> Frame:
        every: Headers = {"To-Path": self.peer_path, "From-Path": self.own_path, **headers}
        return Frame(method, {name: value for name, value in every.items() if value is not None}, body, flag)

    def chunk(self, body: bytes | None, message_id: str | None = None, *, start: int = 1,
              total: int | str | None = None, flag: str = "$", content_type: str = TEXT,
              headers: Headers | None = None) -> Frame:
        """Builds a SEND: by default a whole message, which declares its size."""
        size = len(body or b"")
        last = start + size - 1
        if total is None:
            total = last if flag == "$" else "*"
        byte_range = f"{start}-{last if size <= LARGEST_UNINTERRUPTIBLE else '*'}/{total}"
        every = {"Message-ID": message_id or new_id(), "Byte-Range": byte_range, **(headers or {}),
                 "Content-Type": None if body is None else content_type}
        return self.request("SEND", every, body, flag)

    def report(self, message_id: str, size: int, status: str = "200 OK") -> Frame:
        """Builds a REPORT on a whole message."""
        headers: Headers = {"Message-ID": message_id, "Byte-Range": f"1-{size}/{size}"}
        return self.request("REPORT", {**headers, "Status": f"000 {status}"})

    def response(self, request: Frame, status: int = 200) -> Frame:
        paths = {"To-Path": request.headers["From-Path"].split()[0], "From-Path": self.own_path.split()[0]}
        return Frame(f"{status} {'OK' if status == 200 else 'No'}", paths, transaction=request.transaction)

    def status_of(self, request: Frame) -> int:
        """Waits for the response to a request that has been written."""
        response = self.link.take(lambda each: each.is_response and each.transaction == request.transaction)
        back = request.headers["From-Path"].split()
        # Only a SEND is answered hop by hop (RFC 4975 section 7.2).
        if response.headers["To-Path"].split() != (back[:1] if request.kind == "SEND" else back):
            raise MsrpError(f"{response} does not go back to the sender of {request}")
        if response.headers["From-Path"].lower() != request.headers["To-Path"].split()[0].lower():
            raise MsrpError(f"{response} does not come from the next hop of {request}")
        return response.status

    def ask(self, request: Frame) -> int:
        self.link.write(request)
        return self.status_of(request)

    def bind(self) -> int:
        """Sends the bodiless SEND with which the side that connects begins."""
        return self.ask(self.chunk(None))

    def send(self, body: bytes, message_id: str | None = None, *, chunk_size: int = CHUNK_SIZE,
             content_type: str = TEXT, headers: Headers | None = None) -> int:
        """Sends a message, and returns 200 or the status that stopped it."""
        pieces = (body[start:start + chunk_size] for start in range(0, len(body) or 1, chunk_size))
        return self.send_pieces(pieces, len(body), message_id, content_type=content_type, headers=headers)

    def send_pieces(self, pieces: Iterable[bytes], total: int, message_id: str | None = None, *,
                    content_type: str = TEXT, headers: Headers | None = None) -> int:
        message_id, sent = message_id or new_id(), 0
        for piece in pieces:
            flag = "$" if sent + len(piece) == total else "+"
            status = self.ask(self.chunk(piece, message_id, start=sent + 1, total=total, flag=flag,
                                         content_type=content_type, headers=headers))
            if status != 200:
                return status
            sent += len(piece)
        return 200

    def next_request(self, method: str = "SEND") -> Frame:
        """Does not answer it. Paths are compared whole, as the strictest clients do."""
        request = self.link.take(lambda each: (each.kind, each.headers["To-Path"]) == (method, self.own_path))
        if request.headers["From-Path"] != self.peer_path:
            raise MsrpError(f"{request} is not from {self.peer_path}")
        return request

    def next_report(self) -> Frame:
        return self.next_request("REPORT")

    def respond(self, request: Frame, status: int = 200) -> None:
        """Answers, if the request's Failure-Report wants that."""
        wanted = request.headers.get("Failure-Report", "yes")
        if wanted == "yes" or wanted == "partial" and status != 200:
            self.link.write(self.response(request, status))

    def collect(self, request: Frame, keep: bool = True) -> Message:
        """Adds a chunk to its message, which it must continue without a gap."""
        message = self.unfinished.pop(request.message_id, Message(request.message_id, request.headers))
        start, _, total = request.byte_range
        # A range with nothing in it may start at 1 (RFC 4975 section 7.1.1).
        if start != message.size + 1 and (request.body or start != 1):
            raise MsrpError(f"{request} does not follow byte {message.size}")
        message.size += len(request.body or b"")
        message.chunks += 1
        message.flag = request.flag
        if keep:
            message.pieces.append(request.body or b"")
        if request.flag == "+":
            self.unfinished[message.id] = message
        elif request.flag == "$" and total not in (None, message.size):
            raise MsrpError(f"{request} ends at byte {message.size}")
        return message

    def chunks(self, status: int | None = 200, keep: bool = True) -> Iterator[tuple[Frame, Message]]:
        """Each SEND that comes, with its message so far. A status of None leaves them unanswered."""
        while True:
            request = self.next_request()
            if request.body is None and request.flag == "$" and request.message_id not in self.unfinished:
                self.respond(request)
                continue
            if status is not None:
                self.respond(request, status)
            yield request, self.collect(request, keep)

    def receive(self, status: int | None = 200) -> Message:
        """The next message to end, whole ("$") or aborted ("#")."""
        return next(message for _, message in self.chunks(status) if message.flag != "+")

    def receive_body(self) -> bytes:
        message = self.receive()
        if message.flag != "$":
            raise MsrpError(f"{message} was aborted")
        return message.body
