"""The memory and the cores that this process may use, which on a shared node are those of its job.

Batch systems and containers set a job's limits through Linux's control groups (cgroups), of version 1 or 2.
"""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
"""Lists the control groups of this process, in lines of the form number:controllers:path."""

_CGROUPS = Path("/sys/fs/cgroup")
"""Holds a folder for each control group, with its limits as small text files."""

_STATED_MEMORY = "TRIQS_VCA_MEMORY_GB"
"""The environment variable that states the memory in GB, where it cannot be read or less of it may be used."""

_ASSUMED_GB = 4
"""The memory that is assumed where it cannot be read, as on Windows: half of a small laptop's."""


def _group_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's own control group for "memory" or "cpu", and of each one that encloses it.

    Version 2 lists no controllers, and version 1 has a hierarchy for each. Inside a container the path may not exist,
    and the root is then the container's group.
    """
    lines = ["0::/", f"0:{controller}:/"]  # The roots of version 2 and of version 1.
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        if line.count(":") < 2:
            continue
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        own_group = Path(path.lstrip("/"))
        for group in (own_group, *own_group.parents):
            yield _CGROUPS / controllers / group


def _limits(controller: str, *names: str) -> Iterator[list[str]]:
    """Yield the words of the named files, for each of the process's control groups that has all of these files."""
    for folder in _group_folders(controller):
        words = []
        try:
            for name in names:
                words += (folder / name).read_text().split()
        except OSError:
            continue
        yield words


def _stated_bytes() -> list[float]:
    """Return the memory that the user has stated, in a list that is empty if there is none."""
    text = os.environ.get(_STATED_MEMORY)
    if not text:
        return []
    with suppress(ValueError):
        if float(text) > 0:
            return [float(text) * 1e9]
    raise ValueError(f"{_STATED_MEMORY} must be a positive number of GB, such as 16; got {text!r}.")


@cache
def memory() -> float:
    """Return the bytes that the machine has, or the job's limit or the user's if that is less."""
    limits = _stated_bytes()
    with suppress(AttributeError, ValueError, OSError):  # Not every system has sysconf.
        pages = os.sysconf("SC_PHYS_PAGES")
        if pages > 0:  # It is -1 where the system does not know.
            limits.append(pages * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory.limit_in_bytes"):  # Versions 2 and 1.
        for words in _limits("memory", name):
            if words and words[0].isdigit():
                limits.append(int(words[0]))
    if not limits:
        warnings.warn(
            f"triqs_vca cannot read this machine's memory, and refuses what needs more than {_ASSUMED_GB} GB. "
            f"Set the environment variable {_STATED_MEMORY} to the true size.",
            RuntimeWarning,
            stacklevel=2,
        )
    return min(limits, default=_ASSUMED_GB * 1e9)


def allowed_cores() -> frozenset[int]:
    """Return the numbers of the cores that the scheduler lets this process run on."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


@cache
def _quota() -> float:
    """Return the job's share of processor time, in cores, or infinity if it has no limit."""
    version_2 = _limits("cpu", "cpu.max")
    version_1 = _limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    shares = []
    for words in (*version_2, *version_1):
        if len(words) == 2 and all(word.isdigit() for word in words):  # "max" and "-1" mean no limit.
            allowed_time, period = words
            shares.append(int(allowed_time) / int(period))
    return min(shares, default=math.inf)


def cores() -> int:
    """Return how many cores the job can keep busy."""
    available = min(len(allowed_cores()), _quota())
    return max(1, math.ceil(available))
