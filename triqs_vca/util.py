"""A stand-in for CT-HYB's module `util`, for scripts that import from it."""

from collections.abc import Mapping, Sequence
from typing import Any

from triqs_vca.compat import c, c_dag
from triqs_vca.numerics.linalg import Array
from triqs_vca.solver.density_matrix import mean_matrices

__all__ = ["estimate_nfft_buf_size", "orbital_occupations"]


def estimate_nfft_buf_size(gf_struct: Sequence[Any], pert_order_histograms: Mapping[str, Any]) -> dict[str, int]:
    """Return a value for the keyword `nfft_buf_sizes`: one for each block, since nothing is sampled or buffered."""
    return {name: 1 for name, _ in gf_struct}


def orbital_occupations(density_matrix: Sequence[Array], gf_struct: Sequence[Any], h_loc_diag: Any) -> dict[str, Array]:
    """Return the matrix <c_dag_i c_j> of each block, from a solver's `density_matrix` and `h_loc_diagonalization`.

    It needs TRIQS. The solver's attribute `orbital_occupations` has the same numbers, and does not.
    """
    return mean_matrices(lambda i, j: c_dag(*i) * c(*j), density_matrix, h_loc_diag, gf_struct)
