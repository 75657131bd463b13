"""The states beyond the end of the census, for which its highest states stand in.

Energies are in units of T above the lowest state. If the number N of states grows as exp(s E) at the end of the list,
the tail weighs N s exp(-end) / (1 - s).
"""

import numpy as np

from triqs_vca.numerics.linalg import Array

_COUNTED_RANGE = 4.0
"""How fast the number of states grows at the end of the list is read from its last so many T."""

_TOP_RANGE = 3.0
"""The states in the last so many T of the list also stand for all beyond it."""

_STEEPEST = 0.7
"""The logarithm of the number of states is taken to grow by at most this for each T, so that the sum converges."""


def tail_factors(copies: Array, excitations: Array, end: float, of_picks: Array) -> Array:
    """Return the factors on the weights of some picks, by which the highest also stand for the tail.

    Args:
        copies: How many states each entry of the census stands for.
        excitations: The energy of each entry.
        end: The energy up to which the census is complete.
        of_picks: The energies that the picks have in the census.
    """
    high_from = max(end - _TOP_RANGE, end / 2)
    is_high = excitations > high_from
    weights = copies * np.exp(-excitations)
    if not weights[is_high].any():
        return np.ones(len(of_picks))

    counted_range = min(end, _COUNTED_RANGE)
    is_early = excitations <= end - counted_range
    growth = min(np.log(copies.sum() / copies[is_early].sum()) / counted_range, _STEEPEST)
    tail = copies.sum() * growth / (1 - growth) * np.exp(-end)

    return np.where(of_picks > high_from, 1 + tail / weights[is_high].sum(), 1.0)
