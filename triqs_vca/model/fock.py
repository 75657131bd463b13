"""Operators on the impurity's own Fock space, as sparse matrices.

Basis state s has mode a occupied if bit a of s is set, and is c+_a c+_b ... |0> with a < b < ...
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from triqs_vca.model.symmetry import Symmetry
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import Array, group_average

FockMatrix = Any
"""A SciPy sparse array of shape (2^n, 2^n)."""


def occupations(size: int) -> Array:
    """Return a row of zeros and ones for each basis state of `size` modes."""
    return np.arange(2**size)[:, None] >> np.arange(size) & 1


def fock_matrix(operator: Terms, size: int) -> FockMatrix:
    """Return the matrix of an operator on `size` modes."""
    parity = 1 - 2 * (occupations(size).sum(axis=1) % 2)
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for monomial, coefficient in zip(*operator):
        source = target = np.arange(2**size)
        sign = np.ones(2**size)
        for code in reversed(monomial):
            bit = 1 << (abs(code) - 1)
            allowed = (target & bit == 0) == (code > 0)
            source, target = source[allowed], target[allowed] ^ bit
            sign = sign[allowed] * parity[target & (bit - 1)]
        rows.append(target)
        columns.append(source)
        values.append(sign * coefficient)
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, shape=(2**size, 2**size))


def mean(density_matrix: FockMatrix, operator: FockMatrix) -> complex:
    """Return tr(rho O)."""
    return complex(density_matrix.multiply(operator.T).sum())


def one_body_density(density_matrix: FockMatrix) -> Array:
    """Return the matrix <c+_b c_a>, with a as the row."""
    size = density_matrix.shape[0].bit_length() - 1
    lowering = [fock_matrix(terms_of(unit, 0), size) for unit in np.eye(size)]
    lowered = [c @ density_matrix for c in lowering]
    return np.array([[c_b.multiply(image).sum() for c_b in lowering] for image in lowered])


def _symmetry_matrix(symmetry: Symmetry) -> FockMatrix:
    """Return the unitary that takes each basis state's operators to their images."""
    size = len(symmetry.image)
    filled, parity = occupations(size), 1 - 2 * (occupations(size).sum(axis=1) % 2)
    target, sign = np.full(2**size, (2**size - 1) * symmetry.particle_hole), np.ones(2**size)
    for mode in reversed(range(size)):
        bit, has = 1 << int(symmetry.image[mode]), filled[:, mode] == 1
        sign[has] *= symmetry.signs[mode] * parity[target[has] & (bit - 1)]
        target[has] ^= bit
    return sparse.csr_array((sign, (target, np.arange(2**size))), shape=(2**size, 2**size))


def symmetrised_state(density_matrix: FockMatrix, symmetries: Sequence[Symmetry]) -> FockMatrix:
    """Average a density matrix over symmetries that truncation has slightly broken."""
    return group_average(density_matrix, list(map(_symmetry_matrix, symmetries)), lambda rho, U: U @ rho @ U.T)
