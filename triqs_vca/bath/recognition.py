"""Finding a closed form behind samples: a semicircle, a wide flat band, a BCS lead, or a few poles."""

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.hybridization import BCS, Density, Semicircle
from triqs_vca.causal.poles import Poles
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

_CLIFF = 1e4
"""Consecutive eigenvalues of the Pick matrix fall by more than this only after the last pole of a discrete bath."""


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


def _linear_fit(shapes: Array, values: Samples, error: Array) -> tuple[Array, Array, Array]:
    """Fit constant + sum_k shape_k(z) M_k; return the constant, the M_k, and the residual in units of the error."""
    design = real_rows(np.column_stack([np.ones(len(shapes)), shapes]) / error[:, None])
    rows = hermitian_rows(values / error[:, None, None])
    matrices = least_squares(design, rows)
    return matrices[0], matrices[1:], np.tensordot(design, matrices, 1) - rows


def _flat(residual: Array) -> Array:
    return real_rows(residual.ravel())


def as_semicircle(z: Array, values: Samples, error: Array) -> tuple[Array, Semicircle] | None:
    """Return a constant and a semicircle that reproduce the values within the error, if there are such.

    A constant h plus a semicircle solves z f = a f^2 + b f + h z + d, which is linear in the unknowns.
    """
    f = np.trace(values - hermitian_part(values[-1]), axis1=1, axis2=2)
    weight = 1 / (error * np.maximum(np.abs(z), np.abs(z[np.abs(f).argmax()])))
    design = np.column_stack([f * f, f, z, np.ones(len(z))]) * weight[:, None]
    a, b, h, d = least_squares(real_rows(design), real_rows(z * f * weight))
    centre = b + 2 * a * h
    square = 4 * a * (d - a * h * h + centre * h)
    if not square > 0:
        return None
    width = np.sqrt(square)

    def fit(x: Array) -> tuple[Array, Array, Array]:
        return _linear_fit(Semicircle(1, width * np.exp(x[0]), centre + width * x[1])(z)[:, 0], values, error)

    x = np.zeros(2)
    if largest(fit(x)[2]) > 1e4:
        return None
    if largest(fit(x)[2]) > 1e-3:
        x = scipy.optimize.least_squares(
            lambda x: _flat(fit(x)[2]), x, bounds=(-1, 1), x_scale=1e-3, xtol=1e-14, max_nfev=20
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
    constant, (Gamma, pairing), residual = _linear_fit(shape(x)[:, None] * np.c_[-z, gap + 0 * z], values, error)
    sides = np.array([Gamma + pairing, Gamma - pairing])
    if largest(residual) > 1 or np.linalg.eigvalsh(sides).min() < -1e-6 * largest(Gamma):
        return None
    plus, minus = np.linalg.matrix_power(square_root(sides), 2)
    return constant, BCS((plus + minus) / 2, (plus - minus) / 2, gap, D)


def _levels_from_pick_matrix(z: Array, values: Samples) -> Array | None:
    """Return the energies of a discrete bath, or None if the samples show no finite rank.

    F = V (z - E)^-1 V^dagger gives (F_i^dagger - F_j) / (z_j - z_i*) = X_i^dagger X_j, where
    X = (z - E)^-1 V^dagger, and z F in place of F gives X_i^dagger E X_j. Two divided differences
    at the last point first remove the constant; they change V but not E.
    """
    last, z = z[-1], z[:-1, None, None]
    slopes = ((values[:-1] - values[-1]) / (z - last), (values[:-1] - dagger(values[-1])) / (z - last.conjugate()))
    f = (slopes[0] - slopes[1]) / (last - last.conjugate())
    norm = np.sqrt(z.imag / np.abs(np.trace(f, axis1=1, axis2=2).imag)[:, None, None])

    def pick(g: Samples) -> Array:
        blocks = (dagger(g)[:, None] - g) / (z - z[:, None].conj()) * norm * norm[:, None]
        return hermitian_part(blocks.transpose(0, 2, 1, 3).reshape(len(z) * g.shape[-1], -1))

    overlaps, vectors = np.linalg.eigh(pick(f))
    floor = max(-overlaps[0], 1e-15 * overlaps[-1])
    overlaps, vectors = np.maximum(overlaps[::-1], floor), vectors[:, ::-1]
    cliffs = np.flatnonzero(overlaps[:-1] > _CLIFF * overlaps[1:])
    if not len(cliffs):
        return None
    span = vectors[:, : cliffs[-1] + 1] / np.sqrt(overlaps[: cliffs[-1] + 1])
    return np.linalg.eigvalsh(dagger(span) @ pick(z * f) @ span)


def as_poles(z: Array, values: Samples, error: Array) -> tuple[Array, Poles] | None:
    """Return a constant and a discrete bath that reproduce Matsubara values within the error, if there are such."""
    spread = np.unique(np.searchsorted(z.imag, np.geomspace(z[0].imag, z[-1].imag / 2, 24)))
    chosen = np.append(spread[spread < len(z) - 1], len(z) - 1)
    energies = _levels_from_pick_matrix(z[chosen], values[chosen])
    if energies is None:
        return None
    unit = max(largest(energies), z[0].imag)
    energies = energies[np.append(True, np.diff(energies) > 1e-6 * unit)]  # A degenerate level has one matrix residue.

    def fit(x: Array) -> tuple[Array, Array, Array]:
        return _linear_fit(1 / (z[:, None] - energies - unit * x), values, error)

    x = np.zeros(len(energies))
    if largest(fit(x)[2]) > 1e6:
        return None
    x = scipy.optimize.least_squares(
        lambda x: _flat(fit(x)[2]), x, method="lm", xtol=1e-14, max_nfev=20 * (len(x) + 1)
    ).x
    constant, residues, residual = fit(x)
    weights, directions = np.linalg.eigh(residues)
    if largest(residual) > 1 or weights.min() < -1e-8 * weights.max():
        return None
    level, index = np.nonzero(weights > 1e-9 * weights.max())
    return constant, Poles((energies + unit * x)[level], directions[level, :, index].T * np.sqrt(weights[level, index]))
