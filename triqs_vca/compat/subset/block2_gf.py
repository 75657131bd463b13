"""A function with a `Gf` for each pair of block names, as two-particle Green's functions have."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

from triqs_vca.compat.subset.gf import Gf

Key = tuple[str, str]


def _blockwise(operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def method(G: Block2Gf, other: Any) -> Block2Gf:
        return G._map(lambda key: operation(G[key], other[key] if isinstance(other, Block2Gf) else other))

    return method


def _in_place(method: Callable[..., Any]) -> Callable[..., Any]:
    return lambda G, other: G << method(G, other)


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
        self.name, self._names = name, (list(name_list1), list(name_list2))
        if not all(names and len(set(names)) == len(names) for names in self._names):
            raise ValueError(f"A Block2Gf needs two lists of distinct names; got {name_list1} and {name_list2}.")
        rows = [[block_list(a, b) for b in name_list2] for a in name_list1] if callable(block_list) else block_list
        if [len(row) for row in rows] != [len(name_list2)] * len(name_list1):
            raise ValueError(f"block_list must have {len(name_list1)} rows of {len(name_list2)} blocks.")
        blocks = [g for row in rows for g in row]
        if not all(isinstance(g, Gf) for g in blocks):
            raise TypeError("The blocks of a Block2Gf must be Gf objects.")
        self._blocks = {key: g.copy() if make_copies else g for key, g in zip(product(name_list1, name_list2), blocks)}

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
        return Block2Gf(*self._names, lambda first, second: block((first, second)))

    def __lshift__(self, source: Any) -> Block2Gf:
        for key, g in self:
            g << source[key]
        return self

    __add__, __sub__ = _blockwise(operator.add), _blockwise(operator.sub)
    __mul__, __truediv__ = _blockwise(operator.mul), _blockwise(operator.truediv)
    __iadd__, __isub__, __imul__, __itruediv__ = map(_in_place, (__add__, __sub__, __mul__, __truediv__))
    __rmul__ = _blockwise(lambda g, factor: factor * g)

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
        return cls(stored["block_names1"], stored["block_names2"], lambda a, b: stored[f"{a}_{b}"], name=name)
