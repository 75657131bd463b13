"""Rewriting operators on the caller's spin-orbitals in terms of the modes of a subsystem."""

from collections import defaultdict
from itertools import combinations

import numpy as np

from triqs_vca.model.rotation import ROTATION_ERROR
from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.linalg import Array, chop, largest

_PartlyRotated = dict[tuple[Monomial, Monomial], complex]
"""The coefficient of each product (factors in the new modes) x (factors that are still in the old ones)."""


def _sorted_with_sign(monomial: Monomial) -> tuple[Monomial, int]:
    """Sort a normal-ordered product by descending code, and return it with the sign of that permutation.

    The sign is zero if the product vanishes, because it holds an operator twice.
    """
    ordered = tuple(sorted(monomial, reverse=True))
    if len(set(monomial)) < len(monomial):
        return ordered, 0
    swaps = sum(left < right for left, right in combinations(monomial, 2))
    return ordered, (-1) ** swaps


def _rotate_next_factor(products: _PartlyRotated, basis: Array) -> _PartlyRotated:
    """Expand the first factor of each product that is still in the old modes, and collect equal products."""
    expanded: _PartlyRotated = defaultdict(complex)
    for (done, to_do), coefficient in products.items():
        if not to_do:
            expanded[done, to_do] += coefficient
            continue
        creates = to_do[0] > 0
        amplitudes = basis[abs(to_do[0]) - 1]
        if creates:
            amplitudes = amplitudes.conj()
        for mode in np.flatnonzero(amplitudes).tolist():
            code = mode + 1 if creates else -(mode + 1)
            product, sign = _sorted_with_sign((*done, code))
            expanded[product, to_do[1:]] += sign * amplitudes[mode] * coefficient
    return expanded


def rotated_terms(operator: Terms, basis: Array) -> Terms:
    """Return a normal-ordered operator in terms of the modes d_i that are the columns of the unitary `basis` R.

    Each c_a is replaced by sum_i R_ai d_i, and each c+_a by the adjoint of that.
    """
    products: _PartlyRotated = defaultdict(complex)
    for monomial, coefficient in zip(operator.monomials, operator.coefficients):
        products[(), monomial] += coefficient
    most_factors = max(map(len, operator.monomials), default=0)
    for _ in range(most_factors):
        products = _rotate_next_factor(products, basis)

    coefficients = np.array(list(products.values()), complex)
    coefficients = chop(coefficients, ROTATION_ERROR * largest(operator.coefficients))
    monomials = [done for done, _ in products]
    kept = np.flatnonzero(coefficients)
    return Terms(tuple(monomials[index] for index in kept), coefficients[kept])


def links(operator: Terms, size: int) -> Array:
    """Return a matrix over `size` modes that is true for each pair of modes that appear in one term."""
    linked = np.zeros((size, size), bool)
    for monomial in operator.monomials:
        modes = np.abs(np.array(monomial, int)) - 1
        linked[np.ix_(modes, modes)] = True
    return linked


def restricted(operator: Terms, modes: Array) -> Terms:
    """Return the terms that act on `modes`, which are numbered anew from zero. A constant is left out.

    No term may act both on these modes and on others.
    """
    new_code = {}
    for new_mode, old_mode in enumerate(modes):
        creator = int(old_mode) + 1
        new_code[creator] = new_mode + 1
        new_code[-creator] = -(new_mode + 1)

    kept = []
    monomials = []
    for index, monomial in enumerate(operator.monomials):
        if monomial and monomial[0] in new_code:
            kept.append(index)
            monomials.append(tuple(new_code[code] for code in monomial))
    return Terms(tuple(monomials), operator.coefficients[kept])
