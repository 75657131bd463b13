"""How the kernels are compiled, cached and threaded."""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from triqs_vca.numerics.parallel import is_master, thread_count

_THREADED_SIZE = 150_000
"""Below this many states, waking the threads costs more than they save."""

_FAST = {"contract", "reassoc", "nsz", "arcp"}
"""Lets sums vectorise, but keeps NaN and infinity."""

_ONLY_PRANGE = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)
"""Otherwise Numba wakes its threads for every small array expression."""


@cache
def _digest(module: str) -> str:
    """Return a digest of a module's source and of all of the package that it imports.

    Numba checks only the date of a kernel's own file. It would not notice a changed callee or constant, nor an upgrade
    that keeps the dates.
    """
    root, files, digest = Path(__file__).parents[2], [Path(sys.modules[module].__file__ or "")], hashlib.sha256()
    for file in files:
        source = file.read_text(encoding="utf-8")
        digest.update(source.encode())
        for origin, imported in re.findall(r"^from (triqs_vca[\w.]*) import (.*)", source, re.MULTILINE):
            names = [origin, *(f"{origin}.{word}" for word in re.findall(r"\w+", imported))]
            candidates = (root / f"{name.replace('.', '/')}.py" for name in names)
            files += [new for new in candidates if new not in files and new.is_file()]
    return digest.hexdigest()[:12]


@contextmanager
def _locked(directory: str) -> Iterator[None]:
    """Admit one process at a time; two that save at once can swap their entries."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):  # Some systems and file systems have no locks.
            import fcntl

            os.makedirs(directory, exist_ok=True)
            handle = os.open(directory, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


@cache
def _announce(package: str) -> None:
    """Say once for each engine why nothing seems to happen."""
    if is_master():
        notice = f"compiling {package} for this machine, which takes some seconds; later runs need not"
        print(f"triqs_vca: {notice}", file=sys.__stderr__, flush=True)


def _forgiving_cache(function: Callable[..., Any]) -> Any:
    """Return Numba's disk cache, changed so that any failure to load or save only costs a compilation."""
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        def load_overload(self, *arguments: Any) -> Any:
            with suppress(Exception), _locked(self.cache_path):
                if (loaded := super().load_overload(*arguments)) is not None:
                    return loaded
            _announce(function.__module__.rpartition(".")[0])
            return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception), _locked(self.cache_path):
                super().save_overload(*arguments)

    return Cache(function)


def compiled(parallel: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use and keep the result on disk: beside the source, or in the user's cache directory."""

    def decorate(function: Callable[..., Any]) -> Any:
        threads: Any = parallel and dict(_ONLY_PRANGE)
        dispatcher: Any = numba.njit(fastmath=_FAST, error_model="numpy", nogil=True, parallel=threads)(function)
        with suppress(Exception):  # With no source, no writable directory or another Numba, every process compiles.
            function.__qualname__ += f"_{_digest(function.__module__)}"  # The cache's files are named after this.
            dispatcher._cache = _forgiving_cache(function)
        return dispatcher

    return decorate


def threads_for(size: int) -> int:
    """Return the number of threads for vectors of this size."""
    return 1 if size < _THREADED_SIZE else thread_count()


def steps_between_interrupts(size: int) -> int:
    """Return how many passes to run in one compiled call; Ctrl-C is noticed only between calls."""
    return max(1, min(1000, 10_000_000 // size))
