"""A user's operator, such as `n("up", 0) * n("down", 0)`, as terms on the numbered spin-orbitals."""

from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np

from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.linalg import block_slices, chop

Structure = Mapping[str, tuple[int | str, ...]]
"""The labels of each block's orbitals, by the block's name."""

Indices = tuple[Any, ...]
"""The arguments of one c or c_dag: the name of a block, and an orbital in it."""

Factor = tuple[bool, Indices]
"""One c or c_dag: whether it is a creator, and its indices."""

Term = tuple[list[Factor], complex]
"""A product of factors from left to right, and its coefficient."""


def terms(operator: Any) -> list[Term]:
    """Return the terms of an Operator as plain Python values."""
    listed = []
    for monomial, coefficient in operator:
        factors = [(bool(is_creator), tuple(indices)) for is_creator, indices in monomial]
        listed.append((factors, coefficient))
    return listed


def spelt(term: Term) -> str:
    """Return a term as a user would type it, such as "0.5*c_dag('up', 0)*c('up', 0)"."""
    factors, coefficient = term
    words = [f"{coefficient:.6g}"]
    for is_creator, indices in factors:
        function = "c_dag" if is_creator else "c"
        arguments = ", ".join(map(repr, indices))
        words.append(f"{function}({arguments})")
    return "*".join(words)


def _modes_of_block(block: str, labels: tuple[int | str, ...], start: int, used: set[Indices]) -> dict[Indices, int]:
    """Number a block's orbitals from `start` on: by their labels, unless only positions explain the `used` indices."""
    by_label: dict[Indices, int] = {(block, label): start + position for position, label in enumerate(labels)}
    by_position: dict[Indices, int] = {(block, position): start + position for position in range(len(labels))}
    used_here = {indices for indices in used if indices[:1] == (block,)}
    if used_here.issubset(by_position) and not used_here.issubset(by_label):
        return by_position
    return by_label


def mode_numbers(listed: list[Term], structure: Structure, name: str) -> dict[Indices, int]:
    """Return the number of the spin-orbital for each index, counting block after block.

    The terms may name a block's orbitals by their labels, or else by their positions in it. Any other index is refused,
    in a message that calls the operator `name`.
    """
    used: set[Indices] = set()
    for factors, _ in listed:
        used.update(indices for _, indices in factors)

    places = block_slices({block: len(labels) for block, labels in structure.items()})
    modes: dict[Indices, int] = {}
    for block, labels in structure.items():
        modes |= _modes_of_block(block, labels, places[block].start, used)

    unknown = used - set(modes)
    if unknown:
        raise ValueError(
            f"{name} uses the indices {sorted(unknown, key=str)}, which are not in gf_struct. It has {list(modes)}."
        )
    return modes


def _check_term(term: Term, name: str, pairing: bool) -> None:
    """Refuse a term that is not finite, or that changes the particle number; with `pairing`, by an odd amount."""
    factors, coefficient = term
    creators = sum(is_creator for is_creator, _ in factors)
    annihilators = len(factors) - creators
    added = creators - annihilators
    is_odd = added % 2 == 1
    if is_odd or (added and not pairing):
        allowance = " up to pairs" if pairing else ""
        hint = "" if is_odd else " Pairing terms need superconducting=True."
        raise ValueError(f"{name} must conserve the particle number{allowance}, but has the term {spelt(term)}.{hint}")
    if not np.isfinite(coefficient):
        raise ValueError(f"{name} contains NaN or infinity, in the term {spelt(term)}.")


def _monomial(factors: list[Factor], modes: Mapping[Indices, int]) -> Monomial:
    """Return a product in the code of `Terms`: mode + 1 for a creator, and -(mode + 1) for an annihilator."""
    codes = []
    for is_creator, indices in factors:
        code = modes[indices] + 1
        codes.append(code if is_creator else -code)
    return tuple(codes)


def numbered_terms(operator: Any, structure: Structure, name: str, pairing: bool = False) -> Terms:
    """Return an Operator, or a number, with its spin-orbitals numbered block after block.

    It must conserve the particle number, or with `pairing` its parity. Error messages call it `name`.
    """
    if isinstance(operator, Number):
        return Terms(((),), np.array([operator]))
    if type(operator).__name__ != "Operator" or not isinstance(operator, Iterable):
        raise TypeError(f"{name} must be an Operator such as n('up', 0); got {type(operator).__name__}.")
    listed = terms(operator)
    modes = mode_numbers(listed, structure, name)
    for term in listed:
        _check_term(term, name, pairing)
    monomials = tuple(_monomial(factors, modes) for factors, _ in listed)
    coefficients = np.array([coefficient for _, coefficient in listed], complex)
    return Terms(monomials, chop(coefficients, 0.0))  # They become real if none has an imaginary part.


def operator_pair(pair: Any, structure: Structure, pairing: bool = False) -> tuple[Terms, Terms] | None:
    """Return the terms of the two operators (A, B) of the argument `measure_O_tau`, or None if it was not given."""
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"measure_O_tau must be a pair of Operators (A, B); got {type(pair).__name__}.")
    A = numbered_terms(pair[0], structure, "measure_O_tau[0]", pairing)
    B = numbered_terms(pair[1], structure, "measure_O_tau[1]", pairing)
    return A, B
