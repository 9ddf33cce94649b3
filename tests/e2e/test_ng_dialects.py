"""Requests as Kamailio 6 and OpenSIPS send them."""

import pytest

from ng_calls import NgCall, messages, serving_ng, tunnel
from parties import Leg
from testbed import bodies, ng


@pytest.fixture(scope="module")
def ng_bed():
    with serving_ng(dataplane={"max_sessions": 3}) as made:
        yield made


@pytest.fixture
def bed(ng_bed):
    yield ng_bed
    ng_bed.reset()


@pytest.mark.parametrize("fields", [
    {"rtpp-flags": "max-bytes=1000 priority=emergency"},
    {"rtpp flags": "  replace-origin max_bytes=1kB   Priority=emergency ICE=remove "},
    {"rtpp_flags": "flags=[max-bytes=1000 trust-address] codec=[strip=[a b] priority=x] priority=emergency"},
    {"rtpp-flags": "priority=emergency", "flags": ["max bytes=1000"]},
    {"max_bytes": 1000, "priority": "emergency"},
], ids=range(5))
def test_flags_mean_the_same_in_every_spelling(bed, fields):
    call = NgCall(bed)
    offer = {"command": "offer", "call-id": call.id, "from-tag": "a", "sdp": tunnel(bed.alice)}
    assert bed.ng.exchange(ng.encode({**offer, **fields}))["result"] == "ok"
    shown = call("query")
    assert (shown.get("max-bytes"), shown["priority"]) == ("1000", "emergency")


def test_every_command_reads_the_flag_string(bed):
    call = NgCall(bed)
    call("offer", sdp=tunnel(bed.alice), rtpp_flags="direction=[access access] pass=2 from-user=sip:a@b")
    answered = call("answer", ("a", "b"), sdp=tunnel(bed.bob), rtpp_flags="pass=2 gre-key=7 relay-gre-key=8")
    assert answered["relay-gre-key"] == "8"
    shown = call("query", rtpp_flags="max-time=5m")
    assert (shown["max-time-ms"], shown["from-user"]) == ("300000", "sip:a@b")
    call("block media", (), rtpp_flags="from-tag=b")
    assert (call.show().from_caller.gate_closed, call.show().from_callee.gate_closed) == (False, True)
    call("unblock media", (), rtpp_flags="")
    assert call("delete", rtpp_flags="rollback")["state"] == "active"


@pytest.mark.parametrize("flags, reason", [
    ("max-bytes=1 max_bytes=unlimited", "max-bytes is given twice"),
    ("max_byte=1", "there is no limit"),
    ("call-id=a call-id=b", "call-id is given twice"),
    ("command=delete", "command is given twice"),
    ("from-user=[a max-bytes=1 to-user=b]", "from-user needs one value"),
    ("codec=[a max-bytes=1", "no closing bracket"),
    ("internal external", '"internal"'),
    ("in-iface=access out-iface=nowhere", '"nowhere"'),
    ("a " * 4097, "more than 4096 flags"),
    (["max-bytes=1"], "must be one string"),
], ids=range(10))
def test_a_doubtful_flag_string_is_refused(bed, flags, reason):
    reply = NgCall(bed).ask("offer", sdp=tunnel(bed.alice), rtpp_flags=flags)
    assert reply["result"] == "error" and reason in reply["error-reason"]
    assert not bed.api.ListSessions().sessions


def test_the_flag_string_overrides_the_messages_call_id_and_tags(bed):
    message, group = NgCall(bed), NgCall(bed)
    group.id = f"[{group.id}"
    assert message.ask("offer", sdp="junk", rtpp_flags=f"call-id={group.id}")["result"] == "error"
    assert group("query")["sip-status"] == "488"
    message("offer", sdp=messages(bed.alice),
            rtpp_flags=f"call-id={group.id} from-tag=chair group member=chair")
    assert group.show().from_tag == "chair"

    # For an offer in a response, Kamailio has sent the To tag as the from-tag.
    late = NgCall(bed).connect()
    late("offer", ("b", "a"), sdp=tunnel(bed.alice, 5002),
         sip_message_type="sip_reply", rtpp_flags="from-tag=a")
    late("offer", ("b", "a"), sdp=tunnel(bed.bob, 6002),
         sip_message_type="sip_request", rtpp_flags="force-answer")
    assert [leg.remote_port for leg in late.show().media[0].legs] == [5002, 6002]


def test_a_delete_with_a_flag_string_names_a_fork_only_if_the_script_asks(bed):
    call = NgCall(bed).connect()
    for tag, port in (("c", 6002), ("d", 6004)):
        call("answer", ("a", tag), sdp=tunnel(bed.bob, port))
    assert call("delete", ("a", "d"), rtpp_flags="to-tag")["state"] == "active"
    assert call("delete", ("a", "c"), rtpp_flags="replace-origin")["state"] == "ended"


@pytest.mark.parametrize("fields", [
    {"rtpp_flags": "received-from=192.0.2.10"},
    {"rtpp_flags": "received-from-192.0.2.10"},
    {"rtpp_flags": "received-from=[IP4 192.0.2.10]"},
    {"flags": ["received-from=192.0.2.10"], "received_from": ["IP4", "192.0.2.99"]},
], ids=range(4))
def test_a_script_can_say_where_a_partys_sip_comes_from(bed, fields):
    call, hidden = NgCall(bed), bodies.sdp("10.1.1.1", bodies.tunnel_line(5000))
    call("offer", sdp=hidden, from_latching="signalling-address", **fields)
    target = bodies.target_of(call("answer", ("a", "b"), sdp=tunnel(bed.bob))["sdp"].encode())
    assert Leg(bed.alice, bed.alice.address, 5001, target, None).send() == {"forwarded": 1}


def test_a_client_that_does_not_know_load_limit_is_sent_elsewhere_in_words_that_it_knows(bed):
    def assert_sent_elsewhere(cause):
        for fields in ({}, {"supports": ["something else"]}):
            reply = NgCall(bed).ask("offer", sdp=tunnel(bed.alice), **fields)
            assert (reply["result"], reply["error-reason"]) == ("error", "Parallel session limit reached")
            assert cause in reply["message"]
        reply = NgCall(bed).ask("offer", sdp=tunnel(bed.alice), supports=["load limit"])
        assert reply["result"] == "load limit"

    calls = [NgCall(bed).connect() for _ in range(3)]
    assert_sent_elsewhere("sessions")
    # OpenSIPS deletes by the Call-ID alone.
    assert calls[0]("delete", (), received_from=["IP4", "192.0.2.10"])["state"] == "ended"
    bed.api.Drain()
    try:
        assert_sent_elsewhere("drain")
    finally:
        bed.api.Drain(cancel=True)
    assert "Parallel" not in NgCall(bed).ask("offer", sdp="junk")["error-reason"]
