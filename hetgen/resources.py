"""The memory and the cores that this job may use, which can be far less than the machine has.

Containers and batch systems set their limits with control groups (cgroups) or with ``ulimit``.
"""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
# The limit, the use, and the prefix of the totals in memory.stat: in cgroups v2 and in v1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    # Past this limit a job is not killed, but it is slowed until it nearly stops.
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def free_memory() -> int:
    """The bytes that can still be allocated: the least that the machine or any limit leaves."""
    return max(0, min([psutil.virtual_memory().available, *_ulimit_room(), *_cgroup_room()]))


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if it has a quota of processor time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for folder in _cgroups("cpu"):
        match _words(folder, "cpu.max") or _words(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota.isdecimal() and period.isdecimal():
                cores = min(cores or 1, math.ceil(int(quota) / int(period)))
    return cores or 1


def _ulimit_room() -> Iterator[int]:
    # Windows has no such limits, and macOS does not enforce them.
    if sys.platform == "linux":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - getattr(psutil.Process().memory_info(), used)


def _cgroup_room() -> Iterator[int]:
    for folder in _cgroups("memory"):
        for limit_file, use_file, prefix in _MEMORY_FILES:
            match _words(folder, limit_file, use_file):
                case [limit, used] if limit.isdecimal() and used.isdecimal():
                    # The use includes cached files, which the kernel drops when it needs the room.
                    words = _words(folder, "memory.stat")
                    stat = dict(zip(words[::2], words[1::2], strict=False))
                    cached = (stat.get(f"{prefix}{x}_file", 0) for x in ("active", "inactive"))
                    yield int(limit) - int(used) + sum(map(int, cached))


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, whose limits all apply."""
    groups = {}
    for line in _text(_PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(_PROCESS / "mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        kind = system[0] if system else None
        if kind in groups and (kind == "cgroup2" or controller in system[-1].split(",")):
            root, point, below = mount[3], mount[4], PurePosixPath()
            # A container may see its own group alone, mounted as the root.
            with suppress(ValueError):
                below = groups[kind].relative_to(root)
            yield from (Path(point, level) for level in (below, *below.parents))


def _words(folder: Path, *names: str) -> list[str]:
    return [word for name in names for word in _text(folder / name).split()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
