"""The errors that come from the bosons: they miss a part of D0, and each has only so many quanta."""

import numpy as np

from triqs_vca.measure.error_causes.sampled_functions import SampledFunctions
from triqs_vca.method.embedding import Embedding
from triqs_vca.model.bosons import Misfit
from triqs_vca.numerics.linalg import Array

_FREQUENCIES = 24
"""The diagram is summed at so many fermionic frequencies, evenly spaced in ln(w)."""


def _exchange_diagram(sampled: SampledFunctions, misfit: Misfit, mode: int, U: float) -> Array:
    """Return |dSigma(iw)| = |T sum_v dD0(iv) G(iw + iv)| for one mode, at the frequencies of `sampled`.

    dD0 is the mode's diagonal element of the misfit. Its largest other element acts through the interaction U, but only
    as far as the other modes can follow, and so is added with the factor U^2 / (U^2 + v^2).
    """
    others = misfit.values[:, mode] * (np.arange(misfit.values.shape[1]) != mode)
    largest_other = np.take_along_axis(others, np.abs(others).argmax(axis=1)[:, None], axis=1)[:, 0]
    dD0 = misfit.values[:, mode, mode] + largest_other * U**2 / (U**2 + misfit.v**2)
    v = np.r_[-misfit.v[:0:-1], misfit.v]
    terms = np.r_[dD0[:0:-1], dD0] * np.gradient(v) / (2 * np.pi)

    step = misfit.v[1]
    indices = np.unique(np.geomspace(1, misfit.v[-1] / step, _FREQUENCIES).round())
    w = step * (indices - 0.5)
    shifted = w[:, None] + v
    G = np.interp(np.log(np.abs(shifted)), np.log(sampled.w), sampled.G[:, mode])
    dSigma = np.where(shifted > 0, G, G.conj()) @ terms
    return np.interp(np.log(sampled.w), np.log(w), np.abs(dSigma))


def boson_errors(embedding: Embedding, sampled: SampledFunctions) -> Array:
    """Return the relative errors of G, by frequency and mode, that come from the bosons.

    The weight of the satellites beyond the last quantum is missing from G. What the fit misses of D0 changes Sigma in
    first order by the exchange diagram, and by the Hartree term sum_b dD0_ab(0) n_b.
    """
    cluster = embedding.cluster
    errors = np.zeros(sampled.G.shape)
    if cluster.with_bosons is not None:
        errors += np.abs(cluster.with_bosons.lost_weights())

    misfit = embedding.system.atom.bosons.misfit
    if misfit is None:
        return errors
    atom = embedding.system.atom
    exchange = np.transpose([_exchange_diagram(sampled, misfit, a, atom.largest_repulsion) for a in range(atom.size)])
    hartree = misfit.values[0] @ np.diag(cluster.density).real
    return np.hypot(errors, np.abs(sampled.G) * np.hypot(exchange, hartree))
