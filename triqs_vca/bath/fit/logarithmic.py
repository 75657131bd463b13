"""A bath cut into logarithmic intervals with one level each, as in the numerical renormalisation group (NRG)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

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
"""`_EMPTY` for a level beyond the top of a fit's grid. The fit would either lose a fainter one or pull it inside, and
which of the two would hang on the tails that a continuation leaves."""

RATIO_AT_THE_TOP = 2.0
"""An interleaved grid starts at the band edge with intervals of this ratio, which resolve the Hubbard bands. The first
sites of a chain are diagonalised exactly, so they need no separation of scales."""

_FINE_INTERVALS = 2.0
"""About this many intervals have `RATIO_AT_THE_TOP`, before they widen to the grid's own ratio."""

_MOST_INTERVALS = 200.0
"""The bottom of an interleaved grid is sought among this many intervals, which at a ratio of 2 span 60 decades."""

_SEMICIRCLE_CUTS = 400
"""A semicircle is integrated between this many further points, which crowd at its square-root edges."""

_POINTS_PER_INTERVAL = 32
"""The points of the midpoint rule for a mean over one interval."""

_HEADROOM = 1.1
"""The table reaches this multiple of the bath's outermost Gauss node, which lies a little inside the band."""

_WEIGHT_ROUND_OFF = 1e-12
"""Elements of an interval's weight below this share of its largest are round-off, and must not mix the orbitals."""


def graded_depth(x: Array, ratio: float) -> Array:
    """Return how far in ln(energy) below the band edge the edge number x lies, for intervals that widen to `ratio`.

        depth(x) = x ln(r) + ln(ratio / r) (s(x - x_0) - s(-x_0)), with s(x) = ln(1 + e^x).

    Its slope goes smoothly from ln(r) to ln(ratio) around x_0 = `_FINE_INTERVALS`. The ratio r at the band edge is
    `RATIO_AT_THE_TOP`, or `ratio` if that is less.
    """
    fine_step = np.log(min(RATIO_AT_THE_TOP, ratio))
    coarse_step = np.log(ratio)
    coarse_intervals = np.logaddexp(0, x - _FINE_INTERVALS) - np.logaddexp(0, -_FINE_INTERVALS)
    return fine_step * x + (coarse_step - fine_step) * coarse_intervals


def _even_depth(x: Array, span: float, count: int) -> Array:
    """Return how far in ln(energy) below the band edge the edge number x lies, if `count` intervals fill the `span`."""
    return x * span / count


def _semicircle_slices(bath: Semicircle, edges: Array) -> tuple[Array, Array]:
    """Return the middle and the weight of thin slices of a semicircle, none of which crosses one of the `edges`."""
    in_band = bath.centre + bath.D * np.cos(np.linspace(0, np.pi, _SEMICIRCLE_CUTS))
    cuts = np.union1d(edges, in_band)
    middles = (cuts[1:] + cuts[:-1]) / 2
    rho = damping(bath(middles + 0j)) / np.pi
    return middles, rho * np.diff(cuts)[:, None, None]


def _density_slices(bath: Density, edges: Array) -> tuple[Array, Array]:
    """Return the middle and the exact weight of each slice of a density between its own nodes and the `edges`."""
    cuts = np.union1d(edges, bath.nodes)
    cuts = cuts[(cuts >= bath.nodes[0]) & (cuts <= bath.nodes[-1])]
    middles = (cuts[1:] + cuts[:-1]) / 2
    left = np.searchsorted(bath.nodes, cuts[:-1], "right") - 1
    share = ((middles - bath.nodes[left]) / np.diff(bath.nodes)[left])[:, None, None]
    rho = (1 - share) * bath.rho[left] + share * bath.rho[left + 1]
    return middles, rho * np.diff(cuts)[:, None, None]


def _cell_weights(bath: Hybridization, edges: Array) -> Array:
    """Return the integral of -Im Delta / pi over each cell between ascending edges, as a complex matrix."""
    match bath:
        case Sum():
            return np.sum([_cell_weights(part, edges) for part in bath.parts], axis=0)
        case BCS():
            return np.diff(bath.weight_below(edges), axis=0) + 0j
        case Poles():
            energies = bath.energies
            weights = bath.residues
        case Semicircle():
            energies, weights = _semicircle_slices(bath, edges)
        case Density():
            energies, weights = _density_slices(bath, edges)
    cells = np.zeros((len(edges) - 1, bath.size, bath.size), complex)
    cell_index = np.clip(np.searchsorted(edges, energies) - 1, 0, len(cells) - 1)
    np.add.at(cells, cell_index, weights)
    return cells


@dataclass(frozen=True, eq=False)
class _Side:
    """The integrated density of a bath's positive energies, or of its negative ones.

    Attributes:
        logs: A fine grid of ln|energy|, with the spacing `_CELL`.
        below: The weight between zero and each of them, as a matrix.
    """

    logs: Array
    below: Array

    @cached_property
    def totals(self) -> Array:
        """The trace of `below`, kept from falling by round-off so that it can be inverted."""
        return np.maximum.accumulate(np.trace(self.below, axis1=1, axis2=2).real)

    def weight_below(self, logs: Array) -> Array:
        """Return the weight between zero and any values of ln|energy|, by linear interpolation."""
        last = len(self.logs) - 1.000001  # Just short of the table's end, so that there is a point to the right.
        position = np.clip((logs - self.logs[0]) / _CELL, 0, last)
        left = position.astype(int)
        share = (position % 1)[:, None, None]
        return (1 - share) * self.below[left] + share * self.below[left + 1]

    def top(self, highest: float) -> float:
        """Return ln of the end of the band, or of `highest` if that is less."""
        totals = self.totals
        band_end = float(np.interp((1 - _TAIL) * totals[-1], totals, self.logs))
        return min(band_end, np.log(highest))

    def levels(self, depth: Callable[[Array], Array], top: float, x: Array) -> tuple[Array, Array]:
        """Return the level and the weight of each interval between the edges ln(energy) = top - depth(x), x descending.

        With W(E) the trace of the weight below E, the level E_j of the interval j solves (Zitko and Pruschke)

            W(E_j) = the mean of W(exp(top - depth(x))) over x in that interval.

        Averaged over interleaved grids, the levels then have exactly the bath's density.
        """
        edges = top - depth(x)
        midpoints = np.arange(_POINTS_PER_INTERVAL) + 0.5
        x_inside = x[:-1, None] + np.diff(x)[:, None] * midpoints / _POINTS_PER_INTERVAL
        mean_totals = np.interp(top - depth(x_inside), self.logs, self.totals).mean(axis=1)
        logs = np.interp(mean_totals, self.totals, self.logs)
        logs = np.clip(logs, edges[:-1], edges[1:])
        return np.exp(logs), np.diff(self.weight_below(edges), axis=0)

    def lumped_level(self, edge: float) -> tuple[Array, Array]:
        """Return the energy and the weight of one level that stands for all the states above ln(energy) = `edge`.

        It has their value of Delta at zero, and the trace of their slope. With M_p the integral of rho(E) / E^p over
        those states, its energy is tr M_1 / tr M_2, and its weight is that energy times M_1.
        """
        logs = np.maximum(self.logs, edge)
        weights = np.diff(self.weight_below(logs), axis=0)
        energies = np.exp((logs[1:] + logs[:-1]) / 2)
        M1 = np.tensordot(energies**-1, weights, 1)
        M2 = np.tensordot(energies**-2, weights, 1)
        has_states = np.trace(M2).real > 0
        energy = np.trace(M1).real / np.trace(M2).real if has_states else np.exp(edge)
        return np.array([energy]), energy * M1[None]


class LogarithmicBath:
    """A bath's weight as a function of ln|energy|, from which the grid of any Wilson chain can be cut."""

    def __init__(self, bath: Hybridization, lowest: float, highest: float) -> None:
        """Prepare for grids that reach down to `lowest`. States above `highest` will be lumped into one level."""
        self.bath = bath
        self.highest = highest

        end = _HEADROOM * max(largest(bath.discretised().energies), lowest)
        first_cell = np.log(lowest / highest) // _CELL - 1
        last_cell = np.log(end / highest) / _CELL + 2
        logs = np.log(highest) + _CELL * np.arange(first_cell, last_cell)

        edges = np.r_[-np.exp(logs[::-1]), 0, np.exp(logs)]
        cells = _cell_weights(bath, edges)
        hole_cells = cells[: len(logs)][::-1]
        particle_cells = cells[len(logs) :]
        self.holes = _Side(logs, np.cumsum(hole_cells, axis=0))
        self.particles = _Side(logs, np.cumsum(particle_cells, axis=0))

    def _side_levels(self, side: _Side, bottom: float, ratio: float, shift: float | None) -> tuple[Array, Array, Array]:
        """Return one side's |energies| and weights down to ln|energy| = `bottom`, and the weight that is left below."""
        top = max(side.top(self.highest), bottom)
        span = top - bottom
        if shift is None:
            count = max(round(span / np.log(ratio)), 1)
            depth = partial(_even_depth, span=span, count=count)
            x = np.arange(count, -1.0, -1)
        else:
            depth = partial(graded_depth, ratio=ratio)
            deepest = np.searchsorted(depth(np.arange(_MOST_INTERVALS)), span) + 1
            x = np.arange(deepest, -1, -1) - shift
        edges = top - depth(x)
        energies, weights = side.levels(depth, top, x)

        if top < np.log(self.highest):  # The tail of the band goes to the last interval.
            weights[-1] += side.below[-1] - side.weight_below(edges[-1:])[0]
        else:
            lumped_energy, lumped_weight = side.lumped_level(edges[-1])
            energies = np.concatenate([energies, lumped_energy])
            weights = np.concatenate([weights, lumped_weight])
        return energies, weights, side.weight_below(edges[:1])[0]

    def _least_weights(self, energies: Array, w_min: float, is_for_a_fit: bool) -> Array:
        """Return the weight that a level must exceed to be kept: a small share of w |Delta(iw)| at w = |energy|."""
        w = np.maximum(np.abs(energies), w_min)
        share = np.where(w > self.highest, _FAINT_TAIL, _EMPTY) if is_for_a_fit else _EMPTY
        return share * w * np.linalg.norm(self.bath(1j * w), axis=(1, 2))

    def discretised(self, w_min: float, ratio: float, at_zero: int, shift: float | None = None) -> Poles:
        """Return levels about `ratio` apart on either side, and `at_zero` levels at zero, first, for the states below.

        The `ratio` is NRG's Lambda. Without a `shift`, each side's intervals divide the range from `w_min` to its band
        edge evenly. With one from 0 to 1, they follow `graded_depth`, and are moved up by this share of an interval.
        """
        bottom = np.log(w_min)
        holes, hole_weights, low_holes = self._side_levels(self.holes, bottom, ratio, shift)
        particles, particle_weights, low_particles = self._side_levels(self.particles, bottom, ratio, shift)
        energies = np.r_[0, -holes, particles]
        weights = np.concatenate([[low_holes + low_particles], hole_weights, particle_weights])

        # Each eigenvector of an interval's weight gives a level, the strongest first.
        round_off = _WEIGHT_ROUND_OFF * np.abs(weights).max(axis=(1, 2), keepdims=True)
        eigenvalues, eigenvectors = np.linalg.eigh(chop(weights, round_off))
        eigenvalues = eigenvalues[:, ::-1]
        eigenvectors = eigenvectors[:, :, ::-1]

        is_kept = eigenvalues > self._least_weights(energies, w_min, is_for_a_fit=shift is None)[:, None]
        is_kept[0] = np.arange(self.bath.size) < at_zero
        interval, index = np.nonzero(is_kept)
        amplitudes = eigenvectors[interval, :, index].T * np.sqrt(np.abs(eigenvalues[interval, index]))
        return Poles(energies[interval], amplitudes)
