"""Attributes that a script has given a solver in the belief that they count. Python would accept them silently."""

import re
from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

from triqs_vca.solver import anomalous
from triqs_vca.solver.inputs import INPUTS
from triqs_vca.solver.retarded_input import RETARDED

_LIKE_AN_INPUT = re.compile(r"(G0|Delta|D0|Jperp|Dperp)(_an)?(_(iw|iwn|w|tau|l|dlr|freq|time))?", re.IGNORECASE)
"""The names that impurity solvers give their inputs. A copy that a script keeps, such as G0_iw_old, does not match."""

_OF_THE_CONSTRUCTOR = ("n_w", "w_min", "w_max", "idelta")
"""The constructor's arguments that are not attributes too."""


def refuse_stray_inputs(attributes: Mapping[str, Any]) -> None:
    """Refuse a function with the name of an input that this solver does not have."""
    known = (*INPUTS, *RETARDED, *anomalous.INPUTS.values())
    for name, value in attributes.items():
        if name in known or isinstance(value, Number | None):
            continue
        if _LIKE_AN_INPUT.fullmatch(name):
            raise ValueError(
                f"{name} was assigned, but this solver has no such input and would leave it out. Its inputs are "
                f"{', '.join(known)}. If {name} is only kept for later, give it another name."
            )


def _is_same(first: Any, second: Any) -> bool:
    """Tell whether two values are one object, or equal strings or numbers. Arrays and Operators are not compared."""
    return first is second or (isinstance(first, str | int | float) and first == second)


def stray_settings(attributes: Mapping[str, Any], arguments: Mapping[str, Any]) -> Iterator[str]:
    """Yield a warning for each attribute that looks like a setting and has no effect.

    Such an attribute is named like one of the `arguments` of `solve` but has another value, or like one of the
    constructor's arguments for the real axis.
    """
    for name, value in attributes.items():
        if name in arguments and not _is_same(value, arguments[name]):
            yield f"The attribute {name} has no effect. Pass {name} to solve()."
        if name in _OF_THE_CONSTRUCTOR:
            yield f"The attribute {name} has no effect. Pass {name} to the solver's constructor."
