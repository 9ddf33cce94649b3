"""What the daemons tell a service manager: readiness, the watchdog and the log."""

import contextlib
import ctypes
import datetime
import json
import os
import pathlib
import signal
import socket
import subprocess

import pytest

from bed import ACCESS
from testbed.network import LIBC
from testbed.relay import CORES, DAEMONS, PROGRAMS
from testbed.waiting import wait_for

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT = 17, 0x4206, 0x4207
ANY_THREAD = 0x40000000
WATCHDOG_USEC = "2000000"


class Manager:
    """systemd's end of NOTIFY_SOCKET."""

    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(str(path))

    def next(self):
        self.socket.settimeout(60)
        return self.socket.recv(4096).decode()

    def unread(self):
        self.socket.setblocking(False)
        states = []
        with contextlib.suppress(BlockingIOError):
            while True:
                states.append(self.socket.recv(4096).decode())
        return states


@pytest.fixture
def manager(tmp_path):
    made = Manager(tmp_path / "notify")
    with made.socket:
        yield made


def launch(bed, daemon, **variables):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        bed.relay.launch(daemon)
    return bed.relay.processes[daemon]


def threads_of(process):
    tasks = pathlib.Path(f"/proc/{process.pid}/task").iterdir()
    return {int(task.name): (task / "comm").read_text().strip() for task in tasks}


def thread_named(name):
    return lambda process: min(thread for thread, comm in threads_of(process).items() if comm == name)


def ptrace(request, thread):
    return LIBC.ptrace(ctypes.c_long(request), ctypes.c_long(thread), None, None) == 0


@contextlib.contextmanager
def frozen(thread):
    assert ptrace(PTRACE_SEIZE, thread) and ptrace(PTRACE_INTERRUPT, thread)
    os.waitpid(thread, ANY_THREAD)
    try:
        yield
    finally:
        if not ptrace(PTRACE_DETACH, thread):
            # It has died, and its process cannot end until its tracer has heard of that.
            os.waitpid(thread, ANY_THREAD)


@pytest.mark.parametrize(
    "daemon, find_thread, name",
    [
        ("mcrelay-dataplane", thread_named("rte-worker-2"), "worker 1"),
        ("mcrelay-dataplane", thread_named("host"), "the host thread"),
        ("mcrelay-dataplane", lambda process: process.pid, "the event loop"),
        ("mcrelayd", thread_named("loop"), "the event loop"),
    ],
    ids=("worker", "host thread", "control thread", "mcrelayd"),
)
def test_one_stuck_thread_starves_the_watchdog(make_bed, manager, daemon, find_thread, name):
    bed = make_bed(start=False, dataplane={"cores": [CORES[0], CORES[-1]]})
    process = launch(bed, daemon, NOTIFY_SOCKET=manager.socket.getsockname(), WATCHDOG_USEC=WATCHDOG_USEC)
    assert [manager.next() for _ in range(2)] == ["READY=1", "WATCHDOG=1"]

    with frozen(find_thread(process)):
        manager.unread()
        wait_for(lambda: f"watchdog's time: {name}\n" in bed.relay.log(daemon), "the log to name it")
        # A beat from before the freeze still counts, once, and one report may have been under way.
        assert len(manager.unread()) <= 2
    assert manager.next() == "WATCHDOG=1"

    assert bed.relay.stop(daemon) == 0
    assert "STOPPING=1" in manager.unread()


def test_ready_means_that_a_call_can_be_made(make_bed, manager):
    bed = make_bed(start=False)
    for daemon in ("mcrelay-dataplane", "mcrelayd"):
        launch(bed, daemon, NOTIFY_SOCKET=manager.socket.getsockname())
        assert manager.next() == "READY=1"
    assert bed.api.GetStatus().version
    assert bed.relay.start() and bed.connect().works()


def test_without_systemd_a_stuck_daemon_aborts_itself(make_bed):
    bed = make_bed(start=False)
    process = launch(bed, "mcrelay-dataplane", WATCHDOG_USEC=WATCHDOG_USEC)
    wait_for(lambda: "ready on" in bed.relay.log("mcrelay-dataplane"), "the dataplane", seconds=60)
    worker = thread_named("rte-worker-1")(process)
    with frozen(worker):
        wait_for(lambda: list(threads_of(process)) == [process.pid, worker], "the other threads to end")
    assert bed.relay.stop("mcrelay-dataplane") == -signal.SIGABRT


def test_sighup_ends_neither_daemon(make_bed):
    bed = make_bed()
    for process in bed.relay.processes.values():
        process.send_signal(signal.SIGHUP)
    assert bed.connect().works()
    assert [bed.relay.stop(daemon) for daemon in DAEMONS] == [0, 0]


@pytest.mark.parametrize("daemon", DAEMONS)
def test_check_reads_the_configuration_and_touches_nothing(make_bed, daemon):
    relay = make_bed(start=False).relay
    command = [PROGRAMS[daemon], "--check", "--config", relay.config]
    assert subprocess.check_output(command, text=True, timeout=60) == f"{relay.config} is valid\n"
    assert list(relay.folder.iterdir()) == [relay.config]

    relay.config.write_text("log_format = 3\n")
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and done.stderr.startswith(f"{daemon}: {relay.config}:1: log_format")


def log_of_a_failed_start(make_bed, tmp_path, is_journal, **settings):
    """It has a warning, a line of information and an error that quotes awkward text."""
    second = {"name": "core", "device": 'e"\\é', "addresses": ["198.51.100.1/24"]}
    bed = make_bed(start=False, interface=[ACCESS, second], **settings)
    path = tmp_path / "log"
    with path.open("w") as log:
        stream = f"{path.stat().st_dev}:{path.stat().st_ino + (not is_journal)}"
        command = bed.host.command(str(PROGRAMS["mcrelay-dataplane"]), "--config", str(bed.relay.config))
        subprocess.run(command, stderr=log, env={**os.environ, "JOURNAL_STREAM": stream}, timeout=60)
    return [line for line in path.read_text().splitlines() if "DPDK:" not in line]


def test_the_journal_gets_a_priority_and_no_time(make_bed, tmp_path):
    warning, information, failure = log_of_a_failed_start(make_bed, tmp_path, is_journal=True)
    assert warning.startswith("<4>eth0 is a veth") and information.startswith("<6>interface access is")
    assert failure.startswith("<3>/") and "there is no Linux interface" in failure


def test_a_stream_that_is_not_the_journal_gets_the_time(make_bed, tmp_path):
    time, rest = log_of_a_failed_start(make_bed, tmp_path, is_journal=False)[0].split(" ", 1)
    assert datetime.datetime.fromisoformat(time).tzinfo and rest.startswith("mcrelay-dataplane warning: eth0")


def test_json_lines_carry_the_text_unchanged(make_bed, tmp_path):
    lines = [json.loads(line) for line in log_of_a_failed_start(make_bed, tmp_path, False, log_format="json")]
    assert [line["level"] for line in lines] == ["warning", "info", "error"]
    assert all(datetime.datetime.fromisoformat(line["time"]).tzinfo for line in lines)
    assert lines[-1]["program"] == "mcrelay-dataplane" and 'interface e"\\é; see' in lines[-1]["message"]
