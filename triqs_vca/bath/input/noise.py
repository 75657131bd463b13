"""Monte Carlo noise in a function of the Matsubara frequencies: a Green's function, or a bath that was made from one.

It has two parts. The scatter is independent from one frequency to the next, shows in the data, and averages out. The
drift comes from the sampling's slow modes, such as the impurity's spin. It changes the function as a real change of the
problem would, so one function cannot show it, and no average over frequencies removes it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from triqs_vca.bath.input.samples import NOISE_PEAK, Matsubara
from triqs_vca.numerics.linalg import Array, Samples, damping, diagonal

DRIFT_PER_SCATTER = 3
"""The drift at the first frequency is taken as this multiple of the scatter there. Independent runs of CT-HYB on seven
problems gave 1.5 to 4; but 0 for a warm, weakly correlated orbital, and 12 for a cold one near the Mott transition."""

_LARGEST_DRIFT = 0.1
"""Two functions that differ by more than this share of their size are never taken for one with a drift."""


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations of the real or the imaginary part of a function's elements, at the frequencies w.

    Attributes:
        w: The positive frequencies.
        scatter: The part that is independent between frequencies.
        drift: The part that is common to them.
        shape: How the drift falls with the frequency: as the function itself does, from one to zero.
    """

    w: Array
    scatter: Array
    drift: Array
    shape: Array

    @staticmethod
    def of(samples: Matsubara) -> "Noise":
        """Measure the scatter of the samples around a sum of real poles, and infer the drift from it."""
        thin = samples.thinned()
        scatter = np.interp(samples.w, thin.w, thin.noise)
        means = _octave_weights(samples.w, scatter)
        rates = np.abs(means @ diagonal(damping(samples.values)).real).max(axis=1)
        envelope = np.maximum.accumulate(rates[::-1])[::-1]  # In a gap the function dips, and its noise does not.
        shape = np.interp(samples.w, means @ samples.w, envelope / (envelope[0] or 1))
        return Noise(samples.w, scatter, DRIFT_PER_SCATTER * scatter[0] * shape, shape)

    @cached_property
    def _weights(self) -> Array:
        return _octave_weights(self.w, self.scatter)

    def by_octave(self, values: Samples) -> Samples:
        """Return the mean over each octave of frequencies, in which a smooth difference stands out from the scatter."""
        return np.tensordot(self._weights, values, 1)

    @property
    def scatter_by_octave(self) -> Array:
        """The scatter that is left in each of those means."""
        return np.linalg.norm(self._weights * self.scatter, axis=1)

    @property
    def total_by_octave(self) -> Array:
        """The standard deviation of each of those means, from the scatter and the drift."""
        return np.hypot(self.scatter_by_octave, self.by_octave(self.drift))

    def tolerance_by_octave(self, height: float) -> Array:
        """Return the difference between two functions' means that noise may explain. `height` is their largest -Im."""
        of_drift = np.minimum(NOISE_PEAK * self.drift, _LARGEST_DRIFT * height * self.shape)
        return NOISE_PEAK * self.scatter_by_octave + self.by_octave(of_drift)


class BathError(NamedTuple):
    """How far a noisy bath's Delta(iw) may be from the true one, as an energy `size` at each frequency w."""

    w: Array
    size: Array

    def __call__(self, w: Array) -> Array:
        """Return the error at any positive frequencies. Beyond the table it is that of its ends."""
        return np.interp(np.log(w), np.log(self.w), self.size)


def octave_numbers(w: Array) -> Array:
    """Return the octave of each frequency, counted from the first one."""
    return np.floor(np.log2(w / w[0])).astype(int)


def _octave_weights(w: Array, scatter: Array) -> Array:
    """Return a row for each octave of the frequencies w, with the weights of its inverse-variance mean."""
    octave = octave_numbers(w)
    weights = (np.unique(octave)[:, None] == octave) * (scatter.min() / scatter) ** 2
    return weights / weights.sum(axis=1, keepdims=True)
