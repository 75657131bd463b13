"""The settings of the libraries under NumPy that hold during a solve: BLAS's threads, and the C library's memory."""

import ctypes
import os
import platform
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import ThreadpoolController

_TRIM_THRESHOLD = -1
"""The option of glibc's `mallopt` for how much free memory a heap may keep."""

_TOP_PAD = -2
"""Its option for how much a heap takes, and keeps, beyond what is asked for."""

_MMAP_THRESHOLD = -3
"""Its option for the size from which an array comes straight from the operating system, and goes back there."""

_MEGABYTE = 2**20
"""In bytes."""

_KEEPING = {_TRIM_THRESHOLD: 1024 * _MEGABYTE, _TOP_PAD: 64 * _MEGABYTE, _MMAP_THRESHOLD: 32 * _MEGABYTE}
"""With these, freed arrays of up to 32 MB stay with the process, in every thread."""

_USUAL = {_TRIM_THRESHOLD: 64 * _MEGABYTE, _TOP_PAD: _MEGABYTE // 8, _MMAP_THRESHOLD: 32 * _MEGABYTE}
"""What glibc arrives at by itself, in a process that has freed large arrays."""

_blas = cache(ThreadpoolController)
"""Returns the controller of the BLAS libraries, which are searched for only once."""

_is_tuned: ContextVar[bool] = ContextVar("is_tuned", default=False)
"""Whether the present code already runs inside `tuned_libraries`."""


@cache
def _mallopt() -> Callable[[int, int], int] | None:
    """Return glibc's function that sets how memory is managed; or None elsewhere, or if the user has set that."""
    is_set_by_user = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if is_set_by_user or platform.system() != "Linux":
        return None
    library = ctypes.CDLL(None)
    return library.mallopt if hasattr(library, "gnu_get_libc_version") else None


def _manage_memory(settings: dict[int, int]) -> None:
    """Set some of glibc's options, where that is possible."""
    mallopt = _mallopt()
    if mallopt is not None:
        for option, value in settings.items():
            mallopt(option, value)


@contextmanager
def tuned_libraries() -> Iterator[None]:
    """Keep BLAS to one thread, and freed memory within the process.

    The matrices here are small, and BLAS's waiting threads would take the kernels' cores. Memory that has gone back to
    the operating system returns page by page, which costs a shell a tenth of its time and holds up the other threads.
    """
    if _is_tuned.get():
        yield
        return
    token = _is_tuned.set(True)
    _manage_memory(_KEEPING)
    try:
        with _blas().limit(limits=1, user_api="blas"):
            yield
    finally:
        _manage_memory(_USUAL)
        _is_tuned.reset(token)
