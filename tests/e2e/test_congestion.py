"""A port that takes no more. af_packet never says so, but a memif does once its other end stops."""

import contextlib
import itertools
import os
import signal

import pytest

from bed import ACCESS, Bed, refusal
from parties import RELAY_MAC, Leg, Party, is_media
from testbed import bodies
from testbed.api import Api
from testbed.relay import Relay
from testbed.waiting import wait_for

RING_BITS = 6
RING = 2**RING_BITS
URGENT_QUEUE = 1024


class Trunk:
    """Alice, the bed's relay, a memif, the far relay, and Bob."""

    def __init__(self, stack, folder):
        def memif(role, address):
            device = f"net_memif0,role={role},rsize={RING_BITS},socket={folder}/memif,socket-abstract=no"
            return {"name": "trunk", "device": device, "addresses": [f"{address}/24"]}

        self.bed = bed = stack.enter_context(contextlib.closing(Bed(
            interface=[ACCESS, memif("server", "198.51.100.1")],
            dataplane={"max_sessions": 3},
            priority={"emergency_reserve": 1},
        )))
        bed.relay.start()
        host = bed.network.add_host("far")
        bed.network.plug(host, "eth0", bridge="far", mtu=9216)
        access = {"name": "access", "device": "eth0", "addresses": ["203.0.113.1/24"], "mac": RELAY_MAC}
        self.far = stack.enter_context(Relay(host, {"interface": [access, memif("client", "198.51.100.2")]}))
        self.far.start()
        self.far_api = stack.enter_context(contextlib.closing(Api(self.far.socket)))
        self.bob = Party(bed, "far-bob", "203.0.113.20", bridge="far")
        wait_for(lambda: all(each.link_up for each in bed.api.GetStatus().interfaces), "the memif")

    def connect(self, level, key):
        call = self.bed.call()
        offer = bodies.sdp("192.0.2.10", bodies.tunnel_line(0))
        offer = call.offer(offer, priority=f"PRIORITY_{level}", answerer={"interface": "trunk"}).body
        far, invite = self.far_api, call.ref(("a", ""))
        offer = far.Offer(session=invite, body=offer, answerer={"interface": "access"}).body
        answer = bodies.multipart(bodies.sdp(self.bob.address, bodies.tunnel_line(0)), key)
        answer = far.Answer(session=call.ref(("a", "b")), body=answer, content_type=bodies.MULTIPART).body
        target = bodies.target_of(call.answer(answer, content_type=bodies.MULTIPART).body)
        call.caller = Leg(self.bed.alice, "192.0.2.10", 0, target, target.key)
        call.callee = Leg(self.bob, self.bob.address, 0, bodies.target_of(offer), key)
        assert call.caller.send() == {"forwarded": 1}
        call.callee.expect()
        return call

    @contextlib.contextmanager
    def stalled(self):
        far = self.far.processes["mcrelay-dataplane"]
        far.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(far.pid, os.WUNTRACED)
            yield
        finally:
            far.send_signal(signal.SIGCONT)

    def arrivals(self, count):
        """The key and the payload of each of the next packets that Bob gets."""
        frames = (data for data in iter(lambda: self.bob.next_frame(10), None) if data and is_media(data))
        return [(int.from_bytes(each[38:42], "big"), each[42:]) for each in itertools.islice(frames, count)]


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """A normal call, one in imminent peril, and an emergency that came when the relay was full."""
    with contextlib.ExitStack() as stack:
        trunk = Trunk(stack, tmp_path_factory.mktemp("trunk"))
        normal, peril = trunk.connect("NORMAL", 1), trunk.connect("IMMINENT_PERIL", 2)
        assert refusal(lambda: trunk.connect("NORMAL", 4)).startswith("RESOURCE_EXHAUSTED: the relay is full")
        yield trunk, normal, peril, trunk.connect("EMERGENCY", 3)


def numbered(call, count):
    """Frames whose payloads differ, without the cost of building each."""
    frame = bytes(call.caller.party.frame(call.caller.packet()))
    return [frame[:-2] + number.to_bytes(2, "big") for number in range(count)]


def as_delivered(call, frames):
    return [(call.callee.key, frame[42:]) for frame in frames]


def test_an_emergency_loses_no_packet_where_normal_calls_do(calls):
    trunk, normal, peril, emergency = calls
    alice, used = trunk.bed.alice, normal.show().used_bytes
    ordinary, perilous, urgent = (numbered(call, 200) for call in (normal, peril, emergency))
    with trunk.stalled():
        filling = alice.send(*ordinary)
        taken = filling["forwarded"]
        assert 0 < taken <= RING and filling == {"forwarded": taken, "transmit_queue_full": 200 - taken}
        mixed = itertools.chain(*zip(ordinary, perilous, urgent))
        assert alice.send(*mixed) == {"forwarded": 400, "transmit_queue_full": 200}
        trunk.bed.check_books()
    assert trunk.arrivals(taken + 400) == (
        as_delivered(normal, ordinary[:taken])
        + as_delivered(emergency, urgent)
        + as_delivered(peril, perilous)
    )
    assert normal.show().used_bytes == used + taken * 100

    assert normal.caller.send() == {"forwarded": 1}
    normal.callee.expect()
    trunk.bed.check_books()


def test_each_class_s_queue_has_a_bound_and_what_passes_it_is_not_charged(calls):
    trunk, normal, peril, emergency = calls
    alice, used = trunk.bed.alice, peril.show().used_bytes
    perilous, urgent = numbered(peril, URGENT_QUEUE + 10), numbered(emergency, 10)
    with trunk.stalled():
        taken = alice.send(*numbered(normal, 2 * RING))["forwarded"]
        assert alice.send(*perilous) == {"forwarded": URGENT_QUEUE, "transmit_queue_full": 10}
        assert alice.send(*urgent) == {"forwarded": 10}
    assert trunk.arrivals(taken + 10 + URGENT_QUEUE)[taken:] == (
        as_delivered(emergency, urgent) + as_delivered(peril, perilous[:URGENT_QUEUE])
    )
    assert peril.show().used_bytes == used + URGENT_QUEUE * 100
    trunk.bed.check_books()
