"""Clients of the API that ask too much, or listen too little."""

import contextlib
import os
import resource
import signal
import socket
from collections import Counter

import pytest

from bed import UNLIMITED, Events, refusal
from overload import MIB, BusyBed
from testbed import bodies, footprint, ng
from testbed.api import messages
from testbed.waiting import wait_for

OFFER = bodies.sdp("192.0.2.10", bodies.tunnel_line(5000))
MOST_SESSIONS = 8
MOST_REQUESTS, MOST_NG_REQUESTS, MOST_WATCHERS = 4096, 1024, 64


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("requests")
    with BusyBed.running(folder, dataplane={"max_sessions": MOST_SESSIONS}) as made:
        yield made


@pytest.fixture
def channel(bed):
    with bed.own_channel() as made:
        yield made


@contextlib.contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        os.waitpid(pid, os.WUNTRACED)
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@contextlib.contextmanager
def filled(bed):
    calls = [bed.call() for _ in range(MOST_SESSIONS - bed.api.GetStatus().sessions)]
    for call in calls:
        call.offer(OFFER)
    yield
    for call in calls:
        call.delete()


def start_calls(channel, method, requests):
    call = channel.unary_unary(f"/mcrelay.v1.Relay/{method}")
    return [call.future(request.SerializeToString(), timeout=60) for request in requests]


def test_refused_offers_leave_nothing_behind(bed, channel):
    def flood(batches):
        """Each has a Call-ID of its own and a large body, and every other one is broken."""
        for batch in batches:
            offers = [messages().OfferRequest(session={"call_id": f"{batch}-{n}".ljust(256), "from_tag": "a"},
                                              body=OFFER + b"a=" + b"x" * 8000 + b"\r\n?" * (n % 2))
                      for n in range(100)]
            codes = Counter(call.code().name for call in start_calls(channel, "Offer", offers))
            assert codes == {"RESOURCE_EXHAUSTED": 50, "INVALID_ARGUMENT": 50}

    with filled(bed):
        flood(range(5))
        memory, allocations = bed.memory(), bed.metrics()["mcrelay_allocations"]
        flood(range(5, 30))
        assert bed.memory() - memory <= 6 * MIB and bed.metrics()["mcrelay_allocations"] == allocations
        assert bed.bystanders.work()


def test_requests_do_not_pile_up_behind_a_slow_dataplane(bed, channel):
    with stopped(bed.pid("mcrelay-dataplane")):
        calls = start_calls(channel, "GetStats", [messages().GetStatsRequest()] * (MOST_REQUESTS + 100))
        wait_for(lambda: sum(call.done() for call in calls) >= 100, "the excess to be refused")
    outcomes = Counter(call.details() or "" for call in calls)
    assert set(outcomes) == {"", f"over {MOST_REQUESTS} requests are in progress"}
    assert MOST_REQUESTS // 2 < outcomes[""] <= MOST_REQUESTS
    assert bed.bystanders.work()


def test_nor_do_those_of_ng(bed):
    query = ng.request("query", call_id=bed.bystanders.tunnels[0].id)
    with bed.ng_client() as flooder, stopped(bed.pid("mcrelay-dataplane")):
        for number in range(MOST_NG_REQUESTS):
            flooder.socket.send(b"%d " % number + query)
            if number % 64 == 63:
                assert bed.ng("ping") == {"result": "pong"}
        assert bed.ng.exchange(query)["error-reason"] == f"over {MOST_NG_REQUESTS} requests are in progress"
    wait_for(lambda: bed.ng.exchange(query)["result"] == "ok", "the queries to be served")
    assert bed.bystanders.work()


def test_the_replies_that_ng_keeps_have_a_bound(bed):
    """A repeated offer changes nothing, and its reply is as large as it is."""
    offer = ng.request("offer", call_id="large", from_tag="a", sdp=OFFER + b"a=" + b"x" * 60_000 + b"\r\n")

    def flood(megabytes):
        for _ in range(megabytes * MIB // len(offer)):
            assert bed.ng.exchange(offer)["result"] == "ok"

    flood(70)
    memory = bed.memory()
    flood(30)
    assert bed.memory() - memory <= 8 * MIB
    assert bed.ng("delete", call_id="large")["state"] == "ended" and bed.bystanders.work()


def test_stuck_consumers_cost_no_memory_and_hold_up_nobody(bed, channel):
    watch = channel.unary_stream("/mcrelay.v1.Relay/WatchEvents", None, messages().Event.FromString)
    call = bed.call(call_id="c" * 256, pass_name="p" * 256)
    call.negotiate("keyed", bed.alice, bed.bob)

    def raise_events(count):
        for _ in range(count):
            call.limit(max_bytes=0)
            call.limit(max_bytes=UNLIMITED)
            events.until("limit_reached volume")

    with contextlib.closing(Events(bed.api)) as events:
        stuck = [watch(b"") for _ in range(MOST_WATCHERS - 1)]
        for stream in stuck:
            stream.initial_metadata()
        assert "at most 64 clients" in refusal(lambda: next(watch(b"")))
        # By then their windows are full.
        raise_events(150)
        memory = bed.memory()
        raise_events(400)
        assert bed.memory() - memory <= 6 * MIB
        assert bed.bystanders.work()

        sequences = [next(stuck[0]).sequence]
        while sequences[-1] < events.last.sequence:
            sequences.append(next(stuck[0]).sequence)
        assert len(sequences) >= 550 and sequences == list(range(sequences[0], sequences[-1] + 1))
    call.delete()


@pytest.fixture
def usual_descriptor_limit(bed):
    """The 1,024 that a service gets by default. This process needs more."""
    before = {pid: resource.prlimit(pid, resource.RLIMIT_NOFILE) for pid in (0, bed.pid("mcrelayd"))}
    for pid, (_, hard) in before.items():
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (1024 if pid else hard, hard))
    yield
    for pid, limits in before.items():
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)


def test_idle_connections_do_not_use_up_the_descriptors(bed, usual_descriptor_limit):
    pid = bed.pid("mcrelayd")
    before = footprint.descriptors(pid)
    with contextlib.ExitStack() as crowd:
        for _ in range(300):
            crowd.enter_context(ng.connect_stream(bed.ng_socket))
        with bed.host.entered():
            for _ in range(100):
                crowd.enter_context(socket.create_connection(("127.0.0.1", 9464)))
        for _ in range(1100):
            last = crowd.enter_context(ng.connect_stream(bed.relay.socket))
        assert last.recv(1) == b""
        assert footprint.descriptors(pid) - before <= 512 + 256 + 64
        assert bed.api.GetStatus().ready and bed.bystanders.work()
    wait_for(lambda: footprint.descriptors(pid) <= before, "the connections to be closed")
    assert bed.relay.is_ready() and bed.metrics()["mcrelay_ready"] == 1
    assert ng.over_stream(bed.ng_socket, ng.request("ping")) == {"result": "pong"}
