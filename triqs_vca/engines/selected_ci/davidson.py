"""Davidson's method for the lowest eigenstates of H in a list of determinants.

H is diagonalised in a small orthonormal basis. Each step takes the approximate eigenstate v with the largest residual
r = (H - E) v, and adds r / (diag H - E) to the basis.
"""

import numpy as np

from triqs_vca.engines.selected_ci.hamiltonian import Matrix, at_least, times
from triqs_vca.numerics.linalg import Array, dagger, symmetric_root

SMALLEST_DENOMINATOR = 0.1
"""The least <D|H|D> - E that is divided by, in units of the hybridization. It keeps perturbation theory finite for a
determinant D as low as the state."""

_MOST_STEPS = 1000
"""The iteration gives up after so many steps, and says that it has not converged."""

_BASIS = 8
"""The basis has room for so many vectors, and two more for each state that is wanted. When it is full, it restarts."""

_WELL_ORTHOGONAL = 0.1
"""Gram-Schmidt is repeated if it leaves less than this of a unit vector, since round-off then spoils what is left."""

_LINEARLY_DEPENDENT = 1e-12
"""If Gram-Schmidt leaves no more than this of a unit vector, the rest is round-off, and noise takes its place."""


def noise(count: int, length: int) -> Array:
    """Return `count` random vectors as rows. They have no symmetry, and are the same at every call."""
    return np.random.default_rng(count).normal(size=(count, length))


def _norm(vector: Array) -> float:
    """Return the Euclidean norm of a real or complex vector."""
    return np.vdot(vector, vector).real ** 0.5


class _Subspace:
    """The orthonormal basis of Davidson's method, and H projected on it.

    The arrays are allocated once, and only their first `size` entries along the basis are in use.

    Attributes:
        size: The number of basis vectors b_n.
        room: The most that there can be.
        basis: The b_n as rows.
        images: The H b_n as rows.
        projected: The matrix b_m^dagger H b_n.
        overlaps: The overlap of each starting vector with each b_n, if H is not Hermitian.
    """

    def __init__(self, matrix: Matrix, start: Array) -> None:
        n_states, length = start.shape
        dtype = matrix.values.dtype
        self.matrix = matrix
        self.start = start
        self.size = 0
        self.room = min(_BASIS + 2 * n_states, length)
        self.basis, self.images = np.empty((2, self.room, length), dtype)
        self.projected = np.zeros((self.room, self.room), dtype)
        self.overlaps = np.zeros((n_states, self.room), dtype)

    def add(self, vector: Array) -> None:
        """Extend the basis by the part of a vector that is orthogonal to it, or by noise if there is no such part."""
        n = self.size
        known = self.basis[:n]
        while True:  # Gram-Schmidt, repeated if much was removed.
            norm = _norm(vector)
            if not np.isfinite(norm):
                raise FloatingPointError("A vector of Davidson's method is not finite.")
            vector = noise(n + 1, len(vector))[-1] if norm == 0 else vector / norm
            vector = vector - (known @ vector.conj()).conj() @ known
            norm = _norm(vector)
            if norm > _WELL_ORTHOGONAL:
                break
            if norm <= _LINEARLY_DEPENDENT:
                vector = np.zeros_like(vector)

        self.basis[n] = vector / norm
        self.images[n] = times(self.matrix, self.basis[n])
        self.size = n + 1

        if self.matrix.is_hermitian:
            self.projected[n, : n + 1] = self.basis[: n + 1] @ self.images[n].conj()
            self.projected[:n, n] = self.projected[n, :n].conj()
        else:
            self.projected[n, : n + 1] = self.images[: n + 1] @ self.basis[n].conj()
            self.projected[:n, n] = (known @ self.images[n].conj()).conj()
            self.overlaps[:, n] = self.start.conj() @ self.basis[n]

    def ritz_pairs(self) -> tuple[Array, Array]:
        """Return the eigenvalues of H in the basis, and the coefficients of its eigenvectors as columns.

        The lowest come first, or if H is not Hermitian those that are most like the starting vectors.
        """
        projected = self.projected[: self.size, : self.size]
        if self.matrix.is_hermitian:
            return np.linalg.eigh(projected)
        energies, coefficients = np.linalg.eig(projected)
        likeness = np.linalg.norm(self.overlaps[:, : self.size] @ coefficients, axis=0)
        order = np.argsort(-likeness)
        return energies[order], coefficients[:, order]

    def restart(self, best: Array, previous: Array) -> Array:
        """Shrink a full basis to the span of some vectors, and return the new basis as columns in the old one.

        Args:
            best: The coefficients of this step's best eigenvectors, as columns.
            previous: The coefficients of the last step's eigenvectors, in the shorter basis of that step.
        """
        padding = np.zeros((self.size - len(previous), previous.shape[1]))
        padded = np.vstack([previous, padding])
        kept, _ = np.linalg.qr(np.hstack([best, padded]))

        n = kept.shape[1]
        self.basis[:n] = kept.T @ self.basis
        self.images[:n] = kept.T @ self.images
        self.overlaps[:, :n] = self.overlaps @ kept
        self.projected[:n, :n] = dagger(kept) @ self.projected @ kept
        self.size = n
        return kept


def lowest_states(matrix: Matrix, start: Array, unit: float, residual: float) -> tuple[Array, Array, bool]:
    """Return the lowest eigenvalues, their eigenvectors as rows, and whether they have converged.

    A complex symmetric H can have false states further down. For it, the states returned are those that continue the
    `start`, and they are normalised to v^T v = 1.

    Args:
        matrix: H.
        start: A first guess for each state that is wanted, as rows.
        unit: The hybridization.
        residual: The largest |(H - E) state|, in that unit.
    """
    n_states, length = start.shape
    subspace = _Subspace(matrix, start)
    for guess in start:
        subspace.add(guess)

    previous = np.zeros((0, n_states))
    for step in range(_MOST_STEPS):
        all_energies, all_coefficients = subspace.ritz_pairs()
        energies = all_energies[:n_states]
        coefficients = all_coefficients[:, :n_states]
        vectors = coefficients.T @ subspace.basis[: subspace.size]
        residuals = coefficients.T @ subspace.images[: subspace.size] - energies[:, None] * vectors

        error, worst = max(zip(map(_norm, residuals), range(n_states)))
        out_of_steps = step == _MOST_STEPS - 1
        if error <= residual * unit or subspace.size == length or out_of_steps:
            break

        if subspace.size == subspace.room:  # Restart from the best states, the next one, and the last step's.
            kept = subspace.restart(all_coefficients[:, : n_states + 1], previous)
            coefficients = dagger(kept) @ coefficients
        previous = coefficients

        denominators = at_least(matrix.diagonal - energies[worst], SMALLEST_DENOMINATOR * unit)
        subspace.add(residuals[worst] / denominators)

    if not matrix.is_hermitian:
        vectors = np.linalg.solve(symmetric_root(vectors @ vectors.T), vectors)
    return energies, vectors, not out_of_steps
