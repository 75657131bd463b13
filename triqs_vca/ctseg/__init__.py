"""This solver behind the interface of CT-SEG 3.3. A script changes `from triqs_ctseg import Solver` and no more."""

from triqs_vca.ctseg.segment_solver import Solver

SolverCore = Solver

__all__ = ["Solver", "SolverCore"]
