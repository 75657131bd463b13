"""A user's operator, such as `n("up", 0) * n("down", 0)`, as terms on the numbered spin-orbitals."""

from collections.abc import Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np

from triqs_vca.model.terms import Terms
from triqs_vca.numerics.linalg import block_slices, chop

Structure = Mapping[str, tuple[int | str, ...]]
"""The labels of each block's orbitals, by the block's name."""

Term = tuple[list[tuple[bool, tuple[Any, ...]]], complex]


def terms(operator: Any) -> list[Term]:
    """Return (factors, coefficient) for each term; a factor is (is creator, indices)."""
    return [([(bool(dag), tuple(indices)) for dag, indices in monomial], value) for monomial, value in operator]


def spelt(term: Term) -> str:
    factors = (f"{'c_dag' if dag else 'c'}({', '.join(map(repr, indices))})" for dag, indices in term[0])
    return "*".join([f"{term[1]:.6g}", *factors])


def mode_numbers(listed: list[Term], structure: Structure, name: str) -> dict[tuple[Any, ...], int]:
    """Number the operator's indices, which are each block's labels or else positions in it."""
    used = {indices for factors, _ in listed for _, indices in factors}
    modes: dict[tuple[Any, ...], int] = {}
    for (block, labels), place in zip(
        structure.items(), block_slices({block: len(labels) for block, labels in structure.items()}).values()
    ):
        own = {indices for indices in used if indices[:1] == (block,)}
        by_label, by_position = (
            {(block, key): place.start + k for k, key in enumerate(keys)} for keys in (labels, range(len(labels)))
        )
        modes |= by_position if own <= set(by_position) and not own <= set(by_label) else by_label
    if unknown := used - set(modes):
        raise ValueError(
            f"{name} uses the indices {sorted(unknown, key=str)}, which are not in gf_struct. It has {list(modes)}."
        )
    return modes


def numbered_terms(operator: Any, structure: Structure, name: str, pairing: bool = False) -> Terms:
    """Return an Operator, or a number, with its spin-orbitals numbered block after block.

    It must conserve the particle number, or with `pairing` its parity.
    """
    if isinstance(operator, Number):
        return Terms(((),), np.array([operator]))
    if type(operator).__name__ != "Operator" or not isinstance(operator, Iterable):
        raise TypeError(f"{name} must be an Operator such as n('up', 0); got {type(operator).__name__}.")
    listed = terms(operator)
    modes = mode_numbers(listed, structure, name)
    for term in listed:
        added = 2 * sum(dag for dag, _ in term[0]) - len(term[0])
        if added % 2 or (added and not pairing):
            raise ValueError(
                f"{name} must conserve the particle number{' up to pairs' * pairing}, but has the term {spelt(term)}."
                + " Pairing terms need superconducting=True." * (not added % 2)
            )
        if not np.isfinite(term[1]):
            raise ValueError(f"{name} contains NaN or infinity, in the term {spelt(term)}.")
    monomials = (tuple((modes[indices] + 1) * (1 if dag else -1) for dag, indices in factors) for factors, _ in listed)
    return Terms(tuple(monomials), chop(np.array([value for _, value in listed], complex), 0.0))


def operator_pair(pair: Any, structure: Structure, pairing: bool = False) -> tuple[Terms, Terms] | None:
    """Return the terms of the argument `measure_O_tau`."""
    if pair is None:
        return None
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"measure_O_tau must be a pair of Operators (A, B); got {type(pair).__name__}.")
    A, B = (numbered_terms(pair[k], structure, f"measure_O_tau[{k}]", pairing) for k in (0, 1))
    return A, B
