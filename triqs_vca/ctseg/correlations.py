"""CT-SEG's correlation functions in imaginary time. Each takes a further solve, unless symmetry gives it."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from triqs_vca.impurity import Solution, views
from triqs_vca.impurity.solving import Progress, solve_quietly, symmetries_of
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import Array, Samples, connected_groups
from triqs_vca.solver.agreement import Job


def _connected(job: Job, pair: tuple[Terms, Terms], beta: float, count: int, progress: Progress) -> Array:
    """Return <A(tau) B> - <A><B> at `count` times from 0 to beta. The job's `previous` solution is its own."""
    solution = solve_quietly(job.problem, job.options, job.previous, pair, progress)
    return views.connected_in_time(solution, beta, count).real


def _equivalent_pairs(job: Job, size: int) -> Iterator[list[tuple[int, int]]]:
    """Yield the sets of pairs (a, b) of spin-orbitals whose <n_a(tau) n_b> are equal by symmetry."""
    numbers = np.arange(size**2).reshape(size, size)
    linked = np.eye(size**2, dtype=bool)
    for symmetry in symmetries_of(job.problem):
        linked[numbers, numbers[np.ix_(symmetry.image, symmetry.image)]] = True
    for group in connected_groups(linked):
        yield [divmod(int(number), size) for number in group]


def density_correlations(job: Job, solution: Solution, beta: float, count: int, progress: Progress) -> Samples:
    """Return <n_a(tau) n_b> at `count` times from 0 to beta, as a matrix over all spin-orbitals for each.

    The transposed element is the same function of beta - tau.
    """
    n = np.concatenate(list(solution.occupation.values()))
    densities = [terms_of(np.diag(unit), creators=1) for unit in np.eye(len(n))]
    connected = np.zeros((count, len(n), len(n)))
    missing = set(combinations_with_replacement(range(len(n)), 2))
    for pairs in _equivalent_pairs(job, len(n)):
        if missing.isdisjoint(pairs):
            continue
        first, second = pairs[0]
        values = _connected(job, (densities[first], densities[second]), beta, count, progress)
        for a, b in pairs:
            connected[:, b, a] = values[::-1]
            connected[:, a, b] = values
            missing -= {(a, b), (b, a)}
    return connected + np.outer(n, n)


def transverse_spin(job: Job, beta: float, count: int, progress: Progress) -> Array:
    """Return <S_x(tau) S_x> of a single orbital, at `count` times from 0 to beta."""
    S_x = terms_of(np.array([[0, 0.5], [0.5, 0]]), creators=1)
    return _connected(job, (S_x, S_x), beta, count, progress)
