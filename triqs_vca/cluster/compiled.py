"""How the kernels are compiled, cached and threaded."""

import os
from collections.abc import Callable
from typing import Any

import numba

_THREADED_SIZE = 150_000
"""Below this many states, waking the threads costs more than they save."""

_FAST = {"contract", "reassoc", "nsz", "arcp"}
"""Lets sums vectorise, but keeps NaN and infinity."""

_ONLY_PRANGE = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)
"""Otherwise Numba wakes its threads for every small array expression."""


def compiled(parallel: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use and keep the result on disk, if any directory can be written."""

    def decorate(function: Callable[..., Any]) -> Any:
        options: dict[str, Any] = {"fastmath": _FAST, "error_model": "numpy", "nogil": True}
        options["parallel"] = parallel and dict(_ONLY_PRANGE)
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Neither the installation nor the home directory is writable.
            return numba.njit(**options)(function)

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
