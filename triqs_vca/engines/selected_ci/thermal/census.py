"""A rough list of all the cluster's states within some T of the lowest.

The walk starts from the atom's low states beside the bath's Fermi sea. Each state that it finds well inside the
window proposes its leading determinants, with one particle more or less, to the neighbouring sectors. There the roots
are found from the lowest up, until one lies beyond the window.

One sector stands for all that symmetry makes equal to it. If the total spin is conserved, H + lambda S- S+ leaves just
the member with S_z = S of each multiplet in the window. Truncation would otherwise split the multiplets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from triqs_vca.engines.selected_ci.davidson import noise
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian
from triqs_vca.engines.selected_ci.merging import SparseVector, union_of
from triqs_vca.engines.selected_ci.orbitals import first_orbitals, natural_orbitals
from triqs_vca.engines.selected_ci.sectors import low_energy_guess
from triqs_vca.engines.selected_ci.states import SectorStates, onto_all
from triqs_vca.engines.selected_ci.thermal.equivalence import Equivalence
from triqs_vca.engines.selected_ci.thermal.proposals import neighbours, origins
from triqs_vca.engines.selected_ci.thermal.sector_orbits import Orbit
from triqs_vca.engines.selected_ci.thermal.thresholds import above, perturbed, solved_apart
from triqs_vca.engines.selected_ci.workers import spread
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array

_THRESHOLD = 0.008
"""The smallest amplitude that is kept, which gives a state of a d shell some hundred determinants."""

_RESIDUAL = 2 * _THRESHOLD
"""The residual of a root, in units of the hybridization."""

_FIRST_WINDOW = 3
"""The first walk reaches so many T."""

_FIRST_SHARE = 0.1
"""The first walk may take this share of the work."""

_WINDOW = 8
"""The full walk reaches so many T. A few percent of the weight lie beyond, and the highest states stand for those."""

_FOR_ORBITALS = 40
"""The natural orbitals are those of so many of the lowest states."""

_UNCERTAIN = 0.04
"""Differences between energies are off by about this share of what truncation takes from each. While states are listed
and picked, the temperature is raised by that much."""

_MISSING = 2.0
"""At these thresholds, a state's exact energy lies about this many second-order corrections below its eigenvalue."""

_CHEAPEST_STEP = 0.25
"""A particle more or less costs at least this share of the window, so states nearer to its end propose nothing."""

_GROWN = 1.1
"""Selection in a sector ends when its space would grow by less than this factor."""

_MOST_ROUNDS = 8
"""Selection for a given number of roots ends after so many rounds in any case."""

_MOST_CHECKS = 2
"""A sector whose roots reach beyond the window is searched at most so many times more, if it gets new proposals."""

_MORE_ROOTS = 2
"""Each visit to a sector seeks one more root, and one for every so many that it has inside the window."""

_OVERHEAD = 1000
"""A root costs as much as its sector's determinants and so many more, for the sectors that are tried in vain."""

_MOST_WORK = 6e5
"""At the usual effort, the list ends early where the costs of its roots add up to this. That takes some seconds."""


@dataclass(eq=False)
class ListedSector:
    """What the walk knows of one sector.

    Attributes:
        orbit: The sectors that it stands for.
        copies: How many states of the cluster each of its roots stands for.
        roots: Its lowest states, the last of which may lie beyond the window; None before the first visit.
        proposed: All determinants that have been proposed. Those that no root needs yet may belong to the next.
        has_news: Whether any have been proposed since the last visit.
        checks: How often it has been searched after its roots had reached beyond the window.
        is_exhausted: Whether a search has found no further root at all.
        proposers: How many of its roots have proposed determinants to their neighbours.
    """

    orbit: Orbit
    copies: int
    roots: SectorStates | None = None
    proposed: list[Array] = field(default_factory=list)
    has_news: bool = False
    checks: int = 0
    is_exhausted: bool = False
    proposers: int = 0

    @property
    def size(self) -> int:
        """The number of determinants that the roots share."""
        return 0 if self.roots is None else len(self.roots.space)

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
        window: How far above the lowest state the list is to reach.
        reach: How far it does, which is less if there are too many states.
        lowest: The energy of the lowest state.
        sectors: The sectors that have been proposed, one of each orbit.
    """

    threshold = _THRESHOLD

    def __init__(self, hamiltonian: Hamiltonian, equivalence: Equivalence, window: float, effort: float) -> None:
        self.hamiltonian = hamiltonian
        self.model = hamiltonian.model
        self.equivalence = equivalence
        self.window = window
        self.reach = window
        self.lowest = np.inf
        self.sectors: list[ListedSector] = []
        self._listed_for: dict[Sector, ListedSector] = {}
        self._most_work = effort * _MOST_WORK
        self._walk()

    @property
    def limit(self) -> float:
        """The energy at which the list ends."""
        return self.lowest + self.reach + self.model.margin

    def inside(self) -> list[tuple[ListedSector, int]]:
        """Return each state up to the list's reach, as its sector and the number of its root."""
        states = []
        for listed in self.sectors:
            states += [(listed, int(root)) for root in np.flatnonzero(listed.energies <= self.limit)]
        return states

    def spectrum(self) -> tuple[Array, Array]:
        """Return for each state `inside` how many it stands for, and its energy."""
        inside = self.inside()
        copies = np.array([listed.copies for listed, _ in inside])
        return copies, np.array([listed.energies[number] for listed, number in inside])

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
            orbit = self.equivalence.orbit(sector)
            listed = ListedSector(orbit, self.equivalence.copies(orbit))
            self.sectors.append(listed)
            self._listed_for.update(dict.fromkeys(listed.orbit.images, listed))
        if not self._is_open(listed):
            return
        if sector != listed.orbit.sector:
            relabel = self.hamiltonian.relabelling(listed.orbit.way_back(sector))
            assert relabel is not None
            determinants = relabel(determinants)
        listed.proposed.append(determinants)
        listed.has_news = True

    def _is_open(self, listed: ListedSector) -> bool:
        """Tell whether a sector is new, or may have further roots inside the window."""
        if listed.roots is None or self._is_unfinished(listed):
            return True
        return listed.checks < _MOST_CHECKS and listed.energies.min() <= self.limit

    def _is_unfinished(self, listed: ListedSector) -> bool:
        """Tell whether all known roots of a sector lie inside the window, and there may be more."""
        return not listed.is_exhausted and listed.energies.max(initial=-np.inf) <= self.limit

    def _selected(self, hamiltonian: Hamiltonian, guesses: SectorStates) -> SectorStates:
        """Return as many roots as there are guesses, in the determinants that they need."""
        for round_number in range(_MOST_ROUNDS):
            roots = solved_apart(hamiltonian, guesses, _RESIDUAL)
            roots, first_order = perturbed(hamiltonian, roots, _THRESHOLD)
            guesses = above(roots, first_order, _THRESHOLD)
            has_settled = len(guesses.space) < _GROWN * len(roots.space)
            if round_number > 0 and has_settled:
                break
        return roots

    def _from_noise(
        self, hamiltonian: Hamiltonian, sector: Sector, spaces: Sequence[Array], known: list[SparseVector], n_new: int
    ) -> SectorStates:
        """Return some `known` roots and up to `n_new` more, which start as noise in the union of some spaces."""
        space = np.sort(union_of(spaces))
        n_new = min(n_new, len(space) - len(known))
        new = low_energy_guess(hamiltonian, space, noise(len(known) + n_new, len(space))[:n_new])
        vectors = onto_all(space, [*known, (space, new)])
        unknown = np.zeros(len(vectors))
        return self._selected(hamiltonian, SectorStates(sector, space, vectors, unknown, unknown))

    def _vectors_inside(self, roots: SectorStates) -> list[SparseVector]:
        """Return those of some roots that lie inside the window."""
        return [(roots.space, vector) for vector in roots.vectors[rough_energies(roots) <= self.limit]]

    def _stranger(self, hamiltonian: Hamiltonian, roots: SectorStates, proposed: Array) -> SectorStates | None:
        """Return a state inside the window that has little in common with a sector's roots, if one is found.

        An Ising moment that points the other way is one. Beside the roots it would lose, since the space holds their
        correlations and not its own. So it is grown alone, from the proposed determinants that the roots do not need.
        """
        unused = proposed[~np.isin(proposed, roots.space)]
        if len(unused) == 0:
            return None
        lowest_diagonal = hamiltonian.diagonal(roots.space).min()
        if hamiltonian.diagonal(unused).min() > lowest_diagonal + self.window:
            return None
        state = self._from_noise(hamiltonian, roots.sector, [unused], [], 1)
        weight_outside = np.abs(state.vectors[0]) ** 2 @ ~np.isin(state.space, roots.space)
        return state if weight_outside > 1 / 2 and rough_energies(state)[0] <= self.limit else None

    def _visit(self, listed: ListedSector) -> SectorStates:
        """Return a sector's roots inside the window and a few more, which are sought from noise."""
        sector = listed.orbit.sector
        hamiltonian = self.equivalence.penalised(self.hamiltonian, sector, self.window)
        proposed = union_of(listed.proposed)
        spaces = [proposed]
        known = []
        if listed.roots is not None:
            spaces.append(listed.roots.space)
            known = self._vectors_inside(listed.roots)
        n_new = 1 + len(known) // _MORE_ROOTS
        roots = self._from_noise(hamiltonian, sector, spaces, known, n_new)
        if rough_energies(roots).max() <= self.limit:
            return roots

        stranger = self._stranger(hamiltonian, roots, proposed)
        if stranger is None:
            return roots
        known = self._vectors_inside(roots) + self._vectors_inside(stranger)
        return self._from_noise(hamiltonian, sector, [roots.space, stranger.space], known, 0)

    def _visit_all(self, pending: Sequence[ListedSector]) -> None:
        """Search some sectors, and note the lowest energy."""
        results = spread(self._visit, pending, 0)  # Threads would only wait for the interpreter, so ranks alone share.
        for listed, roots in zip(pending, results):
            is_unfinished = self._is_unfinished(listed)
            listed.checks += not is_unfinished
            listed.is_exhausted = is_unfinished and len(roots.energies) <= len(listed.energies)
            listed.roots = roots
            listed.has_news = False
        self.lowest = min(listed.energies.min(initial=np.inf) for listed in self.sectors)

    def _shorten(self) -> None:
        """Let the list end early if the roots below its end already take all the work that is allowed."""
        visited = [listed for listed in self.sectors if listed.roots is not None]
        energies = np.concatenate([listed.energies for listed in visited])
        costs = np.concatenate([np.full(len(listed.energies), listed.size + _OVERHEAD) for listed in visited])
        order = np.argsort(energies)
        is_too_much = np.cumsum(costs[order]) > self._most_work
        if is_too_much.any():
            self.reach = min(self.reach, energies[order][is_too_much][0] - self.lowest)

    def _propose_neighbours(self) -> None:
        """Let the states well inside the window propose determinants, unless they have done so."""
        limit = max(self.limit - _CHEAPEST_STEP * self.window, self.lowest + self.model.margin)
        for listed in list(self.sectors):
            chosen = np.flatnonzero(listed.energies <= limit)
            if len(chosen) > listed.proposers:
                assert listed.roots is not None
                listed.proposers = len(chosen)
                for sector, determinants in neighbours(self.hamiltonian, listed.roots, chosen):
                    self._propose(sector, determinants)

    def _walk(self) -> None:
        """Visit sectors and let them propose others, until nothing is left to do."""
        for sector, determinants in origins(self.hamiltonian, self.window):
            self._propose(sector, determinants)
        first, *pending = self.sectors
        self._visit_all([first])  # Its energy lets most of the others be given up early.
        while True:
            self._visit_all(pending)
            self._shorten()
            self._propose_neighbours()
            pending = [listed for listed in self.sectors if listed.has_news or self._is_unfinished(listed)]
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
        amplitude = np.sqrt(listed.copies) * np.exp(-excitation)
        vectors.append((listed.roots.space, amplitude * listed.roots.vectors[number]))
    return natural_orbitals(census.hamiltonian, vectors)


def take_census(equivalence: Equivalence, temperature: float, effort: float) -> Census:
    """List the thermal states. A first, short walk gives the orbitals, and how rough the energies are."""
    model = equivalence.model
    first_window = _FIRST_WINDOW * softened(temperature, model.coupling)
    first = Census(first_orbitals(model), equivalence, first_window, _FIRST_SHARE * effort)
    ground = min(first.sectors, key=lambda listed: listed.energies.min()).roots
    assert ground is not None
    window = _WINDOW * softened(temperature, _MISSING * ground.largest_correction)
    return Census(_adapted_orbitals(first), equivalence, window, effort)
