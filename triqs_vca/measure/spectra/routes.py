"""The continuous spectra of a solved subsystem, by the route that its plan names.

Poles on the real axis can be smoothed, which is accurate at low energy if the bath is long. Hubbard bands and
multiplets need a bath that holds Delta close to the real axis, and a causal fit to the self-energy that it gives there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization, combined
from triqs_vca.engines import Cluster
from triqs_vca.measure.spectra.causal_fit import CausalFit
from triqs_vca.measure.spectra.interleaved import interleaved
from triqs_vca.measure.spectra.ray_baths import with_complex_bath, with_real_baths
from triqs_vca.measure.spectra.smoothing import Widths, smooth_response, smooth_self_energy, thermal_response
from triqs_vca.measure.spectra.support import support_of
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.plan import Plan, RealAxis, Report
from triqs_vca.method.reuse import SpectraStart
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.numerics.self_energy import average, green

_WIDTH_IF_SHORT = 0.5
"""The Gaussian's width for a short bath, whose poles come from one cluster."""

_STIFFER = 4
"""A rival with this multiple of the cost of curvature shows how much of a peak the data demand."""

_RESOLVED, _SLOPE = 0.025, 0.15
"""If half of the grids give a G that differs by less on the ray of this slope, a complex bath would do no better."""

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
        restart: What a nearly equal problem can reuse.
    """

    sigma: Hybridization
    response: Density | None = None
    rivals: Sequence[Hybridization] = ()
    leftover: tuple[Array, Array] | None = None
    restart: SpectraStart | None = None


def _smoothed(embedding: Embedding, grids: Sequence[Cluster], widths: Widths) -> Spectra:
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


def _from_poles(embedding: Embedding, plan: Plan, bath: FittedBath | None, start: SpectraStart) -> Spectra:
    """Return the spectra that the main solve's kind of bath gives."""
    if plan.real_axis is RealAxis.INTERLEAVED and bath:
        grids, widths = interleaved(embedding, plan, bath, start.grids)
        restart = SpectraStart(start.self_energy, [grid.restart for grid in grids])
        return replace(_smoothed(embedding, grids, widths), restart=restart)
    return _smoothed(embedding, [embedding.cluster], lambda energies: np.full(len(energies), _WIDTH_IF_SHORT))


def _from_rays(
    embedding: Embedding, plan: Plan, bath: FittedBath, start: SpectraStart, grids: Spectra | None
) -> Spectra | None:
    """Return Sigma from a complex bath, or else from real ones, or None if neither serves.

    The low energies are those of the `grids`, if there are any.
    """
    support, kept = support_of(embedding, grids.sigma if grids else None), start.rays
    rays = kept if kept and kept.holds_for(embedding.system) else None
    if rays is None and plan.complex_sites:
        rays = with_complex_bath(embedding, plan, support.lowest)
    if rays is None and plan.real_axis is RealAxis.RAYS:
        rays = with_real_baths(embedding, plan, bath)
    if rays is None:
        return None
    is_new = rays is not kept
    if grids and is_new:
        rays = replace(rays, grids=[grids.sigma, *grids.rivals])
    fit = CausalFit(embedding, rays, support, bath.error)
    best, others = fit.density(), []
    if is_new:
        rays = replace(rays, sharp=fit.sharp_peaks(best))
    if rays.sharp:  # Finer nodes also follow the data's errors more closely, so the first fit stays as a rival.
        fit = CausalFit(embedding, rays, replace(support, sharp=rays.sharp), bath.error)
        best, others = fit.density(), [best]
    others += [fit.density(rough=True), fit.density(stiffness=_STIFFER)]
    rivals = [combined([support.known, density]) for density in others]
    rivals += [combined([support_of(embedding, rival).known, best]) for rival in (grids.rivals if grids else ())]
    restart = start._replace(rays=rays)
    return Spectra(combined([support.known, best]), rivals=rivals, leftover=fit.leftover(best), restart=restart)


def _is_resolved(embedding: Embedding, grids: Spectra) -> bool:
    """Tell whether the spectrum is so smooth that interleaved grids show all of it, as for a wide flat band."""
    system, w = embedding.system, embedding.system.w
    z = np.r_[w * (1j * _SLOPE + 1), w * (1j * _SLOPE - 1)]
    Sigma = grids.sigma(z)
    G = green(z, system.levels + embedding.cluster.self_energy.static + system.bath(z), Sigma)
    return largest(G @ (grids.rivals[0](z) - Sigma)) < _RESOLVED


def smooth_spectra(
    embedding: Embedding, plan: Plan, bath: FittedBath | None, start: SpectraStart | None, report: Report
) -> Spectra | None:
    """Return the spectra of a solved subsystem, if they are wanted. A bath that is taken whole has discrete ones."""
    if plan.real_axis is RealAxis.UNASKED:
        return None
    report("spectra")
    cluster = embedding.cluster
    if plan.real_axis is RealAxis.DISCRETE or not (len(cluster.self_energy.poles) or cluster.response):
        return Spectra(cluster.self_energy.poles)
    if not (start and start.holds_for(embedding)):
        start = SpectraStart(cluster.self_energy)
    if not (bath and len(cluster.self_energy.poles) and (plan.complex_sites or plan.real_axis is RealAxis.RAYS)):
        return _from_poles(embedding, plan, bath, start)
    has_grids = plan.real_axis is RealAxis.INTERLEAVED and embedding.system.is_metallic
    poles = _from_poles(embedding, plan, bath, start) if has_grids or cluster.response else None
    if poles and has_grids and not start.rays and _is_resolved(embedding, poles):
        return poles
    report("spectra on rays")
    if poles and poles.restart:
        start = poles.restart._replace(rays=start.rays)
    if (rays := _from_rays(embedding, plan, bath, start, poles if has_grids else None)) is None:
        return poles or _from_poles(embedding, plan, bath, start)
    return replace(rays, response=poles.response) if poles else rays
