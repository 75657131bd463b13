"""What the ground multiplet gives beside the self-energy: the impurity's density matrix, and responses."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.selected_ci.determinants import Operator, apply, index_of
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, Excitations, Seed, shifted
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model
from triqs_vca.engines.selected_ci.lanczos import block_lanczos, spectrum
from triqs_vca.engines.selected_ci.states import FINE, States, lowest_states, merged, onto, onto_all
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.model.fock import FockMatrix, fock_matrix, mean
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, dagger
from triqs_vca.numerics.poles import Poles

_RESIDUAL = 1e-4
"""That of a Lanczos run. It is small because the lowest poles, which converge last, dominate a response."""

_SIZES = (27, 9, 3, 1, 1)
"""A response's space grows through the full size divided by these."""

_NOISE = 3
"""States differ in an operator of norm one by about the weight that they lack. This multiple of that is no moment."""


def impurity_density_matrix(model: Model, multiplet: Sequence[States], ensemble: Ensemble) -> FockMatrix:
    """Trace the bath out of each state, and average."""
    parts = []
    for states in multiplet:
        baths, rows = np.unique(states.space >> model.size, return_inverse=True)
        for vector in states.vectors:
            table = sparse.csr_array((vector, (rows, states.space % 2**model.size)), (len(baths), 2**model.size))
            parts.append(table.T @ table.conj())
    return sparse.csr_array(ensemble.mean(parts))


class Responses:
    """The spectra of impurity operators in the ground multiplet, each run with `size` determinants.

    The runs see each operator less its mean in the `density_matrix`. The mean would multiply the ground state's error
    of truncation, which is made of low excitations, and put false poles there.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        multiplet: Sequence[States],
        ensemble: Ensemble,
        density_matrix: FockMatrix,
        gap: float,
        size: int,
        depth: int,
    ) -> None:
        self.hamiltonian, self.model, self.size, self.depth = hamiltonian, hamiltonian.model, size, depth
        self.multiplet, self.density_matrix = {states.sector: states for states in multiplet}, density_matrix
        self.ensemble = ensemble
        self.w = float(np.clip(gap, self.model.margin, self.model.coupling))

    def _without(self, partners: States, seed: Seed) -> Seed:
        """Return a seed less its part in the multiplet."""
        union = merged([(space, np.ones(len(space))) for space in (partners.space, seed[0])])[0]
        *members, vector = onto_all(union, [(partners.space, partners.vectors), seed])
        return union, vector - np.conj(members) @ vector @ np.array(members)

    def _run(self, operators: Sequence[Operator], states: States, root: int) -> tuple[Array, LanczosRun | None]:
        """Return the seeds' overlaps with the states of the multiplet, and the Lanczos run on the rest of them."""
        seeds = [apply(operator, states.space, states.vectors[root]) for operator in operators]
        reached, overlaps = np.concatenate([seed[0][:1] for seed in seeds]), np.zeros((len(seeds), 0))
        if not len(reached):
            return overlaps, None
        partners, energy = self.multiplet.get(self.model.sector(reached[0])), states.energies[root]
        moving = [self._without(partners, seed) for seed in seeds] if partners else seeds
        # A normalised correction vector is about the seed times its typical excitation energy.
        target = CorrectionVectors(
            self.model.coupling * np.eye(len(seeds)), np.full(len(seeds), self.w - states.corrections[root])
        )
        sizes = [max(self.size // share, 1) for share in _SIZES]
        space = Excitations(self.hamiltonian, energy, moving).select(None, target, sizes)
        if partners:
            space = np.union1d(space, partners.space)
        matrix, vectors = Excitations(self.hamiltonian, energy, seeds).within(space)
        if partners:  # They must be eigenstates in this space, or what is left of them would be a pole next to zero.
            start = onto(index_of(space), len(space), partners.space, partners.vectors)
            energies, members, _ = lowest_states(matrix, start, self.model.coupling, FINE**1.5)
            if partners is states:
                better = members.conj() @ start[root] @ members
                better /= np.linalg.norm(better)
                vectors = list(onto_all(space, [apply(operator, space, better) for operator in operators]))
            overlaps = np.conj(vectors) @ members.T
            matrix, vectors = shifted(matrix, energies.mean()), list(vectors - overlaps.conj() @ members)
        vectors = [vector * (np.linalg.norm(vector) > FINE**1.5) for vector in vectors]
        checks = np.eye(len(seeds)) / _RESIDUAL
        return overlaps, block_lanczos(matrix, vectors, self.w, checks, self.depth // len(seeds))[0]

    def _moments(self, overlaps: Sequence[Array]) -> Poles:
        """Return the poles at zero of the operators that tell the states of the multiplet apart."""
        if len(overlaps) == 1:
            return Poles.none(len(overlaps[0]))
        squares = self.ensemble.mean(part @ dagger(part) for part in overlaps)
        lacking = max(-states.corrections.min() for states in self.multiplet.values()) / self.model.coupling
        sizes, noise = np.sqrt(np.diag(squares).real), _NOISE * (FINE + lacking)
        weights, vectors = np.linalg.eigh(chop(squares, noise * np.maximum.outer(sizes, sizes)))
        return Poles(0 * weights, vectors * np.sqrt(np.maximum(weights, 0)))

    def __call__(self, operators: Sequence[Terms]) -> Poles:
        """Return <O_i^dagger (z - H + E)^-1 O_j>, with the multiplet's own states at exactly zero."""
        matrices = [fock_matrix(operator, self.model.size) for operator in operators]
        means = np.array([mean(self.density_matrix, matrix) for matrix in matrices])
        means = means if self.model.dtype.kind == "c" else means.real
        matrices = [matrix - value * sparse.identity(matrix.shape[0]) for matrix, value in zip(matrices, means)]
        norms = np.array([abs(matrix).max() or 1.0 for matrix in matrices])
        scaled = [self.model.local_operator(matrix / norm) for matrix, norm in zip(matrices, norms)]
        tasks = [(states, root) for states in self.multiplet.values() for root in range(len(states.vectors))]
        results = spread(lambda task: self._run(scaled, *task), tasks, self.size)
        parts = [self._moments([overlaps for overlaps, _ in results])]
        if runs := [run.scaled(amplitude) for (_, run), amplitude in zip(results, self.ensemble.amplitudes) if run]:
            poles = spectrum(runs, self.depth, self.w / 10)
            poles = poles.select(poles.weights > ROUND_OFF)
            # No excitation lies below the gap; one that seems to has a smaller truncation error than the ground state.
            parts.append(Poles(np.where(poles.energies < self.w / 2, self.w, poles.energies), poles.amplitudes))
        connected = Poles.joined(parts).transformed(np.diag(norms))
        return Poles.joined([connected, Poles(np.zeros(1), means.conj()[:, None])])
