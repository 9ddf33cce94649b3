"""Every kind of session, event and usage record on one relay, and how its clients go on later."""

import dataclasses

from google.protobuf.json_format import MessageToDict

from ice_client import IceStream
from messaging import passes, reset, talk
from parties import Leg
from pre_established import PreEstablished, communicate
from release_surface import NG_PORT
from test_groups import reaches, settle
from test_ice import ice_leg
from test_nat import connect as connect_through_nat
from test_splice import Splice, transfer
from testbed import bodies
from testbed.tls import Certificate
from testbed.waiting import wait_for

# Nothing may expire while the files wait to be opened.
LASTING = {"offer": "unlimited", "idle": "unlimited", "blocked": "unlimited"}
SETTINGS = {"timeouts": LASTING, "store": {"retention": "unlimited"},
            "ng": {"listen": f"127.0.0.1:{NG_PORT}"}}
LONGEST_TIME_LIMIT_MS = 3650 * 86_400_000
OFFER = bodies.sdp("192.0.2.10", bodies.tunnel_line(5002))


def as_json(messages):
    return [MessageToDict(message, preserving_proto_field_name=True) for message in messages]


def sessions_of(bed):
    return as_json(bed.api.ListSessions(page_size=1000).sessions)


def records_of(bed):
    return as_json(bed.api.ListUsageRecords(page_size=1000).records)


def events_of(bed, is_last):
    stream, events = bed.api.WatchEvents(after_sequence=0), []
    while not events or not is_last(events):
        events += as_json([next(stream)])
    stream.cancel()
    return events


def stored_files_in(folder):
    return [*folder.glob("mcrelay.db*"), folder / "usage.checkpoint"]


def edit_config(bed, old, new):
    assert old in bed.relay.config.read_text()
    bed.relay.config.write_text(bed.relay.config.read_text().replace(old, new))


def restart(pair):
    for daemon in list(pair.relay.processes):
        pair.relay.stop(daemon)
    pair.first.start()
    pair.turn_to(pair.first)


def end_in_every_way(pair):
    """The relay has room for two sessions, and pre-empts."""
    def until_none_is_left():
        wait_for(lambda: not sessions_of(pair), "the sessions to end")

    with pair.first.cut_off():
        assert pair.connect().works()
        pair.first.die()
    pair.promote(pair.second)
    pair.first.start()
    pair.wait_until_alike()
    pair.second.die()
    pair.promote(pair.first)

    calls = [pair.connect(), pair.connect("udp"), pair.connect(offer={"priority": "PRIORITY_EMERGENCY"})]
    assert calls[2].works() and calls[2].show()
    edit_config(pair, "max_sessions = 2", "max_sessions = 1")
    restart(pair)
    calls[0].delete()
    edit_config(pair, "max_sessions = 1", "max_sessions = 100")
    edit_config(pair, '"unlimited"\nidle = "unlimited"\nblocked = "unlimited"', "2\nidle = 2\nblocked = 0")
    restart(pair)
    assert pair.connect(max_bytes=200).works() and pair.connect(max_time_ms=100) and pair.connect()
    refused = pair.call()
    for call in (pair.call(), refused):
        call.offer(OFFER)
    pair.api.Rollback(session=refused.name)
    until_none_is_left()
    edit_config(pair, "2\nidle = 2\nblocked = 0", '"unlimited"\nidle = "unlimited"\nblocked = "unlimited"')
    restart(pair)


def raise_every_event(pair, scene):
    with pair.watch() as events:
        for state in ("down", "up"):
            pair.network.switch.ip(f"link set plug0 {state}")
            events.until(f"link_{state}")
        legs = [PreEstablished(scene.client(name, setup="active")) for name in ("carol", "dave", "erin")]
        communication = communicate(*legs, group=True)
        carol, dave, erin = (leg.peer for leg in legs)
        assert carol.send(b"hello") == 200 and erin.receive_body() == b"hello"
        dave.respond(dave.next_request(), 413)
        events.until("delivery_failed dave")
        legs[1].detach()
        legs[2].call.delete()
        communication.delete()
        reset(carol)
        events.until("leg_disconnected carol")
    pair.reset()


def leg_as_json(leg):
    return {**{field.name: getattr(leg, field.name) for field in dataclasses.fields(leg)},
            "party": leg.party.address}


def leg_from_json(bed, saved):
    party = next(each for each in (bed.alice, bed.bob) if each.address == saved["party"])
    return Leg(**{**saved, "party": party, "target": bodies.Target(*saved["target"])})


def client_as_json(client):
    return {"name": client.name, "path": client.path, "attributes": client.attributes,
            "got": client.got.decode()}


def connect_again(scene, saved):
    client = scene.client(saved["name"], setup="active", attributes=saved["attributes"])
    client.path, client.got = saved["path"], saved["got"].encode()
    uses_ice = bodies.attribute_of(client.got, "ice-ufrag")
    return client.connect(IceStream(client).nominated() if uses_ice else None)


def start_tunnels(bed):
    every_limit = {"max_bytes": 1000, "max_bytes_from_caller": 2000, "max_bytes_from_callee": 3000,
                   "max_time_ms": LONGEST_TIME_LIMIT_MS, "max_rate": 10**9, "max_rate_from_caller": 2 * 10**9,
                   "max_rate_from_callee": 3 * 10**9}
    users = {"offerer": {"user": "sip:train7@example.org", "interface": "access", "hide_topology": True},
             "answerer": {"user": "sip:dispatcher@example.org"}, "priority": "PRIORITY_EMERGENCY"}
    six = [(party, party.addresses[1]) for party in (bed.alice, bed.bob)]
    named_pass = bed.call(pass_name="second")
    named_pass.negotiate("udp", *six, priority="PRIORITY_IMMINENT_PERIL", port_policy="PORT_POLICY_ASSIGN")
    hidden = connect_through_nat(bed, "udp", latching="LATCHING_ANY_SOURCE")
    open_calls = [bed.connect(offer=users, **every_limit), named_pass, hidden]
    blocked, gated = bed.connect(max_bytes=250), bed.connect("udp")
    assert all(call.works() for call in (*open_calls, blocked, gated))
    assert blocked.caller.send() == {"volume_limit": 1}
    wait_for(lambda: blocked.state() == "blocked", "the limit")
    bed.api.SetGate(session=gated.name, closed_from_caller=True)
    outcomes = ["forwarded"] * len(open_calls) + ["volume_limit", "gate_closed"]
    return [{"call_id": call.id, "legs": [leg_as_json(call.caller), leg_as_json(call.callee)],
             "outcome": outcome} for call, outcome in zip((*open_calls, blocked, gated), outcomes)]


def start_rooms(bed, scene):
    def active(name):
        return scene.client(name, setup="active")

    chat, group = scene.chat(active("carol"), active("dave"), max_message_bytes=5000), scene.group()
    assert talk(*chat.join())
    members = [active("carol"), active("dave")]
    group.invite(*members)
    members.append(group.add(active("grace")))
    sender, *receivers = (member.join() for member in members)
    assert reaches(sender, receivers)
    settle(*receivers)
    erin, frank = PreEstablished(active("erin"), call_id="leg-erin"), ice_leg(scene, "frank")
    communication = communicate(erin, frank, max_bytes=10**6)
    listener = frank.client.connect(IceStream(frank.client).nominated())
    assert passes(erin.peer, listener)
    settle(listener)
    rooms = {chat.call: (chat.caller, chat.callee), group.call: members,
             communication: (erin.client, frank.client)}
    return [{"call_id": call.id, "clients": list(map(client_as_json, clients))}
            for call, clients in rooms.items()]


def start_silent_sessions(bed, scene):
    """They carry nothing. Returns requests that must get the same reply when they come again."""
    def sdp_of(*lines, address="192.0.2.20"):
        return bodies.sdp(address, *lines)

    fingerprint = Certificate(bed.relay.folder, "carol").attribute()
    secure = [scene.client(name, setup=setup, scheme="msrps", attributes=[fingerprint]).sdp()
              for name, setup in (("carol", "actpass"), ("dave", "active"))]
    spliced = [bodies.msrp_line(port, bodies.msrp_path(address, port, "s"), setup)
               for address, port, setup in (("192.0.2.10", 9, "active"), ("192.0.2.20", 7000, "passive"))]
    audio, tunnel = "m=audio 4000 RTP/AVP 0", bodies.tunnel_line
    steps = [("Offer", "ringing", "", OFFER),
             ("Offer", "forked", "", OFFER), ("Answer", "forked", "b", sdp_of(tunnel(6002))),
             ("Answer", "forked", "c", sdp_of(tunnel(6004, "a=recvonly"), address="192.0.2.21")),
             ("Offer", "mixed", "", sdp_of(tunnel(5004), spliced[0], address="192.0.2.10")),
             ("Answer", "mixed", "b", sdp_of(tunnel(6006), spliced[1])),
             ("Offer", "moving", "b", sdp_of(tunnel(5008), address="192.0.2.11")),
             ("Offer", "speech", "", sdp_of(audio)), ("Answer", "speech", "b", sdp_of(audio)),
             ("Offer", "secure", "", secure[0]), ("Answer", "secure", "b", secure[1])]
    bed.call(call_id="moving").negotiate("udp", bed.alice, bed.bob)
    requests = [{"method": method, "session": {"call_id": call_id, "from_tag": "a", "to_tag": to_tag},
                 "body": body.decode()} for method, call_id, to_tag, body in steps]
    return [{**request, "reply": repeat(bed, request)} for request in requests]


def repeat(bed, request):
    method = getattr(bed.api, request["method"])
    return method(session=request["session"], body=request["body"].encode()).body.decode()


def start_every_kind(bed, scene, sockets):
    """Returns what the clients know, as JSON."""
    splices = [Splice(bed, scene.hosts, sockets) for _ in range(2)]
    client, server = splices[0].connect()
    transfer(client, server, 3000)
    transfer(server, client, 70)
    return {"tunnels": start_tunnels(bed), "rooms": start_rooms(bed, scene),
            "requests": start_silent_sessions(bed, scene),
            "splice": {"call_id": splices[1].call.id, "target": splices[1].target,
                       "listener": splices[1].listener.getsockname()}}
