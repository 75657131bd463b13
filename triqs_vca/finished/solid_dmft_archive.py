"""The archive that solid_dmft writes: the interaction in DMFT_input, and each saved iteration in DMFT_results."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

from triqs_vca.finished.calculation import Calculation
from triqs_vca.finished.hdf5_nodes import Entry, is_group, required, stored
from triqs_vca.finished.measured_green import first_measured
from triqs_vca.finished.native import native_function, native_operator
from triqs_vca.finished.solver_objects import is_solved, is_solver, stored_solver
from triqs_vca.solver.gf_arrays import mesh_of

_WEISS_FIELD = re.compile(r"G0_(?:freq|iw)_(?P<shell>\d+)")
"""The name of a shell's Weiss field. Early versions wrote "iw"."""

_GREEN = ("G_time_orig", "Gimp_time", "Gimp_tau", "Gimp_freq", "Gimp_iw")
"""The names of a shell's G, in the order of preference. The first is the histogram before any Legendre filter."""


def _setting(file: Any, shell: int, *paths: str) -> Any:
    """Return a shell's value of the setting at the first of these paths in DMFT_input, or None."""
    value = stored(file.get("DMFT_input"), *paths)
    if isinstance(value, list):
        return value[min(shell, len(value) - 1)]
    return value


def _calculation(file: Any, results: Any, name: str, shell: int, iteration: float) -> Calculation:
    """Return the calculation of one shell, whose Weiss field has this `name` in the group of `results`."""
    interaction_type = str(_setting(file, shell, "general_params/h_int_type"))
    if interaction_type.startswith("dyn"):
        raise ValueError(
            f"The interaction is {interaction_type!r}, and its retarded part is not among solid_dmft's results. "
            "A static interaction is needed."
        )
    solver = file.get(f"DMFT_input/solver/it_{iteration}/S_{shell}")
    if solver is not None and is_solver(solver) and is_solved(solver):
        return stored_solver(solver)  # Its G is not yet averaged over equivalent blocks, and so shows more noise.

    G0_iw = native_function(stored(results, name), name)
    h_int = native_operator(required(file, f"DMFT_input/h_int/{shell}"), "h_int")
    forms = {f"{form}_{shell}": stored(results, f"{form}_{shell}") for form in _GREEN}
    green = first_measured(forms, len(mesh_of(G0_iw)) // 2)
    threshold = _setting(file, shell, "solver_params/off_diag_threshold", "solver_params/0/off_diag_threshold")
    solver_name = _setting(file, shell, "version/solver_name", "general_params/solver_type", "solver_params/0/type")
    return Calculation.of_weiss_field(
        f"solid_dmft's {solver_name or 'solver'}",
        G0_iw,
        h_int,
        green,
        off_diag_threshold=threshold if isinstance(threshold, float) else 0.0,
    )


def _marked_calculation(file: Any, results: Any, name: str, shell: int, iteration: float) -> Calculation:
    """Return the same, with the group from which post-processing takes the chemical potential."""
    return replace(_calculation(file, results, name, shell, iteration), solid_dmft_group=results.name)


def _iterations(results: Any) -> dict[float, Any]:
    """Return the groups of DMFT_results by the number of their iteration.

    A numbered copy of the last one is preferred, since a run that is cut short leaves its next G0 in "last_iter".
    """
    iterations = {}
    if "last_iter" in results:
        iterations[stored(results, "iteration_count") or inf] = results["last_iter"]
    for name in results:
        match = re.fullmatch(r"it_(\d+)", name)
        if match and any(map(_WEISS_FIELD.fullmatch, results[name])):
            iterations[int(match[1])] = results[name]
    return iterations


def solid_dmft_entries(file: Any) -> Iterator[Entry]:
    """Yield each shell of each saved iteration, or nothing if the file is not solid_dmft's."""
    if not is_group(file.get("DMFT_results")):
        return
    for iteration, results in _iterations(file["DMFT_results"]).items():
        for name in results:
            if match := _WEISS_FIELD.fullmatch(name):
                shell = int(match["shell"])
                load = partial(_marked_calculation, file, results, name, shell, iteration)
                yield Entry(results.name.lstrip("/"), (shell,), iteration, load)
