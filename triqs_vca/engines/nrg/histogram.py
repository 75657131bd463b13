"""From millions of transitions to a few hundred poles with the same Green's function."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse

from triqs_vca.engines.nrg.full_density_matrix import Transitions
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.linalg import Array, dagger, group_average, square_root
from triqs_vca.numerics.poles import Poles

_WINDOW = 0.6
"""The range of ln(energy) that one Gauss rule replaces. Each order of the rule then gains two digits."""

_INDEPENDENT = 1e-9
"""Directions of a window's Krylov space with a smaller singular value are round-off."""

_FAINT = 1e-6
"""Inside a gap, a weight below this share of the largest there or at its edge is a trace that truncation leaves."""

_AT_ONCE = 20_000
"""So many transitions are sorted into the nodes together. They stay in the cache."""


def _batches(transitions: Iterable[Transitions], length: int) -> Iterator[Transitions]:
    """Yield the same transitions in lists of about this length."""
    waiting: list[Transitions] = []
    count = 0
    for part in chain(transitions, [None]):
        if part is not None:
            waiting.append(part)
            count += len(part.energies)
        if count >= (length if part is not None else 1):
            energies, amplitudes = (np.concatenate(arrays, axis=-1) for arrays in zip(*waiting))
            yield from map(Transitions, *(np.array_split(x, -(-count // length), -1) for x in (energies, amplitudes)))
            waiting, count = [], 0


@dataclass(frozen=True, eq=False)
class Histogram:
    """The spectral weights of some operators on the nodes unit x sinh(spacing x integer).

    Attributes:
        unit: The energy below which the nodes are evenly spaced; above it they are logarithmic.
        spacing: Their relative distance there.
        weights: A non-negative matrix for each node.
    """

    unit: float
    spacing: float
    weights: Array

    @staticmethod
    def empty(size: int, unit: float, top: float, spacing: float) -> "Histogram":
        """Return a histogram for `size` operators that has whole windows up to the energy `top`."""
        half = round(_WINDOW / spacing) * int(np.arcsinh(top / unit) / _WINDOW + 1.1)
        return Histogram(unit, spacing, np.zeros((2 * half + 1, size, size)))

    @property
    def nodes(self) -> Array:
        return self.unit * np.sinh(self.spacing * (np.arange(len(self.weights)) - len(self.weights) // 2))

    def filled(self, transitions: Iterable[Transitions], zero: float) -> "Histogram":
        """Return the histogram of the transitions, of which those below the energy `zero` are elastic.

        Each one's matrix A_i conj(A_j) is shared between the two nodes beside its energy.
        """
        count, (rows, columns) = len(self.weights), np.triu_indices(self.weights.shape[-1])
        sums = self.weights[:, rows, columns]
        for energies, A in _batches(transitions, _AT_ONCE):
            x = np.abs(energies) / self.unit
            x[x <= zero / self.unit] = 0
            place = count // 2 + np.copysign(np.log(x + np.sqrt(x * x + 1)), energies) / self.spacing
            if not 0 <= place.min() <= place.max() < count - 1:  # SciPy would write there without a check.
                raise FloatingPointError("A transition's energy is not finite, or lies beyond the histogram.")
            nodes, shares = np.empty((len(x), 2), np.int32), np.empty((len(x), 2))
            nodes[:, 0] = place
            nodes[:, 1], shares[:, 1] = nodes[:, 0] + 1, place - nodes[:, 0]
            shares[:, 0] = 1 - shares[:, 1]
            starts = np.arange(0, 2 * len(x) + 1, 2, dtype=np.int32)
            sharing = sparse.csc_array((shares.ravel(), nodes.ravel(), starts), (count, len(x)))
            sums = sums + sharing @ (A[rows] * A[columns].conj()).T
        weights = np.empty(self.weights.shape, sums.dtype)
        weights[:, columns, rows], weights[:, rows, columns] = sums.conj(), sums
        return replace(self, weights=weights)

    def transformed(self, matrix: Array) -> "Histogram":
        """Return M F(z) M^dagger."""
        return replace(self, weights=np.einsum("ab,kbc,dc->kad", matrix, self.weights, matrix.conj(), optimize=True))

    def particle_hole_image(self) -> "Histogram":
        """Return the particle-hole image -F(-z)^T."""
        return replace(self, weights=self.weights[::-1].conj())

    def symmetrised(self, block: Array, symmetries: Sequence[Symmetry]) -> "Histogram":
        """Average the weights of a block's c and q over the symmetries that map the block onto itself."""

        def image(weights: Array, symmetry: Symmetry) -> Array:
            own = replace(self, weights=weights)
            matrix = np.kron(np.diag([1, -1 if symmetry.particle_hole else 1]), symmetry.matrix(block))
            return (own.particle_hole_image() if symmetry.particle_hole else own).transformed(matrix).weights

        own = [symmetry for symmetry in symmetries if set(symmetry.image[block]) == set(block)]
        return replace(self, weights=group_average(self.weights, own, image))

    def _lines(self, gap: float) -> tuple[Poles, Array]:
        """Return each isolated line below `gap` as the one pole that it was, and the nodes that the rest is on."""
        sizes, distance = np.trace(self.weights, axis1=1, axis2=2).real, np.abs(self.nodes)
        faint = _FAINT * sizes[distance < 2 * gap].max(initial=0)
        used = self.weights.any(axis=(1, 2)) & ((distance >= gap) | (sizes > faint))
        inside = used & (distance < gap) & (distance > 0)
        first = 1 + np.flatnonzero(~used[:-3] & inside[1:-2] & inside[2:-1] & ~used[3:])
        used[first] = used[first + 1] = False
        places = first - len(sizes) // 2 + sizes[first + 1] / (sizes[first] + sizes[first + 1])
        values, vectors = np.linalg.eigh(self.weights[first] + self.weights[first + 1])
        line, k = np.nonzero(values > faint)
        energies = self.unit * np.sinh(self.spacing * places[line])
        return Poles(energies, vectors[line, :, k].T * np.sqrt(values[line, k])), used

    def poles(self, order: int, gap: float = 0.0) -> Poles:
        """Return poles with the same moments, up to twice the `order`, in each window of nodes.

        A bound state below the bath's `gap` stays sharp. On two nodes it would put a false pole of Sigma between them.
        """
        centre, size, length = len(self.weights) // 2, self.weights.shape[-1], round(_WINDOW / self.spacing)
        roots, (lines, used) = np.zeros_like(self.weights), self._lines(gap)
        roots[used] = square_root(self.weights[used])
        nodes = np.delete(np.arange(len(used)), centre).reshape(-1, length)
        nodes = nodes[used[nodes].any(axis=1)]
        low, high = (self.nodes[nodes[:, k], None, None] for k in (0, -1))
        # Most nodes of a discrete spectrum are empty. They go to the end of each window, which is then cut off.
        firsts = np.argsort(~used[nodes], axis=1, kind="stable")[:, : used[nodes].sum(axis=1).max(initial=1)]
        nodes = np.take_along_axis(nodes, firsts, axis=1)
        start = roots[nodes].reshape(len(nodes), nodes.shape[1] * size, size)
        energies = np.repeat(self.nodes[nodes], size, axis=1)[..., None]
        powers = np.polynomial.chebyshev.chebvander((2 * energies - low - high) / (high - low), order - 1)
        powers = powers * start[..., None]
        basis, singular, _ = np.linalg.svd(powers.reshape(*start.shape[:2], size * order), full_matrices=False)
        basis *= singular[:, None] > _INDEPENDENT * singular[:, None, :1]
        levels, states = np.linalg.eigh(dagger(basis) @ (energies * basis))
        amplitudes = (dagger(start) @ basis @ states).transpose(1, 0, 2).reshape(size, -1)
        windows = Poles(levels.ravel(), amplitudes).select(np.abs(levels.ravel()) > self.unit * self.spacing / 2)
        poles = Poles.joined([windows, lines, Poles(np.zeros(size), roots[centre])])
        return poles.select(poles.weights > 0)
