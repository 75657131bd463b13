"""The total spin, where it is conserved.

The state with S_z = S needs far fewer determinants than its partners with a smaller S_z. And it is enough: G is
linear in S_z (Wigner and Eckart), so the mean over S_z = S and -S is the mean over the whole multiplet.
"""

from collections.abc import Sequence

import numpy as np

from triqs_vca.engines.selected_ci.determinants import apply
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model
from triqs_vca.engines.selected_ci.invariants import RESOLUTION
from triqs_vca.engines.selected_ci.states import FINE, States, merged, onto_all, settled, started
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import FockMatrix, fock_matrix
from triqs_vca.model.terms import terms_of
from triqs_vca.numerics.linalg import Array, chop, dagger, largest


class Spin:
    """The operators S+ and S-.

    Attributes:
        raising: The one-body matrix of S+ on all modes, before the bath is rotated.
        signs: Twice the S_z of a particle of each species.
    """

    def __init__(self, model: Model, raising: Array, signs: Array) -> None:
        self.model, self.raising, self.signs = model, raising, signs
        up, down = np.unravel_index(np.abs(raising[: model.size, : model.size]).argmax(), (model.size,) * 2)
        self._step = model.charges.change((int(up) + 1, -int(down) - 1))

    @staticmethod
    def among(model: Model, generators: Sequence[Array]) -> "Spin | None":
        """Return the spin, if a generator pairs all impurity modes into doublets whose S_z is a quantum number."""
        species = model.charges.species[: model.size]
        for matrix in generators:
            X, signs = matrix[: model.size, : model.size], np.zeros(len(model.baths), int)
            twice_z = X @ dagger(X) - dagger(X) @ X
            signs[species] = np.where(np.diag(twice_z).real > 0, 1, -1)
            paired = largest(twice_z - np.diag(signs[species])) < np.sqrt(RESOLUTION)
            if paired and not any(signs @ vector for vector in model.charges.lattice):
                return Spin(model, matrix, signs)
        return None

    def twice_z(self, sector: Sector) -> int:
        return int(self.signs @ sector)

    def images(self, hamiltonian: Hamiltonian, states: States, outward: bool = True) -> list[tuple[Array, Array]]:
        """Return S+ or S- times each state: whichever leads away from S_z = 0, or else towards it."""
        upward = (self.twice_z(states.sector) >= 0) == outward
        operator = hamiltonian.one_body_operator(self.raising if upward else dagger(self.raising))
        return [apply(operator, states.space, vector) for vector in states.vectors]

    def twice_total(self, hamiltonian: Hamiltonian, states: States) -> float:
        """Return 2 S for the first state, from the mean of S (S + 1)."""
        image, z = self.images(hamiltonian, states.first(1))[0][1], abs(self.twice_z(states.sector))
        return float(np.sqrt((z + 1) ** 2 + 4 * np.vdot(image, image).real) - 1)

    def turned(self, hamiltonian: Hamiltonian, states: States, size: int, outward: bool = True) -> States:
        """Return the states' partners with the next S_z."""
        images = self.images(hamiltonian, states, outward)
        space = merged([(determinants, np.ones(len(determinants))) for determinants, _ in images])[0]
        return settled(hamiltonian, started(hamiltonian, space, onto_all(space, images)), size)

    def inner_sectors(self, sector: Sector) -> list[Sector]:
        """Return the sectors between that of a state with S_z = S > 0 and that of its partner with -S."""
        return [self.model.charges.sector(sector - k * self._step) for k in range(1, self.twice_z(sector))]

    def inner_states(self, hamiltonian: Hamiltonian, outer: Sequence[States]) -> list[States]:
        """Return the states with |S_z| < S, with as many determinants as the `outer` ones."""
        found = []
        for states in outer:
            size, steps = len(states.space), (abs(self.twice_z(states.sector)) - (self.twice_z(states.sector) < 0)) // 2
            for _ in range(steps):
                states = settled(hamiltonian, self.turned(hamiltonian, states, size, outward=False), size, FINE)
                found.append(states)
        return found

    def averaged(self, density_matrix: FockMatrix) -> FockMatrix:
        """Return the impurity's density matrix averaged over all rotations of the spin.

        [S+, [S-, rho]] multiplies its part of rank k by k (k + 1), so each such part can be removed in turn.
        """
        size = self.model.size
        up = fock_matrix(terms_of(chop(self.raising[:size, :size], RESOLUTION), 1), size)
        for rank in range(size // 2, 0, -1):
            lowered = up.conj().T @ density_matrix - density_matrix @ up.conj().T
            density_matrix = density_matrix - (up @ lowered - lowered @ up) / (rank * (rank + 1))
        return density_matrix
