#!/usr/bin/python3
"""Ends the SIP call of each session that a relay ends, with a BYE to both sides. Run one beside each relay.

It has one rule: an answered call on this relay, whose session is gone, is ended. The rule is checked against
the present state of both, so an event that is seen twice does no harm.
"""

import argparse
import http.client
import json
import logging
import pathlib
import signal
import sys
import time
import urllib.error
import urllib.request
from typing import Any, NamedTuple

import grpc
import relay_pb2
import relay_pb2_grpc

TIMEOUT = 10
RETRY_PAUSE = 0.5
# The states of Kamailio's dialog module after a 200 OK: before and after its ACK.
ANSWERED = (3, 4)
REASONS = {
    relay_pb2.END_REASON_VOLUME_LIMIT: 'SIP;text="data volume limit"',
    relay_pb2.END_REASON_TIME_LIMIT: 'SIP;text="time limit expiry"',
    relay_pb2.END_REASON_PREEMPTED: 'preemption;cause=3;text="Generic Preemption"',
}
OTHER_REASON = 'SIP;text="media session ended"'


class Kamailio:
    """The calls that Kamailio has on one relay."""

    def __init__(self, url: str, relay_name: str) -> None:
        self._url = url
        self._relay_name = relay_name
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def calls(self, call_id: str | None = None) -> list[Any]:
        if call_id is None:
            found = self._ask("dlg.profile_list", "relay", self._relay_name)
        else:
            found = self._ask("dlg.dlg_list", call_id)
        return [each for each in found
                if each["state"] in ANSWERED and {"relay": self._relay_name} in each["profiles"]
                and {"ending": "yes"} not in each["variables"]]

    def end(self, call: Any, reason: str) -> None:
        self._ask("dlg.end_dlg", call["h_entry"], call["h_id"], f"Reason: {reason}\r\n")

    def _ask(self, method: str, *parameters: object) -> list[Any]:
        # rpc.cfg wants the method first.
        body = json.dumps({"method": method, "params": parameters, "jsonrpc": "2.0", "id": 1}).encode()
        request = urllib.request.Request(self._url, body, {"Content-Type": "application/json"})
        try:
            with self._opener.open(request, timeout=TIMEOUT) as response:
                result = json.loads(response.read().decode(errors="replace")).get("result")
        except urllib.error.HTTPError as error:
            # The call has ended meanwhile.
            if (method, error.code) == ("dlg.end_dlg", 404):
                return []
            raise
        return result if isinstance(result, list) else [result] if result else []


class Position(NamedTuple):
    """The last event that was dealt with."""

    sequence: int
    time_ms: int

    @staticmethod
    def load(path: pathlib.Path) -> "Position | None":
        try:
            sequence, time_ms = map(int, path.read_text().split())
        except (FileNotFoundError, ValueError):
            return None
        return Position(sequence, time_ms)

    def save(self, path: pathlib.Path) -> None:
        draft = path.with_name(path.name + ".new")
        draft.write_text(f"{self.sequence} {self.time_ms}\n")
        draft.replace(path)


class Releaser:
    def __init__(self, relay: Any, kamailio: Kamailio, state: pathlib.Path) -> None:
        self._relay = relay
        self._kamailio = kamailio
        self._state = state

    def follow(self) -> None:
        """Runs until either side fails."""
        resume_after = self._resume_point()
        events = self._relay.WatchEvents(relay_pb2.WatchEventsRequest(after_sequence=resume_after))
        try:
            # The subscription stands before the calls are compared, so nothing falls between the two.
            events.initial_metadata()
            if resume_after is None:
                self._end_orphans(self._kamailio.calls(), OTHER_REASON)
            logging.info("following events from %s", "now" if resume_after is None else resume_after + 1)
            for event in events:
                self._handle(event)
                Position(event.sequence, event.time.ToMilliseconds()).save(self._state)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.OUT_OF_RANGE:
                self._state.unlink(missing_ok=True)
            raise
        finally:
            events.cancel()

    def _resume_point(self) -> int | None:
        """A restarted relay may have lost sessions without an event, and may count its events anew."""
        status = self._relay.GetStatus(relay_pb2.GetStatusRequest(), timeout=TIMEOUT)
        started_ms = time.time() * 1000 - status.uptime_ms
        position = Position.load(self._state)
        return position.sequence if position and position.time_ms >= started_ms else None

    def _handle(self, event: Any) -> None:
        if event.type == relay_pb2.EVENT_TYPE_ENDED:
            reason = REASONS.get(event.session.end_reason, OTHER_REASON)
            self._end_orphans(self._kamailio.calls(event.session.call_id), reason)

    def _end_orphans(self, calls: list[Any], reason: str) -> None:
        for call in calls:
            if not self._has_session(call):
                self._kamailio.end(call, reason)
                logging.info("ended %s: %s", call["call-id"], reason)

    def _has_session(self, call: Any) -> bool:
        name = {"call_id": call["call-id"], "from_tag": call["caller"]["tag"]}
        try:
            session = self._relay.GetSession(relay_pb2.GetSessionRequest(session=name), timeout=TIMEOUT)
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                return False
            raise
        return bool(session.state != relay_pb2.SESSION_STATE_ENDED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--socket", default="/run/mcrelay/control.sock", help="the relay's API socket")
    parser.add_argument("--relay", required=True, help="this relay as in RELAYS, such as udp:127.0.0.1:2223")
    parser.add_argument("--kamailio", default="http://127.0.0.1:5071", help="the URL of RPC_PORT")
    parser.add_argument("--state", required=True, type=pathlib.Path, help="a file for its position")
    options = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    kamailio = Kamailio(options.kamailio, options.relay)
    while True:
        # A new channel connects at once, where an old one would back off.
        with grpc.insecure_channel(f"unix:{options.socket}") as channel:
            try:
                Releaser(relay_pb2_grpc.RelayStub(channel), kamailio, options.state).follow()
            except grpc.RpcError as error:
                logging.warning("the relay: %s: %s", error.code().name, error.details())
            except (OSError, ValueError, http.client.HTTPException) as error:
                logging.warning("%s or %s: %s", options.kamailio, options.state, error)
        time.sleep(RETRY_PAUSE)


if __name__ == "__main__":
    main()
