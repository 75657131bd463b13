"""The problem and the result of a solver object: CT-HYB's or this package's, in memory or anywhere in an archive."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from triqs_vca.bath.input.axes import from_imaginary_time, matsubara_frequencies
from triqs_vca.bath.input.samples import FEWEST_FREQUENCIES, Matsubara
from triqs_vca.compat import HDFArchive
from triqs_vca.compat.subset.archive import format_of
from triqs_vca.ctseg import Solver as SegmentSolver
from triqs_vca.finished.calculation import Calculation
from triqs_vca.finished.hdf5_nodes import Entry, groups_in, required, stored
from triqs_vca.finished.measured_green import MeasuredGreen, first_measured
from triqs_vca.finished.native import blocks_of, native_function, native_operator
from triqs_vca.finished.numbering import impurity_and_iteration
from triqs_vca.numerics.linalg import block_slices, largest
from triqs_vca.solver import VCASolver, anomalous
from triqs_vca.solver.gf_arrays import mesh_of, mesh_points, read
from triqs_vca.solver.inputs import INPUTS
from triqs_vca.solver.operator_arrays import levels_of
from triqs_vca.solver.structure import parse_structure, sizes_of

_CTHYB_FORMAT = "CTHYB_SolverCore"
"""The format of a stored CT-HYB solver."""

_SAME_BATH = 2e-3
"""G0_iw is the bath that CT-HYB has sampled if its inverse is within this share of what Delta_tau and h_loc give.
CT-HYB's own Fourier transform stays well below that."""

_OWN_INPUTS = (*INPUTS, *anomalous.INPUTS.values(), "D0_iw", "D0_tau")
"""The attributes of a `VCASolver` that can be part of its problem."""

_OWN_ARGUMENTS = ("h_int", "h_loc0", "thermal", "off_diag_threshold", "imag_threshold")
"""The arguments of `VCASolver.solve` that pose the problem. The others choose how it is solved."""


def _is_sampled_bath(G0_iw: Any, Delta_tau: Any, h_loc0: Any, gf_struct: Any) -> bool:
    """Tell whether 1/G0 = iw - h_loc0 - Delta at the lowest frequencies."""
    structure = parse_structure(gf_struct)
    levels, _, _ = levels_of(h_loc0, structure, scale=1.0, pairing=False)
    mesh = mesh_of(Delta_tau)
    G0 = blocks_of(G0_iw)
    for name, place in block_slices(sizes_of(structure)).items():
        times = blocks_of(Delta_tau)[name]
        Delta, _ = from_imaginary_time(mesh_points(mesh), times, mesh.beta, FEWEST_FREQUENCIES, "Delta_tau")
        expected = 1j * Delta.w[0] * np.eye(Delta.size) - levels[place, place] - Delta.values[0]
        if largest(expected @ G0[name][len(G0[name]) // 2] - np.eye(Delta.size)) > _SAME_BATH:
            return False
    return True


def _restriction_notes(parameters: Mapping[str, Any], spin_orbitals: int) -> tuple[str, ...]:
    """Return a note if CT-HYB was told to leave out some particle numbers."""
    least = parameters["loc_n_min"] or 0
    most = spin_orbitals if parameters["loc_n_max"] is None else min(parameters["loc_n_max"], spin_orbitals)
    if (least, most) == (0, spin_orbitals):
        return ()
    return (f"CT-HYB kept only the states with {least} to {most} electrons. This solver keeps all.",)


def _cthyb_calculation(members: Mapping[str, Any]) -> Calculation:
    """Return the calculation of a CT-HYB solver, given its attributes and parameters by name; None for absent ones.

    What it has sampled is Delta_tau and h_loc. G0_iw has more digits, and is taken if it says the same.
    """
    h_int = native_operator(members["h_int"], "h_int")
    h_loc0 = native_operator(members["h_loc"], "h_loc") - h_int
    Delta_tau = native_function(members["Delta_tau"], "Delta_tau")
    gf_struct = members["gf_struct"]
    if not isinstance(gf_struct, list):  # Early versions stored it in a form of their own.
        gf_struct = [(name, values.shape[-1]) for name, values in blocks_of(Delta_tau).items()]
    notes = _restriction_notes(members, sum(sizes_of(parse_structure(gf_struct)).values()))

    constructor = {"beta": mesh_of(Delta_tau).beta, "gf_struct": gf_struct, "n_iw": members["n_iw"]}
    green = first_measured({name: members[name] for name in ("G_tau", "G_l")}, members["n_iw"])
    posed = partial(Calculation, program="CT-HYB", green=green)
    if members["G0_iw"] is not None:
        G0_iw = native_function(members["G0_iw"], "G0_iw")
        if _is_sampled_bath(G0_iw, Delta_tau, h_loc0, gf_struct):
            arguments = {"h_int": h_int, "thermal": True}
            return posed(constructor=constructor, inputs={"G0_iw": G0_iw}, arguments=arguments, notes=notes)
        notes += (
            "G0_iw is not the bath that CT-HYB sampled: it was changed after the solve, a threshold acted, or CT-HYB "
            "missed its tail. Delta_tau and h_loc were taken instead.",
        )
    return posed(
        constructor=constructor | {"n_tau": len(mesh_of(Delta_tau)), "delta_interface": True},
        inputs={"Delta_tau": Delta_tau},
        arguments={"h_int": h_int, "h_loc0": h_loc0, "thermal": True},
        notes=notes,
    )


def _parameter(parameters: Any, name: str) -> Any:
    """Return one of CT-HYB's parameters, which are a dict up to its version 3 and attributes after that; or None."""
    return parameters.get(name) if isinstance(parameters, Mapping) else getattr(parameters, name, None)


def _live_cthyb(solver: Any) -> Calculation:
    """Return the calculation of a CT-HYB solver in memory."""
    if solver.G_tau is None and solver.G_l is None:
        raise ValueError("This CT-HYB solver has measured no Green's function. Call its solve() first.")
    constructor = solver.last_constr_parameters
    members = {name: getattr(solver, name) for name in ("h_loc", "Delta_tau", "G_tau", "G_l")}
    members |= {name: _parameter(solver.last_solve_parameters, name) for name in ("h_int", "loc_n_min", "loc_n_max")}
    members |= {name: _parameter(constructor, name) for name in ("gf_struct", "n_iw")}
    members["G0_iw"] = None if _parameter(constructor, "delta_interface") else solver.G0_iw
    return _cthyb_calculation(members)


def _stored_cthyb(group: Any) -> Calculation:
    """Return the calculation of a stored CT-HYB solver."""
    if not is_solved(group):
        raise ValueError(
            "This CT-HYB solver has no interaction, as if it was stored before its solve(). "
            "One that was stored after it is needed."
        )
    members = {name: required(group, name) for name in ("h_loc", "Delta_tau")}
    members |= {name: stored(group, f"solve_parameters/{name}") for name in ("h_int", "loc_n_min", "loc_n_max")}
    members |= {name: stored(group, f"container_set/{name}") for name in ("G_tau", "G_l")}
    members["gf_struct"] = stored(group, "constr_parameters/gf_struct")
    members["n_iw"] = required(group, "constr_parameters/n_iw")
    members["G0_iw"] = None if stored(group, "constr_parameters/delta_interface") else stored(group, "G0_iw")
    return _cthyb_calculation(members)


def _changed_input_notes(solver: VCASolver) -> tuple[str, ...]:
    """Return a note if a solver's G0_iw is not the one that it has solved, by Dyson's equation at the lowest w."""
    if solver.solution is None or solver.delta_interface or solver.superconducting:
        return ()
    w, G0 = read(solver.G0_iw, "G0_iw", dict(solver.gf_struct), solver.beta)
    first = np.abs(w).argmin()
    G = solver.solution.G(1j * w[first])
    Sigma = solver.solution.Sigma(1j * w[first])
    for name, size in solver.gf_struct:
        product = (np.linalg.inv(G[name][0]) + Sigma[name][0]) @ G0[name][first].reshape(size, size)
        if largest(product - np.eye(size)) > _SAME_BATH:
            return ("G0_iw seems to have been changed after the solve, so the stored result is not for this problem.",)
    return ()


def _own_calculation(solver: VCASolver) -> Calculation:
    """Return the calculation of one of this package's solvers."""
    solution = solver.solution
    parameters = solver.last_solve_parameters
    if solution is None or parameters is None:
        raise ValueError("This VCASolver has no interaction, since it was never solved. A solved one is needed.")
    inputs = {name: vars(solver)[name] for name in _OWN_INPUTS if vars(solver).get(name) is not None}
    if not solver.delta_interface:
        inputs.pop("Delta_tau", None)  # It is then an output.

    w = matsubara_frequencies(solver.beta, solver.n_iw)
    blocks = {name: Matsubara(w, values) for name, values in solution.G(1j * w).items()}
    constructor = {**solver.last_constr_parameters, "gf_struct": list(solver._structure.items())}
    return Calculation(
        program="stored triqs_vca",
        constructor=constructor | {"n_tau_bosonic": solver.n_tau_bosonic},
        inputs=inputs,
        arguments={name: parameters[name] for name in _OWN_ARGUMENTS if name in parameters},
        green=MeasuredGreen(blocks, "solution", error_estimate=solution.error_estimate),
        notes=_changed_input_notes(solver),
    )


def calculation_of(source: Any) -> Calculation:
    """Return the calculation of a solved `triqs_cthyb.Solver` or `VCASolver`. A `Calculation` stays as it is."""
    if isinstance(source, Calculation):
        return source
    if isinstance(source, VCASolver):
        return replace(_own_calculation(source), program="other triqs_vca")
    if all(hasattr(type(source), name) for name in ("last_constr_parameters", "h_loc", "G_tau", "G_l")):
        return _live_cthyb(source)
    raise TypeError(
        f"A solved triqs_cthyb.Solver is needed, or one of the calculations that read(file) returns; "
        f"got a {type(source).__name__}."
    )


def is_solved(group: Any) -> bool:
    """Tell whether a stored solver has been through a solve. Before that, CT-HYB's h_int and h_loc are empty."""
    if format_of(group) == _CTHYB_FORMAT:
        is_measured = len(group.get("container_set", ())) > 0 or len(group.get("h_loc", ())) > 0
        return "solve_parameters/h_int" in group and is_measured
    return "solution" in group


def stored_solver(group: Any) -> Calculation:
    """Return the calculation of the solver that is stored as this group."""
    if format_of(group) == _CTHYB_FORMAT:
        return _stored_cthyb(group)
    with HDFArchive(group.file.filename, "r") as archive:
        return _own_calculation(archive[group.name.lstrip("/")])


def is_solver(group: Any) -> bool:
    """Tell whether a group is a stored solver of CT-HYB or of this package."""
    return format_of(group) in (_CTHYB_FORMAT, VCASolver._hdf5_format_, SegmentSolver._hdf5_format_)


def solver_entries(root: Any) -> Iterator[Entry]:
    """Yield each stored solver in or below a group."""
    for group in filter(is_solver, groups_in(root)):
        place = group.name.lstrip("/")
        yield Entry(place, *impurity_and_iteration(place), partial(stored_solver, group))
