"""The band Lanczos method: the excitations that a few operators create from a ground state.

For operators O_i and a state |0> with the energy E, it builds an orthonormal basis of the Krylov space of the O_i |0>.
There H - E is a band matrix T, and <0|O_i^dagger (z - H + E)^-1 O_j|0> = (B^dagger (z - T)^-1 B)_ij, where the columns
of B are the O_i |0> in that basis.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import LinAlgError

from triqs_vca.engines.exact.eigensolver import State
from triqs_vca.engines.exact.ground import excitation_floor
from triqs_vca.engines.exact.hamiltonian import Hamiltonian
from triqs_vca.engines.exact.kernel import Tables, combine, multiply, new_vectors
from triqs_vca.engines.projection import LanczosRun, solve_shifted
from triqs_vca.model.charges import Sector
from triqs_vca.model.terms import Terms
from triqs_vca.numerics.compiled import compiled, steps_between_interrupts
from triqs_vca.numerics.linalg import ROUND_OFF, Array, largest

_TOLERANCE = 1e-6
"""Relative residual at zero frequency, where convergence is slowest. The error of G is its square."""

_EXHAUSTED = 1e-10
"""A new vector this short, relative to its source, holds only the ground state's own error."""

_MOST_STEPS = 200_000
"""After so many steps a run is returned as it is, and marked as not converged."""

_MOST_PASSES = 3
"""Gram-Schmidt is repeated while a new vector still overlaps its neighbours, but at most so many times."""

_STEPS_PER_STATE = 4
"""Where the whole spectrum of a sector is within reach, a run takes so many steps for each state that is wanted,
because converged states recur."""

_FIRST_STEPS_PER_VECTOR = 8
"""Convergence is first tested after at least so many steps for each starting vector."""

_GROWTH_DIVISOR = 12
"""Between two tests of convergence a run grows by at least its length over this number, so that tests stay rare."""

_ELEMENTS_BETWEEN_TESTS = 200_000
"""Between two tests, H is applied to about so many vector elements or more. A small sector's steps are cheaper than
a test."""


class LowerState(Exception):
    """An excitation energy came out negative, so the state was not the ground state.

    Attributes:
        sector: The sector that has a lower state.
    """

    def __init__(self, sector: Sector) -> None:
        super().__init__(sector)
        self.sector = sector


@compiled()
def _extend(
    h: Tables, energy: float, vectors: Array, norms: Array, band: Array, counts: Array, stop: int, tiny: float
) -> None:
    """Run Ruhe's vector-by-vector recurrence until `stop` columns of the band are known, or no vector is left.

    Step j multiplies the Lanczos vector v_j by H - E, and makes the next vector v_m from what is new in the product:

        T_mj v_m = (H - E) v_j - sum_(i < m) T_ij v_i

    Args:
        h: The Hamiltonian.
        energy: The ground-state energy E.
        vectors: A ring of the latest vectors, twice as many as the run started from. v_j is row j modulo the number
            of rows, divided by its norm.
        norms: The norm of each row.
        band: Receives T, whose element (j + k, j) is band[j, k].
        counts: How many vectors have been multiplied, and how many have been made. Both are updated.
        stop: The number of multiplied vectors at which to return.
        tiny: A new vector that is no longer than this is dropped, which narrows the band.
    """
    ring = len(vectors)
    width = len(vectors) // 2
    slots = np.zeros(ring + 1, np.int64)
    factors = np.zeros(ring + 1, vectors.dtype)
    done, made = counts
    while done < min(stop, made):
        source = done % ring
        target = made % ring
        pending = np.arange(done, made) % ring

        # The T_ij with i < j are known, as T is Hermitian. The oldest v_i may lie in the row that v_m takes over.
        keep = vectors.dtype.type(0)
        terms = 1
        slots[0] = target
        factors[0] = 1
        for old in range(max(0, done - width), done):
            element = band[old, done - old].conjugate() / norms[old % ring]
            if old % ring == target:
                keep = -element
            elif element != 0:
                slots[terms] = old % ring
                factors[terms] = -element
                terms += 1
        overlaps = multiply(h, energy, vectors, source, target, 1 / norms[source], keep, pending)

        # Gram-Schmidt against the pending vectors gives the T_ij with i >= j, of which T_jj is real.
        for _ in range(_MOST_PASSES):
            for k, slot in enumerate(pending):
                element = (overlaps[k] if k else overlaps[k].real) / norms[slot]
                band[done, k] += element
                slots[terms] = slot
                factors[terms] = -element / norms[slot]
                terms += 1
            overlaps = combine(h, vectors, slots[:terms], factors, np.append(pending, target))
            norm = np.sqrt(overlaps[-1].real)
            terms = 1
            largest_overlap = 0.0
            for k, slot in enumerate(pending):
                largest_overlap = max(largest_overlap, abs(overlaps[k] if k else overlaps[k].real) / norms[slot])
            if largest_overlap <= ROUND_OFF * norm:
                break

        if norm > tiny:
            band[done, made - done] = norm
            norms[target] = norm
            made += 1
        done += 1
    counts[0] = done
    counts[1] = made


def _starting_vectors(
    hamiltonian: Hamiltonian, state: State, operators: Sequence[Terms], sector: Sector, excluded: Sequence[Array]
) -> tuple[Array, Array]:
    """Orthonormalise the vectors O_i |state> of a sector by Gram-Schmidt, after removing the `excluded` states.

    Returns:
        The ring of Lanczos vectors, whose first half is the orthonormal basis, and the matrix B, whose columns are the
        O_i |state> in that basis. Both are smaller if the vectors are linearly dependent.
    """
    vectors = new_vectors(2 * len(operators), hamiltonian.basis.space(sector).length, hamiltonian.dtype)
    start = np.zeros((len(operators), len(operators)), hamiltonian.dtype)
    rank = 0
    for column, operator in enumerate(operators):
        new = vectors[rank]
        hamiltonian.apply(operator, state.sector, sector, state.vector, new)
        for vector in excluded:
            new -= np.vdot(vector, new) * vector
        if rank > 0:
            for _ in range(2):  # The second pass removes the round-off of the first.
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
    """Return the largest residual of (H - E + shift) x = starting vector, if x is solved for in the Krylov space.

    The residual lies along the Lanczos vectors that have been made but not yet multiplied. Its components are the rows
    of T beyond the square matrix, times x. Here the element (j + k, j) of T is band[k, j].

    Raises:
        LinAlgError: If T + shift is not positive.
    """
    width = len(band) - 1
    steps = band.shape[1]
    x = solve_shifted(band, shift, np.eye(steps, width, dtype=band.dtype))
    components = []
    for row in range(steps, steps + width):
        first_diagonal = row - steps + 1
        components.append(sum(band[k, row - k] * x[row - k] for k in range(first_diagonal, width + 1)))
    return largest(np.array(components))


def excitations(
    hamiltonian: Hamiltonian, state: State, operators: Sequence[Terms], depth: int, orthogonal_to: Sequence[Array] = ()
) -> LanczosRun | None:
    """Return the Lanczos run that starts from the operators acting on a state, or None if they all annihilate it.

    Args:
        hamiltonian: The system.
        state: A ground state.
        operators: They must all lead to the same sector.
        depth: The run lasts until the lowest frequencies have converged, and at least so many steps.
        orthogonal_to: Eigenstates of that sector which are left out.

    Raises:
        LowerState: If the sector that the operators lead to has a state below this one.
    """
    sector = hamiltonian.reached(state.sector, operators[0].monomials[0])
    dimension = hamiltonian.basis.space(sector).dimension
    if dimension == 0:
        return None
    vectors, start = _starting_vectors(hamiltonian, state, operators, sector, orthogonal_to)
    width = len(start)
    if width == 0:
        return None
    if dimension <= _STEPS_PER_STATE * depth:
        depth = _STEPS_PER_STATE * min(depth, dimension)

    h = hamiltonian.tables(sector)
    length = vectors.shape[1]
    tiny = _EXHAUSTED * hamiltonian.reference.scale
    norms = np.ones(2 * width)
    counts = np.array([0, width])  # The vectors that have been multiplied, and those that have been made.
    band = np.zeros((0, width + 1), vectors.dtype)
    stop = max(depth, _FIRST_STEPS_PER_VECTOR * width)
    while True:
        room = np.zeros((stop - len(band), width + 1), band.dtype)
        band = np.vstack([band, room])
        while counts[0] < min(stop, counts[1]):
            pause = min(stop, counts[0] + steps_between_interrupts(length))
            _extend(h, state.energy, vectors, norms, band, counts, pause, tiny)
        known_band = band[: counts[0]].T
        try:
            residual = _residual(known_band, excitation_floor(hamiltonian.reference))
        except LinAlgError:
            raise LowerState(sector) from None
        converged = residual <= _TOLERANCE
        if converged or stop >= _MOST_STEPS:
            return LanczosRun(known_band, start, converged)
        stop += max(2 * width, stop // _GROWTH_DIVISOR, _ELEMENTS_BETWEEN_TESTS // length)
