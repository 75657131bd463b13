"""A few fixed poles that stand for every resolvent on the Matsubara axis."""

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


def _samples(w: Array, energies: Array) -> Array:
    """Return the real and imaginary parts of w / (iw - E), with a column for each energy."""
    return real_rows(w[:, None] / (1j * w[:, None] - energies))


@dataclass(frozen=True, eq=False)
class PoleBasis:
    """1 / (iw - E) = sum_r l_r(E) / (iw - e_r) at all Matsubara frequencies w other than zero, with real l_r.

    This is the discrete Lehmann representation (Kaye, Chen and Parcollet, PRB 105, 235115). The number of poles grows
    as ln(beta E_max) ln(1 / tolerance). The limit of large w gives sum_r l_r(E) = 1.

    Attributes:
        energies: The poles e_r.
        w: As many frequencies, at which the equation is solved for the l_r.
        is_imaginary: For each, whether the equation's imaginary part is used, or its real part.
        tolerance: The error, in units of 1 / w.
    """

    energies: Array
    w: Array
    is_imaginary: Array
    tolerance: float

    @staticmethod
    def covering(lowest: float, highest: float, beta: float, tolerance: float) -> "PoleBasis":
        """Return the basis for energies from `lowest` to `highest`."""
        first = np.pi / beta
        start, end = np.arcsinh(lowest / first - 1), np.arcsinh(highest / first + 1)
        energies = first * np.sinh(np.linspace(start, end, int(_CANDIDATES_PER_E_FOLD * (end - start))))
        e_folds = np.log(_TAIL * np.abs(energies).max() / first)
        w = first * np.unique(np.exp(np.linspace(0, e_folds, int(_CANDIDATES_PER_E_FOLD * e_folds))).round())
        samples = _samples(w, energies)
        triangle, columns = qr(samples, mode="r", pivoting=True)
        columns = np.sort(columns[: np.sum(np.abs(np.diag(triangle)) > tolerance)])
        rows = qr(samples[:, columns].T, mode="r", pivoting=True)[1][: len(columns)]
        return PoleBasis(energies[columns], w[rows % len(w)], rows >= len(w), tolerance)

    def __len__(self) -> int:
        return len(self.energies)

    def equations(self, energies: Array, slope: bool = False) -> Array:
        """Return the chosen parts of w / (iw - E) = -(w E + i w^2) / (w^2 + E^2), or their derivatives by E."""
        w, is_imaginary = self.w[:, None], self.is_imaginary[:, None]
        square = w * w + energies * energies
        values = -w * np.where(is_imaginary, w, energies) / square
        return -(np.where(is_imaginary, 0, w) + 2 * energies * values) / square if slope else values

    @cached_property
    def _factors(self) -> Any:
        """The system is as ill-conditioned as the basis is accurate. A solve is stable, and an inverse is not."""
        return lu_factor(self.equations(self.energies))

    def weights(self, energies: Array, slope: bool = False) -> Array:
        """Return l_r(E), or with `slope` its derivative by E. The index r comes first, then the shape of `energies`."""
        factors, pivots = self._factors
        # SciPy shifts the pivots in place while it solves, so threads must not share them.
        solved = lu_solve((factors, pivots.copy()), self.equations(energies.ravel(), slope), check_finite=False)
        return np.ascontiguousarray(solved).reshape(len(self), *energies.shape)
