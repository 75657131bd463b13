"""The two conditions that fix the parameters, each as equations F(x) = 0 with their Jacobian.

They are the paper's stationary grand potential and its self-consistent alternative. G is the Green's function of the
physical system and g the cluster's. An integral over w runs along the positive imaginary axis; at T > 0 it stands for
a Matsubara sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.sites import along_chain, infinite_chain
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import shifted_chains
from triqs_vca.method.space import STEP, SearchSpace
from triqs_vca.numerics.frequencies import FrequencyIntegral
from triqs_vca.numerics.linalg import Array, Samples, largest
from triqs_vca.numerics.self_energy import SelfEnergy
from triqs_vca.options import NAMES

_LEVEL = 1e-6
"""A slope and a curvature of Omega this small, relative to the integral of their integrand's magnitude, are noise. So
is a slope of a particle number that is smaller than this."""

FLAT = 1e-10
"""Curvatures this small, relative to the largest, belong to directions that Sigma does not depend on."""

_SHORTEST_SECANT = 10 * STEP
"""Only a step well beyond the finite difference tells how dSigma/dx changes, and so updates the Hessian."""


class Condition(Protocol):
    """Equations F(x) = 0 for the coordinates x of the reference system, as Newton's method needs them.

    Attributes:
        latest: The derivatives that the last successful call of `linearise` found, if any.
    """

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
        sigmas: The self-energy near x, and then a `STEP` away from there along each axis.
        hessian: The second derivatives of Omega by x.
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
        """Return the Newton step -hessian^-1 dOmega/dx from a point nearby, or zero if no Hessian is known.

        The gradient takes G - g from that point and dSigma/dx from this one, so it needs no further diagonalisation.
        """
        if self.hessian is None:
            return 0 * self.x
        centre, *neighbours = [sigma(embedding.integrate.z) for sigma in self.sigmas]
        d_sigma = (np.array(neighbours) - centre) / STEP
        gradient = embedding.integrate.trace(embedding.excess, d_sigma)
        return -np.linalg.lstsq(self.hessian, gradient, rcond=FLAT)[0]


def slopes_of_Sigma(centre: Embedding, neighbours: Sequence[Embedding]) -> Array:
    """Return dSigma/dx by forward differences, with the coordinate as the first index."""
    return np.array([(point.Sigma - centre.Sigma) / STEP for point in neighbours])


def _secant_update(matrix: Array, step: Array, change: Array) -> Array:
    """Return the symmetric matrix nearest to B = `matrix` that maps the step s to the `change` y.

    This is Powell's symmetric secant formula. With r = y - B s,

        B + [r s^T + s r^T - s s^T (r . s) / (s . s)] / (s . s).
    """
    miss = change - matrix @ step
    square = step @ step
    update = np.outer(miss, step) + np.outer(step, miss) - np.outer(step, step) * (miss @ step) / square
    return matrix + update / square


def _without_level_directions(gradient: Array, hessian: Array, scale: float) -> tuple[Array, Array]:
    """Return a gradient and a Hessian that make Newton's method stay put where Omega is level.

    Omega does not depend on some directions at all, as when one spin is absent. Along those, where slope and curvature
    are both noise beside `scale`, the slope is removed and `scale` is added to the curvature.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    is_level = np.maximum(np.abs(curvatures), np.abs(gradient @ axes)) < _LEVEL * scale
    level_axes = axes[:, is_level]
    gradient = gradient - level_axes @ (gradient @ level_axes)
    hessian = hessian + scale * level_axes @ level_axes.T
    return gradient, hessian


class Stationary:
    """The condition that the grand potential is stationary in each coordinate x of the reference system,

        dOmega/dx_i = (1/pi) integral dw Re tr (G - g) dSigma/dx_i = 0.

    This form needs no difference of nearly equal values of Omega. The Hessian is

        (1/pi) integral dw Re tr [dSigma/dx_i d(G - g)/dx_j + (G - g) d^2 Sigma / dx_i dx_j].

    The samples that give the gradient give its first term too. The second is learnt from successive steps.

    Attributes:
        curvature: The current estimate of that second term.
        latest: The derivatives that the last call found.
    """

    def __init__(self, curvature: Array) -> None:
        self.curvature = curvature
        self.latest: StationaryPoint | None = None
        self._last: tuple[Array, Samples] | None = None

    def _learn_curvature(self, x: Array, centre: Embedding, d_sigma: Samples) -> None:
        """Update `curvature` from the change of dSigma/dx since the last call."""
        if self._last is not None:
            last_x, last_d_sigma = self._last
            step = x - last_x
            if largest(step) > _SHORTEST_SECANT:
                change = centre.integrate.trace(centre.excess, d_sigma - last_d_sigma)
                self.curvature = _secant_update(self.curvature, step, change)
        self._last = (x, d_sigma)

    def linearise(self, x: Array, centre: Embedding, neighbours: Sequence[Embedding]) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of Omega, from the point at x and those a `STEP` away along each axis."""
        trace = centre.integrate.trace
        d_sigma = slopes_of_Sigma(centre, neighbours)
        d_excess = np.array([(point.excess - centre.excess) / STEP for point in neighbours])
        self._learn_curvature(x, centre, d_sigma)

        gradient = trace(centre.excess, d_sigma)
        first_term = trace(d_sigma[:, None], d_excess[None])
        hessian = (first_term + first_term.T) / 2 + self.curvature
        scale = trace(np.abs(d_sigma), np.abs(d_excess)).max()
        gradient, hessian = _without_level_directions(gradient, hessian, scale)

        sigmas = [point.cluster.self_energy for point in (centre, *neighbours)]
        self.latest = StationaryPoint(x, sigmas, hessian, self.curvature)
        return gradient, hessian


def _means_on_a_chain(integrate: FrequencyIntegral, G: Samples, chain: Chain, ends: list[Samples]) -> dict[str, float]:
    """Return the mean of the operator that each shift multiplies in one channel, but for B_x.

    Particle numbers are counted from half filling.

    Args:
        integrate: The frequency integral, at whose nodes the functions are given.
        G: The impurity's Green's function in this channel.
        chain: The sites of the bath that count.
        ends: Each site's Green's function with the sites before it cut off, as `Chain.ends` defines it.
    """

    def mean(functions: Sequence[Samples]) -> float:
        return sum(float(integrate(np.trace(function, axis1=1, axis2=2).real)) for function in functions)

    sites, bonds = along_chain(G, chain, ends)
    return {"eps_f": mean([G]), "eps_s": mean(sites), "V": mean(bonds[:1]), "t": mean(bonds[1:])}


class SelfConsistent:
    """The paper's self-consistent condition: each varied operator O has the same mean in both systems,

        F = <O> in the physical system - <O> in the cluster = 0.

    O is the particle number of the impurity for eps_f and that of the bath sites for eps_s, the first bond for V and
    the other bonds for t, and the spin flip for B_x.

    Attributes:
        latest: The Lagrange multipliers that the last successful call of `linearise` found.
        space: The reference systems.
        z: The nodes of the frequency integral.
        infinite: For each channel, as many sites of the physical chain as the cluster has, and their `Chain.ends`
            with all the rest attached.
    """

    def __init__(self, space: SearchSpace) -> None:
        self.latest: StationaryPoint | None = None
        self.space = space
        self.z = space.system.integrate.z
        self.infinite = [
            infinite_chain(bath, len(chain.levels), self.z) for bath, chain in zip(space.system.baths, space.chains)
        ]

    def mismatch(self, embedding: Embedding) -> Array:
        """Return F: for each parameter, its operator's mean in the physical system less that in the cluster."""
        system = embedding.system
        integrate = embedding.integrate
        differences = {name: np.zeros(len(system.channels)) for name in NAMES}
        differences["B_x"][0] = integrate.trace(embedding.excess, system.spin_flip[None])

        chains = shifted_chains(self.space.chains, embedding.shifts)
        for channel, (modes, chain) in enumerate(zip(system.channels, chains)):
            block = np.s_[:, modes[:, None], modes]
            physical_chain, physical_ends = self.infinite[channel]
            in_the_system = _means_on_a_chain(integrate, embedding.G[block], physical_chain, physical_ends)
            in_the_cluster = _means_on_a_chain(integrate, embedding.g[block], chain, chain.ends(self.z))
            for name in in_the_system:
                differences[name][channel] = in_the_system[name] - in_the_cluster[name]
        return np.array([parameter.pattern @ differences[parameter.name] for parameter in self.space.parameters])

    def linearise(self, x: Array, centre: Embedding, neighbours: Sequence[Embedding]) -> tuple[Array, Array] | None:
        """Return F and dF/dx, or None if part of F does not respond to x, as in an empty cluster, whose Sigma is zero.

        The Lagrange multipliers, which solve (dF/dx)^T multipliers = dOmega/dx, are left in `latest`.
        """
        mismatch = self.mismatch(centre)
        jacobian = np.array([(self.mismatch(point) - mismatch) / STEP for point in neighbours]).T
        directions, slopes, _ = np.linalg.svd(jacobian)
        unresponsive = directions[:, slopes < _LEVEL]
        if largest(mismatch @ unresponsive) > _LEVEL:
            return None
        gradient_of_Omega = centre.integrate.trace(centre.excess, slopes_of_Sigma(centre, neighbours))
        multipliers = np.linalg.lstsq(jacobian.T, gradient_of_Omega, rcond=FLAT)[0]
        self.latest = StationaryPoint(x, constraint=(self, multipliers))
        return mismatch, jacobian
