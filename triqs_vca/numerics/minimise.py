"""Non-linear least squares, by Levenberg and Marquardt's method with a trust region, as in MINPACK.

SciPy has it too. But every solve needs it, and importing `scipy.optimize` takes as long as solving one orbital.
"""

from collections.abc import Callable, Sequence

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

_NEAR_THE_END = 0.1
"""Once an undamped step promises less than this share of the square, its remaining path is extrapolated."""

_REMEMBERED = 4
"""So many undamped steps in a row serve that extrapolation."""


def _singular_basis(scaled_jacobian: Array, residual: Array) -> tuple[Array, Array, Array]:
    """Return the singular values above round-off, the residual's component for each, and their directions as rows.

    The Jacobian has a row for each element of the residual and a column for each parameter.
    """
    left, singular, right = np.linalg.svd(scaled_jacobian, full_matrices=False)
    rank = np.sum(singular > _SINGULAR * singular[0])
    return singular[:rank], residual @ left[:, :rank], right[:rank]


def _damped_step(singular: Array, residual: Array, radius: float) -> tuple[Array, bool]:
    """Return the step p = -s r / (s^2 + lambda) for the least lambda >= 0 with |p| <= radius, and whether lambda > 0.

    The step and the residual r are in the singular basis of the Jacobian, whose singular values are s. 1 / |p| is
    nearly linear in lambda, and Newton's method approaches its solution from below.
    """
    damping = 0.0
    step = -residual / singular
    length = np.linalg.norm(step)
    while length > _SLACK * radius:
        damping += (length / radius - 1) * length**2 / np.sum(step**2 / (singular**2 + damping))
        step = -singular * residual / (singular**2 + damping)
        length = np.linalg.norm(step)
    return step, damping > 0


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
    for _ in range(steps):
        if has_moved:
            J = jacobian(x)
            units = np.maximum(units, np.linalg.norm(J, axis=1))
            units[units == 0] = 1
            singular, components, directions = _singular_basis(J.T / units, r)
            if radius == 0:
                radius = float(np.linalg.norm(units * x))
            if radius == 0:  # The start is the origin.
                radius = 1.0

        step, is_damped = _damped_step(singular, components, radius)
        linear_change = singular * step
        promised = -linear_change @ (2 * components + linear_change)
        step_of_x = step @ directions / units

        # Near the end, a leap to where the last steps lead is tried first.
        is_near_the_end = has_moved and not is_damped and promised < _NEAR_THE_END * square
        path = [*path, (x, step_of_x)][-_REMEMBERED:] if is_near_the_end else []
        trials = [x + step_of_x]
        if len(path) > 1:
            trials.insert(0, _extrapolated(path, units))
        for trial_x in trials:
            trial_r = residual(trial_x)
            gain = square - _square(trial_r)
            if gain >= _POOR * promised:
                break

        radius = _next_radius(radius, float(np.linalg.norm(step)), gain, promised)
        has_moved = gain > 0
        if has_moved:
            x = trial_x
            r = trial_r
            square = _square(r)

        square_has_settled = max(abs(gain), promised) <= tolerance * square
        if square_has_settled or radius <= tolerance * np.linalg.norm(units * x):
            break
    return x
