"""What the linear responses share: the energies that a temperature and a frequency open, and a check of the input."""

from typing import Any

import numpy as np
from scipy.special import exprel

from triqs_vca.impurity import views
from triqs_vca.impurity.solution import Solution
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.transport.leads import fermi

_TAIL = 60
"""The window ends this multiple of T beyond its edges, where it has fallen to 1e-26. An activated conductance comes
from far out."""

_STEP = 0.5
"""The first nodes are this multiple of T apart near the edges."""

_BETWEEN_EDGES = 65
"""So many further nodes span the window evenly."""

_ON_AXIS = 1e-10
"""A height of this share of the lowest energy in question stands for w + i0."""

_STATIC = 1e-12
"""A self-energy that varies by less than this share is a constant."""


def window(w: Array, temperature: float, omega: float = 0.0) -> Array:
    """Return (f(w) - f(w + omega)) / omega, which is -df/dw at omega = 0. Its integral is one.

    It is written as f(w) f(-w - omega) (1 - exp(-omega / T)) / omega, in which nothing cancels.
    """
    pairs = fermi(w, temperature) * fermi(-w - omega, temperature)
    if not temperature:
        return pairs / omega
    return pairs * exprel(-omega / temperature) / temperature


def window_nodes(temperature: float, omega: float = 0.0) -> Array:
    """Return a grid that spans the `window` and resolves its two edges, for `tabulate` to refine."""
    around_edge = temperature * np.arange(-_TAIL, _TAIL + _STEP, _STEP)
    return np.r_[around_edge - omega, np.linspace(-omega, 0, _BETWEEN_EDGES), around_edge]


def just_above(w: Array, scale: float) -> Array:
    """Return w + i0, for functions that vary on this `scale` or more slowly."""
    return w + 1j * _ON_AXIS * scale


def _is_static(solution: Solution) -> bool:
    """Tell whether Sigma is a constant, as it is without an interaction."""
    blocks = solution.Sigma([1j, 2j]).values()
    return all(largest(first - second) <= _STATIC * largest(first) for first, second in blocks)


def check_real_axis(solution: Any) -> None:
    """Refuse anything but a solution of normal electrons whose Sigma is a continuous function on the real axis."""
    if not isinstance(solution, Solution):
        hint = " Pass its attribute `solution`." if "solution" in dir(solution) else ""
        raise TypeError(f"Expected a Solution, but got a {type(solution).__name__}.{hint}")
    if solution._superconducting:
        raise ValueError("The solution is superconducting, but these formulas hold for normal electrons only.")
    if not (views.is_smooth(solution) or _is_static(solution)):
        raise ValueError(
            "The solution's Sigma is a sum of single poles, which has no scattering rate. Solve it with spectra=True; "
            "the bath must be a continuum."
        )
