"""Continuous spectra from the poles of one cluster or of several, by smoothing."""

from collections.abc import Sequence

import numpy as np

from triqs_vca.bath.hybridization import Hybridization
from triqs_vca.engines import Cluster
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.measure.spectra.smoothing import Widths, smooth_response, smooth_self_energy, thermal_response
from triqs_vca.method.embedding import Embedding
from triqs_vca.numerics.self_energy import average

_CLEAR = 10
"""The fit is a standard only above this multiple of its lowest level, where its cut-off no longer shows."""


def smoothed(embedding: Embedding, grids: Sequence[Cluster], widths: Widths) -> Spectra:
    """Return the spectra from the poles of interleaved grids, or of the cluster alone."""
    system, cluster, is_long = embedding.system, embedding.cluster, len(grids) > 1
    levels = np.abs(cluster.reference.bath.energies)
    lowest = levels[levels > 0].min(initial=cluster.reference.scale)
    unit = np.pi * system.temperature or lowest / 100
    bottom = np.pi * system.temperature or (_CLEAR * lowest if is_long else lowest)
    if system.has_pair_gap and not system.temperature:  # Its fit has no cut-off, and Sigma here places the levels.
        bottom = lowest / _CLEAR
    z = 1j * system.w[(system.w >= bottom) & (system.w < 30 * max(levels.max(initial=0), cluster.reference.scale))]
    # Inside the gap of an insulator Sigma has true poles, and no continuum. At T > 0 nothing is sharp.
    edge = min(np.abs(grid.reference.bath.energies).min(initial=lowest) for grid in grids)
    if system.temperature or system.is_metallic:
        edge = -1.0 if system.temperature else 0.0

    def sigma(clusters: Sequence[Cluster], factor: float) -> Hybridization:
        poles = average([grid.self_energy for grid in clusters]).poles
        return smooth_self_energy(embedding, poles, edge, lambda energies: factor * widths(energies), unit, z)

    responses, response = [grid.response for grid in grids if grid.response], None
    if cluster.response and cluster.response.relaxation and system.is_metallic:
        relaxations = [grid.relaxation for grid in responses if grid.relaxation]
        response = thermal_response(cluster.response.relaxation, relaxations, widths, system.temperature, z)
    elif cluster.response:
        response = smooth_response(cluster.response, responses, widths, unit, 2 * z)
    rival = sigma(grids[::2], 2.0) if is_long else sigma(grids, 0.5)
    return Spectra(sigma(grids, 1.0), response, [rival])
