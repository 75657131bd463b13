"""Operators on the impurity's own Fock space, as sparse matrices.

Basis state s has mode a occupied if bit a of s is set, and is c+_a c+_b ... |0> with a < b < ...
An operator on mode a therefore gets a minus sign for each occupied mode below a.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from triqs_vca.model.symmetry import Symmetry
from triqs_vca.model.terms import Monomial, Terms, terms_of
from triqs_vca.numerics.linalg import Array, group_average

FockMatrix = Any
"""A SciPy sparse array of shape (2^n, 2^n)."""


def occupations(size: int) -> Array:
    """Return a row of zeros and ones for each basis state of `size` modes."""
    states = np.arange(2**size)
    return (states[:, None] >> np.arange(size)) & 1


def _parities(size: int) -> Array:
    """Return (-1)^N for each basis state of `size` modes, where N is its number of particles."""
    particles = occupations(size).sum(axis=1)
    return 1 - 2 * (particles % 2)


def _action_of(monomial: Monomial, parity: Array) -> tuple[Array, Array, Array]:
    """Return (source, target, sign), with monomial |source> = sign |target>, for the states that it does not destroy.

    `parity` is (-1)^N for each basis state.
    """
    source = np.arange(len(parity))
    target = source
    sign = np.ones(len(parity))
    for code in reversed(monomial):
        bit = 1 << (abs(code) - 1)
        is_empty = (target & bit) == 0
        survives = is_empty if code > 0 else ~is_empty
        source = source[survives]
        target = target[survives] ^ bit
        modes_below = target & (bit - 1)
        sign = sign[survives] * parity[modes_below]
    return source, target, sign


def from_elements(rows: Array, columns: Array, values: Array, dimension: int) -> FockMatrix:
    """Return the sum of single elements. For a small matrix, SciPy's own way there takes three times as long."""
    order = rows.argsort(kind="stable")
    row_starts = rows[order].searchsorted(np.arange(dimension + 1))
    matrix = sparse.csr_array((values[order], columns[order], row_starts), (dimension, dimension))
    matrix.sum_duplicates()
    return matrix


def fock_matrix(operator: Terms, size: int) -> FockMatrix:
    """Return the matrix of an operator on `size` modes."""
    parity = _parities(size)
    # The empty arrays serve an operator without terms.
    rows = [np.zeros(0, int)]
    columns = [np.zeros(0, int)]
    values = [np.zeros(0)]
    for monomial, coefficient in zip(operator.monomials, operator.coefficients):
        source, target, sign = _action_of(monomial, parity)
        rows.append(target)
        columns.append(source)
        values.append(sign * coefficient)
    return from_elements(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), 2**size)


def mean(density_matrix: FockMatrix, operator: FockMatrix) -> complex:
    """Return the expectation value tr(rho O) of the operator O in the density matrix rho."""
    return complex(density_matrix.multiply(operator.T).sum())


def one_body_density(density_matrix: FockMatrix) -> Array:
    """Return the matrix <c+_b c_a> = tr(c+_b c_a rho), with a as the row."""
    size = density_matrix.shape[0].bit_length() - 1
    annihilators = [fock_matrix(terms_of(unit, creators=0), size) for unit in np.eye(size)]
    rows = []
    for c_a in annihilators:
        c_a_rho = c_a @ density_matrix
        # c_b is real, so tr(c+_b X) is the sum of the elementwise product of c_b and X.
        rows.append([c_b.multiply(c_a_rho).sum() for c_b in annihilators])
    return np.array(rows)


def symmetry_matrix(symmetry: Symmetry) -> FockMatrix:
    """Return the real unitary matrix by which a symmetry acts on the Fock space.

    It replaces each creator in a basis state c+_a c+_b ... |0> by its image. Under particle-hole exchange the images
    are annihilators, and the image of the vacuum is the full state.
    """
    size = len(symmetry.image)
    n_states = 2**size
    occupied = occupations(size) == 1
    parity = _parities(size)
    image_of_vacuum = n_states - 1 if symmetry.particle_hole else 0
    target = np.full(n_states, image_of_vacuum)
    sign = np.ones(n_states)
    for mode in reversed(range(size)):
        bit = 1 << int(symmetry.image[mode])
        has_mode = occupied[:, mode]
        modes_below = target[has_mode] & (bit - 1)
        sign[has_mode] *= symmetry.signs[mode] * parity[modes_below]
        target[has_mode] ^= bit
    return from_elements(target, np.arange(n_states), sign, n_states)


def symmetrised_state(density_matrix: FockMatrix, symmetries: Sequence[Symmetry]) -> FockMatrix:
    """Average a density matrix over symmetries that truncation has slightly broken."""
    unitaries = [symmetry_matrix(symmetry) for symmetry in symmetries]
    return group_average(density_matrix, unitaries, lambda rho, U: U @ rho @ U.T)
