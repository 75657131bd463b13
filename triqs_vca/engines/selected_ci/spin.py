"""The total spin, where it is conserved.

The state with S_z = S needs far fewer determinants than its partners with a smaller S_z. And it is enough: G is
linear in S_z (Wigner and Eckart), so the mean over S_z = S and -S is the mean over the whole multiplet. The states with
|S_z| = S are called outer here, and the others inner.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from triqs_vca.engines.selected_ci.determinants import apply
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.invariants import RESOLUTION
from triqs_vca.engines.selected_ci.merging import SparseVector, union_of
from triqs_vca.engines.selected_ci.states import FINE, SectorStates, onto_all, settled, started
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import FockMatrix, fock_matrix
from triqs_vca.model.terms import terms_of
from triqs_vca.numerics.linalg import Array, chop, dagger, largest

_DOUBLET_TOLERANCE = np.sqrt(RESOLUTION)
"""A generator X is the S+ of spins 1/2 if [X, X^dagger] is diagonal, with the entries 1 and -1, to this accuracy."""


class TotalSpin:
    """The conserved total spin of impurity and bath, with its ladder operators S+ and S-.

    Attributes:
        raising: The one-body matrix of S+ on all modes, before the bath is rotated.
        signs: Twice the S_z of a particle of each species.
    """

    def __init__(self, model: AndersonModel, raising: Array, signs: Array) -> None:
        self.model = model
        self.raising = raising
        self.signs = signs

        on_impurity = np.abs(raising[: model.size, : model.size])
        up, down = np.unravel_index(on_impurity.argmax(), on_impurity.shape)
        spin_flip = (int(up) + 1, -int(down) - 1)  # The monomial c+_up c_down.
        self._raising_step = model.charges.change(spin_flip)

    @staticmethod
    def among(model: AndersonModel, generators: Sequence[Array]) -> "TotalSpin | None":
        """Return the spin, if a generator pairs all impurity modes into doublets whose S_z is a quantum number.

        Such a generator is S+, and [S+, S-] = 2 S_z gives each species its spin.
        """
        species = model.charges.species[: model.size]
        for matrix in generators:
            X = matrix[: model.size, : model.size]
            twice_z = X @ dagger(X) - dagger(X) @ X
            signs = np.zeros(len(model.baths), int)
            signs[species] = np.where(np.diag(twice_z).real > 0, 1, -1)

            forms_doublets = largest(twice_z - np.diag(signs[species])) < _DOUBLET_TOLERANCE
            if forms_doublets and all(signs @ transfer == 0 for transfer in model.charges.lattice):
                return TotalSpin(model, matrix, signs)
        return None

    @cached_property
    def S_plus(self) -> FockMatrix:
        """The impurity's part of S+, on its Fock space."""
        size = self.model.size
        return fock_matrix(terms_of(chop(self.raising[:size, :size], RESOLUTION), 1), size)

    def twice_z(self, sector: Sector) -> int:
        """Return 2 S_z of a sector."""
        return int(self.signs @ sector)

    def _ladder_images(self, hamiltonian: Hamiltonian, states: SectorStates, outward: bool) -> list[SparseVector]:
        """Return S+ or S- times each state: whichever leads away from S_z = 0 if `outward`, and else towards it."""
        points_up = self.twice_z(states.sector) >= 0
        ladder = self.raising if points_up == outward else dagger(self.raising)
        operator = hamiltonian.one_body_operator(ladder)
        return [apply(operator, states.space, vector) for vector in states.vectors]

    def twice_total(self, hamiltonian: Hamiltonian, states: SectorStates) -> float:
        """Return 2 S for the first state, from its mean of S (S + 1) = |S_z| (|S_z| + 1) + |S+ state|^2.

        S- takes the place of S+ if S_z is negative.
        """
        _, image = self._ladder_images(hamiltonian, states.first(1), outward=True)[0]
        twice_z = abs(self.twice_z(states.sector))
        multiplicity = np.sqrt((twice_z + 1) ** 2 + 4 * np.vdot(image, image).real)
        return float(multiplicity - 1)

    def turned(self, hamiltonian: Hamiltonian, states: SectorStates, size: int, outward: bool = True) -> SectorStates:
        """Return the states' partners in `size` determinants, with S_z one further from zero or else one nearer."""
        images = self._ladder_images(hamiltonian, states, outward)
        space = union_of([determinants for determinants, _ in images])
        partners = started(hamiltonian, space, onto_all(space, images))
        return settled(hamiltonian, partners, size)

    def inner_sectors(self, sector: Sector) -> list[Sector]:
        """Return the sectors between that of a state with S_z = S and that of its partner with -S; none if S_z < 0."""
        steps_down = range(1, self.twice_z(sector))
        return [self.model.charges.sector(sector - k * self._raising_step) for k in steps_down]

    def inner_states(self, hamiltonian: Hamiltonian, outer: Sequence[SectorStates]) -> list[SectorStates]:
        """Return the states with |S_z| < S, with as many determinants as the `outer` ones.

        Each is reached from the nearer end of the multiplet, and S_z = 0 from the upper end.
        """
        inner = []
        for states in outer:
            size = len(states.space)
            twice_z = self.twice_z(states.sector)
            n_steps = twice_z // 2 if twice_z >= 0 else (-twice_z - 1) // 2
            for _ in range(n_steps):
                turned = self.turned(hamiltonian, states, size, outward=False)
                states = settled(hamiltonian, turned, size, FINE)
                inner.append(states)
        return inner

    def averaged(self, density_matrix: FockMatrix) -> FockMatrix:
        """Return the impurity's density matrix rho averaged over all rotations of the spin.

        The average is the part of rho that is a spherical tensor of rank zero. Since rho commutes with S_z,
        [S+, [S-, rho]] multiplies its part of rank k by k (k + 1), so each such part can be removed in turn.
        """
        size = self.model.size
        S_plus = self.S_plus
        S_minus = S_plus.conj().T
        for rank in range(size // 2, 0, -1):
            commutator = S_minus @ density_matrix - density_matrix @ S_minus
            double_commutator = S_plus @ commutator - commutator @ S_plus
            density_matrix = density_matrix - double_commutator / (rank * (rank + 1))
        return density_matrix
