"""A restart with other addresses or ports ends only the sessions that used what is gone."""

import contextlib
import json
import subprocess

import pytest

from bed import ACCESS
from messaging import Scene, talk
from test_lost_state import records
from testbed import bodies
from testbed.relay import DAEMONS, PROGRAMS
from testbed.waiting import wait_for


def edit(relay, old, new):
    text = relay.config.read_text()
    assert old in text
    relay.config.write_text(text.replace(old, new))


def connect_over_ipv6(bed):
    return bed.connect("udp", *((each, each.addresses[1]) for each in (bed.alice, bed.bob)))


def restart_both(bed):
    for daemon in DAEMONS:
        bed.relay.stop(daemon)
    bed.start_again()


def forecasts(bed):
    """What reload and doctor say."""
    command = [str(PROGRAMS["mcrelayctl"]), "doctor", "--json", "--config", str(bed.relay.config)]
    findings = json.loads(subprocess.run(bed.host.command(*command), capture_output=True, timeout=60).stdout)
    return (bed.relay.try_ctl("reload").stderr.decode(),
            *((each["result"], each["message"]) for each in findings if each["check"] == "sessions"))


@pytest.mark.parametrize("addresses", ('"192.0.2.1/24", "192.0.2.3/24"', '"192.0.2.3/24", "192.0.2.1/24"'),
                         ids=("after", "before"))
def test_a_spare_address_ends_nothing(make_bed, addresses):
    bed = make_bed()
    with contextlib.closing(Scene(bed)) as scene:
        calls = [bed.connect(), connect_over_ipv6(bed)]
        chat, ringing = scene.chat(callee=scene.client("dave", setup="active")), bed.call()
        offered = ringing.offer(bodies.sdp("192.0.2.10", bodies.tunnel_line(5002))).body
        assert all(call.works() for call in calls)
        edit(bed.relay, '"192.0.2.1/24"', addresses)
        told = forecasts(bed)

        restart_both(bed)

        assert records(bed) == [] and talk(*chat.join())
        assert all(call.works() and call.show().used_bytes == 400 for call in calls)
        answered = ringing.answer(bodies.sdp("192.0.2.20", bodies.tunnel_line(6002))).body
        assert bodies.target_of(answered).address == bodies.target_of(offered).address == "192.0.2.1"
        assert told == ("", ("ok", "a restart would end none of 4 sessions"))


def test_only_the_sessions_of_a_removed_address_end_with_their_true_usage(make_bed):
    bed = make_bed()
    staying, going = bed.connect(), connect_over_ipv6(bed)
    assert going.caller.send(packets=18, size=1000) == {"forwarded": 18}
    going.callee.expect(18, 1000)
    edit(bed.relay, "2001:db8::1/64", "2001:db8::2/64")
    told = forecasts(bed)

    restart_both(bed)

    assert records(bed) == [(going.id, "dataplane_lost", 18_000)] and staying.works()
    forecast = "a restart would end 1 of 2 sessions, whose address or port is gone"
    assert told == (f"mcrelayctl: note: {forecast}\n", ("warning", forecast))


def test_a_narrower_port_range_ends_only_the_sessions_outside_it(make_bed):
    bed = make_bed(media={"port_range": [30000, 30099]})
    keyed = bed.connect(offer={"port_policy": "PORT_POLICY_ZERO"})
    calls = [bed.connect("udp") for _ in range(6)]
    assert all(call.works() for call in calls)
    highest = {call.id: max(call.caller.target.port, call.callee.target.port) for call in calls}
    last = sorted(highest.values())[2]
    edit(bed.relay, "30099", str(last))

    restart_both(bed)

    assert records(bed) == [(call.id, "dataplane_lost", 200) for call in calls if highest[call.id] > last]
    assert keyed.works() and all(call.works() for call in calls if highest[call.id] <= last)


def test_a_pair_gets_a_new_address_one_node_at_a_time(make_pair):
    pair = make_pair(start=False)
    edit(pair.second.relay, json.dumps(ACCESS["addresses"][0]), '"192.0.2.3/24", "192.0.2.1/24"')
    pair.start()
    call = pair.connect("udp")
    assert call.works()
    wait_for(lambda: pair.second.sessions() == {call.id: 200}, "the standby to follow")
    pair.first.relay.ctl("demote")
    pair.promote(pair.second)
    assert call.works() and call.show().used_bytes == 400
