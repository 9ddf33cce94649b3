"""How much of a rate limit one bulk TCP sender gets through a splice."""

import contextlib
import os
import socket
import threading
import time

from testbed import bodies
from testbed.api import Api
from testbed.network import Host, Network
from testbed.relay import CORES, Relay

from .parts import Bench, median
from .report import against, print_table, spread

SENDER, RECEIVER, PORT = "192.0.2.10", "192.0.2.20", 7000
RATES = (200_000, 2_000_000, 20_000_000)
CONGESTION_CONTROLS = ("cubic", "reno")
LEAST_SECONDS = 5
TCP_CONGESTION = 13


def connect(api: Api, call_id: str, rate: int) -> tuple[str, int]:
    def body(address: str, port: int, setup: str) -> bytes:
        return bodies.sdp(address, bodies.msrp_line(port, bodies.msrp_path(address, port, call_id), setup))

    names = {"call_id": call_id, "from_tag": "a"}
    api.Offer(session=names, body=body(SENDER, 9, "actpass"), limits={"max_rate": rate})
    target = bodies.target_of(
        api.Answer(session={**names, "to_tag": "b"}, body=body(RECEIVER, PORT, "passive")).body)
    return target.address, target.port


def send_until_reset(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while True:
            connection.sendall(bytes(65536))


def share_of_rate(api: Api, host: Host, listener: socket.socket, control: str, rate: int,
                  seconds: float) -> float:
    call_id = f"call-{time.monotonic_ns()}"
    with host.socket(socket.AF_INET, socket.SOCK_STREAM) as sender:
        sender.settimeout(15)
        sender.setsockopt(socket.IPPROTO_TCP, TCP_CONGESTION, control.encode())
        sender.connect(connect(api, call_id, rate))
        with listener.accept()[0] as receiver:
            receiver.settimeout(15)
            sending = threading.Thread(target=send_until_reset, args=(sender,))
            received, start = 0, time.monotonic()
            sending.start()
            while (elapsed := time.monotonic() - start) < seconds:
                received += len(receiver.recv(1 << 20))
            api.DeleteSession(session={"call_id": call_id})
            sending.join()
    return received * 8 / elapsed / rate


def limited_splice(bench: Bench) -> None:
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        os.sched_setaffinity(0, CORES)
        network = stack.enter_context(Network())
        relay_host, sender, receiver = map(network.add_host, ("relay", "sender", "receiver"))
        network.plug(relay_host, "eth0")
        network.plug(sender, "eth0", (f"{SENDER}/24",))
        network.plug(receiver, "eth0", (f"{RECEIVER}/24",))
        interface = {"name": "access", "device": "eth0", "addresses": ["192.0.2.1/24"]}
        relay = stack.enter_context(Relay(relay_host, {"interface": [interface]})).start()
        api = stack.enter_context(contextlib.closing(Api(relay.socket)))
        listener = stack.enter_context(receiver.socket(socket.AF_INET, socket.SOCK_STREAM))
        listener.bind((RECEIVER, PORT))
        listener.listen()
        seconds = max(bench.seconds, LEAST_SECONDS)
        rows = []
        for control in CONGESTION_CONTROLS:
            for rate in RATES:
                shares = [share_of_rate(api, sender, listener, control, rate, seconds)
                          for _ in range(bench.rounds)]
                rows.append([control, f"{rate / 1e6:g}", spread(shares), against(0.9, median(shares))])
    print_table("One bulk sender through a splice with a rate limit",
                ["Congestion control", "Limit, Mbit/s", "Received, against the limit", "Target"], rows)
