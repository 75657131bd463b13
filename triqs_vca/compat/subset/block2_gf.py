"""A function with a `Gf` for each pair of block names, as two-particle Green's functions have."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, product
from typing import Any

from triqs_vca.compat.subset.gf import Gf

Key = tuple[str, str]
"""The two names of a block, such as ("up", "down")."""


def _blockwise(operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Make an arithmetic method of `Block2Gf` that applies `operation` to each block, and returns a new function."""

    def method(G: Block2Gf, other: Any) -> Block2Gf:
        def block(key: Key) -> Gf:
            operand = other[key] if isinstance(other, Block2Gf) else other
            return operation(G[key], operand)

        return G._map(block)

    return method


def _in_place(method: Callable[..., Any]) -> Callable[..., Any]:
    """Make a method such as `+=` from the `method` for `+`, by writing its result into the existing blocks."""

    def in_place_method(G: Block2Gf, other: Any) -> Block2Gf:
        return G << method(G, other)

    return in_place_method


def _listed_blocks(
    names1: Sequence[str], names2: Sequence[str], block_list: Sequence[Sequence[Gf]] | Callable[[str, str], Gf]
) -> list[Gf]:
    """All blocks in one list, row after row, from a list of rows or from a function of the two names."""
    if callable(block_list):
        return [block_list(first, second) for first, second in product(names1, names2)]
    row_lengths = [len(row) for row in block_list]
    if row_lengths != [len(names2)] * len(names1):
        raise ValueError(f"block_list must have {len(names1)} rows of {len(names2)} blocks.")
    return list(chain.from_iterable(block_list))


class Block2Gf:
    """`Block2Gf(name_list1, name_list2, block_list)`, where the blocks are a list of rows or a function of two names.

    `G["up", "down"]` is a block, and iteration gives `((name1, name2), block)`.
    """

    __array_ufunc__ = None  # NumPy operands on the left then defer to the methods below

    def __init__(
        self,
        name_list1: Sequence[str],
        name_list2: Sequence[str],
        block_list: Sequence[Sequence[Gf]] | Callable[[str, str], Gf],
        *,
        make_copies: bool = False,
        name: str = "",
    ) -> None:
        self.name = name
        self._names = (list(name_list1), list(name_list2))
        for names in self._names:
            if not names or len(set(names)) != len(names):
                raise ValueError(f"A Block2Gf needs two lists of distinct names; got {name_list1} and {name_list2}.")
        blocks = _listed_blocks(name_list1, name_list2, block_list)
        if not all(isinstance(g, Gf) for g in blocks):
            raise TypeError("The blocks of a Block2Gf must be Gf objects.")
        if make_copies:
            blocks = [g.copy() for g in blocks]
        self._blocks = dict(zip(product(name_list1, name_list2), blocks))

    def __iter__(self) -> Iterator[tuple[Key, Gf]]:
        return iter(self._blocks.items())

    def __len__(self) -> int:
        return len(self._blocks)

    def __repr__(self) -> str:
        return f"Block2Gf(name={self.name!r}, blocks={self._blocks})"

    def __getitem__(self, key: Key) -> Gf:
        if tuple(key) not in self._blocks:
            raise IndexError(f"There is no block {key!r}; the blocks are {list(self._blocks)}.")
        return self._blocks[key[0], key[1]]

    def __setitem__(self, key: Key, value: Any) -> None:
        self[key] << value

    @property
    def indices(self) -> Iterator[Key]:
        return iter(self._blocks)

    @property
    def indices1(self) -> Iterator[str]:
        return iter(self._names[0])

    @property
    def indices2(self) -> Iterator[str]:
        return iter(self._names[1])

    @property
    def n_blocks(self) -> int:
        return len(self)

    @property
    def real(self) -> Block2Gf:
        return self._map(lambda key: self[key].real)

    @property
    def imag(self) -> Block2Gf:
        return self._map(lambda key: self[key].imag)

    def _map(self, block: Callable[[Key], Gf]) -> Block2Gf:
        """A function with the same block names, whose block for each key is `block(key)`."""
        return Block2Gf(*self._names, lambda first, second: block((first, second)))

    def __lshift__(self, source: Any) -> Block2Gf:
        for key, g in self:
            g << source[key]
        return self

    __add__ = _blockwise(operator.add)
    __sub__ = _blockwise(operator.sub)
    __mul__ = _blockwise(operator.mul)
    __truediv__ = _blockwise(operator.truediv)
    __rmul__ = _blockwise(lambda g, factor: factor * g)
    __iadd__ = _in_place(__add__)
    __isub__ = _in_place(__sub__)
    __imul__ = _in_place(__mul__)
    __itruediv__ = _in_place(__truediv__)

    def __neg__(self) -> Block2Gf:
        return self._map(lambda key: -self[key])

    def copy(self) -> Block2Gf:
        return self._map(lambda key: self[key].copy())

    def zero(self) -> None:
        for _, g in self:
            g.zero()

    def __reduce_to_dict__(self) -> dict[str, Any]:
        blocks = {f"{first}_{second}": g for (first, second), g in self}
        if len(blocks) < len(self):
            raise ValueError(f"blocks are stored as 'first_second', and some of {list(self._blocks)} would coincide")
        return {**blocks, "block_names1": self._names[0], "block_names2": self._names[1]}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> Block2Gf:
        def block(first: str, second: str) -> Gf:
            return stored[f"{first}_{second}"]

        return cls(stored["block_names1"], stored["block_names2"], block, name=name)
