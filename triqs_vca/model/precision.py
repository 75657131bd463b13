"""How small a splitting can be and still be meant."""

import numpy as np

from triqs_vca.model.one_body import OneBody
from triqs_vca.numerics.linalg import Array, hermitian_part, largest

_DIGITS = 6
"""A Wannier file has this many decimals, and a TRIQS operator that was pickled, as by `mpi.bcast`, this many digits."""

_ROUNDED_TERMS = 3
"""A level of a multiplet sums many rounded coefficients, which split it by a few times the error of the largest."""

_UNSEEN = 1e-3
"""A splitting is only ignored if it is below this share of 1/beta, where CT-HYB would not see it either."""


def _rounding_error(interaction: Array) -> float:
    """Return the error of the largest coefficient if all end at the sixth digit and some need it; otherwise zero."""
    values = np.abs(np.r_[interaction.real.ravel(), interaction.imag.ravel()])
    values = values[values > 10.0**-_DIGITS * largest(values)]
    last_digits = 10 ** (np.floor(np.log10(values)) + 1 - _DIGITS)

    def ends_at(units: Array) -> bool:
        return largest(values / units - np.rint(values / units)) < 1e-6

    return largest(last_digits) if ends_at(last_digits) and not ends_at(10 * last_digits) else 0.0


def input_precision(one_body: OneBody, interaction: Array, mesh: Array | None) -> float:
    """Return the energy within which two states count as degenerate, because the input does not tell them apart.

    Closed forms are taken as exact. Input for a Matsubara mesh has been through files and k sums, and is trusted to six
    digits of its largest energy.
    """
    precision = _ROUNDED_TERMS * _rounding_error(interaction)
    if mesh is None:
        return precision
    scale = max(largest(interaction), largest(hermitian_part(one_body.values[-1])))
    return max(precision, min(10.0**-_DIGITS * scale, _UNSEEN * np.min(mesh) / np.pi))
