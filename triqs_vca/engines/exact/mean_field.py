"""Guesses of the ground state's sector, and lower bounds on the energy of a sector, without diagonalising any."""

import numpy as np
from scipy.special import expit

from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import occupations
from triqs_vca.numerics.linalg import Array

_HARTREE_STEPS = 30
"""The most steps of the Hartree iteration. It need not converge, as any shifts give a valid bound."""

_SETTLED = 0.01
"""The Hartree iteration ends once it reproduces the impurity's occupations this well."""

_SMEARING = 1e-6
"""The temperature of the Fermi function, relative to the energy scale. It leaves a level at zero half filled."""

_ROUND_UP = 1e-6
"""Added to a particle number before rounding, so that round-off does not decide where a half goes."""


def _atomic_energies(reference: Reference, levels: Array) -> tuple[Array, Array]:
    """Return all configurations n of the impurity, and their energies sum_a levels_a n_a + sum_ab U_ab n_a n_b / 2.

    U_ab is the density-density part of the interaction.
    """
    filled = occupations(reference.size)
    per_particle = levels + filled @ reference.atom.repulsion / 2
    return filled, np.sum(per_particle * filled, axis=1)


def atomic_sector(hamiltonian: Hamiltonian) -> Sector:
    """Guess the ground state's sector from the lowest diagonal element, which finds local moments and pairs."""
    reference = hamiltonian.reference
    charges = hamiltonian.basis.charges
    configurations, energies = _atomic_energies(reference, np.diag(reference.levels).real)
    impurity_filling = configurations[energies.argmin()]
    bath_filling = reference.bath.energies < 0
    particle_numbers = np.bincount(charges.species, np.concatenate([impurity_filling, bath_filling]))
    return charges.sector(particle_numbers.astype(int))


def _hartree(reference: Reference) -> tuple[Array, Array]:
    """Iterate shift_a = sum_b U_ab <n_b> roughly to self-consistency, with a mixing that falls from step to step.

    Returns the shift and the occupation of every mode. The bath's shifts are zero.
    """
    size = reference.size
    impurity_filling = np.full(size, 0.5)
    shift = np.zeros(len(reference.one_body))
    for step in range(_HARTREE_STEPS):
        shift[:size] = reference.atom.repulsion @ impurity_filling
        levels, orbitals = np.linalg.eigh(reference.one_body + np.diag(shift))
        fermi_function = expit(-levels / (_SMEARING * reference.scale))
        filling = np.abs(orbitals) ** 2 @ fermi_function
        change = filling[:size] - impurity_filling
        if np.abs(change).max() < _SETTLED:
            break
        impurity_filling += change / (2 + step)
    return shift, filling


class MeanField:
    """H as a one-body Hamiltonian H_0 with rough Hartree shifts, plus a remainder H - H_0 on the impurity.

    Attributes:
        charges: The conserved quantities of H.
        filled: The occupation of each mode in the ground state of H_0.
    """

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        reference = hamiltonian.reference
        self.charges = hamiltonian.basis.charges
        shift, self.filled = _hartree(reference)

        # For each species, the lowest energy that 0, 1, 2, ... particles have in H_0.
        one_body = reference.one_body + np.diag(shift)
        self._lowest_energies = []
        for modes in self.charges.members:
            levels = np.linalg.eigvalsh(one_body[np.ix_(modes, modes)])
            self._lowest_energies.append(np.cumsum([0, *levels]))

        # Each exchange term lowers the remainder by at most the size of its coefficient.
        _, diagonal = _atomic_energies(reference, -shift[: reference.size])
        monomials, coefficients = reference.moves
        exchange = sum(abs(value) for monomial, value in zip(monomials, coefficients) if len(monomial) > 2)
        self._remainder_bound = diagonal.min() - exchange

    def sector(self) -> Sector:
        """Guess the ground state's sector from the particle numbers of the Hartree solution."""
        particle_numbers = np.bincount(self.charges.species, self.filled)
        return self.charges.sector(np.rint(particle_numbers + _ROUND_UP).astype(int))

    def lower_bound(self, sector: Sector) -> float:
        """Return a lower bound on the energies of a sector, by E_min(H) >= E_min(H_0) + E_min(H - H_0).

        It is minus infinity unless the sector fixes the particle number of every species, at a possible value.
        """
        if self.charges.lattice:
            return -np.inf
        hartree_energy = 0.0
        for count, energies in zip(sector, self._lowest_energies):
            if not 0 <= count < len(energies):
                return -np.inf
            hartree_energy += energies[count]
        return float(self._remainder_bound + hartree_energy)
