"""A node that wakes after it has been replaced draws the traffic back, and must not keep it."""

import signal
import time

import pytest
from scapy.layers.l2 import ARP

from bed import ACCESS
from parties import RELAY_MAC
from testbed.relay import DAEMONS
from testbed.waiting import wait_for


def switch_port_of(pair, mac):
    table = pair.network.switch.run("bridge", "fdb", "show", "br", "lan")
    return next(row[2] for row in map(str.split, table.splitlines()) if row[0] == mac)


def is_announcement(frame):
    return ARP in frame and frame[ARP].psrc == frame[ARP].pdst == "192.0.2.1"


def wait_for_a_long_pause(pair):
    """The pauses double, so the active node's next announcement is then over three seconds away."""
    while True:
        began = time.monotonic()
        pair.alice.receive(1, is_announcement)
        if time.monotonic() - began > 1.2:
            return


@pytest.mark.parametrize("frozen", [DAEMONS, ["mcrelay-dataplane"]], ids=["host", "dataplane"])
def test_the_active_node_takes_a_shared_mac_back(make_pair, frozen):
    pair = make_pair(interface=ACCESS)
    call = pair.connect()
    assert call.works()
    pair.wait_until_alike()
    old_port = switch_port_of(pair, RELAY_MAC)
    processes = [pair.first.relay.processes[daemon] for daemon in frozen]
    try:
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        # The old node forwards these when it wakes.
        pair.alice.transmit(*[call.caller.packet()] * 3)
        pair.promote(pair.second)
        wait_for_a_long_pause(pair)
        sent = pair.second.sent_packets()
    finally:
        for process in processes:
            process.send_signal(signal.SIGCONT)
    wait_for(lambda: pair.first.status().standby, "the old node to stand by")

    # At its usual pace the active node would take most of a minute over so many frames.
    wait_for(lambda: pair.second.sent_packets() >= sent + 20, "the active node to insist")
    wait_for(lambda: switch_port_of(pair, RELAY_MAC) != old_port, "the switch to learn the MAC")
    assert ["taking them back" in node.relay.log("mcrelay-dataplane") for node in pair.nodes] == [False, True]
