"""The errors that a bath has from the Monte Carlo run that made it: how far the result is from a noise-free one."""

import numpy as np

from triqs_vca.bath.input.noise import BathError
from triqs_vca.measure.error_causes.bath_misfit import PARTICLES
from triqs_vca.measure.error_causes.sampled_functions import SampledFunctions
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, diagonal

_UNRESOLVED = 0.4
"""On the real axis, a bath has this share of its size in structure that noisy Matsubara values do not show."""

_LEAST_Z = 1e-3
"""A smaller Z counts as this one in ln(1 / Z), which stays finite in an insulator."""


def felt_share(dynamic: Array, weights: Array) -> Array:
    """Return by what factor a change of Delta changes 1/G, for the diagonal elements `dynamic` of Sigma - Sigma(inf).

    Beside its direct effect, it changes Sigma - Sigma(inf) = M / (z - 3 Delta), as in `bath_misfit`. M has the
    `weights` of Sigma by mode. In an insulator's gap that is by far the larger part.
    """
    through_Sigma = np.divide(np.abs(dynamic) ** 2, weights, out=np.zeros(dynamic.shape), where=weights > 0)
    return np.hypot(1, PARTICLES * through_Sigma)


def noise_errors(bath_error: BathError, sampled: SampledFunctions) -> tuple[Array, Array]:
    """Return the relative errors of G, by frequency and mode, and of Z, by mode.

    By Dyson's equation, dG / G = G dDelta. In the resonance G Delta is about one, so that is also the relative change
    of Delta. Since ln Z is proportional to 1 / Delta, it changes Z by ln(1 / Z) times as much, and through Z again G.
    """
    direct = np.abs(sampled.G) * bath_error(sampled.w)[:, None]
    of_Z = -np.log(np.clip(sampled.Z, _LEAST_Z, 1)) * direct.max(axis=0)
    of_G = direct * felt_share(sampled.dynamic, diagonal(sampled.sigma.poles.moment(0)).real)
    return np.hypot(of_G, sampled.error_of_G(of_Z, with_tail=True)), np.maximum(of_Z, (1 - sampled.Z) * of_G[0])


def continued_error(system: Subsystem, bath_error: BathError, z: Array) -> Array:
    """Return the error of each mode's Delta at points z above the real axis, with the shape (z, modes).

    Between an error e on the imaginary axis and E on the real one, that of an analytic function at the angle a from the
    real axis is e^p E^(1 - p) with p = 2a / pi (Nevanlinna's theorem on two constants). So noise of a percent
    leaves the bath near the real axis nearly as open as ten percent would. Points nearer to zero than the first
    frequency lie halfway between the axes, as far as the data are concerned.
    """
    first = system.resolution
    share = np.arctan2(z.imag + first, np.abs(z.real) + first)[:, None] / (np.pi / 2)
    on_imaginary_axis = bath_error(np.abs(z))[:, None]
    size = np.maximum(np.abs(diagonal(system.bath(z))), np.abs(diagonal(system.bath(1j * np.abs(z)))))
    on_real_axis = np.maximum(_UNRESOLVED * size, on_imaginary_axis)
    return on_imaginary_axis**share * on_real_axis ** (1 - share)
