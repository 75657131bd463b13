"""What can be said about the sectors without diagonalising them."""

import numpy as np
from scipy.special import expit

from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import occupations
from triqs_vca.numerics.linalg import Array

_HARTREE_STEPS = 30


def _atomic_energies(reference: Reference, levels: Array) -> tuple[Array, Array]:
    """Return all configurations of the impurity, and their density-density energies with the given levels."""
    filled = occupations(reference.size)
    return filled, np.sum((levels + filled @ reference.atom.repulsion / 2) * filled, axis=1)


def atomic_sector(hamiltonian: Hamiltonian) -> Sector:
    """Guess the ground state's sector from the lowest diagonal element, which finds local moments and pairs."""
    reference, charges = hamiltonian.reference, hamiltonian.basis.charges
    filled, energies = _atomic_energies(reference, np.diag(reference.levels).real)
    filling = np.concatenate([filled[energies.argmin()], reference.bath.energies < 0])
    return charges.sector(np.bincount(charges.species, filling).astype(int))


class MeanField:
    """H as a one-body Hamiltonian with rough Hartree shifts, plus a remainder on the impurity."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        reference, self.charges = hamiltonian.reference, hamiltonian.basis.charges
        size = reference.size
        filling, shift = np.full(size, 0.5), np.zeros(len(reference.one_body))
        for step in range(_HARTREE_STEPS):
            shift[:size] = reference.atom.repulsion @ filling
            levels, orbitals = np.linalg.eigh(reference.one_body + np.diag(shift))
            self.filled = np.abs(orbitals) ** 2 @ expit(-levels / (1e-6 * reference.scale))
            if np.abs(self.filled[:size] - filling).max() < 0.01:
                break
            filling += (self.filled[:size] - filling) / (2 + step)
        one_body = reference.one_body + np.diag(shift)
        spectra = (np.linalg.eigvalsh(one_body[np.ix_(modes, modes)]) for modes in self.charges.members)
        self._totals = [np.cumsum([0, *levels]) for levels in spectra]
        exchange = sum(abs(value) for monomial, value in zip(*reference.moves) if len(monomial) > 2)
        self._remainder = _atomic_energies(reference, -shift[:size])[1].min() - exchange

    def sector(self) -> Sector:
        """Guess the ground state's sector."""
        return self.charges.sector(np.rint(np.bincount(self.charges.species, self.filled) + 1e-6).astype(int))

    def lower_bound(self, sector: Sector) -> float:
        """Return E_min(H_0) + E_min(H - H_0) <= E_min(H) for the Hartree Hamiltonian H_0, if a sector fixes all its
        numbers.
        """
        if self.charges.lattice or not all(0 <= count < len(totals) for count, totals in zip(sector, self._totals)):
            return -np.inf
        return float(self._remainder + sum(totals[count] for count, totals in zip(sector, self._totals)))
