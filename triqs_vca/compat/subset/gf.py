"""A scalar, matrix or tensor-valued function on a mesh, or on a product of meshes."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Complex, Integral, Real
from typing import Any

import numpy as np

from triqs_vca.compat.subset.density import matsubara_density
from triqs_vca.compat.subset.descriptors import Lazy
from triqs_vca.compat.subset.mesh_product import MeshProduct
from triqs_vca.compat.subset.meshes import Mesh, MeshImFreq, MeshImTime, MeshPoint, MeshReFreq


def _is_scalar(x: Any) -> bool:
    """Whether `x` is a number, or an array without axes."""
    return isinstance(x, Complex) or (isinstance(x, np.ndarray) and x.ndim == 0)


def _matrix(x: Any) -> np.ndarray:
    """The operand `x` as a plain array. It must be two-dimensional."""
    if not isinstance(x, np.ndarray) or x.ndim != 2:
        found = f"an array of shape {x.shape}" if isinstance(x, np.ndarray) else type(x).__name__
        raise TypeError(f"This operation on a Gf takes a number or a two-dimensional array, not {found}.")
    return np.asarray(x)


def _components(mesh: Mesh | MeshProduct) -> tuple[Mesh, ...]:
    """The factors of a product of meshes, or else the mesh alone."""
    return mesh.components if isinstance(mesh, MeshProduct) else (mesh,)


def _are_points(key: Any) -> bool:
    """Whether an index is a mesh point, or a tuple of them as for a product of meshes."""
    if isinstance(key, tuple):
        return len(key) > 0 and all(type(entry) is MeshPoint for entry in key)
    return isinstance(key, MeshPoint)


class Gf:
    """A Green's function: `data[k]` is its value at the k-th point of `mesh`; a product has an index for each.

    Give either `target_shape`, for a function that is zero, or `data`, which is not copied. In sums a
    number stands for that multiple of the identity, and `*` is the matrix product.
    """

    __array_ufunc__ = None  # NumPy operands on the left then defer to the methods below
    __iter__ = None  # or Python would iterate through __getitem__

    def __init__(
        self,
        *,
        mesh: Any,
        target_shape: Sequence[int] | None = None,
        data: np.ndarray | None = None,
        is_real: bool = False,
        name: str = "",
    ) -> None:
        if not isinstance(mesh, Mesh | MeshProduct):
            raise TypeError(
                "Without TRIQS the mesh must be a MeshImFreq, MeshImTime, MeshReFreq, MeshLegendre or MeshProduct, "
                f"not {type(mesh).__name__}."
            )
        mesh_shape = tuple(len(component) for component in _components(mesh))
        if data is None and target_shape is not None:
            if any(size < 1 for size in target_shape):
                raise ValueError(f"The entries of target_shape must be positive; got {target_shape}.")
            data = np.zeros((*mesh_shape, *target_shape), float if is_real else complex)
        elif not isinstance(data, np.ndarray) or target_shape is not None or is_real:
            raise TypeError("Gf takes either target_shape (and is_real) or an array as data.")
        if data.shape[: len(mesh_shape)] != mesh_shape:
            found = " x ".join(map(str, mesh_shape))
            raise ValueError(f"The data has shape {data.shape}, but the mesh has {found} points.")
        self._mesh = mesh
        self._data = data
        self.name = name

    @property
    def mesh(self) -> Any:
        return self._mesh

    @property
    def data(self) -> np.ndarray:
        return self._data

    @property
    def rank(self) -> int:
        """The number of arguments: one, or as many as a product has meshes."""
        return len(_components(self._mesh))

    @property
    def target_shape(self) -> tuple[int, ...]:
        """The shape of the value at one mesh point; () for a scalar function."""
        return self._data.shape[self.rank :]

    @property
    def target_rank(self) -> int:
        """The number of orbital indices: 0 for a scalar function, 2 for a matrix."""
        return self._data.ndim - self.rank

    @property
    def real(self) -> Gf:
        return self._with_data(self._data.real)

    @property
    def imag(self) -> Gf:
        return self._with_data(self._data.imag)

    def __repr__(self) -> str:
        return f"Gf(name={self.name!r}, mesh={self.mesh}, target_shape={self.target_shape})"

    def copy(self) -> Gf:
        return Gf(mesh=self._mesh, data=self._data.copy(), name=self.name)

    def zero(self) -> None:
        self._data[...] = 0

    def _with_data(self, data: np.ndarray) -> Gf:
        """A function on the same mesh with other data, which are not copied."""
        return Gf(mesh=self._mesh, data=data)

    def _identity(self) -> np.ndarray:
        """The unit matrix of the target shape, or the number one for a scalar function."""
        shape = self.target_shape
        if not shape:
            return np.ones(())
        if shape != (shape[0], shape[0]):
            raise ValueError(f"This needs a scalar or square Gf, but the target shape is {shape}.")
        return np.eye(shape[0])

    def _matrices(self) -> np.ndarray:
        """The data of a function that must be matrix-valued."""
        if self.target_rank != 2:
            raise TypeError(f"This needs a matrix-valued Gf, but the target shape is {self.target_shape}.")
        return self._data

    def _require_mesh(self, mesh: Mesh | MeshProduct) -> None:
        if mesh != self._mesh:
            raise ValueError(f"The meshes differ: {self._mesh} and {mesh}.")

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.target_shape:
            raise ValueError(f"The target shapes differ: {self.target_shape} and {shape}.")

    def _values_of(self, other: Any) -> np.ndarray:
        """The values of the other operand of a sum or of `<<`, as an array that broadcasts against `data`.

        It may be a Gf like this one, a matrix, or a number, which stands for that multiple of the identity.
        """
        if isinstance(other, Gf):
            self._require_mesh(other.mesh)
            self._require_shape(other.target_shape)
            return other.data
        constant = np.asarray(other * self._identity()) if _is_scalar(other) else _matrix(other)
        self._require_shape(constant.shape)
        if self.target_rank:
            self._require_frequencies()
        return constant

    def _require_frequencies(self) -> None:
        if not isinstance(self._mesh, MeshImFreq | MeshReFreq):
            raise TypeError(f"A constant needs a frequency mesh, not {self._mesh}. Use zero() or .data.")

    def _assign(self, values: np.ndarray) -> Gf:
        """Overwrite the data in place, and return this function."""
        if np.iscomplexobj(values) and not np.iscomplexobj(self._data):
            if values.imag.any():
                raise TypeError("A real-valued Gf cannot hold complex values.")
            values = values.real
        self._data[...] = values
        return self

    def __lshift__(self, source: Any) -> Gf:
        """Fill this function from a Gf, a lazy expression, a number or a matrix."""
        if isinstance(source, Lazy):
            source = source.evaluate(self)
        values = self._values_of(source)
        if not isinstance(source, Gf):
            self._require_frequencies()
        return self._assign(values)

    def _position(self, key: Any) -> tuple[int, ...]:
        """The index into `data` of a mesh point, or of a tuple of them."""
        points = key if isinstance(key, tuple) else (key,)
        found = [point.mesh_hash for point in points]
        expected = [mesh.mesh_hash for mesh in _components(self._mesh)]
        if found != expected:
            raise ValueError(f"The point does not belong to this function's mesh, {self._mesh}.")
        return tuple(point.data_index for point in points)

    def __getitem__(self, key: Any) -> Any:
        """The value at a mesh point, or a view of an entry `[i, j]` or of a sub-block `[a:b, c:d]`."""
        if _are_points(key):
            return self._data[self._position(key)]
        if isinstance(key, slice) and key == slice(None):
            return self
        key = key if isinstance(key, tuple) else (key,)
        is_entry = all(isinstance(index, Integral) for index in key)
        is_sub_block = all(isinstance(index, slice) for index in key)
        if len(key) != self.target_rank or not (is_entry or is_sub_block):
            raise TypeError(f"Index this Gf by a mesh point, or {self.target_rank} integers or slices: {key}")
        return self._with_data(self._data[(..., *key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        if _are_points(key):
            self._data[self._position(key)] = value
        else:
            self[key] << value

    def __call__(self, x: Any) -> Any:
        """The value at a Matsubara index, or at a time or real frequency by linear interpolation."""
        mesh = self._mesh
        if isinstance(x, MeshPoint):
            return self[x].copy()
        if isinstance(mesh, MeshImFreq) and isinstance(x, Integral):
            return self._at_matsubara_index(mesh, x)
        if isinstance(mesh, MeshImTime | MeshReFreq) and isinstance(x, Real):
            return self._interpolated(mesh, x)
        raise TypeError(f"Without TRIQS a Gf on {mesh} cannot be evaluated at {x!r}.")

    def _at_matsubara_index(self, mesh: MeshImFreq, index: Any) -> Any:
        """A copy of the value at i w_n, for the index n."""
        if not mesh.first_index() <= int(index) <= mesh.last_index():
            raise ValueError(f"Index {index} is outside {mesh}; only TRIQS extrapolates the tail.")
        return self._data[int(index) - mesh.first_index()].copy()

    def _interpolated(self, mesh: MeshImTime | MeshReFreq, x: Any) -> Any:
        """The value at a time or real frequency x, interpolated linearly between the two nearest mesh points."""
        grid = mesh._grid()
        if not grid[0] <= x <= grid[-1]:
            raise ValueError(f"{x} is outside {mesh}.")
        position = float(np.interp(float(x), grid, np.arange(len(grid))))
        left, fraction = divmod(position, 1)
        neighbours = self._data[int(left) : int(left) + 2]  # At the last point there is only one.
        return (1 - fraction) * neighbours[0] + fraction * neighbours[-1]

    # As in TRIQS, an in-place operation with a lazy expression leaves the data alone and gives an expression.

    def __iadd__(self, other: Any) -> Any:
        if isinstance(other, Lazy):
            return other.__radd__(self)
        return self._assign(self._data + self._values_of(other))

    def __isub__(self, other: Any) -> Any:
        if isinstance(other, Lazy):
            return other.__rsub__(self)
        return self._assign(self._data - self._values_of(other))

    def __imul__(self, other: Any) -> Any:
        if isinstance(other, Lazy):
            return other.__rmul__(self)
        if isinstance(other, Gf):
            self._require_mesh(other.mesh)
        product = self * other
        self._require_shape(product.target_shape)
        return self._assign(product.data)

    def __itruediv__(self, other: Any) -> Gf:
        if not _is_scalar(other):
            raise TypeError("A Gf can only be divided by a number. Multiply by the inverse instead.")
        return self._assign(self._data / other)

    def __add__(self, other: Any) -> Any:
        return self.copy().__iadd__(other)

    def __sub__(self, other: Any) -> Any:
        return self.copy().__isub__(other)

    def __rsub__(self, other: Any) -> Any:
        return (-self).__iadd__(other)

    def __truediv__(self, other: Any) -> Gf:
        return self.copy().__itruediv__(other)

    def __neg__(self) -> Gf:
        return self._with_data(-self._data)

    def __mul__(self, other: Any) -> Any:
        if _is_scalar(other):
            return self.copy()._assign(self._data * other)
        if isinstance(other, Lazy):
            raise TypeError("In TRIQS a Gf cannot stand left of a lazy factor. Fill a second Gf with <<.")
        if not isinstance(other, Gf):
            return self._with_data(self._matrices() @ _matrix(other))

        mesh = self._mesh_of_product(other)
        if self.target_rank and other.target_rank:
            product = self._matrices() @ other._matrices()
        else:
            # One factor is a scalar function. Transposing puts the mesh's axes last, where NumPy broadcasts them.
            product = (self._data.T * other.data.T).T
        return Gf(mesh=mesh, data=np.ascontiguousarray(product, complex))

    def _mesh_of_product(self, other: Gf) -> Mesh | MeshProduct:
        """The mesh of `self * other`. The factors must share their mesh, except for its statistic in imaginary time."""
        mesh = self._mesh
        if not (isinstance(mesh, MeshImTime) and isinstance(other.mesh, MeshImTime)):
            self._require_mesh(other.mesh)
            return mesh
        other._require_mesh(MeshImTime(mesh.beta, other.mesh.statistic, len(mesh)))
        # Two antiperiodic factors make a periodic product.
        statistic = "Boson" if mesh.statistic == other.mesh.statistic else "Fermion"
        return MeshImTime(mesh.beta, statistic, len(mesh))

    def __rmul__(self, other: Any) -> Any:
        if _is_scalar(other):
            return self * other
        return self._with_data(_matrix(other) @ self._matrices())

    __radd__ = __add__
    __matmul__ = __mul__
    __rmatmul__ = __rmul__
    __imatmul__ = __imul__

    def conjugate(self) -> Gf:
        """The complex conjugate of each element, without a transposition."""
        return self._with_data(np.conj(self._data))

    def transpose(self) -> Gf:
        return self._with_data(self._matrices().swapaxes(-1, -2).copy())

    def inverse(self) -> Gf:
        """The inverse matrix, or the reciprocal of a scalar function, at each mesh point."""
        if self.target_rank:
            return self._with_data(np.linalg.inv(self._matrices()))
        return self._with_data(1 / self._data)

    def invert(self) -> None:
        """Replace this function by its inverse, in place."""
        self._assign(self.inverse().data)

    def from_L_G_R(self, L: np.ndarray, G: Gf, R: np.ndarray) -> None:
        """Set this function to the matrix product L G R."""
        self << _matrix(L) * G * _matrix(R)

    def density(self) -> Any:
        """The density matrix, G(tau = 0-) for fermions, of a function on a Matsubara mesh."""
        if not isinstance(self._mesh, MeshImFreq):
            raise TypeError(f"Without TRIQS density() needs a Matsubara mesh, not {self._mesh}.")
        size = len(np.atleast_2d(self._identity()))
        density = matsubara_density(self._mesh, self._data.reshape(-1, size, size))
        return density if self.target_rank else complex(density[0, 0])

    def total_density(self) -> Any:
        """The trace of the density matrix."""
        return np.trace(self.density())

    def __reduce_to_dict__(self) -> dict[str, Any]:
        return {"mesh": self._mesh, "data": self._data}

    @classmethod
    def __factory_from_dict__(cls, name: str, stored: dict[str, Any]) -> Gf:
        mesh = stored["mesh"]
        data = stored["data"]
        if isinstance(mesh, MeshImFreq) and mesh.positive_only():
            # Such a function is real in imaginary time, and TRIQS reads it onto the full mesh.
            mesh = MeshImFreq(mesh.beta, mesh.statistic, len(mesh))
            negative_points = -mesh.first_index()  # For bosons, w = 0 has no mirror image.
            mirrored = data[::-1][:negative_points].conj()
            data = np.concatenate([mirrored, data])
        return cls(mesh=mesh, data=data, name=name)
