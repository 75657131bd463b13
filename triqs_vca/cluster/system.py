"""The finite system that is diagonalised, and its operators as lists of terms."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triqs_vca.causal.poles import Poles
from triqs_vca.numerics.linalg import Array, dagger, largest
from triqs_vca.numerics.symmetry import Symmetry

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


@dataclass(frozen=True, eq=False)
class Reference:
    """Interacting spin-orbitals, coupled to non-interacting bath levels.

    Attributes:
        levels: The impurity's one-body matrix h'.
        bath: The hybridization Delta'; each pole is one bath spin-orbital.
        interaction: Antisymmetric U with H_int = U_abcd c+_a c+_b c_d c_c / 4.
        symmetries: Exact symmetries, which save work. They need not be complete.
        precision: The uncertainty of the input's energies. States closer than this are degenerate.
    """

    levels: Array
    bath: Poles
    interaction: Array
    symmetries: tuple[Symmetry, ...] = ()
    precision: float = 0.0

    @property
    def size(self) -> int:
        """The number of impurity modes; the bath's modes are numbered after them."""
        return len(self.levels)

    @cached_property
    def one_body(self) -> Array:
        """The one-body matrix of all modes."""
        coupling = self.bath.amplitudes
        return np.block([[self.levels, coupling], [dagger(coupling), np.diag(self.bath.energies)]])

    @cached_property
    def scale(self) -> float:
        """The largest energy of the impurity itself, to which tolerances are relative."""
        return max(largest(self.one_body[: self.size]), largest(self.interaction)) or 1.0

    @cached_property
    def repulsion(self) -> Array:
        """The coefficients of n_a n_b."""
        return np.einsum("abab->ab", self.interaction).real

    @cached_property
    def local_terms(self) -> Terms:
        """The impurity's own Hamiltonian. A constant of zero comes first, so that there always is a term."""
        return Terms(((),), np.zeros(1)).plus(terms_of(self.levels, 1)).plus(terms_of(self.interaction, 2))

    @cached_property
    def moves(self) -> Terms:
        """All terms that are not diagonal in the occupations."""
        exchange = self.interaction.copy()
        np.einsum("abab->ab", exchange)[:] = np.einsum("abba->ab", exchange)[:] = 0
        return terms_of(self.one_body - np.diag(np.diag(self.one_body)), 1).plus(terms_of(exchange, 2))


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
