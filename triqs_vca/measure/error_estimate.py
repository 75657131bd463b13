"""How far G and Z would move if the cluster had the whole bath, and the engine all its states.

Six things are estimated, each in a file of `error_causes`, and added in squares:

- `bath_misfit`: the direct effect of the cluster's bath on Sigma's poles and on its Hartree term.
- `kondo_scale`: the bath's effect on the Kondo scale.
- `in_gap_levels`: the bath's effect on the levels in a gap.
- `dropped_states`: the engine's truncation.
- `retarded`: what the bosons miss of a retarded interaction.
- `bath_noise`: the Monte Carlo noise of the input.

A Sigma that was made continuous for the real axis adds its own difference from the cluster's.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from triqs_vca.measure.error_causes.bath_misfit import decay_errors, departure_from_the_fit, filling_errors
from triqs_vca.measure.error_causes.bath_noise import noise_errors
from triqs_vca.measure.error_causes.dropped_states import _UNNOTICED, truncation_errors
from triqs_vca.measure.error_causes.in_gap_levels import InGapLevel, gap_errors
from triqs_vca.measure.error_causes.kondo_scale import kondo_errors
from triqs_vca.measure.error_causes.retarded import boson_errors
from triqs_vca.measure.error_causes.sampled_functions import SampledFunctions
from triqs_vca.measure.spectra.result import Spectra
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.scales import lowest_scale
from triqs_vca.method.space import Variation
from triqs_vca.numerics.linalg import Array, diagonal

__all__ = ["ABOVE_THE_CUT_OFF", "_UNNOTICED", "Cause", "Errors", "InGapLevel", "estimate_errors"]

ABOVE_THE_CUT_OFF = 4
"""If a fitted bath cannot reach the Kondo scale, G holds only above this multiple of the fit's lowest frequency."""

_BELOW_THE_LOWEST_SCALE = 10
"""At T = 0 and without a mesh, G is judged down to at least this factor below the problem's lowest scale."""

_JUDGED_POINTS = 200
"""The number of logarithmically spaced frequencies at which the largest error of G is sought."""


class Cause(Enum):
    """What an error of G is due to, which decides its remedy."""

    BATH = "the cluster's few bath sites"
    TRUNCATION = "the states that the engine drops"
    MESH = "the bath below the first Matsubara frequency"
    SPECTRA = "making Sigma continuous"
    BOSONS = "the few bosons that stand for a retarded interaction"
    NOISE = "the Monte Carlo noise of the input"


class Errors(NamedTuple):
    """Estimated relative errors of one subsystem.

    Attributes:
        G: The largest error of G on the mesh, or at any frequency if there is none.
        Z: The error of each mode's quasiparticle weight.
        cause: The cause of the largest part of the error of G.
        unknown_bath: The largest part of an error of Z that is due to the bath below the first frequency.
        level: The lowest pole of G in a gap.
    """

    G: float
    Z: Array
    cause: Cause = Cause.BATH
    unknown_bath: float = 0.0
    level: InGapLevel = InGapLevel()


def _errors_by_cause(
    embedding: Embedding,
    sampled: SampledFunctions,
    bath: FittedBath | None,
    variation: Variation,
    spectra: Spectra | None,
) -> tuple[dict[Cause, Array], dict[Cause, Array], InGapLevel]:
    """Return for each cause the errors of G, by frequency and mode, and of Z, by mode; and the lowest in-gap level."""
    system = embedding.system
    cluster = embedding.cluster
    of_G = dict.fromkeys(Cause, np.zeros(sampled.G.shape))
    of_Z = dict.fromkeys(Cause, np.zeros(system.size))

    G_by_decay = decay_errors(system, sampled, bath, variation)
    G_by_filling, Z_by_filling = filling_errors(embedding, sampled, bath)
    if bath is None:
        G_by_gap = np.zeros(sampled.G.shape)
        level = InGapLevel()
    else:
        G_by_gap, level = gap_errors(embedding, sampled)
    of_G[Cause.BATH] = np.sqrt(G_by_decay**2 + G_by_filling**2 + G_by_gap**2)

    is_cold = not system.temperature
    if not variation.is_exact and is_cold:
        kondo = kondo_errors(embedding, sampled, bath)
        of_Z[Cause.BATH] = np.sqrt(kondo.mismatch**2 + kondo.cutoff**2 + Z_by_filling**2)
        of_G[Cause.BATH] = np.hypot(of_G[Cause.BATH], sampled.error_of_G(kondo.from_the_cluster()))
        of_Z[Cause.MESH] = kondo.mesh
        of_G[Cause.MESH] = sampled.error_of_G(kondo.mesh, with_tail=True)

    if spectra is not None:
        smooth = diagonal(spectra.sigma(1j * sampled.w))
        of_G[Cause.SPECTRA] = np.abs(sampled.G * (smooth - sampled.dynamic))

    if cluster.rough_self_energy or cluster.sigma_error or cluster.measured_green:
        of_G[Cause.TRUNCATION], of_Z[Cause.TRUNCATION] = truncation_errors(embedding, sampled)

    of_G[Cause.BOSONS] = boson_errors(embedding, sampled)
    if len(system.atom.bosons):
        of_Z[Cause.BOSONS] = sampled.error_of_Z(of_G[Cause.BOSONS])

    if system.bath_error is not None:
        of_G[Cause.NOISE], of_Z[Cause.NOISE] = noise_errors(system.bath_error, sampled)

    if not is_cold:
        of_Z[Cause.BATH] = sampled.error_of_Z(np.hypot(of_G[Cause.BATH], of_G[Cause.SPECTRA]))
    return of_G, of_Z, level


def _judged_frequencies(embedding: Embedding, sampled: SampledFunctions, bath: FittedBath | None) -> Array:
    """Return the w at which G is judged: over the mesh, or without one from below the problem's lowest scale on."""
    system = embedding.system
    if sampled.lowest:
        lowest = sampled.lowest
    elif system.first_frequency:
        lowest = system.first_frequency
    else:
        lowest_trusted = sampled.w[system.trusted][0]
        lowest = min(lowest_trusted, lowest_scale(system, embedding.cluster) / _BELOW_THE_LOWEST_SCALE)
    if bath is not None and not bath.resolved and system.mesh is None:
        lowest = max(lowest, ABOVE_THE_CUT_OFF * bath.w_min)
    highest = sampled.w[-1] if system.mesh is None else system.mesh.max()
    return np.geomspace(max(lowest, sampled.w[0]), highest, _JUDGED_POINTS)


def estimate_errors(
    embedding: Embedding, bath: FittedBath | None, variation: Variation, spectra: Spectra | None
) -> Errors:
    """Estimate the errors of a solved subsystem. `bath` is its fit, and any `spectra` replace its Sigma."""
    system = embedding.system
    if not system.atom.is_interacting:
        return Errors(0.0, np.zeros(system.size))
    sampled = SampledFunctions(embedding)
    of_G, of_Z, level = _errors_by_cause(embedding, sampled, bath, variation, spectra)
    judged = _judged_frequencies(embedding, sampled, bath)

    def largest_where_judged(errors: Array) -> float:
        of_the_worst_mode = errors.max(axis=1)
        return float(np.interp(np.log(judged), np.log(sampled.w), of_the_worst_mode).max())

    total = largest_where_judged(np.linalg.norm(list(of_G.values()), axis=0))
    parts = {cause: largest_where_judged(errors) for cause, errors in of_G.items()}
    departure = departure_from_the_fit(embedding, bath)
    parts[Cause.BATH] = max(parts[Cause.BATH], departure)
    return Errors(
        G=max(total, departure),
        Z=np.linalg.norm(list(of_Z.values()), axis=0),
        cause=max(parts, key=lambda cause: parts[cause]),
        unknown_bath=of_Z[Cause.MESH].max(),
        level=level,
    )
