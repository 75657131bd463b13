"""The choice of the open cluster's sites and depth, by the errors that smaller clusters show."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from triqs_vca.numerics.frequencies import RAY_SLOPE
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.parallel import memory_of_a_rank
from triqs_vca.transport.biased_dot import BiasedDot
from triqs_vca.transport.currents import EmbeddedDot
from triqs_vca.transport.damped_bath import BathFits
from triqs_vca.transport.drains import drain_poles, with_drains
from triqs_vca.transport.liouvillian import dimension
from triqs_vca.transport.open_cluster import OpenCluster, solve_cluster

_FIRST_SITES = 5
"""The search starts here. Smaller clusters are too rough to be compared with each other."""

_FIRST_DEPTH = 5
"""The depth at which it starts, for the same reason."""

_LEAST_DEPTH = 3
"""No result is shallower. Its rival then has a depth of two, which cotunnelling needs."""

_NEGLIGIBLE = 0.02
"""A depth that brings less than this share of the allowed error is given up for further sites, as at weak coupling."""

_SECOND_RIVAL = 0.1
"""The weight of the cluster with two sites less, in case the last site changed nothing by chance. A site divides the
error by about three."""

_LEFT_BY_DEPTH = 0.3
"""The share of the last step in depth that counts as still missing. The next step is usually below a tenth."""

_HELPED = 0.5
"""A step has helped if it left less than this share of an error."""

MOST_SITES = 12
"""At the first depth, so many sites need about 2 GB."""

_MOST_WORK = 2e8
"""The largest product of a cluster's states and its Lanczos steps, at an effort of one. It takes about 20 s."""

_BYTES_PER_STATE = 1500
"""The memory that assembling a cluster's matrix needs."""

_NO_CONVERGENCE = 0.3
"""Clusters that differ by more than this share may all miss the same thing, such as a narrow Kondo peak."""

_WANTED_G = 0.02
"""The search ends when the estimated error of G is below this share, at an effort of one, ..."""

_WANTED_CURRENT = 0.01
"""... and that of the currents below this one."""


@dataclass(frozen=True, eq=False)
class Errors:
    """Estimated errors, or one cause's part in them.

    Attributes:
        G: The largest relative error of G on `_rays`.
        current: The absolute error of each lead's current.
        relative_current: The largest of those, over the largest flow through a lead.
        occupation: The larger absolute error of the two spins' occupations.
    """

    G: float
    current: Array
    relative_current: float
    occupation: float

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(
            self.G + other.G,
            self.current + other.current,
            self.relative_current + other.relative_current,
            self.occupation + other.occupation,
        )

    def __rmul__(self, factor: float) -> "Errors":
        return Errors(factor * self.G, factor * self.current, factor * self.relative_current, factor * self.occupation)

    @property
    def excess(self) -> float:
        """The factor by which these are larger than is wanted."""
        return max(self.G / _WANTED_G, self.relative_current / _WANTED_CURRENT)


class Size(NamedTuple):
    """The number of an open cluster's bath sites, and the depth of its states."""

    sites: int
    depth: int


@dataclass(frozen=True, eq=False)
class Attempt:
    """The result of one cluster, with its Lanczos steps and the errors from its number of sites and from its depth."""

    size: Size
    embedded: EmbeddedDot
    converged: bool
    steps: int
    from_sites: Errors
    from_depth: Errors

    @property
    def errors(self) -> Errors:
        """The sum of both."""
        return self.from_sites + self.from_depth


def _rays(dot: BiasedDot) -> Array:
    """Return points w + 0.15i |w - mu| for the nearest mu, which touch the real axis at each chemical potential."""
    w = dot.checkpoints
    distance = np.abs(w[:, None] - dot.potentials).min(axis=1)
    return dot.above(w) + 1j * RAY_SLOPE * distance


def _flows(embedded: EmbeddedDot) -> Array:
    """Return each lead's current with both directions counted as positive, which no chance can cancel."""
    exchanged = embedded.exchanged @ embedded.grid.weights
    return np.abs(embedded.on_grid.direct) @ embedded.grid.weights + np.abs(exchanged)


def _errors(embedded: EmbeddedDot, G: float, current: Array, occupation: float) -> Errors:
    """Return these errors of a result, with the relative one of its currents."""
    largest_flow = _flows(embedded).max()
    return Errors(float(G), current, float(current.max() / largest_flow) if largest_flow else 0.0, float(occupation))


def _difference(result: EmbeddedDot, rival: EmbeddedDot) -> Errors:
    """Return by how much a rival differs from the result.

    Two integrals can agree by chance, so the moduli of their differences at each energy are added.
    """
    z = _rays(result.dot)
    G = np.abs(rival.G(z) / result.G(z) - 1).max()
    ours = result.on_grid
    theirs = rival.spectra(result.grid.w)
    direct = np.abs(theirs.direct - ours.direct) @ result.grid.weights
    exchanged = np.abs(rival.exchanged @ rival.grid.weights - result.exchanged @ result.grid.weights)
    occupation = np.abs(theirs.occupied - ours.occupied) @ result.grid.weights
    return _errors(result, G, direct + exchanged, occupation.max())


def reported_errors(attempt: Attempt) -> Errors:
    """Return an attempt's errors, or what is possible at all if the clusters show no convergence.

    G may then be wholly wrong, and a current anything up to that of a perfect channel.
    """
    errors = attempt.errors
    embedded = attempt.embedded
    G = errors.G if errors.G < _NO_CONVERGENCE else max(1.0, errors.G)
    if errors.relative_current < _NO_CONVERGENCE:
        return _errors(embedded, G, errors.current, errors.occupation)
    perfect_channel = np.abs(embedded.on_grid.ballistic) @ embedded.grid.weights
    return _errors(embedded, G, np.maximum(errors.current, perfect_channel), errors.occupation)


def _larger_sizes(attempt: Attempt, sites_are_free: bool, effort: float) -> list[Size]:
    """Return the next sizes that are within the limits and could matter, the more promising one first."""
    sites, depth = attempt.size
    steps = [(attempt.from_depth.excess, Size(sites, depth + 1))]
    if sites_are_free and sites < MOST_SITES:
        is_too_deep = depth > _LEAST_DEPTH and attempt.from_depth.excess * effort < _NEGLIGIBLE
        steps.append((attempt.from_sites.excess, Size(sites + 1, depth - 1 if is_too_deep else depth)))
    # A step is futile if its cause has less than half of the allowed error, or a quarter of the present one.
    least = max(1 / (2 * effort), attempt.errors.excess / 4)
    useful = [size for excess, size in sorted(steps, reverse=True) if excess >= least]
    most_states = min(effort * _MOST_WORK / attempt.steps, memory_of_a_rank() / _BYTES_PER_STATE)
    drains = len(drain_poles(attempt.embedded.dot))
    return [size for size in useful if dimension(size.sites + drains, size.depth) <= most_states]


def best_attempt(dot: BiasedDot, n_bath: int | None, effort: float) -> Attempt:
    """Enlarge the cluster until its estimated errors are small or it is too large, and return the best result.

    The estimate adds up the differences from the clusters with one and two sites less, and with a depth less.
    """
    fits = BathFits(dot)

    @cache
    def solved(sites: int, depth: int) -> tuple[OpenCluster, EmbeddedDot]:
        cluster = solve_cluster(dot, with_drains(fits[sites], dot), depth)
        return cluster, EmbeddedDot(dot, cluster.sigmas)

    def attempt(size: Size) -> Attempt:
        cluster, embedded = solved(*size)
        _, one_site_less = solved(size.sites - 1, size.depth)
        _, two_sites_less = solved(size.sites - 2, size.depth)
        shallow_cluster, shallower = solved(size.sites, size.depth - 1)
        from_sites = _difference(embedded, one_site_less) + _SECOND_RIVAL * _difference(embedded, two_sites_less)
        from_depth = _LEFT_BY_DEPTH * _difference(embedded, shallower)
        # Sigma fails to settle if the cluster has modes that grow. They come from the cut if a step of depth helped.
        unsettled = _errors(embedded, cluster.unsettled, cluster.unsettled * _flows(embedded), 0)
        if cluster.unsettled < _HELPED * shallow_cluster.unsettled:
            from_depth += unsettled
        else:
            from_sites += unsettled
        return Attempt(size, embedded, cluster.converged, cluster.steps, from_sites, from_depth)

    attempts = [attempt(Size(n_bath or _FIRST_SITES, _FIRST_DEPTH))]
    while attempts[-1].errors.excess > 1 / effort:
        larger = _larger_sizes(attempts[-1], n_bath is None, effort)
        if not larger:
            break
        attempts.append(attempt(larger[0]))
    return min(attempts, key=lambda found: (not found.converged, found.errors.excess))
