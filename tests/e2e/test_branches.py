"""A proxy forks a call, and names each branch by its Via."""

import pytest

from bed import refusal
from ng_calls import NgCall, messages, serving_ng, tunnel
from parties import Leg
from testbed import bodies
from testbed.waiting import wait_for


@pytest.fixture(scope="module")
def ng_bed():
    with serving_ng() as made:
        yield made


@pytest.fixture
def bed(ng_bed):
    yield ng_bed
    ng_bed.reset()


class Forked(NgCall):
    """Alice calls Bob's phones. The phone of branch z1 has the tag b1 and the port 6001."""

    def __init__(self, bed, *branches):
        super().__init__(bed)
        self.offered = {}
        for branch in branches:
            self.ring(branch)

    def ring(self, branch, **fields):
        self.offered[branch] = self("offer", sdp=tunnel(self.bed.alice), via_branch=branch, **fields)["sdp"]

    def answer(self, branch, **fields):
        """Returns Alice's leg and the phone's."""
        alice, bob, port = self.bed.alice, self.bed.bob, 6000 + int(branch[1:])
        answered = self("answer", ("a", f"b{branch[1:]}"), sdp=tunnel(bob, port), via_branch=branch, **fields)
        return (Leg(alice, alice.address, 5000, bodies.target_of(answered["sdp"].encode()), None),
                Leg(bob, bob.address, port, bodies.target_of(self.offered[branch].encode()), None))

    def delete(self, branch, tags=("a",)):
        return self("delete", tags, via_branch=branch)["state"]


def carries(one, other):
    for sender, receiver in ((one, other), (other, one)):
        assert sender.send() == {"forwarded": 1}
        receiver.expect()
    return True


@pytest.mark.parametrize("failed, answering", [("z1", "z2"), ("z2", "z1")])
@pytest.mark.parametrize("tags", [("a",), ("a", "busy"), ()], ids=["Kamailio", "to-tag", "OpenSIPS"])
def test_one_branch_fails_and_the_other_answers(bed, failed, answering, tags):
    call = Forked(bed, "z1", "z2")
    assert [call.delete(failed, tags) for _ in range(2)] == ["offered"] * 2
    assert carries(*call.answer(answering))
    late = call.ask("answer", ("a", "late"), sdp=tunnel(bed.bob), via_branch=failed)
    assert "has been deleted" in late["error-reason"]
    assert call.delete("the-bye") == "ended"


def test_the_call_ends_with_its_last_branch_or_its_cancel(bed):
    call = Forked(bed, "z1", "z2")
    assert [call.delete("z2"), call.delete("z1")] == ["offered", "ended"]
    assert Forked(bed, "z1", "z2")("delete")["state"] == "ended"


@pytest.mark.parametrize("flags", [[], ["final"]])
def test_the_cancelled_branch_fails_after_the_other_has_answered(bed, flags):
    call = Forked(bed, "z1", "z2")
    early = call.answer("z1")
    legs = call.answer("z2", flags=flags)
    assert [call.delete("z1") for _ in range(2)] == ["active"] * 2
    assert carries(*legs) and "forwarded" not in early[1].send()
    assert not call.show().offer_pending
    assert call.delete("z1", tags=("b2",)) == "ended"


def test_a_branch_that_fails_after_early_traffic_leaves_its_usage_and_no_way_in(bed):
    call = Forked(bed, "z1", "z2")
    early = call.answer("z1")
    assert carries(*early)
    call.delete("z1")
    assert "forwarded" not in early[1].send()
    assert carries(*call.answer("z2"))
    record = call("delete", ("b2",))
    assert (record["state"], record["used-bytes"]) == ("ended", "400")


def test_each_branch_keeps_its_own_options_and_callee_through_a_restart(bed):
    call = Forked(bed)
    call.ring("z1", to_user="sip:first@example.org", to_format="gre-in-udp")
    call.ring("z2", to_user="sip:second@example.org", to_format="keyed-gre")
    call.ring("z3", to_user="sip:third@example.org")
    bed.relay.stop("mcrelayd")
    bed.start_again()
    wait_for(lambda: bed.api.GetStatus().ready, "the relay")
    assert carries(*call.answer("z3"))
    assert carries(*call.answer("z1", flags=["final"]))
    assert call.delete("z3") == call.delete("z2") == "active"
    assert call("delete")["to-user"] == "sip:first@example.org"


def test_a_later_branch_does_not_disturb_an_exchange_in_an_early_dialog(bed):
    call = Forked(bed, "z1")
    call.answer("z1")
    call("offer", ("a", "b1"), sdp=tunnel(bed.alice, 5002), via_branch="update")
    call.ring("z2")
    call("answer", ("a", "b1"), sdp=tunnel(bed.bob, 6001), via_branch="update")
    call("query", ("a", "b1"), flags=["rollback"])
    call.answer("z2")
    ports = [[leg.remote_port for leg in line.legs] for line in call.show().media]
    assert ports == [[5002, 6001], [5000, 6002]]


def test_a_late_failure_of_the_first_try_does_not_end_the_second(bed):
    call = Forked(bed, "z1")
    assert call.delete("the-failure-route") == "ended"
    call.ring("z2")
    assert call.delete("z1") == "offered"
    assert carries(*call.answer("z2"))


@pytest.mark.parametrize("tags", [("a", "b1"), ("b1", "a")])
def test_the_delete_of_a_refused_reinvite_only_forgets_its_offer(bed, tags):
    call = Forked(bed, "z1")
    legs = call.answer("z1")
    call("offer", tags, sdp=tunnel(bed.alice, 5002), via_branch="again", priority="emergency")
    assert [call.delete("again", tags[:1]) for _ in range(2)] == ["active"] * 2
    assert call("query")["priority"] == "normal" and not call.show().offer_pending and carries(*legs)


def test_a_group_outlives_a_party_that_declines(bed):
    call, description = NgCall(bed), messages(bed.alice)
    for branch in ("z1", "z2", "z3"):
        call("offer", sdp=description, via_branch=branch, flags=["group"])
    assert call("delete", via_branch="z1")["state"] == "offered"
    for branch, tag in (("z2", "bob"), ("z3", "carol")):
        call("answer", ("a", tag), sdp=messages(bed.bob), via_branch=branch)
    assert call("delete", via_branch="z3")["state"] == "active"
    assert [member.name for member in call.show().members] == ["a", "bob"]


def test_a_call_that_comes_round_again_is_not_taken_for_a_branch(bed):
    call = Forked(bed, "z1")
    assert "each pass" in call.ask("offer", sdp=call.offered["z1"], via_branch="z2")["error-reason"]


def test_branches_are_limited_in_number_and_length(bed):
    call = Forked(bed, *(f"z{number}" for number in range(32)))
    assert "32 branches" in call.ask("offer", sdp=tunnel(bed.alice), via_branch="more")["message"]
    assert "256 bytes" in call.ask("offer", sdp=tunnel(bed.alice), via_branch="z" * 257)["error-reason"]


def test_the_api_and_mcrelayctl_name_branches_too(bed):
    call = bed.call()

    def names(branch, to_tag=""):
        return {**call.ref(("a", to_tag)), "via_branch": branch}

    for branch in ("z1", "z2", "z3"):
        bed.api.Offer(session=names(branch), body=tunnel(bed.alice))
    bed.api.Rollback(session=names("z3", "busy"))
    bed.relay.ctl("delete", "--call-id", call.id, "--via-branch", "z1")
    assert "deleted" in refusal(lambda: bed.api.Answer(session=names("z3", "b"), body=tunnel(bed.bob)))
    assert call.state() == "offered"
    record = bed.relay.ctl_json("rollback", "--call-id", call.id, "--via-branch", "z2")
    assert record["end_reason"] == "refused"


@pytest.mark.parametrize("method, forks", [("PRACK", 2), ("UPDATE", 2), ("INVITE", 1)])
def test_only_the_200_to_an_invite_ends_the_other_forks(bed, method, forks):
    call = bed.call()
    call.offer(tunnel(bed.alice))
    for tag in ("b", "c"):
        call.answer(tunnel(bed.bob), ("a", tag))
    head = (f"SIP/2.0 200 OK\r\nCall-ID: {call.id}\r\nFrom: <sip:a@x>;tag=a\r\nTo: <sip:b@x>;tag=b\r\n"
            f"CSeq: 2 {method}\r\nContent-Type: application/sdp\r\n\r\n")
    assert len(bed.api.Answer(body=head.encode() + tunnel(bed.bob)).session.media) == forks
