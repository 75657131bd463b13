"""The memory and time that a sweep will take."""

import numpy as np

from triqs_vca.engines.interface import Cost, Request
from triqs_vca.engines.nrg.atom import sectors_in_reach
from triqs_vca.engines.nrg.multiplets import is_spin_symmetric
from triqs_vca.engines.nrg.truncation import WITHOUT_SPIN_SYMMETRY
from triqs_vca.engines.nrg.wilson_chain import wilson_chain
from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Charges
from triqs_vca.numerics.linalg import Array

_EXCITED_SITES = 3
"""The kept states spread over the sectors like all states of a chain with this many sites an orbital."""

_FEWER_IF_SYMMETRIC = 2.5
"""With spin symmetry, the sectors of an untruncated shell are smaller by about this factor."""

_SECONDS_PER_CUBE, _SECONDS_PER_SQUARE, _SECONDS_PER_SECTOR = 4e-10, 2.5e-8, 6e-4
"""For the sum of the cubed sizes of a shell's sectors. For that of their squares, which counts the transitions, and
each pair of impurity modes. For the bookkeeping of each sector and mode."""

_SECONDS_PER_ELEMENT = 0.1
"""For each element of an atom's Sigma, whose lines go through a fine histogram."""


def _atom_cost(outline: Reference, temperature: float) -> Cost:
    H, groups = sectors_in_reach(outline, temperature)
    squares, cubes = (sum(len(sectors) * float(sectors.shape[1]) ** power for sectors in groups) for power in (2, 3))
    blocks = np.array(list(map(len, Charges(outline.size, outline.moves.monomials).blocks(outline.size))))
    seconds = (_SECONDS_PER_ELEMENT * blocks @ blocks + 4 * _SECONDS_PER_CUBE * cubes) * H.dtype.itemsize / 8
    return Cost(np.log((16 * squares + 2e6 * blocks.max() ** 2) * H.dtype.itemsize), np.log(seconds))


def sweep_cost(outline: Reference, bath_modes: Array, request: Request, states: float) -> Cost:
    """Estimate a sweep whose shells keep about `states` multiplets; the other arguments are those of `Engine.cost`."""
    if request.temperature and not bath_modes.any():
        return _atom_cost(outline, request.temperature)
    charges = outline.charges
    itemsize = np.result_type(outline.moves.coefficients, float).itemsize
    log_shells = np.log(2) * np.arange(outline.size, outline.size + bath_modes.sum() + 1.5, 2)
    if is_spin_symmetric(outline, wilson_chain(outline)):
        log_shells -= np.log(_FEWER_IF_SYMMETRIC)
    else:
        states *= WITHOUT_SPIN_SYMMETRY
    log_shells[1:] = np.minimum(log_shells[1:], np.log(4 * states))
    sites = np.minimum(bath_modes, _EXCITED_SITES if np.isfinite(states) else np.inf)
    capacity = np.bincount(charges.species[: outline.size], 1 + sites, len(charges.members))
    log_share = charges.log_largest_sector(capacity) - np.log(2) * capacity.sum()
    # Summed over sectors, size^2 is about half of (all states) x (largest sector). Operators take a few such arrays.
    log_squares, log_cubes = 2 * log_shells + log_share - np.log(2), 3 * log_shells + 2 * log_share - np.log(3)
    log_times = np.r_[
        log_cubes + np.log(_SECONDS_PER_CUBE * (itemsize / 8) ** 2),
        log_squares + np.log(_SECONDS_PER_SQUARE * outline.size**2),
        np.minimum(-log_share, log_shells) + np.log(_SECONDS_PER_SECTOR * outline.size),
    ]
    return Cost(
        log_bytes=float(np.log(2 * itemsize) + np.logaddexp.reduce(np.r_[log_squares, log_squares.max() + np.log(8)])),
        log_seconds=float(np.logaddexp.reduce(log_times)),
    )
