"""deploy/kamailio/release.py ends calls at their limit, and deploy/examples/extend_limit.py puts that off."""

import contextlib
import json
import time
import urllib.error
import urllib.request

import pytest

from testbed.sip_calls import carry, keyed_answer, tunnel_offer
from testbed.sip_site import one_test_on, running_site
from testbed.waiting import wait_for


@pytest.fixture(scope="module")
def shared_site():
    with running_site({"timeouts": {"blocked": "0.2s"}}, IPCONN_LIMITS="max-bytes=5000") as made:
        yield made


@pytest.fixture
def site(shared_site):
    with one_test_on(shared_site):
        yield shared_site


def reasons(call):
    found = {phone.request("BYE").headers["Reason"] for phone in (call.alice, call.bob)}
    call.alice.wait_until_done()
    call.bob.wait_until_done()
    return found


def run_out_of_time(site, call):
    site.nodes[0].relay.ctl("limit", "--call-id", call.call_id, "--max-time", "0")
    wait_for(lambda: call.call_id not in [each["call_id"] for each in site.sessions()], "the session to end")


@contextlib.contextmanager
def release_stopped(site):
    """Yields the file with its position."""
    node = site.nodes[0]
    site.releasers[node.address].close()
    try:
        yield node.relay.folder / "release.state"
    finally:
        site.start_releaser(node).wait_for_log("following events")


def test_the_volume_limit_ends_the_call_with_a_bye_to_both_sides(site):
    call = site.call(tunnel_offer(), keyed_answer(1))
    with site.tunnel(call):
        for _ in range(5):
            carry(site, 1000)
    assert reasons(call) == {'SIP;text="data volume limit"'}
    assert not site.sessions()


def test_the_example_extends_a_limit_up_to_its_ceiling(site):
    relay = site.nodes[0].relay
    call = site.call(tunnel_offer(), keyed_answer(2))
    example = site.server.run_client(relay.host, "examples/extend_limit.py",
                                     str(relay.socket), "4000", "8000")
    with contextlib.closing(example), site.tunnel(call):
        example.wait_for_log("watching")
        for size in (1000, 1000, 1000, 1000, 900):
            carry(site, size)
        example.wait_for_log(f"{call.call_id} may use 8000 bytes")
        for size in (1000, 1000, 1100):
            carry(site, size)
        assert reasons(call) == {'SIP;text="data volume limit"'}
        assert example.check_running()


def test_release_resumes_where_it_stopped(site):
    first, missed, kept = (site.call(tunnel_offer(), keyed_answer(key)) for key in (3, 4, 5))
    run_out_of_time(site, first)
    assert reasons(first) == {'SIP;text="time limit expiry"'}
    with release_stopped(site):
        run_out_of_time(site, missed)
        # Meanwhile a new offer must not bring the session back.
        missed.alice.cue("OFFER")
        assert missed.alice.response().status == 500
    # Only the event has this reason.
    assert reasons(missed) == {'SIP;text="time limit expiry"'}
    kept.alice.cue("OFFER")
    assert kept.alice.response().status == 200


def test_release_compares_the_calls_when_its_events_are_gone(site):
    missed, kept = (site.call(tunnel_offer(), keyed_answer(key)) for key in (6, 7))
    with release_stopped(site) as position:
        run_out_of_time(site, missed)
        position.write_text(f"{10**15} {time.time_ns() // 10**6}\n")
    assert "OUT_OF_RANGE" in site.releasers[site.nodes[0].address].log()
    assert reasons(missed) == {'SIP;text="media session ended"'}
    kept.alice.cue("OFFER")
    assert kept.alice.response().status == 200


def test_kamailio_serves_only_the_methods_of_release(site):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    body = json.dumps({"method": "core.version", "jsonrpc": "2.0", "id": 1}).encode()
    with site.nodes[0].relay.host.entered(), pytest.raises(urllib.error.HTTPError, match="403"):
        opener.open(site.server.rpc_url, body, timeout=15)
