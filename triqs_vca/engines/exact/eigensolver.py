"""The lowest state of one sector, by preconditioned conjugate gradients on the Rayleigh quotient.

In the bath's eigenbasis the diagonal carries most of the many-body bandwidth. Dividing by it
removes that width from the condition number, and four vectors suffice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.compiled import compiled, steps_between_interrupts
from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.engines.exact.kernel import Tables, combine, fill_with_noise, multiply, new_vectors, precondition
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.linalg import Array, largest

WORK_VECTORS = 4
_STATE, _RESIDUAL = 0, 1

_TOLERANCE = 1e-11
"""Residual, relative to the energy scale. A state's error is this over the gap, which may be 1e-6."""

_RULED_OUT = 0.01
"""A state whose residual is this fraction of its distance to an energy holds at most 1e-4 of anything below."""

_MOST_STEPS = 100_000


class State(NamedTuple):
    sector: Sector
    energy: float
    vector: Array
    converged: bool


@compiled()
def _project(h: Tables, vectors: Array, slot: int, squared_norm: float, overlaps: Array) -> float:
    """Remove from one vector the known states, which follow the work vectors; return its new norm."""
    for known in range(len(overlaps)):
        factors = np.ones(2, vectors.dtype)
        factors[1] = -overlaps[known]
        combine(h, vectors, np.array([slot, WORK_VECTORS + known]), factors, np.zeros(0, np.int64))
        squared_norm -= abs(overlaps[known]) ** 2
    return np.sqrt(max(squared_norm, 0.0))


@compiled()
def _descend(
    h: Tables, vectors: Array, progress: Array, floor: float, tolerance: float, ceiling: float, steps: int
) -> bool:
    """Take up to `steps` steps; return whether the state has converged or is ruled out.

    `progress` carries the recurrence from one call to the next: the energy, its last change,
    <p|H - E|p> and <x|p>, for the state x and the last direction p.
    """
    energy, drift, curvature, along = progress[0].real, progress[1].real, progress[2].real, progress[3]
    x, r, p, hp = np.arange(WORK_VECTORS)
    known = np.arange(WORK_VECTORS, len(vectors))
    with_residual, with_direction = np.append(np.array([r]), known), np.append(np.array([p, r]), known)
    factors, zero = np.ones(3, vectors.dtype), vectors.dtype.type(0)
    dots = combine(h, vectors, np.array([r]), factors, with_residual)
    for _ in range(steps):
        if _project(h, vectors, r, dots[0].real, dots[1:]) <= max(tolerance, _RULED_OUT * (energy - ceiling)):
            return True
        # The preconditioned residual takes the place of H p, whose last use is this pass.
        dots = precondition(h, min(energy, floor), vectors, r, hp, np.array([hp, p, x]))
        conjugate = (drift * dots[1] - dots[0]) / curvature if curvature > 0 else zero
        factors[0], factors[1], factors[2] = conjugate, 1, -dots[2] - conjugate * along
        dots = combine(h, vectors, np.array([p, hp, x]), factors, with_direction)
        length = _project(h, vectors, p, dots[0].real, dots[2:])
        slope = dots[1].conjugate() / length
        curvature = multiply(h, energy, vectors, p, hp, 1.0, zero, np.array([p]))[0].real

        # Rotate x towards p, to the lower eigenvector of H in their plane.
        angle = np.arctan2(2 * abs(slope), curvature / length**2) / 2
        drift = np.sin(angle) ** 2 * curvature / length**2 - np.sin(2 * angle) * abs(slope)
        step = -np.sin(angle) / length * (slope / abs(slope) if slope != 0 else zero + 1)
        factors[0], factors[1], factors[2] = np.cos(angle), step, -drift
        combine(h, vectors, np.array([x, p]), factors, known[:0])
        dots = combine(h, vectors, np.array([r, hp, x]), factors, with_residual)
        energy, curvature, along = energy + drift, curvature - drift * length**2, step.conjugate() * length**2
        progress[0], progress[1], progress[2], progress[3] = energy, drift, curvature, along
    return False


def lowest_state(
    hamiltonian: Hamiltonian,
    sector: Sector,
    known: Sequence[Array] = (),
    start: Array | None = None,
    ceiling: float = np.inf,
) -> State:
    """Return the lowest state orthogonal to the `known` ones.

    The iteration stops early, with a rough vector, once the state clearly lies above `ceiling`.
    """
    h, reference = hamiltonian.tables(sector), hamiltonian.reference
    lowest = hamiltonian.lowest_diagonal(sector, h)
    coupling = largest(reference.moves.coefficients) or reference.scale
    vectors = new_vectors(WORK_VECTORS + len(known), hamiltonian.basis.space(sector).length, hamiltonian.dtype)
    state = vectors[_STATE]
    if start is None:
        fill_with_noise(h, lowest, coupling + (reference.scale if known else 0), len(known), state)
    else:
        state[:] = start
    for slot, vector in enumerate(known, WORK_VECTORS):
        vectors[slot] = vector
    for vector in 2 * list(known):  # The second pass removes the round-off of the first.
        state -= np.vdot(vector, state) * vector
    state /= np.linalg.norm(state)

    zero = hamiltonian.dtype.type(0)
    energy = multiply(h, 0.0, vectors, _STATE, _RESIDUAL, 1.0, zero, np.array([_STATE]))[0].real
    factors = np.array([1, -energy], hamiltonian.dtype)
    combine(h, vectors, np.array([_RESIDUAL, _STATE]), factors, np.zeros(0, np.int64))
    progress = np.array([energy, 0, 0, 0], hamiltonian.dtype)
    floor, steps = lowest - coupling / 10, steps_between_interrupts(len(state))
    converged = any(
        _descend(h, vectors, progress, floor, _TOLERANCE * reference.scale, ceiling, steps)
        for _ in range(_MOST_STEPS // steps)
    )
    return State(sector, float(progress[0].real), state / np.linalg.norm(state), converged)
