"""The zeros of a sum of poles with positive weights: the secular equation."""

import numpy as np

from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

_MOST_STEPS = 60
"""The search for a zero ends after so many steps, even if it has not settled."""

_SETTLED = 1e-7
"""The search for a zero converges quadratically, so a step of this relative size leaves only round-off."""


@compiled(as_written=True)
def _middle_way_step(t: float, gap: float, offsets: Array, weights: Array) -> float:
    """Return a better t for the zero of f(t) = sum_k weights_k / (offsets_k + t) that lies in 0 < t < gap.

    The terms on either side are replaced by one pole at the neighbouring energy, with the same value and slope:

        f(t) = C + b / t - d / (gap - t).

    Its zero solves C t^2 + B t - b gap = 0, with B = b + d - C gap. This is the "middle way" of LAPACK's dlaed4.
    """
    value = 0.0
    near_slope = 0.0  # That of the poles at t <= 0.
    far_slope = 0.0  # That of the poles at t >= gap.
    for k in range(len(weights)):
        inverse = 1 / (offsets[k] + t)
        term = weights[k] * inverse
        value += term
        near_slope += term * inverse if inverse > 0 else 0.0
        far_slope += 0.0 if inverse > 0 else term * inverse

    b = near_slope * t**2
    d = far_slope * (gap - t) ** 2
    C = value - b / t + d / (gap - t)
    B = b + d - C * gap

    # Of the two forms of a quadratic equation's root, take the one in which nothing cancels.
    stable_sum = abs(B) + np.sqrt(max(B * B + 4 * C * b * gap, 0.0))
    return 2 * b * gap / stable_sum if B >= 0 else stable_sum / (2 * C)


@compiled(as_written=True)
def _distances_from_the_nearer_ends(gaps: Array, offsets: Array, weights: Array) -> Array:
    """Return the zero t of `_middle_way_step` for each of the gaps, which has a row of `offsets`."""
    t = np.empty(len(gaps))
    for j in range(len(gaps)):
        t[j] = gaps[j] / 2
        for _ in range(_MOST_STEPS):
            before = t[j]
            t[j] = _middle_way_step(before, gaps[j], offsets[j], weights)
            if abs(t[j] - before) <= _SETTLED * before:
                break
    return t


def distances_to_zeros(energies: Array, weights: Array) -> Array:
    """Return the matrix x_j - e_k for the zeros x_j of G(x) = sum_k weights_k / (x - e_k).

    The energies e_k ascend, and one zero lies between each two of them. The unknown is its distance t from the nearer
    one, which keeps its digits however many decades the energies span. A dense eigensolver's would not.
    """
    gaps = np.diff(energies)
    lower = energies[:-1, None]
    upper = energies[1:, None]

    # G falls from +inf to -inf across each gap, so its sign in the middle shows which end is nearer to the zero.
    G_in_the_middle = 1 / (lower - energies + gaps[:, None] / 2) @ weights
    direction = np.where(G_in_the_middle > 0, -1.0, 1.0)[:, None]
    nearer_end = np.where(direction > 0, lower, upper)
    # With x = nearer_end + direction t, the distances are x - e_k = direction (offsets_k + t).
    offsets = direction * (nearer_end - energies)
    t = _distances_from_the_nearer_ends(gaps, offsets, weights)
    return direction * (offsets + t[:, None])
