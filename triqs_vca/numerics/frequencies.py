"""The one rule by which functions on the imaginary axis are integrated, or summed at a finite temperature."""

from dataclasses import dataclass

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, hermitian_part

STEP = 0.4
"""Spacing in ln(w). All poles lie pi/2 away in that variable, so the error is exp(-pi^2 / step) = 2e-11."""

_LOWEST = 1e-11
"""The integral starts at this share of the impurity's energy scale. What lies below is no more than its error."""

_HIGHEST = 1e5
"""The nodes reach this multiple of the largest energy, where an integrand has become its 1/w^2 tail."""

SURVEY_BELOW = 30
"""Further steps down, to 1e-16: they add nothing to an integral, but the lowest Kondo scales lie there."""

RAY_SLOPE = 0.15
"""Spectra are judged on the rays w + i slope |w|, which resolve a width of this share of the energy."""

_SUMMED = 48
"""Matsubara frequencies that are summed one by one. The Euler-Maclaurin formula has the rest to 1e-10."""

_PANEL = 2.0
"""The integral that replaces the rest of a Matsubara sum is cut into panels of this width in ln(w)."""

_ORDER = 10
"""The number of Gauss-Legendre nodes in each panel."""


def on_the_rays(w: Array, slope: float = RAY_SLOPE) -> Array:
    """Return the points +w + i slope w, and then -w + i slope w."""
    right_ray = w * (1j * slope + 1)
    left_ray = w * (1j * slope - 1)
    return np.r_[right_ray, left_ray]


def survey_grid(scale: float, top: float) -> Array:
    """Return a logarithmic grid over all scales of an impurity of energy `scale` whose spectrum ends at `top`."""
    steps_up = np.ceil(np.log(_HIGHEST * top / (_LOWEST * scale)) / STEP)
    return _LOWEST * scale * np.exp(STEP * np.arange(-SURVEY_BELOW, steps_up))


def _trapezoid_rule(scale: float, top: float) -> tuple[Array, Array]:
    """Return nodes and weights for (1/pi) int_0^inf dw f(iw), by the trapezoid rule in ln(w)."""
    w = survey_grid(scale, top)[SURVEY_BELOW:]
    weights = STEP * w / np.pi
    # With f ~ 1/w^2, the terms beyond the grid form a geometric series, which the last node carries.
    weights[-1] /= -np.expm1(-STEP)
    return w, weights


def _gauss_legendre_rule(edge: float, top: float) -> tuple[Array, Array]:
    """Return nodes and weights for (1/pi) int_edge^inf dw f(iw), where f falls as 1/w^2 beyond `top`."""
    log_range = np.log(_HIGHEST * max(top / edge, 1))
    panels = np.arange(np.ceil(log_range / _PANEL))
    points, point_weights = np.polynomial.legendre.leggauss(_ORDER)
    within_panel = (points + 1) / 2
    w = edge * np.exp(_PANEL * (panels[:, None] + within_panel)).ravel()
    weights = np.tile(point_weights, len(panels)) * _PANEL / 2 * w / np.pi
    # The last node also carries the integral of the 1/w^2 tail beyond the last panel.
    weights[-1] += w[-1] ** 2 / (np.pi * edge * np.exp(_PANEL * len(panels)))
    return w, weights


def _matsubara_rule(top: float, temperature: float) -> tuple[Array, Array]:
    """Return nodes and weights for 2T sum_{n >= 0} f(iw_n), with w_n = (2n + 1) pi T.

    The first N = `_SUMMED` terms are added one by one. The Euler-Maclaurin formula gives the others:

        2T sum_{n >= N} f_n = (1/pi) int_edge^inf dw f + 2T (f_N - f_{N-1}) / 24,

    where the edge 2 pi T N lies halfway between w_{N-1} and w_N.
    """
    edge = 2 * np.pi * temperature * _SUMMED
    w_beyond, weights_beyond = _gauss_legendre_rule(edge, top)
    w_summed = np.pi * temperature * (2 * np.arange(_SUMMED + 1) + 1)
    counts = np.r_[np.ones(_SUMMED - 1), 23 / 24, 1 / 24]
    weights_summed = 2 * temperature * counts
    return np.r_[w_summed, w_beyond], np.r_[weights_summed, weights_beyond]


@dataclass(frozen=True, eq=False)
class FrequencyIntegral:
    """A quadrature rule for 2T sum_{w_n > 0} f(iw_n), which at T = 0 becomes (1/pi) int_0^inf dw f(iw).

    The nodes do not depend on the integrand, so integrals are smooth in the parameters of a search.

    Attributes:
        w: The nodes, which are positive.
        weights: The weight of each node.
        temperature: T.
    """

    w: Array
    weights: Array
    temperature: float

    @staticmethod
    def around(scale: float, top: float, temperature: float) -> "FrequencyIntegral":
        """Return the rule for an impurity of energy `scale`, and for integrands that fall as 1/w^2 beyond `top`."""
        if not temperature:
            w, weights = _trapezoid_rule(scale, top)
            return FrequencyIntegral(w, weights, 0.0)
        w, weights = _matsubara_rule(top, temperature)
        return FrequencyIntegral(w, weights, temperature)

    @property
    def z(self) -> Array:
        """The nodes as points iw of the complex plane."""
        return 1j * self.w

    def __call__(self, values: Array) -> Array:
        """Integrate values at the nodes along their first axis."""
        return np.tensordot(self.weights, values, 1)

    def density(self, G: Samples) -> Array:
        """Return <c_b^dagger c_a> = delta_ab / 2 + the integral of the Hermitian part of G_ab(iw)."""
        return np.eye(G.shape[-1]) / 2 + self(hermitian_part(G))

    def trace(self, first: Samples, second: Samples) -> Array:
        """Return the integral of Re tr(first second); leading axes broadcast."""
        return np.einsum("z,...zab,...zba->...", self.weights, first, second).real

    def free_fermions(self, energies: Array) -> float:
        """Return the grand potential -T sum_k ln(1 + exp(-e_k / T)) of independent levels with the energies e_k.

        At T = 0 this is the sum of the negative energies.
        """
        if not self.temperature:
            return float(np.minimum(energies, 0).sum())
        log_partition_function = np.logaddexp(0, -energies / self.temperature).sum()
        return float(-self.temperature * log_partition_function)
