"""Why a session is silent, who is busy, and whether the node is well."""

import concurrent.futures
import dataclasses
import os
import pty
import re
import subprocess

import grpc
import pytest

from bed import refusal
from messaging import Chat, Group
from parties import gre, inner_packet
from test_cli import INVITE, sip
from test_store import crash
from testbed import bodies
from testbed.api import messages
from testbed.waiting import wait_for

OFFER = bodies.sdp("192.0.2.10", bodies.tunnel_line(5000))


def findings(call):
    """In brief: "wrong-key caller"."""
    found = call.bed.relay.ctl_json("show", "--call-id", call.id)["findings"]
    return [f"{each['kind']} {each['member'] or each.get('party', '')}".strip() for each in found]


def sentences(call):
    return call.bed.relay.ctl("show", "--call-id", call.id).decode().partition("FINDINGS\n")[2]


def provoke(call, party, packet, brief):
    """Drops are only sampled, so it is sent until it shows."""
    wait_for(lambda: party.send(packet) and brief in findings(call), brief)
    return call.show().findings[findings(call).index(brief)]


def test_a_session_has_findings_until_it_works(bed):
    call = bed.call()
    call.offer(OFFER)
    assert findings(call) == ["no-answer"] and "no answer yet" in sentences(call)
    call.negotiate("keyed", bed.alice, bed.bob)
    wait_for(lambda: findings(call) == ["no-packets caller", "no-packets callee"], "the next hops")
    assert f"expects keyed-gre from 192.0.2.10 to 192.0.2.1 with key {call.caller.key}." in sentences(call)
    call.caller.send()
    call.callee.expect()
    assert findings(call) == ["no-packets callee"]
    assert call.works() and findings(call) == [] and sentences(call) == ""


def test_refused_media_is_a_finding(bed):
    call = bed.call()
    call.offer(OFFER)
    call.answer(bodies.sdp("192.0.2.20", bodies.tunnel_line(0)))
    assert findings(call) == ["no-media"]


def test_limits_gates_and_holds_are_named_only_while_they_last(bed):
    call = bed.connect("udp", max_bytes=250)
    assert call.works() and call.caller.send() == {"volume_limit": 1}
    assert findings(call) == ["limit-reached"] and "limit --max-bytes." in sentences(call)
    call.limit(max_bytes=10**6, max_bytes_from_callee=100)
    assert findings(call) == ["limit-reached callee"]
    call.limit(max_bytes_from_callee=10**6)
    bed.api.SetGate(session=call.name, closed_from_caller=True)
    assert call.caller.send() == {"gate_closed": 1} and findings(call) == ["gate-closed caller"]
    bed.api.SetGate(session=call.name, closed_from_caller=False)
    assert findings(call) == []

    call.offer(bodies.sdp("192.0.2.10", bodies.tunnel_line(5000, "a=sendonly")), ("a", "b"))
    call.answer(bodies.sdp("192.0.2.20", bodies.tunnel_line(6000, "a=recvonly")))
    assert findings(call) == ["on-hold callee"]
    call.limit(max_rate=0)
    assert provoke(call, bed.alice, call.caller.packet(), "dropped caller").drop_reason == "rate_limit"


def test_a_wrong_key_or_source_is_traced_to_its_session_and_no_other(bed):
    call = bed.connect()
    other = bed.connect(caller=(bed.alice, "2001:db8::10"), callee=(bed.bob, "2001:db8::20"))
    assert other.works()
    leg = call.caller
    wrong_key = dataclasses.replace(leg, key=leg.key ^ 1).packet()
    assert provoke(call, bed.alice, wrong_key, "wrong-key caller").sample.gre_key == leg.key ^ 1
    assert f"from 192.0.2.10 with the unknown key {leg.key ^ 1} (last seen" in sentences(call)
    assert "no-packets caller" not in findings(call)

    moved = dataclasses.replace(leg, address="192.0.2.66").packet()
    sample = provoke(call, bed.mallory, moved, "wrong-source caller").sample
    assert (sample.source_address, sample.interface) == ("192.0.2.66", "access")
    keyless = call.callee.wrap(gre(inner_packet(100)))
    assert not provoke(call, bed.bob, keyless, "wrong-key callee").sample.HasField("gre_key")

    later = bed.connect()
    assert later.works() and findings(later) == findings(other) == []


def test_a_wrong_port_or_format_is_traced_too(bed):
    call = bed.connect("udp")
    leg = call.caller
    port = 10000 + (leg.target.port + 1) % 1000
    elsewhere = dataclasses.replace(leg, target=leg.target._replace(port=port)).packet()
    assert provoke(call, bed.alice, elsewhere, "wrong-port caller").sample.relay_port == port
    provoke(call, bed.bob, dataclasses.replace(call.callee, key=7).packet(), "wrong-format callee")
    not_gre = provoke(call, bed.alice, leg.wrap(b"\xff" * 40), "dropped caller")
    assert not_gre.drop_reason == "bad_gre_header"


def test_the_way_to_a_party_is_examined(bed):
    call = bed.connect(callee=(bed.bob, "198.18.0.9"))
    assert call.caller.send() == {"no_route": 1}
    wait_for(lambda: findings(call) == ["no-route callee", "no-packets callee"], "the sample of that drop")
    call = bed.connect(callee=(bed.bob, "192.0.2.199"))
    wait_for(lambda: "no-next-hop callee" in findings(call), "the kernel to ask for the neighbour")
    assert "192.0.2.199 on access, does not answer" in sentences(call)


def test_the_message_relay_names_who_is_missing(scene):
    chat = Chat(scene, scene.client("carol", setup="active"), scene.client("dave", setup="active"))
    carol = chat.caller.join()
    assert findings(chat.call) == ["not-connected b", "no-packets caller"]
    dave = chat.callee.join()
    assert carol.send(b"hello") == 200 and dave.receive_body() == b"hello"
    assert findings(chat.call) == ["no-packets callee"]
    group = Group(scene)
    group.join("carol")
    assert findings(group.call) == ["no-receiver"]
    assert b"use tcpdump" in scene.bed.relay.try_ctl("capture", "--call-id", group.call.id).stderr


def test_a_list_is_filtered_by_user_address_state_and_priority(bed):
    def listed(*options):
        return [each["call_id"] for each in bed.relay.ctl_json("list", "--page-size", "1", *options)]

    bed.relay.ctl("offer", body=sip(INVITE, "", OFFER))
    ids = b"<mcdata-calling-user-id><mcdataURI>sip:unit7@mcdata.example</mcdataURI></mcdata-calling-user-id>"
    body = bodies.multipart(OFFER, None).replace(b"<request-type>", ids + b"<request-type>")
    bed.relay.ctl("offer", "--call-id", "info", body=sip(INVITE, "", body, bodies.MULTIPART))
    options = "--call-id", "stated", "--from-tag", "t7", "--to-user", "sip:Carol@example.org;user=phone"
    bed.relay.ctl("offer", *options, "--from-signalling-address", "2001:db8::5", body=OFFER)
    urgent = bed.connect(offer={"priority": "PRIORITY_EMERGENCY"})
    blocked = bed.connect(callee=(bed.bob, "192.0.2.21"), max_bytes=0)
    wait_for(lambda: blocked.state() == "blocked", "the limit")

    expected = {
        "--user alice": ["1@example.org"],
        "--user bob@example.org": ["1@example.org", "info"],
        "--user sip:unit7@mcdata.example": ["info"],
        "--user carol": ["stated"],
        "--user t7": ["stated"],
        "--user ali": [],
        "--address 192.0.2.20": [urgent.id],
        "--address 192.0.2.16/28": [urgent.id, blocked.id],
        "--address 2001:db8::/32": ["stated"],
        "--address 192.0.2.10 --state offered": ["1@example.org", "info", "stated"],
        "--state blocked": [blocked.id],
        "--priority emergency": [urgent.id],
        "--priority emergency --state blocked": [],
    }
    assert {options: listed(*options.split()) for options in expected} == expected
    assert "neither an IP address nor" in refusal(lambda: bed.api.ListSessions(address="alice"))
    assert "longer than 256" in refusal(lambda: bed.call().offer(OFFER, offerer={"user": "x" * 257}))


def test_top_ranks_sessions_by_what_they_carry_in_the_interval(bed):
    idle, small, large, closed = bed.connect(), bed.connect(), bed.connect(), bed.connect(max_bytes=0)
    idle.caller.send(packets=20, size=1400)
    frames = [small.caller.packet(100)] * 4 + [large.caller.packet(1200), closed.caller.packet()]
    frames = [bytes(bed.alice.frame(frame)) for frame in frames]

    def top(*options):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            view = pool.submit(bed.relay.ctl_json, "top", "--count", "1", "--interval", "400ms", *options)
            wait_for(lambda: bed.alice.send(*frames) and view.done(), "the view")
            return view.result()

    rates = top()
    assert [each["session"]["call_id"] for each in rates["busiest"]] == [large.id, small.id]
    assert (rates["sessions"], rates["busy_sessions"], list(rates["drops"])) == (4, 2, ["volume_limit"])
    rate = rates["busiest"][0]["rate"]
    assert rate["bits_per_second"] / rate["packets_per_second"] == pytest.approx(8 * 1200, rel=0.3)
    total = sum(each["rate"]["packets_per_second"] for each in rates["busiest"])
    assert total == pytest.approx(rates["forwarded"]["packets_per_second"], rel=0.3)
    (first,) = top("--sort", "packets", "--sessions", "1")["busiest"]
    assert first["session"]["call_id"] == small.id
    assert "from 100 to 10000" in refusal(lambda: bed.api.MeasureRates(interval_ms=99))


def test_top_redraws_only_on_a_terminal(bed):
    words = "top", "--count", "2", "--interval", "100ms"
    plain = bed.relay.ctl(*words)
    assert len(re.findall(rb"^Over .*: 0 of 0 sessions busy", plain, re.MULTILINE)) == 2
    assert b"\x1b" not in plain
    screen, terminal = pty.openpty()
    subprocess.run(bed.relay.ctl_command(*words), stdout=terminal, check=True, timeout=15)
    drawn = b""
    while drawn.count(b"\x1b[J") < 2:
        drawn += os.read(screen, 65536)
    assert drawn.count(b"\x1b[H") == 2
    refused = subprocess.run(bed.relay.ctl_command("capture", "--dropped"), stdout=terminal,
                             stderr=subprocess.PIPE)
    assert refused.returncode == 2 and b"not for a terminal" in refused.stderr
    os.close(screen)
    os.close(terminal)


def test_a_lost_link_shows_in_status_events_metrics_and_findings(make_bed):
    bed = make_bed()
    call = bed.connect(offer={"offerer": {"user": "sip:alice@example.org"}})
    with bed.watch() as events:
        bed.network.switch.ip("link set plug0 down")
        assert events.next() == "link_down" and events.last.device == "eth0"
    (interface,) = bed.api.GetStatus().interfaces
    assert (interface.link_up, interface.link_changes) == (False, 1) and interface.link_changed_at.seconds
    assert bed.metrics()['mcrelay_port_up{device="eth0"}'] == 0
    assert "link-down callee" in findings(call)

    bed.network.switch.ip("link set plug0 up")
    crash(bed)
    lines = bed.relay.ctl("events", "--after", str(events.last.sequence - 1), "--count", "2").splitlines()
    assert [line.split()[2:] for line in lines] == [[b"link-down", b"eth0"], [b"link-up", b"eth0"]]
    assert bed.metrics()['mcrelay_port_link_changes_total{device="eth0"}'] == 2
    assert call.works() and call.show().caller_user == "sip:alice@example.org"


def text_field(number, text):
    return bytes([number << 3 | 2, len(text)]) + text


def test_health_follows_readiness(make_bed):
    bed = make_bed()
    serving, not_serving = b"\x08\x01", b"\x08\x02"
    with grpc.insecure_channel(f"unix:{bed.relay.socket}") as channel:
        check = channel.unary_unary("/grpc.health.v1.Health/Check")
        wait_for(lambda: check(b"", timeout=15) == serving, "the health to follow")
        watch = channel.unary_stream("/grpc.health.v1.Health/Watch")
        changes = watch(text_field(1, b"mcrelay.v1.Relay"), timeout=60)
        assert next(changes) == serving
        bed.relay.stop("mcrelay-dataplane")
        assert next(changes) == not_serving == check(b"", timeout=15)
        bed.relay.start()
        assert next(changes) == serving
        assert bed.relay.stop("mcrelayd") == 0


def test_reflection_describes_the_whole_api(bed):
    with grpc.insecure_channel(f"unix:{bed.relay.socket}") as channel:
        ask = channel.stream_stream("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")
        services, files = ask(iter([text_field(7, b"*"), text_field(4, b"mcrelay.v1.Relay")]), timeout=15)
    assert b"mcrelay.v1.Relay" in services and b"grpc.health.v1.Health" in services
    methods = messages().DESCRIPTOR.services_by_name["Relay"].methods_by_name
    assert all(name.encode() in files for name in methods)


@pytest.mark.parametrize("service", ("grpc.health.v1.Health", "grpc.reflection.v1alpha.ServerReflection"))
def test_reflection_describes_the_other_services_that_it_lists(bed, service):
    with grpc.insecure_channel(f"unix:{bed.relay.socket}") as channel:
        ask = channel.stream_stream("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo")
        (described,) = ask(iter([text_field(4, service.encode())]), timeout=15)
    assert b".proto" in described and b"proto3" in described
