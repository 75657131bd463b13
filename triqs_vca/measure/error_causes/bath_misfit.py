"""The errors that follow directly from the cluster having the hybridization Delta' in place of Delta.

Write Sigma - Sigma(inf) = M / (z - Gamma(z)). Gamma describes the decay of an excitation of two particles and a hole,
each of which hybridizes with the bath: it is 3 Delta at high frequency, and rises to 9 Delta in the Kondo limit (the
paper's two-site solution). So Gamma is off by that multiple of Delta - Delta'. The three share their energy, which
smears the difference over the quasiparticle scale.

To this comes the Hartree term's error, from the mismatch of the densities. It grows with the number of orbitals, and
moves Z too.
"""

import numpy as np

from triqs_vca.measure.error_causes.sampled_functions import SampledFunctions
from triqs_vca.method.baths.fitting import FittedBath
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.space import Variation
from triqs_vca.model.subsystem import Subsystem
from triqs_vca.numerics.linalg import Array, Samples, diagonal

PARTICLES = 3
"""Gamma is at least this multiple of Delta: once for each of two particles and a hole."""

_UNCANCELLED = 0.4
"""A fit's mismatch oscillates in ln(w), so only this share of it is left when three particles divide their energy. A
few sites for one orbital have too few oscillations, and no larger error hides what is left. The same holds at T > 0,
and for a moment near its Kondo temperature, which amplifies any mismatch."""


def _error_of_a_mode(sampled: SampledFunctions, mode: int, M: float) -> Array:
    """Return |G (Sigma - Sigma_moved)| by frequency, where Sigma_moved = M / (z - Gamma - k (Delta - Delta')).

    M is the total weight of the mode's Sigma, and k is Gamma's own multiple of Delta', but at least three. Both
    hybridizations are read at w plus the energy that the three particles share.
    """
    w = sampled.w
    G = sampled.G[:, mode]
    Z = sampled.Z[mode]
    dynamic = sampled.dynamic[:, mode]

    shared_energy = min(Z / abs(G[0]), np.sqrt(M)) if Z else 0.0
    log_smeared = np.log(w + shared_energy)
    rate = np.interp(log_smeared, np.log(w), sampled.cluster_rate[:, mode])
    missing = np.interp(log_smeared, np.log(w), sampled.missing[:, mode])

    z_minus_Gamma = M / dynamic
    multiple = np.divide(z_minus_Gamma.imag - w, rate, out=np.zeros(len(w)), where=rate > 0)
    change_of_Gamma = np.maximum(multiple, PARTICLES) * missing
    return np.abs(G * (dynamic - M / (z_minus_Gamma - change_of_Gamma)))


def decay_errors(system: Subsystem, sampled: SampledFunctions, bath: FittedBath | None, variation: Variation) -> Array:
    """Return the relative errors of G, by frequency and mode, that come from the error of Gamma."""
    weights = diagonal(sampled.sigma.poles.moment(0)).real
    errors = np.zeros(sampled.G.shape)
    for mode in np.flatnonzero(weights).tolist():
        errors[:, mode] = _error_of_a_mode(sampled, mode, weights[mode])

    is_long_and_cold = variation.relies_on_the_fit and not system.temperature
    if bath is not None and (is_long_and_cold or system.coupled_orbitals > 1) and not bath.is_near_kondo:
        return errors * _UNCANCELLED
    return errors


def filling_errors(embedding: Embedding, sampled: SampledFunctions, bath: FittedBath | None) -> tuple[Array, Array]:
    """Return the relative errors of G, by frequency and mode, and of Z that come from the error of the Hartree term.

    That moves G_aa by Z G_aa^2 sum U_abad dn_db, where dn, the integral of G - g, is the filling less the cluster's.
    A shift of the levels may have cancelled dn. That is a full cure only for free electrons, and so the share 1 - Z of
    what it has removed still counts; in an f shell this is most of the error.
    """
    system = embedding.system

    def error_from(excess: Samples) -> Array:
        hartree = system.atom.hartree(embedding.integrate(excess))
        return np.abs(sampled.G * sampled.Z * np.diag(hartree).real)

    remaining = error_from(embedding.excess)
    if bath is not None and set(embedding.shifts) == {"eps_f"}:
        shift = embedding.cluster.reference.levels - system.levels
        removed = embedding.G @ shift @ embedding.g
        before_the_shift = error_from(embedding.excess + removed)
    else:
        before_the_shift = remaining

    of_G = np.maximum(remaining, (1 - sampled.Z) * before_the_shift)
    of_Z = (1 - sampled.Z) * np.maximum(remaining, before_the_shift)[0]
    return of_G, of_Z


def departure_from_the_fit(embedding: Embedding, bath: FittedBath | None) -> float:
    """Return by what share the variational shifts have changed a fitted bath's coupling V.

    A large share means that the fit and the stationary point disagree. V^2 is the total weight of the fitted channels.
    """
    if bath is None:
        return 0.0
    fitted_weight = sum(fit.poles.weights.sum() for fit in bath.fits.values())
    if not fitted_weight:
        return 0.0
    weights = np.diag(embedding.cluster.reference.bath.moment(0)).real
    shifted_weight = sum(weights[embedding.system.channels[channel]].sum() for channel in bath.fits)
    return abs(np.sqrt(shifted_weight / fitted_weight) - 1)
