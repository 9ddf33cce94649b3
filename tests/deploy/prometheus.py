"""A real Prometheus with the shipped configuration, and what a query names."""

import contextlib
import json
import pathlib
import re
import shutil
import subprocess
import urllib.error
import urllib.parse
from collections.abc import Iterator
from typing import Any

from testbed.network import Host
from testbed.waiting import wait_for

from .support import DEPLOY, documents_in, fetch

ADDRESS = "127.0.0.1:9090"
OPERATORS = {"and", "or", "unless", "bool"}
GROUPING = r"\b(?:by|without|on|ignoring)\s*\(([^)]*)\)"


class Prometheus:
    def __init__(self, host: Host, process: subprocess.Popen[bytes], log: pathlib.Path) -> None:
        self._host, self._process, self._log = host, process, log

    def get(self, path: str, **parameters: str) -> Any:
        url = f"http://{ADDRESS}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        return json.loads(fetch(self._host, url))["data"]

    def query(self, text: str) -> list[dict[str, str]]:
        """The labels of each series in the result."""
        return [series["metric"] for series in self.get("query", query=text)["result"]]

    def alerts(self) -> set[str]:
        """Those whose condition holds, whether or not it has held for long enough to fire."""
        return {alert["labels"]["alertname"] for alert in self.get("alerts")["alerts"]}

    def has_scraped(self) -> bool:
        assert self._process.poll() is None, self._log.read_text()
        try:
            return bool(self.query("count_over_time(mcrelay_ready[1m]) > 1"))
        except urllib.error.URLError:
            return False


@contextlib.contextmanager
def running(host: Host, folder: pathlib.Path) -> Iterator[Prometheus]:
    (settings,) = documents_in(DEPLOY / "prometheus/prometheus.yml")
    settings["global"] = {"scrape_interval": "200ms", "evaluation_interval": "200ms"}
    (folder / "prometheus.yml").write_text(json.dumps(settings))
    shutil.copy(DEPLOY / "prometheus/alerts.yml", folder)
    command = host.command("prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data",
                           f"--web.listen-address={ADDRESS}", "--scrape.discovery-reload-interval=100ms")
    log_path = folder / "prometheus.log"
    with open(log_path, "wb") as log, subprocess.Popen(command, cwd=folder, stderr=log) as process:
        try:
            server = Prometheus(host, process, log_path)
            wait_for(server.has_scraped, "Prometheus to scrape the relay", seconds=60)
            yield server
        finally:
            process.kill()


def selectors_in(query: str) -> Iterator[str]:
    """Each metric that a query names, alone and then with each value that it gives for a label."""
    bare = re.sub(GROUPING + r"|\[\w+\]", "", query)
    for name, matchers in re.findall(r"\b([a-zA-Z_]\w*)\b(?!\s*\()(?:\{([^}]*)\})?", bare):
        if name not in OPERATORS:
            yield name
            for label, values in re.findall(r'(\w+)\s*[=!]~?=?\s*"([^"]*)"', matchers):
                yield from (f'{name}{{{label}="{value}"}}' for value in values.split("|"))


def grouping_labels_in(query: str) -> set[str]:
    return set(re.findall(r"\w+", " ".join(re.findall(GROUPING, query))))
