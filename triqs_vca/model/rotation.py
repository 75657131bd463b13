"""The one-body basis in which a problem is cheapest, whichever basis it was given in."""

import numpy as np

from triqs_vca.bath.input.channels import find_channels
from triqs_vca.model.one_body import OneBody
from triqs_vca.model.symmetry import half_filled_hartree
from triqs_vca.numerics.linalg import (
    Array,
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
"""What a change of basis leaves in the interaction, relative to its size."""

_CLEAR_PHASE = 1e-4
"""An element above this share of the largest has a phase that is known to much better than `ROTATION_ERROR`."""


def rotated(tensor: Array, basis: Array) -> Array:
    """Return U'_ijkl = sum R*_ai R*_bj U_abcd R_ck R_dl: a two-body tensor for the modes that are the columns R."""
    result = tensor
    for factor in (basis.conj(), basis.conj(), basis, basis):
        result = np.tensordot(result, factor, (0, 0))
    return chop(result, ROTATION_ERROR * largest(tensor))


def _conserved_operator(one_body: OneBody, interaction: Array) -> Array:
    """Return the conserved one-body operator nearest to the orbital index, such as J_z with spin-orbit coupling."""
    size, values = len(interaction), one_body.values[:: len(one_body.values) // 4]
    generators, changes = hermitian_basis(size, real=False), []
    for X in generators:
        half = np.tensordot(X, interaction, 1)
        half = half - half.transpose(1, 0, 2, 3)
        two_body = half - half.transpose(2, 3, 0, 1).conj()
        changes.append(real_rows(np.r_[two_body.ravel(), (X @ values - values @ X).ravel()]))
    squares, vectors = np.linalg.eigh(np.inner(changes, changes))
    conserved = np.tensordot(vectors[:, squares < 1e-13 * squares[-1]].T, generators, 1)
    return np.tensordot(np.einsum("kaa,a->k", conserved, np.arange(size)).real, conserved, 1)


def _links_to_bathless_orbitals(one_body: OneBody) -> list[Array]:
    """Return h P h, where P projects on the orbitals without a bath, unless it is zero.

    Among equal channels it singles out the combination that hops to those orbitals, such as the even one of a chain's
    two ends. That one needs a different number of bath levels than the others to close the cluster's shell.
    """
    rates, orbitals = np.linalg.eigh(damping(one_body.values).mean(axis=0))
    bathless, coupled = (orbitals[:, (rates > one_body.tolerance.mean()) == has_bath] for has_bath in (False, True))
    hopping = coupled @ dagger(coupled) @ hermitian_part(one_body.values[-1]) @ bathless
    return [hopping @ dagger(hopping)] if largest(hopping) > one_body.tolerance[-1] else []


def _real_phases(one_body: Array, interaction: Array) -> Array:
    """Return a phase for each mode that makes a complex problem real, or else ones. Real numbers halve the work.

    Each element fixes a sum of phases up to a multiple of pi. These equations are solved by Euclid's algorithm.
    """
    size, residues = len(interaction), hermitian_rows(one_body)
    tensors = [chop(tensor, ROTATION_ERROR * largest(tensor)) for tensor in (residues, interaction[None])]
    if not any(map(np.iscomplexobj, tensors)):
        return np.ones(size)
    unit, equations = np.eye(size), []
    for tensor, signs in zip(tensors, ([1, -1], [1, 1, -1, -1])):
        strongest = np.take_along_axis(tensor, np.abs(tensor).argmax(axis=0)[None], 0)[0]
        indices = np.argwhere(np.abs(strongest) > _CLEAR_PHASE * largest(tensor))
        equations.append(np.c_[np.einsum("kia,i->ka", unit[indices], signs), np.angle(strongest[tuple(indices.T)])])
    angles = np.zeros(size)
    for pivot in reversed(echelon_basis(np.vstack(equations), size)):
        column = np.flatnonzero(pivot)[0]
        angles[column] = (pivot[-1] - pivot[:-1] @ angles) / pivot[column]
    phases = np.exp(1j * angles)
    left = largest((phases.conj()[:, None] * residues * phases).imag) > ROTATION_ERROR * largest(residues)
    return np.ones(size) if left or np.iscomplexobj(rotated(interaction, np.diag(phases))) else phases


def adapted_basis(one_body: OneBody, interaction: Array) -> tuple[Array, list[Array]]:
    """Return the basis that splits the bath into the smallest channels, and those channels.

    If that takes a rotation, the freedom within degenerate channels is used to keep a quantum number.
    The modes' phases make the problem real if they can.
    """
    preferences = [half_filled_hartree(interaction), np.einsum("abcd,ebcd->ae", interaction, interaction.conj())]
    preferences += _links_to_bathless_orbitals(one_body)
    basis, channels = find_channels(one_body.values, one_body.tolerance, preferences)
    if np.count_nonzero(basis) > len(basis):
        preferences.append(_conserved_operator(one_body, interaction))
        basis, channels = find_channels(one_body.values, one_body.tolerance, preferences)
    return basis * _real_phases(dagger(basis) @ one_body.values @ basis, rotated(interaction, basis)), channels
