"""Non-linear least squares, by Levenberg and Marquardt's method with a trust region, as in MINPACK.

SciPy has it too. But every solve needs it, and importing `scipy.optimize` takes as long as solving one orbital.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.numerics.linalg import Array

_SLACK = 1.1
"""A step may exceed the trust radius by this factor."""

_POOR = 0.25
"""The trust radius shrinks if a step gains less than this share of what the linear model promised."""

_GOOD = 0.75
"""The trust radius grows if a step gains more than this share of what the linear model promised."""

_SINGULAR = 1e-15
"""A direction with this share of the largest singular value is round-off, and no step is taken along it."""

_MOST_BEND = 0.5
"""A step is bent by at most this share of its length. With more, the second order would not be enough either."""

_NEAR_THE_END = 0.1
"""Once an undamped step promises less than this share of the square, its remaining path is extrapolated."""

_REMEMBERED = 4
"""So many undamped steps in a row serve that extrapolation."""


class _Trial(NamedTuple):
    """A point `x` with its residual `r`, and the `gain` by which it lowers the square."""

    gain: float
    x: Array
    r: Array


class _LinearModel:
    """The residual r + J p after a small step p, in the singular basis of the Jacobian J.

    Directions whose singular value is round-off are left out.

    Attributes:
        singular: The singular values s.
        left: The left singular vectors, as columns.
        to_x: The change of x for each component of a step, as rows.
        components: Those of r.
    """

    def __init__(self, jacobian: Array, units: Array, r: Array) -> None:
        """The `jacobian` has a row for each parameter, which is measured in one of the `units`."""
        left, singular, right = np.linalg.svd(jacobian.T / units, full_matrices=False)
        rank = np.count_nonzero(singular > _SINGULAR * singular[0])
        self.singular = singular[:rank]
        self.left = left[:, :rank]
        self.to_x = right[:rank] / units
        self.components = r @ self.left

    def against(self, components: Array, damping: float) -> Array:
        """Return the step p = -s r / (s^2 + lambda) against a residual r, for the `damping` lambda."""
        return -self.singular * components / (self.singular**2 + damping)

    def damped_step(self, radius: float) -> tuple[Array, float]:
        """Return the step with the least damping for which |p| <= radius, and that damping.

        1 / |p| is nearly linear in the damping, and Newton's method approaches its solution from below.
        """
        damping = 0.0
        step = -self.components / self.singular
        while (length := _length(step)) > _SLACK * radius:
            damping += (length / radius - 1) * length**2 / (step @ (step / (self.singular**2 + damping)))
            step = self.against(self.components, damping)
        return step, damping

    def promise(self, step: Array) -> float:
        """Return by how much a step would lower the square of the residual."""
        change = self.singular * step
        return float(-change @ (2 * self.components + change))

    def bend(self, step: Array, damping: float, trial_r: Array) -> Array:
        """Return the further step that undoes the non-linear part of the residual `trial_r` after a step.

        It leads back to the floor of a curved valley, as geodesic acceleration does (Transtrum and Sethna).
        """
        non_linear = trial_r @ self.left - self.components - self.singular * step
        return self.against(non_linear, damping)


def _length(vector: Array) -> float:
    """Return |vector|."""
    return float(vector @ vector) ** 0.5


def _next_radius(radius: float, step_length: float, gain: float, promised: float) -> float:
    """Return the trust radius after a step that lowered the square by `gain`, where the linear model `promised` to."""
    if not gain >= _POOR * promised:  # A gain of NaN is poor too.
        return min(radius, step_length) / 2
    if gain > _GOOD * promised:
        return 2 * step_length
    return radius


def _extrapolated(path: Sequence[tuple[Array, Array]], units: Array) -> Array:
    """Return where a `path` of points with their Gauss-Newton steps is heading, by Anderson's mixing.

    If a residual is left at the minimum, each step covers only a fixed share of the way. Near there the step is linear
    in its point. So the combination of the points whose step is the shortest, with that step, lies far closer.
    """
    point, step = path[-1]
    point_changes, step_changes = np.diff(path, axis=0).swapaxes(0, 1)
    coefficients = np.linalg.lstsq((step_changes * units).T, step * units, rcond=None)[0]
    return point + step - coefficients @ (point_changes + step_changes)


def _square(vector: Array) -> float:
    """Return |vector|^2. After a wild step it is infinite, and the step is refused."""
    with np.errstate(over="ignore"):
        return float(vector @ vector)


def minimise_squares(
    residual: Callable[[Array], Array], jacobian: Callable[[Array], Array], x: Array, tolerance: float, steps: int
) -> Array:
    """Descend from x to the nearest minimum of |residual(x)|^2.

    Args:
        residual: Returns a real vector.
        jacobian: Returns a row of the residual's derivatives for each element of x. The greatest length that a row has
            had so far is the unit by which its element is multiplied.
        x: The start, whose length in those units is the first trust radius.
        tolerance: The descent ends when the square, or x, changes by less than this share.
        steps: It also ends after trying so many.

    >>> valley = lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> slopes = lambda x: np.array([[-20 * x[0], -1], [10, 0]])
    >>> minimise_squares(valley, slopes, np.array([-1.2, 1]), 1e-13, 100).round(9)
    array([1., 1.])
    """
    r = residual(x)
    square = _square(r)
    units = np.zeros(len(x))
    radius = 0.0
    has_moved = True
    path: list[tuple[Array, Array]] = []

    def tried(trial_x: Array) -> _Trial:
        trial_r = residual(trial_x)
        return _Trial(square - _square(trial_r), trial_x, trial_r)

    for _ in range(steps):
        if has_moved:
            J = jacobian(x)
            units = np.maximum(units, np.linalg.norm(J, axis=1))
            units[units == 0] = 1
            model = _LinearModel(J, units, r)
            if radius == 0:
                radius = _length(units * x)
            if radius == 0:  # The start is the origin.
                radius = 1.0

        step, damping = model.damped_step(radius)
        promised = model.promise(step)
        step_of_x = step @ model.to_x

        # Near the end, a leap to where the last steps lead is tried first.
        is_near_the_end = has_moved and damping == 0 and promised < _NEAR_THE_END * square
        path = [*path, (x, step_of_x)][-_REMEMBERED:] if is_near_the_end else []
        trial = tried(_extrapolated(path, units)) if len(path) > 1 else None
        if trial is None or not trial.gain >= _POOR * promised:
            trial = tried(x + step_of_x)

        # Before that, a step that falls short of its promise is bent.
        if not is_near_the_end and -np.inf < trial.gain < _GOOD * promised:
            bend = model.bend(step, damping, trial.r)
            if _length(bend) < _MOST_BEND * _length(step):
                trial = max(trial, tried(trial.x + bend @ model.to_x), key=lambda candidate: candidate.gain)

        radius = _next_radius(radius, _length(step), trial.gain, promised)
        has_moved = trial.gain > 0
        if has_moved:
            _, x, r = trial
            square = _square(r)

        square_has_settled = max(abs(trial.gain), promised) <= tolerance * square
        if square_has_settled or radius <= tolerance * _length(units * x):
            break
    return x
