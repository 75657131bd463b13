"""Several real baths that are fitted together: each holds Delta on the imaginary axis, and their mean on a ray too."""

from itertools import cycle

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.bath.fit.real_levels import FitTarget, LeastSquares
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.minimise import minimise_squares
from triqs_vca.numerics.poles import Poles

_SLOPE = 0.3
"""The mean of a metal's baths is fitted on the ray w + i slope |w| with this slope."""

_SLOPE_IF_GAPPED = 0.2
"""The ray's slope for a gapped bath, which needs no levels near zero, and so has enough for a lower ray."""

_SPREAD = 1.0
"""The range of ln(energy) over which the first guesses are moved, about the distance of a short bath's levels."""

_GUESS_TOLERANCE = 1e-3
"""The relative tolerance of a fit that only serves as a first guess."""

_TOLERANCE = 1e-6
"""The joint fit ends when its squared error, or its parameters, change by less than this share."""

_MOST_STEPS = 60
"""The joint fit tries at most this many steps, which bounds its cost."""


def _first_guesses(on_axis: LeastSquares, single: Poles, count: int) -> list[Poles]:
    """Return `count` different baths from which the joint fit starts.

    Half come from the fit `single`, and half from one with as many holes as particles, which keeps a weak band on the
    other side in view. Their levels are moved up and down by factors evenly spaced in ln(energy). The weights are
    scaled by the same factors, which keeps the density.
    """
    target = on_axis.target
    shells = (len(single) - target.at_zero) // target.bath.size
    below = shells // 2
    balanced = on_axis.polish(on_axis.guess(below, shells - below), _GUESS_TOLERANCE).free
    if len(balanced) != len(single):
        balanced = single

    offsets = (np.arange(count) + 0.5) / count - 0.5
    factors = np.exp(_SPREAD * offsets)
    guesses = []
    for bath, factor in zip(cycle([single, balanced]), factors):
        guesses.append(Poles(bath.energies * factor, bath.amplitudes * np.sqrt(factor)))
    return guesses


def fit_together(target: FitTarget, w_min: float, count: int, is_metal: bool) -> list[Poles]:
    """Return `count` baths Delta_b that together minimise

        mean_b |Delta_b - Delta|^2 on the imaginary axis + |mean_b Delta_b - Delta|^2 on the ray w + i slope |w|.

    Both norms are weighted as in `fit_bath`, on a logarithmic grid from `w_min`. `target.sites` must hold the fit of a
    single bath, and each Delta_b gets as many levels.
    """
    assert isinstance(target.sites, Poles)
    on_axis = LeastSquares(target, w_min)
    slope = _SLOPE if is_metal else _SLOPE_IF_GAPPED
    ray = np.concatenate([(sign + 1j * slope) * on_axis.w for sign in (1, -1)])
    on_ray = LeastSquares(target, w_min, ray)

    def residual(x: Array) -> Array:
        baths = np.split(x, count)
        of_each = [on_axis.residual(bath) / np.sqrt(count) for bath in baths]
        of_mean = np.mean([on_ray.residual(bath) for bath in baths], axis=0)
        return np.concatenate([*of_each, of_mean])

    def jacobian(x: Array) -> Array:
        baths = np.split(x, count)
        of_each = block_diag(*[on_axis.jacobian(bath) for bath in baths]) / np.sqrt(count)
        of_mean = np.vstack([on_ray.jacobian(bath) for bath in baths]) / count
        return np.hstack([of_each, of_mean])

    guesses = _first_guesses(on_axis, target.sites, count)
    start = np.concatenate([on_axis.packed(guess) for guess in guesses])
    minimum = minimise_squares(residual, jacobian, start, _TOLERANCE, _MOST_STEPS)
    return [on_axis.unpacked(bath) for bath in np.split(minimum, count)]
