"""Continuous spectra from a self-energy that is known on rays above the real axis, by a causal fit."""

from dataclasses import replace

import numpy as np

from triqs_vca.bath.hybridization import combined
from triqs_vca.measure.spectra.causal_fit import CausalFit
from triqs_vca.measure.spectra.fermi_level import unknown_below, with_fine_nodes
from triqs_vca.measure.spectra.ray_baths import RaySigma
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.measure.spectra.support import Support, support_of
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.reuse import SpectraStart

_STIFFER = 4
"""A rival with this multiple of the cost of curvature shows how much of a peak the data demand."""

_OPEN_UP_TO = 4
"""Without grids, the rays leave a metal's rate open up to this multiple of the support's scale."""


def fitted_to_rays(
    embedding: Embedding, rays: RaySigma, support: Support, error: float, start: SpectraStart, grids: Spectra | None
) -> Spectra:
    """Return the causal Sigma that fits the values on the rays, and its rivals.

    Args:
        embedding: The solve on the Matsubara axis, which the fit is tied to.
        rays: Sigma on the rays. If it is the one that `start` has kept, its sharp peaks are known already.
        support: Where the fit may put weight, and the part of Sigma that is known beforehand.
        error: The relative error of the Matsubara solve's fitted bath.
        start: What was reused from the last solve, and is handed on to the next.
        grids: The spectra of interleaved grids, if there are any. They give the low energies.
    """
    is_new = rays is not start.rays
    if is_new and grids is not None:
        rays = replace(rays, grids=[grids.sigma, *grids.rivals])
    fit = CausalFit(embedding, rays, support, error)
    best = fit.density()
    if is_new:
        rays = replace(rays, sharp=fit.sharp_peaks(best))

    rival_densities = []
    if rays.sharp:  # Finer nodes also follow the data's errors more closely, so the first fit stays as a rival.
        rival_densities.append(best)
        fit = CausalFit(embedding, rays, replace(support, sharp=rays.sharp), error)
        best = fit.density()
    rival_densities.append(fit.density(rough=True))
    rival_densities.append(fit.density(stiffness=_STIFFER))

    leftover = fit.leftover(best)
    is_open = support.gap is None and grids is None
    is_liquid = is_open and not embedding.cluster.has_free_moment and not support.has_lower_scale
    if is_liquid:
        best = with_fine_nodes(best, support.lowest)
        rival_densities = [with_fine_nodes(density, support.lowest) for density in rival_densities]

    rivals = [combined([support.known, density]) for density in rival_densities]
    if grids is not None:
        for grid_rival in grids.rivals:
            rival_low_energies = support_of(embedding, grid_rival).known
            rivals.append(combined([rival_low_energies, best]))
    sigma = combined([support.known, best])
    spectra = Spectra(sigma, rivals=rivals, leftover=leftover, restart=start._replace(rays=rays))

    if is_liquid:
        return replace(spectra, liquid_below=_OPEN_UP_TO * support.scale)
    if is_open:
        return replace(spectra, unresolved_rate=unknown_below(sigma, np.full(sigma.size, _OPEN_UP_TO * support.scale)))
    return replace(spectra, unresolved_rate=grids.unresolved_rate if grids else None)
