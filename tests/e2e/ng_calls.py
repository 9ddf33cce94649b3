"""A relay that serves ng, and its calls in each form that a SIP server gives its requests."""

import contextlib
import socket

from bed import NUMBERS, Bed
from testbed import bodies, ng

PORT = 2223


@contextlib.contextmanager
def serving_ng(**settings):
    with contextlib.closing(Bed(ng={"listen": f"127.0.0.1:{PORT}"}, **settings)) as bed:
        bed.relay.start()
        with bed.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as client:
            client.connect(("127.0.0.1", PORT))
            bed.ng = ng.UdpClient(client)
            yield bed


def tunnel(party, port=5000):
    return bodies.sdp(party.address, bodies.tunnel_line(port))


def messages(party):
    path = bodies.msrp_path(party.address, 7000, f"s{next(NUMBERS)}")
    return bodies.sdp(party.address, bodies.msrp_line(7000, path, "active", cema=False))


class NgCall:
    def __init__(self, bed):
        self.bed, self.id = bed, f"ng-{next(NUMBERS)}"

    def ask(self, command, tags=("a",), **fields):
        """With these keys and no others. rtpp_flags="x" becomes the key rtpp-flags."""
        fields = {"call_id": self.id, **dict(zip(("from_tag", "to_tag"), tags)), **fields, "command": command}
        keys = (name.replace("_", "-") for name in fields)
        return self.bed.ng.exchange(ng.encode(dict(zip(keys, fields.values()))))

    def __call__(self, command, tags=("a",), **fields):
        reply = self.ask(command, tags, **fields)
        assert reply["result"] == "ok", reply
        return reply

    def connect(self, **offer_fields):
        self("offer", sdp=tunnel(self.bed.alice), **offer_fields)
        self("answer", ("a", "b"), sdp=tunnel(self.bed.bob, 6000))
        return self

    def show(self):
        return self.bed.api.GetSession(session={"call_id": self.id})
