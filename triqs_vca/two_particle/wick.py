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

    The frequency w_j is that of the j-th operator of c+_a c_b c+_c c_d, whose phase is exp(i w_j tau_j).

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

    def _G(self, rows: Array, columns: Array, n: Array) -> Samples:
        """Return the block of G between some modes, at the frequencies n."""
        return on_distinct(lambda distinct: self.green(distinct)[:, rows[:, None], columns], n)

    def _direct(self, n_1: Array, n_2: Array) -> Array:
        """Return the direct contraction G_ba(n_1) G_dc(n_2)."""
        a, b, c, d = self.modes
        return np.einsum("pba,pdc->pabcd", self._G(b, a, n_1), self._G(d, c, n_2))

    def _exchange(self, n_1: Array, n_2: Array) -> Array:
        """Return the exchange contraction -G_da(n_1) G_bc(n_2)."""
        a, b, c, d = self.modes
        return -np.einsum("pda,pbc->pabcd", self._G(d, a, n_1), self._G(b, c, n_2))

    def four_point(self, w: Sequence[Array]) -> Array:
        """Return beta delta(w_1 + w_2) G_ba(w_2) G_dc(w_4) - beta delta(w_1 + w_4) G_da(w_4) G_bc(w_2)."""
        w_1, w_2, _, w_4 = w
        total = np.zeros((len(w_1), *map(len, self.modes)), complex)
        is_direct = w_1 + w_2 == 0
        if is_direct.any():
            total[is_direct] += self.beta * self._direct(w_2[is_direct], w_4[is_direct])
        is_exchange = w_1 + w_4 == 0
        if is_exchange.any():
            total[is_exchange] += self.beta * self._exchange(w_4[is_exchange], w_2[is_exchange])
        return total

    def three_point(self, w_1: Array, w_2: Array) -> Array:
        """Return beta delta(w_1 + w_2) G_ba(w_2) <c+_c c_d> - G_da(-w_1) G_bc(w_2)."""
        a, b, c, d = self.modes
        total = self._exchange(-w_1, w_2)
        is_direct = w_1 + w_2 == 0
        if is_direct.any():
            G_ba = self._G(b, a, w_2[is_direct])
            density_dc = self.density[np.ix_(d, c)]
            total[is_direct] += self.beta * np.einsum("pba,dc->pabcd", G_ba, density_dc)
        return total

    def means(self, m: Array) -> Array:
        """Return beta delta(w) <c+_a c_b> <c+_c c_d> at the bosonic frequencies w = m pi T."""
        a, b, c, d = self.modes
        density_ba = self.density[np.ix_(b, a)]
        density_dc = self.density[np.ix_(d, c)]
        return self.beta * np.einsum("p,ba,dc->pabcd", m == 0, density_ba, density_dc)

    def bubble(self, m: Array, top: float) -> Array:
        """Return -T sum_v G_da(v) G_bc(v + w) at the bosonic frequencies w = m pi T. The spectrum ends near `top`.

        Where v and v + w have opposite signs the terms are summed one by one. On either side of that range they are
        smooth, and the quadrature of `FrequencyIntegral` sums them.
        """
        a, b, c, d = self.modes
        rule = FrequencyIntegral.around(top, top, 1 / self.beta)
        outer_nodes = rule.w * self.beta / np.pi
        outer_weights = rule.weights / 2  # The rule counts each node twice, for both signs of the frequency.
        sums = []
        for boson in m:
            low, high = sorted((0, -boson))
            inner_nodes = np.arange(low + 1, high, 2)
            inner_weights = np.full(len(inner_nodes), 1 / self.beta)
            v = np.concatenate([high + outer_nodes, low - outer_nodes, inner_nodes])
            weights = np.concatenate([outer_weights, outer_weights, inner_weights])
            sums.append(-np.einsum("p,pda,pbc->abcd", weights, self._G(d, a, v), self._G(b, c, v + boson)))
        return np.array(sums)
