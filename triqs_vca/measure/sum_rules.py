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
from triqs_vca.numerics.linalg import Array, diagonal
from triqs_vca.numerics.self_energy import green

_SHARE_OF_DYSON = 2 / 3
"""The measured G errs more than g does, and to the other side, so this share of their distance is taken for g's."""


def _filling_shift(embedding: Embedding, density: Array) -> Array:
    """Return for each mode the constant s in Sigma that mends g's filling: s integral g^2 = integral g + 1/2 - <n>."""
    integrate, g = embedding.integrate, embedding.g
    excess, response = 0.5 + integrate(diagonal(g).real) - diagonal(density).real, integrate(diagonal(g @ g).real)
    U = embedding.system.atom.largest_repulsion
    return excess * response * U**2 / ((response * U) ** 2 + 1)  # A full or empty mode hardly responds.


def _energy_factor(embedding: Embedding, density: Array) -> float:
    """Return the relative change of Sigma's poles that would give them the correlation energy of the density matrix."""
    system, cluster = embedding.system, embedding.cluster
    static = cluster.self_energy.static
    total = mean(cluster.density_matrix, system.atom.matrix(system.atom.interaction_terms)).real
    from_sigma = embedding.integrate.trace(embedding.Sigma - static, embedding.g) / 2
    excess = total - np.trace(static @ density).real / 2 - from_sigma
    return float(
        excess * from_sigma / (from_sigma**2 + (system.atom.largest_repulsion / 100) ** 2)
    )  # So does a weak Sigma.


def violations(embedding: Embedding, z: Array) -> Array:
    """Return the error of Sigma that the identities show, by frequency and mode."""
    cluster, reference = embedding.cluster, embedding.cluster.reference
    density, Sigma = cluster.density, cluster.self_energy(z)
    dynamic = np.abs(diagonal(Sigma - cluster.self_energy.static))
    errors = np.hypot(_filling_shift(embedding, density), _energy_factor(embedding, density) * dynamic)
    if cluster.measured_green is None:
        return errors
    system, g = embedding.system, green(z, reference.levels + reference.bath(z), Sigma)
    # Below its last bath level the cluster's g vanishes, and says nothing about Sigma.
    size = np.maximum(*(np.linalg.norm(x, axis=2) for x in (g, green(z, system.levels + system.bath(z), Sigma))))
    distance = np.linalg.norm(cluster.measured_green(z) - g, axis=2) / size**2
    return np.hypot(errors, _SHARE_OF_DYSON * distance * (diagonal(cluster.measured_green.moment(0)).real > 0))
