"""The lowest state of one sector, by preconditioned conjugate gradients on the Rayleigh quotient <x|H|x> / <x|x>.

In the bath's eigenbasis the diagonal carries most of the many-body bandwidth. Dividing by it
removes that width from the condition number, and four vectors suffice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.engines.exact.kernel import Tables, combine, fill_with_noise, multiply, new_vectors, precondition
from triqs_vca.model.charges import Sector
from triqs_vca.numerics.compiled import compiled, steps_between_interrupts
from triqs_vca.numerics.linalg import Array, largest

WORK_VECTORS = 4
"""The iteration holds the state x, its residual r, the search direction p and (H - E) p, as rows in this order."""

_STATE = 0
"""The row of the state x among the work vectors."""

_RESIDUAL = 1
"""The row of the residual r = (H - E) x among the work vectors."""

_TOLERANCE = 1e-11
"""The residual at convergence, relative to the energy scale. A state's error is this over the gap, which may be
1e-6."""

_RULED_OUT = 0.01
"""A state whose residual is this fraction of its distance to an energy holds at most 1e-4 of anything below."""

_MOST_STEPS = 100_000
"""After so many steps the state is returned as it is, and marked as not converged."""

_FLOOR_DIVISOR = 10
"""The preconditioner's shift stays below the lowest diagonal element by the largest off-diagonal coefficient over this
number, so that the preconditioner is positive and finite."""


class State(NamedTuple):
    """An eigenstate of the cluster.

    Attributes:
        sector: Its conserved charges.
        energy: Its eigenvalue.
        vector: Its normalised amplitudes, in the layout of the sector's `Space`.
        converged: False if the iteration ran out of steps.
    """

    sector: Sector
    energy: float
    vector: Array
    converged: bool


@compiled()
def _project(h: Tables, vectors: Array, slot: int, squared_norm: float, overlaps: Array) -> float:
    """Make the vector v in row `slot` orthogonal to the known states, and return its new norm.

    The known states k are the rows after the work vectors. `squared_norm` is <v|v>, and `overlaps` holds the <k|v>.
    """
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
    """Take up to `steps` conjugate-gradient steps; return whether the state has converged or is ruled out.

    For the state x with the energy E, the residual r = (H - E) x and the last direction p, one step is

        z = r / (diagonal of H - min(E, floor))
        p <- z + beta p, less its part along x,    beta = -<p|H - E|z> / <p|H - E|p>
        x <- the lower eigenvector of H in the plane of x and p

    Args:
        h: The Hamiltonian.
        vectors: The work vectors, and then the known states, to which r and p are kept orthogonal.
        progress: Carries the recurrence from one call to the next: E, its last change, <p|H - E|p> and <x|p>.
        floor: An energy below all diagonal elements.
        tolerance: The norm of r at which the state has converged.
        ceiling: A state that clearly lies above this energy is ruled out.
        steps: The largest number of steps.
    """
    energy = progress[0].real
    drift = progress[1].real
    curvature = progress[2].real
    along = progress[3]
    x, r, p, hp = np.arange(WORK_VECTORS)
    known = np.arange(WORK_VECTORS, len(vectors))
    with_residual = np.append(np.array([r]), known)
    with_direction = np.append(np.array([p, r]), known)
    factors = np.ones(3, vectors.dtype)
    zero = vectors.dtype.type(0)
    dots = combine(h, vectors, np.array([r]), factors, with_residual)
    for _ in range(steps):
        residual_norm = _project(h, vectors, r, dots[0].real, dots[1:])
        if residual_norm <= max(tolerance, _RULED_OUT * (energy - ceiling)):
            return True

        # The new direction. z takes the place of (H - E) p, whose last use is this pass.
        dots = precondition(h, min(energy, floor), vectors, r, hp, np.array([hp, p, x]))
        beta = (drift * dots[1] - dots[0]) / curvature if curvature > 0 else zero
        factors[0] = beta
        factors[1] = 1
        factors[2] = -dots[2] - beta * along
        dots = combine(h, vectors, np.array([p, hp, x]), factors, with_direction)
        length = _project(h, vectors, p, dots[0].real, dots[2:])
        slope = dots[1].conjugate() / length  # <p|H|x> / |p|
        curvature = multiply(h, energy, vectors, p, hp, 1.0, zero, np.array([p]))[0].real

        # Rotate x towards p, to the lower eigenvector of H in their plane. The same factors update r.
        angle = np.arctan2(2 * abs(slope), curvature / length**2) / 2
        drift = np.sin(angle) ** 2 * curvature / length**2 - np.sin(2 * angle) * abs(slope)
        step = -np.sin(angle) / length * (slope / abs(slope) if slope != 0 else zero + 1)
        factors[0] = np.cos(angle)
        factors[1] = step
        factors[2] = -drift
        combine(h, vectors, np.array([x, p]), factors, known[:0])
        dots = combine(h, vectors, np.array([r, hp, x]), factors, with_residual)

        energy = energy + drift
        curvature = curvature - drift * length**2
        along = step.conjugate() * length**2
        progress[0] = energy
        progress[1] = drift
        progress[2] = curvature
        progress[3] = along
    return False


def _orthonormalise(vector: Array, known: Sequence[Array]) -> None:
    """Make a vector orthogonal to the orthonormal `known` ones and normalise it, in place."""
    for _ in range(2):  # The second pass removes the round-off of the first.
        for other in known:
            vector -= np.vdot(other, vector) * other
    vector /= np.linalg.norm(vector)


def _first_residual(h: Tables, vectors: Array) -> float:
    """Set the residual r = (H - E) x of the work vectors, and return E = <x|H|x>."""
    zero = vectors.dtype.type(0)
    energy = multiply(h, 0.0, vectors, _STATE, _RESIDUAL, 1.0, zero, np.array([_STATE]))[0].real
    factors = np.array([1, -energy], vectors.dtype)
    combine(h, vectors, np.array([_RESIDUAL, _STATE]), factors, np.zeros(0, np.int64))
    return energy


def lowest_state(
    hamiltonian: Hamiltonian,
    sector: Sector,
    known: Sequence[Array] = (),
    start: Array | None = None,
    ceiling: float = np.inf,
) -> State:
    """Return the lowest state of a sector that is orthogonal to the `known` ones.

    Args:
        hamiltonian: The system.
        sector: The conserved charges of the state.
        known: Orthonormal eigenvectors of that sector.
        start: A first guess. The default is reproducible noise on the configurations of low energy.
        ceiling: The iteration stops early, with a rough vector, once the state clearly lies above this energy.
    """
    h = hamiltonian.tables(sector)
    reference = hamiltonian.reference
    lowest_diagonal = hamiltonian.lowest_diagonal(sector, h)
    coupling = largest(reference.moves.coefficients)
    if coupling == 0:
        coupling = reference.scale

    length = hamiltonian.basis.space(sector).length
    vectors = new_vectors(WORK_VECTORS + len(known), length, hamiltonian.dtype)
    for slot, vector in enumerate(known, WORK_VECTORS):
        vectors[slot] = vector
    state = vectors[_STATE]
    if start is None:
        fade = coupling + reference.scale if known else coupling
        seed = len(known)
        fill_with_noise(h, lowest_diagonal, fade, seed, state)
    else:
        state[:] = start
    _orthonormalise(state, known)

    progress = np.array([_first_residual(h, vectors), 0, 0, 0], hamiltonian.dtype)
    floor = lowest_diagonal - coupling / _FLOOR_DIVISOR
    tolerance = _TOLERANCE * reference.scale
    steps = steps_between_interrupts(length)
    converged = False
    for _ in range(_MOST_STEPS // steps):
        if _descend(h, vectors, progress, floor, tolerance, ceiling, steps):
            converged = True
            break
    energy = float(progress[0].real)
    return State(sector, energy, state / np.linalg.norm(state), converged)
