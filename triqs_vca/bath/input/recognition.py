"""Finding a closed form behind samples: a semicircle, a wide flat band or a BCS lead."""

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.hybridization import BCS, Density, Semicircle
from triqs_vca.numerics.linalg import (
    Array,
    Samples,
    chop,
    damping,
    hermitian_part,
    hermitian_rows,
    largest,
    least_squares,
    real_rows,
    square_root,
)  # fmt: skip

_WIDE = 1e5
"""A flat band this many times as wide as the mesh differs from the infinite one by 6e-6 at the last frequency."""

_LEAST_GAP = 0.1
"""A gap below this share of the first frequency leaves no shape on the mesh by which to know a superconductor."""


def as_wide_band(z: Array, values: Samples, error: Array) -> tuple[Array, Density] | None:
    """Return a constant and a very wide flat band if the values do not depend on the frequency."""
    if np.any(np.abs(values - values[0]).max(axis=(1, 2)) > error + error[0]):
        return None
    root, D = square_root(damping(values[0]) / np.pi), _WIDE * z[-1].imag
    return hermitian_part(values[0]), Density(np.array([-D, D]), np.tile(chop(root @ root, error[0]), (2, 1, 1)))


def linear_fit(shapes: Array, values: Samples, error: Array) -> tuple[Array, Array, Array]:
    """Fit constant + sum_k shape_k(z) M_k; return the constant, the M_k, and the residual in units of the error."""
    design = real_rows(np.column_stack([np.ones(len(shapes)), shapes]) / error[:, None])
    rows = hermitian_rows(values / error[:, None, None])
    matrices = least_squares(design, rows)
    return matrices[0], matrices[1:], np.tensordot(design, matrices, 1) - rows


def flat(residual: Array) -> Array:
    """Return complex residuals as one real vector."""
    return real_rows(residual.ravel())


def as_semicircle(z: Array, values: Samples, error: Array) -> tuple[Array, Semicircle] | None:
    """Return a constant and a semicircle that reproduce the values within the error, if there are such.

    A constant h plus a semicircle solves z f = a f^2 + b f + h z + d, which is linear in the unknowns.
    """
    f = np.trace(values - hermitian_part(values[-1]), axis1=1, axis2=2)
    peak = np.abs(z[np.abs(f).argmax()]) or np.abs(z[z != 0]).min()
    weight = 1 / (error * np.maximum(np.abs(z), peak))
    design = np.column_stack([f * f, f, z, np.ones(len(z))]) * weight[:, None]
    a, b, h, d = least_squares(real_rows(design), real_rows(z * f * weight))
    centre = b + 2 * a * h
    square = 4 * a * (d - a * h * h + centre * h)
    if not square > 0:
        return None
    width = np.sqrt(square)

    def fit(x: Array) -> tuple[Array, Array, Array]:
        return linear_fit(Semicircle(1, width * np.exp(x[0]), centre + width * x[1])(z)[:, 0], values, error)

    x = np.zeros(2)
    if largest(fit(x)[2]) > 1e4:
        return None
    if largest(fit(x)[2]) > 1e-3:
        x = scipy.optimize.least_squares(
            lambda x: flat(fit(x)[2]), x, bounds=(-1, 1), x_scale=1e-3, xtol=1e-14, max_nfev=20
        ).x
    constant, (weights,), residual = fit(x)
    if largest(residual) > 1 or np.trace(weights).real <= 0:
        return None
    centre += width * x[1]
    root = square_root(weights)
    return constant, Semicircle(root @ root, width * np.exp(x[0]), centre if abs(centre) > 1e-9 * width else 0.0)


def as_lead(z: Array, values: Samples, error: Array) -> tuple[Array, BCS] | None:
    """Return a constant and a BCS lead that reproduce the values within the error, if there are such.

    Its -Im Delta(iw) / w is Gamma (2 / pi) arctan(D / s) / s with s^2 = gap^2 + w^2, which gives the gap and D.
    """
    w = z.imag
    rates = np.trace(damping(values), axis1=1, axis2=2).real / w
    if rates.min() <= 0 or rates[1] >= rates[0]:
        return None
    square = np.diff((rates * w)[:2] ** 2).item() / (rates[0] ** 2 - rates[1] ** 2)  # The gap's, if D is infinite.
    if square < (_LEAST_GAP * w[0]) ** 2:
        return None

    def shape(x: Array) -> Array:
        """The gap is exp(x[0]), and D = w_max / x[1] may be infinite."""
        s = np.hypot(np.exp(x[0]), w)
        return 2 / np.pi * np.arctan2(w[-1], abs(x[1]) * s) / s

    def misfit(x: Array) -> Array:
        return np.diff(np.log(shape(x) / rates))

    height = rates * np.sqrt(square + w**2)
    start = [np.log(square) / 2, max(np.tan(np.pi / 2 * (1 - height[-1] / height.max())), 1 / _WIDE)]
    with np.errstate(all="ignore"):  # For any other bath the steps may run off.
        x = scipy.optimize.least_squares(misfit, start, method="lm", xtol=1e-14, ftol=1e-14, max_nfev=60).x
        if not largest(misfit(x)) < 1e-3:
            return None
    gap, D = float(np.exp(x[0])), w[-1] / max(abs(x[1]), 1 / _WIDE)
    constant, (Gamma, pairing), residual = linear_fit(shape(x)[:, None] * np.c_[-z, gap + 0 * z], values, error)
    sides = np.array([Gamma + pairing, Gamma - pairing])
    if largest(residual) > 1 or np.linalg.eigvalsh(sides).min() < -1e-6 * largest(Gamma):
        return None
    plus, minus = np.linalg.matrix_power(square_root(sides), 2)
    return constant, BCS((plus + minus) / 2, (plus - minus) / 2, gap, D)
