"""The impurity's many-body density matrix in the caller's basis, consistent with the solution's occupations."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from triqs_vca.model.fock import FockMatrix, fock_matrix, occupations
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import ROUND_OFF, Array, dagger, hermitian_basis, largest

_MATCHED = 1e-9
"""Means that agree this well need no further correction."""

_ROUNDS = 8

_RIGID = 1e-8
"""An operator with a smaller variance, relative to the largest, is sharp in this state and cannot be moved."""

_LONGEST_STEP = 1.0


class PartState(NamedTuple):
    """The density matrix of one independent part, and its modes in the caller's basis, as columns."""

    basis: Array
    density_matrix: FockMatrix


def _two_mode_rotation(a: int, b: int, u: Array, size: int) -> FockMatrix:
    """Return the many-body form of the 2 x 2 unitary u on modes a and b."""
    n_a, n_b = (a + 1, -a - 1), (b + 1, -b - 1)
    monomials = ((), n_a, n_b, (a + 1, -b - 1), (b + 1, -a - 1), n_a + n_b)
    both = np.linalg.det(u) - u[0, 0] - u[1, 1] + 1
    return fock_matrix(Terms(monomials, np.array([1, u[0, 0] - 1, u[1, 1] - 1, u[0, 1], u[1, 0], both])), size)


def _in_callers_basis(parts: Sequence[PartState]) -> FockMatrix:
    """Join the parts and rotate them, by the Givens rotations that make up their basis."""
    rho = sparse.csr_array(reduce(lambda low, high: sparse.kron(high, low), [part.density_matrix for part in parts]))
    rest = np.hstack([part.basis for part in parts]).astype(complex)
    size, rotations = len(rest), []
    for a in range(size):
        for b in (b for b in range(a + 1, size) if abs(rest[b, a]) > ROUND_OFF):
            x, y = rest[[a, b], a] / np.hypot(abs(rest[a, a]), abs(rest[b, a]))
            rotations.append((a, b, np.array([[x, -y.conjugate()], [y, x.conjugate()]])))
            rest[[a, b]] = dagger(rotations[-1][2]) @ rest[[a, b]]
    phases = sparse.csr_array(sparse.diags(np.prod(np.diag(rest) ** occupations(size), axis=1)))
    for U in (phases, *(_two_mode_rotation(a, b, u, size) for a, b, u in reversed(rotations))):
        rho = U @ rho @ U.conj().T
        rho.eliminate_zeros()
    return rho


def _flattened(matrices: Sequence[FockMatrix]) -> FockMatrix:
    return sparse.csr_array(sparse.vstack([sparse.coo_array(matrix).reshape(1, -1) for matrix in matrices]))


def many_body_state(parts: Sequence[PartState], density: Array, pairs: Array, double_occupancy: Array) -> FockMatrix:
    """Return the density matrix with the given <c+_b c_a> and double occupancies.

    The cluster's own lacks what the embedding adds to those. It becomes (1 + X) rho (1 + X), which stays positive, with
    X the combination of the same operators that mends them.
    """
    rho, size = _in_callers_basis(parts), len(density)
    generators = hermitian_basis(size, real=not largest(density.imag) > _MATCHED)
    one_body = [terms_of(generator, 1) for generator in generators]
    two_body = [Terms(((a + 1, -a - 1, b + 1, -b - 1),), np.ones(1)) for a, b in pairs.tolist()]
    operators = [fock_matrix(terms, size) for terms in (Terms(((),), np.ones(1)), *one_body, *two_body)]
    wanted = np.r_[1, np.einsum("kab,ba->k", generators, density).real, double_occupancy]
    used, best = None, (np.inf, rho)
    for _ in range(_ROUNDS):
        miss = wanted - [operator.multiply(rho.T).sum().real for operator in operators]
        best = min(best, (largest(miss), rho), key=lambda entry: entry[0])
        if largest(miss) < _MATCHED:
            break
        used = used or [
            k for k, operator in enumerate(operators) if abs(operator.multiply(rho.T)).sum() or abs(miss[k]) > _MATCHED
        ]
        own = [operators[k] for k in used]
        left, right = _flattened(own).conj(), _flattened([operator @ rho for operator in own])
        columns = np.union1d(left.indices, right.indices)
        left, right = (
            sparse.csr_array((m.data, columns.searchsorted(m.indices), m.indptr), (len(own), len(columns)))
            for m in (left, right)
        )
        x = np.linalg.lstsq(2 * (left @ right.T).toarray().real, miss[used], rcond=_RIGID)[0]
        factor = operators[0] + sum(
            weight * operator for weight, operator in zip(x / max(1, largest(x) / _LONGEST_STEP), own)
        )
        rho = factor @ rho @ factor
        rho = rho / rho.trace().real
    return sparse.csr_array(best[1] if largest(best[1].data.imag) > ROUND_OFF else best[1].real)
