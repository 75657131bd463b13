"""The isolated impurity: its states, its Hamiltonian, and what the interaction does to an electron.

Above this layer nothing reads the interaction's tensor. The engines ask the atom for terms or matrices.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from triqs_vca.model.fock import FockMatrix, fock_matrix
from triqs_vca.model.symmetry import Symmetry, find_symmetries, half_filled_hartree
from triqs_vca.model.terms import Terms, pairs_by_interaction, terms_of
from triqs_vca.numerics.linalg import Array, Samples, largest


@dataclass(frozen=True, eq=False)
class Atom:
    """H = sum h_ab c+_a c_b + H_int, with H_int = (1/4) sum U_abcd c+_a c+_b c_d c_c.

    Attributes:
        levels: The one-body matrix h.
        U: The two-body tensor, which is antisymmetric in (a, b) and in (c, d).
        symmetries: Exact symmetries of the atom together with its bath. They save work, and need not be complete.
        precision: The uncertainty of the input's energies. States closer than this are degenerate.
    """

    levels: Array
    U: Array
    symmetries: tuple[Symmetry, ...] = ()
    precision: float = 0.0

    @property
    def size(self) -> int:
        """The number of spin-orbitals, or modes."""
        return len(self.levels)

    @property
    def dtype(self) -> np.dtype:
        """Real or complex: the type of H's matrix elements."""
        return np.result_type(self.levels, self.U, float)

    @cached_property
    def interacting_modes(self) -> Array:
        """True for each mode that H_int acts on."""
        return self.strengths > 0

    @property
    def is_interacting(self) -> bool:
        """Whether there is a self-energy at all."""
        return bool(self.interacting_modes.any())

    @cached_property
    def strengths(self) -> Array:
        """For each mode, the largest coefficient of H_int that it takes part in."""
        return np.abs(self.U).max(axis=(1, 2, 3))

    @property
    def scale(self) -> float:
        """The largest coefficient of H."""
        return max(largest(self.levels), largest(self.strengths))

    @cached_property
    def largest_repulsion(self) -> float:
        """The largest interaction energy of two electrons, which is a U that does not depend on the basis."""
        return float(np.linalg.norm(self.U.reshape(self.size**2, -1), 2)) / 2

    @cached_property
    def repulsion(self) -> Array:
        """The coefficients of n_a n_b."""
        return np.einsum("abab->ab", self.U).real

    @cached_property
    def spin_pairs(self) -> list[tuple[int, int]]:
        """The modes that are presumably the two spins of one orbital, because they repel each other most."""
        return pairs_by_interaction(self.U)

    @cached_property
    def interaction_terms(self) -> Terms:
        """H_int."""
        return terms_of(self.U, 2)

    @cached_property
    def exchange_terms(self) -> Terms:
        """The terms of H_int that move electrons, such as spin flips and pair hopping."""
        exchange = self.U.copy()
        np.einsum("abab->ab", exchange)[:] = 0
        np.einsum("abba->ab", exchange)[:] = 0
        return terms_of(exchange, 2)

    @cached_property
    def terms(self) -> Terms:
        """H. A constant of zero comes first, so that there always is a term."""
        constant = Terms(((),), np.zeros(1))
        return constant.plus(terms_of(self.levels, 1)).plus(self.interaction_terms)

    def matrix(self, operator: Terms) -> FockMatrix:
        """Return the matrix of an operator between the atom's basis states, which `fock.py` defines."""
        return fock_matrix(operator, self.size)

    def annihilator(self, mode: int) -> Terms:
        """Return c_a."""
        return terms_of(np.eye(self.size)[mode], 0)

    def commutator(self, mode: int) -> Terms:
        """Return q_a = [c_a, H_int] = (1/2) sum U_abcd c+_b c_d c_c, whose correlations give Sigma."""
        return terms_of(self.U[mode], 1)

    def hartree(self, density: Array) -> Array:
        """Return Sigma(inf)_ac = sum U_abcd <c+_b c_d>, for the matrix `density` that has d as its row."""
        return np.einsum("abcd,db->ac", self.U, density)

    @cached_property
    def half_filled_hartree(self) -> Array:
        """Sigma(inf) if every mode is half filled. Levels measured from it are odd under particle-hole exchange."""
        return half_filled_hartree(self.U)

    def find_symmetries(self, Delta: Samples, tolerance: Array) -> list[Symmetry]:
        """Return the symmetries that the atom has in a bath with these values on the imaginary axis."""
        return find_symmetries(self.levels + self.half_filled_hartree + Delta, self.U, tolerance)

    def shifted(self, one_body: Array) -> "Atom":
        """Return the atom with a one-body term added, which must keep its symmetries."""
        return replace(self, levels=self.levels + one_body)

    def change_of_interaction(self, other: "Atom") -> float:
        """Return the largest energy by which H_int differs from that of another atom with the same modes."""
        return largest(self.U - other.U)
