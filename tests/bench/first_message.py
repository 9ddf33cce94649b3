"""The time from the first API call of a communication until the callee has read its first message.

In it are the API calls, the TCP and TLS handshakes and binding of each leg that is not pre-established, and
one SEND. One Python thread does these in turn, on mcrelayd's core. SIP and any network's delay are not in it.
"""

import contextlib
import functools
import hashlib
import pathlib
import secrets
import socket
import ssl
import subprocess
import time
from collections.abc import Callable
from statistics import median

from testbed import bodies
from testbed.msrp_peer import MsrpPeer

from .message_parts import products
from .message_product import LIMITS, MessageProduct, description
from .message_rig import new_uri
from .parts import Bench
from .report import print_table, ratios, spread

MESSAGE = secrets.token_bytes(200)
# Long enough for the dataplane's threads to back off fully, as a first message would find them.
REST = 0.02
CASES = {"Neither": 0, "The caller's": 1, "Both": 2}


class Identity:
    """A self-signed P-256 certificate, which the relay checks by its fingerprint."""

    def __init__(self, folder: pathlib.Path) -> None:
        certificate, key = folder / "certificate.pem", folder / "key.pem"
        request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=party"
        files = ["-out", str(certificate), "-keyout", str(key)]
        subprocess.run(request.split() + files, capture_output=True, check=True)
        digest = hashlib.sha256(ssl.PEM_cert_to_DER_cert(certificate.read_text())).digest()
        self.attribute = f"a=fingerprint:SHA-256 {digest.hex(':').upper()}"
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.context.check_hostname = False
        self.context.verify_mode = ssl.CERT_NONE
        self.context.load_cert_chain(certificate, key)


class Party(contextlib.ExitStack):
    def __init__(self, relay: MessageProduct, identity: Identity | None) -> None:
        super().__init__()
        self._relay, self._identity = relay, identity
        self._path = new_uri(scheme="msrps" if identity else "msrp")
        self.description = description(self._path, *([identity.attribute] if identity else []))
        self._socket = self.enter_context(relay.parties.socket(socket.AF_INET, socket.SOCK_STREAM))
        self._socket.settimeout(15)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def connect(self, given: bytes) -> None:
        path, stream = bodies.path_of(given), self._socket
        stream.connect(bodies.first_hop(path))
        if self._identity:
            stream = self.enter_context(self._identity.context.wrap_socket(stream))
        self.peer = MsrpPeer(stream, self._path, path)

    def start_binding(self) -> None:
        """Nothing that follows has to wait for the response."""
        self.peer.link.write(self.peer.chunk(None))

    def pre_establish(self) -> dict[str, str]:
        leg = {"call_id": secrets.token_hex(8), "from_tag": secrets.token_hex(4)}
        self.connect(self._relay.api.PreEstablish(session=leg, body=self.description).body)
        self.callback(self._relay.api.DeleteSession, session=leg)
        if (status := self.peer.bind()) != 200:
            raise RuntimeError(f"a pre-established leg was refused with {status}")
        return leg


def time_one(relay: MessageProduct, identity: Identity | None, pre_established: int) -> float:
    with Party(relay, identity) as caller, Party(relay, identity) as callee:
        legs = [party.pre_establish() for party in (caller, callee)[:pre_established]]
        name = relay.new_name()
        time.sleep(REST)

        began = time.perf_counter()
        if not legs:
            for_caller, for_callee = relay.negotiate(name, caller.description, callee.description)
            callee.connect(for_callee)
            callee.start_binding()
            caller.connect(for_caller)
        else:
            invitation = relay.api.Attach(session=name, leg=legs[0], limits=LIMITS).body
            if len(legs) == 2:
                relay.api.Attach(session=name, leg=legs[1])
            else:
                relay.api.Answer(session={**name, "to_tag": "b"}, body=callee.description)
                callee.connect(invitation)
                callee.start_binding()
        caller.peer.link.write(caller.peer.chunk(MESSAGE))
        request = callee.peer.next_request()
        elapsed = time.perf_counter() - began

        if request.body != MESSAGE:
            raise RuntimeError(f"{relay.name} delivered another message: {request}")
        callee.peer.respond(request)
        relay.end_calls(len(MESSAGE))
    return elapsed


def time_empty_call(relay: MessageProduct) -> float:
    time.sleep(REST)
    began = time.perf_counter()
    relay.api.GetStatus()
    return time.perf_counter() - began


def first_message(bench: Bench) -> None:
    def trial(relay: MessageProduct, measure: Callable[[], float]) -> float:
        with relay.running():
            measure()
            return median(measure() for _ in range(max(3, round(20 * bench.seconds))))

    identity = Identity(products(bench)[0].folder)
    for relay in products(bench):
        rows = []
        for transport, own in (("TCP", None), ("TLS", identity)):
            measures = [functools.partial(time_one, relay, own, legs) for legs in CASES.values()]
            results = bench.interleave([functools.partial(trial, relay, each) for each in measures])
            rows += [
                [transport, case, spread(times, 1e-3), spread(ratios(times, results[0]))]
                for case, times in zip(CASES, results)
            ]
        (empty,) = bench.interleave([lambda: trial(relay, lambda: time_empty_call(relay))])
        print_table(
            f"To the first delivered message {relay.way}, where GetStatus takes {spread(empty, 1e-3)} ms",
            ["", "Pre-established legs", "Milliseconds", "Ratio"],
            rows,
        )
