"""The search for all ground states, across sectors and within them."""

from collections.abc import Sequence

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
"""Sectors that a bound puts this far up are skipped. Nearer ones are solved, so that a small gap is known."""


def degenerate_within(reference: Reference) -> float:
    """Return the largest splitting that is none: round-off, or the precision of the input."""
    return max(DEGENERATE * reference.scale, reference.atom.precision)


def _lowest_of(states: Sequence[State], margin: float) -> list[State]:
    energy = min(state.energy for state in states)
    return [state for state in states if state.energy <= energy + margin]


class _Search:
    """The lowest states found so far, and the sectors that have been looked at."""

    def __init__(self, hamiltonian: Hamiltonian, states: Sequence[State]) -> None:
        self.hamiltonian, self.best = hamiltonian, list(states)
        self.margin = degenerate_within(hamiltonian.reference)
        self.mean_field = MeanField(hamiltonian)
        self.seen = {state.sector for state in states}
        self.energies = [state.energy for state in states]

    @property
    def ceiling(self) -> float:
        return min((state.energy for state in self.best), default=np.inf) + self.margin

    def _equivalents(self, sector: Sector) -> list[Sector]:
        return self.hamiltonian.basis.charges.equivalents(sector, self.hamiltonian.reference.symmetries)

    def _candidate(self, sector: Sector, known: Sequence[State] = ()) -> State:
        """Return the sector's next state; its vector is dropped unless it may be a ground state."""
        state = lowest_state(self.hamiltonian, sector, [state.vector for state in known], ceiling=self.ceiling)
        return state if state.energy <= self.ceiling else state._replace(vector=np.zeros(0))

    def _consider(self, states: Sequence[State]) -> None:
        self.energies += [state.energy for state in states]
        self.best = _lowest_of([*self.best, *states], self.margin)

    def visit(self, sectors: Sequence[Sector]) -> bool:
        """Look at one of each set of equivalent new sectors; return whether there were any."""
        new, clearance = [], _CLEARLY_ABOVE * self.hamiltonian.reference.scale
        for sector in sectors:
            if sector in self.seen or self.mean_field.lower_bound(sector) > self.ceiling + clearance:
                continue
            if self.hamiltonian.basis.space(sector).dimension:
                new.append(sector)
                self.seen.update(self._equivalents(sector))
        for first in range(0, len(new), parallel.team_size()):
            self._consider(parallel.share(self._candidate, new[first : first + parallel.team_size()]))
        return bool(new)

    def descend(self) -> None:
        """Move to neighbouring sectors until none is as low."""
        charges = self.hamiltonian.basis.charges
        while self.visit([near for state in self.best for near in charges.neighbours(state.sector)]):
            pass

    def _multiplet(self, sector: Sector) -> list[State]:
        states = [state for state in self.best if state.sector == sector] or [lowest_state(self.hamiltonian, sector)]
        while (
            not _has_unique_ground_state(self.hamiltonian)
            and len(states) < self.hamiltonian.basis.space(sector).dimension
        ):
            states.append(self._candidate(sector, states))
            if states[-1].energy > self.ceiling:
                break
        return states

    def complete(self) -> None:
        """Add the degenerate partners, in the same sectors and in equivalent ones."""
        sectors = list(dict.fromkeys(image for state in self.best for image in self._equivalents(state.sector)))
        multiplets = parallel.share(self._multiplet, sectors)
        self.best = []
        self._consider([state for multiplet in multiplets for state in multiplet])


def _has_unique_ground_state(hamiltonian: Hamiltonian) -> bool:
    """Tell whether Perron-Frobenius applies: chains that meet through density-density terms only."""
    species = hamiltonian.basis.charges.species[: hamiltonian.reference.size]
    hopping_only = all(len(monomial) == 2 for monomial in hamiltonian.reference.moves.monomials)
    return hopping_only and len(set(species)) == len(species)


def follow(hamiltonian: Hamiltonian, nearby: Sequence[State], keep_all: bool) -> list[State]:
    """Continue the ground states of a slightly different Hamiltonian, without looking for others.

    With `keep_all` they stay one multiplet even if they have split, as a derivative needs.
    """

    def in_sector(sector: Sector) -> list[State]:
        states: list[State] = []
        for start in (state.vector for state in nearby if state.sector == sector):
            states.append(lowest_state(hamiltonian, sector, [state.vector for state in states], start))
        return states

    parts = parallel.share(in_sector, list(dict.fromkeys(state.sector for state in nearby)))
    margin = np.inf if keep_all else degenerate_within(hamiltonian.reference)
    return _lowest_of([state for part in parts for state in part], margin)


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
    ceiling = search.ceiling
    return search.best, min((energy - ceiling for energy in search.energies if energy > ceiling), default=np.inf)
