"""The cluster's Hamiltonian, with its bath rotated to any orbitals, and its matrix in a list of determinants."""

from copy import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from triqs_vca.bath.fit.complex_levels import ComplexBath
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.selected_ci.bits import packed, unpacked
from triqs_vca.engines.selected_ci.determinants import (
    ClusterOperator,
    Shaking,
    SpinFlips,
    adjoint_rows,
    diagonal_of,
    down_spins_alone,
    permuted,
)
from triqs_vca.engines.selected_ci.hash_tables import HashIndex, index_of, sieve_of
from triqs_vca.engines.selected_ci.invariants import RESOLUTION, Invariants, bath_image
from triqs_vca.engines.selected_ci.quanta import Quanta
from triqs_vca.engines.selected_ci.workers import in_pieces
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import FockMatrix, occupations
from triqs_vca.model.symmetry import Symmetry
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import ROUND_OFF, Array, chop, dagger, largest

_NEARLY_SYMMETRIC = 0.05
"""A symmetry shapes the spaces if it keeps the size of each rotated hopping to this share of the largest
hybridization. It need not be exact, since any space is valid."""

_LEVELS = 20
"""Hoppings are sorted into so many factors of two in their square, so that the small ones can be skipped unseen."""

_NEARLY_UNITARY = np.sqrt(RESOLUTION)
"""A symmetry takes bath levels to bath levels if its matrix W on them has W W^dagger = 1 to this accuracy."""

_MODES_PER_BYTE = 8
"""The energy of the occupied bath levels is looked up for one byte of a determinant at a time."""


def operator_of(local: FockMatrix, one_body: Array, shaking: Shaking) -> ClusterOperator:
    """Return the sum of a matrix on the impurity's Fock space and of sum_ij one_body[i, j] c+_i c_j.

    `one_body` has a row for each bit of a determinant, those of the bosons too.
    """
    dtype = np.result_type(local.dtype, one_body)

    columns = sparse.csc_array(local)
    sizes = np.abs(columns.data)
    columns.data[sizes <= ROUND_OFF * largest(sizes)] = 0
    columns.eliminate_zeros()
    column_lengths = np.diff(columns.indptr)
    column_of_element = np.repeat(np.arange(local.shape[1]), column_lengths)
    largest_first = np.lexsort((-np.abs(columns.data), column_of_element))

    largest_square = largest(one_body) ** 2
    thresholds = np.append(largest_square / 2.0 ** np.arange(_LEVELS), 0)
    most_targets = int(column_lengths.max() + np.count_nonzero(one_body)) + 1
    return ClusterOperator(
        starts=columns.indptr.astype(np.int64),
        images=columns.indices[largest_first].astype(np.int64),
        elements=columns.data[largest_first].astype(dtype),
        hopping=np.ascontiguousarray(one_body.T, dtype),
        links=packed(np.abs(one_body.T) ** 2 > thresholds[:, None, None]),
        flips=SpinFlips.none(dtype),
        shaking=shaking,
        largest_square=largest_square,
        most_targets=most_targets * max(shaking.factors.shape[1], 1),
    )


def _with_flips(operator: ClusterOperator, flips: SpinFlips) -> ClusterOperator:
    """Return an operator plus some spin flips. Of n orbitals, at most n^2 / 4 pairs have opposite spins."""
    most_pairs = len(flips.ups) ** 2 // 4
    return operator._replace(flips=flips, most_targets=operator.most_targets + most_pairs)


class AndersonModel:
    """The finite Anderson model that is solved: what is known of a cluster before any bath orbitals are chosen.

    Attributes:
        reference: The atom and its discrete bath.
        complex_bath: If given, it takes the place of the reference's bath, and H is symmetric instead of Hermitian.
        size: The number of the impurity's modes, which come first.
        n_modes: The number of all modes.
        one_body: The one-body matrix of all modes.
        dtype: Real or complex: the type of H's matrix elements.
        charges: The conserved quantities. Modes that hopping connects form a species, with natural orbitals of its own.
        baths: The bath modes of each species.
        coupling: The largest hybridization, sqrt(sum_k |V_ak|^2) for the impurity mode a that couples most. It is the
            unit for amplitudes and energy denominators. Without a bath it is the atom's energy scale.
        margin: States closer than this in energy are degenerate.
        local_energies: The diagonal of the isolated impurity's Hamiltonian, for each of its configurations.
        local_off_diagonal: The rest of that Hamiltonian.
        quanta: The states of any bosons, which are listed for the `temperature`.
    """

    def __init__(self, reference: Reference, complex_bath: ComplexBath | None = None, temperature: float = 0.0) -> None:
        self.reference = reference
        self.quanta = Quanta(reference, temperature)
        self.complex_bath = complex_bath
        self.size = reference.size
        self.n_modes = len(reference.one_body)

        if complex_bath is None:
            self.one_body = reference.one_body
        else:
            V = complex_bath.amplitudes
            self.one_body = np.block([[reference.levels, V], [V.T, np.diag(complex_bath.energies)]])
        self.dtype = np.result_type(self.one_body, reference.dtype)

        self.charges = reference.charges
        self.baths = [modes[modes >= self.size] for modes in self.charges.members]

        hybridization = np.sqrt(largest(reference.bath.moment(0)))
        self.coupling = reference.scale if hybridization == 0 else hybridization
        self.margin = max(RESOLUTION * reference.scale, reference.atom.precision)

        local = reference.atom.matrix(reference.atom.terms)
        self.local_energies = np.ascontiguousarray(local.diagonal().real, float)
        self.local_off_diagonal = sparse.triu(local, 1) + sparse.tril(local, -1)

    @property
    def is_hermitian(self) -> bool:
        """Whether H is Hermitian. With a complex bath it is complex symmetric instead."""
        return self.complex_bath is None

    def bra(self, array: Array) -> Array:
        """Return the left vectors that belong to right ones: their conjugates, or for a symmetric H themselves."""
        return array.conj() if self.is_hermitian else array

    @cached_property
    def invariants(self) -> Invariants:
        """The impurity matrices that respect every symmetry, among which Sigma lies."""
        return Invariants(self.reference, self.charges)

    @cached_property
    def transformations(self) -> dict[Symmetry, Array]:
        """The matrix of each symmetry on all modes, for the symmetries that take bath levels to bath levels."""
        bath = self.reference.bath
        matrices = {}
        for symmetry in self.reference.symmetries:
            on_impurity = symmetry.matrix(np.arange(self.size))
            if symmetry.particle_hole:
                image = bath.particle_hole_image().transformed(-on_impurity)
            else:
                image = bath.transformed(on_impurity)
            on_bath = bath_image(bath, image, self.margin)
            if largest(on_bath @ dagger(on_bath) - np.eye(len(bath))) < _NEARLY_UNITARY:
                matrices[symmetry] = block_diag(on_impurity, on_bath)
        return matrices

    def resonant_level(self) -> "AndersonModel":
        """Return the resonant-level model: the same bath, and an impurity with no interaction and levels at zero."""
        free = copy(self)
        free.local_energies = 0 * self.local_energies
        free.local_off_diagonal = 0 * self.local_off_diagonal
        return free

    def counts(self, space: Any) -> Array:
        """Return the particle number of each species, in one determinant or in each of a list."""
        occupied = unpacked(space, self.n_modes)
        mode_in_species = np.eye(len(self.baths), dtype=int)[self.charges.species]
        return occupied @ mode_in_species

    @cached_property
    def local_counts(self) -> Array:
        """The particle number of each species, in each configuration of the impurity."""
        species = self.charges.species[: self.size]
        return occupations(self.size) @ np.eye(len(self.baths), dtype=int)[species]

    def sector(self, determinant: Any) -> Sector:
        """Return the conserved quantum numbers of a determinant."""
        return self.charges.sector(self.counts(determinant))

    def equivalents(self, sector: Sector) -> list[Sector]:
        """Return the sectors that symmetry gives the same spectrum as this one, which is among them."""
        return self.charges.equivalents(sector, self.reference.symmetries)

    def packed(self, occupied: Array) -> Array:
        """Return a determinant for each row of the modes' occupations, with any bosons in their lowest state."""
        return packed(self.quanta.padded(occupied))

    def operator(
        self, local: FockMatrix, one_body: Array, removal: Array | None = None, downward: bool = False
    ) -> ClusterOperator:
        """Return `operator_of` a local matrix and one over all modes. The rest is passed to `Quanta.shaking`."""
        return operator_of(local, self.quanta.padded(one_body, axes=2), self.quanta.shaking(removal, downward))

    def local_operator(self, matrix: FockMatrix, removal: Array | None = None) -> ClusterOperator:
        """Return the operator that has this matrix on the impurity's Fock space, and leaves the bath alone.

        If it changes the charge, it has the matrix `removal` on the bosons, or for an added electron its transpose.
        """
        no_hopping = np.zeros((self.n_modes, self.n_modes), self.dtype)
        return self.operator(matrix, no_hopping, removal)


class Matrix(NamedTuple):
    """A sparse matrix that is Hermitian or else complex symmetric, so that its lower triangle is enough.

    Attributes:
        diagonal: The diagonal elements.
        starts: Where each row begins in `columns` and `values`, and last where the final one ends.
        columns: The column of each element below the diagonal.
        values: The elements below the diagonal.
        is_hermitian: Whether the elements above the diagonal are their conjugates, rather than equal to them.
    """

    diagonal: Array
    starts: Array
    columns: Array
    values: Array
    is_hermitian: bool

    def bra(self, array: Array) -> Array:
        """Return the left vectors that belong to right ones: their conjugates, or if it is symmetric themselves."""
        return array.conj() if self.is_hermitian else array

    def minus(self, energy: complex) -> "Matrix":
        """Return the matrix with an energy subtracted from its diagonal."""
        return self._replace(diagonal=self.diagonal - energy)


def at_least(energies: Array, floor: float) -> Array:
    """Return energy denominators with their real parts raised to `floor` wherever they are below it."""
    return energies + np.maximum(floor - energies.real, 0)


@compiled()
def times(matrix: Matrix, vector: Array) -> Array:
    """Return matrix @ vector. Each stored element serves its own row, and as its mirror image an earlier one."""
    diagonal, starts, columns, values, is_hermitian = matrix
    product = np.empty_like(vector)
    for row in range(len(vector)):
        component = vector[row]
        total = diagonal[row] * component
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            column = np.uint32(columns[k])
            total += values[k] * vector[column]
            product[column] += (values[k].conjugate() if is_hermitian else values[k]) * component
        product[row] = total
    return product


class Relabelling(NamedTuple):
    """What a symmetry does to determinants, apart from signs.

    Attributes:
        image: The particle of mode j moves to image[j].
        of_vacuum: The image of the empty determinant: the full one for a particle-hole symmetry, and else itself.
    """

    image: Array
    of_vacuum: Any

    def __call__(self, space: Array) -> Array:
        """Return the image of each determinant."""
        return permuted(space, self.image, self.of_vacuum)


def _byte_energies(levels: Array) -> Array:
    """Return the table whose entry [n, b] is the sum of the levels that are occupied if a determinant's byte n is b."""
    padding = -len(levels) % _MODES_PER_BYTE
    levels_by_byte = np.pad(levels, (0, padding)).reshape(-1, _MODES_PER_BYTE)
    return levels_by_byte @ occupations(_MODES_PER_BYTE).T


class Hamiltonian:
    """The Hamiltonian of an Anderson model, with its bath rotated to given orbitals.

    H = H_atom + sum_ij t_ij c+_i c_j, where t = O^dagger h O without its impurity block, which H_atom holds. Here h is
    the model's one-body matrix and O are the orbitals. A complex bath has O^T in place of O^dagger.

    Attributes:
        model: The system.
        orbitals: O, with the new modes as columns. The impurity's modes are not rotated. Those of each species' bath
            are ordered from the fullest to the emptiest.
        off_diagonal: The part of H that changes a determinant.
    """

    def __init__(self, model: AndersonModel, orbitals: Array) -> None:
        self.model = model
        self.orbitals = orbitals

        one_body = model.bra(orbitals).T @ model.one_body @ orbitals
        one_body[: model.size, : model.size] = 0
        self._one_body = chop(one_body, ROUND_OFF * largest(one_body)).astype(model.dtype)

        levels = np.diag(self._one_body)
        self._byte_energies = _byte_energies(levels.real if model.is_hermitian else levels)
        removal = model.quanta.removal
        self.off_diagonal = model.operator(model.local_off_diagonal, self._one_body - np.diag(levels), removal)

        # These terms lead to determinants that are smaller as integers. Their adjoint is H's lower triangle.
        downward_hops = np.tril(self._one_body, -1).T.conj()
        if model.quanta:  # A hop off the impurity leads there too, if it lowers the bosons' state.
            downward_hops[model.size :, : model.size] = self._one_body[model.size :, : model.size]
        self._downward = model.operator(sparse.triu(model.local_off_diagonal), downward_hops, removal, downward=True)
        self._spin_penalty = 0.0

    def with_spin_penalty(self, raising: Array, penalty: float) -> "Hamiltonian":
        """Return H + penalty S- S+, which lifts a state by penalty (S (S + 1) - S_z (S_z + 1)).

        S+ is the sum of c+_i c_j over the pairs of modes for which `raising[i, j]` is true.
        """
        ups, downs = np.nonzero(raising)
        values = np.full((len(ups), len(ups)), penalty, self.model.dtype)
        highest_emptied = np.maximum.outer(ups, downs)
        leads_downward = highest_emptied > highest_emptied.T

        penalised = copy(self)
        penalised._spin_penalty = penalty
        ups, downs = np.array([ups, downs])  # The kernels need them contiguous.
        penalised.off_diagonal = _with_flips(self.off_diagonal, SpinFlips(ups, downs, values))
        penalised._downward = _with_flips(self._downward, SpinFlips(ups, downs, values * leads_downward))
        return penalised

    def one_body_operator(self, matrix: Array) -> ClusterOperator:
        """Return sum_ij matrix[i, j] c+_i c_j, for a matrix on all modes that is given before the bath's rotation."""
        rotated = dagger(self.orbitals) @ matrix @ self.orbitals
        rotated = chop(rotated, RESOLUTION**2 * largest(matrix))
        n_configurations = 2**self.model.size
        no_local_part = sparse.csr_array((n_configurations, n_configurations))
        return self.model.operator(no_local_part, rotated.astype(self.model.dtype))

    def diagonal(self, space: Array) -> Array:
        """Return <D|H|D> for each determinant D."""
        energies = diagonal_of(space, self.model.local_energies, self._byte_energies)
        if self.model.quanta:
            energies += self.model.quanta.energies(space)
        if self._spin_penalty:
            energies += self._spin_penalty * down_spins_alone(space, self.off_diagonal.flips)
        return energies

    def matrix(self, space: Array, index: HashIndex | None = None) -> Matrix:
        """Return H within an ascending list of determinants, of which `index` may already be the hash table."""
        if index is None:
            index = index_of(space)
        rows_of_piece = partial(adjoint_rows, self._downward, space, index, sieve_of(space))
        lengths, columns, values = zip(*in_pieces(rows_of_piece, len(space)))
        return Matrix(
            diagonal=self.diagonal(space),
            starts=np.r_[0, np.concatenate(lengths).cumsum()],
            columns=np.concatenate(columns),
            values=np.concatenate(values),
            is_hermitian=self.model.is_hermitian,
        )

    def relabelling(self, symmetry: Symmetry) -> Relabelling | None:
        """Return a symmetry's action on determinants, or None if it connects species whose baths differ in size."""
        model = self.model
        image = np.arange(model.quanta.n_bits)
        image[: model.size] = symmetry.image
        for modes, bath in zip(model.charges.members, model.baths):
            target_species = model.charges.species[image[modes[0]]]
            target_bath = model.baths[target_species]
            if len(target_bath) != len(bath):
                return None
            # Particle-hole exchange takes the fullest orbital to the emptiest.
            image[bath] = target_bath[::-1] if symmetry.particle_hole else target_bath

        of_vacuum = model.packed(np.full((1, model.n_modes), symmetry.particle_hole))[0]
        return Relabelling(image, of_vacuum)

    @cached_property
    def relabellings(self) -> list[Relabelling]:
        """The symmetries' action on determinants, supposing that each keeps the bath orbitals' rank in occupation."""
        candidates = [self.relabelling(symmetry) for symmetry in self.model.reference.symmetries]
        return [relabelling for relabelling in candidates if relabelling is not None]

    @cached_property
    def faithful_relabellings(self) -> list[Relabelling]:
        """The relabellings that really are symmetries in these orbitals, in that they nearly keep every |t_ij|."""
        sizes = self.model.quanta.padded(np.abs(self._one_body), axes=2)
        tolerance = _NEARLY_SYMMETRIC * self.model.coupling
        faithful = []
        for relabelling in self.relabellings:
            relabelled_sizes = sizes[np.ix_(relabelling.image, relabelling.image)]
            if largest(relabelled_sizes - sizes) <= tolerance:
                faithful.append(relabelling)
        return faithful
