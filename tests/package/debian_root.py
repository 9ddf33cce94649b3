"""A minimal Debian in a folder."""

import contextlib
import os
import pathlib
import shutil
import subprocess
import tempfile

# The mounts and the processes are in namespaces that end with the command.
ENTER = """
mount --bind "$0" "$0"
mount -t proc proc "$0/proc"
mount -t sysfs -o ro sysfs "$0/sys"
mount -t tmpfs -o mode=755 tmpfs "$0/run"
mount --rbind /dev "$0/dev"
exec chroot "$0" env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin HOME=/root DEBIAN_FRONTEND=noninteractive \
    sh -ec "$1"
"""
# Where the demo looks for each program in a build folder.
LINK_PROGRAMS = """
mkdir -p /installed/control/cli /installed/dataplane
ln -sf "$(command -v mcrelayd)" /installed/control
ln -sf "$(command -v mcrelayctl)" /installed/control/cli
ln -sf "$(command -v mcrelay-dataplane)" /installed/dataplane
"""


class Root:
    def __init__(self, path, suite="bookworm", packages=()):
        self.path = path
        mirror = os.environ.get("DEBIAN_MIRROR")
        included = [f"--include={','.join(packages)}"] if packages else []
        subprocess.run(["debootstrap", "--variant=minbase", *included, suite, path, *filter(None, [mirror])],
                       check=True)
        shutil.copy("/etc/hosts", path / "etc")
        self.write("etc/dpkg/dpkg.cfg.d/unsafe-io", "force-unsafe-io\n")

    def write(self, name, text):
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        (self.path / name).write_text(text)

    def run(self, script):
        subprocess.run(["unshare", "--mount", "--ipc", "--uts", "--pid", "--kill-child",
                        "sh", "-ec", ENTER, self.path, script], stdin=subprocess.DEVNULL, check=True)

    def run_demo_on_installed_programs(self, scripts):
        self.run(f"{LINK_PROGRAMS} MCRELAY_BUILD=/installed {scripts}/demo")


@contextlib.contextmanager
def minimal_debian(**options):
    # /tmp is often mounted without devices, or in memory.
    with tempfile.TemporaryDirectory(prefix="mcrelay-root-", dir="/var/tmp") as folder:
        yield Root(pathlib.Path(folder) / "root", **options)
