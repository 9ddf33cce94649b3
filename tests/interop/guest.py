"""A virtual machine with a NIC on each of some bridges, and a shell on its serial port."""

import os
import re
import select
import subprocess

from . import image

PATIENCE = 120
END_OF_COMMAND = re.compile(rb"exit status (\d+)\n")


class Guest:
    def __init__(self, switch, bridges, folder, options, nic="virtio-net-pci", boot_parameters="",
                 qemu=("qemu-system-x86_64",), flavour=image.CLOUD):
        """`options` are QEMU's, and give the memory and what to boot."""
        self._console = folder / "console.log"
        self._console.touch()
        command = [
            *qemu, "-accel", "tcg", "-nodefaults", "-display", "none", "-no-reboot",
            "-kernel", image.kernel(flavour), *options,
            # On a busy machine the check of the emulated timer can fail, and that is a panic.
            "-append", f"console=ttyS0 quiet panic=-1 no_timer_check mitigations=off {boot_parameters}",
            "-serial", f"file:{self._console}", "-serial", "stdio",
        ]
        for bridge in bridges:
            tap = f"tap-{bridge}"
            switch.ip(f"tuntap add {tap} mode tap", f"link set {tap} master {bridge} up")
            # Without a virtio header there are no offloads: the guest makes every checksum and segment.
            command += ["-netdev", f"tap,id={bridge},ifname={tap},script=no,downscript=no,vnet_hdr=off",
                        "-device", f"{nic},netdev={bridge},romfile="]
        self._qemu = subprocess.Popen(switch.command(*command), bufsize=0,
                                      stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def wait_until_booted(self):
        self._read_result("booting")

    def run(self, command):
        self._qemu.stdin.write(command.encode() + b"\n")
        return self._read_result(command)

    def _read_result(self, what):
        received = b""
        while not (end := END_OF_COMMAND.search(received)):
            ready, _, _ = select.select([self._qemu.stdout], [], [], PATIENCE)
            more = os.read(self._qemu.stdout.fileno(), 4096) if ready else b""
            if not more:
                # A late reply would be taken for that of the next command.
                self._qemu.kill()
                raise RuntimeError(f"{what}: the guest fell silent after {received!r}\n"
                                   f"{self._console.read_text()}")
            received += more
        output = received[:end.start()].decode()
        if int(end[1]) != 0:
            raise RuntimeError(f"{what}: exit status {int(end[1])}\n{output}")
        return output

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._qemu.kill()
        self._qemu.communicate()
