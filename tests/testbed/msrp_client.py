"""An MSRP endpoint (RFC 4975) that sends or receives whole messages on an ordinary TCP socket."""

import re
import secrets
import socket
from typing import NamedTuple

START_LINE = re.compile(rb"MSRP (\S+) ([^\r]+)\r\n")
CHUNK_SIZE = 64 * 1024


class MsrpError(Exception):
    pass


class Frame(NamedTuple):
    transaction: str
    method_or_status: str
    headers: dict[str, str]
    body: bytes
    flag: str


class MsrpClient:
    def __init__(self, connection: socket.socket, own_path: str, peer_path: str) -> None:
        self._connection = connection
        self._own_path = own_path
        self._peer_path = peer_path
        self._unread = b""

    def send(self, message: bytes, content_type: str) -> int:
        """Returns the number of chunks, once each has had its 200."""
        message_id = secrets.token_hex(8)
        offsets = range(0, len(message), CHUNK_SIZE)
        for offset in offsets:
            chunk = message[offset:offset + CHUNK_SIZE]
            end = offset + len(chunk)
            headers = {"Message-ID": message_id, "Byte-Range": f"{offset + 1}-*/{len(message)}",
                       "Content-Type": content_type}
            request = Frame(secrets.token_hex(8), "SEND", headers, chunk, "$" if end == len(message) else "+")
            self._write(request)
            response = self._read()
            if (response.transaction, response.method_or_status) != (request.transaction, "200 OK"):
                raise MsrpError(f"{request.transaction} was answered by {response}")
        return len(offsets)

    def receive(self) -> bytes:
        message = bytearray()
        while True:
            request = self._read()
            if request.method_or_status != "SEND":
                raise MsrpError(f"expected SEND, not {request.method_or_status}")
            if not request.headers["Byte-Range"].startswith(f"{len(message) + 1}-"):
                raise MsrpError(f"{request.headers['Byte-Range']} does not follow byte {len(message)}")
            message += request.body
            self._write(Frame(request.transaction, "200 OK", {}, b"", "$"))
            if request.flag == "$":
                return bytes(message)

    def _write(self, frame: Frame) -> None:
        headers = {"To-Path": self._peer_path, "From-Path": self._own_path, **frame.headers}
        head = f"MSRP {frame.transaction} {frame.method_or_status}\r\n"
        head += "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        body = b"\r\n" + frame.body + b"\r\n" if frame.body else b""
        end_line = f"-------{frame.transaction}{frame.flag}\r\n"
        self._connection.sendall(head.encode() + body + end_line.encode())

    def _read(self) -> Frame:
        start = self._read_until(START_LINE)
        end = self._read_until(re.compile(rb"\r\n-------" + re.escape(start[1]) + rb"([$+#])\r\n"))
        head, _, body = end.string[:end.start()].partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().split("\r\n"))
        if (headers["To-Path"], headers["From-Path"]) != (self._own_path, self._peer_path):
            raise MsrpError(f"a frame of another session: {headers}")
        return Frame(start[1].decode(), start[2].decode(), headers, body, end[1].decode())

    def _read_until(self, pattern: re.Pattern[bytes]) -> re.Match[bytes]:
        while not (found := pattern.search(self._unread)):
            more = self._connection.recv(CHUNK_SIZE)
            if not more:
                raise MsrpError("the connection closed before the end of a frame")
            self._unread += more
        self._unread = self._unread[found.end():]
        return found


def path_of(body: bytes) -> str:
    found = re.search(rb"^a=path:(\S+)", body, re.MULTILINE)
    if not found:
        raise MsrpError("the body has no a=path")
    return found[1].decode()
