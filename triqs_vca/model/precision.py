"""The precision of the input's energies: how small a splitting of levels can be and still be meant."""

import numpy as np

from triqs_vca.model.one_body import OneBody
from triqs_vca.numerics.linalg import Array, hermitian_part, largest

_DIGITS = 6
"""A Wannier file has this many decimals, and a TRIQS operator that was pickled, as by `mpi.bcast`, this many digits."""

_ROUNDED_TERMS = 3
"""A level of a multiplet sums many rounded coefficients, which split it by a few times the error of the largest."""

_UNSEEN = 1e-3
"""A splitting is only ignored if it is below this share of 1/beta, where CT-HYB would not see it either."""

_WHOLE = 1e-6
"""A quotient this close to an integer is one: round-off stays far below this, and chance rarely does."""


def _are_multiples(values: Array, units: Array) -> bool:
    """Tell whether each value is a whole multiple of its unit."""
    quotients = values / units
    return largest(quotients - np.rint(quotients)) < _WHOLE


def _rounding_error(interaction: Array) -> float:
    """Return one unit of the largest coefficient's sixth digit if the interaction looks rounded, and otherwise zero.

    It looks rounded if all coefficients end at their sixth significant digit, and some of them need that digit.
    """
    values = np.abs(np.r_[interaction.real.ravel(), interaction.imag.ravel()])
    values = values[values > 10.0**-_DIGITS * largest(values)]
    last_digit_units = 10 ** (np.floor(np.log10(values)) + 1 - _DIGITS)
    if _are_multiples(values, last_digit_units) and not _are_multiples(values, 10 * last_digit_units):
        return largest(last_digit_units)
    return 0.0


def input_precision(one_body: OneBody, interaction: Array, mesh: Array | None) -> float:
    """Return the energy within which two states count as degenerate, because the input does not tell them apart.

    Closed forms are taken as exact. Input for a Matsubara mesh has been through files and k sums, and is trusted to six
    digits of its largest energy.
    """
    of_interaction = _ROUNDED_TERMS * _rounding_error(interaction)
    if mesh is None:
        return of_interaction
    levels = hermitian_part(one_body.values[-1])
    scale = max(largest(interaction), largest(levels))
    last_digit = 10.0**-_DIGITS * scale
    unseen_on_the_mesh = _UNSEEN * np.min(mesh) / np.pi
    return max(of_interaction, min(last_digit, unseen_on_the_mesh))
