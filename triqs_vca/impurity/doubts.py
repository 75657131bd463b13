"""The warnings about an input and about its solution."""

import numpy as np

from triqs_vca.impurity.inputs import OneBody
from triqs_vca.impurity.kondo_fit import quasiparticle_scale
from triqs_vca.impurity.part import Part
from triqs_vca.linalg import Samples, damping, largest

_POOR = 0.25
"""A fitted reference whose estimated error of G is larger gets a warning."""

_NOTABLE = 1e-4
"""Noisy or acausal input that the continuation misses by this share of Delta gets a warning."""

_NOTABLE_IF_SMOOTH = 2e-3
"""The same for smooth input, whose sharp levels the continuation's grid alone can miss by less."""


def _scale_doubts(part: Part, n_bath: int, error: float) -> list[str]:
    model, cluster, fitted = part.model, part.point.embedding.cluster, part.memory.fitted
    metallic = [k for k in range(len(model.channels)) if model.metallic_rank(k)]
    if part.exact or not metallic or not model.interaction.any():
        return []
    if fitted is not None and not fitted.resolved:
        return [
            f"The Kondo scale lies below {np.exp(fitted.log_w_min):.2g}, the lowest that n_bath={n_bath} resolves. G holds "
            f"above w = {4 * fitted.w_min:.2g}, to about {error:.0%}; Z and the width of the resonance do not. Raise n_bath to reach lower."
        ]
    if cluster.degeneracy > 1 and len(metallic) == len(model.channels):
        return [
            f"The bath is metallic, but the cluster's ground state is {cluster.degeneracy}-fold degenerate: a free moment "
            "puts a false pole in Sigma at low frequency. Change n_bath by one, or use reference='fit'."
        ]
    for k in metallic:
        scale, doubt = (
            quasiparticle_scale(model, k, cluster),
            model.doubts[k] / model.damping[k][model.trusted][0],
        )
        if scale < model.resolution and doubt > 0.1:
            return [
                f"The Kondo scale, about {scale:.2g}, lies below the first Matsubara frequency {model.resolution:.2g}, where "
                f"the mesh fixes Delta only to {doubt:.0%}. G on the mesh holds; Z may not. Raise beta to resolve it."
            ]
    return []


def part_doubts(part: Part, n_bath: int, method: str, lowest_wanted: float, error: float) -> list[str]:
    """Return the warnings about one solved part."""
    doubts = _scale_doubts(part, n_bath, error)
    cluster, temperature = part.point.embedding.cluster, lowest_wanted / np.pi
    gapped = not all(part.model.metallic_rank(k) for k in range(len(part.model.channels)))
    if gapped and cluster.gap < temperature / 10:
        doubts.append(
            f"The ground state lies only {cluster.gap:.2g} below another, far less than 1/beta = {temperature:.2g}. "
            "This zero-temperature result has the lower one alone, such as a fully polarised moment. "
            "If they should be degenerate, symmetrise the input."
        )
    if error > _POOR and part.memory.fitted is not None and not doubts:
        doubts.append(
            f"The estimated error of G is {error:.0%}: n_bath={n_bath} is too few for this problem. Raise it if memory allows."
        )
    if not part.converged:
        sought = "stationary point of Omega" if method == "omega" else "self-consistent point"
        doubts.append(
            f"No {sought} was found in {', '.join(part.varied)}. The result is that of cluster perturbation theory "
            "at the starting shifts. Try other starting values in shifts, or other names in vary."
        )
    if not cluster.converged:
        doubts.append(
            "The cluster's lowest excitations did not converge, so Sigma is unreliable at low frequency. Lower n_bath."
        )
    return doubts


def input_doubts(one_body: OneBody, represented: Samples) -> list[str]:
    """Compare sampled input with the causal bath that stands for it."""
    if one_body.given is None:
        return []
    doubts = []
    height = largest(damping(one_body.values))
    misfit = largest(one_body.values - represented)
    acausal = np.linalg.eigvalsh(damping(one_body.values)).min() < -one_body.floor
    rough = acausal or one_body.noise.max() > misfit / 10
    if misfit > max((_NOTABLE if rough else _NOTABLE_IF_SMOOTH) * height, one_body.floor):
        doubts.append(
            f"The input is noisy or not causal: the nearest causal bath differs from it by up to {misfit:.2g} "
            f"({misfit / (height or misfit):.2%} of Delta). Sigma comes from that bath; G at the mesh points uses the input as given."
        )
    last = largest(damping(one_body.values[-1]))
    if height > one_body.floor and last > 0.9 * height:
        doubts.append(
            f"Delta has not decayed at the last frequency {one_body.w[-1]:.3g} (|Im Delta| = {last:.3g}), so the band's "
            f"width is unknown. A symmetric wide band was assumed; levels are uncertain by about {last / np.pi:.2g} if it is not. "
            "Raise n_iw if the band is finite."
        )
    return doubts
