import contextlib
import socket

from testbed.bodies import msrp_line, sdp
from testbed.waiting import wait_for


def test_metrics_follow_sessions_packets_and_limits(bed):
    before = bed.metrics()
    blocked, _ = bed.connect(max_bytes=200), bed.connect()
    bed.call().offer(sdp("192.0.2.10", msrp_line(9, "msrp://a:9/a;tcp", "actpass")))
    blocked.caller.send(packets=3)
    wait_for(lambda: blocked.state() == "blocked", "the limit")
    bed.connect().delete()

    grown = {name: value - before.get(name, 0) for name, value in bed.metrics().items()}
    expected = {
        'mcrelay_sessions{kind="tunnel",state="active"}': 1,
        'mcrelay_sessions{kind="tunnel",state="blocked"}': 1,
        'mcrelay_sessions{kind="msrp_splice",state="offered"}': 1,
        'mcrelay_sessions_ended_total{reason="deleted"}': 1,
        "mcrelay_forwarded_packets_total": 2,
        "mcrelay_forwarded_bytes_total": 200,
        'mcrelay_dropped_packets_total{reason="volume_limit"}': 1,
        'mcrelay_limits_near_total{limit="volume"}': 1,
        'mcrelay_limits_reached_total{limit="volume"}': 1,
        'mcrelay_api_requests_total{method="Offer",status="ok"}': 4,
        'mcrelay_api_request_duration_seconds_count{method="Answer"}': 3,
    }
    assert {name: grown[name] for name in expected} == expected
    assert grown['mcrelay_port_received_packets_total{device="eth0"}'] >= 3
    assert grown['mcrelay_port_sent_packets_total{device="eth0"}'] >= 2


def test_a_worker_that_polls_in_vain_has_no_load(make_bed):
    bed = make_bed(dataplane={"idle_backoff": False})
    bed.connect().caller.send(packets=500)

    def load():
        return next(
            value for name, value in bed.metrics().items() if name.startswith("mcrelay_worker_load_ratio")
        )

    assert 0 < wait_for(load, "a second with traffic in it") <= 1
    wait_for(lambda: load() == 0, "a second without")


def test_a_silent_or_broken_client_does_not_hold_up_a_scrape(bed):
    with bed.host.entered():
        silent, broken, lost = (socket.create_connection(("127.0.0.1", 9464), timeout=15) for _ in range(3))
    with silent, broken, lost:
        broken.sendall(b"GET /" + b"x" * 20_000)
        lost.sendall(b"GET /other HTTP/1.1\r\n\r\n")
        assert lost.recv(100).startswith(b"HTTP/1.1 404")
        assert bed.metrics()["mcrelay_ready"] == 1
        assert silent.recv(1) == b""


def test_idle_connections_give_way_to_a_scrape(bed):
    with contextlib.ExitStack() as idle, bed.host.entered():
        for _ in range(200):
            idle.enter_context(socket.create_connection(("127.0.0.1", 9464), timeout=15))
        assert bed.metrics()["mcrelay_ready"] == 1
