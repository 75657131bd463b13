"""The continuous spectra of a solved subsystem, by the route that its plan names.

Poles on the real axis can be smoothed, which is accurate at low energy if the bath is long. Hubbard bands and
multiplets need a bath that holds Delta close to the real axis, and a causal fit to the self-energy that it gives there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.causal.self_energy import average
from triqs_vca.cluster import Cluster
from triqs_vca.numerics.linalg import Array
from triqs_vca.reference.plan import Plan, RealAxis, Report
from triqs_vca.reference.warm_start import WarmStart
from triqs_vca.spectra.causal_fit import CausalFit
from triqs_vca.spectra.interleaved import interleaved
from triqs_vca.spectra.ray_baths import with_complex_bath, with_real_baths
from triqs_vca.spectra.smoothing import Widths, smooth_response, smooth_self_energy, thermal_response
from triqs_vca.spectra.support import support_of
from triqs_vca.variational.embedding import Embedding

_WIDTH_IF_SHORT = 0.5
"""The Gaussian's width for a short bath, whose poles come from one cluster."""

_CLEAR = 10
"""The fit is a standard only above this multiple of its lowest level, where its cut-off no longer shows."""


@dataclass(frozen=True, eq=False)
class Spectra:
    """The continuous spectra of one subsystem.

    Attributes:
        sigma: The self-energy less its constant.
        response: The susceptibility as minus a hybridization, if one was asked for.
        rivals: Other self-energies, in the same form, each of which differs from it by one of its errors.
        leftover: Some w, and the relative error of G at w + 0.15i|w| that no rival shows.
        grids, rays: What a similar problem can reuse of the interleaved grids, and of the solve on rays.
    """

    sigma: Hybridization
    response: Density | None = None
    rivals: Sequence[Hybridization] = ()
    leftover: tuple[Array, Array] | None = None
    grids: Sequence[Any] = ()
    rays: Any = None


def _smoothed(embedding: Embedding, grids: Sequence[Cluster], widths: Widths) -> Spectra:
    """Return the spectra from the poles of interleaved grids, or of the cluster alone."""
    system, cluster, is_long = embedding.system, embedding.cluster, len(grids) > 1
    levels = np.abs(cluster.reference.bath.energies)
    lowest = levels[levels > 0].min(initial=cluster.reference.scale)
    unit = np.pi * system.temperature or lowest / 100
    bottom = np.pi * system.temperature or (_CLEAR * lowest if is_long else lowest)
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


def _from_rays(embedding: Embedding, plan: Plan, solved: WarmStart, smoothed: Spectra) -> Spectra:
    """Return the spectra with Sigma from a complex bath, or else from real ones; or as they are if neither serves."""
    assert solved.bath is not None
    is_long = plan.real_axis is RealAxis.INTERLEAVED
    support = support_of(embedding, smoothed.sigma if is_long else None)
    rays = solved.rays if solved.rays and solved.rays.holds_for(embedding.system, plan.request.effort) else None
    if rays is None and plan.complex_sites:
        rays = with_complex_bath(embedding, plan, support.lowest, solved.rays)
    if rays is None and plan.real_axis is RealAxis.RAYS:
        rays = with_real_baths(embedding, plan, solved.bath, solved.rays)
    if rays is None:
        return smoothed
    fit = CausalFit(embedding, rays, support, solved.bath.error)
    best, *others = fit.density(), fit.density(rough=True), fit.density(stiffness=10)
    rivals = [combined([support.known, density]) for density in others]
    if is_long:
        rivals += [combined([support_of(embedding, rival).known, best]) for rival in smoothed.rivals]
    sigma = combined([support.known, best])
    return replace(smoothed, sigma=sigma, rivals=rivals, leftover=fit.leftover(best), rays=rays)


def _short_widths(energies: Array) -> Array:
    return np.full(len(energies), _WIDTH_IF_SHORT)


def smooth_spectra(embedding: Embedding, plan: Plan, solved: WarmStart, report: Report) -> Spectra | None:
    """Return the spectra of a solved subsystem, if they are wanted.

    Those of a bath that is taken whole are discrete.
    """
    if plan.real_axis is RealAxis.UNASKED:
        return None
    report("spectra")
    cluster = embedding.cluster
    if plan.real_axis is RealAxis.DISCRETE or not (len(cluster.self_energy.poles) or cluster.response):
        return Spectra(cluster.self_energy.poles)
    if plan.real_axis is RealAxis.INTERLEAVED and solved.bath:
        grids, widths = interleaved(embedding, plan, solved.bath, solved.grids)
        spectra = replace(_smoothed(embedding, grids, widths), grids=[grid.restart for grid in grids])
    else:
        spectra = _smoothed(embedding, [cluster], _short_widths)
    uses_rays = plan.complex_sites or plan.real_axis is RealAxis.RAYS
    if uses_rays and solved.bath and len(cluster.self_energy.poles):
        report("spectra on rays")
        return _from_rays(embedding, plan, solved, spectra)
    return spectra
