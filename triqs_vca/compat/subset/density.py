"""The Matsubara sum that turns a Green's function into a density matrix."""

import warnings

import numpy as np

from triqs_vca.compat.subset.meshes import MeshImFreq

_TAIL_TERMS = 4
"""The number of even, and of odd, powers of 1/w in the tail: through 1/w^8, about as far as TRIQS goes."""

_TAIL_START = 2 / 3
"""The tail is fitted above this share of the highest frequency: on the upper third of the mesh."""

_FEWEST_FREQUENCIES = 3 * 2 * _TAIL_TERMS
"""With this many positive frequencies, the upper third of the mesh has two points for each term of the tail."""

_DOUBTFUL = 1e-4
"""The error of the density, relative to the spectral weight, at which to warn. TRIQS uses the same."""

_HOPELESS = 1e-2
"""The error of the density, relative to the spectral weight, at which to give up. TRIQS uses the same."""


def _fitted_tail(w: np.ndarray, values: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients a_p and b_p of the high-frequency tail, by least squares, for the even `powers` p.

    G(iw) + G(-iw) = sum_p a_p x^p and G(iw) - G(-iw) = sum_p b_p x^(p - 1), with x = w_max / w.
    The frequencies w are symmetric about zero and end at w_max. `values` has a row of G for each.
    """
    window = np.flatnonzero(w > _TAIL_START * w[-1])
    at_positive = values[window]
    at_negative = values[::-1][window]
    x = w[-1] / w[window, None]
    even = np.linalg.lstsq(x**powers, at_positive + at_negative, rcond=None)[0]
    odd = np.linalg.lstsq(x ** (powers - 1), at_positive - at_negative, rcond=None)[0]
    return even, odd


def _equal_time_limit(mesh: MeshImFreq, values: np.ndarray, n_terms: int) -> np.ndarray:
    """G(tau = 0-) = m_1 / 2 + (1/beta) sum_n G(i w_n), with a fitted tail summed beyond the mesh.

    m_1 is the coefficient of 1/(iw) in G, and the sum takes w_n and -w_n together, so that odd powers cancel.
    The tail has `n_terms` even powers p. If the mesh ends at L times its spacing, the frequencies beyond it add
    sum_{k >= 1} (L / (L + k))^p = L^p zeta(p, L + 1) times the coefficient of each, with Hurwitz's zeta function.
    """
    from scipy.special import zeta

    w = mesh._grid().imag
    powers = 2 * np.arange(1, n_terms + 1)
    even, odd = _fitted_tail(w, values, powers)

    L = w[-1] * mesh.beta / (2 * np.pi)
    beyond_the_mesh = (L**powers * zeta(powers, L + 1)) @ even
    first_moment = 0.5j * w[-1] * odd[0]
    return first_moment / 2 + (values.sum(axis=0) + beyond_the_mesh) / mesh.beta


def matsubara_density(mesh: MeshImFreq, data: np.ndarray) -> np.ndarray:
    """The matrix <c_dag_j c_i> of G_ij(i w_n), given as an array (frequencies, n, n).

    It is G(tau = 0-) for fermions, and minus that for bosons. Its error is estimated from a tail with one term fewer.
    """
    if mesh.positive_only():
        raise ValueError("density() needs a mesh with both positive and negative frequencies.")
    if mesh.last_index() + 1 < _FEWEST_FREQUENCIES:
        raise ValueError(f"density() needs n_iw >= {_FEWEST_FREQUENCIES} to fit the tail; got {mesh}.")
    if not np.isfinite(data).all():
        raise ValueError("density() was asked of a Green's function that holds NaN or infinity.")

    values = data.reshape(len(mesh), -1).astype(complex)
    limit = _equal_time_limit(mesh, values, _TAIL_TERMS)
    coarser_limit = _equal_time_limit(mesh, values, _TAIL_TERMS - 1)
    error = abs(limit - coarser_limit).max()
    weight = abs(mesh._grid()[:, None] * values).max()
    if error > _DOUBTFUL * weight:
        message = (
            f"The high-frequency tail leaves the density uncertain by {error:.1e}. "
            "Is the mesh too short, the data noisy, or a constant left in the function?"
        )
        if error > _HOPELESS * weight:
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)

    sign = 1 if mesh.statistic == "Fermion" else -1
    density = limit.reshape(data.shape[1:]) * sign
    # TRIQS takes the lower triangle from the upper one, whether or not the function is Hermitian.
    return np.triu(density) + np.triu(density, 1).conj().T
