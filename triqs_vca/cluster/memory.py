"""The memory that a diagonalisation will take, known before anything large is made."""

import numpy as np

from triqs_vca.cluster.charges import Charges
from triqs_vca.cluster.eigensolver import WORK_VECTORS
from triqs_vca.cluster.reference import Reference
from triqs_vca.linalg import Array

_KEPT_STATES = 2
"""Ground states beside the work vectors: the best so far and the one it started from."""


def log_bytes_needed(outline: Reference, bath_modes: Array) -> float:
    """Estimate ln(bytes) for a half-filled cluster.

    Args:
        outline: A reference with the same kinds of terms, and any number of bath levels.
        bath_modes: The number of bath spin-orbitals that go with each impurity mode.
    """
    charges = Charges(len(outline.one_body), outline.moves.monomials)
    capacity = np.bincount(charges.species[: outline.size], 1 + bath_modes, len(charges.members))
    lanczos_vectors = 4 * max(len(block) for block in charges.blocks(outline.size))
    vectors = _KEPT_STATES + max(WORK_VECTORS, lanczos_vectors)
    state = charges.log_largest_sector(capacity) + np.log(
        vectors * np.result_type(outline.moves.coefficients, float).itemsize
    )
    # The basis lists every configuration of half of the modes, with its occupations.
    return float(np.logaddexp(state, np.log(2) * capacity.sum() / 2 + np.log(16 * capacity.sum())))
