"""What `meson install` lays down. scripts/check-package runs the same files under systemd."""

import contextlib
import os
import re
import subprocess

import pytest

from testbed.network import Network
from testbed.relay import BUILD, DAEMONS, PROGRAMS, Relay
from testbed.sip_server import Program
from testbed.waiting import wait_for


def run(*words, **variables):
    """Any word on standard error is a failure: these tools exit 0 after a warning."""
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=120,
                          env={**os.environ, **variables})
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    root = tmp_path_factory.mktemp("root")
    run("meson", "install", "-C", BUILD, "--no-rebuild", "--destdir", root)
    folder = next(root.glob("**/bin/mcrelayd")).parents[1]
    for unit in folder.glob("lib/systemd/system/*.service"):
        unit.write_text(re.sub(r"(?m)^(Exec\w+=)", rf"\1{root}", unit.read_text()))
    return folder


@pytest.mark.parametrize("drop_in", [None, "uio", "af-xdp"])
def test_systemd_accepts_the_units(prefix, tmp_path, drop_in):
    units = [tmp_path / f"{daemon}.service" for daemon in DAEMONS]
    for unit in units:
        text = (prefix / "lib/systemd/system" / unit.name).read_text()
        if drop_in and "dataplane" in unit.name:
            text += (prefix / f"share/mcrelay/systemd/{drop_in}.conf").read_text()
        unit.write_text(text)
    run("systemd-analyze", "verify", "--recursive-errors=no", *units, MANPATH=str(prefix / "share/man"))


@pytest.mark.parametrize("daemon, most", [("mcrelayd", 20), ("mcrelay-dataplane", 35)])
def test_the_units_stay_hardened(prefix, daemon, most):
    """systemd scores exposure from 0 to 100."""
    run("systemd-analyze", "security", "--offline=true", f"--threshold={most}",
        prefix / f"lib/systemd/system/{daemon}.service")


def test_the_dataplane_listens_on_a_low_port_with_the_capabilities_of_its_unit(prefix):
    unit = (prefix / "lib/systemd/system/mcrelay-dataplane.service").read_text()
    granted = re.search(r"(?m)^CapabilityBoundingSet=(.*)", unit)[1].lower().replace("cap_", "+").split()
    interface = {"name": "access", "device": "eth0", "addresses": ["192.0.2.1/24"]}
    with Network() as network:
        host = network.add_host("relay")
        network.plug(host, "eth0")
        with Relay(host, {"interface": [interface], "msrp": {"port": 443}}) as relay:
            command = host.command("setpriv", f"--bounding-set=-all,{','.join(granted)}",
                                   str(PROGRAMS["mcrelay-dataplane"]), "--config", str(relay.config))
            with contextlib.closing(Program(command, relay.folder / "confined.log")) as dataplane:
                wait_for(lambda: dataplane.check_running() and "192.0.2.1:443" in host.run("ss", "-Hltn"),
                         "the dataplane to listen")


def test_the_sample_configuration_is_valid(prefix):
    for daemon in DAEMONS:
        run(prefix / "bin" / daemon, "--check", "--config", prefix / "share/mcrelay/mcrelay.toml")


@pytest.mark.parametrize("page, words", [
    ("mcrelayctl", ["mcrelayctl doctor", "--max-bytes"]),
    ("mcrelayd", ["--check"]),
    ("mcrelay-dataplane", ["--config"]),
    ("mcrelay.toml", ["huge_pages", "[[interface]]"]),
])
def test_man_shows_each_page(prefix, page, words):
    text = run("man", "--warnings", page, MANPATH=str(prefix / "share/man"), MANWIDTH="80", LC_ALL="C.UTF-8")
    assert [word for word in words if word not in text] == []


@pytest.mark.parametrize("line, expected", [
    ("mcrelayctl doc", ["doctor"]),
    ("mcrelayctl --socket x --json pre", ["pre-establish"]),
    ("mcrelayctl limit --max-t", ["--max-time"]),
    ("mcrelayctl show --so", ["--socket"]),
    ("mcrelayctl show --call-id li", []),
    ("mcrelayd --c", ["--check", "--config"]),
])
def test_bash_completes_commands_and_options(prefix, line, expected):
    program, *words = line.split()
    script = ('source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); '
              '_mcrelay "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}"')
    completion = prefix / "share/bash-completion/completions" / program
    assert run("bash", "-c", script, completion, prefix / "bin" / program, *words).split() == expected
