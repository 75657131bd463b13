"""Which iteration and which impurity a path in a user's own archive names, such as "it_12/imp1" or "solver-3"."""

import re
from itertools import product
from math import inf
from typing import Any

_NUMBER = re.compile(r"(?P<label>[a-z]*)[-_ ]?(?P<number>\d+(?:\.\d+)?)", re.IGNORECASE)
"""A number in a path, with the word before it."""

_LAST = re.compile(r"(last|final)([-_]?iter(ation)?)?", re.IGNORECASE)
"""The name of a group that holds the last iteration."""

_OF_ITERATIONS = ("it", "ite", "iter", "iteration", "loop", "step", "cycle")
"""A number after one of these words counts the iterations."""

_OF_SOLVERS = ("s", "solver", "cthyb", "dmft", "iw")
"""If there is none, the first number after one of these words does."""

_UNNAMED = ("", "i", "n")
"""If there is none either, the first after one of these does. Any other number is a parameter, or names an impurity."""


def _sorting_key(text: str) -> tuple[Any, ...]:
    """Return a key by which "imp2" comes before "imp10"."""
    parts = re.split(r"(\d+)", text)
    return tuple(int(part) if position % 2 else part for position, part in enumerate(parts))


def impurity_and_iteration(path: str) -> tuple[tuple[Any, ...], float | None]:
    """Return a key for the path without its iteration's number, and that number. See `Entry` for its values.

    >>> impurity_and_iteration("U2.5/solver-3")
    (('U', 2, '.', 5, '/solver'), 3)
    >>> impurity_and_iteration("it_12/S_1")
    (('/S_', 1, ''), 12)
    """
    numbers = [match for match in _NUMBER.finditer(path) if match["number"].isdigit()]
    for match in numbers:
        if match["label"].lower() in _OF_ITERATIONS:
            return _sorting_key(path[: match.start()] + path[match.end() :]), int(match["number"])
    if last := _LAST.search(path):
        return _sorting_key(path[: last.start()] + path[last.end() :]), inf
    for labels, match in product((_OF_SOLVERS, _UNNAMED), numbers):
        if match["label"].lower() in labels:
            return _sorting_key(path[: match.end("label")] + path[match.end() :]), int(match["number"])
    return _sorting_key(path), None
