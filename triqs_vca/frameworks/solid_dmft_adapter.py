"""This solver in the place that solid_dmft keeps for CT-HYB, and in that for CT-SEG."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from typing import Any, NoReturn

from triqs_vca import ctseg
from triqs_vca.compat import MeshReFreq
from triqs_vca.impurity import views
from triqs_vca.solver import VCASolver
from triqs_vca.solver.gf_arrays import filled, mesh_of, mesh_points
from triqs_vca.solver.outputs import RealMesh
from triqs_vca.version import version

_FOR_HUBBARD_I = ("tail_fit", "util")
"""The modules of CT-HYB that solid_dmft imports for its Hubbard-I solver. This package has stand-ins for them."""

_DEFAULT_W_RANGE = (-10, 10)
"""The ends of the real mesh, if solid_dmft's settings have no `w_range`."""

_DEFAULT_N_W = 5001
"""The number of points of the real mesh, if solid_dmft's settings have no `n_w`."""


def signature(options: Mapping[str, Any]) -> str:
    """Return the words by which the output and the archive name this solver and its options."""
    settings = [f"{name}={value!r}" for name, value in options.items()]
    return ", ".join([f"triqs_vca {version}", *settings])


def _provide_module(name: str, attributes: Mapping[str, Any]) -> None:
    """Make an import of `name` give a module with these attributes."""
    module = module_from_spec(ModuleSpec(name, None))
    vars(module).update(attributes)
    sys.modules[name] = module


def stand_in_for_cthyb(options: Mapping[str, Any]) -> None:
    """Make `triqs_cthyb` mean, in this process, a solver that adds `options` to each solve."""

    class Solver(VCASolver):
        def solve(self, *arguments: Any, **keywords: Any) -> int:
            keywords.update(options)
            return super().solve(*arguments, **keywords)

    # solid_dmft's Hubbard-I imports CT-HYB's tail_fit and util, so an installed CT-HYB's folders stay on the path.
    installed = find_spec("triqs_cthyb")
    folders = []
    if installed is not None and installed.submodule_search_locations:
        folders = list(installed.submodule_search_locations)
    _provide_module("triqs_cthyb", {"__path__": folders})
    _provide_module("triqs_cthyb.solver", {"Solver": Solver})
    _provide_module("triqs_cthyb.version", {"triqs_cthyb_hash": "triqs_vca", "version": signature(options)})
    if installed is None:
        for name in _FOR_HUBBARD_I:
            sys.modules[f"triqs_cthyb.{name}"] = import_module(f"triqs_vca.{name}")


def stand_in_for_ctseg(options: Mapping[str, Any]) -> None:
    """Make `triqs_ctseg` mean, in this process, a solver that adds `options` to each solve."""

    class Solver(ctseg.Solver):
        def solve(self, *arguments: Any, **keywords: Any) -> int:
            keywords.update(options)
            return super().solve(*arguments, **keywords)

    _provide_module("triqs_ctseg", {"__path__": [], "Solver": Solver})
    _provide_module("triqs_ctseg.version", {"triqs_ctseg_hash": "triqs_vca", "version": signature(options)})


def _replace_fitted_dlr(shell: Any) -> None:
    """Put the solver's own Sigma - Sigma(inf) in a shell's `Sigma_dlr`, if it has one.

    With `crm_dyson_solver`, solid_dmft 4.0 fits that function to G, and its GW flow reads it in place of `Sigma_freq`.
    """
    fitted = getattr(shell, "Sigma_dlr", None)
    if fitted is None:
        return
    solver = shell.triqs_solver
    Sigma = solver.solution.Sigma(1j * mesh_points(mesh_of(fitted)))
    for name, block in fitted:
        block.data[:] = Sigma[name] - solver.Sigma_Hartree[name]
    shell.sum_k.symm_deg_gf(fitted, ish=shell.icrsh)


def unfiltered(postprocess: Callable[[Any], None]) -> Callable[[Any], None]:
    """Extend solid_dmft's postprocessing, so that the loop goes on with the solver's own G and Sigma.

    The input may ask to rebuild them from a few Legendre coefficients or from a fit. That removes Monte Carlo noise,
    but here it would only add an error. The average over equivalent blocks is kept.
    """

    def extended(shell: Any) -> None:
        postprocess(shell)
        solver = shell.triqs_solver
        # CT-SEG's constructor is not told the Matsubara mesh, so the functions are evaluated on the shell's.
        mesh = mesh_of(shell.G_freq)
        z = 1j * mesh_points(mesh)
        G = filled(mesh, solver.solution.G(z))
        shell.G_freq_unsym << G
        for function, result in (
            (shell.G_freq, G),
            (shell.G_time, solver.G_tau),
            (shell.Sigma_freq, filled(mesh, solver.solution.Sigma(z))),
        ):
            function << result
            shell.sum_k.symm_deg_gf(function, ish=shell.icrsh)
        _replace_fitted_dlr(shell)

    return extended


def _spectra(shell: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a shell's Sigma, G and their errors on solid_dmft's real mesh, by their names in its archive.

    The result is empty if the shell has another solver, or no spectra.
    """
    solver = getattr(shell, "triqs_solver", None)
    if not isinstance(solver, VCASolver):
        return {}
    solution = solver.solution
    if solution is None or views.largest_spectral_error(solution) is None:
        return {}

    low, high = settings.get("w_range", _DEFAULT_W_RANGE)
    count = settings.get("n_w", _DEFAULT_N_W)
    mesh = MeshReFreq(window=(low, high), n_w=count)
    z = RealMesh(count, low, high, None).frequencies(mesh_points(mesh), views.is_smooth(solution))
    Sigma = filled(mesh, solution.Sigma(z))
    G = filled(mesh, views.green_on_mesh(solution, z, 0.0))
    for function in (Sigma, G):
        shell.sum_k.symm_deg_gf(function, ish=shell.icrsh)
    functions = {"Sigma_Refreq": Sigma, "Gimp_Refreq": G, "Gimp_Refreq_error": filled(mesh, solution.G_error(z))}
    if views.has_sigma_error(solution):  # A solver that an earlier release has stored has none.
        functions["Sigma_Refreq_error"] = filled(mesh, solution.Sigma_error(z))
    return functions


def store_spectra() -> None:
    """Add the real axis to each iteration's results, under the names that solid_dmft's Hubbard-I uses."""
    module = import_module("solid_dmft.dmft_tools.results_to_archive")
    compile_results = module._compile_information

    def extended(sum_k: Any, settings: Any, solver_settings: Any, shells: Any, *others: Any) -> dict[str, Any]:
        results = compile_results(sum_k, settings, solver_settings, shells, *others)
        for number, shell in enumerate(shells):
            for name, function in _spectra(shell, settings).items():
                results[f"{name}_{number}"] = function
        return results

    vars(module)["_compile_information"] = extended


def _refuse_old_ctseg(shell: Any) -> NoReturn:
    """Stand in for solid_dmft 3.2's construction of CT-SEG."""
    raise SystemExit("solid_dmft 3.2 calls an unreleased interface of CT-SEG. Use cthyb, or solid_dmft 3.3 or later.")


def _adapt_series_3_3() -> None:
    """Extend the postprocessing of both solvers in solid_dmft 3, where one class serves all."""
    structure = import_module("solid_dmft.dmft_tools.solver").SolverStructure
    structure._cthyb_postprocessing = unfiltered(structure._cthyb_postprocessing)
    structure._ctseg_postprocessing = unfiltered(structure._ctseg_postprocessing)


def _adapt_series_3_2() -> None:
    """Extend the postprocessing of CT-HYB in solid_dmft 3.2."""
    structure = import_module("solid_dmft.dmft_tools.solver").SolverStructure
    structure._cthyb_postprocessing = unfiltered(structure._cthyb_postprocessing)
    structure._create_ctseg_solver = _refuse_old_ctseg


def _adapt_series_4_0() -> None:
    """Extend the postprocessing of both solvers in solid_dmft 4.0, whose interfaces are a class each."""
    base = import_module("solid_dmft.dmft_tools.solvers.cthyb_interface").CTHYBInterface
    interfaces = import_module("solid_dmft.dmft_tools.solver").interfaces_dict
    interfaces["cthyb"] = base
    for name in interfaces.keys() & {"cthyb", "ctseg"}:
        base = interfaces[name]
        interfaces[name] = type("VCAInterface", (base,), {"postprocess": unfiltered(base.postprocess)})


ENTRIES = {"3.2": _adapt_series_3_2, "3.3": _adapt_series_3_3, "4.0": _adapt_series_4_0}
"""By series of solid_dmft, the function that adapts its solver class once the stand-ins are in place."""
