"""Independent pieces of work, shared among MPI ranks and then among each rank's threads.

A piece is always done by one thread, so the result does not depend on how many there are.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from triqs_vca.cluster.compiled import threads_for
from triqs_vca.hardware import parallel

Task = TypeVar("Task")
Result = TypeVar("Result")

_STATES_PER_DETERMINANT = 150
"""A selected determinant counts as this many basis states of the exact engine, so threads start at a thousand."""

_MOST_AT_ONCE = 1_600_000
"""More than two threads hold no more determinants than this between them, which is about 3 GB."""


def threads(tasks: int, determinants: int) -> int:
    """Return how many threads work on tasks that each handle about so many determinants."""
    return min(threads_for(_STATES_PER_DETERMINANT * determinants), tasks, max(2, _MOST_AT_ONCE // (determinants + 1)))


def spread(function: Callable[[Task], Result], tasks: Sequence[Task], determinants: int) -> list[Result]:
    """Return `[function(task) for task in tasks]` on every rank; each task handles about that many determinants."""

    def run(own: Sequence[Task]) -> list[Result]:
        if (count := threads(len(own), determinants)) < 2:
            return [function(task) for task in own]
        pool = ThreadPoolExecutor(count)
        try:
            return list(pool.map(function, own))
        finally:
            pool.shutdown(cancel_futures=True)

    ranks = max(1, min(parallel.team_size(), len(tasks)))
    parts = parallel.share(run, [tasks[rank::ranks] for rank in range(ranks)])
    return [parts[k % ranks][k // ranks] for k in range(len(tasks))]
