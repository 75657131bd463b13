"""Bosons that couple to the impurity's densities, and the retarded interaction that they mediate.

    H = sum_k w_k b+_k b_k + X_k (b_k + b+_k),    X_k = sum_a g_ka n_a.

Integrating them out adds (1/2) sum_ab n_a(t) D0_ab(t - t') n_b(t') to the action, with the terms a = b, where

    D0_ab(iv) = -sum_k 2 w_k g_ka g_kb / (v^2 + w_k^2).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.linalg import Array, Samples, largest

_EQUAL = 1e-9
"""Couplings that agree to this share of the largest are equal."""

_PROBES = np.array([0.0, 0.3, 1.0, 3.0])
"""Two retarded interactions are compared at these multiples of each boson's frequency."""

_FAINT = 1e-3
"""A boson with this share of D0(0) is not worth its states if only its coupling to the total charge is kept."""

_BEYOND = 100
"""A misfit without a mesh is tabulated up to this factor beyond the bosons' frequencies, on either side."""

_POINTS = 2000
"""The number of frequencies of that table."""


class Boson(NamedTuple):
    """A phonon or plasmon b, which adds w b+ b + sum_a g_a n_a (b + b+) to the Hamiltonian.

    The interaction and the levels beside it are the bare ones. At low frequency the boson lowers the repulsion of the
    spin-orbitals a and b by 2 g_a g_b / w, and the level of a by g_a^2 / w.

    Attributes:
        frequency: w, a positive energy.
        coupling: The real energies g_a, one for each spin-orbital. A single number couples to the total charge.
    """

    frequency: float
    coupling: ArrayLike


class Misfit(NamedTuple):
    """What some bosons miss of the retarded interaction that they were fitted to.

    Attributes:
        v: Bosonic frequencies in ascending order, from zero on.
        values: The given D0(iv) less that of the bosons, with a matrix over the modes for each frequency.
    """

    v: Array
    values: Samples


@dataclass(frozen=True, eq=False)
class Bosons:
    """Any number of bosons, which may be none.

    Attributes:
        frequencies: The w_k.
        couplings: The g_ka, with a row for each boson and a column for each of the impurity's modes.
        misfit: If they stand for a continuum, what they miss of it.
    """

    frequencies: Array
    couplings: Array
    misfit: Misfit | None = None

    @staticmethod
    def none(size: int) -> "Bosons":
        """Return no bosons, for an impurity with this many modes."""
        return Bosons(np.zeros(0), np.zeros((0, size)))

    def __len__(self) -> int:
        return len(self.frequencies)

    def D0(self, v: Array) -> Samples:
        """Return the retarded interaction at the imaginary frequencies iv."""
        propagators = -2 * self.frequencies / (v[:, None] ** 2 + self.frequencies**2)
        return np.einsum("vk,ka,kb->vab", propagators, self.couplings, self.couplings)

    @property
    def screening(self) -> Array:
        """The matrix D0(0), which the bosons add to the repulsion if they have time to follow the electrons."""
        return self.D0(np.zeros(1))[0]

    @property
    def binding_energies(self) -> Array:
        """For each mode, the energy sum_k g_ka^2 / w_k that one electron in it gains by displacing the bosons."""
        return -np.diag(self.screening) / 2

    @property
    def displacements(self) -> Array:
        """The g_ka / w_k. One electron displaces each b_k by minus this, and the square is the Huang-Rhys factor."""
        return self.couplings / self.frequencies[:, None]

    @property
    def reach(self) -> float:
        """An energy that the notable satellites lie below: the mean loss of an electron, plus the largest quantum."""
        return 2 * largest(self.binding_energies) + largest(self.frequencies)

    @property
    def links(self) -> Array:
        """True for each pair of modes that couple to a common boson."""
        is_coupled = self.couplings != 0
        return is_coupled.T @ is_coupled

    def free_energy(self, temperature: float) -> float:
        """Return T sum_k ln(1 - exp(-w_k / T)), the free energy that they have without any coupling."""
        if not temperature:
            return 0.0
        return temperature * float(np.log(-np.expm1(-self.frequencies / temperature)).sum())

    def treat_alike(self, first: Array, second: Array) -> bool:
        """Tell whether each boson couples to the modes `first` as it does to the modes `second`."""
        difference = self.couplings[:, first] - self.couplings[:, second]
        return largest(difference) <= _EQUAL * largest(self.couplings)

    @property
    def feel_only_the_charge(self) -> bool:
        """Whether each boson couples to the impurity's total charge alone."""
        size = self.couplings.shape[1]
        return self.treat_alike(np.arange(size), np.zeros(size, int))

    def distance_from(self, other: "Bosons") -> float:
        """Return the largest energy by which the retarded interaction differs from that of other bosons."""
        v = np.outer(np.r_[self.frequencies, other.frequencies], _PROBES).ravel()
        return largest(self.D0(v) - other.D0(v))

    def keep(self, symmetry: Symmetry) -> bool:
        """Tell whether a symmetry of the electrons leaves the retarded interaction as it is."""
        permuted = replace(self, couplings=self.couplings[:, symmetry.image])
        return self.distance_from(permuted) <= _EQUAL * largest(self.screening)

    def of_modes(self, modes: Array) -> "Bosons":
        """Return the bosons that couple to some of the modes, with only those as columns, in the given order."""
        couplings = self.couplings[:, modes]
        is_coupled = couplings.any(axis=1)
        misfit = self.misfit
        if misfit is not None:
            misfit = Misfit(misfit.v, misfit.values[:, modes[:, None], modes])
        return Bosons(self.frequencies[is_coupled], couplings[is_coupled], misfit)

    def on_the_charge(self) -> "Bosons":
        """Return bosons that couple to the total charge alone, and whose D0 is the mean of the diagonal elements.

        Those alone set the satellites, and the narrowing of the band. The misfit has the rest of D0 less its value at
        zero frequency, since that is left in the screened atom.
        """
        means = np.sqrt(np.mean(self.couplings**2, axis=1, keepdims=True))
        is_notable = 2 * means[:, 0] ** 2 / self.frequencies > _FAINT * largest(self.screening)
        mean_bosons = Bosons(self.frequencies[is_notable], means[is_notable] * np.ones(self.couplings.shape[1]))

        misfit = self.misfit
        if misfit is None:
            v = np.r_[0, np.geomspace(self.frequencies.min() / _BEYOND, self.frequencies.max() * _BEYOND, _POINTS)]
            misfit = Misfit(v, 0 * self.D0(v))
        rest = self.D0(misfit.v) - mean_bosons.D0(misfit.v)
        return replace(mean_bosons, misfit=Misfit(misfit.v, misfit.values + rest - rest[0]))

    def in_basis(self, basis: Array) -> "Bosons | None":
        """Return the bosons for the modes that are the columns of `basis`, or None unless they feel only densities."""
        originals = np.abs(basis).argmax(axis=0)
        rows, columns = np.nonzero(basis)
        if not self.treat_alike(rows, originals[columns]):
            return None
        return self.of_modes(originals)
