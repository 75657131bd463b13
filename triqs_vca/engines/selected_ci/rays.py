"""The self-energy of a cluster with a complex bath, on rays: lines through the origin of the frequency plane.

The Hamiltonian is symmetric, so every step is that of a real bath with a transpose for each adjoint. Only the search
for the ground state is not, since the eigenvalue of least real part may belong to a false state. The ground multiplet
of the nearest Hermitian bath is found instead, and followed by its overlap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.bath.fit.complex_levels import ComplexBath
from triqs_vca.engines.interface import RayCluster, Request
from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import STAGE_RATIO
from triqs_vca.engines.selected_ci.blocks import DistinctBlocks, SigmaBlock
from triqs_vca.engines.selected_ci.budget import first_on_rays, ray_stage_sizes
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, ExcitationSeeds
from triqs_vca.engines.selected_ci.ground import ground
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.lanczos import block_lanczos
from triqs_vca.engines.selected_ci.sectors import FIRST_LOOK, adapted, moved_to
from triqs_vca.engines.selected_ci.stages import RunLabel, Stage, StageSolver
from triqs_vca.engines.selected_ci.states import SectorStates
from triqs_vca.numerics.linalg import Array, Samples
from triqs_vca.numerics.self_energy import green

_FREQUENCIES = np.geomspace(0.02, 1.5, 5)
"""The real parts w of the frequencies that determinants are selected for, in units of a charge excitation's energy."""

_SLOPE = 0.3
"""The slope of the ray that determinants are selected for: its frequencies are w (1 + i slope)."""

_ADAPTATION_SIZES = (FIRST_LOOK, FIRST_LOOK, 3 * FIRST_LOOK)
"""The determinants of the ground states in successive rotations to the complex bath's natural orbitals."""

_ROTATED_SIZE = 2 * FIRST_LOOK
"""The determinants with which the ground state is found again in the orbitals that suit its excitations."""

_STEPS = 40
"""The Lanczos steps of each run. The poles lie off the axis, so the rays converge in far fewer than a real bath's.
Truncation leaves a few false poles near them, which more steps do not remove."""

_SOUND = 1.2
"""The largest v^dagger v of a ground state with v^T v = 1. A true one is within a few percent of one, and a false one
has a multiple of it."""

_CONVERGED = 4e-3
"""Growth stops when a stage has changed G on the rays by less than this, at the usual effort."""


class RayBlockSelfEnergy(NamedTuple):
    """One block of Sigma for a complex bath, less its constant. It is evaluated from the Lanczos runs, without poles.

    Attributes:
        block: Its modes and operators.
        runs: The weighted runs from all ground states, for adding a particle (True) and for removing one (False).
        w: The real parts of the frequencies that determinants are selected for.
    """

    block: SigmaBlock
    runs: dict[bool, list[LanczosRun]]
    w: Array

    def _joint_green(self, z: Array) -> Samples:
        """Return the Green's function of all of the block's operators, averaged over the ensemble.

        A run with the matrix T and the starting vectors B adds B^T (z - T)^-1 B, with -T if it removes a particle.
        """
        n_seeds = self.block.n_seeds
        G = np.zeros((len(z), n_seeds, n_seeds), complex)
        for adding, runs in self.runs.items():
            for run in runs:
                signed = run if adding else run._replace(band=-run.band)
                G += signed(z, is_hermitian=False)
        return G

    def _estimator(self, z: Array) -> tuple[Samples, Samples]:
        """Return G_aa^-1 G_aq and G_qq - G_qa G_aa^-1 G_aq, where a are the block's modes with their bath."""
        size = len(self.block.modes)
        G = self._joint_green(z)
        G_aa = G[:, :-size, :-size]
        G_aq = G[:, :-size, -size:]
        G_qa = G[:, -size:, :-size]
        G_qq = G[:, -size:, -size:]
        ratio = np.linalg.solve(G_aa, G_aq)
        return ratio, G_qq - G_qa @ ratio

    def __call__(self, z: Array) -> Samples:
        """Return the block of Sigma(z) - Sigma(inf), for frequencies in the first or third quadrant."""
        _, schur_complement = self._estimator(z)
        return self.block.strength**2 * schur_complement

    def target(self, adding: bool) -> CorrectionVectors:
        """Return the correction vectors of Sigma on the ray, and with half of the weight its slope near zero."""
        size = len(self.block.modes)
        near_zero = self.w[0] / 2
        on_ray = self.w * (1 + 1j * _SLOPE)

        sign = 1 if adding else -1
        ratios, _ = self._estimator(sign * np.r_[1j * near_zero, on_ray])
        ratios[0] = ratios[0].real
        mixing = np.hstack([np.vstack([-ratio, np.eye(size)]) for ratio in ratios])

        # Each frequency has one correction vector for each mode of the block.
        shifts = np.r_[near_zero, -on_ray]
        shares = np.r_[1, np.full(len(on_ray), 1 / len(on_ray))] / (2 * size)
        return CorrectionVectors(mixing, np.repeat(shifts, size), np.repeat(shares, size))


@dataclass(frozen=True, eq=False)
class RaySelfEnergy:
    """The retarded Sigma(z) of all modes above the real axis. It is not causal, and has spikes near the axis.

    Attributes:
        static: Sigma(inf).
        blocks: The blocks that were computed, from which symmetry gives the others.
        block_sigmas: The self-energy of each computed block.
    """

    static: Array
    blocks: DistinctBlocks
    block_sigmas: Sequence[RayBlockSelfEnergy]

    def __call__(self, z: Array) -> Samples:
        """Return Sigma at frequencies above the real axis.

        The cluster holds in the first and third quadrant only, so the second comes from Sigma(z*) = Sigma(z)*.
        """
        is_left = z.real < 0
        in_valid_quadrants = np.where(is_left, z.conj(), z)
        values = self.blocks.assemble_samples([sigma(in_valid_quadrants) for sigma in self.block_sigmas])
        return self.static + np.where(is_left[:, None, None], values.conj(), values)


class FalseState(Exception):
    """The state that was followed from the Hermitian bath is no ground state."""


class RayStageSolver(StageSolver):
    """Computes Sigma of a cluster with a complex bath, in growing spaces that are selected for frequencies on a ray.

    Attributes:
        w: The real parts of those frequencies.
    """

    def __init__(self, hamiltonian: Hamiltonian, multiplet: Sequence[SectorStates], w: Array) -> None:
        super().__init__(hamiltonian, DistinctBlocks(hamiltonian.model), multiplet, depth=0)
        self.w = w

    def _excitations(self, run: RunLabel, multiplet: Sequence[SectorStates], static: Array) -> ExcitationSeeds:
        """Return the seeds of a run, or raise `FalseState` if the ground states of its sector are not sound."""
        largest_squared_norm = np.linalg.norm(multiplet[run.part].vectors, 2) ** 2
        is_sound = largest_squared_norm < _SOUND
        if not is_sound:
            raise FalseState
        return super()._excitations(run, multiplet, static)

    def _lanczos(
        self,
        run: RunLabel,
        excitations: ExcitationSeeds,
        space: Array,
        earlier_sigmas: Sequence[Any],
        least_steps: int,
    ) -> tuple[LanczosRun | None, int]:
        """Return a Lanczos run of a fixed length, or None if its seeds vanish; and the number of its steps."""
        if len(space) == 0:
            return None, 0
        matrix, seeds = excitations.within(space)
        no_checks = np.zeros((len(seeds), 1))
        return block_lanczos(matrix, seeds, self.w[0], no_checks, _STEPS)

    def _block_sigma(self, block: SigmaBlock, runs: dict[bool, list[LanczosRun]]) -> RayBlockSelfEnergy:
        """Return one block of Sigma, which keeps its Lanczos runs as they are."""
        return RayBlockSelfEnergy(block, runs, self.w)

    def _assembled(self, static: Array, block_sigmas: Sequence[RayBlockSelfEnergy]) -> RaySelfEnergy:
        """Return Sigma of all modes from its Hartree term and its computed blocks."""
        return RaySelfEnergy(static, self.blocks, block_sigmas)

    def change_on_the_rays(self, before: Stage, after: Stage) -> float:
        """Return the largest relative change G dSigma of the cluster's G, where the determinants were selected."""
        model = self.model
        assert model.complex_bath is not None
        right_ray = self.w * (1j * _SLOPE + 1)
        left_ray = self.w * (1j * _SLOPE - 1)
        z = np.r_[right_ray, left_ray]

        old_sigma = before.self_energy(z)
        new_sigma = after.self_energy(z)
        G = green(z, model.reference.levels + model.complex_bath(z), new_sigma)
        return float(np.linalg.norm(G @ (new_sigma - old_sigma), 2, axis=(1, 2)).max())


def _followed_ground_states(
    model: AndersonModel, orbitals: Array, hermitian_parts: Sequence[SectorStates]
) -> tuple[Hamiltonian, list[SectorStates]]:
    """Return the complex bath's natural orbitals and ground states, followed from those of the Hermitian bath."""
    hamiltonian = Hamiltonian(model, orbitals)
    as_complex = [states._replace(vectors=states.vectors + 0j) for states in hermitian_parts]
    parts = moved_to(hamiltonian, as_complex, FIRST_LOOK)
    for size in _ADAPTATION_SIZES:
        hamiltonian, parts = adapted(hamiltonian, parts, size)
    return hamiltonian, parts


def _prepared_solver(
    hamiltonian: Hamiltonian, parts: Sequence[SectorStates], w: Array
) -> tuple[RayStageSolver, Sequence[Any]]:
    """Return the solver in its final orbitals, and rough blocks of Sigma that guide its first selection."""
    solver = RayStageSolver(hamiltonian, parts, w)
    first_size = first_on_rays(hamiltonian.model.reference)
    if not solver.ensemble.is_pure:  # In a gap the orbitals of the ground states serve the excitations too.
        return solver, solver.grown(None, first_size // 2).block_sigmas

    trial = solver.grown(None, first_size)
    trial = solver.grown(trial, int(STAGE_RATIO * first_size))
    hamiltonian = solver.orbitals_for(trial)
    rotated_parts = moved_to(hamiltonian, parts, _ROTATED_SIZE)
    return RayStageSolver(hamiltonian, rotated_parts, w), trial.block_sigmas


def _solve(model: AndersonModel, w: Array, request: Request) -> RayCluster:
    """Return Sigma of a model with a complex bath, with determinants selected for the frequencies w on the ray."""
    hermitian, multiplet = ground(AndersonModel(model.reference), request, None)
    hamiltonian, parts = _followed_ground_states(model, hermitian.orbitals, multiplet.parts)
    solver, rough_sigmas = _prepared_solver(hamiltonian, parts, w)

    first_size, *later_sizes = ray_stage_sizes(model.reference, solver.seed_counts, request.effort)
    last = solver.grown(None, first_size, rough_sigmas)
    for size in later_sizes:
        before = last
        last = solver.grown(before, size)
        if solver.change_on_the_rays(before, last) < _CONVERGED / request.effort:
            break

    return RayCluster(
        static=last.self_energy.static,
        self_energy=last.self_energy,
        rough_self_energy=before.self_energy,
        ahead=1 / (np.sqrt(STAGE_RATIO) - 1),  # The errors fall as one over the root of the number of determinants.
        degeneracy=len(multiplet.sectors),
    )


def solve_on_rays(reference: Reference, bath: ComplexBath, w_local: float, request: Request) -> RayCluster | None:
    """Solve a cluster with a complex bath; return None if its ground state is a false one.

    Args:
        reference: The cluster with the nearest Hermitian bath. It must be real, and list no particle-hole symmetry.
        bath: The complex bath of all impurity modes.
        w_local: The energy of a charge excitation.
        request: Its effort counts, and whether a draft's search for the ground state will do.
    """
    try:
        return _solve(AndersonModel(reference, bath), w_local * _FREQUENCIES, request)
    except FalseState:
        return None
