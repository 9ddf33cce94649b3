"""What --sip shows: one call from its INVITE to the BYE at its limit, and one that is refused."""

import contextlib
import sys

from testbed.bodies import target_of
from testbed.relay import DAEMONS
from testbed.sip_calls import carry, file_offer, keyed_answer, tunnel_offer
from testbed.sip_site import ALICE, BOB, SERVER, Call, Site

from . import interruption, screen

PACKET_SIZE = 1000
PACKETS = 10
BOBS_KEY = 4711


def introduce(site: Site) -> None:
    screen.heading("A SIP call through Kamailio and mcrelay, each in its own network namespace")
    screen.say(f"""
  Alice (SIPp) <--- SIP ---> Kamailio {SERVER} <--- SIP ---> Bob (SIPp)
   {ALICE}                     | ng                         {BOB}
       ^========= GRE =====> mcrelay {site.nodes[0].address} <===== GRE ========^
""")
    screen.say("Kamailio runs the files of deploy/kamailio. A * marks each line that changed on the way.")


def call_bob(site: Site) -> Call:
    screen.heading("1. Alice sends an INVITE for IP connectivity, and Bob answers with his GRE key")
    call = site.call(tunnel_offer(), keyed_answer(BOBS_KEY))
    screen.say(f"  {call.invite.start_line}")
    screen.rewrite("Alice", call.offer.body, "Bob", call.invite.body, unchanged="m=")
    screen.say(f"  {call.response.start_line}")
    screen.rewrite("Bob", call.answer.body, "Alice", call.response.body, unchanged="m=")
    screen.check(target_of(call.response.body).key not in (None, BOBS_KEY), "Alice's leg has its own key")
    return call


def use_up_the_limit(site: Site, call: Call) -> None:
    screen.heading(f"2. They use the tunnel up to its limit of {PACKETS * PACKET_SIZE:,} bytes")
    with site.tunnel(call):
        for number in range(PACKETS - 1):
            carry(site, PACKET_SIZE, from_bob=number % 2 == 1)
        used = site.session(call)["used_bytes"]
        screen.check(used == (PACKETS - 1) * PACKET_SIZE,
                     f"{PACKETS - 1} packets arrive, and the relay counts {used:,} bytes")
        carry(site, PACKET_SIZE)
    screen.say("  One more reaches the limit. Nobody extends it, so release.py has Kamailio end the call.")
    for name, phone in (("Alice", call.alice), ("Bob", call.bob)):
        reason = phone.request("BYE").headers["Reason"]
        screen.check("data volume limit" in reason, f"{name} receives a BYE with Reason: {reason}")


def offer_too_large_a_file(site: Site) -> None:
    screen.heading("3. Alice offers a file of 2 MB, where 1 MB is allowed")
    response = site.dial(file_offer(2_000_000)).response()
    screen.check(response.status == 403, response.start_line)
    screen.check('"220 ' in response.headers["Warning"], f"Warning: {response.headers['Warning']}")


def run() -> None:
    cleanup = contextlib.ExitStack()
    try:
        with interruption.shielded():
            site = Site(cleanup, [{"timeouts": {"blocked": "1s"}}],
                        {"IPCONN_LIMITS": f"max-bytes={PACKETS * PACKET_SIZE}"})
        site.start()
        try:
            introduce(site)
            use_up_the_limit(site, call_bob(site))
            offer_too_large_a_file(site)
            screen.heading("Every check passed.")
        except Exception as error:
            if not interruption.received and not isinstance(error, BrokenPipeError):
                logs = {"Kamailio": site.server.kamailio.log(),
                        **{daemon: site.nodes[0].relay.log(daemon) for daemon in DAEMONS}}
                for name, log in logs.items():
                    print(f"\nThe log of {name}:\n{log}", end="", file=sys.stderr)
            raise
    finally:
        with interruption.shielded():
            cleanup.close()
