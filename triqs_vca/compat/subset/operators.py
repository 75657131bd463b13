"""Polynomials in fermionic creation and annihilation operators, kept in TRIQS's normal order."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from functools import cmp_to_key
from itertools import pairwise
from numbers import Complex, Integral, Real
from typing import Any

Indices = tuple[int | str, ...]
Factor = tuple[bool, Indices]  # (is_dagger, indices)
Monomial = tuple[Factor, ...]

# TRIQS drops a scalar operand, or a sum of two coefficients, below this absolute size.
_NEGLIGIBLE = 100 * sys.float_info.epsilon


def _is_negligible(x: complex) -> bool:
    return abs(x.real) < _NEGLIGIBLE and abs(x.imag) < _NEGLIGIBLE


def _coefficient(x: Any) -> complex:
    return float(x) if isinstance(x, Real) else complex(x)


def _compare(a: Factor, b: Factor) -> int:
    """Creators ascending, then annihilators descending; integers sort before strings."""
    if a[0] != b[0]:
        return -1 if a[0] else 1
    left, right = ([(isinstance(index, str), index) for index in factor[1]] for factor in (a, b))
    ascending = (left > right) - (left < right)
    return ascending if a[0] else -ascending


_factor_key = cmp_to_key(_compare)


def _normal_ordered(product: Monomial, coefficient: complex) -> Iterator[tuple[Monomial, complex]]:
    """Expand a product into ordered monomials, through a b = {a, b} - b a."""
    for k, (a, b) in enumerate(pairwise(product)):
        if a == b:
            return
        if _compare(a, b) > 0:
            before, after = product[:k], product[k + 2 :]
            if a[1] == b[1]:
                yield from _normal_ordered(before + after, coefficient)
            yield from _normal_ordered((*before, b, a, *after), -coefficient)
            return
    yield product, coefficient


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
        """Add up monomials that are in normal order already."""
        result = cls()
        total = result._terms = {} if start is None else dict(start._terms)
        for monomial, coefficient in terms:
            if monomial not in total:
                total[monomial] = coefficient
            elif _is_negligible(total[monomial] + coefficient):
                del total[monomial]
            else:
                total[monomial] += coefficient
        return result

    def _sorted_terms(self) -> list[tuple[Monomial, complex]]:
        return sorted(self._terms.items(), key=lambda term: (len(term[0]), [*map(_factor_key, term[0])]))

    def __iter__(self) -> Iterator[tuple[list[tuple[bool, list[Any]]], Any]]:
        for monomial, coefficient in self._sorted_terms():
            yield [(is_dagger, list(indices)) for is_dagger, indices in monomial], coefficient

    def is_zero(self) -> bool:
        return not self._terms

    @property
    def real(self) -> Operator:
        return self._sum_of((m, x.real) for m, x in self._terms.items() if not _is_negligible(x.real))

    @property
    def imag(self) -> Operator:
        return self._sum_of((m, x.imag) for m, x in self._terms.items() if not _is_negligible(x.imag))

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
        return self._sum_of([] if _is_negligible(constant) else [((), constant)], start=self)

    def __sub__(self, other: Any) -> Operator:
        if isinstance(other, Complex):
            return self + -_coefficient(other)
        return self + -other if isinstance(other, Operator) else NotImplemented

    def __rsub__(self, other: Any) -> Operator:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Operator:
        if isinstance(other, Operator):
            return self._sum_of(
                term
                for left, x in self._terms.items()
                for right, y in other._terms.items()
                for term in _normal_ordered(left + right, x * y)
            )
        if not isinstance(other, Complex):
            return NotImplemented
        factor = _coefficient(other)
        if _is_negligible(factor):
            return Operator()
        return self._sum_of((monomial, x * factor) for monomial, x in self._terms.items())

    def __truediv__(self, other: Any) -> Operator:
        return self * (1 / _coefficient(other)) if isinstance(other, Complex) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    def __repr__(self) -> str:
        return " + ".join(_format_term(*term) for term in self._sorted_terms()) or "0"


def _format_term(monomial: Monomial, x: complex) -> str:
    number = f"({x.real:g}{x.imag:+g}j)" if isinstance(x, complex) else f"{x:g}"
    factors = (f"{'c_dag' if is_dagger else 'c'}({','.join(map(repr, indices))})" for is_dagger, indices in monomial)
    return "*".join([number, *factors])


def _canonical(is_dagger: bool, indices: tuple[Any, ...]) -> Operator:
    allowed = str | Integral if len(indices) == 2 else str
    if len(indices) > 2 or not all(isinstance(index, allowed) for index in indices):
        raise TypeError(f"An operator takes two indices, strings or integers, or one string; got {indices}.")
    plain = tuple(str(index) if isinstance(index, str) else int(index) for index in indices)
    return Operator._sum_of([(((is_dagger, plain),), 1.0)])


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
    """The Hermitian conjugate."""
    return Operator._sum_of(
        (tuple((not is_dagger, indices) for is_dagger, indices in reversed(monomial)), x.conjugate())
        for monomial, x in operator._terms.items()
    )
