"""The reference system of the variational cluster approach: the finite system that an engine diagonalises."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.model.atom import Atom
from triqs_vca.model.charges import Charges
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import Array, dagger, largest
from triqs_vca.numerics.poles import Poles


@dataclass(frozen=True, eq=False)
class Reference:
    """An atom that is coupled to non-interacting bath levels.

    Attributes:
        atom: It has the physical interaction, and the levels h'.
        bath: The hybridization Delta'; each pole is one bath spin-orbital.
    """

    atom: Atom
    bath: Poles

    @property
    def size(self) -> int:
        """The number of the atom's modes; the bath's modes are numbered after them."""
        return self.atom.size

    @property
    def levels(self) -> Array:
        return self.atom.levels

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        return self.atom.symmetries

    @cached_property
    def one_body(self) -> Array:
        """The one-body matrix of all modes."""
        coupling = self.bath.amplitudes
        return np.block([[self.levels, coupling], [dagger(coupling), np.diag(self.bath.energies)]])

    @property
    def dtype(self) -> np.dtype:
        """Real or complex: the type of the Hamiltonian's matrix elements."""
        return np.result_type(self.one_body, self.atom.dtype)

    @cached_property
    def scale(self) -> float:
        """The largest energy of the atom or of its coupling, to which tolerances are relative."""
        return max(self.atom.scale, largest(self.bath.amplitudes)) or 1.0

    @cached_property
    def moves(self) -> Terms:
        """All terms that are not diagonal in the occupations."""
        hopping = self.one_body - np.diag(np.diag(self.one_body))
        return terms_of(hopping, 1).plus(self.atom.exchange_terms)

    @cached_property
    def charges(self) -> Charges:
        """The conserved particle numbers."""
        return Charges(len(self.one_body), self.moves.monomials)
