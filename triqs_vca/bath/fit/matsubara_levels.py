"""A few bath levels that stand for a hybridization at the Matsubara frequencies of one temperature."""

import numpy as np

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.real_levels import FitTarget, LeastSquares, fit_bath
from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.numerics.linalg import Array, damping, diagonal
from triqs_vca.numerics.poles import Poles

_FREQUENCIES = 60
"""The fit sees about this many Matsubara frequencies: the first ones all, and the others evenly spaced in ln(w)."""

_BEYOND_THE_BAND = 10
"""The fit's frequencies reach this multiple of the bath's width, where only its total weight still shows."""


def whole(bath: Hybridization, sites: int) -> Poles | None:
    """Return the bath's own levels if it is discrete, and has at most `sites` of them for each orbital."""
    if not isinstance(bath, Poles):
        return None
    most_levels = sites * bath.size
    poles = Chain.of(bath, most_levels + 1).poles()  # The chain has no level that the impurity cannot reach.
    return poles if len(poles) <= most_levels else None


def _bath_width(bath: Hybridization, beta: float, local: float) -> float:
    """Return the frequency at which -w tr Im Delta(iw), which rises to the bath's total weight, is half way there.

    States far beyond the impurity's own energies, `local`, act only as a constant, and are not counted.
    """
    first = np.pi / beta
    w = np.geomspace(first, max(_BEYOND_THE_BAND * local, first), _FREQUENCIES)
    weight = w * diagonal(damping(bath(1j * w))).real.sum(axis=1)
    return w[np.argmax(weight >= weight[-1] / 2)]


def _frequencies(bath: Hybridization, beta: float, local: float) -> Array:
    """Return the Matsubara frequencies w_n = (2n - 1) pi / beta of the fit, with n >= 1 evenly spaced in ln(n)."""
    top = _BEYOND_THE_BAND * _bath_width(bath, beta, local)
    n_max = 1 + top * beta / (2 * np.pi)
    n = np.unique(np.geomspace(1, n_max, _FREQUENCIES).round())
    return np.pi / beta * (2 * n - 1)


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
    has_unpaired_site = particle_hole is not None and sites % 2 == 1  # It is its own image, so it lies at zero.
    at_zero = bath.size if has_unpaired_site else 0
    target = FitTarget(bath, sites, at_zero, particle_hole, w_max=w[-1], w_local=w[-1] / _BEYOND_THE_BAND)
    start = fit_bath(target, w[0])
    weight = np.sqrt(np.gradient(w) / w)  # Each frequency also stands for the omitted ones around it.
    fit = LeastSquares(target, w[0], 1j * w, weight=weight).polish(start.free)
    return Chain.of(fit.poles, sites * bath.size).poles(), fit.error
