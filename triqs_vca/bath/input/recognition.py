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

_HOPELESS_SEMICIRCLE = 1e4
"""If the algebraic guess of a semicircle misses the values by this multiple of their error, they are not one."""

_EXACT_SEMICIRCLE = 1e-3
"""If the algebraic guess misses the values by no more than this share of their error, it needs no refinement."""

_GUESS_ERROR = 1e-3
"""The scale of the steps that refine a semicircle's width and centre, relative to its width."""

_SEMICIRCLE_EVALUATIONS = 20
"""The limit on the evaluations that refine a semicircle. A true one starts next to its minimum."""

_CENTRED = 1e-9
"""A semicircle's centre within this share of its width from zero is zero, which keeps particle-hole symmetry exact."""

_LEAD_EVALUATIONS = 60
"""The limit on the evaluations in the fit of a lead's gap and bandwidth, which for any other bath may not converge."""

_LEAD_SHAPE = 1e-3
"""A lead must reproduce each step of ln(-Im Delta / w) from one frequency to the next to within this."""

_LEAD_CAUSALITY = 1e-6
"""A fitted lead's Gamma +- pairing may be negative by this share of Gamma, which is then set to zero."""

_TOLERANCE = 1e-14
"""The non-linear fits go on to round-off, since a closed form must reproduce the values within their error."""


def linear_fit(shapes: Array, values: Samples, error: Array) -> tuple[Array, Array, Array]:
    """Fit constant + sum_k shape_k(z) M_k with Hermitian matrices; `shapes` has a column for each k.

    Return the constant, the M_k, and the residual in units of the error.
    """
    functions = np.column_stack([np.ones(len(shapes)), shapes])
    design = real_rows(functions / error[:, None])
    rows = hermitian_rows(values / error[:, None, None])
    matrices = least_squares(design, rows)
    residual = np.tensordot(design, matrices, 1) - rows
    return matrices[0], matrices[1:], residual


def real_vector(residual: Array) -> Array:
    """Return complex residuals as one real vector."""
    return real_rows(residual.ravel())


def as_wide_band(z: Array, values: Samples, error: Array) -> tuple[Array, Density] | None:
    """Return a constant and a very wide flat band if the values do not depend on the frequency, and else None."""
    variation = np.abs(values - values[0]).max(axis=(1, 2))
    if np.any(variation > error + error[0]):
        return None
    root = square_root(damping(values[0]) / np.pi)
    rho = chop(root @ root, error[0])  # The non-negative part of -Im Delta / pi.
    D = _WIDE * z[-1].imag
    return hermitian_part(values[0]), Density(np.array([-D, D]), np.tile(rho, (2, 1, 1)))


def _guess_semicircle(z: Array, values: Samples, error: Array) -> tuple[float, float] | None:
    """Return the half-bandwidth D and the centre that the trace f of the values implies, or None if D is not real.

    A semicircle solves a Delta^2 - (z - centre) Delta + V2 = 0 with a = D^2 / (4 V2). So f = h + Delta, with a
    constant h, solves

        z f = a f^2 + b f + h z + d, where b = centre - 2 a h and d = V2 + a h^2 - centre h.

    This is linear in the unknowns a, b, h and d.
    """
    f = np.trace(values - hermitian_part(values[-1]), axis1=1, axis2=2)
    z_at_peak = np.abs(z[np.abs(f).argmax()])
    if z_at_peak == 0:
        z_at_peak = np.abs(z[z != 0]).min()
    weight = 1 / (error * np.maximum(np.abs(z), z_at_peak))
    design = np.column_stack([f * f, f, z, np.ones(len(z))]) * weight[:, None]
    a, b, h, d = least_squares(real_rows(design), real_rows(z * f * weight))

    centre = b + 2 * a * h
    V2 = d - a * h * h + centre * h
    D_squared = 4 * a * V2
    if not D_squared > 0:
        return None
    return np.sqrt(D_squared), centre


def as_semicircle(z: Array, values: Samples, error: Array) -> tuple[Array, Semicircle] | None:
    """Return a constant and a semicircle that reproduce the values within the error, or None if there are none."""
    guess = _guess_semicircle(z, values, error)
    if guess is None:
        return None
    guessed_D, guessed_centre = guess

    def band(x: Array) -> tuple[float, float]:
        """Return the half-bandwidth and the centre, which x moves from the guess in units of its half-bandwidth."""
        return guessed_D * np.exp(x[0]), guessed_centre + guessed_D * x[1]

    def fit(x: Array) -> tuple[Array, Array, Array]:
        D, centre = band(x)
        return linear_fit(Semicircle(1, D, centre)(z)[:, 0], values, error)

    def misfit(x: Array) -> Array:
        _, _, residual = fit(x)
        return real_vector(residual)

    x = np.zeros(2)
    constant, (V2,), residual = fit(x)
    if largest(residual) > _HOPELESS_SEMICIRCLE:
        return None
    if largest(residual) > _EXACT_SEMICIRCLE:
        x = scipy.optimize.least_squares(
            misfit, x, bounds=(-1, 1), x_scale=_GUESS_ERROR, xtol=_TOLERANCE, max_nfev=_SEMICIRCLE_EVALUATIONS
        ).x
        constant, (V2,), residual = fit(x)
    if largest(residual) > 1 or np.trace(V2).real <= 0:
        return None

    D, centre = band(x)
    is_off_centre = abs(centre) > _CENTRED * guessed_D
    root = square_root(V2)  # Its square is the non-negative part of V2.
    return constant, Semicircle(root @ root, D, centre if is_off_centre else 0.0)


def _lead_shape(w: Array, x: Array) -> Array:
    """Return (2 / pi) arctan(D / s) / s with s^2 = gap^2 + w^2, a lead's -Im Delta(iw) / w for Gamma = 1.

    The gap is exp(x[0]), and D = w[-1] / |x[1]| may be infinite.
    """
    s = np.hypot(np.exp(x[0]), w)
    return 2 / np.pi * np.arctan2(w[-1], abs(x[1]) * s) / s


def _guess_lead(w: Array, rates: Array) -> list[float] | None:
    """Return a first x for `_lead_shape` from the `rates` -tr Im Delta(iw) / w, or None if they show no gap.

    If D is infinite, rate^2 (gap^2 + w^2) is constant, so the first two frequencies give the gap. How far it has fallen
    at the last frequency then gives D.
    """
    if rates.min() <= 0 or rates[1] >= rates[0]:
        return None
    gap_squared = np.diff((rates * w)[:2] ** 2).item() / (rates[0] ** 2 - rates[1] ** 2)
    if gap_squared < (_LEAST_GAP * w[0]) ** 2:
        return None
    height = rates * np.sqrt(gap_squared + w**2)  # This is tr Gamma (2 / pi) arctan(D / s).
    w_max_over_D = np.tan(np.pi / 2 * (1 - height[-1] / height.max()))
    return [np.log(gap_squared) / 2, max(w_max_over_D, 1 / _WIDE)]


def _fit_lead_shape(w: Array, rates: Array) -> Array | None:
    """Return the x for which `_lead_shape` is proportional to the `rates`, or None if there is none."""
    start = _guess_lead(w, rates)
    if start is None:
        return None

    def misfit(x: Array) -> Array:
        return np.diff(np.log(_lead_shape(w, x) / rates))

    with np.errstate(all="ignore"):  # For any other bath the steps may run off.
        x = scipy.optimize.least_squares(
            misfit, start, method="lm", xtol=_TOLERANCE, ftol=_TOLERANCE, max_nfev=_LEAD_EVALUATIONS
        ).x
        return x if largest(misfit(x)) < _LEAD_SHAPE else None


def as_lead(z: Array, values: Samples, error: Array) -> tuple[Array, BCS] | None:
    """Return a constant and a BCS lead that reproduce the values at z = iw within the error, or None if there are none.

    A lead's -Im Delta(iw) / w is Gamma (2 / pi) arctan(D / s) / s with s^2 = gap^2 + w^2, which gives the gap and D.
    The constant and the matrices Gamma and pairing then enter linearly.
    """
    w = z.imag
    rates = np.trace(damping(values), axis1=1, axis2=2).real / w
    x = _fit_lead_shape(w, rates)
    if x is None:
        return None
    gap = float(np.exp(x[0]))
    D = w[-1] / max(abs(x[1]), 1 / _WIDE)

    shapes = _lead_shape(w, x)[:, None] * np.c_[-z, np.full_like(z, gap)]
    constant, (Gamma, pairing), residual = linear_fit(shapes, values, error)
    at_gap_edges = np.array([Gamma + pairing, Gamma - pairing])
    if largest(residual) > 1 or np.linalg.eigvalsh(at_gap_edges).min() < -_LEAD_CAUSALITY * largest(Gamma):
        return None
    plus, minus = np.linalg.matrix_power(square_root(at_gap_edges), 2)  # The non-negative parts, so it is causal.
    return constant, BCS((plus + minus) / 2, (plus - minus) / 2, gap, D)
