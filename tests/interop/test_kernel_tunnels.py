"""Ping and TCP at full MTU between two of the kernel's tunnels, through the relay."""

import contextlib

import pytest

from testbed.bodies import MULTIPART, multipart, sdp, target_of, tunnel_line
from testbed.waiting import wait_for

from .linux_client import TRANSFER_SIZE, Leg

CALL = ("--call-id", "interop")
BOBS_KEY = 0xFEDC_BA98
DIRECTIONS = ("from_caller", "from_callee")

SAME_ON_BOTH_LEGS = {
    "keyed GRE": Leg("keyed-gre", 4),
    "keyed GRE with checksum": Leg("keyed-gre", 4, checksum=True),
    "keyed GRE with sequence": Leg("keyed-gre", 4, sequence=True),
    "keyed GRE with checksum and sequence": Leg("keyed-gre", 4, checksum=True, sequence=True),
    "ip6gre": Leg("keyed-gre", 6),
    "ip6gre with checksum and sequence": Leg("keyed-gre", 6, checksum=True, sequence=True),
    "GRE-in-UDP": Leg("gre-in-udp", 4),
    "GRE-in-UDP over IPv6": Leg("gre-in-udp", 6),
}
# Bob's leg has the longer headers, so Alice's largest packets outgrow it.
GATEWAYS = {
    "keyed GRE to GRE-in-UDP": (Leg("keyed-gre", 4), Leg("gre-in-udp", 4)),
    "keyed GRE to GRE-in-UDP with checksums": (Leg("keyed-gre", 4, checksum=True),
                                               Leg("gre-in-udp", 4, checksum=True)),
    "keyed GRE from IPv4 to IPv6": (Leg("keyed-gre", 4), Leg("keyed-gre", 6)),
    "GRE-in-UDP from IPv4 to IPv6": (Leg("gre-in-udp", 4), Leg("gre-in-udp", 6)),
    "GRE-in-UDP over IPv4 to ip6gre": (Leg("gre-in-udp", 4), Leg("keyed-gre", 6)),
}


def body_from(client, leg, port, key):
    return multipart(sdp(client.addresses[leg.family], tunnel_line(port)),
                     key if leg.format == "keyed-gre" else None)


@contextlib.contextmanager
def call(relay, alice, alices_leg, bob, bobs_leg):
    session = (*CALL, "--from-tag", "alice", "--content-type", MULTIPART)
    options = ["--to-interface", "core", "--to-family", f"ipv{bobs_leg.family}"]
    if alices_leg.format != bobs_leg.format:
        options += ["--from-format", alices_leg.format, "--to-format", bobs_leg.format]
    in_udp = "gre-in-udp" in (alices_leg.format, bobs_leg.format)
    offer = body_from(alice, alices_leg, 5000 if in_udp else 0, key=None)
    answer = body_from(bob, bobs_leg, 6000 if in_udp else 0, key=BOBS_KEY)

    offer_for_bob = relay.ctl("offer", *session, *options, body=offer)
    try:
        answer_for_alice = relay.ctl("answer", *session, "--to-tag", "bob", body=answer)
        with (alice.tunnel(alices_leg, own=target_of(offer), peer=target_of(answer_for_alice)),
              bob.tunnel(bobs_leg, own=target_of(answer), peer=target_of(offer_for_bob))):
            yield
    finally:
        relay.ctl("delete", *CALL)


def check_full_size_traffic(sender, leg, receiver):
    sender.ping(receiver, leg.mtu, family=4)
    sender.ping(receiver, leg.mtu, family=6)
    sent_hash, received_hash = sender.send_by_tcp(receiver)
    assert received_hash == sent_hash


def check_accounts(relay, alice, bob, drops_before):
    """The relay counted what the kernel's tunnels sent and received, and dropped nothing."""
    def disagreement():
        session = relay.ctl_json("show", *CALL)
        up, down = ([session[way]["bytes"], session[way]["packets"]] for way in DIRECTIONS)
        counts = [(up, down), alice.tunnel_traffic(), bob.tunnel_traffic()[::-1]]
        return None if counts[0] == counts[1] == counts[2] else f"the relay, Alice and Bob counted {counts}"

    try:
        # The last acknowledgements may still be on their way.
        wait_for(lambda: not disagreement(), "the counts to agree", seconds=10)
    except TimeoutError:
        assert not disagreement()
    session = relay.ctl_json("show", *CALL)
    assert 2 * TRANSFER_SIZE < session["used_bytes"] == sum(session[way]["bytes"] for way in DIRECTIONS)
    assert relay.ctl_json("stats")["drops"] == drops_before


@pytest.mark.parametrize("leg", SAME_ON_BOTH_LEGS.values(), ids=SAME_ON_BOTH_LEGS)
def test_full_size_packets_pass_whole(relay, clients, leg):
    alice, bob = clients
    drops = relay.ctl_json("stats")["drops"]
    reassembled = [client.reassembled_packets(leg.family) for client in clients]

    with call(relay, alice, leg, bob, leg):
        check_full_size_traffic(alice, leg, bob)
        check_full_size_traffic(bob, leg, alice)

        assert [client.reassembled_packets(leg.family) for client in clients] == reassembled
        check_accounts(relay, alice, bob, drops)


@pytest.mark.parametrize("alices_leg, bobs_leg", GATEWAYS.values(), ids=GATEWAYS)
def test_a_gateway_fragments_what_outgrows_the_other_leg(relay, clients, alices_leg, bobs_leg):
    alice, bob = clients
    drops = relay.ctl_json("stats")["drops"]
    reassembled = bob.reassembled_packets(bobs_leg.family)

    with call(relay, alice, alices_leg, bob, bobs_leg):
        bob.accept_segments_that_fill(alices_leg.mtu, alice)
        check_full_size_traffic(alice, alices_leg, bob)
        check_full_size_traffic(bob, bobs_leg, alice)

        # Most of Alice's segments are full, though not all.
        assert bob.reassembled_packets(bobs_leg.family) - reassembled > TRANSFER_SIZE / alices_leg.mtu / 2
        check_accounts(relay, alice, bob, drops)
