"""How the demo looks."""

import difflib
import itertools
import os
import re
import shlex
import sys
from collections.abc import Sequence

from . import interruption

BOLD, DIM, GREEN, YELLOW, CYAN = "1", "2", "32", "33", "36"
WIDTH = 100
COLUMN = 44


class CheckFailed(Exception):
    pass


def paint(text: str, colour: str) -> str:
    wanted = sys.stdout.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    return f"\033[{colour}m{text}\033[0m" if wanted else text


def say(text: str) -> None:
    interruption.stop_if_asked()
    print(text, flush=True)


def heading(text: str) -> None:
    say("\n" + paint(text, BOLD))


def command(words: Sequence[str]) -> None:
    lines = ["  $"]
    for option in re.split(r" (?=--)", shlex.join(words)):
        if len(lines[-1]) + len(option) + 3 > WIDTH:
            lines[-1] += " \\"
            lines.append(" " * 7)
        lines[-1] += " " + option
    say(paint("\n".join(lines), CYAN))


def event(text: str) -> None:
    say(f"  {paint('event', YELLOW)} {text}")


def check(holds: bool, claim: str) -> None:
    if not holds:
        raise CheckFailed(f"expected: {claim}")
    say(f"  {paint('ok', GREEN)} {claim}")


def lines_of(body: bytes) -> list[str]:
    """The SDP lines and the tunnel key, without the MIME and XML around them."""
    return re.findall(r"^[a-z]=[^\r]*|<gre-tunnel-key>\d+</gre-tunnel-key>", body.decode(), re.MULTILINE)


def rewrite(sender: str, before: bytes, receiver: str, after: bytes, unchanged: str) -> None:
    """Shows two bodies side by side: the changed lines, and the others that match `unchanged`."""
    say(paint(f"      {f'{sender} sent':{COLUMN}}{receiver} receives", DIM))
    old, new = lines_of(before), lines_of(after)
    for _, old_start, old_end, new_start, new_end in difflib.SequenceMatcher(None, old, new).get_opcodes():
        pairs = itertools.zip_longest(old[old_start:old_end], new[new_start:new_end], fillvalue="")
        for left, right in pairs:
            if left != right:
                say(paint(f"    * {left:{COLUMN}}{right}", YELLOW))
            elif re.match(unchanged, left):
                say(f"      {left:{COLUMN}}{right}")
