"""scripts/demo as a newcomer runs it."""

import contextlib
import os
import pathlib
import re
import signal
import subprocess
import tempfile

import pytest

from testbed.relay import BUILD, PROGRAMS, ROOT
from testbed.waiting import wait_for

DEMO = ROOT / "scripts/demo"


class Demo:
    """One run, with a temporary folder of its own by which its files and processes are known."""

    def __init__(self, folder, log):
        self.folder = pathlib.Path(folder)
        self.log = log
        self.process = None

    def start(self, *arguments, build=BUILD):
        environment = {**os.environ, "MCRELAY_BUILD": str(build), "TMPDIR": str(self.folder)}
        environment.pop("SUDO_USER", None)
        with open(self.log, "wb") as log:
            self.process = subprocess.Popen(["sh", "-c", 'exec "$@" <&-', "sh", DEMO, *arguments], cwd="/",
                                            env=environment, stdout=log, stderr=log, start_new_session=True)

    def output(self):
        return self.log.read_text()

    def wait_for_output(self, text):
        wait_for(lambda: text in self.output() or self.process.poll() is not None, text, seconds=120)
        assert text in self.output()

    def exit_status(self):
        return self.process.wait(timeout=120)

    def belongings(self):
        processes = []
        for command_line in pathlib.Path("/proc").glob("[0-9]*/cmdline"):
            with contextlib.suppress(OSError):
                if bytes(self.folder) in command_line.read_bytes():
                    processes.append(command_line.parent)
        namespaces = pathlib.Path("/run/netns").glob(f"mcrelay-{self.process.pid}-*")
        return [*processes, *namespaces, *self.folder.iterdir()]


@pytest.fixture
def demo(tmp_path):
    # A socket's path would be too long under tmp_path.
    with tempfile.TemporaryDirectory() as folder:
        run = Demo(folder, tmp_path / "output")
        yield run
        if run.process:
            run.process.terminate()
            run.exit_status()


def test_every_step_passes_and_nothing_is_left(demo):
    demo.start()

    assert demo.exit_status() == 0, demo.output()
    assert re.findall(r"^(\d)\. ", demo.output(), re.MULTILINE) == ["1", "2", "3", "4", "5", "6"]
    assert re.search(r"\* c=IN IP4 192\.0\.2\.10 +c=IN IP4 192\.0\.2\.1$", demo.output(), re.MULTILINE)
    assert "Bob and Carol both receive" in demo.output() and "refused with 403" in demo.output()
    assert "Every check passed." in demo.output()
    assert "\033" not in demo.output()
    assert demo.belongings() == []


def test_keep_suggests_commands_that_work_and_ends_on_sigterm(demo):
    demo.start("--keep")
    demo.wait_for_output("Press Ctrl-C")
    suggestions = re.findall(r"^  (.+)", demo.output().partition("Try these")[2], re.MULTILINE)
    printed = "".join(subprocess.check_output(line, shell=True, text=True, timeout=60)
                      for line in suggestions)
    assert "bytes from 203.0.113.20" in printed
    assert "keyed-gre" in printed
    assert "# TYPE mcrelay_" in printed
    assert demo.belongings()

    demo.process.terminate()

    assert demo.exit_status() == 0, demo.output()
    assert demo.belongings() == []


@pytest.mark.parametrize("moment", ["while it sets up", "during a step"])
def test_ctrl_c_leaves_nothing(demo, moment):
    demo.start()
    if moment == "during a step":
        demo.wait_for_output("\n1. ")
    else:
        wait_for(demo.belongings, "the first namespace", seconds=60)

    os.killpg(demo.process.pid, signal.SIGINT)

    assert demo.exit_status() == 128 + signal.SIGINT, demo.output()
    assert "Traceback" not in demo.output()
    assert demo.belongings() == []


def test_a_daemon_that_fails_is_reported_and_nothing_is_left(demo, tmp_path):
    for name, program in PROGRAMS.items():
        stand_in = tmp_path / program.relative_to(BUILD)
        stand_in.parent.mkdir(parents=True, exist_ok=True)
        stand_in.symlink_to("/bin/false" if name == "mcrelay-dataplane" else program.resolve())

    demo.start(build=tmp_path)

    assert demo.exit_status() == 1
    assert "mcrelay-dataplane exited with 1" in demo.output()
    assert demo.belongings() == []


def test_help_needs_no_build(tmp_path):
    # Away from the other scripts, any attempt to install or build would fail.
    alone = tmp_path / "demo"
    alone.write_bytes(DEMO.read_bytes())

    assert "--keep" in subprocess.check_output(["bash", alone, "--help"], text=True)
