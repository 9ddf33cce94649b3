"""The dataplane at the edges of what it keeps: a long backlog of events, a full ledger, merged usage."""

import array
import contextlib

from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from bed import ACCESS, Events
from conftest import running_on_kernel_addresses
from dataplane_link import Link, take_mcrelayd_s_place
from messaging import Scene, reset
from parties import RELAY_MAC, gre, inner_packet, ip
from pre_established import PreEstablished
from test_recovery import DATAPLANE
from testbed import bodies
from testbed.api import compile_proto, messages
from testbed.msrp_peer import MsrpLink
from testbed.waiting import wait_for

BACKLOG = 65_536
UNLIMITED = 2**64 - 1


def test_a_backlog_of_events_loses_no_change_of_a_link():
    with running_on_kernel_addresses() as bed, contextlib.closing(Scene(bed)) as scene:
        clients = [PreEstablished(scene.client(f"user{number}", setup="active"), connect=False).client
                   for number in range(128)]
        with take_mcrelayd_s_place(bed) as link:
            def wait_for_connections(count):
                wait_for(lambda: link.ask(read_state={}).state.messages.connections == count, "the legs")

            # Each round binds every leg and lets it go again.
            for _ in range(BACKLOG // (2 * len(clients)) + 2):
                wire = MsrpLink(clients[0].dial())
                peers = [client.on(wire) for client in clients]
                wire.write(*(peer.chunk(None) for peer in peers))
                assert all(wire.read().status == 200 for _ in peers)
                reset(peers[0])
                wait_for_connections(0)
            assert len(link.events) == BACKLOG

            bed.host.ip("link set eth0 down")
            wait_for(lambda: link.ask(read_state={}) and len(link.events) > BACKLOG, "the link's event")
        bed.host.ip("link set eth0 up")
        bed.start_again()
        with contextlib.closing(Events(bed.api)) as events:
            bed.host.ip("link set eth0 down")
            assert events.until("link_down").device == link.events[-1].device == "eth0"
        assert link.events[-1].type + 1 == messages().EVENT_TYPE_LINK_DOWN


def test_usage_that_is_merged_while_the_only_worker_counts_is_never_undone(make_bed, tmp_path):
    packet = ip("192.0.2.20", "192.0.2.1", proto=47) / gre(inner_packet(100), 7)
    wrpcap(str(tmp_path / "flood.pcap"), [Ether(src="02:00:00:00:00:20", dst=RELAY_MAC) / packet] * 128)
    device = f"net_pcap0,rx_pcap={tmp_path}/flood.pcap,infinite_rx=1"
    bed = make_bed(interface=[{**ACCESS, "device": device}])
    bed.host.ip(f"neighbour add 192.0.2.10 lladdr {bed.alice.mac} dev access")
    call = bed.call()
    call.offer(bodies.sdp("192.0.2.10", bodies.tunnel_line(0)))
    call.answer(bodies.multipart(bodies.sdp("192.0.2.20", bodies.tunnel_line(0)), 7),
                content_type=bodies.MULTIPART)
    wait_for(lambda: call.show().used_bytes > 0, "the flood to be carried")
    session, page = int(call.show().id, 16), compile_proto("dataplane/ledger/usage.proto").Page

    with take_mcrelayd_s_place(bed) as link:
        for step in range(1, 3000):
            merged = [step << 34, step << 34, step << 28, step << 28]
            link.ask(follow_pages={"pages": {0: page(sessions=[session, *merged, 0]).SerializeToString()}})
            usage = link.ask(read={"ids": [session]}).reports[0].usage
            assert all(now >= then for now, then in zip([*usage.bytes_from, *usage.packets_from], merged))


def fill_with_members(ledger):
    """A record is ten words, of which the eighth is its session and the ninth its number."""
    count = 4_200_000
    words = array.array("Q", bytes(80 * count))
    words[7::10] = array.array("Q", [1]) * count
    words[8::10] = array.array("Q", range(count))
    with open(ledger / "members", "wb") as file:
        words.tofile(file)


def test_a_member_that_the_ledger_has_no_room_for_changes_nothing(make_bed):
    def rules(session, members, max_bytes):
        legs = [{"id": each, "party_path": f"msrp://192.0.2.30:9/p{each};tcp".encode(), "local": bytes(4),
                 "shown_path": f"msrp://192.0.2.1:2855/s{session}-{each};tcp".encode()} for each in members]
        room = {"id": 1, "members": [{"id": each, "leg": each, "leg_owner": session} for each in members]}
        return {"id": session, "senders": [{"max_bytes": UNLIMITED, "max_rate": UNLIMITED}] * 2,
                "max_bytes": max_bytes, "messages": {"legs": legs, "rooms": [room]},
                **dict.fromkeys(("max_time_ms", "max_message_bytes", "max_rate", "idle_ms", "grace_ms"),
                                UNLIMITED)}

    bed = make_bed(dataplane={"max_sessions": 10})
    for daemon in ("mcrelayd", DATAPLANE):
        bed.relay.stop(daemon)
    fill_with_members(bed.relay.socket.with_name("ledger"))
    bed.relay.launch(DATAPLANE)
    wait_for(lambda: bed.relay.log(DATAPLANE).count("ready on") == 2, "the dataplane", seconds=120)

    with contextlib.closing(Link(bed)) as link:
        before = link.ask(put={"rules": rules(2, [], 1000), "create": True}).reports[0]
        for session in (2, 3):
            refused = link.ask(put={"rules": rules(session, [1], 0), "create": True})
            assert "ledger is full" in refused.failure.message
        (after,) = link.ask(read={"ids": [2, 3]}).reports
        assert (after.id, after.usage.reached, after.members) == (2, before.usage.reached, before.members)
