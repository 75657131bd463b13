"""Conserved quantities, read off the Hamiltonian's terms.

Modes that hopping connects form a species. The interaction moves particles between species by
certain integer vectors, so the species' particle numbers are conserved up to the lattice that
those span. A sector is one coset of the lattice. This covers N, S_z, the numbers of each orbital
and the orbital parities of a Kanamori interaction alike.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement

import numpy as np

from triqs_vca.model.symmetry import Symmetry
from triqs_vca.model.terms import Monomial
from triqs_vca.numerics.linalg import Array, connected_groups, echelon_basis

Sector = tuple[int, ...]
"""Particle numbers of the species, reduced to the canonical member of their coset."""


class Charges:
    """The sectors of a Hamiltonian with the given off-diagonal terms."""

    def __init__(self, n_modes: int, monomials: Sequence[Monomial]) -> None:
        hops = np.zeros((n_modes, n_modes), bool)
        for monomial in monomials:
            if len(monomial) == 2:
                hops[monomial[0] - 1, -monomial[1] - 1] = True
        self.members = connected_groups(hops)
        self.capacity = np.array([len(modes) for modes in self.members])
        self.species = np.zeros(n_modes, int)
        for species, modes in enumerate(self.members):
            self.species[modes] = species
        changes = [np.zeros_like(self.capacity)] + [self.change(m) for m in monomials if len(m) > 2]
        self.lattice = echelon_basis(np.unique(changes, axis=0), len(self.members))
        self._pivots = [int(np.flatnonzero(vector)[0]) for vector in self.lattice]

    def __eq__(self, other: object) -> bool:
        """Tell whether two Hamiltonians have the same sectors."""
        if not isinstance(other, Charges) or not np.array_equal(self.species, other.species):
            return False
        return not any(a.reduce(vector).any() for a, b in ((self, other), (other, self)) for vector in b.lattice)

    def __hash__(self) -> int:
        return hash(self.species.tobytes())

    def change(self, monomial: Monomial) -> Array:
        """Return how many particles the monomial adds to each species."""
        codes = np.array(monomial, int)
        return np.bincount(self.species[np.abs(codes) - 1], np.sign(codes), len(self.members)).astype(int)

    def reduce(self, counts: Array) -> Array:
        """Return the canonical member of the coset of each row."""
        for vector, pivot in zip(self.lattice, self._pivots):
            counts = counts - (counts[..., pivot, None] // vector[pivot]) * vector
        return counts

    def sector(self, counts: Array) -> Sector:
        return tuple(self.reduce(counts).tolist())

    def blocks(self, n_impurity: int) -> list[Array]:
        """Group the impurity modes that carry the same charges: G and Sigma connect no others."""
        charge = self.reduce(np.eye(len(self.members), dtype=int)[self.species[:n_impurity]])
        return connected_groups((charge[:, None] == charge).all(axis=-1))

    def neighbours(self, sector: Sector) -> list[Sector]:
        """Return the sectors that adding, removing or moving up to two particles reaches."""
        unit = np.eye(len(self.members), dtype=int)
        steps = [0 * unit[0], *unit, *-unit]
        counts = np.array([a + b for a, b in combinations_with_replacement(steps, 2)]) + sector
        return list(dict.fromkeys(map(tuple, self.reduce(counts).tolist())))

    def equivalents(self, sector: Sector, symmetries: Iterable[Symmetry]) -> list[Sector]:
        """Return the sectors that symmetry gives the same spectrum, this one included."""
        first = [modes[0] for modes in self.members]
        maps = [(np.argsort(self.species[s.image[first]]), s.particle_hole) for s in symmetries]
        maps = [
            (source, particle_hole)
            for source, particle_hole in maps
            if np.array_equal(self.capacity[source], self.capacity)
        ]
        found, seen = [sector], {sector}
        for known in found:
            for source, particle_hole in maps:
                counts = np.array(known)[source]
                if (image := self.sector(self.capacity - counts if particle_hole else counts)) not in seen:
                    seen.add(image)
                    found.append(image)
        return found

    def log_largest_sector(self, capacity: Array) -> float:
        """Estimate ln(states) at half filling if the species had these sizes, by the central limit theorem."""
        variance = (capacity + 0.5) / 4
        log_states = np.log(2) * capacity.sum() - np.log(2 * np.pi * variance).sum() / 2
        if self.lattice:
            basis = np.array(self.lattice)
            log_states -= np.linalg.slogdet(basis / (2 * np.pi * variance) @ basis.T)[1] / 2
        return float(log_states)
