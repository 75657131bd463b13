"""An impurity solver for TRIQS, by the variational cluster approach.

`VCASolver` has CT-HYB's interface. `triqs_vca.impurity` and `triqs_vca.bath` do the same with NumPy arrays.
"""

from triqs_vca.errors import VCAWarning
from triqs_vca.solve_generic import CRMParams, LegendreParams, TailFitParams, solve_generic
from triqs_vca.solver import VCASolver
from triqs_vca.version import version as __version__

Solver = VCASolver

__all__ = [
    "CRMParams",
    "LegendreParams",
    "Solver",
    "TailFitParams",
    "VCASolver",
    "VCAWarning",
    "__version__",
    "solve_generic",
]
