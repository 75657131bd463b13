"""The sharp lines among the poles of a self-energy with bosons.

A pole is usually spread in proportion to its energy, as the bath's levels are spaced. But a satellite is a copy of a
line at low energy, and no wider than the bath makes that. On a weak bath all grids put it at nearly the same energy.
"""

import numpy as np

from triqs_vca.bath.broadening import spread_lines
from triqs_vca.bath.hybridization import Density
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.poles import Poles

_LINE = 3
"""A line's poles lie within this multiple of the bath's largest -Im Delta, since it has up to three particles."""

_NARROWEST = 5e-3
"""The least relative width of a line. NRG's histogram places a pole no better."""


def _weight_within(poles: Poles, distances: Array) -> Array:
    """Return for each pole the weight of all that lie within its distance of it."""
    order = np.argsort(poles.energies)
    energies = poles.energies[order]
    cumulative = np.r_[0, np.cumsum(poles.weights[order])]
    first = np.searchsorted(energies, poles.energies - distances)
    last = np.searchsorted(energies, poles.energies + distances, side="right")
    return cumulative[last] - cumulative[first]


def lines_and_rest(poles: Poles, widths: Array, rate: float) -> tuple[Density | None, Poles]:
    """Split poles into sharp lines, which are returned spread by the bath's `rate` if there are any, and the rest.

    A pole is in a line if the weight within a line's extent of it is far more of that within its usual width than an
    even density would give. `widths` are the usual ones, as energies.
    """
    narrow = np.minimum(np.maximum(rate, _NARROWEST * np.abs(poles.energies)), widths)
    even_share = np.minimum(_LINE * narrow / widths, 1)
    around = np.maximum(_weight_within(poles, widths), np.finfo(float).tiny)
    share = _weight_within(poles, even_share * widths) / around
    sharpness = np.clip(2 * (share - even_share), 0, 1)
    if not sharpness.any():
        return None, poles
    lines = poles.weighted(sharpness)
    return spread_lines(lines.energies, lines.residues, narrow[sharpness > 0]), poles.weighted(1 - sharpness)
