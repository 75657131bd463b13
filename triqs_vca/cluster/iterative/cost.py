"""The memory and time that a sweep will take."""

import numpy as np

from triqs_vca.cluster.charges import Charges
from triqs_vca.cluster.interface import Cost
from triqs_vca.cluster.iterative.atom import sectors_in_reach
from triqs_vca.cluster.system import Reference
from triqs_vca.linalg import Array

_EXCITED_SITES = 3
"""The kept states spread over the sectors like all states of a chain with this many sites an orbital."""

_SECONDS_PER_CUBE, _SECONDS_PER_STEP = 8e-10, 0.01
"""For the sum of the cubed sizes of a shell's sectors, measurements included, and for a step's bookkeeping."""

_SECONDS_PER_ELEMENT = 0.1
"""For each element of an atom's Sigma, whose lines go through a fine histogram."""


def _atom_cost(outline: Reference, temperature: float) -> Cost:
    H, groups = sectors_in_reach(outline, temperature)
    squares, cubes = (sum(len(sectors) * float(sectors.shape[1]) ** power for sectors in groups) for power in (2, 3))
    blocks = np.array(list(map(len, Charges(outline.size, outline.moves.monomials).blocks(outline.size))))
    seconds = (_SECONDS_PER_ELEMENT * blocks @ blocks + 2 * _SECONDS_PER_CUBE * cubes) * H.dtype.itemsize / 8
    return Cost(np.log((16 * squares + 2e6 * blocks.max() ** 2) * H.dtype.itemsize), np.log(seconds))


def sweep_cost(outline: Reference, bath_modes: Array, states: float, temperature: float) -> Cost:
    """Estimate a sweep that keeps about `states`; the other arguments are those of `Engine.cost`."""
    if temperature and not bath_modes.any():
        return _atom_cost(outline, temperature)
    charges = Charges(len(outline.one_body), outline.moves.monomials)
    itemsize = np.result_type(outline.moves.coefficients, float).itemsize
    log_shells = np.log(2) * np.arange(outline.size, outline.size + bath_modes.sum() + 1.5, 2)
    log_shells[1:] = np.minimum(log_shells[1:], np.log(8 * states))  # Four times what a shell keeps, which is more.
    sites = np.minimum(bath_modes, _EXCITED_SITES if np.isfinite(states) else np.inf)
    capacity = np.bincount(charges.species[: outline.size], 1 + sites, len(charges.members))
    log_sectors = log_shells + charges.log_largest_sector(capacity) - np.log(2) * capacity.sum()
    # Summed over sectors, size^2 is about half of (all states) x (largest sector). Operators take a few such arrays.
    log_squares, log_cubes = log_shells + log_sectors - np.log(2), log_shells + 2 * log_sectors - np.log(3)
    log_work = np.logaddexp.reduce(log_cubes) + np.log(_SECONDS_PER_CUBE * (itemsize / 8) ** 2)
    return Cost(
        log_bytes=float(np.log(itemsize) + np.logaddexp.reduce(np.r_[log_squares, log_squares.max() + np.log(8)])),
        log_seconds=float(np.logaddexp(log_work, np.log(_SECONDS_PER_STEP * len(log_shells)))),
    )
