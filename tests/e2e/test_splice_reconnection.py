"""A spliced client loses its connection without FIN or RST, offers again and reconnects."""

import contextlib
import socket

import pytest
from scapy.layers.inet import IP, TCP

from messaging import add_hosts
from test_splice import Splice, transfer
from test_splice_segments import Ends
from testbed.bodies import msrp_line, sdp, target_of
from testbed.waiting import wait_for

NEW, EXISTING = b"a=connection:new\r\n", b"a=connection:existing\r\n"
TCP_REPAIR = 19
ALICE = sdp("192.0.2.10", msrp_line(9, "msrp://a:9/a;tcp", "actpass"))
BOB = sdp("192.0.2.20", msrp_line(7000, "msrp://b:7000/b;tcp", "passive"))


@pytest.fixture
def splice(bed):
    with contextlib.ExitStack() as sockets:
        yield lambda **options: Splice(bed, add_hosts(bed), sockets, **options)


def vanish(connection):
    """A socket under repair closes without a word."""
    connection.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
    connection.close()


def offer_again(made, offered=b"", answered=b""):
    offer, answer = made.offer + offered, made.answer + answered
    for each in made.passes:
        offer = each.offer(offer, ("a", "b")).body
    for each in reversed(made.passes):
        answer = each.answer(answer).body


@pytest.mark.parametrize("setup, passes, offered, answered", [
    ("passive", 1, NEW, NEW),
    ("passive", 1, NEW, b""),
    ("active", 1, EXISTING, NEW),
    ("passive", 2, NEW, NEW),
    ("passive", 1, b"", b""),
    ("passive", 2, b"", b""),
], ids=("both ask", "offer asks", "answer asks", "two passes", "nobody asks", "nobody asks in two passes"))
def test_a_client_that_lost_its_connection_offers_and_reconnects(splice, setup, passes, offered, answered):
    made = splice(setup=setup, passes=passes)
    client, server = made.connect()
    transfer(client, server, 1000)
    vanish(client)
    offer_again(made, offered, answered)
    transfer(*made.connect(), 1000)
    with pytest.raises(ConnectionResetError):
        server.recv(1)
    assert made.call.show().used_bytes == 2000


def test_only_a_new_request_ends_the_connection(splice):
    made = splice()
    offer_again(made, NEW, NEW)
    client, server = made.connect()
    made.call.answer(made.answer.replace(b"o=- 1 1", b"o=- 1 2") + NEW)
    made.call.answer(made.answer + NEW)
    offer_again(made, NEW, NEW)
    transfer(client, server, 1000)
    offer_again(made, EXISTING, EXISTING)
    transfer(server, client, 1000)


def exchange(ends):
    ends.call.offer(ALICE, ("a", "b"))
    ends.call.answer(BOB)


def test_a_connection_that_answers_the_probe_is_not_displaced(bed):
    ends = Ends(bed).establish()
    exchange(ends)
    assert ends.alice(flags="S", port=4001) == {"tcp_unexpected_syn": 1}
    probe = bed.alice.receive(2)[1][TCP]
    assert (probe.dport, probe.flags, len(probe.payload)) == (4000, "A", 0)
    assert ends.alice() == {"forwarded": 1}
    # The second call's probe goes unanswered, which shows that enough time has passed.
    silent = Ends(bed).establish()
    exchange(silent)
    wait_for(lambda: silent.alice(flags="S", port=4001) == {"forwarded": 1}, "the silent one to be displaced")
    assert ends.alice(flags="S", port=4001) == {"tcp_unexpected_syn": 1}
    assert ends.alice(0, 10) == {"forwarded": 1}


def test_a_latched_client_may_come_back_from_another_address(bed):
    call = bed.call()
    call.offer(ALICE.replace(b"192.0.2.10", b"10.1.1.1"), offerer={"latching": "LATCHING_ANY_SOURCE"})
    port = target_of(call.answer(BOB).body).port

    def connects(party):
        return party.send(IP(src=party.address, dst="192.0.2.1") / TCP(sport=4000, dport=port, flags="S"))

    assert [connects(bed.alice), connects(bed.mallory)] == [{"forwarded": 1}, {"no_session": 1}]
    call.offer(ALICE.replace(b"192.0.2.10", b"10.1.1.1") + NEW, ("a", "b"))
    call.answer(BOB + NEW)
    assert connects(bed.mallory) == {"forwarded": 1}
