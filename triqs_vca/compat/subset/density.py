"""The Matsubara sum that turns a Green's function into a density matrix."""

import warnings

import numpy as np

from triqs_vca.compat.subset.meshes import MeshImFreq

# Even and odd powers of 1/w in the tail: through 1/w^8, about as far as TRIQS goes.
_TAIL_TERMS = 4
# The tail is fitted on the upper third of the mesh, with at least two points for each term.
_FEWEST_FREQUENCIES = 3 * 2 * _TAIL_TERMS
# Errors, relative to the spectral weight, at which to warn and to give up. TRIQS uses the same two.
_DOUBTFUL, _HOPELESS = 1e-4, 1e-2


def _equal_time_limit(mesh: MeshImFreq, values: np.ndarray, n_terms: int) -> np.ndarray:
    """G(tau = 0-) = m_1 / 2 + (1/beta) sum_n G(i w_n), with a fitted tail summed beyond the mesh."""
    from scipy.special import zeta

    w = mesh._grid().imag
    window = np.flatnonzero(w > 2 / 3 * w[-1])
    upper, lower = values[window], values[::-1][window]
    x = w[-1] / w[window, None]
    powers = 2 * np.arange(1, n_terms + 1)
    even = np.linalg.lstsq(x**powers, upper + lower, rcond=None)[0]
    odd = np.linalg.lstsq(x ** (powers - 1), upper - lower, rcond=None)[0]

    last = w[-1] * mesh.beta / (2 * np.pi)  # in units of the mesh's spacing
    beyond_the_mesh = (last**powers * zeta(powers, last + 1)) @ even
    first_moment = 0.5j * w[-1] * odd[0]
    return first_moment / 2 + (values.sum(axis=0) + beyond_the_mesh) / mesh.beta


def matsubara_density(mesh: MeshImFreq, data: np.ndarray) -> np.ndarray:
    """The matrix <c_dag_j c_i> of G_ij(i w_n), given as an array (frequencies, n, n)."""
    if mesh.positive_only():
        raise ValueError("density() needs a mesh with both positive and negative frequencies.")
    if mesh.last_index() + 1 < _FEWEST_FREQUENCIES:
        raise ValueError(f"density() needs n_iw >= {_FEWEST_FREQUENCIES} to fit the tail; got {mesh}.")
    if not np.isfinite(data).all():
        raise ValueError("density() was asked of a Green's function that holds NaN or infinity.")

    values = data.reshape(len(mesh), -1).astype(complex)
    limit = _equal_time_limit(mesh, values, _TAIL_TERMS)
    error = abs(limit - _equal_time_limit(mesh, values, _TAIL_TERMS - 1)).max()
    weight = abs(mesh._grid()[:, None] * values).max()
    if error > _DOUBTFUL * weight:
        message = (
            f"The high-frequency tail leaves the density uncertain by {error:.1e}. "
            "Is the mesh too short, the data noisy, or a constant left in the function?"
        )
        if error > _HOPELESS * weight:
            raise ValueError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=3)

    density = limit.reshape(data.shape[1:]) * (1 if mesh.statistic == "Fermion" else -1)
    # TRIQS takes the lower triangle from the upper one, whether or not the function is Hermitian.
    return np.triu(density) + np.triu(density, 1).conj().T
