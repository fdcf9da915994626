"""What a process has used. Each figure is 0 on a system that has no /proc."""

import os
import re
from pathlib import Path


def memory_mb(*, peak: bool = False) -> float:
    """This process's resident memory. Not from `getrusage`, whose peak starts at the parent's."""
    found = re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", _read("self", "status"))
    return int(found[1]) * 1024 / 1e6 if found else 0.0


def processor_s(pid: int) -> float:
    """User and system time, over all its threads."""
    fields = _read(pid, "stat").rpartition(")")[2].split()  # the name before it may hold spaces
    return sum(map(int, fields[11:13])) / os.sysconf("SC_CLK_TCK")


def _read(process: int | str, name: str) -> str:
    try:
        return Path(f"/proc/{process}/{name}").read_text(errors="replace")
    except OSError:
        return ""
