"""A few bath levels that stand for a hybridization at one temperature."""

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.real_levels import FitTarget, LeastSquares, fit_bath
from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.numerics.linalg import Array, damping, diagonal
from triqs_vca.numerics.poles import Poles

_FREQUENCIES = 60
"""The fit sees about this many Matsubara frequencies: the first ones all, and the others evenly spaced in ln(w)."""

_BEYOND_THE_BAND = 10
"""They reach this multiple of the bath's width, where only its total weight still shows."""


def whole(bath: Hybridization, sites: int) -> Poles | None:
    """Return the bath's own levels if it is discrete, and has at most `sites` of them for each orbital."""
    if not isinstance(bath, Poles):
        return None
    poles = Chain.of(bath, sites * bath.size + 1).poles()  # The chain has no level that the impurity cannot reach.
    return poles if len(poles) <= sites * bath.size else None


def _frequencies(bath: Hybridization, beta: float, local: float) -> Array:
    """Return the fit's frequencies. States far beyond the impurity's own energies, `local`, act only as a constant."""
    w = np.geomspace(np.pi / beta, max(_BEYOND_THE_BAND * local, np.pi / beta), _FREQUENCIES)
    weight = w * diagonal(damping(bath(1j * w))).real.sum(axis=1)  # It rises to the total weight.
    top = _BEYOND_THE_BAND * w[np.argmax(weight >= weight[-1] / 2)]
    return np.pi / beta * (2 * np.unique(np.geomspace(1, 1 + top * beta / (2 * np.pi), _FREQUENCIES).round()) - 1)


def fitted(
    bath: Hybridization, sites: int, beta: float, particle_hole: Array | None, local: float
) -> tuple[Poles, float]:
    """Return `sites` levels for each orbital that minimise sum_n |Delta'(iw_n) - Delta(iw_n)|^2 / w_n, and the misfit.

    The action holds Delta at the Matsubara frequencies only. A fit that spends its few levels on the axis between them,
    as one for T = 0 must, leaves errors in the susceptibilities that are ten times as large. It serves as the start.

    Args:
        bath: The hybridization Delta of one channel.
        sites: The number of levels for each orbital.
        beta: The inverse temperature.
        particle_hole: The matrix of the channel's particle-hole symmetry, if it has one. The fit keeps it.
        local: The largest energy of the impurity itself.
    """
    if not sites:
        return Poles.none(bath.size), 1.0
    w = _frequencies(bath, beta, local)
    at_zero = 0 if particle_hole is None else sites % 2 * bath.size
    target = FitTarget(bath, sites, at_zero, particle_hole, w[-1], w[-1] / _BEYOND_THE_BAND)
    start = fit_bath(target, w[0])
    fit = LeastSquares(target, w[0], 1j * w, weight=np.sqrt(np.gradient(w) / w)).polish(start.free)
    return Chain.of(fit.poles, sites * bath.size).poles(), fit.error
