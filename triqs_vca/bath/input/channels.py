"""The basis in which a matrix hybridization falls apart into the smallest independent channels."""

from collections.abc import Sequence

import numpy as np
import scipy  # Its parts load when they are used.
from scipy.linalg import polar

from triqs_vca.numerics.linalg import Array, Samples, chop, connected_groups, dagger, hermitian_basis, hermitian_rows

_DISTINCT = 1e-6
"""Eigenvalues closer than this, relative to their matrix, leave the choice of vectors to the next matrix."""


def _commuting_part(preferred: Array, generators: Array) -> Array:
    """Project a matrix on those that commute with all generators, whose errors are of size one."""
    basis = hermitian_basis(len(preferred), real=False)
    commutators = (generators[None] @ basis[:, None] - basis[:, None] @ generators[None]).reshape(len(basis), -1)
    left, singular, _ = np.linalg.svd(np.hstack([commutators.real, commutators.imag]), full_matrices=False)
    null = np.tensordot(left[:, singular <= np.sqrt(len(generators))].T, basis, 1)
    return np.tensordot(np.einsum("kab,ba->k", null, preferred).real, null, 1)


def _split(space: Array, generators: Array, preferences: Sequence[Array], resolution: Sequence[float]) -> list[Array]:
    if space.shape[1] == 1 or not preferences:
        return [space]
    values, vectors = np.linalg.eigh(
        _commuting_part(dagger(space) @ preferences[0] @ space, dagger(space) @ generators @ space)
    )
    threshold = max(_DISTINCT * np.linalg.norm(preferences[0]), resolution[0])
    parts = np.split(space @ vectors, np.flatnonzero(np.diff(values) > threshold) + 1, axis=1)
    return [piece for part in parts for piece in _split(part, generators, preferences[1:], resolution[1:])]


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
    generators = hermitian_rows((samples - samples[-1]) / (tolerance + tolerance[-1])[:, None, None])
    constant = hermitian_rows(samples[-1:])[0]
    generic = np.cos(np.arange(size * size) ** 2).reshape(size, size)  # Any matrix without symmetry will do.
    choices = [constant, *preferences, np.diag(np.arange(size)), generic + generic.T, 1j * (generic - generic.T)]
    resolution = [tolerance[-1]] + [0.0] * (len(choices) - 1)
    linked = (np.abs(generators) > 1).any(axis=0) | (np.abs(constant) > tolerance[-1])
    for matrix in preferences:
        linked |= np.abs(matrix) > _DISTINCT * np.linalg.norm(matrix)
    groups = connected_groups(linked)
    spaces = [space for group in groups for space in _split(np.eye(size)[:, group], generators, choices, resolution)]
    if len(spaces) == len(groups):  # The caller's basis shows the channels already.
        return np.eye(size), groups
    owner = np.repeat(np.arange(len(spaces)), [space.shape[1] for space in spaces])
    overlap = np.array([np.sum(np.abs(spaces[k]) ** 2, axis=1) for k in owner])
    owner = owner[scipy.optimize.linear_sum_assignment(overlap.T.round(6), maximize=True)[1]]
    basis = np.zeros((size, size), complex)
    for k, space in enumerate(spaces):
        basis[:, owner == k] = space @ polar(dagger(space[owner == k]))[0]
    return chop(basis, 1e-14), connected_groups(owner[:, None] == owner)
