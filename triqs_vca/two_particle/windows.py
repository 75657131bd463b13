"""CT-HYB's windows of frequencies, as the phases exp(i w_j tau_j) of the four operators c+_a c_b c+_c c_d."""

from bisect import bisect_right
from numbers import Integral
from typing import Any

import numpy as np

from triqs_vca.numerics.linalg import Array
from triqs_vca.numerics.parallel import memory_of_a_rank

CHANNELS = ("ph", "pp", "fermionic")
"""The ways to label three independent frequencies: particle-hole, particle-particle, and all fermionic."""

_BYTES_PER_NUMBER = 16
"""The size of a complex number in double precision."""

_COPIES = 4
"""While a block of G2 is computed, it exists this many times."""

_BYTES_PER_POINT = 200
"""Meanwhile each point of the window takes this much for its frequencies and their tables."""

_LARGEST_COUNT = 10**9
"""No machine holds a larger window, and its size would overflow."""


def count(name: str, value: Any) -> int:
    """Return a user's size, which must be a positive integer. An error calls it by its `name`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1; got {value}.")
    if int(value) > _LARGEST_COUNT:
        raise ValueError(f"{name} must be at most {_LARGEST_COUNT:.0e}; got {value}.")
    return int(value)


def bosons(n_bosonic: int) -> Array:
    """Return the 2 n_bosonic - 1 bosonic frequencies around zero, as even multiples of pi T."""
    lowest = 1 - count("n_bosonic", n_bosonic)
    return 2 * np.arange(lowest, n_bosonic)


def fermions(n_fermionic: int) -> Array:
    """Return the 2 n_fermionic fermionic frequencies around zero, as odd multiples of pi T."""
    lowest = -count("n_fermionic", n_fermionic)
    return 2 * np.arange(lowest, n_fermionic) + 1


def phases(channel: str, n_bosonic: int, n_fermionic: int) -> list[Array]:
    """Return the frequencies w_1 ... w_4 of the four operators, in units of pi T. They add up to zero.

    They lie on the grid (w, v, v') of one bosonic and two fermionic frequencies, or for the channel "fermionic" on the
    grid (v_1, v_2, v_3).
    """
    if channel not in CHANNELS:
        raise ValueError(f"channel must be one of {', '.join(map(repr, CHANNELS))}; got {channel!r}.")
    n = fermions(n_fermionic)
    if channel == "fermionic":
        v_1, v_2, v_3 = np.meshgrid(n, n, n, indexing="ij")
        return [-v_1, v_2, -v_3, v_1 - v_2 + v_3]
    w, v, v_prime = np.meshgrid(bosons(n_bosonic), n, n, indexing="ij")
    if channel == "ph":
        return [-v, v + w, -v_prime - w, v_prime]
    return [-v, w - v_prime, v - w, v_prime]


def three_point_phases(n_bosonic: int, n_fermionic: int) -> list[Array]:
    """Return the frequencies w_1 = -v of c+_a and w_2 = v + w of c_b on the grid (w, v), in units of pi T."""
    w, v = np.meshgrid(bosons(n_bosonic), fermions(n_fermionic), indexing="ij")
    return [-v, v + w]


def _points(channel: str, n_bosonic: int, n_fermionic: int) -> float:
    """Return the number of points on a channel's grid of three frequencies."""
    first_axis = 2 * n_fermionic if channel == "fermionic" else 2 * n_bosonic - 1
    return first_axis * (2.0 * n_fermionic) ** 2


def _bytes_needed(channels: list[str], n_bosonic: int, n_fermionic: int, elements: list[int]) -> float:
    """Estimate the memory that holds all blocks in all channels, and computes the largest of them."""
    points = [_points(channel, n_bosonic, n_fermionic) for channel in channels]
    results = _BYTES_PER_NUMBER * sum(points) * sum(elements)
    workspace_per_point = _BYTES_PER_NUMBER * _COPIES * max(elements) + _BYTES_PER_POINT
    return results + max(points) * workspace_per_point


def check_memory(channels: list[str], n_bosonic: int, n_fermionic: int, elements: list[int], prefix: str = "") -> None:
    """Refuse a window of G2 that will not fit in memory, and name windows that would.

    Args:
        channels: The channels that are wanted.
        n_bosonic: The window has 2 n_bosonic - 1 bosonic frequencies.
        n_fermionic: It has 2 n_fermionic fermionic frequencies.
        elements: The number of elements (a, b, c, d) in each block.
        prefix: What the caller's keywords have before "n_bosonic" and "n_fermionic".
    """
    available = memory_of_a_rank()
    needed = _bytes_needed(channels, n_bosonic, n_fermionic, elements)

    def remedy(bosonic: int) -> str:
        fitting = bisect_right(
            range(1, n_fermionic + 1),
            available,
            key=lambda fermionic: _bytes_needed(channels, bosonic, fermionic, elements),
        )
        return f"{prefix}n_bosonic={bosonic} allows {prefix}n_fermionic={fitting}"

    if needed > available:
        remedies = remedy(n_bosonic)
        if n_bosonic != 1:
            remedies += f", and {remedy(1)}"
        raise ValueError(
            f"This window of G2 would take about {needed / 1e9:.3g} GB, and {available / 1e9:.3g} GB are available. "
            f"{remedies}."
        )
