"""The bath's natural orbitals: the eigenvectors of its one-body density matrix.

In them most bath modes are almost full or almost empty, so few determinants hold the ground state.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from triqs_vca.cluster.selected.determinants import density_of
from triqs_vca.cluster.selected.hamiltonian import Hamiltonian, Model, bit_masks
from triqs_vca.cluster.selected.states import States
from triqs_vca.numerics.linalg import Array, dagger, largest

_SWEEPS = 30
"""Averaging over one symmetry after another, this many times, approaches the average over their group."""


def free_density(model: Model, hybridization: float) -> Array:
    """Return the density matrix of free electrons, if the impurity had its levels at zero and this share of its V."""
    size, one_body = model.size, model.reference.one_body.copy()
    one_body[:size] *= hybridization
    one_body[:, :size] *= hybridization
    one_body[:size, :size] = 0
    energies, states = np.linalg.eigh(one_body)
    return states * expit(-energies / model.margin) @ dagger(states)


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
        vectors = np.linalg.eigh(np.mean(alike, axis=0))[1][:, ::-1]
        overlaps = np.sum(vectors.conj() * like[place], axis=0)
        orbitals[place] = vectors * np.divide(overlaps, np.abs(overlaps), np.ones_like(overlaps), where=overlaps != 0)
    return orbitals


def first_orbitals(model: Model) -> Hamiltonian:
    """Return the Hamiltonian in the natural orbitals of a resonance that the interaction has narrowed."""
    return Hamiltonian(model, _eigenvectors(model, free_density(model, 0.5), np.ones((model.n_modes,) * 2)))


def vectors_of(multiplet: Sequence[States]) -> list[tuple[Array, Array]]:
    """Return the determinants and amplitudes of each state."""
    return [(states.space, vector) for states in multiplet for vector in states.vectors]


def _mean_density(states: Sequence[tuple[Array, Array]], links: Array) -> Array:
    """Return <c+_i c_j> averaged over vectors, with j as the row, where links[j, i] is true."""
    total = np.sum([density_of(space, vector, bit_masks(links)) for space, vector in states], axis=0)
    return total / sum(np.vdot(vector, vector).real for _, vector in states)


def impurity_density(model: Model, multiplet: Sequence[States]) -> Array:
    """Return the impurity's one-body density matrix, averaged over all states."""
    links = np.zeros((model.n_modes, model.n_modes), bool)
    for block in model.charges.blocks(model.size):
        links[np.ix_(block, block)] = True
    return _mean_density(vectors_of(multiplet), links)[: model.size, : model.size]


def natural_orbitals(hamiltonian: Hamiltonian, states: Sequence[tuple[Array, Array]]) -> Hamiltonian:
    """Return the Hamiltonian in the natural orbitals of some vectors and their images under the symmetries.

    Each is given as its determinants and amplitudes, and counts with its squared norm.
    """
    model, before = hamiltonian.model, hamiltonian.orbitals
    species = np.where(np.arange(model.n_modes) < model.size, np.nan, model.charges.species)
    density = before @ _mean_density(states, species[:, None] == species) @ dagger(before)
    excess = density - np.eye(model.n_modes) / 2
    for _ in range(_SWEEPS):
        for symmetry, matrix in model.transformations.items():
            excess = (excess + matrix @ (-excess.conj() if symmetry.particle_hole else excess) @ dagger(matrix)) / 2
    return Hamiltonian(model, _eigenvectors(model, excess, before))
