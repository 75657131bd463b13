"""Two-particle means in the embedded system."""

import numpy as np

from triqs_vca.impurity.basis import rotated
from triqs_vca.impurity.part import Part
from triqs_vca.linalg import Array, dagger


def _wick(density: Array, a: int, b: int) -> float:
    return float((density[a, a] * density[b, b] - density[a, b] * density[b, a]).real)


def connected_pair(part: Part, a: int, b: int) -> float:
    """Return <n_a n_b> less its Wick factorisation, for two spin-orbitals of the caller's basis.

    The cluster's value is scaled by the ratio of the two systems' correlation energies, the
    integrals of (Sigma - Sigma(inf)) G. For one orbital that is the Galitskii-Migdal formula.
    """
    basis, embedding = part.model.basis, part.point.embedding
    pair = np.zeros((len(basis),) * 4)
    pair[a, b, a, b] = pair[b, a, b, a] = 1
    pair[a, b, b, a] = pair[b, a, a, b] = -1
    if not (operator := rotated(pair, basis)).any():
        return 0.0
    cluster, integrate = embedding.cluster, embedding.integrate
    connected = cluster.expectation(operator) - _wick(
        basis @ integrate.density(embedding.g) @ dagger(basis), a, b
    )
    dynamic = dagger(basis[[a, b]]) @ basis[[a, b]] @ (embedding.Sigma - cluster.self_energy.static)
    own, embedded = integrate.trace(dynamic, embedding.g), integrate.trace(dynamic, embedding.G)
    return float(connected * embedded / own) if own else 0.0


def double_occupancy(parts: list[Part], density: Array, pairs: Array) -> Array:
    """Return <n_up n_down> for each pair of spin-orbitals."""
    return np.array(
        [_wick(density, a, b) + sum(connected_pair(part, a, b) for part in parts) for a, b in pairs]
    )
