"""The cluster's Green's function g = sum_m p_m g_m, from a few of its terms in large spaces and many in small ones.

A *term* is one block of modes in one state. Blocks that a symmetry takes into each other form a *kind*, and the mean
over symmetries is taken at the end, so any term of a kind can stand for another. The first level solves some hundred
terms in small spaces. Each further level picks fewer of them, solves these in larger spaces, and adds the mean change:

    g = sum w_0 g_0 + sum w_1 (g_1 - g_0) + sum w_2 (g_2 - g_1) + ...
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.selected_ci.blocks import SigmaBlock
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel
from triqs_vca.engines.selected_ci.states import heaviest
from triqs_vca.engines.selected_ci.thermal.population import Population, Refiner, ThermalState, in_parallel
from triqs_vca.engines.selected_ci.thermal.state_green import Source, StateGreen, state_green
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.model.symmetry import Symmetry, orbits
from triqs_vca.numerics.linalg import Array, Samples, damping, diagonal, hermitian_part
from triqs_vca.numerics.thinning import sampling_variance, thinned

STATE_SIZE = 3
"""A state is solved with this multiple of the determinants of its runs. In a Hund's metal it, and not they, has the
larger error."""

_OF_HARTREE = 0.3
"""As a feature of a term, a Hartree term of U counts as much as this change of its occupation."""

_OF_PARTICLES = 0.2
"""As a feature of a term, a particle more in its modes and their bath counts as much as this change of occupation."""

_OF_ENERGY = 0.02
"""As a feature of a term, an excitation energy of T counts as much as this change of its occupation."""

_COMPARED = (0, 2, 4)
"""From the second level on, the features of a term are its Green's function at these places of the frequencies."""


class Term(NamedTuple):
    """One block of one state.

    Attributes:
        state: The number of the state in the population.
        block: The number of the block.
        kind: The number of the first block that symmetry makes equal to it.
        blocks: For how many blocks of the same state it stands, by the symmetries of the state's sector.
    """

    state: int
    block: int
    kind: int
    blocks: int


class Level(NamedTuple):
    """The terms that were solved in spaces of one size.

    Attributes:
        size: The determinants of each run.
        terms: The numbers of the terms, among all.
        factors: The weight of each, over the probability of its state.
        spaces: The determinants that their states were cut down to, by the states' numbers.
        features: What was known of each term before it was solved, as rows.
        greens: The result of each.
    """

    size: int
    terms: Array
    factors: Array
    spaces: dict[int, Array]
    features: Array
    greens: Sequence[StateGreen]


def symmetric_mean(model: AndersonModel, samples: Samples) -> Samples:
    """Return a Green's function, averaged over all symmetries that keep the particle number."""
    project = model.invariants.project
    return project(hermitian_part(samples)) - 1j * project(damping(samples))


def _kinds(blocks: Sequence[SigmaBlock], symmetries: Sequence[Symmetry]) -> list[int]:
    """Return for each block the number of the first one that the symmetries take to it."""
    kinds: dict[int, int] = {}
    for number, source, _ in orbits([block.modes for block in blocks], symmetries):
        kinds[number] = number if source is None else kinds[source]
    return [kinds[number] for number in range(len(blocks))]


def _terms_of(number: int, state: ThermalState, blocks: Sequence[SigmaBlock], kinds: Sequence[int]) -> list[Term]:
    """Return the terms of a state: one for each set of blocks that the symmetries of its sector make equal."""
    first_alike = {mode: modes[0] for modes in state.orbit.alike_modes for mode in modes}
    by_modes: dict[tuple[int, int], list[int]] = {}
    for place, block in enumerate(blocks):
        by_modes.setdefault((kinds[place], min(first_alike[mode] for mode in block.modes)), []).append(place)
    return [Term(number, places[0], kinds[places[0]], len(places)) for places in by_modes.values()]


def _source_spaces(states: dict[int, ThermalState], size: int) -> dict[int, Array]:
    """Return the `size` heaviest determinants of each state.

    A run starts from as many determinants as it has itself. Then truncation raises the state's energy about as much as
    those of its excitations, and their differences are right.
    """
    spaces = {}
    for number, state in states.items():
        spaces[number] = heaviest(state.root.space, np.abs(state.root.vectors[0]), size)
    return spaces


class ThermalMean:
    """Solves the levels of a population, and sums them.

    Attributes:
        refiner: What solves the states, in the system's orbitals.
        population: The states and their weights.
        z: The frequencies. The imaginary ones come first, from i pi T up.
        is_imaginary: Which of them are imaginary.
        blocks: All blocks of modes.
        terms: All terms of the population.
    """

    def __init__(self, refiner: Refiner, population: Population, z: Array) -> None:
        self.refiner = refiner
        self.hamiltonian = refiner.hamiltonian
        self.model = refiner.hamiltonian.model
        self.population = population
        self.z = z
        self.is_imaginary = z.real == 0

        self.blocks = [SigmaBlock(self.model, group) for group in self.model.invariants.groups]
        kinds = _kinds(self.blocks, refiner.equivalence.symmetries)
        self.terms: list[Term] = []
        for number, state in enumerate(population.states):
            self.terms += _terms_of(number, state, self.blocks, kinds)
        self._state_of, _, self._kind_of, self._blocks_of = np.transpose(self.terms)
        self._blocks_in_kind = np.bincount(kinds)
        self._largest = dict(enumerate(population.states))  # Each state in the largest space that it has had.

    @property
    def n_kinds(self) -> int:
        """The number of blocks that no permutation makes equal."""
        return int(np.count_nonzero(self._blocks_in_kind))

    def _normalised(self, terms: Array, weights: Array) -> Array:
        """Return the weights of some terms, scaled so that those of each kind add up to its number of blocks."""
        kinds = self._kind_of[terms]
        totals = np.bincount(kinds, weights, len(self._blocks_in_kind))
        return weights * self._blocks_in_kind[kinds] / totals[kinds]

    def weights(self, level: Level, probabilities: Array | None = None) -> Array:
        """Return the weights of a level's terms, for the states' own probabilities or for others."""
        if probabilities is None:
            probabilities = self.population.ensemble.weights
        return self._normalised(level.terms, level.factors * probabilities[self._state_of[level.terms]])

    def _picked(self, terms: Array, weights: Array, features: Array, count: int) -> tuple[Array, Array]:
        """Return at most `count` of each kind among some terms, and their weights over their states' probabilities."""
        new_weights = np.zeros(len(terms))
        for kind in np.unique(self._kind_of[terms]):
            own = self._kind_of[terms] == kind
            new_weights[own] = thinned(weights[own], features[own], count)
        kept = terms[new_weights > 0]
        return kept, new_weights[new_weights > 0] / self.population.ensemble.weights[self._state_of[kept]]

    def _sources(self, states: dict[int, ThermalState], spaces: dict[int, Array]) -> dict[int, Source]:
        """Return the states cut down to some determinants."""
        shifts = self.population.shifts

        def source(number: int) -> Source:
            return Source.of(self.hamiltonian, states[number].root, spaces[number], shifts[number])

        return dict(zip(spaces, spread(source, list(spaces), max(map(len, spaces.values())))))

    def _greens(
        self, terms: Array, sources: dict[int, Source], sizes: list[int], before: Sequence[StateGreen | None]
    ) -> list[StateGreen]:
        """Return the Green's function of each term. `sizes` and `before` are as in `state_green`."""

        def solve(place: int) -> StateGreen:
            term = self.terms[terms[place]]
            return state_green(
                self.hamiltonian, self.blocks[term.block], sources[term.state], self.z, sizes, before[place]
            )

        return spread(solve, range(len(terms)), max(len(source.root.space) for source in sources.values()))

    def _cheap_features(self, term: Term, source: Source) -> list[float]:
        """Return a term's occupation, its Hartree term, the particles in its species, and its state's energy."""
        model = self.model
        block = self.blocks[term.block]
        counts = model.counts(source.root.space[np.abs(source.root.vectors[0]).argmax()])
        own_species = np.unique(model.charges.species[block.modes])
        energies = self.population.energies
        return [
            np.diag(source.density)[block.modes].real.mean(),
            _OF_HARTREE * np.diag(source.static)[block.modes].real.mean() / block.strength,
            _OF_PARTICLES * counts[own_species].sum(),
            _OF_ENERGY * (energies[term.state] - energies.min()) / self.population.temperature,
        ]

    def first_level(self, size: int, count: int) -> Level:
        """Return the first level, with `count` terms of each kind."""
        spaces = _source_spaces(self._largest, size)
        sources = self._sources(self._largest, spaces)
        features = np.array([self._cheap_features(term, sources[term.state]) for term in self.terms])
        weights = self._blocks_of * self.population.ensemble.weights[self._state_of]
        terms, factors = self._picked(np.arange(len(self.terms)), weights, features, count)
        greens = self._greens(terms, sources, [size // 2, size], [None] * len(terms))
        return Level(size, terms, factors, spaces, features[terms], greens)

    def repeated(self, first: Level) -> Level:
        """Return the first level of a slightly different system, solved for this one in the same spaces."""
        sources = self._sources(self._largest, first.spaces)
        return first._replace(greens=self._greens(first.terms, sources, [], first.greens))

    def _measured_features(self, level: Level) -> Array:
        """Return for each term of a level its Green's function at a few frequencies, relative to the typical one."""
        values = np.array([diagonal(green.values).mean(axis=1)[list(_COMPARED)] for green in level.greens])
        values /= np.average(np.abs(values), axis=0, weights=self.weights(level))
        return np.hstack([values.real, values.imag])

    def next_level(self, before: Level, size: int, n_states: int, count: int) -> Level:
        """Return a level of larger spaces, for at most `n_states` states and `count` terms of each kind."""
        weights = self.weights(before)
        state_of = self._state_of[before.terms]
        of_states = np.bincount(state_of, weights, len(self.population.states))
        of_fewer_states = thinned(of_states, self.population.features(self.refiner.equivalence), n_states)
        in_fewer_states = weights * of_fewer_states[state_of] / of_states[state_of]
        if len(np.unique(self._kind_of[before.terms[in_fewer_states > 0]])) == self.n_kinds:
            weights = self._normalised(before.terms, in_fewer_states)
        terms, factors = self._picked(before.terms, weights, self._measured_features(before), count)

        numbers = np.unique(self._state_of[terms]).tolist()
        grow = partial(self.refiner.grown, size=STATE_SIZE * size)
        states = dict(zip(numbers, in_parallel(grow, [self._largest[number] for number in numbers])))
        self._largest.update(states)
        spaces = _source_spaces(states, size)

        places = np.searchsorted(before.terms, terms)
        earlier = [before.greens[place] for place in places]
        halfway = int(np.sqrt(before.size * size))
        greens = self._greens(terms, self._sources(states, spaces), [halfway, size], earlier)
        return Level(size, terms, factors, spaces, before.features[places], greens)

    def _in_all_modes(self, terms: Array, blocks_of_terms: Sequence[Array]) -> Array:
        """Return each term's block, of one matrix or of one for each frequency, as a matrix on all modes."""
        size = self.model.size
        matrices = np.zeros((len(terms), *blocks_of_terms[0].shape[:-2], size, size), complex)
        for matrix, number, values in zip(matrices, terms, blocks_of_terms):
            modes = self.blocks[self.terms[number].block].modes
            matrix[..., modes[:, None], modes] = values
        return matrices

    def values(self, level: Level, before: Level | None = None) -> Array:
        """Return each term's Green's function on all modes, less its value in the level `before` if that is given."""
        blocks = [green.values for green in level.greens]
        if before is not None:
            places = np.searchsorted(before.terms, level.terms)
            blocks = [values - before.greens[place].values for values, place in zip(blocks, places)]
        return self._in_all_modes(level.terms, blocks)

    def total(self, level: Level, before: Level | None = None, probabilities: Array | None = None) -> Samples:
        """Return the weighted sum of a level's `values`, averaged over the symmetries."""
        return symmetric_mean(
            self.model, np.tensordot(self.weights(level, probabilities), self.values(level, before), 1)
        )

    def static(self, level: Level) -> Array:
        """Return the Hartree term that belongs to the `total` of a level."""
        statics = self._in_all_modes(level.terms, [green.static for green in level.greens])
        return self.model.invariants.project(np.tensordot(self.weights(level), statics, 1))

    def variance(self, level: Level, before: Level | None = None) -> Array:
        """Return the squared error of the diagonal of a level's `total` that comes from its few terms."""
        weights = self.weights(level)
        own_weights = (self._blocks_of * self.population.own_weights[self._state_of])[level.terms]
        values = diagonal(symmetric_mean(self.model, self.values(level, before)))
        variance = np.zeros(values.shape[1:])
        for kind in np.unique(self._kind_of):
            own = self._kind_of[level.terms] == kind
            variance += sampling_variance(weights[own], own_weights[own], level.features[own], values[own])
        return variance
