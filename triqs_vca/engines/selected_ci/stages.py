"""The self-energy in spaces that grow stage by stage, until it changes by less than is asked for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.projection import LanczosRun
from triqs_vca.engines.selected_ci.blocks import Block, DistinctBlocks, Spectrum, hartree
from triqs_vca.engines.selected_ci.excitations import CorrectionVectors, Excitations
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian
from triqs_vca.engines.selected_ci.lanczos import block_lanczos
from triqs_vca.engines.selected_ci.orbitals import natural_orbitals, weighted_vectors
from triqs_vca.engines.selected_ci.states import FINE, ROUGH, States, ensemble_of, reselected, settled, solved
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.self_energy import green

GROUND_SHARE = 4
"""A ground state gets this many times fewer determinants than its excitations, which dominate the error."""

_RESIDUAL, _FIRST_RESIDUAL = 1e-2, 1e-3
"""That of each seed in a Lanczos run; the error is about its square. The first stage has no other check."""

_SLOPE_RESIDUAL = 0.1
"""That of Sigma's own correction vector, in units of the lowest excitation energy. This is what Z needs, since a pole
counts there with its weight over the square of its energy."""

_HALFWAY = 1.6
"""A space grows in two rounds, the first to the full size over this. With one, it needs twice the size for Z."""

_GROUND_WEIGHT = 0.25
"""The weight of the ground states beside all excitations, in the density matrix that gives the final orbitals."""

_FIRST_FREQUENCY = 0.1
"""The lowest frequency that matters, in units of the hybridization, until the excitations are known."""


class Task(NamedTuple):
    """Which Lanczos run: for a block of Sigma, for adding or removing a particle, and from one of the ground states."""

    block: int
    adding: bool
    part: int
    root: int


class Choice(NamedTuple):
    """All that is discrete about a stage. With it fixed, Sigma is a smooth function of the reference.

    Attributes:
        size: The most determinants of a run.
        multiplet: The ground states.
        spaces: The determinants of each run.
        steps: The number of Lanczos steps of each run.
        earlier: The spectra of the stage before, which say when a run has converged.
    """

    size: int
    multiplet: Sequence[States]
    spaces: Sequence[Array]
    steps: Sequence[int]
    earlier: Sequence[Spectrum]


class Stage(NamedTuple):
    """A self-energy, the blocks that it was assembled from, and the spaces that gave them."""

    choice: Choice
    self_energy: Any  # A SelfEnergy, or on the rays a RaySelfEnergy
    spectra: Sequence[Any]
    converged: bool

    @property
    def complete(self) -> bool:
        """Whether no space has filled its share, so that nothing that matters was dropped."""
        size, multiplet, spaces = self.choice[:3]
        return all(len(space) < size for space in spaces) and not any(part.corrections.any() for part in multiplet)


def _columns(results: Sequence[tuple[Array, LanczosRun | None, int]]) -> list[list[Any]]:
    """Return the spaces, the Lanczos runs and their steps. Without an interaction there are none."""
    return [[result[k] for result in results] for k in range(3)]


class Stages:
    """Computes Sigma in growing lists of determinants, all in the same natural orbitals.

    Attributes:
        found: The ground multiplet with few determinants, from which each stage's is grown.
        ensemble: The weights of its states.
        depth: The number of poles wanted on the real axis.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, blocks: DistinctBlocks, multiplet: Sequence[States], depth: int
    ) -> None:
        self.hamiltonian, self.model, self.blocks, self.depth = hamiltonian, hamiltonian.model, blocks, depth
        self.found = multiplet
        members = [(part, root) for part, states in enumerate(multiplet) for root in range(len(states.vectors))]
        self.ensemble = ensemble_of(multiplet)
        self._amplitudes = dict(zip(members, self.ensemble.amplitudes))
        self.runs = [Task(k, s, *m) for k, block in enumerate(blocks.computed) for s in block.sides for m in members]

    def _excitations(self, run: Task, multiplet: Sequence[States], static: Array) -> Excitations:
        block = self.blocks.computed[run.block]
        return block.excitations(self.hamiltonian, multiplet[run.part], run.root, static, run.adding)

    def _target(self, run: Task, earlier: Sequence[Spectrum]) -> CorrectionVectors | None:
        return earlier[run.block].target(run.adding) if earlier else None

    def _lanczos(
        self, run: Task, excitations: Excitations, space: Array, earlier: Sequence[Spectrum], steps: int
    ) -> tuple[LanczosRun | None, int]:
        if not len(space):
            return None, 0
        unit = np.eye(len(excitations.seeds))
        w, checks = _FIRST_FREQUENCY * self.model.coupling, unit / _FIRST_RESIDUAL
        if earlier:
            w = min(found.w for found in earlier)
            checks = np.hstack([unit / _RESIDUAL, earlier[run.block].target(run.adding).mixing / (_SLOPE_RESIDUAL * w)])
        return block_lanczos(*excitations.within(space), w, checks, max(steps, self.depth // len(unit)))

    def _spectrum(self, block: Block, sides: dict[bool, list[LanczosRun]]) -> Any:
        return block.spectrum(self.hamiltonian, sides, self.depth)

    def _assembled(self, static: Array, spectra: Sequence[Any]) -> Any:
        return self.blocks.assemble(static, spectra)

    def _stage(self, choice: Choice, static: Array, krylov: Sequence[LanczosRun | None]) -> Stage:
        def spectrum(number: int) -> Spectrum:
            block, own = (
                self.blocks.computed[number],
                [(run, l.scaled(self._amplitudes[run.part, run.root])) for run, l in zip(self.runs, krylov) if l],
            )
            sides = {side: [l for run, l in own if run[:2] == (number, side)] for side in block.sides}
            return self._spectrum(block, sides)

        spectra = spread(spectrum, range(len(self.blocks.computed)), choice.size)
        converged = all(part.converged for part in choice.multiplet) and all(l.converged for l in krylov if l)
        return Stage(choice, self._assembled(static, spectra), spectra, converged)

    def _ground(self, part: int, before: Stage | None, size: int) -> States:
        states = self.found[part]
        size *= len(states.vectors)
        if before is not None and size > len(states.space):
            states = max(states, before.choice.multiplet[part], key=lambda states: len(states.space))
        if before is None or not len(states.space) < size < 3 * len(states.space):
            return settled(self.hamiltonian, states, size, FINE)
        return reselected(self.hamiltonian, reselected(self.hamiltonian, states, size), size, FINE)

    def grown(self, before: Stage | None, size: int, earlier: Sequence[Spectrum] = ()) -> Stage:
        """Return a stage with `size` determinants for each run, selected with the help of a smaller one.

        The first stage has none, but may have the spectra of an `earlier` stage in other orbitals.
        """
        ground = size // GROUND_SHARE
        multiplet = spread(lambda part: self._ground(part, before, ground), range(len(self.found)), ground)
        static, earlier = hartree(self.model, multiplet, self.ensemble), before.spectra if before else earlier

        def work(number: int) -> tuple[Array, LanczosRun | None, int]:
            run = self.runs[number]
            excitations = self._excitations(run, multiplet, static)
            target = self._target(run, earlier)
            if before is None:
                space = excitations.select(None, target, [size // 2, size, size])
            else:
                space = excitations.select(before.choice.spaces[number], target, [int(size / _HALFWAY), size])
            return space, *self._lanczos(run, excitations, space, earlier, 0)

        spaces, krylov, steps = _columns(spread(work, range(len(self.runs)), size))
        return self._stage(Choice(size, multiplet, spaces, steps, earlier), static, krylov)

    def repeated(self, choice: Choice, reselect: bool) -> Stage:
        """Return the stage in the spaces that were chosen for a slightly different system, or in one new selection."""

        def ground(states: States) -> States:
            if not reselect:
                return solved(self.hamiltonian, states)
            size = choice.size // GROUND_SHARE * len(states.vectors)
            return reselected(self.hamiltonian, solved(self.hamiltonian, states, ROUGH), size, FINE)

        multiplet = spread(ground, choice.multiplet, choice.size)
        static = hartree(self.model, multiplet, self.ensemble)

        def work(number: int) -> tuple[Array, LanczosRun | None, int]:
            run, space, steps = self.runs[number], choice.spaces[number], choice.steps[number]
            excitations = self._excitations(run, multiplet, static)
            if reselect:
                space = excitations.select(space, self._target(run, choice.earlier), [choice.size])
            return space, *self._lanczos(run, excitations, space, choice.earlier, steps)

        spaces, krylov, steps = _columns(spread(work, range(len(self.runs)), choice.size))
        return self._stage(choice._replace(multiplet=multiplet, spaces=spaces, steps=steps), static, krylov)

    def orbitals_for(self, stage: Stage) -> Hamiltonian:
        """Return the Hamiltonian in natural orbitals that suit a stage's excitations as well as its ground states.

        The bath's lowest levels hardly show in the ground state, but the excitations that decide Z are made of them.
        """

        def slopes(number: int) -> list[tuple[Array, Array]]:
            run, space = self.runs[number], stage.choice.spaces[number]
            excitations = self._excitations(run, stage.choice.multiplet, stage.self_energy.static)
            found = excitations.slopes(space, stage.spectra[run.block].target(run.adding)) if len(space) else []
            return [(space, self._amplitudes[run.part, run.root] * slope) for slope in found]

        excited = [pair for pairs in spread(slopes, range(len(self.runs)), stage.choice.size) for pair in pairs]
        total = sum(np.vdot(slope, slope).real for _, slope in excited) or 1.0
        factor = np.sqrt(_GROUND_WEIGHT * total)
        ground = [(space, factor * vector) for space, vector in weighted_vectors(stage.choice.multiplet, self.ensemble)]
        return natural_orbitals(self.hamiltonian, excited + ground)

    def change(self, before: Stage, after: Stage) -> tuple[float, float]:
        """Return the relative change of the cluster's G above its lowest excitations, and that of Z."""
        reference, first, second = self.model.reference, before.self_energy, after.self_energy
        lowest = min((found.w for found in after.spectra), default=reference.scale)
        z = 1j * np.geomspace(lowest, max(reference.scale, lowest), 12)
        G = green(z, reference.levels + reference.bath(z), second(z))
        of_G = np.linalg.norm(G @ (second(z) - first(z)), 2, axis=(1, 2)).max()
        if not self.ensemble.is_pure:  # A free moment has no quasiparticle.
            return float(of_G), 0.0
        Z_before, Z_after = 1 / first.mass(), 1 / second.mass()
        return float(of_G), float(np.max(np.abs(Z_after - Z_before) / np.maximum(Z_after, np.finfo(float).eps)))
