"""The memory and the cores that this process may use, which on a shared node are those of its job."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _limits(controller: str, *names: str) -> Iterator[list[str]]:
    """Yield the words of the named files, for the process's own control group and each one that encloses it.

    A line of /proc/self/cgroup reads number:controllers:path. Version 2 lists no controllers, and version 1 has a
    hierarchy for each. Inside a container the path may not exist, and the root is then the container's group.
    """
    lines = ["0::/", f"0:{controller}:/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for folder in (_CGROUPS / controllers / each for each in (group, *group.parents)):
                with suppress(OSError):
                    yield [word for name in names for word in (folder / name).read_text().split()]


@cache
def memory() -> float:
    """Return the bytes that the machine has, or the job's limit if that is less."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Not every system has sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(words[0]) for words in _limits("memory", name) if words and words[0].isdigit()]
    return min(limits)


def allowed_cores() -> frozenset[int]:
    """Return the numbers of the cores that the scheduler lets this process run on."""
    return frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


@cache
def _quota() -> float:
    """Return the job's share of processor time, in cores."""
    pairs = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    shares = [int(pair[0]) / int(pair[1]) for pair in pairs if len(pair) == 2 and all(map(str.isdigit, pair))]
    return min(shares, default=math.inf)


def cores() -> int:
    """Return how many cores the job can keep busy."""
    return max(1, math.ceil(min(len(allowed_cores()), _quota())))
