"""Block Green's functions to and from arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from triqs_vca.compat import BlockGf, Gf
from triqs_vca.numerics.linalg import Array, Samples

_MESH_WORDS = {"iw": ("ImFreq",), "tau": ("ImTime",), "w": ("ReFreq",)}
"""What the name of a mesh's class contains, by the suffix of the input that it may belong to."""

_SAME_BETA = 1e-9
"""The relative difference between the beta of an input's mesh and the solver's that counts as round-off."""


def mesh_of(function: Any) -> Any:
    """Return the mesh of a BlockGf's first block."""
    _, first_block = next(iter(function))
    return first_block.mesh


def mesh_points(mesh: Any) -> Array:
    """Return a mesh's frequencies or times as real numbers; for Matsubara meshes, w_n."""
    kind = type(mesh).__name__
    if kind == "MeshImFreq":
        # Iterating over a TRIQS mesh is slow. Its points are multiples of pi / beta, two apart, so the first will do.
        first = complex(next(iter(mesh))).imag
        multiples = np.rint(first * mesh.beta / np.pi) + 2 * np.arange(len(mesh))
        return multiples * np.pi / mesh.beta
    if kind == "MeshReFreq":
        return np.linspace(mesh.w_min, mesh.w_max, len(mesh))
    if "ImFreq" in kind:
        return np.array([complex(point).imag for point in mesh])
    return np.array([float(getattr(point, "value", point)) for point in mesh])


def filled(mesh: Any, blocks: Mapping[str, Samples]) -> Any:
    """Return a BlockGf with the given values."""
    gf_struct = [(name, values.shape[-1]) for name, values in blocks.items()]
    function = BlockGf(mesh=mesh, gf_struct=gf_struct)
    for name, values in blocks.items():
        function[name].data[:] = values
    return function


def scalar(mesh: Any, values: Array) -> Any:
    """Return a scalar-valued Gf with the given values."""
    function = Gf(mesh=mesh, target_shape=[])
    function.data[:] = values
    return function


def zeros(mesh: Any, sizes: Mapping[str, int]) -> Any:
    """Return a BlockGf that is zero, with blocks of the given sizes."""
    return filled(mesh, {name: np.zeros((1, size, size)) for name, size in sizes.items()})


def _is_pair(function: Any) -> bool:
    """Tell whether an input is a pair (points, dict of arrays), which a user may assign in place of a BlockGf."""
    return isinstance(function, tuple) and len(function) == 2 and isinstance(function[1], Mapping)


def data_of(function: Any, name: str) -> dict[str, Array]:
    """Return the values by block of a BlockGf, or of a pair (points, dict of arrays)."""
    if _is_pair(function):
        return {block: np.asarray(values) for block, values in function[1].items()}
    if not isinstance(function, BlockGf):
        raise TypeError(f"{name} must be a BlockGf, or a pair (points, dict of arrays); got {type(function).__name__}.")
    return {block: g.data for block, g in function}


def is_filled(function: Any, name: str) -> bool:
    """Tell whether the input `name` differs from zero anywhere."""
    return any(values.any() for values in data_of(function, name).values())


def matrix_shape(values: Array) -> tuple[int, ...]:
    """Return the shape of a block at one mesh point. A scalar counts as a 1 x 1 matrix."""
    if values.ndim > 1:
        return values.shape[1:]
    return 1, 1


def _checked_points(mesh: Any, name: str, beta: float) -> Array:
    """Return the points of a mesh, after checking that its kind, statistic and beta suit the input `name`."""
    kind = type(mesh).__name__
    axis = name.rsplit("_", 1)[-1]
    if not any(word in kind for word in _MESH_WORDS[axis]):
        raise ValueError(f"{name} is on a {kind}, which is the wrong kind of mesh for it.")
    if axis != "w":
        if not str(mesh.statistic).endswith("Fermion"):
            raise ValueError(f"{name} is on a bosonic mesh; it must be fermionic.")
        if abs(mesh.beta / beta - 1) > _SAME_BETA:
            raise ValueError(f"{name} is on a mesh with beta = {mesh.beta:g}, but the solver has beta = {beta:g}.")
    return mesh_points(mesh)


def _points_of(function: Any, name: str, beta: float) -> Array:
    """Return the checked points of a pair (points, dict of arrays), or of the mesh that a BlockGf's blocks share."""
    if _is_pair(function):
        points = np.asarray(function[0])
        if points.ndim != 1 or points.dtype.kind not in "iuf":
            raise ValueError(f"The points of {name} must be a flat array of real numbers: w_n, tau or w.")
        return points
    points, *others = [_checked_points(g.mesh, name, beta) for _, g in function]
    if not all(np.array_equal(points, other) for other in others):
        raise ValueError(f"The blocks of {name} are on different meshes; they must share one.")
    return points


def read(function: Any, name: str, sizes: Mapping[str, int], beta: float) -> tuple[Array, dict[str, Array]]:
    """Return an input's mesh points and its values in the order of `gf_struct`, after checking that they match it."""
    data = data_of(function, name)
    found = {block: matrix_shape(values) for block, values in data.items()}
    expected = {block: (size, size) for block, size in sizes.items()}
    if found != expected:
        raise ValueError(f"{name} has the blocks {found}, but gf_struct has {expected}.")
    return _points_of(function, name, beta), {block: data[block] for block in sizes}
