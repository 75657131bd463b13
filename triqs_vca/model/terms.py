"""Operators as lists of terms."""

from typing import NamedTuple

import numpy as np

from triqs_vca.numerics.linalg import Array, largest

Monomial = tuple[int, ...]
"""A product of operators from left to right: mode + 1 creates, -(mode + 1) annihilates."""


class Terms(NamedTuple):
    """An operator: sum of coefficient x monomial."""

    monomials: tuple[Monomial, ...]
    coefficients: Array

    def plus(self, other: "Terms") -> "Terms":
        return Terms(self.monomials + other.monomials, np.concatenate([self.coefficients, other.coefficients]))

    def adjoint(self) -> "Terms":
        return Terms(tuple(tuple(-code for code in reversed(m)) for m in self.monomials), self.coefficients.conj())


def terms_of(tensor: Array, creators: int) -> Terms:
    """Return the operator T[a.., c..] c+_a .. (c_c ..)^reversed of a tensor that is antisymmetric in each set.

    Each set of indices is counted once, so a two-body tensor stands for U_abcd c+_a c+_b c_d c_c / 4.
    """
    indices = np.argwhere(tensor)
    if creators == 2:
        indices = indices[indices[:, 0] < indices[:, 1]]
    if tensor.ndim - creators == 2:
        indices = indices[indices[:, -2] < indices[:, -1]]
    codes = np.hstack([indices[:, :creators] + 1, -indices[:, creators:][:, ::-1] - 1])
    return Terms(tuple(map(tuple, codes.tolist())), tensor[tuple(indices.T)])


def pairs_by_interaction(interaction: Array) -> list[tuple[int, int]]:
    """Pair the spin-orbitals that repel each other most; among equals, those half the list apart."""
    size = len(interaction)
    strength = (np.abs(np.einsum("abab->ab", interaction)) / (largest(interaction) or 1)).round(9)
    candidates = [(a, b) for a in range(size) for b in range(a + 1, size)]
    pairs: list[tuple[int, int]] = []
    for a, b in sorted(candidates, key=lambda pair: (-strength[pair], pair[1] - pair[0] != size // 2)):
        if not any(a in pair or b in pair for pair in pairs):
            pairs.append((a, b))
    return sorted(pairs)
