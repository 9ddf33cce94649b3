"""Certificates from the openssl command, and TLS on anything with recv and sendall."""

import hashlib
import pathlib
import ssl
import subprocess
from collections.abc import Callable
from typing import TypeVar

from .msrp_peer import READ_SIZE, Stream

Result = TypeVar("Result")


def fingerprint_of(der: bytes, hash_name: str = "sha-256") -> str:
    return f"{hash_name} {hashlib.new(hash_name.replace('-', ''), der).digest().hex(':').upper()}"


class Certificate:
    """`names` are its alternative names, such as "IP:192.0.2.1". Without an issuer it signs itself."""

    def __init__(self, folder: pathlib.Path, name: str, *names: str,
                 issuer: "Certificate | None" = None) -> None:
        self.path, self.key = folder / f"{name}.pem", folder / f"{name}.key"
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
                   "-noenc", "-days", "2", "-subj", f"/CN={name}", "-out", self.path, "-keyout", self.key]
        if names:
            command += ["-addext", f"subjectAltName={','.join(names)}"]
        if issuer:
            command += ["-CA", issuer.path, "-CAkey", issuer.key]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)

    def fingerprint(self, hash_name: str = "sha-256") -> str:
        return fingerprint_of(ssl.PEM_cert_to_DER_cert(self.path.read_text()), hash_name)

    def attribute(self, hash_name: str = "sha-256") -> str:
        return f"a=fingerprint:{self.fingerprint(hash_name)}"


def tls_context(own: Certificate | None, *, server: bool = False, trusting: Certificate | None = None,
                version: ssl.TLSVersion | None = None) -> ssl.SSLContext:
    """Without `trusting`, a client accepts any certificate and a server asks for none."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED if trusting else ssl.CERT_NONE
    if trusting:
        context.load_verify_locations(trusting.path)
    if own:
        context.load_cert_chain(own.path, own.key)
    if version:
        context.minimum_version = context.maximum_version = version
    return context


class TlsStream:
    """Shakes hands at once. An end without close_notify raises ssl.SSLEOFError."""

    def __init__(self, below: Stream, context: ssl.SSLContext) -> None:
        self.below = below
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        # Python sets it by default.
        context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
        self.tls = context.wrap_bio(self._incoming, self._outgoing,
                                    server_side=context.protocol == ssl.PROTOCOL_TLS_SERVER)
        self._drive(self.tls.do_handshake)

    def peer_fingerprint(self) -> str:
        return fingerprint_of(self.tls.getpeercert(binary_form=True) or b"")

    def recv(self, size: int, /) -> bytes:
        return self._drive(lambda: self.tls.read(size))

    def sendall(self, data: bytes, /) -> None:
        self._drive(lambda: self.tls.write(data))

    def _drive(self, step: Callable[[], Result]) -> Result:
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                pass
            finally:
                if self._outgoing.pending:
                    self.below.sendall(self._outgoing.read())
            if records := self.below.recv(READ_SIZE):
                self._incoming.write(records)
            else:
                self._incoming.write_eof()
