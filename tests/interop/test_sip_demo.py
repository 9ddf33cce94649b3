"""scripts/demo --sip as a newcomer runs it."""

import os
import pathlib
import re
import subprocess
import tempfile

from testbed.relay import BUILD, ROOT


def test_the_demo_shows_a_call_and_leaves_nothing():
    # A socket's path would be too long under tmp_path.
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "MCRELAY_BUILD": str(BUILD), "TMPDIR": folder}
        with subprocess.Popen([ROOT / "scripts/demo", "--sip"], env=environment, text=True,
                              stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as demo:
            output = demo.stdout.read()

        assert demo.returncode == 0, output
        assert re.search(r"\* <gre-tunnel-key>4711</gre-tunnel-key> +<gre-tunnel-key>\d+<", output)
        assert output.count("receives a BYE") == 2 and "Every check passed." in output
        assert not os.listdir(folder)
        assert not list(pathlib.Path("/run/netns").glob(f"mcrelay-{demo.pid}-*"))
