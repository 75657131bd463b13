"""An impurity solver for TRIQS, by the variational cluster approach.

`VCASolver` has CT-HYB's interface. `triqs_vca.impurity` and `triqs_vca.bath` do the same with NumPy arrays.
"""

from triqs_vca import ctseg
from triqs_vca.errors import VCAWarning
from triqs_vca.solve_generic import CRMParams, LegendreParams, TailFitParams, solve_generic
from triqs_vca.solver import VCASolver
from triqs_vca.util import estimate_nfft_buf_size
from triqs_vca.version import version as __version__

Solver = VCASolver
SolverCore = VCASolver

__all__ = [
    "CRMParams",
    "LegendreParams",
    "Solver",
    "SolverCore",
    "TailFitParams",
    "VCASolver",
    "VCAWarning",
    "__version__",
    "ctseg",
    "estimate_nfft_buf_size",
    "solve_generic",
]
