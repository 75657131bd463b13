"""The symmetries by which one thermal state stands for several."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.invariants import RESOLUTION, generators
from triqs_vca.engines.selected_ci.spin import TotalSpin
from triqs_vca.engines.selected_ci.thermal.sector_orbits import Orbit
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import FockMatrix, fock_matrix, symmetrised_state, symmetry_matrix
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array, connected_groups, largest

_BEYOND_THE_WINDOW = 1.25
"""The penalty on S > S_z lifts a state by at least this multiple of the window. More would slow the selection down."""


def _are_equal(first: FockMatrix, second: FockMatrix) -> bool:
    """Tell whether two operators on the impurity agree, apart from round-off."""
    return bool(abs(first - second).max() <= RESOLUTION * abs(first).max())


def _has_paired_modes(spin: TotalSpin) -> bool:
    """Tell whether S+ takes each species with spin down to one with spin up, mode by mode and without any phase.

    The two then share their natural orbitals, so S+ keeps this form in them.
    """
    members = spin.model.charges.members
    pairing = np.zeros(spin.raising.shape)
    for down_modes, sign in zip(members, spin.signs):
        partner = np.abs(spin.raising[:, down_modes[0]]).argmax()
        up_modes = members[spin.model.charges.species[partner]]
        if sign < 0 and len(up_modes) == len(down_modes):
            pairing[up_modes, down_modes] = 1
    phase = spin.raising.flat[pairing.argmax()]
    return bool(largest(spin.raising - phase * pairing) < np.sqrt(RESOLUTION))


class Equivalence:
    """The permutations of the modes and the total spin that are used to save states.

    Attributes:
        model: The system.
        spin: The total spin, if only the states with S_z = S are listed.
        symmetries: Generators of the permutations. They keep S_z or reverse it.
    """

    def __init__(self, model: AndersonModel, symmetries: Sequence[Symmetry], spin: TotalSpin | None) -> None:
        self.model = model
        self.spin = spin
        self.symmetries = [symmetry for symmetry in symmetries if self._is_usable(symmetry)]

    @staticmethod
    def of(model: AndersonModel) -> "Equivalence":
        """Return all that a system has. Without spin flips in H_int, a multiplet's members are permutations."""
        spin = None
        if model.reference.atom.exchange_terms.monomials:
            spin = TotalSpin.among(model, generators(model.reference, model.charges))
        if spin is not None and not _has_paired_modes(spin):
            spin = None
        return Equivalence(model, model.reference.symmetries, spin)

    def _is_usable(self, symmetry: Symmetry) -> bool:
        """Tell whether a symmetry keeps the particle number, the sizes of the species, and |S_z| if that matters."""
        charges = self.model.charges
        sources = charges.sources(symmetry)
        if symmetry.particle_hole or not np.array_equal(charges.capacity[sources], charges.capacity):
            return False
        return self.spin is None or abs(self.spin.signs @ self.spin.signs[sources]) == len(sources)

    def orbit(self, sector: Sector) -> Orbit:
        """Return the sectors that the permutations make of one."""
        return Orbit(sector, self.model.charges, self.symmetries, self.model.size)

    @cached_property
    def mode_average(self) -> Array:
        """The matrix that sums occupations over each set of equivalent modes, and divides by the root of its size."""
        size = self.model.size
        linked = np.eye(size, dtype=bool)
        for symmetry in self.symmetries:
            linked[np.arange(size), symmetry.image] = True
        if self.spin is not None:
            linked |= np.abs(self.spin.raising[:size, :size]) > 1 / 2
        columns = [np.isin(np.arange(size), modes) / np.sqrt(len(modes)) for modes in connected_groups(linked)]
        return np.column_stack(columns)

    def keeping(self, pair: tuple[Terms, Terms]) -> "Equivalence":
        """Return the symmetries that keep the product of two impurity operators, or `self` if all of them do."""
        size = self.model.size
        operators = [fock_matrix(operator, size) for operator in pair]

        def is_kept(unitary: FockMatrix) -> bool:
            images = [unitary @ operator @ unitary.T for operator in operators]
            return any(all(map(_are_equal, images, [sign * operator for operator in operators])) for sign in (1, -1))

        symmetries = [symmetry for symmetry in self.symmetries if is_kept(symmetry_matrix(symmetry))]
        spin = self.spin
        if spin is not None and not all(_are_equal(spin.S_plus @ O, O @ spin.S_plus) for O in operators):
            spin = None
        if spin is self.spin and len(symmetries) == len(self.symmetries):
            return self
        return Equivalence(self.model, symmetries, spin)

    def twice_S(self, sector: Sector) -> int:
        """Return 2 S of the states that are listed in a sector, which is 2 S_z; or zero if the spin is not used."""
        return 0 if self.spin is None else self.spin.twice_z(sector)

    def copies(self, orbit: Orbit) -> int:
        """Return how many states of the cluster one root of a sector stands for."""
        listed_sectors = sum(self.twice_S(member) >= 0 for member in orbit.images)
        return listed_sectors * (self.twice_S(orbit.sector) + 1)

    def penalised(self, hamiltonian: Hamiltonian, sector: Sector, window: float) -> Hamiltonian:
        """Return H + lambda S- S+ for a sector, with S = S_z + 1 lifted by lambda (2 S_z + 2) to beyond the window."""
        if self.spin is None:
            return hamiltonian
        raising: Array = np.abs(self.spin.raising) > 1 / 2
        lift = _BEYOND_THE_WINDOW * window
        return hamiltonian.with_spin_penalty(raising, lift / (self.twice_S(sector) + 2))

    def averaged(self, density_matrix: FockMatrix) -> FockMatrix:
        """Return the impurity's density matrix of some listed states, averaged over all states that they stand for."""
        if self.spin is not None:
            density_matrix = self.spin.averaged(density_matrix)
        return symmetrised_state(density_matrix, self.symmetries)
