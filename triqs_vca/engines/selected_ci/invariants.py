"""What symmetry implies for a reference system, whether or not it is a permutation of the modes.

A truncated space breaks symmetries slightly. The matrices that respect all of them are therefore found beforehand,
without naming the group: they are what Feynman diagrams can build from the levels, the bath and the interaction.
Sigma is one of them. So a few of its blocks give the rest, and the result is exactly symmetric.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Charges
from triqs_vca.numerics.linalg import (
    ROUND_OFF,
    Array,
    connected_groups,
    dagger,
    hermitian_part,
    hermitian_rows,
    largest,
)
from triqs_vca.numerics.poles import Poles

RESOLUTION = 1e-6
"""A symmetry that holds to this share of the energy scale is taken as exact. Truncation hides smaller splittings."""

_PROBES = np.geomspace(1e-4, 1, 9)
"""The imaginary frequencies at which the bath is read, in units of the energy scale."""


def _one_body_matrices(reference: Reference) -> Array:
    """Return Hermitian matrices of size one or less, whose symmetries are those of the levels and the bath."""
    rows = reference.bath(1j * reference.scale * _PROBES)
    rows = hermitian_rows(rows / np.maximum(np.abs(rows).max(axis=(1, 2), keepdims=True), np.finfo(float).tiny))
    shrink = RESOLUTION / max(RESOLUTION * reference.scale, reference.atom.precision)
    matrices = np.concatenate([[np.eye(reference.size), reference.levels * shrink], rows])
    return matrices if np.iscomplexobj(reference.one_body) else matrices.real


def _diagrams(U: Array, lines: Sequence[Array]) -> Iterator[Array]:
    """Yield the skeleton diagrams of Sigma up to third order, for five matrices as their propagators."""
    A, B, C, D, E = lines
    size = len(U)

    def dressed(first: Array, second: Array) -> Array:
        return np.tensordot(np.tensordot(U, first, (2, 0)), second, (2, 0))

    def crossed(tensor: Array) -> Array:
        return tensor.transpose(0, 2, 3, 1).reshape(size**2, -1)

    second = np.tensordot(dressed(A, B), U, 2)
    particle_particle = np.tensordot(dressed(C, D), second, 2)
    bubble = np.kron(C, D.T)
    particle_hole = (crossed(U) @ np.kron(A, B.T) @ crossed(U) @ bubble @ crossed(U)).reshape(U.shape)
    for vertex in (U, second, particle_particle, particle_hole.transpose(0, 3, 1, 2)):
        yield np.einsum("abcd,db->ac", vertex, E)


class Invariants:
    """The real vector space of Hermitian impurity matrices that every symmetry keeps.

    Attributes:
        basis: An orthonormal basis, of shape (dimension, size, size).
        groups: The sets of modes outside which all of these matrices vanish.
    """

    def __init__(self, reference: Reference, charges: Charges) -> None:
        size, random = reference.size, np.random.default_rng(0)
        self._allowed = np.zeros((size, size), bool)
        for block in charges.blocks(size):
            self._allowed[np.ix_(block, block)] = True
        U = reference.atom.U / (largest(reference.atom.U) or 1.0)
        self.basis = np.zeros((0, size, size), np.result_type(reference.one_body, U))
        for matrix in _one_body_matrices(reference):
            self._extend(matrix)

        def generic(count: int) -> Array:
            return np.tensordot(random.normal(size=(count, len(self.basis))), self.basis, 1) / len(self.basis) ** 0.5

        quiet = 0
        while quiet < 2:  # One generic choice could be nearly special by chance.
            while self._extend(np.linalg.multi_dot(list(generic(4))), unit=True):
                pass
            grown = [self._extend(diagram, unit=True) for diagram in _diagrams(U, list(generic(5)))]
            quiet = 0 if any(grown) else quiet + 1
        species = charges.species[:size]
        linked = np.linalg.norm(self.basis, axis=0) > RESOLUTION
        self.groups = connected_groups(linked | (species[:, None] == species))

    def _extend(self, matrix: Array, unit: bool = False) -> bool:
        """Add the Hermitian part of a matrix to the space; return whether it was new."""
        rest = hermitian_part(matrix) * self._allowed / (max(largest(matrix), RESOLUTION) if unit else 1.0)
        for _ in range(2):  # The second pass removes the round-off of the first.
            rest = rest - self.project(rest)
        if new := largest(rest) > RESOLUTION:
            self.basis = np.concatenate([self.basis, [rest / np.linalg.norm(rest)]])
        return new

    def project(self, matrices: Array) -> Array:
        """Return the average of Hermitian matrices over all symmetries."""
        return np.tensordot(np.tensordot(matrices, self.basis.conj(), ((-2, -1), (1, 2))).real, self.basis, 1)

    def coverage(self, known: Sequence[Array]) -> Array:
        """Return the matrix that says which share of each set of equivalent modes lies in the `known` groups."""
        return self.project(np.diag(np.isin(np.arange(len(self._allowed)), [a for g in known for a in g]) * 1.0))

    def filled_in(self, matrices: Array, known: Sequence[Array]) -> Array:
        """Return the symmetric matrices that equal these in the `known` groups, which must cover all modes."""
        shares, directions = np.linalg.eigh(self.coverage(known))
        factor = directions / np.sqrt(shares) @ dagger(directions)
        return factor @ self.project(matrices) @ factor

    def completed(self, poles: Poles, known: Sequence[Array]) -> Poles:
        """Do the same for the residues of poles."""
        residues = self.filled_in(poles.residues, known)
        totals, parts = np.einsum("kaa->k", residues).real, []
        for group in self.groups:
            weights, vectors = np.linalg.eigh(residues[:, group[:, None], group])
            pole, column = np.nonzero(weights > ROUND_OFF * totals[:, None])
            part = Poles(poles.energies[pole], vectors[pole, :, column].T * np.sqrt(weights[pole, column]))
            parts.append(part.transformed(np.eye(poles.size)[:, group]))
        return Poles.joined(parts)


def bath_image(bath: Poles, image: Poles, tolerance: float) -> Array:
    """Return the matrix W with bath.amplitudes @ W = image.amplitudes that connects only levels of equal energy."""
    matrix = np.zeros((len(bath), len(image)), np.result_type(bath.amplitudes, image.amplitudes))
    for column, energy in enumerate(image.energies):
        if (equal := np.abs(bath.energies - energy) <= tolerance).any():
            matrix[equal, column] = np.linalg.lstsq(bath.amplitudes[:, equal], image.amplitudes[:, column], None)[0]
    return matrix


def generators(reference: Reference, charges: Charges) -> list[Array]:
    """Return the one-body matrices on all modes that commute with H, such as the total spin's S+ and S-.

    Each changes the quantum numbers by a definite amount, and has the norm one on the impurity. Those that only
    count particles are left out.
    """
    size, one_body = reference.size, _one_body_matrices(reference)
    U, unit = reference.atom.U / (largest(reference.atom.U) or 1.0), np.eye(size)
    by_charge = defaultdict(list)
    for a, b in product(range(size), repeat=2):
        by_charge[charges.sector(charges.change((a + 1, -b - 1)))].append((a, b))

    def commutator(a: int, b: int) -> Array:
        change, X = np.zeros_like(U), np.outer(unit[a], unit[b])
        change[a] += U[b]
        change[:, a] += U[:, b]
        change[:, :, b] -= U[:, :, a]
        change[:, :, :, b] -= U[:, :, :, a]
        return np.concatenate([change.ravel(), (X @ one_body - one_body @ X).ravel()])

    def null_space(gram: Array) -> Array:
        squares, vectors = np.linalg.eigh(gram)
        return vectors[:, squares < (size * RESOLUTION) ** 2]

    found = []
    for pairs in by_charge.values():
        changes = np.array([commutator(a, b) for a, b in pairs])
        gram, counting = changes.conj() @ changes.T, np.equal(*np.transpose(pairs))
        diagonal = np.eye(len(pairs))[:, counting] @ null_space(gram[np.ix_(counting, counting)])
        for vector in null_space(gram + diagonal @ dagger(diagonal)).T:
            X = np.zeros((len(reference.one_body),) * 2, vector.dtype)
            X[tuple(np.transpose(pairs))] = vector
            image = reference.bath.transformed(X[:size, :size])
            X[size:, size:] = bath_image(reference.bath, image, RESOLUTION * reference.scale)
            found.append(X / np.linalg.norm(X[:size, :size], 2))
    return found
