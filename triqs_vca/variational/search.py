"""Newton's method for the reference system's parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca import parallel
from triqs_vca.cluster import Cluster, diagonalise
from triqs_vca.linalg import Array, largest
from triqs_vca.symmetry import half_filled_hartree
from triqs_vca.variational.conditions import FLAT, STEP, Condition, Point, SelfConsistent, Stationary, Tangent
from triqs_vca.variational.embedding import Embedding, Physical
from triqs_vca.variational.parameters import LEVELS, Family, Parameter, Shifts, moved

TOLERANCE = 3e-4
"""The last step, in the parameters' units. It is still taken, so the error is a small part of this."""

_LONGEST_STEP = 0.5

_IMMATERIAL = 1e-6
"""A step that changes G by less ends the search. In a nearly empty orbital, only round-off is left to follow."""

_MOST_STEPS = 40
_MOST_SECTOR_CHANGES = 3
_CONTINUATION_STEPS = 8


@dataclass(frozen=True, eq=False)
class Landscape:
    """The embedded solution as a function of the coordinates x, which may go as far as `reach`."""

    physical: Physical
    family: Family
    start: Shifts
    parameters: Sequence[Parameter]
    reach: float

    def at(self, x: Array, nearby: Cluster | None = None, search: bool = True, depth: int = 0) -> Point:
        """Solve the reference at x; the other arguments are those of `diagonalise`."""
        shifts = moved(self.start, self.parameters, x)
        cluster = diagonalise(self.family.reference(shifts), nearby, search, depth)
        return Point(shifts, Embedding(self.physical, cluster))

    def around(self, x: Array, centre: Point) -> list[Point]:
        """Solve the references one finite difference away along each axis."""

        def solve(axis: Array) -> Cluster:
            reference = self.family.reference(moved(self.start, self.parameters, x + STEP * axis))
            return diagonalise(reference, centre.embedding.cluster, search=False).without_states()

        axes = list(np.eye(len(x)))
        return [
            Point(moved(self.start, self.parameters, x + STEP * axis), Embedding(self.physical, cluster))
            for axis, cluster in zip(axes, parallel.share(solve, axes))
        ]


def _towards_minimum(hessian: Array, descending: Array) -> Array:
    """Make the curvature positive along the `descending` axes, with the others at their stationary values.

    Newton's method then leaves the trivial maxima of Omega, at V' = 0 and at B_x = 0, and does not seek them.
    """
    own, others = np.ix_(descending, descending), np.ix_(~descending, ~descending)
    cross = hessian[np.ix_(descending, ~descending)]
    reduced = hessian[own] - cross @ np.linalg.pinv(hessian[others], FLAT) @ cross.T
    values, vectors = np.linalg.eigh(reduced)
    hessian = hessian.copy()
    hessian[own] -= 2 * (vectors * np.minimum(values, 0)) @ vectors.T
    return hessian


def _effect(step: Array, centre: Point, neighbours: Sequence[Point]) -> float:
    """Return the largest relative change of G that a step would make."""
    slopes = np.array([point.embedding.Sigma - centre.embedding.Sigma for point in neighbours]) / STEP
    return largest(centre.embedding.G @ np.tensordot(step, slopes, 1))


def _newton(
    landscape: Landscape, condition: Condition, x: Array, point: Point, descending: Array, report: Callable[[str], None]
) -> tuple[Array | None, Point]:
    """Solve the condition, starting from `point` at x.

    Returns:
        The solution, or None if there is none within reach; and the last point that was solved.
    """
    radius, last = _LONGEST_STEP, np.zeros_like(x)
    for count in range(1, _MOST_STEPS + 1):
        neighbours = landscape.around(x, point)
        residual, jacobian = condition.linearise(x, point, neighbours)
        guided = _towards_minimum(jacobian, descending) if descending.any() else jacobian
        step = -np.linalg.lstsq(guided, residual, rcond=FLAT)[0]
        report(f"search step {count}: distance {largest(step):.1e}")
        if largest(step) < TOLERANCE:
            return x + step, point
        # Turning back by most of the last step means that the model does not hold that far.
        overshot = step @ last < -0.5 * last @ last
        radius = largest(last) / 2 if overshot else min(1.5 * radius, _LONGEST_STEP)
        last = step * min(1, radius / largest(step))
        x = x + last
        if largest(x) < 2 * _LONGEST_STEP and _effect(step, point, neighbours) < _IMMATERIAL:
            return x, point
        if largest(x) > landscape.reach or radius < TOLERANCE / 10:
            break
        point = landscape.at(x, point.embedding.cluster, search=False)
    return None, point


@dataclass(frozen=True, eq=False)
class Found:
    """The coordinates that solve a condition, and for Omega the derivatives there."""

    x: Array
    tangent: Tangent | None = None


def _sectors(point: Point) -> list[tuple[int, ...]]:
    return sorted(state.sector for state in point.embedding.cluster.states)


def _search_from(
    start: Found, landscape: Landscape, method: str, nearby: Cluster | None, depth: int, report: Callable[[str], None]
) -> tuple[Point, Found] | None:
    x, parameters = start.x, landscape.parameters
    stationary = Stationary(start.tangent.curvature if start.tangent else np.zeros((len(x), len(x))))
    condition = stationary if method == "omega" else SelfConsistent(landscape.physical, landscape.family, parameters)
    descending = np.array([method == "omega" and p.name in ("V", "B_x") for p in parameters])
    point = landscape.at(x, nearby, search=nearby is None)
    for _ in range(_MOST_SECTOR_CHANGES):
        solution, last = _newton(landscape, condition, x, point, descending, report)
        if solution is None:
            break
        # Newton's steps follow the ground state's sector, so the solution stands only if a full search agrees.
        x, point = solution, landscape.at(solution, last.embedding.cluster, depth=depth)
        if _sectors(point) == _sectors(last):
            return point, Found(x, stationary.tangent)
    return None


def _from_half_filling(landscape: Landscape, method: str, report: Callable[[str], None]) -> Found | None:
    """Return a start for level shifts that lie far from zero, by following them as the levels leave half filling."""
    family = landscape.family
    centre = -half_filled_hartree(family.interaction)
    if not any(parameter.name in LEVELS for parameter in landscape.parameters):
        return None
    path = [np.zeros(len(landscape.parameters))] * 2
    for share in np.arange(1, _CONTINUATION_STEPS) / _CONTINUATION_STEPS:
        levels = centre + share * (family.levels - centre)
        nearer = replace(
            landscape, physical=replace(landscape.physical, levels=levels), family=replace(family, levels=levels)
        )
        if not (outcome := _search_from(Found(2 * path[-1] - path[-2]), nearer, method, None, 0, report)):
            return None
        path.append(outcome[1].x)
    return Found(2 * path[-1] - path[-2])


def find_parameters(
    landscape: Landscape,
    method: str,
    nearby: Cluster | None,
    depth: int,
    earlier: Found | None,
    report: Callable[[str], None],
) -> tuple[Point, Found | None]:
    """Return the solved reference at the parameters that `method` asks for; if there are none, the start and None.

    Args:
        landscape: The reference systems.
        method: "omega" or "sc".
        nearby: A solved cluster to start from.
        depth: The real-axis resolution of the result, as for `diagonalise`.
        earlier: The outcome for a similar problem, which is tried first.
        report: Takes a line of progress.
    """
    origin = Found(np.zeros(len(landscape.parameters)))

    def starts() -> Iterator[Found | None]:
        yield earlier if earlier and earlier.x.shape == origin.x.shape else None
        yield origin
        yield _from_half_filling(landscape, method, report)

    for start in filter(None, starts() if landscape.parameters else ()):
        if outcome := _search_from(start, landscape, method, nearby, depth, report):
            return outcome
    return landscape.at(origin.x, nearby, depth=depth), None if landscape.parameters else origin
