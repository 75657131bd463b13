"""`gf_struct` in any of the forms that TRIQS versions have used."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from triqs_vca.impurity.operator_terms import Structure


def _labels(name: str, size: Any) -> tuple[int | str, ...]:
    """Return the labels of a block's orbitals: 0, ..., size - 1, or the indices that `size` lists."""
    labels: tuple[int | str, ...] = ()
    if isinstance(size, Integral) and not isinstance(size, bool):
        labels = tuple(range(int(size)))
    elif isinstance(size, Iterable) and not isinstance(size, str):
        labels = tuple(int(label) if isinstance(label, Integral) else str(label) for label in size)
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"Block {name!r} of gf_struct needs a positive size or a list of distinct indices; got {size!r}."
        )
    return labels


def parse_structure(gf_struct: Any) -> Structure:
    """Read a list of (name, size) or (name, indices) pairs, or a dict of them."""
    try:
        entries = gf_struct.items() if isinstance(gf_struct, Mapping) else gf_struct
        pairs = [(name, size) for name, size in entries]
    except (TypeError, ValueError):
        raise TypeError(
            f"gf_struct must be a list of pairs such as [('up', 1), ('down', 1)]; got {gf_struct!r}."
        ) from None
    names = [name for name, _ in pairs]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"The block names in gf_struct must be strings; got {names}.")
    structure = {str(name): _labels(name, size) for name, size in pairs}
    if not pairs or len(structure) < len(pairs):
        raise ValueError(f"gf_struct needs at least one block, and distinct names; got {names}.")
    return structure


def sizes_of(structure: Structure) -> dict[str, int]:
    """Return the number of orbitals in each block."""
    return {name: len(labels) for name, labels in structure.items()}
