"""A relay with calls of every kind, which must not notice what a test does to it."""

import contextlib
import socket

import grpc

from bed import Bed
from messaging import Scene, talk
from parties import Party
from testbed import footprint, ng
from testbed.relay import DAEMONS

MIB = 2**20
NG_PORT = 2223


class Bystanders:
    """Both tunnel formats, a splice and a relayed chat, all connected."""

    def __init__(self, scene):
        self.bed = scene.bed
        self.tunnels = [self.bed.connect(kind) for kind in ("keyed", "udp")]
        carol, dave = scene.client("carol", cema=True), scene.client("dave", cema=True, setup="passive")
        self.splice = scene.chat(carol, dave)
        self.spliced = carol.dial(), dave.pick_up()
        self.chat = scene.chat()
        self.peers = self.chat.join()
        assert self.work()

    def work(self):
        for call in self.tunnels:
            for sender, receiver in ((call.caller, call.callee), (call.callee, call.caller)):
                sender.party.transmit(sender.packet())
                receiver.expect()
        for sender, receiver in (self.spliced, self.spliced[::-1]):
            sender.sendall(b"!")
            assert receiver.recv(1) == b"!"
        return talk(*self.peers)


class BusyBed(Bed):
    """It has one worker, so packets are handled in the order in which they were sent."""

    def __init__(self, folder, **settings):
        self.ng_socket = folder / "ng.sock"
        super().__init__(ng={"listen": f"127.0.0.1:{NG_PORT}", "socket": str(self.ng_socket)}, **settings)

    @classmethod
    @contextlib.contextmanager
    def running(cls, folder, **settings):
        with contextlib.closing(cls(folder, **settings)) as bed:
            bed.relay.start()
            bed.mallory = Party(bed, "mallory", "192.0.2.66", "2001:db8::66")
            with contextlib.closing(Scene(bed)) as bed.scene, bed.ng_client() as bed.ng:
                bed.bystanders = Bystanders(bed.scene)
                yield bed

    @contextlib.contextmanager
    def ng_client(self):
        with self.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as made:
            made.connect(("127.0.0.1", NG_PORT))
            yield ng.UdpClient(made)

    def own_channel(self):
        """A connection apart from the bed's. Without probing, its window stays small when it is not read."""
        options = [("grpc.use_local_subchannel_pool", 1), ("grpc.http2.bdp_probe", 0)]
        return grpc.insecure_channel(f"unix:{self.relay.socket}", options)

    def pid(self, daemon):
        return self.relay.processes[daemon].pid

    def memory(self):
        """Without the packet buffers, a shared mapping of fixed size whose pages count once touched."""
        return sum(footprint.bounded_memory(self.pid(daemon), "RssAnon") for daemon in DAEMONS)

    def flood(self, party, frames, batch=500):
        """Each batch fits the port's queue. A tunnel packet follows it, and must arrive."""
        call = self.bystanders.tunnels[0]
        marker = bytes(self.alice.frame(call.caller.packet()))
        for start in range(0, len(frames), batch):
            for frame in frames[start:start + batch]:
                party.socket.send(frame)
            self.alice.socket.send(marker)
            self.bob.receive()


def varied(frame, offset, size, count, start=0):
    """Copies of a frame in which one field counts up. Scapy would take too long."""
    before, after = frame[:offset], frame[offset + size:]
    return [before + (number % 256**size).to_bytes(size, "big") + after
            for number in range(start, start + count)]
