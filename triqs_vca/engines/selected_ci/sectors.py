"""The search for the sector of the ground state, that is, for its conserved quantum numbers.

Selection only ever improves the state that it starts from, so one start can end in a false minimum. Several very
different guesses are therefore followed, and all sectors next to the best. Their spaces grow until the
energies differ by more than truncation can explain.

A *filling* is the particle number of each species. Several fillings belong to one sector if the interaction moves
particles between species.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import combinations_with_replacement, permutations

import numpy as np

from triqs_vca.engines.selected_ci.davidson import noise
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.orbitals import free_density, natural_orbitals, vectors_of
from triqs_vca.engines.selected_ci.states import ROUGH, SectorStates, heaviest, settled, solved, started
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import occupations
from triqs_vca.numerics.linalg import Array

FIRST_LOOK = 1000
"""Determinants for each sector that is tried. This holds a whole d shell, whatever its valence."""

_RIVAL_GROWTH = 3
"""The spaces of sectors that cannot yet be told apart grow by this factor at a time."""

_ADAPTATION_SIZES = (FIRST_LOOK, 2 * FIRST_LOOK, FIRST_LOOK)
"""The determinants of the best state in successive rotations to its natural orbitals. It ends with as many as the
sectors that it is compared with."""

_BIAS = 3
"""Second order misses the slow fluctuations of a screened moment, whose state may lie this many corrections lower."""

_NEGLIGIBLE = 0.1
"""An energy whose correction is below this share of the margin for degeneracy needs no larger space."""

_ROUNDING_OFFSET = 0.25
"""Free electrons have a whole or half-integer particle number, up to small errors. With this added, rounding down
keeps the first and empties the half-filled level of the second."""

_LISTED_MODES = 14
"""The sectors of a cluster with no more modes are listed in full."""

_DOUBLE_STEPS = 6
"""Sectors two particles away are tried for this many of the most promising pairs of single steps."""

_MOST_RIVALS = 4
"""At most so many close rivals grow beside the best sector at a time."""

_MOST_CENTRES = 12
"""The search gives up once it has been centred on more sectors than this, with equivalent ones counted as one."""

_MOST_PARTNERS = 8
"""Particles are moved from at most so many sectors that may be degenerate with the centre of the search."""


def energy_error(model: AndersonModel, *contenders: SectorStates) -> float:
    """Return how well the energies of some states are known.

    That is the margin for degeneracy, plus the largest second-order correction of any contender's last state.
    """
    return model.margin + max(-states.corrections[-1] for states in contenders)


def is_clearly_lower(model: AndersonModel, states: SectorStates, other: SectorStates) -> bool:
    """Tell whether a state lies below another by more than the other can still gain in a larger space."""
    lowest_possible = other.estimate + _BIAS * other.corrections[-1]
    return states.estimate < lowest_possible - model.margin


def low_energy_guess(hamiltonian: Hamiltonian, space: Array, amplitudes: Array) -> Array:
    """Return random amplitudes divided by (E_D - min E_D + V)^2, so that they favour determinants of low energy.

    E_D = <D|H|D> is the energy of the determinant D, and V is the hybridization.
    """
    diagonal = hamiltonian.diagonal(space)
    return amplitudes / (diagonal - diagonal.min() + hamiltonian.model.coupling) ** 2


def _count_bath_levels(model: AndersonModel, is_counted: Array) -> Array:
    """Return for each species how many of its bath levels are marked in `is_counted`."""
    bath_species = model.charges.species[model.size :]
    return np.bincount(bath_species, is_counted, len(model.baths)).astype(int)


def _fermi_liquid(model: AndersonModel) -> tuple[Array, Array]:
    """Return the filling for a resonance at the Fermi level, and for each species whether its bath is metallic."""
    densities = np.diag(free_density(model, 1.0)).real
    particle_numbers = np.bincount(model.charges.species, densities)
    filling = np.floor(particle_numbers + _ROUNDING_OFFSET).astype(int)

    at_fermi_level = np.abs(model.reference.bath.energies) <= model.margin
    is_metallic = _count_bath_levels(model, at_fermi_level) > 0
    return filling, is_metallic


def fermi_liquid_sector(model: AndersonModel) -> Sector | None:
    """Return the closed shell of the Fermi liquid, or None unless each species has a level at zero to screen it."""
    filling, is_metallic = _fermi_liquid(model)
    return model.charges.sector(filling) if is_metallic.all() else None


def fermi_sea(model: AndersonModel) -> Array:
    """Return for each species how many of its bath levels lie below the Fermi level."""
    return _count_bath_levels(model, model.reference.bath.energies < -model.margin)


def guessed_fillings(model: AndersonModel) -> list[Array]:
    """Return the fillings of a Fermi liquid, of a mixture, and of the isolated atom beside the bath's Fermi sea.

    The mixture is the Fermi liquid in the species with a metallic bath, and the atom in the others.
    """
    liquid, is_metallic = _fermi_liquid(model)
    lowest_configuration = int(model.local_energies.argmin())
    atom = model.local_counts[lowest_configuration] + fermi_sea(model)
    mixture = np.where(is_metallic, liquid, atom)
    return [liquid, mixture, atom]


def _whole_sector(model: AndersonModel, sector: Sector) -> Array:
    """Return all determinants of a sector, which only a small cluster can afford."""
    determinants = np.arange(2**model.n_modes)
    sectors = model.charges.reduce(model.counts(determinants))
    return determinants[(sectors == sector).all(axis=1)]


def with_fullest_bath_orbitals(model: AndersonModel, filling: Array) -> Array:
    """Return each configuration of the impurity, with the bath's fullest orbitals making up the filling.

    Configurations for which the bath cannot do that are left out.
    """
    in_bath = filling - model.local_counts
    bath_sizes = [len(bath) for bath in model.baths]
    is_possible = ((in_bath >= 0) & (in_bath <= bath_sizes)).all(axis=1)

    occupied = np.zeros((is_possible.sum(), model.n_modes), bool)
    occupied[:, : model.size] = occupations(model.size)[is_possible]
    for species, bath in enumerate(model.baths):
        occupied[:, bath] = np.arange(len(bath)) < in_bath[is_possible, species, None]
    return model.packed(occupied)


def first_space(hamiltonian: Hamiltonian, sector: Sector, fillings: Sequence[Array]) -> Array:
    """Return the determinants from which selection starts in a sector, given some fillings that belong to it.

    For a small cluster that is the whole sector. Otherwise it is the lowest of the determinants whose bath has only its
    fullest orbitals occupied.
    """
    model = hamiltonian.model
    if model.n_modes <= _LISTED_MODES:
        return _whole_sector(model, sector)
    spaces = [with_fullest_bath_orbitals(model, filling) for filling in fillings]
    space = np.unique(np.concatenate(spaces))
    return heaviest(space, -hamiltonian.diagonal(space), FIRST_LOOK)


class SectorSearch:
    """The lowest state found so far in each of some sectors of the conserved numbers, all in the same orbitals.

    Attributes:
        liquid_sector: The sector of the Fermi liquid, or None if the bath allows none.
        entries: The lowest state of each sector that was tried, with one sector for each set of equivalent ones.
    """

    def __init__(self, hamiltonian: Hamiltonian, known: Sequence[SectorStates] = ()) -> None:
        self.hamiltonian = hamiltonian
        self.model = hamiltonian.model
        self.liquid_sector = fermi_liquid_sector(self.model)
        self.entries = list(known)
        self._entry_of: dict[Sector, SectorStates] = {}
        for states in known:
            self._register(states)

    def _register(self, states: SectorStates) -> None:
        """Make a state the one that stands for its sector and for all equivalent sectors."""
        for sector in self.model.equivalents(states.sector):
            self._entry_of[sector] = states

    def _first_look(self, task: tuple[Sector, list[Array]]) -> SectorStates | None:
        """Return the lowest state in a small space, for a sector and its fillings; or None if there is no such space.

        The Fermi liquid is started both from the atom and from free electrons.
        """
        sector, fillings = task
        space = first_space(self.hamiltonian, sector, fillings)
        if len(space) == 0:
            return None

        guess = low_energy_guess(self.hamiltonian, space, noise(1, len(space)))
        from_atom = settled(self.hamiltonian, started(self.hamiltonian, space, guess), FIRST_LOOK)
        if from_atom.sector != self.liquid_sector or not from_atom.is_truncated:
            return from_atom

        # In so small a space Hund's rule wins too easily. Free electrons have the symmetry of the Fermi liquid.
        free = Hamiltonian(self.model.resonant_level(), self.hamiltonian.orbitals)
        free_electrons = settled(free, started(free, space, guess), FIRST_LOOK)
        (from_free_electrons,) = moved_to(self.hamiltonian, [free_electrons], FIRST_LOOK)
        if is_clearly_lower(self.model, from_atom, from_free_electrons):
            return from_atom
        return from_free_electrons

    def enter(self, fillings: Iterable[Array], again: bool = False) -> None:
        """Look at the sectors of some fillings, but at only one of each set of equivalent sectors.

        Sectors that already have an entry are skipped, unless they are wanted `again`. The new state then replaces the
        entry only if it is clearly lower.
        """
        fillings_by_sector = defaultdict(list)
        for filling in fillings:
            fillings_by_sector[self.model.charges.sector(filling)].append(filling)

        seen = set() if again else set(self._entry_of)
        tasks = []
        for sector, own_fillings in fillings_by_sector.items():
            if sector not in seen:
                seen.update(self.model.equivalents(sector))
                tasks.append((sector, own_fillings))

        for states in spread(self._first_look, tasks, FIRST_LOOK):
            if states is None:
                continue
            known = self._entry_of.get(states.sector)
            if known is None or is_clearly_lower(self.model, states, known):
                self.entries = [entry for entry in self.entries if entry is not known]
                self.entries.append(states)
                self._register(states)

    def _filling(self, states: SectorStates) -> Array:
        """Return the particle number of each species in the leading determinant of a sector's lowest state."""
        leading = np.abs(states.vectors[0]).argmax()
        return self.model.counts(states.space[leading])

    def _double_steps(self, filling: Array, steps: Sequence[Array]) -> list[Array]:
        """Return the fillings of new sectors that two of the steps reach, with the most promising first.

        A pair of steps is ranked by the sum of the energies that each reaches alone. Unless the cluster is small, no
        step is taken twice and only the first few fillings are returned.
        """
        singles = []
        for step in steps:
            states = self._entry_of.get(self.model.charges.sector(filling + step))
            if states is not None:
                singles.append((states.estimate, step))

        def summed_energy(pair: tuple[tuple[float, Array], ...]) -> float:
            (first_energy, _), (second_energy, _) = pair
            return first_energy + second_energy

        is_small = self.model.n_modes <= _LISTED_MODES
        seen = set(self._entry_of)
        fillings = []
        for (_, first), (_, second) in sorted(combinations_with_replacement(singles, 2), key=summed_energy):
            if np.array_equal(first, second) and not is_small:
                continue
            reached = filling + first + second
            sector = self.model.charges.sector(reached)
            if sector not in seen:
                seen.update(self.model.equivalents(sector))
                fillings.append(reached)
        return fillings if is_small else fillings[:_DOUBLE_STEPS]

    def enter_neighbours(self, centre: SectorStates) -> None:
        """Look at all sectors with one particle more or less, and at the most promising with two such steps."""
        filling = self._filling(centre)
        steps = []
        for one_particle in np.eye(len(filling), dtype=int):
            steps += [one_particle, -one_particle]
        self.enter(filling + step for step in steps)
        self.enter(self._double_steps(filling, steps))

    def _unvisited_equal(self, centre: SectorStates, visited: set[Sector]) -> SectorStates | None:
        """Return the first entry outside the visited sectors that may be degenerate with the centre, if any."""
        for states in self.entries:
            may_be_equal = abs(states.estimate - centre.estimate) <= energy_error(self.model, states, centre)
            if may_be_equal and states.sector not in visited:
                return states
        return None

    def enter_moves(self, centre: SectorStates) -> None:
        """Look at all sectors with one particle moved to another species, from the centre and its possible equals.

        An open shell has partners there, also where no permutation of the modes leads to them.
        """
        one_particle = np.eye(len(self.model.baths), dtype=int)
        visited: set[Sector] = set()
        while len(visited) < _MOST_PARTNERS:
            states = self._unvisited_equal(centre, visited)
            if states is None:
                return
            visited.add(states.sector)
            filling = self._filling(states)
            self.enter(filling + added - removed for added, removed in permutations(one_particle, 2))

    def ranking(self) -> list[SectorStates]:
        """Return the entries, lowest first. A Fermi liquid leads unless another state is clearly below it.

        A polarised state needs fewer determinants than a singlet, so truncation favours it.
        """
        ranked = sorted(self.entries, key=lambda states: states.estimate)
        for k, states in enumerate(ranked):
            if states.sector == self.liquid_sector and not is_clearly_lower(self.model, ranked[0], states):
                return [states, *ranked[:k], *ranked[k + 1 :]]
        return ranked

    def _undecided(self) -> list[SectorStates]:
        """Return those of the best entry and its close rivals that need a larger space; none if it has no rival."""
        best, *others = self.ranking()
        reach = 1 if best.sector == self.liquid_sector else _BIAS
        rivals = []
        for states in others:
            if states.estimate < best.estimate + reach * energy_error(self.model, states, best):
                rivals.append(states)
        if not rivals:
            return []

        contenders = [best, *rivals[:_MOST_RIVALS]]
        return [states for states in contenders if -states.corrections[0] > _NEGLIGIBLE * self.model.margin]

    def grow_rivals(self, most: int) -> None:
        """Grow the spaces of the best entry and its close rivals until one wins, or up to `most` determinants."""
        size = FIRST_LOOK
        while _RIVAL_GROWTH * size <= most:
            size *= _RIVAL_GROWTH
            undecided = self._undecided()
            if not undecided:
                return
            grown = spread(partial(settled, self.hamiltonian, size=size), undecided, size)
            for states in undecided:
                self.entries = [entry for entry in self.entries if entry is not states]
            self.entries += grown


def moved_to(hamiltonian: Hamiltonian, multiplet: Sequence[SectorStates], size: int) -> list[SectorStates]:
    """Find states again with `size` determinants, after the orbitals or the system have changed a little."""

    def find_again(states: SectorStates) -> SectorStates:
        in_old_space = solved(hamiltonian, states, ROUGH)
        return settled(hamiltonian, in_old_space, size)

    return spread(find_again, multiplet, size)


def adapted(
    hamiltonian: Hamiltonian, multiplet: Sequence[SectorStates], size: int
) -> tuple[Hamiltonian, list[SectorStates]]:
    """Return the Hamiltonian in the states' natural orbitals, and the states in those with `size` determinants."""
    rotated = natural_orbitals(hamiltonian, vectors_of(multiplet))
    return rotated, moved_to(rotated, multiplet, size)


def lowest_sector(
    hamiltonian: Hamiltonian, known: SectorStates | None, most: int
) -> tuple[Hamiltonian, list[SectorStates], bool]:
    """Return orbitals, the lowest state of each sector tried with the best first, and whether the search came to rest.

    Each round centres on the best state so far, rotates to its natural orbitals, and compares it with the guesses and
    with its neighbours. The search is at rest when the winner's sector has already been a centre.

    Args:
        hamiltonian: The system, in a first guess at its orbitals.
        known: The ground state of a similar system in those orbitals, if any.
        most: The most determinants for one sector.
    """
    model = hamiltonian.model
    guesses = guessed_fillings(model)
    if known is None:
        search = SectorSearch(hamiltonian)
        search.enter(guesses)
        known = search.ranking()[0]
    (best,) = moved_to(hamiltonian, [known], FIRST_LOOK)

    centres: set[Sector] = set()
    while True:
        centres.update(model.equivalents(best.sector))
        for size in _ADAPTATION_SIZES:
            hamiltonian, (best,) = adapted(hamiltonian, [best], size)

        search = SectorSearch(hamiltonian, [best])
        search.enter(guesses, again=True)
        search.enter_neighbours(best)
        if best.sector != search.liquid_sector and search.ranking()[0].sector in centres:
            search.enter_moves(best)
        search.grow_rivals(most)

        ranking = search.ranking()
        came_to_rest = ranking[0].sector in centres
        if came_to_rest or len(centres) > _MOST_CENTRES * len(model.equivalents(best.sector)):
            return hamiltonian, ranking, came_to_rest
        best = ranking[0]
