"""The determinants that excitations need, which are not those of the ground state.

A few operators applied to the ground state give the seeds. A space is good for them if it holds the seeds and the
correction vector (H - E + w)^-1 b, where b is the combination of seeds that matters and w a low frequency. What
counts is its derivative in w, which gives the slope of Sigma and so Z.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.selected_ci.davidson import SMALLEST_DENOMINATOR
from triqs_vca.engines.selected_ci.determinants import apply
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Matrix, at_least, times
from triqs_vca.engines.selected_ci.hash_tables import index_of
from triqs_vca.engines.selected_ci.merging import SparseVector, merged
from triqs_vca.engines.selected_ci.states import heaviest, onto
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

_SEED_WEIGHT = 0.005
"""The weight of each seed beside the normalised correction vector."""

_RESIDUAL = 0.05
"""The relative residual of a correction vector. It only ranks determinants, so it may be rough."""

_MOST_STEPS = 50
"""The most conjugate-gradient steps for a correction vector, which is used whether or not it has converged."""

_LIGHT_ONE_IN = 5
"""The smallest amplitudes that will be kept are judged by the lightest determinants of a space: one in so many."""

_SKIPPED = 2
"""A term of H x vector is skipped below this multiple of (hybridization x the smallest amplitude that will be kept).
Most determinants outside lie several hybridizations up, so it could not bring one in."""

_NOTABLE_RATIO = 10
"""A determinant of the seeds is a candidate unless its weight is this many times below the smallest that will be kept.
The seeds' own weights are small, and cannot lift a determinant from far down the list."""

_SMALLEST_DISTANCE = 0.5
"""The least real part of the energy denominator of a determinant outside the space, in units of the hybridization."""


class CorrectionVectors(NamedTuple):
    """The correction vectors that a space is selected for: (H - E + shifts[k])^-1 sum_j seed_j mixing[j, k].

    For a real shift the derivative by it is wanted, unless `slopes` is false; for a complex one the vector itself.

    Attributes:
        mixing: The combination of seeds for each vector k, as columns.
        shifts: The frequency of each. The real ones come first.
        shares: The squared norm that each gets. Without them, the mixing gives all of them together the norm one.
        slopes: Whether Z matters. At T > 0 it does not.
    """

    mixing: Array
    shifts: Array
    shares: Array | None = None
    slopes: bool = True


@compiled()
def _product(matrix: Matrix, left: Array, right: Array) -> Any:
    """Return left^dagger right, or left^T right if the matrix is complex symmetric."""
    total = 0 * left[0] * right[0]
    for k in range(len(left)):
        total += (left[k].conjugate() if matrix.is_hermitian else left[k]) * right[k]
    return total


@compiled()
def _conjugate_gradients(matrix: Matrix, right_side: Array, preconditioner: Array) -> Array:
    """Return a rough solution x of matrix @ x = right_side, by conjugate gradients with a diagonal preconditioner.

    For a complex symmetric matrix this is van der Vorst's COCG. For a Hermitian one, the iteration ends early if the
    matrix turns out not to be positive.
    """
    solution = np.zeros_like(right_side)
    residual = right_side.copy()
    preconditioned = np.empty_like(right_side)
    for k in range(len(residual)):
        preconditioned[k] = residual[k] * preconditioner[k]
    direction = preconditioned.copy()
    error = _product(matrix, residual, preconditioned)  # The squared residual, weighted with the preconditioner.
    tolerance = _RESIDUAL**2 * abs(error)
    for _ in range(_MOST_STEPS):
        if abs(error) <= tolerance:
            break
        image = times(matrix, direction)
        curvature = _product(matrix, direction, image)
        if matrix.is_hermitian and curvature.real <= 0:
            break

        step = error / curvature
        for k in range(len(residual)):
            solution[k] += step * direction[k]
            residual[k] -= step * image[k]
            preconditioned[k] = residual[k] * preconditioner[k]

        previous_error = error
        error = _product(matrix, residual, preconditioned)
        ratio = error / previous_error
        for k in range(len(residual)):
            direction[k] = preconditioned[k] + ratio * direction[k]
    return solution


def _correction_vector(matrix: Matrix, source: Array, shift: complex, floor: float, slope: bool) -> tuple[Array, Array]:
    """Return the correction vector x = (matrix + shift)^-1 source, and the vector that determinants are selected for.

    With `slope` and a real shift, the second is (matrix + shift)^-1 x, which is minus the derivative of x by the shift.
    Otherwise it is x again. The denominators of the preconditioner are kept away from zero on the scale of `floor`.
    """
    shifted = matrix.minus(-shift)
    if shift.imag != 0:
        # Among the diagonal elements there is a resonance, which the rest of H spreads out.
        broadened = shifted.diagonal + 1j * (shift.imag - 2 * floor)
        vector = _conjugate_gradients(shifted, source, 1 / broadened)
        return vector, vector

    preconditioner = 1 / at_least(shifted.diagonal, floor)
    vector = _conjugate_gradients(shifted, source, preconditioner)
    return vector, _conjugate_gradients(shifted, vector, preconditioner) if slope else vector


class ExcitationSeeds:
    """The vectors that some operators make from one ground state, and the selection of determinants for their spectrum.

    Attributes:
        hamiltonian: H.
        energy: The energy E of the ground state.
        seeds: The vectors, all in one sector and each of norm one or less.
    """

    def __init__(self, hamiltonian: Hamiltonian, energy: float, seeds: Sequence[SparseVector]) -> None:
        self.hamiltonian = hamiltonian
        self.energy = energy
        self.seeds = seeds

    def within(self, space: Array) -> tuple[Matrix, list[Array]]:
        """Return H - E and the seeds, both projected on an ascending list of determinants."""
        index = index_of(space)
        matrix = self.hamiltonian.matrix(space, index).minus(self.energy)
        seeds = [onto(index, len(space), determinants, amplitudes) for determinants, amplitudes in self.seeds]
        return matrix, seeds

    def _seed_weights(self, determinants: Array, squares: Array) -> Array:
        """Return the weights that determinants get for their squared amplitudes in the seeds.

        q is large where it has made a fast boson's quanta, but these respond less by as much.
        """
        model = self.hamiltonian.model
        if not model.quanta:
            return _SEED_WEIGHT * squares
        return _SEED_WEIGHT * squares / (1 + (model.quanta.energies(determinants) / model.reference.scale) ** 2)

    def _target_vectors(self, matrix: Matrix, seeds: Sequence[Array], target: CorrectionVectors) -> Iterator[Array]:
        """Yield each correction vector or its derivative, given H - E and the seeds within a space.

        Each is scaled to its share if the target has shares, and else to the norm of the correction vector itself.
        """
        floor = SMALLEST_DENOMINATOR * self.hamiltonian.model.coupling
        for k, (coefficients, shift) in enumerate(zip(target.mixing.T, target.shifts)):
            source = np.asarray(sum(coefficient * seed for coefficient, seed in zip(coefficients, seeds)))
            correction, wanted = _correction_vector(matrix, source, shift, floor, target.slopes)

            new_norm = np.linalg.norm(correction) if target.shares is None else np.sqrt(target.shares[k])
            norm = np.linalg.norm(wanted)
            yield wanted if norm == 0 else wanted * (new_norm / norm)

    def slopes(self, space: Array, target: CorrectionVectors) -> list[Array]:
        """Return the derivatives of the correction vectors with a real shift, within a space and up to a factor."""
        matrix, seeds = self.within(space)
        n_real_shifts = int(np.sum(target.shifts.imag == 0))
        return list(islice(self._target_vectors(matrix, seeds, target), n_real_shifts))

    def _weights_inside(self, space: Array, target: CorrectionVectors) -> Array:
        """Return each determinant's squared amplitudes in the target's vectors, plus a little of those in the seeds."""
        matrix, seeds = self.within(space)
        in_seeds = sum((np.abs(seed) ** 2 for seed in seeds), np.zeros(len(space)))
        in_target = sum(np.abs(vector) ** 2 for vector in self._target_vectors(matrix, seeds, target))
        return self._seed_weights(space, in_seeds) + in_target

    def _weights_outside(self, space: Array, weights: Array, shift: complex, cut: float) -> tuple[Array, Array]:
        """Return the determinants D' that H reaches from a space, and an estimate of their weights.

        The estimate is sum_D |<D'|H|D>|^2 weight_D / |<D'|H|D'> - E + shift|^2: first-order perturbation theory without
        interference. Terms with |<D'|H|D>| sqrt(weight_D) below the `cut` are skipped.
        """
        hamiltonian = self.hamiltonian
        outside, squares = apply(hamiltonian.off_diagonal, space, np.sqrt(weights), cut, outside=True, coherent=False)
        floor = _SMALLEST_DISTANCE * hamiltonian.model.coupling
        distances = np.abs(at_least(hamiltonian.diagonal(outside) - self.energy + shift, floor))
        return outside, squares / distances**2

    def _reselected(self, space: Array, in_seeds: tuple[Array, Array], target: CorrectionVectors, size: int) -> Array:
        """Return the `size` heaviest of the determinants that are in a space, next to it, or in the seeds.

        `in_seeds` lists all determinants of the seeds, and the weights that the seeds give them.
        """
        weights = self._weights_inside(space, target)

        # Terms that cannot lift a determinant to the smallest amplitudes that will be kept are skipped.
        rank = len(space) // _LIGHT_ONE_IN
        light_amplitude = np.sqrt(np.partition(weights, rank)[rank])
        smallest_kept = light_amplitude * min(1.0, len(space) / size)
        cut = _SKIPPED * self.hamiltonian.model.coupling * smallest_kept

        outside, outside_weights = self._weights_outside(space, weights, target.shifts[0], cut)
        if len(outside) > size:
            likely = np.argpartition(outside_weights, -size)[-size:]
            outside = outside[likely]
            outside_weights = outside_weights[likely]

        seed_determinants, seed_weights = in_seeds
        is_notable = seed_weights > smallest_kept**2 / _NOTABLE_RATIO
        notable = (seed_determinants[is_notable], seed_weights[is_notable])

        candidates, total_weights = merged([(space, weights), (outside, outside_weights), notable])
        return heaviest(candidates, total_weights, size)

    def select(self, space: Array | None, target: CorrectionVectors | None, sizes: Sequence[int]) -> Array:
        """Return the determinants for these excitations, in ascending order. There are none if all seeds vanish.

        Args:
            space: An earlier selection to start from. Without one, the seeds' heaviest determinants are the start.
            target: What the space must hold. Without one, that is the correction vector of the sum of the seeds, with
                the hybridization as its shift.
            sizes: The number of determinants after each round of selection.
        """
        in_seeds = merged([(own, self._seed_weights(own, np.abs(values) ** 2)) for own, values in self.seeds])
        seed_determinants, seed_weights = in_seeds
        if len(seed_determinants) == 0:
            return seed_determinants

        if space is None or len(space) == 0:
            space = heaviest(seed_determinants, seed_weights, sizes[0])
        if target is None:
            unit = self.hamiltonian.model.coupling
            target = CorrectionVectors(mixing=unit * np.ones((len(self.seeds), 1)), shifts=np.array([unit]))

        for size in sizes:
            space = self._reselected(space, in_seeds, target, size)
        while len(space) < sizes[-1]:  # A small sector is filled completely.
            length_before = len(space)
            space = self._reselected(space, in_seeds, target, sizes[-1])
            if len(space) <= length_before:
                break
        return space
