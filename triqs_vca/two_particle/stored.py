"""Two-particle functions as nested dicts of numbers, strings and arrays. The keys here are part of the stored format.

A cluster is stored as its poles and the tensors of `orderings.py`, from which any window of frequencies follows.
"""

import numpy as np

from triqs_vca.impurity import Solution
from triqs_vca.impurity.records import Record, in_order, numbered
from triqs_vca.two_particle.attachment import Attachment, Part
from triqs_vca.two_particle.correlators import Correlators
from triqs_vca.two_particle.functions import TwoParticle


def _part_record(part: Part) -> Record:
    """Return the record of one solved cluster. Row k of "orderings" holds the four operators of tensor k."""
    tensors = part.cluster.tensors
    return {
        "basis": part.basis,
        "energies": part.cluster.energies,
        "orderings": np.array(list(tensors), np.int64),
        "tensors": numbered(tensors.values()),
    }


def _part_from(record: Record, beta: float) -> Part:
    """Return the solved cluster that `_part_record` has stored."""
    orderings = [tuple(operators) for operators in record["orderings"].tolist()]
    tensors = dict(zip(orderings, in_order(record["tensors"])))
    basis = record["basis"]
    correlators = Correlators(beta, basis.shape[1], record["energies"], tensors)
    return Part(correlators, basis)


def two_particle_record(functions: TwoParticle) -> Record:
    """Return the record of two-particle functions, with everything but the solution that they are attached to."""
    return {
        "n_bath": functions.n_bath,
        "error_estimate": functions.error_estimate,
        "doubts": numbered(functions.doubts),
        "parts": numbered(map(_part_record, functions._attachment.parts)),
    }


def two_particle_from(record: Record, solution: Solution) -> TwoParticle:
    """Return the functions that `two_particle_record` has stored, attached to their solution."""
    parts = [_part_from(part, 1 / solution.temperature) for part in in_order(record.get("parts", {}))]
    doubts = tuple(in_order(record.get("doubts", {})))
    return TwoParticle(int(record["n_bath"]), float(record["error_estimate"]), doubts, Attachment(solution, parts))
