"""The one rule by which functions on the real axis are tabulated and integrated: bisection, and Simpson's weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from triqs_vca.numerics.linalg import Array

_TOLERANCE = 1e-7
"""An interval is halved while a straight line across it misplaces more than this share of the integral of |f|."""

_MOST_HALVINGS = 40
"""An interval that was halved so often is 1e-12 of what it was, and has reached round-off."""

_MOST_INTERVALS = 30_000
"""Only noise needs more, and no refinement would resolve it."""


@dataclass(frozen=True, eq=False)
class Table:
    """Functions on a grid that resolves them.

    Attributes:
        w: The increasing nodes.
        weights: Their weights in an integral.
        values: A row for each node, and a column for each function.
    """

    w: Array
    weights: Array
    values: Array

    @property
    def integrals(self) -> Array:
        """The integral of each function."""
        return self.weights @ self.values


def _simpson_weights(w: Array) -> Array:
    """Return Simpson's weights for nodes of which every second one is the middle of an interval."""
    widths = np.diff(w[::2])
    weights = np.zeros(len(w))
    weights[:-1:2] += widths / 6
    weights[1::2] += 4 * widths / 6
    weights[2::2] += widths / 6
    return weights


def _halved(function: Callable[[Array], Array], w: Array, values: Array, gaps: Array) -> tuple[Array, Array]:
    """Return the nodes and values with a new one between the nodes k and k + 1, for each k in `gaps`."""
    middles = (w[gaps] + w[gaps + 1]) / 2
    return np.insert(w, gaps + 1, middles), np.insert(values, gaps + 1, function(middles), axis=0)


def tabulate(function: Callable[[Array], Array], nodes: Array) -> Table:
    """Refine the `nodes` until straight lines between them follow every column of function(w).

    Jumps and kinks may lie anywhere. A peak between two nodes is found only by its tails, so a spectrum is best given
    as the complex function whose imaginary part it is.

    >>> table = tabulate(lambda w: 1 / (w[:, None] - 0.3 + 1e-6j), np.array([-1.0, 1.0]))
    >>> (table.integrals.imag / np.pi).round(4)
    array([-1.])
    """
    w = np.unique(nodes)
    w, values = _halved(function, w, function(w), np.arange(len(w) - 1))
    for _ in range(_MOST_HALVINGS):
        bulge = values[1::2] - (values[:-1:2] + values[2::2]) / 2
        misplaced = np.abs(bulge) * np.diff(w[::2])[:, None]
        allowed = _TOLERANCE * (_simpson_weights(w) @ np.abs(values))
        coarse = np.flatnonzero((misplaced > allowed).any(axis=1))
        if len(coarse) == 0 or len(bulge) > _MOST_INTERVALS:
            break
        both_halves = np.c_[2 * coarse, 2 * coarse + 1].ravel()
        w, values = _halved(function, w, values, both_halves)
    return Table(w, _simpson_weights(w), values)
