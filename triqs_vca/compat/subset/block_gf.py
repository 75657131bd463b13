"""A block-diagonal Green's function: named `Gf`s in a fixed order."""

from __future__ import annotations

import operator
from ast import literal_eval
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from triqs_vca.compat.subset.descriptors import Lazy
from triqs_vca.compat.subset.gf import Gf


def _blockwise(operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Make an arithmetic method of `BlockGf` that applies `operation` to each block, and returns a new function."""

    def method(G: BlockGf, other: Any) -> BlockGf:
        return G._with_blocks(operation(g, operand) for g, operand in G._pair_with(other))

    return method


def _in_place(operation: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Make a method such as `+=` of `BlockGf`, from an `operation` that changes a block in place."""

    def method(G: BlockGf, other: Any) -> BlockGf:
        for g, operand in G._pair_with(other):
            operation(g, operand)
        return G

    return method


def _check_blocks(names: list[str], blocks: list[Gf]) -> None:
    """Refuse anything but one or more `Gf`s, each with a name of its own that TRIQS does not reserve."""
    if not all(isinstance(g, Gf) for g in blocks) or not all(isinstance(key, str) for key in names):
        raise TypeError("The blocks of a BlockGf must be Gf objects, and their names strings.")
    if not blocks or len(names) != len(blocks) or len(set(names)) != len(names):
        raise ValueError(f"A BlockGf needs blocks with distinct names; got {names} for {len(blocks)}.")
    if any(key == "block_names" or key.startswith("__") for key in names):
        raise ValueError(f"TRIQS reserves 'block_names' and names that start with '__'; got {names}.")


def _zero_block(mesh: Any, size: Any) -> Gf:
    """A function of size x size matrices that is zero."""
    if not isinstance(size, Integral):
        raise TypeError(f"gf_struct must hold pairs of a name and an integer size; found the size {size!r}.")
    return Gf(mesh=mesh, target_shape=[int(size), int(size)])


class BlockGf:
    """`BlockGf(mesh=, gf_struct=)`, which is zero, or `BlockGf(name_list=, block_list=, make_copies=)`.

    Iteration gives `(name, block)`. Assigning to `G[name]` fills the existing block, as `<<` does.
    """

    __array_ufunc__ = None  # NumPy operands on the left then defer to the methods below

    def __init__(
        self,
        *,
        mesh: Any = None,
        gf_struct: Sequence[Sequence[Any]] | None = None,
        name_list: Sequence[str] | None = None,
        block_list: Sequence[Gf] | None = None,
        make_copies: bool = False,
        name: str = "G",
    ) -> None:
        if mesh is not None and gf_struct is not None and name_list is None and block_list is None:
            if isinstance(gf_struct, dict):
                raise TypeError("gf_struct must be a list of (name, size) pairs, not a dict.")
            names = [block_name for block_name, _ in gf_struct]
            blocks = [_zero_block(mesh, size) for _, size in gf_struct]
        elif block_list is not None and mesh is None and gf_struct is None:
            blocks = list(block_list)
            names = [str(k) for k in range(len(blocks))] if name_list is None else list(name_list)
        else:
            raise TypeError("BlockGf takes either mesh and gf_struct, or name_list and block_list.")
        _check_blocks(names, blocks)

        self.name = name
        self._blocks = {key: g.copy() if make_copies else g for key, g in zip(names, blocks)}
        for key, g in self:
            g.name = f"{name}_{key}" if name else key

    def __iter__(self) -> Iterator[tuple[str, Gf]]:
        return iter(self._blocks.items())

    def __len__(self) -> int:
        return len(self._blocks)

    def __repr__(self) -> str:
        return f"BlockGf(name={self.name!r}, blocks={self._blocks})"

    def __getitem__(self, key: str) -> Gf:
        if key not in self._blocks:
            raise IndexError(f"There is no block {key!r}; the blocks are {list(self._blocks)}.")
        return self._blocks[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        target = self if key == slice(None) else self[key]
        target << value

    @property
    def indices(self) -> Iterator[str]:
        """The names of the blocks."""
        return iter(self._blocks)

    @property
    def n_blocks(self) -> int:
        return len(self)

    @property
    def mesh(self) -> Any:
        """The mesh of the first block."""
        return next(iter(self._blocks.values())).mesh

    @property
    def real(self) -> BlockGf:
        return self._with_blocks(g.real for _, g in self)

    @property
    def imag(self) -> BlockGf:
        return self._with_blocks(g.imag for _, g in self)

    def _with_blocks(self, blocks: Iterable[Gf]) -> BlockGf:
        """A function with the same block names and other blocks, which are not copied."""
        return BlockGf(name_list=list(self._blocks), block_list=list(blocks))

    def _pair_with(self, other: Any) -> list[tuple[Gf, Any]]:
        """Each block with its operand: the block of that name, its entry in a list, or `other` itself."""
        if isinstance(other, Lazy):
            raise TypeError("TRIQS 3.2 ignores a lazy expression beside a BlockGf. Work block by block.")
        if isinstance(other, BlockGf):
            return [(g, other[key]) for key, g in self]
        if isinstance(other, list | tuple):
            if len(other) != len(self):
                raise ValueError(f"There are {len(self)} blocks, but the list has {len(other)} entries.")
            if any(isinstance(entry, Lazy) for entry in other):
                raise TypeError("TRIQS 3.2 ignores lazy expressions in a list. Work block by block.")
            return list(zip(self._blocks.values(), other))
        return [(g, other) for _, g in self]

    def __lshift__(self, source: Any) -> BlockGf:
        for key, g in self:
            g << (source[key] if isinstance(source, BlockGf) else source)
        return self

    __add__ = _blockwise(operator.add)
    __iadd__ = _in_place(operator.iadd)
    __sub__ = _blockwise(operator.sub)
    __isub__ = _in_place(operator.isub)
    __mul__ = _blockwise(operator.mul)
    __imul__ = _in_place(operator.imul)
    __truediv__ = _blockwise(operator.truediv)
    __itruediv__ = _in_place(operator.itruediv)
    __radd__ = __add__

    def __rsub__(self, other: Any) -> BlockGf:
        return -self + other

    def __rmul__(self, other: Any) -> BlockGf:
        if np.ndim(other) > 0:
            raise TypeError("TRIQS 3.2 evaluates matrix * BlockGf as BlockGf * matrix. Work block by block.")
        return self * other

    def __neg__(self) -> BlockGf:
        return self._with_blocks(-g for _, g in self)

    def copy(self) -> BlockGf:
        return self._with_blocks(g.copy() for _, g in self)

    def conjugate(self) -> BlockGf:
        return self._with_blocks(g.conjugate() for _, g in self)

    def transpose(self) -> BlockGf:
        return self._with_blocks(g.transpose() for _, g in self)

    def inverse(self) -> BlockGf:
        return self._with_blocks(g.inverse() for _, g in self)

    def invert(self) -> None:
        for _, g in self:
            g.invert()

    def zero(self) -> None:
        for _, g in self:
            g.zero()

    def density(self) -> dict[str, Any]:
        """The density matrix of each block, by name."""
        return {key: g.density() for key, g in self}

    def total_density(self) -> Any:
        """The trace of the density matrix, summed over the blocks."""
        return sum(g.total_density() for _, g in self)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {**self._blocks, "block_names": list(self._blocks)}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> BlockGf:
        # The earliest files hold the names as the text of a Python list.
        names = stored["block_names"] if "block_names" in stored else literal_eval(stored["indices"])
        return cls(name_list=names, block_list=[stored[key] for key in names], name=name)
