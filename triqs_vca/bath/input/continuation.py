"""Analytic continuation: a smooth causal density that reproduces a hybridization's Matsubara values.

Among all non-negative densities that fit the data, this takes the one of largest entropy (Bryan's
algorithm, with the von Neumann entropy for matrices). It is unique, moves continuously with the
data, opens true gaps, and has no structure below the first Matsubara frequency that the data do not ask for.

Noisy data must not be followed as closely as they could be, or the density breaks up into false peaks. They get a
stiffer entropy, and a rule for when to stop.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import lapack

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

_LINEAR_BELOW = 1 / 4
"""Below this share of the first frequency the nodes are evenly spaced, because the data resolve nothing there."""

_NEAR = 5
"""At first the nodes reach this multiple of the bath's width."""

_FAR = 30
"""If those nodes do not fit the data, others are tried that reach this multiple of the last frequency."""

_ENDLESS = 3000
"""This multiple replaces `_FAR` if Delta has not begun to fall at the last frequency."""

_SATURATED = 0.95
"""Delta falls as 1/w from where -w Im Delta(iw) has reached this share of its final value."""

_LAST_FREQUENCIES = 5
"""That final value is the median over this many frequencies at the end of the mesh, so that noise hardly moves it."""

_MOST_WIDENING = 10
"""A late onset of that 1/w tail, which tells of a distant band, widens the first nodes by at most this factor."""

_GOOD_MISFIT = 100
"""With a mean squared misfit below this, in units of the error, the far-reaching nodes are not tried."""

_CLEARLY_BETTER = 4
"""The far-reaching nodes are taken only if they divide the mean squared misfit by more than this."""

_PRECISION = 1e-6
"""Nothing is gained by following the data more closely than this, relative to their size."""

_LARGEST_EXPONENT = 200
"""The cap on the density's exponent. A trial step may ask for more, and is then rejected without an overflow."""

_BELOW = np.array([1e-9, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2])
"""Where the data are extrapolated to, in units of the first frequency: at every scale that the nodes resolve."""

_MOST_TERMS = 12
"""The longest polynomial that extrapolates the data has this many terms."""

_POINTS_PER_TERM = (1, 3)
"""Interpolation suits exact data, and least squares with three points for each term suits noisy data."""

_REST_OF_SERIES = 3
"""The rest of a slowly converging series is about this multiple of its last two terms."""

_TOLERATED_MISFIT = 3
"""A polynomial that misses the data by a larger mean square, in units of the error, has its variance scaled up."""

_COOLING = 100.0
"""The entropy's weight falls by this factor from one stage to the next."""

_ENTROPY_WEIGHTS = _COOLING ** -np.arange(1.5, 12)
"""The entropy's weight at each stage, from 1e-3 to 1e-23, in units of the kernel's largest squared singular value."""

_STALLED = 0.7
"""A stage that leaves more than this share of the misfit shows that no causal density does much better."""

_SMALL_ENTROPY_WEIGHT = 1e-6
"""Only a stage with a smaller weight counts as stalled. Before that, the entropy may be what holds the fit back."""

_WEIGHTS_FOR_NOISE = 3.0 ** -np.arange(40)
"""The entropy's weights for noisy data. The steps are finer, since the result is one of the stages on the way."""

_PRICE_OF_FREEDOM = 12
"""Noisy data get a weight that is smaller by the factor e only if that lowers chi^2 by more than this. Each such factor
frees one or two parameters, for each of which the Bayesian information criterion asks about 5. From 8 to 16 the
results are alike, and below that false peaks appear."""

_PATIENCE = 4
"""The search for that weight ends this many stages after the best one."""

_NOISE_MISFIT = 10
"""With a larger mean squared misfit the data are not yet fitted, so the search goes on while the weight is large."""

_IMAGINARY_NOISE = 7
"""Noisy data belong to a real bath if their antisymmetric part stays below this many standard deviations."""

_SINGULAR = 1e-11
"""A direction of the kernel with this share of its largest singular value is not seen by the data, and is left out."""

_MOST_NEWTON_STEPS = 100
"""The limit on the Newton steps of one stage, which bounds its cost."""

_STEP_LENGTHS = 0.5 ** np.arange(30)
"""The shares of a Newton step that backtracking tries, in this order."""

_ROUND_OFF_RISE = 1e-13
"""A step may raise the dual function by this share, which is round-off."""

_HESSIAN_SHIFT = 1e-15
"""This share of the Hessian's trace is added to its diagonal, so that round-off leaves it positive definite."""

_CONVERGED = 1e-7
"""Convergence is quadratic, so a Newton step with a smaller gain, -gradient . step, is the last that matters."""

_TINY = 1e-300
"""The least distance of two eigenvalues, which gives a divided difference its limit when they are equal."""


@dataclass(frozen=True, eq=False)
class _Dual:
    """The dual of the maximum-entropy problem in Bryan's singular space: the convex function

        D(c) = sum_j m_j tr exp(sum_k V_jk c_k) - c . data + c . softness c / 2.

    At its minimum, the exponential is the density at the node j over the default model. Each c_k is a Hermitian matrix,
    stored as a row of coefficients in `basis`. The softness of the direction k is the entropy's weight over the
    kernel's squared singular value.

    Attributes:
        vectors: The V_jk, the kernel's right singular vectors, orthonormal in the measure m.
        prior: The m_j, the weight of the default model at each node, up to a common factor.
        data: The data along each left singular vector, divided by its singular value.
        basis: An orthonormal basis of the real symmetric or the Hermitian matrices.
    """

    vectors: Array
    prior: Array
    data: Array
    basis: Array

    def spectrum(self, c: Array) -> tuple[Array, Array]:
        """Return the eigenvalues and eigenvectors of the exponent sum_k V_jk c_k at each node j."""
        exponent = self.vectors @ c
        if len(self.basis) == 1:
            return exponent, np.ones((len(exponent), 1, 1))
        return np.linalg.eigh(np.tensordot(exponent, self.basis, 1))

    def exponential(self, c: Array) -> Array:
        """Return the matrix exp(sum_k V_jk c_k) at each node j."""
        eigenvalues, states = self.spectrum(c)
        exponentials = np.exp(np.minimum(eigenvalues, _LARGEST_EXPONENT))
        return (states * exponentials[:, None, :]) @ dagger(states)

    def value(self, c: Array, softness: Array) -> float:
        """Return D(c)."""
        eigenvalues, _ = self.spectrum(c)
        traces = np.exp(np.minimum(eigenvalues, _LARGEST_EXPONENT)).sum(axis=1)
        return float(self.prior @ traces + np.vdot(c, softness * c / 2 - self.data))

    def derivatives(self, c: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of D's first term.

        In the eigenbasis of a matrix X with the eigenvalues x_a, the Daleckii-Krein formula gives

            d^2 tr exp(X) = sum_ab |dX_ab|^2 (exp(x_a) - exp(x_b)) / (x_a - x_b).
        """
        eigenvalues, states = self.spectrum(c)
        if len(self.basis) == 1:
            weights = self.prior[:, None] * np.exp(eigenvalues)
            roots = np.sqrt(weights) * self.vectors
            return self.vectors.T @ weights, roots.T @ roots

        rotated_basis = dagger(states)[:, None] @ self.basis @ states[:, None]
        gradient_at_node = np.einsum("jaii,ji->ja", rotated_basis, np.exp(eigenvalues)).real
        gradient = (self.vectors.T * self.prior) @ gradient_at_node

        x_a = eigenvalues[:, :, None]
        x_b = eigenvalues[:, None, :]
        distance = np.maximum(np.abs(x_a - x_b), _TINY)
        divided_differences = np.exp(np.maximum(x_a, x_b)) * -np.expm1(-distance) / distance
        elements = rotated_basis.reshape(*rotated_basis.shape[:2], -1)
        metric = self.prior[:, None] * divided_differences.reshape(len(elements), -1)
        hessian_at_node = ((elements * metric[:, None]) @ dagger(elements)).real
        hessian = np.tensordot(self.vectors[:, :, None] * self.vectors[:, None, :], hessian_at_node, (0, 0))
        return gradient, hessian.transpose(0, 2, 1, 3).reshape(c.size, c.size)

    def _newton_step(self, c: Array, softness: Array) -> tuple[Array, float]:
        """Return the full Newton step from c, and its gain -gradient . step."""
        gradient, hessian = self.derivatives(c)
        gradient += softness * c - self.data
        diagonal = slice(None, None, c.size + 1)
        hessian.flat[diagonal] += softness.repeat(c.shape[1]) + _HESSIAN_SHIFT * hessian.trace()
        _, step, failure = lapack.dposv(hessian, -gradient.ravel())  # SciPy's wrappers would triple the time.
        if failure:
            raise np.linalg.LinAlgError("The Hessian of the bath's continuation is not positive definite.")
        gain = -gradient.ravel() @ step
        return step.reshape(c.shape), gain

    def minimise(self, c: Array, softness: Array) -> Array:
        """Return the minimum of D, by Newton's method with backtracking from c."""
        value = self.value(c, softness)
        for _ in range(_MOST_NEWTON_STEPS):
            step, gain = self._newton_step(c, softness)
            for length in _STEP_LENGTHS:
                trial = c + length * step
                trial_value = self.value(trial, softness)
                if trial_value <= value + _ROUND_OFF_RISE * abs(value):
                    break
            else:
                return c  # No share of the step leads downhill.
            c = trial
            value = trial_value
            if gain < _CONVERGED:
                break
        return c


class _PolynomialFit(NamedTuple):
    """The least-squares fit of a polynomial in w to the lowest values, as two matrices that act on those values.

    Attributes:
        extrapolation: It gives the polynomial at the frequencies `_BELOW`.
        residual: It gives what the polynomial misses at the fitted frequencies.
    """

    extrapolation: Array
    residual: Array

    @property
    def points(self) -> int:
        """How many of the lowest frequencies are fitted."""
        return len(self.residual)


def _polynomial_fit(w: tuple[float, ...], terms: int) -> _PolynomialFit:
    """Return the fit of so many Chebyshev polynomials at the frequencies w, which are in units of the first."""
    at_data = chebvander(2 * np.array(w) / w[-1] - 1, terms - 1)
    below = chebvander(2 * _BELOW / w[-1] - 1, terms - 1)
    to_coefficients = np.linalg.pinv(at_data)
    return _PolynomialFit(below @ to_coefficients, np.eye(len(w)) - at_data @ to_coefficients)


@lru_cache(maxsize=4)
def _extrapolation_rules(w: tuple[float, ...]) -> list[list[_PolynomialFit]]:
    """Return a series of fits with 1, 2, 3, ... terms for each of `_POINTS_PER_TERM`; w is in units of the first."""
    rules = []
    for points_per_term in _POINTS_PER_TERM:
        most_terms = min(len(w) // points_per_term, _MOST_TERMS)
        rules.append([_polynomial_fit(w[: terms * points_per_term], terms) for terms in range(1, most_terms + 1)])
    return rules


def _variance(fit: _PolynomialFit, last_changes: Array, values: Array, error: Array) -> Array:
    """Return the variance of one polynomial's extrapolation: from the terms that it lacks, and from the data's errors.

    `last_changes` is the sum of the distances by which its last two terms have moved the extrapolation. The `values`
    have a row of matrix elements for each frequency.
    """
    errors = error[: fit.points]
    from_truncation = (_REST_OF_SERIES * last_changes) ** 2
    from_errors = fit.extrapolation**2 @ errors**2
    residual = fit.residual @ values[: fit.points] / errors[:, None]
    misfit = np.vdot(residual, residual).real / residual.size
    # A polynomial that misses the data says little.
    return (from_truncation + from_errors) * max(misfit / _TOLERATED_MISFIT, 1)


def extrapolate(w: Array, values: Samples, error: Array) -> tuple[Array, Samples, Array]:
    """Return frequencies below the first one, guesses of the values there, and their error bars.

    The guesses are a mean over polynomials through the lowest values, weighted by 1 / variance^2. Without them the
    entropy lets the ringing of a sharp band edge reach the Fermi level, where the data say least. If the density is not
    smooth there, the orders disagree and the guesses carry no weight.
    """
    lowest = w[: _MOST_TERMS * max(_POINTS_PER_TERM)] / w[0]
    elements = values.reshape(len(values), -1)
    guesses = []
    variances = []
    for fits in _extrapolation_rules(tuple(lowest)):
        series = [fit.extrapolation @ elements[: fit.points] for fit in fits]
        changes = np.linalg.norm(np.diff(series, axis=0), axis=2)
        for degree in range(2, len(fits)):
            last_changes = changes[degree - 1] + changes[degree - 2]
            guesses.append(series[degree])
            variances.append(_variance(fits[degree], last_changes, elements, error))

    weights = np.array(variances) ** -2
    weights = weights / np.sum(weights, axis=0)
    mean = np.einsum("kz,kze->ze", weights, guesses).reshape(-1, *values.shape[1:])
    error_bars = np.sqrt(np.sum(weights * variances, axis=0))
    return w[0] * _BELOW, mean, error_bars


def lies_below_the_mesh(w: Array, values: Samples) -> bool:
    """Tell whether Delta falls almost as 1/w from the first frequency on. No polynomial then extrapolates it.

    The test is that -tr Im Delta falls faster than 1 / sqrt(w) between the first two frequencies.
    """
    first, second = np.trace(damping(values[:2]), axis1=1, axis2=2).real
    return bool(second < first * np.sqrt(w[0] / w[1]))


class _Continuation(NamedTuple):
    """A constant and a density whose sum fits the data, and its mean squared misfit in units of the error."""

    constant: Array
    density: Density
    misfit: float


class _Stage(NamedTuple):
    """The matrices s_j of largest entropy at one weight of the entropy, and their mean squared misfit."""

    entropy_weight: float
    shape: Array
    misfit: float


def _stages(kernel: Array, data: Array, measure: Array, basis: Array, entropy_weights: Array) -> Iterator[_Stage]:
    """Yield for each weight the matrices s_j that balance their entropy against the misfit of kernel @ s to the data.

    The entropy is sum_j m_j tr(s_j - s_j ln s_j) with the `measure` m, and is largest at s = 1. Kernel and data are in
    units of the errors, and the data are coefficients in the `basis` of matrices.
    """
    left, singular, right = np.linalg.svd(kernel / np.sqrt(measure), full_matrices=False)
    rank = np.sum(singular > _SINGULAR * singular[0])
    vectors = right[:rank].T / np.sqrt(measure)[:, None]
    projected_data = left[:, :rank].T @ data / singular[:rank, None]
    dual = _Dual(vectors, measure, projected_data, basis)

    c = np.zeros_like(projected_data)
    for entropy_weight in entropy_weights:
        softness = entropy_weight * (singular[0] / singular[:rank, None]) ** 2
        c = dual.minimise(c, softness)
        shape = dual.exponential(c)
        coefficients = np.einsum("kab,jba->jk", basis, shape).real
        yield _Stage(entropy_weight, shape, np.mean((kernel @ coefficients - data) ** 2))


def _closest_stage(stages: Iterator[_Stage]) -> _Stage:
    """Return the stage at which the data are fitted, or no causal density does better."""
    best = next(stages)
    previous_misfit = best.misfit
    while best.misfit >= 1 and (stage := next(stages, None)):
        best = min(best, stage, key=lambda candidate: candidate.misfit)
        if stage.misfit > _STALLED * previous_misfit and stage.entropy_weight < _SMALL_ENTROPY_WEIGHT:
            break
        previous_misfit = stage.misfit
    return best


def _most_significant_stage(stages: Iterator[_Stage], points: int) -> _Stage:
    """Return the stage after which a closer fit to so many noisy `points` is not worth its freedom.

    It has the least N ln(misfit) - price ln(weight). The logarithm makes that independent of the size of the noise,
    which is only known roughly.
    """

    def cost(stage: _Stage) -> float:
        return points * np.log(stage.misfit) - _PRICE_OF_FREEDOM * np.log(stage.entropy_weight)

    best = next(stages)
    since_best = 0
    for stage in stages:
        best = min(best, stage, key=cost)
        since_best = 0 if best is stage else since_best + 1
        has_settled = stage.misfit < _NOISE_MISFIT or stage.entropy_weight < _SMALL_ENTROPY_WEIGHT
        if since_best > _PATIENCE and has_settled:
            break
    return best


def _visible_band(kernel: Array, shape: Array) -> slice:
    """Return the nodes that are left without the two tails, each of which changes no datum by more than its error.

    Far tails that the data can hardly see would still dominate the high moments, and with them the chain.
    """
    effect = kernel * np.trace(shape, axis1=1, axis2=2).real

    def tail_length(effect_from_the_end: Array) -> np.intp:
        is_seen = np.abs(np.cumsum(effect_from_the_end, axis=1)).max(axis=0) > 1
        return is_seen.argmax()

    # The innermost node of either tail stays.
    first = max(tail_length(effect) - 1, 0)
    end = len(shape) + 1 - tail_length(effect[:, ::-1])
    return slice(first, end)


def _most_entropic(
    w: Array, values: Samples, error: Array, nodes: Array, width: float, is_noisy: bool
) -> _Continuation:
    """Return the constant and the density of largest entropy on these nodes that fit the values at z = iw.

    The density is rho_j = default_j shape_j. The default model is a Lorentzian with the bath's `width` and height, and
    the matrices shape_j are what is sought.
    """
    lorentzian = 1 / (1 + (nodes / width) ** 2)
    default = largest(damping(values)) / np.pi * lorentzian
    measure = np.gradient(nodes) * lorentzian / width
    if is_noisy:
        # Narrow peaks near zero would cost next to no entropy, and so would take up the noise of the first frequencies.
        measure *= 1 + width**2 / (nodes**2 + w[0] ** 2)

    # The linear problem in real numbers and in units of the error: all real parts, and then all imaginary parts.
    row_error = np.tile(error, 2)
    kernel = real_rows(hat_transforms(nodes, 1j * w)) * default / row_error[:, None]
    rows = hermitian_rows(values) / row_error[:, None, None]
    basis = hermitian_basis(values.shape[-1], real=largest(rows.imag) < (_IMAGINARY_NOISE if is_noisy else 1))
    data = np.einsum("kab,zba->zk", basis, rows).real

    # The constant is free, so it is projected out.
    constant_column = np.repeat([1.0, 0.0], len(w)) / row_error
    to_constant = constant_column / (constant_column @ constant_column)
    projected_kernel = kernel - np.outer(constant_column, to_constant @ kernel)
    projected_data = data - np.outer(constant_column, to_constant @ data)

    stages = partial(_stages, projected_kernel, projected_data, measure, basis)
    if is_noisy:
        _, shape, misfit = _most_significant_stage(stages(_WEIGHTS_FOR_NOISE), len(data))
    else:
        _, shape, misfit = _closest_stage(stages(_ENTROPY_WEIGHTS))
    band = _visible_band(projected_kernel, shape)
    rho = default[:, None, None] * shape
    constant_in_data = np.tensordot(to_constant @ data, basis, 1)
    constant_in_density = np.tensordot(to_constant @ kernel[:, band], shape[band], 1)
    return _Continuation(constant_in_data - constant_in_density, Density(nodes[band], rho[band]), misfit)


def _nodes(first_frequency: float, reach: float) -> Array:
    """Return nodes out to +-reach that are evenly spaced near zero, and logarithmic above the first frequency."""
    unit = _LINEAR_BELOW * first_frequency
    count = np.ceil(np.arcsinh(reach / unit) / _NODE_SPACING)
    return unit * np.sinh(_NODE_SPACING * np.arange(-count, count + 1))


def _reaches(w: Array, height: Array, width: float) -> tuple[float, float]:
    """Return how far the nodes reach at the first and at the second try; `height` is -Im Delta(iw) per orbital."""
    weight = w * height  # It rises to the bath's total weight.
    total_weight = np.median(weight[-_LAST_FREQUENCIES:])
    tail = w[np.argmax(weight >= _SATURATED * total_weight)]  # From here on, Delta falls as 1/w.
    near = _NEAR * max(width, min(tail / 2, _MOST_WIDENING * width))
    has_begun_to_fall = width < w[-1]
    far = (_FAR if has_begun_to_fall else _ENDLESS) * w[-1]
    return near, far


def continue_samples(w: Array, values: Samples, noise: Array, is_noisy: bool = False) -> tuple[Array, Density]:
    """Return a constant and a density whose sum reproduces the values at z = iw within their noise.

    `is_noisy` says that the noise is real scatter, and not only the precision to which exact values are followed.
    """
    height = np.trace(damping(values), axis1=1, axis2=2).real / values.shape[-1]
    peak = height.max()
    width = w[height >= peak / 2].max()
    error = np.maximum(noise, _PRECISION * np.maximum(height, peak * w[0] / w))

    near_reach, far_reach = _reaches(w, height, width)
    near_nodes = _nodes(w[0], near_reach)
    far_nodes = _nodes(w[0], far_reach)

    if not is_noisy and not lies_below_the_mesh(w, values):  # Guesses below the first frequency then join the data.
        w_below, guesses, error_bars = extrapolate(w, values / peak, error / peak)
        w = np.append(w_below, w)
        values = np.concatenate([guesses * peak, values])
        error = np.append(error_bars * peak, error)

    near = _most_entropic(w, values, error, near_nodes, width, is_noisy)
    if near.misfit < _GOOD_MISFIT:
        return near.constant, near.density
    far = _most_entropic(w, values, error, far_nodes, width, is_noisy)
    best = far if far.misfit < near.misfit / _CLEARLY_BETTER else near
    return best.constant, best.density
