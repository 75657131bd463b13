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


def dagger(matrix: Array) -> Array:
    """Return the Hermitian conjugate of a matrix, or of each matrix in a stack."""
    return np.conj(matrix.swapaxes(-1, -2))


def hermitian_part(matrix: Array) -> Array:
    return (matrix + dagger(matrix)) / 2


def damping(samples: Samples) -> Samples:
    """Return the matrix form of -Im F, which is non-negative for a causal F above the real axis."""
    return hermitian_part(1j * samples)


def inverse(samples: Samples) -> Samples:
    """Invert each matrix; LAPACK's overhead would dominate for 1 x 1."""
    return 1 / samples if samples.shape[-1] == 1 else np.linalg.inv(samples)


def largest(array: Array) -> float:
    """Return the largest magnitude, or zero for an empty array."""
    return float(np.abs(array).max(initial=0.0))


def spectral_norm(matrix: Array) -> float:
    """Return the largest singular value; LAPACK's overhead would dominate for a single row or column."""
    return float(np.linalg.norm(matrix, 2) if min(matrix.shape) > 1 else np.vdot(matrix, matrix).real ** 0.5)


def chop(array: Array, threshold: float | Array) -> Array:
    """Zero the real and imaginary parts up to `threshold`; the result is real if it can be."""
    real = np.where(np.abs(array.real) > threshold, array.real, 0.0)
    imag = np.where(np.abs(array.imag) > threshold, array.imag, 0.0)
    return real + 1j * imag if imag.any() else real


def square_root(matrix: Array) -> Array:
    """Return the Hermitian root of the non-negative part of a Hermitian matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ dagger(vectors)


def symmetric_root(matrix: Array) -> Array:
    """Return the principal root of a complex symmetric matrix, which SciPy before 1.15 gives in extended precision."""
    return np.asarray(sqrtm(matrix), np.result_type(matrix, complex))


def connected_groups(linked: Array) -> list[Array]:
    """Split the indices of a square matrix into the groups that its non-zero entries connect."""
    reach = (linked != 0) | (linked != 0).T | np.eye(len(linked), dtype=bool)
    while not np.array_equal(further := reach @ reach, reach):
        reach = further
    return [np.flatnonzero(row) for index, row in enumerate(reach) if row.argmax() == index]


def echelon_basis(rows: Array, columns: int) -> list[Array]:
    """Return integer combinations of the rows that span the same lattice, and are triangular with positive pivots.

    Euclid's algorithm works on the first `columns`, which hold integers. Any others are carried along.
    """
    basis = []
    for column in range(columns):
        while (active := np.flatnonzero(rows[:, column])).size:
            pivot = rows[active[np.abs(rows[active, column]).argmin()]]
            pivot = pivot * np.sign(pivot[column])
            rows = rows - np.outer(rows[:, column] // pivot[column], pivot)
            if rows[:, column].any():
                rows = np.vstack([rows, pivot])
            else:
                basis.append(pivot)
    return basis


def krylov_blocks(multiply: Callable[[Array], Array], start: Array, count: int) -> list[Array]:
    """Return up to `count` orthonormal blocks that span start, H start, H^2 start, ...

    A block of full rank is the polar factor of what it orthonormalises. The hopping between
    blocks is then a positive matrix, and rotating `start` rotates every block with it.
    """
    blocks: list[Array] = []
    basis = np.empty((len(start), min(len(start), count * start.shape[1])), start.dtype, order="F")
    size, candidate = 0, start
    while len(blocks) < count and size < basis.shape[1]:
        threshold, known = 1e3 * ROUND_OFF * np.linalg.norm(candidate), basis[:, :size]
        for _ in range(2):  # The second pass removes the round-off of the first.
            candidate = candidate - known @ (candidate.conj().T @ known).conj().T
        left, singular, right = np.linalg.svd(candidate, full_matrices=False)
        rank = min(int(np.count_nonzero(singular > threshold)), basis.shape[1] - size)
        if rank == 0:
            break
        blocks.append(left @ right if rank == candidate.shape[1] else left[:, :rank])
        basis[:, size : size + rank] = blocks[-1]
        size += rank
        candidate = multiply(blocks[-1])
    return blocks


def hermitian_matrix(value: ArrayLike, name: str, scale: float = 0.0) -> Array:
    """Return a user's number or matrix as a Hermitian matrix, forgiving round-off on its own or the given `scale`."""
    matrix = np.atleast_2d(np.asarray(value))
    if matrix.dtype.kind not in "iufc" or matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a number or a square matrix; got {value!r}.")
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    if largest(matrix - dagger(matrix)) > 1e-6 * max(largest(matrix), scale):
        raise ValueError(f"{name} is not Hermitian (off by {largest(matrix - dagger(matrix)):.3g}).")
    return chop(hermitian_part(matrix), 0.0)


def hermitian_basis(size: int, real: bool) -> Array:
    """Return an orthonormal basis of the real symmetric or the Hermitian matrices."""
    units = np.eye(size * size).reshape(size, size, size, size)
    rows, columns = np.triu_indices(size, 1)
    upper = np.sqrt(2) * units[rows, columns]
    parts = [units[np.arange(size), np.arange(size)], hermitian_part(upper)]
    return np.concatenate(parts if real else [*parts, hermitian_part(1j * upper)])


def least_squares(design: Array, values: Array, cutoff: float = 1e-14) -> Array:
    """Solve design @ x = values along the first axis, with columns of any scale."""
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1
    solution = np.linalg.lstsq(design / norms, values.reshape(len(values), -1), rcond=cutoff)[0]
    return (solution / norms[:, None]).reshape(-1, *values.shape[1:])


def real_rows(kernel: Array) -> Array:
    """Stack the real parts on the imaginary ones."""
    return np.concatenate([kernel.real, kernel.imag])


def hermitian_rows(samples: Samples) -> Array:
    """Stack the matrix analogues of both parts: sum_j K_j M_j with Hermitian M_j becomes `real_rows(K) @ M`."""
    return np.concatenate([hermitian_part(samples), -damping(samples)])


def block_slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Return where each block lies among all spin-orbitals."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}


def diagonal(samples: Samples) -> Array:
    """Return the diagonal of a matrix, or of each matrix in a stack."""
    return np.einsum("...aa->...a", samples)


def group_average(value: Any, generators: Sequence[Any], image: Callable[[Any, Any], Any]) -> Any:
    """Average an array over a group, by projecting on one generator after another until it no longer changes."""
    for _ in range(200):
        before = value
        for generator in generators:
            value = (value + image(value, generator)) / 2
        if abs(value - before).max() <= 1e-16 * abs(before).max():
            break
    return value
