"""The warnings about an input and about its solution."""

from collections.abc import Iterator, Sequence

import numpy as np

from triqs_vca.bath.hybridization import Hybridization, leads_in
from triqs_vca.measure.error_estimate import Cause, Errors
from triqs_vca.measure.spectra.error_band import SpectralError
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.plan import Plan
from triqs_vca.method.reuse import WarmStart
from triqs_vca.method.scales import quasiparticle_scale
from triqs_vca.model.one_body import OneBody
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.linalg import ROUND_OFF, Array, damping, largest
from triqs_vca.numerics.self_energy import SelfEnergy

_POOR_G = 0.05
"""A larger estimated error of G on the Matsubara axis gets a warning."""

_POOR = 0.2
"""The same for Z and for the spectrum, which are derivatives or continuations of G and magnify its error."""

_NOTABLE = 1e-4
"""Noisy or acausal input that the continuation misses by this share of Delta gets a warning."""

_NOTABLE_IF_SMOOTH = 3e-4
"""The same for smooth input, whose sharp levels the continuation's grid alone can miss by less."""

_POLARISED = 0.1
"""A moment that a tiny field has picked is larger than this; a linear response to it is not."""

_IMPOSSIBLE = 2e-4
"""A double occupancy may leave its bounds by this much, the accuracy that the default has."""

_FAR_BELOW = 0.1
"""A splitting below this share of 1/beta is one that CT-HYB would average over."""

_RESOLVED_GAP, _SEEN_GAP = 10, 0.7
"""Matsubara values show a superconductor's gap if it is the first multiple of 1/beta; at half of that, G can be 1% off.
A band that is not wide makes the gap look smaller, down to the second share, 1/sqrt(2), for a single level."""

_ONE_GAP = 0.02
"""A single lead's gap comes out the same to this share from the first two frequencies and from the next two."""


def _more_sites(system: Subsystem, plan: Plan) -> str:
    """Return a sentence on how to give the cluster a better bath."""
    if plan.bath.n_bath is None:
        return "The bath is already as fine as it can be made, so check this result with another solver."
    too_few = f"n_bath={plan.bath.n_bath} is too few here"
    if system.coupled_orbitals <= 2:
        return f"{too_few}. Raise it, or take engine='iterative' without n_bath."
    if plan.can_grow:
        return f"{too_few}. Raise it by two, and leave the engine to 'auto'."
    return f"{too_few}, but no engine holds more for this shell. Check this result with another solver."


def _remedy(system: Subsystem, plan: Plan, cause: Cause) -> str:
    """Return a sentence on what lowers an error with this cause."""
    match cause:
        case Cause.TRUNCATION:
            return "The engine keeps too few states here. Raise effort if time allows."
        case Cause.MESH:
            return (
                f"At T = 0 it depends on the bath below the first Matsubara frequency {system.resolution:.2g}, which "
                "the mesh leaves open. Raise beta to resolve it."
            )
        case Cause.SPECTRA:
            return "Making Sigma continuous has moved it. For the Matsubara axis, solve with spectra=False."
        case Cause.BATH:
            return _more_sites(system, plan)


def _depth_limit(system: Subsystem, plan: Plan) -> tuple[str, str]:
    """Return what keeps the bath from reaching lower, and a sentence on what would help."""
    if plan.bath.n_bath is None:
        return "double precision", ""
    if not plan.scheme.variation.mends_filling:
        return f"n_bath={plan.bath.n_bath}", " Raise n_bath to reach lower."
    return f"engine={plan.engine.name!r}", " engine='iterative' reaches lower." * (system.coupled_orbitals <= 2)


def _accuracy_doubts(embedding: Embedding, plan: Plan, bath: FittedBath | None, errors: Errors) -> Iterator[str]:
    """Yield the reasons why the low frequencies may be wrong, the most basic first."""
    system, cluster = embedding.system, embedding.cluster
    metals = [k for k in range(len(system.channels)) if system.metallic_rank(k)]
    if bath is not None and not bath.resolved:
        limit, remedy = _depth_limit(system, plan)
        yield (
            f"The Kondo scale lies below {np.exp(bath.log_w_min):.2g}, the lowest that {limit} resolves, or there is "
            f"none. Z and the width of the resonance do not hold. Above w = {4 * bath.w_min:.2g}, G is off by "
            f"about {max(errors.G, 1e-3):.1%}.{remedy}"
        )
    remedy = _remedy(system, plan, errors.cause)
    level, uncertainty = errors.level
    if level * (_POOR_G if errors.G > _POOR_G else 1) < uncertainty:
        example = ", as from singlet to doublet" if system.is_nambu else ""
        yield (
            f"An in-gap level lies {level:.2g} from zero and is uncertain by {uncertainty:.2g}, so this is close "
            f"to a change of the ground state{example}. The estimated error of G is {errors.G:.1%}, and "
            f"within that uncertainty the other state may be the lower one. {remedy}"
        )
    screened = all(system.metallic_rank(k) or indirect for k, indirect in enumerate(system.indirectly_coupled))
    if cluster.has_free_moment and screened and not system.temperature and largest(errors.Z) > _POOR:
        yield (
            f"The bath is metallic, but the cluster's ground state is {cluster.degeneracy}-fold degenerate: a free "
            "moment puts a false pole in Sigma at low frequency. The defaults for reference and n_bath avoid this."
        )
    if errors.unknown_bath > _POOR and (errors.G <= _POOR_G or errors.cause is Cause.MESH):
        scale = min(quasiparticle_scale(system, k, cluster.self_energy) for k in metals)
        yield (
            f"The Kondo scale, about {scale:.2g}, depends on the bath below the first Matsubara frequency "
            f"{system.resolution:.2g}, which the mesh leaves open. Z may be off by {largest(errors.Z):.0%}, and G on "
            f"the mesh by {errors.G:.1%}. Raise beta to resolve it."
        )
    # In an insulator Z only tells how near to zero a pole of Sigma happens to lie.
    is_Z_poor = largest(errors.Z) > _POOR and bool(metals)
    unconverged = f"Z has not converged: its estimated error is {largest(errors.Z):.0%}, that of G {errors.G:.1%}."
    if is_Z_poor and cluster.has_free_moment and not system.temperature:
        yield f"{unconverged} A band scatters on a free moment here, so Z may be zero."
    if errors.G > _POOR_G:
        of_Z = f", and of Z {largest(errors.Z):.0%}" if metals else ""
        yield f"The estimated error of G is {errors.G:.1%}{of_Z}. {remedy}"
    if is_Z_poor:
        yield f"{unconverged} {remedy} If Z keeps falling, it may be zero."


def _is_picked(embedding: Embedding, exact: bool, window: float) -> bool:
    """Tell whether a splitting smaller than `window` has picked the ground state out of a local multiplet."""
    system, cluster = embedding.system, embedding.cluster
    if exact or not system.is_metallic:
        return cluster.gap < window
    # A metal's lowest excitations are the bath's. There, look for a symmetry that the input almost has and n has not.
    excess = embedding.density() - np.eye(system.size) / 2
    return cluster.gap < window and not all(s.keeps(excess, _POLARISED) for s in _near_symmetries(system, window))


def _near_symmetries(system: Subsystem, tolerance: float) -> list[Symmetry]:
    Delta = system.Delta[system.trusted][::3]
    found = system.atom.find_symmetries(Delta, np.full(len(Delta), tolerance))
    return [symmetry for symmetry in found if not symmetry.particle_hole]


def subsystem_doubts(embedding: Embedding, plan: Plan, outcome: WarmStart, errors: Errors) -> Iterator[str]:
    """Yield the warnings about one solved part."""
    system, cluster, inverse_beta = embedding.system, embedding.cluster, embedding.system.first_frequency / np.pi
    if not system.atom.is_interacting:
        return
    if outcome.point is None:
        sought = "stationary point of Omega" if plan.scheme.method == "omega" else "self-consistent point"
        yield (
            f"No {sought} was found in {', '.join(plan.scheme.names)}. The result is that of "
            "cluster perturbation theory at the starting shifts. Try other shifts, or other names in vary."
        )
    if not cluster.converged:
        yield (
            "The cluster's lowest states did not converge, so Sigma is unreliable at low frequency. "
            + ("Raise effort, or lower n_bath." if plan.engine.truncates else "Lower n_bath.")
        )
    if reason := next(_accuracy_doubts(embedding, plan, outcome.bath, errors), None):
        yield reason
    if not system.temperature and _is_picked(embedding, plan.scheme.variation.is_exact, _FAR_BELOW * inverse_beta):
        yield (
            f"A splitting far less than 1/beta = {inverse_beta:.2g} has picked the ground state; the next lies "
            f"{cluster.gap:.2g} above it. This zero-temperature result has the lower one alone, such as a fully "
            "polarised moment or orbital. If they should be degenerate, symmetrise the input or use thermal=True."
        )


def spectral_doubts(errors: SpectralError, plans: Sequence[Plan], is_continued: bool) -> Iterator[str]:
    """Warn if the spectra are rough even a little above the real axis. The bath may be continued from the mesh."""
    error, w = errors.largest()
    if error <= _POOR:
        return
    applies = {
        "a larger effort": any(plan.engine.truncates for plan in plans),
        "the defaults for n_bath and engine": any(plan.route and plan.route.is_rough for plan in plans),
        "input on the real axis": is_continued,
    }
    remedies = [remedy for remedy, may_help in applies.items() if may_help]
    advice = f" Try {', or '.join(remedies)}." if remedies else ""
    yield f"The spectrum is uncertain by {error:.0%} near w = {w:.2g}; G_w_error shows where it holds.{advice}"


def occupancy_doubts(occupations: Array, double_occupancy: Array) -> Iterator[str]:
    """Warn if dOmega/dU is no probability, given the `occupations` of each orbital's two spins."""
    lowest, highest = np.maximum(occupations.sum(axis=1) - 1, 0), occupations.min(axis=1, initial=1)
    excess = largest(np.maximum(np.maximum(lowest - double_occupancy, double_occupancy - highest), 0))
    if excess > _IMPOSSIBLE:
        yield (
            f"The double occupancy {double_occupancy.round(5).tolist()} is dOmega/dU, but lies {excess:.2g} outside "
            "what the occupations allow: this reference is too far from the physical system for it."
        )


def input_doubts(one_body: OneBody, levels: Array, bath: Hybridization) -> Iterator[str]:
    """Compare sampled input with the levels and the causal bath that stand for it."""
    if one_body.given is None:
        return
    represented = levels + bath(1j * one_body.w)
    rates = np.linalg.eigvalsh(damping(one_body.values))
    height, last, misfit = largest(rates), largest(rates[-1]), largest(one_body.values - represented)
    rough = rates.min() < -one_body.floor or one_body.noise.max() > misfit / 10
    if misfit > max((_NOTABLE if rough else _NOTABLE_IF_SMOOTH) * height, one_body.floor):
        yield (
            f"The input is noisy or not causal: the nearest causal bath differs from it by up to {misfit:.2g} "
            f"({misfit / (height or misfit):.2%} of Delta). Sigma comes from that bath; G at the mesh points uses "
            "the input as given."
        )
    is_wide_band_limit = largest(one_body.values - one_body.values[0]) <= one_body.tolerance.max()
    if height > one_body.floor and last > 0.9 * height and not is_wide_band_limit and not all(leads_in(bath)):
        yield (
            f"Delta has not decayed at the last frequency {one_body.w[-1]:.3g} (|Im Delta| = {last:.3g}), so the "
            "band's width is unknown. A symmetric wide band was assumed; if it is not, the levels are uncertain by "
            f"about {last / np.pi:.2g}. Raise n_iw if the band is finite."
        )


def _gaps(w: Array, squares: Array) -> Array:
    """Return for each two neighbouring w the gap with which `squares` would fall as 1 / (gap^2 + w^2)."""
    fall = np.maximum(-np.diff(squares), ROUND_OFF * squares[1:])
    return np.sqrt(np.maximum(np.diff(squares * w**2) / fall, 0))


def gap_doubts(one_body: OneBody, levels: Array, holes: Array) -> Iterator[str]:
    """Warn if the first Matsubara frequency is too high to show a superconductor's gap.

    The anomalous part of Delta falls as gap / sqrt(gap^2 + w^2), which gives the gap. Of several leads that shows the
    widest gap, and -Im Delta / w the narrowest. The latter alone would take a normal lead for one with a tiny gap.
    """
    if one_body.given is None or not holes.any():
        return
    w, Delta = one_body.w[:3], one_body.values[:3] - levels
    squares = np.sum(np.abs(Delta[:, ~holes][:, :, holes]) ** 2, axis=(1, 2))
    if np.sqrt(squares[0]) < max(_NOTABLE * largest(Delta[0]), one_body.tolerance[0]):
        return
    gap, next_gap = _gaps(w, squares)
    if abs(gap - next_gap) > _ONE_GAP * gap:
        gap = min(gap, _gaps(w, np.abs(np.trace(damping(Delta), axis1=1, axis2=2) / w) ** 2)[0])
    if gap < _RESOLVED_GAP * _SEEN_GAP * w[0] / np.pi:
        size = f"about {gap:.2g}" if gap > w[0] / 3 else "below the first frequency"
        yield (
            f"The mesh is too coarse for the superconducting gap, which is {size}: 1/beta = {w[0] / np.pi:.2g} should "
            f"be at most 1/{_RESOLVED_GAP} of it. The in-gap levels, and even the ground state, may be wrong. Raise "
            "beta, or give triqs_vca.impurity.solve the lead in closed form, as bath.BCS.lead."
        )


def block_doubts(blocks: Sequence[Array], sigma: SelfEnergy) -> Iterator[str]:
    """Warn if Sigma connects blocks, because the outputs have no place for that."""
    elements = np.abs(sigma.static) + np.sqrt(np.abs(sigma.poles.moment(0)))
    outside = elements.copy()
    for modes in blocks:
        outside[np.ix_(modes, modes)] = 0
    if largest(outside) > 1e-3 * largest(elements):
        yield (
            f"Sigma has elements between different blocks, of size {largest(outside):.2g}. They are included in G "
            "but not in the outputs, whose blocks therefore break Dyson's equation. Merge those blocks in gf_struct."
        )
