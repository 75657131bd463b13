"""The bath's natural orbitals: the eigenvectors of its one-body density matrix.

In them most bath modes are almost full or almost empty, so few determinants hold the ground state.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.selected_ci.determinants import density_of
from triqs_vca.engines.selected_ci.hamiltonian import Hamiltonian, Model, bit_masks
from triqs_vca.engines.selected_ci.states import States
from triqs_vca.numerics.linalg import Array, dagger, largest, symmetric_root

_SWEEPS = 30
"""Averaging over one symmetry after another, this many times, approaches the average over their group."""

_INERT = 0.1
"""An orbital whose occupation is this near to zero or one counts as empty or full."""


def free_density(model: Model, hybridization: float) -> Array:
    """Return the density matrix of free electrons, if the impurity had its levels at zero and this share of its V."""
    size, one_body = model.size, model.reference.one_body.copy()
    one_body[:size] *= hybridization
    one_body[:, :size] *= hybridization
    one_body[:size, :size] = 0
    energies, states = np.linalg.eigh(one_body)
    return states * expit(-energies / model.margin) @ dagger(states)


def _orthogonal_eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a complex symmetric matrix by falling real part, and eigenvectors with O^T O = 1."""
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(-values.real)
    vectors = (vectors / np.sqrt(np.sum(vectors**2, axis=0)))[:, order]
    return values[order], vectors @ np.linalg.inv(symmetric_root(vectors.T @ vectors))


def _fullest_first(model: Model, density: Array, bath: Array) -> Array:
    """Return the natural orbitals of some `bath` modes.

    Those of a complex bath are orthogonal, not unitary, and can make H so far from normal that truncation breeds false
    states. Among the full and among the empty ones, only a real rotation of H's own eigenvectors is therefore allowed.
    """
    if model.is_hermitian or not len(density):
        return np.linalg.eigh(density)[1][:, ::-1]
    occupations, vectors = _orthogonal_eigenvectors(density)
    levels = model.one_body[np.ix_(bath, bath)]
    for group in (occupations.real > 0.5 - _INERT, occupations.real < _INERT - 0.5):
        if group.sum() > 1:
            own = vectors[:, group]
            own = own @ _orthogonal_eigenvectors(own.T @ levels @ own)[1]
            vectors[:, group] = own @ np.linalg.eigh((own.T @ density @ own).real)[1][:, ::-1]
    return vectors


def _eigenvectors(model: Model, density: Array, like: Array) -> Array:
    """Return each species' natural orbitals, with phases as in `like`. Species that are alike share theirs."""
    members, orbitals = model.charges.members, np.eye(model.n_modes, dtype=model.dtype)
    blocks = [model.reference.one_body[np.ix_(modes, modes)] for modes in members]
    for own, bath in zip(blocks, model.baths):
        alike = [
            density[np.ix_(other, other)]
            for block, other in zip(blocks, model.baths)
            if len(other) == len(bath) and block.shape == own.shape and largest(block - own) <= model.margin
        ]
        place = np.ix_(bath, bath)
        vectors = _fullest_first(model, np.mean(alike, axis=0), bath)
        overlaps = np.sum(model.bra(vectors) * like[place], axis=0)
        overlaps = overlaps if model.is_hermitian else overlaps.real + 0j
        orbitals[place] = vectors * np.divide(overlaps, np.abs(overlaps), np.ones_like(overlaps), where=overlaps != 0)
    return orbitals


def first_orbitals(model: Model) -> Hamiltonian:
    """Return the Hamiltonian in the natural orbitals of a resonance that the interaction has narrowed."""
    return Hamiltonian(model, _eigenvectors(model, free_density(model, 0.5), np.ones((model.n_modes,) * 2)))


def vectors_of(multiplet: Sequence[States]) -> list[tuple[Array, Array]]:
    """Return the determinants and amplitudes of each state."""
    return [(states.space, vector) for states in multiplet for vector in states.vectors]


def weighted_vectors(multiplet: Sequence[States], ensemble: Ensemble) -> list[tuple[Array, Array]]:
    """Return the same, with each vector scaled so that its squared norm is its weight."""
    return [(space, factor * vector) for (space, vector), factor in zip(vectors_of(multiplet), ensemble.amplitudes)]


def _mean_density(model: Model, states: Sequence[tuple[Array, Array]], links: Array) -> Array:
    """Return <c+_i c_j> with j as the row, where links[j, i] is true. Each vector counts with its squared norm."""
    total, norms = np.zeros(links.shape, model.dtype), [np.vdot(vector, vector).real for _, vector in states]
    for (space, vector), norm in zip(states, norms):
        if norm:
            bra = np.ascontiguousarray(model.bra(vector))
            total += density_of(space, bra, vector, bit_masks(links)) * (norm / (bra @ vector))
    return total / sum(norms)


def impurity_density(model: Model, multiplet: Sequence[States], ensemble: Ensemble) -> Array:
    """Return the impurity's one-body density matrix in an ensemble of states."""
    links = np.zeros((model.n_modes, model.n_modes), bool)
    for block in model.charges.blocks(model.size):
        links[np.ix_(block, block)] = True
    return _mean_density(model, weighted_vectors(multiplet, ensemble), links)[: model.size, : model.size]


def natural_orbitals(hamiltonian: Hamiltonian, states: Sequence[tuple[Array, Array]]) -> Hamiltonian:
    """Return the Hamiltonian in the natural orbitals of some vectors and their images under the symmetries.

    Each is given as its determinants and amplitudes, and counts with its squared norm.
    """
    model, before = hamiltonian.model, hamiltonian.orbitals
    species = np.where(np.arange(model.n_modes) < model.size, np.nan, model.charges.species)
    density = before @ _mean_density(model, states, species[:, None] == species) @ model.bra(before).T
    excess = density - np.eye(model.n_modes) / 2
    for _ in range(_SWEEPS):
        for symmetry, matrix in model.transformations.items():
            excess = (excess + matrix @ (-excess.conj() if symmetry.particle_hole else excess) @ dagger(matrix)) / 2
    return Hamiltonian(model, _eigenvectors(model, excess, before))
