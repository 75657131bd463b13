"""How far the cluster's Sigma is off because the engine dropped states.

A run with fewer states can share the error of the full one. So Sigma is also held against identities that the exact
solution of the cluster obeys, and that no engine enforces. With g = 1 / (z - h' - Delta' - Sigma), they are:

- The equation of motion: the measured Green's function is g.
- The filling: the integral of g is the occupation in the density matrix.
- Galitskii and Migdal's rule: half the integral of tr (Sigma - Sigma(inf)) g is <H_int> less its Hartree-Fock value.

A sum rule's violation is turned into the simplest change of Sigma that would mend it: a constant, or a factor.
"""

import numpy as np

from triqs_vca.method.embedding import Embedding
from triqs_vca.model.fock import mean
from triqs_vca.numerics.linalg import Array, Samples, diagonal
from triqs_vca.numerics.poles import Poles
from triqs_vca.numerics.self_energy import green

_SHARE_OF_DYSON = 2 / 3
"""The measured G errs more than g does, and to the other side, so this share of their distance is taken for g's."""

_WEAK_CORRELATION = 100
"""A correlation energy that is this factor below U is too small for its violation to give a factor for Sigma."""

_BELOW_THE_LEVELS = 10
"""Far below the other levels, a bath level at zero shows in G as a pole whose exact place means nothing. So the
equation of motion is read no further than this factor below them."""


def _filling_shift(embedding: Embedding, density: Array) -> Array:
    """Return for each mode the constant s in Sigma that mends g's filling: s integral g^2 = integral g + 1/2 - <n>.

    A full or empty mode hardly responds to s. The division by R = integral g^2 is therefore damped where |R| < 1/U:
    1/R becomes R U^2 / (R^2 U^2 + 1).
    """
    integrate = embedding.integrate
    g = embedding.g
    excess = 0.5 + integrate(diagonal(g).real) - diagonal(density).real
    response = integrate(diagonal(g @ g).real)
    U = embedding.system.atom.largest_repulsion
    return excess * response * U**2 / ((response * U) ** 2 + 1)


def _energy_factor(embedding: Embedding, density: Array) -> float:
    """Return the relative change of Sigma's poles that would give them the correlation energy of the density matrix.

    That energy is <H_int> - tr(Sigma(inf) n) / 2, with the one-body `density` n. By Galitskii and Migdal's rule it is
    also half the integral of tr (Sigma - Sigma(inf)) g. A weak Sigma hardly responds to a factor, so the division by
    the latter is damped.
    """
    atom = embedding.system.atom
    cluster = embedding.cluster
    static = cluster.self_energy.static
    if cluster.with_bosons is None:
        interaction_energy = mean(cluster.density_matrix, atom.matrix(atom.interaction_terms)).real
    else:
        interaction_energy = cluster.with_bosons.interaction_energy()
    hartree_fock_energy = np.trace(static @ density).real / 2
    from_sigma = embedding.integrate.trace(embedding.Sigma - static, embedding.g) / 2
    excess = interaction_energy - hartree_fock_energy - from_sigma
    weak = atom.largest_repulsion / _WEAK_CORRELATION
    return float(excess * from_sigma / (from_sigma**2 + weak**2))


def _equation_of_motion_error(embedding: Embedding, measured: Poles, z: Array, Sigma: Samples) -> Array:
    """Return the error of Sigma, by frequency and mode, that the `measured` Green's function shows.

    By Dyson's equation it is |measured - g| / |g|^2, with the norms of the matrices' rows. A mode that was not measured
    gets zero.
    """
    system = embedding.system
    reference = embedding.cluster.reference
    g = green(z, reference.levels + reference.bath(z), Sigma)
    G = green(z, system.levels + system.bath(z), Sigma)
    # Below its last bath level the cluster's g vanishes, and says nothing about Sigma.
    size = np.maximum(np.linalg.norm(g, axis=2), np.linalg.norm(G, axis=2))
    distance = np.linalg.norm(measured(z) - g, axis=2) / size**2
    was_measured = diagonal(measured.moment(0)).real > 0
    return np.where(was_measured, _SHARE_OF_DYSON * distance, 0.0)


def violations(embedding: Embedding, z: Array) -> Array:
    """Return the error of Sigma that the three identities show, added in squares, by frequency and mode."""
    cluster = embedding.cluster
    Sigma = cluster.self_energy(z)
    dynamic = np.abs(diagonal(Sigma - cluster.self_energy.static))
    from_filling = _filling_shift(embedding, cluster.density)
    from_energy = _energy_factor(embedding, cluster.density) * dynamic
    errors = np.hypot(from_filling, from_energy)
    if cluster.measured_green is None:
        return errors
    levels = np.abs(cluster.reference.bath.energies)
    if levels.any() and not levels.all():
        z = 1j * np.maximum(z.imag, levels[levels > 0].min() / _BELOW_THE_LEVELS)
    return np.hypot(errors, _equation_of_motion_error(embedding, cluster.measured_green, z, cluster.self_energy(z)))
