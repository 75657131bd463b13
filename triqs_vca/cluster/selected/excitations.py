"""The determinants that excitations need, which are not those of the ground state.

A few operators applied to the ground state give the seeds. A space is good for them if it holds the seeds and the
correction vector (H - E + w)^-1 b, where b is the combination of seeds that matters and w a low frequency. What
counts is its derivative in w, which gives the slope of Sigma and so Z.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.cluster.selected.determinants import apply, index_of
from triqs_vca.cluster.selected.hamiltonian import Hamiltonian, Matrix, times
from triqs_vca.cluster.selected.states import SMALLEST_DENOMINATOR, heaviest, merged, onto
from triqs_vca.numerics.linalg import Array

Seed = tuple[Array, Array]
"""The determinants and amplitudes of a vector of norm one or less."""

_SEED_WEIGHT = 0.005
"""The weight of each seed beside the normalised correction vector."""

_RESIDUAL, _MOST_STEPS = 0.03, 50
"""A correction vector only ranks determinants, so it may be rough."""


class Target(NamedTuple):
    """The correction vectors (H - E + shift)^-1 sum_j seed_j mixing[j, k], for each k; together they have norm one."""

    mixing: Array
    shift: float


def shifted(matrix: Matrix, energy: float) -> Matrix:
    """Return matrix - energy."""
    return matrix._replace(diagonal=matrix.diagonal - energy)


def _conjugate_gradients(matrix: Matrix, right: Array, floor: float) -> Array:
    """Return a rough solution of matrix x = right, preconditioned by the diagonal or else by `floor`."""
    inverse = 1 / np.maximum(matrix.diagonal, floor)
    solution, residual, direction = np.zeros_like(right), right.copy(), right * inverse
    first = error = np.vdot(residual, direction).real
    for _ in range(_MOST_STEPS):
        image = times(matrix, direction)
        if error <= _RESIDUAL**2 * first or (curvature := np.vdot(direction, image).real) <= 0:
            break
        solution += error / curvature * direction
        residual -= error / curvature * image
        smoothed, before = residual * inverse, error
        error = np.vdot(residual, smoothed).real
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

    def _corrections(self, matrix: Matrix, seeds: Sequence[Array], target: Target) -> Iterator[Array]:
        """Yield the derivative of each correction vector, scaled to the norm of that."""
        matrix, floor = shifted(matrix, -target.shift), SMALLEST_DENOMINATOR * self.hamiltonian.model.coupling
        for column in target.mixing.T:
            plain = _conjugate_gradients(matrix, np.asarray(sum(f * seed for f, seed in zip(column, seeds))), floor)
            slope = _conjugate_gradients(matrix, plain, floor)
            yield slope * (np.linalg.norm(plain) / (np.linalg.norm(slope) or 1.0))

    def slopes(self, space: Array, target: Target) -> list[Array]:
        """Return those in a space."""
        return list(self._corrections(*self.within(space), target))

    def _reselected(self, space: Array, support: Seed, target: Target, size: int) -> Array:
        unit, (matrix, seeds) = self.hamiltonian.model.coupling, self.within(space)
        weights = _SEED_WEIGHT * sum((np.abs(seed) ** 2 for seed in seeds), np.zeros(len(space)))
        weights += sum(np.abs(slope) ** 2 for slope in self._corrections(matrix, seeds, target))
        del matrix, seeds
        # Terms that cannot lift a determinant to the smallest amplitudes that will be kept are skipped.
        small = np.sqrt(np.partition(weights, len(space) // 5)[len(space) // 5]) * min(1.0, len(space) / size)
        new, squares = apply(self.hamiltonian.moves, space, np.sqrt(weights), unit * small, True, False)
        distance = np.maximum(self.hamiltonian.diagonal(new) - self.energy + target.shift, unit / 2)
        notable = support[1] > small**2 / 10
        parts = [(space, weights), (new, squares / distance**2), (support[0][notable], support[1][notable])]
        return heaviest(*merged(parts), size)

    def select(self, space: Array | None, target: Target | None, sizes: Sequence[int]) -> Array:
        """Return a space that has grown through the given sizes, from an earlier one or from the seeds alone.

        Without a target the seeds themselves are taken as the correction vectors.
        """
        support = merged([(determinants, _SEED_WEIGHT * np.abs(values) ** 2) for determinants, values in self.seeds])
        if not len(support[0]):
            return support[0]
        if space is None or not len(space):
            space = heaviest(*support, sizes[0])
        unit = self.hamiltonian.model.coupling
        target = target or Target(unit * np.ones((len(self.seeds), 1)), unit)
        for size in sizes:
            space = self._reselected(space, support, target, size)
        while len(space) < sizes[-1]:  # A small sector is filled completely.
            before, space = len(space), self._reselected(space, support, target, sizes[-1])
            if len(space) <= before:
                break
        return space
