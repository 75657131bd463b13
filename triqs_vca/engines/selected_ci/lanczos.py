"""Block Lanczos in a list of determinants: the spectrum that a few starting vectors see.

The recursion builds orthonormal blocks Q_n, in which H is block tridiagonal:

    H Q_n = Q_(n-1) B_(n-1)^dagger + Q_n A_n + Q_(n+1) B_n.

As for a chain, the A_n are called levels and the B_n hoppings. A complex symmetric H has a transpose for each adjoint.

The vectors of a block are the columns of one array, so that each element of H serves eight of them at once. For the
products with small matrices, a complex array is read as a real one with twice the columns. A block is stored as
it was before its normalisation, which saves a pass through memory.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError

from triqs_vca.engines.lanes import LANES, TILE, add_tile, prefetch, sum_hops
from triqs_vca.engines.projection import LanczosRun, excitation_poles, solve_shifted
from triqs_vca.engines.selected_ci.hamiltonian import Matrix
from triqs_vca.engines.selected_ci.workers import in_pieces
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array, dagger, symmetric_root
from triqs_vca.numerics.poles import Poles

_ROWS = 64
"""Rows that pass through the first-level cache together."""

_AHEAD = 96
"""How many elements of H ahead their rows of the block are requested from memory."""

_CACHE_LINE = 8 * LANES
"""The bytes that a block is aligned to: one vector of doubles, which is a line of the cache."""

_MOST_ENTRIES = 2**31
"""A block must have fewer entries than this, since H addresses them by signed integers of 32 bits."""

_DEPENDENT = 1e-13
"""A direction with this share of a Gram matrix is round-off, and is dropped from the block."""

_CANCELLED = 300
"""A block in which some direction has shrunk by this factor is orthonormalised twice, as happens when a run exhausts a
small space. One pass leaves it an error of round-off times the factor's square. Later steps amplify that into false
excitations, even below the ground state."""

_SHIFT_SPACING = 1.2
"""Spacing in ln(shift) when runs are compressed. The error, exp(-pi^2 / spacing), is far below that of truncation."""

_MOST_STEPS = 600
"""A run is cut short after so many steps, and says that it has not converged."""


@compiled()
def _whole_rows(matrix: Matrix, stride: int, length: int) -> tuple[Array, Array, Array]:
    """Return the whole matrix in compressed rows, with its diagonal and upper triangle: starts, columns and values.

    Empty rows pad it to `length`. The columns are multiplied by `stride`, so that they address the rows of a block.
    """
    diagonal, starts, columns, values, is_hermitian = matrix
    n_above = np.zeros(len(diagonal), np.int64)
    for column in columns:
        n_above[column] += 1

    whole_starts = np.zeros(length + 1, np.int64)
    for row in range(length):
        row_length = n_above[row] + 1 + starts[row + 1] - starts[row] if row < len(diagonal) else 0
        whole_starts[row + 1] = whole_starts[row] + row_length

    whole_columns = np.empty(whole_starts[-1], np.int32)
    whole_values = np.empty(whole_starts[-1], values.dtype)
    next_free = np.empty(len(diagonal), np.int64)  # Where each finished row takes its next element above the diagonal.
    for row in range(len(diagonal)):
        at = whole_starts[row]
        for k in range(starts[row], starts[row + 1]):
            column = columns[k]
            whole_columns[at] = column * stride
            whole_values[at] = values[k]
            at += 1

            mirror = next_free[column]
            whole_columns[mirror] = row * stride
            whole_values[mirror] = values[k].conjugate() if is_hermitian else values[k]
            next_free[column] += 1

        whole_columns[at] = row * stride
        whole_values[at] = diagonal[row]
        next_free[row] = at + 1
    return whole_starts, whole_columns, whole_values


@compiled()
def _add_product(target: Array, left: Array, right: Array) -> None:
    """Add left @ right to the target, where `right` is square and all are real."""
    width = len(right)
    for i in range(0, len(left), TILE):
        for j in range(0, width, LANES):
            along_rows = (i * width, width, np.int64(1))
            add_tile(target, i * width + j, left, along_rows, right, j, width, width)


@compiled()
def _add_overlaps(target: Array, left: Array, right: Array) -> None:
    """Add left^T @ right to the square target, where all are real."""
    width = len(target)
    for i in range(0, width, TILE):
        for j in range(0, width, LANES):
            along_columns = (i, np.int64(1), width)
            add_tile(target, i * width + j, left, along_columns, right, j, width, len(left))


@compiled()
def _multiply(
    rows: tuple[Array, Array, Array], current: Array, other: Array, factors: Array, span: tuple[int, int]
) -> Array:
    """Set other = H @ current @ factors[0] + other @ factors[1] in the rows of a span.

    Return current^T @ other, summed over those rows. The factors and the result belong to the blocks' real views.
    """
    starts, columns, values = rows
    width = current.shape[1]
    real_current = current.view(np.float64)
    real_other = other.view(np.float64)
    images = np.empty((_ROWS, width), current.dtype)
    real_images = images.view(np.float64)
    old_rows = np.empty((_ROWS, real_current.shape[1]))
    overlaps = np.zeros(factors[0].shape)

    for first in range(span[0], span[1], _ROWS):
        # These rows of H @ current.
        for row in range(first, first + _ROWS):
            begin = starts[row]
            end = starts[row + 1]
            for lane in range(0, width, LANES):
                for k in range(begin + _AHEAD, min(end + _AHEAD, len(columns))):
                    prefetch(current, columns[np.uint64(k)] + lane)
                sum_hops(images, (row - first) * width + lane, current, lane, columns, values, begin, end, 1)

        # The same rows of the other block are moved aside, since the result takes their place.
        new_rows = real_other[first : first + _ROWS]
        flat_new = new_rows.reshape(-1)
        flat_old = old_rows.reshape(-1)
        for k in range(len(flat_new)):
            flat_old[k] = flat_new[k]
            flat_new[k] = 0.0

        _add_product(new_rows, real_images, factors[0])
        _add_product(new_rows, old_rows, factors[1])
        _add_overlaps(overlaps, real_current[first : first + _ROWS], new_rows)
    return overlaps


@compiled()
def _orthogonalise(new: Array, current: Array, factors: Array, span: tuple[int, int]) -> Array:
    """Add current @ factors to the rows of `new` in a span, and return new^T @ new summed over those rows."""
    gram = np.zeros(factors.shape)
    for first in range(span[0], span[1], _ROWS):
        new_rows = new[first : first + _ROWS]
        _add_product(new_rows, current[first : first + _ROWS], factors)
        _add_overlaps(gram, new_rows, new_rows)
    return gram


def _rounded_up(number: int, multiple: int) -> int:
    """Return the smallest multiple of `multiple` that is at least `number`."""
    return (number + multiple - 1) // multiple * multiple


def _aligned_blocks(length: int, width: int, dtype: np.dtype) -> Array:
    """Return two blocks of zeros, as an array of shape (2, length, width) that begins on a line of the cache."""
    n_entries = 2 * length * width
    memory = np.zeros(n_entries + LANES, dtype)
    bytes_to_next_line = -memory.ctypes.data % _CACHE_LINE
    first = bytes_to_next_line // dtype.itemsize
    return memory[first : first + n_entries].reshape(2, length, width)


class _LanczosBlocks:
    """The two blocks of vectors that the Lanczos recursion holds at a time, padded with zeros.

    Attributes:
        current: The present block before its normalisation.
        normaliser: The matrix that makes it orthonormal: Q_n = current @ normaliser.
        other: The block before it, which `multiply` overwrites with the next one.
        previous_normaliser: The matrix that makes the block before orthonormal.
        width: The columns of each block, with the padding.
        rows: H in whole compressed rows.
    """

    def __init__(self, matrix: Matrix, n_vectors: int) -> None:
        dtype = matrix.values.dtype
        length = _rounded_up(len(matrix.diagonal), _ROWS)
        self.matrix = matrix
        self.width = _rounded_up(n_vectors, LANES)
        self.is_complex = dtype.kind == "c"
        if length * self.width >= _MOST_ENTRIES:
            raise MemoryError(f"{length} determinants are more than a Lanczos run can index. Lower effort.")

        self.current, self.other = _aligned_blocks(length, self.width, dtype)
        self.rows = _whole_rows(matrix, self.width, length)
        self.normaliser = np.zeros((0, n_vectors))
        self.previous_normaliser = self.normaliser

    def _real_factors(self, factors: Array) -> Array:
        """Return the padded real matrix that multiplies a block's real view as `factors` multiplies the block."""
        padded = np.zeros((self.width, self.width), self.current.dtype)
        padded[: factors.shape[0], : factors.shape[1]] = factors
        if not self.is_complex:
            return padded
        # The real part of a column meets a row of the factors, and its imaginary part i times that row.
        interleaved = np.stack([padded, 1j * padded], axis=1)
        return interleaved.view(float).reshape(2 * self.width, -1)

    def _from_real_products(self, products: Array, conjugate: bool) -> Array:
        """Return X^dagger Y of two blocks, or X^T Y unless `conjugate`, given X^T Y of their real views."""
        if not self.is_complex:
            return products
        sign = -1 if conjugate else 1
        real_part = products[::2, ::2] - sign * products[1::2, 1::2]
        imaginary_part = products[::2, 1::2] + sign * products[1::2, ::2]
        return real_part + 1j * imaginary_part

    def _over_all_rows(self, kernel: Callable[..., Array], *arguments: Any) -> Array:
        """Run a kernel on each piece of the blocks' rows, and return the sum of its results."""
        pieces = in_pieces(partial(kernel, *arguments), len(self.other))
        return sum(pieces[1:], pieces[0])

    def _along_current(self, real_overlaps: Array, rank: int) -> Array:
        """Return Q_n^dagger X for the first `rank` columns of the other block X, given current^T X of real views."""
        overlaps = self._from_real_products(real_overlaps, conjugate=self.matrix.is_hermitian)
        return self.matrix.bra(self.normaliser).T @ overlaps[: len(self.normaliser), :rank]

    def multiply(self, hopping: Array) -> Array:
        """Put X = H Q_n - Q_(n-1) B^dagger in the other block for the last hopping B; return A_n = Q_n^dagger X."""
        bra = self.matrix.bra
        of_current = self._real_factors(self.normaliser)
        of_previous = self._real_factors(-self.previous_normaliser @ bra(hopping).T)
        factors = np.array([of_current, of_previous])

        overlaps = self._over_all_rows(_multiply, self.rows, self.current, self.other, factors)
        level = self._along_current(overlaps, self.normaliser.shape[1])
        return (level + bra(level).T) / 2

    def _subtract_current(self, coefficients: Array) -> Array:
        """Subtract Q_n @ coefficients from the other block X, and return the Gram matrix X^T X of its real view."""
        factors = self._real_factors(-self.normaliser @ coefficients)
        return self._over_all_rows(_orthogonalise, self.other.view(float), self.current.view(float), factors)

    def _singular_directions(self, gram: Array, rank: int, squared_scale: float) -> tuple[Array, Array]:
        """Return the ascending singular values and the right singular vectors of the other block, from its Gram matrix.

        Those are left out whose squares are round-off beside the largest or beside `squared_scale`.
        """
        overlaps = self._from_real_products(gram, conjugate=True)[:rank, :rank]
        squares, directions = np.linalg.eigh(overlaps)
        kept = squares > _DEPENDENT * max(squares[-1], squared_scale)
        return np.sqrt(squares[kept]), directions[:, kept]

    def advance(self, level: Array, squared_scale: float) -> Array:
        """Factorise X - Q_n A_n = Q_(n+1) B_n for the other block X; make Q_(n+1) current, and return the hopping B_n.

        Directions that are only round-off are dropped, so Q_(n+1) may have fewer columns than Q_n, or none.

        Args:
            level: A_n.
            squared_scale: The squared size of what is subtracted, against which round-off is judged.
        """
        rank = len(level)
        gram = self._subtract_current(level)
        lengths, directions = self._singular_directions(gram, rank, squared_scale)

        first_pass = np.eye(rank)
        if len(lengths) > 0 and max(lengths[-1], np.sqrt(squared_scale)) > _CANCELLED * lengths[0]:
            # Normalise the block in memory, and make it orthogonal to Q_n once more.
            first_pass = lengths[:, None] * dagger(directions)
            rank = len(lengths)
            new = self.other.view(float)
            new[:] = new @ self._real_factors(directions / lengths)
            left_over = self._along_current(self.current.view(float).T @ new, rank)
            gram = self._subtract_current(left_over)
            lengths, directions = self._singular_directions(gram, rank, 0.0)

        normaliser = directions / lengths
        hopping = (lengths[:, None] * dagger(directions)) @ first_pass
        if not self.matrix.is_hermitian and len(lengths) > 0:  # Q^T Q = 1 in place of Q^dagger Q = 1.
            symmetric_gram = self._from_real_products(gram, conjugate=False)[:rank, :rank]
            root = symmetric_root(normaliser.T @ symmetric_gram @ normaliser)
            normaliser = normaliser @ np.linalg.inv(root)
            hopping = root @ hopping

        self.current, self.other = self.other, self.current
        self.previous_normaliser = self.normaliser
        self.normaliser = normaliser
        return hopping


def _banded(levels: Sequence[Array], hoppings: Sequence[Array]) -> Array:
    """Return the block tridiagonal matrix T of these levels and hoppings, as band[k, j] = T[j + k, j]."""
    dimension = sum(len(level) for level in levels)
    band = np.zeros((2 * len(levels[0]), dimension), levels[0].dtype)
    first = 0
    for n, level in enumerate(levels):
        is_last = n == len(levels) - 1
        block_column = level if is_last else np.vstack([level, hoppings[n]])
        for j, column in enumerate(block_column.T):
            from_diagonal = column[j:]
            band[: len(from_diagonal), first + j] = from_diagonal
        first += len(level)
    return band


def block_lanczos(
    matrix: Matrix, seeds: Sequence[Array], w: float, checks: Array, steps: int
) -> tuple[LanczosRun | None, int]:
    """Return `matrix` in the Krylov space of the seeds, or None if they all vanish; and the number of steps taken.

    Args:
        matrix: H - E.
        seeds: Vectors of norm one or less.
        w: The lowest imaginary frequency that matters.
        checks: The run ends when (iw - H + E) x = b has a residual below one, for each b in seeds @ checks.
        steps: It does not end before this many steps, unless the Krylov space is exhausted.
    """
    norms = np.array([np.linalg.norm(seed) for seed in seeds])
    if not norms.any():
        return None, 0

    # The first block: seeds = Q_0 @ start.
    n_seeds = len(seeds)
    blocks = _LanczosBlocks(matrix, n_seeds)
    divisors = np.where(norms == 0, 1, norms)
    blocks.other[: len(seeds[0]), :n_seeds] = (np.array(seeds) / divisors[:, None]).T
    start = blocks.advance(np.zeros((n_seeds, n_seeds)), 1.0) * norms

    levels: list[Array] = []
    hoppings: list[Array] = []
    hopping = np.zeros((len(start), blocks.previous_normaliser.shape[1]))
    residuals = start @ checks
    folded = np.zeros((len(start), len(start)))  # What the eliminated blocks add to the next level.
    converged = False
    while not converged and len(levels) < _MOST_STEPS:
        level = blocks.multiply(hopping)
        hopping = blocks.advance(level, float(np.vdot(level, level).real))
        levels.append(level)
        hoppings.append(hopping)

        # Gaussian elimination of the blocks so far gives the residual of the shifted equations.
        transfer = hopping @ np.linalg.inv(1j * w * np.eye(len(level)) - level - folded)
        residuals = transfer @ residuals
        folded = transfer @ matrix.bra(hopping).T

        is_exhausted = len(hopping) == 0
        converged = is_exhausted or (len(levels) >= steps and bool(np.linalg.norm(residuals, axis=0).max() <= 1))
    return LanczosRun(_banded(levels, hoppings), start, converged), len(levels)


def _is_positive(run: LanczosRun, offset: float) -> bool:
    """Tell whether all excitation energies of a run are positive once an offset is added to them."""
    try:
        solve_shifted(run.band, offset, np.zeros(run.band.shape[1]))
    except LinAlgError:
        return False
    return True


def poles_of_runs(runs: Sequence[LanczosRun], depth: int, floor: float) -> Poles:
    """Return the sum of <seed_i|(z - H + E)^-1|seed_j> over runs, with at least `depth` poles if there are as many.

    Excitation energies may be slightly negative, as each sector has its own truncation error. They are therefore raised
    above `floor`, a small positive energy, while the runs are compressed, and lowered again afterwards.
    """
    offset = 0.0
    for run in runs:
        while not _is_positive(run, offset):
            offset = 2 * offset + floor

    raised = []
    for run in runs:
        diagonal = run.band[:1] + offset + floor
        raised.append(run._replace(band=np.vstack([diagonal, run.band[1:]])))
    poles = excitation_poles(raised, depth, floor, _SHIFT_SPACING)
    return Poles(poles.energies - offset - floor, poles.amplitudes)
