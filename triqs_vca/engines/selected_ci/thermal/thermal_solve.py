"""The outline of a solve at T > 0, and what a DMFT loop keeps of it.

Which states are picked, and their determinants, depend on the input in jumps. While the input moves little they
therefore stay. Only the population and the first level are then solved again, and what the larger spaces had added to
g is added once more. That makes Sigma a smooth function of the bath.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.interface import Cluster, Request, SigmaError
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import Response
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.impurity_state import impurity_density_matrix, polaron_state
from triqs_vca.engines.selected_ci.restart import FROZEN, distance_from, largest_shift, structure_of
from triqs_vca.engines.selected_ci.thermal.census import take_census
from triqs_vca.engines.selected_ci.thermal.equivalence import Equivalence
from triqs_vca.engines.selected_ci.thermal.population import Population, Refiner, refined_population
from triqs_vca.engines.selected_ci.thermal.thermal_budget import first_size, level_sizes
from triqs_vca.engines.selected_ci.thermal.thermal_mean import STATE_SIZE, Level, ThermalMean
from triqs_vca.engines.selected_ci.thermal.thermal_response import thermal_response
from triqs_vca.engines.selected_ci.thermal.thermal_sigma import causal_self_energy, frequencies, sigma_of
from triqs_vca.model.fock import FockMatrix, one_body_density, symmetrised_state
from triqs_vca.numerics.linalg import Array, Samples, diagonal, largest

_SLOWEST = 0.4
"""In the extrapolation, the change from level to level is taken to fall at least by this factor."""

_REWEIGHTED = 0.15
"""The states that were picked stay as long as no more than this share of the weight has moved between them."""


class ThermalSelection(NamedTuple):
    """All that is discrete about a solve at T > 0, and what its larger spaces have found.

    Attributes:
        reference: The system that it was made for.
        structure: What must be equal in another system, and in what is asked of it.
        orbitals: The natural orbitals.
        window: How far above the lowest state the others were listed.
        gap: The distance of the second state from the lowest.
        population: The states that stand for all.
        z: The frequencies.
        first: The first level.
        correction: What the further levels and the extrapolation add to g.
        error: The error of the diagonal of g.
    """

    reference: Reference
    structure: Hashable
    orbitals: Array
    window: float
    gap: float
    population: Population
    z: Array
    first: Level
    correction: Samples
    error: Array


def _structure(model: AndersonModel, request: Request) -> Hashable:
    """Return what must be equal in two solves for one's selection to serve the other."""
    return structure_of(model), request.temperature, request.effort


def _relative(mean: ThermalMean, change: Samples, g: Samples) -> Array:
    """Return the relative change of the diagonal of g on the imaginary axis."""
    return (diagonal(change) / diagonal(g))[mean.is_imaginary]


def _extrapolation(mean: ThermalMean, changes: Sequence[Samples], g: Samples) -> Samples:
    """Return what all further levels would add to g, if each changed it by r times as much as the one before.

    The ratio r is fitted to the last two changes. It is zero if these are not alike, as when they are only noise.
    """
    if len(changes) < 2:
        return np.zeros_like(g)
    earlier, last = (_relative(mean, change, g) for change in changes[-2:])
    r = np.clip(np.vdot(earlier, last).real / np.vdot(earlier, earlier).real, 0, _SLOWEST)
    return changes[-1] * r / (1 - r)


def _errors_of_the_weights(mean: ThermalMean, first: Level) -> list[Array]:
    """Return how g changes with the energies before their last refinement, and without the states beyond the list."""
    population = mean.population
    without_tail = population.ensemble.weights / population.tail_factors
    g = mean.total(first)
    return [diagonal(mean.total(first, None, weights) - g) for weights in (population.earlier_weights, without_tail)]


def _select_afresh(equivalence: Equivalence, request: Request) -> tuple[ThermalSelection, ThermalMean]:
    """List the states, pick and refine some, and solve one level after another until g has converged."""
    model = equivalence.model
    reference = model.reference
    effort = request.effort
    census = take_census(equivalence, request.temperature, effort)
    population = refined_population(census, request.temperature, STATE_SIZE * first_size(reference, effort), effort)
    refiner = Refiner(census.hamiltonian, equivalence, census.window)
    mean = ThermalMean(refiner, population, frequencies(model, request.temperature))

    block_size = max(len(block.modes) for block in mean.blocks)
    smallest, *larger = level_sizes(reference, effort, len(mean.terms), mean.n_kinds, block_size)
    first = level = mean.first_level(smallest.size, smallest.terms)
    g = mean.total(first)
    variance = mean.variance(first)
    changes: list[Samples] = []
    for extent in larger:
        if changes and largest(_relative(mean, changes[-1], g)) < extent.worthwhile:
            break
        before = level
        level = mean.next_level(before, extent.size, extent.states, extent.terms)
        changes.append(mean.total(level, before))
        variance += mean.variance(level, before)

    errors = [diagonal(changes[-1]), np.sqrt(variance), *_errors_of_the_weights(mean, first)]
    selection = ThermalSelection(
        reference=reference,
        structure=_structure(model, request),
        orbitals=census.hamiltonian.orbitals,
        window=census.window,
        gap=census.gap,
        population=population,
        z=mean.z,
        first=first,
        correction=sum(changes) + _extrapolation(mean, changes, g),
        error=np.linalg.norm(errors, axis=0),
    )
    return selection, mean


def _repeated(equivalence: Equivalence, request: Request, saved: Any) -> tuple[Level, ThermalMean] | None:
    """Return the first level in the spaces of an earlier solve, or None unless the system has hardly moved since."""
    model = equivalence.model
    if not isinstance(saved, ThermalSelection) or saved.structure != _structure(model, request):
        return None
    # A shift by less than T cannot bring an unlisted state far down into the window.
    if (
        distance_from(saved.reference, model) > FROZEN
        or largest_shift(saved.reference, model.reference) > request.temperature
    ):
        return None

    refiner = Refiner(Hamiltonian(model, saved.orbitals), equivalence, saved.window)
    population = saved.population.solved(refiner)
    moved = np.abs(population.ensemble.weights - saved.population.ensemble.weights).sum() / 2
    if moved > _REWEIGHTED:
        return None
    mean = ThermalMean(refiner, population, saved.z)
    return mean.repeated(saved.first), mean


def _density_matrix(equivalence: Equivalence, population: Population) -> FockMatrix:
    """Return the impurity's density matrix in all the states that a population stands for."""
    model = equivalence.model
    of_picks = impurity_density_matrix(model, [state.root for state in population.states], population.ensemble)
    return symmetrised_state(equivalence.averaged(of_picks), model.reference.symmetries)


def _response(mean: ThermalMean, density_matrix: FockMatrix, request: Request) -> Response | None:
    """Return the response, if one is wanted. Operators that break a symmetry need a population that does not use it."""
    if request.pair is None:
        return None
    z = mean.z[mean.is_imaginary]
    equivalence = mean.refiner.equivalence.keeping(request.pair)
    if equivalence is mean.refiner.equivalence:
        return thermal_response(mean.hamiltonian, mean.population, request.pair, density_matrix, z)
    census = take_census(equivalence, request.temperature, request.effort)
    size = STATE_SIZE * first_size(mean.model.reference, request.effort)
    population = refined_population(census, request.temperature, size, request.effort)
    return thermal_response(census.hamiltonian, population, request.pair, density_matrix, z)


def solve_thermal(model: AndersonModel, request: Request, restart: Any) -> Cluster:
    """Return the self-energy and the observables of a reference system at T > 0."""
    equivalence = Equivalence.of(model)
    repeated = _repeated(equivalence, request, restart)
    if repeated is None:
        selection, mean = _select_afresh(equivalence, request)
        first = selection.first
    else:
        selection = restart
        first, mean = repeated

    population = mean.population
    density_matrix = _density_matrix(equivalence, population)
    density = model.invariants.project(one_body_density(density_matrix))
    with_bosons = polaron_state(model, [state.root for state in population.states], population.ensemble)

    z = mean.z
    first_g = mean.total(first)
    g = first_g + selection.correction
    sigma = causal_self_energy(model, z, (first_g, mean.static(first)), g, density, density_matrix, with_bosons)
    misfit = diagonal(sigma(z) - sigma_of(model, z, g))
    error = np.hypot(selection.error / np.abs(diagonal(g)) ** 2, np.abs(misfit))

    lowest = population.states[int(population.energies.argmin())]
    states_converged = all(state.root.converged for state in population.states)
    return Cluster(
        reference=model.reference,
        grand_potential=float(population.energies.min() + population.ensemble.free_energy),
        self_energy=sigma,
        sigma_error=SigmaError(z.imag[mean.is_imaginary], error[mean.is_imaginary]),
        density_matrix=density_matrix,
        with_bosons=with_bosons,
        symmetric_density=density,
        response=_response(mean, density_matrix, request),
        degeneracy=lowest.copies,
        gap=selection.gap,
        quantum_numbers=(lowest.orbit.sector,),
        converged=states_converged and all(green.converged for green in first.greens),
        restart=selection,
    )
