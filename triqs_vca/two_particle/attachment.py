"""The connected parts of small clusters, attached to the Green's function of the full solution.

A cluster's own g differs a little from the solution's G. Whoever subtracted products of G from the cluster's G2 would
be left with that difference, which at high frequency outweighs the vertex. So each operator is renormalised,

    c(v) -> R(v) c(v),    R = (G g^-1)^(1/2),

which turns g into G, and with it the disconnected parts. Crossing symmetry stays exact, and so do the cancellations
between bubble and vertex that freeze the charge of an insulator. Frequencies are integers, in units of pi T.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.impurity import Solution, views
from triqs_vca.numerics.linalg import ROUND_OFF, Array, Samples, block_slices, dagger, inverse, largest
from triqs_vca.two_particle.correlators import Correlators, Element
from triqs_vca.two_particle.wick import Modes, Wick, on_distinct

_MOST_ITERATIONS = 50


class Part(NamedTuple):
    """The solved cluster of an independent, interacting part, and its modes in the caller's basis, as columns."""

    cluster: Correlators
    basis: Array

    def wick(self, modes: Modes) -> Wick:
        """Return the cluster's own disconnected parts."""
        return Wick(self.cluster.beta, self.cluster.green, self.cluster.density, modes)

    def spread(self, modes: Modes, points: int, rows: Callable[[list[Element]], Array | list[Array]]) -> Array:
        """Return an array (point, a, b, c, d) over `modes`, with the `rows` of the elements that do not vanish."""
        allowed, elements = set(self.cluster.elements), list(product(*(axis.tolist() for axis in modes)))
        total = np.zeros((points, len(elements)), complex)
        if places := [place for place, element in enumerate(elements) if element in allowed]:
            total[:, places] = np.transpose(rows([elements[place] for place in places]))
        return total.reshape(points, *map(len, modes))


def _principal_root(matrices: Samples) -> Samples:
    """Return the square roots by the iteration of Denman and Beavers. G g^-1 has no eigenvalue on the negative axis."""
    root, reciprocal = matrices, np.eye(matrices.shape[-1]) + 0 * matrices
    for _ in range(_MOST_ITERATIONS):
        root, reciprocal = (root + inverse(reciprocal)) / 2, (reciprocal + inverse(root)) / 2
        if largest(root @ root - matrices) <= ROUND_OFF * largest(matrices):
            break
    return root


@dataclass(frozen=True, eq=False)
class Attachment:
    """A solution at T > 0, and a cluster for each of its parts that interacts. Results are (point, a, b, c, d)."""

    solution: Solution
    parts: Sequence[Part]

    @property
    def beta(self) -> float:
        return 1 / self.solution.temperature

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of spin-orbitals in each block."""
        return {name: len(levels) for name, levels in self.solution.levels.items()}

    def G(self, n: Array) -> Samples:
        """Return the solution's Green's function over all spin-orbitals."""
        blocks, size = self.solution.G(1j * np.pi / self.beta * n), sum(self.sizes.values())
        total = np.zeros((len(n), size, size), complex)
        for name, place in block_slices(self.sizes).items():
            total[:, place, place] = blocks[name]
        return total

    def wick(self, modes: Modes) -> Wick:
        """Return the disconnected parts that the solution's G makes."""
        return Wick(self.beta, self.G, block_diag(*views.occupation_matrices(self.solution).values()).T, modes)

    def renormalisation(self, modes: Array, n: Array) -> Samples:
        """Return R = (G g^-1)^(1/2) within a block. In parts that do not interact, g is G."""
        G = self.G(n)
        g = G + sum(U @ (cluster.green(n) - dagger(U) @ G @ U) @ dagger(U) for cluster, U in self.parts)
        block = np.s_[:, modes[:, None], modes]
        return _principal_root(G[block] @ inverse(g[block]))

    def _from_parts(self, modes: Modes, points: int, w: Sequence[Array], own: Callable[[Part, Modes], Array]) -> Array:
        """Add up what each part has in its `own` basis. The operators that have a frequency w_j are renormalised."""
        total = np.zeros((points, *map(len, modes)), complex)
        for part in self.parts:
            reached = [np.flatnonzero(part.basis[axis].any(axis=0)) for axis in modes]
            if not all(map(len, reached)):
                continue
            values = own(part, reached)
            for j, axis in enumerate(modes):
                R = on_distinct(partial(self.renormalisation, axis), w[j]) if j < len(w) else np.eye(len(axis))[None]
                leg = np.tensordot(R, part.basis[np.ix_(axis, reached[j])], 1)
                values = np.einsum("pa...,pba->p...b", values, leg if j % 2 else leg.conj())
            total += values
        return total

    def connected_four_point(self, modes: Modes, w: Sequence[Array]) -> Array:
        """Return G2 less `Wick.four_point`."""

        def own(part: Part, modes: Modes) -> Array:
            values = part.spread(modes, len(w[0]), partial(part.cluster.four_point, frequencies=w))
            values -= part.wick(modes).four_point(w)
            return values

        return self._from_parts(modes, len(w[0]), w, own)

    def connected_three_point(self, modes: Modes, w: Sequence[Array]) -> Array:
        """Return the three-point function less `Wick.three_point`."""

        def own(part: Part, modes: Modes) -> Array:
            values = part.spread(modes, len(w[0]), lambda elements: [part.cluster.three_point(e, *w) for e in elements])
            return values - part.wick(modes).three_point(*w)

        return self._from_parts(modes, len(w[0]), w, own)

    def susceptibility_of_parts(self, modes: Modes, m: Array) -> Array:
        """Return the clusters' connected two-point functions, at the bosonic frequencies m."""

        def own(part: Part, modes: Modes) -> Array:
            values = part.spread(modes, len(m), lambda elements: [part.cluster.two_point(e, m) for e in elements])
            return values - part.wick(modes).means(m)

        return self._from_parts(modes, len(m), [], own)

    def bubble_between_parts(self, modes: Modes, m: Array) -> Array | float:
        """Return the rest of the susceptibility: the bubble of two lines G that do not lie in one interacting part."""
        if [part.cluster.size for part in self.parts] == [sum(self.sizes.values())]:
            return 0.0
        top = max(views.spectral_window(self.solution), np.pi / self.beta * largest(m))

        def own(part: Part, modes: Modes) -> Array:
            return replace(part.wick(modes), green=lambda n: dagger(part.basis) @ self.G(n) @ part.basis).bubble(m, top)

        return self.wick(modes).bubble(m, top) - self._from_parts(modes, len(m), [], own)
