"""The cluster's Hamiltonian, with its bath rotated to any orbitals, and its matrix in a list of determinants."""

from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from triqs_vca.bath.fit.complex_levels import ComplexBath
from triqs_vca.engines.compiled import compiled
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci.determinants import Operator, diagonal_of, index_of, permuted, rows_of, sieve_of
from triqs_vca.engines.selected_ci.invariants import RESOLUTION, Invariants, bath_image
from triqs_vca.engines.selected_ci.workers import in_pieces
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import FockMatrix, occupations
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, dagger, largest

_NEARLY_SYMMETRIC = 0.05
"""A symmetry shapes the spaces if it keeps the rotated hoppings to this share of the largest. Any space is valid."""

_LEVELS = 20
"""Hoppings are sorted into so many factors of two in their square, so that the small ones can be skipped unseen."""


def bit_masks(linked: Array) -> Array:
    """Return for each row the integer whose bits are its non-zero entries."""
    return (linked != 0) @ (1 << np.arange(linked.shape[-1]))


def operator_of(local: FockMatrix, one_body: Array) -> Operator:
    """Return the sum of a matrix on the impurity's Fock space and of one_body[i, j] c+_i c_j."""
    columns, dtype = sparse.csc_array(local), np.result_type(local.dtype, one_body)
    columns.data[np.abs(columns.data) <= ROUND_OFF * largest(columns.data)] = 0
    columns.eliminate_zeros()
    order = np.lexsort((-np.abs(columns.data), np.repeat(np.arange(local.shape[1]), np.diff(columns.indptr))))
    top = largest(one_body) ** 2
    bounds = np.append(top / 2.0 ** np.arange(_LEVELS), 0)
    return Operator(
        starts=columns.indptr.astype(np.int64),
        images=columns.indices[order].astype(np.int64),
        elements=columns.data[order].astype(dtype),
        hopping=np.ascontiguousarray(one_body.T, dtype),
        links=bit_masks(np.abs(one_body.T) ** 2 > bounds[:, None, None]),
        top=top,
        widest=int(np.diff(columns.indptr).max() + np.count_nonzero(one_body)) + 1,
    )


class Model:
    """What is known of a reference system before any orbitals are chosen.

    Attributes:
        reference: The system.
        complex_bath: If given, it takes the place of the reference's bath, and H is symmetric instead of Hermitian.
        one_body: The one-body matrix of all modes.
        charges: Its conserved quantities. Each species of modes has its own natural orbitals.
        baths: The bath modes of each species.
        coupling: The largest hybridization, which is the unit for amplitudes and energy denominators.
        margin: States closer than this in energy are degenerate.
        local_energies, local_moves: The diagonal and the rest of the isolated impurity's Hamiltonian.
    """

    def __init__(self, reference: Reference, complex_bath: ComplexBath | None = None) -> None:
        self.reference, self.size, self.n_modes = reference, reference.size, len(reference.one_body)
        self.complex_bath, self.one_body = complex_bath, reference.one_body
        if complex_bath is not None:
            V = complex_bath.amplitudes
            self.one_body = np.block([[reference.levels, V], [V.T, np.diag(complex_bath.energies)]])
        self.dtype = np.result_type(self.one_body, reference.dtype)
        self.charges = reference.charges
        self.baths = [modes[modes >= self.size] for modes in self.charges.members]
        self.coupling = np.sqrt(largest(reference.bath.moment(0))) or reference.scale
        self.margin = max(RESOLUTION * reference.scale, reference.atom.precision)
        local = reference.atom.matrix(reference.atom.terms)
        self.local_energies = np.ascontiguousarray(local.diagonal().real, float)
        self.local_moves = sparse.triu(local, 1) + sparse.tril(local, -1)

    @property
    def is_hermitian(self) -> bool:
        return self.complex_bath is None

    def bra(self, array: Array) -> Array:
        """Return the left vectors that belong to right ones: their conjugates, or for a symmetric H themselves."""
        return array.conj() if self.is_hermitian else array

    @cached_property
    def invariants(self) -> Invariants:
        return Invariants(self.reference, self.charges)

    @cached_property
    def transformations(self) -> dict[Symmetry, Array]:
        """The matrix of each symmetry on all modes, for those that take bath levels to bath levels."""
        bath, found = self.reference.bath, {}
        for symmetry in self.reference.symmetries:
            matrix = symmetry.matrix(np.arange(self.size))
            image = (
                bath.particle_hole_image().transformed(-matrix) if symmetry.particle_hole else bath.transformed(matrix)
            )
            levels = bath_image(bath, image, self.margin)
            if largest(levels @ dagger(levels) - np.eye(len(bath))) < np.sqrt(RESOLUTION):
                found[symmetry] = block_diag(matrix, levels)
        return found

    def resonant(self) -> "Model":
        """Return the same modes and bath with an impurity that has no interaction, and its levels at zero."""
        free = copy(self)
        free.local_energies, free.local_moves = 0 * self.local_energies, 0 * self.local_moves
        return free

    def counts(self, space: Array | int) -> Array:
        """Return the particle number of each species, in each of the determinants."""
        occupied = np.asarray(space)[..., None] >> np.arange(self.n_modes) & 1
        return occupied @ np.eye(len(self.baths), dtype=int)[self.charges.species]

    @cached_property
    def local_counts(self) -> Array:
        """The same for each configuration of the impurity."""
        return self.counts(np.arange(2**self.size))

    def sector(self, determinant: int) -> Sector:
        return self.charges.sector(self.counts(determinant))

    def equivalents(self, sector: Sector) -> list[Sector]:
        return self.charges.equivalents(sector, self.reference.symmetries)

    def local_operator(self, matrix: FockMatrix) -> Operator:
        """Return an operator that acts on the impurity alone."""
        return operator_of(matrix, np.zeros((self.n_modes, self.n_modes), self.dtype))


class Matrix(NamedTuple):
    """A Hermitian or else symmetric matrix: its diagonal, and the elements below it in compressed rows."""

    diagonal: Array
    starts: Array
    columns: Array
    values: Array
    is_hermitian: bool

    def bra(self, array: Array) -> Array:
        return array.conj() if self.is_hermitian else array


def above(energies: Array, floor: float) -> Array:
    """Return energy denominators whose real parts are at least `floor`."""
    return energies + np.maximum(floor - energies.real, 0)


@compiled()
def times(matrix: Matrix, vector: Array) -> Array:
    """Return matrix x vector."""
    diagonal, starts, columns, values, is_hermitian = matrix
    product = np.empty_like(vector)
    for row in range(len(vector)):
        own = vector[row]
        total = diagonal[row] * own
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint32(columns[k])
            total += values[k] * vector[column]
            product[column] += (values[k].conjugate() if is_hermitian else values[k]) * own
        product[row] = total
    return product


class Relabelling(NamedTuple):
    """What a symmetry does to determinants, apart from signs: it moves the particles, then flips the bits `flipped`."""

    image: Array
    flipped: int

    def __call__(self, space: Array) -> Array:
        return permuted(space, self.image) ^ self.flipped


class Hamiltonian:
    """The Hamiltonian in the modes that are the columns of `orbitals`.

    The impurity's modes are not rotated. Those of each species' bath are ordered from the fullest to the emptiest.
    """

    def __init__(self, model: Model, orbitals: Array) -> None:
        self.model, self.orbitals = model, orbitals
        one_body = model.bra(orbitals).T @ model.one_body @ orbitals
        one_body[: model.size, : model.size] = 0
        self._one_body = chop(one_body, ROUND_OFF * largest(one_body)).astype(model.dtype)
        levels = np.diag(self._one_body.real if model.is_hermitian else self._one_body)
        self._levels = np.pad(levels, (0, -len(levels) % 8)).reshape(-1, 8) @ occupations(8).T
        self.moves = operator_of(model.local_moves, self._one_body - np.diag(np.diag(self._one_body)))
        self._downward = operator_of(sparse.triu(model.local_moves), np.tril(self._one_body, -1).T.conj())

    def one_body_operator(self, matrix: Array) -> Operator:
        """Return the operator whose matrix on all modes is given before the rotation."""
        rotated = chop(dagger(self.orbitals) @ matrix @ self.orbitals, RESOLUTION**2 * largest(matrix))
        return operator_of(sparse.csr_array((2**self.model.size,) * 2), rotated.astype(self.model.dtype))

    def diagonal(self, space: Array) -> Array:
        return diagonal_of(space, self.model.local_energies, self._levels)

    def matrix(self, space: Array, index: tuple[Array, Array] | None = None) -> Matrix:
        """Return H within an ascending list of determinants, of which `index` may already be the hash table."""
        rows = partial(rows_of, self._downward, space, index or index_of(space), sieve_of(space))
        lengths, columns, values = map(np.concatenate, zip(*in_pieces(rows, len(space))))
        return Matrix(self.diagonal(space), np.r_[0, lengths.cumsum()], columns, values, self.model.is_hermitian)

    def _relabelling(self, symmetry: Symmetry) -> Relabelling | None:
        model, image = self.model, np.arange(self.model.n_modes)
        image[: model.size] = symmetry.image
        for modes, bath in zip(model.charges.members, model.baths):
            target = model.baths[model.charges.species[image[modes[0]]]]
            if len(target) != len(bath):
                return None
            image[bath] = target[::-1] if symmetry.particle_hole else target
        return Relabelling(image, (1 << model.n_modes) - 1 if symmetry.particle_hole else 0)

    @cached_property
    def relabellings(self) -> list[Relabelling]:
        """The symmetries' action on determinants, if they take each bath orbital to that of the same rank."""
        return [found for found in map(self._relabelling, self.model.reference.symmetries) if found]

    @cached_property
    def faithful_relabellings(self) -> list[Relabelling]:
        """Those for which they do."""
        sizes, limit = np.abs(self._one_body), _NEARLY_SYMMETRIC * self.model.coupling
        return [r for r in self.relabellings if largest(sizes[np.ix_(r.image, r.image)] - sizes) <= limit]
