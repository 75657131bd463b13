"""How many threads work on lists of determinants."""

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
    return 1 if determinants < _THREADED_SIZE else min(parallel.thread_count(), max(2, _MOST_AT_ONCE // determinants))


def spread(function: Callable[[Task], Result], tasks: Sequence[Task], determinants: int) -> list[Result]:
    """Share such tasks among the MPI ranks and their threads."""
    return parallel.share(function, tasks, threads(determinants))


def in_pieces(function: Callable[[tuple[int, int]], Result], length: int) -> list[Result]:
    """Return a function's value for each piece (first, last) of a long list. The pieces depend on nothing else."""
    return parallel.with_spare_threads(function, [(k, min(k + _PIECE, length)) for k in range(0, length or 1, _PIECE)])
