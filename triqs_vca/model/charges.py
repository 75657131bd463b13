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


def _connected_by_hopping(n_modes: int, monomials: Sequence[Monomial]) -> list[Array]:
    """Return the groups of modes that the one-body terms c+_a c_b among the monomials connect."""
    hops = np.zeros((n_modes, n_modes), bool)
    for monomial in monomials:
        if len(monomial) == 2:
            creator, annihilator = monomial
            hops[creator - 1, -annihilator - 1] = True
    return connected_groups(hops)


class Charges:
    """The conserved particle numbers of a Hamiltonian with the given off-diagonal terms, and their sectors.

    Attributes:
        members: The modes of each species.
        capacity: The number of modes in each species.
        species: The species of each mode.
        lattice: A triangular basis of the integer vectors by which the interaction changes the species' numbers.
    """

    def __init__(self, n_modes: int, monomials: Sequence[Monomial]) -> None:
        self.members = _connected_by_hopping(n_modes, monomials)
        self.capacity = np.array([len(modes) for modes in self.members])
        self.species = np.zeros(n_modes, int)
        for species, modes in enumerate(self.members):
            self.species[modes] = species

        transfers = [np.zeros_like(self.capacity)]  # One row of zeros gives the array a shape if there is no other.
        transfers += [self.change(monomial) for monomial in monomials if len(monomial) > 2]
        self.lattice = echelon_basis(np.unique(transfers, axis=0), len(self.members))
        self._pivots = [int(np.flatnonzero(vector)[0]) for vector in self.lattice]

    def __eq__(self, other: object) -> bool:
        """Tell whether two Hamiltonians have the same sectors."""
        if not isinstance(other, Charges) or not np.array_equal(self.species, other.species):
            return False
        return self._contains(other.lattice) and other._contains(self.lattice)

    def __hash__(self) -> int:
        return hash(self.species.tobytes())

    def _contains(self, vectors: Sequence[Array]) -> bool:
        """Tell whether all these vectors lie in the lattice."""
        return not any(self.reduce(vector).any() for vector in vectors)

    def change(self, monomial: Monomial) -> Array:
        """Return how many particles the monomial adds to each species."""
        codes = np.array(monomial, int)
        species = self.species[np.abs(codes) - 1]
        return np.bincount(species, weights=np.sign(codes), minlength=len(self.members)).astype(int)

    def reduce(self, counts: Array) -> Array:
        """Return the canonical member of the coset of each row of particle numbers.

        Each vector of the lattice is subtracted so often that only a remainder is left at its first non-zero place.
        """
        for vector, pivot in zip(self.lattice, self._pivots):
            multiple = counts[..., pivot, None] // vector[pivot]
            counts = counts - multiple * vector
        return counts

    def sector(self, counts: Array) -> Sector:
        """Return the sector of the states that have these numbers of particles in the species."""
        return tuple(self.reduce(counts).tolist())

    def blocks(self, n_impurity: int) -> list[Array]:
        """Group the impurity modes that carry the same charges: G and Sigma connect no others."""
        one_particle = np.eye(len(self.members), dtype=int)
        charge_of_mode = self.reduce(one_particle[self.species[:n_impurity]])
        same_charge = (charge_of_mode[:, None] == charge_of_mode).all(axis=-1)
        return connected_groups(same_charge)

    def neighbours(self, sector: Sector) -> list[Sector]:
        """Return the sectors that two steps reach, where a step adds a particle, removes one, or does nothing."""
        one_particle = np.eye(len(self.members), dtype=int)
        nothing = np.zeros(len(self.members), int)
        steps = [nothing, *one_particle, *-one_particle]
        changes = np.array([first + second for first, second in combinations_with_replacement(steps, 2)])
        reached = [tuple(counts) for counts in self.reduce(changes + sector).tolist()]
        return list(dict.fromkeys(reached))  # Each once, in this order.

    def sources(self, symmetry: Symmetry) -> Array:
        """Return for each species the one that a symmetry takes to it."""
        first_modes = [modes[0] for modes in self.members]
        return np.argsort(self.species[symmetry.image[first_modes]])

    def equivalents(self, sector: Sector, symmetries: Iterable[Symmetry]) -> list[Sector]:
        """Return the sectors that symmetry gives the same spectrum, this one included."""
        permutations = []
        for symmetry in symmetries:
            source = self.sources(symmetry)
            if np.array_equal(self.capacity[source], self.capacity):
                permutations.append((source, symmetry.particle_hole))

        found = [sector]
        seen = {sector}
        for known in found:  # The list grows until it holds the whole orbit.
            for source, particle_hole in permutations:
                counts = np.array(known)[source]
                if particle_hole:
                    counts = self.capacity - counts
                image = self.sector(counts)
                if image not in seen:
                    seen.add(image)
                    found.append(image)
        return found

    def log_largest_sector(self, capacity: Array) -> float:
        """Estimate ln(states) at half filling if the species had these sizes, by the central limit theorem.

        Over the 2^n states of a species of n modes, the particle number is nearly Gaussian with the variance
        v = (n + 1/2) / 4. Summing these Gaussians over the lattice, whose basis vectors are the rows of B, gives

            states = prod_species 2^n / sqrt(2 pi v) / sqrt(det(B diag(1 / (2 pi v)) B^T)).
        """
        variance = (capacity + 0.5) / 4
        log_states = np.log(2) * capacity.sum() - np.log(2 * np.pi * variance).sum() / 2
        if self.lattice:
            B = np.array(self.lattice)
            _, log_determinant = np.linalg.slogdet(B / (2 * np.pi * variance) @ B.T)
            log_states -= log_determinant / 2
        return float(log_states)
