"""Block Lanczos in a list of determinants: the spectrum that a few starting vectors see.

The vectors of a block are the columns of one array, so that each element of H serves eight of them at once. For the
products with small matrices, a complex array is read as a real one with twice the columns.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError, sqrtm

from triqs_vca.causal.poles import Poles
from triqs_vca.cluster.compiled import compiled
from triqs_vca.cluster.lanes import LANES, prefetch, sum_hops
from triqs_vca.cluster.projection import LanczosRun, excitation_poles, solve_shifted
from triqs_vca.cluster.selected.hamiltonian import Matrix
from triqs_vca.numerics.linalg import Array, dagger, hermitian_part

_ROWS = 256
"""Rows that pass through the first-level cache together."""

_AHEAD = 96
"""How many elements of H ahead their rows of the block are requested from memory."""

_DEPENDENT = 1e-13
"""A direction with this share of a Gram matrix is round-off, and is dropped from the block."""

_SHIFT_SPACING = 0.9
"""Spacing in ln(shift) when runs are compressed. The error, exp(-pi^2 / spacing), is far below that of truncation."""

_MOST_STEPS = 600


@compiled()
def _both_triangles(matrix: Matrix, stride: int) -> Matrix:
    """Return the matrix with its upper triangle too, and with each column's number multiplied by `stride`."""
    diagonal, starts, columns, values, is_hermitian = matrix
    ends = np.zeros(len(starts), np.int64)
    for column in columns:
        ends[column + 1] += 1
    whole_starts = np.cumsum(ends) + starts
    whole_columns, whole_values = np.empty(2 * len(columns), np.int32), np.empty(2 * len(values), values.dtype)
    for row in range(len(diagonal)):
        at = whole_starts[row]
        for k in range(starts[row], starts[row + 1]):
            column = columns[k]
            whole_columns[at], whole_values[at] = column * stride, values[k]
            whole_columns[ends[column]] = row * stride
            whole_values[ends[column]] = values[k].conjugate() if is_hermitian else values[k]
            ends[column] += 1
            at += 1
        ends[row] = at
    return Matrix(diagonal, whole_starts, whole_columns, whole_values, is_hermitian)


@compiled()
def _multiply(matrix: Matrix, current: Array, previous: Array, hopping: Array) -> Array:
    """Set previous = matrix @ current - previous @ hopping, and return current^T previous for the real views."""
    width, flat = current.shape[1], current.ravel()
    source, target = current.view(np.float64), previous.view(np.float64)
    rows, overlaps = np.empty((_ROWS, width), current.dtype), np.zeros_like(hopping)
    line, scratch = rows.ravel(), np.empty((_ROWS, source.shape[1]))
    for first in range(0, len(current), _ROWS):
        last = min(first + _ROWS, len(current))
        for row in range(first, last):
            begin, end = matrix.starts[row], matrix.starts[row + 1]
            for lane in range(0, width, LANES):
                for k in range(begin + _AHEAD, min(end + _AHEAD, len(matrix.columns))):
                    prefetch(flat, matrix.columns[np.uint64(k)] + lane)
                at = (row - first) * width + lane
                sum_hops(line, at, flat, lane, matrix.columns, matrix.values, begin, end, 1)
            if matrix.diagonal[row].imag:
                for k in range(width):
                    rows[row - first, k] += (matrix.diagonal[row] - matrix.diagonal[row].real) * current[row, k]
        new, product = rows.view(np.float64)[: last - first], scratch[: last - first]
        np.dot(target[first:last], hopping, product)
        for row in range(last - first):
            energy, own, out = matrix.diagonal[first + row].real, source[first + row], target[first + row]
            for k in range(len(own)):
                out[k] = new[row, k] + energy * own[k] - product[row, k]
        overlaps += np.dot(source[first:last].T, target[first:last])
    return overlaps


@compiled()
def _orthogonalise(new: Array, current: Array, overlaps: Array) -> Array:
    """Set new -= current @ overlaps, and return new^T new."""
    gram, scratch = np.zeros_like(overlaps), np.empty((_ROWS, new.shape[1]))
    for first in range(0, len(new), _ROWS):
        rows = new[first : first + _ROWS]
        copy = scratch[: len(rows)]
        np.dot(current[first : first + _ROWS], overlaps, copy)
        flat, other = rows.ravel(), copy.ravel()
        for k in range(len(flat)):
            flat[k] = other[k] = flat[k] - other[k]
        gram += np.dot(rows.T, copy)  # BLAS is slower if it sees the same array twice.
    return gram


@compiled()
def _transform(block: Array, factors: Array) -> None:
    """Set block = block @ factors."""
    scratch = np.empty((_ROWS, block.shape[1]))
    for first in range(0, len(block), _ROWS):
        rows = block[first : first + _ROWS]
        np.dot(rows, factors, scratch[: len(rows)])
        flat, product = rows.ravel(), scratch.ravel()
        for k in range(len(flat)):
            flat[k] = product[k]


class _Blocks:
    """Two blocks of Lanczos vectors, padded with zero columns and aligned with the cache's lines."""

    def __init__(self, length: int, count: int, dtype: np.dtype, is_hermitian: bool) -> None:
        self.is_hermitian = is_hermitian
        self.width, self.complex = -(-count // LANES) * LANES, dtype.kind == "c"
        memory = np.zeros(2 * length * self.width + LANES, dtype)
        first = -memory.ctypes.data % (8 * LANES) // dtype.itemsize
        self.current, self.other = memory[first:][: 2 * length * self.width].reshape(2, length, self.width)

    def real(self, factors: Array) -> Array:
        """Return the padded real matrix that multiplies a block's real view as `factors` multiplies the block."""
        padded = np.zeros((self.width, self.width), self.current.dtype)
        padded[: factors.shape[0], : factors.shape[1]] = factors
        return (
            np.stack([padded, 1j * padded], axis=1).view(float).reshape(2 * self.width, -1) if self.complex else padded
        )

    def products(self, real: Array, rank: int, conjugate: bool) -> Array:
        """Return A^dagger B, or A^T B unless `conjugate`, given A^T B of the real views."""
        if not conjugate:
            product = (real[::2, ::2] - real[1::2, 1::2] + 1j * (real[::2, 1::2] + real[1::2, ::2]))[:rank, :rank]
            return (product + product.T) / 2
        if self.complex:
            real = real[::2, ::2] + real[1::2, 1::2] + 1j * (real[::2, 1::2] - real[1::2, ::2])
        return hermitian_part(real[:rank, :rank])

    def advance(self, overlaps: Array, least: float) -> Array:
        """Remove current @ overlaps from the other block, make it orthonormal and current, and return its factor."""
        gram = _orthogonalise(self.other.view(float), self.current.view(float), self.real(overlaps))
        squares, directions = np.linalg.eigh(self.products(gram, len(overlaps), True))
        kept = squares > _DEPENDENT * max(squares[-1], least)
        lengths, directions = np.sqrt(squares[kept]), directions[:, kept]
        inverse, factor = directions / lengths, lengths[:, None] * dagger(directions)
        if not self.is_hermitian and len(lengths):  # X^T X = 1 in place of X^dagger X = 1
            root = sqrtm(inverse.T @ self.products(gram, len(overlaps), False) @ inverse)
            inverse, factor = inverse @ np.linalg.inv(root), root @ factor
        _transform(self.other.view(float), self.real(inverse))
        self.current, self.other = self.other, self.current
        return factor


def _banded(levels: Sequence[Array], hoppings: Sequence[Array]) -> Array:
    """Return the lower band of a block tridiagonal matrix."""
    band, first = np.zeros((2 * len(levels[0]), sum(map(len, levels))), levels[0].dtype), 0
    for level, hopping in zip(levels, [*hoppings[: len(levels) - 1], levels[-1][:0]]):
        for k, column in enumerate(np.vstack([level, hopping]).T):
            band[: len(column) - k, first + k] = column[k:]
        first += len(level)
    return band


def block_lanczos(
    matrix: Matrix, seeds: Sequence[Array], w: float, checks: Array, steps: int
) -> tuple[LanczosRun | None, int]:
    """Return `matrix` in the Krylov space of the seeds, or None if they all vanish; and the steps taken.

    Args:
        matrix: H - E.
        seeds: Vectors of norm one or less.
        w: The lowest imaginary frequency that matters.
        checks: The run ends when (iw - H + E) x = b has a residual below one, for each b in seeds @ checks.
        steps: It does not end before this many steps.
    """
    norms = np.array([np.linalg.norm(seed) for seed in seeds])
    if not norms.any():
        return None, 0
    blocks, count = _Blocks(len(seeds[0]), len(seeds), matrix.values.dtype, matrix.is_hermitian), len(seeds)
    for column in np.flatnonzero(norms).tolist():
        blocks.other[:, column] = seeds[column] / norms[column]
    start = blocks.advance(np.zeros((count, count)), 1.0) * norms
    blocks.current, blocks.other = blocks.other, blocks.current
    start = blocks.advance(np.zeros((len(start),) * 2), 1.0) @ start  # The second pass removes the first's round-off.
    if blocks.current.size >= 2**31:
        raise MemoryError(f"{len(blocks.current)} determinants are more than a Lanczos run can index. Lower effort.")
    matrix = _both_triangles(matrix, blocks.width)
    levels: list[Array] = []
    hoppings: list[Array] = []
    hopping, left, folded = np.zeros((len(start), 0)), start @ checks, np.zeros((len(start),) * 2)
    while len(levels) < _MOST_STEPS:
        overlaps = _multiply(matrix, blocks.current, blocks.other, blocks.real(matrix.bra(hopping).T))
        levels.append(level := blocks.products(overlaps, len(hopping), matrix.is_hermitian))
        hoppings.append(hopping := blocks.advance(level, float(np.vdot(level, level).real)))
        # Gaussian elimination of the blocks so far gives the residual of the shifted equations.
        passed = hopping @ np.linalg.inv(1j * w * np.eye(len(level)) - level - folded)
        left, folded = passed @ left, passed @ matrix.bra(hopping).T
        if not len(hopping) or (len(levels) >= steps and np.linalg.norm(left, axis=0).max() <= 1):
            return LanczosRun(_banded(levels, hoppings), start, True), len(levels)
    return LanczosRun(_banded(levels, hoppings), start, False), len(levels)


def spectrum(runs: Sequence[LanczosRun], depth: int, floor: float) -> Poles:
    """Return the sum of <seed_i|(z - H + E)^-1|seed_j> over runs, with at least `depth` poles if there are as many.

    Excitation energies may be slightly negative, as each sector has its own truncation error; `floor` is a small one.
    """
    offset = 0.0
    for run in runs:
        while True:
            try:
                solve_shifted(run.band, offset, np.zeros(run.band.shape[1]))
                break
            except LinAlgError:
                offset = 2 * offset + floor
    raised = [run._replace(band=np.vstack([run.band[:1] + offset + floor, run.band[1:]])) for run in runs]
    poles = excitation_poles(raised, depth, floor, _SHIFT_SPACING)
    return Poles(poles.energies - offset - floor, poles.amplitudes)
