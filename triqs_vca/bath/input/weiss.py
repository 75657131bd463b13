"""From a Weiss field G0 to the hybridization."""

import numpy as np

from triqs_vca.bath.input.samples import FEWEST_FREQUENCIES, Matsubara, checked_values, snapped
from triqs_vca.numerics.linalg import Array, Samples, damping, inverse, largest, least_squares, square_root

_WORST_NORM = 0.1
"""A spectral weight further from one than this is a mistake, not a quadrature error."""


def _norm_error(bath: Matsubara) -> Array:
    """Return the matrix a in z - 1/G0 = a z + ..., or zero unless that term clearly shows.

    On a mesh that ends before Delta has decayed, the fit finds a false slope together with an
    equally large offset, which a true high-frequency series does not have.
    """
    tail = slice(min(np.searchsorted(bath.w, bath.w[-1] / 4), len(bath.w) - FEWEST_FREQUENCIES), None)
    x, rates = bath.w[tail] / bath.w[-1], damping(bath.values[tail])
    design = x[:, None] ** np.array([1, -1, -3, -5, -7, 0])
    terms = least_squares(design, rates)
    scatter = largest(np.tensordot(design, terms, 1) - rates)
    if largest(terms[0]) < max(20 * largest(terms[-1]), 10 * scatter, 1e-11 * bath.w[-1]):
        return 0 * terms[0]
    return -least_squares(design[:, :-1], rates)[0] / bath.w[-1]


def from_weiss_field(w: Array, G0: Samples, name: str) -> tuple[Matsubara, list[str]]:
    """Return levels plus hybridization, z - 1/G0 at z = iw, and any doubts."""
    G0 = checked_values(G0, len(w), name)
    if not G0.any():
        raise ValueError(f"{name} was never filled: it is zero. Set it with `g0 << inverse(iOmega_n - eps - Delta)`.")
    if np.any(np.linalg.det(G0 / largest(G0)) == 0):
        raise ValueError(f"{name} cannot be inverted at some frequencies. Was every orbital and frequency filled?")
    z = 1j * snapped(w)[:, None, None] * np.eye(G0.shape[-1])
    bath = Matsubara(w, z - inverse(G0))
    error = _norm_error(bath)
    if not error.any():
        return bath, []
    norm = 1 / np.linalg.eigvalsh(np.eye(len(error)) - error)
    worst = norm[np.abs(norm - 1).argmax()]
    if abs(worst - 1) > _WORST_NORM:
        cause = (
            "Is its sign reversed?" if worst < 0 else "Is it a Green's function, with a normalised density of states?"
        )
        raise ValueError(f"{name} falls off as {worst:.3g}/(iw), not as 1/(iw). {cause}")
    root = np.linalg.inv(square_root(np.eye(len(error)) - error))
    doubts = [
        f"{name} has the spectral weight 1 {worst - 1:+.2g}; it was divided by that. "
        "Is its density of states normalised?"
    ]
    return Matsubara(w, z - root @ inverse(G0) @ root), doubts if abs(worst - 1) > 1e-7 else []
