"""The self-energy as a constant plus poles, and Dyson's equation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, inverse
from triqs_vca.numerics.poles import Poles


@dataclass(frozen=True, eq=False)
class SelfEnergy:
    """Sigma(z) = static + poles(z), which keeps its digits from zero to infinite frequency.

    Attributes:
        static: The matrix Sigma(inf), which is the Hartree-Fock term.
        poles: The dynamic part, sum_k v_k v_k^dagger / (z - e_k).
    """

    static: Array
    poles: Poles

    def __call__(self, z: Array) -> Samples:
        return self.static + self.poles(z)

    def __add__(self, other: "SelfEnergy") -> "SelfEnergy":
        return SelfEnergy(self.static + other.static, Poles.joined([self.poles, other.poles]))

    def transformed(self, matrix: Array) -> "SelfEnergy":
        """Return M Sigma M^dagger for the `matrix` M, which need not be square."""
        static = matrix @ self.static @ matrix.conj().T
        return SelfEnergy(static, self.poles.transformed(matrix))

    def particle_hole_image(self) -> "SelfEnergy":
        """Return the particle-hole image -Sigma(-z)^T."""
        return SelfEnergy(-self.static.T, self.poles.particle_hole_image())

    def mass(self, w: float = 0.0) -> Array:
        """Return the mass enhancement m* = 1 - Im Sigma(iw) / w = 1 + sum_k |v_k|^2 / (e_k^2 + w^2) of each orbital.

        The poles e_k have the amplitudes v_k. At w = 0 this is 1 / Z, and a pole at zero makes it infinite.
        """
        weights = np.abs(self.poles.amplitudes) ** 2
        denominators = self.poles.energies**2 + w**2
        limit_at_zero = np.where(weights > 0, np.inf, 0.0)
        slopes = np.divide(weights, denominators, out=limit_at_zero, where=denominators > 0)
        return 1 + slopes.sum(axis=1)


def green(z: Array, one_body: Samples, sigma: Samples) -> Samples:
    """Return G = (z - h - Delta - Sigma)^-1, by Dyson's equation. `one_body` is h + Delta at the frequencies z."""
    return inverse(z[:, None, None] * np.eye(sigma.shape[-1]) - one_body - sigma)


def average(sigmas: Sequence[SelfEnergy], shares: Sequence[float] | None = None) -> SelfEnergy:
    """Return the mean sum_i shares_i Sigma_i of several self-energies, with equal `shares` unless they are given."""
    if not shares:
        shares = [1 / len(sigmas)] * len(sigmas)
    weighted = []
    for sigma, root_of_share in zip(sigmas, np.sqrt(shares)):
        weighted.append(sigma.transformed(root_of_share * np.eye(len(sigma.static))))
    return sum(weighted[1:], start=weighted[0])
