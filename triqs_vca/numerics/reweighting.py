"""Small corrections to a causal function that keep it causal, at a given total weight."""

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, dagger, hermitian_basis, largest, real_rows
from triqs_vca.numerics.poles import Poles

_ROUNDS = 3
"""Gauss-Newton steps. The corrections are a few percent, so each step gains two digits."""

_RIGID = 1e3
"""The total weight counts this many times as much as the relative error at one frequency."""


def slow_shapes(energies: Array, unit: float, width: float) -> Array:
    """Return overlapping bumps of this `width` along asinh(energy / unit), one in each row."""
    x = np.arcsinh(energies / unit) / width
    return np.exp(-((x - np.arange(np.floor(x.min()), np.ceil(x.max()) + 1)[:, None]) ** 2))


def weight_factors(
    poles: Poles, shapes: Array, z: Array, target: Samples, metric: Samples, stiffness: float, total: Array
) -> Array:
    """Return a matrix 1 + sum_j shapes[j, k] X_j for each pole k, by which to multiply its amplitudes.

    The Hermitian X_j minimise the mean of |metric (poles - target)|^2 over z, plus stiffness^2 |X|^2, for the given
    `total` weight. With the Green's function as the metric of a self-energy, the first term is G's error.
    """
    size = poles.size
    basis = hermitian_basis(size, real=not np.iscomplexobj(poles.amplitudes))
    kernel = np.vstack([1 / (z[:, None] - poles.energies), np.ones(len(poles))])
    wanted = np.concatenate([target, total[None]])
    metric = np.concatenate([metric / np.sqrt(len(z)), _RIGID / largest(total) * np.eye(size)[None]])
    x = np.zeros((len(shapes), len(basis)))
    for step in range(_ROUNDS + 1):
        factors = np.eye(size) + np.einsum("jk,jab->kab", shapes, np.tensordot(x, basis, 1))
        if step == _ROUNDS:
            break
        now = np.einsum("kab,bk->ka", factors, poles.amplitudes)
        miss = metric @ (wanted - np.tensordot(kernel, now[:, :, None] * now[:, None].conj(), 1))
        mixed = poles.amplitudes.T[:, :, None] * now[:, None].conj()
        left, right = (np.tensordot(shapes[:, None] * kernel, m, 1)[:, None] for m in (mixed, dagger(mixed)))
        design = (metric @ (basis[:, None] @ left + right @ basis[:, None])).reshape(x.size, -1).T
        rows = np.vstack([real_rows(design), stiffness * np.eye(x.size)])
        x += np.linalg.lstsq(rows, np.r_[real_rows(miss.ravel()), -stiffness * x.ravel()], rcond=None)[0].reshape(
            x.shape
        )
    return factors
