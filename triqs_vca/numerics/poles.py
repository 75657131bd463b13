"""Sums of poles: causal matrix functions with a discrete spectrum, such as a finite bath or a cluster's G."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, connected_groups, dagger

_FREQUENCIES_AT_ONCE = 256
"""Keeps the table of 1/(z - energy) in the cache."""


def _resolvents_times(z: Array, energies: Array, residues: Array) -> Array:
    """Return sum_k residues[k] / (z - e_k), from the real tables of 1 / (x + iy) = (x - iy) / (x^2 + y^2)."""
    y = z.imag[:, None]
    if z.real.any():
        x = z.real[:, None] - energies
        inverse_square = 1 / (x * x + y * y)
        with_x = (x * inverse_square) @ residues
    else:  # On the imaginary axis x is the same in all rows.
        inverse_square = 1 / (energies**2 + y * y)
        with_x = inverse_square @ (-energies[:, None] * residues)
    return with_x - 1j * y * (inverse_square @ residues)


@dataclass(frozen=True, eq=False)
class Poles:
    """F(z) = sum_k v_k v_k^dagger / (z - e_k), which is causal whatever the numbers are.

    Attributes:
        energies: The real e_k, shape (poles,).
        amplitudes: The v_k as columns, shape (size, poles).

    >>> Poles(energies=[0], amplitudes=[2])(np.array([1j])).imag
    array([[[-4.]]])
    """

    energies: Array
    amplitudes: Array

    def __post_init__(self) -> None:
        # The factor makes copies, and turns integers into floats while complex numbers stay complex.
        object.__setattr__(self, "energies", np.asarray(self.energies) * 1.0)
        object.__setattr__(self, "amplitudes", np.atleast_2d(self.amplitudes) * 1.0)

    @staticmethod
    def none(size: int) -> "Poles":
        """Return the function without poles, which is the zero matrix of this size."""
        return Poles(np.zeros(0), np.zeros((size, 0)))

    @staticmethod
    def joined(parts: Sequence["Poles"]) -> "Poles":
        """Return the sum of functions of equal size."""
        energies = np.concatenate([part.energies for part in parts])
        amplitudes = np.hstack([part.amplitudes for part in parts])
        return Poles(energies, amplitudes)

    @property
    def size(self) -> int:
        """The number of rows, and of columns, of the matrix F."""
        return len(self.amplitudes)

    @property
    def weights(self) -> Array:
        """The trace of each pole's residue."""
        return np.sum(np.abs(self.amplitudes) ** 2, axis=0)

    @property
    def residues(self) -> Array:
        """The matrices v_k v_k^dagger, with the shape (poles, size, size)."""
        return np.einsum("ak,bk->kab", self.amplitudes, self.amplitudes.conj())

    def __len__(self) -> int:
        return len(self.energies)

    def __call__(self, z: Array) -> Samples:
        """Return F(z), with the shape (len(z), size, size)."""
        values = np.zeros((len(z), self.size, self.size), complex)
        present = self.amplitudes != 0
        # F is block diagonal in the groups of rows that share poles, and each block needs only its own poles.
        for group in connected_groups(present @ present.T):
            used = present[group].any(axis=0)
            v = self.amplitudes[group][:, used]
            energies = self.energies[used]
            residues = np.einsum("ak,bk->kab", v, v.conj()).reshape(len(energies), len(group) ** 2)
            block = np.empty((len(z), len(group) ** 2), complex)
            for first in range(0, len(z), _FREQUENCIES_AT_ONCE):
                part = slice(first, first + _FREQUENCIES_AT_ONCE)
                block[part] = _resolvents_times(z[part], energies, residues)
            values[:, group[:, None], group] = block.reshape(-1, len(group), len(group))
        return values

    def moment(self, order: int) -> Array:
        """Return sum_k e_k^order v_k v_k^dagger, the coefficient of 1/z^(order + 1) at high frequency."""
        return (self.amplitudes * self.energies**order) @ dagger(self.amplitudes)

    def select(self, chosen: Array) -> "Poles":
        """Return the poles picked by a mask or by indices."""
        return Poles(self.energies[chosen], self.amplitudes[:, chosen])

    def weighted(self, factors: Array) -> "Poles":
        """Return the poles with each one's weight times its factor, and without those whose factor is zero."""
        return Poles(self.energies, self.amplitudes * np.sqrt(factors)).select(factors > 0)

    def transformed(self, matrix: Array) -> "Poles":
        """Return M F(z) M^dagger for the `matrix` M, which need not be square."""
        return Poles(self.energies, matrix @ self.amplitudes)

    def particle_hole_image(self) -> "Poles":
        """Return the particle-hole image -F(-z)^T."""
        return Poles(-self.energies, self.amplitudes.conj())

    def discretised(self) -> "Poles":
        """Return the poles themselves. Every hybridization has this method, and this one is discrete already."""
        return self
