"""Array types and the small matrix operations that every layer uses."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import sqrtm

Array = NDArray[Any]
Samples = NDArray[Any]
"""A matrix function at some frequencies: shape (frequencies, n, n)."""

ROUND_OFF = 1e-13
"""Relative size below which a computed number is taken to be zero."""

_DEPENDENT = 1e3 * ROUND_OFF
"""A Krylov vector is linearly dependent if orthogonalisation leaves no more than this share of its block's norm."""

_NEARLY_HERMITIAN = 1e-6
"""A user's matrix may differ from its adjoint by this share, which is taken for rounding and not for a mistake."""

_SINGULAR = 1e-14
"""By default, a least-squares fit takes directions with this share of the largest singular value for round-off."""

_MOST_SWEEPS = 200
"""An average over a group passes through its generators at most so often, in case round-off keeps it moving."""

_UNCHANGED = 1e-16
"""An average over a group is complete when a sweep changes it by no more than this share: its last bit."""


def dagger(matrix: Array) -> Array:
    """Return the Hermitian conjugate of a matrix, or of each matrix in a stack."""
    return np.conj(matrix.swapaxes(-1, -2))


def hermitian_part(matrix: Array) -> Array:
    """Return (M + M^dagger) / 2 for a matrix M, or for each matrix in a stack."""
    return (matrix + dagger(matrix)) / 2


def damping(samples: Samples) -> Samples:
    """Return i (F - F^dagger) / 2, the matrix form of -Im F. It is non-negative for a causal F above the real axis."""
    return hermitian_part(1j * samples)


def inverse(samples: Samples) -> Samples:
    """Invert each matrix in a stack."""
    if samples.shape[-1] == 1:  # LAPACK's overhead would dominate.
        return 1 / samples
    return np.linalg.inv(samples)


def largest(array: Array) -> float:
    """Return the largest magnitude, or zero for an empty array."""
    return float(np.abs(array).max(initial=0.0))


def spectral_norm(matrix: Array) -> float:
    """Return the largest singular value."""
    if min(matrix.shape) > 1:
        return float(np.linalg.norm(matrix, 2))
    # For a single row or column, LAPACK's overhead would dominate.
    return float(np.vdot(matrix, matrix).real ** 0.5)


def chop(array: Array, threshold: float | Array) -> Array:
    """Zero the real and imaginary parts up to `threshold`; the result is real if it can be."""
    real = np.where(np.abs(array.real) > threshold, array.real, 0.0)
    if array.dtype.kind != "c":
        return real
    imag = np.where(np.abs(array.imag) > threshold, array.imag, 0.0)
    return real + 1j * imag if imag.any() else real


def square_root(matrix: Array) -> Array:
    """Return the Hermitian root of the non-negative part of a Hermitian matrix."""
    if matrix.shape[-1] == 1:  # LAPACK's overhead would dominate.
        return np.sqrt(np.maximum(matrix.real, 0)).astype(np.result_type(matrix, float))
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.maximum(values, 0))
    return (vectors * roots[..., None, :]) @ dagger(vectors)


def symmetric_root(matrix: Array) -> Array:
    """Return the principal root of a complex symmetric matrix."""
    root = sqrtm(matrix)
    return np.asarray(root, np.result_type(matrix, complex))  # SciPy before 1.15 gives it in extended precision.


def connected_groups(linked: Array) -> list[Array]:
    """Split the indices of a square matrix into the groups that its non-zero entries connect.

    Each group ascends, and the groups are in the order of their first members.
    """
    nonzero = linked != 0
    reach = nonzero | nonzero.T | np.eye(len(linked), dtype=bool)
    further = reach @ reach  # Each squaring doubles the length of the paths.
    while not np.array_equal(further, reach):
        reach = further
        further = reach @ reach
    # All members of a group now have the same row. Only that of its first member is taken.
    return [np.flatnonzero(row) for index, row in enumerate(reach) if row.argmax() == index]


def echelon_basis(rows: Array, columns: int) -> list[Array]:
    """Return integer combinations of the rows that span the same lattice, and are triangular with positive pivots.

    Euclid's algorithm works on the first `columns`, which hold integers. Any others are carried along.
    """
    basis = []
    for column in range(columns):
        while rows[:, column].any():
            nonzero = np.flatnonzero(rows[:, column])
            smallest = nonzero[np.abs(rows[nonzero, column]).argmin()]
            pivot = rows[smallest] * np.sign(rows[smallest, column])
            # This leaves the remainders in the column, and clears the pivot's own row.
            quotients = rows[:, column] // pivot[column]
            rows = rows - np.outer(quotients, pivot)
            if rows[:, column].any():
                rows = np.vstack([rows, pivot])
            else:
                basis.append(pivot)
    return basis


def _singular_factors(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin singular value decomposition. For one column, LAPACK's overhead would dominate."""
    length = spectral_norm(matrix) if matrix.shape[1] == 1 else 0.0
    if length == 0:
        return np.linalg.svd(matrix, full_matrices=False)
    return matrix / length, np.array([length]), np.ones((1, 1))


def krylov_blocks(multiply: Callable[[Array], Array], start: Array, count: int) -> list[Array]:
    """Return up to `count` orthonormal blocks that span start, H start, H^2 start, ..., where `multiply` applies H.

    This is the block Lanczos method with full reorthogonalisation. A block of full rank is the polar factor of what it
    orthonormalises. The hopping between blocks is then a positive matrix, and rotating `start` rotates every block
    with it.
    """
    most_vectors = min(len(start), count * start.shape[1])
    basis = np.empty((len(start), most_vectors), start.dtype, order="F")
    n_vectors = 0
    blocks: list[Array] = []
    candidate = start
    while len(blocks) < count and n_vectors < most_vectors:
        threshold = _DEPENDENT * np.linalg.norm(candidate)
        known = basis[:, :n_vectors]
        for _ in range(2):  # The second pass removes the round-off of the first.
            overlaps = (candidate.conj().T @ known).conj().T
            candidate = candidate - known @ overlaps

        left, singular, right = _singular_factors(candidate)
        n_independent = int(np.count_nonzero(singular > threshold))
        rank = min(n_independent, most_vectors - n_vectors)
        if rank == 0:
            break
        block = left @ right if rank == candidate.shape[1] else left[:, :rank]

        blocks.append(block)
        basis[:, n_vectors : n_vectors + rank] = block
        n_vectors += rank
        candidate = multiply(block)
    return blocks


def hermitian_matrix(value: ArrayLike, name: str, scale: float = 0.0) -> Array:
    """Return a user's number or matrix as a Hermitian matrix, or raise a ValueError that calls it `name`.

    Round-off is forgiven relative to the matrix itself or to `scale`, whichever is larger.
    """
    matrix = np.atleast_2d(np.asarray(value))
    is_numeric = matrix.dtype.kind in "iufc"
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not (is_numeric and is_square):
        raise ValueError(f"{name} must be a number or a square matrix; got {value!r}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    asymmetry = largest(matrix - dagger(matrix))
    if asymmetry > _NEARLY_HERMITIAN * max(largest(matrix), scale):
        raise ValueError(f"{name} is not Hermitian (off by {asymmetry:.3g}).")
    return chop(hermitian_part(matrix), 0.0)


def hermitian_basis(size: int, real: bool) -> Array:
    """Return a stack of matrices that are an orthonormal basis of the real symmetric or the Hermitian ones."""
    units = np.eye(size * size).reshape(size, size, size, size)  # units[a, b] is the matrix with a one at (a, b).
    on_diagonal = units[np.arange(size), np.arange(size)]
    rows, columns = np.triu_indices(size, 1)
    above_diagonal = np.sqrt(2) * units[rows, columns]
    parts = [on_diagonal, hermitian_part(above_diagonal)]
    if not real:
        parts.append(hermitian_part(1j * above_diagonal))
    return np.concatenate(parts)


def least_squares(design: Array, values: Array, cutoff: float = _SINGULAR) -> Array:
    """Return the x that minimises |design @ x - values|, where the product acts on the first axis of x.

    The columns of `design` may have any scale, since they are normalised first. Singular values below the share
    `cutoff` of the largest then count as zero.
    """
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1
    right_sides = values.reshape(len(values), -1)
    scaled_solution = np.linalg.lstsq(design / norms, right_sides, rcond=cutoff)[0]
    solution = scaled_solution / norms[:, None]
    return solution.reshape(-1, *values.shape[1:])


def real_rows(kernel: Array) -> Array:
    """Stack the real parts on the imaginary ones, which turns complex equations for real unknowns into real ones."""
    return np.concatenate([kernel.real, kernel.imag])


def hermitian_rows(samples: Samples) -> Array:
    """Stack the Hermitian matrices (F + F^dagger) / 2 on (F - F^dagger) / 2i, the analogues of Re F and Im F.

    F = sum_j K_j M_j, with complex numbers K_j and Hermitian matrices M_j, becomes `real_rows(K) @ M`.
    """
    return np.concatenate([hermitian_part(samples), -damping(samples)])


def block_slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Return where each block lies among all spin-orbitals."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends)}


def diagonal(samples: Samples) -> Array:
    """Return the diagonal of a matrix, or of each matrix in a stack."""
    return np.einsum("...aa->...a", samples)


def group_average(value: Any, generators: Sequence[Any], image: Callable[[Any, Any], Any]) -> Any:
    """Average a dense or sparse array over a symmetry group, of which only the `generators` are known.

    The array is replaced by the mean of itself and `image(array, generator)`, for one generator after another, until it
    no longer changes.
    """
    for _ in range(_MOST_SWEEPS):
        before = value
        for generator in generators:
            value = (value + image(value, generator)) / 2
        if abs(value - before).max() <= _UNCHANGED * abs(before).max():
            break
    return value
