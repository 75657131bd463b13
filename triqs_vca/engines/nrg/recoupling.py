"""The Clebsch-Gordan and recoupling coefficients that let whole spin multiplets stand in for their members.

Every spin is given doubled, as an integer, and projections run from +S down. By the Wigner-Eckart theorem an operator
of rank k has the elements <S' M'|T_q|S M> = <S M; k q|S' M'> t, and only the reduced element t is stored. Each
coefficient is found by summing Clebsch-Gordan coefficients once.

A multiplet has a spin for each SU(2) that the chain conserves: none, the spin, or the spin and the isospin. Its
coefficients are the products of those of each, and without any they are all one.
"""

from functools import cache, reduce
from itertools import product
from math import factorial, prod

import numpy as np

from triqs_vca.numerics.linalg import Array

_DIGITS = 15
"""Factors are rounded to so many decimals, so that round-off does not hide one that vanishes."""

Spins = tuple[int, ...]
"""Twice a multiplet's spin under each conserved SU(2). The rank of an operator has the same form."""

CoupledSpins = tuple[Spins, Spins, Spins]
"""A multiplet of two coupled ones: the spins of the first, of the second, and of the total."""


def multiplicity(spins: Spins) -> int:
    """Return the number of a multiplet's members, which is the product of its 2 S + 1."""
    return prod(spin + 1 for spin in spins)


def _totals(first: int, second: int) -> range:
    """Return the spins that two spins can add up to."""
    return range(abs(first - second), first + second + 1, 2)


@cache
def couplings(first: Spins, second: Spins) -> list[Spins]:
    """Return the multiplets in the product of two."""
    return list(product(*map(_totals, first, second)))


def _factorials(*numbers: int) -> float:
    """Return the product of the factorials of the numbers."""
    return float(np.prod([float(factorial(number)) for number in numbers]))


def _racah(first: int, second: int, total: int) -> Array:
    """Return <first m1; second m2|total M> with the axes (m1, m2, M), by Racah's formula.

    With the spins j1, j2 and J not doubled, L = j1 + j2 - J, and the indices i = j1 - m1, j = j2 - m2, k = J - M, it is

        sum_n (-1)^n sqrt(norm weight) / [n! (L - n)! (i - n)! (2 j2 - j - n)! (2 j1 - L - i + n)! (j - L + n)!]
        norm = (2 J + 1) L! (2 j1 - L)! (2 j2 - L)! / (2 J + L + 1)!
        weight = i! (2 j1 - i)! j! (2 j2 - j)! k! (2 J - k)!

    The sum is over all n for which no factorial has a negative argument.
    """
    table = np.zeros((first + 1, second + 1, total + 1))
    if total not in _totals(first, second):
        return table
    L = (first + second - total) // 2
    norm = (total + 1) * _factorials(L, first - L, second - L) / factorial(total + L + 1)
    for i, j in np.ndindex(first + 1, second + 1):
        k = i + j - L  # M = m1 + m2
        if not 0 <= k <= total:
            continue
        weight = _factorials(i, first - i, j, second - j, k, total - k)
        for n in range(L + 1):
            arguments = (n, L - n, i - n, second - j - n, first - L - i + n, j - L + n)
            if min(arguments) >= 0:
                table[i, j, k] += (-1) ** n * np.sqrt(norm * weight) / _factorials(*arguments)
    return table


@cache
def clebsch_gordan(first: Spins, second: Spins, total: Spins) -> Array:
    """Return <first m1; second m2|total M> with the axes (m1, m2, M). On each, the last SU(2)'s member runs fastest."""
    return reduce(np.kron, map(_racah, first, second, total), np.ones((1, 1, 1)))


def _reduced(elements: Array, source: Spins, rank: Spins, target: Spins) -> float:
    """Return the reduced element t = sum <S' M'|T_q|S M> <S M; k q|S' M'> / (2 S' + 1), summed over M, q and M'.

    The `elements` have the axes (M, q, M'), and S, k and S' are `source`, `rank` and `target`.
    """
    overlap = float(np.sum(elements * clebsch_gordan(source, rank, target)))
    return round(overlap / multiplicity(target), _DIGITS)


@cache
def on_first(rank: Spins, before: CoupledSpins, after: CoupledSpins) -> float:
    """Return t(T x 1) / t(T), the factor on the reduced element of an operator T on the first of two coupled spins."""
    operator = clebsch_gordan(before[0], rank, after[0])
    applied = np.einsum("abM,aqc->Mqcb", clebsch_gordan(*before), operator)
    elements = np.tensordot(applied, clebsch_gordan(*after), 2)
    return _reduced(elements, before[2], rank, after[2])


@cache
def on_second(rank: Spins, before: CoupledSpins, after: CoupledSpins) -> float:
    """Return t(1 x T) / t(T), the factor on the reduced element of an operator T on the second of two coupled spins."""
    operator = clebsch_gordan(before[1], rank, after[1])
    applied = np.einsum("abM,bqc->Mqac", clebsch_gordan(*before), operator)
    elements = np.tensordot(applied, clebsch_gordan(*after), 2)
    return _reduced(elements, before[2], rank, after[2])


@cache
def transfer(rank: Spins, before: CoupledSpins, after: CoupledSpins) -> float:
    """Return the factor on t(F) t(f) in the hopping sum_q f_q^dagger F_q; F acts on the first spin and f on the second.

    The hopping is a scalar, so any member of the two multiplets gives it. Here that is the one with M = S.
    """
    F = clebsch_gordan(before[0], rank, after[0])
    f = clebsch_gordan(after[1], rank, before[1])
    ket = clebsch_gordan(*before)[..., 0]
    bra = clebsch_gordan(*after)[..., 0]
    return float(np.vdot(np.einsum("ab,aqc->cqb", ket, F), np.einsum("cd,dqb->cqb", bra, f)))
