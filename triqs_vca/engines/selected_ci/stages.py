"""The self-energy in spaces that grow stage by stage, until it changes by less than is asked for.

A stage refines the ground states, and then makes one Lanczos run for each distinct block of Sigma, each ground state,
and adding or removing a particle. Every run has a space of its own, selected with the Sigma of the stage before.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.selected_ci.blocks import BlockSelfEnergy, DistinctBlocks, SigmaBlock
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, ExcitationSeeds
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian
from triqs_vca.engines.selected_ci.impurity_state import hartree
from triqs_vca.engines.selected_ci.lanczos import block_lanczos
from triqs_vca.engines.selected_ci.merging import SparseVector
from triqs_vca.engines.selected_ci.orbitals import natural_orbitals, weighted_vectors
from triqs_vca.engines.selected_ci.satellites import satellites
from triqs_vca.engines.selected_ci.states import FINE, ROUGH, SectorStates, ensemble_of, reselected, settled, solved
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.self_energy import green

GROUND_SHARE = 4
"""A ground state gets this many times fewer determinants than its excitations, which dominate the error."""

_MODEST_GROWTH = 3
"""After the first stage, a ground state whose space grows by less than this factor is reselected just twice."""

_RESIDUAL = 0.03
"""The residual of each seed at which a Lanczos run may end. The error is about its square."""

_FIRST_RESIDUAL = 1e-3
"""The residual of each seed in the first stage, which has no Sigma yet and so no other check."""

_SLOPE_RESIDUAL = 0.5
"""The residual of Sigma's own correction vector, in units of the lowest excitation energy. This is what Z needs, since
a pole counts there with its weight over the square of its energy."""

_HALFWAY = 1.6
"""A space grows in two rounds, the first to the full size over this. With one, it needs twice the size for Z."""

_GROUND_WEIGHT = 0.25
"""The weight of the ground states beside all excitations, in the density matrix that gives the final orbitals."""

_FIRST_FREQUENCY = 0.1
"""The lowest frequency that matters, in units of the hybridization, until the excitations are known."""

_COMPARED_FREQUENCIES = 12
"""Two stages are compared at so many imaginary frequencies, from the lowest excitation up to the energy scale."""


class RunLabel(NamedTuple):
    """Which Lanczos run of a stage is meant.

    Attributes:
        block: The number of its block of Sigma, among those that are computed.
        adding: True if a particle is added, and False if one is removed.
        part: The number of its ground state's sector in the multiplet.
        root: The number of its ground state in that sector.
    """

    block: int
    adding: bool
    part: int
    root: int


class StageSpaces(NamedTuple):
    """The determinants of a stage, and all else that is discrete about it.

    With these fixed, Sigma is a smooth function of the reference.

    Attributes:
        size: The most determinants of a run.
        multiplet: The ground states, in their spaces.
        run_spaces: The determinants of each run.
        run_steps: The number of Lanczos steps of each run.
        earlier_sigmas: The blocks of Sigma from the stage before, which say when a run has converged.
    """

    size: int
    multiplet: Sequence[SectorStates]
    run_spaces: Sequence[Array]
    run_steps: Sequence[int]
    earlier_sigmas: Sequence[BlockSelfEnergy]


class Stage(NamedTuple):
    """The self-energy at one number of determinants.

    Attributes:
        spaces: The spaces that gave it.
        self_energy: Sigma of all modes: a `SelfEnergy`, or on the rays a `RaySelfEnergy`.
        block_sigmas: The blocks that it was assembled from: each a `BlockSelfEnergy`, or a `RayBlockSelfEnergy`.
        converged: False if an eigensolver or a Lanczos run ran out of steps.
    """

    spaces: StageSpaces
    self_energy: Any
    block_sigmas: Sequence[Any]
    converged: bool

    @property
    def complete(self) -> bool:
        """Whether no space has filled its share, so that nothing that matters was dropped."""
        runs_have_room = all(len(space) < self.spaces.size for space in self.spaces.run_spaces)
        return runs_have_room and not any(states.is_truncated for states in self.spaces.multiplet)


class StageChange(NamedTuple):
    """How much the result has changed from one stage to another.

    Attributes:
        of_G: The largest relative change of the cluster's G, on the imaginary axis above its lowest excitations.
        of_Z: The largest relative change of any mode's quasiparticle weight, or zero for a free moment.
    """

    of_G: float
    of_Z: float


class _FinishedRun(NamedTuple):
    """The determinants of a Lanczos run, its result or None if its seeds vanish, its steps, and any satellites."""

    space: Array
    lanczos: LanczosRun | None
    steps: int
    satellites: list[LanczosRun]


class StageSolver:
    """Computes Sigma in growing lists of determinants, all in the same natural orbitals.

    Attributes:
        hamiltonian: The system in those orbitals.
        blocks: The blocks of Sigma that are computed.
        initial_multiplet: The ground multiplet with few determinants, from which each stage's is grown.
        ensemble: The weights of its states.
        depth: The number of poles wanted on the real axis.
        runs: The Lanczos runs that each stage makes. Without an interaction there are none.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, blocks: DistinctBlocks, multiplet: Sequence[SectorStates], depth: int
    ) -> None:
        self.hamiltonian = hamiltonian
        self.model = hamiltonian.model
        self.blocks = blocks
        self.initial_multiplet = multiplet
        self.ensemble = ensemble_of(multiplet)
        self.depth = depth

        ground_states = []
        for part, states in enumerate(multiplet):
            ground_states += [(part, root) for root in range(len(states.vectors))]
        self._amplitudes = dict(zip(ground_states, self.ensemble.amplitudes))

        self.runs: list[RunLabel] = []
        for number, block in enumerate(blocks.computed):
            for adding in block.sides:
                self.runs += [RunLabel(number, adding, part, root) for part, root in ground_states]

    @property
    def seed_counts(self) -> list[int]:
        """The number of seeds of each run, on which its cost depends."""
        return [self.blocks.computed[run.block].n_seeds for run in self.runs]

    def _excitations(self, run: RunLabel, multiplet: Sequence[SectorStates], static: Array) -> ExcitationSeeds:
        """Return the seeds of a run, given the ground states and their Hartree term."""
        block = self.blocks.computed[run.block]
        return block.excitations(self.hamiltonian, multiplet[run.part], run.root, static, run.adding)

    def _target(self, run: RunLabel, earlier_sigmas: Sequence[BlockSelfEnergy]) -> CorrectionVectors | None:
        """Return the correction vectors that a run's space must hold, or None if no Sigma is known yet."""
        if not earlier_sigmas:
            return None
        return earlier_sigmas[run.block].target(run.adding)

    def _lanczos(
        self,
        run: RunLabel,
        excitations: ExcitationSeeds,
        space: Array,
        earlier_sigmas: Sequence[BlockSelfEnergy],
        least_steps: int,
    ) -> tuple[LanczosRun | None, int]:
        """Return the Lanczos run of some seeds in a space, or None if they vanish; and the number of its steps.

        It goes on until the seeds have converged, and so have the correction vectors of an earlier Sigma if any.
        """
        if len(space) == 0:
            return None, 0

        n_seeds = len(excitations.seeds)
        each_seed = np.eye(n_seeds)
        if earlier_sigmas:
            w = min(sigma.w for sigma in earlier_sigmas)
            mixing = earlier_sigmas[run.block].target(run.adding).mixing
            checks = np.hstack([each_seed / _RESIDUAL, mixing / (_SLOPE_RESIDUAL * w)])
        else:
            w = _FIRST_FREQUENCY * self.model.coupling
            checks = each_seed / _FIRST_RESIDUAL

        matrix, seeds = excitations.within(space)
        return block_lanczos(matrix, seeds, w, checks, max(least_steps, self.depth // n_seeds))

    def _block_sigma(self, block: SigmaBlock, runs: dict[bool, list[LanczosRun]]) -> Any:
        """Return one block of Sigma from its weighted Lanczos runs, for adding a particle and for removing one."""
        return block.self_energy(self.hamiltonian, runs, self.depth)

    def _assembled(self, static: Array, block_sigmas: Sequence[Any]) -> Any:
        """Return Sigma of all modes from its Hartree term and its computed blocks."""
        return self.blocks.assemble(static, block_sigmas)

    def _stage(self, spaces: StageSpaces, static: Array, finished: Sequence[_FinishedRun]) -> Stage:
        """Return the stage that its Hartree term and all its Lanczos runs give."""

        def block_sigma(number: int) -> Any:
            block = self.blocks.computed[number]
            weighted_runs: dict[bool, list[LanczosRun]] = {adding: [] for adding in block.sides}
            for run, result in zip(self.runs, finished):
                if run.block == number and result.lanczos is not None:
                    amplitude = self._amplitudes[run.part, run.root]
                    parts = [result.lanczos, *result.satellites]
                    weighted_runs[run.adding] += [part.scaled(amplitude) for part in parts]
            return self._block_sigma(block, weighted_runs)

        block_sigmas = spread(block_sigma, range(len(self.blocks.computed)), spaces.size)
        states_converged = all(states.converged for states in spaces.multiplet)
        runs_converged = all(result.lanczos.converged for result in finished if result.lanczos is not None)
        return Stage(spaces, self._assembled(static, block_sigmas), block_sigmas, states_converged and runs_converged)

    def _grown_ground_states(self, part: int, before: Stage | None, size_per_state: int) -> SectorStates:
        """Return the ground states of one sector for a new stage, given the stage `before` it if there is one."""
        states = self.initial_multiplet[part]
        size = size_per_state * len(states.vectors)
        if before is None:
            return settled(self.hamiltonian, states, size, FINE)

        # A space that has to grow starts from the larger of those that are at hand.
        latest = before.spaces.multiplet[part]
        if size > len(states.space) and len(latest.space) > len(states.space):
            states = latest

        if len(states.space) < size < _MODEST_GROWTH * len(states.space):
            states = reselected(self.hamiltonian, states, size)
            return reselected(self.hamiltonian, states, size, FINE)
        return settled(self.hamiltonian, states, size, FINE)

    def grown(self, before: Stage | None, size: int, earlier_sigmas: Sequence[BlockSelfEnergy] = ()) -> Stage:
        """Return a stage with `size` determinants for each run, selected with the help of the smaller stage `before`.

        The first stage has none before it, but may have the blocks of Sigma from an earlier stage in other orbitals.
        """
        ground_size = size // GROUND_SHARE

        def grow_ground_states(part: int) -> SectorStates:
            return self._grown_ground_states(part, before, ground_size)

        multiplet = spread(grow_ground_states, range(len(self.initial_multiplet)), ground_size)
        static = hartree(self.model, multiplet, self.ensemble)
        if before is not None:
            earlier_sigmas = before.block_sigmas

        def select_and_run(number: int) -> _FinishedRun:
            run = self.runs[number]
            excitations = self._excitations(run, multiplet, static)
            target = self._target(run, earlier_sigmas)
            if before is None:
                space = excitations.select(None, target, [size // 2, size, size])
            else:
                space = excitations.select(before.spaces.run_spaces[number], target, [int(size / _HALFWAY), size])
            lanczos, steps = self._lanczos(run, excitations, space, earlier_sigmas, 0)
            return _FinishedRun(space, lanczos, steps, satellites(excitations, space))

        finished = spread(select_and_run, range(len(self.runs)), size)
        spaces = StageSpaces(
            size=size,
            multiplet=multiplet,
            run_spaces=[result.space for result in finished],
            run_steps=[result.steps for result in finished],
            earlier_sigmas=earlier_sigmas,
        )
        return self._stage(spaces, static, finished)

    def repeated(self, spaces: StageSpaces, reselect: bool) -> Stage:
        """Return a stage in the spaces that were chosen for a slightly different system.

        With `reselect`, each space first gets one new round of selection. No run takes fewer steps than it did before.
        """

        def solve_ground_states(states: SectorStates) -> SectorStates:
            if not reselect:
                return solved(self.hamiltonian, states)
            size = (spaces.size // GROUND_SHARE) * len(states.vectors)
            in_old_space = solved(self.hamiltonian, states, ROUGH)
            return reselected(self.hamiltonian, in_old_space, size, FINE)

        multiplet = spread(solve_ground_states, spaces.multiplet, spaces.size)
        static = hartree(self.model, multiplet, self.ensemble)

        def run_again(number: int) -> _FinishedRun:
            run = self.runs[number]
            space = spaces.run_spaces[number]
            excitations = self._excitations(run, multiplet, static)
            if reselect:
                space = excitations.select(space, self._target(run, spaces.earlier_sigmas), [spaces.size])
            lanczos, steps = self._lanczos(run, excitations, space, spaces.earlier_sigmas, spaces.run_steps[number])
            return _FinishedRun(space, lanczos, steps, satellites(excitations, space))

        finished = spread(run_again, range(len(self.runs)), spaces.size)
        new_spaces = spaces._replace(
            multiplet=multiplet,
            run_spaces=[result.space for result in finished],
            run_steps=[result.steps for result in finished],
        )
        return self._stage(new_spaces, static, finished)

    def orbitals_for(self, stage: Stage) -> Hamiltonian:
        """Return the Hamiltonian in natural orbitals that suit a stage's excitations as well as its ground states.

        The bath's lowest levels hardly show in the ground state, but the excitations that decide Z are made of them.
        Those excitations are the derivatives of Sigma's correction vectors by the frequency.
        """
        multiplet = stage.spaces.multiplet

        def weighted_slopes(number: int) -> list[SparseVector]:
            run = self.runs[number]
            space = stage.spaces.run_spaces[number]
            excitations = self._excitations(run, multiplet, stage.self_energy.static)
            if len(space) == 0:
                return []
            target = stage.block_sigmas[run.block].target(run.adding)
            amplitude = self._amplitudes[run.part, run.root]
            return [(space, amplitude * slope) for slope in excitations.slopes(space, target)]

        excited = []
        for slopes in spread(weighted_slopes, range(len(self.runs)), stage.spaces.size):
            excited += slopes

        excited_weight = float(sum(np.vdot(slope, slope).real for _, slope in excited))
        if excited_weight == 0:
            excited_weight = 1.0
        ground_amplitude = np.sqrt(_GROUND_WEIGHT * excited_weight)
        ground = [(space, ground_amplitude * vector) for space, vector in weighted_vectors(multiplet, self.ensemble)]
        return natural_orbitals(self.hamiltonian, excited + ground)

    def change(self, before: Stage, after: Stage) -> StageChange:
        """Return how much G and Z differ between two stages. For G that is dG G^-1 = G dSigma, in the spectral norm."""
        reference = self.model.reference
        old_sigma = before.self_energy
        new_sigma = after.self_energy

        lowest = min((sigma.w for sigma in after.block_sigmas), default=reference.scale)
        z = 1j * np.geomspace(lowest, max(reference.scale, lowest), _COMPARED_FREQUENCIES)
        G = green(z, reference.levels + reference.bath(z), new_sigma(z))
        relative_changes = G @ (new_sigma(z) - old_sigma(z))
        of_G = float(np.linalg.norm(relative_changes, 2, axis=(1, 2)).max())
        if not self.ensemble.is_pure:  # A free moment has no quasiparticle.
            return StageChange(of_G, of_Z=0.0)

        old_Z = 1 / old_sigma.mass()
        new_Z = 1 / new_sigma.mass()
        of_Z = np.max(np.abs(new_Z - old_Z) / np.maximum(new_Z, np.finfo(float).eps))
        return StageChange(of_G, float(of_Z))
