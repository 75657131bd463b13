"""The Green's function that another solver has found, on the Matsubara axis and with its noise."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.input.axes import from_imaginary_time, matsubara_frequencies
from triqs_vca.bath.input.noise import DRIFT_PER_SCATTER, Noise, octave_numbers
from triqs_vca.bath.input.samples import Matsubara, checked_values
from triqs_vca.finished.native import blocks_of, mesh_kind
from triqs_vca.numerics.linalg import Array, Samples
from triqs_vca.solver.gf_arrays import mesh_of, mesh_points

_TIMES_PER_FREQUENCY = 6
"""A histogram in imaginary time gives one Matsubara frequency for this many bins. Higher ones feel the bins' width."""

_NOISY_COEFFICIENTS = 1 / 4
"""The last share of the Legendre coefficients is taken for noise, as it is if enough of them were measured."""


def _from_legendre(coefficients: Samples, count: int) -> Samples:
    """Return G(iw_n) = sum_l (-1)^n i^(l + 1) sqrt(2l + 1) j_l((2n + 1) pi / 2) G_l for the first `count` n."""
    n = np.arange(count)[:, None]
    l = np.arange(len(coefficients))
    bessel = scipy.special.spherical_jn(l, (2 * n + 1) * np.pi / 2)
    return np.tensordot((-1.0) ** n * 1j ** (l + 1) * np.sqrt(2 * l + 1) * bessel, coefficients, 1)


def _histogram_scatter(tau: Array, values: Samples, w: Array) -> Array:
    """Return at each w the scatter that would give its octave's mean the variance that the histogram G(tau) gives it.

    The bins' noise is independent, and shows in their second differences, which have six times its variance. If it
    lies near the ends of the interval, as at a high temperature, neighbouring frequencies share it. It then neither
    averages out, nor shows as scatter between them.
    """
    variances = np.abs(np.diff(values, 2, axis=0)) ** 2 / 6
    step = tau[1] - tau[0]
    octaves = octave_numbers(w)
    scatter = np.zeros(len(w))
    for octave in np.unique(octaves):
        count = np.count_nonzero(octaves == octave)
        angle = np.pi * tau[1:-1] / tau[-1]
        kernel = step * np.sin(count * angle) / np.sin(angle)  # |sum of exp(i w tau)| over the octave, times the step.
        variance_of_sum = np.tensordot(kernel**2, variances, 1).max() / 2  # Of the real or the imaginary part.
        scatter[octaves == octave] = np.sqrt(variance_of_sum / count)
    return scatter


@dataclass(frozen=True, eq=False)
class MeasuredGreen:
    """G by block, on the first positive Matsubara frequencies.

    Attributes:
        blocks: The values.
        name: The stored function that they come from, such as "G_tau".
        least_scatter: By block, a scatter at each frequency that the stored function shows, and these values may not.
        stated_error: By block, the absolute error at each frequency, if the other solver has stated one.
        error_estimate: The other solver's relative error, if that solver is this one and so has no noise.
    """

    blocks: Mapping[str, Matsubara]
    name: str
    least_scatter: Mapping[str, Array] = field(default_factory=dict)
    stated_error: Mapping[str, Array] = field(default_factory=dict)
    error_estimate: float | None = None

    @staticmethod
    def of(function: Any, name: str, n_iw: int) -> "MeasuredGreen":
        """Transform a BlockGf in imaginary time, in Legendre polynomials or on up to `n_iw` Matsubara frequencies."""
        mesh = mesh_of(function)
        kind = mesh_kind(function, name, ("MeshImTime", "MeshLegendre", "MeshImFreq"))
        blocks = {}
        least_scatter = {}
        for block, stored in blocks_of(function).items():
            values = checked_values(stored, len(mesh), f"{name}[{block!r}]")
            if kind == "MeshImTime":
                count = min(n_iw, len(mesh) // _TIMES_PER_FREQUENCY)
                blocks[block], _ = from_imaginary_time(mesh_points(mesh), values, mesh.beta, count, name)
                least_scatter[block] = _histogram_scatter(mesh_points(mesh), values, blocks[block].w)
            elif kind == "MeshLegendre":
                blocks[block] = Matsubara(matsubara_frequencies(mesh.beta, n_iw), _from_legendre(values, n_iw))
                # The transform is unitary, and shares a real coefficient's noise between Re G and Im G.
                last = values[-max(1, int(_NOISY_COEFFICIENTS * len(values))) :]
                least_scatter[block] = np.full(n_iw, np.sqrt(np.mean(np.abs(last) ** 2, axis=0).max() / 2))
            else:
                blocks[block] = Matsubara(mesh_points(mesh), values)
        return MeasuredGreen(blocks, name, least_scatter)

    def noise(self, block: str) -> Noise:
        """Return the noise of one block."""
        noise = Noise.of(self.blocks[block])
        if block in self.stated_error:  # Error bars from independent runs are correlated between frequencies.
            return replace(noise, drift=self.stated_error[block] / np.sqrt(2))
        scatter = np.maximum(noise.scatter, self.least_scatter.get(block, 0))
        return replace(noise, scatter=scatter, drift=DRIFT_PER_SCATTER * scatter[0] * noise.shape)


def first_measured(functions: Mapping[str, Any], n_iw: int) -> MeasuredGreen | None:
    """Return the first of these forms of G, by name, that is neither None nor zero; or None if there is none."""
    for name, function in functions.items():
        if function is not None and any(values.any() for values in blocks_of(function).values()):
            return MeasuredGreen.of(function, name, n_iw)
    return None
