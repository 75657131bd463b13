"""An impurity without a bath at T > 0, which is the Hubbard-I limit.

An f shell has 16384 states, in up to as many sectors, but the temperature reaches only a few particle numbers. So all
sectors are handled at once, as sparse matrices, and only those of these numbers and their neighbours are diagonalised.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.nrg.full_density_matrix import IMPROBABLE
from triqs_vca.engines.nrg.transitions import Transitions
from triqs_vca.model.fock import FockMatrix, occupations
from triqs_vca.model.polarons import Polarons, PolaronState
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array


def _thermal_reach(temperature: float) -> float:
    """Return the excitation energy E at which the Boltzmann factor exp(-E / T) falls to `IMPROBABLE`."""
    return -temperature * np.log(IMPROBABLE)


def sectors_in_reach(polarons: Polarons, temperature: float) -> tuple[FockMatrix, list[Array]]:
    """Return the atom's Hamiltonian H, and its sectors that may be populated or are one particle away from such.

    The ground state lies below the least diagonal element, and the states of a particle number lie above the least of
    its Gershgorin bounds H_ii - sum_(j != i) |H_ij|. A sector is a set of Fock states that H connects.

    Returns:
        H, and an array for each size of sector, in which each row lists the Fock states of one sector.
    """
    H = polarons.hamiltonian
    particles = np.tile(occupations(polarons.atom.size).sum(axis=1), len(polarons))
    diagonal = H.diagonal().real
    bounds = diagonal + np.abs(diagonal) - abs(H).sum(axis=1)
    populated = particles[bounds < diagonal.min() + _thermal_reach(temperature)]
    in_reach = (particles >= populated.min() - 1) & (particles <= populated.max() + 1)

    _, sector = sparse.csgraph.connected_components(H != 0, directed=False)
    states = np.flatnonzero(in_reach)
    states = states[np.argsort(sector[states], kind="stable")]
    sizes = np.bincount(sector)[sector[states]]
    return H, [states[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def _diagonalise(H: FockMatrix, sectors: Array) -> tuple[Array, FockMatrix]:
    """Diagonalise H in sectors of equal size, given as rows of Fock states, with one call of LAPACK.

    Returns the eigenvalues, and the eigenvectors as sparse columns in the whole Fock space.
    """
    count, size = sectors.shape
    states = sectors.ravel()
    entries = H[states][:, states].tocoo()
    blocks = np.zeros((count, size, size), H.dtype)
    blocks[entries.row // size, entries.row % size, entries.col % size] = entries.data
    energies, vectors = np.linalg.eigh(blocks)

    amplitudes = vectors.swapaxes(1, 2).ravel()
    rows = np.repeat(sectors, size, axis=0).ravel()
    column_starts = size * np.arange(len(states) + 1)
    return energies.ravel(), sparse.csc_array((amplitudes, rows, column_starts), (H.shape[0], len(states)))


def _eigenstates(polarons: Polarons, temperature: float) -> tuple[Array, FockMatrix]:
    """Return the ascending energies of all sectors in reach, and their eigenvectors as sparse columns."""
    H, groups = sectors_in_reach(polarons, temperature)
    solved = [_diagonalise(H, sectors) for sectors in groups]
    energies = np.concatenate([values for values, _ in solved])
    vectors = sparse.hstack([columns for _, columns in solved], format="csc")
    order = np.argsort(energies, kind="stable")
    return energies[order], vectors[:, order]


class ThermalAtom:
    """The state rho = exp(-H / T) / Z of an isolated impurity, to be measured like a `FullDensityMatrix`.

    Attributes:
        polarons: Its basis states.
        temperature: T, which is positive.
        grand_potential: Omega = -T ln Z.
        energies: The energies of the states that were found, ascending from zero.
        impurity: The density matrix.
    """

    def __init__(self, polarons: Polarons, temperature: float) -> None:
        self.polarons = polarons
        self.temperature = temperature
        energies, states = _eigenstates(polarons, temperature)
        ground_energy = energies.min()
        self.energies = energies - ground_energy

        n_populated = np.sum(self.energies < _thermal_reach(temperature))
        ensemble = Ensemble.thermal(self.energies[:n_populated], temperature)
        self.grand_potential = float(ground_energy + ensemble.free_energy)
        self._bras = states.conj().T
        # The populated states, each times the root of its Boltzmann weight.
        self._initial = sparse.csr_array(states[:, :n_populated] @ sparse.diags(ensemble.amplitudes))
        self.impurity = PolaronState(polarons, sparse.csr_array(self._initial @ self._initial.conj().T))

    @property
    def highest_energy(self) -> float:
        """The largest excitation energy, which no transition exceeds."""
        return float(self.energies[-1])

    def electron_transitions(self, modes: Array) -> Iterator[Transitions]:
        """Yield the Lehmann terms of <{A_i(t), A_j^dagger}> for the c and the q = [c, H_int] of some modes."""
        return self._transitions(self.polarons.with_commutators(modes))

    def transitions(self, operators: Sequence[Terms]) -> Iterator[Transitions]:
        """Yield the Lehmann terms of <{A_i(t), A_j^dagger}> for operators that conserve the particle number."""
        return self._transitions([self.polarons.matrix(operator) for operator in operators])

    def _transitions(self, matrices: Sequence[FockMatrix]) -> Iterator[Transitions]:
        """Yield the terms of some operators A: first with A acting on a populated state, then with A^dagger."""
        yield from self._lines(matrices)
        for lines in self._lines([matrix.conj().T for matrix in matrices]):
            yield lines.reversed()

    def _lines(self, matrices: Sequence[FockMatrix]) -> Iterator[Transitions]:
        """Yield the transitions that these operators make from the populated states, unless there are none."""
        elements = [sparse.csr_array(self._bras @ (matrix @ self._initial)) for matrix in matrices]
        magnitudes = abs(elements[0])
        for matrix in elements[1:]:
            magnitudes = magnitudes + abs(matrix)
        final, initial = magnitudes.nonzero()
        if len(final):
            amplitudes = np.array([np.ravel(matrix[final, initial]) for matrix in elements])
            yield Transitions(self.energies[initial] - self.energies[final], amplitudes)
