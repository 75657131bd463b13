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
"""A limit for the square root's iteration, which converges quadratically and usually needs only a few steps."""


class Part(NamedTuple):
    """The solved cluster of an independent, interacting part of the problem.

    Attributes:
        cluster: Its correlation functions.
        basis: Its modes in the caller's basis, as columns.
    """

    cluster: Correlators
    basis: Array

    def wick(self, modes: Modes) -> Wick:
        """Return the disconnected parts that the cluster's own g makes."""
        return Wick(self.cluster.beta, self.cluster.green, self.cluster.density, modes)

    def in_own_basis(self, G: Samples) -> Samples:
        """Return the block of a function of all spin-orbitals that lies on this part's modes."""
        return dagger(self.basis) @ G @ self.basis

    def spread(self, modes: Modes, points: int, rows: Callable[[list[Element]], Array | list[Array]]) -> Array:
        """Return an array (point, a, b, c, d) over `modes`, in which the elements that must vanish are not computed.

        `rows(elements)` gives the others, with a row of as many `points` for each.
        """
        allowed = set(self.cluster.elements)
        axes = [axis.tolist() for axis in modes]
        elements = list(product(*axes))
        places = [place for place, element in enumerate(elements) if element in allowed]
        total = np.zeros((points, len(elements)), complex)
        if places:
            wanted = [elements[place] for place in places]
            total[:, places] = np.transpose(rows(wanted))
        return total.reshape(points, *map(len, modes))


def _principal_root(matrices: Samples) -> Samples:
    """Return the square root of each matrix M, by the iteration of Denman and Beavers,

        Y <- (Y + Z^-1) / 2,    Z <- (Z + Y^-1) / 2,    from Y = M and Z = 1.

    Y tends to M^(1/2) and Z to its inverse, if M has no eigenvalue on the negative axis. G g^-1 has none.
    """
    root = matrices
    reciprocal = np.eye(matrices.shape[-1]) + 0 * matrices  # A unit matrix for each.
    for _ in range(_MOST_ITERATIONS):
        next_root = (root + inverse(reciprocal)) / 2
        reciprocal = (reciprocal + inverse(root)) / 2
        root = next_root
        if largest(root @ root - matrices) <= ROUND_OFF * largest(matrices):
            break
    return root


@dataclass(frozen=True, eq=False)
class Attachment:
    """A solution at T > 0, and a small cluster for each of its parts that interacts.

    Its two-particle functions have the indices (point, a, b, c, d) of c+_a c_b c+_c c_d, in the caller's basis. Their
    argument `modes` holds the values of a, b, c and d, and `w` the frequency of each operator at each point.
    """

    solution: Solution
    parts: Sequence[Part]

    @property
    def beta(self) -> float:
        """The inverse temperature."""
        return 1 / self.solution.temperature

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The number of spin-orbitals in each block."""
        return {name: len(levels) for name, levels in self.solution.levels.items()}

    def G(self, n: Array) -> Samples:
        """Return the solution's Green's function over all spin-orbitals, at the frequencies n pi T."""
        blocks = self.solution.G(1j * np.pi / self.beta * n)
        size = sum(self.sizes.values())
        total = np.zeros((len(n), size, size), complex)
        for name, place in block_slices(self.sizes).items():
            total[:, place, place] = blocks[name]
        return total

    def wick(self, modes: Modes) -> Wick:
        """Return the disconnected parts that the solution's G makes."""
        occupations = views.occupation_matrices(self.solution)
        density = block_diag(*occupations.values()).T
        return Wick(self.beta, self.G, density, modes)

    def renormalisation(self, modes: Array, n: Array) -> Samples:
        """Return R = (G g^-1)^(1/2) on the spin-orbitals `modes` of a block, at the frequencies n pi T.

        g is the Green's function of the clusters. In parts that do not interact, g is G.
        """
        G = self.G(n)

        def g_minus_G(part: Part) -> Samples:
            difference = part.cluster.green(n) - part.in_own_basis(G)
            return part.basis @ difference @ dagger(part.basis)

        g = G + sum(g_minus_G(part) for part in self.parts)
        block = np.s_[:, modes[:, None], modes]
        return _principal_root(G[block] @ inverse(g[block]))

    def _leg(self, part: Part, modes: Array, own_modes: Array, n: Array | None) -> Samples:
        """Return the matrices that take one annihilator from a part's `own_modes` to the caller's `modes`.

        They are R(n) times the change of basis. An operator without a frequency n of its own is not renormalised.
        """
        R = np.eye(len(modes))[None] if n is None else on_distinct(partial(self.renormalisation, modes), n)
        return np.tensordot(R, part.basis[np.ix_(modes, own_modes)], 1)

    def _from_parts(
        self, modes: Modes, points: int, w: Sequence[Array], of_part: Callable[[Part, Modes], Array]
    ) -> Array:
        """Add up a function of all parts, in the caller's basis.

        Args:
            modes: The values of a, b, c and d in the caller's basis.
            points: The number of points.
            w: The frequencies of the first few operators, which are renormalised. The others are not.
            of_part: Returns the function of one part, on given modes of that part's own basis.
        """
        total = np.zeros((points, *map(len, modes)), complex)
        for part in self.parts:
            own_modes = [np.flatnonzero(part.basis[axis].any(axis=0)) for axis in modes]
            if any(len(axis) == 0 for axis in own_modes):
                continue
            values = of_part(part, own_modes)
            for j in range(4):
                leg = self._leg(part, modes[j], own_modes[j], w[j] if j < len(w) else None)
                is_creator = j % 2 == 0
                # This transforms the first of the four indices and moves it last, so four rounds restore their order.
                values = np.einsum("pa...,pba->p...b", values, leg.conj() if is_creator else leg)
            total += values
        return total

    def connected_four_point(self, modes: Modes, w: Sequence[Array]) -> Array:
        """Return the connected part of G2, which is G2 less `Wick.four_point`."""
        points = len(w[0])

        def connected(part: Part, own_modes: Modes) -> Array:
            values = part.spread(own_modes, points, partial(part.cluster.four_point, frequencies=w))
            values -= part.wick(own_modes).four_point(w)
            return values

        return self._from_parts(modes, points, w, connected)

    def connected_three_point(self, modes: Modes, w: Sequence[Array]) -> Array:
        """Return the connected part of the three-point function, which is that function less `Wick.three_point`."""
        w_1, w_2 = w
        points = len(w_1)

        def connected(part: Part, own_modes: Modes) -> Array:
            def rows(elements: list[Element]) -> list[Array]:
                return [part.cluster.three_point(element, w_1, w_2) for element in elements]

            return part.spread(own_modes, points, rows) - part.wick(own_modes).three_point(w_1, w_2)

        return self._from_parts(modes, points, w, connected)

    def susceptibility_of_parts(self, modes: Modes, m: Array) -> Array:
        """Return the clusters' two-point functions less the products of means, at the bosonic frequencies m pi T."""

        def susceptibility(part: Part, own_modes: Modes) -> Array:
            def rows(elements: list[Element]) -> list[Array]:
                return [part.cluster.two_point(element, m) for element in elements]

            return part.spread(own_modes, len(m), rows) - part.wick(own_modes).means(m)

        return self._from_parts(modes, len(m), [], susceptibility)

    def bubble_between_parts(self, modes: Modes, m: Array) -> Array | float:
        """Return the rest of the susceptibility: the bubble of two lines G that do not lie in one interacting part.

        It is the bubble of the whole G, less that within each part.
        """
        is_one_part = len(self.parts) == 1 and self.parts[0].cluster.size == sum(self.sizes.values())
        if is_one_part:
            return 0.0
        top = max(views.spectral_window(self.solution), np.pi / self.beta * largest(m))

        def bubble_within(part: Part, own_modes: Modes) -> Array:
            wick = replace(part.wick(own_modes), green=lambda n: part.in_own_basis(self.G(n)))
            return wick.bubble(m, top)

        return self.wick(modes).bubble(m, top) - self._from_parts(modes, len(m), [], bubble_within)
