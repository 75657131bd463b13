"""The outline of selected CI: natural orbitals and the ground multiplet, then excitations in growing spaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from triqs_vca.bath.fit.complex_levels import ComplexBath
from triqs_vca.engines.interface import Change, Cluster, Cost, RayCluster, Request
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import ground_state_response
from triqs_vca.engines.selected_ci import MOST_MODES
from triqs_vca.engines.selected_ci.blocks import BlockSelfEnergy, DistinctBlocks
from triqs_vca.engines.selected_ci.budget import cheap_size, selected_cost, stage_sizes
from triqs_vca.engines.selected_ci.extrapolation import contraction, extrapolated
from triqs_vca.engines.selected_ci.ground import ground
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.impurity_state import impurity_density_matrix, polaron_state
from triqs_vca.engines.selected_ci.measurements import ResponseSpectra
from triqs_vca.engines.selected_ci.multiplet import GroundMultiplet
from triqs_vca.engines.selected_ci.rays import solve_on_rays
from triqs_vca.engines.selected_ci.restart import FROZEN, SIMILAR, Restart, SavedSelection, largest_shift, structure_of
from triqs_vca.engines.selected_ci.sectors import FIRST_LOOK, energy_error, moved_to
from triqs_vca.engines.selected_ci.stages import Stage, StageSolver
from triqs_vca.engines.selected_ci.states import SectorStates, ensemble_of
from triqs_vca.engines.selected_ci.thermal.thermal_budget import thermal_cost
from triqs_vca.engines.selected_ci.thermal.thermal_solve import solve_thermal
from triqs_vca.model.fock import FockMatrix
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.self_energy import SelfEnergy

_ORBITAL_STAGES = 1600, 4000, 10_000
"""The stages whose excitations choose the orbitals of a full solve. Larger ones change them very little."""

_ROTATED_SIZE = 5 * FIRST_LOOK
"""The determinants with which each sector of the ground multiplet is found again in the final orbitals."""

_SHARE_OF_G = 1 / 40
"""Growth stops only when the last stage has changed G by less than this share of the tolerance. About twice
that change is left, while the bath itself puts G off by about a fifth of the fit's error."""

_SHARE_OF_Z = 1 / 8
"""Growth stops only when the last stage has changed Z by less than this share of the tolerance. About twice
that change is left, while the bath itself puts Z off by all of the fit's error."""

_NOT_CONVERGING = 0.15
"""If G has changed by more than this twice running, the last two stages cannot save the result, and are left out."""

_HIDDEN = 5
"""A ground state's energy may be too high by this many times its second-order correction."""

_FINEST = 0.03
"""A bath whose error is below this, such as one that is held whole, does not make the spaces grow further."""


def _growth_can_stop(solver: StageSolver, stages: Sequence[Stage], sizes: Sequence[int], request: Request) -> bool:
    """Tell whether Sigma has converged, or will not converge in the stages that are left.

    The tolerance is the fit's error, but at least `_FINEST`, over the effort. Beyond `cheap_size` it is loosened in
    proportion to the size, because the next stage must be worth its time.

    Args:
        solver: What made the stages.
        stages: The stages so far, at least three.
        sizes: The sizes of all stages that were planned.
        request: It gives the bath's error and the effort.
    """
    first, middle, last = stages[-3:]
    size = last.spaces.size
    tolerance = max(request.tolerance, _FINEST) / request.effort
    tolerance *= max(size / cheap_size(solver.model.reference, request), 1)

    change = solver.change(middle, last)
    if change.of_G < _SHARE_OF_G * tolerance and change.of_Z < _SHARE_OF_Z * tolerance:
        return True

    is_near_the_end = size in sizes[-3:]
    return is_near_the_end and min(change.of_G, solver.change(first, middle).of_G) > _NOT_CONVERGING


def _converged_stages(solver: StageSolver, request: Request, earlier_sigmas: Sequence[BlockSelfEnergy]) -> list[Stage]:
    """Grow the spaces in fixed orbitals, and return the last three stages.

    The last is returned alone if it has no error to show: in a draft, or if nothing was truncated. The blocks of Sigma
    from other orbitals, if there are any, guide the first stage.
    """
    sizes = stage_sizes(solver.model.reference, solver.seed_counts, request)
    stages: list[Stage] = []
    stage = None
    for size in sizes:
        stage = solver.grown(stage, size, earlier_sigmas)
        if stage.complete:
            return [stage]
        stages.append(stage)
        if len(stages) >= 3 and _growth_can_stop(solver, stages, sizes, request):
            break
    return stages[-1:] if request.draft else stages[-3:]


def _grow(
    hamiltonian: Hamiltonian, blocks: DistinctBlocks, multiplet: GroundMultiplet, request: Request
) -> tuple[StageSolver, list[Stage]]:
    """Return the solver in the final orbitals, and its last stage or last three.

    A draft stays in the ground multiplet's natural orbitals. A full solve first runs a few small stages, and rotates to
    the orbitals that suit their excitations.
    """
    solver = StageSolver(hamiltonian, blocks, multiplet.parts, request.real_axis_poles)
    if request.draft:
        return solver, _converged_stages(solver, request, ())

    trial = None
    for size in _ORBITAL_STAGES:
        trial = solver.grown(trial, size)
        if trial.complete:
            return solver, [trial]
    assert trial is not None

    hamiltonian = solver.orbitals_for(trial)
    parts = moved_to(hamiltonian, multiplet.parts, _ROTATED_SIZE)
    solver = StageSolver(hamiltonian, blocks, parts, request.real_axis_poles)
    return solver, _converged_stages(solver, request, trial.block_sigmas)


def _select_afresh(
    hamiltonian: Hamiltonian, blocks: DistinctBlocks, multiplet: GroundMultiplet, request: Request
) -> tuple[SavedSelection, list[Stage]]:
    """Return new orbitals and spaces for a ground multiplet, and the stages of the rough and the final self-energy."""
    model = hamiltonian.model
    solver, stages = _grow(hamiltonian, blocks, multiplet, request)
    multiplet = multiplet._replace(parts=solver.initial_multiplet)

    charge_gap = min((sigma.lowest for sigma in stages[-1].block_sigmas), default=np.inf)
    if charge_gap > model.margin and not request.draft:  # Its spaces are far larger than those of the search.
        multiplet = multiplet._replace(gap=min(multiplet.gap, charge_gap))

    can_extrapolate = len(stages) > 1 and solver.ensemble.is_pure
    rough_and_final = stages[::2]  # The first and the third of the last three stages, or a lone one.
    selection = SavedSelection(
        reference=model.reference,
        structure=structure_of(model),
        effort=request.effort,
        orbitals=solver.hamiltonian.orbitals,
        multiplet=multiplet,
        last_searched=model.reference,
        stage_spaces=[stage.spaces for stage in rough_and_final],
        contraction=contraction(solver, stages) if can_extrapolate else 0.0,
    )
    return selection, rough_and_final


def _repeat(
    model: AndersonModel, blocks: DistinctBlocks, saved: SavedSelection, request: Request, reselect: bool
) -> tuple[SavedSelection, list[Stage]]:
    """Return the updated selection and its stages, solved in the orbitals and spaces that were saved.

    With `reselect`, the spaces get one new round of selection, and count as chosen for this system.
    """
    hamiltonian = Hamiltonian(model, saved.orbitals)
    solver = StageSolver(hamiltonian, blocks, saved.multiplet.parts, request.real_axis_poles)
    stages = [solver.repeated(spaces, reselect) for spaces in saved.stage_spaces]

    selection = saved._replace(stage_spaces=[stage.spaces for stage in stages])
    if reselect:
        selection = selection._replace(reference=model.reference)
    return selection, stages


def _levels_may_have_crossed(saved: SavedSelection, reference: Reference) -> bool:
    """Tell whether the system has moved by more than half of its gap since the sectors were last compared."""
    return largest_shift(saved.last_searched, reference) > saved.multiplet.gap / 2


def _confirmed(saved: SavedSelection, multiplet: GroundMultiplet, reference: Reference) -> SavedSelection | None:
    """Return a selection with the gap that a new search found, or None if that found another kind of multiplet."""
    same_sectors = multiplet.sectors == saved.multiplet.sectors
    same_states_left_out = (multiplet.spin is None) == (saved.multiplet.spin is None)
    if not (same_sectors and same_states_left_out):
        return None
    return saved._replace(last_searched=reference, multiplet=multiplet._replace(parts=saved.multiplet.parts))


def _corrected_energies(multiplet: Sequence[SectorStates]) -> Array:
    """Return the energy of each state of a multiplet, with its second-order correction."""
    return np.concatenate([states.energies + states.corrections for states in multiplet])


def _still_degenerate(model: AndersonModel, multiplet: Sequence[SectorStates]) -> bool:
    """Tell whether the energies of a multiplet's states agree within their errors."""
    splitting = np.ptp(_corrected_energies(multiplet))
    return bool(splitting <= 2 * energy_error(model, *multiplet))


def _select(
    model: AndersonModel, request: Request, restart: Restart, change: Change
) -> tuple[SavedSelection, list[Stage]]:
    """Return the orbitals and spaces, and the stages of the rough self-energy (if any) and of the final one.

    The less the system has moved since the last solve, the more of that solve stays:

    - After a small step its orbitals and spaces stay, once a new search has ruled out any likely level crossing.
    - After a longer step a clear Fermi liquid keeps its sector and orbitals, and selects its determinants once more.
    - Otherwise everything is chosen afresh, from the last solve as a first guess if that is similar.
    """
    blocks = DistinctBlocks(model)
    is_infinitesimal = change is Change.INFINITESIMAL
    may_search = change is Change.LARGE and not request.draft
    reusable = restart.within(model, np.inf if is_infinitesimal else FROZEN, request)
    latest = restart.within(model, np.inf, request)

    reselect = False
    new_ground = None
    if latest is not None and latest.is_same_liquid(model):
        reselect = reusable is None and not request.draft
        reusable = latest
    elif reusable is not None and may_search and _levels_may_have_crossed(reusable, model.reference):
        new_ground = ground(model, request, reusable)
        _, multiplet = new_ground
        reusable = _confirmed(reusable, multiplet, model.reference)

    if reusable is not None:
        selection, stages = _repeat(model, blocks, reusable, request, reselect)
        if is_infinitesimal or _still_degenerate(model, stages[-1].spaces.multiplet):
            return selection, stages
        restart = Restart()  # The multiplet has split, so it is not even used as a first guess.

    if new_ground is None:
        new_ground = ground(model, request, restart.within(model, SIMILAR))
    hamiltonian, multiplet = new_ground
    return _select_afresh(hamiltonian, blocks, multiplet, request)


def _self_energies(reference: Reference, stages: Sequence[Stage], r: float) -> tuple[SelfEnergy, SelfEnergy | None]:
    """Return the best Sigma, and a rough one that differs from it by about its error if there are two stages.

    They are extrapolated if the factor r by which the error falls is not zero, and all effective masses are finite.
    """
    sigma = stages[-1].self_energy
    if len(stages) == 1:
        return sigma, None
    rough = stages[0].self_energy
    if r != 0 and np.isfinite(sigma.mass() + rough.mass()).all():
        return extrapolated(reference, stages[0], stages[-1], r)
    return sigma, rough


def _density_matrix(model: AndersonModel, multiplet: GroundMultiplet, last: Stage) -> FockMatrix:
    """Return the impurity's density matrix in the last stage, averaged over the whole ground multiplet."""
    density_matrix = impurity_density_matrix(model, last.spaces.multiplet, multiplet.ensemble)
    if multiplet.spin is None:
        return density_matrix
    return multiplet.spin.averaged(density_matrix)


def _response_spectra(
    model: AndersonModel, selection: SavedSelection, last: Stage, density_matrix: FockMatrix, depth: int
) -> ResponseSpectra:
    """Return what computes the spectra of a response. Unlike Sigma, these need the states with |S_z| < S too."""
    hamiltonian = Hamiltonian(model, selection.orbitals)
    ground_states = list(last.spaces.multiplet)
    spin = selection.multiplet.spin
    if spin is not None:
        ground_states += spin.inner_states(hamiltonian, last.spaces.multiplet)

    ensemble = ensemble_of(ground_states)
    size = max(last.spaces.size, _ORBITAL_STAGES[-1])
    return ResponseSpectra(hamiltonian, ground_states, ensemble, density_matrix, selection.multiplet.gap, size, depth)


def _has_lower_neighbour(model: AndersonModel, stage: Stage) -> bool:
    """Tell whether adding or removing a particle gains more energy than the ground state's truncation explains."""
    correction = max(states.largest_correction for states in stage.spaces.multiplet)
    explained = _HIDDEN * (correction + model.margin)
    return any(sigma.lowest < -explained for sigma in stage.block_sigmas)


class SelectedCIEngine:
    """Selected configuration interaction, which suits many orbitals with a few bath sites each.

    It keeps the Slater determinants that matter most. `ComplexBathEngine` describes its attributes and arguments.
    """

    name = "selected"
    truncates = True
    faithful_drafts = False
    widest_range = 8.0  # A deeper Kondo scale is below the truncation error of the energy.
    smallest_gap = 1e-5  # Ten times the splitting below which states count as degenerate.

    def cost(self, outline: Reference, bath_modes: Array, request: Request) -> Cost:
        """Estimate a solve, if `outline` had `bath_modes[a]` bath spin-orbitals for each impurity mode a."""
        if outline.size + bath_modes.sum() > MOST_MODES:
            return Cost(np.inf, np.inf)
        if request.temperature > 0:
            return thermal_cost(outline, request.effort)
        return selected_cost(outline, bath_modes, request)

    def solve(
        self, reference: Reference, request: Request, restart: Any = None, change: Change = Change.LARGE
    ) -> Cluster:
        """Return the self-energy and the observables of a reference system, in its ground multiplet or at T > 0."""
        model = AndersonModel(reference, temperature=request.temperature)
        if request.temperature > 0:
            return solve_thermal(model, request, restart)
        if not isinstance(restart, Restart):
            restart = Restart()

        selection, stages = _select(model, request, restart, change)
        multiplet = selection.multiplet
        last = stages[-1]
        sigma, rough_sigma = _self_energies(reference, stages, selection.contraction)
        energy = multiplet.ensemble.mean(_corrected_energies(last.spaces.multiplet))
        density_matrix = None if request.draft else _density_matrix(model, multiplet, last)

        response = None
        if request.pair is not None:
            spectra = _response_spectra(model, selection, last, density_matrix, request.real_axis_poles)
            response = ground_state_response(request.pair, model.charges, spectra)

        return Cluster(
            reference=reference,
            grand_potential=float(energy),
            self_energy=sigma,
            rough_self_energy=rough_sigma,
            density_matrix=density_matrix,
            with_bosons=None if request.draft else polaron_state(model, last.spaces.multiplet, multiplet.ensemble),
            response=response,
            degeneracy=len(multiplet.sectors),
            gap=multiplet.gap,
            quantum_numbers=multiplet.sectors,
            converged=last.converged and multiplet.certain and not _has_lower_neighbour(model, last),
            restart=restart.after(selection, request),
        )

    def solve_on_rays(
        self, reference: Reference, bath: ComplexBath, w_local: float, request: Request
    ) -> RayCluster | None:
        """Return Sigma just above the real axis for a complex bath, or None if the ground state is a false one."""
        return solve_on_rays(reference, bath, w_local, request)
