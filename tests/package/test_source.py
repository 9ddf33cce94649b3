"""The README's commands, on a fresh clone of the last commit in a minimal Debian."""

import subprocess

import pytest

from testbed.relay import ROOT

from .debian_root import minimal_debian


@pytest.fixture(scope="module")
def root():
    with minimal_debian() as made:
        # Under sudo, the checkout is another user's.
        subprocess.run(["git", "clone", "--quiet", "--upload-pack=git -c safe.directory='*' upload-pack",
                        ROOT.as_uri(), made.path / "mcrelay"], check=True)
        # Without this, packages such as Kamailio would start their daemons on this machine's network.
        made.write("usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n")
        (made.path / "usr/sbin/policy-rc.d").chmod(0o755)
        yield made


def test_the_demo_runs(root):
    root.run("cd /mcrelay; scripts/demo")


def test_the_demo_runs_on_what_meson_installs(root):
    root.run("cd /mcrelay; scripts/build; meson install -C build --no-rebuild")
    root.run_demo_on_installed_programs("/mcrelay/scripts")


def test_the_tests_pass(root):
    root.run("cd /mcrelay; scripts/test")
