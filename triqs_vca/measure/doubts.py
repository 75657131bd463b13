"""The warnings about a solution. Those about its input are in `input_doubts.py`."""

from collections.abc import Iterator, Sequence

import numpy as np

from triqs_vca.measure.error_estimate import ABOVE_THE_CUT_OFF, Cause, Errors
from triqs_vca.measure.spectra.error_band import SpectralError
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.plan import Plan
from triqs_vca.method.reuse import WarmStart
from triqs_vca.method.scales import quasiparticle_scale
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.linalg import Array, largest
from triqs_vca.numerics.self_energy import SelfEnergy

_POOR_G = 0.05
"""A larger estimated error of G on the Matsubara axis gets a warning."""

_POOR = 0.2
"""A larger estimated error of Z or of the spectrum gets a warning. They are derivatives or continuations of G, and
magnify its error."""

_LEAST_QUOTED = 1e-3
"""The warning about an unresolved Kondo scale quotes no smaller error of G, lest it print 0.0%."""

_POLARISED = 0.1
"""A moment that a tiny field has picked is larger than this; a linear response to it is not."""

_IMPOSSIBLE = 2e-4
"""A double occupancy may leave its bounds by this much, the accuracy that the default has."""

_FAR_BELOW = 0.1
"""A splitting below this share of 1/beta is one that CT-HYB would average over, whatever it splits."""

_BETWEEN_BLOCKS = 1e-3
"""Elements of Sigma between the outputs' blocks get a warning above this share of its largest element."""


def _more_sites(system: Subsystem, plan: Plan) -> str:
    """Return a sentence on how to give the cluster a better bath."""
    if plan.bath.n_bath is None and plan.colder is not None:
        return "The bath has few sites. Set n_bath to two more than solution.n_bath, and raise effort."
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
        case Cause.BOSONS:
            return "The bosons miss a part of D0. Check that it is smooth, and in a shell that its elements are equal."
        case Cause.NOISE:
            return "That is the effect of the input's noise. Only a bath with less noise lowers it."
        case Cause.BATH:
            return _more_sites(system, plan)


def _depth_limit(system: Subsystem, plan: Plan) -> tuple[str, str]:
    """Return what keeps the bath from reaching lower, and a sentence on what would help, if anything."""
    if plan.bath.n_bath is None:
        return "double precision", ""
    if not plan.scheme.variation.mends_filling:
        return f"n_bath={plan.bath.n_bath}", " Raise n_bath to reach lower."
    remedy = " engine='iterative' reaches lower." if system.coupled_orbitals <= 2 else ""
    return f"engine={plan.engine.name!r}", remedy


def _unresolved_kondo_scale(system: Subsystem, plan: Plan, bath: FittedBath | None, errors: Errors) -> str | None:
    """Return a warning if the fitted bath ends above the Kondo scale."""
    if bath is None or bath.resolved:
        return None
    limit, remedy = _depth_limit(system, plan)
    holds_above = ABOVE_THE_CUT_OFF * bath.w_min
    return (
        f"The Kondo scale lies below {np.exp(bath.log_w_min):.2g}, the lowest that {limit} resolves, or there is "
        f"none. Z and the width of the resonance do not hold. Above w = {holds_above:.2g}, G is off by "
        f"about {max(errors.G, _LEAST_QUOTED):.1%}.{remedy}"
    )


def _near_a_level_crossing(system: Subsystem, plan: Plan, errors: Errors) -> str | None:
    """Return a warning if an in-gap level is within its uncertainty of zero, or near enough to explain a poor G."""
    level, uncertainty = errors.level
    tolerated = level * _POOR_G if errors.G > _POOR_G else level
    if tolerated < uncertainty:
        example = ", as from singlet to doublet" if system.is_nambu else ""
        return (
            f"An in-gap level lies {level:.2g} from zero and is uncertain by {uncertainty:.2g}, so this is close "
            f"to a change of the ground state{example}. The estimated error of G is {errors.G:.1%}, and "
            f"within that uncertainty the other state may be the lower one. {_remedy(system, plan, errors.cause)}"
        )
    return None


def _false_free_moment(embedding: Embedding, errors: Errors) -> str | None:
    """Return a warning if the cluster keeps a free moment at T = 0 that the physical bath would screen."""
    system = embedding.system
    cluster = embedding.cluster
    is_screened = all(
        system.metallic_rank(channel) or is_indirect for channel, is_indirect in enumerate(system.indirectly_coupled)
    )
    if cluster.has_free_moment and is_screened and not system.temperature and largest(errors.Z) > _POOR:
        return (
            f"The bath is metallic, but the cluster's ground state is {cluster.degeneracy}-fold degenerate: a free "
            "moment puts a false pole in Sigma at low frequency. The defaults for reference and n_bath avoid this."
        )
    return None


def _kondo_scale_below_the_mesh(embedding: Embedding, errors: Errors) -> str | None:
    """Return a warning if Z depends on the bath below the input's mesh, unless G is poor for another cause."""
    system = embedding.system
    if errors.unknown_bath > _POOR and (errors.G <= _POOR_G or errors.cause is Cause.MESH):
        metals = [channel for channel in range(len(system.channels)) if system.metallic_rank(channel)]
        scale = min(quasiparticle_scale(system, channel, embedding.cluster.self_energy) for channel in metals)
        return (
            f"The Kondo scale, about {scale:.2g}, depends on the bath below the first Matsubara frequency "
            f"{system.resolution:.2g}, which the mesh leaves open. Z may be off by {largest(errors.Z):.0%}, and G on "
            f"the mesh by {errors.G:.1%}. Raise beta to resolve it."
        )
    return None


def _large_error(embedding: Embedding, plan: Plan, errors: Errors) -> str | None:
    """Return a warning if the estimated error of G, or that of a metal's Z, is large."""
    system = embedding.system
    remedy = _remedy(system, plan, errors.cause)
    error_of_Z = largest(errors.Z)
    # In an insulator Z only tells how near to zero a pole of Sigma happens to lie.
    is_Z_poor = error_of_Z > _POOR and system.is_metallic
    unconverged = f"Z has not converged: its estimated error is {error_of_Z:.0%}, that of G {errors.G:.1%}."
    if is_Z_poor and embedding.cluster.has_free_moment and not system.temperature:
        return f"{unconverged} A band scatters on a free moment here, so Z may be zero."
    if errors.G > _POOR_G:
        of_Z = f", and of Z {error_of_Z:.0%}" if system.is_metallic else ""
        return f"The estimated error of G is {errors.G:.1%}{of_Z}. {remedy}"
    if is_Z_poor:
        return f"{unconverged} {remedy} If Z keeps falling, it may be zero."
    return None


def _accuracy_doubts(embedding: Embedding, plan: Plan, bath: FittedBath | None, errors: Errors) -> Iterator[str | None]:
    """Check each reason why the low frequencies may be wrong, the most basic first, and yield its warning or None."""
    yield _unresolved_kondo_scale(embedding.system, plan, bath, errors)
    yield _near_a_level_crossing(embedding.system, plan, errors)
    yield _false_free_moment(embedding, errors)
    yield _kondo_scale_below_the_mesh(embedding, errors)
    yield _large_error(embedding, plan, errors)


def _near_symmetries(system: Subsystem, tolerance: float) -> list[Symmetry]:
    """Return the symmetries that the input has within this energy, other than those between particles and holes."""
    Delta = system.Delta[system.trusted][::3]
    found = system.atom.find_symmetries(Delta, np.full(len(Delta), tolerance))
    return [symmetry for symmetry in found if not symmetry.particle_hole]


def _is_picked(embedding: Embedding, is_exact: bool, window: float) -> bool:
    """Tell whether a splitting smaller than `window`, which is 1/beta, has picked the ground state out of a multiplet.

    `is_exact` says that the cluster is the physical system.
    """
    system = embedding.system
    gap = embedding.cluster.gap
    if not gap < window:
        return False
    if gap < _FAR_BELOW * window and (is_exact or not system.is_metallic):
        return True
    # The next state may be the bath's, or have another charge.
    # So look for a symmetry that the input almost has and n has not.
    polarisation = embedding.density() - np.eye(system.size) / 2
    if largest(polarisation - polarisation[0, 0] * np.eye(system.size)) < _POLARISED / 2:  # It has every symmetry.
        return False
    return not all(symmetry.keeps(polarisation, _POLARISED) for symmetry in _near_symmetries(system, window))


def subsystem_doubts(embedding: Embedding, plan: Plan, outcome: WarmStart, errors: Errors) -> Iterator[str]:
    """Yield the warnings about one solved subsystem. Of those about its accuracy, only the most basic is given."""
    system = embedding.system
    cluster = embedding.cluster
    if not system.atom.is_interacting:
        return

    if outcome.point is None:
        sought = "stationary point of Omega" if plan.scheme.method == "omega" else "self-consistent point"
        yield (
            f"No {sought} was found by varying the cluster's {', '.join(plan.scheme.names)}. The result is that of "
            "the cluster as it started (method='cpt'). Try other shifts, or other names in vary."
        )

    if not cluster.converged:
        remedy = "Raise effort, or lower n_bath." if plan.engine.truncates else "Lower n_bath."
        yield f"The cluster's lowest states did not converge, so Sigma is unreliable at low frequency. {remedy}"

    for doubt in _accuracy_doubts(embedding, plan, outcome.bath, errors):
        if doubt is not None:
            yield doubt
            break

    inverse_beta = system.first_frequency / np.pi
    if not system.temperature and _is_picked(embedding, plan.scheme.variation.is_exact, inverse_beta):
        yield (
            f"A splitting of less than 1/beta = {inverse_beta:.2g} has picked the ground state; the next lies "
            f"{cluster.gap:.2g} above it. This zero-temperature result has the lower one alone, such as a fully "
            "polarised moment or orbital. At 1/beta it would be nearly free: use thermal=True. If the states should be "
            "degenerate, symmetrise the input."
        )


def scattering_doubts(temperature: float, plans: Sequence[Plan]) -> Iterator[str]:
    """Warn if the spectra of a problem at this temperature are those of a ground state."""
    if any(plan.route is not None and plan.request.temperature < temperature for plan in plans):
        yield (
            "This Fermi liquid is so far below its own scale that its ground state was solved. G and the spectrum "
            "hold, but the part in T^2 of -Im Sigma(w) is inferred from that in w^2. It can be off by a factor of two "
            "or more, and a very short bath lacks it. Check solution.rate_error before taking a resistivity from it."
        )


def spectral_doubts(errors: SpectralError, plans: Sequence[Plan], is_continued: bool, is_noisy: bool) -> Iterator[str]:
    """Warn if the spectra are rough even a little above the real axis.

    `is_continued` says that some bath was continued to the real axis from Matsubara values, and `is_noisy` that
    these have Monte Carlo noise.
    """
    error, w = errors.largest()
    if error <= _POOR:
        return
    remedies = ["a bath with less noise"] if is_noisy else []
    if any(plan.engine.truncates for plan in plans):
        remedies.append("a larger effort")
    if any(plan.route is not None and plan.route.is_broadened for plan in plans):
        remedies.append("the defaults for n_bath and engine")
    if is_continued:
        remedies.append("input on the real axis")
    advice = f" Try {', or '.join(remedies)}." if remedies else ""
    yield (
        f"The spectrum is uncertain by {error:.0%} near w = {w:.2g}; G_w_error shows where it holds, and "
        f"Sigma_w_error how far Sigma does.{advice}"
    )


def occupancy_doubts(occupations: Array, double_occupancy: Array) -> Iterator[str]:
    """Warn if the double occupancy D = dOmega/dU is no probability, given the `occupations` of each orbital's spins.

    A probability obeys max(n_up + n_down - 1, 0) <= D <= min(n_up, n_down).
    """
    lowest = np.maximum(occupations.sum(axis=1) - 1, 0)
    highest = occupations.min(axis=1, initial=1)
    outside = np.maximum(lowest - double_occupancy, double_occupancy - highest)
    excess = largest(np.maximum(outside, 0))
    if excess > _IMPOSSIBLE:
        yield (
            f"The double occupancy {double_occupancy.round(5).tolist()} is dOmega/dU, but lies {excess:.2g} outside "
            "what the occupations allow: the cluster is too unlike the real system. Leave reference and method alone."
        )


def block_doubts(blocks: Sequence[Array], sigma: SelfEnergy) -> Iterator[str]:
    """Warn if Sigma connects blocks, because the outputs have no place for that.

    The size of an element is that of Sigma(inf) plus the root of its poles' total weight, both of which are energies.
    """
    elements = np.abs(sigma.static) + np.sqrt(np.abs(sigma.poles.moment(0)))
    outside = elements.copy()
    for modes in blocks:
        outside[np.ix_(modes, modes)] = 0
    if largest(outside) > _BETWEEN_BLOCKS * largest(elements):
        yield (
            f"Sigma has elements between different blocks, of size {largest(outside):.2g}. They are included in G "
            "but not in the outputs, whose blocks therefore break Dyson's equation. Merge those blocks in gf_struct."
        )
