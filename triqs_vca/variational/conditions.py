"""The two conditions that fix the parameters, each as equations F(x) = 0 with their Jacobian."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from triqs_vca.bath.sites import along_chain, infinite_chain
from triqs_vca.linalg import Array, Samples
from triqs_vca.self_energy import SelfEnergy
from triqs_vca.variational.embedding import Embedding, Physical
from triqs_vca.variational.parameters import Family, Parameter, Shifts

STEP = 1e-4
"""The finite difference in x. Its bias is of this order, and the noise of Sigma over this is smaller still."""

_LEVEL = 1e-6
"""A slope and a curvature this small, relative to the integral of their integrand's magnitude, are noise."""

FLAT = 1e-10
"""Curvatures this small, relative to the largest, belong to directions that Sigma does not depend on."""


@dataclass(frozen=True, eq=False)
class Point:
    """One member of the family, solved and embedded."""

    shifts: Shifts
    embedding: Embedding


class Condition(Protocol):
    def linearise(self, x: Array, centre: Point, neighbours: Sequence[Point]) -> tuple[Array, Array]:
        """Return F and dF/dx, given the point at x and those a `STEP` away along each axis."""


@dataclass(frozen=True, eq=False)
class Tangent:
    """The derivatives at one point, which also serve a slightly different problem.

    Attributes:
        sigmas: The self-energy there, and a `STEP` away along each axis.
        hessian: That of Omega.
        curvature: The part of it that was learnt.
    """

    sigmas: Sequence[SelfEnergy]
    hessian: Array
    curvature: Array

    def step_from(self, embedding: Embedding) -> Array:
        """Return the Newton step from a point nearby, with no further diagonalisation."""
        centre, *neighbours = (sigma(embedding.integrate.z) for sigma in self.sigmas)
        gradient = embedding.integrate.trace(embedding.excess, (np.array(neighbours) - centre) / STEP)
        return -np.linalg.lstsq(self.hessian, gradient, rcond=FLAT)[0]


class Stationary:
    """dOmega/dx = 0, evaluated as the integral of tr (G - g) dSigma/dx.

    That needs no difference of nearly equal values of Omega. The same samples give the Hessian,
    but for a term (G - g) d^2 Sigma that is learnt from successive steps.

    Attributes:
        curvature: The current estimate of that term.
        tangent: What the last call found.
    """

    def __init__(self, curvature: Array) -> None:
        self.curvature = curvature
        self.tangent: Tangent | None = None
        self._last: tuple[Array, Samples] | None = None

    def linearise(self, x: Array, centre: Point, neighbours: Sequence[Point]) -> tuple[Array, Array]:
        here, trace = centre.embedding, centre.embedding.integrate.trace
        d_sigma = np.array([(point.embedding.Sigma - here.Sigma) / STEP for point in neighbours])
        d_excess = np.array([(point.embedding.excess - here.excess) / STEP for point in neighbours])
        if self._last is not None and np.abs(step := x - self._last[0]).max() > 10 * STEP:
            miss = trace(here.excess, d_sigma - self._last[1]) - self.curvature @ step
            update = np.outer(miss, step) + np.outer(step, miss) - np.outer(step, step) * (miss @ step) / (step @ step)
            self.curvature = self.curvature + update / (step @ step)  # Powell's symmetric secant formula
        self._last = x, d_sigma
        hessian = trace(d_sigma[:, None], d_excess[None])
        hessian = (hessian + hessian.T) / 2 + self.curvature
        # Omega does not depend on some directions at all, as when one spin is absent; there, stay put.
        gradient, size = trace(here.excess, d_sigma), trace(np.abs(d_sigma), np.abs(d_excess)).max()
        values, axes = np.linalg.eigh(hessian)
        level = axes[:, np.maximum(np.abs(values), np.abs(gradient @ axes)) < _LEVEL * size]
        gradient, hessian = gradient - level @ (gradient @ level), hessian + size * level @ level.T
        sigmas = [point.embedding.cluster.self_energy for point in (centre, *neighbours)]
        self.tangent = Tangent(sigmas, hessian, self.curvature)
        return gradient, hessian


class SelfConsistent:
    """Each varied operator has the same mean in the cluster as in the full system."""

    def __init__(self, physical: Physical, family: Family, parameters: Sequence[Parameter]) -> None:
        self.family, self.parameters, self.z = family, parameters, physical.integrate.z
        unit = np.eye(len(family.levels))
        self.infinite = [
            infinite_chain(physical.bath.transformed(unit[modes]), len(chain.levels), self.z)
            for modes, chain in zip(family.channels, family.chains)
        ]

    def _mismatch(self, point: Point) -> Array:
        embedding, family = point.embedding, self.family
        means = {name: np.zeros(len(family.channels)) for name in ("V", "t", "eps_f", "eps_s", "B_x")}
        means["B_x"][0] = embedding.integrate.trace(embedding.excess, family.spin_flip[None])

        def total(functions: Sequence[Samples]) -> float:
            return sum(float(embedding.integrate(np.trace(f, axis1=1, axis2=2).real)) for f in functions)

        for k, (modes, chain) in enumerate(zip(family.channels, family.shifted_chains(point.shifts))):
            for sign, G, system in ((1, embedding.G, self.infinite[k]), (-1, embedding.g, (chain, chain.ends(self.z)))):
                own = G[:, modes[:, None], modes]
                sites, bonds = along_chain(own, *system)
                for name, functions in (("eps_f", [own]), ("eps_s", sites), ("V", bonds[:1]), ("t", bonds[1:])):
                    means[name][k] += sign * total(functions)
        return np.array([parameter.pattern @ means[parameter.name] for parameter in self.parameters])

    def linearise(self, x: Array, centre: Point, neighbours: Sequence[Point]) -> tuple[Array, Array]:
        mismatch = self._mismatch(centre)
        return mismatch, np.array([(self._mismatch(point) - mismatch) / STEP for point in neighbours]).T
