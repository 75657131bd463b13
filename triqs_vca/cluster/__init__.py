"""Exact diagonalisation of a reference system: `diagonalise(Reference) -> Cluster`."""

from triqs_vca.cluster.memory import log_bytes_needed
from triqs_vca.cluster.reference import Reference
from triqs_vca.cluster.solving import Cluster, diagonalise

__all__ = ["Cluster", "Reference", "diagonalise", "log_bytes_needed"]
