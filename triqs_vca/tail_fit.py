"""A stand-in for CT-HYB's module `tail_fit`, for scripts that import from it.

This solver's own Sigma needs no fit, and its attributes `Sigma_moments` and `G_moments` have the moments.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from triqs_vca.compat import c, c_dag
from triqs_vca.numerics.linalg import Array, hermitian_rows, least_squares, real_rows
from triqs_vca.solver.density_matrix import mean_matrices
from triqs_vca.solver.gf_arrays import mesh_points

__all__ = ["green_high_frequency_moments", "sigma_high_frequency_moments", "tail_fit"]

_DEFAULT_START = 0.8
"""By default CT-HYB fits from this share of the positive frequencies on."""

_DEFAULT_MOMENT = 3
"""By default CT-HYB fits up to this power of 1/(iw)."""


def _moment(
    H: Any, order: int, density_matrix: Sequence[Array], atom: Any, gf_struct: Sequence[Any]
) -> dict[str, Array]:
    """Return the matrix <{[...[c_i, H], ..., H], c_dag_j}> of each block, with `order` nested commutators."""

    def anticommutator(i: tuple[str, int], j: tuple[str, int]) -> Any:
        nested = c(*i)
        for _ in range(order):
            nested = nested * H - H * nested
        return nested * c_dag(*j) + c_dag(*j) * nested

    return mean_matrices(anticommutator, density_matrix, atom, gf_struct)


def sigma_high_frequency_moments(
    density_matrix: Sequence[Array], ad_imp: Any, gf_struct: Sequence[Any], h_int: Any
) -> dict[str, Array]:
    """Return by block the coefficients of z^0 and 1/z in Sigma, with the shape (2, n, n). It needs TRIQS.

    They are Sigma_0 = <{[c, H_int], c_dag}> and <{[[c, H_int], H_int], c_dag}> - Sigma_0^2. `ad_imp` is the solver's
    `h_loc_diagonalization`.
    """
    first = _moment(h_int, 1, density_matrix, ad_imp, gf_struct)
    second = _moment(h_int, 2, density_matrix, ad_imp, gf_struct)
    return {name: np.array([static, second[name] - static @ static], complex) for name, static in first.items()}


def green_high_frequency_moments(
    density_matrix: Sequence[Array], ad_imp: Any, gf_struct: Sequence[Any], h_imp: Any
) -> dict[str, Array]:
    """Return by block the coefficients of z^0, 1/z and 1/z^2 in G, with the shape (3, n, n). It needs TRIQS.

    They are zero, one, and <{[c, H], c_dag}> for the local Hamiltonian H = `h_imp`.
    """
    first = _moment(h_imp, 1, density_matrix, ad_imp, gf_struct)
    return {name: np.array([0 * mean, np.eye(len(mean)), mean], complex) for name, mean in first.items()}


def _replace_by_fit(block: Any, first: int, last: int, highest_moment: int, known: Array) -> None:
    """Fit sum_k M_k / (iw_n)^k with Hermitian M_k for n from `first` to `last`, and use it for all n from `first` on.

    The lowest M_k are the `known` ones. Negative frequencies count like their mirror images.
    """
    w = mesh_points(block.mesh)
    index = np.rint((np.abs(w) * block.mesh.beta / np.pi - 1) / 2)
    window = (index >= first) & (index <= last)
    unknowns = highest_moment + 1 - len(known)
    if np.count_nonzero(window) < max(unknowns, 1):
        raise ValueError(
            f"The window from n = {first} to {last} has {np.count_nonzero(window)} of the mesh's frequencies, "
            f"too few to fit {unknowns} moments."
        )

    powers = (1j * w[:, None]) ** -np.arange(max(highest_moment + 1, len(known)))
    series = np.tensordot(powers[:, : len(known)], known, 1)
    if unknowns > 0:
        free_powers = powers[:, len(known) :]
        free_powers = free_powers / np.abs(free_powers[window]).max(axis=0)  # Columns of one size lose no digits.
        moments = least_squares(real_rows(free_powers[window]), hermitian_rows((block.data - series)[window]))
        series += np.tensordot(free_powers, moments, 1)
    block.data[index >= first] = series[index >= first]


def tail_fit(
    Sigma_iw: Any,
    fit_min_n: int | None = None,
    fit_max_n: int | None = None,
    fit_min_w: float | None = None,
    fit_max_w: float | None = None,
    fit_max_moment: int | None = None,
    fit_known_moments: Mapping[str, Array] | None = None,
) -> Any:
    """Replace the high frequencies of a BlockGf by a fitted series in 1/(iw), in place, and return it.

    The window of the fit is given by indices n or by frequencies w, and is by default the last fifth of the mesh.
    `fit_known_moments` has by block the first coefficients, from that of (iw)^0 on.
    """
    for name, block in Sigma_iw:
        count = len(block.mesh) // 2
        first = int(_DEFAULT_START * count) if fit_min_n is None else fit_min_n
        last = count if fit_max_n is None else fit_max_n
        if fit_min_w is not None:
            first = int((fit_min_w * block.mesh.beta / np.pi - 1) / 2)
        if fit_max_w is not None:
            last = int((fit_max_w * block.mesh.beta / np.pi - 1) / 2)
        known = block.data[:0] if fit_known_moments is None else np.asarray(fit_known_moments[name])
        _replace_by_fit(block, first, last, _DEFAULT_MOMENT if fit_max_moment is None else fit_max_moment, known)
    return Sigma_iw
