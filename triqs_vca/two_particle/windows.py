"""CT-HYB's windows of frequencies, as the phases exp(i w_j tau_j) of the four operators c+_a c_b c+_c c_d."""

from bisect import bisect_right
from numbers import Integral
from typing import Any

import numpy as np

from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.parallel import memory_of_a_rank

CHANNELS = ("ph", "pp", "fermionic")

_COPIES, _BYTES_PER_POINT = 4, 200
"""While a block is computed it exists this many times, and each point has its frequencies and their tables."""

_LARGEST_COUNT = 10**9
"""No machine holds a larger window, and its size would overflow."""


def count(name: str, value: Any) -> int:
    """Return a user's size, which must be a positive integer."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1; got {value}.")
    if int(value) > _LARGEST_COUNT:
        raise ValueError(f"{name} must be at most {_LARGEST_COUNT:.0e}; got {value}.")
    return int(value)


def bosons(n_bosonic: int) -> Array:
    """Return the 2 n_bosonic - 1 frequencies around zero, in units of pi T."""
    return 2 * np.arange(1 - count("n_bosonic", n_bosonic), n_bosonic)


def fermions(n_fermionic: int) -> Array:
    """Return the 2 n_fermionic frequencies around zero, in units of pi T."""
    return 2 * np.arange(-count("n_fermionic", n_fermionic), n_fermionic) + 1


def phases(channel: str, n_bosonic: int, n_fermionic: int) -> list[Array]:
    """Return w_1 ... w_4 on the grid (w, v, v'), or for the channel "fermionic" on (v_1, v_2, v_3)."""
    if channel not in CHANNELS:
        raise ValueError(f"channel must be one of {', '.join(map(repr, CHANNELS))}; got {channel!r}.")
    n = fermions(n_fermionic)
    w, v, v_prime = np.meshgrid(n if channel == "fermionic" else bosons(n_bosonic), n, n, indexing="ij")
    if channel == "ph":
        return [-v, v + w, -v_prime - w, v_prime]
    if channel == "pp":
        return [-v, w - v_prime, v - w, v_prime]
    return [-w, v, -v_prime, w - v + v_prime]


def three_point_phases(n_bosonic: int, n_fermionic: int) -> list[Array]:
    """Return w_1 and w_2 on the grid (w, v)."""
    w, v = np.meshgrid(bosons(n_bosonic), fermions(n_fermionic), indexing="ij")
    return [-v, v + w]


def check_memory(channels: list[str], n_bosonic: int, n_fermionic: int, elements: list[int], prefix: str = "") -> None:
    """Refuse a window in which blocks with these numbers of `elements` cannot be held for all `channels`."""

    def size(n_b: int, n_f: int) -> float:
        points = [(2 * n_f if channel == "fermionic" else 2 * n_b - 1) * (2.0 * n_f) ** 2 for channel in channels]
        return 16 * sum(points) * sum(elements) + max(points) * (16 * _COPIES * max(elements) + _BYTES_PER_POINT)

    def remedy(n_b: int) -> str:
        fitting = bisect_right(range(1, n_fermionic + 1), available, key=lambda n_f: size(n_b, n_f))
        return f"{prefix}n_bosonic={n_b} allows {prefix}n_fermionic={fitting}"

    available = memory_of_a_rank()
    if (needed := size(n_bosonic, n_fermionic)) > available:
        raise ValueError(
            f"This window of G2 would take about {needed / 1e9:.3g} GB, and {available / 1e9:.3g} GB are available. "
            f"{', and '.join(map(remedy, dict.fromkeys((n_bosonic, 1))))}."
        )
