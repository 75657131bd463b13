"""How Numba's kernels are compiled, cached and threaded."""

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
"""Those of LLVM's fast-math flags that let sums vectorise, but keep NaN and infinity."""

_ONLY_PRANGE = dict.fromkeys(
    ("comprehension", "reduction", "inplace_binop", "setitem", "numpy", "stencil", "fusion"), False
)
"""Numba's options by which only `prange` loops are parallel. Otherwise every small array expression wakes threads."""

_MOST_STEPS_PER_CALL = 1000
"""One compiled call makes at most so many passes over a vector, however short it is."""

_STATES_PER_CALL = 10_000_000
"""One compiled call passes over about so many elements of a vector in all, so that Ctrl-C is noticed soon."""

_CAN_LOAD_QUICKLY = numba.version_info.short <= (0, 68)
"""Whether `_loaded_quickly`, which relies on Numba's internals, has been tested with this version."""

_IMPORT = re.compile(r"^from (triqs_vca[\w.]*) import (.*)", re.MULTILINE)
"""A line that imports from the package. Its groups are the module and the list of names."""


def _imported_files(source: str) -> Iterator[Path]:
    """Yield the files of the package's modules that a source text imports, or imports from."""
    root = Path(__file__).parents[2]
    for origin, names in _IMPORT.findall(source):
        submodules = [f"{origin}.{name}" for name in re.findall(r"\w+", names)]  # Each name may be a module itself.
        for module in (origin, *submodules):
            place = root / module.replace(".", "/")
            for file in (place.with_suffix(".py"), place / "__init__.py"):
                if file.is_file():
                    yield file


@cache
def _digest(module: str) -> str:
    """Return a digest of a module's source and of all of the package that it imports.

    Numba checks only the date of a kernel's own file. It would not notice a changed callee or constant, nor an upgrade
    that keeps the dates.
    """
    digest = hashlib.sha256()
    files = [Path(sys.modules[module].__file__ or "")]
    for file in files:  # The list grows as imports are found.
        source = file.read_text(encoding="utf-8")
        digest.update(source.encode())
        for imported in _imported_files(source):
            if imported not in files:
                files.append(imported)
    return digest.hexdigest()[:12]


@contextmanager
def _locked(directory: str) -> Iterator[None]:
    """Admit one process at a time to a cache directory; two that save at once can swap their entries."""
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
    """Say once for each engine's package that it is being compiled, which is why nothing seems to happen."""
    if is_master():
        notice = f"compiling {package} for this machine, which takes some seconds; later runs need not"
        print(f"triqs_vca: {notice}", file=sys.__stderr__, flush=True)


def _loaded_quickly(cache: Any, signature: Any, context: Any) -> Any:
    """Return a kernel from Numba's disk cache, or None. Only the memory management is set up for it.

    Numba itself first imports all that it could ever compile, which takes twice as long as solving one orbital.
    """
    from numba.core.runtime import rtsys

    rtsys.initialize(context)
    return cache._load_overload(signature, context)


def _forgiving_cache(function: Callable[..., Any]) -> Any:
    """Return Numba's disk cache, changed so that any failure to load or save only costs a compilation."""
    from numba.core.caching import FunctionCache

    class Cache(FunctionCache):
        def load_overload(self, *arguments: Any) -> Any:
            with suppress(Exception), _locked(self.cache_path):
                loaded = _loaded_quickly(self, *arguments) if _CAN_LOAD_QUICKLY else super().load_overload(*arguments)
                if loaded is not None:
                    return loaded
            package = function.__module__.rpartition(".")[0]
            _announce(package)
            return None

        def save_overload(self, *arguments: Any) -> None:
            with suppress(Exception), _locked(self.cache_path):
                super().save_overload(*arguments)

    return Cache(function)


def compiled(parallel: bool = False, as_written: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Return the decorator for a Numba kernel. With `parallel`, the kernel's `prange` loops run in threads.

    A kernel is compiled on first use and kept on disk: beside the source, or in the user's cache directory.

    The compiler may reorder and fuse arithmetic, unless it is to stay `as_written`. Otherwise, in some versions of
    Numba, the process that compiles a kernel gets other last digits than those that load it.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        parallel_options: Any = dict(_ONLY_PRANGE) if parallel else False
        jit = numba.njit(
            fastmath=False if as_written else _FAST, error_model="numpy", nogil=True, parallel=parallel_options
        )
        dispatcher: Any = jit(function)
        with suppress(Exception):  # With no source, no writable directory or another Numba, every process compiles.
            function.__qualname__ += f"_{_digest(function.__module__)}"  # The cache's files are named after this.
            dispatcher._cache = _forgiving_cache(function)
        return dispatcher

    return decorate


def threads_for(size: int) -> int:
    """Return the number of threads for vectors of this size."""
    return 1 if size < _THREADED_SIZE else thread_count()


def steps_between_interrupts(size: int) -> int:
    """Return how many passes over vectors of this size one compiled call makes; Ctrl-C is noticed only in between."""
    steps = min(_MOST_STEPS_PER_CALL, _STATES_PER_CALL // size)
    return max(1, steps)
