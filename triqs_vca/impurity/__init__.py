"""Impurity problems and their solutions as NumPy arrays, with no TRIQS object."""

from triqs_vca.impurity.options import Options
from triqs_vca.impurity.problem import Impurity, Interaction
from triqs_vca.impurity.solution import Solution
from triqs_vca.impurity.solve import solve

__all__ = ["Impurity", "Interaction", "Options", "Solution", "solve"]
