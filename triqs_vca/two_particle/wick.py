"""The disconnected parts of the two-particle functions, which are all there is without an interaction.

Each result has the indices (point, a, b, c, d) of c+_a c_b c+_c c_d. Frequencies are integers, in units of pi T.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.numerics.frequencies import FrequencyIntegral
from triqs_vca.numerics.linalg import Array, Samples

Modes = Sequence[Array]
"""The values that each of the indices a, b, c, d takes."""


def on_distinct(function: Callable[[Array], Samples], n: Array) -> Samples:
    """Return `function(n)`, evaluating each frequency once."""
    distinct, places = np.unique(n, return_inverse=True)
    return function(distinct)[places]


@dataclass(frozen=True, eq=False)
class Wick:
    """Wick's theorem for a Green's function, restricted to some elements.

    Attributes:
        beta: The inverse temperature.
        green: G at an array of frequencies.
        density: <c+_b c_a>, with a as the row.
        modes: The elements that are wanted.
    """

    beta: float
    green: Callable[[Array], Samples]
    density: Array
    modes: Modes

    def _line(self, row: int, column: int, n: Array) -> Samples:
        """Return G between two of the four operators, which are counted from zero."""
        return on_distinct(lambda n: self.green(n)[:, self.modes[row][:, None], self.modes[column]], n)

    def _exchange(self, n_1: Array, n_2: Array) -> Array:
        return -np.einsum("pda,pbc->pabcd", self._line(3, 0, n_1), self._line(1, 2, n_2))

    def four_point(self, w: Sequence[Array]) -> Array:
        """Return beta delta(w_1 + w_2) G_ba(w_2) G_dc(w_4) - beta delta(w_1 + w_4) G_da(w_4) G_bc(w_2)."""
        total = np.zeros((len(w[0]), *map(len, self.modes)), complex)
        if (at := w[0] + w[1] == 0).any():
            total[at] += self.beta * np.einsum("pba,pdc->pabcd", self._line(1, 0, w[1][at]), self._line(3, 2, w[3][at]))
        if (at := w[0] + w[3] == 0).any():
            total[at] += self.beta * self._exchange(w[3][at], w[1][at])
        return total

    def three_point(self, w_1: Array, w_2: Array) -> Array:
        """Return beta delta(w_1 + w_2) G_ba(w_2) <c+_c c_d> - G_da(-w_1) G_bc(w_2)."""
        total, density = self._exchange(-w_1, w_2), self.density[np.ix_(self.modes[3], self.modes[2])]
        if (at := w_1 + w_2 == 0).any():
            total[at] += self.beta * np.einsum("pba,dc->pabcd", self._line(1, 0, w_2[at]), density)
        return total

    def means(self, m: Array) -> Array:
        """Return beta delta(w) <c+_a c_b> <c+_c c_d> at the bosonic frequencies m."""
        first, second = (self.density[np.ix_(self.modes[j + 1], self.modes[j])] for j in (0, 2))
        return self.beta * np.einsum("p,ba,dc->pabcd", m == 0, first, second)

    def bubble(self, m: Array, top: float) -> Array:
        """Return -T sum_v G_da(v) G_bc(v + w) at the bosonic frequencies m. The spectrum ends near `top`.

        Where v and v + w have opposite signs the terms are summed one by one, and on either side by the usual rule.
        """
        rule, sums = FrequencyIntegral.around(top, top, 1 / self.beta), []
        outer = rule.w * self.beta / np.pi
        for boson in m:
            low, high = sorted((0, -boson))
            n = np.concatenate([high + outer, low - outer, np.arange(low + 1, high, 2)])
            weights = np.concatenate([rule.weights / 2, rule.weights / 2, np.full(abs(boson) // 2, 1 / self.beta)])
            sums.append(-np.einsum("p,pda,pbc->abcd", weights, self._line(3, 0, n), self._line(1, 2, n + boson)))
        return np.array(sums)
