"""The search for the sector of the ground state.

Selection only ever improves the state that it starts from, so one start can end in a false minimum. Several very
different guesses are therefore followed, and all sectors next to the best. Their spaces grow until the
energies differ by more than truncation can explain.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import combinations_with_replacement, permutations

import numpy as np

from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model
from triqs_vca.engines.selected_ci.orbitals import free_density, natural_orbitals, vectors_of
from triqs_vca.engines.selected_ci.states import ROUGH, States, heaviest, noise, settled, solved, started
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array

FIRST_LOOK = 1000
"""Determinants for each sector that is tried. This holds a whole d shell, whatever its valence."""

_BIAS = 3
"""Second order misses the slow fluctuations of a screened moment, whose state may lie this many corrections lower."""

_NEGLIGIBLE = 0.1
"""An energy whose correction is below this share of the margin for degeneracy needs no larger space."""

_LISTED_MODES = 14
"""The sectors of a cluster with no more modes are listed in full."""

_DOUBLE_STEPS = 6
"""Sectors two particles away are tried for this many of the most promising pairs of single steps."""

_MOST_RIVALS, _MOST_CENTRES, _MOST_PARTNERS = 4, 12, 8


def energy_error(model: Model, *contenders: States) -> float:
    """Return how well the energies of these states are known: the largest second-order correction that they lack."""
    return model.margin + max(-states.corrections[-1] for states in contenders)


def is_clearly_lower(model: Model, states: States, other: States) -> bool:
    """Tell whether a state lies below another by more than the other can still gain."""
    return states.estimate < other.estimate + _BIAS * other.corrections[-1] - model.margin


def _fermi_liquid(model: Model) -> tuple[Array, Array]:
    """Return each species' particle number for a resonance at the Fermi level, and whether its bath is metallic."""
    species = model.charges.species
    counts = np.bincount(species, np.diag(free_density(model, 1.0)).real)
    at_zero = np.abs(model.reference.bath.energies) <= model.margin
    return np.floor(counts + 0.25).astype(int), np.bincount(species[model.size :], at_zero, len(counts)) > 0


def closed_shell(model: Model) -> Sector | None:
    """Return the sector of the Fermi liquid, if every species has a bath level at zero that can screen it."""
    counts, metallic = _fermi_liquid(model)
    return model.charges.sector(counts) if metallic.all() else None


def _guesses(model: Model) -> list[Array]:
    """Return the particle numbers of a Fermi liquid, of the isolated atom, and of a mixture that fits the bath."""
    liquid, metallic = _fermi_liquid(model)
    below = np.bincount(model.charges.species[model.size :], model.reference.bath.energies < -model.margin, len(liquid))
    atom = model.counts(int(model.local_energies.argmin())) + below.astype(int)
    return [liquid, np.where(metallic, liquid, atom), atom]


def _first_space(hamiltonian: Hamiltonian, sector: Sector, fillings: Sequence[Array]) -> Array:
    """Return each configuration of the impurity, with the bath's fullest orbitals making up the particle numbers."""
    model = hamiltonian.model
    if model.n_modes <= _LISTED_MODES:
        space = np.arange(2**model.n_modes)
        return space[(model.charges.reduce(model.counts(space)) == sector).all(axis=1)]
    local, spaces = np.arange(2**model.size), []
    for counts in fillings:
        wanted = counts - model.local_counts
        possible = ((wanted >= 0) & (wanted <= [len(bath) for bath in model.baths])).all(axis=1)
        filled = (np.cumsum([0, *(1 << bath)])[number] for bath, number in zip(model.baths, wanted[possible].T))
        spaces.append(sum(filled, local[possible]))
    space = np.unique(np.concatenate(spaces))
    return heaviest(space, -hamiltonian.diagonal(space), FIRST_LOOK)


class SectorSearch:
    """The lowest state found so far in each of some sectors of the conserved numbers, all in the same orbitals."""

    def __init__(self, hamiltonian: Hamiltonian, known: Sequence[States] = ()) -> None:
        self.hamiltonian, self.model = hamiltonian, hamiltonian.model
        self.closed, self.entries = closed_shell(self.model), list(known)
        self._entry_of = {image: states for states in known for image in self.model.equivalents(states.sector)}

    def _look(self, task: tuple[Sector, list[Array]]) -> States | None:
        if not len(space := _first_space(self.hamiltonian, *task)):
            return None
        diagonal = self.hamiltonian.diagonal(space)
        start = noise(1, len(space)) / (diagonal - diagonal.min() + self.model.coupling) ** 2
        atomic = settled(self.hamiltonian, started(self.hamiltonian, space, start), FIRST_LOOK)
        if atomic.sector != self.closed or not atomic.corrections.any():
            return atomic
        # In so small a space Hund's rule wins too easily. Free electrons have the symmetry of the Fermi liquid.
        free = Hamiltonian(self.model.resonant(), self.hamiltonian.orbitals)
        (liquid,) = moved_to(self.hamiltonian, [settled(free, started(free, space, start), FIRST_LOOK)], FIRST_LOOK)
        return atomic if is_clearly_lower(self.model, atomic, liquid) else liquid

    def enter(self, fillings: Iterable[Array], again: bool = False) -> None:
        """Look at the sectors with these particle numbers, unless an equivalent one is known and not wanted `again`."""
        by_sector, tasks, seen = defaultdict(list), [], set() if again else set(self._entry_of)
        for counts in fillings:
            by_sector[self.model.charges.sector(counts)].append(counts)
        for sector, members in by_sector.items():
            if sector not in seen:
                seen.update(self.model.equivalents(sector))
                tasks.append((sector, members))
        for states in filter(None, spread(self._look, tasks, FIRST_LOOK)):
            known = self._entry_of.get(states.sector)
            if known is None or is_clearly_lower(self.model, states, known):
                self.entries = [entry for entry in self.entries if entry is not known] + [states]
                self._entry_of.update(dict.fromkeys(self.model.equivalents(states.sector), states))

    def _filling(self, states: States) -> Array:
        """Return the particle numbers of a state's leading determinant."""
        return self.model.counts(states.space[np.abs(states.vectors[0]).argmax()])

    def enter_neighbours(self, centre: States) -> None:
        """Look at all sectors with one particle more or less, and at the most promising with two steps."""
        counts = self._filling(centre)
        steps = [sign * step for step in np.eye(len(counts), dtype=int) for sign in (1, -1)]
        self.enter(counts + step for step in steps)
        reached = [(self._entry_of.get(self.model.charges.sector(counts + step)), step) for step in steps]
        singles = [(states.estimate, step) for states, step in reached if states]
        pairs = sorted(combinations_with_replacement(singles, 2), key=lambda pair: pair[0][0] + pair[1][0])
        doubles, seen = [], set(self._entry_of)
        for (_, first), (_, second) in pairs:
            sector = self.model.charges.sector(counts + first + second)
            repeated = np.array_equal(first, second) and self.model.n_modes > _LISTED_MODES
            if sector not in seen and not repeated:
                seen.update(self.model.equivalents(sector))
                doubles.append(counts + first + second)
        self.enter(doubles if self.model.n_modes <= _LISTED_MODES else doubles[:_DOUBLE_STEPS])

    def enter_moves(self, centre: States) -> None:
        """Look at all sectors with one particle moved, from the centre and from each state that may be its equal.

        An open shell has partners there, also where no permutation of the modes leads to them.
        """
        unit, visited = np.eye(len(self.model.baths), dtype=int), set[Sector]()
        while len(visited) < _MOST_PARTNERS:
            equals = (
                s for s in self.entries if abs(s.estimate - centre.estimate) <= energy_error(self.model, s, centre)
            )
            if (states := next((s for s in equals if s.sector not in visited), None)) is None:
                return
            visited.add(states.sector)
            self.enter(self._filling(states) + into - out_of for into, out_of in permutations(unit, 2))

    def ranking(self) -> list[States]:
        """Return the entries, lowest first. A Fermi liquid leads unless another state is clearly below it.

        A polarised state needs fewer determinants than a singlet, so truncation favours it.
        """
        ranked = sorted(self.entries, key=lambda states: states.estimate)
        for k, states in enumerate(ranked):
            if states.sector == self.closed and not is_clearly_lower(self.model, ranked[0], states):
                return [states, *ranked[:k], *ranked[k + 1 :]]
        return ranked

    def run(self, most: int) -> None:
        """Grow the best and its close rivals threefold at a time, up to `most` determinants."""
        size = FIRST_LOOK
        while 3 * size <= most:
            size *= 3
            best, *others = self.ranking()
            reach = 1 if best.sector == self.closed else _BIAS
            close = [s for s in others if s.estimate < best.estimate + reach * energy_error(self.model, s, best)]
            running = [s for s in (best, *close[:_MOST_RIVALS]) if -s.corrections[0] > _NEGLIGIBLE * self.model.margin]
            if not close or not running:
                return
            grown = spread(partial(settled, self.hamiltonian, size=size), running, size)
            self.entries = [s for s in self.entries if not any(s is r for r in running)] + grown


def moved_to(hamiltonian: Hamiltonian, multiplet: Sequence[States], size: int) -> list[States]:
    """Find states again with `size` determinants, after the orbitals or the system have changed a little."""
    return spread(lambda states: settled(hamiltonian, solved(hamiltonian, states, ROUGH), size), multiplet, size)


def adapted(hamiltonian: Hamiltonian, multiplet: Sequence[States], size: int) -> tuple[Hamiltonian, list[States]]:
    """Rotate to the states' natural orbitals, and find them again there."""
    rotated = natural_orbitals(hamiltonian, vectors_of(multiplet))
    return rotated, moved_to(rotated, multiplet, size)


def lowest_sector(hamiltonian: Hamiltonian, known: States | None, most: int) -> tuple[Hamiltonian, list[States], bool]:
    """Return orbitals, the lowest state of each sector tried with the best first, and whether the search came to rest.

    Args:
        hamiltonian: The system, in a first guess at its orbitals.
        known: The ground state of a similar system in those orbitals, if any.
        most: The most determinants for one sector.
    """
    model, guesses = hamiltonian.model, _guesses(hamiltonian.model)
    if known is None:
        search = SectorSearch(hamiltonian)
        search.enter(guesses)
        known = search.ranking()[0]
    (best,), centres = moved_to(hamiltonian, [known], FIRST_LOOK), set[Sector]()
    while True:
        centres.update(model.equivalents(best.sector))
        for size in (FIRST_LOOK, 2 * FIRST_LOOK, FIRST_LOOK):
            hamiltonian, (best,) = adapted(hamiltonian, [best], size)
        search = SectorSearch(hamiltonian, [best])
        search.enter(guesses, again=True)
        search.enter_neighbours(best)
        if best.sector != search.closed and search.ranking()[0].sector in centres:
            search.enter_moves(best)
        search.run(most)
        ranking = search.ranking()
        if ranking[0].sector in centres or len(centres) > _MOST_CENTRES * len(model.equivalents(best.sector)):
            return hamiltonian, ranking, ranking[0].sector in centres
        best = ranking[0]
