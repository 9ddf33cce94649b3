import contextlib
import dataclasses
import re

import pytest
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from bed import ACCESS, Bed, refusal
from parties import RELAY_MAC, Party
from testbed.bodies import msrp_line, sdp, target_of, tunnel_line

CORE_MAC = "02:00:00:00:00:02"
CORE = {
    "name": "core",
    "device": "eth1",
    "addresses": ["198.51.100.1/24", "2001:db8:1::1/64"],
    "mac": CORE_MAC,
}
PARTNER = {
    "name": "partner",
    "device": "eth1",
    "vlan": 100,
    "addresses": ["203.0.113.1/24"],
    "mac": CORE_MAC,
    "advertised_addresses": "203.0.113.200",
    "hide_topology": True,
}


@pytest.fixture(scope="module")
def gateway():
    with contextlib.closing(Bed(bridges=("lan", "wan"), interface=[ACCESS, CORE, PARTNER])) as made:
        made.relay.start()
        made.carol = Party(made, "carol", "198.51.100.30", "2001:db8:1::30", bridge="wan")
        made.carol.relay_mac = CORE_MAC
        yield made
        made.check_books()


def test_legs_follow_the_named_interface_or_the_route(gateway):
    call = gateway.connect("udp", gateway.carol, gateway.bob, {"answerer": {"interface": "access"}})
    assert (call.caller.target.address, call.callee.target.address) == ("198.51.100.1", "192.0.2.1")
    assert call.works()

    far = gateway.carol.addresses[1]
    call = gateway.connect(
        "keyed", gateway.alice, (gateway.carol, far), {"answerer": {"expected_address": far}}
    )
    assert [leg.interface for leg in call.show().media[0].legs] == ["access", "core"]
    assert call.callee.target.address == "2001:db8:1::1" and call.works()


def test_an_answer_from_another_network_is_reached_by_its_route(gateway):
    assert gateway.connect("keyed", gateway.alice, gateway.carol).works()


def test_an_address_is_not_believed_on_another_network(gateway):
    call = gateway.connect("keyed")
    assert dataclasses.replace(call.caller, party=gateway.carol).send() == {"wrong_interface": 1}


def test_a_fragment_from_another_network_is_not_merged_in(gateway):
    call = gateway.connect("keyed", (gateway.alice, "2001:db8::10"), (gateway.bob, "2001:db8::20"))
    header = IPv6(src="2001:db8::10", dst="2001:db8::1") / IPv6ExtHdrFragment(nh=47)
    first, last = fragment6(header / bytes(call.caller.packet(1200).payload), 800)
    gateway.alice.transmit(first)
    assert gateway.carol.send(last, counted=2) == {"wrong_interface": 2}


def test_a_pinned_leg_does_not_leave_by_another_interface(gateway):
    call = gateway.connect("keyed", gateway.alice, gateway.bob, {"answerer": {"interface": "core"}})
    assert call.caller.send() == {"no_route": 1} and call.show().used_bytes == 0


def test_a_wrong_interface_or_family_is_named(gateway):
    offer = sdp("192.0.2.10", tunnel_line(5000))
    assert refusal(lambda: gateway.call().offer(offer, answerer={"interface": "acess"})) == (
        'INVALID_ARGUMENT: no interface is named "acess"'
    )
    assert refusal(lambda: gateway.call().offer(offer, answerer={"interface": "partner", "family": 2})) == (
        'FAILED_PRECONDITION: interface "partner" has no IPv6 address'
    )


def test_topology_hiding_leaves_no_inside_address(gateway):
    inside = "192.0.2.10"
    offer = sdp(
        inside,
        tunnel_line(5000, f"a=candidate:1 1 UDP 1 {inside} 5000 typ host"),
        "m=audio 4000 RTP/AVP 0",
        f"a=rtcp:4001 IN IP4 {inside}",
        msrp_line(7000, f"msrp://{inside}:7000/a;tcp", "actpass"),
    )
    outwards = gateway.call().offer(offer, answerer={"interface": "partner"}).body
    assert set(re.findall(rb"\d+\.\d+\.\d+\.\d+", outwards)) == {b"203.0.113.200"}
    assert [target_of(outwards, position).port != 0 for position in range(3)] == [True, False, True]

    call = gateway.call()
    call.offer(sdp("203.0.113.50", tunnel_line(5000)), answerer={"interface": "access"})
    assert b"192.0.2." not in call.answer(sdp("192.0.2.20", tunnel_line(6000))).body


def test_a_tagged_leg_resolves_its_neighbour_and_carries_full_frames(gateway):
    carol, far = gateway.carol, "203.0.113.50"
    call = gateway.connect("keyed", gateway.alice, (carol, far), {"answerer": {"interface": "partner"}})
    # A NAT would turn the advertised address into the real one.
    call.callee.target = call.callee.target._replace(address="203.0.113.1")
    tagged = Ether(src=carol.mac, dst=CORE_MAC) / Dot1Q(vlan=100, prio=5)

    gateway.alice.transmit(call.caller.packet(1472))
    (request,) = carol.receive(wanted=lambda frame: ARP in frame and frame[ARP].pdst == far)
    assert request[Dot1Q].vlan == 100
    carol.transmit(tagged / ARP(op=2, hwsrc=carol.mac, psrc=far, hwdst=CORE_MAC, pdst="203.0.113.1"))
    (frame,) = carol.receive()
    assert (len(frame), frame[Dot1Q].vlan) == (1518, 100) and call.callee.unwrap(frame)

    assert carol.send(tagged / call.callee.packet(1472)) == {"forwarded": 1}
    call.caller.expect(size=1472)


def test_vlan_priority_is_carried_over(make_bed):
    bed = make_bed(interface=[{**ACCESS, "vlan": 9}])
    bed.host.ip(f"neighbour add 192.0.2.20 lladdr {bed.bob.mac} dev access")
    call = bed.connect()
    bed.alice.send(Ether(src=bed.alice.mac, dst=RELAY_MAC) / Dot1Q(vlan=9, prio=6) / call.caller.packet())
    tag = bed.bob.receive()[0][Dot1Q]
    assert (tag.vlan, tag.prio) == (9, 6)
    assert "PERMANENT" in bed.host.run("ip", "neighbour", "show", "192.0.2.20")
