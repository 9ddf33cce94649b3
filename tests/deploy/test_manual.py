"""The manual's reference pages against the code, in both directions. The metrics are in test_monitoring."""

import functools
import itertools
import os
import pathlib
import re
import shutil
import subprocess
from collections.abc import Iterator

import pytest

from testbed.api import messages
from testbed.network import Network
from testbed.relay import DAEMONS, PROGRAMS, ROOT, Relay

from .support import DEPLOY, code_in, page, rows_of, terms_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
INTERFACE = {"name": "access", "device": "eth0", "addresses": ["192.0.2.1/24"]}
OPTION = r"(?<![\w-])--[a-z]+(?:-[a-z]+)*(?![\w-])"


@pytest.fixture(scope="module")
def relay() -> Iterator[Relay]:
    with Network() as network, Relay(network.add_host("relay"), {"interface": [INTERFACE]}) as made:
        network.plug(made.host, "eth0")
        yield made.start()


def source(path: str) -> str:
    return (ROOT / path).read_text()


def strings_in(text: str) -> list[str]:
    return re.findall(r'"([^"]*)"', text)


def keys_in_the_code() -> set[str]:
    head, tables = source("common/config_keys.cpp").split("tables{")
    limits = strings_in(head.split("with_limits")[1])
    keys = set()
    for table, listed in re.findall(r'\{"([\w.]*)",\s*(\{.*?\}|with_limits\(.*?\))\}', tables, re.DOTALL):
        own = strings_in(listed) + limits * listed.startswith("with_limits")
        keys |= {f"{table}.{key}".lstrip(".") for key in own}
    return keys - {key.rpartition(".")[0] for key in keys}


def keys_in_the_manual() -> Iterator[tuple[str, str]]:
    """Each key under its full name, with its default if that is written as code."""
    for section in page("configuration").split("\n## ")[1:]:
        heading = section.split("\n")[0]
        if heading == "Warnings":
            continue
        tables = [name.strip("[]") for name in code_in(heading)]
        for row in rows_of(section):
            default = re.fullmatch(r"`([^`]*)`", row[1]) if len(row) == 3 else None
            for key in code_in(row[0]):
                is_whole = not tables or key.split(".")[0] in tables
                yield key if is_whole else f"{tables[0]}.{key}", default[1] if default else ""


def test_configuration_keys() -> None:
    documented = {key for key, _ in keys_in_the_manual()}
    # A class takes the limits too, as the page says in one sentence.
    classes = [key.removesuffix("dscp") for key in documented if key.endswith(".dscp")]
    limits = [key.removeprefix("limits.") for key in documented if key.startswith("limits.max_")]
    assert documented | set(map("".join, itertools.product(classes, limits))) == keys_in_the_code()


def test_writing_out_the_documented_defaults_changes_nothing(relay: Relay) -> None:
    def as_toml(key: str, value: str) -> str:
        is_plain = re.fullmatch(r"\d+|true|false|\[.*\]", value)
        return f"{key} = {value}\n" if is_plain else f'{key} = "{value}"\n'

    # The test's relay has folders and cores of its own, and no Redis.
    left_out = ("run_dir", "state_dir", "dataplane.cores", "store.redis_prefix")
    defaults = {key: value for key, value in keys_in_the_manual() if value and key not in left_out}
    of_interface = "".join(as_toml(key.removeprefix("interface."), defaults.pop(key))
                           for key in list(defaults) if key.startswith("interface."))
    others = "".join(itertools.starmap(as_toml, defaults.items()))
    assert "interface" not in others and "mtu = 1500" in of_interface and "timeouts.idle" in others

    bare = relay.config.read_text().replace("[dataplane]\n", "dataplane.")
    relay.config.write_text(others + bare + of_interface)
    reply = relay.ctl_json("reload")
    assert (reply["applied"], reply["needs_restart"], reply["notices"]) == ([], [], [])


def test_every_example_of_a_configuration_is_valid(tmp_path: pathlib.Path) -> None:
    interface = '[[interface]]\nname = "access"\ndevice = "eth1"\naddresses = ["192.0.2.1/24"]\n'
    for path in PAGES:
        for example in re.findall(r"^```toml\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE):
            file = tmp_path / f"{path.stem}.toml"
            file.write_text(example if "[[interface]]" in example else example + interface)
            done = subprocess.run([PROGRAMS["mcrelayd"], "--config", file, "--check"], capture_output=True)
            assert done.returncode == 0, done.stderr


@functools.cache
def help_of(program: str, *command: str) -> str:
    return subprocess.check_output([PROGRAMS[program], *command, "--help"], text=True, timeout=60)


def options_of(program: str, *command: str) -> set[str]:
    return set(re.findall(rf"^  (?:-h,)?({OPTION})", help_of(program, *command), re.MULTILINE))


def commands() -> set[str]:
    return set(re.findall(r"^  ([a-z]\S*)", help_of("mcrelayctl").split("Commands:")[1], re.MULTILINE))


def test_commands() -> None:
    assert {term.split()[0] for term in terms_of(page("cli", "Commands"))} == commands()


def test_options() -> None:
    documented = set(re.findall(OPTION, re.sub(r"`scripts/[^`]*`", "", page("cli"))))
    # The page describes the offerer's, and says that each has a twin.
    twins = {term.split()[0].split("[")[0] for term in terms_of(page("cli", "Options of `offer`"))}
    documented |= {option.replace("--from-", "--to-") for option in twins}
    of_commands = (options_of("mcrelayctl", command) for command in commands())
    assert documented == options_of("mcrelayctl").union(*of_commands)

    for daemon in DAEMONS:
        assert set(re.findall(OPTION, page("configuration"))) | {"--help"} == options_of(daemon)


def test_every_command_line_in_the_manual_has_a_real_command_and_its_options() -> None:
    in_code = re.compile(r"(?:^ *|`|sudo |-- )mcrelayctl ([a-z][^`|#\n;&)]*)", re.MULTILINE)
    for path in PAGES:
        for line in in_code.findall(path.read_text()):
            command = line.split()[0]
            assert command in commands(), f"{path.name}: {line}"
            known = options_of("mcrelayctl") | options_of("mcrelayctl", command)
            assert set(re.findall(OPTION, line)) <= known, f"{path.name}: {line}"


@pytest.mark.parametrize("name", ["cli", "messages", "networking", "pre-established"])
def test_the_examples_run_as_written(relay: Relay, tmp_path: pathlib.Path, name: str) -> None:
    for body in (DEPLOY / "examples").glob("*.sdp"):
        shutil.copy(body, tmp_path)
    script = "".join(re.findall(r"^```sh\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE))
    assert "mcrelayctl" in script
    search_path = f"{PROGRAMS['mcrelayctl'].parent.resolve()}:{os.environ['PATH']}"
    done = subprocess.run(relay.host.command("bash", "-euo", "pipefail", "-c", script), cwd=tmp_path,
                          env={"PATH": search_path, "MCRELAY_SOCKET": str(relay.socket)},
                          capture_output=True, timeout=60)
    for call_id in {session["call_id"] for session in relay.ctl_json("list")}:
        relay.ctl("delete", "--call-id", call_id)
    assert (done.returncode, done.stderr) == (0, b"")


def values_of(enum: str) -> set[str]:
    """As mcrelayctl prints them."""
    unspecified, *names = getattr(messages(), enum).keys()
    return {name.removeprefix(unspecified.removesuffix("UNSPECIFIED")).lower().replace("_", "-")
            for name in names}


def test_calls() -> None:
    calls = set(messages().DESCRIPTOR.services_by_name["Relay"].methods_by_name)
    assert terms_of(page("api", "Calls")) == calls


def test_errors() -> None:
    code = "".join(path.read_text() for path in (ROOT / "control/api").glob("*.cpp"))
    first_table = page("api", "Errors").split("\nA refusal")[0]
    assert terms_of(first_table) == set(re.findall(r"grpc::([A-Z_]+)\b", code))


def test_events_and_other_enums() -> None:
    assert terms_of(page("api", "Events")) == values_of("EventType")
    assert terms_of(page("api", "End reasons")) == values_of("EndReason")
    assert terms_of(page("diagnosis", "Findings")) == values_of("FindingKind")
    assert terms_of(page("pre-established", "Communications")) == values_of("CommunicationState")


def test_drop_reasons() -> None:
    reasons = set(re.findall(r"^ +REASON\((\w+)\)", source("common/drop_reason.hpp"), re.MULTILINE))
    assert terms_of(page("monitoring", "Drop reasons")) == reasons


def anchors_of(path: pathlib.Path) -> set[str]:
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere() -> None:
    broken = []
    for path in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", path.read_text()):
            target = path.parent / file if file else path
            if not target.exists() or anchor and anchor not in anchors_of(target):
                broken.append(f"{path.name}: {file}#{anchor}")
    assert broken == []
