"""Davidson's method for many rough eigenstates at once, or for one that is kept apart from known others.

Unlike `davidson.py`, each step adds the corrections of all states together, and H must be Hermitian.
"""

from collections.abc import Callable

import numpy as np

from triqs_vca.numerics.linalg import Array, dagger

_DENSE = 60
"""A matrix of up to this size is diagonalised whole, and so is one that has few more rows than wanted states."""

_SPARE = 8
"""The basis has room for so many vectors, and three more for each state that is wanted."""

_DEPENDENT = 1e-7
"""A combination of new unit vectors whose squared norm is below this adds nothing to the basis."""

_MOST_STEPS = 200
"""The iteration gives up after so many steps, and says that it has not converged."""


def _orthonormal_rest(new: Array, basis: Array) -> Array:
    """Return orthonormal rows that span the part of the rows `new` that is orthogonal to the rows of the basis."""
    new = new / np.linalg.norm(new, axis=1, keepdims=True).clip(np.finfo(float).tiny)
    for _ in range(2):  # A second pass removes the round-off that the first has amplified.
        new = new - (new.conj() @ basis.T).conj() @ basis
        squares, directions = np.linalg.eigh(new.conj() @ new.T)
        kept = squares > _DEPENDENT
        new = (directions[:, kept] / np.sqrt(squares[kept])).T @ new
        if squares[kept].min(initial=1.0) > np.sqrt(_DEPENDENT):
            break
    return new


def many_lowest_states(
    multiply: Callable[[Array], Array], diagonal: Array, start: Array, floor: float, residual: float
) -> tuple[Array, Array, bool]:
    """Return the lowest eigenvalues, their eigenvectors as rows, and whether they have converged.

    Args:
        multiply: Gives H times each row of an array.
        diagonal: The diagonal of H.
        start: A first guess for each state that is wanted, as rows. Those that depend on others are dropped.
        floor: The least diag H - E that a residual is divided by.
        residual: The largest |(H - E) state|.
    """
    n_states, length = start.shape
    room = _SPARE + 3 * n_states
    if length <= max(_DENSE, room + n_states):
        energies, columns = np.linalg.eigh(multiply(np.eye(length, dtype=start.dtype)).T)
        return energies[:n_states], np.ascontiguousarray(columns.T[:n_states]), True

    basis, images = np.empty((2, room, length), start.dtype)
    projected = np.zeros((room, room), start.dtype)
    previous = np.zeros((0, n_states))
    size = 0
    new = start
    for _ in range(_MOST_STEPS):
        new = _orthonormal_rest(new, basis[:size])
        added = slice(size, size + len(new))
        size = added.stop
        basis[added] = new
        images[added] = multiply(new)
        projected[added, :size] = images[added].conj() @ basis[:size].T

        all_energies, all_coefficients = np.linalg.eigh(projected[:size, :size], UPLO="L")
        n_states = min(n_states, size)
        energies = all_energies[:n_states]
        coefficients = all_coefficients[:, :n_states]
        vectors = coefficients.T @ basis[:size]
        residuals = coefficients.T @ images[:size] - energies[:, None] * vectors
        is_open = np.linalg.norm(residuals, axis=1) > residual
        if not is_open.any():
            return energies, vectors, True

        new = residuals[is_open] / np.maximum(diagonal - energies[is_open, None], floor)
        if size + len(new) > room:  # Restart from the best states and those of the step before.
            padded = np.zeros((size, is_open.sum()), start.dtype)
            padded[: len(previous)] = previous[:, is_open]
            kept, _ = np.linalg.qr(np.hstack([coefficients, padded]))
            in_eigenbasis = dagger(all_coefficients) @ kept
            basis[: kept.shape[1]] = kept.T @ basis[:size]
            images[: kept.shape[1]] = kept.T @ images[:size]
            size = kept.shape[1]
            projected[:size, :size] = dagger(in_eigenbasis) @ (all_energies[:, None] * in_eigenbasis)
            coefficients = dagger(kept) @ coefficients
        previous = coefficients
    return energies, vectors, False
