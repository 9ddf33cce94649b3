import subprocess
import sys

from testbed.relay import ROOT


def test_a_short_soak_passes():
    command = [sys.executable, "-B", "-m", "soak", "--minutes", "0.2", "--kills", "6", "--seed", "1"]
    done = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Kills: mcrelayd 2, the dataplane 2, both 2" in done.stdout
