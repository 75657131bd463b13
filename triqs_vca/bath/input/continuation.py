"""A smooth causal density that reproduces a hybridization's Matsubara values.

Among all non-negative densities that fit the data, this takes the one of largest entropy (Bryan's
algorithm, with the von Neumann entropy for matrices). It is unique, moves continuously with the
data, opens true gaps, and has no structure below the first Matsubara frequency that the data do not ask for.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import cho_factor, cho_solve

from triqs_vca.bath.hybridization import Density
from triqs_vca.numerics.hilbert import hat_transforms
from triqs_vca.numerics.linalg import (
    Array,
    Samples,
    dagger,
    damping,
    hermitian_basis,
    hermitian_rows,
    largest,
    real_rows,
)

_NODE_SPACING = 0.06
"""Relative distance between nodes. A level that is really sharp gets a variance of 6e-4 of its energy squared."""

_NEAR, _FAR, _ENDLESS = 5, 30, 3000
"""The nodes reach to the first multiple of the bath's width or, if that does not fit, to the second of the last
frequency; to the third if Delta has not begun to fall there."""

_PRECISION = 1e-6
"""Nothing is gained by following the data more closely than this, relative to their size."""

_LARGEST_EXPONENT = 200
"""A trial step may ask for more, and is then rejected without an overflow."""

_BELOW = np.array([1e-9, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2])
"""Where the data are extrapolated to, in units of the first frequency: at every scale that the nodes resolve."""

_COOLING = 100.0
"""The entropy's weight falls by this factor from one stage to the next."""


@dataclass(frozen=True, eq=False)
class _Dual:
    """The convex function D(c) = sum_j m_j tr exp(V_jk c_k) - c . data + c . softness c / 2.

    At its minimum, rho_j is proportional to the exponential. Matrices are vectors in `basis`.
    """

    vectors: Array
    prior: Array
    data: Array
    basis: Array

    def spectrum(self, c: Array) -> tuple[Array, Array]:
        exponent = self.vectors @ c
        if len(self.basis) == 1:
            return exponent, np.ones((len(exponent), 1, 1))
        return np.linalg.eigh(np.tensordot(exponent, self.basis, 1))

    def exponential(self, c: Array) -> Array:
        values, states = self.spectrum(c)
        return states * np.exp(np.minimum(values, _LARGEST_EXPONENT))[:, None, :] @ dagger(states)

    def value(self, c: Array, softness: Array) -> float:
        entropy = self.prior @ np.exp(np.minimum(self.spectrum(c)[0], _LARGEST_EXPONENT)).sum(axis=1)
        return float(entropy + np.vdot(c, softness * c / 2 - self.data))

    def derivatives(self, c: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of the first term (Daleckii-Krein formula)."""
        values, states = self.spectrum(c)
        if len(self.basis) == 1:
            weighted = self.vectors.T * (self.prior * np.exp(values[:, 0]))
            return weighted.sum(axis=1)[:, None], weighted @ self.vectors
        rotated = dagger(states)[:, None] @ self.basis @ states[:, None]
        gap = np.maximum(np.abs(values[:, :, None] - values[:, None, :]), 1e-300)
        slopes = np.exp(np.maximum(values[:, :, None], values[:, None, :])) * -np.expm1(-gap) / gap
        flat = rotated.reshape(*rotated.shape[:2], -1)
        local = (flat * (self.prior[:, None] * slopes.reshape(len(flat), -1))[:, None] @ dagger(flat)).real
        hessian = np.tensordot(self.vectors[:, :, None] * self.vectors[:, None, :], local, (0, 0))
        gradient = self.vectors.T * self.prior @ np.einsum("jaii,ji->ja", rotated, np.exp(values)).real
        return gradient, hessian.transpose(0, 2, 1, 3).reshape(c.size, c.size)

    def minimise(self, c: Array, softness: Array) -> Array:
        """Run Newton's method with backtracking from c."""
        value = self.value(c, softness)
        for _ in range(100):
            gradient, hessian = self.derivatives(c)
            gradient += softness * c - self.data
            hessian.flat[:: c.size + 1] += np.repeat(softness, c.shape[1]) + 1e-15 * np.trace(hessian)
            step = -cho_solve(cho_factor(hessian, check_finite=False), gradient.ravel(), check_finite=False)
            step, gain = step.reshape(c.shape), -gradient.ravel() @ step
            for length in 0.5 ** np.arange(30):
                if (trial := self.value(c + length * step, softness)) <= value + 1e-13 * abs(value):
                    break
            else:
                break
            c, value = c + length * step, trial
            if gain < 1e-7:  # Convergence is quadratic, so that step was the last that matters.
                break
        return c


@lru_cache(maxsize=4)
def _extrapolation_rules(w: tuple[float, ...]) -> list[list[tuple[Array, Array]]]:
    """Return the linear maps from the lowest values to `_BELOW` and to the residual, for each polynomial."""

    def rule(order: int, count: int) -> tuple[Array, Array]:
        design, wanted = (chebvander(2 * np.array(x) / w[count - 1] - 1, order - 1) for x in (w[:count], _BELOW))
        fit = np.linalg.pinv(design)
        return wanted @ fit, np.eye(count) - design @ fit

    # Interpolation suits exact data, and least squares with three points per order suits noisy data.
    return [[rule(order, order * points) for order in range(1, min(len(w) // points, 12) + 1)] for points in (1, 3)]


def extrapolate(w: Array, values: Samples, error: Array) -> tuple[Array, Samples, Array]:
    """Return guesses with error bars below the first frequency, from polynomials through the lowest ones.

    Without them the entropy lets the ringing of a sharp band edge reach the Fermi level, where the
    data say least. If the density is not smooth there, the orders disagree and the guesses carry no weight.
    """
    guesses, variances = [], []
    for rules in _extrapolation_rules(tuple(w[:36] / w[0])):
        series = [np.tensordot(shares, values[: len(rest)], 1) for shares, rest in rules]
        changes = np.linalg.norm(np.diff(series, axis=0), axis=(2, 3))
        for (shares, rest), guess, last, before in zip(rules[2:], series[2:], changes[1:], changes):
            errors = error[: len(rest)]
            misfit = np.mean(np.abs(np.tensordot(rest / errors[:, None], values[: len(rest)], 1)) ** 2)
            # The rest of a slowly converging series is several times its last terms.
            variance = (3 * (last + before)) ** 2 + np.sum((shares * errors) ** 2, axis=1)
            variances.append(variance * max(misfit / 3, 1))  # A polynomial that misses the data says little.
            guesses.append(guess)
    trust = np.array(variances) ** -2 / np.sum(np.array(variances) ** -2, axis=0)
    return w[0] * _BELOW, np.einsum("kz,kzab->zab", trust, guesses), np.sqrt(np.sum(trust * variances, axis=0))


def lies_below_the_mesh(w: Array, values: Samples) -> bool:
    """Tell whether Delta falls almost as 1/w from the first frequency on. No polynomial then extrapolates it."""
    first, second = np.trace(damping(values[:2]), axis1=1, axis2=2).real
    return bool(second < first * np.sqrt(w[0] / w[1]))


def _most_entropic(w: Array, values: Samples, error: Array, nodes: Array, width: float) -> tuple[float, Array, Density]:
    """Return the mean squared misfit in units of the error, the constant and the density."""
    envelope = 1 / (1 + (nodes / width) ** 2)
    default, measure = largest(damping(values)) / np.pi * envelope, np.gradient(nodes) * envelope / width
    error = np.tile(error, 2)
    kernel = real_rows(hat_transforms(nodes, 1j * w)) * default / error[:, None]
    rows = hermitian_rows(values) / error[:, None, None]
    basis = hermitian_basis(values.shape[-1], real=largest(rows.imag) < 1)
    data = np.einsum("kab,zba->zk", basis, rows).real
    constant = np.repeat([1.0, 0.0], len(w)) / error
    projector = constant / (constant @ constant)  # The constant is free, so it is projected out.
    free_kernel, free_data = (x - np.outer(constant, projector @ x) for x in (kernel, data))

    left, singular, right = np.linalg.svd(free_kernel / np.sqrt(measure), full_matrices=False)
    rank = np.sum(singular > 1e-11 * singular[0])
    target = left[:, :rank].T @ free_data / singular[:rank, None]
    dual = _Dual(right[:rank].T / np.sqrt(measure)[:, None], measure, target, basis)

    c, misfit = np.zeros_like(target), np.inf
    for weight in _COOLING ** -np.arange(1.5, 12):
        trial = dual.minimise(c, weight * (singular[0] / singular[:rank, None]) ** 2)
        shape = np.einsum("kab,jba->jk", basis, dual.exponential(trial)).real
        before, misfit = misfit, np.mean((free_kernel @ shape - free_data) ** 2)
        if misfit < before:
            c = trial
        if misfit < 1 or (misfit > 0.7 * before and weight < 1e-6):  # Fitted, or no causal density does better.
            break

    # Far tails that the data can hardly see would still dominate the high moments, and with them the chain.
    shape = dual.exponential(c)
    effect = free_kernel * np.trace(shape, axis1=1, axis2=2).real
    left_tail, right_tail = (np.abs(np.cumsum(e, axis=1)).max(axis=0) > 1 for e in (effect, effect[:, ::-1]))
    band = slice(max(left_tail.argmax() - 1, 0), len(nodes) + 1 - right_tail.argmax())
    level = np.tensordot(projector @ data, basis, 1) - np.tensordot(projector @ kernel[:, band], shape[band], 1)
    return min(misfit, before), level, Density(nodes[band], (default[:, None, None] * shape)[band])


def continue_samples(w: Array, values: Samples, noise: Array) -> tuple[Array, Density]:
    """Return a constant and a density whose sum reproduces the values at z = iw within their noise."""
    height = np.trace(damping(values), axis1=1, axis2=2).real / values.shape[-1]
    peak = height.max()
    width = w[height >= peak / 2].max()
    error = np.maximum(noise, _PRECISION * np.maximum(height, peak * w[0] / w))
    data = w, values, error
    if not lies_below_the_mesh(w, values):
        below, guesses, doubts = extrapolate(w, values / peak, error / peak)
        data = np.append(below, w), np.concatenate([guesses * peak, values]), np.append(doubts * peak, error)
    fits = []
    tail = w[np.argmax(w * height >= 0.95 * np.median((w * height)[-5:]))]  # From here on, Delta falls as 1/w.
    for reach in (_NEAR * max(width, min(tail / 2, 10 * width)), (_FAR if width < w[-1] else _ENDLESS) * w[-1]):
        count = np.ceil(np.arcsinh(4 * reach / w[0]) / _NODE_SPACING)
        fits.append(_most_entropic(*data, w[0] / 4 * np.sinh(_NODE_SPACING * np.arange(-count, count + 1)), width))
        if fits[0][0] < 100:
            break
    return fits[-1 if fits[-1][0] < fits[0][0] / 4 else 0][1:]
