"""Polynomials in fermionic creation and annihilation operators, kept in TRIQS's normal order."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from functools import cmp_to_key
from itertools import pairwise
from numbers import Complex, Integral, Real
from typing import Any

Indices = tuple[int | str, ...]
"""The indices of a spin-orbital, such as ("up", 0)."""

Factor = tuple[bool, Indices]
"""One creation or annihilation operator, as (is_dagger, indices)."""

Monomial = tuple[Factor, ...]
"""A product of factors, from left to right."""

_NEGLIGIBLE = 100 * sys.float_info.epsilon
"""TRIQS drops a scalar operand, or a sum of two coefficients, below this absolute size."""


def _is_negligible(x: complex) -> bool:
    return abs(x.real) < _NEGLIGIBLE and abs(x.imag) < _NEGLIGIBLE


def _coefficient(x: Any) -> complex:
    """Any number as a Python float, or as a Python complex if its type is not real."""
    return float(x) if isinstance(x, Real) else complex(x)


def _compare(a: Factor, b: Factor) -> int:
    """-1 if the factor a stands left of b in TRIQS's normal order, 1 if it stands right of it, and 0 if they are equal.

    The creators come first, with ascending indices; then the annihilators, descending. Integers sort before strings.
    """
    a_is_dagger, a_indices = a
    b_is_dagger, b_indices = b
    if a_is_dagger != b_is_dagger:
        return -1 if a_is_dagger else 1
    a_key = [(isinstance(index, str), index) for index in a_indices]
    b_key = [(isinstance(index, str), index) for index in b_indices]
    if a_key == b_key:
        return 0
    ascending = -1 if a_key < b_key else 1
    return ascending if a_is_dagger else -ascending


_factor_key = cmp_to_key(_compare)


def _term_key(term: tuple[Monomial, complex]) -> tuple[int, list[Any]]:
    """The key that sorts terms as TRIQS does: the shortest first, and then factor by factor."""
    monomial, _ = term
    return len(monomial), [_factor_key(factor) for factor in monomial]


def _normal_ordered(product: Monomial, coefficient: complex) -> Iterator[tuple[Monomial, complex]]:
    """Expand a product into ordered monomials, through a b = {a, b} - b a for the first neighbours out of order.

    The anticommutator {a, b} is one for the creator and the annihilator of the same spin-orbital, and otherwise zero.
    """
    for k, (a, b) in enumerate(pairwise(product)):
        if a == b:  # The square of a fermionic operator vanishes.
            return
        if _compare(a, b) > 0:
            before = product[:k]
            after = product[k + 2 :]
            same_indices = a[1] == b[1]
            if same_indices:
                yield from _normal_ordered(before + after, coefficient)
            yield from _normal_ordered((*before, b, a, *after), -coefficient)
            return
    yield product, coefficient


def _product_terms(first: Operator, second: Operator) -> Iterator[tuple[Monomial, complex]]:
    """The terms of `first * second` in normal order. A monomial may come more than once."""
    for left, left_coefficient in first._terms.items():
        for right, right_coefficient in second._terms.items():
            yield from _normal_ordered(left + right, left_coefficient * right_coefficient)


class Operator:
    """A many-body operator, built from `c`, `c_dag`, `n` and numbers. `Operator()` is zero.

    Iteration gives `(monomial, coefficient)`, shortest first; a monomial is a list of `(is_dagger, indices)`.

    >>> list(c("up", 0) * c_dag("up", 0))
    [([], 1.0), ([(True, ['up', 0]), (False, ['up', 0])], -1.0)]
    """

    def __init__(self, x: float = 0.0) -> None:
        if not isinstance(x, Real):
            raise TypeError(f"Operator() takes a real constant, not {x!r}.")
        self._terms: dict[Monomial, complex] = {} if _is_negligible(x) else {(): float(x)}

    @classmethod
    def _sum_of(cls, terms: Iterable[tuple[Monomial, complex]], start: Operator | None = None) -> Operator:
        """Add up monomials that are in normal order already, on top of `start`. Terms that cancel are dropped."""
        total = {} if start is None else dict(start._terms)
        for monomial, coefficient in terms:
            if monomial not in total:
                total[monomial] = coefficient
            elif _is_negligible(total[monomial] + coefficient):
                del total[monomial]
            else:
                total[monomial] += coefficient
        result = cls()
        result._terms = total
        return result

    def _sorted_terms(self) -> list[tuple[Monomial, complex]]:
        return sorted(self._terms.items(), key=_term_key)

    def __iter__(self) -> Iterator[tuple[list[tuple[bool, list[Any]]], Any]]:
        for monomial, coefficient in self._sorted_terms():
            factors = [(is_dagger, list(indices)) for is_dagger, indices in monomial]
            yield factors, coefficient

    def is_zero(self) -> bool:
        return not self._terms

    @property
    def real(self) -> Operator:
        """The operator with the real part of each coefficient."""
        return self._sum_of((monomial, x.real) for monomial, x in self._terms.items() if not _is_negligible(x.real))

    @property
    def imag(self) -> Operator:
        """The operator with the imaginary part of each coefficient."""
        return self._sum_of((monomial, x.imag) for monomial, x in self._terms.items() if not _is_negligible(x.imag))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Operator):
            raise TypeError(f"An Operator can only be compared with an Operator, not {type(other).__name__}.")
        return (self - other).is_zero()

    def __neg__(self) -> Operator:
        return self._sum_of((monomial, -x) for monomial, x in self._terms.items())

    def __add__(self, other: Any) -> Operator:
        if isinstance(other, Operator):
            return self._sum_of(other._terms.items(), start=self)
        if not isinstance(other, Complex):
            return NotImplemented
        constant = _coefficient(other)
        terms: list[tuple[Monomial, complex]] = [] if _is_negligible(constant) else [((), constant)]
        return self._sum_of(terms, start=self)

    def __sub__(self, other: Any) -> Operator:
        if isinstance(other, Complex):
            return self + -_coefficient(other)
        if isinstance(other, Operator):
            return self + -other
        return NotImplemented

    def __rsub__(self, other: Any) -> Operator:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Operator:
        if isinstance(other, Operator):
            return self._sum_of(_product_terms(self, other))
        if not isinstance(other, Complex):
            return NotImplemented
        factor = _coefficient(other)
        if _is_negligible(factor):
            return Operator()
        return self._sum_of((monomial, x * factor) for monomial, x in self._terms.items())

    def __truediv__(self, other: Any) -> Operator:
        if not isinstance(other, Complex):
            return NotImplemented
        return self * (1 / _coefficient(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        if self.is_zero():
            return "0"
        return " + ".join(_format_term(monomial, x) for monomial, x in self._sorted_terms())


def _format_term(monomial: Monomial, x: complex) -> str:
    """The text of a term with the coefficient x, such as "2*c_dag('up',0)*c('up',0)"."""
    number = f"({x.real:g}{x.imag:+g}j)" if isinstance(x, complex) else f"{x:g}"
    parts = [number]
    for is_dagger, indices in monomial:
        name = "c_dag" if is_dagger else "c"
        arguments = ",".join(map(repr, indices))
        parts.append(f"{name}({arguments})")
    return "*".join(parts)


def _canonical(is_dagger: bool, indices: tuple[Any, ...]) -> Operator:
    """A single creation or annihilation operator, with its indices checked and turned into plain Python values."""
    allowed = (str, Integral) if len(indices) == 2 else (str,)
    if len(indices) > 2 or not all(isinstance(index, allowed) for index in indices):
        raise TypeError(f"An operator takes two indices, strings or integers, or one string; got {indices}.")
    plain = tuple(str(index) if isinstance(index, str) else int(index) for index in indices)
    factor = (is_dagger, plain)
    monomial = (factor,)
    return Operator._sum_of([(monomial, 1.0)])


def c(*indices: Any) -> Operator:
    """The annihilation operator, as in `c("up", 0)`."""
    return _canonical(False, indices)


def c_dag(*indices: Any) -> Operator:
    """The creation operator."""
    return _canonical(True, indices)


def n(*indices: Any) -> Operator:
    """The number operator, c_dag c."""
    return c_dag(*indices) * c(*indices)


def dagger(operator: Operator) -> Operator:
    """The Hermitian conjugate. Reversing a monomial and conjugating its factors keeps it in normal order."""
    terms = []
    for monomial, coefficient in operator._terms.items():
        conjugate = tuple((not is_dagger, indices) for is_dagger, indices in reversed(monomial))
        terms.append((conjugate, coefficient.conjugate()))
    return Operator._sum_of(terms)
