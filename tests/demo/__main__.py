"""Runs the steps and gives the exit status. scripts/demo prepares the machine and checks the arguments."""

import sys

from testbed.relay import DAEMONS

from . import interruption, playground, screen, sip_story, story
from .stage import set_up


def run(keep: bool) -> None:
    with set_up() as stage:
        try:
            for step in story.STEPS:
                step(stage)
            screen.heading("Every check passed.")
            if keep:
                playground.keep_running(stage)
        except Exception as error:
            if not interruption.received and not isinstance(error, BrokenPipeError):
                for daemon in DAEMONS:
                    print(f"\nThe log of {daemon}:\n{stage.relay.log(daemon)}", end="", file=sys.stderr)
            raise


def main() -> int:
    interruption.listen()
    try:
        if "--sip" in sys.argv[1:]:
            sip_story.run()
        else:
            run(keep="--keep" in sys.argv[1:])
    except Exception as error:
        # Ctrl-C also ends whichever program was running, so it can arrive as any error.
        if interruption.received:
            return 128 + interruption.received[0]
        print(f"demo: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
