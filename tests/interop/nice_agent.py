"""libnice as a full, controlling ICE-TCP agent. Arguments: its address, and the descriptor of a socket.

Bytes pass between that socket and the selected pair. Each line of its input and output is JSON:
it prints its ICE attributes, reads an answer and prints "ready" or "failed". "restart" begins again.
"""

import json
import re
import socket
import sys

import gi

gi.require_version("Nice", "0.1")
from gi.repository import GLib, Nice  # noqa: E402

COMPONENT = 1
READ_SIZE = 32 * 1024


def say(value):
    print(json.dumps(value), flush=True)


class Agent:
    def __init__(self, address, application):
        self.application = application
        self.loop = GLib.MainLoop()
        # Only a reliable agent has the GIO streams through which Python can receive.
        options = Nice.AgentOption.RELIABLE | Nice.AgentOption.REGULAR_NOMINATION
        self.nice = Nice.Agent.new_full(self.loop.get_context(), Nice.Compatibility.RFC5245, options)
        self.nice.set_properties(controlling_mode=True, ice_udp=False, ice_tcp=True, upnp=False)
        # It would wait five seconds for further candidates before it says that it has failed.
        self.nice.set_properties(idle_timeout=500)
        local = Nice.Address()
        local.set_from_string(address)
        self.nice.add_local_address(local)
        self.stream = self.nice.add_stream(1)
        self.io = self.nice.get_io_stream(self.stream, COMPONENT)
        self.nice.connect("candidate-gathering-done", lambda *_: self.offer())
        self.nice.connect("component-state-changed", self.on_state)

    def run(self):
        readable = GLib.IO_IN | GLib.IO_HUP
        GLib.io_add_watch(sys.stdin, GLib.PRIORITY_DEFAULT, readable, self.on_command)
        GLib.io_add_watch(self.application, GLib.PRIORITY_DEFAULT, readable, self.on_application)
        self.receive()
        self.nice.gather_candidates(self.stream)
        self.loop.run()

    def offer(self):
        say(self.nice.generate_local_stream_sdp(self.stream, False).splitlines())

    def on_state(self, _agent, _stream, _component, state):
        if state in (Nice.ComponentState.READY, Nice.ComponentState.FAILED):
            say("ready" if state == Nice.ComponentState.READY else "failed")

    def on_command(self, *_):
        line = sys.stdin.readline()
        if not line:
            self.loop.quit()
        elif (command := json.loads(line)) == "restart":
            self.nice.restart()
            self.offer()
        else:
            self.take_answer(command)
        return True

    def take_answer(self, answer):
        def values(name):
            return re.findall(rf"^a={name}:(.*)\r$", answer, re.MULTILINE)

        self.nice.set_remote_credentials(self.stream, *values("ice-ufrag"), *values("ice-pwd"))
        candidates = [self.nice.parse_remote_candidate_sdp(self.stream, f"a=candidate:{each}")
                      for each in values("candidate")]
        self.nice.set_remote_candidates(self.stream, COMPONENT, candidates)

    def on_application(self, *_):
        data = self.application.recv(READ_SIZE)
        if data:
            self.io.get_output_stream().write_all(data)
        return bool(data)

    def receive(self):
        source = self.io.get_input_stream()
        source.read_bytes_async(2 * READ_SIZE, GLib.PRIORITY_DEFAULT, None, self.on_received)

    def on_received(self, source, result):
        self.application.sendall(source.read_bytes_finish(result).get_data())
        self.receive()


if __name__ == "__main__":
    Agent(sys.argv[1], socket.socket(fileno=int(sys.argv[2]))).run()
