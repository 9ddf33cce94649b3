"""What the relay has acknowledged and reported, and the checks that span all calls."""

import threading
from collections import Counter
from typing import Any

import grpc

from testbed import footprint
from testbed.api import messages

from .media import KINDS, Media
from .stage import Fault, Stage, require

GAUGES = {"free buffers": "mcrelay_free_buffers", "keys and ports": "mcrelay_allocations",
          "MSRP connections": "mcrelay_msrp_connections"}


class Books:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self._lock = threading.Lock()
        self._acknowledged: set[str] = set()
        self._stream: Any = None
        self._is_closed = False
        self._last_sequence = self.events = 0
        # By session id, from the events.
        self.records: dict[str, Any] = {}
        self.totals: dict[str, Counter[str]] = {kind: Counter() for kind in KINDS}
        # By the number of kills before that life of the dataplane.
        self.packets_by_life: dict[int, int] = {}

    def open(self, session_id: str) -> None:
        with self._lock:
            require(session_id not in self._acknowledged, f"session id {session_id} was given out twice")
            self._acknowledged.add(session_id)

    def close(self, kind: str, record: Any, media: Media) -> None:
        with self._lock:
            self.totals[kind].update(sessions=1, sent=media.sent, charged=record.used_bytes,
                                     delivered=media.delivered, exact=record.used_bytes == media.delivered)

    def follow_events(self) -> None:
        """Runs until `stop_following`, and resumes after each break."""
        while True:
            with self._lock:
                if self._is_closed:
                    return
                self._stream = self._stage.api.WatchEvents(after_sequence=self._last_sequence)
            try:
                for event in self._stream:
                    self._note(event)
            except grpc.RpcError as failure:
                require(failure.code().name in ("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED"),
                        f"the events broke off with {failure.code().name}: {failure.details()}")
            self._stage.rest(0.02)

    def stop_following(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._stream is not None:
                self._stream.cancel()

    def _note(self, event: Any) -> None:
        require(self.events == 0 or event.sequence == self._last_sequence + 1,
                f"event {event.sequence} follows {self._last_sequence}")
        self._last_sequence = event.sequence
        self.events += 1
        if event.type == messages().EVENT_TYPE_ENDED:
            require(event.session.id not in self.records, f"{event.session.call_id} has ended twice")
            self.records[event.session.id] = event.session

    def check_packets(self) -> None:
        """The counters are not read at one instant, but a lost packet would keep them apart for good."""
        def balanced() -> Any:
            stats = self._stage.ask("GetStats")
            accounted = (stats.forwarded_packets + stats.to_host_packets + sum(stats.drops.values())
                         + stats.waiting_packets)
            return stats.received_packets == accounted and stats

        stats: Any = self._stage.until(balanced, "received = forwarded + to host + dropped + waiting", 10)
        self.packets_by_life[self._stage.kills_done] = stats.received_packets

    def check_records(self) -> None:
        stored, token = [], ""
        while True:
            page = self._stage.ask("ListUsageRecords", page_size=1000, page_token=token)
            stored += [record.session for record in page.records]
            if not (token := page.next_page_token):
                break
        counts = Counter(record.id for record in stored)
        wrong = {each: counts[each] for each in self._acknowledged | set(counts) | set(self.records)
                 if counts[each] != 1 or each not in self._acknowledged}
        require(not wrong, f"these sessions have so many stored records, or were never acknowledged: {wrong}")
        for record in stored:
            require(record == self.records[record.id],
                    f"the stored record of {record.call_id} is not its event's")

    def holdings(self) -> dict[str, int]:
        metrics = self._stage.metrics()
        return {
            **{name: int(metrics[gauge]) for name, gauge in GAUGES.items()},
            "sessions": self._stage.ask("GetStatus").sessions,
            "waiting packets": int(metrics["mcrelay_waiting_packets"]),
            **{f"descriptors of {daemon}": footprint.descriptors(process.pid)
               for daemon, process in sorted(self._stage.relay.processes.items())},
        }

    def holdings_at_rest(self) -> dict[str, int]:
        """The same several times in a row, so without a passing frame or connection."""
        seen: list[dict[str, int]] = []

        def are_steady() -> bool:
            seen.append(self.holdings())
            return seen[-5:] == [seen[-1]] * 5

        self._stage.until(are_steady, "the relay to come to rest")
        return seen[-1]

    def check_holdings(self, at_start: dict[str, int]) -> None:
        try:
            self._stage.until(lambda: self.holdings() == at_start, "everything to be given back", 20)
        except Fault as fault:
            now = self.holdings()
            changes = [f"{name} went from {count} to {now[name]}" for name, count in at_start.items()
                       if now[name] != count]
            raise Fault(", ".join(changes)) from fault
