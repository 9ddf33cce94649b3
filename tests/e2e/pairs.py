"""Two relays with the same addresses, the Redis between them, and one set of clients."""

import contextlib
import json
import shutil
import signal

from bed import ACCESS, Bed
from testbed.api import Api
from testbed.pair import REDIS_URL, Redis, plug_into_management
from testbed.relay import Relay
from testbed.waiting import wait_for


class Node:
    def __init__(self, network, relay, number):
        self.network, self.relay = network, relay
        self.cable = plug_into_management(network, relay.host, number)
        self.api = Api(relay.socket)

    def start(self):
        self.relay.start()
        self.api.close()
        self.api = Api(self.relay.socket)

    def die(self):
        """As the host would, with what was only in its memory."""
        for process in self.relay.processes.values():
            process.kill()
        for daemon in list(self.relay.processes):
            self.relay.stop(daemon, signal.SIGKILL)
        shutil.rmtree(self.relay.socket.parent)

    @contextlib.contextmanager
    def cut_off(self):
        """From Redis and the other node, but not from the clients. Its link stays up."""
        self.network.switch.ip(f"link set {self.cable} nomaster")
        yield
        self.network.switch.ip(f"link set {self.cable} master management")

    def status(self):
        return self.api.GetStatus()

    def sent_packets(self):
        return self.api.GetStats().ports[0].sent_packets

    def sessions(self):
        """The bytes that each call has used."""
        return {each.call_id: each.used_bytes for each in self.api.ListSessions(page_size=1000).sessions}

    def followed_state(self):
        """The sessions, without the clock and what only the node that forwards can know."""
        sessions = {each.id: each for each in self.api.ListSessions(page_size=1000).sessions}
        for session in sessions.values():
            session.ClearField("used_time_ms")
            for leg in (leg for media in session.media for leg in media.legs):
                leg.ClearField("mtu")
                leg.ClearField("icmp_errors")
            for member in session.members:
                member.ClearField("state")
                member.ClearField("remote")
        return sessions

    def records(self):
        records = map(json.loads, self.relay.ctl("--json", "usage").splitlines())
        return [(each["session"]["call_id"], each["session"]["end_reason"]) for each in records]

    def wait_until_in_step(self):
        wait_for(lambda: self.status().redis.in_step, "a node to be in step with Redis")

    def wait_for_problem(self, words):
        wait_for(lambda: words in self.status().redis.problem, f"a node to say \"{words}\"")


class Pair(Bed):
    """What a bed does with its relay, this does with the node that it has turned to."""

    def __init__(self, standbys=(False, True), interface=ACCESS, store=None, **settings):
        def settings_of(standby):
            return {"interface": [interface], "metrics": {"listen": "127.0.0.1:9464"}, **settings,
                    "store": {"redis": REDIS_URL, "standby": standby, **(store or {})}}

        super().__init__(**settings_of(standbys[0]))
        self.api.close()
        self.redis = Redis(self.network)
        host = self.network.add_host("second")
        self.network.plug(host, "eth0", mtu=9216)
        self.first = Node(self.network, self.relay, 1)
        self.second = Node(self.network, Relay(host, settings_of(standbys[1])), 2)
        self.nodes = (self.first, self.second)
        self.turn_to(self.first)

    def start(self):
        for node in self.nodes:
            node.start()
        self.turn_to(self.first)

    def turn_to(self, node):
        self.relay, self.api, self.host = node.relay, node.api, node.relay.host

    def promote(self, node):
        """Until the node's first frame, the switch takes the shared MAC to the other one."""
        sent = node.sent_packets()
        node.relay.ctl("promote")
        wait_for(lambda: node.sent_packets() > sent, "the announcement")
        self.turn_to(node)

    def wait_until_alike(self):
        """The standby has every session as it is now, with its answer, latches and usage."""
        def are_alike():
            return (all(node.status().redis.in_step for node in self.nodes)
                    and self.first.followed_state() == self.second.followed_state())

        wait_for(are_alike, "the standby to catch up")

    def close(self):
        with contextlib.ExitStack() as parts:
            parts.callback(self.network.close)
            parts.callback(self.redis.close)
            for node in self.nodes:
                parts.callback(node.relay.close)
                parts.callback(node.api.close)
