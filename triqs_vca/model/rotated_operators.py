"""Operators on the caller's spin-orbitals, in the modes of a subsystem."""

from collections import defaultdict

import numpy as np

from triqs_vca.model.rotation import ROTATION_ERROR
from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.linalg import Array, chop, largest


def _ordered(monomial: Monomial) -> tuple[Monomial, int]:
    """Sort a normal-ordered product; return it with the sign of the permutation, which is zero if it vanishes."""
    swaps = sum(a < b for place, a in enumerate(monomial) for b in monomial[place:])
    return tuple(sorted(monomial, reverse=True)), (-1) ** swaps * (len(set(monomial)) == len(monomial))


def rotated_terms(operator: Terms, basis: Array) -> Terms:
    """Return a normal-ordered operator in terms of the modes that are the columns of the unitary `basis`."""
    pending: dict[tuple[Monomial, Monomial], complex] = defaultdict(complex)  # (done, still to do) -> coefficient
    for monomial, coefficient in zip(*operator):
        pending[(), monomial] += coefficient
    for _ in range(max(map(len, operator.monomials), default=0)):
        before, pending = pending, defaultdict(complex)
        for (done, rest), coefficient in before.items():
            if not rest:
                pending[done, rest] += coefficient
                continue
            row = basis[abs(rest[0]) - 1].conj() if rest[0] > 0 else basis[abs(rest[0]) - 1]
            for mode in np.flatnonzero(row).tolist():
                product, sign = _ordered((*done, mode + 1 if rest[0] > 0 else -mode - 1))
                pending[product, rest[1:]] += sign * row[mode] * coefficient
    values = chop(np.array(list(pending.values()), complex), ROTATION_ERROR * largest(operator.coefficients))
    return Terms(tuple(done for (done, _), value in zip(pending, values) if value), values[values != 0])


def links(operator: Terms, size: int) -> Array:
    """Return true for each pair of modes that appear in one term."""
    linked = np.zeros((size, size), bool)
    for monomial in operator.monomials:
        modes = np.abs(np.array(monomial, int)) - 1
        linked[np.ix_(modes, modes)] = True
    return linked


def restricted(operator: Terms, modes: Array) -> Terms:
    """Return the terms that act on `modes`, which are numbered anew. A constant belongs to none."""
    place = {int(mode) + 1: number + 1 for number, mode in enumerate(modes)}
    own = [k for k, monomial in enumerate(operator.monomials) if monomial and abs(monomial[0]) in place]
    monomials = (tuple(place[code] if code > 0 else -place[-code] for code in operator.monomials[k]) for k in own)
    return Terms(tuple(monomials), operator.coefficients[own])
