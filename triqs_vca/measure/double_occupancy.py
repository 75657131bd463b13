"""The double occupancy of the embedded system, which is dOmega/dU.

By the variational principle that is the cluster's value plus the integral of tr (G - g) dSigma/dU.
"""

from dataclasses import replace

import numpy as np

from triqs_vca.engines import Change, Engine, Request
from triqs_vca.engines.perturbation import invariant_part, perturbed
from triqs_vca.method.conditions import StationaryPoint
from triqs_vca.method.embedding import Embedding
from triqs_vca.method.space import Variation
from triqs_vca.model.fock import mean
from triqs_vca.model.rotation import rotated
from triqs_vca.model.terms import terms_of
from triqs_vca.numerics.linalg import Array, dagger, largest

_STEP = 1e-5
"""The finite difference in U, relative to the energy scale. Its bias is this share of a correction that is small."""

_NOTHING = 1e-9
"""A G - g that is this small, relative to g, is the round-off of a cluster that holds the whole bath."""

_EQUAL_DIGITS = 9
"""Symmetrised operators that agree to this many decimals belong to equivalent orbitals, and share one correction."""


def wick(density: Array, a: int, b: int) -> float:
    """Return <n_a n_b> by Wick's theorem, rho_aa rho_bb - rho_ab rho_ba, from the one-body density matrix rho."""
    return float((density[a, a] * density[b, b] - density[a, b] * density[b, a]).real)


def _pair_operator(basis: Array, a: int, b: int) -> Array:
    """Return n_a n_b of the caller's basis as a two-body tensor on the modes that are the columns of `basis`."""
    pair = np.zeros((len(basis),) * 4)
    pair[a, b, a, b] = pair[b, a, b, a] = 1
    pair[a, b, b, a] = pair[b, a, a, b] = -1
    return rotated(pair, basis)


def _correction(
    embedding: Embedding, terms: tuple[Array, Array], engine: Engine, request: Request, point: StationaryPoint | None
) -> float:
    """Return what the embedding adds to dOmega/dx, where x is the strength of some one- and two-body `terms`.

    It is the integral of tr (G - g) (dSigma/dx + t), with the one-body term t, and dSigma/dx from a second solve of the
    cluster. If the cluster's parameters meet a condition F = 0 that leaves Omega not stationary, they move with x, and
    Omega feels that: the Lagrange multipliers times dF/dx are subtracted.
    """
    system = embedding.system
    cluster = embedding.cluster
    one_body, two_body = terms
    step = _STEP * cluster.reference.scale
    reference = perturbed(cluster.reference, step * one_body, step * two_body)
    moved = engine.solve(reference, request.as_draft(), cluster.restart, Change.INFINITESIMAL)
    slope = (moved.self_energy(embedding.integrate.z) - embedding.Sigma) / step + one_body
    correction = embedding.integrate.trace(embedding.excess, slope)

    if point is not None and point.constraint is not None:
        condition, multipliers = point.constraint
        moved_system = replace(system, atom=system.atom.shifted(step * one_body))
        moved_embedding = Embedding(moved_system, moved, embedding.shifts)
        change = condition.mismatch(moved_embedding) - condition.mismatch(embedding)
        correction -= multipliers @ change / step
    return float(correction)


def connected_pairs(
    embedding: Embedding,
    pairs: Array,
    engine: Engine,
    request: Request,
    point: StationaryPoint | None,
    variation: Variation,
) -> Array:
    """Return one subsystem's share of <n_a n_b> - Wick's theorem, for pairs of spin-orbitals of the caller's basis.

    The caller adds Wick's term of the whole embedded system. A long bath has G = g to within the truncation error, and
    needs no correction. An engine whose drafts are too rough for dSigma/dU only gets the correction of Wick's term:
    the one that is subtracted here is then the cluster's own.
    """
    basis = embedding.system.basis
    cluster = embedding.cluster
    is_free = not embedding.system.atom.is_interacting
    G_differs = largest(embedding.excess) > _NOTHING * largest(embedding.g)
    needs_correction = variation.takes_derivatives and G_differs and not is_free

    density = cluster.density if is_free or variation.mends_filling else embedding.density()
    density = basis @ density @ dagger(basis)

    shares = np.zeros(len(pairs))
    corrections: dict[bytes, float] = {}
    for number, (a, b) in enumerate(pairs):
        operator = _pair_operator(basis, a, b)
        if not operator.any():
            continue
        value = mean(cluster.density_matrix, cluster.reference.atom.matrix(terms_of(operator, 2))).real
        if needs_correction:
            one_body, two_body = invariant_part(cluster.reference, operator)
            key = (two_body.round(_EQUAL_DIGITS) + 0).tobytes()  # Adding zero turns -0.0 into 0.0.
            if key not in corrections:
                corrections[key] = _correction(embedding, (one_body, two_body), engine, request, point)
            value += corrections[key]
        shares[number] = value - wick(density, a, b)
    return shares
