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
    """Return what the embedding adds to the derivative of Omega by the strength of some one- and two-body terms."""
    system, cluster = embedding.system, embedding.cluster
    step = _STEP * cluster.reference.scale
    reference = perturbed(cluster.reference, step * terms[0], step * terms[1])
    moved = engine.solve(reference, request.as_draft(), cluster.restart, Change.INFINITESIMAL)
    slope = (moved.self_energy(embedding.integrate.z) - embedding.Sigma) / step + terms[0]
    correction = embedding.integrate.trace(embedding.excess, slope)
    if point is not None and point.constraint is not None:  # The parameters move with U, and Omega feels that.
        condition, multipliers = point.constraint
        after = Embedding(replace(system, atom=system.atom.shifted(step * terms[0])), moved, embedding.shifts)
        correction -= multipliers @ (condition.mismatch(after) - condition.mismatch(embedding)) / step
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

    A long bath has G = g to within the truncation error, and needs no correction. An engine whose drafts are too
    rough for dSigma/dU only gets that of Wick's term.
    """
    basis, cluster = embedding.system.basis, embedding.cluster
    own, embedded = (basis @ x @ dagger(basis) for x in (cluster.density, embedding.density()))
    is_free = not embedding.system.atom.is_interacting
    differs = largest(embedding.excess) > _NOTHING * largest(embedding.g)
    shares, corrections = np.zeros(len(pairs)), {}
    for number, (a, b) in enumerate(pairs):
        if not (operator := _pair_operator(basis, a, b)).any():
            continue
        value = mean(cluster.density_matrix, cluster.reference.atom.matrix(terms_of(operator, 2))).real
        if variation.takes_derivatives and differs and not is_free:
            terms = invariant_part(cluster.reference, operator)
            if (key := (terms[1].round(9) + 0).tobytes()) not in corrections:  # Equivalent orbitals share it.
                corrections[key] = _correction(embedding, terms, engine, request, point)
            value += corrections[key]
        shares[number] = value - wick(own if is_free or variation.mends_filling else embedded, a, b)
    return shares
