"""A causal self-energy with exact moments, from the spectral weights of c and q = [c, H_int]."""

import numpy as np

from triqs_vca.engines.estimator import schur_complement
from triqs_vca.numerics.linalg import ROUND_OFF, Array, dagger, hermitian_part, inverse, largest
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.reweighting import weight_factors
from triqs_vca.numerics.self_energy import SelfEnergy

_ON_THE_FERMI_LEVEL = 1e-6
"""A pole of Sigma this close to zero, relative to the lowest scale of the chain, is the pole of a free moment."""

_COLD = 10
"""If the lowest bath level is not this multiple of the temperature, thermal damping has true poles near zero."""

_FALSE, _FALSE_BESIDE_DELTA = 0.3, 0.01
"""A pole near zero is false if at the lowest bath level it adds less than these shares of the rest of iw - Sigma and
of Delta. False ones stay ten times below that even in a draft, and a free moment's pole exceeds both by far."""

_LOGARITHMIC = 0.02
"""The first share holds only if the lowest bath level is below this share of the highest. A uniform chain has true
poles below its lowest level."""

_STIFFNESS = 1e-3
"""A change of the high-energy weights by 10% must gain at least this tenth of a percent in G."""


def _without_false_poles(poles: Poles, bath: Poles, temperature: float, truncated: bool) -> Poles:
    """Drop the trace of the bath level at zero.

    G vanishes at each bath level, where the exact Sigma stays finite. Truncation, or else round-off, leaves a pole
    of tiny weight there, which matters only near the Fermi level: it would lower Z, even to zero.
    """
    lowest_level = np.abs(bath.energies[bath.energies != 0]).min()
    if lowest_level < _COLD * temperature:
        return poles
    near = np.flatnonzero(np.abs(poles.energies) < lowest_level / 2)
    masses = poles.weights / (poles.energies**2 + lowest_level**2)
    rest, Delta = 1 + np.delete(masses, near).sum() / poles.size, largest(bath(np.array([1j * lowest_level])))
    rest *= lowest_level < _LOGARITHMIC * largest(bath.energies)
    limit = _FALSE * rest + _FALSE_BESIDE_DELTA * Delta / lowest_level if truncated else ROUND_OFF
    false = near[masses[near] < limit]
    return poles.select(np.delete(np.arange(len(poles)), false))


def _with_low_energies_from_the_ratio(sigma: SelfEnergy, joint: Poles, total: Array, w: Array, thermal: bool) -> Poles:
    """Shift weight between Sigma's middle and its high-energy sides until it meets G_qc / G_cc where G is large.

    Re Sigma(0) is the sum of weight over energy of poles that truncation misplaces by a percent, and G feels that
    error divided by the hybridization. The ratio G_qc / G_cc has it from low-lying states alone. It also has the
    `thermal` damping, of which the poles lack what the dropped states would add. At T = 0, where Im Sigma vanishes, the
    ratio's imaginary part is mostly error, and is not used.
    """
    poles, size, samples = sigma.poles, len(sigma.static), joint(1j * w)
    high = poles.weights @ np.abs(poles.energies) / poles.weights.sum() / 3
    if not high:
        return poles
    shapes = np.array([np.maximum(side * poles.energies, 0) ** 2 for side in (-1, 1)]) / (poles.energies**2 + high**2)
    g, own = samples[:, :size, :size], poles(1j * w)
    target = samples[:, size:, :size] @ inverse(g) - sigma.static
    if thermal:
        shapes = np.vstack([shapes, 1 - shapes.sum(axis=0)])
    else:
        target = own + hermitian_part(target - own)
    factors = weight_factors(poles, shapes, 1j * w, target, g, _STIFFNESS, total)
    return Poles(poles.energies, np.einsum("kab,bk->ak", factors, poles.amplitudes))


def causal_self_energy(joint: Poles, bath: Poles, lowest: float, temperature: float, truncated: bool) -> SelfEnergy:
    """Return one block's Sigma, whose first moment is <{q, q+}> - <{q, c+}> <{c, q+}>.

    Args:
        joint: The Green's function of its c and q.
        bath: Its part of the cluster's bath.
        lowest: The lowest energy scale of the chain.
        temperature: That of the cluster.
        truncated: Whether any state was dropped.
    """
    size, sums = joint.size // 2, joint.moment(0)
    static = hermitian_part(sums[size:, :size])
    total = sums[size:, size:] - static @ dagger(static)
    poles = schur_complement(joint, size, _ON_THE_FERMI_LEVEL * lowest, negligible=0.0).poles
    bath = bath.select(bath.weights > 0)
    if bath.energies.any() and not bath.energies.all():
        poles = _without_false_poles(poles, bath, temperature, truncated)
    if not len(poles) or largest(total) < 1e-12 * largest(sums[size:, size:]):  # Sigma is its Hartree term.
        return SelfEnergy(static, Poles.none(size))
    bottom = np.pi * temperature or lowest
    w = bottom * np.exp(np.arange(0, np.log(max(largest(poles.energies) / bottom, 2)), 0.5))
    poles = _with_low_energies_from_the_ratio(SelfEnergy(static, poles), joint, total, w, thermal=temperature > 0)
    return SelfEnergy(static, poles)
