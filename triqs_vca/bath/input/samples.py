"""Hybridizations that are known by their Matsubara values only: their noise, and a causal function behind them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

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
)
from triqs_vca.numerics.poles import Poles

FEWEST_FREQUENCIES = 8
"""A mesh needs this many positive frequencies, so that the fits to it have more points than unknowns."""

EQUAL = 1e-8
"""Noise-free inputs that agree this well, relative to the energy scale, are meant to be equal."""

NOISE_PEAK = 7
"""Standard deviations that the difference of two noisy functions stays below, at a hundred points."""

_FIT_OF_POLES = 1e-10
"""Poles must fit to this share of Delta beyond the noise. Enough of them fit any band to fewer digits."""

_FIT_OF_BANDS = 1e-7
"""A semicircle or a BCS lead must fit to this share of Delta beyond the noise. They have too few parameters to fit by
chance."""

_CLEARLY = 10
"""A semicircle is proved if it fits this many times better than it would fit a flat band."""

_TOO_NOISY = 1e-5
"""Data whose median noise reaches this share of |Im Delta| cannot tell a closed form from its neighbours, so none is
claimed for them."""

_EXACT_MESH = 1e-13
"""Frequencies this close to odd multiples of one number, in relative terms, have lost no digits."""

_ROUNDED_MESH = 1e-4
"""Frequencies further than this from odd multiples of one number are not a Matsubara mesh that was rounded."""

_LOWEST_POLE = 1 / 4
"""Apart from one at zero, the poles of the fit that measures the noise start at this share of the first frequency."""

_HIGHEST_POLE = 30
"""The poles of the fit that measures the noise end at this multiple of the last frequency."""

_POLES_PER_E_FOLD = 4
"""The density in ln(energy) of the poles that measure the noise. They must be able to follow any smooth Delta."""

_SINGULAR = 1e-13
"""A combination of those poles with this share of the largest singular value is round-off, and is not fitted."""

_NOISE_WINDOW = 10
"""The noise is averaged over a Gaussian window with a width of this many frequencies."""

_LEAST_FREEDOM = 1e-6
"""The least number of degrees of freedom in that window, which avoids 0 / 0 where the fit interpolates the data."""

_NOISE_ROUNDS = 3
"""How often the fit that measures the noise is repeated, with the last estimate as its error bars."""

_INVERSION_ROUND_OFF = 1e-15
"""Forming z - 1/G0 loses this share of |z| + |Delta|, so no noise is less."""

_DENSE_FREQUENCIES = 16
"""A thinned mesh keeps this many of the lowest frequencies without a gap."""

_SPARSE_FREQUENCIES = 40
"""A thinned mesh keeps up to this many of the other frequencies, evenly spaced in ln(index)."""

_CLEAN_GROWTH = 30
"""The noise at a frequency that counts as clean may be this multiple of the least noise."""

_CLEAN_SHARE = 1e-4
"""A clean frequency may have this share of |Im Delta| as further noise, which is harmless however it has grown."""


def checked_values(values: ArrayLike, count: int, name: str) -> Samples:
    """Return a copy of a user's values as `count` finite square matrices. An error's message calls them `name`."""
    array = np.array(values, complex)
    if array.ndim == 1:
        array = array[:, None, None]
    if array.ndim != 3 or len(array) != count or array.shape[1] != array.shape[2]:
        raise ValueError(f"{name} must have the shape ({count},) or ({count}, n, n), but has {array.shape}.")
    if not np.isfinite(array).all():
        bad = np.sum(~np.isfinite(array).all(axis=(1, 2)))
        raise ValueError(f"{name} contains NaN or infinity at {bad} of {count} points.")
    return array


def snapped(w: Array) -> Array:
    """Restore the digits that Matsubara frequencies lose in a text file.

    Frequencies that are nearly odd multiples of the lowest become exact odd multiples of one number. Others stay.
    """
    multiples = w / np.abs(w).min()
    odd = 2 * np.rint((multiples - 1) / 2) + 1
    exact = odd * np.mean(w / odd)
    deviation = largest(w / exact - 1)
    return exact if _EXACT_MESH < deviation < _ROUNDED_MESH else w


def _span_of_real_poles(w: Array, errors: Array) -> Array:
    """Return an orthonormal basis for a constant plus any sum of real poles at z = iw, in units of the errors.

    Each column has the real parts at all frequencies, and then the imaginary parts. The poles at e and -e differ only
    in the sign of the real part, so the two parts are independent.
    """
    e_folds = np.log(_HIGHEST_POLE / _LOWEST_POLE * w[-1] / w[0])
    positive = np.geomspace(_LOWEST_POLE * w[0], _HIGHEST_POLE * w[-1], int(_POLES_PER_E_FOLD * e_folds))
    levels = np.r_[0, positive]
    resolvents = np.abs(1j * w[0] - levels) / (1j * w[:, None] - levels)  # Each has the largest modulus one.
    kernel = np.column_stack([resolvents, np.ones(len(w))]) / errors[:, None]
    left, singular, _ = np.linalg.svd([kernel.real, kernel.imag], full_matrices=False)
    is_seen = singular > _SINGULAR * singular.max()
    return block_diag(*(vectors[:, seen] for vectors, seen in zip(left, is_seen)))


def _scatter(w: Array, values: Samples, errors: Array) -> Array:
    """Return the local root mean square of the residual of a fit with many real poles, weighted by 1 / errors.

    In a window around each frequency, the squared residual of the worst matrix element is divided by the degrees of
    freedom that the fit leaves there. A data point has one, less its leverage on the fit.
    """
    span = _span_of_real_poles(w, errors)
    rows = hermitian_rows(values / errors[:, None, None]).reshape(2 * len(w), -1)
    residual = rows - span @ (span.T @ rows)
    worst_squares = np.max(np.abs(residual) ** 2, axis=1)
    leverage = np.sum(span**2, axis=1)

    # Add up the real and the imaginary part at each frequency.
    squares = worst_squares.reshape(2, -1).sum(axis=0) * errors**2
    freedom = (1 - leverage).reshape(2, -1).sum(axis=0)

    index = np.arange(len(w))
    window = np.exp(-(((index[:, None] - index) / _NOISE_WINDOW) ** 2))
    return np.sqrt(window @ squares / np.maximum(window @ freedom, _LEAST_FREEDOM))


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

        positive, index, multiplicity = np.unique(np.abs(given), return_inverse=True, return_counts=True)
        if len(positive) < FEWEST_FREQUENCIES:
            raise ValueError(f"The mesh has {len(positive)} positive frequencies; {FEWEST_FREQUENCIES} are needed.")
        mean = np.zeros((len(positive), *samples.shape[1:]), complex)
        np.add.at(mean, index, samples / multiplicity[index, None, None])

        object.__setattr__(self, "w", snapped(positive.astype(float)))
        object.__setattr__(self, "values", mean)
        object.__setattr__(self, "asymmetry", largest(samples - mean[index]))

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
        dense = min(count, _DENSE_FREQUENCIES)
        sparse = np.geomspace(dense, count, _SPARSE_FREQUENCIES).round().astype(int) - 1
        picks = np.unique(np.r_[np.arange(dense), sparse])
        return Matsubara(self.w[picks], self.values[picks])

    def clean_part(self) -> slice:
        """Return the frequencies below where growing noise, such as a Monte Carlo self-energy's, takes over."""
        height = largest(damping(self.values[:FEWEST_FREQUENCIES]))
        limit = _CLEAN_GROWTH * self.noise.min() + _CLEAN_SHARE * height
        last_clean = np.flatnonzero(self.noise <= limit)[-1]
        return slice(max(2 * FEWEST_FREQUENCIES, last_clean + 1))

    @cached_property
    def noise(self) -> Array:
        """The standard deviation at each frequency: what no sum of real poles, causal or not, explains."""
        round_off = _INVERSION_ROUND_OFF * (self.w + largest(self.values))
        noise = _scatter(self.w, self.values, np.ones(len(self.w))) + round_off
        if noise.max() > EQUAL * largest(self.values):
            # Noisy frequencies pull on the fit at the clean ones, until they are weighted down.
            for _ in range(_NOISE_ROUNDS):
                noise = _scatter(self.w, self.values, noise) + round_off
        return noise

    def tolerance(self, scale: float) -> Array:
        """Return the difference at each frequency that noise, or round-off on this energy `scale`, may explain."""
        return EQUAL * scale + NOISE_PEAK * self.noise


def is_noisy(values: Samples, noise: Array) -> bool:
    """Tell whether the scatter at the first frequency is more than rounding leaves, as that of Monte Carlo data is."""
    height = largest(damping(values))
    return bool(noise[0] > max(_TOO_NOISY * height, EQUAL * largest(values)))


def below_the_mesh(w: Array, values: Samples, noise: Array) -> Array:
    """Return what the gap below the first frequency leaves open: the uncertainty of Delta(0), and a hidden weight.

    The second is the weight of a peak at the Fermi level that is narrower than the mesh, as in a Kondo insulator. It
    shows as a term 1/(iw), so iw Delta(iw) does not extrapolate to zero. Only what exceeds two error bars counts.
    """
    scale = largest(values) if values.any() else 1.0
    error = noise / scale + EQUAL

    _, _, error_bars = extrapolate(w, values / scale, error)
    uncertainty = error_bars[0] * scale
    if lies_below_the_mesh(w, values):  # The mesh then shows little more than the total weight.
        uncertainty = max(uncertainty, np.trace(damping(values[0])).real / values.shape[-1])

    x = w / w[0]
    Delta = (values - hermitian_part(values[-1])) / scale
    _, weights, weight_error_bars = extrapolate(w, 1j * x[:, None, None] * Delta, x * error)
    hidden_weight = max(largest(weights[0]) - 2 * weight_error_bars[0], 0) * scale * w[0]
    return np.array([uncertainty, hidden_weight])


def _as_discrete(z: Array, values: Samples, error: Array, on_the_mesh_only: bool) -> tuple[Array, Poles] | None:
    """Return a constant and the poles of a discrete bath, or None if there are none or a band would fit as well.

    If Delta matters `on_the_mesh_only`, any poles that fit are accepted.
    """
    found = as_poles(z, values, error + _FIT_OF_POLES * largest(damping(values)))
    if found is None or on_the_mesh_only:
        return found
    constant, poles = found
    misfit = np.abs(values - constant - poles(z)).max(axis=(1, 2))
    return found if are_proved(poles, z, error + misfit) else None


def _as_band(z: Array, values: Samples, error: Array, on_the_mesh_only: bool) -> tuple[Array, Semicircle] | None:
    """Return a constant and a semicircle, or None if none fits or a flat band would pass for one as well.

    That flat band has the semicircle's centre, weight and variance. If Delta matters `on_the_mesh_only`, any semicircle
    that fits is accepted.
    """
    found = as_semicircle(z, values, error + _FIT_OF_BANDS * largest(damping(values)))
    if found is None or on_the_mesh_only:
        return found
    constant, band = found
    misfit = np.abs(values - constant - band(z)).max(axis=(1, 2))

    half_width = np.sqrt(3) / 2 * band.D  # It gives the variance D^2 / 4.
    edges = band.centre + half_width * np.array([-1, 1])
    flat_band = Density(edges, np.full(2, largest(band.V2) / np.ptp(edges)))
    is_ambiguous = as_semicircle(z, flat_band(z), _CLEARLY * (error + misfit)) is not None
    return None if is_ambiguous else found


def _closed_form(w: Array, values: Samples, noise: Array, on_the_mesh_only: bool) -> tuple[Array, Hybridization] | None:
    """Return a constant and the first that fits of a wide flat band, discrete levels, a semicircle and a BCS lead."""
    z = 1j * w
    height = largest(damping(values))
    error = NOISE_PEAK * noise
    if wide_band := as_wide_band(z, values, error + _FIT_OF_POLES * height):
        return wide_band
    if discrete := _as_discrete(z, values, error, on_the_mesh_only):
        return discrete
    if semicircle := _as_band(z, values, error, on_the_mesh_only):
        return semicircle
    return as_lead(z, values, error + _FIT_OF_BANDS * height)


def _coupled_orbitals(values: Samples, noise: Array) -> Array:
    """Return, as orthonormal columns, the combinations of orbitals in which -Im Delta stands out from the noise.

    They are eigenvectors of its mean over the frequencies, weighted by the inverse variance.
    """
    rates = damping(values)
    round_off = EQUAL * largest(rates)
    error = round_off + noise
    mean_rate = np.average(rates, axis=0, weights=(error.min() / error) ** 2)
    eigenvalues, directions = np.linalg.eigh(mean_rate)
    threshold = max(round_off, NOISE_PEAK * error.min() / np.sqrt(FEWEST_FREQUENCIES))
    return directions[:, eigenvalues > threshold]


def _represent_channel(w: Array, values: Samples, noise: Array, on_the_mesh_only: bool) -> tuple[Array, Hybridization]:
    """Split one channel's values into a constant and a bath: a closed form, or else a maximum-entropy density."""
    size = values.shape[-1]
    coupled = _coupled_orbitals(values, noise)
    rank = coupled.shape[1]
    if rank == 0:
        return hermitian_part(values.mean(axis=0)), Poles.none(size)
    if rank < size:
        _, coupled_bath = _represent_channel(w, dagger(coupled) @ values @ coupled, noise, on_the_mesh_only)
        bath = coupled_bath.transformed(coupled)
        offsets = hermitian_part(values - bath(1j * w))
        return offsets[len(w) // 2 :].mean(axis=0), bath

    if np.median(noise) < _TOO_NOISY * largest(damping(values)):
        closed_form = _closed_form(w, values, noise, on_the_mesh_only)
        if closed_form is not None:
            return closed_form
    return continue_samples(w, values, noise, is_noisy(values, noise))


def represent(w: Array, values: Samples, noise: Array, on_the_mesh_only: bool = False) -> tuple[Array, Hybridization]:
    """Split values at z = iw into a constant and a causal hybridization, in closed form if there is one.

    At the mesh's own temperature, every result but the spectrum depends on Delta `on_the_mesh_only`. Any poles that
    reproduce it there are then as good as the true bath.
    """
    tolerance = EQUAL * largest(damping(values)) + NOISE_PEAK * noise
    basis, channels = find_channels(values, tolerance)
    constant = hermitian_part(values[-1])  # This is right between channels. Each one's own block is replaced below.
    parts = []
    for channel in channels:
        vectors = basis[:, channel]
        level, bath = _represent_channel(w, dagger(vectors) @ values @ vectors, noise, on_the_mesh_only)
        correction = level - dagger(vectors) @ constant @ vectors
        constant = constant + vectors @ correction @ dagger(vectors)
        parts.append(bath.transformed(vectors))
    return constant, combined(parts)
