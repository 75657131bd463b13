"""The two calls for a script that has a solved CT-HYB solver at hand."""

from typing import Any

from triqs_vca.finished.comparison import Comparison
from triqs_vca.finished.solver_objects import calculation_of
from triqs_vca.solver import VCASolver


def from_cthyb(cthyb: Any, **options: Any) -> VCASolver:
    """Return a `VCASolver` that has solved the problem of a solved CT-HYB solver, at its temperature.

    Args:
        cthyb: A `triqs_cthyb.Solver` after its `solve`, or one of the calculations from `read`. It is not changed.
        options: Keywords of `VCASolver.solve`, such as `spectra=True`; and `n_w`, `w_min`, `w_max` and `idelta`.
    """
    return calculation_of(cthyb).solved(**options)


def compare(cthyb: Any, solver: VCASolver | None = None) -> Comparison:
    """Compare a solved CT-HYB solver with this one. Print the result to see the table.

    Args:
        cthyb: A `triqs_cthyb.Solver` after its `solve`, or one of the calculations from `read`.
        solver: The `VCASolver` that has solved the same problem; by default `from_cthyb(cthyb)`.
    """
    calculation = calculation_of(cthyb)
    calculation.result()  # Without a result to compare with, no time goes into a solve.
    return Comparison.of(calculation, calculation.solved() if solver is None else solver)
