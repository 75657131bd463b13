"""A solver as nested dicts for an HDF5 archive: format 4. The keys here are part of the format."""

import json
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from triqs_vca.compat import BlockGf, Operator, c, c_dag
from triqs_vca.impurity.operator_terms import terms
from triqs_vca.impurity.records import Record, in_order, numbered, sealed, solution_from, solution_record, unsealed
from triqs_vca.solver import anomalous
from triqs_vca.solver.gf_arrays import data_of, filled, matrix_shape, mesh_of, mesh_points
from triqs_vca.solver.outputs import DefaultCount
from triqs_vca.solver.retarded_input import RETARDED, is_filled, mesh_and_matrices, pair_function
from triqs_vca.two_particle.stored import two_particle_from, two_particle_record

_FUNCTIONS = ("G0_iw", "Delta_iw", "Delta_tau", "Delta_w", "G_iw", "Sigma_iw", "G_tau", "G_l", "G_w", "Sigma_w")
"""The Green's functions that are stored for every solver. A superconducting one adds its anomalous functions."""

_COMMON_MESHES = ("MeshImFreq", "MeshImTime", "MeshReFreq", "MeshLegendre")
"""The meshes that can be read back with any TRIQS, and without it."""


def _function_names(solver: Any) -> tuple[str, ...]:
    """Return the names of the Green's functions that this solver stores."""
    if solver.superconducting:
        return _FUNCTIONS + anomalous.ON_MATSUBARA_AXIS + anomalous.ON_REAL_AXIS
    return _FUNCTIONS


def _encoded(value: Any) -> Any:
    """Turn an argument of the constructor or of `solve` into values that JSON has.

    A type that JSON lacks becomes a dict whose one key names it, such as {"complex": [1.0, 2.0]}.
    Of an unknown type only the `repr` is kept.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, Operator):
        return {"operator": _encoded(terms(value))}
    if isinstance(value, dict):
        return {"dict": _encoded(list(value.items()))}
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return _encoded(list(value))
        return {"array": _encoded(value.tolist())}
    if isinstance(value, list):
        return [_encoded(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encoded(list(value))}
    if isinstance(value, set | frozenset):
        return {"set": _encoded(list(value))}
    return repr(value)


def _operator_from(listed_terms: list[Any]) -> Any:
    """Return the Operator with these terms. A term is (factors, coefficient), and a factor (is creator, indices)."""
    total = Operator()
    for factors, coefficient in listed_terms:
        term = coefficient
        for is_creator, indices in factors:
            factor = c_dag(*indices) if is_creator else c(*indices)
            term = term * factor
        total = total + term
    return total


def _decoded(tagged: dict[str, Any]) -> Any:
    """Restore a value that `_encoded` has put in a dict under the name of its type."""
    ((kind, value),) = tagged.items()
    constructors: dict[str, Any] = {
        "complex": lambda parts: complex(*parts),
        "operator": _operator_from,
        "array": np.array,
        "dict": dict,
        "tuple": tuple,
        "set": set,
    }
    return constructors[kind](value)


def _to_json(value: Any) -> str:
    return json.dumps(_encoded(value))


def _from_json(text: str) -> Any:
    return json.loads(text, object_hook=_decoded)


def _function_record(function: Any, name: str) -> Record:
    """Return the record of a BlockGf, or of a pair (points, dict of arrays).

    A common mesh is stored as it is. A DLR mesh, which only some TRIQS versions can read, has its points beside it.
    Of any other mesh only the points are stored.
    """
    blocks = [{"name": block, "data": np.array(values)} for block, values in data_of(function, name).items()]
    record: Record = {"blocks": numbered(blocks)}
    if not isinstance(function, BlockGf):
        record["points"] = np.array(function[0])
        return record

    mesh = mesh_of(function)
    kind = type(mesh).__name__
    if kind not in _COMMON_MESHES:
        record["points"] = mesh_points(mesh)
    if kind in _COMMON_MESHES or "DLR" in kind:
        record["mesh"] = mesh
    return record


def _function_from(record: Record) -> Any:
    """Return the stored BlockGf; or the pair (points, dict of arrays), if there is no mesh that could be read."""
    blocks = {block["name"]: block["data"] for block in in_order(record["blocks"])}
    has_mesh = type(record.get("mesh")).__name__.startswith("Mesh")
    if "points" in record and not has_mesh:
        return record["points"], blocks
    matrices = {name: values.reshape(len(values), *matrix_shape(values)) for name, values in blocks.items()}
    return filled(record["mesh"], matrices)


def solver_record(solver: Any) -> Record:
    """Return what an archive holds of a solver, with the format's version and a checksum."""
    arguments = dict(solver.last_constr_parameters)
    arguments |= asdict(solver._real_axis)
    arguments["n_tau_bosonic"] = solver.n_tau_bosonic
    arguments["gf_struct"] = list(solver._structure.items())  # With the orbitals' labels, not only their number.
    functions = {
        name: solver._quiet_Sigma_w() if name == "Sigma_w" else getattr(solver, name)
        for name in _function_names(solver)
    }
    record = {
        "constructor": _to_json(arguments),
        "last_solve_parameters": _to_json(solver.last_solve_parameters),
        "functions": {name: _function_record(g, name) for name, g in functions.items() if g is not None},
    }
    for name in RETARDED:
        if is_filled(vars(solver).get(name), name):
            mesh, values = mesh_and_matrices(getattr(solver, name), name, solver._sizes)
            record[name] = {"mesh": mesh, "data": values}
    if solver.two_particle is not None:
        record["two_particle"] = two_particle_record(solver.two_particle)
    if solver.solution is not None:
        record["solution"] = solution_record(solver.solution)
    return sealed(record)


def _rebuilt_solver(solver_class: Any, record: Record) -> Any:
    """Construct a solver with the stored arguments, and give it the stored solution and Green's functions."""
    arguments = _from_json(record["constructor"])
    if arguments.pop("refined", False):
        arguments["n_w"] = DefaultCount(arguments["n_w"])
    solver = solver_class(**arguments)

    if "solution" in record:
        solution = solution_from(record["solution"])
        solver._adopt(solution, _from_json(record["last_solve_parameters"]))
    if "two_particle" in record:
        solver.two_particle = two_particle_from(record["two_particle"], solver.solution)
    for name in RETARDED:
        if name in record:
            setattr(solver, name, pair_function(record[name]["mesh"], solver._sizes, record[name]["data"]))

    functions = record["functions"]
    for name in _function_names(solver):
        function = _function_from(functions[name]) if name in functions else None
        setattr(solver, name, function)
    if solver.solution is not None and isinstance(solver.G_w, BlockGf):
        solver._real_grid = mesh_of(solver.G_w)
    return solver


def solver_from(solver_class: Any, name: str, stored: Record) -> Any:
    """Return the solver that an archive holds under the key `name`; refuse a damaged record or a newer format."""
    return unsealed(stored, f"The stored solver {name!r}", partial(_rebuilt_solver, solver_class))
