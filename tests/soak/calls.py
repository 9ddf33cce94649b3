"""One call from its offer to its usage record, as a SIP server and two clients would make it."""

import random
import time
from typing import Any

from testbed.api import messages
from testbed.msrp_peer import MsrpError

from .books import Books
from .media import KINDS
from .stage import CALLEE, CALLER, SIDES, Fault, Stage, address_of, require

SMALLEST, LARGEST = 20, 1200
# The relay counts whole milliseconds.
TIME_SLACK = 0.002


class Call:
    def __init__(self, stage: Stage, books: Books, chance: random.Random, name: str, kind: str,
                 lane: int) -> None:
        self.stage, self.books, self.chance, self.name, self.kind = stage, books, chance, name, kind
        self.media = KINDS[kind](stage, lane)
        self.limit: int | None = None
        self.id = ""

    def run(self, lasts_to_the_end: bool) -> None:
        try:
            self.books.close(self.kind, self._story(lasts_to_the_end), self.media)
        except (Fault, MsrpError, OSError) as fault:
            shown = self.stage.relay.try_ctl("show", "--call-id", self.name)
            sockets = "".join(host.run("ss", "-tino", "src", address_of(side, self.media.lane))
                              for side, host in enumerate(self.stage.hosts))
            raise Fault(f"{self.name} ({self.kind}): {fault}\n{(shown.stdout + shown.stderr).decode()}"
                        f"{sockets}{self.books.records.get(self.id, '')}") from fault
        finally:
            self.media.sockets.close()

    def _story(self, lasts_to_the_end: bool) -> Any:
        ending = "delete" if lasts_to_the_end else self.chance.choice(
            ("rollback", "delete", "delete", "time", "volume", "extension"))
        if ending in ("volume", "extension"):
            self.limit = self.chance.randrange(2000, 40_000)
        offered = self._ask("Offer", body=self.media.sdp(CALLER), limits={"max_bytes": self.limit})
        self.id = offered.session.id
        self.books.open(self.id)
        self._rest()
        if ending == "rollback":
            self.stage.ask("Rollback", session={"call_id": self.name, "from_tag": "a"})
            return self._record("REFUSED")

        self._answer(offered.body)
        if lasts_to_the_end:
            while not self.stage.is_winding_down:
                self._talk(10)
        else:
            self._talk(self.chance.randrange(1, 12))
        if ending == "time":
            limits = {"max_time_ms": self._show().used_time_ms + 200}
            self._ask("SetLimits", limits=limits, may_have_ended=True)
            return self._record("TIME_LIMIT")
        if ending in ("volume", "extension"):
            self._reach_limit()
            if ending == "volume" or not self._extend():
                return self._record("VOLUME_LIMIT")
        return self._delete()

    def _ask(self, method: str, to_tag: str = "", may_have_ended: bool = False, **fields: object) -> Any:
        names = {"call_id": self.name, "from_tag": "a", "to_tag": to_tag}
        reply = self.stage.ask(method, session=names, **fields)
        require(reply is not None or may_have_ended, f"{method} did not find an acknowledged session")
        return reply

    def _rest(self) -> None:
        self.stage.rest(self.chance.uniform(0, 0.6))

    def _answer(self, offer: bytes) -> None:
        began = time.monotonic()
        answered = self._ask("Answer", "b", body=self.media.sdp(CALLEE), gre_key=self.media.gre_key)
        self.answered_between = began, time.monotonic()
        require(answered.session.id == self.id, "the answer went to another session")
        self.media.connect([answered.body, offer], answered.relay_gre_key)

    def _talk(self, turns: int) -> None:
        for _ in range(turns):
            sizes = [self.chance.randint(SMALLEST, LARGEST) for _ in range(self.chance.randint(1, 8))]
            if self.limit is not None and self.media.sent + sum(sizes) >= self.limit:
                break
            self.media.carry(self.chance.choice(SIDES), sizes)
            self._rest()
        self._show()

    def _show(self, may_have_ended: bool = False) -> Any:
        delivered = self.media.delivered
        session = self._ask("GetSession", may_have_ended=may_have_ended)
        if session is not None:
            require(session.id == self.id, "another session has taken its place")
            require(delivered <= session.used_bytes <= self._most_charged(),
                    f"{session.used_bytes} bytes are charged, of {self.media.sent} sent and {delivered} "
                    f"delivered, with a limit of {self.limit}")
        return session

    def _most_charged(self) -> int:
        most = self.media.sent + self.media.charged_twice_at_most
        return most if self.limit is None else min(most, self.limit)

    def _reach_limit(self) -> None:
        def is_blocked() -> bool:
            self.media.overstep(LARGEST)
            session = self._show(may_have_ended=True)
            return session is None or session.state == messages().SESSION_STATE_BLOCKED

        assert self.limit is not None
        while self.media.sent + LARGEST < self.limit:
            self.media.carry(CALLER, [LARGEST] * min(8, (self.limit - self.media.sent - 1) // LARGEST))
        self.stage.until(is_blocked, "the limit to block it")

    def _extend(self) -> bool:
        """False if an outage outlasted the grace period."""
        limit = self.media.sent + 20_000
        if self._ask("SetLimits", limits={"max_bytes": limit}, may_have_ended=True) is None:
            return False
        self.limit = limit
        # A splice first delivers what was held back.
        self.media.carry(CALLER, [SMALLEST])
        self._talk(3)
        return True

    def _delete(self) -> Any:
        began = time.monotonic()
        (reply,) = self._ask("DeleteSession").sessions
        least, most = began - self.answered_between[1], time.monotonic() - self.answered_between[0]
        record = self._record("DELETED")
        if reply.usage_pending:
            require(reply.used_bytes <= record.used_bytes, "the early reply to the delete has too much usage")
            (reply,) = self._ask("DeleteSession").sessions
        require((reply.used_bytes, reply.used_time_ms) == (record.used_bytes, record.used_time_ms),
                "the reply to the delete and the usage record differ")
        require(least - TIME_SLACK <= record.used_time_ms / 1000 <= most + TIME_SLACK,
                f"{record.used_time_ms} ms are charged for a call of {least:.3f} to {most:.3f} s")
        return record

    def _record(self, reason: str) -> Any:
        record: Any = self.stage.until(lambda: self.books.records.get(self.id), "its usage record")
        found = messages().EndReason.Name(record.end_reason)
        require(found == f"END_REASON_{reason}", f"it ended as {found}, not as {reason}")
        media, charged = self.media, int(record.used_bytes)

        def has_all_come() -> bool:
            media.collect()
            return media.delivered + media.in_doubt >= charged

        deadline = time.monotonic() + 5
        self.stage.until(lambda: has_all_come() or time.monotonic() > deadline, "the last bytes")
        require(has_all_come() and media.delivered <= charged <= self._most_charged(),
                f"its record has {charged} bytes, of {media.sent} sent, {media.delivered} delivered and "
                f"{media.in_doubt} on their way at a kill, with a limit of {self.limit}")
        require(reason != "VOLUME_LIMIT" or charged + LARGEST > (self.limit or 0),
                f"it was blocked at {charged} bytes, with a limit of {self.limit}")
        return record
