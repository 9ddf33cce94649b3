"""deploy/keepalived decides which node is active, while a client sends without a pause."""

import contextlib
import os
import pathlib
import signal
import threading
import time

import pytest

from messaging import add_hosts
from test_splice import Splice, transfer
from testbed.pair import Keepalived
from testbed.waiting import wait_for

SIZE = 100
LONGEST_TEST = 120


class Talker(threading.Thread):
    """Alice sends on each call in turn, and this notes when each packet reaches Bob."""

    def __init__(self, pair, calls):
        super().__init__()
        self.pair, self.is_done = pair, threading.Event()
        self.frames = [bytes(pair.alice.frame(call.caller.packet(SIZE))) for call in calls]
        self.arrivals = {call.callee.key.to_bytes(4, "big"): [] for call in calls}
        self.by_call = dict(zip((call.id for call in calls), self.arrivals.values()))
        self.start()

    def run(self):
        end = time.monotonic() + LONGEST_TEST
        while not self.is_done.wait(0.02) and time.monotonic() < end:
            self.pair.alice.transmit(*self.frames)
            self.collect()

    def collect(self):
        for frame in iter(lambda: self.pair.bob.next_frame(0), None):
            self.arrivals.get(frame[38:42], []).append(time.monotonic())

    def wait_until_all_flow(self):
        now = time.monotonic()
        wait_for(lambda: all(sum(at > now for at in times) > 5 for times in self.by_call.values()), "traffic")

    def close(self):
        self.is_done.set()
        self.join()


@pytest.fixture
def pair(make_pair):
    made = make_pair(standbys=(True, True))
    with contextlib.ExitStack() as daemons:
        for node in made.nodes:
            node.vrrp = daemons.enter_context(contextlib.closing(Keepalived(node.relay)))
            node.vrrp.start()
            wait_for(lambda: node.vrrp.state() == ("MASTER" if node is made.first else "BACKUP"), "its state")
        wait_until_settled(made)
        yield made
        print(*(node.vrrp.log() for node in made.nodes))


def wait_until_settled(pair):
    """Returns the active node, and the standby."""
    def roles():
        found = {(node.vrrp.state(), node.status().standby): node for node in pair.nodes
                 if node.status().redis.in_step}
        return set(found) == {("MASTER", False), ("BACKUP", True)} and [found[each] for each in sorted(found)]

    standby, active = wait_for(roles, "one master and one backup", seconds=30)
    pair.turn_to(active)
    return active, standby


def descendants_of(pid):
    """The command line of each, parents first."""
    found = {}
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        for child in pathlib.Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                found[int(child)] = pathlib.Path(f"/proc/{child}/cmdline").read_text()
            found |= descendants_of(child)
    return found


def readers_of(vrrp):
    return [pid for pid, line in descendants_of(vrrp.process.pid).items() if "mcrelay-vrrp\0follow" in line]


def test_every_session_survives_a_dead_host_a_redis_restart_and_the_way_back(pair):
    calls = [pair.connect(max_bytes=10**9) for _ in range(20)]
    deaths = []
    with contextlib.ExitStack() as stack:
        splice = Splice(pair, add_hosts(pair), stack)
        client, server = splice.connect()
        talker = stack.enter_context(contextlib.closing(Talker(pair, calls)))
        for restarts_redis in (False, True):
            transfer(client, server, 10_000)
            talker.wait_until_all_flow()
            if restarts_redis:
                pair.redis.kill()
                pair.redis.start()
                wait_for(lambda: pair.redis.ask("HLEN", "mcrelay:sessions") == "21", "Redis to be filled")
            active, standby = wait_until_settled(pair)
            started = time.monotonic()
            wait_for(lambda: time.monotonic() > started + 1.5, "usage that must survive")

            active.vrrp.kill()
            active.die()
            deaths.append(time.monotonic())
            talker.wait_until_all_flow()
            transfer(server, client, 10_000)

            active.start()
            active.vrrp.start()
            assert wait_until_settled(pair) == (standby, active)
        talker.close()

        def charged_and_delivered():
            talker.collect()
            return [(pair.api.GetSession(session=call.name).used_bytes // SIZE, talker.by_call[call.id])
                    for call in calls]

        wait_for(lambda: all(charged <= len(times) for charged, times in charged_and_delivered()), "the last")
        for charged, times in charged_and_delivered():
            assert charged >= sum(not any(-0.1 < death - at < 1 for death in deaths) for at in times)


def test_a_dead_dataplane_moves_the_calls(pair):
    call = pair.connect()
    active, standby = wait_until_settled(pair)
    pair.wait_until_alike()
    active.relay.stop("mcrelay-dataplane", signal.SIGKILL)
    wait_for(lambda: not standby.status().standby, "the takeover")
    active.start()
    assert wait_until_settled(pair) == (standby, active) and call.works()


def test_a_slow_notice_of_an_earlier_state_does_not_undo_a_later_one(make_pair):
    node = make_pair(standbys=(True, True)).first
    with contextlib.closing(Keepalived(node.relay)) as vrrp:
        # The script notes each state with mv. This one holds up a demotion until keepalived is the master.
        (vrrp.tools / "mv").write_text(f"""#!/bin/sh
            wish=$(cat "$1")
            echo begun >>{vrrp.tools}/notes
            if [ "$wish" = demote ]; then
                timeout 20 sh -c 'until grep -q "Entering MASTER" {vrrp.folder}/log; do sleep 0.1; done'
                sleep 0.3
            fi
            /bin/mv "$@"
            echo "$wish" >>{vrrp.tools}/notes""")
        (vrrp.tools / "mv").chmod(0o755)
        (vrrp.tools / "notes").touch()
        vrrp.start()

        def all_are_noted():
            notes = (vrrp.tools / "notes").read_text().split()
            return "promote" in notes and notes.count("begun") * 2 == len(notes)

        wait_for(all_are_noted, "every state to be noted")
        assert (vrrp.tools / "notes").read_text().split()[-1] == "promote"
        wait_for(lambda: not node.status().standby, "the master's relay to be active")

        before = readers_of(vrrp)
        vrrp.process.send_signal(signal.SIGHUP)
        wait_for(lambda: set(readers_of(vrrp)) - set(before), "a new reader after a reload")
        assert not node.status().standby
        vrrp.process.terminate()
        wait_for(lambda: node.status().standby, "the relay to stand by once keepalived stops")


def test_a_master_that_no_longer_hears_of_its_state_gives_way(pair):
    active, standby = wait_until_settled(pair)
    os.kill(readers_of(active.vrrp)[0], signal.SIGKILL)
    wait_for(lambda: active.status().standby and not standby.status().standby, "the takeover")


def test_a_dead_mcrelayd_has_its_dataplane_restarted(pair):
    active, standby = wait_until_settled(pair)
    active.relay.stop("mcrelayd", signal.SIGKILL)
    wait_for(lambda: not standby.status().standby, "the takeover")
    assert wait_for(active.vrrp.service_requests, "the restart") == ["try-restart mcrelay-dataplane"]


def test_a_partition_heals_with_one_active_node_and_the_newer_state(pair):
    lasting, ended = pair.connect(), pair.connect()
    active, standby = wait_until_settled(pair)
    pair.wait_until_alike()
    with active.cut_off():
        wait_for(lambda: not standby.status().standby, "the takeover")
        pair.turn_to(standby)
        ended.delete()
        new = pair.connect()
        standby.wait_until_in_step()
    wait_until_settled(pair)
    pair.wait_until_alike()
    assert set(active.sessions()) == {lasting.id, new.id}
    wait_until_settled(pair)
    assert lasting.works() and new.works()


def test_nodes_that_hear_redis_but_not_each_other_do_not_take_turns(pair):
    call = pair.connect()
    old, new = wait_until_settled(pair)
    pair.network.switch.ip(*(f"link set {node.cable} type bridge_slave isolated on" for node in pair.nodes))
    wait_for(lambda: old.vrrp.log().count("Entering MASTER") == 2, "the old master's next try", seconds=30)
    failures = old.vrrp.log().count("Entering FAULT")
    wait_for(lambda: old.vrrp.log().count("Entering FAULT") > failures, "that try to fail")
    assert old.status().standby and not new.status().standby
    assert "another node" not in new.relay.log("mcrelayd")

    new.vrrp.kill()
    new.die()
    wait_for(lambda: not old.status().standby, "the old master to take over")
    assert call.works()
