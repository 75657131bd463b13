"""From millions of transitions to a few hundred poles with the same Green's function."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.causal.poles import Poles
from triqs_vca.cluster.compiled import compiled
from triqs_vca.cluster.iterative.full_density_matrix import Transitions
from triqs_vca.numerics.linalg import Array, dagger, group_average, square_root
from triqs_vca.numerics.symmetry import Symmetry

_WINDOW = 0.6
"""The range of ln(energy) that one Gauss rule replaces. Each order of the rule then gains two digits."""

_INDEPENDENT = 1e-9
"""Directions of a window's Krylov space with a smaller singular value are round-off."""

_FAINT = 1e-6
"""Inside a gap, a weight below this share of the largest there or at its edge is a trace that truncation leaves."""


@compiled()
def _deposit(weights: Array, unit: float, spacing: float, zero: float, above: Array, below: Array, A: Array) -> None:
    """Share each transition's matrix A_i conj(A_j) between the two nodes beside its energy."""
    centre, count = len(weights) // 2, len(A)
    for r in range(len(above)):
        for s in range(len(below)):
            energy = below[s] - above[r]
            x = abs(energy) / unit if abs(energy) > zero else 0.0
            place = centre + np.sign(energy) * np.log(x + np.sqrt(x * x + 1)) / spacing
            node = int(place)
            for i in range(count):
                for j in range(count):
                    weight = A[i, r, s] * np.conj(A[j, r, s])
                    weights[node, i, j] += (node + 1 - place) * weight
                    weights[node + 1, i, j] += (place - node) * weight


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
        """Return the histogram of the transitions, of which those below the energy `zero` are elastic."""
        weights = self.weights.copy()
        for above, below, amplitudes in transitions:
            weights = weights.astype(np.result_type(weights, amplitudes), copy=False)
            _deposit(weights, self.unit, self.spacing, zero, above, below, amplitudes)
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
        centre, size = len(self.weights) // 2, self.weights.shape[-1]
        roots, (lines, used) = np.zeros_like(self.weights), self._lines(gap)
        roots[used] = square_root(self.weights[used])
        start = np.delete(roots, centre, axis=0).reshape(-1, round(_WINDOW / self.spacing) * size, size)
        energies = np.repeat(np.delete(self.nodes, centre), size).reshape(len(start), -1, 1)
        start, energies = (x[start.any(axis=(1, 2))] for x in (start, energies))
        x = 2 * (energies - energies.mean(axis=1, keepdims=True)) / np.ptp(energies, axis=1, keepdims=True)
        powers = np.polynomial.chebyshev.chebvander(x, order - 1) * start[..., None]
        basis, singular, _ = np.linalg.svd(powers.reshape(*start.shape[:2], size * order), full_matrices=False)
        basis *= singular[:, None] > _INDEPENDENT * singular[:, None, :1]
        levels, states = np.linalg.eigh(dagger(basis) @ (energies * basis))
        amplitudes = (dagger(start) @ basis @ states).transpose(1, 0, 2).reshape(size, -1)
        windows = Poles(levels.ravel(), amplitudes).select(np.abs(levels.ravel()) > self.unit * self.spacing / 2)
        poles = Poles.joined([windows, lines, Poles(np.zeros(size), roots[centre])])
        return poles.select(poles.weights > 0)
