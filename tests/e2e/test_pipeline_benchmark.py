"""It builds the pipeline by itself, so no other test would notice if it stopped working."""

import json
import subprocess

from testbed.relay import BUILD


def test_it_runs_and_reports_each_stage():
    command = [BUILD / "tests/bench/programs/pipeline", "--benchmark_filter=^keyed/1/",
               "--benchmark_format=json"]
    (run,) = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)["benchmarks"]
    assert "error_message" not in run and {"parse", "find", "check", "meter", "rewrite"} <= run.keys()
