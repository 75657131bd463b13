"""The determinants that excitations need, which are not those of the ground state.

A few operators applied to the ground state give the seeds. A space is good for them if it holds the seeds and the
correction vector (H - E + w)^-1 b, where b is the combination of seeds that matters and w a low frequency. What
counts is its derivative in w, which gives the slope of Sigma and so Z.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.selected_ci.determinants import apply, index_of
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Matrix, above, times
from triqs_vca.engines.selected_ci.states import SMALLEST_DENOMINATOR, heaviest, merged, onto
from triqs_vca.numerics.linalg import Array

Seed = tuple[Array, Array]
"""The determinants and amplitudes of a vector of norm one or less."""

_SEED_WEIGHT = 0.005
"""The weight of each seed beside the normalised correction vector."""

_RESIDUAL, _MOST_STEPS = 0.03, 50
"""A correction vector only ranks determinants, so it may be rough."""


class CorrectionVectors(NamedTuple):
    """The correction vectors (H - E + shifts[k])^-1 sum_j seed_j mixing[j, k], for each k.

    For a real shift the derivative by it is wanted, and for a complex one the vector itself.

    Attributes:
        shares: The squared norm that each gets. Without them, the mixing gives all of them together the norm one.
    """

    mixing: Array
    shifts: Array
    shares: Array | None = None


def shifted(matrix: Matrix, energy: float) -> Matrix:
    """Return matrix - energy."""
    return matrix._replace(diagonal=matrix.diagonal - energy)


def _conjugate_gradients(matrix: Matrix, right: Array, preconditioner: Array) -> Array:
    """Return a rough solution of matrix x = right. For a symmetric matrix this is van der Vorst's COCG."""
    solution, residual, direction = np.zeros_like(right), right.copy(), right * preconditioner
    first = error = matrix.bra(residual) @ direction
    for _ in range(_MOST_STEPS):
        image = times(matrix, direction)
        curvature = matrix.bra(direction) @ image
        if abs(error) <= _RESIDUAL**2 * abs(first) or (matrix.is_hermitian and curvature.real <= 0):
            break
        solution += error / curvature * direction
        residual -= error / curvature * image
        smoothed, before = residual * preconditioner, error
        error = matrix.bra(residual) @ smoothed
        direction = smoothed + error / before * direction
    return solution


class Excitations:
    """The seeds that some operators make from a ground state of the given energy, all in one sector."""

    def __init__(self, hamiltonian: Hamiltonian, energy: float, seeds: Sequence[Seed]) -> None:
        self.hamiltonian, self.energy, self.seeds = hamiltonian, energy, seeds

    def within(self, space: Array) -> tuple[Matrix, list[Array]]:
        """Return H - E and the seeds in a list of determinants."""
        index = index_of(space)
        matrix = shifted(self.hamiltonian.matrix(space, index), self.energy)
        return matrix, [onto(index, len(space), *seed) for seed in self.seeds]

    def _corrections(self, matrix: Matrix, seeds: Sequence[Array], target: CorrectionVectors) -> Iterator[Array]:
        """Yield each correction vector, or its derivative."""
        floor = SMALLEST_DENOMINATOR * self.hamiltonian.model.coupling
        for k, (column, shift) in enumerate(zip(target.mixing.T, target.shifts)):
            own = shifted(matrix, -shift)
            # Among the diagonal elements there is a resonance, which the rest of H spreads out.
            inverse = 1 / (own.diagonal + 1j * (shift.imag - 2 * floor) if shift.imag else above(own.diagonal, floor))
            plain = _conjugate_gradients(own, np.asarray(sum(f * seed for f, seed in zip(column, seeds))), inverse)
            vector = plain if shift.imag else _conjugate_gradients(own, plain, inverse)
            norm = np.linalg.norm(plain) if target.shares is None else np.sqrt(target.shares[k])
            yield vector * (norm / (np.linalg.norm(vector) or 1.0))

    def slopes(self, space: Array, target: CorrectionVectors) -> list[Array]:
        """Return those derivatives in a space."""
        vectors = self._corrections(*self.within(space), target)
        return list(islice(vectors, int(np.sum(target.shifts.imag == 0))))

    def _reselected(self, space: Array, support: Seed, target: CorrectionVectors, size: int) -> Array:
        unit, (matrix, seeds) = self.hamiltonian.model.coupling, self.within(space)
        weights = _SEED_WEIGHT * sum((np.abs(seed) ** 2 for seed in seeds), np.zeros(len(space)))
        weights += sum(np.abs(slope) ** 2 for slope in self._corrections(matrix, seeds, target))
        del matrix, seeds
        # Terms that cannot lift a determinant to the smallest amplitudes that will be kept are skipped.
        small = np.sqrt(np.partition(weights, len(space) // 5)[len(space) // 5]) * min(1.0, len(space) / size)
        new, squares = apply(self.hamiltonian.moves, space, np.sqrt(weights), unit * small, True, False)
        distance = np.abs(above(self.hamiltonian.diagonal(new) - self.energy + target.shifts[0], unit / 2))
        outside = squares / distance**2
        # The seeds' own weights are small, and cannot lift a determinant from far down the list.
        likely = np.argpartition(outside, -size)[-size:] if len(new) > size else slice(None)
        notable = support[1] > small**2 / 10
        parts = [(space, weights), (new[likely], outside[likely]), (support[0][notable], support[1][notable])]
        return heaviest(*merged(parts), size)

    def select(self, space: Array | None, target: CorrectionVectors | None, sizes: Sequence[int]) -> Array:
        """Return a space that has grown through the given sizes, from an earlier one or from the seeds alone.

        Without a target the seeds themselves are taken as the correction vectors.
        """
        support = merged([(determinants, _SEED_WEIGHT * np.abs(values) ** 2) for determinants, values in self.seeds])
        if not len(support[0]):
            return support[0]
        if space is None or not len(space):
            space = heaviest(*support, sizes[0])
        unit = self.hamiltonian.model.coupling
        target = target or CorrectionVectors(unit * np.ones((len(self.seeds), 1)), np.array([unit]))
        for size in sizes:
            space = self._reselected(space, support, target, size)
        while len(space) < sizes[-1]:  # A small sector is filled completely.
            before, space = len(space), self._reselected(space, support, target, sizes[-1])
            if len(space) <= before:
                break
        return space
