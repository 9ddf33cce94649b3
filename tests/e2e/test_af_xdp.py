"""AF_XDP on a veth, without huge pages."""

import itertools
import re

from bed import ACCESS
from parties import Party, inner_packet, is_media
from testbed.waiting import wait_for

XDP = {**ACCESS, "device": "net_af_xdp0,iface=eth0"}


def start(make_bed, *others):
    """XDP on a veth needs both ends to have an MTU that fits a page."""
    bed = make_bed(interface=[XDP, *others], bridges=(), start=False)
    bed.cable = bed.network.plug(bed.host, "eth0")
    for other in others:
        bed.network.plug(bed.host, other["device"], bridge=other["name"])
    bed.relay.start()
    return bed


def relay_many(call, batches):
    for _ in range(batches):
        assert call.caller.send(packets=500, size=1400) == {"forwarded": 500}
        # Scapy would take seconds to read so many.
        frames = filter(is_media, iter(lambda: call.callee.party.next_frame(10), None))
        payloads = [frame[-1400:] for frame in itertools.islice(frames, 500)]
        assert payloads == [inner_packet(1400)] * 500


def test_every_buffer_can_be_used(make_bed):
    bed = start(make_bed)
    operator = bed.network.add_host("operator")
    bed.network.plug(operator, "eth0", ("192.0.2.50/24",))
    # A worker uses the same few buffers again and again, but frames for the host go through all of them.
    report = operator.run("ping", "-q", "-f", "-l", "32", "-c", "13000", "-w", "50", "192.0.2.1")
    assert int(re.search(r"(\d+) received", report)[1]) >= 13000
    relay_many(bed.connect(), 5)
    bed.check_books()


def test_it_works_beside_a_port_with_larger_buffers(make_bed):
    bed = start(make_bed, {"name": "core", "device": "eth1", "addresses": ["198.51.100.1/24"]})
    carol = Party(bed, "carol", "198.51.100.30", bridge="core")
    carol.relay_mac = bed.api.GetStatus().interfaces[1].mac
    assert bed.connect(callee=carol, offer={"answerer": {"interface": "core"}}).works(size=1400)


def test_the_largest_mtu_fits_a_buffer(make_bed):
    bed = make_bed(interface=[{**XDP, "mtu": 3498}], bridges=(), start=False)
    bed.network.plug(bed.host, "eth0", mtu=3498)
    bed.relay.start()
    # The outer IP, UDP and GRE headers take the rest.
    assert bed.connect("udp").works(size=3498 - 32)


def test_no_buffer_is_lost_with_a_device(make_bed):
    bed = start(make_bed)
    call = bed.connect()
    free = bed.metrics()["mcrelay_free_buffers"]
    relay_many(call, 1)
    with bed.watch() as events:
        bed.host.ip("link delete eth0")
        assert events.next() == "link_down"
        bed.network.plug(bed.host, "eth0")
        assert events.next() == "link_up"
    # The driver keeps a few frames of the host's that it has sent.
    assert free - 100 < bed.metrics()["mcrelay_free_buffers"] <= free + 100
    relay_many(call, 6)


def test_a_pulled_cable_and_a_lost_program_show(make_bed):
    bed = start(make_bed)
    with bed.watch() as events:
        bed.network.switch.ip(f"link set {bed.cable} down")
        assert events.next() == "link_down"
    bed.host.ip("link set eth0 xdp off")
    wait_for(lambda: "eth0 has lost its XDP program" in bed.api.GetStatus().problem, "the problem")
