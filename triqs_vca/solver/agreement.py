"""Making sure that all MPI ranks solve the same problem."""

import numpy as np

from triqs_vca.impurity import Impurity, Options, Solution
from triqs_vca.impurity.records import leaves, problem_record
from triqs_vca.method.reuse import recall
from triqs_vca.model.terms import Terms
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.options import listed
from triqs_vca.solver.g2_keywords import G2Request

Job = tuple[Impurity, Options, Solution | None, tuple[Terms, Terms] | None]


def _numbers(job: Job) -> list[Array]:
    return [np.asarray(value) for _, value in leaves(problem_record(job[0])) if not isinstance(value, str)]


def _choices(job: Job) -> tuple[object, ...]:
    return listed(job[1]), [operator.monomials for operator in job[3] or ()], [array.shape for array in _numbers(job)]


def agreed(job: Job, request: G2Request | None) -> Job:
    """Return the master's job, so that all ranks do identical arithmetic; refuse jobs that differ beyond round-off."""
    master, *others = parallel.gather((*job[:2], None, job[3]))
    # After a solve together all ranks hold the same solution, which can be large. Otherwise none starts from its own.
    marks = parallel.gather(job[2] and (job[2].grand_potential, len(recall(job[2]))))
    requests = parallel.gather(request)
    for rank, other in enumerate(others, 1):
        pairs = zip(_numbers(master), _numbers(other))
        differs = _choices(other) != _choices(master) or requests[rank] != requests[0]
        # An operator that TRIQS has broadcast keeps six digits.
        if differs or any(largest(a - b) > 1e-5 * largest(a) for a, b in pairs):
            raise ValueError(f"MPI rank {rank} holds another problem than rank 0. Broadcast the input before solve().")
    return master[0], master[1], job[2] if len(set(marks)) == 1 else None, master[3]
