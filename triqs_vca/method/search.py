"""Newton's method for the reference system's parameters, with a trust radius.

The parameters are the dimensionless coordinates x of a `SearchSpace`, and the equations F(x) = 0 those of a
`Condition`. The length of a step is its largest component.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from triqs_vca.engines import Change
from triqs_vca.method.conditions import FLAT, Condition, SelfConsistent, Stationary, StationaryPoint, slopes_of_Sigma
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import LEVELS
from triqs_vca.method.space import SearchSpace
from triqs_vca.numerics.linalg import Array, largest

TOLERANCE = 3e-4
"""The last step, in the parameters' units. It is still taken, so the error is a small part of this."""

SOLVES_FOR_THE_RESULT = 2
"""Even without a search the cluster is solved twice: for the result, and for the double occupancy's dSigma/dU."""

_LONGEST_STEP = 0.5
"""The first and largest trust radius. It changes a hopping by a factor exp(0.5), or a level by half its unit."""

_SHORTEST_STEP = TOLERANCE / 10
"""A trust radius that has shrunk below this only closes in on a point where the Newton step does not vanish."""

_GROWTH = 1.5
"""The factor by which the trust radius recovers in each step that does not turn back."""

_TURNING_BACK = 0.5
"""A step that undoes more than this share of the last one shows that the linear model does not hold that far."""

_IMMATERIAL = 1e-6
"""A step that changes G by less ends the search. In a nearly empty orbital, only round-off is left to follow."""

_WITHIN_THE_ERROR = 0.02
"""The search that refines a fit ends with a step that changes G by less than this share of the fit's error."""

_NEAR_THE_ORIGIN = 2 * _LONGEST_STEP
"""Only within this distance of x = 0 does a small change of G end the search. Far out, G is trivially flat."""

_REACH = 12.0
"""Beyond this distance, a search is running to a decoupled or frozen impurity, where Omega is trivially flat."""

_REACH_FROM_A_FIT = 1.5
"""A fit starts close to the physical bath, so a stationary point beyond this distance is a spurious one."""

_BUDGET = 2.5
"""Refining a fit may take this many times the solves that the fit and its result take anyway."""

_MOST_STEPS = 40
"""Newton's method is given up after this many steps from one start."""

_MOST_GROUND_STATE_CHANGES = 3
"""A start is given up once this many of its solutions have turned out to have another kind of ground state."""

_CONTINUATION_STEPS = 8
"""The way from half filling to the physical levels is cut into this many equal steps."""


def _condition(space: SearchSpace, start: StationaryPoint) -> Condition:
    """Return the equations that the scheme asks for. Those for Omega inherit what the start knows of the Hessian."""
    if space.scheme.method != "omega":
        return SelfConsistent(space)
    if start.curvature is not None:
        return Stationary(start.curvature)
    return Stationary(np.zeros((len(start.x), len(start.x))))


def _descending_axes(space: SearchSpace) -> Array:
    """Return true for each coordinate along which a minimum of Omega is sought, and not just any stationary point."""
    is_omega = space.scheme.method == "omega"
    return np.array([is_omega and parameter.name in ("V", "B_x") for parameter in space.parameters])


def _towards_minimum(hessian: Array, descending: Array) -> Array:
    """Make the curvature positive along the `descending` axes, with the others at their stationary values.

    That curvature is the Schur complement H_dd - H_do H_oo^-1 H_od of the Hessian H, where d stands for the descending
    axes and o for the others. The signs of its negative eigenvalues are reversed. Newton's method then leaves the
    trivial maxima of Omega, at V' = 0 and at B_x = 0, and does not seek them.
    """
    own = np.ix_(descending, descending)
    others = np.ix_(~descending, ~descending)
    cross = hessian[np.ix_(descending, ~descending)]
    schur_complement = hessian[own] - cross @ np.linalg.pinv(hessian[others], FLAT) @ cross.T
    curvatures, axes = np.linalg.eigh(schur_complement)
    hessian = hessian.copy()
    hessian[own] -= 2 * (axes * np.minimum(curvatures, 0)) @ axes.T
    return hessian


def _change_of_G(step: Array, centre: Embedding, neighbours: Sequence[Embedding]) -> float:
    """Return the largest relative change of G that a step would make: dG G^-1 = G (step . dSigma/dx)."""
    change_of_Sigma = np.tensordot(step, slopes_of_Sigma(centre, neighbours), 1)
    return largest(centre.G @ change_of_Sigma)


def _straddles_a_crossing(centre: Embedding, neighbours: Sequence[Embedding]) -> bool:
    """Tell whether the ground state changes within a finite difference.

    Sigma jumps there. The jump would pass for a huge slope, and the tiny Newton step that follows for convergence.
    """
    return any(point.cluster.quantum_numbers != centre.cluster.quantum_numbers for point in neighbours)


def _newton_step(
    condition: Condition, x: Array, centre: Embedding, neighbours: Sequence[Embedding], descending: Array
) -> Array | None:
    """Return the full step -(dF/dx)^-1 F from x, or None at a level crossing or on a plateau."""
    if _straddles_a_crossing(centre, neighbours):
        return None
    linear_model = condition.linearise(x, centre, neighbours)
    if linear_model is None:
        return None
    residual, jacobian = linear_model
    if descending.any():
        jacobian = _towards_minimum(jacobian, descending)
    return -np.linalg.lstsq(jacobian, residual, rcond=FLAT)[0]


def _next_radius(radius: float, step: Array, last_step: Array) -> float:
    """Return the trust radius for a step: half the last step if this one turns back, and otherwise a wider one."""
    if step @ last_step < -_TURNING_BACK * last_step @ last_step:
        return largest(last_step) / 2
    return min(_GROWTH * radius, _LONGEST_STEP)


def _extrapolated(path: Sequence[Array]) -> StationaryPoint:
    """Return the start that continues the last two of some evenly spaced solutions in a straight line."""
    return StationaryPoint(2 * path[-1] - path[-2])


class _Search:
    """Newton's method for one condition, from any number of starts that share one budget.

    Attributes:
        solves_left: How many more clusters it may solve.
        report: Takes a line of progress.
    """

    def __init__(self, solves_left: float, report: Callable[[str], None]) -> None:
        self.solves_left = solves_left
        self.report = report

    def _can_afford_a_step(self, x: Array) -> bool:
        """Tell whether the budget covers a point and its neighbour along each axis."""
        return self.solves_left > len(x)

    def _newton(
        self, space: SearchSpace, condition: Condition, x: Array, point: Embedding
    ) -> tuple[Array | None, Embedding]:
        """Solve the condition, starting from `point` at x.

        Returns:
            The solution, or None if there is none within reach; and the last point that was solved.
        """
        descending = _descending_axes(space)
        refines_a_fit = space.scheme.optional
        error_of_the_fit = space.request.tolerance if refines_a_fit else 0.0
        reach = _REACH_FROM_A_FIT if refines_a_fit else _REACH
        radius = _LONGEST_STEP
        last_step = np.zeros_like(x)
        for count in range(1, _MOST_STEPS + 1):
            self.solves_left -= len(x) + 1
            neighbours = space.around(x, point)
            step = _newton_step(condition, x, point, neighbours, descending)
            if step is None:
                break
            length = largest(step)
            self.report(f"search step {count}: distance {length:.1e}")
            if length < TOLERANCE:
                return x + step, point

            is_closing_in = length < largest(last_step) / 2
            radius = _next_radius(radius, step, last_step)
            last_step = step * min(1, radius / length)
            x = x + last_step

            is_spent = not self._can_afford_a_step(x)
            if is_spent and is_closing_in:
                negligible = error_of_the_fit
            else:
                negligible = max(_IMMATERIAL, _WITHIN_THE_ERROR * error_of_the_fit)
            if largest(x) < _NEAR_THE_ORIGIN and _change_of_G(step, point, neighbours) < negligible:
                return x, point
            if is_spent or largest(x) > reach or radius < _SHORTEST_STEP:
                break
            point = space.at(x, point.cluster.restart, Change.SMALL)
        return None, point

    def run(self, space: SearchSpace, start: StationaryPoint, restart: Any) -> tuple[Embedding, StationaryPoint] | None:
        """Return the embedded cluster and the stationary point that a start leads to, or None if there is none."""
        x = start.x
        condition = _condition(space, start)
        if not self._can_afford_a_step(x):
            return None
        point = space.at(x, restart, Change.LARGE if restart is None else Change.SMALL)
        for _ in range(_MOST_GROUND_STATE_CHANGES):
            solution, last_point = self._newton(space, condition, x, point)
            if solution is None:
                break
            # Newton's steps follow one kind of ground state, so the solution stands only if a full solve finds it too.
            x = solution
            point = space.at(x, last_point.cluster.restart, final=True)
            if point.cluster.quantum_numbers == last_point.cluster.quantum_numbers:
                derivatives = start if condition.latest is None else condition.latest
                return point, replace(derivatives, x=x)
            if space.scheme.optional:
                break
        return None

    def from_half_filling(self, space: SearchSpace) -> StationaryPoint | None:
        """Return a start for level shifts far from zero, by following them as the levels leave half filling.

        Return None if no level is varied, if the search only refines a fit, or if it fails on the way.
        """
        varies_levels = any(parameter.name in LEVELS for parameter in space.parameters)
        if space.scheme.optional or not varies_levels:
            return None
        system = space.system
        half_filling = -system.atom.half_filled_hartree
        origin = np.zeros(len(space.parameters))
        path = [origin, origin]
        for share in np.arange(1, _CONTINUATION_STEPS) / _CONTINUATION_STEPS:
            levels = half_filling + share * (system.levels - half_filling)
            on_the_way = replace(system, atom=replace(system.atom, levels=levels))
            drafts = replace(space, system=on_the_way, request=space.request.as_draft())
            outcome = self.run(drafts, _extrapolated(path), None)
            if outcome is None:
                return None
            _, solution = outcome
            path.append(solution.x)
        return _extrapolated(path)

    def starts(self, space: SearchSpace, earlier: StationaryPoint | None) -> Iterator[StationaryPoint]:
        """Yield the starts in the order in which they are tried. The last is costly, and only found when needed."""
        origin = np.zeros(len(space.parameters))
        if earlier is not None and earlier.x.shape == origin.shape and earlier.x.any():
            yield earlier
        yield StationaryPoint(origin)
        followed = self.from_half_filling(space)
        if followed is not None:
            yield followed


def find_stationary_point(
    space: SearchSpace, restart: Any, earlier: StationaryPoint | None, drafts: int, report: Callable[[str], None]
) -> tuple[Embedding, StationaryPoint | None]:
    """Return the embedded cluster at the parameters that the scheme asks for, and those parameters.

    If the search fails, return the embedded cluster at x = 0, and None. An optional search that wanders is given up
    early, and that is no failure: the fit at x = 0 is then the result, and its error estimate holds.

    Args:
        space: The reference systems.
        restart: The engine's restart from a cluster close to the start, or None.
        earlier: The outcome for a similar problem, which is tried first.
        drafts: How many clusters were solved to choose the bath.
        report: Takes a line of progress.
    """
    if space.parameters:
        budget = _BUDGET * (drafts + SOLVES_FOR_THE_RESULT) if space.scheme.optional else np.inf
        search = _Search(budget, report)
        for start in search.starts(space, earlier):
            outcome = search.run(space, start, restart)
            if outcome is not None:
                return outcome
    origin = StationaryPoint(np.zeros(len(space.parameters)))
    unvaried = space.at(origin.x, restart, final=True)
    if space.scheme.optional or not space.parameters:
        return unvaried, origin
    return unvaried, None
