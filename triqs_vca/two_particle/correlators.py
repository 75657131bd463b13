"""The four-, three- and two-point functions and the Green's function of a cluster, from the tensors of its orderings.

`orderings.py` gives each time ordering of four operators as a tensor C[s, r, t]. Its indices belong to the middle, the
first and the last resolvent, and each is contracted with R_r(w) = 1 / (iw - e_r), where the e_r are a few fixed poles.
Summing over an index instead removes that resolvent, and puts the operators beside it at the same time.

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
"""The six ways to put two of four operators first, each as an even permutation. With both orders within each pair,
they make the 24 time orderings."""

_DENSE = 8
"""A matrix product is quicker than picking its wanted entries, while those are at least one in this many."""

_POINTS_IN_A_TASK = 20_000
"""The frequencies of a window are shared among threads and ranks in pieces of about this many points."""


class _Line(NamedTuple):
    """The points that have the same bosonic frequency w_1 + w_2 between the two pairs of a split.

    Attributes:
        points: Their places among all points.
        bras: A row for each distinct w_1, with R(w_1) and R(w_2) side by side, for the two orders of the first pair.
        row: The row of `bras` that each point has.
        kets: A row for each distinct w_4, with R(-w_4) and R(-w_3), for the two orders of the second pair.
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
    """Return the codes of c+_a c_b c+_c c_d: mode + 1 creates, and its negative annihilates."""
    a, b, c, d = element
    return a + 1, -b - 1, c + 1, -d - 1


def _permuted(operators: Monomial, split: Sequence[int]) -> Monomial:
    """Return the operators in the order of a split."""
    return tuple(operators[place] for place in split)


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
        """Do the Lehmann sums over a cluster's eigenstates."""
        return Correlators(states.beta, states.size, states.basis.energies, ordering_tensors(states))

    @cached_property
    def elements(self) -> list[Element]:
        """The elements that no conserved number forbids."""
        found: set[Element] = set()
        for operators in (*self.tensors, *map(adjoint, self.tensors)):
            # Sorting puts the two annihilators, whose codes are negative, before the two creators.
            d, b, a, c = (abs(code) - 1 for code in sorted(operators))
            found |= {(a, b, c, d), (c, b, a, d), (a, d, c, b), (c, d, a, b)}
        return sorted(found)

    def _tensor(self, *operators: int) -> Array:
        """Return C[s, r, t] of any ordering: as it is stored, from that of its adjoint, or zero."""
        if operators in self.tensors:
            return self.tensors[operators]
        if adjoint(operators) in self.tensors:
            return dagger(self.tensors[adjoint(operators)])
        poles = len(self.energies)
        return np.zeros((poles + 1, poles, poles))

    def _fermionic(self, n: Array) -> Array:
        """Return the resolvents R_r(w) = 1 / (iw - e_r) at w = n pi T, with r as the last index."""
        return 1 / (1j * np.pi / self.beta * n[..., None] - self.energies)

    def _bosonic(self, m: Array) -> Array:
        """Return the factors of the middle index s at w = m pi T, with s as the last index.

        They are 1 / (iw - e_s), followed by a zero. At w = 0 they vanish, and a one follows, for the static part of C.
        """
        is_static = m[..., None] == 0
        nonzero = np.where(m == 0, 1, m)  # Any value will do, since the mask removes it.
        dynamic = self._fermionic(nonzero) * ~is_static
        return np.concatenate([dynamic, is_static], axis=-1)

    def _residues_of(self, first: int, second: int) -> Array:
        """Return <O_1 l_r O_2> for two operators, the coefficient of the pole e_r of the resolvent between them.

        The unit operator c+ c + c c+ of the first mode completes them to four, whose tensors are known.
        """
        completed = [self._tensor(first, second, 1, -1), self._tensor(first, second, -1, 1)]
        return np.sum([tensor[:-1].sum(axis=(0, 2)) for tensor in completed], axis=0)

    @cached_property
    def _residues(self) -> tuple[Array, Array]:
        """The residues of g: <c_a l_r c+_b> for particles and <c+_b l_r c_a> for holes, with the indices (r, a, b)."""
        creators = range(1, self.size + 1)
        by_element = np.array(
            [[self._residues_of(-a, b), self._residues_of(b, -a)] for a, b in product(creators, creators)]
        )
        particles, holes = by_element.transpose(1, 2, 0).reshape(2, -1, self.size, self.size)
        return particles, holes

    @property
    def density(self) -> Array:
        """The one-body density matrix <c+_b c_a>, with a as the row."""
        _, holes = self._residues
        return holes.sum(axis=0)

    def green(self, n: Array) -> Samples:
        """Return the cluster's Green's function at the fermionic frequencies w = n pi T.

        It is g_ab = sum_r [<c_a l_r c+_b> / (iw - e_r) + <c+_b l_r c_a> / (iw + e_r)].
        """
        particles, holes = self._residues
        return np.tensordot(self._fermionic(n), particles, 1) - np.tensordot(self._fermionic(-n), holes, 1)

    def four_point(self, elements: Sequence[Element], frequencies: Sequence[Array]) -> Array:
        """Return the Fourier transform of <T c+_a c_b c+_c c_d>, with a row for each element.

        The operator j has the phase exp(i w_j tau_j), where the flat arrays w_j = `frequencies[j]` add up to zero.
        The result is the signed sum of the 24 time orderings, which are taken four at a time.
        """
        point_count = len(frequencies[0])
        total = np.zeros((len(elements), point_count), complex)
        if not elements:
            return total
        for split in _SPLITS:
            orders = [_permuted(_operators(element), split) for element in elements]
            w = [frequencies[place] for place in split]
            bosons = np.unique(w[0] + w[1])
            task_count = min(len(bosons), 1 + point_count // _POINTS_IN_A_TASK)
            tasks = np.array_split(bosons, task_count)
            orderings = partial(self._four_orderings, orders, w)
            for points, values in parallel.share(orderings, tasks, parallel.ALL_THREADS):
                total[:, points] -= values
        return total

    def _lines(self, w: Sequence[Array], bosons: Array) -> Iterator[_Line]:
        """Yield, for each of `bosons`, the points where w_1 + w_2 has that value, with their outer resolvents."""
        between = w[0] + w[1]
        top = max(np.abs(frequencies).max() for frequencies in w)
        table = self._fermionic(np.arange(-top, top + 1, 2))

        def side_by_side(n: Array, boson: int) -> Array:
            """Return a row with R(n) and R(boson - n) for each frequency n."""
            places = np.column_stack([top + n, top + boson - n]) // 2
            return table.take(places, axis=0).reshape(len(places), -1)

        for boson in bosons:
            points = np.flatnonzero(between == boson)
            firsts, row = np.unique(w[0][points], return_inverse=True)
            lasts, column = np.unique(-w[3][points], return_inverse=True)
            yield _Line(points, side_by_side(firsts, boson), row, side_by_side(lasts, boson), column)

    def _antisymmetrised(self, operators: Monomial) -> Array:
        """Return the tensors of ABCD, -ABDC, -BACD and BADC as one, in blocks that match a `_Line`'s bras and kets."""
        A, B, C, D = operators
        return np.block(
            [
                [self._tensor(A, B, C, D), -self._tensor(A, B, D, C)],
                [-self._tensor(B, A, C, D), self._tensor(B, A, D, C)],
            ]
        )

    def _four_orderings(self, orders: Sequence[Monomial], w: Sequence[Array], bosons: Array) -> tuple[Array, Array]:
        """Sum the orderings ABCD - BACD - ABDC + BADC, which share their middle resolvent.

        Args:
            orders: The operators A, B, C, D of each element.
            w: The frequencies of those four operators at all points.
            bosons: The values of w_1 + w_2 that are to be treated.

        Returns:
            The places of the points that have those values, and the sums there, with a row for each element.
        """
        middle_resolvents = self._bosonic(bosons)
        lines = list(self._lines(w, bosons))
        rows = []
        for operators in orders:
            tensor = self._antisymmetrised(operators)
            # Taking the two parts apart keeps the products real if the tensor is.
            real = np.tensordot(middle_resolvents.real, tensor, 1)
            imaginary = np.tensordot(middle_resolvents.imag, tensor, 1)
            values = [line.values(real[k] + 1j * imaginary[k]) for k, line in enumerate(lines)]
            rows.append(np.concatenate(values))
        points = np.concatenate([line.points for line in lines])
        return points, np.array(rows)

    def three_point(self, element: Element, w_1: Array, w_2: Array) -> Array:
        """Return the Fourier transform of <T c+_a(tau_1) c_b(tau_2) (c+_c c_d)(0)>, with the phase exp(i w_j tau_j).

        In either order, the first two operators stand before the pair c+_c c_d, around it, or after it. Each tensor is
        summed over the index of the resolvent within that pair, which puts its two operators at the same time.
        """
        A, B, C, D = _operators(element)
        forward = self._bosonic(w_1 + w_2)
        backward = self._bosonic(-w_1 - w_2)

        def three_orderings(first: int, second: int, w_first: Array, w_second: Array) -> Array:
            left = self._fermionic(w_first)
            right = self._fermionic(-w_second)
            before = left * (forward @ self._tensor(first, second, C, D).sum(axis=2))
            around = (left @ self._tensor(first, C, D, second)[:-1].sum(axis=0)) * right
            after = (backward @ self._tensor(C, D, first, second).sum(axis=1)) * right
            return np.sum(before + around + after, axis=1)

        total = np.zeros(len(w_1), complex)
        total += three_orderings(A, B, w_1, w_2)
        total -= three_orderings(B, A, w_2, w_1)
        return total

    def two_point(self, element: Element, m: Array) -> Array:
        """Return the integral of exp(i w tau) <(c+_a c_b)(tau) c+_c c_d> at the bosonic frequencies w = m pi T.

        Only the middle resolvent is left, between the two pairs in either order.
        """
        A, B, C, D = _operators(element)
        forward = self._tensor(A, B, C, D).sum(axis=(1, 2))
        backward = self._tensor(C, D, A, B).sum(axis=(1, 2))
        return -self._bosonic(m) @ forward - self._bosonic(-m) @ backward
