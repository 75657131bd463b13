"""The self-energy in the limit of many determinants, from two stages.

Errors fall by about the same factor r from stage to stage: as the inverse root of the number of determinants, or faster
once these fill their sector. With Sigma_2 from two stages before the last,

    Sigma = Sigma_last + (Sigma_last - Sigma_2) r^2 / (1 - r^2).

This holds for Im Sigma below the lowest excitation, and so for Z, which every finite stage overestimates in a Hund's
metal. The rest of Sigma converges sooner and with changing signs, and stays. To keep it causal, the poles of Sigma_last
are given slowly varying weights that reproduce all that on the imaginary axis.
"""

from collections.abc import Sequence

import numpy as np

from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci import STAGE_RATIO
from triqs_vca.engines.selected_ci.stages import Stage, StageSolver
from triqs_vca.numerics.linalg import Array, Samples, connected_groups, damping, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.reweighting import slow_shapes, weight_factors
from triqs_vca.numerics.self_energy import SelfEnergy, average, green

_SMALL_IN_Z = 0.4
"""The power law holds while Z changes by less than this share between the two stages. Beyond, the step fades."""

_SMALL_IN_G = 0.1
"""The power law holds while G changes by less than this share between the two stages. Beyond, the step fades."""

_UNFILLED = 1000
"""A space is far from filling a sector that is this many times as large."""

_SLOW = 1.5
"""The factors on the weights of the poles vary on this scale in ln(energy)."""

_STIFFNESS = 0.01
"""The penalty on changing the weights of the poles: one that changes by 10% must gain 0.1% in G."""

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


def _reweighted(poles: Poles, lowest: float, z: Array, target: Samples, metric: Samples) -> Poles:
    """Return poles at the same energies and of the same total weight, whose values come close to a target.

    Each group of modes that the poles connect is fitted on its own.

    Args:
        poles: Sigma less its constant.
        lowest: The lowest excitation energy. Above it, the weights' factors vary with the logarithm of the energy.
        z: The frequencies of the fit.
        target: The values that are wanted there.
        metric: The matrix by which the error at each frequency is multiplied.
    """
    is_present = poles.amplitudes != 0
    parts = [Poles.none(poles.size)]
    for group in connected_groups(is_present @ is_present.T):
        to_group = np.eye(poles.size)[group]
        own_poles = poles.select(is_present[group].any(axis=0)).transformed(to_group)
        if len(own_poles) == 0:
            continue

        own_target = to_group @ target @ to_group.T
        own_metric = to_group @ metric @ to_group.T
        shapes = slow_shapes(own_poles.energies, lowest, _SLOW)
        factors = weight_factors(own_poles, shapes, z, own_target, own_metric, _STIFFNESS, own_poles.moment(0))

        amplitudes = np.einsum("kab,bk->ak", factors, own_poles.amplitudes)
        parts.append(Poles(own_poles.energies, amplitudes).transformed(to_group.T))
    return Poles.joined(parts)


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

    limit = SelfEnergy(sigma.static, _reweighted(sigma.poles, lowest, z, target, metric))
    rough = average([sigma, earlier_sigma], [step, 1 - step])
    return limit, rough
