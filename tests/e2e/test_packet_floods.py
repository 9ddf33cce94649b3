"""Floods on the wire end no session, take no memory, and are not sent on to anybody else."""

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrFragment
from scapy.layers.l2 import ARP, Ether

from ice_client import BINDING_REQUEST, stun_message
from messaging import HOSTS
from overload import MIB, BusyBed, varied
from parties import gre, inner_packet, ip
from testbed import bodies
from testbed.waiting import wait_for

FLOOD = 50_000
RELAY, MALLORY = ("192.0.2.1", "2001:db8::1"), ("192.0.2.66", "2001:db8::66")
MSRP_PORT, UNUSED_MEDIA_PORT, CLOSED_PORT = 2855, 32767, 7
PAYLOAD = 14 + 20
TO_RELAY = IP(src=MALLORY[0], dst=RELAY[0])


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    with BusyBed.running(tmp_path_factory.mktemp("floods")) as made:
        yield made


def syn_to_splice(bed):
    target = bodies.target_of(bed.bystanders.splice.caller.got)
    return IP(src=HOSTS["carol"][0], dst=RELAY[0]) / TCP(dport=target.port, flags="S")


# The packet, the offset and size of the field that counts up, and the reason for its drop.
FLOODS = {
    "unknown keys": (lambda _: IP(src="192.0.2.10", dst=RELAY[0], proto=47) / gre(inner_packet(100), 1),
                     PAYLOAD + 4, 3, "no_session"),
    "unknown ports": (lambda _: TO_RELAY / UDP(dport=UNUSED_MEDIA_PORT, chksum=0) / gre(inner_packet(100)),
                      PAYLOAD, 2, "no_session"),
    "fragments": (lambda _: IPv6(src=MALLORY[1], dst=RELAY[1]) / IPv6ExtHdrFragment(nh=47, m=1) / bytes(1200),
                  14 + 40 + 4, 4, "fragment_timeout"),
    "ARP": (lambda bed: ARP(hwsrc=bed.mallory.mac, psrc=MALLORY[0], pdst=RELAY[0]), 14 + 18, 6, None),
    "SYNs to the message relay": (lambda _: TO_RELAY / TCP(dport=MSRP_PORT, flags="S"), PAYLOAD, 2, None),
    "SYNs to a splice": (syn_to_splice, PAYLOAD + 4, 4, "tcp_unexpected_syn"),
    "stray segments": (lambda _: TO_RELAY / TCP(dport=MSRP_PORT, flags="A"), PAYLOAD, 2, None),
}


def with_same_checksum(frames):
    """Takes from a TCP segment's window what its source port has gained."""
    return [frame[:PAYLOAD + 14] + bytes(255 - byte for byte in frame[PAYLOAD:PAYLOAD + 2])
            + frame[PAYLOAD + 16:] for frame in frames]


@pytest.mark.parametrize("kind", FLOODS)
def test_a_flood_ends_no_session_and_takes_no_memory(bed, kind):
    build, offset, size, reason = FLOODS[kind]
    packet, for_kernel = build(bed), reason is None
    if for_kernel and TCP in packet:
        packet[TCP].sport, packet[TCP].window = 0, 0xffff
    frames = varied(bytes(bed.mallory.frame(packet)), offset, size, FLOOD, start=1)
    if for_kernel and TCP in packet:
        frames = with_same_checksum(frames)

    # The first part touches the buffers and tables that were set aside at the start.
    bed.flood(bed.mallory, frames[:FLOOD // 5])
    memory, before = bed.memory(), bed.api.GetStats()
    bed.flood(bed.mallory, frames[FLOOD // 5:])
    assert bed.bystanders.work()
    bed.check_books()
    # Memory grows by huge pages of 2 MiB, and any allocation may be the one that needs the next.
    assert bed.memory() - memory <= 3 * MIB

    after = bed.api.GetStats()
    fates = ("host_rate_limit", "host_queue_full") if for_kernel else (reason,)
    met = sum(after.drops[fate] - before.drops[fate] for fate in fates)
    assert met + for_kernel * (after.to_host_packets - before.to_host_packets) >= FLOOD - FLOOD // 5
    assert after.message_relay.connections == before.message_relay.connections


def replies_to(bed, *packets):
    """The relay's answers. It handles frames in order, so the echo of a last ping ends them."""
    bed.mallory.drain()
    bed.mallory.transmit(*packets, TO_RELAY / ICMP(id=0xffff))
    replies = []
    while True:
        (frame,) = bed.mallory.receive(wanted=lambda frame: is_reply(frame, bed.mallory))
        if ICMP in frame and (frame[ICMP].type, frame[ICMP].id) == (0, 0xffff):
            return replies
        replies.append(frame)


def is_reply(frame, party):
    is_discovery = IPv6 in frame and frame[IPv6].hlim == 255
    return (frame.src, frame.dst) == (party.relay_mac, party.mac) and ARP not in frame and not is_discovery


@pytest.fixture
def quiet_bed(make_bed):
    """No flood has left the kernel anything to say."""
    made = make_bed()
    made.mallory = made.alice
    made.mallory.host.ip(*(f"address add {address} dev eth0" for address in MALLORY))
    for address in MALLORY:
        made.host.ip(f"neighbour add {address} lladdr {made.mallory.mac} dev access")
    return made


def test_a_stranger_gets_back_no_more_than_it_sent(quiet_bed):
    bed = quiet_bed
    call = bed.connect("udp", max_bytes=0)
    check = stun_message(BINDING_REQUEST, bytes(12), {}, None)
    for source, relay in zip(MALLORY, RELAY):
        network = ip(source, relay)
        tunnelled = ip(source, relay, **{"nh" if ":" in relay else "proto": 47})
        assert [] == replies_to(
            bed,
            tunnelled / gre(inner_packet(100), 7),
            tunnelled / gre(inner_packet(100)),
            tunnelled / gre(inner_packet(3000), 7, flags=1),
            *(network / UDP(dport=port) / payload
              for port in (call.caller.target.port, UNUSED_MEDIA_PORT)
              for payload in (gre(inner_packet(100)), check)),
            *(network / TCP(dport=UNUSED_MEDIA_PORT, flags=flags) for flags in ("S", "SA", "R", "RA")),
        )
        # As from any host: one reset, with nothing of the segment in it.
        for port, flags in ((UNUSED_MEDIA_PORT, "A"), (MSRP_PORT, "A"), (CLOSED_PORT, "S")):
            segment = network / TCP(dport=port, flags=flags)
            (reset,) = replies_to(bed, segment / bytes(1000))
            assert "R" in reset[TCP].flags and len(reset.payload) == len(segment)

    assert replies_to(bed, Ether(dst="ff:ff:ff:ff:ff:ff", src=bed.mallory.mac)
                      / IP(src=MALLORY[0], dst="192.0.2.255") / ICMP()) == []
    assert replies_to(bed, call.caller.packet(), call.caller.packet(3000, flags="DF", ttl=1)) == []
    # The kernel's errors are longer than what caused them, but it sends few.
    probes = [bytes(bed.mallory.frame(TO_RELAY / UDP(dport=MSRP_PORT) / check))] * 300
    assert 0 < sum(map(len, replies_to(bed, *probes))) < sum(map(len, probes)) / 10


def test_a_forged_syn_is_answered_at_most_twice(quiet_bed):
    """By default the kernel would answer six times, within a minute."""
    bed = quiet_bed
    answers = replies_to(bed, TO_RELAY / TCP(dport=MSRP_PORT, flags="S"))
    wait_for(lambda: not bed.host.run("ss", "-Htn", "state", "syn-recv"), "the kernel to give up")
    answers += bed.mallory.drain()
    assert [str(answer[TCP].flags) for answer in answers] == ["SA", "SA"]


def test_a_latch_sends_nothing_to_whoever_tries_it(quiet_bed):
    bed = quiet_bed
    options = {"offerer": {"latching": "LATCHING_SIGNALLING_ADDRESS", "signalling_address": "192.0.2.10"}}
    call = bed.connect("udp", (bed.alice, "10.1.1.1"), offer=options)
    attempt = TO_RELAY / UDP(sport=5000, dport=call.caller.target.port) / gre(inner_packet(100))
    assert replies_to(bed, *[attempt] * 10) == []
    assert call.callee.send(packets=10) == {"no_route": 10}
    assert replies_to(bed) == [] and not call.show().media[0].legs[0].latched_address
