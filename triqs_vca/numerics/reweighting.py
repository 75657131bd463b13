"""Small corrections to the weights of a sum of poles, which keep it causal and hold its total weight."""

from collections.abc import Callable

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, connected_groups, dagger, hermitian_basis, largest, real_rows
from triqs_vca.numerics.poles import Poles

_ROUNDS = 3
"""Gauss-Newton steps. The corrections are a few percent, so each step gains two digits."""

_RIGID = 1e3
"""The total weight counts this many times as much as the relative error at one frequency."""

_STIFFNESS = 0.01
"""The penalty on changing the weights of a self-energy's poles: one that changes by 10% must gain 0.1% in G."""


def slow_shapes(energies: Array, unit: float, width: float) -> Array:
    """Return overlapping Gaussians exp(-(x - j)^2) of x = asinh(energy / unit) / width, a row for each integer j."""
    x = np.arcsinh(energies / unit) / width
    centres = np.arange(np.floor(x.min()), np.ceil(x.max()) + 1)
    return np.exp(-((x - centres[:, None]) ** 2))


def _factors(shapes: Array, coefficients: Array, basis: Array) -> Array:
    """Return 1 + sum_j shapes[j, k] X_j for each pole k, with the matrices X_j = sum_m coefficients[j, m] basis[m]."""
    X = np.tensordot(coefficients, basis, 1)
    return np.eye(basis.shape[-1]) + np.einsum("jk,jab->kab", shapes, X)


def _derivatives(original: Array, corrected: Array, shapes: Array, kernel: Array, basis: Array) -> Array:
    """Return the derivatives of F = sum_k kernel_k u_k u_k^dagger by the coefficients of `_factors`.

    The `corrected` amplitudes u_k are the `original` v_k times their factors, and both are given as rows. Then

        dF = sum_jk shapes[j, k] kernel_k (dX_j v_k u_k^dagger + u_k v_k^dagger dX_j).

    The result has the shape (shapes, basis, rows of the kernel, size, size).
    """
    v_u_dagger = original[:, :, None] * corrected[:, None].conj()
    shaped = shapes.T[:, :, None, None] * v_u_dagger[:, None]
    with_real_part, with_imaginary_part = np.split(np.tensordot(real_rows(kernel), shaped, 1), 2)
    after_dX = (with_real_part + 1j * with_imaginary_part).swapaxes(0, 1)[:, None]
    before_dX = (dagger(with_real_part) + 1j * dagger(with_imaginary_part)).swapaxes(0, 1)[:, None]
    dX = basis[:, None]
    return dX @ after_dX + before_dX @ dX


def weight_factors(
    poles: Poles, shapes: Array, z: Array, target: Samples, metric: Samples, stiffness: float, total: Array
) -> Array:
    """Return a matrix 1 + sum_j shapes[j, k] X_j for each pole k, by which to multiply its amplitudes.

    With F the sum of the corrected poles, the Hermitian X_j minimise

        mean over z of |metric (F - target)|^2 + stiffness^2 |X|^2,

    while the residues of F add up to `total`. With the Green's function as the metric of a self-energy, the first term
    is G's error.
    """
    basis = hermitian_basis(poles.size, real=not np.iscomplexobj(poles.amplitudes))

    # The total weight is fitted like one more frequency, at which each pole's kernel is one.
    kernel = np.vstack([1 / (z[:, None] - poles.energies), np.ones(len(poles))])
    wanted = np.concatenate([target, total[None]])
    metric_of_total = _RIGID / largest(total) * np.eye(poles.size)
    metric = np.concatenate([metric / np.sqrt(len(z)), metric_of_total[None]])

    coefficients = np.zeros((len(shapes), len(basis)))
    for _ in range(_ROUNDS):
        corrected = np.einsum("kab,bk->ka", _factors(shapes, coefficients, basis), poles.amplitudes)
        residues = corrected[:, :, None] * corrected[:, None].conj()
        misfit = metric @ (wanted - np.tensordot(kernel, residues, 1))
        slopes = metric @ _derivatives(poles.amplitudes.T, corrected, shapes, kernel, basis)
        jacobian = slopes.reshape(coefficients.size, -1).T

        design = np.vstack([real_rows(jacobian), stiffness * np.eye(coefficients.size)])
        right_side = np.r_[real_rows(misfit.ravel()), -stiffness * coefficients.ravel()]
        step = np.linalg.lstsq(design, right_side, rcond=None)[0]
        coefficients += step.reshape(coefficients.shape)
    return _factors(shapes, coefficients, basis)


def reweighted(
    poles: Poles, shapes: Callable[[Array], Array], z: Array, target: Samples, metric: Samples, total: Array
) -> Poles:
    """Return poles at the same energies, whose values come close to a target.

    Each group of modes that the poles connect is fitted on its own.

    Args:
        poles: Sigma less its constant.
        shapes: Gives for some energies the functions, as rows, of which the factors on the weights are made.
        z: The frequencies of the fit.
        target: The values that are wanted there.
        metric: The matrix by which the error at each frequency is multiplied.
        total: What the residues must add up to.
    """
    is_present = poles.amplitudes != 0
    parts = [Poles.none(poles.size)]
    for group in connected_groups(is_present @ is_present.T):
        to_group = np.eye(poles.size)[group]
        own_poles = poles.select(is_present[group].any(axis=0)).transformed(to_group)
        if len(own_poles) == 0:
            continue

        own_target = to_group @ target @ to_group.T
        own_metric = to_group @ metric @ to_group.T
        own_total = to_group @ total @ to_group.T
        factors = weight_factors(
            own_poles, shapes(own_poles.energies), z, own_target, own_metric, _STIFFNESS, own_total
        )

        amplitudes = np.einsum("kab,bk->ak", factors, own_poles.amplitudes)
        parts.append(Poles(own_poles.energies, amplitudes).transformed(to_group.T))
    return Poles.joined(parts)
