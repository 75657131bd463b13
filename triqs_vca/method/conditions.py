"""The two conditions that fix the parameters, each as equations F(x) = 0 with their Jacobian."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from triqs_vca.bath.sites import along_chain, infinite_chain
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import shifted_chains
from triqs_vca.method.space import STEP, SearchSpace
from triqs_vca.numerics.linalg import Array, Samples, largest
from triqs_vca.numerics.self_energy import SelfEnergy
from triqs_vca.options import NAMES

_LEVEL = 1e-6
"""A slope and a curvature this small, relative to the integral of their integrand's magnitude, are noise. So is
such a slope of a particle number."""

FLAT = 1e-10
"""Curvatures this small, relative to the largest, belong to directions that Sigma does not depend on."""


class Condition(Protocol):
    latest: "StationaryPoint | None"

    def linearise(self, x: Array, centre: Embedding, neighbours: Sequence[Embedding]) -> tuple[Array, Array] | None:
        """Return F and dF/dx, given the point at x and those a `STEP` away along each axis.

        Return None on a plateau, where F is not zero and only round-off would say which way to go.
        """


@dataclass(frozen=True, eq=False)
class StationaryPoint:
    """The coordinates that solve a condition. For Omega, also the derivatives, which serve a similar problem too.

    Attributes:
        x: The coordinates.
        sigmas: The self-energy near there, and a `STEP` away along each axis.
        hessian: That of Omega.
        curvature: The part of the Hessian that was learnt from successive steps.
        constraint: If Omega is not stationary here: the condition F, and the Lagrange multipliers that make
            Omega - multipliers . F stationary.
    """

    x: Array
    sigmas: Sequence[SelfEnergy] = ()
    hessian: Array | None = None
    curvature: Array | None = None
    constraint: "tuple[SelfConsistent, Array] | None" = None

    def step_from(self, embedding: Embedding) -> Array:
        """Return the Newton step from a point nearby, with no further diagonalisation."""
        if self.hessian is None:
            return 0 * self.x
        centre, *neighbours = (sigma(embedding.integrate.z) for sigma in self.sigmas)
        gradient = embedding.integrate.trace(embedding.excess, (np.array(neighbours) - centre) / STEP)
        return -np.linalg.lstsq(self.hessian, gradient, rcond=FLAT)[0]


class Stationary:
    """dOmega/dx = (1/pi) integral dw Re tr (G - g) dSigma/dx = 0, for each parameter x of the reference system.

    G is the embedded Green's function and g the cluster's. This form needs no difference of nearly equal values of
    Omega. The same samples give the Hessian, but for a term (G - g) d^2 Sigma that is learnt from successive steps.

    Attributes:
        curvature: The current estimate of that term.
        latest: The derivatives that the last call found.
    """

    def __init__(self, curvature: Array) -> None:
        self.curvature = curvature
        self.latest: StationaryPoint | None = None
        self._last: tuple[Array, Samples] | None = None

    def linearise(self, x: Array, centre: Embedding, neighbours: Sequence[Embedding]) -> tuple[Array, Array]:
        trace = centre.integrate.trace
        d_sigma = np.array([(point.Sigma - centre.Sigma) / STEP for point in neighbours])
        d_excess = np.array([(point.excess - centre.excess) / STEP for point in neighbours])
        if self._last is not None and np.abs(step := x - self._last[0]).max() > 10 * STEP:
            miss = trace(centre.excess, d_sigma - self._last[1]) - self.curvature @ step
            update = np.outer(miss, step) + np.outer(step, miss) - np.outer(step, step) * (miss @ step) / (step @ step)
            self.curvature = self.curvature + update / (step @ step)  # Powell's symmetric secant formula
        self._last = x, d_sigma
        hessian = trace(d_sigma[:, None], d_excess[None])
        hessian = (hessian + hessian.T) / 2 + self.curvature
        # Omega does not depend on some directions at all, as when one spin is absent; there, stay put.
        gradient, size = trace(centre.excess, d_sigma), trace(np.abs(d_sigma), np.abs(d_excess)).max()
        values, axes = np.linalg.eigh(hessian)
        level = axes[:, np.maximum(np.abs(values), np.abs(gradient @ axes)) < _LEVEL * size]
        gradient, hessian = gradient - level @ (gradient @ level), hessian + size * level @ level.T
        sigmas = [point.cluster.self_energy for point in (centre, *neighbours)]
        self.latest = StationaryPoint(x, sigmas, hessian, self.curvature)
        return gradient, hessian


class SelfConsistent:
    """Each varied operator has the same mean in the cluster as in the full system."""

    def __init__(self, space: SearchSpace) -> None:
        self.latest: StationaryPoint | None = None
        self.space, self.z = space, space.system.integrate.z
        self.infinite = [
            infinite_chain(bath, len(chain.levels), self.z) for bath, chain in zip(space.system.baths, space.chains)
        ]

    def mismatch(self, embedding: Embedding) -> Array:
        """Return, for each parameter, its operator's mean in the full system less that in the cluster."""
        physical = embedding.system
        means = {name: np.zeros(len(physical.channels)) for name in NAMES}
        means["B_x"][0] = embedding.integrate.trace(embedding.excess, physical.spin_flip[None])

        def total(functions: Sequence[Samples]) -> float:
            return sum(float(embedding.integrate(np.trace(f, axis1=1, axis2=2).real)) for f in functions)

        for k, (modes, chain) in enumerate(zip(physical.channels, shifted_chains(self.space.chains, embedding.shifts))):
            for sign, G, system in ((1, embedding.G, self.infinite[k]), (-1, embedding.g, (chain, chain.ends(self.z)))):
                own = G[:, modes[:, None], modes]
                sites, bonds = along_chain(own, *system)
                for name, functions in (("eps_f", [own]), ("eps_s", sites), ("V", bonds[:1]), ("t", bonds[1:])):
                    means[name][k] += sign * total(functions)
        return np.array([parameter.pattern @ means[parameter.name] for parameter in self.space.parameters])

    def linearise(self, x: Array, centre: Embedding, neighbours: Sequence[Embedding]) -> tuple[Array, Array] | None:
        mismatch = self.mismatch(centre)
        jacobian = np.array([(self.mismatch(point) - mismatch) / STEP for point in neighbours]).T
        directions, slopes, _ = np.linalg.svd(jacobian)
        if largest(mismatch @ directions[:, slopes < _LEVEL]) > _LEVEL:  # As in an empty cluster, whose Sigma is zero.
            return None
        d_sigma = np.array([(point.Sigma - centre.Sigma) / STEP for point in neighbours])
        multipliers = np.linalg.lstsq(jacobian.T, centre.integrate.trace(centre.excess, d_sigma), rcond=FLAT)[0]
        self.latest = StationaryPoint(x, constraint=(self, multipliers))
        return mismatch, jacobian
