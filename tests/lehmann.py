"""Correlation functions as dense Lehmann sums over all states. They share no code and no formula with the package.

The integral of exp(sum_j x_j t_j) over t_j > 0 with sum_j t_j = beta is the divided difference of exp(beta x) at the
x_j (Hermite and Genocchi). It is a corner of the exponential of a block matrix (Van Loan), which treats degenerate
levels like any others.
"""

from itertools import permutations

import numpy as np
from dense import Dense
from scipy.linalg import expm


class Lehmann:
    """A small cluster at the inverse temperature beta. Frequencies are in units of pi T."""

    def __init__(self, one_body, interaction, beta):
        dense, self.beta = Dense(one_body, interaction), beta
        self.energies, _, vectors = dense.thermal(beta)
        self.c = [vectors.conj().T @ (c @ vectors) for c in dense.c[: len(interaction)]]
        self.Z = np.exp(-beta * self.energies).sum()

    def _ordered(self, operators, frequencies):
        """Integrate <O_1(t_1) ... O_k(0)> exp(i w_j t_j) over beta > t_1 > ... > 0."""
        size, count = len(self.energies), len(operators)
        shifts = 1j * np.pi / self.beta * np.cumsum([0, *frequencies[:-1]])
        matrix = np.diag((shifts[:, None] - self.energies).ravel())
        for j, operator in enumerate(operators[:-1]):
            matrix[j * size : (j + 1) * size, (j + 1) * size : (j + 2) * size] = operator
        return np.trace(expm(self.beta * matrix)[:size, (count - 1) * size :] @ operators[-1]) / self.Z

    def _time_ordered(self, fermions, last, frequencies):
        return sum(
            np.linalg.det(np.eye(len(order))[list(order)])
            * self._ordered([*(fermions[j] for j in order), last], [*(frequencies[j] for j in order), 0])
            for order in permutations(range(len(fermions)))
        )

    def _operators(self, a, b, c, d):
        return self.c[a].conj().T, self.c[b], self.c[c].conj().T, self.c[d]

    def G2(self, element, w_1, w_2, w_3):
        *first, last = self._operators(*element)
        return self._time_ordered(first, last, (w_1, w_2, w_3))

    def G3(self, element, w, v):
        A, B, C, D = self._operators(*element)
        return self._time_ordered([A, B], C @ D, (-v, v + w))

    def chi(self, element, w):
        A, B, C, D = self._operators(*element)
        means = self._ordered([A @ B], [0]) * self._ordered([C @ D], [0])
        return self._ordered([A @ B, C @ D], [w, 0]) - self.beta * means * (w == 0)


def first_three_phases(channel, x, v, v_prime):
    """Return w_1, w_2, w_3 as CT-HYB's manual defines them; x is w, or for "fermionic" v_1."""
    return {"ph": (-v, v + x, -v_prime - x), "pp": (-v, x - v_prime, v - x), "fermionic": (-x, v, -v_prime)}[channel]
