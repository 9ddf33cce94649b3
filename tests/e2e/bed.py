"""A relay with clients round it, and calls through it."""

import contextlib
import itertools
import queue
import threading
import urllib.request
from collections import Counter

import grpc
from google.protobuf.json_format import MessageToDict

from parties import RELAY_MAC, Leg, Party
from testbed import bodies
from testbed.api import Api, messages
from testbed.network import Network
from testbed.relay import Relay
from testbed.waiting import wait_for

ACCESS = {
    "name": "access",
    "device": "eth0",
    "addresses": ["192.0.2.1/24", "2001:db8::1/64"],
    "mac": RELAY_MAC,
}
NUMBERS = itertools.count(1)
UNLIMITED = 2**64 - 1


def word(value):
    """SESSION_STATE_ACTIVE -> active, for the enums whose prefix has two words."""
    return value.split("_", 2)[2].lower()


class Bed:
    def __init__(self, bridges=("lan",), prepare=None, **settings):
        self.network = Network()
        self.host = self.network.add_host("relay")
        for number, bridge in enumerate(bridges):
            self.network.plug(self.host, f"eth{number}", bridge=bridge, mtu=9216)
        if prepare:
            prepare(self.host)
        self.relay = Relay(
            self.host, {"interface": [ACCESS], "metrics": {"listen": "127.0.0.1:9464"}, **settings}
        )
        self.api = Api(self.relay.socket)
        self.alice = Party(self, "alice", "192.0.2.10", "2001:db8::10")
        self.bob = Party(self, "bob", "192.0.2.20", "2001:db8::20")
        self.hosts = {}
        self.call_ids, self.earlier_call_ids = set(), frozenset()

    def close(self):
        self.api.close()
        try:
            self.relay.close()
        finally:
            self.network.close()

    def start_again(self):
        """A client learns of a dead connection only by losing a request on it, so this makes a new one."""
        self.relay.start()
        self.api.close()
        self.api = Api(self.relay.socket)

    def tally(self):
        stats = self.api.GetStats()
        return Counter(forwarded=stats.forwarded_packets, **stats.drops)

    def outcome(self, action, packets):
        before = self.tally()
        action()
        wait_for(lambda: (self.tally() - before).total() >= packets, f"{packets} packets to be counted")
        return dict(self.tally() - before)

    def check_books(self):
        def balanced():
            stats = self.api.GetStats()
            assert stats.dropped_packets == sum(stats.drops.values())
            return (
                stats.received_packets
                == (stats.forwarded_packets + stats.to_host_packets + stats.dropped_packets)
                and stats.waiting_packets == 0
            )

        wait_for(balanced, "received = forwarded + to host + drops")

    def reset(self):
        while sessions := self.api.ListSessions(page_size=1000).sessions:
            for session in sessions:
                self.api.DeleteSession(session={"call_id": session.call_id})
        self.earlier_call_ids = frozenset(self.call_ids)
        self.check_books()
        self.alice.drain()
        self.bob.drain()

    def scrape(self):
        with self.host.entered():
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            return opener.open("http://127.0.0.1:9464/metrics", timeout=15).read().decode()

    def metrics(self):
        samples = (line.rsplit(" ", 1) for line in self.scrape().splitlines() if not line.startswith("#"))
        return {name: float(value) for name, value in samples}

    def watch(self):
        """A failed delivery can be reported long after its session has ended, and so in a later test."""
        return contextlib.closing(Events(self.api, self.earlier_call_ids))

    def call(self, **names):
        return Call(self, **names)

    def connect(self, kind="keyed", caller=None, callee=None, offer=None, **limits):
        """A tunnel of that kind, "keyed" or "udp". The parties are (party, address) or a party."""
        call = self.call()
        call.negotiate(kind, caller or self.alice, callee or self.bob, limits=limits, **(offer or {}))
        return call


def with_address(party):
    return party if isinstance(party, tuple) else (party, party.address)


class Call:
    def __init__(self, bed, call_id=None, pass_name=""):
        self.bed = bed
        self.id = call_id or f"call-{next(NUMBERS)}"
        bed.call_ids.add(self.id)
        self.name = {"call_id": self.id, "pass": pass_name}

    def offer(self, body, tags=("a", ""), **fields):
        return self.bed.api.Offer(session=self.ref(tags), body=body, **fields)

    def answer(self, body, tags=("a", "b"), **fields):
        return self.bed.api.Answer(session=self.ref(tags), body=body, **fields)

    def ref(self, tags=("", "")):
        return {**self.name, "from_tag": tags[0], "to_tag": tags[1]}

    def negotiate(self, kind, caller, callee, ports=(5000, 6000), **offer_fields):
        (caller, caller_address), (callee, callee_address) = with_address(caller), with_address(callee)
        key = next(NUMBERS) if kind == "keyed" else None
        self.offered = self.offer(
            bodies.sdp(caller_address, bodies.tunnel_line(ports[0])), **offer_fields
        ).body
        answer = bodies.multipart(bodies.sdp(callee_address, bodies.tunnel_line(ports[1])), key)
        self.answered = self.answer(answer, content_type=bodies.MULTIPART).body
        target = bodies.target_of(self.answered)
        self.caller = Leg(caller, caller_address, ports[0], target, target.key)
        self.callee = Leg(callee, callee_address, ports[1], bodies.target_of(self.offered), key)

    def works(self, size=100):
        for sender, receiver in ((self.caller, self.callee), (self.callee, self.caller)):
            assert sender.send(size=size) == {"forwarded": 1}
            receiver.expect(size=size)
        return True

    def show(self):
        return self.bed.api.GetSession(session=self.name)

    def state(self):
        return word(messages().SessionState.Name(self.show().state))

    def limit(self, **limits):
        return self.bed.api.SetLimits(session=self.name, limits=limits)

    def delete(self, tags=("", "")):
        return self.bed.api.DeleteSession(session=self.ref(tags)).sessions


class Events:
    def __init__(self, api, ignored_calls=frozenset(), **request):
        self._ignored_calls = ignored_calls
        self._stream = api.WatchEvents(**request)
        self._stream.initial_metadata()
        self._events = queue.Queue()
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        try:
            for event in self._stream:
                if event.session.call_id not in self._ignored_calls:
                    self._events.put(event)
        except grpc.RpcError as failure:
            self._events.put(failure)

    def next(self):
        """Leaves the whole event in `last`, and returns it in brief: "ended idle", "member_left bob"."""
        self.last = self._events.get(timeout=15)
        if isinstance(self.last, grpc.RpcError):
            raise self.last
        event = MessageToDict(self.last)
        cause = event.get("limit") or event.get("session", {}).get("endReason")
        about = self.last.member.name or (word(cause) if cause else "")
        return f"{word(event['type'])} {about}".strip()

    def until(self, brief):
        """Passes over other events, and returns the whole of this one."""
        while self.next() != brief:
            pass
        return self.last

    def until_ended(self):
        seen = [self.next()]
        while not seen[-1].startswith("ended"):
            seen.append(self.next())
        return seen

    def close(self):
        self._stream.cancel()


def refusal(action):
    """The status and the message of a request that must fail."""
    try:
        action()
    except grpc.RpcError as failure:
        assert "\n" not in failure.details()
        return f"{failure.code().name}: {failure.details()}"
    raise AssertionError("the request was accepted")
