"""The solver as one function, after the convention of TRIQS 4."""

from collections.abc import Iterator
from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np

from triqs_vca import compat
from triqs_vca.solver.gf_arrays import data_of, filled, matrix_shape, mesh_of, mesh_points
from triqs_vca.solver.vca_solver import VCASolver

_CONSTRUCTOR_KEYWORDS = ("n_iw", "n_tau", "n_l", "n_w", "w_min", "w_max", "idelta", "superconducting")
"""The keywords of `solve_generic` that go to the solver's constructor. All others go to its `solve`."""


@dataclass(frozen=True, eq=False)
class SolverResults:
    """The fields of `triqs.solver_utils.SolverResults` that are filled, for where that class does not exist."""

    G_iw: Any
    G_tau: Any
    G_l: Any
    Sigma_iw: Any
    Sigma_dynamic: Any
    Sigma_HartreeFock: list[Any]
    Sigma_moments: dict[str, Any]
    Solver: VCASolver

    def keys(self) -> list[str]:
        return list(vars(self))

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]


def _solver_for(Delta_iw: Any, keywords: dict[str, Any]) -> VCASolver:
    """Return a solver with a copy of this hybridization as its input. `keywords` are for the constructor.

    By default its Matsubara mesh ends at the highest frequency of `Delta_iw`, w_n = (2n + 1) pi / beta.
    """
    mesh = mesh_of(Delta_iw)
    highest_frequency = np.abs(mesh_points(mesh)).max()
    highest_index = int(highest_frequency * mesh.beta / (2 * np.pi))
    arguments: dict[str, Any] = {"n_iw": highest_index + 1} | keywords
    gf_struct = [(name, matrix_shape(values)[0]) for name, values in data_of(Delta_iw, "Delta_iw").items()]
    solver = VCASolver(mesh.beta, gf_struct, delta_interface=True, **arguments)
    solver.Delta_iw = Delta_iw.copy()
    return solver


def _results(solver: VCASolver, mesh: Any) -> SolverResults:
    """Collect the results of a solved solver. `mesh` is the Matsubara or DLR mesh of the input."""
    assert solver.solution is not None and solver.Sigma_Hartree is not None and solver.Sigma_moments is not None
    z = 1j * mesh_points(mesh)
    Sigma = solver.solution.Sigma(z)
    Sigma_dynamic = {name: Sigma[name] - static for name, static in solver.Sigma_Hartree.items()}
    is_dlr = "DLR" in type(mesh).__name__
    return SolverResults(
        G_iw=filled(mesh, solver.solution.G(z)),
        G_tau=solver.G_tau,
        G_l=solver.G_l,
        Sigma_iw=solver.Sigma_iw if is_dlr else filled(mesh, Sigma),
        Sigma_dynamic=filled(mesh, Sigma_dynamic),
        Sigma_HartreeFock=list(solver.Sigma_Hartree.values()),
        Sigma_moments=solver.Sigma_moments,
        Solver=solver,
    )


def _as_triqs_results(results: SolverResults) -> Any:
    """Return TRIQS's own `SolverResults`, with the fields that it takes. It has gained some from commit to commit."""
    known = signature(compat.SolverResults).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values())
    accepted = {name: results[name] for name in results if takes_any or name in known}
    return compat.SolverResults(**accepted)


def solve_generic(Delta_iw: Any, h_loc0: Any, h_int: Any, postprocess: Any = None, **params: Any) -> Any:
    """Solve the problem that a hybridization and the local Hamiltonian pose.

    Args:
        Delta_iw: The hybridization, in energy: a BlockGf on a Matsubara or DLR mesh.
        h_loc0: The levels: an Operator, or an (n, n) matrix for each block of size n.
        h_int: The interaction, an Operator.
        postprocess: CT-HYB's way to get Sigma out of a noisy G. Only the `n_l` of `LegendreParams` has an effect.
        params: Keywords of `VCASolver` and of its `solve`.

    Returns:
        TRIQS's `SolverResults`, or an object with the same fields, which also answers `results["G_iw"]`.
        `G_iw` and `Sigma_dynamic` are on the mesh of `Delta_iw`, and `Sigma_iw` on a full Matsubara mesh.
        `Sigma_HartreeFock` lists a matrix for each block, and `Solver` has the rest: the density matrix, and with
        `superconducting=True` the anomalous functions.
    """
    if not isinstance(Delta_iw, compat.BlockGf):
        raise TypeError(f"Delta_iw must be a BlockGf; got {type(Delta_iw).__name__}.")
    mesh = mesh_of(Delta_iw)
    if "ImFreq" not in type(mesh).__name__:
        raise ValueError(f"Delta_iw must be on a Matsubara or DLR mesh; got a {type(mesh).__name__}.")

    constructor_keywords = {}
    for name in _CONSTRUCTOR_KEYWORDS:
        if name in params:
            constructor_keywords[name] = params.pop(name)
    if hasattr(postprocess, "n_l") and not getattr(postprocess, "use_measured", False):
        constructor_keywords["n_l"] = postprocess.n_l
    params.setdefault("measure_density_matrix", True)
    solver = _solver_for(Delta_iw, constructor_keywords)
    solver.solve(h_int, h_loc0, **params)

    results = _results(solver, mesh)
    if compat.SolverResults is None:
        return results
    return _as_triqs_results(results)
