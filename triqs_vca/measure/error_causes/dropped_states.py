"""The errors that come from the states that an engine drops, as NRG and selected CI do.

Two things show them: the exact identities of `measure/sum_rules.py`, and what the engine has of its own, which is a
rougher self-energy or an estimate.
"""

import numpy as np

from triqs_vca.measure.error_causes.sampled_functions import SampledFunctions
from triqs_vca.measure.sum_rules import violations
from triqs_vca.method.embedding import Embedding
from triqs_vca.numerics.linalg import Array, diagonal

_UNNOTICED = 2e-3
"""The checks of truncation are signed, so all can pass through zero while G and Z are this far off. Errors add up at
random over the range of ln(energy) through which the Kondo scale was followed, so this grows as the root of that."""


def truncation_errors(embedding: Embedding, sampled: SampledFunctions) -> tuple[Array, Array]:
    """Return the relative errors of G, by frequency and mode, and of Z that the dropped states cause.

    An error dSigma moves G by the share |G dSigma|. The larger of the two signs of truncation counts, and is added in
    squares to the error that neither would show, `_UNNOTICED` sqrt(1 - ln Z).
    """
    z = 1j * sampled.w
    rough = embedding.cluster.rough_self_energy
    if rough is None:
        rough = sampled.sigma

    G_by_checks = np.abs(sampled.G) * violations(embedding, z)
    G_by_rough = np.abs(sampled.G * diagonal(rough(z) - sampled.sigma(z)))
    own = embedding.cluster.sigma_error
    if own is not None:
        interpolated = [np.interp(np.log(sampled.w), np.log(own.w), column) for column in own.values.T]
        G_by_checks = np.maximum(G_by_checks, np.abs(sampled.G) * np.transpose(interpolated))
    of_G = np.maximum(G_by_checks, G_by_rough)

    with np.errstate(divide="ignore", invalid="ignore"):
        # Only Im Sigma counts for Z, which has half of the square of an error of unknown phase.
        Z_by_checks = sampled.error_of_Z(G_by_checks) / np.sqrt(2)
        Z_by_rough = np.abs(rough.mass(sampled.lowest) * sampled.Z - 1)
        of_Z = np.maximum(Z_by_checks, Z_by_rough)

    has_weight = sampled.Z > 0
    log_Z = np.log(np.where(has_weight, sampled.Z, 1))
    unnoticed = _UNNOTICED * np.sqrt(1 - log_Z)
    return np.hypot(of_G, unnoticed), np.where(has_weight, np.hypot(of_Z, unnoticed), 0)
