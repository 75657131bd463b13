"""The errors of Z at T = 0 that come from the bath's effect on the Kondo scale.

In the scaling equations ln Z is an integral of Delta over ln w. So it is off if the cluster's Delta' is wrong around
the resonance, if Delta' ends too early, or if the input's mesh leaves Delta itself open there.
"""

from typing import NamedTuple

import numpy as np

from triqs_vca.measure.error_causes.sampled_functions import SampledFunctions
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.scales import quasiparticle_scale
from triqs_vca.numerics.linalg import Array, diagonal

_AROUND_THE_RESONANCE = 1.5
"""The range of ln(w) over which a mismatch at the resonance counts towards ln Z."""

_LARGEST_LOG_ERROR = 5.0
"""A larger error of ln Z is reported as this one."""

_BEYOND_THE_LAST_LEVEL = 0.4
"""The share of the mass gained below half the lowest bath level that counts as error, for one orbital. In a Fermi
liquid -Im Sigma(iw)/w saturates linearly in w, and that gain is over twice what the bath misses below that level. If Z
is really zero it never saturates, and this error is large."""

_BEYOND_IF_SEVERAL = 0.8
"""The share that replaces `_BEYOND_THE_LAST_LEVEL` for several orbitals. They screen their spin last, and miss nearly
as much again as they gain."""

_SATURATED = 0.1
"""At this share of its scale a Fermi liquid has all but a few percent of its mass. A band that scatters on a free
moment gains mass without end, which the cluster cuts off at its last levels. The gain below here counts as error."""


class KondoErrors(NamedTuple):
    """Three relative errors of Z, each for every mode.

    Attributes:
        mismatch: From the difference between Delta' and Delta around the resonance.
        cutoff: From the end of the cluster's bath at its lowest level.
        mesh: From the physical bath below the first Matsubara frequency, which the input leaves open.
    """

    mismatch: Array
    cutoff: Array
    mesh: Array

    def from_the_cluster(self) -> Array:
        """Return the joint error from the mismatch and the cut-off, kept finite so that it gives an error of G."""
        return np.hypot(self.mismatch, np.minimum(self.cutoff, _LARGEST_LOG_ERROR))


class _Resonance:
    """The quasiparticle resonance of one channel, and the errors of its modes' Z.

    Attributes:
        modes: The channel's modes.
        scale: The width of the resonance, or its distance from the Fermi level.
        correlation: 1 - Z for each mode, to which the errors are proportional. It is the cluster's value or that of
            second order, if larger: a cluster that misses the resonance falls short of that.
    """

    def __init__(self, embedding: Embedding, sampled: SampledFunctions, channel: int, bath: FittedBath | None) -> None:
        self._system = embedding.system
        self._cluster = embedding.cluster
        self._sampled = sampled
        self._channel = channel
        self._bath = bath
        self.modes = self._system.channels[channel]
        self.scale = quasiparticle_scale(self._system, channel, sampled.sigma)

        # In second order 1/Z - 1 is about M |G|^2 / 4, with Sigma's total weight M, and G inside the resonance.
        M = diagonal(sampled.sigma.poles.moment(0)).real
        G_inside = sampled.G[np.argmax(sampled.w >= self.scale / 3)]
        second_order = M * np.abs(G_inside) ** 2 / 4
        self.correlation = np.maximum(1 - sampled.Z, second_order / (1 + second_order))[self.modes]

    def errors(self) -> KondoErrors:
        """Return the errors of the channel's modes. Without states at the Fermi level, only the mismatch counts."""
        if self._system.metallic_rank(self._channel):
            return KondoErrors(self._from_mismatch(), self._from_cutoff(), self._from_mesh())
        log_error = self.correlation * np.minimum(self._mean_mismatch(), _LARGEST_LOG_ERROR)
        none = np.zeros(len(self.modes))
        return KondoErrors(np.expm1(log_error), none, none)

    def _mean_mismatch(self) -> Array:
        """Return the relative mismatch of Delta', averaged over ln(w) with the weight w scale / (w + scale)^2."""
        w = self._sampled.w
        weight = w * self.scale / (w + self.scale) ** 2
        if self._bath is not None:  # A narrower window, since the error from the cut-off has a fit's lower flank.
            weight = weight**2
        return weight @ self._sampled.mismatch[:, self.modes] / weight.sum()

    def _from_mismatch(self) -> Array:
        """Return the error of a metal's Z, from d ln Z = (a range of ln w) (1 - Z) (the mean mismatch)."""
        mismatch = self._mean_mismatch()
        if self._bath is not None:  # A fit's small mismatch oscillates in ln(w), and so counts only as its square.
            mismatch = mismatch * np.minimum(mismatch, 1)
        log_error = _AROUND_THE_RESONANCE * self.correlation * mismatch
        return np.expm1(np.minimum(log_error, _LARGEST_LOG_ERROR))

    def _last_level(self) -> float:
        """Return the distance from zero of the channel's lowest bath level, leaving out those at zero itself."""
        poles = self._cluster.reference.bath
        is_coupled = poles.amplitudes[self.modes].any(axis=0)
        levels = np.abs(poles.energies[is_coupled])
        return min(levels[levels > 0], default=0.0)

    def _mass_gained_below(self, w: float) -> Array:
        """Return m(0) / m(w) - 1 for all modes of the subsystem, where m(w) = 1 - Im Sigma(iw) / w."""
        sigma = self._sampled.sigma
        with np.errstate(invalid="ignore"):
            return sigma.mass() / sigma.mass(w) - 1

    def _from_cutoff(self) -> Array:
        """Return the error of a metal's Z from the bath that the cluster lacks below its last level.

        It is a share of the mass that is gained below half that level, or of (1 - Z) cutoff / scale if that is larger.
        """
        system = self._system
        below_the_last_level = self._last_level() / 2
        gain = np.nan_to_num(self._mass_gained_below(below_the_last_level), nan=np.inf, posinf=np.inf)
        if system.indirectly_coupled[self._channel]:
            gain = gain[system.hopping_group(self._channel)].max()
        else:
            gain = gain[self.modes]

        cutoff = below_the_last_level if self._bath is None else self._bath.w_min
        least_gain = self.correlation * min(cutoff / self.scale, 1)
        share = _BEYOND_THE_LAST_LEVEL if system.coupled_orbitals < 2 else _BEYOND_IF_SEVERAL
        error = share * np.maximum(gain, least_gain)
        if self._cluster.has_free_moment:
            singular_gain = self._mass_gained_below(_SATURATED * self.scale)
            error = np.fmax(error, singular_gain[self.modes])
        return error

    def _from_mesh(self) -> Array:
        """Return the error of a metal's Z from what the input leaves open below its first frequency w_0.

        With depth = w_0 / scale, it is (1 - Z) [unknown ln(1 + depth) + ln(1 + hidden / scale) min(depth, 1)]. Here
        `unknown` is the uncertainty of Delta(0), and `hidden` the weight that the mesh can hide, both over -Im Delta at
        its lower end. A resonance that the mesh resolves does not care where below it a weight lies.
        """
        system = self._system
        lowest_known_rate = system.damping[self._channel][system.trusted][0]
        unknown, hidden = system.below_the_mesh[self._channel] / lowest_known_rate
        depth = system.resolution / self.scale
        return self.correlation * (unknown * np.log1p(depth) + np.log1p(hidden / self.scale) * min(depth, 1))


def kondo_errors(embedding: Embedding, sampled: SampledFunctions, bath: FittedBath | None) -> KondoErrors:
    """Return the errors of Z for all modes. A mode without a bath gets the largest of those of the others."""
    system = embedding.system
    errors = np.zeros((len(KondoErrors._fields), system.size))
    has_bath = np.zeros(system.size, bool)
    is_screened = np.zeros(system.size, bool)
    for channel, modes in enumerate(system.channels):
        is_screened[modes] = system.metallic_rank(channel) > 0 or system.indirectly_coupled[channel]
        if system.damping[channel].any():
            errors[:, modes] = _Resonance(embedding, sampled, channel, bath).errors()
            has_bath[modes] = True
    errors[:, ~has_bath] = errors.max(axis=1, keepdims=True)

    has_no_weight = sampled.Z == 0
    errors[KondoErrors._fields.index("cutoff"), is_screened & has_no_weight] = np.inf
    errors[:, ~is_screened & has_no_weight] = 0  # A free moment in a gap has Z = 0 exactly.
    mismatch, cutoff, mesh = np.where(system.atom.interacting_modes, errors, 0)
    return KondoErrors(mismatch, cutoff, mesh)
