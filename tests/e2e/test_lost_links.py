"""Links, addresses and routes that are taken from a running relay come back, or the relay is not ready."""

import json

import pytest

from bed import ACCESS
from parties import Party
from testbed.relay import CORES
from testbed.waiting import wait_for

ROUTES = [{"to": "203.0.113.0/24", "via": "192.0.2.20"}, {"to": "2001:db8:9::/48", "via": "2001:db8::20"}]


def wait_for_problem(bed, words):
    wait_for(lambda: words in bed.api.GetStatus().problem, f'the relay to say "{words}"')
    refused = bed.relay.try_ctl("status")
    assert refused.returncode == 1 and b"not ready" in refused.stderr


def wait_until_it_carries(call):
    """Packets that are sent while the way is being mended may be lost or late."""
    def passes(sender, receiver):
        sender.party.transmit(sender.packet())
        return receiver.party.drain()

    wait_for(lambda: passes(call.caller, call.callee), "a packet from the caller")
    wait_for(lambda: passes(call.callee, call.caller), "a packet from the callee")
    wait_for(call.bed.relay.is_ready, "the relay to be ready")


@pytest.mark.parametrize("device", ["eth0", "net_af_xdp0,iface=eth0", "net_pcap0,iface=eth0"])
def test_a_device_that_is_made_again_is_opened_again(make_bed, device):
    interface = {"name": "access", "device": device, "addresses": ["192.0.2.1/24"]}
    bed = make_bed(interface=[interface], dataplane={"cores": [CORES[0], CORES[-1]]}, bridges=(), start=False)
    bed.network.plug(bed.host, "eth0")
    bed.relay.start()
    mac = bed.alice.relay_mac = bed.bob.relay_mac = bed.api.GetStatus().interfaces[0].mac
    call = bed.connect()
    assert call.works()
    before = bed.metrics()

    with bed.watch() as events:
        bed.host.ip("link delete eth0")
        wait_for_problem(bed, "there is no Linux interface eth0")
        assert events.next() == "link_down"
        metrics = bed.metrics()
        assert metrics["mcrelay_ready"] == metrics["mcrelay_network_up"] == 0
        used = call.show().used_bytes

        bed.network.plug(bed.host, "eth0")
        assert events.next() == "link_up"
    wait_until_it_carries(call)
    after = bed.metrics()
    assert bed.api.GetStatus().interfaces[0].mac == mac and call.show().used_bytes > used
    sent = f'mcrelay_port_sent_packets_total{{device="{device}"}}'
    assert after[sent] >= before[sent] + 2 and after["mcrelay_ready"] == after["mcrelay_network_up"] == 1


def test_whatever_happens_to_a_borrowed_interface(make_bed):
    bed = make_bed()
    call = bed.connect()

    def link():
        return json.loads(bed.host.run("ip", "-json", "link", "show", "eth0"))[0]

    # It is back before the relay looks, with the same name and index.
    away, index = bed.network.add_host("away"), link()["ifindex"]
    bed.host.ip(f"link set eth0 netns {away.namespace}")
    away.ip(f"link set eth0 netns {bed.host.namespace} up")
    assert link()["ifindex"] == index
    wait_until_it_carries(call)

    bed.host.ip("link set eth0 mtu 1000 arp on")
    wait_for(lambda: link()["mtu"] == 1500 and "NOARP" in link()["flags"], "the MTU and flags")

    bed.host.ip("link set eth0 down")
    wait_for_problem(bed, 'eth0 has been set down; run "ip link set eth0 up"')
    bed.host.ip("link set eth0 up")
    wait_until_it_carries(call)

    # The new interface of that name is the host's, until it loses its address.
    bed.network.plug(bed.host, "next", ("198.51.100.9/24",))
    bed.host.ip("link set eth0 down", "link set eth0 name old",
                "link set next down", "link set next name eth0")
    wait_for_problem(bed, "eth0 has the address 198.51.100.9")
    assert "NOARP" not in bed.host.run("ip", "link", "show", "old")
    bed.host.ip("address flush dev eth0")
    wait_until_it_carries(call)


def test_whatever_happens_to_a_host_interface(make_bed):
    bed = make_bed(interface=[{**ACCESS, "gateway": "192.0.2.20", "routes": ROUTES}])

    def state():
        links = json.loads(bed.host.run("ip", "-json", "address", "show", "up"))
        link = next((each for each in links if each.get("ifname") == "access"), {})
        addresses = {(each["local"], each["prefixlen"]) for each in link.get("addr_info", [])}
        routes = [line.split(" proto")[0] for family in ("-4", "-6")
                  for line in bed.host.run("ip", family, "route").splitlines() if "dev access" in line]
        return link.get("address"), link.get("mtu"), addresses, sorted(routes)

    configured = state()
    assert "203.0.113.0/24 via 192.0.2.20 dev access" in configured[-1]
    calls = [bed.connect("keyed", (bed.alice, own), (bed.bob, far))
             for own, far in zip(bed.alice.addresses, ("198.51.100.7", "2001:db8:9::7"))]
    for damage in (
        ["address flush dev access"],
        ["route flush dev access", "route delete 2001:db8::/64", "route delete 2001:db8:9::/48"],
        ["link set access down"],
        ["link set access mtu 600 address 02:00:00:00:00:77"],
        ["link set access down", "link set access name other"],
        ["link delete access"],
    ):
        bed.host.ip(*damage)
        wait_for(lambda: state() == configured, f"the relay to undo {damage}")
    for call in calls:
        wait_until_it_carries(call)

    bed.host.ip("link delete access", "link add access type veth")
    wait_for_problem(bed, 'cannot restore interface "access": a Linux interface of that name exists')
    bed.host.ip("link delete access")
    # Only a working host interface can find a new neighbour.
    wait_until_it_carries(bed.connect(callee=Party(bed, "carol", "192.0.2.30")))


def test_a_relay_whose_message_address_is_gone_is_not_ready(make_bed):
    bed = make_bed(prepare=lambda host: host.ip("address add 198.51.100.1/32 dev lo"),
                   msrp={"addresses": ["198.51.100.1"]})
    bed.host.ip("address delete 198.51.100.1/32 dev lo")
    wait_for_problem(bed, "the host has lost 198.51.100.1, which msrp.addresses names")

    # A new mcrelayd hears of it too.
    bed.relay.stop("mcrelayd")
    bed.relay.launch("mcrelayd")
    wait_for(lambda: b"has lost 198.51.100.1" in bed.relay.try_ctl("status").stderr, "the same problem")
    bed.host.ip("address add 198.51.100.1/32 dev lo")
    wait_for(bed.relay.is_ready, "the relay to be ready")
