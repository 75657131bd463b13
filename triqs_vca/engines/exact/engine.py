"""The outline of exact diagonalisation: the ground multiplet, then the Lanczos runs that give the self-energy."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.estimator import Blocks, annihilators, schur_complement
from triqs_vca.engines.exact.cost import exact_cost
from triqs_vca.engines.exact.eigensolver import State
from triqs_vca.engines.exact.ground import degenerate_within, excitation_floor, follow, ground_states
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


class _Side(NamedTuple):
    """The particle or the hole side of the spectrum of one block of Sigma.

    Attributes:
        block: The index of the block among the distinct ones.
        adding: True for the side on which a particle is added.
    """

    block: int
    adding: bool


def _sides_to_compute(blocks: Blocks) -> list[_Side]:
    """List both sides of each distinct block, but leave out a hole side that particle-hole symmetry gives."""
    sides = []
    for number, particle_hole in enumerate(blocks.particle_holes):
        sides.append(_Side(number, adding=True))
        if particle_hole is None:
            sides.append(_Side(number, adding=False))
    return sides


def _weighted(runs: Sequence[LanczosRun | None], ensemble: Ensemble) -> list[LanczosRun]:
    """Give each ground state's Lanczos run the weight of that state, and leave out the states that have no run."""
    return [run.scaled(amplitude) for run, amplitude in zip(runs, ensemble.amplitudes) if run is not None]


def _self_energy(
    hamiltonian: Hamiltonian, states: Sequence[State], ensemble: Ensemble, depth: int
) -> tuple[SelfEnergy, bool]:
    """Return Sigma of the ground multiplet, and whether all Lanczos runs converged.

    There is one run for each distinct block, side of the spectrum and ground state. Together they give the Green's
    function of c and q = [c, H_int], from which `schur_complement` takes Sigma. Each has at least `depth` steps.

    Raises:
        LowerState: If a run finds a state below the supposed ground states.
    """
    reference = hamiltonian.reference
    blocks = Blocks(reference, hamiltonian.basis.charges)
    sides = _sides_to_compute(blocks)

    def lanczos(task: tuple[_Side, State]) -> LanczosRun | None:
        side, state = task
        operators = annihilators(reference, blocks.distinct[side.block])
        if side.adding:
            operators = [operator.adjoint() for operator in operators]
        return excitations(hamiltonian, state, operators, depth)

    tasks = [(side, state) for side in sides for state in states]
    runs = parallel.share(lanczos, tasks)
    converged = all(run.converged for run in runs if run is not None)

    poles_by_block: list[list[Poles]] = [[] for _ in blocks.distinct]
    for index, side in enumerate(sides):
        first = index * len(states)
        runs_of_side = _weighted(runs[first : first + len(states)], ensemble)
        if not runs_of_side:
            continue
        poles = excitation_poles(runs_of_side, depth, excitation_floor(reference))
        poles_by_block[side.block].append(poles if side.adding else poles.particle_hole_image())
        if blocks.particle_holes[side.block] is not None:
            poles_by_block[side.block].append(blocks.other_side(side.block, poles))

    sigmas = []
    for block, both_sides in zip(blocks.distinct, poles_by_block):
        joint = Poles.joined(both_sides)
        sigmas.append(schur_complement(joint, len(block), degenerate_within(reference)))
    return blocks.assemble(sigmas), converged


def _spectrum(
    hamiltonian: Hamiltonian, states: Sequence[State], ensemble: Ensemble, depth: int, operators: Sequence[Terms]
) -> Poles:
    """Return <0|O_i^dagger (z - H + E)^-1 O_j|0>, averaged over the ground states |0> with the energy E.

    The operators O_i conserve the particle number and all add the same charges. Their elements within the ground
    multiplet become poles at exactly zero, and Lanczos runs of at least `depth` steps find the others.
    """
    runs = []
    parts = [Poles.none(len(operators))]
    for state, amplitude in zip(states, ensemble.amplitudes):
        sector = hamiltonian.reached(state.sector, operators[0].monomials[0])
        partners = [other.vector for other in states if other.sector == sector]
        run = excitations(hamiltonian, state, operators, depth, orthogonal_to=partners)
        if run is not None:
            runs.append(run.scaled(amplitude))
        images = [amplitude * hamiltonian.applied(operator, state.sector, state.vector) for operator in operators]
        for partner in partners:
            overlaps = np.array([np.vdot(image, partner) for image in images])
            parts.append(Poles(np.zeros(1), overlaps[:, None]))
    if runs:
        floor = excitation_floor(hamiltonian.reference)
        poles = excitation_poles(runs, depth, floor)
        parts.append(poles.select(poles.energies > floor))  # Anything lower is the multiplet, back from round-off.
    return Poles.joined(parts)


def _ground_multiplet(hamiltonian: Hamiltonian, restart: Any, change: Change) -> tuple[list[State], float]:
    """Return the ground states and the gap above them.

    After a small change, the states of a suitable `restart` are only followed. No other state is then met, and the
    gap is infinite.
    """
    states: list[State] = []
    if isinstance(restart, _Restart) and restart.charges == hamiltonian.basis.charges:
        states = follow(hamiltonian, restart.states, keep_all=change is Change.INFINITESIMAL)
    if change is Change.LARGE or not states:
        return ground_states(hamiltonian, states)
    return states, np.inf


def _needs_all_states(reference: Reference, request: Request) -> bool:
    """Tell whether the Lanczos method cannot serve: it finds only ground states, and its kernel holds only fermions."""
    return bool(request.temperature or len(reference.atom.bosons))


class ExactEngine:
    """Exact diagonalisation of the whole cluster, which limits it to about 16 sites.

    At T = 0 it uses the Lanczos method. At T > 0 or with bosons, an NRG sweep that drops no state finds them all.
    `Engine` describes the attributes and the arguments.
    """

    name = "exact"
    truncates = False
    faithful_drafts = True
    widest_range = 12.0  # Beyond this, Lanczos takes too long.
    smallest_gap = 1e-8  # A ground state's error is the round-off of its residual over the gap.

    def cost(self, outline: Reference, bath_modes: Array, request: Request) -> Cost:
        """Estimate the memory and the time of a solve."""
        if _needs_all_states(outline, request):
            return sweep_cost(outline, bath_modes, request, states=np.inf)
        return exact_cost(outline, bath_modes)

    def solve(
        self, reference: Reference, request: Request, restart: Any = None, change: Change = Change.LARGE
    ) -> Cluster:
        """Solve a reference system. A negative excitation energy restarts the search for its ground states."""
        if _needs_all_states(reference, request):
            return sweep_cluster(reference, request, states=np.inf, restart=None, change=Change.LARGE)

        hamiltonian = Hamiltonian(reference)
        charges = hamiltonian.basis.charges
        states, gap = _ground_multiplet(hamiltonian, restart, change)
        while True:
            ensemble = Ensemble.ground_multiplet(len(states))
            try:
                sigma, lanczos_converged = _self_energy(hamiltonian, states, ensemble, request.real_axis_poles)
                break
            except LowerState as lower:
                refuted_energy = states[0].energy
                states, gap = ground_states(hamiltonian, hints=[lower.sector])
                if states[0].energy >= refuted_energy:
                    raise RuntimeError("The cluster has a state below the lowest that could be found.") from None

        density_matrix = None
        if not request.draft:
            density_matrix = impurity_density_matrix(hamiltonian.basis, states, ensemble)
        response = None
        if request.pair is not None:
            spectrum = partial(_spectrum, hamiltonian, states, ensemble, request.real_axis_poles)
            response = ground_state_response(request.pair, charges, spectrum)
        return Cluster(
            reference=reference,
            grand_potential=min(state.energy for state in states),
            self_energy=sigma,
            density_matrix=density_matrix,
            response=response,
            degeneracy=len(states),
            gap=gap,
            quantum_numbers=tuple(sorted(state.sector for state in states)),
            converged=lanczos_converged and all(state.converged for state in states),
            restart=_Restart(charges, states),
        )
