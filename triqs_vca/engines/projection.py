"""From long Lanczos runs to a few poles that have the same Green's function, by a rational Krylov projection."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, qr

from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array, Samples, dagger, krylov_blocks
from triqs_vca.numerics.poles import Poles

_SHIFT_SPACING = 0.4
"""Spacing in ln(shift). The rational Krylov error is exp(-pi^2 / spacing), about 1e-11."""

_BELOW_LOWEST = 4
"""The shifts start this factor below the estimate of the lowest excitation energy, which errs upwards."""

_ABOVE_DIAGONAL = 2
"""The shifts reach this multiple of the largest diagonal element of T, which is about the top of its spectrum."""

_FEWEST_BLOCKS = 3
"""At least so many Krylov blocks are kept. n blocks make the first 2n moments of the spectrum exact."""


@compiled()
def _eliminate(triangle: Array, first: int, row: int, across: Array, along: Array, inverse_pivot: complex) -> None:
    """Subtract across[j] along[j + k] / pivot from each triangle[j, k], for first <= j <= j + k < row."""
    for j in range(row - first):
        factor = across[j] * inverse_pivot
        if factor != 0:
            line = triangle[first + j]
            rest = along[j : row - first]
            for k in range(len(rest)):
                line[k] -= factor * rest[k]


@compiled()
def _inverse_resolvent_corner(band: Array, z: Array, size: int, is_symmetric: bool) -> Array:
    """Return the inverse of the first `size` rows and columns of (z - T)^-1, at each frequency z.

    T is a symmetric or else a Hermitian band matrix, with T[j + k, j] = band[j, k]. The result is the Schur complement
    that Gauss's elimination leaves of A = z - T, if all other rows go from the last on. Off the real axis no pivot of a
    Hermitian T is smaller than |Im z|.
    """
    dimension, width = band.shape
    corners = np.zeros((len(z), size, size), np.complex128)
    lower = np.empty_like(band)  # lower[j, k] is A[j + k, j].
    upper = lower if is_symmetric else np.empty_like(band)  # upper[j, k] is A[j, j + k].
    pivot_row = np.empty(width, np.complex128)
    pivot_column = np.empty(width, np.complex128)
    for point in range(len(z)):
        for j in range(dimension):
            for k in range(width):
                upper[j, k] = -band[j, k].conjugate()
                lower[j, k] = -band[j, k]
            lower[j, 0] += z[point]

        for row in range(dimension - 1, size - 1, -1):
            first = max(row - width + 1, 0)
            for j in range(first, row):
                pivot_row[j - first] = lower[j, row - j]
                pivot_column[j - first] = upper[j, row - j]
            inverse_pivot = 1 / lower[row, 0]
            _eliminate(lower, first, row, pivot_row, pivot_column, inverse_pivot)
            if not is_symmetric:
                _eliminate(upper, first, row, pivot_column, pivot_row, inverse_pivot)

        for j in range(size):
            for i in range(j, min(size, j + width)):
                corners[point, j, i] = upper[j, i - j]
                corners[point, i, j] = lower[j, i - j]
    return corners


class LanczosRun(NamedTuple):
    """H - E in the Krylov basis of a block Lanczos run, where E is the ground-state energy.

    Attributes:
        band: The Hermitian band matrix T, whose element (j + k, j) is band[k, j].
        start: The starting vectors in that basis, as columns B. Their Green's function is B^dagger (z - T)^-1 B.
        converged: False if the run was cut short.
    """

    band: Array
    start: Array
    converged: bool

    def scaled(self, amplitude: float) -> "LanczosRun":
        """Return the run that starts from this multiple of the vectors, such as their state's `Ensemble.amplitudes`."""
        return self._replace(start=amplitude * self.start)

    def __call__(self, z: Array, is_hermitian: bool = True) -> Samples:
        """Return B^dagger (z - T)^-1 B at frequencies off the real axis. T need not be positive.

        If it is not Hermitian but complex symmetric, as for a complex bath, B^T takes the place of B^dagger.
        """
        left = dagger(self.start) if is_hermitian else self.start.T
        if len(self.band) == 1:  # Single levels, as those of the satellites.
            return left @ (self.start / (z[:, None] - self.band[0])[:, :, None])
        is_symmetric = not (is_hermitian and np.iscomplexobj(self.band))
        band = np.ascontiguousarray(self.band.T, complex)
        inverse_corner = _inverse_resolvent_corner(band, np.array(z, complex), len(self.start), is_symmetric)
        return left @ np.linalg.solve(inverse_corner, self.start[None])


def solve_shifted(band: Array, shift: float, right: Array) -> Array:
    """Return (T + shift)^-1 right for T as in `LanczosRun.band`; raise LinAlgError unless T + shift is positive."""
    dimension = band.shape[1]
    shifted = band[:dimension].copy()  # A short run may list more diagonals than its matrix has.
    shifted[0] += shift
    factor = cholesky_banded(shifted, lower=True, overwrite_ab=True, check_finite=False)
    return cho_solve_banded((factor, True), right, check_finite=False)


def _direct_sum(runs: Sequence[LanczosRun]) -> tuple[Array, Array]:
    """Return one band matrix and one block of starting vectors, whose Green's function is the sum over the runs."""
    dimension = sum(run.band.shape[1] for run in runs)
    n_diagonals = max(len(run.band) for run in runs)
    n_vectors = runs[0].start.shape[1]
    band = np.zeros((n_diagonals, dimension), runs[0].band.dtype)
    start = np.zeros((dimension, n_vectors), band.dtype)
    first = 0
    for run in runs:
        length = run.band.shape[1]
        for k, diagonal in enumerate(run.band[:length]):
            band[k, first : first + length - k] = diagonal[: length - k]
        start[first : first + len(run.start)] = run.start
        first += length
    return band, start


def _as_sparse(band: Array) -> sparse.csr_array:
    """Return the whole Hermitian matrix T whose lower diagonals are the rows of `band`."""
    dimension = band.shape[1]
    offsets = -np.arange(len(band))
    lower = sparse.dia_array((band, offsets), shape=(dimension, dimension)).tocsr()
    above_diagonal = sparse.tril(lower, -1).conj().T
    return sparse.csr_array(lower + above_diagonal)


def _shifts(band: Array, T: sparse.csr_array, vectors: Array, floor: float, spacing: float) -> Array:
    """Return shifts that are `spacing` apart in their logarithm, and span the spectrum that the `vectors` have in T.

    Its lower end is estimated as the Rayleigh quotient of T + floor, after two steps of inverse iteration.
    """
    iterated = solve_shifted(band, floor, vectors)
    iterated = solve_shifted(band, floor, iterated)
    lowest = np.vdot(iterated, T @ iterated).real / np.vdot(iterated, iterated).real + floor
    bottom = max(lowest / _BELOW_LOWEST, floor)
    top = _ABOVE_DIAGONAL * band[0].real.max() + lowest
    return np.exp(np.arange(np.log(bottom), np.log(top), spacing))


def excitation_poles(runs: Sequence[LanczosRun], depth: int, floor: float, spacing: float = _SHIFT_SPACING) -> Poles:
    """Return the sum of <0|A_i (z - H + E)^-1 A_j^dagger|0> over Lanczos runs that start from A_j^dagger |0>.

    To have few poles, long runs are projected on a subspace. It holds the resolvents (T + shift)^-1 B of the starting
    vectors B at all scales, which fix the imaginary axis, and the first Krylov vectors, which resolve the real one.

    Args:
        runs: The Lanczos runs, each scaled by the amplitude of its state |0>.
        depth: The number of Krylov vectors in the subspace.
        floor: The smallest shift, which must make H - E positive.
        spacing: The distance of the other shifts in their logarithm.
    """
    band, start = _direct_sum(runs)
    dimension, n_vectors = start.shape
    T = _as_sparse(band)
    norms = np.maximum(np.linalg.norm(start, axis=0), np.finfo(float).tiny)
    normalised = start / norms
    shifts = _shifts(band, T, normalised, floor, spacing)
    n_blocks = max(depth // n_vectors, _FEWEST_BLOCKS)

    if dimension <= (len(shifts) + n_blocks) * n_vectors:  # The runs are no longer than their projection would be.
        basis = np.eye(dimension, dtype=band.dtype)
    else:
        powers = krylov_blocks(lambda vectors: T @ vectors, normalised, n_blocks)
        resolvents = [solve_shifted(band, shift, normalised) for shift in (floor, *shifts)]
        basis, _ = qr(np.hstack(powers + resolvents), mode="economic", check_finite=False)

    energies, states = np.linalg.eigh(dagger(basis) @ (T @ basis))
    return Poles(energies, dagger(start) @ basis @ states)
