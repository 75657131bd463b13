"""The impurity's many-body density matrix in the caller's basis, consistent with the solution's occupations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from triqs_vca.model.fock import FockMatrix, fock_matrix, occupations
from triqs_vca.model.terms import Monomial, Terms, terms_of
from triqs_vca.numerics.linalg import ROUND_OFF, Array, dagger, hermitian_basis, largest

_MATCHED = 1e-9
"""Expectation values that agree this well with the wanted ones need no further correction."""

_ROUNDS = 8
"""The most steps of Newton's method for the correction of the density matrix."""

_RIGID = 1e-8
"""An operator with a smaller variance, relative to the largest, is sharp in this state and cannot be moved."""

_LONGEST_STEP = 1.0
"""The largest coefficient of an operator in one correction 1 + X. Newton's step is linear in X, so a longer one is
scaled down to this."""


class PartState(NamedTuple):
    """The density matrix of one independent part, and its modes in the caller's basis, as columns."""

    basis: Array
    density_matrix: FockMatrix


class _GivensRotation(NamedTuple):
    """A 2 x 2 unitary u that acts on the modes a and b."""

    a: int
    b: int
    u: Array


def _number_operator(mode: int) -> Monomial:
    """Return the monomial n = c+ c of one mode."""
    return (mode + 1, -mode - 1)


def _many_body_rotation(rotation: _GivensRotation, size: int) -> FockMatrix:
    """Return the unitary by which a rotation u of the modes a and b acts on the Fock space of `size` modes.

    It leaves the empty state alone, acts as u on one electron, and multiplies the state with both by det u:

        1 + (u_aa - 1) n_a + (u_bb - 1) n_b + u_ab c+_a c_b + u_ba c+_b c_a + (det u - u_aa - u_bb + 1) n_a n_b.
    """
    a, b, u = rotation
    n_a = _number_operator(a)
    n_b = _number_operator(b)
    hop_to_a = (a + 1, -b - 1)
    hop_to_b = (b + 1, -a - 1)
    if_both = np.linalg.det(u) - u[0, 0] - u[1, 1] + 1
    monomials = ((), n_a, n_b, hop_to_a, hop_to_b, n_a + n_b)
    coefficients = np.array([1, u[0, 0] - 1, u[1, 1] - 1, u[0, 1], u[1, 0], if_both])
    return fock_matrix(Terms(monomials, coefficients), size)


def _givens_decomposition(unitary: Array) -> tuple[list[_GivensRotation], Array]:
    """Return rotations R_k of two modes each, and phases, with unitary = R_1 R_2 ... R_m diag(phases)."""
    rest = unitary.astype(complex)
    size = len(rest)
    rotations = []
    for a in range(size):
        for b in range(a + 1, size):
            if abs(rest[b, a]) > ROUND_OFF:
                length = np.hypot(abs(rest[a, a]), abs(rest[b, a]))
                cosine, sine = rest[[a, b], a] / length
                u = np.array([[cosine, -sine.conjugate()], [sine, cosine.conjugate()]])
                rest[[a, b]] = dagger(u) @ rest[[a, b]]  # This makes rest[b, a] zero.
                rotations.append(_GivensRotation(a, b, u))
    return rotations, np.diag(rest)


def _product_state(parts: Sequence[PartState]) -> FockMatrix:
    """Return the tensor product of the parts' density matrices. The first part's modes are the lowest bits."""
    rho = parts[0].density_matrix
    for part in parts[1:]:
        rho = sparse.kron(part.density_matrix, rho)
    return sparse.csr_array(rho)


def _in_callers_basis(parts: Sequence[PartState]) -> FockMatrix:
    """Join the parts' density matrices, and rotate them by the Givens rotations that make up their basis."""
    basis = np.hstack([part.basis for part in parts])
    size = len(basis)
    rotations, phases = _givens_decomposition(basis)
    phases_of_states = np.prod(phases ** occupations(size), axis=1)
    unitaries = [sparse.csr_array(sparse.diags(phases_of_states))]
    unitaries += [_many_body_rotation(rotation, size) for rotation in reversed(rotations)]

    rho = _product_state(parts)
    for U in unitaries:
        rho = U @ rho @ U.conj().T
        rho.eliminate_zeros()
    return rho


def _constraints(density: Array, pairs: Array, double_occupancy: Array) -> tuple[list[FockMatrix], Array]:
    """Return the Hermitian operators whose expectation values are prescribed, and those values.

    The operators are the identity, a basis of the one-body operators, and n_a n_b for each of the `pairs` (a, b).
    """
    size = len(density)
    is_complex = largest(density.imag) > _MATCHED
    generators = hermitian_basis(size, real=not is_complex)
    identity = Terms(((),), np.ones(1))
    one_body = [terms_of(generator, 1) for generator in generators]
    two_body = [Terms((_number_operator(a) + _number_operator(b),), np.ones(1)) for a, b in pairs.tolist()]
    operators = [fock_matrix(terms, size) for terms in (identity, *one_body, *two_body)]
    one_body_means = np.einsum("kab,ba->k", generators, density).real
    return operators, np.r_[1, one_body_means, double_occupancy]


def _relevant_operators(operators: Sequence[FockMatrix], rho: FockMatrix, misses: Array) -> list[int]:
    """Return the indices of the operators that share a nonzero element with rho, or whose mean must change."""
    relevant = []
    for k, operator in enumerate(operators):
        overlap = abs(operator.multiply(rho.T)).sum()
        if overlap or abs(misses[k]) > _MATCHED:
            relevant.append(k)
    return relevant


def _flattened(matrices: Sequence[FockMatrix]) -> FockMatrix:
    """Return a sparse array with all elements of each matrix as one row."""
    rows = [sparse.coo_array(matrix).reshape(1, -1) for matrix in matrices]
    return sparse.csr_array(sparse.vstack(rows))


def _with_columns(matrix: FockMatrix, columns: Array) -> FockMatrix:
    """Return only these sorted columns of a CSR array. They must hold all of its nonzero elements."""
    new_indices = columns.searchsorted(matrix.indices)
    return sparse.csr_array((matrix.data, new_indices, matrix.indptr), (matrix.shape[0], len(columns)))


def _jacobian(operators: Sequence[FockMatrix], rho: FockMatrix) -> Array:
    """Return d<O_k>/dx_l = 2 Re tr(O_k O_l rho), for the state (1 + X) rho (1 + X) with X = sum_l x_l O_l near zero."""
    left = _flattened(operators).conj()
    right = _flattened([operator @ rho for operator in operators])
    # Nearly all of the 4^N columns are empty, and the transpose would need an index for each.
    columns = np.union1d(left.indices, right.indices)
    traces = _with_columns(left, columns) @ _with_columns(right, columns).T
    return 2 * traces.toarray().real


def _newton_step(operators: Sequence[FockMatrix], rho: FockMatrix, misses: Array) -> FockMatrix:
    """Return the X = sum_l x_l O_l for which (1 + X) rho (1 + X) changes each <O_k> by its miss, to first order."""
    x = np.linalg.lstsq(_jacobian(operators, rho), misses, rcond=_RIGID)[0]
    x = x / max(1, largest(x) / _LONGEST_STEP)
    return sum(weight * operator for weight, operator in zip(x, operators))


def many_body_state(parts: Sequence[PartState], density: Array, pairs: Array, double_occupancy: Array) -> FockMatrix:
    """Return the density matrix with the one-body `density` <c+_b c_a>, and the given <n_a n_b> of each of the `pairs`.

    The cluster's own density matrix rho lacks what the embedding adds to those expectation values. It is replaced by

        (1 + X) rho (1 + X),  X = sum_l x_l O_l,

    which stays positive. The O_l are the operators whose means are prescribed, and Newton's method finds the x_l. If
    it does not converge, the state that came closest is returned.
    """
    rho = _in_callers_basis(parts)
    operators, wanted = _constraints(density, pairs, double_occupancy)
    identity = operators[0]
    relevant: list[int] = []
    best_rho = rho
    smallest_miss = np.inf
    for _ in range(_ROUNDS):
        means = [operator.multiply(rho.T).sum().real for operator in operators]
        misses = wanted - means
        miss = largest(misses)
        if miss < smallest_miss:
            smallest_miss = miss
            best_rho = rho
        if miss < _MATCHED:
            break
        if not relevant:
            relevant = _relevant_operators(operators, rho, misses)
        factor = identity + _newton_step([operators[k] for k in relevant], rho, misses[relevant])
        rho = factor @ rho @ factor
        rho = rho / rho.trace().real

    is_complex = largest(best_rho.data.imag) > ROUND_OFF
    return sparse.csr_array(best_rho if is_complex else best_rho.real)
