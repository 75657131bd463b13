"""The errors of G that come from its levels in a gap of the bath, as in an insulator or a superconductor.

These levels are sharp poles of G, so the error of one near zero is amplified.
"""

from typing import NamedTuple

import numpy as np

from triqs_vca.measure.error_causes.dropped_states import _UNNOTICED
from triqs_vca.measure.error_causes.sampled_functions import SampledFunctions
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.scales import gap
from triqs_vca.numerics.linalg import Array, largest

_LEVEL_PER_MISFIT = 2
"""A level in a gap moves by about this multiple of what the bath's misfit does to a free level: it is a difference of
two many-body energies, each of which has that error."""

_SEARCHED_BELOW = 10
"""The lowest level is sought down to this factor below its uncertainty, or below the input's range if that is lower."""


class InGapLevel(NamedTuple):
    """The distance from zero of the lowest pole of G in a gap of the bath, and its uncertainty."""

    energy: float = np.inf
    uncertainty: float = 0.0


def _lowest_level(embedding: Embedding, w: Array, slope: Array, uncertainty: float) -> InGapLevel:
    """Return the lowest pole of G, as the w at which `slope` = -Im G / w has fallen to half.

    It is taken to be no lower than the cluster's first excitation.
    """
    lowest_trusted = w[embedding.system.trusted][0]
    searched = w >= min(uncertainty, lowest_trusted) / _SEARCHED_BELOW
    steepest = slope[searched].max(axis=1)
    log_fall = np.log(steepest[0] / steepest)
    half_width = np.exp(np.interp(np.log(2), log_fall, np.log(w[searched])))
    return InGapLevel(max(float(half_width), embedding.cluster.gap), uncertainty)


def gap_errors(embedding: Embedding, sampled: SampledFunctions) -> tuple[Array, InGapLevel]:
    """Return the relative errors of G, by frequency and mode, from its poles in a gap; and at T = 0 the lowest pole.

    A free level there has the weight Z_b = 1 / (1 - Im Delta(iw) / w) on the impurity, and the misfit moves it by
    de = Z_b (Delta - Delta'). Frequencies above the gap's edge count less, by edge / w. With
    G = sum_k a_k / (iw - e_k):

    - Shifts de of the e_k change G by at most de sum_k a_k / (w^2 + e_k^2) = -de Im G / w. That function falls to half
      at the lowest pole.
    - The a_k change too, as the virtual hops across the gap do. That adds Z_b de / (w^2 + edge^2).

    Between two poles G has a zero, near which its relative error grows. The misfit moves that zero, unless a symmetry
    between particles and holes pins it.
    """
    system = embedding.system
    gapped = sampled.gapped
    if not gapped.any():
        return np.zeros(sampled.G.shape), InGapLevel()
    w = sampled.w[:, None]
    edge = min(gap(system, channel) for channel in set(system.channel_of[gapped]))

    Z_b = np.where(gapped, 1 / (1 + sampled.cluster_rate / w), 0.0)
    de = largest(Z_b * sampled.missing * np.minimum(edge / w, 1))
    de_of_truncation = 0.0
    if embedding.cluster.measured_green:
        de_of_truncation = _UNNOTICED * min(edge, largest(sampled.cluster_rate[:, gapped]))

    slope = np.where(gapped, -sampled.G.imag / w, 0.0)
    change_by_misfit = de * np.hypot(_LEVEL_PER_MISFIT * slope, Z_b / (w**2 + edge**2))
    change_by_truncation = de_of_truncation * slope

    # The largest |G| at or above each frequency, which does not vanish at a zero of G.
    envelope = np.maximum.accumulate(np.abs(sampled.G)[::-1])[::-1]
    is_pinned = system.is_nambu or any(symmetry.particle_hole for symmetry in system.symmetries)
    size = envelope if is_pinned else np.abs(sampled.G)
    errors = np.hypot(change_by_misfit / size, change_by_truncation / envelope)
    if system.temperature:
        return errors, InGapLevel()

    uncertainty = float(np.hypot(_LEVEL_PER_MISFIT * de, de_of_truncation))
    return errors, _lowest_level(embedding, sampled.w, slope, uncertainty)
