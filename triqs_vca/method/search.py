"""Newton's method for the reference system's parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from triqs_vca.engines import Change
from triqs_vca.method.conditions import FLAT, Condition, SelfConsistent, Stationary, StationaryPoint
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.parameters import LEVELS
from triqs_vca.method.space import STEP, SearchSpace
from triqs_vca.numerics.linalg import Array, largest

TOLERANCE = 3e-4
"""The last step, in the parameters' units. It is still taken, so the error is a small part of this."""

_LONGEST_STEP = 0.5

_IMMATERIAL = 1e-6
"""A step that changes G by less ends the search. In a nearly empty orbital, only round-off is left to follow."""

_WITHIN_THE_ERROR = 0.02
"""The search that refines a fit ends with a step that changes G by less than this share of the fit's error."""

_REACH, _REACH_FROM_A_FIT = 12.0, 1.5
"""Beyond the first, a search is running to a decoupled or frozen impurity, where Omega is trivially flat. A fit starts
close to the physical bath, so a stationary point beyond the second is a spurious one."""

_BUDGET = 2.5
"""Refining a fit may take this many times the solves that the fit and its result take anyway."""

_MOST_STEPS = 40
_MOST_GROUND_STATE_CHANGES = 3
_CONTINUATION_STEPS = 8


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


def _effect(step: Array, centre: Embedding, neighbours: Sequence[Embedding]) -> float:
    """Return the largest relative change of G that a step would make."""
    slopes = np.array([point.Sigma - centre.Sigma for point in neighbours]) / STEP
    return largest(centre.G @ np.tensordot(step, slopes, 1))


def _straddles_a_crossing(centre: Embedding, neighbours: Sequence[Embedding]) -> bool:
    """Tell whether the ground state changes within a finite difference.

    Sigma jumps there. The jump would pass for a huge slope, and the tiny Newton step that follows for convergence.
    """
    return any(point.cluster.quantum_numbers != centre.cluster.quantum_numbers for point in neighbours)


class _Search:
    """Newton's method for one condition, from any number of starts.

    Attributes:
        solves_left: How many more clusters it may solve.
    """

    def __init__(self, solves_left: float, report: Callable[[str], None]) -> None:
        self.solves_left, self.report = solves_left, report

    def _newton(
        self, space: SearchSpace, condition: Condition, x: Array, point: Embedding
    ) -> tuple[Array | None, Embedding]:
        """Solve the condition, starting from `point` at x.

        Returns:
            The solution, or None if there is none within reach; and the last point that was solved.
        """
        descending = np.array([space.scheme.method == "omega" and p.name in ("V", "B_x") for p in space.parameters])
        error = space.request.tolerance if space.scheme.optional else 0.0
        radius, last = _LONGEST_STEP, np.zeros_like(x)
        for count in range(1, _MOST_STEPS + 1):
            self.solves_left -= len(x) + 1
            neighbours = space.around(x, point)
            if _straddles_a_crossing(point, neighbours):
                break
            if (linear_model := condition.linearise(x, point, neighbours)) is None:
                break
            residual, jacobian = linear_model
            jacobian = _towards_minimum(jacobian, descending) if descending.any() else jacobian
            step = -np.linalg.lstsq(jacobian, residual, rcond=FLAT)[0]
            self.report(f"search step {count}: distance {largest(step):.1e}")
            if largest(step) < TOLERANCE:
                return x + step, point
            closing_in = largest(step) < largest(last) / 2
            # Turning back by most of the last step means that the model does not hold that far.
            overshot = step @ last < -0.5 * last @ last
            radius = largest(last) / 2 if overshot else min(1.5 * radius, _LONGEST_STEP)
            last = step * min(1, radius / largest(step))
            x, effect, spent = x + last, _effect(step, point, neighbours), self.solves_left <= len(x)
            enough = error if spent and closing_in else max(_IMMATERIAL, _WITHIN_THE_ERROR * error)
            if largest(x) < 2 * _LONGEST_STEP and effect < enough:
                return x, point
            if (
                spent
                or largest(x) > (_REACH_FROM_A_FIT if space.scheme.optional else _REACH)
                or radius < TOLERANCE / 10
            ):
                break
            point = space.at(x, point.cluster.restart, Change.SMALL)
        return None, point

    def run(self, space: SearchSpace, start: StationaryPoint, restart: Any) -> tuple[Embedding, StationaryPoint] | None:
        """Return the solution that a start leads to, if any."""
        x = start.x
        curvature = np.zeros((len(x), len(x))) if start.curvature is None else start.curvature
        condition: Condition = Stationary(curvature) if space.scheme.method == "omega" else SelfConsistent(space)
        if self.solves_left <= len(x):
            return None
        point = space.at(x, restart, Change.LARGE if restart is None else Change.SMALL)
        for _ in range(_MOST_GROUND_STATE_CHANGES):
            solution, last = self._newton(space, condition, x, point)
            if solution is None:
                break
            # Newton's steps follow one kind of ground state, so the solution stands only if a full solve finds it too.
            x, point = solution, space.at(solution, last.cluster.restart, final=True)
            if point.cluster.quantum_numbers == last.cluster.quantum_numbers:
                return point, replace(condition.latest or start, x=x)
            if space.scheme.optional:
                break
        return None

    def from_half_filling(self, space: SearchSpace) -> StationaryPoint | None:
        """Return a start for level shifts far from zero, by following them as the levels leave half filling."""
        system = space.system
        centre = -system.atom.half_filled_hartree
        if space.scheme.optional or not any(parameter.name in LEVELS for parameter in space.parameters):
            return None
        path = [np.zeros(len(space.parameters))] * 2
        for share in np.arange(1, _CONTINUATION_STEPS) / _CONTINUATION_STEPS:
            nearer = replace(system, atom=replace(system.atom, levels=centre + share * (system.levels - centre)))
            drafts = replace(space, system=nearer, request=space.request.as_draft())
            if not (outcome := self.run(drafts, StationaryPoint(2 * path[-1] - path[-2]), None)):
                return None
            path.append(outcome[1].x)
        return StationaryPoint(2 * path[-1] - path[-2])


def find_stationary_point(
    space: SearchSpace, restart: Any, earlier: StationaryPoint | None, drafts: int, report: Callable[[str], None]
) -> tuple[Embedding, StationaryPoint | None]:
    """Return the solved reference at the parameters that the scheme asks for; if there are none, the start and None.

    An optional search that wanders is given up early. The fit is then the result, and its error estimate holds.

    Args:
        space: The reference systems.
        restart: The engine's restart from a cluster close to the start, or None.
        earlier: The outcome for a similar problem, which is tried first.
        drafts: How many clusters were solved to choose the bath.
        report: Takes a line of progress.
    """
    origin = StationaryPoint(np.zeros(len(space.parameters)))
    search = _Search(_BUDGET * (drafts + 2) if space.scheme.optional else np.inf, report)

    def starts() -> Iterator[StationaryPoint | None]:
        yield earlier if earlier and earlier.x.shape == origin.x.shape and earlier.x.any() else None
        yield origin
        yield search.from_half_filling(space)

    for start in filter(None, starts() if space.parameters else ()):
        if outcome := search.run(space, start, restart):
            return outcome
    return space.at(origin.x, restart, final=True), origin if space.scheme.optional or not space.parameters else None
