"""Sharing independent work among MPI ranks and threads.

Inside `together()` every rank runs the same code and `share` splits lists of tasks among them.
All communication is one kind of call, an all-gather of (label, payload). A rank that fails
sends its error in place of a payload, so the others meet it at their next call and none waits forever.
"""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from triqs_vca.numerics import machine

Task = TypeVar("Task")
Result = TypeVar("Result")

_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "CRAY_MPICH_VERSION", "TRIQS_FORCE_MPI_INIT")
"""Any of these shows that a launcher started the process. `srun --mpi=pmix` sets the third alone."""

ALL_THREADS = sys.maxsize

_team: ContextVar[Any] = ContextVar("team", default=None)
_worker = threading.local()


@cache
def world() -> Any:
    """Return mpi4py's world communicator under an MPI launcher, and None otherwise."""
    if (triqs := sys.modules.get("triqs.utility.mpi")) is not None and hasattr(triqs, "world"):
        return triqs.world  # Its versions differ in what they take for a launch.
    if not (found := [name for name in _LAUNCHER_VARIABLES if os.environ.get(name)]):
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        if found == ["CRAY_MPICH_VERSION"]:  # A Cray sets this on its login nodes too.
            return None
        raise ImportError("Started by an MPI launcher, but mpi4py is not installed.") from error
    return MPI.COMM_WORLD


def is_master() -> bool:
    """Tell whether this process is the one that prints and writes."""
    return world() is None or world().rank == 0


def team_size() -> int:
    """Return the number of ranks that `share` would use here."""
    return 1 if _team.get() is None else _team.get().size


@cache
def _communicator() -> Any:
    """Return a private copy of the world that can send objects above 2 GB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(world().Dup())


@cache
def _neighbours() -> list[frozenset[int]]:
    """Return the cores that each rank on this machine may run on."""
    from mpi4py import MPI

    return world().Split_type(MPI.COMM_TYPE_SHARED).allgather(machine.allowed_cores())


def ranks_sharing_memory() -> int:
    """Return how many ranks run on this machine, as far as `together` has found out."""
    return len(_neighbours()) if _neighbours.cache_info().currsize else 1


def memory_of_a_rank() -> float:
    """Return the bytes that this process can count on."""
    return machine.memory() / ranks_sharing_memory()


@contextmanager
def _fair_share_of_threads() -> Iterator[None]:
    import numba

    before, own = numba.get_num_threads(), machine.allowed_cores()
    numba.set_num_threads(max(1, min(before, machine.cores() // sum(bool(own & other) for other in _neighbours()))))
    try:
        yield
    finally:
        numba.set_num_threads(before)


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _exchange(label: str, payload: Any) -> list[Any]:
    """Gather every rank's payload; raise on all ranks if one failed or is at another step."""
    messages = _team.get().allgather((label, payload))
    errors = [content for kind, content in messages if kind == "error"]
    if not errors and all(kind == label for kind, _ in messages):
        return [content for _, content in messages]
    _team.set(None)  # Every rank knows, so there is nothing more to send.
    if label == "error":
        return []
    raise errors[0] if errors else RuntimeError("The MPI ranks have reached different steps.")


@contextmanager
def together() -> Iterator[None]:
    """Mark code that all ranks run. An error on one of them is raised on all."""
    if world() is None or world().size == 1:
        yield
        return
    token = _team.set(_communicator())
    try:
        with _fair_share_of_threads():
            yield
        _exchange("end", None)
    except BaseException as error:
        if _team.get() is not None:
            _exchange("error", _portable(error))
        raise
    finally:
        _team.reset(token)


def gather(value: Result) -> list[Result]:
    """Return the value that each rank holds, the master's first."""
    return [value] if _team.get() is None else _exchange("gather", value)


def thread_count() -> int:
    """Return the threads that this rank may use: Numba's number, within OpenMP's setting and the job's cores."""
    numba, asked = sys.modules.get("numba"), os.environ.get("NUMBA_NUM_THREADS", "")
    if asked.isdigit():
        return numba.get_num_threads() if numba else int(asked)
    limit, cores = os.environ.get("OMP_NUM_THREADS", ""), machine.cores()
    return max(1, min(numba.get_num_threads() if numba else cores, cores, int(limit) if limit.isdigit() else cores))


def _start_worker(spare: int) -> None:
    _worker.threads = spare


def in_threads(function: Callable[[Task], Result], tasks: Sequence[Task], most: int = ALL_THREADS) -> list[Result]:
    """Return `[function(task) for task in tasks]`, on this rank's threads. A task gets no further ranks."""
    if min(len(tasks), most) < 2 or hasattr(_worker, "threads") or (threads := thread_count()) < 2:
        return [function(task) for task in tasks]
    count = min(len(tasks), most, threads)
    pool = ThreadPoolExecutor(count, initializer=_start_worker, initargs=(threads // count,))
    try:
        return list(pool.map(function, tasks))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return threads that stay, for work that is too short to start new ones. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count())


def with_spare_threads(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Do the same inside a task, with its share of the threads that `in_threads` has left idle."""
    if len(tasks) < 2 or (count := min(len(tasks), getattr(_worker, "threads", 0) or thread_count())) < 2:
        return [function(task) for task in tasks]

    def work(first: int) -> list[Result]:
        return [function(task) for task in tasks[first::count]]

    others = [_helpers(os.getpid()).submit(work, first) for first in range(1, count)]
    parts = [work(0), *(future.result() for future in others)]
    return [parts[index % count][index // count] for index in range(len(tasks))]


def share(function: Callable[[Task], Result], tasks: Sequence[Task], threads: int = 1) -> list[Result]:
    """Return `[function(task) for task in tasks]` on every rank, with up to so many `threads` on each.

    One thread does a whole task, so the result does not depend on how many there are.
    """
    team = _team.get()
    if team is None or len(tasks) < 2:
        return in_threads(function, tasks, threads)
    token = _team.set(None)  # A task is one rank's own work.
    try:
        mine = in_threads(function, tasks[team.rank :: team.size], threads)
    finally:
        _team.reset(token)
    parts = _exchange(f"share {len(tasks)}", mine)
    return [parts[index % team.size][index // team.size] for index in range(len(tasks))]
