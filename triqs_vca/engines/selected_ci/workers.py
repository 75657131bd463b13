"""How work on lists of determinants is shared among MPI ranks and threads."""

from collections.abc import Callable, Sequence

from triqs_vca.numerics import parallel
from triqs_vca.numerics.parallel import Result, Task

_THREADED_SIZE = 1000
"""A task with fewer determinants takes less time than handing it out."""

_MOST_AT_ONCE = 1_600_000
"""More than two threads hold no more determinants than this between them, which is about 3 GB."""

_PIECE = 4096
"""The rows that one thread takes at a time inside a task."""


def threads(determinants: int) -> int:
    """Return how many threads work on tasks that each handle about so many determinants."""
    if determinants < _THREADED_SIZE:
        return 1
    within_memory = max(2, _MOST_AT_ONCE // determinants)
    return min(parallel.thread_count(), within_memory)


def spread(function: Callable[[Task], Result], tasks: Sequence[Task], determinants: int) -> list[Result]:
    """Return `[function(task) for task in tasks]`, shared among the MPI ranks and their threads.

    Each task handles about so many `determinants`, which limits how many threads work at once.
    """
    return parallel.share(function, tasks, threads(determinants))


def in_pieces(function: Callable[[tuple[int, int]], Result], length: int) -> list[Result]:
    """Return a function's value for each piece first <= k < last of a long list, using any idle threads.

    The pieces (first, last) depend on the `length` alone, so the result does not depend on the number of threads. An
    empty list has one empty piece.
    """
    firsts = range(0, max(length, 1), _PIECE)
    pieces = [(first, min(first + _PIECE, length)) for first in firsts]
    return parallel.with_spare_threads(function, pieces)
