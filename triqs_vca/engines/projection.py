"""From long Lanczos runs to a few poles that have the same Green's function."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, qr

from triqs_vca.numerics.linalg import Array, dagger, krylov_blocks
from triqs_vca.numerics.poles import Poles

_SHIFT_SPACING = 0.4
"""Spacing in ln(shift). The rational Krylov error is exp(-pi^2 / spacing), about 1e-11."""


class LanczosRun(NamedTuple):
    """H - E in the Krylov basis of a block Lanczos run, where E is the ground-state energy.

    Attributes:
        band: The matrix T, whose element (j + k, j) is band[k, j].
        start: The starting vectors in that basis, as columns B. Their Green's function is B^dagger (z - T)^-1 B.
        converged: False if the run was cut short.
    """

    band: Array
    start: Array
    converged: bool

    def scaled(self, amplitude: float) -> "LanczosRun":
        """Return the run that starts from this multiple of the vectors, such as their state's `Ensemble.amplitudes`."""
        return self._replace(start=amplitude * self.start)


def solve_shifted(band: Array, shift: float, right: Array) -> Array:
    """Return (T + shift)^-1 right; raise LinAlgError unless T + shift is positive."""
    shifted = band[: band.shape[1]].copy()
    shifted[0] += shift
    factor = cholesky_banded(shifted, lower=True, overwrite_ab=True, check_finite=False)
    return cho_solve_banded((factor, True), right, check_finite=False)


def _stacked(runs: Sequence[LanczosRun]) -> tuple[Array, Array]:
    """Return one band matrix and one block of starting vectors for the average over the runs."""
    lengths = [run.band.shape[1] for run in runs]
    band = np.zeros((max(len(run.band) for run in runs), sum(lengths)), runs[0].band.dtype)
    start = np.zeros((sum(lengths), runs[0].start.shape[1]), band.dtype)
    for run, length, first in zip(runs, lengths, np.cumsum([0, *lengths])):
        for k, diagonal in enumerate(run.band[:length]):
            band[k, first : first + length - k] = diagonal[: length - k]
        start[first : first + len(run.start)] = run.start
    return band, start


def _sparse(band: Array) -> sparse.csr_array:
    lower = sparse.dia_array((band, -np.arange(len(band))), shape=(band.shape[1],) * 2).tocsr()
    return sparse.csr_array(lower + sparse.tril(lower, -1).conj().T)


def excitation_poles(runs: Sequence[LanczosRun], depth: int, floor: float, spacing: float = _SHIFT_SPACING) -> Poles:
    """Return the sum of <0|A_i (z - H + E)^-1 A_j^dagger|0> over Lanczos runs, with few poles.

    Long runs are projected on a subspace that holds the resolvent at all scales, which fixes the
    imaginary axis, and the first `depth` Krylov vectors, which resolve the real one. The smallest shift
    is `floor`, which must make H - E positive, and the others are `spacing` apart in their logarithm.
    """
    band, start = _stacked(runs)
    T, unit = _sparse(band), start / np.maximum(np.linalg.norm(start, axis=0), np.finfo(float).tiny)
    slowest = solve_shifted(band, floor, solve_shifted(band, floor, unit))
    lowest = np.vdot(slowest, T @ slowest).real / np.vdot(slowest, slowest).real + floor
    shifts = np.exp(np.arange(np.log(max(lowest / 4, floor)), np.log(2 * band[0].real.max() + lowest), spacing))
    blocks = max(depth // unit.shape[1], 3)
    if len(start) <= (len(shifts) + blocks) * unit.shape[1]:
        basis = np.eye(len(start), dtype=band.dtype)
    else:
        powers = krylov_blocks(lambda x: T @ x, unit, blocks)
        resolvents = [solve_shifted(band, shift, unit) for shift in (floor, *shifts)]
        basis = qr(np.hstack(powers + resolvents), mode="economic", check_finite=False)[0]
    energies, states = np.linalg.eigh(dagger(basis) @ (T @ basis))
    return Poles(energies, dagger(start) @ basis @ states)
