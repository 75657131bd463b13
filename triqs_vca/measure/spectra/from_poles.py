"""Continuous spectra from the poles of one cluster or of several, by smoothing."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from triqs_vca.bath.hybridization import Density, Hybridization
from triqs_vca.engines import Cluster
from triqs_vca.measure.spectra.fermi_level import (
    continued_to_zero,
    is_quadratic,
    unknown_below,
    without_thermal_ripples,
)
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.measure.spectra.smoothing import Finish, Widths, smooth_response, smooth_self_energy, thermal_response
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.scales import EnergyScales
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.frequencies import on_the_rays
from triqs_vca.numerics.linalg import Array, diagonal
from triqs_vca.numerics.self_energy import average, green

_CLEAR = 10
"""The fit is a standard only above this multiple of its lowest level, where its cut-off no longer shows."""

_RESOLVED_RATE = 8
"""The grids give the scattering rate above this multiple of their lowest levels, of which it takes three."""

_BLURRED_BY_T = 2 * np.pi
"""A bath that resolves this multiple of T resolves the rate at all frequencies, as that varies no faster."""

_SHARPENING = 100
"""The rounds of sharpening for one orbital at T > 0, whose Hubbard bands have no complex bath to come from. They pass
structure that the Gaussians have damped to 1%, which is all that the ray w + 0.15i|w| shows."""

_BELOW_THE_LOWEST_LEVEL = 100
"""At T = 0 the Gaussians are logarithmic down to this factor below the lowest bath level, and then of fixed width."""

_ABOVE_THE_HIGHEST_LEVEL = 30
"""The spectra are matched to the cluster up to this multiple of its largest energy."""

_FOLLOWS_THE_MISFIT = 1.5
"""Each of the three particles in Sigma feels the bath's misfit. Half of that is left when they share their energy."""


def _lowest_level(cluster: Cluster) -> float:
    """Return the distance from zero of the lowest bath level that is not at zero, or the cluster's scale if smaller."""
    levels = np.abs(cluster.reference.bath.energies)
    return levels[levels > 0].min(initial=cluster.reference.scale)


def _matching_points(embedding: Embedding, lowest_level: float, is_long: bool) -> Array:
    """Return the points of the imaginary axis at which the fitted cluster is a standard for the smooth functions."""
    system = embedding.system
    reference = embedding.cluster.reference
    if system.temperature:
        bottom = np.pi * system.temperature
    elif system.has_pair_gap:  # Its fit has no cut-off, and Sigma here places the in-gap levels.
        bottom = lowest_level / _CLEAR
    elif is_long:
        bottom = _CLEAR * lowest_level
    else:
        bottom = lowest_level
    highest_level = np.abs(reference.bath.energies).max(initial=0)
    top = _ABOVE_THE_HIGHEST_LEVEL * max(highest_level, reference.scale)
    return 1j * system.w[(system.w >= bottom) & (system.w < top)]


def _sharp_up_to(system: Subsystem, grids: Sequence[Cluster], lowest_level: float) -> float:
    """Return the distance from zero up to which the poles of Sigma stay sharp; it is negative if none does.

    Inside the gap of an insulator Sigma has true poles, and no continuum. At T > 0 nothing is sharp.
    """
    if system.temperature:
        return -1.0
    if system.is_metallic:
        return 0.0
    return min(np.abs(grid.reference.bath.energies).min(initial=lowest_level) for grid in grids)


def _response(embedding: Embedding, grids: Sequence[Cluster], widths: Widths, unit: float, z: Array) -> Density | None:
    """Return the continuous susceptibility, if one was asked for. A warm metal's comes from its memory function."""
    system = embedding.system
    main = embedding.cluster.response
    if main is None:
        return None
    responses = [grid.response for grid in grids if grid.response]
    if main.relaxation and system.is_metallic:
        relaxations = [response.relaxation for response in responses if response.relaxation]
        return thermal_response(main.relaxation, relaxations, widths, system.temperature, z)
    return smooth_response(main, responses, widths, unit, 2 * z)


def _finish(system: Subsystem, resolved_above: float) -> Finish:
    """Return what is done to the spread poles of interleaved grids, whose rate holds from `resolved_above` on."""
    sharpening = _SHARPENING if system.temperature and system.coupled_orbitals == 1 else 0
    if not system.is_metallic:
        return Finish(sharpening)
    if system.temperature:
        return Finish(sharpening, partial(without_thermal_ripples, temperature=system.temperature))
    return Finish(sharpening, partial(continued_to_zero, lowest=resolved_above))


def smoothed(embedding: Embedding, grids: Sequence[Cluster], rough: Sequence[Cluster], widths: Widths) -> Spectra:
    """Return the spectra from the poles of interleaved `grids`, or of the cluster alone if that is the only one.

    The rival, which shows the error, comes from the `rough` half of the grids, with twice the width. For one cluster
    it has half the width.
    """
    system = embedding.system
    is_long = len(grids) > 1
    is_interleaved = len(grids) > 2  # Two are the short baths of a warm shell.
    lowest_level = _lowest_level(embedding.cluster)
    unit = np.pi * system.temperature if system.temperature else lowest_level / _BELOW_THE_LOWEST_LEVEL
    z = _matching_points(embedding, lowest_level, is_long)
    edge = _sharp_up_to(system, grids, lowest_level)
    resolved_above = _RESOLVED_RATE * max(map(_lowest_level, grids))
    finish = _finish(system, resolved_above) if is_interleaved else Finish()

    def sigma(clusters: Sequence[Cluster], width_factor: float) -> Hybridization:
        poles = average([cluster.self_energy for cluster in clusters]).poles
        return smooth_self_energy(embedding, poles, edge, lambda e: width_factor * widths(e), unit, z, finish)

    response = _response(embedding, grids, widths, unit, z)
    best = sigma(grids, width_factor=1.0)
    rival = sigma(rough, width_factor=2.0 if is_long else 0.5)
    unresolved_rate = None
    if system.is_metallic and resolved_above > _BLURRED_BY_T * system.temperature:
        is_continued = is_quadratic(best, resolved_above) & (is_interleaved and not system.temperature)
        highest = min(resolved_above, EnergyScales.of(system).charge / 2)  # Not beyond the rise of the rate.
        unresolved_rate = unknown_below(best, np.where(is_continued, 0, highest))
    return Spectra(best, response, [rival], unresolved_rate=unresolved_rate)


def misfit_on_the_rays(embedding: Embedding, clusters: Sequence[Cluster], spectra: Spectra) -> tuple[Array, Array]:
    """Return some w, and the relative error of G at w + i slope |w| that the clusters share through their short baths.

    Write each mode's Sigma - Sigma(inf) as M / (z - Gamma), as in `bath_misfit.py`. Gamma is then off by a multiple of
    what the mean of the clusters' baths misses of Delta.
    """
    system = embedding.system
    sigma = embedding.cluster.self_energy
    z = on_the_rays(system.w[system.w > np.pi * system.temperature / 2])
    z = z[np.argsort(z.real)]
    Delta = system.bath(z)
    smooth = spectra.sigma(z)
    G = diagonal(green(z, system.levels + Delta, sigma.static + smooth))

    missing = diagonal(Delta - np.mean([cluster.reference.bath(z) for cluster in clusters], axis=0))
    M = np.diag(sigma.poles.moment(0)).real.clip(np.finfo(float).tiny)
    dynamic = np.abs(diagonal(smooth))
    relative_change = _FOLLOWS_THE_MISFIT * np.abs(missing) * dynamic / M
    errors = np.abs(G) * dynamic * relative_change / (1 + relative_change)
    return z.real, errors.max(axis=1)
