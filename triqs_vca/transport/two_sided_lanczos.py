"""Elements <left| (z - L)^-1 |probe> of the resolvent of a matrix that is not Hermitian."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg.blas import zaxpy

from triqs_vca.numerics.linalg import Array

_STEPS_BETWEEN_RESULTS = 20
"""A result is offered after so many further steps. Evaluating it then costs little beside them."""

_EXHAUSTED = 1e-12
"""The Krylov space has closed if only this share of a new vector lies outside it."""


@dataclass(frozen=True, eq=False)
class Resolvent:
    """The matrix in the basis of Lanczos's left vectors: <k| L = behind_(k-1) <k-1| + diagonal_k <k| + ahead_k <k+1|.

    Attributes:
        recurrence: A row (diagonal, ahead, behind) for each vector.
        overlaps: A row of <k|probe> for each vector.
        is_exact: Whether the Krylov space has closed.
    """

    recurrence: Array
    overlaps: Array
    is_exact: bool

    def __call__(self, z: Array) -> Array:
        """Return <left| (z - L)^-1 |probe> as a continued fraction, with a row for each probe."""
        fraction = np.zeros(len(z), complex)
        elements = np.zeros((self.overlaps.shape[1], len(z)), complex)
        for (diagonal, ahead, behind), overlaps in zip(self.recurrence[::-1], self.overlaps[::-1]):
            fraction = 1 / (z - diagonal - ahead * behind * fraction)
            elements = (overlaps[:, None] + ahead * elements) * fraction
        return elements


def resolvents(L: sparse.csr_array, left: Array, probes: Array, most_steps: int) -> Iterator[Resolvent]:
    """Yield ever better resolvents. The first row of `probes` starts the right vectors, and <left|it> must be one.

    Only the last two vectors of each side are kept. No vector is conjugated: the left ones are rows.
    """
    transposed = L.T
    right = probes[0]
    left_before = np.zeros_like(left)
    right_before = np.zeros_like(right)
    ahead = behind = 0j
    recurrence = []
    overlaps = []
    for step in range(1, most_steps + 1):
        overlaps.append(probes @ left)
        new_left = transposed @ left
        new_right = L @ right
        full_length = np.sqrt(np.vdot(new_left, new_left).real)
        new_left = zaxpy(left_before, new_left, a=-behind)
        new_right = zaxpy(right_before, new_right, a=-ahead)
        diagonal = new_left @ right
        new_left = zaxpy(left, new_left, a=-diagonal)
        new_right = zaxpy(right, new_right, a=-diagonal)

        ahead = np.sqrt(np.vdot(new_left, new_left).real)
        is_exact = abs(ahead) <= _EXHAUSTED * full_length
        behind = 0j if is_exact else new_left @ new_right / ahead
        recurrence.append((diagonal, ahead, behind))
        if not behind or step % _STEPS_BETWEEN_RESULTS == 0:
            yield Resolvent(np.array(recurrence), np.array(overlaps), is_exact)
        if not behind:
            return
        left_before = left
        right_before = right
        left = new_left * (1 / ahead)
        right = new_right * (1 / behind)
