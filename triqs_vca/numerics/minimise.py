"""Non-linear least squares, by Levenberg and Marquardt's method with a trust region, as in MINPACK.

SciPy has it too. But every solve needs it, and importing `scipy.optimize` takes as long as solving one orbital.
"""

from collections.abc import Callable

import numpy as np

from triqs_vca.numerics.linalg import Array

_SLACK = 1.1
"""A step may exceed the radius by this factor."""

_POOR, _GOOD = 0.25, 0.75
"""The radius shrinks if a step gains less than the first share of what the linear model promised, and grows if it gains
more than the second."""

_SINGULAR = 1e-15
"""A direction with this share of the largest singular value is round-off, and no step is taken along it."""


def _step(singular: Array, residual: Array, radius: float) -> Array:
    """Return p = -s r / (s^2 + lambda) in the Jacobian's singular basis, with the least lambda >= 0 for |p| <= radius.

    1 / |p| is nearly linear in lambda, and Newton's method approaches its solution from below.
    """
    damping, step = 0.0, -residual / singular
    while (length := np.linalg.norm(step)) > _SLACK * radius:
        damping += (length / radius - 1) * length**2 / np.sum(step**2 / (singular**2 + damping))
        step = -singular * residual / (singular**2 + damping)
    return step


def minimise_squares(
    residual: Callable[[Array], Array], jacobian: Callable[[Array], Array], x: Array, tolerance: float, steps: int
) -> Array:
    """Descend from x to the nearest minimum of |residual(x)|^2.

    Args:
        residual: A real vector.
        jacobian: A row of its derivatives for each element of x. Its greatest length so far is that element's unit.
        x: The start, whose length in those units is the first radius.
        tolerance: The descent ends when the square, or x, changes by less than this share.
        steps: It also ends after trying so many.

    >>> valley = lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> slopes = lambda x: np.array([[-20 * x[0], -1], [10, 0]])
    >>> minimise_squares(valley, slopes, np.array([-1.2, 1]), 1e-13, 100).round(9)
    array([1., 1.])
    """
    r, units, radius, has_moved = residual(x), np.zeros(len(x)), 0.0, True
    for _ in range(steps):
        if has_moved:
            J = jacobian(x)
            units = np.maximum(units, np.linalg.norm(J, axis=1))
            units[units == 0] = 1
            left, singular, right = np.linalg.svd(J.T / units, full_matrices=False)
            rank = np.sum(singular > _SINGULAR * singular[0])
            singular, along, right = singular[:rank], r @ left[:, :rank], right[:rank]
            radius = radius or float(np.linalg.norm(units * x)) or 1.0
        step = _step(singular, along, radius)
        trial = x + step @ right / units
        new, length = residual(trial), float(np.linalg.norm(step))
        gain, promised = r @ r - new @ new, -(singular * step) @ (2 * along + singular * step)
        if not gain >= _POOR * promised:
            radius = min(radius, length) / 2
        elif gain > _GOOD * promised:
            radius = 2 * length
        if has_moved := gain > 0:
            x, r = trial, new
        if max(abs(gain), promised) <= tolerance * (r @ r) or radius <= tolerance * np.linalg.norm(units * x):
            break
    return x
