"""Continuous spectra from a self-energy that is known on rays above the real axis, by a causal fit."""

from dataclasses import replace

from triqs_vca.bath.hybridization import combined
from triqs_vca.measure.spectra.causal_fit import CausalFit
from triqs_vca.measure.spectra.ray_baths import RaySigma
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.measure.spectra.support import Support, support_of
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.reuse import SpectraStart

_STIFFER = 4
"""A rival with this multiple of the cost of curvature shows how much of a peak the data demand."""


def fitted_to_rays(
    embedding: Embedding, rays: RaySigma, support: Support, error: float, start: SpectraStart, grids: Spectra | None
) -> Spectra:
    """Return the causal Sigma that fits the values on the rays, and its rivals.

    Args:
        embedding: The solve on the Matsubara axis, which the fit is tied to.
        rays: The values. If they are those of `start`, their sharp peaks are known already.
        support: Where the fit may put weight, and the part of Sigma that is known beforehand.
        error: That of the Matsubara solve's bath.
        start: What was reused, and is handed on.
        grids: The spectra of interleaved grids, if there are any. They give the low energies.
    """
    is_new = rays is not start.rays
    if grids and is_new:
        rays = replace(rays, grids=[grids.sigma, *grids.rivals])
    fit = CausalFit(embedding, rays, support, error)
    best = fit.density()
    others = []
    if is_new:
        rays = replace(rays, sharp=fit.sharp_peaks(best))
    if rays.sharp:  # Finer nodes also follow the data's errors more closely, so the first fit stays as a rival.
        others.append(best)
        fit = CausalFit(embedding, rays, replace(support, sharp=rays.sharp), error)
        best = fit.density()
    others += [fit.density(rough=True), fit.density(stiffness=_STIFFER)]
    rivals = [combined([support.known, density]) for density in others]
    rivals += [combined([support_of(embedding, rival).known, best]) for rival in (grids.rivals if grids else ())]
    sigma = combined([support.known, best])
    return Spectra(sigma, rivals=rivals, leftover=fit.leftover(best), restart=start._replace(rays=rays))
