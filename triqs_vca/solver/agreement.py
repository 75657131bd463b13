"""Making sure that all MPI ranks solve the same problem."""

from typing import NamedTuple

import numpy as np

from triqs_vca.impurity import Impurity, Options, Solution
from triqs_vca.impurity.records import leaves, problem_record
from triqs_vca.method.reuse import recall
from triqs_vca.model.terms import Terms
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.options import listed
from triqs_vca.solver.g2_keywords import G2Request

_SAME_NUMBERS = 1e-5
"""The relative difference that two ranks' arrays may have. An operator that TRIQS has broadcast keeps six digits."""


class Job(NamedTuple):
    """Everything that a solve depends on, as arrays.

    Attributes:
        problem: The impurity and its bath.
        options: The choices of the method.
        previous: The solution to start from, if any.
        pair: The two operators of `measure_O_tau`, if any.
    """

    problem: Impurity
    options: Options
    previous: Solution | None
    pair: tuple[Terms, Terms] | None


def _numbers(job: Job) -> list[Array]:
    """Return all the arrays and numbers that define the problem, in a fixed order."""
    entries = leaves(problem_record(job.problem))
    return [np.asarray(value) for _, value in entries if not isinstance(value, str)]


def _choices(job: Job) -> tuple[object, ...]:
    """Return what must agree exactly: the options, the products in the measured operators, and the arrays' shapes."""
    monomials = [] if job.pair is None else [operator.monomials for operator in job.pair]
    shapes = [array.shape for array in _numbers(job)]
    return listed(job.options), monomials, shapes


def _differ(master: Job, other: Job) -> bool:
    """Tell whether two jobs differ in a choice, or in the problem's numbers by more than round-off."""
    if _choices(other) != _choices(master):
        return True
    arrays = zip(_numbers(master), _numbers(other))
    return any(largest(first - second) > _SAME_NUMBERS * largest(first) for first, second in arrays)


def _fingerprint(solution: Solution | None) -> tuple[float, int] | None:
    """Return two numbers that tell solutions apart: the grand potential, and how many warm starts it has left."""
    if solution is None:
        return None
    return solution.grand_potential, len(recall(solution))


def agreed(job: Job, request: G2Request | None) -> Job:
    """Return the master's job, so that all ranks do identical arithmetic; refuse jobs that differ beyond round-off.

    The previous solution can be large, so only its fingerprint is sent. After a solve together all ranks hold the same
    one, and start from it. Otherwise none starts from its own.
    """
    master, *others = parallel.gather(job._replace(previous=None))
    fingerprints = parallel.gather(_fingerprint(job.previous))
    requests = parallel.gather(request)
    for rank, other in enumerate(others, 1):
        if requests[rank] != requests[0] or _differ(master, other):
            raise ValueError(f"MPI rank {rank} holds another problem than rank 0. Broadcast the input before solve().")
    previous = job.previous if len(set(fingerprints)) == 1 else None
    return master._replace(previous=previous)
