"""How large a cluster is by default, and how large it may be."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from triqs_vca import parallel
from triqs_vca.bath.chain import Chain
from triqs_vca.cluster import log_bytes_needed
from triqs_vca.impurity.model import Model
from triqs_vca.impurity.references import family_of
from triqs_vca.linalg import chop, damping, largest
from triqs_vca.poles import Poles
from triqs_vca.variational.parameters import Family

MOST_SPIN_ORBITALS = 14

_DEFAULT_N_BATH = {0: 7, 1: 7, 2: 3, 3: 3}
"""By the number of orbitals that have a bath; more orbitals get one site each."""

_DEFAULT_BYTES = 1.5e8
"""A default cluster that is larger, as three orbitals with mixed spins are, gets fewer sites."""

DEFAULT_MODES = 24
"""The size of the largest default cluster. By default a discrete bath is taken whole up to this size."""

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _one_site_each(model: Model) -> Family:
    """Return a reference with the terms of any other: a bath site for each orbital that has a bath."""

    def make(channel: int) -> Chain:
        modes = model.channels[channel]
        coupling = damping(model.physical.Delta[model.trusted].sum(axis=0)[np.ix_(modes, modes)])
        return Chain.of(Poles(np.zeros(len(modes)), chop(coupling, 1e-9 * largest(coupling))), 1)

    return family_of(model, make)


def _log_bytes(family: Family, flips_spin: bool) -> Callable[[int], float]:
    """Return ln(bytes) as a function of how many times the family's bath is taken."""
    outline = family.reference({"B_x": np.ones(1)} if flips_spin else {})
    sites = np.array([sum(map(len, chain.levels)) / chain.size for chain in family.chains])
    return lambda copies: log_bytes_needed(outline, copies * sites[family.channel_of])


def default_n_bath(model: Model) -> int:
    """Return the number of bath sites per orbital that solves in seconds to a minute or two."""
    coupled = sum(len(modes) for modes, rate in zip(model.channels, model.damping) if rate.any())
    n_bath, cost = _DEFAULT_N_BATH.get((coupled + 1) // 2, 1), _log_bytes(_one_site_each(model), False)
    while n_bath > 1 and cost(n_bath) > np.log(_DEFAULT_BYTES):
        n_bath -= 2 if n_bath > 3 else 1
    return n_bath


def available_bytes() -> float:
    """Return this process's share of the machine's or the container's memory."""
    limits = [np.inf]
    with suppress(AttributeError, ValueError):  # Not every system has sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits) / parallel.ranks_sharing_memory()


def _gigabytes(log_bytes: float) -> str:
    exponent = log_bytes / np.log(10) - 9
    return f"{10**exponent:.3g} GB" if exponent < 100 else f"1e{exponent:.0f} GB"


def check_memory(model: Model, n_bath: int, whole: Family | None, flips_spin: bool) -> None:
    """Refuse a cluster that will not fit. `whole` is the physical system, if the cluster holds all of it."""
    per_site, available = _log_bytes(_one_site_each(model), flips_spin), np.log(available_bytes())
    needed = _log_bytes(whole, flips_spin)(1) if whole else per_site(n_bath)
    if needed > available:
        fitting = max(n for n in range(32) if n == 0 or per_site(n) <= available)
        raise ValueError(
            f"A cluster with n_bath={n_bath} needs about {_gigabytes(needed)} of memory, but only "
            f"{_gigabytes(available)} are available. The largest that fits is n_bath={fitting}."
        )
