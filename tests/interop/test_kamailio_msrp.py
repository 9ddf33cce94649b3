"""Alice <-> mcrelay <-> Kamailio's msrp module <-> Bob, and tshark's reading of what mcrelay sends."""

import contextlib
import os
import pathlib
import signal
import socket
import subprocess
import tempfile

import pytest
from scapy.utils import RawPcapWriter

from testbed.bodies import first_hop, msrp_line, msrp_path, path_of, sdp
from testbed.msrp_peer import Frame, MsrpLink, MsrpPeer, new_id
from testbed.waiting import wait_for

ADDRESSES = {"alice": "192.0.2.30", "bob": "198.51.100.40", "kamailio": "198.51.100.50"}
RELAY_ADDRESSES = ("192.0.2.1", "198.51.100.1")
ETH_P_ALL, ETHERNET = 3, 1


@pytest.fixture(scope="module")
def hosts(network, relay):
    made = {name: network.add_host(name) for name in ADDRESSES}
    for name, address in ADDRESSES.items():
        network.plug(made[name], "eth0", (f"{address}/24",), bridge="access" if name == "alice" else "core")
    return made


@pytest.fixture(scope="module")
def kamailio(hosts):
    configuration = pathlib.Path(__file__).with_name("kamailio_msrp.cfg")
    with tempfile.TemporaryDirectory() as folder:
        command = hosts["kamailio"].command("/usr/sbin/kamailio", "-DD", "-f", configuration, "-Y", folder)
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
        try:
            wait_for(lambda: ":2855" in hosts["kamailio"].run("ss", "-Hltn"), "Kamailio to listen")
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


@pytest.fixture
def stage(relay, hosts, kamailio):
    with contextlib.ExitStack() as stack:
        yield Stage(relay, hosts, stack)


class Stage:
    def __init__(self, relay, hosts, stack):
        self.relay, self.hosts, self.stack = relay, hosts, stack
        self.name = ("--call-id", new_id())
        self.alice_uri = msrp_path(ADDRESSES["alice"], 9, new_id())
        self.bob_link = MsrpLink(self.connect("bob", (ADDRESSES["kamailio"], 2855)))
        # Kamailio finds Bob's connection by the address and port in his URI.
        self.bob_uri = msrp_path(*self.bob_link.stream.getsockname(), new_id())
        self.bob_link.write(Frame("AUTH", {"To-Path": f"msrp://{ADDRESSES['kamailio']}:2855;tcp",
                                           "From-Path": self.bob_uri}))
        self.kamailio_uri = self.bob_link.read().headers["Use-Path"]

    def connect(self, name, target):
        connection = self.stack.enter_context(self.hosts[name].socket(socket.AF_INET, socket.SOCK_STREAM))
        connection.settimeout(15)
        connection.connect(target)
        return connection

    def call(self, bob_offers, bob_setup, *limits):
        """Returns Alice's and Bob's sessions, both bound."""
        bob_line = msrp_line(2855, f"{self.kamailio_uri} {self.bob_uri}", bob_setup, cema=False)
        sent = {"alice": sdp(ADDRESSES["alice"], msrp_line(9, self.alice_uri, "active", cema=False)),
                "bob": sdp(ADDRESSES["kamailio"], bob_line)}
        offerer, answerer = ("bob", "alice") if bob_offers else ("alice", "bob")
        name = (*self.name, "--from-tag", offerer)
        got = {answerer: self.relay.ctl("offer", *name, "--to-expected-address", ADDRESSES[answerer], *limits,
                                        body=sent[offerer]),
               offerer: self.relay.ctl("answer", *name, "--to-tag", answerer, body=sent[answerer])}
        self.stack.callback(self.relay.ctl, "delete", *self.name)

        to_bob = path_of(got["alice"])
        alice = MsrpPeer(self.connect("alice", first_hop(to_bob)), self.alice_uri, to_bob)
        bob = MsrpPeer(self.bob_link, self.bob_uri, f"{self.kamailio_uri} {path_of(got['bob'])}")
        assert alice.bind() == 200
        if bob_setup != "passive":
            assert bob.bind() == 200
        wait_for(lambda: {each["state"] for each in self.session()["members"]} == {"connected"}, "both legs")
        return alice, bob

    def session(self):
        return self.relay.ctl_json("show", *self.name)


def send_with_report(sender, receiver, body):
    message_id = new_id()
    assert sender.send(body, message_id, chunk_size=4000, headers={"Success-Report": "yes"}) == 200
    assert receiver.receive_body() == body
    receiver.link.write(receiver.report(message_id, len(body)))
    report = sender.next_report()
    assert (report.message_id, report.status) == (message_id, 200)


@pytest.mark.parametrize("bob_offers, bob_setup", [(False, "passive"), (False, "active"), (True, "actpass")],
                         ids=("mcrelay connects", "Kamailio connects", "Bob calls"))
def test_messages_files_and_reports_pass_both_ways(stage, bob_offers, bob_setup):
    alice, bob = stage.call(bob_offers, bob_setup)
    for size in (200, 200_000):
        send_with_report(alice, bob, os.urandom(size))
        send_with_report(bob, alice, os.urandom(size))
    session = stage.session()
    assert session["used_bytes"] == 2 * 200_200
    assert [(each["received_messages"], each["undelivered_messages"]) for each in session["members"]] == [
        (2, 0), (2, 0)
    ]


def test_an_abort_passes_through_kamailio_and_the_session_goes_on(stage):
    alice, bob = stage.call(False, "passive", "--max-message-bytes", "1000")
    assert alice.ask(alice.chunk(bytes(600), "file", flag="+")) == 200
    next(bob.chunks())
    assert alice.ask(alice.chunk(bytes(600), "file", start=601, flag="+")) == 413
    assert bob.receive().flag == "#"
    send_with_report(bob, alice, b"still here")


@contextlib.contextmanager
def capturing(hosts, path):
    with contextlib.ExitStack() as stack:
        taps = [stack.enter_context(host.socket(socket.AF_PACKET, socket.SOCK_RAW)) for host in hosts]
        for tap in taps:
            tap.bind(("eth0", ETH_P_ALL))
            tap.setblocking(False)
        yield
        capture = stack.enter_context(RawPcapWriter(str(path), linktype=ETHERNET))
        for tap in taps:
            with contextlib.suppress(BlockingIOError):
                while True:
                    capture.write(tap.recv(65536))


def decode(path, *fields):
    """Those fields of each segment with data that mcrelay sent."""
    sent = f"ip.src in {{{', '.join(RELAY_ADDRESSES)}}} && tcp.len > 0 && !tcp.analysis.retransmission"
    command = ["tshark", "-r", path, "-d", "tcp.port==2855,msrp", "-Y", sent, "-T", "fields", "-E",
               "occurrence=f", *(f"-e{field}" for field in fields)]
    return [tuple(row.split("\t")) for row in subprocess.check_output(command, text=True).splitlines()]


def test_tshark_decodes_every_kind_of_frame(stage, hosts, tmp_path):
    # One frame at a time, since the dissector reads only the first of a segment.
    with capturing((hosts["alice"], hosts["kamailio"]), tmp_path / "msrp.pcap"):
        alice, bob = stage.call(False, "active", "--max-message-bytes", "10")
        send_with_report(alice, bob, b"hello")
        assert alice.send(b"far too long") == 403
        assert alice.ask(alice.chunk(b"begun", "file", flag="+")) == 200
        next(bob.chunks())
        assert alice.ask(alice.chunk(b"and too long", "file", start=6, flag="+")) == 413
        assert bob.receive().flag == "#"
        assert bob.send(b"unwanted") == 200
        alice.receive(status=415)
        assert bob.next_report().status == 415

    rows = decode(tmp_path / "msrp.pcap", "_ws.malformed", "msrp.to.path", "msrp.method", "msrp.status.code",
                  "msrp.status", "msrp.byte.range", "msrp.cnt.flg")
    assert {row[0] for row in rows} == {""}
    to_bob = f"{stage.kamailio_uri} {stage.bob_uri}"

    def sent_to(path):
        return [" ".join(filter(None, (method, code, status[:7], byte_range, flag)))
                for _, to_path, method, code, status, byte_range, flag in rows if to_path == path]

    assert sent_to(alice.own_path) == ["200 $", "200 $", "REPORT 000 200 1-5/5 $", "403 $", "200 $", "413 $",
                                       "SEND 1-8/8 $"]
    assert sent_to(stage.kamailio_uri) == ["200 $", "200 $"]
    first, begun, abort, report = sent_to(to_bob)
    assert (first, begun, report) == ("SEND 1-5/5 $", "SEND 1-5/* +", "REPORT 000 415 1-8/8 $")
    assert abort.startswith("SEND 6-") and abort.endswith("#") and len(rows) == 13
