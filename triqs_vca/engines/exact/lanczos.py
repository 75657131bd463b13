"""Band Lanczos: the excitations that a few operators create from a ground state."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError

from triqs_vca.engines.compiled import compiled, steps_between_interrupts
from triqs_vca.engines.exact.eigensolver import State
from triqs_vca.engines.exact.ground import degenerate_within
from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.engines.exact.kernel import Tables, combine, multiply, new_vectors
from triqs_vca.engines.projection import LanczosRun, solve_shifted
from triqs_vca.model.charges import Sector
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import ROUND_OFF, Array, largest

_TOLERANCE = 1e-6
"""Relative residual at zero frequency, where convergence is slowest. The error of G is its square."""

_EXHAUSTED = 1e-10
"""A new vector this short, relative to its source, holds only the ground state's own error."""

_MOST_STEPS = 200_000


class LowerState(Exception):
    """An excitation energy came out negative, so the state was not the ground state."""

    def __init__(self, sector: Sector) -> None:
        super().__init__(sector)
        self.sector = sector


@compiled()
def _extend(
    h: Tables, energy: float, vectors: Array, norms: Array, band: Array, counts: Array, stop: int, tiny: float
) -> None:
    """Run Ruhe's vector-by-vector recurrence until `stop` columns of the band are known.

    Lanczos vector j is row j modulo the number of rows, divided by its norm. `counts` holds how
    many vectors have been multiplied and how many have been made.
    """
    ring, width = len(vectors), len(vectors) // 2
    slots, factors = np.zeros(ring + 1, np.int64), np.zeros(ring + 1, vectors.dtype)
    done, made = counts
    while done < min(stop, made):
        source, target, pending = done % ring, made % ring, np.arange(done, made) % ring
        keep, terms = vectors.dtype.type(0), 1
        slots[0], factors[0] = target, 1
        for old in range(max(0, done - width), done):
            element = band[old, done - old].conjugate() / norms[old % ring]
            if old % ring == target:
                keep = -element
            elif element != 0:
                slots[terms], factors[terms] = old % ring, -element
                terms += 1
        overlaps = multiply(h, energy, vectors, source, target, 1 / norms[source], keep, pending)
        for _ in range(3):  # Gram-Schmidt, repeated while the new vector still overlaps its neighbours
            for k, slot in enumerate(pending):
                element = (overlaps[k] if k else overlaps[k].real) / norms[slot]
                band[done, k] += element
                slots[terms], factors[terms] = slot, -element / norms[slot]
                terms += 1
            overlaps = combine(h, vectors, slots[:terms], factors, np.append(pending, target))
            norm, terms, left = np.sqrt(overlaps[-1].real), 1, 0.0
            for k, slot in enumerate(pending):
                left = max(left, abs(overlaps[k] if k else overlaps[k].real) / norms[slot])
            if left <= ROUND_OFF * norm:
                break
        if norm > tiny:
            band[done, made - done] = norms[target] = norm
            made += 1
        done += 1
    counts[0], counts[1] = done, made


def _starting_vectors(
    hamiltonian: Hamiltonian, state: State, operators: Sequence[Terms], sector: Sector, excluded: Sequence[Array]
) -> tuple[Array, Array]:
    """Return the ring of Lanczos vectors, its first rows orthonormal, and each operator's vector in them."""
    vectors = new_vectors(2 * len(operators), hamiltonian.basis.space(sector).length, hamiltonian.dtype)
    start = np.zeros((len(operators), len(operators)), hamiltonian.dtype)
    rank = 0
    for column, operator in enumerate(operators):
        new = vectors[rank]
        hamiltonian.apply(operator, state.sector, sector, state.vector, new)
        for vector in excluded:
            new -= np.vdot(vector, new) * vector
        for _ in range(2 if rank else 0):  # The second pass removes the round-off of the first.
            overlaps = np.array([np.vdot(old, new) for old in vectors[:rank]])
            start[:rank, column] += overlaps
            new -= overlaps @ vectors[:rank]
        norm = np.linalg.norm(new)
        if norm > _EXHAUSTED * largest(operator.coefficients):
            new /= norm
            start[rank, column] = norm
            rank += 1
        else:
            new[:] = 0
    return vectors[: 2 * rank], start[:rank]


def _residual(band: Array, shift: float) -> float:
    """Return the largest residual of (H - E + shift) x = starting vector."""
    width, steps = len(band) - 1, band.shape[1]
    x = solve_shifted(band, shift, np.eye(steps, width, dtype=band.dtype))
    beyond = [
        sum(band[k, steps + row - k] * x[steps + row - k] for k in range(row + 1, width + 1)) for row in range(width)
    ]
    return largest(np.array(beyond))


def excitations(
    hamiltonian: Hamiltonian, state: State, operators: Sequence[Terms], depth: int, orthogonal_to: Sequence[Array] = ()
) -> LanczosRun | None:
    """Return the spectrum of the operators acting on a state, or None if they all annihilate it.

    The run lasts until the lowest frequencies have converged, and at least `depth` steps. Any states
    `orthogonal_to` are left out.

    Raises:
        LowerState: If the sector that the operators lead to has a state below this one.
    """
    sector = hamiltonian.reached(state.sector, operators[0].monomials[0])
    dimension, scale = hamiltonian.basis.space(sector).dimension, hamiltonian.reference.scale
    if dimension == 0:
        return None
    vectors, start = _starting_vectors(hamiltonian, state, operators, sector, orthogonal_to)
    width = len(start)
    if width == 0:
        return None
    if dimension <= 4 * depth:  # The whole spectrum is within reach, but converged states recur.
        depth = 4 * min(depth, dimension)
    h, norms, counts = hamiltonian.tables(sector), np.ones(2 * width), np.array([0, width])
    band, stop = np.zeros((0, width + 1), vectors.dtype), max(depth, 8 * width)
    while True:
        band = np.vstack([band, np.zeros((stop - len(band), width + 1), band.dtype)])
        while counts[0] < min(stop, counts[1]):
            pause = min(stop, counts[0] + steps_between_interrupts(vectors.shape[1]))
            _extend(h, state.energy, vectors, norms, band, counts, pause, _EXHAUSTED * scale)
        known = band[: counts[0]].T
        try:
            converged = _residual(known, 2 * degenerate_within(hamiltonian.reference)) <= _TOLERANCE
        except LinAlgError:
            raise LowerState(sector) from None
        if converged or stop >= _MOST_STEPS:
            return LanczosRun(known, start, converged)
        stop += max(2 * width, stop // 12, 200_000 // vectors.shape[1])
