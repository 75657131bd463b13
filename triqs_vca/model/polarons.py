"""The atom's states with its bosons, in the displaced basis of Lang and Firsov.

The state |s, m> has the electrons in the configuration s. Each boson k is in the state m_k of the oscillator whose rest
position these electrons set, which is at b_k = -X_k(s) / w_k. Its index is m 2^n + s, for n modes. In this basis:

- H is the screened atom plus sum_k w_k m_k.
- An operator O of the electrons gets the Franck-Condon factors between the two rest positions:
  <s', m'|O|s, m> = O_s's prod_k <m'_k|exp((X_k(s') - X_k(s)) (b+_k - b_k) / w_k)|m_k>.

Without bosons there is a single m, and all matrices are those of `fock.py`.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from triqs_vca.model.atom import Atom
from triqs_vca.model.boson_basis import boson_basis
from triqs_vca.model.fock import FockMatrix, mean, occupations
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import Array

_DECIMALS = 12
"""Displacements that agree to so many decimals share their Franck-Condon factors."""


class Polarons:
    """The basis |s, m> of an atom, and matrices in it.

    Attributes:
        atom: The atom.
        energies: The energy of each state m of the bosons, in ascending order.
        overlaps: Gives <m'|exp(sum_k shifts_k (b+_k - b_k))|m> for some shifts.
    """

    def __init__(self, atom: Atom, temperature: float, tolerance: float, affordable: int) -> None:
        """Choose the bosons' states; `boson_basis` explains the arguments."""
        self.atom = atom
        basis = boson_basis(atom.bosons, temperature, tolerance, affordable)
        self.energies = basis.energies
        self.overlaps = basis.overlaps

    def __len__(self) -> int:
        """Return the number of the bosons' states."""
        return len(self.energies)

    def _by_displacement(self, rows: Array, columns: Array) -> Iterator[tuple[Array, Array]]:
        """Group elements between the configurations `rows` and `columns`; yield each group's mask and `overlaps`."""
        positions = occupations(self.atom.size) @ self.atom.bosons.displacements.T
        shifts = positions[rows] - positions[columns]
        distinct, group_of = np.unique(shifts.round(_DECIMALS), axis=0, return_inverse=True)
        for group, shift in enumerate(distinct):
            yield group_of.ravel() == group, self.overlaps(shift)

    def matrix(self, operator: Terms) -> FockMatrix:
        """Return the matrix of an operator of the electrons."""
        bare = self.atom.matrix(operator)
        if not len(self.atom.bosons):
            return bare
        elements = bare.tocoo()
        dimension = len(self) * bare.shape[0]
        total = sparse.csr_array((dimension, dimension), dtype=bare.dtype)
        for chosen, overlaps in self._by_displacement(elements.row, elements.col):
            part = sparse.coo_array((elements.data[chosen], (elements.row[chosen], elements.col[chosen])), bare.shape)
            total = total + sparse.kron(overlaps, part, format="csr")
        return sparse.csr_array(total)

    @cached_property
    def _of_the_bosons(self) -> FockMatrix:
        """The diagonal matrix of sum_k w_k m_k."""
        return sparse.csr_array(sparse.diags(np.repeat(self.energies, 2**self.atom.size)))

    @property
    def hamiltonian(self) -> FockMatrix:
        """The matrix of the atom's whole Hamiltonian."""
        return self.matrix(self.atom.terms) + self._of_the_bosons

    def annihilator(self, mode: int) -> FockMatrix:
        """Return the matrix of c_a for the mode a."""
        return self.matrix(self.atom.annihilator(mode))

    def commutator(self, mode: int) -> FockMatrix:
        """Return the matrix of q_a = [c_a, H_int + sum_k w_k m_k] for the mode a. Its correlations give Sigma."""
        of_electrons = self.matrix(self.atom.commutator(mode))
        if not len(self.atom.bosons):
            return of_electrons
        c = self.annihilator(mode)
        return of_electrons + c @ self._of_the_bosons - self._of_the_bosons @ c

    def with_commutators(self, modes: Array) -> list[FockMatrix]:
        """Return the c_a of some modes, and then their q_a less the Hartree part at half filling."""
        c = [self.annihilator(mode) for mode in modes]
        q = []
        for mode in modes:
            hartree = self.matrix(terms_of(self.atom.half_filled_hartree[mode], creators=0))
            q.append(self.commutator(mode) - hartree)
        return c + q

    def traced(self, density_matrix: FockMatrix) -> FockMatrix:
        """Return the electrons' density matrix, rho_ss' = sum_mm' rho_(sm, s'm') times the bosons' overlap."""
        if not len(self.atom.bosons):
            return density_matrix
        n_configurations = 2**self.atom.size
        elements = sparse.coo_array(density_matrix)
        m_of_row, rows = np.divmod(elements.row, n_configurations)
        m_of_column, columns = np.divmod(elements.col, n_configurations)
        values = elements.data.copy()
        for chosen, overlaps in self._by_displacement(rows, columns):
            values[chosen] *= overlaps[m_of_row[chosen], m_of_column[chosen]]
        return sparse.csr_array((values, (rows, columns)), (n_configurations, n_configurations))


class PolaronState(NamedTuple):
    """The density matrix `rho` of an atom with its bosons, in the `basis` of polarons."""

    basis: Polarons
    rho: FockMatrix

    def anticommutators(self, A: FockMatrix, others: list[FockMatrix]) -> list[complex]:
        """Return <{A, B^dagger}> for each B of the `others`."""
        both_orders = self.rho @ A + A @ self.rho
        return [complex(both_orders.multiply(B.conj()).sum()) for B in others]

    def lost_weights(self) -> Array:
        """Return 1 - <{c_a, c+_a}> for each mode: the weight of G in satellites beyond the bosons' last states."""
        annihilators = [self.basis.annihilator(mode) for mode in range(self.basis.atom.size)]
        return np.array([1 - self.anticommutators(c, [c])[0].real for c in annihilators])

    def interaction_energy(self) -> float:
        """Return sum_a <c+_a q_a> / 2, which Galitskii and Migdal's rule gives. Without bosons it is <H_int>."""
        total = 0.0
        for mode in range(self.basis.atom.size):
            total += mean(self.rho, self.basis.annihilator(mode).T @ self.basis.commutator(mode)).real
        return total / 2
