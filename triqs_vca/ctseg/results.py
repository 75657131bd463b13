"""A solution in the form of CT-SEG's `results`."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from triqs_vca.compat import Gf, MeshImTime
from triqs_vca.impurity import Solution, views
from triqs_vca.model.fock import occupations
from triqs_vca.numerics.linalg import Array, block_slices
from triqs_vca.solver.gf_arrays import filled
from triqs_vca.solver.keywords import Parameters
from triqs_vca.solver.retarded_input import pair_function

_OPTIONAL = (
    "F_tau",
    "densities",
    "nn_static",
    "nn_tau",
    "Sperp_tau",
    "state_hist",
    "pert_order_Delta",
    "average_order_Delta",
    "pert_order_Jperp",
    "average_order_Jperp",
)
"""The results that are None unless their measurement is switched on."""


class _ByPairOfBlocks(dict[tuple[str, str], Array]):
    """Matrices by the names of two blocks. An archive gets each key as its text, as it does for CT-SEG's."""

    _hdf5_format_ = "Dict"

    def __reduce_to_dict__(self) -> dict[str, Array]:
        return {str(names): matrix for names, matrix in self.items()}


def _equal_time_correlations(probabilities: Array, sizes: Mapping[str, int]) -> _ByPairOfBlocks:
    """Return <n_a n_b> by pair of blocks, from the probability of each configuration."""
    n = occupations(sum(sizes.values()))
    matrix = n.T @ (probabilities[:, None] * n)
    places = block_slices(sizes)
    return _ByPairOfBlocks({(A, B): matrix[places[A], places[B]].copy() for A, B in product(sizes, repeat=2)})


def results_of(
    solution: Solution, beta: float, n_tau: int, asked: Mapping[str, Any], correlations: Mapping[str, Array]
) -> Parameters:
    """Return what CT-SEG's `results` would hold, with neutral values for what only its sampling has.

    Args:
        solution: The solution.
        beta: The inverse temperature.
        n_tau: The number of times of G and F.
        asked: CT-SEG's keywords that switch its measurements on.
        correlations: The values of "nn_tau" and "Sperp_tau", if they were asked for.
    """
    sizes = {name: len(n) for name, n in solution.occupation.items()}
    mesh = MeshImTime(beta=beta, statistic="Fermion", n_tau=n_tau)
    results = Parameters(dict.fromkeys(_OPTIONAL))
    results["G_tau"] = filled(mesh, views.in_imaginary_time(solution, "G", beta, n_tau))
    results["average_sign"] = 1.0

    if asked["measure_F_tau"]:
        results["F_tau"] = filled(mesh, views.in_imaginary_time(solution, "F", beta, n_tau))
    if asked["measure_densities"]:
        results["densities"] = {name: n.copy() for name, n in solution.occupation.items()}
    if asked["measure_state_hist"]:
        results["state_hist"] = solution.density_matrix.diagonal().real
    if asked["measure_nn_static"]:
        results["nn_static"] = _equal_time_correlations(solution.density_matrix.diagonal().real, sizes)
    if asked["measure_pert_order"]:
        results["pert_order_Delta"] = np.ones(1)
        results["average_order_Delta"] = 0.0

    if "nn_tau" in correlations:
        values = correlations["nn_tau"]
        results["nn_tau"] = pair_function(MeshImTime(beta=beta, statistic="Boson", n_tau=len(values)), sizes, values)
    if "Sperp_tau" in correlations:
        values = correlations["Sperp_tau"]
        function = Gf(mesh=MeshImTime(beta=beta, statistic="Boson", n_tau=len(values)), target_shape=[1, 1])
        function.data[:, 0, 0] = values
        results["Sperp_tau"] = function
    return results
