"""The one rule by which functions on the imaginary axis are integrated, or summed at a finite temperature."""

from dataclasses import dataclass

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, hermitian_part

STEP = 0.4
"""Spacing in ln(w). All poles lie pi/2 away in that variable, so the error is exp(-pi^2 / step) = 2e-11."""

_LOWEST, _HIGHEST = 1e-11, 1e5
"""The range of the integral, relative to the impurity's and to the largest energy."""

SURVEY_BELOW = 30
"""Further steps down, to 1e-16: they add nothing to an integral, but the lowest Kondo scales lie there."""

RAY_SLOPE = 0.15
"""Spectra are judged on the rays w + i slope |w|, which resolve a width of this share of the energy."""

_SUMMED = 48
"""Matsubara frequencies that are summed one by one. The Euler-Maclaurin formula has the rest to 1e-10."""

_PANEL, _ORDER = 2.0, 10
"""The width in ln(w) and the nodes of each Gauss-Legendre rule beyond them."""


def on_the_rays(w: Array, slope: float = RAY_SLOPE) -> Array:
    """Return the points +w + i slope w, and then -w + i slope w."""
    return np.r_[w * (1j * slope + 1), w * (1j * slope - 1)]


def survey_grid(scale: float, top: float) -> Array:
    """Return a logarithmic grid over all scales of an impurity of energy `scale` whose spectrum ends at `top`."""
    count = np.ceil(np.log(_HIGHEST * top / (_LOWEST * scale)) / STEP)
    return _LOWEST * scale * np.exp(STEP * np.arange(-SURVEY_BELOW, count))


@dataclass(frozen=True, eq=False)
class FrequencyIntegral:
    """Nodes w and weights for 2T times the sum of f(iw_n) over w_n > 0; at T = 0, for 1/pi times the integral.

    The nodes do not depend on the integrand, so integrals are smooth in the parameters of a search.
    """

    w: Array
    weights: Array
    temperature: float

    @staticmethod
    def around(scale: float, top: float, temperature: float) -> "FrequencyIntegral":
        """Return the rule for integrands that fall as 1/w^2 beyond `top`. The arguments are those of `survey_grid`."""
        if not temperature:  # The trapezoid rule in ln(w).
            w = survey_grid(scale, top)[SURVEY_BELOW:]
            weights = STEP * w / np.pi
            weights[-1] /= -np.expm1(-STEP)
            return FrequencyIntegral(w, weights, 0.0)
        edge = 2 * np.pi * temperature * _SUMMED
        panels = np.arange(np.ceil(np.log(_HIGHEST * max(top / edge, 1)) / _PANEL))
        points, shares = np.polynomial.legendre.leggauss(_ORDER)
        beyond = edge * np.exp(_PANEL * (panels[:, None] + (points + 1) / 2)).ravel()
        weights = np.tile(shares, len(panels)) * _PANEL / 2 * beyond / np.pi
        weights[-1] += beyond[-1] ** 2 / (np.pi * edge * np.exp(_PANEL * len(panels)))
        counts = np.r_[np.ones(_SUMMED - 1), 23 / 24, 1 / 24]  # The last two add the slope at the edge.
        summed = np.pi * temperature * (2 * np.arange(_SUMMED + 1) + 1)
        return FrequencyIntegral(np.r_[summed, beyond], np.r_[2 * temperature * counts, weights], temperature)

    @property
    def z(self) -> Array:
        return 1j * self.w

    def __call__(self, values: Array) -> Array:
        """Integrate values at the nodes along their first axis."""
        return np.tensordot(self.weights, values, 1)

    def density(self, G: Samples) -> Array:
        """Return <c_b^dagger c_a> = 1/2 + the integral of Re G_ab(iw)."""
        return np.eye(G.shape[-1]) / 2 + self(hermitian_part(G))

    def trace(self, first: Samples, second: Samples) -> Array:
        """Return the integral of Re tr(first second); leading axes broadcast."""
        return np.einsum("z,...zab,...zba->...", self.weights, first, second).real

    def free_fermions(self, energies: Array) -> float:
        """Return the grand potential of independent levels."""
        if not self.temperature:
            return float(np.minimum(energies, 0).sum())
        return float(-self.temperature * np.logaddexp(0, -energies / self.temperature).sum())
