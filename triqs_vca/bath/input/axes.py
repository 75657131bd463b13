"""From imaginary time and the real axis to a hybridization, and from a causal function to imaginary time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.bath.input.channels import find_channels
from triqs_vca.bath.input.recognition import as_semicircle
from triqs_vca.bath.input.samples import EQUAL, FEWEST_FREQUENCIES, Matsubara, checked_values
from triqs_vca.numerics.linalg import (
    Array,
    Samples,
    chop,
    dagger,
    damping,
    hermitian_part,
    hermitian_rows,
    largest,
    least_squares,
    real_rows,
    square_root,
)  # fmt: skip

_LEVEL_SPACING = 0.15
"""Spacing in ln(energy) of the levels that span every causal function to round-off."""

_LINEAR_BELOW = 4
"""Below this multiple of the temperature the levels are evenly spaced, as the imaginary axes resolve nothing there."""

_SPARE_LEVELS = 10
"""Levels beyond either end of the spectrum, so that its edges are spanned as well as its middle."""

_HIGHEST_INDEX = 30
"""A function is interpolated at Matsubara indices n up to 4 times this multiple of beta times the highest level.
Only its first moments are left there."""

_SINGULAR = 1e-13
"""A combination of levels with this share of the largest singular value is round-off, and gets no residue."""

_RESOLVED_ENERGY = 0.25
"""Values in imaginary time are taken to resolve energies up to this over their smallest step."""

_RIDGE_PER_NOISE = 10
"""The ridge of a fit in imaginary time is this multiple of the values' relative noise."""

_LEAST_RIDGE = 1e-12
"""The ridge that values without noise still get, against round-off."""

_LOWEST_EXPONENT = -100
"""The kernel in imaginary time is not followed below exp(this), so that it does not underflow."""

_TIMES_AT_ONCE = 4096
"""Keeps the table of the kernel to a few megabytes."""

_LEAST_ARGUMENT = 1e-30
"""The least argument of a Bessel function, which gives a level at zero its limit without a division by zero."""

_LEGENDRE_DECAY = 40
"""Legendre coefficients fall as exp(-l^2 / (beta |energy|)). They are computed until that exponent reaches this."""

_SPARE_LEGENDRE = 40
"""Further Legendre coefficients that are computed, for low levels, where that Gaussian law does not hold."""

_SAME_TIME = 1e-9
"""Times that agree to this share of beta are equal."""

_ROUGH_IN_TIME = 1e-3
"""Values in imaginary time that differ from a smooth function by more than this share of their size get a warning."""

_STEEPEST_DROP = 0.5
"""Values that change by more than this share of their size in the first or the last step get a warning."""

_RESOLVED_STEPS = 2
"""A real grid describes Delta(iw) from this multiple of its step on."""

_KRAMERS_KRONIG_POINTS = 30
"""The number of imaginary frequencies at which a violation of the Kramers-Kronig relation is measured."""

_KRAMERS_KRONIG = 1e-2
"""A real part that violates the Kramers-Kronig relation by more than this share of Delta gets a warning."""

_FIT_OF_SEMICIRCLE = 1e-6
"""Values on the real axis are a semicircle if one fits them to this share of the largest |Im Delta|."""

_DENSITY_ROUND_OFF = 1e-12
"""Elements of the density below this share of the largest |Im Delta| are round-off, and are set to zero."""

_ABOVE_THE_AXIS = 1e-9
"""A density's real part is taken this share of the grid's smallest step above the axis, where it is not singular."""

_SIGNIFICANT = 3
"""An element of the constant is zero unless it exceeds this multiple of the real part's median scatter."""

_WRONG_SIGN = 0.2
"""A positive Im Delta of more than this share of the largest |Im Delta| is a mistake, and is refused."""

_NOT_CAUSAL = 1e-6
"""A positive Im Delta of more than this share of the largest |Im Delta| gets a warning."""


def matsubara_frequencies(beta: float, count: int) -> Array:
    """Return the first positive fermionic frequencies, w_n = (2n + 1) pi / beta."""
    return (2 * np.arange(count) + 1) * np.pi / beta


def _size_or_one(size: float) -> float:
    """Return a size by which to scale errors: the given one, or one for a function that vanishes."""
    return size if size else 1.0


@dataclass(frozen=True, eq=False)
class Lehmann:
    """F(iw_n) = sum_k R_k / (iw_n - e_k), with levels fixed in advance and residues of either sign.

    This is an interpolation on the Matsubara and time axes, whose transforms are closed forms.

    Attributes:
        beta: The inverse temperature.
        energies: The levels e_k.
        residues: The Hermitian matrices R_k.
    """

    beta: float
    energies: Array
    residues: Array

    @staticmethod
    def _levels(beta: float, top: float) -> Array:
        """Return levels out to beyond +-top that are evenly spaced near zero, and logarithmic above a few T."""
        count = np.ceil(np.arcsinh(beta * top / _LINEAR_BELOW) / _LEVEL_SPACING) + _SPARE_LEVELS
        return _LINEAR_BELOW / beta * np.sinh(_LEVEL_SPACING * np.arange(-count, count + 1))

    @staticmethod
    def _time_kernel(beta: float, energies: Array, tau: Array) -> Array:
        """Return -exp(-e tau) / (1 + exp(-beta e)), the transform of 1 / (iw_n - e), with the shape (tau, energies).

        For e < 0 it is written with beta - tau and |e|, so that no exponent is positive.
        """
        time = np.where(energies > 0, tau[:, None], beta - tau[:, None])
        exponent = np.maximum(time * -np.abs(energies), _LOWEST_EXPONENT)
        return -np.exp(exponent) / (1 + np.exp(-beta * np.abs(energies)))

    @staticmethod
    def of_function(function: Callable[[Array], Samples], beta: float, top: float) -> "Lehmann":
        """Interpolate a causal function whose spectrum lies within +-top."""
        energies = Lehmann._levels(beta, top)
        # All the first Matsubara frequencies, and then a logarithmic selection that is twice as dense as the levels.
        x = np.arange(0, np.arcsinh(_HIGHEST_INDEX * beta * energies[-1]), _LEVEL_SPACING / 2)
        n = np.unique(np.rint(4 * np.sinh(x)))
        z = 1j * (2 * n + 1) * np.pi / beta

        weight = np.abs(z)[:, None]  # Each decade counts equally in imaginary time.
        rows = hermitian_rows(weight[..., None] * function(z))
        design = real_rows(weight / (z[:, None] - energies))
        return Lehmann(beta, energies, least_squares(design, rows, _SINGULAR))

    @staticmethod
    def of_times(tau: Array, values: Samples, beta: float) -> "Lehmann":
        """Fit values in imaginary time.

        Large residues of opposite signs could follow the noise at the first times and be wild between
        them. A ridge at the level of the noise keeps them to the size of the values: in the kernel's
        pseudo-inverse, s / (s^2 + ridge^2) replaces 1 / s for each singular value s (Tikhonov regularisation).
        """
        smallest_step = np.diff(np.unique(np.r_[0, tau])).min()
        energies = Lehmann._levels(beta, _RESOLVED_ENERGY / smallest_step)
        left, singular, right = np.linalg.svd(Lehmann._time_kernel(beta, energies, tau), full_matrices=False)

        data = hermitian_part(values).reshape(len(tau), -1)
        projected = left.T @ data
        unexplained = np.abs(data - left @ projected).mean(axis=0).max()
        noise = unexplained / _size_or_one(largest(data))

        ridge = _RIDGE_PER_NOISE * noise + _LEAST_RIDGE
        inverse_singular = singular / (singular**2 + ridge**2)
        residues = (right.T * inverse_singular) @ projected
        return Lehmann(beta, energies, residues.reshape(-1, *values.shape[1:]))

    def at_frequencies(self, w: Array) -> Samples:
        """Return F(iw) at the Matsubara frequencies w."""
        return np.tensordot(1 / (1j * w[:, None] - self.energies), self.residues, 1)

    def at_times(self, tau: Array) -> Samples:
        """Return F(tau) = -sum_k R_k exp(-e_k tau) / (1 + exp(-beta e_k)) at times from 0 to beta."""
        values = []
        for times in np.array_split(tau, 1 + len(tau) // _TIMES_AT_ONCE):
            kernel = self._time_kernel(self.beta, self.energies, times)
            values.append(np.tensordot(kernel, self.residues, 1))
        return np.concatenate(values)

    def legendre(self, count: int) -> Samples:
        """Return TRIQS's first `count` coefficients, sqrt(2l + 1) times the integral of P_l(2 tau / beta - 1) F(tau).

        With x = beta |e| / 2 and the modified spherical Bessel function i_l, a level e of unit residue gives

            -beta sqrt(2l + 1) (-sign e)^l i_l(x) / (2 cosh x).
        """
        x = np.maximum(self.beta * np.abs(self.energies) / 2, _LEAST_ARGUMENT)
        significant = _SPARE_LEGENDRE + int(np.sqrt(2 * _LEGENDRE_DECAY * x.max()))
        l = np.arange(min(count, significant))[:, None]
        scaled_bessel = np.sqrt(np.pi / (2 * x)) * scipy.special.ive(l + 0.5, x)  # exp(-x) i_l(x)
        signs = np.where(self.energies > 0, -1, 1) ** l
        kernel = -self.beta * np.sqrt(2 * l + 1) * signs * scaled_bessel / (1 + np.exp(-2 * x))
        coefficients = np.zeros((count, *self.residues.shape[1:]), self.residues.dtype)
        coefficients[: len(l)] = np.tensordot(kernel, self.residues, 1)
        return coefficients


def _trapezoid_transform(tau: Array, values: Samples, beta: float) -> Samples:
    """Return the integral of exp(i w_n tau) F(tau) by the trapezoid rule, for evenly spaced times from 0 to beta.

    F is the Hermitian part of the values. Only the w_n that the times resolve are returned: those with n below half the
    number of steps.
    """
    steps = len(tau) - 1
    periodic = hermitian_part(values) * np.exp(1j * np.pi * tau / beta)[:, None, None]
    periodic[0] = (periodic[0] + periodic[-1]) / 2
    transform = beta * np.fft.ifft(periodic[:-1], axis=0)
    return transform[np.arange(steps) < steps / 2]


def _doubts_in_time(tau: Array, values: Samples, rest: Samples, name: str) -> list[str]:
    """Return warnings if the `rest` that a smooth fit leaves is large, or the times are too coarse at either end."""
    size = largest(values)
    doubts = []
    if largest(rest) > _ROUGH_IN_TIME * size:
        cause = "not Hermitian" if largest(values - dagger(values)) > largest(rest) else "noisy"
        doubts.append(f"{name} is {cause}: it differs from a smooth function by up to {largest(rest) / size:.2%}.")

    in_order = values[np.argsort(tau)]
    drop = max(largest(in_order[1] - in_order[0]), largest(in_order[-2] - in_order[-1]))
    if drop > _STEEPEST_DROP * size:
        doubts.append(
            f"{name} changes by {drop / size:.0%} in one step, so it leaves the high frequencies open. Raise n_tau."
        )
    return doubts


def from_imaginary_time(tau: Array, values: Samples, beta: float, count: int, name: str) -> tuple[Matsubara, list[str]]:
    """Return the hybridization at the first `count` Matsubara frequencies, and the texts of any warnings.

    A `Lehmann` fit of the values is transformed exactly. If the times are evenly spaced, the rest goes through the
    trapezoid rule, so that noise stays recognisable as noise.
    """
    values = checked_values(values, len(tau), name)
    w = matsubara_frequencies(beta, count)
    if len(tau) < FEWEST_FREQUENCIES or tau.min() < 0 or tau.max() > beta * (1 + _SAME_TIME):
        raise ValueError(f"{name} needs at least {FEWEST_FREQUENCIES} times from 0 to beta = {beta:g}.")

    smooth = Lehmann.of_times(tau, values, beta)
    transform = smooth.at_frequencies(w)
    rest = values - smooth.at_times(tau)
    steps = len(tau) - 1
    is_evenly_spaced = np.allclose(tau / beta, np.arange(steps + 1) / steps, rtol=0, atol=_SAME_TIME)
    if is_evenly_spaced:
        transformed_rest = _trapezoid_transform(tau, rest, beta)[:count]
        transform[: len(transformed_rest)] += transformed_rest
    return Matsubara(w, transform), _doubts_in_time(tau, values, rest, name)


def _on_the_imaginary_axis(w: Array, real_part: Samples, z: Array) -> Samples:
    """Return the analytic function F(z) = integral Re F(w) / (w - z) dw / (i pi) that has this real part."""
    return np.tensordot(np.gradient(w) / (w - z[:, None]), real_part, 1) / (1j * np.pi)


def _kramers_kronig_violation(w: Array, values: Samples, density: Density, misses: Samples) -> float:
    """Return the share of Delta that `misses` stands for: the real part at w[1:-1] which the density does not explain.

    The violation is measured on the imaginary axis. There a band edge between two points hardly counts, while a level
    between two points counts as much as it would change G.
    """
    step_at_zero = np.min(np.maximum(np.gradient(w), np.abs(w)))
    z = 1j * np.geomspace(_RESOLVED_STEPS * step_at_zero, np.abs(w).max(), _KRAMERS_KRONIG_POINTS)
    missed = largest(_on_the_imaginary_axis(w[1:-1], misses, z))
    size = max(largest(density(z)), missed, EQUAL * largest(values))
    return missed / _size_or_one(size)


def _real_axis_channel(w: Array, values: Samples) -> tuple[Array, Hybridization, float]:
    """Return one channel's constant, its bath, and the share of Delta by which its real part violates Kramers-Kronig.

    Unless the values are a semicircle, the bath is the density -Im Delta / pi. The constant is then what that density
    leaves of the real part.
    """
    height = largest(damping(values))
    if height > 0:
        found = as_semicircle(w + 0j, values, np.full(len(w), _FIT_OF_SEMICIRCLE * height))
        if found is not None:
            constant, semicircle = found
            return constant, semicircle, 0.0

    root = square_root(damping(values) / np.pi)  # Its square is the non-negative part of the density.
    density = Density(w, chop(root @ root, _DENSITY_ROUND_OFF * height))
    just_above = w[1:-1] + 1j * _ABOVE_THE_AXIS * np.diff(w).min()
    offsets = hermitian_part(values[1:-1] - density(just_above))
    # The median passes over band edges and end points, where a grid's real part is often wrong.
    constant = np.median(offsets.real, axis=0) + 1j * np.median(offsets.imag, axis=0)

    misses = offsets - constant
    scatter = np.median(np.abs(misses).max(axis=(1, 2)))
    violation = _kramers_kronig_violation(w, values, density, misses)
    return chop(constant, _SIGNIFICANT * scatter), density, violation


def _doubts_about_sign(values: Samples, name: str) -> list[str]:
    """Return a warning if Im Delta on the real axis is slightly positive somewhere. Raise if it is clearly so."""
    rates = np.linalg.eigvalsh(damping(values))
    height = largest(rates)
    most_positive = -rates.min()
    if most_positive > _WRONG_SIGN * height:
        raise ValueError(
            f"Im {name} is positive (up to {most_positive:.3g}); it must be negative. Is the sign reversed?"
        )
    if most_positive > _NOT_CAUSAL * height:
        return [
            f"Im {name} is positive in places, by up to {most_positive / height:.1e} of its size; "
            "it was set to zero there."
        ]
    return []


def from_real_axis(w: Array, values: Samples, name: str) -> tuple[Array, Hybridization, list[str]]:
    """Return the constant and the hybridization behind retarded values on any real grid, and any warnings' texts."""
    if np.ndim(w) != 1 or len(w) < 4 or not np.all(np.isfinite(w)) or len(np.unique(w)) < len(w):
        raise ValueError(f"{name} needs a grid of at least four distinct, finite real frequencies.")
    values = checked_values(values, len(w), name)[np.argsort(w)]
    w = np.sort(w)
    doubts = _doubts_about_sign(values, name)

    tolerance = np.full(len(w), EQUAL * _size_or_one(largest(values)))
    basis, channels = find_channels(values, tolerance)
    values = dagger(basis) @ values @ basis
    constant = hermitian_part(values.mean(axis=0))  # Between channels, that is all there is.
    parts = []
    worst_violation = 0.0
    for channel in channels:
        level, bath, violation = _real_axis_channel(w, values[:, channel[:, None], channel])
        constant[np.ix_(channel, channel)] = level
        parts.append(bath.transformed(basis[:, channel]))
        worst_violation = max(worst_violation, violation)

    if worst_violation > _KRAMERS_KRONIG:
        doubts.append(
            f"The real part of {name} differs by {worst_violation:.0%} from what its imaginary part implies, and only "
            "the imaginary part was used. Does the grid cover and resolve the whole band, and every bound level?"
        )
    return basis @ constant @ dagger(basis), combined(parts), doubts
