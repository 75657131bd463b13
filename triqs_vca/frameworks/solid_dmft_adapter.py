"""This solver in the place that solid_dmft keeps for CT-HYB."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, module_from_spec
from typing import Any, NoReturn

from triqs_vca.compat import MeshReFreq
from triqs_vca.impurity import views
from triqs_vca.solver import VCASolver
from triqs_vca.solver.gf_arrays import filled, mesh_points
from triqs_vca.solver.outputs import RealMesh
from triqs_vca.version import version

_FOR_HUBBARD_I = {
    "triqs_cthyb.tail_fit": ("sigma_high_frequency_moments", "green_high_frequency_moments"),
    "triqs_cthyb.util": ("orbital_occupations",),
}


def _needs_cthyb(*arguments: Any, **keywords: Any) -> NoReturn:
    raise ImportError("solid_dmft's Hubbard-I solver needs functions of triqs_cthyb, which is not installed.")


def signature(options: Mapping[str, Any]) -> str:
    """Return the words by which the output and the archive name this solver and its options."""
    return ", ".join([f"triqs_vca {version}", *(f"{name}={value!r}" for name, value in options.items())])


def stand_in_for_cthyb(options: Mapping[str, Any]) -> None:
    """Make `triqs_cthyb` mean, in this process, a solver that adds `options` to each solve."""

    class Solver(VCASolver):
        def solve(self, *arguments: Any, **keywords: Any) -> int:
            return super().solve(*arguments, **(keywords | dict(options)))

    installed = find_spec("triqs_cthyb")
    folders = list(installed.submodule_search_locations or ()) if installed else []
    contents: dict[str, dict[str, Any]] = {
        "triqs_cthyb": {"__path__": folders},  # solid_dmft's Hubbard-I imports CT-HYB's tail_fit and util.
        "triqs_cthyb.solver": {"Solver": Solver},
        "triqs_cthyb.version": {"triqs_cthyb_hash": "triqs_vca", "version": signature(options)},
    }
    if not installed:
        contents |= {name: dict.fromkeys(functions, _needs_cthyb) for name, functions in _FOR_HUBBARD_I.items()}
    for name, attributes in contents.items():
        sys.modules[name] = module_from_spec(ModuleSpec(name, None))
        vars(sys.modules[name]).update(attributes)


def unfiltered(postprocess: Callable[[Any], None]) -> Callable[[Any], None]:
    """Extend solid_dmft's postprocessing, so that the loop goes on with the solver's own G and Sigma.

    The input may ask to rebuild them from a few Legendre coefficients or from a fit. That removes Monte Carlo noise,
    but here it would only add an error. The average over equivalent blocks is kept.
    """

    def extended(shell: Any) -> None:
        postprocess(shell)
        solver = shell.triqs_solver
        shell.G_freq_unsym << solver.G_iw
        for function, result in (
            (shell.G_freq, solver.G_iw),
            (shell.G_time, solver.G_tau),
            (shell.Sigma_freq, solver.Sigma_iw),
        ):
            function << result
            shell.sum_k.symm_deg_gf(function, ish=shell.icrsh)

    return extended


def _spectra(shell: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a shell's functions on solid_dmft's real mesh by their names in its archive, if it has any."""
    solver = getattr(shell, "triqs_solver", None)
    if not (isinstance(solver, VCASolver) and (solution := solver.solution)):
        return {}
    if views.largest_spectral_error(solution) is None:
        return {}
    (low, high), count = settings.get("w_range", (-10, 10)), settings.get("n_w", 5001)
    mesh = MeshReFreq(window=(low, high), n_w=count)
    z = RealMesh(count, low, high, None).frequencies(mesh_points(mesh), views.is_smooth(solution))
    functions = {
        "Sigma_Refreq": filled(mesh, solution.Sigma(z)),
        "Gimp_Refreq": filled(mesh, views.green_on_mesh(solution, z, 0.0)),
    }
    for function in functions.values():
        shell.sum_k.symm_deg_gf(function, ish=shell.icrsh)
    return functions | {"Gimp_Refreq_error": filled(mesh, solution.G_error(z))}


def store_spectra() -> None:
    """Add the real axis to each iteration's results, under the names that solid_dmft's Hubbard-I uses."""
    module = import_module("solid_dmft.dmft_tools.results_to_archive")
    compile_results = module._compile_information

    def extended(sum_k: Any, settings: Any, solver_settings: Any, shells: Any, *others: Any) -> dict[str, Any]:
        results = compile_results(sum_k, settings, solver_settings, shells, *others)
        for number, shell in enumerate(shells):
            results |= {f"{name}_{number}": function for name, function in _spectra(shell, settings).items()}
        return results

    vars(module)["_compile_information"] = extended


def _enter_3() -> None:
    structure = import_module("solid_dmft.dmft_tools.solver").SolverStructure
    structure._cthyb_postprocessing = unfiltered(structure._cthyb_postprocessing)


def _enter_4_0() -> None:
    base = import_module("solid_dmft.dmft_tools.solvers.cthyb_interface").CTHYBInterface
    interface = type("VCAInterface", (base,), {"postprocess": unfiltered(base.postprocess)})
    import_module("solid_dmft.dmft_tools.solver").interfaces_dict["cthyb"] = interface


ENTRIES = {"3.2": _enter_3, "3.3": _enter_3, "4.0": _enter_4_0}
"""By series of solid_dmft, what adapts its solver class once `stand_in_for_cthyb` has run."""
