"""How the kernels are compiled, cached and threaded."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

_THREADED_SIZE = 150_000
"""Below this many states, waking the threads costs more than they save."""

_FAST = {"contract", "reassoc", "nsz", "arcp"}
"""Lets sums vectorise, but keeps NaN and infinity."""

_ONLY_PRANGE = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)
"""Otherwise Numba wakes its threads for every small array expression."""


class _LockedCache(FunctionCache):
    """Numba's disk cache for one process at a time; two that save at once can swap their entries."""

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with ExitStack() as stack:
            with suppress(OSError):  # Some file systems have no locks.
                os.makedirs(self.cache_path, exist_ok=True)
                directory = os.open(self.cache_path, os.O_RDONLY)
                stack.callback(os.close, directory)
                fcntl.flock(directory, fcntl.LOCK_EX)
            yield

    def load_overload(self, *arguments: Any) -> Any:
        with self._locked():
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with self._locked():
            super().save_overload(*arguments)


def compiled(parallel: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use and keep the result on disk: beside the source, or in the user's cache directory."""

    def decorate(function: Callable[..., Any]) -> Any:
        threads: Any = parallel and dict(_ONLY_PRANGE)
        dispatcher: Any = numba.njit(fastmath=_FAST, error_model="numpy", nogil=True, parallel=threads)(function)
        with suppress(RuntimeError):  # If no directory is writable, every process compiles.
            dispatcher._cache = _LockedCache(function)
        return dispatcher

    return decorate


def threads_for(size: int) -> int:
    """Return the number of threads for vectors of this size; Numba's and OpenMP's settings both limit it."""
    if size < _THREADED_SIZE:
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and "NUMBA_NUM_THREADS" not in os.environ:
        return max(1, min(numba.get_num_threads(), int(limit)))
    return numba.get_num_threads()


def steps_between_interrupts(size: int) -> int:
    """Return how many passes to run in one compiled call; Ctrl-C is noticed only between calls."""
    return max(1, min(1000, 10_000_000 // size))
