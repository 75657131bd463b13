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
    tensors = part.cluster.tensors
    return {
        "basis": part.basis,
        "energies": part.cluster.energies,
        "orderings": np.array(list(tensors), np.int64),
        "tensors": numbered(tensors.values()),
    }


def _part(record: Record, beta: float) -> Part:
    tensors = dict(zip(map(tuple, record["orderings"].tolist()), in_order(record["tensors"])))
    return Part(Correlators(beta, record["basis"].shape[1], record["energies"], tensors), record["basis"])


def two_particle_record(functions: TwoParticle) -> Record:
    """Return everything but the solution that the functions are attached to."""
    return {
        "n_bath": functions.n_bath,
        "error_estimate": functions.error_estimate,
        "doubts": numbered(functions.doubts),
        "parts": numbered(map(_part_record, functions._attachment.parts)),
    }


def two_particle_from(record: Record, solution: Solution) -> TwoParticle:
    parts = [_part(part, 1 / solution.temperature) for part in in_order(record.get("parts", {}))]
    doubts = tuple(in_order(record.get("doubts", {})))
    return TwoParticle(int(record["n_bath"]), float(record["error_estimate"]), doubts, Attachment(solution, parts))
