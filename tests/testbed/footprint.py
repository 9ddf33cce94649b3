"""What a running process holds, as /proc shows it."""

import os
import pathlib
import re

# A sanitizer keeps what is freed and adds memory of its own, so scripts/sanitize bounds no memory.
IS_SANITIZED = "MCRELAY_SANITIZED" in os.environ


def bounded_memory(pid: int, *fields: str) -> int:
    return 0 if IS_SANITIZED else status_bytes(pid, *fields)


def status_bytes(pid: int, *fields: str) -> int:
    """The sum of those lines of its status, such as VmSize."""
    status = pathlib.Path(f"/proc/{pid}/status").read_text()
    return 1024 * sum(map(int, re.findall(rf"^(?:{'|'.join(fields)}):\s*(\d+)", status, re.MULTILINE)))


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


def cpu_seconds(pid: int) -> float:
    after_name = pathlib.Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(after_name[11]) + int(after_name[12])) / os.sysconf("SC_CLK_TCK")
