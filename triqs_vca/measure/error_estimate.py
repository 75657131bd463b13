"""How far G and Z would move if the cluster had the whole bath, and the engine all its states.

Four things are estimated, and added in squares.

The bath's direct effect. Write Sigma - Sigma(inf) = M / (z - Gamma(z)). Gamma describes the decay of an excitation of
two particles and a hole, each of which hybridizes with the bath: it is 3 Delta at high frequency, and rises to 9 Delta
in the Kondo limit (the paper's two-site solution). The cluster has Delta' in place of Delta, so Gamma is off by that
multiple of their difference. The three share their energy, which smears it over the quasiparticle scale. To this comes
the Hartree term's error, from the mismatch of the densities. It grows with the number of orbitals, and moves Z too.

The bath's effect on the Kondo scale. In the scaling equations ln Z is an integral of Delta over ln w, so it is off if
Delta' is wrong around the resonance, if it ends too early, or if the input's mesh leaves Delta itself open there.

The bath's effect on the levels in a gap. They are sharp poles of G, so the error of one near zero is amplified.

Truncation, which `sum_rules` checks, and for which an engine may also supply a rougher self-energy.

A Sigma that was made continuous for the real axis adds its own difference from the cluster's.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.measure.sum_rules import violations
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.scales import gap, lowest_scale, quasiparticle_scale
from triqs_vca.method.space import Variation
from triqs_vca.numerics.linalg import Array, diagonal, largest
from triqs_vca.numerics.self_energy import green

_PARTICLES = 3

_AROUND_THE_RESONANCE = 1.5
"""The range of ln(w) over which a mismatch at the resonance counts towards ln Z."""

_LARGEST_LOG_ERROR = 5.0
"""A larger error of ln Z is reported as this one."""

_BEYOND_THE_LAST_LEVEL, _BEYOND_IF_SEVERAL = 0.4, 0.8
"""In a Fermi liquid -Im Sigma(iw)/w saturates linearly in w. What it gains below half the lowest bath level is
over twice what the bath misses below that. Several orbitals screen their spin last, and miss nearly as much again as
they gain. If Z is really zero it never saturates, and this error is large."""

_UNCANCELLED = 0.4
"""A fit's mismatch oscillates in ln(w), so only this share of it is left when three particles divide their energy. A
few sites for one orbital have too few oscillations, and no larger error hides what is left. The same holds at T > 0."""

_SATURATED = 0.1
"""At this share of its scale a Fermi liquid has all but a few percent of its mass. A band that scatters on a free
moment gains mass without end, which the cluster cuts off at its last levels. The gain below here counts as error."""

_UNNOTICED = 2e-3
"""The checks of truncation are signed, so all can pass through zero while G and Z are this far off. Errors add up at
random over the range of ln(energy) through which the Kondo scale was followed, so this grows as the root of that."""

_LEVEL_PER_MISFIT = 2
"""A level in a gap moves by about this multiple of what the bath's misfit does to a free level: it is a difference of
two many-body energies, each of which has that error."""


class Cause(Enum):
    """What an error of G is due to, which decides its remedy."""

    BATH = "the cluster's few bath sites"
    TRUNCATION = "the states that the engine drops"
    MESH = "the bath below the first Matsubara frequency"
    SPECTRA = "making Sigma continuous"


class InGapLevel(NamedTuple):
    """The distance from zero of the lowest pole of G in a gap of the bath, and its uncertainty."""

    energy: float = np.inf
    uncertainty: float = 0.0


class Errors(NamedTuple):
    """Estimated relative errors of one subsystem.

    Attributes:
        G: The largest on the mesh, or at any frequency if there is none.
        Z: For each mode.
        cause: That of the largest part of the error of G.
        unknown_bath: The largest part of an error of Z that is due to the bath below the first frequency.
        level: The lowest pole of G in a gap.
    """

    G: float
    Z: Array
    cause: Cause = Cause.BATH
    unknown_bath: float = 0.0
    level: InGapLevel = InGapLevel()


class _Samples:
    """The diagonals of an embedding's functions on the logarithmic grid, from pi T on."""

    def __init__(self, embedding: Embedding) -> None:
        system, cluster = embedding.system, embedding.cluster
        self.lowest = np.pi * system.temperature
        self.w = np.r_[self.lowest, system.w[system.w > self.lowest]] if self.lowest else system.w
        z, self.sigma = 1j * self.w, cluster.self_energy
        Delta, fitted, Sigma = system.bath(z) if self.lowest else system.Delta, cluster.reference.bath(z), self.sigma(z)
        self.G, self.dynamic = diagonal(green(z, system.levels + Delta, Sigma)), diagonal(Sigma - self.sigma.static)
        self.own_rate = -diagonal(fitted).imag
        # With the off-diagonal elements of each row.
        self.missing = np.linalg.norm(Delta - fitted, axis=2) * np.exp(1j * np.angle(diagonal(Delta - fitted)))
        smaller = np.minimum(*(np.linalg.norm(x, axis=2) for x in (Delta, fitted)))
        self.mismatch = np.log1p(np.abs(self.missing) / np.maximum(smaller, 1e-4 * np.abs(self.missing) + 1e-300))
        self.Z = 1 / self.sigma.mass(self.lowest)
        in_a_gap = [rate.any() and not system.metallic_rank(k) for k, rate in enumerate(system.damping)]
        self.gapped = (np.array(in_a_gap) & ~np.array(system.indirectly_coupled))[system.channel_of]

    def error_of_Z(self, of_G: Array) -> Array:
        """Return what errors of G mean for Z. They count at the resonance's edge, as G does not feel Z inside."""
        x = self.w[:, None] * np.abs(self.G) / np.maximum(self.Z, 1e-100)
        return (of_G / x)[np.argmax(x > 1 / 3, axis=0), np.arange(len(self.Z))]


def _from_filling(embedding: Embedding, on: _Samples, bath: FittedBath | None) -> tuple[Array, Array]:
    """Return the errors of G and of Z from that of the Hartree term, which moves G_aa by Z G_aa^2 sum U_abad dn_db.

    dn is the filling less the cluster's. A shift of the levels may have cancelled it. That is a full cure only for free
    electrons, and so the share 1 - Z of what it has removed still counts; in an f shell this is most of the error.
    """
    system, is_shifted = embedding.system, bath is not None and set(embedding.shifts) == {"eps_f"}
    removed = embedding.G @ (embedding.cluster.reference.levels - system.levels) @ embedding.g * is_shifted
    left, before = (
        np.abs(on.G * on.Z * np.diag(system.atom.hartree(embedding.integrate(excess))).real)
        for excess in (embedding.excess, embedding.excess + removed)
    )
    return np.maximum(left, (1 - on.Z) * before), (1 - on.Z) * np.maximum(left, before)[0]


def _direct(on: _Samples) -> Array:
    """Return |G (Sigma - Sigma_moved)| by frequency and mode, where Sigma_moved = M / (z - Gamma - k (Delta - Delta')).

    M is Sigma's total weight, and k is Gamma's own multiple of Delta', but at least three.
    """
    weight, w, G, Z = diagonal(on.sigma.poles.moment(0)).real, on.w, on.G, on.Z
    errors = np.zeros(G.shape)
    for a in np.flatnonzero(weight):
        shared = min(Z[a] / abs(G[0, a]), np.sqrt(weight[a])) if Z[a] else 0.0
        smeared, denominator = np.log(w + shared), weight[a] / on.dynamic[:, a]
        felt = np.interp(smeared, np.log(w), on.own_rate[:, a])
        multiple = np.divide(denominator.imag - w, felt, out=np.zeros(len(w)), where=felt > 0)
        change = np.maximum(multiple, _PARTICLES) * np.interp(smeared, np.log(w), on.missing[:, a])
        errors[:, a] = np.abs(G[:, a] * (on.dynamic[:, a] - weight[a] / (denominator - change)))
    return errors


def _from_truncation(embedding: Embedding, on: _Samples) -> tuple[Array, Array]:
    """Return the errors of G, by frequency and mode, and of Z that the dropped states cause."""
    z, rough = 1j * on.w, embedding.cluster.rough_self_energy or on.sigma
    checks = np.abs(on.G) * violations(embedding, z)
    of_G = np.maximum(checks, np.abs(on.G * diagonal(rough(z) - on.sigma(z))))
    with np.errstate(divide="ignore", invalid="ignore"):
        # Only Im Sigma counts for Z, which has half of the square of an error of unknown phase.
        of_Z = np.maximum(on.error_of_Z(checks) / np.sqrt(2), np.abs(rough.mass(on.lowest) * on.Z - 1))
    unnoticed = _UNNOTICED * np.sqrt(1 - np.log(np.where(on.Z > 0, on.Z, 1)))
    return np.hypot(of_G, unnoticed), np.where(on.Z > 0, np.hypot(of_Z, unnoticed), 0)


def _departure(embedding: Embedding, bath: FittedBath | None) -> float:
    """Return by what share the shifts have changed a fitted bath's V. A large one means that they disagree."""
    if bath is None or not (fitted := sum(fit.poles.weights.sum() for fit in bath.fits.values())):
        return 0.0
    weights = np.diag(embedding.cluster.reference.bath.moment(0)).real
    return abs(np.sqrt(sum(weights[embedding.system.channels[k]].sum() for k in bath.fits) / fitted) - 1)


def _kondo_scale(embedding: Embedding, on: _Samples, channel: int, bath: FittedBath | None) -> tuple[Array, ...]:
    """Return three errors of Z for a channel's modes: from the mismatch, the cut-off, and the bath below the mesh."""
    system, cluster, modes = embedding.system, embedding.cluster, embedding.system.channels[channel]
    w, scale = on.w, quasiparticle_scale(system, channel, on.sigma)
    # 1 - Z, by the cluster or by second order, which a cluster that misses the resonance falls short of.
    second_order = diagonal(on.sigma.poles.moment(0)).real * np.abs(on.G[np.argmax(w >= scale / 3)]) ** 2 / 4
    correlated = np.maximum(1 - on.Z, second_order / (1 + second_order))[modes]
    near = (w * scale / (w + scale) ** 2) ** (2 if bath else 1)  # The cut-off below has a fit's lower flank.
    mismatch = near @ on.mismatch[:, modes] / near.sum()
    if not system.metallic_rank(channel):
        return np.expm1(correlated * np.minimum(mismatch, _LARGEST_LOG_ERROR)), 0 * modes, 0 * modes
    uncancelled = (
        mismatch * np.minimum(mismatch, 1) if bath else mismatch
    )  # A fit's small mismatch oscillates in ln(w).
    from_mismatch = np.expm1(np.minimum(_AROUND_THE_RESONANCE * correlated * uncancelled, _LARGEST_LOG_ERROR))

    levels = np.abs(cluster.reference.bath.energies[cluster.reference.bath.amplitudes[modes].any(axis=0)])
    last_level, indirect = min(levels[levels > 0], default=0.0), system.indirectly_coupled[channel]
    with np.errstate(invalid="ignore"):
        growth = np.nan_to_num(on.sigma.mass() / on.sigma.mass(last_level / 2) - 1, nan=np.inf, posinf=np.inf)
    growth = growth[system.hopping_group(channel)].max() if indirect else growth[modes]
    from_cutoff = (_BEYOND_THE_LAST_LEVEL if system.coupled_orbitals < 2 else _BEYOND_IF_SEVERAL) * np.maximum(
        growth, correlated * min((bath.w_min if bath else last_level / 2) / scale, 1)
    )
    if cluster.has_free_moment:
        with np.errstate(invalid="ignore"):
            singular = on.sigma.mass() / on.sigma.mass(_SATURATED * scale) - 1
        from_cutoff = np.fmax(from_cutoff, singular[modes])

    unknown, hidden = system.below_the_mesh[channel] / system.damping[channel][system.trusted][0]
    depth = system.resolution / scale  # A resonance that the mesh resolves does not care where below it a weight lies.
    from_mesh = correlated * (unknown * np.log1p(depth) + np.log1p(hidden / scale) * min(depth, 1))
    return from_mismatch, from_cutoff, from_mesh


def _errors_of_Z(embedding: Embedding, on: _Samples, bath: FittedBath | None) -> Array:
    """Return the three errors of `_kondo_scale` for all modes. One without a bath has those of its neighbours."""
    system = embedding.system
    errors, coupled = np.zeros((3, system.size)), np.zeros(system.size, bool)
    for channel, modes in enumerate(system.channels):
        if system.damping[channel].any():
            errors[:, modes], coupled[modes] = _kondo_scale(embedding, on, channel, bath), True
    errors[:, ~coupled] = errors.max(axis=1, keepdims=True)
    indirect = system.indirectly_coupled
    screened = np.array([bool(system.metallic_rank(k)) or indirect[k] for k in system.channel_of])
    errors[1, screened & (on.Z == 0)] = np.inf
    errors[:, ~screened & (on.Z == 0)] = 0  # A free moment in a gap has Z = 0 exactly.
    return errors * system.atom.interacting_modes


def _from_a_gap(embedding: Embedding, on: _Samples) -> tuple[Array, InGapLevel]:
    """Return the errors of G, by frequency and mode, that come from its poles in a gap; and the lowest of those.

    A free level there has the weight Z_b = 1 / (1 - Im Delta(iw) / w) on the impurity, and the misfit moves it by
    de = Z_b (Delta - Delta'). Frequencies above the gap's edge count less, by edge / w. With
    G = sum_k a_k / (iw - e_k):

    - Shifts de of the e_k change G by at most de sum_k a_k / (w^2 + e_k^2) = -de Im G / w. That function falls to half
      at the lowest pole.
    - The a_k change too, as the virtual hops across the gap do. That adds Z_b de / (w^2 + edge^2).

    Between two poles G has a zero, near which its relative error grows. The misfit moves that zero, unless a symmetry
    between particles and holes pins it.
    """
    system, w = embedding.system, on.w[:, None]
    if not on.gapped.any():
        return np.zeros(on.G.shape), InGapLevel()
    edge = min(gap(system, channel) for channel in set(system.channel_of[on.gapped]))
    Z_b = on.gapped / (1 + on.own_rate / w)
    de = largest(Z_b * on.missing * np.minimum(edge / w, 1))
    de_of_truncation = _UNNOTICED * min(edge, largest(on.own_rate * on.gapped)) * bool(embedding.cluster.measured_green)
    shift = float(np.hypot(_LEVEL_PER_MISFIT * de, de_of_truncation))

    slope = -on.G.imag / w * on.gapped
    of_the_misfit = de * np.hypot(_LEVEL_PER_MISFIT * slope, Z_b / (w**2 + edge**2))
    envelope = np.maximum.accumulate(np.abs(on.G)[::-1])[::-1]
    is_pinned = system.is_nambu or any(symmetry.particle_hole for symmetry in system.symmetries)
    size = envelope if is_pinned else np.abs(on.G)
    errors = np.hypot(of_the_misfit / size, de_of_truncation * slope / envelope)
    if system.temperature:
        return errors, InGapLevel()
    covered = on.w >= min(shift, on.w[system.trusted][0]) / 10
    steepest = slope[covered].max(axis=1)
    half_width = np.exp(np.interp(np.log(2), np.log(steepest[0] / steepest), np.log(on.w[covered])))
    return errors, InGapLevel(max(float(half_width), embedding.cluster.gap), shift)


def _from_Z(on: _Samples, of_Z: Array, with_tail: bool = False) -> Array:
    """Return the errors of G that errors of the mass m = 1/Z cause, as a function of x = w / (the resonance's width).

    G changes by w dm / (w m + Delta) up to the resonance's edge, where a large change saturates as its root. An error
    of the fit leaves G beyond that alone. Another physical bath also changes the tail, which falls as x^(-1/2).
    """
    x = on.w[:, None] * np.abs(on.G[0]) / np.maximum(on.Z, 1e-100)
    beyond_the_edge = np.sqrt(1 + 4 * x) if with_tail else 1 + x
    return 2 * (np.sqrt(1 + of_Z) - 1) * x / (1 + x) / beyond_the_edge


def _largest_where_wanted(embedding: Embedding, on: _Samples, bath: FittedBath | None, errors: Array) -> float:
    """Return the largest of some errors of G on the mesh; without one, from below the problem's lowest scale on."""
    system = embedding.system
    lowest = on.lowest or system.first_frequency
    if not lowest:
        lowest = min(on.w[system.trusted][0], lowest_scale(system, embedding.cluster) / 10)
    if bath and not bath.resolved and system.mesh is None:
        lowest = max(lowest, 4 * bath.w_min)
    highest = on.w[-1] if system.mesh is None else system.mesh.max()
    wanted = np.geomspace(max(lowest, on.w[0]), highest, 200)
    return float(np.interp(np.log(wanted), np.log(on.w), errors.max(axis=1)).max())


def estimate_errors(
    embedding: Embedding, bath: FittedBath | None, variation: Variation, spectra: Spectra | None
) -> Errors:
    """Estimate the errors of a solved subsystem. `bath` is its fit, and any `spectra` replace its Sigma."""
    system, cluster = embedding.system, embedding.cluster
    if not system.atom.is_interacting:
        return Errors(0.0, np.zeros(system.size))
    on = _Samples(embedding)
    of_G = dict.fromkeys(Cause, np.zeros(on.G.shape))
    of_Z = dict.fromkeys(Cause, np.zeros(system.size))

    is_long_and_cold = variation.relies_on_the_fit and not system.temperature
    cancels = bath and (is_long_and_cold or system.coupled_orbitals > 1)
    direct = _direct(on) * (_UNCANCELLED if cancels else 1)
    filling, filling_of_Z = _from_filling(embedding, on, bath)
    in_a_gap, level = _from_a_gap(embedding, on) if bath else (0.0, InGapLevel())
    of_G[Cause.BATH] = np.sqrt(direct**2 + filling**2 + in_a_gap**2)
    if not variation.is_exact and not system.temperature:
        mismatch, cutoff, of_Z[Cause.MESH] = _errors_of_Z(embedding, on, bath)
        of_Z[Cause.BATH] = np.sqrt(mismatch**2 + cutoff**2 + filling_of_Z**2)
        of_the_mass = np.hypot(mismatch, np.minimum(cutoff, _LARGEST_LOG_ERROR))
        of_G[Cause.BATH] = np.hypot(of_G[Cause.BATH], _from_Z(on, of_the_mass))
        of_G[Cause.MESH] = _from_Z(on, of_Z[Cause.MESH], with_tail=True)
    if spectra:
        of_G[Cause.SPECTRA] = np.abs(on.G * (diagonal(spectra.sigma(1j * on.w)) - on.dynamic))
    if cluster.rough_self_energy or cluster.measured_green:
        of_G[Cause.TRUNCATION], of_Z[Cause.TRUNCATION] = _from_truncation(embedding, on)
    if system.temperature:
        of_Z[Cause.BATH] = on.error_of_Z(np.hypot(of_G[Cause.BATH], of_G[Cause.SPECTRA]))

    parts = {cause: _largest_where_wanted(embedding, on, bath, errors) for cause, errors in of_G.items()}
    total = _largest_where_wanted(embedding, on, bath, np.linalg.norm(list(of_G.values()), axis=0))
    departure = _departure(embedding, bath)
    parts[Cause.BATH] = max(parts[Cause.BATH], departure)
    return Errors(
        G=max(total, departure),
        Z=np.linalg.norm(list(of_Z.values()), axis=0),
        cause=max(parts, key=parts.__getitem__),
        unknown_bath=of_Z[Cause.MESH].max(),
        level=level,
    )
