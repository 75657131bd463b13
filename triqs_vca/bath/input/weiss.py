"""From a Weiss field G0 to the levels and the hybridization, eps + Delta(z) = z - 1/G0(z)."""

import numpy as np

from triqs_vca.bath.input.samples import FEWEST_FREQUENCIES, Matsubara, checked_values, snapped
from triqs_vca.numerics.linalg import Array, Samples, damping, inverse, largest, least_squares, square_root

_WORST_NORM = 0.1
"""A spectral weight further from one than this is a mistake, not a quadrature error."""

_QUIET_NORM = 1e-7
"""A spectral weight that differs from one by no more than this is corrected without a warning."""

_TAIL_START = 1 / 4
"""The high-frequency series is fitted from this share of the last frequency on."""

_TAIL_POWERS = np.array([1, -1, -3, -5, -7, 0])
"""The powers of w in the fit of -Im(z - 1/G0): the slope of a wrong norm, the series of Delta, and last an offset."""

_ABOVE_THE_OFFSET = 20
"""A true slope exceeds the fitted offset by this factor at the last frequency. A false one is about as large."""

_ABOVE_THE_SCATTER = 10
"""A true slope exceeds the fit's largest residual by this factor at the last frequency, so it is not noise."""

_LEAST_NORM_ERROR = 1e-11
"""A smaller error of the norm is taken for round-off."""


def _norm_error(bath: Matsubara) -> Array:
    """Return the matrix a in z - 1/G0 = a z + ..., or zero unless that term clearly shows.

    On a mesh that ends before Delta has decayed, the fit finds a false slope together with an
    equally large offset, which a true high-frequency series does not have.
    """
    w_max = bath.w[-1]
    first = min(np.searchsorted(bath.w, _TAIL_START * w_max), len(bath.w) - FEWEST_FREQUENCIES)
    x = bath.w[first:] / w_max
    rates = damping(bath.values[first:])

    design = x[:, None] ** _TAIL_POWERS
    terms = least_squares(design, rates)
    slope = terms[0]
    offset = terms[-1]
    scatter = largest(np.tensordot(design, terms, 1) - rates)
    least_slope = max(_ABOVE_THE_OFFSET * largest(offset), _ABOVE_THE_SCATTER * scatter, _LEAST_NORM_ERROR * w_max)
    if largest(slope) < least_slope:
        return np.zeros_like(slope)

    slope_without_offset = least_squares(design[:, :-1], rates)[0]
    return -slope_without_offset / w_max


def _doubts_about_norm(inverse_norm: Array, name: str) -> list[str]:
    """Return a warning if G0's spectral weight, the inverse of this matrix, is a little off one. Raise if far off."""
    norms = 1 / np.linalg.eigvalsh(inverse_norm)
    worst = norms[np.abs(norms - 1).argmax()]
    if abs(worst - 1) > _WORST_NORM:
        if worst < 0:
            cause = "Is its sign reversed?"
        else:
            cause = "Is it a Green's function, with a normalised density of states?"
        raise ValueError(f"{name} falls off as {worst:.3g}/(iw), not as 1/(iw). {cause}")
    if abs(worst - 1) > _QUIET_NORM:
        return [
            f"{name} has the spectral weight 1 {worst - 1:+.2g}; it was divided by that. "
            "Is its density of states normalised?"
        ]
    return []


def from_weiss_field(w: Array, G0: Samples, name: str) -> tuple[Matsubara, list[str]]:
    """Return levels plus hybridization, z - 1/G0 at z = iw, and the texts of any warnings.

    If G0 falls off as N / z with a matrix N that is not quite one, N^(-1/2) G0 N^(-1/2) takes its place.
    """
    G0 = checked_values(G0, len(w), name)
    if not G0.any():
        raise ValueError(f"{name} was never filled: it is zero. Set it with `g0 << inverse(iOmega_n - eps - Delta)`.")
    if np.any(np.linalg.det(G0 / largest(G0)) == 0):
        raise ValueError(f"{name} cannot be inverted at some frequencies. Was every orbital and frequency filled?")

    identity = np.eye(G0.shape[-1])
    z = 1j * snapped(w)[:, None, None] * identity
    bath = Matsubara(w, z - inverse(G0))
    norm_error = _norm_error(bath)
    if not norm_error.any():
        return bath, []

    inverse_norm = identity - norm_error
    doubts = _doubts_about_norm(inverse_norm, name)
    root_of_norm = np.linalg.inv(square_root(inverse_norm))
    return Matsubara(w, z - root_of_norm @ inverse(G0) @ root_of_norm), doubts
