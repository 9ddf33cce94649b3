"""What --keep leaves running."""

import os
import shlex
import shutil
import time

from . import interruption, screen, story, traffic
from .stage import METRICS_ADDRESS, Stage


def fetch_command(url: str) -> list[str]:
    if shutil.which("curl"):
        return ["curl", "-s", "--noproxy", "*", url]
    return ["python3", "-c", f'import urllib.request as web; print(web.urlopen("{url}").read().decode())']


def suggest_commands(stage: Stage, call_id: str) -> None:
    ctl = stage.relay.ctl_command
    commands = [
        stage.alice.host.command("ping", "-c", "3", stage.bob.inner_address),
        ctl("list"),
        ctl("show", "--call-id", call_id),
        ctl("block", "--call-id", call_id),
        ctl("unblock", "--call-id", call_id),
        ctl("stats"),
        stage.relay.host.command(*fetch_command(f"http://{METRICS_ADDRESS}/metrics")),
    ]
    screen.heading("Try these in another terminal:")
    as_root = ["sudo"] if "SUDO_USER" in os.environ else []
    for words in commands:
        screen.say("  " + screen.paint(shlex.join(as_root + words), screen.CYAN))
    screen.say(f"\nThe configuration and the logs are in {stage.relay.folder}.")


def keep_running(stage: Stage) -> None:
    screen.heading("A tunnel to keep")
    call = story.call_with_keyed_gre(stage, "live", key=4712)
    with traffic.tunnel(stage, call):
        story.check_ping(stage, "the tunnel is up")
        suggest_commands(stage, call.call_id)
        screen.say("Press Ctrl-C to stop and clean up.")
        while not interruption.received:
            time.sleep(0.1)
