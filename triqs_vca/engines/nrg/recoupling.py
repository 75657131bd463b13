"""The Clebsch-Gordan and recoupling coefficients that let whole spin multiplets stand in for their members.

Every spin is given doubled, as an integer, and projections run from +S down. By the Wigner-Eckart theorem an operator
of rank k has the elements <S' M'|T_q|S M> = <S M; k q|S' M'> t, and only the reduced element t is stored. The formulas
are in Edmonds, Angular Momentum in Quantum Mechanics, sections 6.3 and 7.1.

A multiplet has a spin for each SU(2) that the chain conserves: none, the spin, or the spin and the isospin. Its
coefficients are the products of those of each, and without any they are all one. The compiled functions take a
multiplet of two coupled ones as an array with three rows: the spins j1 of the first, j2 of the second, and the total J.
"""

from functools import cache, reduce
from itertools import product
from math import factorial, prod

import numpy as np

from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

_FACTORIALS = np.array([float(factorial(n)) for n in range(171)])
"""All factorials that a float can hold. They serve spins up to 40."""

Spins = tuple[int, ...]
"""Twice a multiplet's spin under each conserved SU(2). The rank of an operator has the same form."""


@cache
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
    return prod(float(factorial(number)) for number in numbers)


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


@compiled(as_written=True)
def _sign(doubled: int) -> int:
    """Return (-1)^n for a whole number n that is given doubled."""
    return -1 if doubled % 4 else 1


@compiled(as_written=True)
def _triangle(a: int, b: int, c: int) -> float:
    """Return (a + b - c)! (b + c - a)! (c + a - b)! / (a + b + c + 1)!, or zero unless a and b can add up to c."""
    if (a + b + c) % 2 or not abs(a - b) <= c <= a + b:
        return 0.0
    half_sum = (a + b + c) // 2
    sides = _FACTORIALS[half_sum - a] * _FACTORIALS[half_sum - b] * _FACTORIALS[half_sum - c]
    return sides / _FACTORIALS[half_sum + 1]


@compiled(as_written=True)
def six_j(a: int, b: int, c: int, d: int, e: int, f: int) -> float:
    """Return Wigner's symbol {a b c; d e f}, by Racah's formula.

    It is the root of its four `_triangle`s, times the sum of (-1)^n (n + 1)! / [prod_i (n - p_i)! prod_k (q_k - n)!].
    The p_i are the sums of the triangles' spins, and the q_k those of two of the symbol's columns.
    """
    triangles = _triangle(a, b, c) * _triangle(a, e, f) * _triangle(d, b, f) * _triangle(d, e, c)
    if triangles == 0:
        return 0.0
    p = ((a + b + c) // 2, (a + e + f) // 2, (d + b + f) // 2, (d + e + c) // 2)
    q = ((a + d + b + e) // 2, (b + e + c + f) // 2, (c + f + a + d) // 2)
    total = 0.0
    for n in range(max(p), min(q) + 1):
        term = _sign(2 * n) * _FACTORIALS[n + 1]
        for p_i in p:
            term /= _FACTORIALS[n - p_i]
        for q_k in q:
            term /= _FACTORIALS[q_k - n]
        total += term
    return np.sqrt(triangles) * total


@compiled(as_written=True)
def on_first(rank: Array, before: Array, after: Array) -> float:
    """Return t(T x 1) / t(T), the factor on the reduced element of an operator T on the first of two coupled spins.

    It is (-1)^(j1' + j2 + J + k) sqrt((2 J + 1) (2 j1' + 1)) {j1' J' j2; J j1 k}, with primes for the state `after`.
    """
    factor = 1.0
    for i in range(len(rank)):
        j1, j2, J = before[0, i], before[1, i], before[2, i]
        new_j1, new_J = after[0, i], after[2, i]
        factor *= _sign(new_j1 + j2 + J + rank[i]) * np.sqrt((J + 1) * (new_j1 + 1))
        factor *= six_j(new_j1, new_J, j2, J, j1, rank[i])
    return factor


@compiled(as_written=True)
def on_second(rank: Array, before: Array, after: Array) -> float:
    """Return t(1 x T) / t(T), the factor on the reduced element of an operator T on the second of two coupled spins.

    It is (-1)^(j1 + j2 + J' + k) sqrt((2 J + 1) (2 j2' + 1)) {j2' J' j1; J j2 k}, with primes for the state `after`.
    """
    factor = 1.0
    for i in range(len(rank)):
        j1, j2, J = before[0, i], before[1, i], before[2, i]
        new_j2, new_J = after[1, i], after[2, i]
        factor *= _sign(j1 + j2 + new_J + rank[i]) * np.sqrt((J + 1) * (new_j2 + 1))
        factor *= six_j(new_j2, new_J, j1, J, j2, rank[i])
    return factor


@compiled(as_written=True)
def transfer(rank: Array, before: Array, after: Array) -> float:
    """Return the factor on t(F) t(f) in the hopping sum_q f_q^dagger F_q; F acts on the first spin and f on the second.

    The hopping keeps J. The factor is (-1)^(j1 + j2 + J) sqrt((2 j1' + 1) (2 j2 + 1)) {j1 k j1'; j2' J j2}.
    """
    factor = 1.0
    for i in range(len(rank)):
        j1, j2, J = before[0, i], before[1, i], before[2, i]
        new_j1, new_j2 = after[0, i], after[1, i]
        factor *= _sign(j1 + j2 + J) * np.sqrt((new_j1 + 1) * (j2 + 1))
        factor *= six_j(j1, rank[i], new_j1, new_j2, J, j2)
    return factor
