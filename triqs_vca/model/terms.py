"""Operators in second quantisation, as lists of terms."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from triqs_vca.numerics.linalg import Array, largest

Monomial = tuple[int, ...]
"""A product of operators from left to right, by their codes: mode + 1 creates, -(mode + 1) annihilates."""

_COMPARED_DECIMALS = 9
"""Repulsions, relative to the largest coefficient, are rounded to so many decimals, so that round-off breaks no tie."""


def _adjoint(monomial: Monomial) -> Monomial:
    """Return the adjoint of a product: its factors in reverse order, with creators and annihilators exchanged."""
    return tuple(-code for code in reversed(monomial))


class Terms(NamedTuple):
    """The operator sum_k coefficients[k] monomials[k]. The empty monomial stands for the identity."""

    monomials: tuple[Monomial, ...]
    coefficients: Array

    def plus(self, other: "Terms") -> "Terms":
        """Return the sum of two operators. Equal monomials are not merged."""
        return Terms(self.monomials + other.monomials, np.concatenate([self.coefficients, other.coefficients]))

    def adjoint(self) -> "Terms":
        """Return the Hermitian conjugate."""
        return Terms(tuple(map(_adjoint, self.monomials)), self.coefficients.conj())


def terms_of(tensor: Array, creators: int) -> Terms:
    """Return the operator of a tensor whose first `creators` indices create, and whose other indices annihilate.

    The annihilators stand in the reverse order of their indices. The tensor must be antisymmetric in two indices of one
    kind, and each such pair is counted once. So, summed over all indices:

        T_a,    no creator:   T_a c_a
        T_ab,   one creator:  T_ab c+_a c_b
        T_abc,  one creator:  T_abc c+_a c_c c_b / 2
        T_abcd, two creators: T_abcd c+_a c+_b c_d c_c / 4
    """
    annihilators = tensor.ndim - creators
    indices = np.argwhere(tensor)
    if creators == 2:
        indices = indices[indices[:, 0] < indices[:, 1]]
    if annihilators == 2:
        indices = indices[indices[:, -2] < indices[:, -1]]
    creator_codes = indices[:, :creators] + 1
    annihilator_codes = -(indices[:, creators:] + 1)
    codes = np.hstack([creator_codes, annihilator_codes[:, ::-1]])
    monomials = tuple(map(tuple, codes.tolist()))
    return Terms(monomials, tensor[tuple(indices.T)])


def density_tensor(repulsion: Array) -> Array:
    """Return the antisymmetric two-body tensor of sum_(a < b) repulsion_ab n_a n_b, for a symmetric matrix."""
    unit = np.eye(len(repulsion))
    direct = np.einsum("ab,ac,bd->abcd", repulsion, unit, unit)
    return direct - direct.swapaxes(2, 3)


def pairs_by_interaction(interaction: Array) -> list[tuple[int, int]]:
    """Pair the spin-orbitals that repel each other most, by |U_abab|: presumably the two spins of each orbital.

    Among equal repulsions those come first that lie half the list apart, as when all of spin up precede spin down.
    """
    size = len(interaction)
    scale = largest(interaction)
    if scale == 0:
        scale = 1
    repulsion = np.abs(np.einsum("abab->ab", interaction))
    strength = (repulsion / scale).round(_COMPARED_DECIMALS)

    def rank(pair: tuple[int, int]) -> tuple[float, bool]:
        a, b = pair
        is_half_apart = b - a == size // 2
        return -strength[a, b], not is_half_apart

    pairs = []
    taken: set[int] = set()
    for pair in sorted(combinations(range(size), 2), key=rank):
        if taken.isdisjoint(pair):
            pairs.append(pair)
            taken.update(pair)
    return sorted(pairs)
