"""A cluster embedded in the physical bath, and its grand potential."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.cluster import Cluster
from triqs_vca.linalg import Array, Samples, hermitian_part, inverse

_STEP = 0.4
"""Spacing in ln(w). All poles lie pi/2 away in that variable, so the error is exp(-pi^2 / step) = 2e-11."""

_LOWEST, _HIGHEST = 1e-11, 1e5
"""The range of the grid, relative to the impurity's and to the largest energy."""


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The trapezoid rule in ln(w) on the imaginary axis. Its fixed nodes keep integrals smooth in the parameters."""

    w: Array

    @staticmethod
    def around(scale: float, top: float) -> "Quadrature":
        return Quadrature(_LOWEST * scale * np.exp(np.arange(0, np.log(_HIGHEST * top / (_LOWEST * scale)), _STEP)))

    @property
    def z(self) -> Array:
        return 1j * self.w

    @cached_property
    def weights(self) -> Array:
        weights = _STEP * self.w / np.pi
        weights[-1] /= -np.expm1(-_STEP)  # The rest of the grid, for an integrand that falls as 1/w^2.
        return weights

    def __call__(self, values: Array) -> Array:
        """Return (1/pi) times the integral from 0 to infinity along the first axis."""
        return np.tensordot(self.weights, values, 1)

    def density(self, G: Samples) -> Array:
        """Return <c_b^dagger c_a> = 1/2 + (1/pi) integral of Re G_ab(iw)."""
        return np.eye(G.shape[-1]) / 2 + self(hermitian_part(G))

    def trace(self, first: Samples, second: Samples) -> Array:
        """Return (1/pi) times the integral of Re tr(first second); leading axes broadcast."""
        return np.einsum("z,...zab,...zba->...", self.weights, first, second).real


def green(z: Array, one_body: Samples, sigma: Samples) -> Samples:
    """Return G = (z - h - Delta - Sigma)^-1."""
    return inverse(z[:, None, None] * np.eye(sigma.shape[-1]) - one_body - sigma)


@dataclass(frozen=True, eq=False)
class Physical:
    """The one-body part of the problem to be solved."""

    levels: Array
    bath: Hybridization
    integrate: Quadrature

    @cached_property
    def Delta(self) -> Samples:
        return self.bath(self.integrate.z)


class Embedding:
    """The cluster's self-energy in the physical system, on the quadrature's grid.

    Attributes:
        Sigma: The self-energy of both systems.
        g: The cluster's Green's function.
        G: The physical one, G^-1 = g^-1 - T.
        T: What the reference leaves out, h + Delta - h' - Delta'.
    """

    def __init__(self, physical: Physical, cluster: Cluster) -> None:
        self.physical, self.cluster, self.integrate = physical, cluster, physical.integrate
        z, reference = self.integrate.z, cluster.reference
        own = reference.bath(z)
        self.Sigma = cluster.self_energy(z)
        self.g = green(z, reference.levels + own, self.Sigma)
        self.G = green(z, physical.levels + physical.Delta, self.Sigma)
        self.T = (physical.levels - reference.levels) + (physical.Delta - own)

    @cached_property
    def excess(self) -> Samples:
        """G - g = G T g, without the cancellation of the difference."""
        return self.G @ self.T @ self.g

    def grand_potential(self) -> float:
        """Omega = E0' - (filled reference bath) + tr(h - h')/2 - (1/pi) integral of ln|det(1 - T g)|."""
        reference = self.cluster.reference
        # ln|det| from the eigenvalues x of T g, in a form that keeps its digits where x is tiny or near one.
        x = np.linalg.eigvals(self.T @ self.g)
        small = np.log1p(np.maximum(np.abs(x) ** 2 - 2 * x.real, -0.9)).sum(axis=1) / 2
        large = np.linalg.slogdet(self.g)[1] - np.linalg.slogdet(self.G)[1]
        return float(
            self.cluster.energy
            - np.minimum(reference.bath.energies, 0).sum()
            + np.trace(self.physical.levels - reference.levels).real / 2
            - self.integrate(np.where(np.abs(x).max(axis=1) < 0.5, small, large))
        )
