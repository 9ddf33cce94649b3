"""Runs the SIP tests on the Kamailio of Debian 13, for scripts/check-kamailio."""

import contextlib
import glob
import os
import subprocess
import sys

from .debian_root import minimal_debian

PACKAGES = ("kamailio", "kamailio-extra-modules", "kamailio-xml-modules")


def main() -> int:
    with contextlib.ExitStack() as cleanup:
        root = os.environ.get("KAMAILIO_ROOT")
        root = root or cleanup.enter_context(minimal_debian(suite="trixie", packages=PACKAGES)).path
        tests = sorted(glob.glob("interop/test_sip_*.py"))
        return subprocess.run([sys.executable, "-B", "-m", "pytest", "-q", *tests, *sys.argv[1:]],
                              env={**os.environ, "KAMAILIO_ROOT": str(root)}).returncode


if __name__ == "__main__":
    sys.exit(main())
