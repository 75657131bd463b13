"""The discrete Lehmann representation: a few fixed poles that stand for every resolvent on the Matsubara axis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve, qr

from triqs_vca.numerics.linalg import Array, real_rows

_CANDIDATES_PER_E_FOLD = 25
"""The density of the grids from which poles and frequencies are picked; several times that of the picked ones."""

_TAIL = 1e3
"""The frequencies reach this multiple of the largest energy, where only a resolvent's first moments are left."""


def _candidate_energies(lowest: float, highest: float, pi_T: float) -> Array:
    """Return a grid that is linear within pi T of zero and logarithmic beyond, and overshoots both ends by pi T."""
    start = np.arcsinh(lowest / pi_T - 1)
    end = np.arcsinh(highest / pi_T + 1)
    count = int(_CANDIDATES_PER_E_FOLD * (end - start))
    return pi_T * np.sinh(np.linspace(start, end, count))


def _candidate_frequencies(largest_energy: float, pi_T: float) -> Array:
    """Return a logarithmic selection of the multiples of pi T: Matsubara frequencies, both fermionic and bosonic."""
    e_folds = np.log(_TAIL * largest_energy / pi_T)
    count = int(_CANDIDATES_PER_E_FOLD * e_folds)
    multiples = np.exp(np.linspace(0, e_folds, count)).round()
    return pi_T * np.unique(multiples)


def _kernel(w: Array, energies: Array) -> Array:
    """Return the real parts of w / (iw - E) stacked on the imaginary ones, with a column for each energy E."""
    return real_rows(w[:, None] / (1j * w[:, None] - energies))


@dataclass(frozen=True, eq=False)
class PoleBasis:
    """1 / (iw - E) = sum_r l_r(E) / (iw - e_r) at all Matsubara frequencies w other than zero, with real l_r.

    This is the discrete Lehmann representation (Kaye, Chen and Parcollet, PRB 105, 235115). The number of poles grows
    as ln(beta E_max) ln(1 / tolerance). The limit of large w gives sum_r l_r(E) = 1.

    Attributes:
        energies: The poles e_r.
        w: As many frequencies, at which the equation is solved for the l_r.
        is_imaginary: For each frequency, whether the equation's imaginary part is used, or its real part.
        tolerance: The error, in units of 1 / w.
    """

    energies: Array
    w: Array
    is_imaginary: Array
    tolerance: float

    @staticmethod
    def covering(lowest: float, highest: float, beta: float, tolerance: float) -> "PoleBasis":
        """Return the basis for energies from `lowest` to `highest`.

        QR decompositions with pivoting pick the most independent columns of the kernel w / (iw - E), which are the
        poles, and then as many of its rows.
        """
        pi_T = np.pi / beta
        energies = _candidate_energies(lowest, highest, pi_T)
        w = _candidate_frequencies(np.abs(energies).max(), pi_T)
        kernel = _kernel(w, energies)

        triangle, ranked_columns = qr(kernel, mode="r", pivoting=True)
        rank = np.sum(np.abs(np.diag(triangle)) > tolerance)
        columns = np.sort(ranked_columns[:rank])

        _, ranked_rows = qr(kernel[:, columns].T, mode="r", pivoting=True)
        rows = ranked_rows[:rank]
        return PoleBasis(energies[columns], w[rows % len(w)], is_imaginary=rows >= len(w), tolerance=tolerance)

    def __len__(self) -> int:
        return len(self.energies)

    def equations(self, energies: Array, slope: bool = False) -> Array:
        """Return the chosen parts of w / (iw - E) = -(w E + i w^2) / (w^2 + E^2), with a column for each energy E.

        With `slope`, return their derivatives by E.
        """
        w = self.w[:, None]
        is_imaginary = self.is_imaginary[:, None]
        denominator = w * w + energies * energies
        values = -w * np.where(is_imaginary, w, energies) / denominator
        if not slope:
            return values
        return -(np.where(is_imaginary, 0, w) + 2 * energies * values) / denominator

    @cached_property
    def _lu_factors(self) -> Any:
        """The LU decomposition of the linear system for the l_r.

        The system is as ill-conditioned as the basis is accurate. A solve is stable, and an inverse is not.
        """
        return lu_factor(self.equations(self.energies))

    def weights(self, energies: Array, slope: bool = False) -> Array:
        """Return l_r(E), or with `slope` its derivative by E. The index r comes first, then the shape of `energies`."""
        factors, pivots = self._lu_factors
        right_sides = self.equations(energies.ravel(), slope)
        # SciPy shifts the pivots in place while it solves, so threads must not share them.
        solved = lu_solve((factors, pivots.copy()), right_sides, check_finite=False)
        return np.ascontiguousarray(solved).reshape(len(self), *energies.shape)
