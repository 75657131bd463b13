"""The sum of poles that passes through exact values of a causal function: Nevanlinna and Pick's interpolation.

Any causal F(z) is B^dagger (z - H)^-1 B for some Hermitian H. Projected on the vectors x_i = (z_i - H)^-1 B, it keeps
its values at the z_i. The overlaps of these vectors, and H between them, follow from the values alone:

    x_i^dagger x_j = (F_i^dagger - F_j) / (z_j - z_i*),
    x_i^dagger H x_j = (z_i* F_i^dagger - z_j F_j) / (z_j - z_i*),    B^dagger x_j = F_j.

The first is Pick's matrix. It is positive only if the values are causal to the last digits, so they must have no noise.
"""

import numpy as np

from triqs_vca.numerics.linalg import Array, Samples, dagger, hermitian_part
from triqs_vca.numerics.poles import Poles

_ROUND_OFF = 1e-11
"""A direction in which Pick's matrix, scaled to a diagonal of one, is smaller than this is round-off."""


def _divided_differences(z: Array, values: Samples) -> Array:
    """Return the matrix whose block (i, j) is (values_i^dagger - values_j) / (z_j - z_i*)."""
    denominators = z - z.conj()[:, None]
    blocks = (dagger(values)[:, None] - values) / denominators[:, :, None, None]
    dimension = len(z) * values.shape[-1]
    return hermitian_part(blocks.transpose(0, 2, 1, 3).reshape(dimension, dimension))


def poles_through(z: Array, values: Samples, precision: Array) -> Poles:
    """Return poles that take these values at the points z of the upper half plane.

    The function must vanish at infinity. `precision` is the absolute round-off of its value at each point.
    """
    size = values.shape[-1]
    overlaps = _divided_differences(z, values)
    energies_between = _divided_differences(z, z[:, None, None] * values)

    noise = np.repeat(precision / z.imag, size)
    norms = np.sqrt(np.diag(overlaps).real.clip(0) + noise / _ROUND_OFF)
    squares, directions = np.linalg.eigh(overlaps / np.outer(norms, norms))
    kept = squares > _ROUND_OFF * len(z)
    orthonormal = directions[:, kept] / np.sqrt(squares[kept]) / norms[:, None]

    energies, states = np.linalg.eigh(dagger(orthonormal) @ energies_between @ orthonormal)
    return Poles(energies, np.hstack(list(values)) @ orthonormal @ states)
