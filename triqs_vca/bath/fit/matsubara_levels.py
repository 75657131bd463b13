"""A few bath levels that stand for a hybridization at one temperature."""

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.chain import Chain
from triqs_vca.bath.fit.real_levels import Target, fit_bath
from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.numerics.linalg import Array, damping, diagonal, real_rows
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


def _refined(start: Poles, target: Target, w: Array) -> tuple[Poles, float]:
    """Move the independent levels and couplings of a fit to the nearest minimum on the frequencies w."""
    Delta, weight = target.bath(1j * w), np.sqrt(np.gradient(w) / w)[:, None, None]
    weight = weight / np.linalg.norm(weight * Delta)
    phases = np.array([1, 1j] if np.iscomplexobj(start.amplitudes) else [1])
    moving = start.energies != 0 if target.at_zero else np.ones(len(start), bool)

    def bath(x: Array) -> Poles:
        energies = start.energies.copy()
        energies[moving] = x[: moving.sum()]
        poles = Poles(energies, (phases @ x[moving.sum() :].reshape(len(phases), -1)).reshape(start.size, -1))
        return (
            poles
            if target.particle_hole is None
            else Poles.joined([poles, poles.particle_hole_image().transformed(target.particle_hole)])
        )

    def misfit(x: Array) -> Array:
        poles = bath(x * w[0])
        model = np.tensordot(1 / (1j * w[:, None] - poles.energies), poles.residues, 1)
        return real_rows((weight * (model - Delta)).ravel())

    x = np.concatenate([start.energies[moving], *((start.amplitudes / phase).real.ravel() for phase in phases)])
    found = scipy.optimize.least_squares(
        misfit, x / w[0], x_scale="jac", ftol=1e-6, xtol=1e-10, gtol=None, max_nfev=200
    )
    return bath(found.x * w[0]), float(np.linalg.norm(found.fun))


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
    target = Target(bath, sites, at_zero, particle_hole, w[-1], w[-1] / _BEYOND_THE_BAND)
    poles, misfit = _refined(fit_bath(target, w[0]).free, target, w)
    return Chain.of(poles, sites * bath.size).poles(), misfit
