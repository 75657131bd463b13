"""Finding the levels of a discrete bath behind Matsubara values, and telling them from a band that they imitate."""

import numpy as np
import scipy  # Its parts load when they are used.

from triqs_vca.bath.input.recognition import flat, linear_fit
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
"""The first guess is off by little more than the noise, so these are enough."""

_PROVED = 0.01
"""Poles count as the bath itself if every other bath that fits the data agrees with them to this share there."""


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


def _is_real(matrices: Array) -> bool:
    return largest(matrices.imag) <= _FAINTEST * largest(matrices)


def _residues(poles: Poles) -> Array:
    """Return v_k v_k^dagger for each pole."""
    return np.einsum("ak,bk->kab", poles.amplitudes, poles.amplitudes.conj())


def _columns(functions: Array, error: Array) -> Array:
    """Turn each of some matrix functions of z into a column of real numbers, in units of the error."""
    return np.array([flat(function / error[:, None, None]) for function in functions]).T


class _Tangent:
    """The changes of constant + sum_k v_k v_k^dagger / (z - e_k) to first order in its parameters.

    Attributes:
        jacobian: A column for each parameter: the levels, the amplitudes, and the elements of the constant.
    """

    def __init__(self, poles: Poles, z: Array, error: Array) -> None:
        is_real = _is_real(_residues(poles))
        self.poles = poles
        self.directions = np.vstack([phase * np.eye(poles.size) for phase in ([1] if is_real else [1, 1j])])
        self.basis = hermitian_basis(poles.size, real=is_real)
        resolvent = 1 / (z - poles.energies[:, None])
        by_level = np.einsum("kz,kab->kzab", resolvent**2, _residues(poles))
        half = np.einsum("da,bk->dkab", self.directions, poles.amplitudes.conj())
        by_amplitude = np.einsum("kz,dkab->dkzab", resolvent, half + dagger(half))
        by_constant = np.einsum("z,cab->czab", np.ones(len(z)), self.basis)
        self.jacobian = _columns(np.concatenate([by_level, *by_amplitude, by_constant]), error)

    def step(self, residual: Array) -> tuple[Array, Poles]:
        """Return the change of the constant, and the new poles, that remove a residual."""
        count = len(self.poles)
        norms = np.linalg.norm(self.jacobian, axis=0)
        change = np.linalg.lstsq(self.jacobian / norms, flat(residual), rcond=None)[0] / norms
        of_levels, of_amplitudes, of_constant = np.split(change, [count, len(change) - len(self.basis)])
        amplitudes = self.poles.amplitudes + self.directions.T @ of_amplitudes.reshape(-1, count)
        return np.tensordot(of_constant, self.basis, 1), Poles(self.poles.energies + of_levels, amplitudes)


def _with_free_residues(z: Array, values: Samples, error: Array) -> tuple[Array, Array, Array] | None:
    """Return a constant, levels, and a Hermitian residue for each that reproduce the values, if there are such."""
    spread = np.unique(np.searchsorted(z.imag, np.geomspace(z[0].imag, z[-1].imag / 2, 24)))
    chosen = np.append(spread[spread < len(z) - 1], len(z) - 1)
    energies = _levels_from_pick_matrix(z[chosen], values[chosen])
    if energies is None:
        return None
    unit = max(largest(energies), z[0].imag)
    energies = energies[np.append(True, np.diff(energies) > _SAME_LEVEL * unit)]

    def fit(x: Array) -> tuple[Array, Array, Array]:
        return linear_fit(1 / (z[:, None] - energies - unit * x), values, error)

    x = np.zeros(len(energies))
    if largest(fit(x)[2]) > 1e6:
        return None
    x = scipy.optimize.least_squares(
        lambda x: flat(fit(x)[2]), x, method="lm", xtol=1e-14, max_nfev=20 * (len(x) + 1)
    ).x
    constant, residues, residual = fit(x)
    return None if largest(residual) > 1 else (constant, energies + unit * x, residues)


def as_poles(z: Array, values: Samples, error: Array) -> tuple[Array, Poles] | None:
    """Return a constant and a discrete bath that reproduce Matsubara values within the error, if there are such.

    Noise gives each residue small eigenvalues of either sign. They are dropped, and the rest is fitted again.
    """
    if (found := _with_free_residues(z, values, error)) is None:
        return None
    constant, energies, residues = found
    weights, directions = np.linalg.eigh(residues.real if _is_real(residues) else residues)
    level, index = np.nonzero(weights > max(_FAINTEST * weights.max(), -_ABOVE_THE_NOISE * weights.min()))
    if not len(level):
        return None
    poles = Poles(energies[level], directions[level, :, index].T * np.sqrt(weights[level, index]))
    for _ in range(_NEWTON_STEPS + 1):
        residual = (values - constant - poles(z)) / error[:, None, None]
        if largest(residual) <= 1:
            return constant, poles
        shift, poles = _Tangent(poles, z, error).step(residual)
        constant = constant + shift
    return None


def are_proved(poles: Poles, z: Array, error: Array) -> bool:
    """Tell whether poles that fit Delta(z) within the `error` are the bath itself, and not a quadrature of a band.

    A few poles fit any band that is narrow beside the first frequency. A level of the width s adds
    s^2 v v^dagger / (z - e)^3 to Delta. The data bound s by the part of this that no change of the poles can imitate.
    With that s, Delta must hardly change at a distance d above the level, where spectra are judged.
    """
    distances = np.abs(poles.energies[:, None] - poles.energies)
    is_other = distances > _SAME_LEVEL * largest(poles.energies)
    if not is_other.any():
        return True
    to_neighbour = np.where(is_other, distances, np.inf).min(axis=1)
    d = RAY_SLOPE * np.maximum(np.abs(poles.energies), to_neighbour)
    widened = _columns(np.einsum("kz,kab->kzab", (z - poles.energies[:, None]) ** -3, _residues(poles)), error)
    span = np.linalg.qr(_Tangent(poles, z, error).jacobian)[0]
    s_squared = 1 / np.abs(widened - span @ (span.T @ widened)).max(axis=0)
    Delta = np.abs(poles(poles.energies + 1j * d)).max(axis=(1, 2))
    return bool(np.all(s_squared * poles.weights / d**3 < _PROVED * Delta))
