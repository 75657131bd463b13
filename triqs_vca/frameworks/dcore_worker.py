"""Solve one of DCore's impurity problems: `python -m triqs_vca.frameworks.dcore_worker FOLDER`, on any number of ranks.

`dcore_driver` leaves problem.npz and request.json in the folder, and reads matsubara.npz or real_axis.npz from it.
The request has these keys:

- "options": the solver's options by name, as text.
- "previous": the folder whose solution is the first guess, or None.
- "omega": the real mesh (first, last, count), only if Sigma is wanted on it.
- "window": otherwise, the (num_wb, num_wf) frequencies of the Bethe-Salpeter step, or None.
"""

import json
import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np

from triqs_vca.compat import Operator, c, c_dag
from triqs_vca.frameworks.option_text import option_value
from triqs_vca.method.reuse import recall, remember
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, largest
from triqs_vca.solver import VCASolver
from triqs_vca.two_particle import TwoParticle

_CONSTRUCTOR_OPTIONS = ("n_tau", "n_l", "idelta")
"""The options that go to the solver's constructor, and not to its `solve`."""

_INSTEAD_OF_SPECTRA = {"n_bath", "reference", "broadening"}
"""An input with one of these options has chosen its own bath or broadening, so `spectra` is not switched on for it."""


def interaction_operator(U: Array, modes: list[tuple[str, int]]) -> Any:
    """Return (1/2) sum U_ijkl c+_i c+_j c_l c_k, where each index runs over the (block, orbital) pairs `modes`.

    Each term is written once, with i < j and k < l, and has the coefficient (U_ijkl - U_jikl - U_ijlk + U_jilk) / 2.
    """
    odd_in_ij = U - U.transpose(1, 0, 2, 3)
    coefficients = (odd_in_ij - odd_in_ij.transpose(0, 1, 3, 2)) / 2
    coefficients = chop(coefficients, ROUND_OFF * largest(U))
    total = Operator()
    for i, j, k, l in np.argwhere(coefficients):
        if i < j and k < l:
            coefficient = coefficients[i, j, k, l].item()
            total += coefficient * c_dag(*modes[i]) * c_dag(*modes[j]) * c(*modes[l]) * c(*modes[k])
    return total


def _keywords(request: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keywords that a request means for the solver's constructor, and those for its `solve`."""
    options = {name: option_value(name, text) for name, text in request["options"].items()}
    meshes = {}
    for name in _CONSTRUCTOR_OPTIONS:
        if name in options:
            meshes[name] = options.pop(name)

    if "omega" in request:
        w_min, w_max, n_w = request["omega"]
        meshes |= {"w_min": w_min, "w_max": w_max, "n_w": n_w}
        if _INSTEAD_OF_SPECTRA.isdisjoint(options):
            options.setdefault("spectra", True)

    if request.get("window"):
        if not options.get("thermal"):
            raise ValueError(
                "The Bethe-Salpeter equation needs a self-energy of the temperature 1/beta. Set thermal{bool} = True "
                "in [impurity_solver], and converge the loop with it."
            )
        # The smallest window is enough to solve the cluster, from which `bse_arrays` takes any other.
        options |= {"measure_G2_iw_ph": True, "measure_G2_n_bosonic": 1, "measure_G2_n_fermionic": 1}
    return meshes, options


def solved(folder: Path, request: dict[str, Any]) -> VCASolver:
    """Return a solver that has solved the folder's problem with the request's options and first guess."""
    meshes, options = _keywords(request)
    with np.load(folder / "problem.npz") as problem:
        beta = float(problem["beta"])
        U = problem["U"]
        names = problem["blocks"].tolist()
        G0 = problem["G0"]  # With the shape (blocks, frequencies of both signs, orbitals, orbitals).

    _, frequencies, _, size = G0.shape
    solver = VCASolver(beta, [(name, size) for name in names], n_iw=frequencies // 2, **meshes)
    modes = []
    for name, values in zip(names, G0):
        solver.G0_iw[name].data[...] = values
        modes += [(name, orbital) for orbital in range(size)]

    if request["previous"]:
        stored = Path(request["previous"]) / "solution.pickle"
        solver.solution, warm_starts = pickle.loads(stored.read_bytes())
        remember(solver.solution, warm_starts)
    solver.solve(interaction_operator(U, modes), **options)
    return solver


def bse_arrays(functions: TwoParticle, beta: float, num_wb: int, num_wf: int) -> dict[str, Array]:
    """Return X_loc = T G2 and the connected chi_loc of c+_i c_j c+_l c_k, as arrays (i, j, k, l, w >= 0, v, v').

    There are `num_wb` bosonic frequencies w, and `num_wf` fermionic ones of each sign for v and v'. chi_loc has only w.
    """
    from_zero_on = slice(num_wb - 1, None)
    G2 = functions.G2(num_wb, num_wf)[from_zero_on]
    chi = functions.chi(num_wb)[from_zero_on]
    return {"X_loc": np.einsum("wvuijlk->ijklwvu", G2) / beta, "chi_loc": np.einsum("wijlk->ijklw", chi)}


def main(folder: Path) -> None:
    """Answer the folder's request. A Matsubara solution is also stored there, and replaces the previous first guess."""
    request = json.loads((folder / "request.json").read_text())
    solver = solved(folder, request)
    if not parallel.is_master() or solver.solution is None:
        return
    if "omega" in request:
        np.savez(folder / "real_axis.npz", **{name: block.data for name, block in solver.Sigma_w})
        return

    results = {f"G_{name}": block.data for name, block in solver.G_iw}
    results |= {f"Sigma_{name}": block.data for name, block in solver.Sigma_iw}
    if request["window"] and solver.two_particle:
        num_wb, num_wf = request["window"]
        results |= bse_arrays(solver.two_particle, solver.beta, num_wb, num_wf)
    np.savez(folder / "matsubara.npz", error_estimate=solver.solution.error_estimate, **results)

    warm_starts = recall(solver.solution)
    (folder / "solution.pickle").write_bytes(pickle.dumps((solver.solution, warm_starts)))
    if request["previous"] and Path(request["previous"]).resolve() != folder.resolve():
        (Path(request["previous"]) / "solution.pickle").unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
