"""A solver as nested dicts for an HDF5 archive: format 3. The keys here are part of the format."""

import json
from dataclasses import asdict
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from triqs_vca.compat import BlockGf, Operator, c, c_dag
from triqs_vca.impurity.operator_terms import terms
from triqs_vca.impurity.records import Record, in_order, numbered, sealed, solution_from, solution_record, unsealed
from triqs_vca.solver import anomalous
from triqs_vca.solver.gf_arrays import data_of, filled, mesh_points
from triqs_vca.solver.outputs import DefaultCount
from triqs_vca.two_particle.stored import two_particle_from, two_particle_record

_FUNCTIONS = ("G0_iw", "Delta_iw", "Delta_tau", "Delta_w", "G_iw", "Sigma_iw", "G_tau", "G_l", "G_w", "Sigma_w")
_COMMON_MESHES = ("MeshImFreq", "MeshImTime", "MeshReFreq", "MeshLegendre")


def _function_names(solver: Any) -> tuple[str, ...]:
    return _FUNCTIONS + (anomalous.ON_MATSUBARA_AXIS + anomalous.ON_REAL_AXIS) * solver.superconducting


def _plain(value: Any) -> Any:
    """Turn an argument of `solve` into JSON; a dict with one key names a type that JSON lacks."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, Operator):
        return {"operator": _plain(terms(value))}
    if isinstance(value, dict):
        return {"dict": _plain(list(value.items()))}
    if isinstance(value, np.ndarray):
        return {"array": _plain(value.tolist())} if value.dtype != object else _plain(list(value))
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, tuple | set | frozenset):
        return {"tuple" if isinstance(value, tuple) else "set": _plain(list(value))}
    return repr(value)


def _operator(listed: list[Any]) -> Any:
    products = (
        reduce(mul, [(c_dag if dag else c)(*indices) for dag, indices in factors], value) for factors, value in listed
    )
    return sum(products, Operator())


def _restored(tagged: dict[str, Any]) -> Any:
    ((kind, value),) = tagged.items()
    types: dict[str, Any] = {"complex": lambda v: complex(*v), "operator": _operator, "array": np.array}
    return (types | {"dict": dict, "tuple": tuple, "set": set})[kind](value)


def _function_record(function: Any, name: str) -> Record:
    """Store the points beside any mesh that only some TRIQS versions can read."""
    blocks = data_of(function, name).items()
    record: Record = {"blocks": numbered({"name": block, "data": np.array(values)} for block, values in blocks)}
    if not isinstance(function, BlockGf):
        return record | {"points": np.array(function[0])}
    mesh = next(iter(function))[1].mesh
    if type(mesh).__name__ not in _COMMON_MESHES:
        record["points"] = mesh_points(mesh)
    return record | {"mesh": mesh} if "points" not in record or "DLR" in type(mesh).__name__ else record


def _function(record: Record) -> Any:
    blocks = {block["name"]: block["data"] for block in in_order(record["blocks"])}
    if "points" in record and not type(record.get("mesh")).__name__.startswith("Mesh"):
        return record["points"], blocks
    return filled(
        record["mesh"],
        {name: values.reshape(len(values), *(values.shape[1:] or (1, 1))) for name, values in blocks.items()},
    )


def solver_record(solver: Any) -> Record:
    arguments = dict(solver.last_constr_parameters)
    arguments |= asdict(solver._real_axis) | {"gf_struct": list(solver._structure.items())}
    functions = {name: getattr(solver, name) for name in _function_names(solver)}
    record = {
        "constructor": json.dumps(_plain(arguments)),
        "last_solve_parameters": json.dumps(_plain(solver.last_solve_parameters)),
        "functions": {name: _function_record(f, name) for name, f in functions.items() if f is not None},
    }
    if solver.two_particle is not None:
        record["two_particle"] = two_particle_record(solver.two_particle)
    return sealed(record if solver.solution is None else record | {"solution": solution_record(solver.solution)})


def solver_from(solver_class: Any, name: str, stored: Record) -> Any:
    def build(record: Record) -> Any:
        arguments = json.loads(record["constructor"], object_hook=_restored)
        if arguments.pop("refined", False):
            arguments["n_w"] = DefaultCount(arguments["n_w"])
        solver = solver_class(**arguments)
        if "solution" in record:
            solver._adopt(
                solution_from(record["solution"]), json.loads(record["last_solve_parameters"], object_hook=_restored)
            )
        if "two_particle" in record:
            solver.two_particle = two_particle_from(record["two_particle"], solver.solution)
        for key in _function_names(solver):
            setattr(solver, key, _function(record["functions"][key]) if key in record["functions"] else None)
        if solver.solution is not None and isinstance(solver.G_w, BlockGf):
            solver._real_grid = next(iter(solver.G_w))[1].mesh
        return solver

    return unsealed(stored, f"The stored solver {name!r}", build)
