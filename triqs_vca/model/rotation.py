"""The one-body basis in which a problem is cheapest, whichever basis it was given in."""

from collections.abc import Sequence

import numpy as np

from triqs_vca.bath.input.channels import find_channels
from triqs_vca.model.one_body import OneBody
from triqs_vca.model.symmetry import half_filled_hartree
from triqs_vca.model.terms import pairs_by_interaction
from triqs_vca.numerics.linalg import (
    Array,
    Samples,
    chop,
    dagger,
    damping,
    echelon_basis,
    hermitian_basis,
    hermitian_part,
    hermitian_rows,
    largest,
    real_rows,
)

ROTATION_ERROR = 1e-9
"""The error that a change of basis leaves in the interaction, relative to its size."""

_CLEAR_PHASE = 1e-4
"""An element above this share of the largest has a phase that is known to much better than `ROTATION_ERROR`."""

_COMMUTES = 1e-13
"""An operator X is conserved if |[X, H]|^2 is below this share of its largest value: the round-off of eigenvalues."""

_TESTED_FREQUENCIES = 4
"""A conserved operator must commute with h + Delta at about so many frequencies, spread over all samples."""

_TWO_ORBITALS = 4
"""The number of modes in two orbitals."""


def rotated(tensor: Array, basis: Array) -> Array:
    """Return U'_ijkl = sum R*_ai R*_bj U_abcd R_ck R_dl: a two-body tensor for the modes that are the columns of R."""
    result = tensor
    for factor in (basis.conj(), basis.conj(), basis, basis):
        result = np.tensordot(result, factor, (0, 0))  # The first index is contracted, and the new one comes last.
    return chop(result, ROTATION_ERROR * largest(tensor))


def _commutator(X: Array, one_body: Samples, interaction: Array) -> Array:
    """Return the commutators of sum X_ab c+_a c_b with H_int and with h + Delta, as one real vector. X is Hermitian."""
    on_first_creator = np.tensordot(X, interaction, 1)
    on_creators = on_first_creator - on_first_creator.transpose(1, 0, 2, 3)
    on_annihilators = on_creators.transpose(2, 3, 0, 1).conj()
    with_interaction = on_creators - on_annihilators
    with_one_body = X @ one_body - one_body @ X
    return real_rows(np.r_[with_interaction.ravel(), with_one_body.ravel()])


def _conserved_operator(one_body: OneBody, interaction: Array) -> Array:
    """Return the conserved one-body operator nearest to the orbital index, such as J_z with spin-orbit coupling.

    The conserved operators are the null space of X -> [X, H]. The matrix diag(0, 1, 2, ...) is projected on it.
    """
    size = len(interaction)
    stride = len(one_body.values) // _TESTED_FREQUENCIES
    values = one_body.values[::stride]
    generators = hermitian_basis(size, real=False)
    commutators = [_commutator(X, values, interaction) for X in generators]

    squared_norms, combinations = np.linalg.eigh(np.inner(commutators, commutators))
    commutes = squared_norms < _COMMUTES * squared_norms[-1]
    conserved = np.tensordot(combinations[:, commutes].T, generators, 1)
    overlaps_with_index = np.einsum("kaa,a->k", conserved, np.arange(size)).real
    return np.tensordot(overlaps_with_index, conserved, 1)


def _links_to_bathless_orbitals(one_body: OneBody) -> list[Array]:
    """Return t t^dagger in a list, where t is the hopping from the orbitals without a bath to those with one.

    The list is empty if there is no such hopping. Among equal channels the matrix singles out the combination that hops
    to those orbitals, such as the even one of a chain's two ends. That one needs a different number of bath levels than
    the others to close the cluster's shell.
    """
    rates, orbitals = np.linalg.eigh(damping(one_body.values).mean(axis=0))
    has_bath = rates > one_body.tolerance.mean()
    coupled = orbitals[:, has_bath]
    bathless = orbitals[:, ~has_bath]
    levels = hermitian_part(one_body.values[-1])
    hopping = coupled @ dagger(coupled) @ levels @ bathless
    if largest(hopping) > one_body.tolerance[-1]:
        return [hopping @ dagger(hopping)]
    return []


def _phase_equations(tensors: Array, signs: Sequence[int]) -> Array:
    """Return the linear equations for the modes' phases theta that make a stack of tensors real.

    An element T_ab... with a clear phase asks for signs[0] theta_a + signs[1] theta_b + ... = arg T_ab..., up to a
    multiple of pi. It is read from the tensor in which it is largest. Each row of the result holds the integer
    coefficients of the theta, and last the right-hand side.
    """
    where_largest = np.abs(tensors).argmax(axis=0)
    elements = np.take_along_axis(tensors, where_largest[None], 0)[0]
    indices = np.argwhere(np.abs(elements) > _CLEAR_PHASE * largest(tensors))
    unit = np.eye(tensors.shape[-1])
    coefficients = np.einsum("kia,i->ka", unit[indices], signs)
    arguments = np.angle(elements[tuple(indices.T)])
    return np.c_[coefficients, arguments]


def _solve_for_angles(equations: Array, size: int) -> Array:
    """Solve rows of `_phase_equations` by Euclid's algorithm and back substitution. Angles that are free stay zero.

    Only integer combinations of the equations are formed, because each holds just up to a multiple of pi.
    """
    angles = np.zeros(size)
    for equation in reversed(echelon_basis(equations, size)):
        coefficients = equation[:-1]
        right_side = equation[-1]
        pivot = np.flatnonzero(equation)[0]
        angles[pivot] = (right_side - coefficients @ angles) / equation[pivot]
    return angles


def _real_phases(one_body: Samples, interaction: Array) -> Array:
    """Return a phase factor for each mode that makes a complex problem real, or else ones.

    Real numbers halve the work.
    """
    size = len(interaction)
    matrices = hermitian_rows(one_body)  # These are real if the levels and the bath's couplings are.
    clean_matrices = chop(matrices, ROTATION_ERROR * largest(matrices))
    clean_interaction = chop(interaction[None], ROTATION_ERROR * largest(interaction))
    if not np.iscomplexobj(clean_matrices) and not np.iscomplexobj(clean_interaction):
        return np.ones(size)

    one_body_equations = _phase_equations(clean_matrices, [1, -1])
    two_body_equations = _phase_equations(clean_interaction, [1, 1, -1, -1])
    angles = _solve_for_angles(np.vstack([one_body_equations, two_body_equations]), size)
    phases = np.exp(1j * angles)

    # The equations may contradict each other, and then no phases will do.
    rephased_matrices = phases.conj()[:, None] * matrices * phases
    if largest(rephased_matrices.imag) > ROTATION_ERROR * largest(matrices):
        return np.ones(size)
    if np.iscomplexobj(rotated(interaction, np.diag(phases))):
        return np.ones(size)
    return phases


def adapted_basis(one_body: OneBody, interaction: Array) -> tuple[Array, list[Array]]:
    """Return the basis that splits the bath into the smallest channels, as columns, and the modes of each channel.

    If that takes a rotation, the freedom within degenerate channels is used to keep a quantum number.
    The modes' phases make the problem real if they can.
    """
    # Where the bath leaves the basis open, it is chosen to diagonalise these matrices, one after another.
    interaction_squared = np.einsum("abcd,ebcd->ae", interaction, interaction.conj())
    preferences = [half_filled_hartree(interaction), interaction_squared]
    preferences += _links_to_bathless_orbitals(one_body)
    basis, channels = find_channels(one_body.values, one_body.tolerance, preferences)

    mixes_orbitals = np.count_nonzero(basis) > len(basis)
    if mixes_orbitals:
        preferences.append(_conserved_operator(one_body, interaction))
        basis, channels = find_channels(one_body.values, one_body.tolerance, preferences)

    phases = _real_phases(dagger(basis) @ one_body.values @ basis, rotated(interaction, basis))
    return basis * phases, channels


def with_angular_momentum(basis: Array, one_body: OneBody, interaction: Array) -> Array:
    """Return the `basis` of two orbitals turned to (c_1 +- i c_2) / sqrt(2), if that gains a quantum number.

    Kanamori's pair hopping leaves two equivalent orbitals only the parities of their particle numbers. But it commutes
    with the rotation of one into the other, whose eigenstates keep both numbers. That halves the sectors.
    """
    if len(basis) != _TWO_ORBITALS:
        return basis
    tensor = rotated(interaction, basis)
    values = dagger(basis) @ one_body.values @ basis

    def is_conserved(operator: Array) -> bool:
        with_one_body = np.abs(operator @ values - values @ operator).max(axis=(1, 2))
        with_interaction = largest(_commutator(operator, values[:0], tensor))
        return all(with_one_body <= one_body.tolerance) and with_interaction <= ROTATION_ERROR * largest(tensor)

    # The modes of each orbital, as a column for each spin.
    first, second = (np.eye(len(basis))[:, orbital] for orbital in pairs_by_interaction(tensor))
    number_in_first = first @ first.T
    angular_momentum = 1j * (second @ first.T - first @ second.T)
    if is_conserved(number_in_first) or not is_conserved(angular_momentum):
        return basis
    turned = (first + 1j * second) @ first.T + (first - 1j * second) @ second.T
    return basis @ turned / np.sqrt(2)
