"""The self-energy in the limit of many determinants, from two stages.

Errors fall by about the same factor r from stage to stage: as the inverse root of the number of determinants, or faster
once these fill their sector. With Sigma_2 from two stages before the last,

    Sigma = Sigma_last + (Sigma_last - Sigma_2) r^2 / (1 - r^2).

This holds for Im Sigma below the lowest excitation, and so for Z, which every finite stage overestimates in a Hund's
metal. The rest of Sigma converges sooner and with changing signs, and stays. To keep it causal, the poles of Sigma_last
are given slowly varying weights that reproduce all that on the imaginary axis.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import STAGE_RATIO
from triqs_vca.engines.selected_ci.stages import Stage, StageSolver
from triqs_vca.numerics.linalg import damping, largest
from triqs_vca.numerics.reweighting import reweighted, slow_shapes
from triqs_vca.numerics.self_energy import SelfEnergy, average, green

_SMALL_IN_Z = 0.4
"""The power law holds while Z changes by less than this share between the two stages. Beyond, the step fades."""

_SMALL_IN_G = 0.1
"""The power law holds while G changes by less than this share between the two stages. Beyond, the step fades."""

_UNFILLED = 1000
"""A space is far from filling a sector that is this many times as large."""

_SLOW = 1.5
"""The factors on the weights of the poles vary on this scale in ln(energy)."""

_FITTED_FREQUENCIES = 16
"""The weights are fitted at so many imaginary frequencies, evenly spaced in ln(w) up to the energy scale."""

_BELOW_LOWEST = 10
"""The first of those frequencies lies this many times below the lowest excitation, where Im Sigma is its slope."""


def contraction(solver: StageSolver, stages: Sequence[Stage]) -> float:
    """Return the factor r by which the error falls from one stage to the next, or zero if nothing can be said.

    In a large sector, r follows from the root law. In a small one it is the ratio of the changes between the last three
    stages, if that is smaller.
    """
    root_law = STAGE_RATIO**-0.5
    charges = solver.model.charges
    if charges.log_largest_sector(charges.capacity) > np.log(_UNFILLED * stages[-1].spaces.size):
        return root_law

    first, middle, last = stages[-3:]
    earlier_change = sum(solver.change(first, middle))
    later_change = sum(solver.change(middle, last))
    if 0 < earlier_change < np.inf:
        return min(later_change / earlier_change, root_law)
    return 0.0


def extrapolated(reference: Reference, earlier: Stage, last: Stage, r: float) -> tuple[SelfEnergy, SelfEnergy]:
    """Return the extrapolated Sigma of a Fermi liquid, and one that differs from it as much as the two stages do.

    On the imaginary axis, Im Sigma moves on by s / (1 + w^2 / w_0^2) times its change between the stages, where w_0 is
    the lowest excitation energy. The step is s = r^2 / (1 - r^2) / (1 + x^4), and x is the size of that change in units
    of the largest for which the power law holds.

    Args:
        reference: The system.
        earlier: The stage two before the last.
        last: The last stage.
        r: The factor by which the error falls from one stage to the next.
    """
    earlier_sigma = earlier.self_energy
    sigma = last.self_energy
    masses = sigma.mass()
    lowest = min(block.w for block in last.block_sigmas)
    z = 1j * np.geomspace(lowest / _BELOW_LOWEST, max(reference.scale, lowest), _FITTED_FREQUENCIES)
    change = sigma(z) - earlier_sigma(z)
    G = green(z, reference.levels + reference.bath(z), sigma(z))

    change_of_Z = largest(masses / earlier_sigma.mass() - 1)
    change_of_G = largest(G @ change)
    x = max(change_of_Z / _SMALL_IN_Z, change_of_G / _SMALL_IN_G)
    step = r**2 / (1 - r**2) / (1 + x**4)

    cut_off = 1 + np.abs(z / lowest) ** 2
    target = sigma.poles(z) - 1j * step * damping(change) / cut_off[:, None, None]

    # Below the lowest level only the slope matters, so its relative error counts there in place of that of G.
    metric = G.copy()
    metric[0] = np.diag(1 / (masses * z[0].imag))

    shapes = partial(slow_shapes, unit=lowest, width=_SLOW)
    limit = SelfEnergy(sigma.static, reweighted(sigma.poles, shapes, z, target, metric, sigma.poles.moment(0)))
    rough = average([sigma, earlier_sigma], [step, 1 - step])
    return limit, rough
