"""The four-, three- and two-point functions and the Green's function of a cluster, from the tensors of its orderings.

Frequencies are integers here, in units of pi T: odd for fermions and even for bosons.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.eigenstates import Eigenstates
from triqs_vca.model.terms import Monomial
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, Samples, dagger
from triqs_vca.two_particle.orderings import adjoint, ordering_tensors

Element = tuple[int, ...]
"""The modes a, b, c, d of c+_a c_b c+_c c_d."""

_SPLITS = ((0, 1, 2, 3), (2, 3, 0, 1), (0, 2, 3, 1), (3, 1, 0, 2), (0, 3, 1, 2), (1, 2, 0, 3))
"""The six ways to put two of four operators first, each as an even permutation."""

_DENSE = 8
"""A matrix product is quicker than picking its wanted entries, while those are at least one in this many."""

_POINTS_IN_A_TASK = 20_000


class _Line(NamedTuple):
    """The points that have the same bosonic frequency between the two pairs of a split.

    Attributes:
        points: Their places among all points.
        bras: For each distinct frequency of the first pair, the resolvents of its two orders, side by side.
        row: The row of `bras` that each point has.
        kets: The same for the second pair.
        column: The row of `kets` that each point has.
    """

    points: Array
    bras: Array
    row: Array
    kets: Array
    column: Array

    def values(self, middle: Array) -> Array:
        """Return bra @ middle @ ket at each point."""
        bras = self.bras @ middle
        if len(bras) * len(self.kets) <= _DENSE * len(self.points):
            return (bras @ self.kets.T)[self.row, self.column]
        return np.einsum("pt,pt->p", bras[self.row], self.kets[self.column])


def _operators(element: Element) -> Monomial:
    a, b, c, d = element
    return a + 1, -b - 1, c + 1, -d - 1


@dataclass(frozen=True, eq=False)
class Correlators:
    """The correlation functions of a cluster's impurity modes, at all Matsubara frequencies.

    Attributes:
        beta: The inverse temperature.
        size: The number of impurity modes.
        energies: The poles e_r of the `PoleBasis`.
        tensors: The coefficients C[s, r, t] of the orderings, which `orderings.py` defines.
    """

    beta: float
    size: int
    energies: Array
    tensors: Mapping[Monomial, Array]

    @staticmethod
    def of(states: Eigenstates) -> "Correlators":
        """Do the sums over a cluster's states."""
        return Correlators(states.beta, states.size, states.basis.energies, ordering_tensors(states))

    @cached_property
    def elements(self) -> list[Element]:
        """The elements that no conserved number forbids."""
        found: set[Element] = set()
        for operators in (*self.tensors, *map(adjoint, self.tensors)):
            d, b, a, c = (abs(code) - 1 for code in sorted(operators))
            found |= {(a, b, c, d), (c, b, a, d), (a, d, c, b), (c, d, a, b)}
        return sorted(found)

    def _tensor(self, *operators: int) -> Array:
        if operators in self.tensors:
            return self.tensors[operators]
        if adjoint(operators) in self.tensors:
            return dagger(self.tensors[adjoint(operators)])
        return np.zeros((len(self.energies) + 1, len(self.energies), len(self.energies)))

    def _fermionic(self, n: Array) -> Array:
        """Return 1 / (iw - e_r), with r last."""
        return 1 / (1j * np.pi / self.beta * n[..., None] - self.energies)

    def _bosonic(self, m: Array) -> Array:
        """Return the same for the middle resolvent, which has an entry of its own for zero frequency."""
        is_static = m[..., None] == 0
        return np.concatenate([self._fermionic(m + (m == 0)) * ~is_static, is_static], axis=-1)

    @cached_property
    def _residues(self) -> tuple[Array, Array]:
        """<c_a l_r c+_b> and <c+_b l_r c_a>, with the indices (r, a, b). The unit c c+ + c+ c makes four operators."""
        modes, units = range(1, self.size + 1), ((1, -1), (-1, 1))

        def pair(*operators: int) -> Array:
            return np.sum([self._tensor(*operators, *unit)[:-1].sum(axis=(0, 2)) for unit in units], axis=0)

        residues = np.array([[pair(-a, b), pair(b, -a)] for a, b in product(modes, modes)])
        particles, holes = residues.transpose(1, 2, 0).reshape(2, -1, self.size, self.size)
        return particles, holes

    @property
    def density(self) -> Array:
        """<c+_b c_a>, with a as the row."""
        return self._residues[1].sum(axis=0)

    def green(self, n: Array) -> Samples:
        """Return the Green's function g at the fermionic frequencies n."""
        particles, holes = self._residues
        return np.tensordot(self._fermionic(n), particles, 1) - np.tensordot(self._fermionic(-n), holes, 1)

    def four_point(self, elements: Sequence[Element], frequencies: Sequence[Array]) -> Array:
        """Return the transform of <T c+_a c_b c+_c c_d>, with a row for each element.

        The operator j has the phase exp(i w_j tau_j), where the flat arrays w_j = `frequencies[j]` add up to zero.
        """
        total = np.zeros((len(elements), len(frequencies[0])), complex)
        for split in _SPLITS if elements else ():
            orders = [tuple(_operators(element)[j] for j in split) for element in elements]
            w = [frequencies[j] for j in split]
            bosons = np.unique(w[0] + w[1])
            pieces = np.array_split(bosons, min(len(bosons), 1 + len(w[0]) // _POINTS_IN_A_TASK))
            orderings = partial(self._four_orderings, orders, w)
            for points, values in parallel.share(orderings, pieces, parallel.ALL_THREADS):
                total[:, points] -= values
        return total

    def _lines(self, w: Sequence[Array], bosons: Array) -> Iterator[_Line]:
        """Tabulate R(w_1), R(w_2) and R(-w_4), R(-w_3), at the points where w_1 + w_2 is each of `bosons`."""
        between, top = w[0] + w[1], max(np.abs(frequencies).max() for frequencies in w)
        R = self._fermionic(np.arange(-top, top + 1, 2))
        for boson in bosons:
            points = np.flatnonzero(between == boson)
            (firsts, row), (lasts, column) = (np.unique(n, return_inverse=True) for n in (w[0][points], -w[3][points]))
            places = (np.column_stack([top + n, top + boson - n]) // 2 for n in (firsts, lasts))
            bras, kets = (R.take(pairs, axis=0).reshape(len(pairs), -1) for pairs in places)
            yield _Line(points, bras, row, kets, column)

    def _four_orderings(self, orders: Sequence[Monomial], w: Sequence[Array], bosons: Array) -> tuple[Array, Array]:
        """Return the points where w_1 + w_2 is among `bosons`, and there ABCD - BACD - ABDC + BADC for each order."""
        resolvents, lines, rows, T = self._bosonic(bosons), list(self._lines(w, bosons)), [], self._tensor
        for A, B, C, D in orders:
            tensor = np.block([[T(A, B, C, D), -T(A, B, D, C)], [-T(B, A, C, D), T(B, A, D, C)]])
            real, imaginary = (np.tensordot(part, tensor, 1) for part in (resolvents.real, resolvents.imag))
            rows.append(np.concatenate([line.values(x + 1j * y) for line, x, y in zip(lines, real, imaginary)]))
        return np.concatenate([line.points for line in lines]), np.array(rows)

    def three_point(self, element: Element, w_1: Array, w_2: Array) -> Array:
        """Return the transform of <T c+_a(tau_1) c_b(tau_2) (c+_c c_d)(0)>, with the phase exp(i w_j tau_j).

        Summing a tensor over an index removes that resolvent, and puts the operators beside it at the same time.
        """
        A, B, C, D = _operators(element)
        forward, backward, total = self._bosonic(w_1 + w_2), self._bosonic(-w_1 - w_2), np.zeros(len(w_1), complex)
        for sign, first, second, w_first, w_second in ((1, A, B, w_1, w_2), (-1, B, A, w_2, w_1)):
            left, right = self._fermionic(w_first), self._fermionic(-w_second)
            before = left * (forward @ self._tensor(first, second, C, D).sum(axis=2))
            around = (left @ self._tensor(first, C, D, second)[:-1].sum(axis=0)) * right
            after = (backward @ self._tensor(C, D, first, second).sum(axis=1)) * right
            total += sign * np.sum(before + around + after, axis=1)
        return total

    def two_point(self, element: Element, m: Array) -> Array:
        """Return the integral of exp(i w tau) <(c+_a c_b)(tau) c+_c c_d> at the bosonic frequencies m."""
        A, B, C, D = _operators(element)
        forward, backward = (self._tensor(*order).sum(axis=(1, 2)) for order in ((A, B, C, D), (C, D, A, B)))
        return -self._bosonic(m) @ forward - self._bosonic(-m) @ backward
