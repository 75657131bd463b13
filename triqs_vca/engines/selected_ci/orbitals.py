"""The bath's natural orbitals: the eigenvectors of its one-body density matrix.

In them most bath modes are almost full or almost empty, so few determinants hold the ground state.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from triqs_vca.engines.ensemble import Ensemble
from triqs_vca.engines.selected_ci.bits import packed
from triqs_vca.engines.selected_ci.determinants import density_of
from triqs_vca.engines.selected_ci.hamiltonian import AndersonModel, Hamiltonian
from triqs_vca.engines.selected_ci.merging import SparseVector
from triqs_vca.engines.selected_ci.states import SectorStates
from triqs_vca.numerics.linalg import Array, dagger, largest, symmetric_root

_SWEEPS = 30
"""Averaging over one symmetry after another, this many times, approaches the average over their group."""

_INERT = 0.1
"""An orbital whose occupation is this near to zero or one counts as empty or full."""

_NARROWED = 0.5
"""The first orbitals are those of free electrons with this share of the hybridization V. The smaller V stands for the
narrowing of the resonance by the interaction."""


def free_density(model: AndersonModel, share_of_V: float) -> Array:
    """Return the one-body density matrix f(h) of free electrons, for a resonance at the Fermi level.

    h is the cluster's one-body matrix, with the impurity's levels at zero and its hybridization scaled by `share_of_V`.
    The Fermi function f has the margin for degeneracy as its temperature, so a level at zero is half filled.
    """
    size = model.size
    one_body = model.reference.one_body.copy()
    one_body[:size] *= share_of_V
    one_body[:, :size] *= share_of_V
    one_body[:size, :size] = 0

    energies, states = np.linalg.eigh(one_body)
    occupations = expit(-energies / model.margin)
    return (states * occupations) @ dagger(states)


def _falling_eigenvectors(matrix: Array) -> Array:
    """Return the eigenvectors of a Hermitian matrix as columns, from the largest eigenvalue to the smallest."""
    _, vectors = np.linalg.eigh(matrix)
    return vectors[:, ::-1]


def _orthogonal_eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of a complex symmetric matrix by falling real part, and eigenvectors with O^T O = 1."""
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(-values.real)
    normalised = vectors / np.sqrt(np.sum(vectors**2, axis=0))
    ordered = normalised[:, order]

    # Eigenvectors of equal eigenvalues need not have come out orthogonal.
    overlaps = ordered.T @ ordered
    return values[order], ordered @ np.linalg.inv(symmetric_root(overlaps))


def _fullest_first(model: AndersonModel, density: Array, bath: Array) -> Array:
    """Return the natural orbitals of some `bath` modes as columns, from the fullest to the emptiest.

    Those of a complex bath are orthogonal, not unitary, and can make H so far from normal that truncation breeds false
    states. Among the full and among the empty ones, only a real rotation of H's own eigenvectors is therefore allowed.

    Args:
        model: The system.
        density: The density matrix of these modes minus 1/2. For a Hermitian H the constant makes no difference.
        bath: The modes.
    """
    if model.is_hermitian or len(density) == 0:
        return _falling_eigenvectors(density)

    excess, vectors = _orthogonal_eigenvectors(density)
    is_full = excess.real > 0.5 - _INERT
    is_empty = excess.real < _INERT - 0.5
    levels = model.one_body[np.ix_(bath, bath)]
    for group in (is_full, is_empty):
        if group.sum() > 1:
            inert = vectors[:, group]
            _, to_levels = _orthogonal_eigenvectors(inert.T @ levels @ inert)
            inert = inert @ to_levels
            real_rotation = _falling_eigenvectors((inert.T @ density @ inert).real)
            vectors[:, group] = inert @ real_rotation
    return vectors


def _shared_bath_density(model: AndersonModel, density: Array, species: int) -> Array:
    """Return a species' block of the bath's density matrix, averaged over the species with the same one-body matrix."""
    one_body = model.reference.one_body
    own_modes = model.charges.members[species]
    own_block = one_body[np.ix_(own_modes, own_modes)]

    alike = []
    for modes, bath in zip(model.charges.members, model.baths):
        same_size = len(modes) == len(own_modes) and len(bath) == len(model.baths[species])
        if same_size and largest(one_body[np.ix_(modes, modes)] - own_block) <= model.margin:
            alike.append(density[np.ix_(bath, bath)])
    return np.mean(alike, axis=0)


def _with_phases_of(model: AndersonModel, vectors: Array, template: Array) -> Array:
    """Return the columns with phases that make their overlaps with the template's columns positive.

    The orbitals of a complex bath may only change their signs, since they must keep O^T O = 1.
    """
    overlaps = np.sum(model.bra(vectors) * template, axis=0)
    if not model.is_hermitian:
        overlaps = overlaps.real + 0j
    phases = np.divide(overlaps, np.abs(overlaps), out=np.ones_like(overlaps), where=overlaps != 0)
    return vectors * phases


def _orbitals_of_density(model: AndersonModel, density: Array, template: Array) -> Array:
    """Return the matrix on all modes that rotates each species' bath to its natural orbitals.

    Species that are alike share their orbitals. The phases are as in the orbitals `template`.
    """
    orbitals = np.eye(model.n_modes, dtype=model.dtype)
    for species, bath in enumerate(model.baths):
        block = np.ix_(bath, bath)
        vectors = _fullest_first(model, _shared_bath_density(model, density, species), bath)
        orbitals[block] = _with_phases_of(model, vectors, template[block])
    return orbitals


def first_orbitals(model: AndersonModel) -> Hamiltonian:
    """Return the Hamiltonian in the natural orbitals of a resonance that the interaction has narrowed."""
    density = free_density(model, _NARROWED)
    template = np.ones((model.n_modes, model.n_modes))
    return Hamiltonian(model, _orbitals_of_density(model, density, template))


def vectors_of(multiplet: Sequence[SectorStates]) -> list[SparseVector]:
    """Return the determinants and amplitudes of each state of a multiplet, sector by sector."""
    vectors = []
    for states in multiplet:
        for vector in states.vectors:
            vectors.append((states.space, vector))
    return vectors


def weighted_vectors(multiplet: Sequence[SectorStates], ensemble: Ensemble) -> list[SparseVector]:
    """Return each state of a multiplet, scaled so that its squared norm is its weight in the ensemble."""
    vectors = vectors_of(multiplet)
    return [(space, amplitude * vector) for (space, vector), amplitude in zip(vectors, ensemble.amplitudes)]


def _mean_density(model: AndersonModel, vectors: Sequence[SparseVector], wanted: Array) -> Array:
    """Return the mean of rho[j, i] = <c+_i c_j> over some vectors, each of which counts with its squared norm.

    Only the elements where `wanted` is true are computed, and the others are zero.
    """
    links = packed(model.quanta.padded(wanted, axes=2))
    weights = [np.vdot(vector, vector).real for _, vector in vectors]
    total = np.zeros(wanted.shape, model.dtype)
    for (space, vector), weight in zip(vectors, weights):
        if weight != 0:
            bra = np.ascontiguousarray(model.bra(vector))
            density = density_of(space, bra, vector, links)[: model.n_modes, : model.n_modes]
            total += density * (weight / (bra @ vector))
    return total / sum(weights)


def impurity_density(model: AndersonModel, multiplet: Sequence[SectorStates], ensemble: Ensemble) -> Array:
    """Return the impurity's one-body density matrix <c+_b c_a>, with a as the row, in an ensemble of states."""
    wanted = np.zeros((model.n_modes, model.n_modes), bool)
    for block in model.charges.blocks(model.size):
        wanted[np.ix_(block, block)] = True
    density = _mean_density(model, weighted_vectors(multiplet, ensemble), wanted)
    return density[: model.size, : model.size]


def _symmetry_average(model: AndersonModel, excess: Array) -> Array:
    """Return rho - 1/2 averaged over the symmetries. Particle-hole exchange takes it to minus its conjugate."""
    for _ in range(_SWEEPS):
        for symmetry, matrix in model.transformations.items():
            exchanged = -excess.conj() if symmetry.particle_hole else excess
            image = matrix @ exchanged @ dagger(matrix)
            excess = (excess + image) / 2
    return excess


def natural_orbitals(hamiltonian: Hamiltonian, vectors: Sequence[SparseVector]) -> Hamiltonian:
    """Return the Hamiltonian in the natural orbitals of some vectors and their images under the symmetries.

    The vectors are given in the orbitals of `hamiltonian`, and each counts with its squared norm.
    """
    model = hamiltonian.model
    old_orbitals = hamiltonian.orbitals

    species = model.charges.species
    is_bath = np.arange(model.n_modes) >= model.size
    in_same_bath = (species[:, None] == species) & is_bath[:, None] & is_bath
    in_old_orbitals = _mean_density(model, vectors, in_same_bath)

    density = old_orbitals @ in_old_orbitals @ model.bra(old_orbitals).T
    excess = _symmetry_average(model, density - np.eye(model.n_modes) / 2)
    return Hamiltonian(model, _orbitals_of_density(model, excess, old_orbitals))
