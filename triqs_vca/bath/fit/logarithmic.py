"""A bath cut into logarithmic intervals with one level each, as the numerical renormalisation group does."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from triqs_vca.bath.hybridization import BCS, Density, Hybridization, Semicircle, Sum
from triqs_vca.numerics.linalg import Array, chop, damping, largest
from triqs_vca.numerics.poles import Poles

_CELL = 0.025
"""The width in ln(energy) of the cells in which the density is tabulated."""

_TAIL = 1e-3
"""The band of one side ends where this share of its weight is left."""

_EMPTY = 1e-7
"""A level that makes up less of Delta at its own energy stands for a gap, and is left out."""

_FAINT_TAIL = 1e-2
"""The same for a level beyond the top of a fit's grid. The fit would either lose a fainter one or pull it inside, and
which of the two would hang on the tails that a continuation leaves."""

RATIO_AT_THE_TOP, _FINE_INTERVALS = 2.0, 2.0
"""An interleaved grid starts with about this many intervals of this ratio, which resolve the Hubbard bands. The first
sites of a chain are diagonalised exactly, so they need no separation of scales."""


def graded_depth(x: Array, ratio: float) -> Array:
    """Return how far in ln(energy) below the band edge the edge number x lies, for intervals that widen to `ratio`."""
    fine = np.log(min(RATIO_AT_THE_TOP, ratio))
    return fine * x + (np.log(ratio) - fine) * (
        np.logaddexp(0, x - _FINE_INTERVALS) - np.logaddexp(0, -_FINE_INTERVALS)
    )


def _cell_weights(bath: Hybridization, edges: Array) -> Array:
    """Return the weight in each cell between ascending edges, as a matrix."""
    match bath:
        case Sum():
            return np.sum([_cell_weights(part, edges) for part in bath.parts], axis=0)
        case BCS():
            return np.diff(bath.weight_below(edges), axis=0) + 0j
        case Poles():
            energies, weights = bath.energies, bath.residues
        case Semicircle():
            cuts = np.union1d(edges, bath.centre + bath.D * np.cos(np.linspace(0, np.pi, 400)))
            energies = (cuts[1:] + cuts[:-1]) / 2
            weights = damping(bath(energies + 0j)) / np.pi * np.diff(cuts)[:, None, None]
        case Density():
            cuts = np.union1d(edges, bath.nodes)
            cuts = cuts[(cuts >= bath.nodes[0]) & (cuts <= bath.nodes[-1])]
            energies, left = (cuts[1:] + cuts[:-1]) / 2, np.searchsorted(bath.nodes, cuts[:-1], "right") - 1
            share = ((energies - bath.nodes[left]) / np.diff(bath.nodes)[left])[:, None, None]
            weights = ((1 - share) * bath.rho[left] + share * bath.rho[left + 1]) * np.diff(cuts)[:, None, None]
    cells = np.zeros((len(edges) - 1, bath.size, bath.size), complex)
    np.add.at(cells, np.clip(np.searchsorted(edges, energies) - 1, 0, len(cells) - 1), weights)
    return cells


@dataclass(frozen=True, eq=False)
class _Side:
    """The positive or the negative energies of a bath.

    Attributes:
        logs: A fine grid of ln|energy|.
        below: The weight between zero and each of them, as a matrix.
    """

    logs: Array
    below: Array

    @property
    def totals(self) -> Array:
        return np.maximum.accumulate(np.trace(self.below, axis1=1, axis2=2).real)

    def weight_below(self, logs: Array) -> Array:
        place = np.clip((logs - self.logs[0]) / _CELL, 0, len(self.logs) - 1.000001)
        left, share = place.astype(int), (place % 1)[:, None, None]
        return (1 - share) * self.below[left] + share * self.below[left + 1]

    def top(self, highest: float) -> float:
        """Return ln of the end of the band, or of `highest` if that is less."""
        totals = self.totals
        return min(float(np.interp((1 - _TAIL) * totals[-1], totals, self.logs)), np.log(highest))

    def levels(self, depth: Callable[[Array], Array], top: float, x: Array) -> tuple[Array, Array]:
        """Return the level and the weight of each interval between the edges ln(energy) = top - depth(x), x descending.

        The level is where the weight below equals its own mean over x in the interval (Zitko and Pruschke). Averaged
        over interleaved grids, the levels then have exactly the bath's density.
        """
        edges, inside = top - depth(x), top - depth(x[:-1, None] + np.diff(x)[:, None] * (np.arange(32) + 0.5) / 32)
        means = np.interp(inside, self.logs, self.totals).mean(axis=1)
        logs = np.clip(np.interp(means, self.totals, self.logs), edges[:-1], edges[1:])
        return np.exp(logs), np.diff(self.weight_below(edges), axis=0)

    def beyond(self, edge: float) -> tuple[Array, Array]:
        """Return one level that has the value and the slope at zero of all the states above ln(energy) = `edge`."""
        logs = np.maximum(self.logs, edge)
        cells, energies = np.diff(self.weight_below(logs), axis=0), np.exp((logs[1:] + logs[:-1]) / 2)
        value, slope = (np.tensordot(energies**-power, cells, 1) for power in (1, 2))
        energy = np.trace(value).real / np.trace(slope).real if np.trace(slope).real > 0 else np.exp(edge)
        return np.array([energy]), energy * value[None]


class LogarithmicBath:
    """A bath's weight as a function of ln|energy|, from which any logarithmic grid can be cut."""

    def __init__(self, bath: Hybridization, lowest: float, highest: float) -> None:
        """Prepare for grids that reach down to `lowest`. States above `highest` will be lumped into one level."""
        self.bath, self.highest = bath, highest
        end = 1.1 * max(largest(bath.discretised().energies), lowest)
        logs = np.log(highest) + _CELL * np.arange(
            np.log(lowest / highest) // _CELL - 1, np.log(end / highest) / _CELL + 2
        )
        cells = _cell_weights(bath, np.r_[-np.exp(logs[::-1]), 0, np.exp(logs)])
        halves = cells[: len(logs)][::-1], cells[len(logs) :]
        self.sides = [_Side(logs, np.cumsum(half, axis=0)) for half in halves]

    def _side_levels(self, side: _Side, bottom: float, ratio: float, shift: float | None) -> tuple[Array, Array, Array]:
        """Return one side's levels and their weights, and the weight below them."""
        top, step = max(side.top(self.highest), bottom), np.log(ratio)
        if shift is None:
            count = max(round((top - bottom) / step), 1)
            x, depth = np.arange(count, -1.0, -1), lambda x: x * (top - bottom) / count
        else:
            depth = partial(graded_depth, ratio=ratio)
            x = np.arange(np.searchsorted(depth(np.arange(200.0)), top - bottom) + 1, -1, -1) - shift
        edges, parts = top - depth(x), [side.levels(depth, top, x)]
        if top < np.log(self.highest):  # The tail of the band goes to the last interval.
            parts[0][1][-1] += side.below[-1] - side.weight_below(edges[-1:])[0]
        else:
            parts.append(side.beyond(edges[-1]))
        energies, weights = map(np.concatenate, zip(*parts))
        return energies, weights, side.weight_below(edges[:1])[0]

    def discretised(self, w_min: float, ratio: float, at_zero: int, shift: float | None = None) -> Poles:
        """Return levels about `ratio` apart on either side, and `at_zero` levels at zero, first, for the states below.

        Without a `shift`, each side's intervals divide the range from `w_min` to its band edge evenly. With one from
        0 to 1, they follow `graded_depth`, and are moved up by this share of an interval.
        """
        (holes, hole_weights, low_holes), (particles, particle_weights, low_particles) = (
            self._side_levels(side, np.log(w_min), ratio, shift) for side in self.sides
        )
        energies = np.r_[0, -holes, particles]
        weights = np.concatenate([[low_holes + low_particles], hole_weights, particle_weights])
        values, vectors = np.linalg.eigh(chop(weights, 1e-12 * np.abs(weights).max(axis=(1, 2), keepdims=True)))
        at = np.maximum(np.abs(energies), w_min)
        faint = np.where((at > self.highest) & (shift is None), _FAINT_TAIL, _EMPTY)
        used = values[:, ::-1] > (faint * at * np.linalg.norm(self.bath(1j * at), axis=(1, 2)))[:, None]
        used[0] = np.arange(self.bath.size) < at_zero
        level, index = np.nonzero(used)
        return Poles(energies[level], vectors[level, :, -1 - index].T * np.sqrt(np.abs(values[level, -1 - index])))
