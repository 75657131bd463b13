"""What the ground multiplet gives beside the self-energy: the impurity's density matrix, and responses."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.selected_ci.davidson import lowest_states
from triqs_vca.engines.selected_ci.determinants import ClusterOperator, apply
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, ExcitationSeeds
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian
from triqs_vca.engines.selected_ci.hash_tables import index_of
from triqs_vca.engines.selected_ci.lanczos import block_lanczos, poles_of_runs
from triqs_vca.engines.selected_ci.merging import SparseVector, union_of
from triqs_vca.engines.selected_ci.states import FINE, SectorStates, onto, onto_all
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.model.fock import FockMatrix, fock_matrix, mean
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, dagger
from triqs_vca.numerics.poles import Poles

_RESIDUAL = 1e-4
"""The residual at which a Lanczos run ends. It is small because the lowest poles, which converge last, dominate a
response."""

_PARTNER_RESIDUAL = FINE**1.5
"""The residual of the ground states that are projected out of a seed, in units of the hybridization. What is left of
a seed counts as zero if its norm is no larger."""

_SIZES = (27, 9, 3, 1, 1)
"""A response's space grows through the full size divided by these."""

_NOISE = 3
"""States differ in an operator of norm one by about the weight that they lack. This multiple of that is no moment."""

_FLOOR_RATIO = 10
"""When the runs are compressed to poles, their smallest shift lies this many times below the gap."""


def _projected_out(partners: SectorStates, seed: SparseVector) -> SparseVector:
    """Return |seed> - sum_n |n><n|seed>, where n runs over the ground states `partners` of the seed's sector."""
    seed_determinants, _ = seed
    union = union_of([partners.space, seed_determinants])
    rows = onto_all(union, [(partners.space, partners.vectors), seed])
    ground_states = rows[:-1]
    vector = rows[-1]
    overlaps = np.conj(ground_states) @ vector
    return union, vector - overlaps @ ground_states


class ResponseSpectra:
    """The excitation spectra of impurity operators in the ground multiplet, from which susceptibilities follow.

    The Lanczos runs see each operator less its mean. The mean would multiply the ground state's error of truncation,
    which is made of low excitations, and put false poles there.

    Attributes:
        multiplet: All ground states, by sector.
        ensemble: Their weights.
        density_matrix: The impurity's density matrix, which gives the means.
        size: The determinants of each run.
        depth: The number of poles wanted on the real axis.
        w: The lowest frequency that matters: the gap, kept between the margin for degeneracy and the hybridization.
    """

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        multiplet: Sequence[SectorStates],
        ensemble: Ensemble,
        density_matrix: FockMatrix,
        gap: float,
        size: int,
        depth: int,
    ) -> None:
        self.hamiltonian = hamiltonian
        self.model = hamiltonian.model
        self.multiplet = {states.sector: states for states in multiplet}
        self.ensemble = ensemble
        self.density_matrix = density_matrix
        self.size = size
        self.depth = depth
        self.w = float(np.clip(gap, self.model.margin, self.model.coupling))

    def _select(
        self, seeds: Sequence[SparseVector], states: SectorStates, root: int, partners: SectorStates | None
    ) -> Array:
        """Return the determinants for the seeds that were made from one ground state, the `root` among `states`.

        If the seeds' sector has the ground states `partners`, determinants are selected for the rest of the seeds, and
        those of the partners are added.
        """
        if partners is not None:
            seeds = [_projected_out(partners, seed) for seed in seeds]

        # A normalised correction vector is about the seed times its typical excitation energy.
        target = CorrectionVectors(
            mixing=self.model.coupling * np.eye(len(seeds)),
            shifts=np.full(len(seeds), self.w - states.corrections[root]),
        )
        sizes = [max(self.size // divisor, 1) for divisor in _SIZES]
        space = ExcitationSeeds(self.hamiltonian, states.energies[root], seeds).select(None, target, sizes)
        return space if partners is None else np.union1d(space, partners.space)

    def _run(
        self, operators: Sequence[ClusterOperator], states: SectorStates, root: int
    ) -> tuple[Array, LanczosRun | None]:
        """Apply the operators to one ground state, and split these seeds into ground states and excitations.

        Return the overlaps <seed_i|n> with the ground states n, and the Lanczos run on the rest of the seeds if any.
        """
        seeds = [apply(operator, states.space, states.vectors[root]) for operator in operators]
        overlaps = np.zeros((len(seeds), 0))
        reached = np.concatenate([determinants[:1] for determinants, _ in seeds])
        if len(reached) == 0:
            return overlaps, None

        partners = self.multiplet.get(self.model.sector(reached[0]))
        space = self._select(seeds, states, root, partners)
        matrix, vectors = ExcitationSeeds(self.hamiltonian, states.energies[root], seeds).within(space)

        if partners is not None:
            # They must be eigenstates in this space, or what is left of them would be a pole next to zero.
            start = onto(index_of(space), len(space), partners.space, partners.vectors)
            energies, ground_states, _ = lowest_states(matrix, start, self.model.coupling, _PARTNER_RESIDUAL)
            if partners is states:  # The seeds are made again, from the state as it is in the larger space.
                coefficients = ground_states.conj() @ start[root]
                improved = coefficients @ ground_states
                improved /= np.linalg.norm(improved)
                vectors = list(onto_all(space, [apply(operator, space, improved) for operator in operators]))
            overlaps = np.conj(vectors) @ ground_states.T
            vectors = list(vectors - overlaps.conj() @ ground_states)
            matrix = matrix.minus(energies.mean())

        for k, vector in enumerate(vectors):
            if np.linalg.norm(vector) <= _PARTNER_RESIDUAL:
                vectors[k] = np.zeros_like(vector)
        checks = np.eye(len(seeds)) / _RESIDUAL
        run, _ = block_lanczos(matrix, vectors, self.w, checks, self.depth // len(seeds))
        return overlaps, run

    def _curie_poles(self, overlaps: Sequence[Array]) -> Poles:
        """Return the poles at zero of the operators that tell the states of the multiplet apart: the free moments.

        Their residue is the mean of sum_n <seed_i|n><n|seed_j> over the ground states that the seeds were made from,
        each of which has its matrix of `overlaps`. Elements that truncation can explain are dropped.
        """
        if len(overlaps) == 1:
            return Poles.none(len(overlaps[0]))

        residue = self.ensemble.mean(matrix @ dagger(matrix) for matrix in overlaps)
        moments = np.sqrt(np.diag(residue).real)
        lacking_weight = max(states.largest_correction for states in self.multiplet.values()) / self.model.coupling
        noise = _NOISE * (FINE + lacking_weight)
        residue = chop(residue, noise * np.maximum.outer(moments, moments))

        weights, vectors = np.linalg.eigh(residue)
        return Poles(np.zeros_like(weights), vectors * np.sqrt(np.maximum(weights, 0)))

    def _excitation_poles(self, runs: Sequence[LanczosRun]) -> Poles:
        """Return the poles of the excited states, from Lanczos runs that carry the weights of their ground states."""
        poles = poles_of_runs(runs, self.depth, self.w / _FLOOR_RATIO)
        poles = poles.select(poles.weights > ROUND_OFF)
        # No excitation lies below the gap; one that seems to has a smaller truncation error than the ground state.
        energies = np.where(poles.energies < self.w / 2, self.w, poles.energies)
        return Poles(energies, poles.amplitudes)

    def _connected(self, operators: Sequence[ClusterOperator]) -> Poles:
        """Return <O_i^dagger (z - H + E)^-1 O_j> for operators with zero mean and elements of at most one."""
        ground_states = []
        for states in self.multiplet.values():
            ground_states += [(states, root) for root in range(len(states.vectors))]

        def run_from(ground_state: tuple[SectorStates, int]) -> tuple[Array, LanczosRun | None]:
            states, root = ground_state
            return self._run(operators, states, root)

        results = spread(run_from, ground_states, self.size)
        parts = [self._curie_poles([overlaps for overlaps, _ in results])]

        weighted_runs = []
        for (_, run), amplitude in zip(results, self.ensemble.amplitudes):
            if run is not None:
                weighted_runs.append(run.scaled(amplitude))
        if weighted_runs:
            parts.append(self._excitation_poles(weighted_runs))
        return Poles.joined(parts)

    def __call__(self, operators: Sequence[Terms]) -> Poles:
        """Return <O_i^dagger (z - H + E)^-1 O_j> in the ensemble, with the multiplet's own states at exactly zero.

        All the operators O_i must change the quantum numbers by the same amount.
        """
        matrices = [fock_matrix(operator, self.model.size) for operator in operators]
        means = np.array([mean(self.density_matrix, matrix) for matrix in matrices])
        if self.model.dtype.kind != "c":
            means = means.real

        identity = sparse.identity(2**self.model.size)
        fluctuations = [matrix - value * identity for matrix, value in zip(matrices, means)]
        norms = np.array([abs(matrix).max() for matrix in fluctuations])
        norms[norms == 0] = 1.0
        scaled = [self.model.local_operator(matrix / norm) for matrix, norm in zip(fluctuations, norms)]

        connected = self._connected(scaled).transformed(np.diag(norms))
        disconnected = Poles(np.zeros(1), means.conj()[:, None])
        return Poles.joined([connected, disconnected])
