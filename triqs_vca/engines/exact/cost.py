"""The memory and time that a diagonalisation will take, known before anything large is made."""

import numpy as np

from triqs_vca.engines.estimator import Blocks
from triqs_vca.engines.exact.eigensolver import WORK_VECTORS
from triqs_vca.engines.interface import Cost
from triqs_vca.engines.reference import Reference
from triqs_vca.numerics.linalg import Array

_KEPT_STATES = 2
"""Ground states beside the work vectors: the best so far and the one it started from."""

_SECONDS_PER_ELEMENT = 5e-7
"""Time for each basis state and operator of a Lanczos run: some hundred steps of a few nanoseconds."""


def exact_cost(outline: Reference, bath_modes: Array) -> Cost:
    """Estimate the cost of a half-filled cluster; the arguments are those of `Engine.cost`."""
    charges = outline.charges
    capacity = np.bincount(charges.species[: outline.size], 1 + bath_modes, len(charges.members))
    log_states, itemsize = (
        charges.log_largest_sector(capacity),
        np.result_type(outline.moves.coefficients, float).itemsize,
    )
    vectors = _KEPT_STATES + max(WORK_VECTORS, 4 * max(len(block) for block in charges.blocks(outline.size)))
    # The basis lists every configuration of half of the modes, with its occupations.
    tables = np.log(2) * capacity.sum() / 2 + np.log(16 * capacity.sum())
    operators = 2 + sum(2 * len(block) for block in Blocks(outline, charges).distinct)
    exchange = sum(len(monomial) > 2 for monomial in outline.moves.monomials) / (8 * capacity.sum())
    return Cost(
        log_bytes=float(np.logaddexp(log_states + np.log(vectors * itemsize), tables)),
        log_seconds=log_states + np.log(_SECONDS_PER_ELEMENT * operators * (itemsize / 8) ** 2 * (1 + exchange)),
    )
