"""Who can reach the sockets and the state, and what mcrelayd needs to be."""

import pathlib
import shutil
import signal
import stat
import subprocess
import sys

import pytest

from test_daemons import last_words
from testbed import ng
from testbed.relay import DAEMONS, PROGRAMS
from testbed.waiting import wait_for

# They need not exist on the host.
SERVICE_USER, SERVICE_GROUP, SIP_USER, OTHER = 64001, 64002, 64003, 64004

# Prints each path that it can read, write, connect to or create a file in.
PROBE = """
import os, socket, stat, sys
for path in sys.argv[1:]:
    try:
        mode = os.stat(path).st_mode
        if stat.S_ISSOCK(mode):
            socket.socket(socket.AF_UNIX).connect(path)
        elif not os.access(path, os.W_OK) and (stat.S_ISDIR(mode) or not os.access(path, os.R_OK)):
            continue
        print(os.path.basename(path))
    except PermissionError:
        pass
"""


def as_user(user, group):
    return ["setpriv", f"--reuid={user}", f"--regid={group}", "--clear-groups"]


def reachable(relay, user, group):
    folders = [relay.folder / "run", relay.folder / "state"]
    paths = folders + [path for folder in folders for path in folder.rglob("*")]
    done = subprocess.run([*as_user(user, group), sys.executable, "-c", PROBE, *paths], check=True,
                          capture_output=True, text=True, cwd="/")
    return set(done.stdout.split())


@pytest.fixture
def bed(make_bed):
    """Not started. Anybody may enter the folder that holds run_dir and state_dir."""
    made = make_bed(start=False)
    relay = made.relay
    relay.folder.chmod(0o755)
    relay.config.chmod(0o644)
    made.ng_socket = relay.folder / "run/ng.sock"
    relay.config.write_text(relay.config.read_text() + f'\n[ng]\nsocket = "{made.ng_socket}"\n')
    return made


def test_sockets_and_state_are_closed_to_other_users(bed):
    bed.relay.start()
    assert bed.connect().works()
    assert reachable(bed.relay, OTHER, OTHER) == set()
    assert reachable(bed.relay, OTHER, 0) >= {"control.sock", "dataplane.sock", "ng.sock", "mcrelay.db"}
    assert "msrp-identity.pem" not in reachable(bed.relay, OTHER, 0)


def test_so_they_are_where_folders_and_files_were_left_open(bed):
    """As after a careless restore from a backup."""
    relay = bed.relay.start()
    bed.connect()
    for daemon in DAEMONS:
        relay.stop(daemon, signal.SIGKILL)
    for folder in (relay.folder / "run", relay.folder / "state"):
        for path in (folder, *folder.rglob("*")):
            path.chmod(0o777 if path.is_dir() else 0o666)
    # The dataplane maps the ledger's records as they are, so it takes none that a stranger could write.
    assert "another user can write in" in last_words(bed, "mcrelay-dataplane")
    shutil.rmtree(relay.folder / "run/ledger")
    bed.start_again()
    assert bed.connect().works()
    assert reachable(relay, OTHER, OTHER) == set()


def test_a_shared_folder_is_left_as_it_is_with_a_warning(bed):
    folder = bed.relay.folder / "run"
    folder.mkdir()
    folder.chmod(0o1777)
    bed.relay.start()
    assert stat.S_IMODE(folder.stat().st_mode) == 0o1777
    assert all(f"other users can create files in {folder}" in bed.relay.log(daemon) for daemon in DAEMONS)
    assert reachable(bed.relay, OTHER, OTHER) == {"run"}


def test_the_dataplane_follows_no_link_that_mcrelayd_s_user_could_leave(bed):
    relay = bed.relay.start()
    for daemon in DAEMONS:
        relay.stop(daemon)
    target = relay.folder / "root's own"
    files = [path for folder in ("run", "state") for path in (relay.folder / folder).rglob("*")
             if path.is_file() and not path.name.startswith(("mcrelay.db", "control.sock", "ng.sock"))]
    assert "dataplane.sock.lock" in [path.name for path in files]
    for path in files:
        path.unlink(missing_ok=True)
        path.symlink_to(target)
        relay.launch("mcrelay-dataplane")
        process = relay.processes["mcrelay-dataplane"]
        wait_for(lambda: process.poll() is not None or (relay.folder / "run/dataplane.sock").exists(),
                 "the dataplane to start or refuse")
        if relay.stop("mcrelay-dataplane") != 0:
            assert path.name in relay.log("mcrelay-dataplane").splitlines()[-1]
        assert not target.exists(), path.name
        path.unlink(missing_ok=True)


def launch_as(relay, daemon, user):
    """A copy, since the build may lie where that user cannot go."""
    program = relay.folder / daemon
    if not program.exists():
        shutil.copy(PROGRAMS[daemon], program)
        program.chmod(0o755)
    with open(relay.folder / f"{daemon}.log", "ab") as log:
        relay.processes[daemon] = subprocess.Popen(
            relay.host.command(*as_user(user, SERVICE_GROUP), program, "--config", relay.config),
            stdout=log, stderr=log, cwd="/")


def test_mcrelayd_needs_no_privilege_beside_a_root_dataplane(bed):
    relay = bed.relay
    state = relay.folder / "state"
    state.mkdir(0o750)
    shutil.chown(state, SERVICE_USER, SERVICE_GROUP)
    launch_as(relay, "mcrelay-dataplane", 0)
    wait_for((relay.folder / "run/dataplane.sock").exists, "the dataplane to make run_dir")
    launch_as(relay, "mcrelayd", SERVICE_USER)
    relay.start()

    status = pathlib.Path(f"/proc/{relay.processes['mcrelayd'].pid}/status").read_text()
    assert f"Uid:\t{SERVICE_USER}\t{SERVICE_USER}" in status and "CapPrm:\t0000000000000000" in status
    call = bed.connect()
    assert call.works() and bed.metrics()["mcrelay_store_up"] == 1
    assert ng.over_stream(bed.ng_socket, ng.request("ping")) == {"result": "pong"}
    assert reachable(relay, SIP_USER, SERVICE_GROUP) >= {"control.sock", "ng.sock"}
    assert reachable(relay, OTHER, OTHER) == set()

    for daemon, user in zip(DAEMONS, (SERVICE_USER, 0)):
        relay.stop(daemon, signal.SIGKILL)
        launch_as(relay, daemon, user)
        bed.start_again()
        assert bed.connect().works()
