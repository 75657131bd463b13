"""A zero-temperature impurity solver for TRIQS, by the variational cluster approach."""

from triqs_vca.errors import VCAWarning

__all__ = ["VCAWarning"]
