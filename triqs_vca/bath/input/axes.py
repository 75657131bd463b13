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

_RESOLVED_STEPS = 2
"""A real grid describes Delta(iw) from this multiple of its step on."""

_TIMES_AT_ONCE = 4096
"""Keeps the table of the kernel to a few megabytes."""


def matsubara_frequencies(beta: float, count: int) -> Array:
    """Return the first positive fermionic frequencies."""
    return (2 * np.arange(count) + 1) * np.pi / beta


@dataclass(frozen=True, eq=False)
class Lehmann:
    """F(iw_n) = sum_k R_k / (iw_n - e_k), with levels fixed in advance and residues of either sign.

    This is an interpolation on the Matsubara and time axes, whose transforms are closed forms.
    """

    beta: float
    energies: Array
    residues: Array

    @staticmethod
    def _levels(beta: float, top: float) -> Array:
        count = np.ceil(np.arcsinh(beta * top / 4) / _LEVEL_SPACING) + 10
        return 4 / beta * np.sinh(_LEVEL_SPACING * np.arange(-count, count + 1))

    @staticmethod
    def _time_kernel(beta: float, energies: Array, tau: Array) -> Array:
        exponent = np.where(energies > 0, tau[:, None], beta - tau[:, None]) * -np.abs(energies)
        return -np.exp(np.maximum(exponent, -100)) / (1 + np.exp(-beta * np.abs(energies)))

    @staticmethod
    def of_function(function: Callable[[Array], Samples], beta: float, top: float) -> "Lehmann":
        """Interpolate a causal function whose spectrum lies within +-top."""
        energies = Lehmann._levels(beta, top)
        index = np.unique(np.rint(4 * np.sinh(np.arange(0, np.arcsinh(30 * beta * energies[-1]), _LEVEL_SPACING / 2))))
        z = 1j * (2 * index + 1) * np.pi / beta
        weight = np.abs(z)[:, None]  # Each decade counts equally in imaginary time.
        rows = hermitian_rows(weight[..., None] * function(z))
        return Lehmann(beta, energies, least_squares(real_rows(weight / (z[:, None] - energies)), rows, 1e-13))

    @staticmethod
    def of_times(tau: Array, values: Samples, beta: float) -> "Lehmann":
        """Fit values in imaginary time.

        Large residues of opposite signs could follow the noise at the first times and be wild between
        them. A ridge at the level of the noise keeps them to the size of the values.
        """
        energies = Lehmann._levels(beta, 0.25 / np.diff(np.unique(np.r_[0, tau])).min())
        left, singular, right = np.linalg.svd(Lehmann._time_kernel(beta, energies, tau), full_matrices=False)
        data = hermitian_part(values).reshape(len(tau), -1)
        projected = left.T @ data
        noise = np.abs(data - left @ projected).mean(axis=0).max() / (largest(data) or 1.0)
        filtered = singular / (singular**2 + (10 * noise + 1e-12) ** 2)
        return Lehmann(beta, energies, (right.T * filtered @ projected).reshape(-1, *values.shape[1:]))

    def at_frequencies(self, w: Array) -> Samples:
        return np.tensordot(1 / (1j * w[:, None] - self.energies), self.residues, 1)

    def at_times(self, tau: Array) -> Samples:
        pieces = np.array_split(tau, 1 + len(tau) // _TIMES_AT_ONCE)
        return np.concatenate(
            [np.tensordot(self._time_kernel(self.beta, self.energies, t), self.residues, 1) for t in pieces]
        )

    def legendre(self, count: int) -> Samples:
        """Return TRIQS's coefficients, sqrt(2l + 1) times the integral of P_l(2 tau / beta - 1) F(tau)."""
        x = np.maximum(self.beta * np.abs(self.energies) / 2, 1e-30)
        l = np.arange(min(count, 40 + int(np.sqrt(80 * x.max()))))[:, None]  # The rest fall as exp(-l^2 / 2x).
        bessel = np.sqrt(np.pi / (2 * x)) * scipy.special.ive(l + 0.5, x)  # exp(-x) i_l(x)
        kernel = (
            -self.beta * np.sqrt(2 * l + 1) * np.where(self.energies > 0, -1, 1) ** l * bessel / (1 + np.exp(-2 * x))
        )
        coefficients = np.zeros((count, *self.residues.shape[1:]), self.residues.dtype)
        coefficients[: len(l)] = np.tensordot(kernel, self.residues, 1)
        return coefficients


def from_imaginary_time(tau: Array, values: Samples, beta: float, count: int, name: str) -> tuple[Matsubara, list[str]]:
    """Return the hybridization at the first Matsubara frequencies, and any doubts."""
    values, w = checked_values(values, len(tau), name), matsubara_frequencies(beta, count)
    if len(tau) < FEWEST_FREQUENCIES or tau.min() < 0 or tau.max() > beta * (1 + 1e-9):
        raise ValueError(f"{name} needs at least {FEWEST_FREQUENCIES} times from 0 to beta = {beta:g}.")
    smooth = Lehmann.of_times(tau, values, beta)
    transform, rest, size = smooth.at_frequencies(w), values - smooth.at_times(tau), largest(values)
    steps = len(tau) - 1
    if np.allclose(tau / beta, np.arange(steps + 1) / steps, rtol=0, atol=1e-9):
        # The rest goes through the trapezoid rule, so that noise stays recognisable as noise.
        periodic = hermitian_part(rest) * np.exp(1j * np.pi * tau / beta)[:, None, None]
        periodic[0] = (periodic[0] + periodic[-1]) / 2
        transform += (
            beta
            * np.fft.ifft(periodic[:-1], axis=0)[np.arange(count) % steps]
            * (np.arange(count) < steps / 2)[:, None, None]
        )
    doubts = []
    if largest(rest) > 1e-3 * size:
        cause = "not Hermitian" if largest(values - dagger(values)) > largest(rest) else "noisy"
        doubts.append(f"{name} is {cause}: it differs from a smooth function by up to {largest(rest) / size:.2%}.")
    drop = largest(values[np.argsort(tau)[[1, -2]]] - values[np.argsort(tau)[[0, -1]]])
    if drop > 0.5 * size:
        doubts.append(
            f"{name} changes by {drop / size:.0%} in one step, so it leaves the high frequencies open. Raise n_tau."
        )
    return Matsubara(w, transform), doubts


def _on_the_imaginary_axis(w: Array, real_part: Samples, z: Array) -> Samples:
    """Return the analytic function F(z) = integral Re F(w) / (w - z) dw / (i pi) that has this real part."""
    return np.tensordot(np.gradient(w) / (w - z[:, None]), real_part, 1) / (1j * np.pi)


def _real_axis_channel(w: Array, values: Samples) -> tuple[Array, Hybridization, float]:
    """Return the constant, the bath, and the share of Delta by which its real part violates Kramers-Kronig.

    The violation is measured on the imaginary axis. There a band edge between two points hardly counts, while a level
    between two points counts as much as it would change G.
    """
    height = largest(damping(values))
    if height and (found := as_semicircle(w + 0j, values, np.full(len(w), 1e-6 * height))):
        return *found, 0.0
    root = square_root(damping(values) / np.pi)
    density = Density(w, chop(root @ root, 1e-12 * height))
    inner = w[1:-1]
    offsets = hermitian_part(values[1:-1] - density(inner + 1e-9j * np.diff(w).min()))
    # The median passes over band edges and end points, where a grid's real part is often wrong.
    constant = np.median(offsets.real, axis=0) + 1j * np.median(offsets.imag, axis=0)
    misses = offsets - constant
    step_at_zero = np.min(np.maximum(np.gradient(w), np.abs(w)))
    z = 1j * np.geomspace(_RESOLVED_STEPS * step_at_zero, np.abs(w).max(), 30)
    missed = largest(_on_the_imaginary_axis(inner, misses, z))
    violation = missed / (max(largest(density(z)), missed, EQUAL * largest(values)) or 1.0)
    return chop(constant, 3 * np.median(np.abs(misses).max(axis=(1, 2)))), density, violation


def from_real_axis(w: Array, values: Samples, name: str) -> tuple[Array, Hybridization, list[str]]:
    """Return the constant and the hybridization behind retarded values on any real grid, and any doubts."""
    if np.ndim(w) != 1 or len(w) < 4 or not np.all(np.isfinite(w)) or len(np.unique(w)) < len(w):
        raise ValueError(f"{name} needs a grid of at least four distinct, finite real frequencies.")
    values, w = checked_values(values, len(w), name)[np.argsort(w)], np.sort(w)
    rates = np.linalg.eigvalsh(damping(values))
    height, doubts = largest(rates), []
    if -rates.min() > 0.2 * height:
        raise ValueError(
            f"Im {name} is positive (up to {-rates.min():.3g}); it must be negative. Is the sign reversed?"
        )
    if -rates.min() > 1e-6 * height:
        doubts.append(
            f"Im {name} is positive in places, by up to {-rates.min() / height:.1e} of its size; "
            "it was set to zero there."
        )
    basis, channels = find_channels(values, np.full(len(w), EQUAL * (largest(values) or 1)))
    values = dagger(basis) @ values @ basis
    constant, parts, scatter = hermitian_part(values.mean(axis=0)), [], 0.0  # Between channels, that is all there is.
    for channel in channels:
        constant[np.ix_(channel, channel)], bath, violation = _real_axis_channel(
            w, values[:, channel[:, None], channel]
        )
        parts.append(bath.transformed(basis[:, channel]))
        scatter = max(scatter, violation)
    if scatter > 1e-2:
        doubts.append(
            f"The real part of {name} differs by {scatter:.0%} from what its imaginary part implies, and only the "
            "imaginary part was used. Does the grid cover and resolve the whole band, and every bound level?"
        )
    return basis @ constant @ dagger(basis), combined(parts), doubts
