"""The thermal states that stand for all: how they are picked from the census, and how their weights are refined.

A rough energy is off by more than T, and an excited state's by more than the ground state's. The picks are therefore
solved again at falling thresholds, each in determinants of its own, and their energies are extrapolated.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.selected_ci.determinants import split_off_impurity
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.merging import SparseVector
from triqs_vca.engines.selected_ci.states import SectorStates
from triqs_vca.engines.selected_ci.thermal.census import Census, ListedSector, softened
from triqs_vca.engines.selected_ci.thermal.equivalence import Equivalence
from triqs_vca.engines.selected_ci.thermal.sector_orbits import Orbit
from triqs_vca.engines.selected_ci.thermal.tail import tail_factors
from triqs_vca.engines.selected_ci.thermal.thresholds import above, perturbed, solved_apart
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.thinning import thinned

_FIRST_PICKS = 192
"""At the usual effort, so many states of the census are refined while that is cheap."""

_PICKS = 64
"""At the usual effort, so many states stand for all in the end."""

_CHEAP_SIZE = 1000
"""Refinement is cheap up to about so many determinants."""

_UNSETTLED = (0.02, 0.1)
"""The states get one more refinement if the last has moved the first share of the weight between them, and two more if
it has moved the second."""

_FINER = 2.7
"""Each refinement divides the threshold by this, which gives about three times as many determinants."""

_FINEST = 5e-5
"""No state is refined beyond this threshold, at which its energy and its Green's function are as good as exact."""

_RESIDUAL = 2.0
"""A refined state's residual, in units of the hybridization times its threshold."""

_SMOOTH = 1e-4
"""The residual of a state that a Green's function is built on, in units of the hybridization. It is small so that the
result follows the bath smoothly."""

_SLOPES = (1.0, 3.0)
"""The bounds on how many second-order corrections the exact energy lies below the eigenvalue."""

_OF_ENERGY = 0.03
"""As a feature for the picks, an excitation energy of T counts as much as this change of an occupation."""

_OF_PARTICLES = 0.1
"""As a feature for the picks, a particle in the bath counts as much as this change of an occupation."""


class ThermalState(NamedTuple):
    """One eigenstate of the cluster.

    Attributes:
        orbit: Its sector, and those that it stands for.
        copies: How many states of the cluster are its images under the symmetries, itself included.
        avoided: The lower roots of its sector, roughly. Their squared norm is the energy by which they are lifted.
        root: The state itself.
        threshold: The smallest amplitude that it was selected for.
    """

    orbit: Orbit
    copies: int
    avoided: SparseVector
    root: SectorStates
    threshold: float


class Refiner:
    """Solves single thermal states in new spaces.

    Attributes:
        hamiltonian: The system.
        equivalence: The symmetries that the states were listed with.
        window: How far above the lowest state they were listed.
    """

    def __init__(self, hamiltonian: Hamiltonian, equivalence: Equivalence, window: float) -> None:
        self.hamiltonian = hamiltonian
        self.equivalence = equivalence
        self.window = window

    def _penalised(self, state: ThermalState) -> Hamiltonian:
        """Return the Hamiltonian of which a state is an eigenstate, and its partners with a larger spin are not."""
        return self.equivalence.penalised(self.hamiltonian, state.orbit.sector, self.window)

    def _finer(self, state: ThermalState) -> ThermalState:
        """Return a state at the next lower threshold."""
        hamiltonian = self._penalised(state)
        threshold = state.threshold / _FINER
        root, first_order = perturbed(hamiltonian, state.root, threshold)
        root = solved_apart(hamiltonian, above(root, first_order, threshold), _RESIDUAL * threshold, state.avoided)
        return state._replace(root=root, threshold=threshold)

    def refined(self, state: ThermalState) -> ThermalState:
        """Return a state at the next lower threshold, with its second-order energy."""
        state = self._finer(state)
        root, _ = perturbed(self._penalised(state), state.root, state.threshold)
        return state._replace(root=root)

    def grown(self, state: ThermalState, size: int) -> ThermalState:
        """Return a state that is refined until it has about `size` determinants or more, or is as good as exact."""
        while np.sqrt(_FINER) * len(state.root.space) < size and state.threshold > _FINEST:
            state = self._finer(state)
        return state

    def solved(self, state: ThermalState) -> ThermalState:
        """Return a state that is solved precisely in the determinants that it has.

        It stays converged even if the last digits are not reached, as when it mixes with a nearly degenerate one.
        """
        root = solved_apart(self._penalised(state), state.root, _SMOOTH, state.avoided)
        return state._replace(root=root._replace(corrections=state.root.corrections, converged=state.root.converged))


def in_parallel(function: Callable[[ThermalState], ThermalState], states: Sequence[ThermalState]) -> list[ThermalState]:
    """Return a new version of each state. The threads and ranks share them, and exchange only what has changed."""

    def changes(state: ThermalState) -> tuple[SectorStates, float]:
        new = function(state)
        return new.root, new.threshold

    size = max(len(state.root.space) for state in states)
    results = spread(changes, states, size)
    return [state._replace(root=root, threshold=threshold) for state, (root, threshold) in zip(states, results)]


def _listed_state(census: Census, listed: ListedSector, number: int) -> ThermalState:
    """Return one root of the census as a state of its own.

    It avoids the lower roots only. They are rough, so each that it avoids keeps it a little from the true eigenstate,
    however large its space.
    """
    roots = listed.roots
    assert roots is not None
    own = slice(number, number + 1)
    root = SectorStates(roots.sector, roots.space, roots.vectors[own], roots.energies[own], roots.corrections[own])

    lift = census.window + census.model.coupling
    avoided = (roots.space, np.sqrt(lift) * roots.vectors[:number])
    return ThermalState(listed.orbit, listed.copies, avoided, root, census.threshold)


def impurity_occupations(model: AndersonModel, states: SectorStates) -> Array:
    """Return <n_a> of the impurity's modes, as a row for each state."""
    configurations, _ = split_off_impurity(states.space, model.size)
    return np.abs(states.vectors) ** 2 @ ((configurations[:, None] >> np.arange(model.size)) & 1)


def _features(equivalence: Equivalence, states: SectorStates, excitations: Array) -> Array:
    """Return what the results depend on most, as a row for each state of a sector.

    That is the occupations, averaged over the symmetries; the particle number; and the `excitations` (E - min E) / T.
    """
    mean_occupations = impurity_occupations(equivalence.model, states) @ equivalence.mode_average
    particles = np.full(len(excitations), sum(states.sector))
    return np.column_stack([mean_occupations, _OF_PARTICLES * particles, _OF_ENERGY * excitations])


class Population(NamedTuple):
    """Some thermal states, each of which stands for a number of the cluster's.

    Attributes:
        states: The picks.
        counts: How many states of the cluster each stands for, at its own energy.
        energies: The best guess at the exact energy of each.
        earlier_energies: That guess before the last refinement.
        listed_energies: That guess in the census.
        tail_factors: The factor in each count that is due to the states beyond the end of the census.
        temperature: T.
    """

    states: Sequence[ThermalState]
    counts: Array
    energies: Array
    earlier_energies: Array
    listed_energies: Array
    tail_factors: Array
    temperature: float

    @property
    def ensemble(self) -> Ensemble:
        """The Boltzmann weights, count x exp(-E / T) / Z."""
        return Ensemble.thermal(self.energies, self.temperature, self.counts)

    @property
    def earlier_weights(self) -> Array:
        """The Boltzmann weights before the last refinement."""
        return Ensemble.thermal(self.earlier_energies, self.temperature, self.counts).weights

    @property
    def _eigenvalues(self) -> Array:
        """The energy of each state within its determinants."""
        return np.array([state.root.energies[0] for state in self.states])

    @property
    def _corrections(self) -> Array:
        """The second-order energy of each state."""
        return np.array([state.root.corrections[0] for state in self.states])

    @property
    def own_weights(self) -> Array:
        """The part of each state's weight that belongs to itself and to its images under the symmetries."""
        copies = np.array([state.copies for state in self.states])
        return self.ensemble.weights * copies / self.counts

    @property
    def missing_energy(self) -> float:
        """The mean energy that truncation takes from a state."""
        return max(float(self.ensemble.mean(self._eigenvalues - self.energies)), 0.0)

    @property
    def shifts(self) -> Array:
        """For each state a frequency w that makes H - E + w positive, even with the errors of truncation, by pi T."""
        return self.energies - self.energies.min() + np.pi * self.temperature + self.missing_energy

    @property
    def mean_size(self) -> float:
        """The mean number of determinants of a state."""
        return float(np.mean([len(state.root.space) for state in self.states]))

    def features(self, equivalence: Equivalence) -> Array:
        """Return a row of features for each state."""
        excitations = (self.energies - self.energies.min()) / softened(self.temperature, self.missing_energy)
        return np.vstack([_features(equivalence, state.root, x[None]) for state, x in zip(self.states, excitations)])

    def fewer(self, equivalence: Equivalence, count: int) -> "Population":
        """Return at most `count` of the states, which stand for all."""
        weights = Ensemble.thermal(self.energies, softened(self.temperature, self.missing_energy), self.counts).weights
        new_weights = thinned(weights, self.features(equivalence), count)
        kept = np.flatnonzero(new_weights)
        return Population(
            states=[self.states[k] for k in kept.tolist()],
            counts=self.counts[kept] * new_weights[kept] / weights[kept],
            energies=self.energies[kept],
            earlier_energies=self.earlier_energies[kept],
            listed_energies=self.listed_energies[kept],
            tail_factors=self.tail_factors[kept],
            temperature=self.temperature,
        )

    def refined(self, refiner: Refiner) -> "Population":
        """Return the states at the next threshold, with the energies E + s E_2.

        E is the eigenvalue and E_2 the second-order correction. The slope s is the same for all: it makes the mean
        energy the same at the last two thresholds.
        """
        states = in_parallel(refiner.refined, self.states)
        refined = self._replace(states=states, earlier_energies=self.energies)
        gain = self.ensemble.mean(self._eigenvalues - refined._eigenvalues)
        expected_gain = self.ensemble.mean(refined._corrections - self._corrections)
        slope = np.clip(gain / expected_gain, *_SLOPES) if expected_gain > 0 else _SLOPES[0]
        return refined._replace(energies=refined._eigenvalues + slope * refined._corrections)

    def solved(self, refiner: Refiner) -> "Population":
        """Return the states solved precisely in their own determinants, perhaps for a slightly different system."""
        solved = self._replace(states=in_parallel(refiner.solved, self.states))
        change = solved._eigenvalues - self._eigenvalues
        return solved._replace(energies=self.energies + change, earlier_energies=self.earlier_energies + change)


def _picked(census: Census, temperature: float, count: int) -> Population:
    """Return at most `count` states of a census, which stand for all."""
    inside = census.inside()
    soft_temperature = census.soft_temperature
    copies, energies = census.spectrum()
    excitations = (energies - census.lowest) / soft_temperature

    features_in = {}
    for listed in dict.fromkeys(listed for listed, _ in inside):
        assert listed.roots is not None
        own_excitations = (listed.energies - census.lowest) / soft_temperature
        features_in[listed] = _features(census.equivalence, listed.roots, own_excitations)
    features = np.array([features_in[listed][number] for listed, number in inside])

    boltzmann_factors = np.exp(-excitations)
    weights = thinned(copies * boltzmann_factors, features, count)
    kept = np.flatnonzero(weights)
    return Population(
        states=[_listed_state(census, *inside[k]) for k in kept],
        counts=weights[kept] / boltzmann_factors[kept],
        energies=energies[kept],
        earlier_energies=energies[kept],
        listed_energies=energies[kept],
        tail_factors=np.ones(len(kept)),
        temperature=temperature,
    )


def _with_tail(population: Population, census: Census) -> Population:
    """Return the population with the states beyond the end of the census.

    Truncation stretches the excitation energies of the census. They are therefore first scaled to the refined ones.
    """
    listed = population.listed_energies - census.lowest
    refined = population.energies - population.energies.min()
    weights = population.counts * listed
    if not weights.any() or not weights @ refined > 0:
        return population
    unit = population.temperature * (weights @ listed) / (weights @ refined)
    copies, energies = census.spectrum()
    factors = tail_factors(copies, (energies - census.lowest) / unit, census.reach / unit, listed / unit)
    return population._replace(counts=population.counts * factors, tail_factors=factors)


def refined_population(census: Census, temperature: float, size: int, effort: float) -> Population:
    """Return the picks from a census, refined until they have about `size` determinants or are as good as exact."""
    refiner = Refiner(census.hamiltonian, census.equivalence, census.window)
    population = _picked(census, temperature, int(effort * _FIRST_PICKS))
    population = population.refined(refiner)
    while population.states[0].threshold > _FINEST:
        if population.mean_size > _CHEAP_SIZE:
            population = population.fewer(census.equivalence, int(effort * _PICKS))
        population = population.refined(refiner)
        moved = np.abs(population.ensemble.weights - population.earlier_weights).sum() / 2
        wanted_size = size * _FINER ** np.searchsorted(_UNSETTLED, moved)
        if np.sqrt(_FINER) * population.mean_size >= wanted_size:
            break
    population = population.fewer(census.equivalence, int(effort * _PICKS))
    return _with_tail(population.solved(refiner), census)
