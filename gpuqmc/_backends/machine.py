"""The cores and memory that are ours to use, within container and process limits."""

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _numbers(*paths: Path) -> list[int]:
    """Leaves out "max" and -1, which mean no limit."""
    return [int(word) for path in paths for word in _words(path) if word.isdigit()]


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """Our cgroup's folder and those above it, in either version of cgroups."""
    for line in _words(root / "proc/self/cgroup"):
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if group.startswith("/") and (not controllers or controller in controllers.split(",")):
            relative = Path(group[1:])
            for folder in (relative, *relative.parents):
                yield root / "sys/fs/cgroup" / controllers / folder


def usable_cores(root: Path = Path("/")) -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    for group in _control_groups("cpu", root):
        quota = _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(quota) == 2:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return cores


def _cached_bytes(group: Path) -> int:
    """Of files, which the kernel gives up before it kills a process.

    A group's usage includes the groups below it. In version 1, only its `total_` counts do.
    """
    words = _words(group / "memory.stat")
    counts = dict(zip(words[::2], words[1::2], strict=False))
    names = ("inactive_file", "active_file")
    return sum(int(counts.get(f"total_{name}", counts.get(name, 0))) for name in names)


def free_bytes(root: Path = Path("/")) -> int:
    free = [psutil.virtual_memory().available]
    for group in _control_groups("memory", root):
        limit = _numbers(group / "memory.max", group / "memory.limit_in_bytes")
        used = _numbers(group / "memory.current", group / "memory.usage_in_bytes")
        if limit and used:
            free.append(limit[0] - used[0] + _cached_bytes(group))
    usage = psutil.Process().memory_info()
    for kind, taken in (
        (resource.RLIMIT_AS, usage.vms),
        (resource.RLIMIT_DATA, getattr(usage, "data", usage.rss)),
    ):
        ceiling = resource.getrlimit(kind)[0]
        if ceiling != resource.RLIM_INFINITY:
            free.append(ceiling - taken)
    return max(min(free), 0)
