"""Count the cores that this process can use.

Under a CPU quota on Linux, as `docker run --cpus` or systemd's CPUQuota sets it, a process still sees every core.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROC = Path("/proc/self")


def usable_cores() -> int:
    """How many cores this process can keep busy: those that it may run on, or its CPU quota if that is less."""
    seen = len(os.sched_getaffinity(os.getpid())) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(seen, math.ceil(cpu_quota() or seen))


def cpu_quota() -> float | None:
    """The quota in cores, if there is one: the lowest of this process's control group and those above it."""
    return min(filter(None, map(_quota_of, _groups())), default=None)


def _groups() -> Iterator[Path]:
    """The folder of this process's group and of each group above it, as far up as they are mounted."""
    paths: dict[str, PurePosixPath] = {}
    for line in _read(_PROC / "cgroup").splitlines():
        # Version 1 has a line for each set of controllers. Version 2 has one line, which names none.
        controllers, _, path = line.partition(":")[2].partition(":")
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in _read(_PROC / "mountinfo").splitlines():
        # proc_pid_mountinfo(5) gives the fields.
        match line.split(" "):
            case [_, _, _, root, folder, *_, "-", "cgroup2", _, _]:
                own = paths.get("")
            case [_, _, _, root, folder, *_, "-", "cgroup", _, options] if "cpu" in options.split(","):
                own = paths.get("cpu")
            case _:
                continue
        # A container may have only its own part of the tree mounted. The kernel writes a backslash as \134.
        root = root.replace(r"\134", "\\").replace(r"\040", " ")
        if own and own.is_relative_to(root) and ".." not in own.parts:
            inner = own.relative_to(root)
            yield from (Path(folder, each) for each in (inner, *inner.parents))


def _quota_of(group: Path) -> float | None:
    text = _read(group / "cpu.max") or " ".join(
        _read(group / name) for name in ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    )
    match text.split():
        # Where there is none, version 2 says "max" and version 1 says -1.
        case [quota, period] if quota.isdecimal() and period.isdecimal() and int(period):
            return int(quota) / int(period)
    return None


def _read(file: Path) -> str:
    try:
        return file.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""
