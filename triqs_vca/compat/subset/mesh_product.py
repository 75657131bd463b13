"""The Cartesian product of meshes, for functions of several frequencies."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

from triqs_vca.compat.subset.meshes import Mesh, MeshPoint


class MeshProduct:
    """`MeshProduct(first, second, ...)`. A `Gf` on it has an axis of `data` for each, and its points are tuples."""

    def __init__(self, *components: Mesh) -> None:
        if not components or not all(isinstance(mesh, Mesh) for mesh in components):
            raise TypeError(f"MeshProduct takes one or more meshes that are not products; got {components!r}.")
        self._components = components

    @property
    def components(self) -> tuple[Mesh, ...]:
        return self._components

    @property
    def rank(self) -> int:
        """The number of meshes in the product."""
        return len(self._components)

    def size_of_components(self) -> Iterator[int]:
        """The number of points of each mesh in the product."""
        return map(len, self._components)

    def __getitem__(self, index: int) -> Mesh:
        return self._components[index]

    def __len__(self) -> int:
        return math.prod(self.size_of_components())

    def __iter__(self) -> Iterator[tuple[MeshPoint, ...]]:
        return itertools.product(*self._components)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, MeshProduct) and self._components == other._components

    def __repr__(self) -> str:
        return f"MeshProduct{self._components}"

    def copy(self) -> MeshProduct:
        return MeshProduct(*self._components)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {f"MeshComponent{index}": mesh for index, mesh in enumerate(self._components)}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> MeshProduct:
        return cls(*(stored[f"MeshComponent{index}"] for index in range(len(stored))))
