"""The finite system that is diagonalised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.model.symmetry import Symmetry
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import Array, dagger, largest
from triqs_vca.numerics.poles import Poles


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
