"""Solve one of DCore's impurity problems: `python -m triqs_vca.frameworks.dcore_worker FOLDER`, on any number of ranks.

`dcore_driver` leaves problem.npz and request.json in the folder, and reads matsubara.npz or real_axis.npz from it.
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


def interaction_operator(U: Array, modes: list[tuple[str, int]]) -> Any:
    """Return (1/2) sum U_ijkl c+_i c+_j c_l c_k, where each index runs over the (block, orbital) pairs `modes`."""
    pairs = U - U.transpose(1, 0, 2, 3)
    pairs = chop((pairs - pairs.transpose(0, 1, 3, 2)) / 2, ROUND_OFF * largest(U))
    total = Operator()
    for i, j, k, l in np.argwhere(pairs):
        if i < j and k < l:
            total += pairs[i, j, k, l].item() * c_dag(*modes[i]) * c_dag(*modes[j]) * c(*modes[l]) * c(*modes[k])
    return total


def solved(folder: Path, request: dict[str, Any]) -> VCASolver:
    """Return a solver that has solved the folder's problem with the request's options and first guess."""
    options = {name: option_value(name, text) for name, text in request["options"].items()}
    meshes = {name: options.pop(name) for name in _CONSTRUCTOR_OPTIONS if name in options}
    if "omega" in request:
        meshes |= dict(zip(("w_min", "w_max", "n_w"), request["omega"]))
        if not {"n_bath", "reference", "broadening"} & set(options):
            options.setdefault("spectra", True)
    if request.get("window"):
        if not options.get("thermal"):
            raise ValueError(
                "The Bethe-Salpeter equation needs a self-energy of the temperature 1/beta. Set thermal{bool} = True "
                "in [impurity_solver], and converge the loop with it."
            )
        # The smallest window is enough to solve the cluster, from which `bse_arrays` takes any other.
        options |= {"measure_G2_iw_ph": True, "measure_G2_n_bosonic": 1, "measure_G2_n_fermionic": 1}
    with np.load(folder / "problem.npz") as problem:
        beta, U, G0 = float(problem["beta"]), problem["U"], dict(zip(problem["blocks"].tolist(), problem["G0"]))
    structure = [(name, values.shape[-1]) for name, values in G0.items()]
    solver = VCASolver(beta, structure, n_iw=len(next(iter(G0.values()))) // 2, **meshes)
    for name, values in G0.items():
        solver.G0_iw[name].data[...] = values
    if request["previous"]:
        solver.solution, starts = pickle.loads((Path(request["previous"]) / "solution.pickle").read_bytes())
        remember(solver.solution, starts)
    solver.solve(interaction_operator(U, [(name, a) for name, size in structure for a in range(size)]), **options)
    return solver


def bse_arrays(functions: TwoParticle, beta: float, num_wb: int, num_wf: int) -> dict[str, Array]:
    """Return X_loc = T G2 and the connected chi_loc of c+_i c_j c+_l c_k, as arrays (i, j, k, l, w >= 0, v, v')."""
    G2, chi = functions.G2(num_wb, num_wf)[num_wb - 1 :], functions.chi(num_wb)[num_wb - 1 :]
    return {"X_loc": np.einsum("wvuijlk->ijklwvu", G2) / beta, "chi_loc": np.einsum("wijlk->ijklw", chi)}


def main(folder: Path) -> None:
    """Answer the folder's request."""
    request = json.loads((folder / "request.json").read_text())
    solver = solved(folder, request)
    if not parallel.is_master() or solver.solution is None:
        return
    if "omega" in request:
        np.savez(folder / "real_axis.npz", **{name: g.data for name, g in solver.Sigma_w})
        return
    results = {f"{kind}_{name}": g.data for kind in ("G", "Sigma") for name, g in getattr(solver, f"{kind}_iw")}
    if request["window"] and solver.two_particle:
        results |= bse_arrays(solver.two_particle, solver.beta, *request["window"])
    np.savez(folder / "matsubara.npz", error_estimate=solver.solution.error_estimate, **results)
    (folder / "solution.pickle").write_bytes(pickle.dumps((solver.solution, recall(solver.solution))))
    if request["previous"]:
        (Path(request["previous"]) / "solution.pickle").unlink()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
