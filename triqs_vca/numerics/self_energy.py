"""The self-energy as a constant plus poles, and Dyson's equation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, inverse
from triqs_vca.numerics.poles import Poles


@dataclass(frozen=True, eq=False)
class SelfEnergy:
    """Sigma(z) = static + poles(z), which keeps its digits from zero to infinite frequency."""

    static: Array
    poles: Poles

    def __call__(self, z: Array) -> Samples:
        return self.static + self.poles(z)

    def __add__(self, other: "SelfEnergy") -> "SelfEnergy":
        return SelfEnergy(self.static + other.static, Poles.joined([self.poles, other.poles]))

    def transformed(self, matrix: Array) -> "SelfEnergy":
        """Return M Sigma M^dagger."""
        return SelfEnergy(matrix @ self.static @ matrix.conj().T, self.poles.transformed(matrix))

    def particle_hole_image(self) -> "SelfEnergy":
        """Return the particle-hole image -Sigma(-z)^T."""
        return SelfEnergy(-self.static.T, self.poles.particle_hole_image())

    def mass(self, w: float = 0.0) -> Array:
        """Return m* = 1 - Im Sigma(iw) / w = 1 + sum_k |v_k|^2 / (e_k^2 + w^2) for each orbital, from the poles e_k.

        At w = 0, a pole at zero makes it infinite.
        """
        weights, squares = np.abs(self.poles.amplitudes) ** 2, self.poles.energies**2 + w**2
        slopes = np.divide(weights, squares, out=np.where(weights > 0, np.inf, 0.0), where=squares > 0)
        return 1 + slopes.sum(axis=1)


def green(z: Array, one_body: Samples, sigma: Samples) -> Samples:
    """Return G = (z - h - Delta - Sigma)^-1, where `one_body` is h + Delta at the frequencies z."""
    return inverse(z[:, None, None] * np.eye(sigma.shape[-1]) - one_body - sigma)


def average(sigmas: Sequence[SelfEnergy], shares: Sequence[float] | None = None) -> SelfEnergy:
    """Return the mean of several self-energies, with equal `shares` unless they are given."""
    roots = np.sqrt(shares or [1 / len(sigmas)] * len(sigmas))
    first, *others = (sigma.transformed(root * np.eye(len(sigma.static))) for sigma, root in zip(sigmas, roots))
    return sum(others, first)
