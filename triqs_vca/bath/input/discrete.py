"""Finding the levels of a discrete bath behind Matsubara values, and telling them from a band that they imitate."""

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.input.recognition import linear_fit, real_vector
from triqs_vca.numerics.frequencies import RAY_SLOPE
from triqs_vca.numerics.linalg import Array, Samples, dagger, hermitian_basis, hermitian_part, largest
from triqs_vca.numerics.poles import Poles

_CLIFF = 1e4
"""Consecutive eigenvalues of the Pick matrix fall by more than this only after the last pole of a discrete bath."""

_SAME_LEVEL = 1e-6
"""Energies that agree to this share of the largest are one degenerate level, with one matrix as its residue."""

_FAINTEST = 1e-9
"""A smaller share of the largest weight is round-off, even where no negative weight shows the noise."""

_ABOVE_THE_NOISE = 30
"""A true weight exceeds the most negative one of the fit by this factor."""

_NEWTON_STEPS = 3
"""The Gauss-Newton steps that refit the poles. They start off by little more than the noise, so these are enough."""

_PROVED = 0.01
"""Poles count as the bath itself if every other bath that fits the data agrees with them to this share, just above the
real axis where spectra are judged."""

_PICK_POINTS = 24
"""The Pick matrix is built from up to this many frequencies, evenly spaced in ln(w) up to half of the last."""

_PICK_ROUND_OFF = 1e-15
"""Eigenvalues of the Pick matrix below this share of the largest are round-off, and show no cliff."""

_HOPELESS = 1e6
"""If the Pick matrix's levels miss the values by this multiple of their error, the bath is not discrete."""

_TOLERANCE = 1e-14
"""The levels are refined to round-off, since they must reproduce the values within their error."""

_EVALUATIONS_PER_LEVEL = 20
"""Refining n levels may evaluate the residual this many times n + 1. A true discrete bath starts near its minimum."""


def _without_constant(z: Array, values: Samples) -> Samples:
    """Return the second divided difference F[z, l, conj(l)] at all points but the last, which is l.

    For F = constant + V (z - E)^-1 V^dagger, this is V |l - E|^-2 (z - E)^-1 V^dagger. So the constant is gone, and
    the amplitudes V have changed, but not the levels E.
    """
    last = z[-1]
    others = z[:-1, None, None]
    slope_to_last = (values[:-1] - values[-1]) / (others - last)
    slope_to_conjugate = (values[:-1] - dagger(values[-1])) / (others - last.conjugate())
    return (slope_to_last - slope_to_conjugate) / (last - last.conjugate())


def _levels_from_pick_matrix(z: Array, values: Samples) -> Array | None:
    """Return the energies of a discrete bath, or None if the samples show no finite rank.

    For F = V (z - E)^-1 V^dagger, the Pick matrix is the overlap matrix of the vectors X_i = (z_i - E)^-1 V^dagger:

        (F_i^dagger - F_j) / (z_j - conj(z_i)) = X_i^dagger X_j.

    Its rank is the number of levels. With z F in place of F it is X_i^dagger E X_j, so the levels are the generalised
    eigenvalues of the two matrices.
    """
    F = _without_constant(z, values)
    z = z[:-1, None, None]
    norm = np.sqrt(z.imag / np.abs(np.trace(F, axis1=1, axis2=2).imag)[:, None, None])  # It normalises each X_i.

    def pick_matrix(samples: Samples) -> Array:
        blocks = (dagger(samples)[:, None] - samples) / (z - z[:, None].conj()) * norm * norm[:, None]
        return hermitian_part(blocks.transpose(0, 2, 1, 3).reshape(len(z) * samples.shape[-1], -1))

    overlaps, vectors = np.linalg.eigh(pick_matrix(F))
    noise_floor = max(-overlaps[0], _PICK_ROUND_OFF * overlaps[-1])
    overlaps = np.maximum(overlaps[::-1], noise_floor)
    vectors = vectors[:, ::-1]

    cliffs = np.flatnonzero(overlaps[:-1] > _CLIFF * overlaps[1:])
    if not len(cliffs):
        return None
    rank = cliffs[-1] + 1
    orthonormal = vectors[:, :rank] / np.sqrt(overlaps[:rank])
    return np.linalg.eigvalsh(dagger(orthonormal) @ pick_matrix(z * F) @ orthonormal)


def _is_real(matrices: Array) -> bool:
    """Tell whether the imaginary parts are only round-off."""
    return largest(matrices.imag) <= _FAINTEST * largest(matrices)


def _columns(functions: Array, error: Array) -> Array:
    """Turn each of some matrix functions of z into a column of real numbers, in units of the error."""
    return np.array([real_vector(function / error[:, None, None]) for function in functions]).T


class _Tangent:
    """The changes of constant + sum_k v_k v_k^dagger / (z - e_k) to first order in its parameters.

    Attributes:
        poles: The e_k and v_k around which it is expanded.
        directions: The ways in which a v_k can change, as rows: the unit vectors, and i times them for a complex bath.
        basis: The Hermitian matrices by which the constant can change.
        jacobian: A column for each parameter: the levels, the amplitudes, and the elements of the constant.
    """

    def __init__(self, poles: Poles, z: Array, error: Array) -> None:
        is_real = _is_real(poles.residues)
        identity = np.eye(poles.size)
        self.poles = poles
        self.directions = identity if is_real else np.vstack([identity, 1j * identity])
        self.basis = hermitian_basis(poles.size, real=is_real)

        resolvent = 1 / (z - poles.energies[:, None])
        by_level = np.einsum("kz,kab->kzab", resolvent**2, poles.residues)
        dv_v = np.einsum("da,bk->dkab", self.directions, poles.amplitudes.conj())
        by_amplitude = np.einsum("kz,dkab->dkzab", resolvent, dv_v + dagger(dv_v))
        by_constant = np.einsum("z,cab->czab", np.ones(len(z)), self.basis)
        self.jacobian = _columns(np.concatenate([by_level, *by_amplitude, by_constant]), error)

    def step(self, residual: Array) -> tuple[Array, Poles]:
        """Return the change of the constant, and the new poles, after the Gauss-Newton step that removes a residual."""
        count = len(self.poles)
        norms = np.linalg.norm(self.jacobian, axis=0)
        change = np.linalg.lstsq(self.jacobian / norms, real_vector(residual), rcond=None)[0] / norms
        of_levels, of_amplitudes, of_constant = np.split(change, [count, len(change) - len(self.basis)])
        energies = self.poles.energies + of_levels
        amplitudes = self.poles.amplitudes + self.directions.T @ of_amplitudes.reshape(-1, count)
        return np.tensordot(of_constant, self.basis, 1), Poles(energies, amplitudes)


def _pick_points(w: Array) -> Array:
    """Return the indices of a few frequencies that are about evenly spaced in ln(w), and then that of the last one."""
    last = len(w) - 1
    indices = np.unique(np.searchsorted(w, np.geomspace(w[0], w[-1] / 2, _PICK_POINTS)))
    return np.append(indices[indices < last], last)


def _with_free_residues(z: Array, values: Samples, error: Array) -> tuple[Array, Array, Array] | None:
    """Return a constant, levels, and a Hermitian residue for each that reproduce the values, or None if there are none.

    The residues may have either sign. The levels come from the Pick matrix, and are refined by least squares.
    """
    chosen = _pick_points(z.imag)
    levels = _levels_from_pick_matrix(z[chosen], values[chosen])
    if levels is None:
        return None
    unit = max(largest(levels), z[0].imag)
    is_distinct = np.append(True, np.diff(levels) > _SAME_LEVEL * unit)
    energies = levels[is_distinct]

    def fit(shifts: Array) -> tuple[Array, Array, Array]:
        return linear_fit(1 / (z[:, None] - energies - unit * shifts), values, error)

    def misfit(shifts: Array) -> Array:
        _, _, residual = fit(shifts)
        return real_vector(residual)

    start = np.zeros(len(energies))
    _, _, residual = fit(start)
    if largest(residual) > _HOPELESS:
        return None
    most_evaluations = _EVALUATIONS_PER_LEVEL * (len(energies) + 1)
    shifts = scipy.optimize.least_squares(misfit, start, method="lm", xtol=_TOLERANCE, max_nfev=most_evaluations).x
    constant, residues, residual = fit(shifts)
    if largest(residual) > 1:
        return None
    return constant, energies + unit * shifts, residues


def _causal_poles(energies: Array, residues: Array) -> Poles:
    """Return a pole for each eigenvalue of the residues that is clearly positive."""
    if _is_real(residues):
        residues = residues.real
    weights, directions = np.linalg.eigh(residues)
    threshold = max(_FAINTEST * weights.max(), -_ABOVE_THE_NOISE * weights.min())
    level, index = np.nonzero(weights > threshold)
    return Poles(energies[level], directions[level, :, index].T * np.sqrt(weights[level, index]))


def as_poles(z: Array, values: Samples, error: Array) -> tuple[Array, Poles] | None:
    """Return a constant and a discrete bath that reproduce Matsubara values within the error, or None if none do.

    Noise gives each residue small eigenvalues of either sign. They are dropped, and the rest is fitted again.
    """
    found = _with_free_residues(z, values, error)
    if found is None:
        return None
    constant, energies, residues = found
    poles = _causal_poles(energies, residues)
    if not len(poles):
        return None
    for _ in range(_NEWTON_STEPS + 1):
        residual = (values - constant - poles(z)) / error[:, None, None]
        if largest(residual) <= 1:
            return constant, poles
        shift, poles = _Tangent(poles, z, error).step(residual)
        constant = constant + shift
    return None


def _largest_squared_widths(poles: Poles, z: Array, error: Array) -> Array:
    """Return for each level the largest squared width s^2 that data with this error could hide.

    A level of the width s adds s^2 v v^dagger / (z - e)^3 to Delta. The part of this that no change of the poles can
    imitate must stay within the error.
    """
    widening = np.einsum("kz,kab->kzab", (z - poles.energies[:, None]) ** -3, poles.residues)
    columns = _columns(widening, error)
    span, _ = np.linalg.qr(_Tangent(poles, z, error).jacobian)
    inimitable = columns - span @ (span.T @ columns)
    return 1 / np.abs(inimitable).max(axis=0)


def are_proved(poles: Poles, z: Array, error: Array) -> bool:
    """Tell whether poles that fit Delta(z) within the `error` are the bath itself, and not a quadrature of a band.

    A few poles fit any band that is narrow beside the first frequency. So each level is given the largest width s that
    the data allow. At a distance d above the level, where spectra are judged, that changes Delta by s^2 |v|^2 / d^3,
    which must be a small share of Delta there.
    """
    distances = np.abs(poles.energies[:, None] - poles.energies)
    is_other = distances > _SAME_LEVEL * largest(poles.energies)
    if not is_other.any():
        return True
    to_neighbour = np.where(is_other, distances, np.inf).min(axis=1)
    d = RAY_SLOPE * np.maximum(np.abs(poles.energies), to_neighbour)
    change = _largest_squared_widths(poles, z, error) * poles.weights / d**3
    Delta = np.abs(poles(poles.energies + 1j * d)).max(axis=(1, 2))
    return bool(np.all(change < _PROVED * Delta))
