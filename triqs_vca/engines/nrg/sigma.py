"""A causal self-energy with exact moments, from NRG's spectral weights of c and q = [c, H_int].

Two formulas give the same Sigma if nothing is truncated:

    Sigma = <{q, c+}> + G_qq - G_qc G_cc^-1 G_cq = G_qc G_cc^-1

The first is a sum of poles, and so is causal. The second is more accurate at low frequency. So the poles come from the
first, and their weights are then adjusted to the second.
"""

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

_NEAR_ZERO = 0.5
"""A pole below this share of the lowest non-zero bath level lies nearest to the level at zero, and may be its trace."""

_FALSE = 0.3
"""A pole near zero is false if at the lowest bath level it adds less than this share of the rest of iw - Sigma, plus
the share `_FALSE_BESIDE_DELTA` of Delta. False ones stay ten times below that even in a draft, and a free moment's pole
exceeds both by far."""

_FALSE_BESIDE_DELTA = 0.01
"""The share of the hybridization Delta in the limit below which a pole near zero is false; see `_FALSE`."""

_LOGARITHMIC = 0.02
"""The share `_FALSE` holds only if the lowest bath level is below this share of the highest. A uniform chain has true
poles below its lowest level, and too few low ones to show a floor."""

_STIFFNESS = 1e-3
"""A change of the high-energy weights by 10% must gain at least this tenth of a percent in G."""

_SIDES_DIVISOR = 3
"""Sigma's high-energy sides begin at the mean distance of its weight from the Fermi level, over this number."""

_ONLY_HARTREE = 1e-12
"""If the weight of Sigma's poles is below this share of <{q, q+}>, it is round-off, and Sigma is its Hartree term."""

_LOG_STEP = 0.5
"""The step in ln(w) between the imaginary frequencies at which Sigma is matched to G_qc / G_cc."""

_LEAST_RANGE = 2
"""The frequencies of that match are taken from a range of at least this factor, so that there always are some."""

_NO_FLOOR_ABOVE = 0.25
"""Where Sigma has more than this share of all damping at the Fermi level, a floor of 1e-4 of it does not matter. At one
half, the equation for the floor has a double root."""

_FLOOR_ROUNDS = 5
"""The iterations for the floor. Each leaves twice Sigma's share of the damping as its error, so few are needed."""


def _is_logarithmic(bath: Poles) -> bool:
    """Tell whether a bath's lowest non-zero level lies far below its highest."""
    lowest_level = np.abs(bath.energies[bath.energies != 0]).min(initial=np.inf)
    return bool(lowest_level < _LOGARITHMIC * largest(bath.energies))


def _without_false_poles(poles: Poles, bath: Poles, temperature: float, truncated: bool) -> Poles:
    """Drop the poles of Sigma that are only the trace of a bath level at zero.

    G vanishes at each bath level, where the exact Sigma stays finite. Truncation, or else round-off, leaves a pole
    of tiny weight there, which matters only near the Fermi level: it would lower Z, even to zero.

    A pole at e is judged by its part weight / (e^2 + w^2) of the mass 1 - Im Sigma(iw) / w, where w is the lowest
    non-zero bath level.
    """
    lowest_level = np.abs(bath.energies[bath.energies != 0]).min()
    if lowest_level < _COLD * temperature:
        return poles
    near = np.flatnonzero(np.abs(poles.energies) < _NEAR_ZERO * lowest_level)
    masses = poles.weights / (poles.energies**2 + lowest_level**2)
    if truncated:
        Delta = largest(bath(np.array([1j * lowest_level])))
        limit = _FALSE_BESIDE_DELTA * Delta / lowest_level
        if _is_logarithmic(bath):
            mass_of_the_rest = 1 + np.delete(masses, near).sum() / poles.size
            limit += _FALSE * mass_of_the_rest
    else:
        limit = ROUND_OFF
    false = near[masses[near] < limit]
    return poles.select(np.delete(np.arange(len(poles)), false))


def _shares_up_to_each(part: Poles, whole: Poles, window: Array) -> Array:
    """Return for each pole the largest share that a `part` has of the `whole` weight from the Fermi level up to it.

    Both have the same energies. The weights in the `window` always count, so that no single pole decides.
    """
    order = np.argsort(np.abs(whole.energies))
    of_part = window @ part.weights + np.cumsum(part.weights[order])
    of_whole = window @ whole.weights + np.cumsum(whole.weights[order])
    return np.maximum.accumulate(of_part / of_whole)[np.argsort(order)]


def _poles_without_floor(joint: Poles, lowest: float, temperature: float) -> Poles:
    """Return the poles of Sigma, without the constant -Im Sigma that truncation leaves at the Fermi level.

    The poles of 1/G_cc are those of the bath and those of Sigma. Let s be their amplitudes, and v those in Sigma:
    v = 0 for the first kind and v = s for the second. Truncation puts G_qc off by about a percent, which at low
    frequency is a constant d. That turns v into v + d s, and so adds d^2 of the bath's damping to the scattering rate.

    Without that error, sum v s^dagger = sum v v^dagger over any range of energies. This fixes d from the lowest poles,
    and assumes nothing of how the rate depends on frequency or temperature.

    The arguments are those of `causal_self_energy`.
    """
    size = joint.size // 2
    c = joint.amplitudes[:size]
    q = joint.amplitudes[size:]
    # The Schur complement of [c, H], whose amplitudes are those of c times the energies, has the poles of 1/G_cc.
    extended = Poles(joint.energies, np.vstack([c, joint.energies * c, q]))
    both = schur_complement(extended, 2 * size, _ON_THE_FERMI_LEVEL * lowest, negligible=0.0).poles
    s = both.amplitudes[:size]
    v = both.amplitudes[size:]
    poles = Poles(both.energies, v)
    if not poles.weights.any():
        return poles.select(poles.weights > 0)

    window = 1 / (1 + (both.energies / max(lowest, np.pi * temperature)) ** 4)
    per_damping = np.linalg.pinv((window * s) @ dagger(s), ROUND_OFF)
    share_of_sigma = np.linalg.norm((window * v) @ dagger(v) @ per_damping, 2)
    if share_of_sigma > _NO_FLOOR_ABOVE:
        return poles.select(poles.weights > 0)

    d = np.zeros((size, size), v.dtype)
    for _ in range(_FLOOR_ROUNDS):
        corrected = v - d @ s
        d += (window * corrected) @ dagger(s - corrected) @ per_damping

    # The correction fades gradually, so that a DMFT loop can converge: where it no longer matters, and at high energy.
    shares = np.maximum(_shares_up_to_each(poles, Poles(both.energies, s), window), share_of_sigma)
    matters = np.maximum(1 - (shares / _NO_FLOOR_ABOVE) ** 2, 0)
    at_low_energy = 1 - _side_shapes(poles.energies, _onset(poles)).sum(axis=0)
    poles = Poles(poles.energies, v - matters * at_low_energy * (d @ s))
    return poles.select(poles.weights > 0)


def _matching_frequencies(poles: Poles, lowest: float, temperature: float) -> Array:
    """Return logarithmic frequencies from pi T, or at T = 0 from the chain's `lowest` scale, up to the highest pole."""
    bottom = np.pi * temperature if temperature else lowest
    ratio = max(largest(poles.energies) / bottom, _LEAST_RANGE)
    return bottom * np.exp(np.arange(0, np.log(ratio), _LOG_STEP))


def _onset(poles: Poles) -> float:
    """Return the distance from the Fermi level at which Sigma's high-energy sides begin."""
    mean_distance = poles.weights @ np.abs(poles.energies) / poles.weights.sum()
    return mean_distance / _SIDES_DIVISOR


def _side_shapes(energies: Array, onset: float) -> Array:
    """Return two rows with e^2 / (e^2 + onset^2): one for the negative energies e and one for the positive ones."""
    below = np.maximum(-energies, 0) ** 2
    above = np.maximum(energies, 0) ** 2
    return np.array([below, above]) / (energies**2 + onset**2)


def _with_low_energies_from_the_ratio(sigma: SelfEnergy, joint: Poles, total: Array, w: Array, thermal: bool) -> Poles:
    """Shift weight between Sigma's middle and its high-energy sides until it meets G_qc / G_cc where G is large.

    Re Sigma(0) is the sum of weight over energy of poles that truncation misplaces by a percent, and G feels that
    error divided by the hybridization. The ratio G_qc / G_cc has it from low-lying states alone. It also has the
    thermal damping, of which the poles lack what the dropped states would add. At T = 0, where Im Sigma vanishes, the
    ratio's imaginary part is mostly error, and is not used.

    Args:
        sigma: The self-energy whose poles are reweighted.
        joint: The Green's function of c and q.
        total: The total weight that the poles must have.
        w: The frequencies on the imaginary axis at which the two are compared.
        thermal: Whether T > 0.
    """
    poles = sigma.poles
    size = len(sigma.static)
    onset = _onset(poles)
    if not onset:
        return poles

    z = 1j * w
    samples = joint(z)
    G_cc = samples[:, :size, :size]
    G_qc = samples[:, size:, :size]
    target = G_qc @ inverse(G_cc) - sigma.static
    shapes = _side_shapes(poles.energies, onset)
    if thermal:
        middle = 1 - shapes.sum(axis=0)
        shapes = np.vstack([shapes, middle])
    else:
        present = poles(z)
        target = present + hermitian_part(target - present)
    factors = weight_factors(poles, shapes, z, target, G_cc, _STIFFNESS, total)
    return Poles(poles.energies, np.einsum("kab,bk->ak", factors, poles.amplitudes))


def causal_self_energy(
    joint: Poles, bath: Poles, lowest: float, temperature: float, truncated: bool, for_the_rate: bool = False
) -> SelfEnergy:
    """Return one block's Sigma, with the static part <{q, c+}> and the first moment <{q, q+}> - <{q, c+}> <{c, q+}>.

    Args:
        joint: The Green's function of the block's c and q, in this order.
        bath: The block's part of the cluster's bath.
        lowest: The lowest energy scale of the chain.
        temperature: The temperature of the cluster.
        truncated: Whether any state was dropped.
        for_the_rate: Whether -Im Sigma is wanted on the real axis, even where it is far too small for G to feel it.
    """
    size = joint.size // 2
    anticommutators = joint.moment(0)
    static = hermitian_part(anticommutators[size:, :size])
    weight_of_q = anticommutators[size:, size:]
    first_moment = weight_of_q - static @ dagger(static)

    bath = bath.select(bath.weights > 0)
    if truncated and for_the_rate and _is_logarithmic(bath):
        poles = _poles_without_floor(joint, lowest, temperature)
    else:
        poles = schur_complement(joint, size, _ON_THE_FERMI_LEVEL * lowest, negligible=0.0).poles
    at_zero = bath.energies == 0
    if at_zero.any() and not at_zero.all():
        poles = _without_false_poles(poles, bath, temperature, truncated)
    if not len(poles) or largest(first_moment) < _ONLY_HARTREE * largest(weight_of_q):
        return SelfEnergy(static, Poles.none(size))

    w = _matching_frequencies(poles, lowest, temperature)
    sigma = SelfEnergy(static, poles)
    reweighted = _with_low_energies_from_the_ratio(sigma, joint, first_moment, w, thermal=temperature > 0)
    return SelfEnergy(static, reweighted)
