"""A rough list of all the cluster's states within some T of the lowest.

The walk starts from the atom's low configurations beside the bath's Fermi sea. Each state that it finds well inside the
window proposes its leading determinants, with one particle more or less, to the neighbouring sectors. There the roots
are found from the lowest up, until one lies beyond the window.

One sector stands for all that symmetry makes equal to it. If the total spin is conserved, H + lambda S- S+ leaves just
the member with S_z = S of each multiplet in the window. Truncation would otherwise split the multiplets.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from triqs_vca.engines.selected_ci.bits import packed, unpacked
from triqs_vca.engines.selected_ci.davidson import noise
from triqs_vca.engines.selected_ci.determinants import union_of
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian
from triqs_vca.engines.selected_ci.orbitals import first_orbitals, natural_orbitals
from triqs_vca.engines.selected_ci.sectors import (
    fermi_sea,
    guessed_fillings,
    low_energy_guess,
    with_fullest_bath_orbitals,
)
from triqs_vca.engines.selected_ci.states import SectorStates, heaviest, onto_all
from triqs_vca.engines.selected_ci.thermal.equivalence import Equivalence
from triqs_vca.engines.selected_ci.thermal.sector_orbits import Orbit
from triqs_vca.engines.selected_ci.thermal.thresholds import above, perturbed, solved_apart
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array

_FIRST_THRESHOLD = 0.006
"""The smallest amplitude in the first, short walk, which gives the natural orbitals."""

_TYPICAL_SIZE = 600
"""The threshold of the full walk is scaled so that the ground state has about so many determinants."""

_THRESHOLD_FACTORS = (0.5, 1.5)
"""The bounds on that scaling. A coarser threshold would miss states, and a finer one gains nothing here."""

_FIRST_WINDOW = 3
"""The first walk reaches so many T."""

_WINDOW = 8
"""The full walk reaches so many T. A few percent of the weight lie beyond, and the highest states stand for those."""

_FOR_ORBITALS = 40
"""The natural orbitals are those of so many of the lowest states."""

_UNCERTAIN = 0.04
"""Differences between energies are off by about this share of what truncation takes from each. While states are listed
and picked, the temperature is raised by that much."""

_MISSING = 2.0
"""At these thresholds, a state's exact energy lies about this many second-order corrections below its eigenvalue."""

_HOPELESS = 4.0
"""A sector is given up if its lowest state stays beyond the window with this many second-order corrections."""

_ATOMIC_RANGE = 2.0
"""The bath may reorder the atom's configurations over this many hybridizations, so the walk starts from all those."""

_MOST_ORIGINS = 400
"""The walk starts from at most so many configurations of the atom."""

_FIRST_SPACE = 40
"""The sector of such a configuration starts with so many determinants."""

_LEADING = 10
"""A sector proposes so many of its leading determinants, and `_LEADING_PER_ROOT` more for each root."""

_LEADING_PER_ROOT = 6
"""The further leading determinants that a sector proposes for each of its roots."""

_CHEAPEST_STEP = 0.25
"""A particle more or less costs at least this share of the window, so states nearer to its end propose nothing."""

_GROWN = 1.1
"""Selection in a sector ends when its space would grow by less than this factor."""

_MOST_ROUNDS = 8
"""Selection for a given number of roots ends after so many rounds in any case."""

_MOST_VISITS = 3
"""A sector is searched for further roots at most so many times, when new determinants have been proposed to it."""

_MOST_ROOTS = 96
"""No further roots are sought in a sector that has so many. The list then ends at the highest of them."""

_MOST_SECTORS = 1500
"""Once so many sectors have been tried at the usual effort, no further states propose any. The list then ends early."""


@dataclass(eq=False)
class ListedSector:
    """What the walk knows of one sector.

    Attributes:
        orbit: The sectors that it stands for.
        roots: Its lowest states, the last of which may lie beyond the window; None before the first visit.
        proposed: The determinants that have been proposed since the last visit.
        visits: How often it has been searched.
        proposers: How many of its roots have proposed determinants to their neighbours.
    """

    orbit: Orbit
    roots: SectorStates | None = None
    proposed: list[Array] = field(default_factory=list)
    visits: int = 0
    proposers: int = 0

    @property
    def energies(self) -> Array:
        """The best guess at each root's exact energy."""
        return np.zeros(0) if self.roots is None else rough_energies(self.roots)


def rough_energies(roots: SectorStates) -> Array:
    """Return the best guess at the exact energy of each of some rough states."""
    return roots.energies + _MISSING * roots.corrections


def softened(temperature: float, missing_energy: float) -> float:
    """Return the temperature that also covers the errors of energies from which truncation takes `missing_energy`."""
    return temperature + _UNCERTAIN * missing_energy


class Census:
    """The walk through the sectors.

    Attributes:
        hamiltonian: The system.
        equivalence: The symmetries that are used.
        threshold: The smallest amplitude that is kept.
        window: How far above the lowest state the list is to reach.
        reach: How far it does, which is less if there are too many states.
        lowest: The energy of the lowest state.
        sectors: The sectors that have been proposed, one of each orbit.
    """

    def __init__(
        self, hamiltonian: Hamiltonian, equivalence: Equivalence, threshold: float, window: float, effort: float
    ) -> None:
        self.hamiltonian = hamiltonian
        self.model = hamiltonian.model
        self.equivalence = equivalence
        self.threshold = threshold
        self.window = window
        self.reach = window
        self.lowest = np.inf
        self.sectors: list[ListedSector] = []
        self._listed_for: dict[Sector, ListedSector] = {}
        self._most_sectors = effort * _MOST_SECTORS
        self._most_roots = int(effort**0.5 * _MOST_ROOTS)
        self._walk()

    def inside(self) -> list[tuple[ListedSector, int]]:
        """Return each state up to the list's reach, as its sector and the number of its root."""
        limit = self.lowest + self.reach + self.model.margin
        states = []
        for listed in self.sectors:
            states += [(listed, int(root)) for root in np.flatnonzero(listed.energies <= limit)]
        return states

    @property
    def soft_temperature(self) -> float:
        """The temperature of which the window is the usual multiple."""
        return self.window / _WINDOW

    @property
    def gap(self) -> float:
        """The distance from the lowest state to the next that is not its image, or infinity if none was met."""
        energies = np.sort(np.concatenate([listed.energies for listed in self.sectors]))
        return float(energies[1] - energies[0]) if len(energies) > 1 else np.inf

    def _propose(self, sector: Sector, determinants: Array) -> None:
        """Hand some determinants of a sector to the one that stands for it."""
        if self.equivalence.twice_S(sector) < 0:
            return
        listed = self._listed_for.get(sector)
        if listed is None:
            listed = ListedSector(self.equivalence.orbit(sector))
            self.sectors.append(listed)
            self._listed_for.update(dict.fromkeys(listed.orbit.images, listed))
        if not self._is_open(listed):
            return
        if sector != listed.orbit.sector:
            relabel = self.hamiltonian.relabelling(listed.orbit.way_back(sector))
            assert relabel is not None
            determinants = relabel(determinants)
        listed.proposed.append(determinants)

    def _is_open(self, listed: ListedSector) -> bool:
        """Tell whether a sector is new, or may have further roots inside the window."""
        if listed.visits == 0:
            return True
        return listed.visits < _MOST_VISITS and listed.energies.min() < self.lowest + self.reach

    def _propose_origins(self) -> None:
        """Start from the Fermi liquid, and from the atom's low configurations beside the Fermi sea."""
        model = self.model
        excitation_energies = model.local_energies - model.local_energies.min()
        low = np.argsort(excitation_energies, kind="stable")[:_MOST_ORIGINS]
        low = low[excitation_energies[low] <= self.window + _ATOMIC_RANGE * model.coupling]

        for filling in [*guessed_fillings(model), *(model.local_counts[low] + fermi_sea(model))]:
            sector = model.charges.sector(filling)
            listed = self._listed_for.get(sector)
            if listed is not None and listed.orbit.sector != sector:
                continue
            space = with_fullest_bath_orbitals(model, filling)
            if len(space) > 0:
                self._propose(sector, heaviest(space, -self.hamiltonian.diagonal(space), _FIRST_SPACE))

    def _neighbours(self, roots: SectorStates, chosen: Array) -> Iterator[tuple[Sector, Array]]:
        """Yield each sector that is one particle away, with the determinants that promise most for the chosen roots.

        A leading determinant of weight p gives one of energy E the score p / (E - min E + hybridization / 2)^2.
        """
        model = self.model
        weights = np.max(np.abs(roots.vectors[chosen]) ** 2, axis=0)
        count = _LEADING + _LEADING_PER_ROOT * len(chosen)
        leading = np.argsort(-weights)[:count]
        occupied = unpacked(roots.space[leading], model.n_modes)
        determinants = packed(occupied[:, None] ^ np.eye(model.n_modes, dtype=int))
        energies = self.hamiltonian.diagonal(determinants.ravel()).reshape(determinants.shape)

        one_particle = np.eye(len(model.baths), dtype=int)
        for species, modes in enumerate(model.charges.members):
            for change in (1, -1):
                rows, columns = np.nonzero(occupied[:, modes] == (change < 0))
                if len(rows) == 0:
                    continue
                own_energies = energies[rows, modes[columns]]
                scores = weights[leading[rows]] / (own_energies - own_energies.min() + model.coupling / 2) ** 2
                sector = model.charges.sector(roots.sector + change * one_particle[species])
                yield sector, heaviest(determinants[rows, modes[columns]], scores, count)

    def _selected(self, hamiltonian: Hamiltonian, guesses: SectorStates, limit: float) -> SectorStates:
        """Return as many roots as there are guesses, in the determinants that they need."""
        for round_number in range(_MOST_ROUNDS):
            roots = solved_apart(hamiltonian, guesses, self.threshold)
            roots, first_order = perturbed(hamiltonian, roots, self.threshold)
            guesses = above(roots, first_order, self.threshold)
            is_hopeless = np.min(roots.energies + _HOPELESS * roots.corrections) > limit
            if round_number > 0 and (is_hopeless or len(guesses.space) < _GROWN * len(roots.space)):
                break
        return roots

    def _visit(self, listed: ListedSector) -> SectorStates:
        """Return a sector's roots up to the first beyond the window. They are sought half as many more at a time."""
        sector = listed.orbit.sector
        hamiltonian = self.equivalence.penalised(self.hamiltonian, sector, self.window)
        limit = self.lowest + self.reach
        roots = listed.roots
        while True:
            known = []
            if roots is not None:
                known = [(roots.space, vector) for vector in roots.vectors[rough_energies(roots) <= limit]]
            space = np.sort(union_of([*listed.proposed, *([] if roots is None else [roots.space])]))
            n_new = min(1 + len(known) // 2, len(space) - len(known))
            new = low_energy_guess(hamiltonian, space, noise(len(known) + n_new, len(space))[:n_new])
            vectors = onto_all(space, [*known, (space, new)])
            unknown = np.zeros(len(vectors))
            roots = self._selected(hamiltonian, SectorStates(sector, space, vectors, unknown, unknown), limit)

            energies = rough_energies(roots)
            limit = min(limit, energies.min() + self.reach)
            if energies.max() > limit or len(energies) <= len(known) or len(energies) >= self._most_roots:
                return roots

    def _visit_all(self, pending: Sequence[ListedSector]) -> None:
        """Search the sectors that have new proposals, and note the lowest energy and where the list must end."""
        for listed, roots in zip(pending, spread(self._visit, pending, _TYPICAL_SIZE)):
            listed.roots = roots
            listed.proposed = []
            listed.visits += 1
            self.lowest = min(self.lowest, listed.energies.min())
        for listed in pending:
            if len(listed.energies) >= self._most_roots:
                self.reach = min(self.reach, listed.energies.max() - self.lowest)

    def _propose_neighbours(self) -> None:
        """Let the states that have not yet done so propose determinants, the lowest first."""
        step = _CHEAPEST_STEP * self.window
        limit = self.lowest + max(self.reach - step, self.model.margin)
        ready = []
        for listed in self.sectors:
            chosen = np.flatnonzero(listed.energies <= limit)
            if len(chosen) > listed.proposers:
                ready.append((listed.energies.min(), listed, chosen))

        for energy, listed, chosen in sorted(ready, key=lambda entry: entry[0]):
            if len(self.sectors) > self._most_sectors:
                self.reach = min(self.reach, energy - self.lowest + step)
                return
            assert listed.roots is not None
            listed.proposers = len(chosen)
            for sector, determinants in self._neighbours(listed.roots, chosen):
                self._propose(sector, determinants)

    def _walk(self) -> None:
        """Visit sectors and let them propose others, until nothing new is proposed."""
        self._propose_origins()
        first, *others = self.sectors
        self._visit_all([first])  # Its energy lets most of the others be given up early.
        pending = others
        while True:
            self._visit_all(pending)
            self._propose_neighbours()
            pending = [listed for listed in self.sectors if listed.proposed]
            if not pending:
                return


def _adapted_orbitals(census: Census) -> Hamiltonian:
    """Return the Hamiltonian in the natural orbitals of the lowest states.

    An excited state needs its own orbitals as much as the ground state does, so the weights fall only by e^2 over the
    window.
    """
    lowest_first = sorted(census.inside(), key=lambda state: state[0].energies[state[1]])
    vectors = []
    for listed, number in lowest_first[:_FOR_ORBITALS]:
        assert listed.roots is not None
        excitation = (listed.energies[number] - census.lowest) / census.window
        amplitude = np.sqrt(census.equivalence.copies(listed.orbit)) * np.exp(-excitation)
        vectors.append((listed.roots.space, amplitude * listed.roots.vectors[number]))
    return natural_orbitals(census.hamiltonian, vectors)


def take_census(equivalence: Equivalence, temperature: float, effort: float) -> Census:
    """List the thermal states. A first, short walk gives the orbitals, the threshold, and the energies' error."""
    model = equivalence.model
    first_window = _FIRST_WINDOW * softened(temperature, model.coupling)
    first = Census(first_orbitals(model), equivalence, _FIRST_THRESHOLD, first_window, effort)

    ground = min(first.sectors, key=lambda listed: listed.energies.min()).roots
    assert ground is not None
    size = np.sum(np.abs(ground.vectors[0]) > _FIRST_THRESHOLD)
    threshold = _FIRST_THRESHOLD * np.clip(size / _TYPICAL_SIZE, *_THRESHOLD_FACTORS)
    window = _WINDOW * softened(temperature, _MISSING * ground.largest_correction)
    return Census(_adapted_orbitals(first), equivalence, threshold, window, effort)
