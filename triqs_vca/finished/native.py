"""Green's functions and Operators of any origin, as the objects that the solver takes.

Archives are always read by the built-in subset, which needs no class of the program that wrote them. Where TRIQS is
installed, the solver takes TRIQS's objects.
"""

from collections.abc import Sequence
from typing import Any

from triqs_vca.compat import MeshImFreq, MeshImTime, Operator, c, c_dag
from triqs_vca.numerics.linalg import Samples
from triqs_vca.solver.gf_arrays import filled, matrix_shape, mesh_of


def blocks_of(function: Any) -> dict[str, Samples]:
    """Return the values of a BlockGf by block, each as a stack of matrices."""
    return {name: block.data.reshape(len(block.data), *matrix_shape(block.data)) for name, block in function}


def mesh_kind(function: Any, name: str, kinds: Sequence[str]) -> str:
    """Return the name of the mesh's class, which must be one of `kinds`. Messages call the function `name`."""
    if type(function).__name__ != "BlockGf":
        raise ValueError(f"{name} is a {type(function).__name__}; a BlockGf is needed.")
    kind = type(mesh_of(function)).__name__
    if kind not in kinds:
        raise ValueError(f"{name} is on a {kind}; a {' or a '.join(kinds)} is needed.")
    return kind


def on_matsubara_mesh(beta: float, blocks: dict[str, Samples]) -> Any:
    """Return a BlockGf with these values, which are at the negative frequencies and then at the positive ones."""
    count = len(next(iter(blocks.values())))
    return filled(MeshImFreq(beta=beta, statistic="Fermion", n_iw=count // 2), blocks)


def native_function(function: Any, name: str) -> Any:
    """Return a copy of the BlockGf `name`, which is on the Matsubara axis, or in imaginary time if it is "..._tau"."""
    if name.endswith("_tau"):
        mesh_kind(function, name, ["MeshImTime"])
        mesh = mesh_of(function)
        return filled(MeshImTime(beta=mesh.beta, statistic="Fermion", n_tau=len(mesh)), blocks_of(function))
    mesh_kind(function, name, ["MeshImFreq"])
    return on_matsubara_mesh(mesh_of(function).beta, blocks_of(function))


def native_operator(operator: Any, name: str) -> Any:
    """Return a copy of an Operator. Messages call it `name`."""
    if type(operator).__name__ != "Operator":
        raise ValueError(f"{name} is a {type(operator).__name__}; an Operator is needed.")
    total = Operator()
    for factors, coefficient in operator:
        term = coefficient
        for is_creator, indices in factors:
            term = term * (c_dag(*indices) if is_creator else c(*indices))
        total += term
    return total
