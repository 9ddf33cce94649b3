"""The alerts and the dashboard, against a Prometheus that scrapes the relay."""

import contextlib
import itertools
import json
import re
import socket
import subprocess
import urllib.parse
from collections.abc import Iterator
from typing import Any, NamedTuple

import pytest

from testbed import bodies, ng
from testbed.network import Network
from testbed.pair import REDIS_PASSWORD, Redis
from testbed.relay import ROOT, Relay
from testbed.waiting import wait_for

from . import prometheus
from .support import DEPLOY, Client, Tunnel, code_in, documents_in, fetch, page, rows_of, terms_of

INSTANCE = "127.0.0.1:9464"
SETTINGS = {
    "dataplane": {"max_sessions": 100},
    "interface": [{"name": "access", "device": "eth0", "addresses": ["192.0.2.1/24"]}],
    "metrics": {"listen": INSTANCE},
    "ng": {"listen": "127.0.0.1:2223"},
}
RULES = [rule for group in documents_in(DEPLOY / "prometheus/alerts.yml")[0]["groups"]
         for rule in group["rules"]]
DASHBOARD = json.loads((DEPLOY / "grafana/mcrelay.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
OFFER = bodies.sdp("192.0.2.10", bodies.tunnel_line(5000))


class Site(NamedTuple):
    network: Network
    relay: Relay
    plug: str
    server: prometheus.Prometheus
    tunnel: Tunnel
    redis: Redis

    def scrape(self) -> str:
        return fetch(self.relay.host, f"http://{INSTANCE}/metrics").decode()


def try_offer(relay: Relay) -> bool:
    return relay.try_ctl("offer", "--call-id", "refused", "--from-tag", "a", body=OFFER).returncode == 0


def make_each_kind_of_request(relay: Relay) -> None:
    """A series of requests exists only once there has been such a request."""
    relay.launch("mcrelayd")
    wait_for(lambda: b"dataplane" in relay.try_ctl("status").stderr, "mcrelayd to miss its dataplane")
    assert not try_offer(relay)
    relay.start()
    relay.ctl("drain")
    assert not try_offer(relay)
    relay.ctl("drain", "--cancel")
    with relay.host.socket(socket.AF_INET, socket.SOCK_DGRAM) as connection:
        connection.connect(("127.0.0.1", 2223))
        ask, name = ng.UdpClient(connection), {"call_id": "ng", "from_tag": "a"}
        assert ask("offer", "", sdp=OFFER, **name)["result"] == "ok"
        answer = bodies.sdp("192.0.2.20", bodies.tunnel_line(6000))
        assert ask("answer", "", sdp=answer, to_tag="b", **name)["result"] == "ok"


@pytest.fixture(scope="module")
def site(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Site]:
    with contextlib.ExitStack() as cleanup:
        network = cleanup.enter_context(Network())
        host = network.add_host("relay")
        plug = network.plug(host, "eth0")
        alice = Client(network.add_host("alice"), "192.0.2.10")
        bob = Client(network.add_host("bob"), "192.0.2.20")
        for client in (alice, bob):
            network.plug(client.host, "eth0", (f"{client.address}/24",))
        redis = cleanup.enter_context(contextlib.closing(Redis(network)))
        store = {"redis": f"unix://:{urllib.parse.quote(REDIS_PASSWORD, safe='')}@{redis.socket}"}
        relay = cleanup.enter_context(Relay(host, {**SETTINGS, "store": store}))
        make_each_kind_of_request(relay)
        tunnel = Tunnel(relay.ctl, "c1", alice, bob)
        server = cleanup.enter_context(prometheus.running(host, tmp_path_factory.mktemp("prometheus")))
        yield Site(network, relay, plug, server, tunnel, redis)


def promtool(*words: str, given: str = "") -> str:
    done = subprocess.run(["promtool", *words], input=given, capture_output=True, text=True, timeout=60,
                          cwd=DEPLOY / "prometheus")
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def as_grafana_sends(query: str) -> str:
    return query.replace("$instance", INSTANCE).replace("$__rate_interval", "1m")


def unknown_names(site: Site, query: str, shown_labels: list[str]) -> set[str]:
    """The metrics, labels and values of labels that a query and its text name and the relay lacks."""
    found = {selector: site.server.query(selector) for selector in prometheus.selectors_in(query)}
    labels = {label for result in found.values() for series in result for label in series}
    unknown = {selector for selector, result in found.items() if not result}
    # No request can be made to fail in this way, so its name is looked up in the source.
    if '"internal"' in (ROOT / "control/service/request_observer.hpp").read_text():
        unknown.discard('mcrelay_api_requests_total{status="internal"}')
    return unknown | ({*shown_labels, *prometheus.grouping_labels_in(query)} - labels)


def test_each_alert_fires_in_its_unit_test() -> None:
    promtool("check", "config", "--lint-fatal", "prometheus.yml")
    promtool("test", "rules", "alerts_test.yml")
    cases = documents_in(DEPLOY / "prometheus/alerts_test.yml")[0]["tests"]
    fired = {check["alertname"] for case in cases for check in case["alert_rule_test"]
             if check.get("exp_alerts")}
    assert fired == {rule["alert"] for rule in RULES}


def test_the_manual_has_each_alert_under_its_severity() -> None:
    for severity in ("critical", "warning"):
        alerts = {rule["alert"] for rule in RULES if rule["labels"]["severity"] == severity}
        assert terms_of(page("alerts", severity.title())) == alerts


def test_promtool_finds_nothing_in_the_metrics(site: Site) -> None:
    assert promtool("check", "metrics", given=site.scrape()) == ""


def test_the_manual_has_each_metric_with_its_labels(site: Site) -> None:
    served: dict[str, set[str]] = {}
    for family in site.scrape().split("# TYPE ")[1:]:
        served[family.split()[0]] = set(re.findall(r'(\w+)="', family)) - {"le"}
    rows = rows_of(page("monitoring", "Metrics"))
    assert {name.strip("`"): set(code_in(labels)) for name, labels, _ in rows} == served
    assert all(name.startswith("mcrelay_") for name in served)


def test_a_misspelt_name_is_found(site: Site) -> None:
    query = 'sum by (knid) (rate(mcrelay_sessions{state=~"active|blokced"}[5m])) / mcrealy_max_sessions > 1'
    assert unknown_names(site, query, ["instance", "device"]) == {
        "knid", 'mcrelay_sessions{state="blokced"}', "mcrealy_max_sessions", "device"}


def test_the_alerts_name_only_what_the_relay_serves(site: Site) -> None:
    for rule in RULES:
        shown = re.findall(r"\$labels\.(\w+)", rule["annotations"]["summary"])
        assert not unknown_names(site, rule["expr"], shown), rule["alert"]


def test_prometheus_evaluates_every_rule_and_a_sound_relay_raises_none(site: Site) -> None:
    def health() -> dict[str, str]:
        groups = site.server.get("rules")["groups"]
        return {rule["name"]: rule["health"] for group in groups for rule in group["rules"]}

    wait_for(lambda: "unknown" not in health().values(), "every rule to be evaluated")
    assert health() == {rule["alert"]: "ok" for rule in RULES}
    assert site.server.alerts() == set()


def test_every_panel_shows_something(site: Site) -> None:
    # Two panels leave out the reasons that are zero.
    assert site.tunnel.carries()
    site.tunnel.send(key=9)
    with site.tunnel.caller.host.socket(socket.AF_INET, socket.SOCK_STREAM) as stranger:
        stranger.settimeout(15)
        stranger.connect((site.tunnel.relay_address, 2855))
        stranger.sendall(b"MSRP tx01 SEND\r\nTo-Path: msrp://192.0.2.1:2855/none;tcp\r\n"
                         b"From-Path: msrp://192.0.2.10:9/a;tcp\r\nMessage-ID: m001\r\n-------tx01$\r\n")
        assert stranger.recv(1000).startswith(b"MSRP tx01 481")

    for target in TARGETS:
        query = as_grafana_sends(target["expr"])
        shown = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
        assert not unknown_names(site, query, shown)
        result = wait_for(lambda: site.server.query(query), f"a result of {query}")
        assert all(label in series for series in result for label in shown), query


def test_the_dashboard_offers_the_relay_to_choose(site: Site) -> None:
    (variable,) = (each for each in DASHBOARD["templating"]["list"] if each["type"] == "query")
    ((selector, label),) = re.findall(r"label_values\((.*), (\w+)\)", variable["query"])
    assert site.server.get(f"label/{label}/values", **{"match[]": selector}) == [INSTANCE]


def test_panels_have_their_own_numbers_and_places() -> None:
    def cells(place: Any) -> Iterator[tuple[int, int]]:
        return itertools.product(range(place["x"], place["x"] + place["w"]),
                                 range(place["y"], place["y"] + place["h"]))

    panels = DASHBOARD["panels"]
    taken = [cell for panel in panels for cell in cells(panel["gridPos"])]
    assert len(set(taken)) == len(taken) and max(column for column, _ in taken) < 24
    assert len({panel["id"] for panel in panels}) == len(panels)


def test_real_faults_raise_their_alerts(site: Site) -> None:
    def raised(*names: str) -> None:
        wait_for(lambda: site.server.alerts() == {f"Mcrelay{name}" for name in names}, f"the alerts {names}")

    site.relay.ctl("demote")
    raised("NoActiveNode")
    site.relay.ctl("promote")
    raised()

    site.redis.kill()
    site.network.switch.ip(f"link set {site.plug} down")
    site.relay.ctl("drain")
    good = site.relay.config.read_text()
    site.relay.config.write_text("misspelt = 1\n" + good)
    assert site.relay.try_ctl("reload").returncode == 1
    raised("RedisBehind", "LinkDown", "LeftDraining", "ReloadRefused")

    site.relay.config.write_text(good)
    site.relay.ctl("reload")
    site.relay.ctl("drain", "--cancel")
    site.relay.stop("mcrelay-dataplane")
    raised("RedisBehind", "DataplaneDown")
    assert not try_offer(site.relay)
    raised("RedisBehind", "DataplaneDown", "RequestsFailing")

    site.relay.stop("mcrelayd")
    wait_for(lambda: "McrelayDown" in site.server.alerts(), "McrelayDown")
