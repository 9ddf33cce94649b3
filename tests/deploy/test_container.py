"""The image's recipe and the manifests, as far as they can be tried without an engine or a cluster."""

import contextlib
import json
import pathlib
import re
import signal
import subprocess
from collections.abc import Iterator
from typing import Any

import pytest
from kubernetes.client import models

from testbed.network import Network
from testbed.relay import CORES, ROOT
from testbed.waiting import wait_for

from .pod import Pod
from .support import DEPLOY, Client, Tunnel, documents_in, fetch

RECIPE = (DEPLOY / "container/Containerfile").read_text()
CONFIG_MAP, SERVICE, STATEFUL_SET = documents_in(DEPLOY / "container/relay.yaml")
PLUGIN_CONFIG, ATTACHMENT = documents_in(DEPLOY / "container/sriov.yaml")
TEMPLATE = STATEFUL_SET["spec"]["template"]
SERVER, MCRELAYD, DATAPLANE = TEMPLATE["spec"]["containers"]
RESOURCE = ATTACHMENT["metadata"]["annotations"]["k8s.v1.cni.cncf.io/resourceName"]
DEVICE_VARIABLE = "PCIDEVICE_" + re.sub(r"\W", "_", RESOURCE.upper())
PLAIN_TYPES = {"str": (str,), "int": (int,), "bool": (bool,), "object": (str, int)}


def checked(value: Any, kind: str) -> Any:
    """The client's own reader passes over unknown fields and converts wrong types, so this one is strict."""
    if kind in PLAIN_TYPES:
        assert type(value) in PLAIN_TYPES[kind], f"{value!r} is no {kind}"
        return value
    if items := re.fullmatch(r"list\[(.*)\]", kind):
        assert isinstance(value, list), f"{value!r} is no list"
        return [checked(item, items[1]) for item in value]
    if entries := re.fullmatch(r"dict\(str, (.*)\)", kind):
        return {key: checked(entry, entries[1]) for key, entry in value.items()}
    model = getattr(models, kind)
    fields = {written: name for name, written in model.attribute_map.items()}
    assert set(value) <= set(fields), f"{kind} has no {set(value) - set(fields)}"
    # The model refuses to go without a required field.
    return model(**{fields[key]: checked(entry, model.openapi_types[fields[key]])
                    for key, entry in value.items()})


def test_the_manifests_fit_the_schema() -> None:
    for document in (CONFIG_MAP, SERVICE, STATEFUL_SET, PLUGIN_CONFIG):
        checked(document, "V1" + document["kind"])
    checked(ATTACHMENT["metadata"], "V1ObjectMeta")
    for mistake in ({"name": "a", "livelinessProbe": {}}, {"name": 1}, {"image": "a"}):
        with pytest.raises((AssertionError, ValueError)):
            checked(mistake, "V1Container")


def test_the_manifests_agree_with_each_other() -> None:
    (pool,) = json.loads(PLUGIN_CONFIG["data"]["config.json"])["resourceList"]
    assert RESOURCE == f"{pool['resourcePrefix']}/{pool['resourceName']}"
    assert RESOURCE in DATAPLANE["resources"]["limits"]
    network = TEMPLATE["metadata"]["annotations"]["k8s.v1.cni.cncf.io/networks"]
    assert network == ATTACHMENT["metadata"]["name"] == json.loads(ATTACHMENT["spec"]["config"])["name"]

    spec = STATEFUL_SET["spec"]
    assert spec["selector"]["matchLabels"] == SERVICE["spec"]["selector"] == TEMPLATE["metadata"]["labels"]
    assert spec["serviceName"] == SERVICE["metadata"]["name"]
    volumes = [*TEMPLATE["spec"]["volumes"], *(claim["metadata"] for claim in spec["volumeClaimTemplates"])]
    mounts = [mount for container in (SERVER, MCRELAYD, DATAPLANE) for mount in container["volumeMounts"]]
    assert {mount["name"] for mount in mounts} == {volume["name"] for volume in volumes}


def test_the_recipe_agrees_with_the_repository_and_the_manifest() -> None:
    sources = [path for line in re.findall(r"^COPY (.*)", RECIPE, re.MULTILINE) for path in line.split()[:-1]]
    assert all((ROOT / path).exists() for path in sources)
    (packed,) = re.findall(r'^cp -a (.*) "\$source"', (ROOT / "scripts/package").read_text(), re.MULTILINE)
    assert set(packed.split()) <= set(sources)

    user, group = MCRELAYD["securityContext"]["runAsUser"], TEMPLATE["spec"]["securityContext"]["fsGroup"]
    assert f"useradd --uid {user} --gid {group} " in RECIPE
    (version,) = re.findall(r"^  version: '(.*)'", (ROOT / "meson.build").read_text(), re.MULTILINE)
    assert MCRELAYD["image"] == DATAPLANE["image"] == f"mcrelay:{version}"


@pytest.fixture
def network() -> Iterator[Network]:
    with Network() as made:
        yield made


@pytest.fixture
def pod(network: Network, tmp_path: pathlib.Path) -> Iterator[Pod]:
    """A veth stands in for the virtual function, and ordinary memory for huge pages."""
    host = network.add_host("pod")
    network.plug(host, "eth0", ("198.51.100.7/24",), bridge="cluster")
    host.ip("route add default via 198.51.100.1")
    network.plug(host, "net1")
    # The dataplane would set these on a Linux interface, but a container's /proc/sys is read-only.
    host.set_sysctl("ipv4/conf/net1/rp_filter", 1)
    host.set_sysctl("ipv6/conf/net1/disable_ipv6", 1)
    with contextlib.closing(Pod(host, tmp_path, TEMPLATE["spec"], "198.51.100.7")) as made:
        made.allotted["dataplane"][DEVICE_VARIABLE] = "net1"
        configure(made)
        yield made


def configure(pod: Pod, more: str = "") -> None:
    text = CONFIG_MAP["data"]["mcrelay.toml"].replace("huge_pages = true", "huge_pages = false")
    (pod.volume("config") / "mcrelay.toml").write_text(text + more)


def passes(pod: Pod, probe: str) -> bool:
    action = MCRELAYD[probe]
    if "exec" in action:
        return pod.run("mcrelayd", *action["exec"]["command"]).returncode == 0
    ports = {port["name"]: port["containerPort"] for port in MCRELAYD["ports"]}
    request = action["httpGet"]
    try:
        return bool(fetch(pod.host, f"http://{pod.address}:{ports[request['port']]}{request['path']}"))
    except OSError:
        return False


def wait_until_ready(pod: Pod) -> None:
    def is_ready() -> bool:
        for name, process in pod.processes.items():
            assert process.poll() is None, pod.log(name)
        return passes(pod, "startupProbe") and passes(pod, "readinessProbe")

    wait_for(is_ready, "the pod to be ready", seconds=60)


def test_the_life_of_a_pod(pod: Pod, network: Network) -> None:
    def ctl(*words: str, body: bytes = b"") -> bytes:
        done = pod.run("server", "mcrelayctl", *words, body=body)
        assert done.returncode == 0, done.stderr
        return done.stdout

    # Bob is behind the relay's gateway, which the pod's own default route must not displace.
    alice = Client(network.add_host("alice"), "192.0.2.10")
    bob = Client(network.add_host("bob"), "203.0.113.20")
    network.plug(alice.host, "eth0", (f"{alice.address}/24",))
    network.plug(bob.host, "eth0", ("192.0.2.254/24", f"{bob.address}/32"))

    pod.start("mcrelayd")
    wait_for(lambda: "waiting" in pod.log("mcrelayd"), "mcrelayd's container to wait for the other")
    assert not passes(pod, "startupProbe") and not passes(pod, "readinessProbe")
    pod.start("dataplane")
    wait_until_ready(pod)
    assert "other users" not in pod.log("dataplane") + pod.log("mcrelayd")
    tunnel = Tunnel(ctl, "c1", alice, bob)
    assert tunnel.carries()

    pod.stop("dataplane", signal.SIGKILL)
    wait_for(lambda: not passes(pod, "readinessProbe"), "the pod to be unready")
    assert passes(pod, "livenessProbe")
    pod.start("dataplane")
    wait_until_ready(pod)
    assert tunnel.carries() and json.loads(ctl("--json", "show", "--call-id", "c1"))["used_bytes"] == 200

    configure(pod, "[limits]\nmax_bytes = 5000\n")
    assert b"limits.max_bytes" in pod.run("dataplane", "mcrelay-start", "reload").stdout
    configure(pod, "[limits]\nmax_byte = 5000\n")
    assert b'unknown key "max_byte"' in pod.run("dataplane", "mcrelay-start", "reload").stderr
    pod.stop("mcrelayd", signal.SIGKILL)
    assert not passes(pod, "livenessProbe") and tunnel.carries()
    pod.start("mcrelayd")
    wait_until_ready(pod)

    # A failed liveness probe runs mcrelayd's hook alone.
    assert pod.run("mcrelayd", *MCRELAYD["lifecycle"]["preStop"]["exec"]["command"]).returncode == 0
    assert not json.loads(ctl("--json", "status"))["draining"]

    hooks = [subprocess.Popen(pod.command(each["name"], *each["lifecycle"]["preStop"]["exec"]["command"]))
             for each in (MCRELAYD, DATAPLANE)]
    wait_for(lambda: bool(json.loads(ctl("--json", "status"))["draining"]), "the drain")
    assert tunnel.carries() and [hook.poll() for hook in hooks] == [None, None]
    ctl("delete", "--call-id", "c1")
    assert [hook.wait(timeout=15) for hook in hooks] == [0, 0]
    assert (pod.stop("mcrelayd"), pod.stop("dataplane")) == (0, 0)


def test_the_entry_point_fills_in_the_configuration_or_says_what_is_missing(pod: Pod) -> None:
    def attempt(**environment: str) -> str:
        pod.allotted["dataplane"] = environment
        return pod.run("dataplane", "mcrelay-start", "reload").stderr.decode()

    (pod.volume("config") / "mcrelay.toml").write_text(CONFIG_MAP["data"]["mcrelay.toml"])
    assert f"the environment has no {DEVICE_VARIABLE}" in attempt()
    for workers in ("0", "many", str(len(CORES) + 1)):
        assert f"must be from 1 to {len(CORES)}" in attempt(MCRELAY_WORKERS=workers)
    assert not (pod.volume("run") / "mcrelay.toml").exists()

    # The file is written only if the dataplane finds it valid, here with huge pages and a PCI address.
    attempt(MCRELAY_WORKERS=str(len(CORES[-2:])), **{DEVICE_VARIABLE: "0000:3b:02.1"})
    written = (pod.volume("run") / "mcrelay.toml").read_text()
    assert f"cores = [{','.join(map(str, CORES[-2:]))}]" in written and 'device = "0000:3b:02.1"' in written


def test_a_container_that_waits_for_the_other_can_be_stopped(pod: Pod) -> None:
    pod.start("mcrelayd")
    wait_for(lambda: "waiting" in pod.log("mcrelayd"), "mcrelayd's container to wait")
    assert pod.stop("mcrelayd") == 0
