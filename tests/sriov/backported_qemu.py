"""QEMU from bookworm-backports, which emulates the Intel 82576. It is unpacked, and not installed."""

import os

from interop import image

PACKAGES = ("qemu-system-x86", "qemu-system-common", "qemu-system-data", "seabios")


def download(folder):
    """apt gets sources and lists of its own, so that this machine's stay as they are."""
    mirror = os.environ.get("DEBIAN_MIRROR") or "http://deb.debian.org/debian"
    (folder / "sources.list").write_text(
        f"deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] {mirror} bookworm-backports main\n")
    (folder / "lists/partial").mkdir(parents=True, exist_ok=True)
    apt = ["apt-get", "-o", f"Dir::Etc::SourceList={folder}/sources.list", "-o", "Dir::Etc::SourceParts=-",
           "-o", f"Dir::State::Lists={folder}/lists", "-o", f"Dir::Cache={folder}"]
    image.output_of(*apt, "update")
    image.output_of(*apt, "download", *(f"{name}/bookworm-backports" for name in PACKAGES), cwd=folder)


def command():
    root = image.unpack(image.CACHE / "qemu", download)
    firmware = ["-L", root / "usr/share/qemu", "-L", root / "usr/share/seabios"]
    return [root / "usr/bin/qemu-system-x86_64", *firmware]
