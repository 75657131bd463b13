"""From NRG's millions of transitions to a few hundred poles with the same Green's function.

The transitions' weights are first collected on a fine, nearly logarithmic grid of nodes. Each window of neighbouring
nodes is then replaced by a Gauss quadrature rule: a few poles with the same lowest moments. Nothing is broadened.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.engines.nrg.transitions import Transitions
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array, dagger, group_average, square_root
from triqs_vca.numerics.poles import Poles

_WINDOW = 0.6
"""The range of ln(energy) that one Gauss rule replaces. Each order of the rule then gains two digits."""

_ROUND_UP = 1.1
"""Added to the number of windows before it is cut to an integer, which leaves at least a tenth of one to spare."""

_INDEPENDENT = 1e-9
"""Directions of a window's Krylov space are round-off if their singular value is below this share of the largest."""

_FAINT = 1e-6
"""Inside a gap, a weight below this share of the largest there or at its edge is a trace that truncation leaves."""

_GAP_WITH_EDGE = 2
"""The edge of a gap, whose weights set the scale for `_FAINT`, extends to this multiple of the gap."""


@compiled(as_written=True)
def _add_to_nodes(weights: Array, energies: Array, A: Array, unit: float, spacing: float, zero: float) -> bool:
    """Add transitions to the upper triangles of a `Histogram`'s weights; return False if one lies beyond its nodes.

    A transition whose place among the nodes is n + x, with 0 <= x < 1, gives 1 - x to the node n and x to the node
    n + 1. Those with an energy up to `zero` go to the centre.
    """
    centre = len(weights) // 2
    for k in range(len(energies)):
        y = 0.0 if abs(energies[k]) <= zero else abs(energies[k]) / unit
        arcsinh = np.log(y + np.sqrt(y * y + 1))
        place = centre + np.copysign(arcsinh, energies[k]) / spacing
        if not 0 <= place < len(weights) - 1:
            return False
        n = int(place)
        x = place - n
        for i in range(len(A)):
            for j in range(i, len(A)):
                weight = A[i, k] * A[j, k].conjugate()
                weights[n, i, j] += (1 - x) * weight
                weights[n + 1, i, j] += x * weight
    return True


def _gauss_rules(energies: Array, roots: Array, low: Array, high: Array, order: int) -> Poles:
    """Replace the nodes of each window by `order` poles for each operator, with the same first 2 x order moments.

    A window's function is R^dagger (z - E)^-1 R, where R stacks the roots of its weights and E is diagonal. The poles
    are the eigenstates of E in the Krylov space of R, E R, ..., E^(order - 1) R. Chebyshev polynomials of E span that
    space without the round-off of plain powers. Directions that a window lacks give poles at zero.

    Args:
        energies: The energies of the nodes, with the shape (windows, nodes).
        roots: The Hermitian roots of their weights, with the shape (windows, nodes, operators, operators).
        low: The lower end of each window.
        high: Its upper end.
        order: The number of Krylov blocks.
    """
    n_windows, n_nodes, size, _ = roots.shape
    R = roots.reshape(n_windows, n_nodes * size, size)
    E = np.repeat(energies, size, axis=1)[..., None]
    low = low[:, None, None]
    high = high[:, None, None]

    scaled = (2 * E - low - high) / (high - low)
    krylov = np.polynomial.chebyshev.chebvander(scaled, order - 1) * R[..., None]
    basis, singular, _ = np.linalg.svd(krylov.reshape(n_windows, n_nodes * size, size * order), full_matrices=False)
    independent = singular[:, None] > _INDEPENDENT * singular[:, None, :1]
    basis *= independent  # The others become zero, so that all windows keep one shape.

    levels, states = np.linalg.eigh(dagger(basis) @ (E * basis))
    amplitudes = dagger(R) @ basis @ states
    return Poles(levels.ravel(), amplitudes.transpose(1, 0, 2).reshape(size, -1))


@dataclass(frozen=True, eq=False)
class Histogram:
    """The function F(z) = sum_n W_n / (z - e_n) of some operators, on the nodes e_n = unit x sinh(spacing x n).

    The integers n lie symmetrically around zero.

    Attributes:
        unit: The energy below which the nodes are evenly spaced; above it they are logarithmic.
        spacing: Their relative distance there.
        weights: The spectral weight W_n of each node, a non-negative matrix over the operators.
    """

    unit: float
    spacing: float
    weights: Array

    @staticmethod
    def empty(size: int, unit: float, top: float, spacing: float) -> "Histogram":
        """Return a histogram without weight for `size` operators, which has whole windows up to the energy `top`."""
        nodes_per_window = round(_WINDOW / spacing)
        windows_per_side = int(np.arcsinh(top / unit) / _WINDOW + _ROUND_UP)
        n_nodes = 2 * nodes_per_window * windows_per_side + 1
        return Histogram(unit, spacing, np.zeros((n_nodes, size, size)))

    @property
    def _centre(self) -> int:
        """The index of the node at zero."""
        return len(self.weights) // 2

    @property
    def nodes(self) -> Array:
        """The energies e_n, in ascending order."""
        return self._energies(np.arange(len(self.weights)) - self._centre)

    def _energies(self, n: Array) -> Array:
        """Return the energies that lie n nodes above zero, where n need not be whole."""
        return self.unit * np.sinh(self.spacing * n)

    def filled(self, transitions: Iterable[Transitions], zero: float) -> "Histogram":
        """Return the histogram with the transitions added, of which those below the energy `zero` are elastic.

        Each one's matrix A_i conj(A_j), made of its amplitudes A, is shared between the two nodes beside its energy.
        """
        upper = np.triu(self.weights)
        for energies, A in transitions:
            upper = upper.astype(np.result_type(upper, A), copy=False)
            A = np.ascontiguousarray(A, upper.dtype)
            if not _add_to_nodes(upper, energies, A, float(self.unit), self.spacing, float(zero)):
                raise FloatingPointError("A transition's energy is not finite, or lies beyond the histogram.")
        return replace(self, weights=upper + dagger(np.triu(upper, 1)))

    def transformed(self, matrix: Array) -> "Histogram":
        """Return M F(z) M^dagger, where M is the matrix."""
        weights = np.einsum("ab,kbc,dc->kad", matrix, self.weights, matrix.conj(), optimize=True)
        return replace(self, weights=weights)

    def particle_hole_image(self) -> "Histogram":
        """Return the particle-hole image -F(-z)^T."""
        return replace(self, weights=self.weights[::-1].conj())

    def symmetry_image(self, permutation: Array, particle_hole: bool) -> "Histogram":
        """Return the image of the histogram of a block's c and q = [c, H_int] under a symmetry.

        The signed `permutation` of the block's modes acts on c and q alike. A particle-hole exchange also reverses q.
        """
        if particle_hole:
            return self.particle_hole_image().transformed(np.kron(np.diag([1, -1]), permutation))
        return self.transformed(np.kron(np.diag([1, 1]), permutation))

    def symmetrised(self, block: Array, symmetries: Sequence[Symmetry]) -> "Histogram":
        """Average the weights of a block's c and q over the symmetries that map the block onto itself."""

        def image(weights: Array, symmetry: Symmetry) -> Array:
            histogram = replace(self, weights=weights)
            return histogram.symmetry_image(symmetry.matrix(block), symmetry.particle_hole).weights

        of_block = [symmetry for symmetry in symmetries if set(symmetry.image[block]) == set(block)]
        return replace(self, weights=group_average(self.weights, of_block, image))

    def _bound_states(self, gap: float) -> tuple[Poles, Array]:
        """Return each isolated line below `gap` as the one pole that it was, and a mask of the nodes with the rest.

        A line is isolated if it lies on two nodes whose other neighbours are empty. The ratio of its two weights gives
        its energy back. Faint weights inside the gap are in neither result.
        """
        traces = np.trace(self.weights, axis1=1, axis2=2).real
        distance = np.abs(self.nodes)
        faint = _FAINT * traces[distance < _GAP_WITH_EDGE * gap].max(initial=0)
        used = self.weights.any(axis=(1, 2)) & ((distance >= gap) | (traces > faint))
        inside = used & (distance < gap) & (distance > 0)

        isolated = ~used[:-3] & inside[1:-2] & inside[2:-1] & ~used[3:]
        lower = 1 + np.flatnonzero(isolated)
        upper = lower + 1
        used[lower] = False
        used[upper] = False

        places = lower - self._centre + traces[upper] / (traces[lower] + traces[upper])
        weights, vectors = np.linalg.eigh(self.weights[lower] + self.weights[upper])
        line, k = np.nonzero(weights > faint)
        amplitudes = vectors[line, :, k].T * np.sqrt(weights[line, k])
        return Poles(self._energies(places[line]), amplitudes), used

    def _window_poles(self, roots: Array, used: Array, order: int) -> Poles:
        """Return the Gauss rules of the windows with a `used` node, given the `roots` of all weights.

        The node at zero belongs to no window.
        """
        nodes_per_window = round(_WINDOW / self.spacing)
        windows = np.delete(np.arange(len(used)), self._centre).reshape(-1, nodes_per_window)
        windows = windows[used[windows].any(axis=1)]
        energies = self.nodes
        low = energies[windows[:, 0]]
        high = energies[windows[:, -1]]

        # Most nodes of a discrete spectrum are empty. They go to the end of each window, which is then cut off.
        used_first = np.argsort(~used[windows], axis=1, kind="stable")
        most_used = used[windows].sum(axis=1).max(initial=1)
        windows = np.take_along_axis(windows, used_first[:, :most_used], axis=1)

        poles = _gauss_rules(energies[windows], roots[windows], low, high, order)
        halfway_to_first_node = self.unit * self.spacing / 2
        return poles.select(np.abs(poles.energies) > halfway_to_first_node)

    def poles(self, order: int, gap: float = 0.0) -> Poles:
        """Return poles with the same moments, up to twice the `order`, in each window of nodes.

        A bound state below the bath's `gap` stays sharp. On two nodes it would put a false pole of Sigma between them.
        The elastic weight stays at exactly zero.
        """
        bound_states, used = self._bound_states(gap)
        roots = np.zeros_like(self.weights)
        roots[used] = square_root(self.weights[used])
        elastic = Poles(np.zeros(self.weights.shape[-1]), roots[self._centre])
        poles = Poles.joined([self._window_poles(roots, used, order), bound_states, elastic])
        return poles.select(poles.weights > 0)
