"""Finished calculations of CT-HYB and other programs: solve their problem here, and compare the results.

The command `triqs_vca` does this for an archive. `from_cthyb` and `compare` do it for a solver in memory, or for one of
the calculations that `read` finds in an archive.
"""

from triqs_vca.finished.calculation import Calculation
from triqs_vca.finished.comparison import Comparison
from triqs_vca.finished.reading import read
from triqs_vca.finished.side_by_side import compare, from_cthyb

__all__ = ["Calculation", "Comparison", "compare", "from_cthyb", "read"]
