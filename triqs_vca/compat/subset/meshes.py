"""Meshes of Matsubara frequencies, imaginary times, Legendre orders and real frequencies."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

_STATISTICS = {"F": "Fermion", "B": "Boson"}
"""The statistics, by the letter that an archive stores."""

_DEFAULT_N_IW = 1025
"""The number of non-negative Matsubara frequencies if none is given, as in TRIQS."""


def _on_value(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[..., Any]:
    """Make an arithmetic method of `MeshPoint` that acts on its value; if `reflected`, as the right operand."""

    def method(point: MeshPoint, other: Any) -> Any:
        if isinstance(other, MeshPoint):
            other = other.value
        if reflected:
            return operation(other, point.value)
        return operation(point.value, other)

    return method


@dataclass(frozen=True, eq=False)
class MeshPoint:
    """A point of a mesh. It indexes a `Gf` on that mesh, and stands for its value in arithmetic.

    Attributes:
        index: Its number on the mesh. For a Matsubara frequency w_n that is n, which can be negative.
        data_index: Its position in a function's `data`, from zero.
        mesh_hash: Identifies the mesh that it belongs to.
        value: i w_n, the time or the real frequency; None on a Legendre mesh.
    """

    index: int
    data_index: int
    mesh_hash: int
    value: Any

    __add__ = _on_value(operator.add)
    __radd__ = _on_value(operator.add, reflected=True)
    __sub__ = _on_value(operator.sub)
    __rsub__ = _on_value(operator.sub, reflected=True)
    __mul__ = _on_value(operator.mul)
    __rmul__ = _on_value(operator.mul, reflected=True)
    __truediv__ = _on_value(operator.truediv)
    __rtruediv__ = _on_value(operator.truediv, reflected=True)

    def __neg__(self) -> Any:
        return -self.value

    def __complex__(self) -> complex:
        return complex(self.value)

    def __float__(self) -> float:
        return float(self.value)

    @property
    def real(self) -> float:
        return self.value.real

    @property
    def imag(self) -> float:
        return self.value.imag


class Mesh:
    """An immutable sequence of points, equal to any mesh of its kind with the same parameters."""

    _size: int
    _first_index = 0

    def _grid(self) -> np.ndarray:
        """The values of all the points."""
        raise NotImplementedError

    def __reduce_to_dict__(self) -> dict[str, Any]:
        raise NotImplementedError

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[MeshPoint]:
        mesh_hash = self.mesh_hash
        for position, value in enumerate(self._grid().tolist()):
            yield MeshPoint(self._first_index + position, position, mesh_hash, value)

    def __eq__(self, other: Any) -> bool:
        return type(self) is type(other) and self.__reduce_to_dict__() == other.__reduce_to_dict__()

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value}" for name, value in self.__reduce_to_dict__().items())
        return f"{type(self).__name__}({parameters})"

    @property
    def mesh_hash(self) -> int:
        """A number that equal meshes share, by which a `Gf` recognises the points of its own mesh."""
        return hash((type(self).__name__, *self.__reduce_to_dict__().values()))

    def values(self) -> Iterator[Any]:
        return iter(self._grid().tolist())

    def copy(self) -> Any:
        return copy(self)


def _one_of(default: Any = None, **spellings: Any) -> Any:
    """The value of an argument that TRIQS lets the caller spell in several ways."""
    given = [value for value in spellings.values() if value is not None]
    if len(given) == 1:
        return given[0]
    if not given and default is not None:
        return default
    raise TypeError(f"A mesh needs exactly one of the arguments {' and '.join(spellings)}.")


def _count(value: Any, least: int = 1) -> int:
    """A number of mesh points, which must be an integer of at least `least`."""
    if not isinstance(value, Integral):
        raise TypeError(f"The number of mesh points must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"The number of mesh points must be at least {least}, not {value}.")
    return int(value)


def _finite(name: str, value: Any) -> float:
    """The argument `name`, which must be a finite real number."""
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def _even_grid(first: float, last: float, size: int) -> np.ndarray:
    """`size` evenly spaced points from `first` to `last`, both included.

    Unlike np.linspace this rounds as TRIQS does, which decides the side of a band edge that a point is on.
    """
    fraction = np.arange(size) / max(size - 1, 1)
    return first * (1 - fraction) + last * fraction


class ThermalMesh(Mesh):
    """A mesh with an inverse temperature and a statistic."""

    def __init__(self, beta: float, statistic: str) -> None:
        self._beta = _finite("beta", beta)
        if self._beta <= 0:
            raise ValueError(f"beta must be positive, not {beta}.")
        if statistic not in _STATISTICS.values():
            raise ValueError(f"The statistic must be 'Fermion' or 'Boson', not {statistic!r}.")
        self._statistic = statistic

    @property
    def beta(self) -> float:
        return self._beta

    @property
    def statistic(self) -> str:
        return self._statistic

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {"beta": self._beta, "statistic": self._statistic[0]}


def _flatten_domain(stored: dict[str, Any]) -> dict[str, Any]:
    """The stored parameters of a thermal mesh in one dict, with the statistic spelt out.

    Files from before TRIQS 3.2 keep some of them in the subgroup "domain".
    """
    parameters = {**stored, **stored.get("domain", {})}
    parameters["statistic"] = _STATISTICS[parameters["statistic"]]
    return parameters


class MeshImFreq(ThermalMesh):
    """The first `n_iw` non-negative Matsubara frequencies, and their negatives.

    They are w_n = (2n + 1) pi / beta for fermions and w_n = 2n pi / beta for bosons; a point's value is i w_n.
    As in TRIQS 3.2, a mesh without the negatives can only be read from an archive.
    """

    def __init__(
        self,
        beta: float,
        statistic: str | None = None,
        n_iw: int | None = None,
        *,
        S: str | None = None,
        n_max: int | None = None,
    ) -> None:
        super().__init__(beta, _one_of(statistic=statistic, S=S))
        n_iw = _count(_one_of(_DEFAULT_N_IW, n_iw=n_iw, n_max=n_max))
        self._first_index = -n_iw if self.statistic == "Fermion" else 1 - n_iw
        self._size = n_iw - self._first_index
        self._positive_only = False

    def _grid(self) -> np.ndarray:
        index = self._first_index + np.arange(self._size)
        multiples = 2 * index + 1 if self.statistic == "Fermion" else 2 * index
        return 1j * (multiples * np.pi / self.beta)

    def first_index(self) -> int:
        """The index n of the lowest frequency w_n."""
        return self._first_index

    def last_index(self) -> int:
        """The index n of the highest frequency w_n."""
        return self._first_index + self._size - 1

    def positive_only(self) -> bool:
        """Whether the mesh lacks the negative frequencies."""
        return self._positive_only

    def __reduce_to_dict__(self) -> dict[str, Any]:
        flag = np.int32(self._positive_only)
        return {**super().__reduce_to_dict__(), "size": self._size, "positive_freq_only": flag}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> MeshImFreq:
        stored = _flatten_domain(stored)
        size = stored["size"]
        mesh = cls(stored["beta"], stored["statistic"], (size + 1) // 2)
        if stored.get("start_at_0", stored.get("positive_freq_only")):
            mesh._positive_only = True
            mesh._first_index = 0
            mesh._size = size
        return mesh


class MeshImTime(ThermalMesh):
    """`n_tau` evenly spaced times from 0 to beta, both included."""

    def __init__(
        self,
        beta: float,
        statistic: str | None = None,
        n_tau: int | None = None,
        *,
        S: str | None = None,
        n_max: int | None = None,
    ) -> None:
        super().__init__(beta, _one_of(statistic=statistic, S=S))
        self._size = _count(_one_of(n_tau=n_tau, n_max=n_max))

    def _grid(self) -> np.ndarray:
        return _even_grid(0.0, self.beta, self._size)

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {**super().__reduce_to_dict__(), "n_tau": self._size}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> MeshImTime:
        stored = _flatten_domain(stored)
        return cls(stored["beta"], stored["statistic"], stored.get("n_tau", stored.get("size")))


class MeshLegendre(ThermalMesh):
    """The Legendre orders 0, ..., `max_n` - 1."""

    def __init__(
        self,
        beta: float,
        statistic: str | None = None,
        max_n: int | None = None,
        *,
        S: str | None = None,
        n_max: int | None = None,
    ) -> None:
        super().__init__(beta, _one_of(statistic=statistic, S=S))
        self._size = _count(_one_of(max_n=max_n, n_max=n_max), least=0)

    def _grid(self) -> np.ndarray:
        return np.full(self._size, None)

    def values(self) -> Iterator[Any]:
        raise TypeError("The points of a Legendre mesh have no value, only an index.")

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {**super().__reduce_to_dict__(), "max_n": self._size}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> MeshLegendre:
        stored = _flatten_domain(stored)
        return cls(stored["beta"], stored["statistic"], stored.get("max_n", stored.get("n_max")))


def _real_mesh_arguments(args: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The arguments (w_min, w_max, n_w) of `MeshReFreq`. The ends may come as one `window`, and `n_w` as `n_max`."""
    has_window = "window" in keywords or (len(args) > 0 and np.ndim(args[0]) > 0)
    size_name = "n_max" if "n_max" in keywords else "n_w"
    names = ["window", size_name] if has_window else ["w_min", "w_max", size_name]
    if len(args) > len(names) or set(keywords) != set(names[len(args) :]):
        raise TypeError("MeshReFreq takes (w_min, w_max, n_w) or (window, n_w).")
    given = dict(zip(names, args), **keywords)
    if has_window:
        w_min, w_max = given["window"]
        return w_min, w_max, given[size_name]
    return given["w_min"], given["w_max"], given[size_name]


class MeshReFreq(Mesh):
    """`n_w` evenly spaced real frequencies: `MeshReFreq(w_min, w_max, n_w)` or `MeshReFreq(window, n_w)`."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        w_min, w_max, n_w = _real_mesh_arguments(args, keywords)
        self._w_min = _finite("w_min", w_min)
        self._w_max = _finite("w_max", w_max)
        self._size = _count(n_w)
        if self._w_min > self._w_max:
            raise ValueError(f"w_min = {w_min} is above w_max = {w_max}.")

    def _grid(self) -> np.ndarray:
        return _even_grid(self._w_min, self._w_max, self._size)

    @property
    def w_min(self) -> float:
        return self._w_min

    @property
    def w_max(self) -> float:
        return self._w_max

    @property
    def delta(self) -> float:
        """The spacing of the points, or zero if there is only one."""
        return (self._w_max - self._w_min) / (self._size - 1) if self._size > 1 else 0.0

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {"min": self._w_min, "max": self._w_max, "size": self._size}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> MeshReFreq:
        return cls(stored["min"], stored["max"], stored["size"])
