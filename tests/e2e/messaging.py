"""MSRP clients on ordinary kernel sockets round a relay, and their calls through the message relay."""

import contextlib
import socket
import struct
from collections import Counter

from bed import NUMBERS, word
from testbed import bodies, footprint
from testbed.api import messages
from testbed.msrp_peer import MsrpPeer
from testbed.waiting import wait_for

PATIENCE = 15
SHORT_TIMEOUT = 1.0
DISCARD_PORT = 9
HOSTS = {"carol": ("192.0.2.30", "2001:db8::30"), "dave": ("192.0.2.40", "2001:db8::40")}
KERNEL_ADDRESSES = ("192.0.2.2", "2001:db8::2")


def add_hosts(bed):
    """Carol's and Dave's hosts, made once for each bed."""
    if not bed.hosts:
        for name, (v4, v6) in HOSTS.items():
            bed.hosts[name] = bed.network.add_host(name)
            bed.network.plug(bed.hosts[name], "eth0", (f"{v4}/24", f"{v6}/64"), mtu=9216)
    return bed.hosts


class Client:
    """One party's end of one MSRP line. It knows only the SDP that it sent and the SDP that it got."""

    def __init__(self, scene, name, host, family=0, setup="actpass", attributes=(), cema=False, scheme="msrp",
                 listener=None, buffer=None):
        self.scene, self.name, self.host = scene, name, host
        self.address = HOSTS[host][family]
        self.setup, self.attributes, self.cema = setup, attributes, cema
        self.listener, self.buffer = listener, buffer
        if setup != "active" and not listener:
            self.listener = self.open()
            self.listener.listen()
        self.port = self.listener.getsockname()[1] if self.listener else DISCARD_PORT
        self.path = bodies.msrp_path(self.address, self.port, f"{name}-{next(NUMBERS)}", scheme)
        self.got = None

    def line(self):
        return bodies.msrp_line(self.port, self.path, self.setup, *self.attributes, cema=self.cema)

    def sdp(self):
        return bodies.sdp(self.address, self.line())

    def open(self):
        made = self.scene.socket(self.host, self.address)
        if self.buffer:
            made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.buffer)
        return made

    def dial(self, connection=None):
        """A TCP connection to where the SDP that it got points."""
        connection = connection or self.open()
        by_cema = self.cema and bodies.attribute_of(self.got, "msrp-cema") is not None
        target = bodies.target_of(self.got)[:2] if by_cema else bodies.first_hop(bodies.path_of(self.got))
        connection.connect(target)
        return connection

    def pick_up(self):
        """The TCP connection that the relay opens."""
        connection = self.scene.keep(self.listener.accept()[0])
        connection.settimeout(PATIENCE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def on(self, stream):
        """Its session on a socket, on anything that wraps one, or on another peer's link."""
        return MsrpPeer(stream, self.path, bodies.path_of(self.got))

    def connect(self, stream=None):
        peer = self.on(stream or self.dial())
        assert peer.bind() == 200
        return peer

    def accept(self, stream=None):
        peer = self.on(stream or self.pick_up())
        # The side that connects must send at once (RFC 4975 section 5.4).
        first = peer.next_request()
        if first.body is None:
            peer.respond(first)
        else:
            peer.link.unclaimed.insert(0, first)
        return peer

    def join(self):
        """Connects or accepts, as the two a=setup attributes say."""
        theirs = bodies.attribute_of(self.got, "setup")
        connects = self.setup == "active" or theirs == "passive"
        return self.connect() if connects else self.accept()


class Chat:
    """A one-to-one call, offered and answered."""

    def __init__(self, scene, caller, callee, offer=None, **limits):
        self.call, self.caller, self.callee = scene.bed.call(), caller, callee
        self.negotiate(("a", ""), limits=limits, **(offer or {}))

    def negotiate(self, tags=("a", "b"), **fields):
        """With the tags ("b", "a"), the callee offers."""
        offerer, answerer = (self.caller, self.callee) if tags[0] == "a" else (self.callee, self.caller)
        answerer.got = self.call.offer(offerer.sdp(), tags, **fields).body
        offerer.got = self.call.answer(answerer.sdp(), (tags[0], tags[1] or "b")).body

    def join(self):
        return self.caller.join(), self.callee.join()


class Group:
    """Starts with no members. `add` and `invite` are the two ways in."""

    def __init__(self, scene, **limits):
        self.scene, self.limits = scene, limits
        self.call = scene.bed.call()

    def add(self, client):
        """The client offers and the relay answers."""
        client.got = self.scene.bed.api.AddMember(
            session=self.call.name, member=client.name, body=client.sdp(), group=True, limits=self.limits
        ).body
        return client

    def invite(self, caller, *callees):
        invitation = self.call.offer(caller.sdp(), (caller.name, ""), group=True, limits=self.limits).body
        for callee in callees:
            callee.got = invitation
            caller.got = self.call.answer(callee.sdp(), (caller.name, callee.name)).body

    def join(self, *names, **options):
        """Adds a client of each name, and returns their connected peers."""
        return [self.add(self.scene.client(name, setup="active", **options)).join() for name in names]

    def remove(self, name):
        return self.scene.bed.api.RemoveMember(session=self.call.name, member=name)

    def members(self):
        return {member.name: member for member in self.call.show().members}

    def states(self):
        return {name: word(messages().MemberState.Name(each.state)) for name, each in self.members().items()}


class Scene:
    """What one test makes on a bed. Closing it closes every socket."""

    def __init__(self, bed):
        self.bed = bed
        self.hosts = add_hosts(bed)
        self._open = contextlib.ExitStack()
        self.keep = self._open.enter_context
        self._before = self._counters()

    def close(self):
        self._open.close()

    def socket(self, host, address):
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        made = self.keep(self.hosts[host].socket(family, socket.SOCK_STREAM))
        made.settimeout(PATIENCE)
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        made.bind((address, 0))
        return made

    def client(self, name, host=None, **options):
        """Lives on the host of its name, or else on Dave's."""
        return Client(self, name, host or (name if name in HOSTS else "dave"), **options)

    def chat(self, caller=None, callee=None, **options):
        """By default Carol offers actpass and Dave answers passive. Other options are those of Chat."""
        return Chat(self, caller or self.client("carol"), callee or self.client("dave", setup="passive"),
                    **options)

    def group(self, **limits):
        return Group(self, **limits)

    def stats(self):
        return self.bed.api.GetStats().message_relay

    def wait_for_connections(self, count):
        wait_for(lambda: self.stats().connections == count, f"the message relay to have {count} connections")

    def memory(self):
        """The dataplane's resident bytes, without those of its program files."""
        process = self.bed.relay.processes["mcrelay-dataplane"]
        return footprint.bounded_memory(process.pid, "RssAnon", "RssShmem")

    def _counters(self):
        stats = self.stats()
        return {"refused": Counter(stats.refused_requests), "closed": Counter(stats.closed_connections)}

    def counted(self, kind):
        """The "refused" requests or "closed" connections since the scene began, by reason."""
        return dict(self._counters()[kind] - self._before[kind])

    def expect_refused(self, **reasons):
        wait_for(lambda: sum(self.counted("refused").values()) >= sum(reasons.values()), f"{reasons}")
        assert self.counted("refused") == reasons

    def expect_closed(self, **reasons):
        """Says nothing of other reasons."""
        wait_for(lambda: Counter(self.counted("closed")) >= Counter(reasons), f"closing as {reasons}")
        assert {reason: self.counted("closed")[reason] for reason in reasons} == reasons


def drop_reason(member):
    return messages().MemberDropReason.Name(member.drop_reason).removeprefix("MEMBER_DROP_REASON_").lower()


def passes(sender, receiver, body=b"hello"):
    assert sender.send(body) == 200
    assert receiver.receive_body() == body
    return True


def talk(one, other):
    return passes(one, other, b"over") and passes(other, one, b"and out")


def reset(peer):
    peer.link.stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    peer.link.stream.close()
