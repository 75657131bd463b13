"""The outline of Wilson's numerical renormalisation group (NRG) with the full density matrix.

A forward sweep diagonalises the Wilson chain site by site. A backward sweep builds the density matrix from the states
that were dropped on the way, and everything is measured in that.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.interface import Change, Cluster, Cost, Request
from triqs_vca.engines.nrg.cost import FEW_POLES, is_grid_for_spectra, polarons_for, sweep_cost
from triqs_vca.engines.nrg.full_density_matrix import FullDensityMatrix
from triqs_vca.engines.nrg.measurements import Measurements
from triqs_vca.engines.nrg.multiplets import QuantumNumbers
from triqs_vca.engines.nrg.shells import Counts, Shell, Sweep
from triqs_vca.engines.nrg.thermal_atom import ThermalAtom
from triqs_vca.engines.nrg.truncation import MOST, WITHOUT_SPIN_SYMMETRY, Truncation
from triqs_vca.engines.nrg.wilson_chain import wilson_chain
from triqs_vca.engines.reference import Reference
from triqs_vca.model.fock import symmetrised_state
from triqs_vca.model.polarons import Polarons
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import SelfEnergy

_STATES = (200, 1000, 1200)
"""Multiplets kept for one, two, and three or more orbitals with a bath. Each orbital multiplies the number below
a given energy by about five; the last number is what half a minute and a gigabyte allow."""

_MORE_PER_BOSON = 0.3
"""Each boson's quanta take up some of the room, so it adds this share to the multiplets that are kept."""

_REACH = 24
"""A shell's states are wanted up to this multiple of the largest energy that is still to come along the chain."""

_REACH_IF_ONE = 16
"""For one orbital this smaller reach is as accurate, unless the real axis is to show many excitations."""

_CROSSOVER = 0.5
"""Above this share of the slowest boson's frequency, a spectrum has satellites."""

_DEGENERATE = 1e-7
"""States of the last shell are degenerate if they are this close, relative to the chain's lowest scale."""


class _Restart(NamedTuple):
    """The discrete choices of a sweep, which a sweep on a very similar chain can repeat.

    Attributes:
        layout: The chain's quantum numbers and the order of its modes. The choices suit only an equal layout.
        truncation: The cuts of all shells.
        ground: The number of ground multiplets in each sector of the last shell.
    """

    layout: tuple[Any, ...]
    truncation: Truncation
    ground: Counts


def _multiplets_to_keep(reference: Reference, coupled: Array, effort: float) -> float:
    """Return the usual number of multiplets in a shell; `coupled` is True for each impurity mode that has a bath."""
    n_orbitals = (coupled.sum() + 1) // 2
    index = int(np.clip(n_orbitals, 1, len(_STATES))) - 1
    return effort * _STATES[index] * (1 + _MORE_PER_BOSON * len(reference.atom.bosons))


def _reach(reference: Reference, request: Request) -> float:
    """Return the multiple of the energies still to come up to which a shell's states are wanted."""
    if reference.size <= 2 and request.real_axis_poles <= FEW_POLES:
        return _REACH_IF_ONE
    return _REACH


def _degenerate_within(reference: Reference, lowest_scale: float) -> float:
    """Return the energy within which states of the last shell count as degenerate."""
    unresolved = _DEGENERATE * min(lowest_scale, reference.scale)
    return max(unresolved, reference.atom.precision)


def _ground_multiplets(shell: Shell, margin: float) -> Counts:
    """Count the multiplets within `margin` of a shell's lowest, for each sector that has any."""
    ground = {}
    for label, energies in shell.energies.items():
        count = int(np.sum(energies <= margin))
        if count:
            ground[label] = count
    return ground


def _gap(shell: Shell, ground: Counts) -> float:
    """Return the lowest energy of a shell beside those of its `ground` multiplets, or infinity."""
    first_excited = []
    for label, energies in shell.energies.items():
        count = ground.get(label, 0)
        if count < len(energies):
            first_excited.append(energies[count])
    return min(first_excited, default=np.inf)


def _measured_cluster(
    measurements: Measurements,
    request: Request,
    *,
    degeneracy: int,
    gap: float,
    quantum_numbers: Hashable,
    restart: _Restart | None,
) -> Cluster:
    """Measure what the request asks for, and return it as a `Cluster`, to which the keywords are passed on."""
    reference = measurements.reference
    rho = measurements.rho
    self_energy, green = measurements.self_energy_and_green(request.real_axis_poles)
    density_matrix = None
    with_bosons = None
    if not request.draft:
        state = rho.impurity
        density_matrix = symmetrised_state(state.basis.traced(state.rho), reference.symmetries)
        with_bosons = state if len(reference.atom.bosons) else None
    response = None
    if request.pair is not None:
        response = measurements.response(request.pair, request.real_axis_poles)
    return Cluster(
        reference=reference,
        grand_potential=rho.grand_potential,
        self_energy=self_energy,
        measured_green=green if measurements.truncated else None,
        density_matrix=density_matrix,
        with_bosons=with_bosons,
        response=response,
        degeneracy=degeneracy,
        gap=gap,
        quantum_numbers=quantum_numbers,
        restart=restart,
    )


def _thermal_atom(reference: Reference, polarons: Polarons, request: Request) -> Cluster:
    """Solve an impurity without a bath at T > 0, which needs no sweep."""
    atom = ThermalAtom(polarons, request.temperature)
    margin = max(_DEGENERATE * reference.scale, reference.atom.precision)
    return _measured_cluster(
        Measurements(reference, atom, lowest=reference.scale, degenerate=margin, truncated=False),
        request,
        degeneracy=int(np.sum(atom.energies <= margin)),
        gap=atom.energies[atom.energies > margin].min(initial=np.inf),
        quantum_numbers=(),
        restart=None,
    )


def sweep_cluster(
    reference: Reference, request: Request, states: float, restart: Any, change: Change, star_above: float = np.inf
) -> Cluster:
    """Solve a cluster by NRG with the full density matrix.

    Args:
        reference: The cluster.
        request: What is wanted of it.
        states: About how many multiplets each shell keeps. With infinitely many, the solution is exact.
        restart: The `Cluster.restart` of an earlier solve. It is ignored unless its chain has the same layout.
        change: How far the cluster lies from the earlier one. After a small change, the earlier cuts keep a DMFT loop
            from flipping between two. After an infinitesimal one they are repeated, and so is the ground multiplet.
        star_above: That of `wilson_chain`.
    """
    temperature = request.temperature
    polarons = polarons_for(reference, request, states)
    if temperature and not len(reference.bath):
        return _thermal_atom(reference, polarons, request)

    chain = wilson_chain(reference, star_above)
    numbers = QuantumNumbers(reference, chain, polarons)
    layout = (numbers.charges, numbers.rank, chain.parents.tolist(), chain.steps, len(polarons))
    similar = isinstance(restart, _Restart) and restart.layout == layout and change is not Change.LARGE
    frozen = similar and change is Change.INFINITESIMAL

    # The forward sweep.
    truncation = Truncation(
        states=states if numbers.rank else states * WITHOUT_SPIN_SYMMETRY,
        scales=np.where(chain.halfway, np.inf, np.maximum(chain.scales, temperature)),
        reach=_reach(reference, request),
        before=restart.truncation if similar else None,
        frozen=frozen,
    )
    sweep = Sweep(reference, numbers)
    shells = list(sweep.shells(truncation))
    truncated = any(shell.truncated for shell in shells[:-1])

    # The ground states. The chain's lowest scale is that of the modes which join last.
    lowest_scale = chain.scales[-2] if len(shells) > 1 else reference.scale
    margin = _degenerate_within(reference, lowest_scale)
    ground = restart.ground if frozen else _ground_multiplets(shells[-1], margin)

    # The backward sweep, and the measurements.
    rho = FullDensityMatrix(sweep, shells, temperature, ground)
    return _measured_cluster(
        Measurements(reference, rho, lowest=lowest_scale, degenerate=margin, truncated=truncated),
        request,
        degeneracy=sum(count * label.multiplicity for label, count in ground.items()),
        gap=_gap(shells[-1], ground),
        quantum_numbers=() if temperature else tuple(sorted(ground.items())),
        restart=_Restart(layout, replace(truncation, before=None), ground),
    )


def _with_sharp_satellites(cluster: Cluster, request: Request, states: float) -> Cluster:
    """Return one orbital's cluster with the high energies of Sigma from a second sweep, if its bath is weak.

    A chain blurs each line by the hopping that is left when its state is dropped. A star of weakly coupled levels does
    not, but it loses processes that make the Kondo scale. So the poles of the first get the factor
    1 / (1 + (e / crossover)^4), and those of the second the rest.
    """
    reference = cluster.reference
    crossover = _CROSSOVER * reference.atom.bosons.frequencies.min()
    star_above = crossover / 2
    if np.array_equal(wilson_chain(reference, star_above).one_body, wilson_chain(reference).one_body):
        return cluster
    on_a_star = sweep_cluster(reference, replace(request, pair=None), states, None, Change.LARGE, star_above)
    low = cluster.self_energy.poles
    high = on_a_star.self_energy.poles
    low_shares = 1 / (1 + (low.energies / crossover) ** 4)
    high_shares = 1 - 1 / (1 + (high.energies / crossover) ** 4)
    poles = Poles.joined([low.weighted(low_shares), high.weighted(high_shares)])
    return replace(cluster, self_energy=SelfEnergy(cluster.self_energy.static, poles))


class NRGEngine:
    """Wilson's numerical renormalisation group with the full density matrix.

    It adds the bath site by site and keeps the lowest states, which suits long baths with logarithmic levels.
    `Engine` describes the attributes and the arguments.
    """

    name = "iterative"
    truncates = True
    faithful_drafts = True
    widest_range = 33.0  # Fourteen decades; round-off in the first steps acts as a field on anything lower.
    smallest_gap = 0.0

    def cost(self, outline: Reference, bath_modes: Array, request: Request) -> Cost:
        """Estimate the memory and the time of a solve."""
        states = _multiplets_to_keep(outline, bath_modes > 0, request.effort)
        if np.count_nonzero(bath_modes) > 2:  # Several orbitals use all the room that the truncation has.
            states *= MOST
        return sweep_cost(outline, bath_modes, request, states)

    def solve(
        self, reference: Reference, request: Request, restart: Any = None, change: Change = Change.LARGE
    ) -> Cluster:
        """Solve a reference system, with as many multiplets as its orbitals and the request's effort call for."""
        coupled = np.abs(reference.bath.amplitudes).sum(axis=1) > 0
        states = _multiplets_to_keep(reference, coupled, request.effort)
        has_bosons = len(reference.atom.bosons) > 0
        # A grid's many high levels would make a chain whose truncation blurs the Hubbard bands, and puts the scattering
        # rate off by up to a fifth, at T = 0 too. In a star they do not.
        star_above = 0.0 if is_grid_for_spectra(request) and not has_bosons else np.inf
        cluster = sweep_cluster(reference, request, states, restart, change, star_above)
        if is_grid_for_spectra(request) and has_bosons:
            return _with_sharp_satellites(cluster, request, states)
        return cluster
