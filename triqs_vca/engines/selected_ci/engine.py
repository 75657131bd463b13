"""The selected engine's outline: orbitals and the ground multiplet, then excitations in growing spaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from triqs_vca.bath.fit.complex_levels import ComplexBath
from triqs_vca.engines.interface import Change, Cluster, Cost, RayCluster, Request
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import ground_state_response
from triqs_vca.engines.selected_ci import MOST_MODES
from triqs_vca.engines.selected_ci.blocks import DistinctBlocks
from triqs_vca.engines.selected_ci.budget import cheap_size, selected_cost, stage_sizes
from triqs_vca.engines.selected_ci.extrapolation import contraction, extrapolated
from triqs_vca.engines.selected_ci.ground import ground
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model
from triqs_vca.engines.selected_ci.measurements import Responses, impurity_density_matrix
from triqs_vca.engines.selected_ci.multiplet import Multiplet
from triqs_vca.engines.selected_ci.rays import solve_on_rays
from triqs_vca.engines.selected_ci.restart import FROZEN, SIMILAR, Restart, Selection, form_of, largest_shift
from triqs_vca.engines.selected_ci.sectors import (
    FIRST_LOOK,
    energy_error,
    moved_to,
)
from triqs_vca.engines.selected_ci.stages import Stage, Stages
from triqs_vca.engines.selected_ci.states import States, ensemble_of
from triqs_vca.numerics.linalg import Array

_ORBITAL_STAGES = 1600, 4000, 10_000
"""The stages whose excitations choose the orbitals of a full solve. Larger ones change them very little."""

_SHARE_OF_G, _SHARE_OF_Z = 1 / 40, 1 / 8
"""Growth stops when the last stage has changed G and Z by less than these shares of the bath fit's error. About twice
that change is left, while the bath itself puts G off by about a fifth of the fit's error, and Z by all of it."""

_NOT_CONVERGING = 0.15
"""If G has changed by more than this twice running, the last two stages cannot save the result, and are left out."""

_HIDDEN = 5
"""A ground state's energy may be too high by this many times its second-order correction."""

_FINEST = 0.03
"""A better bath than this, such as one that is held whole, does not make the spaces grow further."""


def _grow(
    hamiltonian: Hamiltonian, blocks: DistinctBlocks, found: Multiplet, request: Request
) -> tuple[Stages, list[Stage]]:
    """Return the last stage alone if it has no error to show, and else the last three."""
    stages, trial = Stages(hamiltonian, blocks, found.parts, request.real_axis_poles), None
    for size in () if request.draft else _ORBITAL_STAGES:
        if (trial := stages.grown(trial, size)).complete:
            return stages, [trial]
    if trial is not None:
        hamiltonian = stages.orbitals_for(trial)
        stages = Stages(hamiltonian, blocks, moved_to(hamiltonian, found.parts, 5 * FIRST_LOOK), stages.depth)
    done: list[Stage] = []
    tolerance, cheap = max(request.tolerance, _FINEST) / request.effort, cheap_size(stages.model.reference, request)
    sizes = stage_sizes(stages.model.reference, [blocks.computed[run.block].n_seeds for run in stages.runs], request)
    for size in sizes:
        done.append(stages.grown(done[-1] if done else None, size, trial.spectra if trial else ()))
        if done[-1].complete:
            return stages, done[-1:]
        if len(done) > 2:
            (of_G, of_Z), enough = stages.change(*done[-2:]), tolerance * max(size / cheap, 1)
            if of_G < _SHARE_OF_G * enough and of_Z < _SHARE_OF_Z * enough:
                break
            if size in sizes[-3:] and min(of_G, stages.change(*done[-3:-1])[0]) > _NOT_CONVERGING:
                break
    return stages, done[-1:] if request.draft else done[-3:]


def _still_degenerate(model: Model, multiplet: Sequence[States]) -> bool:
    estimates = np.concatenate([states.energies + states.corrections for states in multiplet])
    return bool(np.ptp(estimates) <= 2 * energy_error(model, *multiplet))


def _has_lower_neighbour(model: Model, stage: Stage) -> bool:
    """Tell whether adding or removing a particle gains more energy than the ground state's truncation explains."""
    error = max(-states.corrections.min() for states in stage.choice.multiplet)
    return any(found.lowest < -_HIDDEN * (error + model.margin) for found in stage.spectra)


def _select(model: Model, request: Request, restart: Restart, change: Change) -> tuple[Selection, list[Stage]]:
    """Return the self-energy's stages. The less the system has moved since the last solve, the more of that stays."""
    reference, blocks, depth = model.reference, DistinctBlocks(model), request.real_axis_poles
    kept = restart.within(model, np.inf if change is Change.INFINITESIMAL else FROZEN, request)
    searched, is_stale = None, False
    searching = change is Change.LARGE and not request.draft
    if (near := restart.within(model, np.inf, request)) and near.is_same_liquid(model):
        kept, is_stale = near, not (kept or request.draft)
    elif kept and searching and largest_shift(kept.searched, reference) > kept.found.gap / 2:
        searched = ground(model, request, kept)  # Levels may have crossed.
        same = searched[1].sectors == kept.found.sectors and bool(searched[1].spin) == bool(kept.found.spin)
        kept = kept._replace(searched=reference, found=searched[1]._replace(parts=kept.found.parts)) if same else None
    if kept:
        stages = Stages(Hamiltonian(model, kept.orbitals), blocks, kept.found.parts, depth)
        done = [stages.repeated(choice, reselect=is_stale) for choice in kept.choices]
        if change is Change.INFINITESIMAL or _still_degenerate(model, done[-1].choice.multiplet):
            kept = kept._replace(choices=[stage.choice for stage in done])
            return kept._replace(reference=reference) if is_stale else kept, done
        restart = Restart()
    hamiltonian, found = searched or ground(model, request, restart.within(model, SIMILAR))
    stages, done = _grow(hamiltonian, blocks, found, request)
    orbitals, found = stages.hamiltonian.orbitals, found._replace(parts=stages.found)
    charge_gap = min((spectrum.lowest for spectrum in done[-1].spectra), default=np.inf)
    if charge_gap > model.margin and not request.draft:  # Its spaces are far larger than those of the search.
        found = found._replace(gap=min(found.gap, charge_gap))
    r = contraction(stages, done) if len(done) > 1 and stages.ensemble.is_pure else 0.0
    choices = [stage.choice for stage in done[::2]]
    return Selection(reference, form_of(model), request.effort, orbitals, found, reference, choices, r), done[::2]


class SelectedCIEngine:
    """Keeps the determinants that matter most, which suits many orbitals with a few bath sites each."""

    name = "selected"
    truncates = True
    faithful_drafts = False
    widest_range = 8.0  # A deeper Kondo scale is below the truncation error of the energy.
    smallest_gap = 1e-5  # Ten times the splitting below which states count as degenerate.

    def cost(self, outline: Reference, bath_modes: Array, request: Request) -> Cost:
        return selected_cost(outline, bath_modes, request)

    def solve(
        self, reference: Reference, request: Request, restart: Any = None, change: Change = Change.LARGE
    ) -> Cluster:
        if request.temperature > 0 or len(reference.one_body) > MOST_MODES:
            raise ValueError(
                f"The selected engine works at zero temperature with at most {MOST_MODES} spin-orbitals; got the "
                f"temperature {request.temperature:g} and {len(reference.one_body)}."
            )
        model, restart = Model(reference), restart if isinstance(restart, Restart) else Restart()
        selection, done = _select(model, request, restart, change)
        last, found = done[-1], selection.found
        multiplet, density_matrix, response = last.choice.multiplet, None, None
        sigma, rough = last.self_energy, done[0].self_energy if len(done) > 1 else None
        if rough and selection.contraction and np.isfinite(sigma.mass() + rough.mass()).all():
            sigma, rough = extrapolated(reference, done[0], last, selection.contraction)
        if not request.draft:
            density_matrix = impurity_density_matrix(model, multiplet, found.ensemble)
            density_matrix = found.spin.averaged(density_matrix) if found.spin else density_matrix
        if request.pair is not None:
            hamiltonian = Hamiltonian(model, selection.orbitals)
            inner = found.spin.inner_states(hamiltonian, multiplet) if found.spin else []
            everything = [*multiplet, *inner]
            size, depth = max(last.choice.size, _ORBITAL_STAGES[-1]), request.real_axis_poles
            spectra = Responses(
                hamiltonian, everything, ensemble_of(everything), density_matrix, found.gap, size, depth
            )
            response = ground_state_response(request.pair, model.charges, spectra)
        return Cluster(
            reference=reference,
            grand_potential=float(found.ensemble.mean(np.concatenate([s.energies + s.corrections for s in multiplet]))),
            self_energy=sigma,
            rough_self_energy=rough,
            density_matrix=density_matrix,
            response=response,
            degeneracy=len(found.sectors),
            gap=found.gap,
            quantum_numbers=found.sectors,
            converged=last.converged and found.certain and not _has_lower_neighbour(model, last),
            restart=restart.after(selection, request),
        )

    def solve_on_rays(
        self, reference: Reference, bath: ComplexBath, w_local: float, request: Request
    ) -> RayCluster | None:
        return solve_on_rays(reference, bath, w_local, request)
