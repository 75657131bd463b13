"""The search for all ground states, across the sectors of conserved charges and within them.

It starts from the sectors that the Hartree approximation and the atomic limit suggest, walks to neighbouring sectors
until none is as low, and then adds the degenerate partners of what it has found.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from triqs_vca.engines.exact.eigensolver import State, lowest_state
from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.engines.exact.mean_field import MeanField, atomic_sector
from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Sector
from triqs_vca.numerics import parallel

DEGENERATE = 1e-10
"""Energies this close, relative to the energy scale, are equal: above round-off, below any resolved Kondo scale."""

_CLEARLY_ABOVE = 0.02
"""A sector is skipped if its lower bound lies this far above the best energy, relative to the energy scale. Nearer ones
are solved, so that a small gap is known."""


def degenerate_within(reference: Reference) -> float:
    """Return the energy within which states count as degenerate: round-off, or the precision of the input."""
    return max(DEGENERATE * reference.scale, reference.atom.precision)


def excitation_floor(reference: Reference) -> float:
    """Return a small shift that makes H - E + shift positive, for the energy E of any of the ground states."""
    return 2 * degenerate_within(reference)


def _lowest_of(states: Sequence[State], margin: float) -> list[State]:
    """Return the states that lie within `margin` of the lowest."""
    energy = min(state.energy for state in states)
    return [state for state in states if state.energy <= energy + margin]


def _distinct(sectors: Iterable[Sector]) -> list[Sector]:
    """Return each sector once, in the order of their first appearance."""
    return list(dict.fromkeys(sectors))


def _has_unique_ground_state(hamiltonian: Hamiltonian) -> bool:
    """Tell whether the Perron-Frobenius theorem makes the lowest state of each sector unique.

    It does if each impurity mode has a chain of its own, and the chains meet through density-density terms only.
    """
    species = hamiltonian.basis.charges.species[: hamiltonian.reference.size]
    separate_chains = len(set(species)) == len(species)
    hopping_only = all(len(monomial) == 2 for monomial in hamiltonian.reference.moves.monomials)
    return hopping_only and separate_chains


class _Search:
    """The progress of a search for the ground states.

    Attributes:
        hamiltonian: The system.
        best: The lowest states found so far.
        margin: The energy within which states count as degenerate.
        mean_field: The Hartree approximation, which bounds the energy of a sector from below.
        seen: The sectors that have been looked at, and those that symmetry makes equivalent to them.
        energies: The energies of all states that were met.
    """

    def __init__(self, hamiltonian: Hamiltonian, states: Sequence[State]) -> None:
        self.hamiltonian = hamiltonian
        self.best = list(states)
        self.margin = degenerate_within(hamiltonian.reference)
        self.mean_field = MeanField(hamiltonian)
        self.seen = {state.sector for state in states}
        self.energies = [state.energy for state in states]

    @property
    def ceiling(self) -> float:
        """The energy above which a state cannot be a ground state."""
        return min((state.energy for state in self.best), default=np.inf) + self.margin

    @property
    def gap(self) -> float:
        """The distance from the ceiling to the next state that was met, or infinity."""
        ceiling = self.ceiling
        return min((energy - ceiling for energy in self.energies if energy > ceiling), default=np.inf)

    def _equivalents(self, sector: Sector) -> list[Sector]:
        """Return the sectors that symmetry gives the same spectrum, this one included."""
        return self.hamiltonian.basis.charges.equivalents(sector, self.hamiltonian.reference.symmetries)

    def _candidate(self, sector: Sector, known: Sequence[State] = ()) -> State:
        """Return the sector's next state after the `known` ones, without its vector unless it may be a ground state."""
        known_vectors = [state.vector for state in known]
        state = lowest_state(self.hamiltonian, sector, known_vectors, ceiling=self.ceiling)
        if state.energy <= self.ceiling:
            return state
        return state._replace(vector=np.zeros(0))

    def _consider(self, states: Sequence[State]) -> None:
        """Note the energies of new states, and keep the lowest of them and of the best so far."""
        self.energies += [state.energy for state in states]
        self.best = _lowest_of([*self.best, *states], self.margin)

    def visit(self, sectors: Sequence[Sector]) -> bool:
        """Find the lowest state in one of each set of equivalent new sectors; return whether there were any."""
        clearance = _CLEARLY_ABOVE * self.hamiltonian.reference.scale
        new = []
        for sector in sectors:
            if sector in self.seen or self.mean_field.lower_bound(sector) > self.ceiling + clearance:
                continue
            if self.hamiltonian.basis.space(sector).dimension:
                new.append(sector)
                self.seen.update(self._equivalents(sector))
        n_ranks = parallel.team_size()
        for first in range(0, len(new), n_ranks):  # One sector for each rank, so that the ceiling falls in between.
            candidates = parallel.share(self._candidate, new[first : first + n_ranks])
            self._consider(candidates)
        return bool(new)

    def descend(self) -> None:
        """Move to neighbouring sectors, up to two particles away, until none is as low."""
        charges = self.hamiltonian.basis.charges
        while True:
            neighbours = []
            for state in self.best:
                neighbours += charges.neighbours(state.sector)
            if not self.visit(neighbours):
                return

    def _multiplet(self, sector: Sector) -> list[State]:
        """Return a sector's lowest states. If they may be degenerate, go on until one lies above the ceiling."""
        states = [state for state in self.best if state.sector == sector]
        if not states:
            states.append(lowest_state(self.hamiltonian, sector))
        if _has_unique_ground_state(self.hamiltonian):
            return states
        while len(states) < self.hamiltonian.basis.space(sector).dimension:
            states.append(self._candidate(sector, states))
            if states[-1].energy > self.ceiling:
                break
        return states

    def complete(self) -> None:
        """Add the degenerate partners of the best states, in the same sectors and in equivalent ones."""
        sectors = []
        for state in self.best:
            sectors += self._equivalents(state.sector)
        states = []
        for multiplet in parallel.share(self._multiplet, _distinct(sectors)):
            states += multiplet
        self.best = []
        self._consider(states)


def follow(hamiltonian: Hamiltonian, nearby: Sequence[State], keep_all: bool) -> list[State]:
    """Continue the ground states of a slightly different Hamiltonian, without looking for others.

    Args:
        hamiltonian: The system.
        nearby: The other Hamiltonian's ground states, which are the first guesses.
        keep_all: Whether they stay one multiplet even if they have split, as a derivative needs.
    """

    def in_sector(sector: Sector) -> list[State]:
        states: list[State] = []
        for guess in nearby:
            if guess.sector == sector:
                known = [state.vector for state in states]
                states.append(lowest_state(hamiltonian, sector, known, start=guess.vector))
        return states

    sectors = _distinct(state.sector for state in nearby)
    followed = []
    for states in parallel.share(in_sector, sectors):
        followed += states
    margin = np.inf if keep_all else degenerate_within(hamiltonian.reference)
    return _lowest_of(followed, margin)


def ground_states(
    hamiltonian: Hamiltonian, known: Sequence[State] = (), hints: Sequence[Sector] = ()
) -> tuple[list[State], float]:
    """Return an orthonormal basis of the ground multiplet, and the gap to the next state that the search met.

    Args:
        hamiltonian: The system.
        known: Eigenstates that may be ground states.
        hints: Further sectors to look at.
    """
    search = _Search(hamiltonian, known)
    search.visit([*hints, search.mean_field.sector()])
    search.visit([atomic_sector(hamiltonian)])
    search.descend()
    search.complete()
    return search.best, search.gap
