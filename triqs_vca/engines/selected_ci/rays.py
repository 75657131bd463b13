"""The self-energy of a cluster with a complex bath, on lines through the origin of the frequency plane.

The Hamiltonian is symmetric, so every step is that of a real bath with a transpose for each adjoint. Only the search
for the ground state is not, since the eigenvalue of least real part may belong to a false state. The ground multiplet
of the nearest Hermitian bath is found instead, and followed by its overlap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.bath.fit.complex_levels import ComplexBath
from triqs_vca.engines.compiled import compiled
from triqs_vca.engines.interface import RayCluster, Request
from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import STAGE_RATIO
from triqs_vca.engines.selected_ci.blocks import Block, DistinctBlocks
from triqs_vca.engines.selected_ci.budget import first_on_rays, ray_stage_sizes
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, Excitations
from triqs_vca.engines.selected_ci.ground import ground
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model
from triqs_vca.engines.selected_ci.lanczos import block_lanczos
from triqs_vca.engines.selected_ci.sectors import FIRST_LOOK, adapted, moved_to
from triqs_vca.engines.selected_ci.stages import Stage, Stages, Task
from triqs_vca.engines.selected_ci.states import States
from triqs_vca.numerics.linalg import Array, Samples
from triqs_vca.numerics.self_energy import green

_FREQUENCIES, _SLOPE = np.geomspace(0.02, 1.5, 5), 0.3
"""Determinants are selected for w (1 + slope i), with these w in units of a charge excitation's energy."""

_STEPS = 40
"""Lanczos steps. The poles lie off the axis, so the rays converge in far fewer than a real bath's. Truncation leaves a
few false poles near them, which more steps do not remove."""

_SOUND = 1.2
"""A true ground state has v^dagger v within a few percent of v^T v, and a false one has a multiple of it."""

_CONVERGED = 4e-3
"""Growth stops when a stage has changed G on the rays by less than this."""


@compiled()
def _resolvent_corner(band: Array, z: Array, size: int) -> Array:
    """Return the inverse of the first `size` rows and columns of (z - T)^-1, for a symmetric band matrix T.

    It is what Gauss's elimination leaves of z - T, if all other rows go from the last on.
    """
    corners, width = np.zeros((len(z), size, size), np.complex128), len(band)
    line = np.empty(width, np.complex128)
    for point in range(len(z)):
        work = -band.T.copy()
        work[:, 0] += z[point]
        for row in range(len(work) - 1, size - 1, -1):
            first, inverse = max(row - width + 1, 0), 1 / work[row, 0]
            for j in range(first, row):
                line[j - first] = work[j, row - j]
            for j in range(first, row):
                factor, own, rest = line[j - first] * inverse, work[j], line[j - first : row - first]
                if factor != 0:
                    for k in range(len(rest)):
                        own[k] -= factor * rest[k]
        for j in range(size):
            for i in range(j, size):
                corners[point, i, j] = corners[point, j, i] = work[j, i - j]
    return corners


class RaySpectrum(NamedTuple):
    """The Lanczos runs of one block from all ground states: for adding a particle, and for removing one.

    Attributes:
        w: The frequencies that determinants are selected for.
    """

    block: Block
    runs: dict[bool, list[LanczosRun]]
    w: Array

    def _estimator(self, z: Array) -> tuple[Samples, Samples]:
        """Return G_aa^-1 G_aq and G_qq - G_qa G_aa^-1 G_aq, averaged over the ensemble."""
        size, G = len(self.block.modes), np.zeros((len(z), self.block.n_seeds, self.block.n_seeds), complex)
        for adding, runs in self.runs.items():
            for band, start, _ in runs:
                G += start.T @ np.linalg.solve(_resolvent_corner(band if adding else -band, z, len(start)), start[None])
        ratio = np.linalg.solve(G[:, :-size, :-size], G[:, :-size, -size:])
        return ratio, G[:, -size:, -size:] - G[:, -size:, :-size] @ ratio

    def __call__(self, z: Array) -> Samples:
        return self.block.unit**2 * self._estimator(z)[1]

    def target(self, adding: bool) -> CorrectionVectors:
        """Return the correction vectors of Sigma on the ray, and with half of the weight its slope near zero."""
        low, rays, size = self.w[0] / 2, self.w * (1 + 1j * _SLOPE), len(self.block.modes)
        ratios = self._estimator((1 if adding else -1) * np.r_[1j * low, rays])[0]
        ratios[0] = ratios[0].real
        mixing = np.hstack([np.vstack([-ratio, np.eye(size)]) for ratio in ratios])
        shares = np.r_[1, np.full(len(rays), 1 / len(rays))] / (2 * size)
        return CorrectionVectors(mixing, np.repeat(np.r_[low, -rays], size), np.repeat(shares, size))


@dataclass(frozen=True, eq=False)
class RaySelfEnergy:
    """The retarded Sigma(z) above the real axis. It is not causal, and has spikes near the axis."""

    static: Array
    blocks: DistinctBlocks
    spectra: Sequence[RaySpectrum]

    def __call__(self, z: Array) -> Samples:
        """The cluster holds in the first and third quadrant only, so the second comes from Sigma(z*) = Sigma(z)*."""
        left = z.real < 0
        parts = [spectrum(np.where(left, z.conj(), z)) for spectrum in self.spectra]
        values = self.blocks.assemble_samples(parts)
        return self.static + np.where(left[:, None, None], values.conj(), values)


class FalseState(Exception):
    """The state that was followed from the Hermitian bath is no ground state."""


class RayStages(Stages):
    """The stages of a cluster with a complex bath, selected for the frequencies `w` on a ray."""

    def __init__(self, hamiltonian: Hamiltonian, multiplet: Sequence[States], w: Array) -> None:
        super().__init__(hamiltonian, DistinctBlocks(hamiltonian.model), multiplet, 0)
        self.w = w

    def _lanczos(
        self, run: Task, excitations: Excitations, space: Array, earlier: Sequence[Any], steps: int
    ) -> tuple[LanczosRun | None, int]:
        if not len(space):
            return None, 0
        return block_lanczos(*excitations.within(space), self.w[0], np.zeros((len(excitations.seeds), 1)), _STEPS)

    def _excitations(self, run: Task, multiplet: Sequence[States], static: Array) -> Excitations:
        if not np.linalg.norm(multiplet[run.part].vectors, 2) ** 2 < _SOUND:
            raise FalseState
        return super()._excitations(run, multiplet, static)

    def _spectrum(self, block: Block, sides: dict[bool, list[LanczosRun]]) -> RaySpectrum:
        return RaySpectrum(block, sides, self.w)

    def _assembled(self, static: Array, spectra: Sequence[RaySpectrum]) -> RaySelfEnergy:
        return RaySelfEnergy(static, self.blocks, spectra)

    def change_on_the_rays(self, before: Stage, after: Stage) -> float:
        """Return the largest relative change of the cluster's G where the determinants were selected."""
        z, model = np.r_[self.w * (1j * _SLOPE + 1), self.w * (1j * _SLOPE - 1)], self.model
        assert model.complex_bath is not None
        first, second = before.self_energy(z), after.self_energy(z)
        G = green(z, model.reference.levels + model.complex_bath(z), second)
        return float(np.linalg.norm(G @ (second - first), 2, axis=(1, 2)).max())


def _select(model: Model, w: Array, request: Request) -> RayCluster:
    hamiltonian, found = ground(Model(model.reference), request, None)
    hamiltonian = Hamiltonian(model, hamiltonian.orbitals)
    parts = moved_to(hamiltonian, [part._replace(vectors=part.vectors + 0j) for part in found.parts], FIRST_LOOK)
    for size in (FIRST_LOOK, FIRST_LOOK, 3 * FIRST_LOOK):
        hamiltonian, parts = adapted(hamiltonian, parts, size)
    stages, done, spectra = RayStages(hamiltonian, parts, w), list[Stage](), list[Any]()
    first = first_on_rays(model.reference)
    if stages.ensemble.is_pure:  # In a gap the orbitals of the ground states serve the excitations too.
        trial = stages.grown(stages.grown(None, first), int(STAGE_RATIO * first))
        hamiltonian, spectra = stages.orbitals_for(trial), list(trial.spectra)
        stages = RayStages(hamiltonian, moved_to(hamiltonian, parts, 2 * FIRST_LOOK), w)
    else:
        spectra = list(stages.grown(None, first // 2).spectra)
    seeds = [stages.blocks.computed[run.block].n_seeds for run in stages.runs]
    for size in ray_stage_sizes(model.reference, seeds, request.effort):
        done.append(stages.grown(done[-1] if done else None, size, spectra))
        if len(done) > 1 and stages.change_on_the_rays(*done[-2:]) < _CONVERGED / request.effort:
            break
    best = done[-1].self_energy
    ahead = 1 / (np.sqrt(STAGE_RATIO) - 1)  # The errors fall as one over the root of the number of determinants.
    return RayCluster(best.static, best, done[-2].self_energy, ahead, len(found.sectors))


def solve_on_rays(reference: Reference, bath: ComplexBath, w_local: float, request: Request) -> RayCluster | None:
    """Do the work of `ComplexBathEngine.solve_on_rays`."""
    try:
        return _select(Model(reference, bath), w_local * _FREQUENCIES, request)
    except FalseState:
        return None
