"""The cores and the memory that this process may use, which in a container are not the host's."""

import contextlib
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def cores() -> int:
    """Count the cores, under the CPU affinity and any quota. A part of a core counts as one."""
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)), _quota())
    return sys.maxsize


@functools.cache
def memory() -> int:
    """Return the memory in bytes, without swap."""
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows commits memory, so NumPy fails at once
        return sys.maxsize
    limits = *_limits("memory", "memory.max"), *_limits("memory", "memory.limit_in_bytes")
    return min([physical, *(limit for limit, *_ in limits)])


@functools.cache
def _quota() -> int:
    limits = *_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min((math.ceil(time / period) for time, period in limits), default=sys.maxsize)


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """Yield the numbers in some files of each control group that sets a limit on the process."""
    for group in _groups(controller):
        with contextlib.suppress(OSError, ValueError):  # no limit is "max" or -1
            numbers = [int(word) for name in files for word in (group / name).read_bytes().split()]
            if min(numbers) > 0:
                yield numbers


def _groups(controller: str) -> Iterator[Path]:
    """Yield the process's group and its ancestors. A container may see only the last of them."""
    try:
        membership = _MEMBERSHIP.read_bytes()
    except OSError:
        return
    for line in os.fsdecode(membership).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        # Version 2 has one hierarchy, which names no controller.
        if not controllers or controller in controllers.split(","):
            root, own = _GROUPS / controller if controllers else _GROUPS, Path(path.lstrip("/"))
            yield from (root / group for group in (own, *own.parents))
