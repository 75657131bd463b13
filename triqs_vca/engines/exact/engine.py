"""The exact engine's outline: the ground multiplet, then the excitations that give the self-energy."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.estimator import Blocks, annihilators, schur_complement
from triqs_vca.engines.exact.cost import exact_cost
from triqs_vca.engines.exact.eigensolver import State
from triqs_vca.engines.exact.ground import degenerate_within, follow, ground_states
from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.engines.exact.lanczos import LowerState, excitations
from triqs_vca.engines.exact.partial_trace import impurity_density_matrix
from triqs_vca.engines.interface import Change, Cluster, Cost, Request
from triqs_vca.engines.nrg.cost import sweep_cost
from triqs_vca.engines.nrg.engine import sweep_cluster
from triqs_vca.engines.projection import LanczosRun, excitation_poles
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import ground_state_response
from triqs_vca.model.charges import Charges
from triqs_vca.model.terms import Terms
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy


class _Restart(NamedTuple):
    """The ground multiplet, and its Hamiltonian's conserved quantities, which fix the layout of its vectors."""

    charges: Charges
    states: Sequence[State]


def _self_energy(
    hamiltonian: Hamiltonian, states: Sequence[State], ensemble: Ensemble, depth: int
) -> tuple[SelfEnergy, bool]:
    """Run Lanczos for each distinct block, side of the spectrum and ground state; also tell whether all converged."""
    reference = hamiltonian.reference
    blocks = Blocks(reference, hamiltonian.basis.charges)
    sides = [
        (k, adding)
        for k, exchange in enumerate(blocks.particle_holes)
        for adding in (True, False)[: 1 if exchange else 2]
    ]

    def lanczos(task: tuple[int, bool, State]) -> LanczosRun | None:
        number, adding, state = task
        operators = [o.adjoint() if adding else o for o in annihilators(reference, blocks.distinct[number])]
        return excitations(hamiltonian, state, operators, depth)

    runs = parallel.share(lanczos, [(*side, state) for side in sides for state in states])
    joint: list[list[Poles]] = [[] for _ in blocks.distinct]
    for index, (number, adding) in enumerate(sides):
        of_this_side = runs[index * len(states) : (index + 1) * len(states)]
        if own := [run.scaled(amplitude) for run, amplitude in zip(of_this_side, ensemble.amplitudes) if run]:
            poles = excitation_poles(own, depth, 2 * degenerate_within(reference))
            joint[number].append(poles if adding else poles.particle_hole_image())
            if blocks.particle_holes[number]:
                joint[number].append(blocks.other_side(number, poles))
    zero = degenerate_within(reference)
    parts = [schur_complement(Poles.joined(both), len(block), zero) for both, block in zip(joint, blocks.distinct)]
    return blocks.assemble(parts), all(run.converged for run in runs if run)


def _spectrum(
    hamiltonian: Hamiltonian, states: Sequence[State], ensemble: Ensemble, depth: int, operators: Sequence[Terms]
) -> Poles:
    """Return the excitations that number-conserving operators make, averaged over the ground multiplet."""
    runs, parts = [], []
    for state, amplitude in zip(states, ensemble.amplitudes):
        sector = hamiltonian.reached(state.sector, operators[0].monomials[0])
        partners = [other.vector for other in states if other.sector == sector]
        if run := excitations(hamiltonian, state, operators, depth, orthogonal_to=partners):
            runs.append(run.scaled(amplitude))
        images = [amplitude * hamiltonian.applied(operator, state.sector, state.vector) for operator in operators]
        parts += [Poles(np.zeros(1), np.array([[np.vdot(image, partner)] for image in images])) for partner in partners]
    if runs:
        zero = 2 * degenerate_within(hamiltonian.reference)
        poles = excitation_poles(runs, depth, zero)
        parts.append(poles.select(poles.energies > zero))  # Anything lower is the multiplet, back from round-off.
    return Poles.joined([Poles.none(len(operators)), *parts])


class ExactEngine:
    """Diagonalises the whole cluster, which limits it to about 16 sites."""

    name = "exact"
    truncates = False
    faithful_drafts = True
    widest_range = 12.0  # Beyond this, Lanczos takes too long.
    smallest_gap = 1e-8  # A ground state's error is the round-off of its residual over the gap.

    def cost(self, outline: Reference, bath_modes: Array, request: Request) -> Cost:
        if request.temperature:
            return sweep_cost(outline, bath_modes, request, np.inf)
        return exact_cost(outline, bath_modes)

    def solve(
        self, reference: Reference, request: Request, restart: Any = None, change: Change = Change.LARGE
    ) -> Cluster:
        if request.temperature:  # All states are needed, and a sweep that drops none finds them.
            return sweep_cluster(reference, request, np.inf, None, Change.LARGE)
        hamiltonian = Hamiltonian(reference)
        states: list[State] = []
        gap = np.inf
        if isinstance(restart, _Restart) and restart.charges == hamiltonian.basis.charges:
            states = follow(hamiltonian, restart.states, keep_all=change is Change.INFINITESIMAL)
        if change is Change.LARGE or not states:
            states, gap = ground_states(hamiltonian, states)
        while True:
            ensemble = Ensemble.ground_multiplet(len(states))
            try:
                sigma, converged = _self_energy(hamiltonian, states, ensemble, request.real_axis_poles)
                break
            except LowerState as lower:
                energy = states[0].energy
                states, gap = ground_states(hamiltonian, hints=[lower.sector])
                if states[0].energy >= energy:
                    raise RuntimeError("The cluster has a state below the lowest that could be found.") from None
        spectrum = partial(_spectrum, hamiltonian, states, ensemble, request.real_axis_poles)
        return Cluster(
            reference=reference,
            grand_potential=min(state.energy for state in states),
            self_energy=sigma,
            density_matrix=None if request.draft else impurity_density_matrix(hamiltonian.basis, states, ensemble),
            response=request.pair and ground_state_response(request.pair, hamiltonian.basis.charges, spectrum),
            degeneracy=len(states),
            gap=gap,
            quantum_numbers=tuple(sorted(state.sector for state in states)),
            converged=converged and all(state.converged for state in states),
            restart=_Restart(hamiltonian.basis.charges, states),
        )
