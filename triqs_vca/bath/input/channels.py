"""The basis in which a matrix hybridization falls apart into the smallest independent channels.

A Hermitian matrix that commutes with Delta(z) at all z has eigenspaces that Delta does not connect. So the channels are
found by diagonalising such matrices, one after another.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # Its parts load when they are used.
from scipy.linalg import polar

from triqs_vca.numerics.linalg import Array, Samples, chop, connected_groups, dagger, hermitian_basis, hermitian_rows

_DISTINCT = 1e-6
"""Eigenvalues closer than this, relative to their matrix, leave the choice of vectors to the next matrix."""

_OVERLAP_DIGITS = 6
"""Overlaps of channels with orbitals are rounded to this many digits, so that round-off does not break their ties."""

_BASIS_ROUND_OFF = 1e-14
"""Smaller elements of the unitary basis are set to zero, which keeps a real basis real."""


def _commuting_part(preferred: Array, generators: Array) -> Array:
    """Project a matrix on the Hermitian matrices X that commute with all generators g.

    These are the null space of the linear map X -> [g, X]. The generators are given in units of their errors, so a
    singular value counts as zero up to the square root of their number.
    """
    basis = hermitian_basis(len(preferred), real=False)
    commutators = generators[None] @ basis[:, None] - basis[:, None] @ generators[None]
    commutators = commutators.reshape(len(basis), -1)
    left, singular, _ = np.linalg.svd(np.hstack([commutators.real, commutators.imag]), full_matrices=False)
    is_null = singular <= np.sqrt(len(generators))
    commuting = np.tensordot(left[:, is_null].T, basis, 1)
    coefficients = np.einsum("kab,ba->k", commuting, preferred).real
    return np.tensordot(coefficients, commuting, 1)


def _split(space: Array, generators: Array, preferences: Sequence[Array], resolution: Sequence[float]) -> list[Array]:
    """Split a space, given by orthonormal columns, into subspaces that no generator connects.

    These are the eigenspaces of that part of the first preferred matrix which commutes with the generators. Eigenvalues
    count as equal within that matrix's `resolution`. The other `preferences` then split each eigenspace further.
    """
    if space.shape[1] == 1 or not preferences:
        return [space]
    preferred = dagger(space) @ preferences[0] @ space
    commuting = _commuting_part(preferred, dagger(space) @ generators @ space)
    eigenvalues, eigenvectors = np.linalg.eigh(commuting)

    threshold = max(_DISTINCT * np.linalg.norm(preferences[0]), resolution[0])
    boundaries = np.flatnonzero(np.diff(eigenvalues) > threshold) + 1
    subspaces = []
    for eigenspace in np.split(space @ eigenvectors, boundaries, axis=1):
        subspaces.extend(_split(eigenspace, generators, preferences[1:], resolution[1:]))
    return subspaces


def _tie_breakers(size: int) -> list[Array]:
    """Return Hermitian matrices that split what is still degenerate: first by orbital, and then in any way."""
    by_orbital = np.diag(np.arange(size))
    generic = np.cos(np.arange(size * size) ** 2).reshape(size, size)  # Any matrix without symmetry will do.
    return [by_orbital, generic + generic.T, 1j * (generic - generic.T)]


def _closest_basis(spaces: list[Array], size: int) -> tuple[Array, list[Array]]:
    """Return a unitary matrix near the identity whose columns span the `spaces`, and the columns of each space.

    Each space is assigned as many of the original orbitals as it has dimensions, so that the total overlap is largest.
    It then gets the orthonormal basis that is closest to those orbitals, by a polar decomposition.
    """
    space_of_slot = np.repeat(np.arange(len(spaces)), [space.shape[1] for space in spaces])
    overlaps = np.array([np.sum(np.abs(spaces[k]) ** 2, axis=1) for k in space_of_slot])
    _, slot_of_orbital = scipy.optimize.linear_sum_assignment(overlaps.T.round(_OVERLAP_DIGITS), maximize=True)
    space_of_orbital = space_of_slot[slot_of_orbital]

    basis = np.zeros((size, size), complex)
    for k, space in enumerate(spaces):
        own_orbitals = space_of_orbital == k
        rotation, _ = polar(dagger(space[own_orbitals]))
        basis[:, own_orbitals] = space @ rotation
    channels = connected_groups(space_of_orbital[:, None] == space_of_orbital)
    return chop(basis, _BASIS_ROUND_OFF), channels


def find_channels(samples: Samples, tolerance: Array, preferences: Sequence[Array] = ()) -> tuple[Array, list[Array]]:
    """Return a unitary R and groups of indices such that R^dagger Delta R is block diagonal in them.

    A constant in the samples is ignored, except that it chooses among equal channels; so do the
    Hermitian `preferences` after it. What is then still free stays close to the original basis.

    Args:
        samples: Values of a constant plus Delta, the last one at the highest frequency.
        tolerance: Elements up to this, at each frequency, count as zero.
        preferences: Further matrices to diagonalise as far as possible.
    """
    size = samples.shape[-1]
    # The difference from the last sample is free of the constant, and has the errors of both.
    generators = hermitian_rows((samples - samples[-1]) / (tolerance + tolerance[-1])[:, None, None])
    constant = hermitian_rows(samples[-1:])[0]

    linked = (np.abs(generators) > 1).any(axis=0)
    linked |= np.abs(constant) > tolerance[-1]
    for matrix in preferences:
        linked |= np.abs(matrix) > _DISTINCT * np.linalg.norm(matrix)
    groups = connected_groups(linked)

    choices = [constant, *preferences, *_tie_breakers(size)]
    resolution = [tolerance[-1]] + [0.0] * (len(choices) - 1)  # Only the constant has the errors of the samples.
    spaces = []
    for group in groups:
        spaces.extend(_split(np.eye(size)[:, group], generators, choices, resolution))
    if len(spaces) == len(groups):  # The caller's basis shows the channels already.
        return np.eye(size), groups
    return _closest_basis(spaces, size)
