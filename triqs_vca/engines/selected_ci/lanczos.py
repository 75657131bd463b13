"""Block Lanczos in a list of determinants: the spectrum that a few starting vectors see.

The vectors of a block are the columns of one array, so that each element of H serves eight of them at once. For the
products with small matrices, a complex array is read as a real one with twice the columns. A block is stored as
it was before its normalisation, which saves a pass through memory.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from triqs_vca.engines.compiled import compiled
from triqs_vca.engines.lanes import LANES, TILE, add_tile, prefetch, sum_hops
from triqs_vca.engines.projection import LanczosRun, excitation_poles, solve_shifted
from triqs_vca.engines.selected_ci.hamiltonian import Matrix
from triqs_vca.engines.selected_ci.workers import in_pieces
from triqs_vca.numerics.linalg import Array, dagger, symmetric_root
from triqs_vca.numerics.poles import Poles

_ROWS = 64
"""Rows that pass through the first-level cache together."""

_AHEAD = 96
"""How many elements of H ahead their rows of the block are requested from memory."""

_DEPENDENT = 1e-13
"""A direction with this share of a Gram matrix is round-off, and is dropped from the block."""

_CANCELLED = 300
"""A block in which some direction has shrunk by this factor is orthonormalised twice, as happens when a run exhausts a
small space. One pass leaves it an error of round-off times the factor's square. Later steps amplify that into false
excitations, even below the ground state."""

_SHIFT_SPACING = 1.2
"""Spacing in ln(shift) when runs are compressed. The error, exp(-pi^2 / spacing), is far below that of truncation."""

_MOST_STEPS = 600


@compiled()
def _whole_rows(matrix: Matrix, stride: int, length: int) -> tuple[Array, Array, Array]:
    """Return `length` compressed rows with the diagonal and the upper triangle too, and columns times `stride`."""
    diagonal, starts, columns, values, is_hermitian = matrix
    ends, whole_starts = np.zeros(len(diagonal), np.int64), np.zeros(length + 1, np.int64)
    for column in columns:
        ends[column] += 1
    for row in range(length):
        own = ends[row] + 1 + starts[row + 1] - starts[row] if row < len(diagonal) else 0
        whole_starts[row + 1] = whole_starts[row] + own
    whole_columns, whole_values = np.empty(whole_starts[-1], np.int32), np.empty(whole_starts[-1], values.dtype)
    for row in range(len(diagonal)):
        at = whole_starts[row]
        for k in range(starts[row], starts[row + 1]):
            column = columns[k]
            whole_columns[at], whole_values[at] = column * stride, values[k]
            whole_columns[ends[column]] = row * stride
            whole_values[ends[column]] = values[k].conjugate() if is_hermitian else values[k]
            ends[column] += 1
            at += 1
        whole_columns[at], whole_values[at], ends[row] = row * stride, diagonal[row], at + 1
    return whole_starts, whole_columns, whole_values


@compiled()
def _add_product(target: Array, left: Array, right: Array) -> None:
    """Add left @ right to the target, where `right` is square."""
    width = len(right)
    for i in range(0, len(left), TILE):
        for j in range(0, width, LANES):
            add_tile(target, i * width + j, left, (i * width, width, np.int64(1)), right, j, width, width)


@compiled()
def _add_overlaps(target: Array, left: Array, right: Array) -> None:
    """Add left^T @ right to the square target."""
    width = len(target)
    for i in range(0, width, TILE):
        for j in range(0, width, LANES):
            add_tile(target, i * width + j, left, (i, np.int64(1), width), right, j, width, len(left))


@compiled()
def _multiply(
    rows: tuple[Array, Array, Array], current: Array, other: Array, factors: Array, span: tuple[int, int]
) -> Array:
    """Set other = H @ current @ factors[0] + other @ factors[1] in some rows; return current^T other of those."""
    (starts, columns, values), width = rows, current.shape[1]
    source, target = current.view(np.float64), other.view(np.float64)
    images, overlaps = np.empty((_ROWS, width), current.dtype), np.zeros(factors[0].shape)
    new, before = images.view(np.float64), np.empty((_ROWS, source.shape[1]))
    for first in range(span[0], span[1], _ROWS):
        for row in range(first, first + _ROWS):
            begin, end = starts[row], starts[row + 1]
            for lane in range(0, width, LANES):
                for k in range(begin + _AHEAD, min(end + _AHEAD, len(columns))):
                    prefetch(current, columns[np.uint64(k)] + lane)
                sum_hops(images, (row - first) * width + lane, current, lane, columns, values, begin, end, 1)
        own = target[first : first + _ROWS]
        line, copy = own.reshape(-1), before.reshape(-1)
        for k in range(len(line)):
            copy[k], line[k] = line[k], 0.0
        _add_product(own, new, factors[0])
        _add_product(own, before, factors[1])
        _add_overlaps(overlaps, source[first : first + _ROWS], own)
    return overlaps


@compiled()
def _orthogonalise(new: Array, current: Array, factors: Array, span: tuple[int, int]) -> Array:
    """Add current @ factors to some rows of `new`; return new^T new of those."""
    gram = np.zeros(factors.shape)
    for first in range(span[0], span[1], _ROWS):
        own = new[first : first + _ROWS]
        _add_product(own, current[first : first + _ROWS], factors)
        _add_overlaps(gram, own, own)
    return gram


class _Blocks:
    """Two blocks of Lanczos vectors, padded with zeros and aligned with the cache's lines.

    Attributes:
        current, other: The blocks.
        normaliser, earlier: The matrices that make the current one orthonormal, and made the other so.
    """

    def __init__(self, matrix: Matrix, count: int) -> None:
        self.matrix, dtype, length = matrix, matrix.values.dtype, -(-len(matrix.diagonal) // _ROWS) * _ROWS
        self.width, self.complex = -(-count // LANES) * LANES, dtype.kind == "c"
        if length * self.width >= 2**31:
            raise MemoryError(f"{length} determinants are more than a Lanczos run can index. Lower effort.")
        memory = np.zeros(2 * length * self.width + LANES, dtype)
        first = -memory.ctypes.data % (8 * LANES) // dtype.itemsize
        self.current, self.other = memory[first:][: 2 * length * self.width].reshape(2, length, self.width)
        self.rows, self.normaliser = _whole_rows(matrix, self.width, length), np.zeros((0, count))
        self.earlier = self.normaliser

    def real(self, factors: Array) -> Array:
        """Return the padded real matrix that multiplies a block's real view as `factors` multiplies the block."""
        padded = np.zeros((self.width, self.width), self.current.dtype)
        padded[: factors.shape[0], : factors.shape[1]] = factors
        return (
            np.stack([padded, 1j * padded], axis=1).view(float).reshape(2 * self.width, -1) if self.complex else padded
        )

    def products(self, real: Array, conjugate: bool) -> Array:
        """Return A^dagger B, or A^T B unless `conjugate`, given A^T B of the real views."""
        if not self.complex:
            return real
        sign = -1 if conjugate else 1
        return real[::2, ::2] - sign * real[1::2, 1::2] + 1j * (real[::2, 1::2] + sign * real[1::2, ::2])

    def _summed(self, kernel: Callable[..., Array], *arguments: Any) -> Array:
        return np.sum(in_pieces(partial(kernel, *arguments), len(self.other)), axis=0)

    def _along_current(self, overlaps: Array, rank: int) -> Array:
        """Return Q^dagger X for the first `rank` columns of the other block X, given the product of the real views."""
        products = self.products(overlaps, self.matrix.is_hermitian)[: len(self.normaliser), :rank]
        return self.matrix.bra(self.normaliser).T @ products

    def multiply(self, hopping: Array) -> Array:
        """Put H Q - Q_before hopping^dagger in the other block, where Q is orthonormal; return Q^dagger times that."""
        bra = self.matrix.bra
        factors = np.array([self.real(self.normaliser), self.real(-self.earlier @ bra(hopping).T)])
        overlaps = self._summed(_multiply, self.rows, self.current, self.other, factors)
        level = self._along_current(overlaps, self.normaliser.shape[1])
        return (level + bra(level).T) / 2

    def _gram(self, level: Array) -> Array:
        """Remove Q level from the other block X; return X^T X of its real view."""
        factors = self.real(-self.normaliser @ level)
        return self._summed(_orthogonalise, self.other.view(float), self.current.view(float), factors)

    def _directions(self, gram: Array, rank: int, least: float) -> tuple[Array, Array]:
        """Return the singular values and right singular vectors of the other block, without those of round-off."""
        squares, directions = np.linalg.eigh(self.products(gram, True)[:rank, :rank])
        kept = squares > _DEPENDENT * max(squares[-1], least)
        return np.sqrt(squares[kept]), directions[:, kept]

    def advance(self, level: Array, least: float) -> Array:
        """Remove Q level from the other block and make it current; return its factor beside the orthonormal one."""
        rank, first_pass = len(level), np.eye(len(level))
        gram = self._gram(level)
        lengths, directions = self._directions(gram, rank, least)
        if len(lengths) and max(lengths[-1], np.sqrt(least)) > _CANCELLED * lengths[0]:
            first_pass = lengths[:, None] * dagger(directions)
            rank = len(lengths)
            new = self.other.view(float)
            new[:] = new @ self.real(directions / lengths)
            gram = self._gram(self._along_current(self.current.view(float).T @ new, rank))
            lengths, directions = self._directions(gram, rank, 0.0)
        inverse = directions / lengths
        factor = lengths[:, None] * dagger(directions) @ first_pass
        if not self.matrix.is_hermitian and len(lengths):  # X^T X = 1 in place of X^dagger X = 1
            root = symmetric_root(inverse.T @ self.products(gram, False)[:rank, :rank] @ inverse)
            inverse, factor = inverse @ np.linalg.inv(root), root @ factor
        self.current, self.other, self.normaliser, self.earlier = self.other, self.current, inverse, self.normaliser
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
    blocks, count = _Blocks(matrix, len(seeds)), len(seeds)
    blocks.other[: len(seeds[0]), :count] = (np.array(seeds) / np.where(norms, norms, 1)[:, None]).T
    start = blocks.advance(np.zeros((count, count)), 1.0) * norms
    levels: list[Array] = []
    hoppings: list[Array] = []
    hopping = np.zeros((len(start), blocks.earlier.shape[1]))
    left, folded = start @ checks, np.zeros((len(start),) * 2)
    while len(levels) < _MOST_STEPS:
        levels.append(level := blocks.multiply(hopping))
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
