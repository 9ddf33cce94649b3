import concurrent.futures
import contextlib
import signal
import stat
import subprocess

import pytest

from bed import ACCESS, Events, refusal
from testbed.bodies import sdp, tunnel_line
from testbed.relay import DAEMONS, PROGRAMS
from testbed.waiting import wait_for


def last_words(bed, daemon, config=None):
    command = bed.host.command(str(PROGRAMS[daemon]), "--config", str(config or bed.relay.config))
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    return done.stderr.splitlines()[-1]


def link_state(bed):
    flags = bed.host.run("ip", "-brief", "link", "show", "eth0")
    return flags, bed.host.run(
        "cat", "/proc/sys/net/ipv4/conf/eth0/rp_filter", "/proc/sys/net/ipv6/conf/eth0/disable_ipv6"
    )


@pytest.mark.parametrize("first", DAEMONS)
def test_the_daemons_start_in_either_order_and_leave_the_host_as_it_was(make_bed, first):
    bed = make_bed(start=False, ng={"listen": "127.0.0.1:2223"})
    wait_for(lambda: "LOWER_UP" in link_state(bed)[0] and " UP " in link_state(bed)[0], "the link")
    before = link_state(bed)
    bed.relay.launch(first)
    wait_for(lambda: "control.sock" in bed.relay.log(first) or "ready on" in bed.relay.log(first), first)
    assert bed.relay.try_ctl("status").returncode == 1
    if first == "mcrelayd":
        assert refusal(bed.connect).startswith("UNAVAILABLE: the dataplane is not on")
        assert (bed.metrics()["mcrelay_ready"], bed.metrics()["mcrelay_allocations"]) == (0, 0)
    bed.relay.start()
    assert bed.connect().works()
    assert bed.relay.socket.stat().st_mode & stat.S_IRWXO == 0

    with contextlib.closing(Events(bed.api)):
        assert [bed.relay.stop(daemon) for daemon in DAEMONS] == [0, 0]
    assert link_state(bed) == before and "access" not in bed.host.run("ip", "link")
    assert not list(bed.relay.socket.parent.glob("*.sock"))


def test_packets_flow_and_limits_hold_without_mcrelayd(make_bed):
    bed = make_bed()
    call = bed.connect(max_bytes=1000)
    bed.relay.stop("mcrelayd", signal.SIGKILL)
    bed.alice.transmit(*[call.caller.packet()] * 11)
    call.callee.expect(packets=10)

    bed.start_again()
    assert bed.tally()["volume_limit"] == 1
    assert (call.state(), call.show().used_bytes) == ("blocked", 1000)


def test_a_dataplane_that_hangs_for_a_while_keeps_its_sessions(make_bed):
    bed = make_bed()
    call = bed.connect(max_bytes=1000)
    assert call.works()
    ringing = bed.call()
    ringing.offer(sdp("192.0.2.10", tunnel_line(5000)))
    answer = sdp("192.0.2.20", tunnel_line(6000))
    dataplane = bed.relay.processes["mcrelay-dataplane"]
    dataplane.send_signal(signal.SIGSTOP)
    try:
        with concurrent.futures.ThreadPoolExecutor() as threads:
            requests = [lambda: call.limit(max_bytes=5000), lambda: ringing.answer(answer)]
            for refused in threads.map(refusal, requests):
                assert refused.startswith("UNAVAILABLE: lost the dataplane")
    finally:
        dataplane.send_signal(signal.SIGCONT)
    bed.relay.start()
    assert call.caller.send(packets=9) == {"forwarded": 8, "volume_limit": 1}
    assert ringing.state() == "offered" and ringing.answer(answer).session.media


def test_a_second_daemon_on_one_run_dir_is_refused(bed):
    for daemon in DAEMONS:
        assert "another daemon serves" in last_words(bed, daemon)
    assert bed.connect().works()


def test_a_mistyped_key_is_named_with_its_line(make_bed, tmp_path):
    bed = make_bed(start=False)
    config = tmp_path / "relay.toml"
    config.write_text("[dataplane]\nmax_sesions = 5\n")
    for daemon in DAEMONS:
        message = last_words(bed, daemon, config)
        assert message.startswith(f"{daemon}: {config}:2: ") and "max_sessions" in message


@pytest.mark.parametrize(
    "settings, cause",
    [
        (
            {"interface": [{**ACCESS, "device": "eth7"}]},
            'interface "access": there is no Linux interface eth7',
        ),
        ({"interface": [{**ACCESS, "device": "lo"}]}, "lo is not an Ethernet interface"),
        ({"interface": [{**ACCESS, "device": "0000:fe:1f.7"}]}, "there is no PCI device 0000:fe:1f.7"),
        ({"interface": [{**ACCESS, "device": "net_nothing0"}]}, "DPDK cannot open net_nothing0"),
        (
            {"prepare": lambda host: host.ip("address add 192.0.2.9/24 dev eth0")},
            "eth0 has the address 192.0.2.9",
        ),
        (
            {"prepare": lambda host: host.ip("link add access type bridge")},
            "a Linux interface of that name exists",
        ),
        ({"dataplane": {"cores": [1000]}}, "core 1000 is not available"),
    ],
    ids=("missing", "loopback", "pci", "vdev", "in use", "name", "core"),
)
def test_the_dataplane_says_why_it_cannot_start(make_bed, settings, cause):
    assert cause in last_words(make_bed(start=False, **settings), "mcrelay-dataplane")


def test_start_up_says_what_to_change_on_a_veth(bed):
    assert "ethtool -K PEER tx off" in bed.relay.log("mcrelay-dataplane")


def test_daemons_that_disagree_on_the_addresses_are_not_ready(make_bed):
    bed = make_bed()
    bed.relay.stop("mcrelayd")
    bed.relay.config.write_text(bed.relay.config.read_text().replace("192.0.2.1/24", "192.0.2.2/24"))
    bed.relay.launch("mcrelayd")
    wait_for(lambda: "restart both" in bed.api.GetStatus().problem, "the disagreement")
