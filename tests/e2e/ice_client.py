"""The active end of ICE-TCP, check by check (RFC 8445, 6544, 4571)."""

import hmac
import ipaddress
import secrets
import struct
import zlib

from testbed import bodies

COOKIE = bytes.fromhex("2112a442")
BINDING_REQUEST, BINDING_SUCCESS, BINDING_ERROR = 0x0001, 0x0101, 0x0111
USERNAME, MESSAGE_INTEGRITY, ERROR_CODE, XOR_MAPPED_ADDRESS = 0x0006, 0x0008, 0x0009, 0x0020
PRIORITY, USE_CANDIDATE, FINGERPRINT, ICE_CONTROLLED, ICE_CONTROLLING = 0x0024, 0x0025, 0x8028, 0x8029, 0x802A


def candidate(address, kind="active", transport="TCP"):
    port, extension = 9 if kind == "active" else 5000, kind and f" tcptype {kind}"
    return f"a=candidate:1 1 {transport} 2128609279 {address} {port} typ host{extension}"


def new_credentials():
    return f"a=ice-ufrag:{secrets.token_hex(4)}", f"a=ice-pwd:{secrets.token_hex(12)}"


def stun_message(kind, transaction, attributes, password):
    def header(length):
        return struct.pack("!HH", kind, length) + COOKIE + transaction

    def attribute(name, value):
        return struct.pack("!HH", name, len(value)) + value + bytes(-len(value) % 4)

    body = b"".join(attribute(*each) for each in attributes.items())
    if password is not None:
        signed = header(len(body) + 24) + body
        body += attribute(MESSAGE_INTEGRITY, hmac.digest(password.encode(), signed, "sha1"))
    message = header(len(body) + 8) + body
    return message + attribute(FINGERPRINT, (zlib.crc32(message) ^ 0x5354554E).to_bytes(4, "big"))


def attributes_of(message):
    found, rest = {}, message[20:]
    while rest:
        name, size = struct.unpack_from("!HH", rest)
        found[name], rest = rest[4:4 + size], rest[4 + size + -size % 4:]
    return found


class IceStream:
    """A new connection to the candidate in the client's answer, with the credentials of that moment."""

    def __init__(self, client):
        self.socket = client.open()
        address, port = bodies.attribute_of(client.got, "candidate").split()[4:6]
        self.socket.connect((address, int(port)))
        self._data = b""
        self.take_credentials(client)

    def take_credentials(self, client):
        self.user_name = ":".join(bodies.attribute_of(sdp, "ice-ufrag") for sdp in (client.got, client.sdp()))
        self.password = bodies.attribute_of(client.got, "ice-pwd")

    def check(self, nominate=False, role=ICE_CONTROLLING, **instead):
        """Returns 200 or the error code. `user_name` and `password` replace the right ones."""
        transaction = secrets.token_bytes(12)
        attributes = {USERNAME: instead.get("user_name", self.user_name).encode(), PRIORITY: b"\x6e\0\1\xff",
                      role: secrets.token_bytes(8), **({USE_CANDIDATE: b""} if nominate else {})}
        password = instead.get("password", self.password)
        self.send_frame(stun_message(BINDING_REQUEST, transaction, attributes, password))
        while (response := self._read_frame())[4:20] != COOKIE + transaction:
            self._data += response

        found = attributes_of(response)
        code = found[ERROR_CODE][2] * 100 + found[ERROR_CODE][3] if ERROR_CODE in found else 200
        content = {name: found[name] for name in found if name not in (MESSAGE_INTEGRITY, FINGERPRINT)}
        kind = BINDING_SUCCESS if code == 200 else BINDING_ERROR
        assert response == stun_message(kind, transaction, content, None if code in (400, 401) else password)
        assert code != 200 or found[XOR_MAPPED_ADDRESS] == self._own_mapped_address(transaction)
        return code

    def nominated(self):
        assert self.check(nominate=True) == 200
        return self

    def send_frame(self, payload):
        self.socket.sendall(struct.pack("!H", len(payload)) + payload)

    def sendall(self, data):
        for start in range(0, len(data), 0xFFFF):
            self.send_frame(data[start:start + 0xFFFF])

    def recv(self, size):
        if not self._data:
            self._data = self._read_frame()
            assert self._data[4:8] != COOKIE or len(self._data) % 4, "data that could be taken for STUN"
        taken, self._data = self._data[:size], self._data[size:]
        return taken

    def _read_frame(self):
        return self._read(int.from_bytes(self._read(2), "big"))

    def _read(self, size):
        data = b""
        while len(data) < size:
            if not (more := self.socket.recv(size - len(data))):
                raise ConnectionError("the relay closed the connection")
            data += more
        return data

    def _own_mapped_address(self, transaction):
        host, port = self.socket.getsockname()[:2]
        address = ipaddress.ip_address(host)
        masked = bytes(a ^ b for a, b in zip(address.packed, COOKIE + transaction))
        return struct.pack("!HH", 1 if address.version == 4 else 2, port ^ 0x2112) + masked
