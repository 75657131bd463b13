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
from dataclasses import dataclass, field
from functools import cache
from itertools import chain
from typing import Any, TypeVar

from triqs_vca.numerics import machine

Task = TypeVar("Task")
Result = TypeVar("Result")

_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "CRAY_MPICH_VERSION", "TRIQS_FORCE_MPI_INIT")
"""Any of these shows that a launcher started the process. `srun --mpi=pmix` sets the third alone."""

ALL_THREADS = sys.maxsize
"""As a limit on the number of threads, this allows all that the rank has."""

_team: ContextVar[Any] = ContextVar("team", default=None)
"""The communicator of the ranks that run the present code together, or None if this rank is on its own."""

_worker = threading.local()
"""In a worker of `in_threads`, `_worker.crew` is the `_Crew` that it belongs to. Elsewhere it is unset."""


@cache
def world() -> Any:
    """Return mpi4py's world communicator under an MPI launcher, and None otherwise."""
    triqs_mpi = sys.modules.get("triqs.utility.mpi")
    if triqs_mpi is not None and hasattr(triqs_mpi, "world"):
        return triqs_mpi.world  # TRIQS decides, since its versions differ in what they take for a launch.
    signs_of_launch = [name for name in _LAUNCHER_VARIABLES if os.environ.get(name)]
    if not signs_of_launch:
        return None
    try:
        from mpi4py import MPI
    except ImportError as error:
        if signs_of_launch == ["CRAY_MPICH_VERSION"]:  # A Cray sets this on its login nodes too.
            return None
        raise ImportError("Started by an MPI launcher, but mpi4py is not installed.") from error
    return MPI.COMM_WORLD


def is_master() -> bool:
    """Tell whether this process is the one that prints and writes."""
    return world() is None or world().rank == 0


def team_size() -> int:
    """Return the number of ranks that `share` would use here."""
    team = _team.get()
    return 1 if team is None else team.size


@cache
def _communicator() -> Any:
    """Return a private copy of the world that can send objects above 2 GB."""
    from mpi4py.util import pkl5

    return pkl5.Intracomm(world().Dup())


@cache
def _cores_of_local_ranks() -> list[frozenset[int]]:
    """Return the cores that each rank on this machine may run on. All ranks must make the first call together."""
    from mpi4py import MPI

    local_ranks = world().Split_type(MPI.COMM_TYPE_SHARED)
    return local_ranks.allgather(machine.allowed_cores())


def ranks_sharing_memory() -> int:
    """Return how many ranks run on this machine, as far as `together` has found out."""
    is_known = _cores_of_local_ranks.cache_info().currsize > 0
    return len(_cores_of_local_ranks()) if is_known else 1


def memory_of_a_rank() -> float:
    """Return the bytes that this process can count on."""
    return machine.memory() / ranks_sharing_memory()


@contextmanager
def _fair_share_of_threads() -> Iterator[None]:
    """Limit Numba's threads, so that ranks that may run on the same cores divide them among themselves."""
    import numba

    threads_before = numba.get_num_threads()
    own_cores = machine.allowed_cores()
    competing_ranks = sum(not own_cores.isdisjoint(cores) for cores in _cores_of_local_ranks())
    fair_share = machine.cores() // competing_ranks
    numba.set_num_threads(max(1, min(threads_before, fair_share)))
    try:
        yield
    finally:
        numba.set_num_threads(threads_before)


def _portable(error: BaseException) -> BaseException:
    """Return a copy of an error that can be sent to other ranks, or a RuntimeError with its text if pickling fails."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _exchange(label: str, payload: Any) -> list[Any]:
    """Gather every rank's payload; raise on all ranks if one failed or is at another step.

    The `label` names the step. A rank that has failed sends the label "error", and raises its own error afterwards.
    """
    messages = _team.get().allgather((label, payload))
    errors = [content for kind, content in messages if kind == "error"]
    at_the_same_step = all(kind == label for kind, _ in messages)
    if at_the_same_step and not errors:
        return [content for _, content in messages]
    _team.set(None)  # Every rank knows, so there is nothing more to send.
    if label == "error":
        return []
    if errors:
        raise errors[0]
    raise RuntimeError("The MPI ranks have reached different steps.")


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
    if _team.get() is None:
        return [value]
    return _exchange("gather", value)


def thread_count() -> int:
    """Return the threads that this rank may use: Numba's number, within OpenMP's setting and the job's cores.

    If NUMBA_NUM_THREADS is set, those two limits do not apply. Numba is asked only if it is loaded already.
    """
    numba = sys.modules.get("numba")
    numba_setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if numba_setting.isdigit():
        return numba.get_num_threads() if numba else int(numba_setting)

    limits = [machine.cores()]
    if numba:
        limits.append(numba.get_num_threads())
    openmp_setting = os.environ.get("OMP_NUM_THREADS", "")
    if openmp_setting.isdigit():
        limits.append(int(openmp_setting))
    return max(1, min(limits))


@dataclass
class _Crew:
    """So many `workers`, which do so many `tasks` and have so many `threads` between them."""

    threads: int
    workers: int
    tasks: int
    finished: list[object] = field(default_factory=list)

    def join(self) -> None:
        """Mark the calling thread as one of the workers."""
        _worker.crew = self

    @property
    def threads_per_task(self) -> int:
        """The threads that a running task may use. They grow as other workers run out of tasks."""
        running = min(self.workers, self.tasks - len(self.finished))
        return self.threads // max(running, 1)


def in_threads(function: Callable[[Task], Result], tasks: Sequence[Task], most: int = ALL_THREADS) -> list[Result]:
    """Return `[function(task) for task in tasks]`, on up to `most` of this rank's threads.

    A task gets no further ranks, and a call from within a worker thread runs its tasks one after another.
    """
    useful_threads = min(len(tasks), most)
    is_worker = hasattr(_worker, "crew")
    threads = 1 if useful_threads < 2 or is_worker else thread_count()
    if threads < 2:
        return [function(task) for task in tasks]
    crew = _Crew(threads, min(useful_threads, threads), len(tasks))
    pool = ThreadPoolExecutor(crew.workers, initializer=crew.join)
    try:
        futures = [pool.submit(function, task) for task in tasks]
        for future in futures:
            future.add_done_callback(crew.finished.append)
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _standing_pool(process_id: int) -> ThreadPoolExecutor:
    """Return threads that stay, for work that is too short to start new ones. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count())


def _dealt(n_tasks: int, n_hands: int) -> list[list[int]]:
    """Deal the numbers of tasks out to some hands, forwards and backwards in turn: 0, 1, 1, 0, 0, 1, ...

    Neither falling costs nor alternating ones, as for adding and removing a particle, then favour one hand.
    """
    there_and_back = [*range(n_hands), *reversed(range(n_hands))]
    hands: list[list[int]] = [[] for _ in range(n_hands)]
    for number in range(n_tasks):
        hands[there_and_back[number % len(there_and_back)]].append(number)
    return hands


def _in_task_order(hands: Sequence[Sequence[int]], results: Sequence[Sequence[Result]]) -> list[Result]:
    """Merge the results of the tasks that were `_dealt` to each hand."""
    by_number = dict(zip(chain(*hands), chain(*results)))
    return [by_number[number] for number in range(len(by_number))]


def with_spare_threads(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """Return `[function(task) for task in tasks]`, on threads that are idle.

    Inside a task of `in_threads`, those are its share of the threads. Elsewhere they are all that the rank has.
    """
    if len(tasks) < 2:
        return [function(task) for task in tasks]
    threads = _worker.crew.threads_per_task if hasattr(_worker, "crew") else thread_count()
    if threads < 2:
        return [function(task) for task in tasks]
    hands = _dealt(len(tasks), min(len(tasks), threads))

    def run_hand(hand: list[int]) -> list[Result]:
        return [function(tasks[number]) for number in hand]

    futures = [_standing_pool(os.getpid()).submit(run_hand, hand) for hand in hands[1:]]
    own_results = run_hand(hands[0])
    return _in_task_order(hands, [own_results, *(future.result() for future in futures)])


def share(function: Callable[[Task], Result], tasks: Sequence[Task], threads: int = 1) -> list[Result]:
    """Return `[function(task) for task in tasks]` on every rank, with up to so many `threads` on each.

    One thread does a whole task, so the result does not depend on how many there are.
    """
    team = _team.get()
    if team is None or len(tasks) < 2:
        return in_threads(function, tasks, threads)
    hands = _dealt(len(tasks), team.size)
    token = _team.set(None)  # A task is one rank's own work.
    try:
        own_results = in_threads(function, [tasks[number] for number in hands[team.rank]], threads)
    finally:
        _team.reset(token)
    return _in_task_order(hands, _exchange(f"share {len(tasks)}", own_results))
