"""The coefficients that let whole spin multiplets stand in for their members.

Every spin is given doubled, as an integer, and projections run from +S down. An operator of rank k has the elements
<S' M'|T_q|S M> = <S M; k q|S' M'> t, and only the reduced element t is stored. Each coefficient is found by summing
Clebsch-Gordan coefficients once. Without spin symmetry all spins are zero and all coefficients one.
"""

from functools import cache
from math import factorial

import numpy as np

from triqs_vca.numerics.linalg import Array


def couplings(first: int, second: int) -> range:
    """Return the spins that two spins can add up to."""
    return range(abs(first - second), first + second + 1, 2)


@cache
def clebsch_gordan(first: int, second: int, total: int) -> Array:
    """Return <first m1; second m2|total M> with the axes (m1, m2, M), by Racah's formula."""
    table = np.zeros((first + 1, second + 1, total + 1))
    if total not in couplings(first, second):
        return table
    lowered = (first + second - total) // 2
    triangle = [lowered, first - lowered, second - lowered]
    norm = (total + 1) * np.prod([float(factorial(n)) for n in triangle]) / factorial(total + lowered + 1)
    for i, j in np.ndindex(first + 1, second + 1):
        if 0 <= (k := i + j - lowered) <= total:
            weight = np.prod([float(factorial(n)) for n in (i, first - i, j, second - j, k, total - k)])
            for n in range(lowered + 1):
                arguments = n, lowered - n, i - n, second - j - n, first - lowered - i + n, j - lowered + n
                if min(arguments) >= 0:
                    table[i, j, k] += (
                        (-1) ** n * np.sqrt(norm * weight) / np.prod([float(factorial(a)) for a in arguments])
                    )
    return table


def _reduced(elements: Array, source: int, rank: int, target: int) -> float:
    """Return t from all elements, with the axes (M, q, M')."""
    return round(float(np.sum(elements * clebsch_gordan(source, rank, target))) / (target + 1), 15)


@cache
def on_first(rank: int, before: tuple[int, int, int], after: tuple[int, int, int]) -> float:
    """Return the factor on t of an operator on the first of two coupled spins. A state is (first, second, total)."""
    operator = clebsch_gordan(before[0], rank, after[0])
    elements = np.einsum("abM,aqc,cbN->MqN", clebsch_gordan(*before), operator, clebsch_gordan(*after), optimize=True)
    return _reduced(elements, before[2], rank, after[2])


@cache
def on_second(rank: int, before: tuple[int, int, int], after: tuple[int, int, int]) -> float:
    """Return the same for an operator on the second spin."""
    operator = clebsch_gordan(before[1], rank, after[1])
    elements = np.einsum("abM,bqc,acN->MqN", clebsch_gordan(*before), operator, clebsch_gordan(*after), optimize=True)
    return _reduced(elements, before[2], rank, after[2])


@cache
def transfer(rank: int, before: tuple[int, int, int], after: tuple[int, int, int]) -> float:
    """Return the factor on t(F) t(f) in sum_q f_q^dagger F_q, where F acts on the first spin and f on the second."""
    F, f = clebsch_gordan(before[0], rank, after[0]), clebsch_gordan(after[1], rank, before[1])
    states = clebsch_gordan(*before)[..., 0], clebsch_gordan(*after)[..., 0]
    return float(np.einsum("ab,aqc,dqb,cd", states[0], F, f, states[1], optimize=True))
