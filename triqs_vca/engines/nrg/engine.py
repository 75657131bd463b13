"""The iterative engine's outline: a forward sweep along the chain, then everything from the full density matrix."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.interface import Change, Cluster, Cost, Request
from triqs_vca.engines.nrg.atom import ThermalAtom
from triqs_vca.engines.nrg.cost import sweep_cost
from triqs_vca.engines.nrg.full_density_matrix import FullDensityMatrix
from triqs_vca.engines.nrg.measurements import Measurements
from triqs_vca.engines.nrg.multiplets import QuantumNumbers
from triqs_vca.engines.nrg.shells import Counts, Sweep
from triqs_vca.engines.nrg.truncation import MOST, WITHOUT_SPIN_SYMMETRY, Truncation
from triqs_vca.engines.nrg.wilson_chain import wilson_chain
from triqs_vca.engines.reference import Reference
from triqs_vca.model.fock import symmetrised_state
from triqs_vca.numerics.linalg import Array

_STATES = (200, 1000, 1200)
"""Multiplets kept for one, two, and three or more orbitals with a bath. Each orbital multiplies the number below
a given energy by about five; the last number is what half a minute and a gigabyte allow."""

_REACH, _REACH_IF_ONE, _FEW_POLES = 24, 16, 100
"""States are wanted up to the first multiple of the energies that are still to come. For one orbital the second is as
accurate, unless the real axis is to show more than the third number of excitations."""

_DEGENERATE = 1e-7
"""Final states this close, relative to the chain's lowest scale, are degenerate."""

_ROUND_OFF = 2e-15
"""So are those within the round-off of the first steps, relative to the impurity's energy, if the chain ends above."""


class _Restart(NamedTuple):
    """The discrete choices of a sweep: the chain's layout, its cuts, and the ground multiplet."""

    layout: tuple[Any, ...]
    truncation: Truncation
    ground: Counts


def _states(coupled: Array, effort: float) -> float:
    return effort * _STATES[int(np.clip((coupled.sum() + 1) // 2, 1, len(_STATES))) - 1]


def _measured(measure: Measurements, request: Request, **ground_state: Any) -> Cluster:
    reference, rho = measure.reference, measure.rho
    self_energy, green = measure.self_energy_and_green(request.real_axis_poles)
    return Cluster(
        reference=reference,
        grand_potential=rho.grand_potential,
        self_energy=self_energy,
        measured_green=green if measure.truncated else None,
        density_matrix=None if request.draft else symmetrised_state(rho.impurity, reference.symmetries),
        response=request.pair and measure.response(request.pair, request.real_axis_poles),
        **ground_state,
    )


def _thermal_atom(reference: Reference, request: Request) -> Cluster:
    atom, margin = (
        ThermalAtom(reference, request.temperature),
        max(_DEGENERATE * reference.scale, reference.atom.precision),
    )
    return _measured(
        Measurements(reference, atom, reference.scale, margin, truncated=False),
        request,
        degeneracy=int(np.sum(atom.energies <= margin)),
        gap=atom.energies[atom.energies > margin].min(initial=np.inf),
        quantum_numbers=(),
        restart=None,
    )


def sweep_cluster(reference: Reference, request: Request, states: float, restart: Any, change: Change) -> Cluster:
    """Solve a cluster with about this many multiplets in each shell; with infinitely many, exactly."""
    if request.temperature and not len(reference.bath):
        return _thermal_atom(reference, request)
    chain, temperature = wilson_chain(reference), request.temperature
    numbers = QuantumNumbers(reference, chain)
    layout = numbers.charges, numbers.rank, chain.parents.tolist(), chain.steps
    similar = isinstance(restart, _Restart) and restart.layout == layout and change is not Change.LARGE
    frozen, sweep = similar and change is Change.INFINITESIMAL, Sweep(reference, numbers)
    scales = np.maximum(chain.scales, temperature)
    usual = states * (1 if numbers.rank else WITHOUT_SPIN_SYMMETRY)
    reach = _REACH_IF_ONE if reference.size <= 2 and request.real_axis_poles <= _FEW_POLES else _REACH
    truncation = Truncation(usual, scales, reach, restart.truncation if similar else None, frozen)
    shells = list(sweep.shells(truncation))

    lowest = chain.scales[-2] if len(shells) > 1 else reference.scale
    margin = max(
        _DEGENERATE * min(lowest, reference.scale),
        min(_ROUND_OFF * reference.scale, lowest / 100),
        reference.atom.precision,
    )
    final = shells[-1].energies
    ground = restart.ground if frozen else {s: n for s, e in final.items() if (n := int(np.sum(e <= margin)))}
    rho = FullDensityMatrix(sweep, shells, temperature, ground)
    return _measured(
        Measurements(reference, rho, lowest, margin, truncated=any(shell.truncated for shell in shells[:-1])),
        request,
        degeneracy=sum(count * (label.spin + 1) for label, count in ground.items()),
        gap=min((e[n] for s, e in final.items() if (n := ground.get(s, 0)) < len(e)), default=np.inf),
        quantum_numbers=() if temperature else tuple(sorted(ground.items())),
        restart=_Restart(layout, replace(truncation, before=None), ground),
    )


class NRGEngine:
    """Adds the bath site by site and keeps the lowest states, which suits long baths with logarithmic levels."""

    name = "iterative"
    truncates = True
    faithful_drafts = True
    widest_range = 33.0  # Fourteen decades; round-off in the first steps acts as a field on anything lower.
    smallest_gap = 0.0

    def cost(self, outline: Reference, bath_modes: Array, request: Request) -> Cost:
        room = MOST if np.count_nonzero(bath_modes) > 2 else 1  # Several orbitals use all that the truncation has.
        return sweep_cost(outline, bath_modes, request, room * _states(bath_modes > 0, request.effort))

    def solve(
        self, reference: Reference, request: Request, restart: Any = None, change: Change = Change.LARGE
    ) -> Cluster:
        states = _states(np.abs(reference.bath.amplitudes).sum(axis=1) > 0, request.effort)
        return sweep_cluster(reference, request, states, restart, change)
