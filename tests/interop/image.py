"""One of Debian's kernels, and an initramfs with some of its modules and some of this machine's programs."""

import pathlib
import re
import shutil
import subprocess
import tempfile

from testbed.relay import ROOT

CACHE = ROOT / "build/interop"
PACKAGES = CACHE / "packages"
# Debian's kernels. The cloud one is small, and lacks the drivers of most real NICs.
CLOUD, FULL = "linux-image-cloud-amd64", "linux-image-amd64"
SHELL = pathlib.Path(__file__).with_name("shell")
TUNNEL_MODULES = ("virtio_pci", "virtio_net", "ip_gre", "ip6_gre", "fou", "fou6")
HOST_PROGRAMS = ("ip", "ping")


def output_of(*words, **options):
    done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, words))}: {done.stderr.strip()}")
    return done.stdout


def unpack(place, download):
    """Fills the place, once, with the packages that `download` puts in a folder."""
    if place.exists():
        return place
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as name:
        folder = pathlib.Path(name)
        try:
            download(folder)
        except RuntimeError:
            # Old kernels soon leave the mirrors, and containers often come without package lists.
            output_of("apt-get", "update")
            download(folder)
        for package in folder.glob("*.deb"):
            output_of("dpkg-deb", "-x", package, folder / "unpacked")
        (folder / "unpacked").rename(place)
    # Under sudo, the cache must not keep the user from removing build/.
    output_of("chown", "-R", f"--reference={ROOT}", CACHE)
    return place


def unpack_packages(flavour=CLOUD):
    """Installing either package would rebuild this machine's own boot files."""
    def download(folder):
        kernel = re.search(r"Depends: (\S+)", output_of("apt-cache", "depends", flavour))
        if not kernel:
            raise RuntimeError(f"apt does not know {flavour}")
        output_of("apt-get", "download", kernel[1], "busybox-static", cwd=folder)

    return unpack(PACKAGES if flavour == CLOUD else CACHE / flavour, download)


def kernel(flavour=CLOUD):
    return next(unpack_packages(flavour).glob("boot/vmlinuz-*"))


def modules_in_load_order(names, flavour=CLOUD):
    modules = unpack_packages(flavour).glob("lib/modules/**/*.ko")
    files = {path.stem.replace("-", "_"): path for path in modules}

    def with_dependencies(name):
        path = files[name.replace("-", "_")]
        dependencies = re.search(rb"\0depends=([^\0]*)", path.read_bytes())[1].decode()
        for dependency in filter(None, dependencies.split(",")):
            yield from with_dependencies(dependency)
        yield path

    return list(dict.fromkeys(path for name in names for path in with_dependencies(name)))


def make_initramfs(folder, modules=TUNNEL_MODULES, programs=None, flavour=CLOUD):
    """`programs` maps paths in the guest to programs or plug-ins here, which bring their libraries."""
    busybox = unpack_packages(flavour) / "bin/busybox"
    files = {"init": SHELL.with_name("init"), "shell": SHELL, "bin/busybox": busybox}
    for position, module in enumerate(modules_in_load_order(modules, flavour)):
        files[f"modules/{position:02}-{module.name}"] = module
    programs = {f"sbin/{name}": shutil.which(name) for name in HOST_PROGRAMS} | (programs or {})
    for name, program in programs.items():
        files[name] = program
        files.update((library[1:], library) for library in re.findall(r"/\S+", output_of("ldd", program)))

    root = folder / "root"
    for name, source in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, root / name)
    for name in ("dev", "proc", "sys", "run"):
        (root / name).mkdir(parents=True)
    (root / "bin/sh").symlink_to("busybox")

    archive = folder / "initramfs.cpio"
    names = "".join(f"{path.relative_to(root)}\n" for path in sorted(root.rglob("*")))
    subprocess.run([files["bin/busybox"], "cpio", "-o", "-H", "newc", "-F", archive],
                   input=names, text=True, cwd=root, check=True)
    return archive
