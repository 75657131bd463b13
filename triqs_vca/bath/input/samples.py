"""Hybridizations that are known by their values only."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from triqs_vca.bath.hybridization import Density, Hybridization, Semicircle, combined
from triqs_vca.bath.input.channels import find_channels
from triqs_vca.bath.input.continuation import continue_samples, extrapolate, lies_below_the_mesh
from triqs_vca.bath.input.discrete import are_proved, as_poles
from triqs_vca.bath.input.recognition import as_lead, as_semicircle, as_wide_band
from triqs_vca.numerics.linalg import (
    Array,
    Samples,
    dagger,
    damping,
    hermitian_part,
    hermitian_rows,
    largest,
    real_rows,
)
from triqs_vca.numerics.poles import Poles

FEWEST_FREQUENCIES = 8

EQUAL = 1e-8
"""Noise-free inputs that agree this well, relative to the energy scale, are meant to be equal."""

_NOISE_PEAK = 7
"""Standard deviations that the difference of two noisy functions stays below, at a hundred points."""

_FIT_OF_POLES = 1e-10
"""Poles must fit to this share of Delta beyond the noise. Enough of them fit any band to fewer digits."""

_FIT_OF_BANDS = 1e-7
"""The same for a semicircle or a BCS lead, which have too few parameters to fit by chance."""

_CLEARLY = 10
"""A semicircle is proved if it fits this many times better than it would fit a flat band."""


def checked_values(values: ArrayLike, count: int, name: str) -> Samples:
    """Return a user's values as `count` finite square matrices."""
    array = np.array(values, complex)
    array = array[:, None, None] if array.ndim == 1 else array
    if array.ndim != 3 or len(array) != count or array.shape[1] != array.shape[2]:
        raise ValueError(f"{name} must have the shape ({count},) or ({count}, n, n), but has {array.shape}.")
    if not np.isfinite(array).all():
        bad = np.sum(~np.isfinite(array).all(axis=(1, 2)))
        raise ValueError(f"{name} contains NaN or infinity at {bad} of {count} points.")
    return array


def snapped(w: Array) -> Array:
    """Restore the digits that Matsubara frequencies lose in a text file."""
    odd = 2 * np.rint((w / np.abs(w).min() - 1) / 2) + 1
    exact = odd * np.mean(w / odd)
    return exact if 1e-13 < largest(w / exact - 1) < 1e-4 else w


def _scatter(w: Array, values: Samples, errors: Array) -> Array:
    """Return the local root mean square of the residual of a weighted fit with many real poles."""
    half = np.geomspace(w[0] / 4, 30 * w[-1], int(4 * np.log(120 * w[-1] / w[0])))
    levels = np.r_[0, half, -half]
    kernel = np.column_stack([np.abs(1j * w[0] - levels) / (1j * w[:, None] - levels), np.ones(len(w))])
    span, singular, _ = np.linalg.svd(real_rows(kernel / errors[:, None]), full_matrices=False)
    span = span[:, singular > 1e-13 * singular[0]]
    rows = hermitian_rows(values / errors[:, None, None]).reshape(2 * len(w), -1)
    squares = np.max(np.abs(rows - span @ (span.T @ rows)) ** 2, axis=1).reshape(2, -1).sum(axis=0) * errors**2
    freedom = (1 - np.sum(span**2, axis=1)).reshape(2, -1).sum(axis=0)
    nearby = np.exp(-((np.subtract.outer(*[np.arange(len(w))] * 2) / 10) ** 2))
    return np.sqrt(nearby @ squares / np.maximum(nearby @ freedom, 1e-6))


@dataclass(frozen=True, eq=False, init=False)
class Matsubara:
    """A hybridization given at imaginary frequencies. It may include a constant, which is a level.

    Args:
        w: The real energies w_n, in any order. Negative ones are mapped by Delta(-iw) = Delta(iw)^dagger.
        values: Delta(i w_n) in energy, with shape (len(w),) or (len(w), n, n).

    Attributes:
        asymmetry: How far the values at w and -w, which are averaged, were from being conjugates.
    """

    w: Array
    values: Samples
    asymmetry: float

    def __init__(self, w: ArrayLike, values: ArrayLike) -> None:
        given = np.asarray(w)
        if given.ndim != 1 or given.dtype.kind not in "iuf" or not np.all(np.isfinite(given) & (given != 0)):
            raise ValueError("The frequencies must be the real, finite, non-zero numbers w_n of a fermionic mesh.")
        samples = checked_values(values, len(given), "The hybridization")
        samples[given < 0] = dagger(samples[given < 0])
        positive, place, count = np.unique(np.abs(given), return_inverse=True, return_counts=True)
        if len(positive) < FEWEST_FREQUENCIES:
            raise ValueError(f"The mesh has {len(positive)} positive frequencies; {FEWEST_FREQUENCIES} are needed.")
        mean = np.zeros((len(positive), *samples.shape[1:]), complex)
        np.add.at(mean, place, samples / count[place, None, None])
        fields = {"w": snapped(positive.astype(float)), "values": mean, "asymmetry": largest(samples - mean[place])}
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    def particle_hole_image(self) -> "Matsubara":
        """Return the particle-hole image -Delta(-z)^T."""
        image = Matsubara(self.w, -self.values.conj())
        object.__setattr__(image, "asymmetry", self.asymmetry)
        return image

    def thinned(self) -> "Matsubara":
        """Return the lowest frequencies and a logarithmic selection of the others, which say as much."""
        count = len(self.w)
        picks = np.unique(np.r_[: min(count, 16), np.geomspace(min(count, 16), count, 40).round().astype(int) - 1])
        return Matsubara(self.w[picks], self.values[picks])

    def clean_part(self) -> slice:
        """Return the frequencies below where growing noise, such as a Monte Carlo self-energy's, takes over."""
        limit = 30 * self.noise.min() + 1e-4 * largest(damping(self.values[:FEWEST_FREQUENCIES]))
        return slice(max(2 * FEWEST_FREQUENCIES, np.flatnonzero(self.noise <= limit)[-1] + 1))

    @cached_property
    def noise(self) -> Array:
        """The standard deviation at each frequency: what no sum of real poles, causal or not, explains."""
        round_off = 1e-15 * (self.w + largest(self.values))  # z - 1/G0 loses this much.
        noise = _scatter(self.w, self.values, np.ones(len(self.w))) + round_off
        if noise.max() > EQUAL * largest(self.values):
            for _ in range(3):  # Noisy frequencies pull on the fit at the clean ones, until they are weighted down.
                noise = _scatter(self.w, self.values, noise) + round_off
        return noise

    def tolerance(self, scale: float) -> Array:
        """Return the difference at each frequency that noise or round-off may explain."""
        return EQUAL * scale + _NOISE_PEAK * self.noise


def below_the_mesh(w: Array, values: Samples, noise: Array) -> Array:
    """Return what the gap below the first frequency leaves open: the uncertainty of Delta(0), and a hidden weight.

    The second is the weight of a peak at the Fermi level that is narrower than the mesh, as in a Kondo insulator. It
    shows as a term 1/(iw), so iw Delta(iw) does not extrapolate to zero. Only what exceeds two error bars counts.
    """
    size = largest(values) or 1.0
    error, factor = noise / size + EQUAL, w / w[0]
    doubt = extrapolate(w, values / size, error)[2][0] * size
    varying = (values - hermitian_part(values[-1])) / size
    _, peaks, bars = extrapolate(w, 1j * factor[:, None, None] * varying, factor * error)
    hidden = max(largest(peaks[0]) - 2 * bars[0], 0) * size * w[0]
    if lies_below_the_mesh(w, values):  # The mesh then shows little more than the total weight.
        doubt = max(doubt, np.trace(damping(values[0])).real / values.shape[-1])
    return np.array([doubt, hidden])


def _as_discrete(z: Array, values: Samples, error: Array, on_the_mesh_only: bool) -> tuple[Array, Poles] | None:
    """Return a constant and the poles of a discrete bath, unless a band would fit the values as well."""
    if (found := as_poles(z, values, error + _FIT_OF_POLES * largest(damping(values)))) is None:
        return None
    constant, poles = found
    misfit = np.abs(values - constant - poles(z)).max(axis=(1, 2))
    return found if on_the_mesh_only or are_proved(poles, z, error + misfit) else None


def _as_band(z: Array, values: Samples, error: Array, on_the_mesh_only: bool) -> tuple[Array, Semicircle] | None:
    """Return a constant and a semicircle, unless a flat band of the same variance would pass for one as well."""
    found = as_semicircle(z, values, error + _FIT_OF_BANDS * largest(damping(values)))
    if found is None or on_the_mesh_only:
        return found
    constant, band = found
    misfit = np.abs(values - constant - band(z)).max(axis=(1, 2))
    edges = band.centre + np.sqrt(3) / 2 * band.D * np.array([-1, 1])
    flat_band = Density(edges, np.full(2, largest(band.V2) / np.ptp(edges)))
    return None if as_semicircle(z, flat_band(z), _CLEARLY * (error + misfit)) else found


def _represent_channel(w: Array, values: Samples, noise: Array, on_the_mesh_only: bool) -> tuple[Array, Hybridization]:
    size, height = values.shape[-1], largest(damping(values))
    blur = EQUAL * height + noise
    weights, directions = np.linalg.eigh(np.average(damping(values), axis=0, weights=(blur.min() / blur) ** 2))
    coupled = directions[:, weights > max(EQUAL * height, _NOISE_PEAK * blur.min() / np.sqrt(FEWEST_FREQUENCIES))]
    if coupled.shape[1] == 0:
        return hermitian_part(values.mean(axis=0)), Poles.none(size)
    if coupled.shape[1] < size:
        _, inner = _represent_channel(w, dagger(coupled) @ values @ coupled, noise, on_the_mesh_only)
        bath = inner.transformed(coupled)
        return hermitian_part(values - bath(1j * w))[len(w) // 2 :].mean(axis=0), bath
    slack = _NOISE_PEAK * noise
    # Noisy data cannot tell a closed form from its neighbours, so none is claimed for them.
    if np.median(noise) < 1e-5 * height:
        z = 1j * w
        closed_form = (
            as_wide_band(z, values, slack + _FIT_OF_POLES * height)
            or _as_discrete(z, values, slack, on_the_mesh_only)
            or _as_band(z, values, slack, on_the_mesh_only)
            or as_lead(z, values, slack + _FIT_OF_BANDS * height)
        )
        if closed_form:
            return closed_form
    return continue_samples(w, values, noise)


def represent(w: Array, values: Samples, noise: Array, on_the_mesh_only: bool = False) -> tuple[Array, Hybridization]:
    """Split values at z = iw into a constant and a causal hybridization, in closed form if there is one.

    At the mesh's own temperature, every result but the spectrum depends on Delta `on_the_mesh_only`. Any poles that
    reproduce it there are then as good as the true bath.
    """
    basis, channels = find_channels(values, EQUAL * largest(damping(values)) + _NOISE_PEAK * noise)
    constant, parts = hermitian_part(values[-1]), []
    for vectors in (basis[:, channel] for channel in channels):
        level, bath = _represent_channel(w, dagger(vectors) @ values @ vectors, noise, on_the_mesh_only)
        constant = constant + vectors @ (level - dagger(vectors) @ constant @ vectors) @ dagger(vectors)
        parts.append(bath.transformed(vectors))
    return constant, combined(parts)
