"""The isolated impurity: its states, its Hamiltonian, and what the interaction does to an electron.

Above this layer nothing reads the interaction's tensor. The engines ask the atom for terms or matrices.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from triqs_vca.model.bosons import Bosons
from triqs_vca.model.fock import FockMatrix, fock_matrix
from triqs_vca.model.symmetry import Symmetry, find_symmetries, half_filled_hartree
from triqs_vca.model.terms import Terms, density_tensor, pairs_by_interaction, terms_of
from triqs_vca.numerics.linalg import Array, Samples, largest


@dataclass(frozen=True, eq=False)
class Atom:
    """The impurity without its bath: H = sum h_ab c+_a c_b + H_int, with H_int = (1/4) sum U_abcd c+_a c+_b c_d c_c.

    If it has bosons, h and U are the screened ones, which hold once these have adjusted to the electrons. The matrices
    of such an atom are in `polarons.py`.

    Attributes:
        levels: The one-body matrix h.
        U: The two-body tensor, which is antisymmetric in (a, b) and in (c, d).
        symmetries: Exact symmetries of the atom together with its bath. They save work, and need not be complete.
        precision: The uncertainty of the input's energies. States closer than this are degenerate.
        coupled_to: Its bosons, or None; `bosons` reads that as an empty set.
    """

    levels: Array
    U: Array
    symmetries: tuple[Symmetry, ...] = ()
    precision: float = 0.0
    coupled_to: Bosons | None = None

    @cached_property
    def bosons(self) -> Bosons:
        """The phonons and plasmons that couple to the densities."""
        return Bosons.none(self.size) if self.coupled_to is None else self.coupled_to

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
        """For each mode, the largest coefficient of H_int that it takes part in, or its binding to the bosons."""
        return np.maximum(np.abs(self.U).max(axis=(1, 2, 3)), self.bosons.binding_energies)

    @property
    def scale(self) -> float:
        """The largest coefficient of H."""
        return max(largest(self.levels), largest(self.strengths))

    @cached_property
    def largest_repulsion(self) -> float:
        """The largest interaction energy of two electrons, which is a U that does not depend on the basis.

        Screening may cancel U, so it is at least the energy with which the bosons bind an electron.
        """
        between_pairs = self.U.reshape(self.size**2, -1)  # It lists each pair in both orders, hence the half.
        of_two_electrons = float(np.linalg.norm(between_pairs, 2)) / 2
        return max(of_two_electrons, largest(self.bosons.binding_energies))

    @cached_property
    def repulsion(self) -> Array:
        """The density-density part of H_int: the matrix U_abab of the coefficients of n_a n_b."""
        return np.einsum("abab->ab", self.U).real

    @cached_property
    def spin_pairs(self) -> list[tuple[int, int]]:
        """The modes that are presumably the two spins of one orbital, because they repel each other most."""
        return pairs_by_interaction(self.U - density_tensor(self.bosons.screening))

    @cached_property
    def interaction_terms(self) -> Terms:
        """H_int as a list of terms."""
        return terms_of(self.U, creators=2)

    @cached_property
    def exchange_terms(self) -> Terms:
        """The terms of H_int that move electrons, such as spin flips and pair hopping."""
        exchange = self.U.copy()
        # These two views of the tensor hold its density-density terms.
        np.einsum("abab->ab", exchange)[:] = 0
        np.einsum("abba->ab", exchange)[:] = 0
        return terms_of(exchange, creators=2)

    @cached_property
    def terms(self) -> Terms:
        """H as a list of terms. A constant of zero comes first, so that there always is a term."""
        constant = Terms(((),), np.zeros(1))
        one_body = terms_of(self.levels, creators=1)
        return constant.plus(one_body).plus(self.interaction_terms)

    def matrix(self, operator: Terms) -> FockMatrix:
        """Return the matrix of an operator between the atom's basis states, which `fock.py` defines."""
        return fock_matrix(operator, self.size)

    def annihilator(self, mode: int) -> Terms:
        """Return the annihilation operator c_a of the mode a."""
        return terms_of(np.eye(self.size)[mode], creators=0)

    def commutator(self, mode: int) -> Terms:
        """Return q_a = [c_a, H_int] = (1/2) sum U_abcd c+_b c_d c_c for the mode a. Its correlations give Sigma."""
        return terms_of(self.U[mode], creators=1)

    def hartree(self, density: Array) -> Array:
        """Return the Hartree-Fock term Sigma(inf)_ac = sum U_abcd <c+_b c_d>, with `density[d, b]` = <c+_b c_d>."""
        return np.einsum("abcd,db->ac", self.U, density)

    @cached_property
    def half_filled_hartree(self) -> Array:
        """Sigma(inf) if every mode is half filled. Levels measured from it are odd under particle-hole exchange."""
        return half_filled_hartree(self.U)

    def find_symmetries(self, Delta: Samples, tolerance: Array) -> list[Symmetry]:
        """Return the symmetries that the atom has in a bath, whose hybridization on the imaginary axis is `Delta`.

        Differences up to the `tolerance` at each frequency count as equality.
        """
        one_body = self.levels + self.half_filled_hartree + Delta
        of_electrons = find_symmetries(one_body, self.U, tolerance)
        return [symmetry for symmetry in of_electrons if self.bosons.keep(symmetry)]

    def shifted(self, one_body: Array) -> "Atom":
        """Return the atom with a one-body term added, which must keep its symmetries."""
        return replace(self, levels=self.levels + one_body)

    def change_of_interaction(self, other: "Atom") -> float:
        """Return the largest energy by which H_int differs from that of another atom with the same modes."""
        return max(largest(self.U - other.U), self.bosons.distance_from(other.bosons))
