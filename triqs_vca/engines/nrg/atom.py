"""An impurity without a bath at T > 0, which is the Hubbard-I limit.

An f shell has 16384 states, in up to as many sectors, but the temperature reaches only a few particle numbers. So all
sectors are handled at once, as sparse matrices, and only those of these numbers and their neighbours are diagonalised.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.nrg.full_density_matrix import IMPROBABLE, Transitions
from triqs_vca.engines.reference import Reference
from triqs_vca.model.fock import FockMatrix, fock_matrix, occupations
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import Array


def sectors_in_reach(reference: Reference, temperature: float) -> tuple[FockMatrix, list[Array]]:
    """Return H, and the sectors that are populated or one particle away: for each size, a row of states for each.

    The ground state lies below the least diagonal element, and a particle number's states above Gershgorin's bound.
    """
    H, particles = reference.atom.matrix(reference.atom.terms), occupations(reference.size).sum(axis=1)
    diagonal = H.diagonal().real
    bounds = diagonal + np.abs(diagonal) - abs(H).sum(axis=1)
    populated = particles[bounds < diagonal.min() - temperature * np.log(IMPROBABLE)]
    sector = sparse.csgraph.connected_components(H != 0, directed=False)[1]
    states = np.flatnonzero((particles >= populated.min() - 1) & (particles <= populated.max() + 1))
    states = states[np.argsort(sector[states], kind="stable")]
    sizes = np.bincount(sector)[sector[states]]
    return H, [states[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


class ThermalAtom:
    """The Boltzmann state of an isolated impurity.

    Attributes:
        temperature: A positive one.
        grand_potential: Omega.
        energies: Those of the states that were found, ascending from zero.
        impurity: The density matrix in Fock space.
    """

    def __init__(self, reference: Reference, temperature: float) -> None:
        self.size, self.temperature = reference.size, temperature
        H, groups = sectors_in_reach(reference, temperature)
        energies, vectors = [], []
        for sectors in groups:
            states, (count, size) = sectors.ravel(), sectors.shape
            entries, blocks = H[states][:, states].tocoo(), np.zeros((count, size, size), H.dtype)
            blocks[entries.row // size, entries.row % size, entries.col % size] = entries.data
            values, columns = np.linalg.eigh(blocks)
            layout = np.repeat(sectors, size, axis=0).ravel(), size * np.arange(len(states) + 1)
            vectors.append(sparse.csc_array((columns.swapaxes(1, 2).ravel(), *layout), (H.shape[0], len(states))))
            energies.append(values.ravel())
        order = np.argsort(found := np.concatenate(energies), kind="stable")
        self.energies, states = found[order] - found.min(), sparse.hstack(vectors, format="csc")[:, order]
        populated = np.sum(self.energies < -temperature * np.log(IMPROBABLE))
        ensemble = Ensemble.thermal(self.energies[:populated], temperature)
        self.grand_potential = float(found.min() + ensemble.free_energy)
        self._bras = states.conj().T
        self._initial = sparse.csr_array(states[:, :populated] @ sparse.diags(ensemble.amplitudes))
        self.impurity = sparse.csr_array(self._initial @ self._initial.conj().T)

    @property
    def highest_energy(self) -> float:
        return float(self.energies[-1])

    def transitions(self, operators: Sequence[Terms], odd: bool) -> Iterator[Transitions]:
        """Yield the terms of <{A_i(t), A_j^dagger}>: first with A acting on a populated state, then A^dagger."""
        matrices = [fock_matrix(operator, self.size) for operator in operators]
        for sign, acting in ((1, matrices), (-1, [matrix.conj().T for matrix in matrices])):
            elements = [sparse.csr_array(self._bras @ (matrix @ self._initial)) for matrix in acting]
            final, initial = sum(map(abs, elements[1:]), abs(elements[0])).nonzero()
            if len(final):
                amplitudes = np.array([np.ravel(matrix[final, initial]) for matrix in elements])
                energies = sign * (self.energies[initial] - self.energies[final])
                yield Transitions(energies, amplitudes if sign > 0 else amplitudes.conj())
