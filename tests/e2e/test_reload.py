import json
import os
import signal
import socket
import subprocess

import pytest

from bed import ACCESS, refusal
from testbed import ng
from testbed.bodies import sdp, target_of, tunnel_line
from testbed.relay import CORES, DAEMONS, to_toml
from testbed.waiting import wait_for

OFFER = sdp("192.0.2.10", tunnel_line(5000))


def rewrite(bed, **settings):
    folder = bed.relay.folder
    same = {
        "run_dir": str(folder / "run"),
        "state_dir": str(folder / "state"),
        "interface": [ACCESS],
        "metrics": {"listen": "127.0.0.1:9464"},
        "dataplane": {"cores": CORES[-1:]},
    }
    bed.relay.config.write_text(to_toml({**same, **settings}))


def pending(reply):
    return {change.key: list(change.daemons) for change in reply.needs_restart}


def test_a_reload_changes_new_sessions_and_spares_live_ones(make_bed):
    bed = make_bed(limits={"max_bytes": 1000})
    live, ringing = bed.connect(), bed.call()
    ringing.offer(OFFER)
    assert bed.relay.ctl("reload") == b"Nothing has changed.\n"

    rewrite(bed, limits={"max_bytes": 100}, media={"port_policy": "zero"}, timeouts={"offer": "300ms"})
    assert bed.relay.ctl_json("reload") == {
        "applied": ["limits.max_bytes", "media.port_policy", "timeouts.offer"],
        "needs_restart": [],
        "notices": [],
        "restart": {"sessions": 2, "ending_sessions": 0},
    }
    with bed.watch() as events:
        hasty = bed.call()
        reply = hasty.offer(OFFER)
        assert (reply.session.limits.max_bytes, target_of(reply.body).port) == (100, 0)
        assert events.until("ended unanswered").session.call_id == hasty.id
    assert live.works() and live.show().limits.max_bytes == 1000 and ringing.state() == "offered"
    assert not bed.api.Reload().applied


def test_a_key_that_needs_a_restart_is_named_and_left_as_it_was(make_bed):
    bed = make_bed()
    call = bed.connect("udp")
    rewrite(bed, interface=[{**ACCESS, "mtu": 1400}], media={"port_range": [2000, 2001]}, metrics={})
    assert pending(bed.api.Reload()) == {
        "interface.mtu": ["mcrelay-dataplane"],
        "media.port_range": ["mcrelayd", "mcrelay-dataplane"],
        "metrics.listen": ["mcrelayd"],
    }
    assert b"media.port_range  needs a restart of mcrelayd and mcrelay-dataplane\n" in bed.relay.ctl("reload")
    assert call.works() and bed.connect("udp").caller.target.port >= 10000 and bed.metrics()["mcrelay_ready"]


def test_the_dataplane_is_compared_with_what_it_was_started_with(make_bed):
    bed = make_bed()
    rewrite(bed, interface=[{**ACCESS, "mtu": 1400}], limits={"max_bytes": 100})
    bed.relay.stop("mcrelay-dataplane")
    reply = bed.api.Reload()
    assert reply.applied == ["limits.max_bytes"] and "not connected" in reply.notices[0]
    bed.relay.start()
    assert pending(bed.api.Reload()) == {}


def test_a_bad_file_changes_nothing(make_bed):
    bed = make_bed()
    rewrite(bed, limits={"max_bytes": 100}, timeouts={"idle": "soon"})
    failed = bed.relay.try_ctl("reload")
    assert failed.returncode == 1 and b"mcrelay.toml:" in failed.stderr and b"soon" in failed.stderr
    bed.relay.config.unlink()
    assert "cannot read" in refusal(bed.api.Reload)
    os.mkfifo(bed.relay.config)
    assert "not a regular file" in refusal(bed.api.Reload)
    assert not bed.connect().show().limits.HasField("max_bytes")
    assert bed.metrics()["mcrelay_config_last_reload_successful"] == 0

    bed.relay.config.unlink()
    rewrite(bed)
    assert not bed.api.Reload().applied and bed.metrics()["mcrelay_config_last_reload_successful"] == 1


def test_sighup_reloads_and_kills_neither_daemon(make_bed):
    bed = make_bed()
    call = bed.connect()
    rewrite(bed, log_level="debug", log_format="json")
    for daemon in DAEMONS:
        bed.relay.processes[daemon].send_signal(signal.SIGHUP)
    wait_for(lambda: "applied log_level" in bed.relay.log("mcrelayd"), "the reload")
    refusal(bed.call().show)
    assert "GetSession failed" in str(json.loads(bed.relay.log("mcrelayd").splitlines()[-1]))
    assert json.loads(bed.relay.log("mcrelay-dataplane").splitlines()[-1])["message"] == "applied log_format"
    assert call.works() and bed.relay.is_ready()


def test_ng_allow_changes_live(make_bed):
    bed = make_bed(ng={"listen": "127.0.0.1:2223", "allow": ["127.0.0.2"]})
    old, new = (bed.host.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
    with old, new:
        rewrite(bed, ng={"listen": "127.0.0.1:2223", "allow": ["127.0.0.3"]})
        assert bed.api.Reload().applied == ["ng.allow"]
        for client, address in ((old, "127.0.0.2"), (new, "127.0.0.3")):
            client.bind((address, 0))
            client.sendto(b"1 " + ng.encode({"command": "ping"}), ("127.0.0.1", 2223))
        new.settimeout(15)
        assert b"pong" in new.recv(100)
        with pytest.raises(BlockingIOError):
            old.recv(100, socket.MSG_DONTWAIT)


def test_drain_reports_what_remains_and_can_wait_for_it(make_bed):
    bed = make_bed()
    call, ringing = bed.connect(), bed.call()
    ringing.offer(OFFER)
    rows = [line.split() for line in bed.relay.ctl("drain").decode().splitlines()]
    assert ["tunnel", "offered", "1"] in rows and ["tunnel", "active", "1"] in rows
    failed = bed.relay.try_ctl("drain", "--wait", "--timeout", "50ms")
    assert failed.returncode == 1 and failed.stderr.endswith(b"still draining; sessions that remain: 2\n")

    def start_waiting():
        bed.api.Drain(cancel=True)
        command = bed.relay.ctl_command("--json", "drain", "--wait", "--timeout", "30s")
        waiter = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
        wait_for(lambda: bed.api.GetStatus().draining, "the drain")
        return waiter

    with start_waiting() as waiter:
        bed.api.Drain(cancel=True)
        assert b"the drain was cancelled" in waiter.communicate()[1] and waiter.returncode == 1
    with start_waiting() as waiter:
        ringing.delete()
        assert call.works() and waiter.poll() is None
        call.delete()
        assert json.loads(waiter.communicate()[0])["sessions"] == 0 and waiter.returncode == 0
