"""The memory and time that an exact diagonalisation will take, known before anything large is made."""

import numpy as np

from triqs_vca.engines.estimator import Blocks
from triqs_vca.engines.exact.eigensolver import WORK_VECTORS
from triqs_vca.engines.interface import Cost
from triqs_vca.engines.reference import Reference
from triqs_vca.numerics.linalg import Array

_KEPT_STATES = 2
"""Ground states beside the work vectors: the best so far and the one it started from."""

_LANCZOS_VECTORS_PER_MODE = 4
"""Band Lanczos holds two vectors for each operator, and each mode of a block of Sigma has two operators, c and q."""

_TABLE_BYTES = 16
"""Bytes that the basis takes for each configuration of half of the modes, and for each mode of the cluster."""

_SECONDS_PER_ELEMENT = 5e-7
"""Time for each basis state and operator of a Lanczos run: some hundred steps of a few nanoseconds."""

_EXTRA_OPERATORS = 2
"""The work beside the Lanczos runs, such as the search for the ground state, counts as so many operators."""

_EXCHANGE_TERMS_TO_DOUBLE = 8
"""So many exchange terms for each mode of the cluster double the time."""


def exact_cost(outline: Reference, bath_modes: Array) -> Cost:
    """Estimate the cost of a half-filled cluster at T = 0 from the dimension of its largest sector.

    Args:
        outline: A reference system with the cluster's interaction and conserved charges.
        bath_modes: The number of bath spin-orbitals that each impurity mode is to have.
    """
    charges = outline.charges
    capacity = np.bincount(charges.species[: outline.size], 1 + bath_modes, len(charges.members))
    n_modes = capacity.sum()
    log_states = charges.log_largest_sector(capacity)
    itemsize = np.result_type(outline.moves.coefficients, float).itemsize

    largest_block = max(len(block) for block in charges.blocks(outline.size))
    n_vectors = _KEPT_STATES + max(WORK_VECTORS, _LANCZOS_VECTORS_PER_MODE * largest_block)
    log_vector_bytes = log_states + np.log(n_vectors * itemsize)
    # The basis lists every configuration of half of the modes, with its occupations.
    log_table_bytes = np.log(2) * n_modes / 2 + np.log(_TABLE_BYTES * n_modes)

    n_operators = _EXTRA_OPERATORS + sum(2 * len(block) for block in Blocks(outline, charges).distinct)
    n_exchange_terms = sum(len(monomial) > 2 for monomial in outline.moves.monomials)
    exchange_factor = 1 + n_exchange_terms / (_EXCHANGE_TERMS_TO_DOUBLE * n_modes)
    complex_factor = (itemsize / 8) ** 2
    seconds_per_state = _SECONDS_PER_ELEMENT * n_operators * complex_factor * exchange_factor
    return Cost(
        log_bytes=float(np.logaddexp(log_vector_bytes, log_table_bytes)),
        log_seconds=log_states + np.log(seconds_per_state),
    )
