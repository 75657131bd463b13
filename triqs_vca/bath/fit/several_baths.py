"""Several real baths that are fitted together: each holds Delta on the imaginary axis, and their mean on a ray too."""

from itertools import cycle

import numpy as np
from scipy.linalg import block_diag

from triqs_vca.bath.fit.real_levels import FitTarget, LeastSquares
from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.minimise import minimise_squares
from triqs_vca.numerics.poles import Poles

_SLOPE, _SLOPE_IF_GAPPED = 0.3, 0.2
"""The ray is w + i slope |w|. A gapped bath needs no levels near zero, and so has enough for a lower one."""

_SPREAD = 1.0
"""The range of ln(energy) over which the first guesses are moved, about the distance of a short bath's levels."""


def fit_together(target: FitTarget, w_min: float, count: int, is_metal: bool) -> list[Poles]:
    """Fit `count` baths.

    Half start from the fit `target.sites`, and half from one with as many holes as particles, which keeps a weak band
    on the other side in view. Their levels are moved up and down.
    """
    assert isinstance(target.sites, Poles)
    axis, slope = LeastSquares(target, w_min), _SLOPE if is_metal else _SLOPE_IF_GAPPED
    ray = LeastSquares(target, w_min, np.concatenate([(sign + 1j * slope) * axis.w for sign in (1, -1)]))
    factors = np.exp(_SPREAD * ((np.arange(count) + 0.5) / count - 0.5))
    shells = (len(target.sites) - target.at_zero) // target.bath.size
    even = axis.polish(axis.guess(shells // 2, shells - shells // 2), 1e-3).free
    firsts = cycle([target.sites, even if len(even) == len(target.sites) else target.sites])
    moved = [Poles(first.energies * f, first.amplitudes * np.sqrt(f)) for first, f in zip(firsts, factors)]

    def residual(x: Array) -> Array:
        own = [axis.residual(part) / np.sqrt(count) for part in np.split(x, count)]
        return np.concatenate([*own, np.mean([ray.residual(part) for part in np.split(x, count)], axis=0)])

    def jacobian(x: Array) -> Array:
        own = block_diag(*map(axis.jacobian, np.split(x, count))) / np.sqrt(count)
        return np.hstack([own, np.vstack([ray.jacobian(part) for part in np.split(x, count)]) / count])

    x = np.concatenate([axis.packed(start) for start in moved])
    return [axis.unpacked(part) for part in np.split(minimise_squares(residual, jacobian, x, 1e-6, 60), count)]
