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
        atom: The impurity, with the physical interaction and the cluster's own levels h'.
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
        """The atom's one-body matrix h'."""
        return self.atom.levels

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """The symmetries of the atom together with its bath, by their action on the atom's modes."""
        return self.atom.symmetries

    @cached_property
    def one_body(self) -> Array:
        """The one-body matrix [[h', V], [V^dagger, eps]] of all modes, with the bath's levels eps and hoppings V."""
        V = self.bath.amplitudes
        bath_levels = np.diag(self.bath.energies)
        return np.block([[self.levels, V], [dagger(V), bath_levels]])

    @property
    def dtype(self) -> np.dtype:
        """Real or complex: the type of the Hamiltonian's matrix elements."""
        return np.result_type(self.one_body, self.atom.dtype)

    @cached_property
    def scale(self) -> float:
        """The largest energy of the atom or of its coupling, to which tolerances are relative; one if both vanish."""
        scale = max(self.atom.scale, largest(self.bath.amplitudes))
        return scale if scale != 0 else 1.0

    @cached_property
    def moves(self) -> Terms:
        """All terms of the Hamiltonian that move electrons: hopping, and the interaction's exchange terms."""
        hopping = self.one_body - np.diag(np.diag(self.one_body))
        return terms_of(hopping, creators=1).plus(self.atom.exchange_terms)

    @cached_property
    def charges(self) -> Charges:
        """The conserved particle numbers."""
        return Charges(len(self.one_body), self.moves.monomials)
