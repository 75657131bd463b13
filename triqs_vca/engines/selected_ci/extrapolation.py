"""The self-energy in the limit of many determinants, from two stages.

Errors fall by about the same factor r from stage to stage: as the inverse root of the number of determinants, or faster
once these fill their sector. With Sigma_2 from two stages before the last,

    Sigma = Sigma_last + (Sigma_last - Sigma_2) r^2 / (1 - r^2).

This holds for Im Sigma below the lowest excitation, and so for Z, which every finite stage overestimates in a Hund's
metal. The rest of Sigma converges sooner and with changing signs, and stays. To keep it causal, the poles of Sigma_last
are given slowly varying weights that reproduce all that on the imaginary axis.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import STAGE_RATIO
from triqs_vca.engines.selected_ci.stages import Stage, Stages
from triqs_vca.numerics.linalg import connected_groups, damping, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.reweighting import slow_shapes, weight_factors
from triqs_vca.numerics.self_energy import SelfEnergy, average, green

_SMALL_IN_Z, _SMALL_IN_G = 0.4, 0.1
"""The power law holds while Z and G change by less than these shares between the two stages. Beyond, the step fades."""

_UNFILLED = 1000
"""A space is far from filling a sector that is this many times as large."""

_SLOW, _STIFFNESS = 1.5, 0.01
"""The weights vary on this scale in ln(energy). One that changes by 10% must gain 0.1% in G."""


def contraction(stages: Stages, done: Sequence[Stage]) -> float:
    """Return r: that of the root law, or in a small sector what the changes between the last three stages show."""
    charges, root_law = stages.model.charges, STAGE_RATIO**-0.5
    if charges.log_largest_sector(charges.capacity) > np.log(_UNFILLED * done[-1].choice.size):
        return root_law
    before, after = (sum(stages.change(*pair)) for pair in pairwise(done[-3:]))
    return min(after / before, root_law) if 0 < before < np.inf else 0.0


def extrapolated(reference: Reference, earlier: Stage, last: Stage, r: float) -> tuple[SelfEnergy, SelfEnergy]:
    """Return the extrapolated Sigma of a Fermi liquid, and one that differs from it as much as the two stages do.

    The `earlier` stage is two before the `last`.
    """
    first, sigma = earlier.self_energy, last.self_energy
    masses, lowest = sigma.mass(), min(found.w for found in last.spectra)
    z = 1j * np.geomspace(lowest / 10, max(reference.scale, lowest), 16)
    change, metric = sigma(z) - first(z), green(z, reference.levels + reference.bath(z), sigma(z))
    size = max(largest(masses / first.mass() - 1) / _SMALL_IN_Z, largest(metric @ change) / _SMALL_IN_G)
    share = r**2 / (1 - r**2) / (1 + size**4)
    target = sigma.poles(z) - 1j * share * damping(change) / (1 + np.abs(z / lowest) ** 2)[:, None, None]
    # Below the lowest level only the slope matters, so its relative error counts there in place of that of G.
    metric[0] = np.diag(1 / (masses * z[0].imag))
    present, parts = sigma.poles.amplitudes != 0, [Poles.none(reference.size)]
    for group in connected_groups(present @ present.T):
        place = np.eye(reference.size)[group]
        if not len(poles := sigma.poles.select(present[group].any(axis=0)).transformed(place)):
            continue
        own_target, own_metric = (place @ samples @ place.T for samples in (target, metric))
        shapes = slow_shapes(poles.energies, lowest, _SLOW)
        factors = weight_factors(poles, shapes, z, own_target, own_metric, _STIFFNESS, poles.moment(0))
        parts.append(Poles(poles.energies, np.einsum("kab,bk->ak", factors, poles.amplitudes)).transformed(place.T))
    return SelfEnergy(sigma.static, Poles.joined(parts)), average([sigma, first], [share, 1 - share])
