"""mcrelayd's end of the private link, for states that a test cannot reach through mcrelayd in its time."""

import contextlib
import socket
import struct

from test_recovery import DATAPLANE
from testbed.api import compile_proto
from testbed.waiting import wait_for

LINK_VERSION = 3


def link_messages():
    return compile_proto("common/link/link.proto")


class Link:
    """mcrelayd must have stopped. Events are collected, and never acknowledged."""

    def __init__(self, bed):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(60)
        self.socket.connect(str(bed.relay.socket.with_name("dataplane.sock")))
        self.stream = self.socket.makefile("rb")
        self.events = []
        # Its refusal says which settings it runs with.
        settings = self.ask(hello={"version": LINK_VERSION}).failure.message.split('"')[1]
        assert not self.ask(hello={"version": LINK_VERSION, "settings": settings}).failure.message

    def send(self, **request):
        content = link_messages().Request(**request).SerializeToString()
        self.socket.sendall(struct.pack("!I", len(content)) + content)

    def reply(self):
        while True:
            (size,) = struct.unpack("!I", self.stream.read(4))
            message = link_messages().FromDataplane.FromString(self.stream.read(size))
            if message.HasField("reply"):
                return message.reply
            if message.HasField("event"):
                self.events.append(message.event)

    def ask(self, **request):
        self.send(**request)
        return self.reply()

    def close(self):
        self.stream.close()
        self.socket.close()


def take_mcrelayd_s_place(bed):
    lost = bed.relay.log(DATAPLANE).count("lost mcrelayd")
    bed.relay.stop("mcrelayd")
    wait_for(lambda: bed.relay.log(DATAPLANE).count("lost mcrelayd") > lost, "the dataplane to notice")
    return contextlib.closing(Link(bed))
