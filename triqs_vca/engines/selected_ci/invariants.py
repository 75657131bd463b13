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

_COVERED = np.sqrt(RESOLUTION)
"""Symmetry gives a block of Sigma from the known ones if these hold more than this share of each of its modes."""

_QUIET_ROUNDS = 2
"""The invariants are complete once so many rounds of diagrams in a row add none. One choice of random propagators
could be nearly special by chance."""


def _one_body_matrices(reference: Reference) -> Array:
    """Return Hermitian matrices of size one or less, whose symmetries are those of the levels and the bath.

    They are the identity, the levels, and the real and imaginary parts of Delta(iw) at a few frequencies.
    """
    Delta = reference.bath(1j * reference.scale * _PROBES)
    sizes = np.abs(Delta).max(axis=(1, 2), keepdims=True)
    of_bath = hermitian_rows(Delta / np.maximum(sizes, np.finfo(float).tiny))

    # The smallest splitting of the levels that counts is scaled to RESOLUTION.
    smallest_splitting = max(RESOLUTION * reference.scale, reference.atom.precision)
    levels = reference.levels * (RESOLUTION / smallest_splitting)

    matrices = np.concatenate([[np.eye(reference.size), levels], of_bath])
    return matrices if np.iscomplexobj(reference.one_body) else matrices.real


def _unit_interaction(reference: Reference) -> Array:
    """Return the interaction's tensor U_abcd, scaled so that its largest element is one unless it vanishes."""
    U = reference.atom.U
    strength = largest(U) if U.any() else 1.0
    return U / strength


def _diagrams(U: Array, propagators: Sequence[Array]) -> Iterator[Array]:
    """Yield the skeleton diagrams of Sigma up to third order, for five matrices as their propagators.

    Each is Sigma_ac = sum_bd Gamma_abcd E_db, where E is the last propagator. The vertex Gamma is in turn U, the
    ladder of two U, and the ladders of three U in the particle-particle and in the particle-hole channel. Signs and
    prefactors are left out, since only the symmetry of the result counts.
    """
    A, B, C, D, E = propagators
    size = len(U)

    def with_legs(first: Array, second: Array) -> Array:
        """Return sum_ef U_abef first_ec second_fd."""
        with_first = np.tensordot(U, first, (2, 0))
        return np.tensordot(with_first, second, (2, 0))

    second_order = np.tensordot(with_legs(A, B), U, 2)
    particle_particle = np.tensordot(with_legs(C, D), second_order, 2)

    # U_abcd as a matrix between the particle-hole pairs (a, c) and (d, b).
    crossed = U.transpose(0, 2, 3, 1).reshape(size**2, -1)
    ladder = crossed @ np.kron(A, B.T) @ crossed @ np.kron(C, D.T) @ crossed
    particle_hole = ladder.reshape(U.shape).transpose(0, 3, 1, 2)

    for vertex in (U, second_order, particle_particle, particle_hole):
        yield np.einsum("abcd,db->ac", vertex, E)


class Invariants:
    """The real vector space of Hermitian impurity matrices that every symmetry keeps.

    It starts from the levels and the bath, and is extended by products and diagrams of random members until these give
    nothing new.

    Attributes:
        basis: An orthonormal basis, of shape (dimension, size, size).
        groups: The sets of modes outside which all of these matrices vanish: the blocks of Sigma. The modes of one
            species are always in the same group.
    """

    def __init__(self, reference: Reference, charges: Charges) -> None:
        size = reference.size
        U = _unit_interaction(reference)

        self._allowed = np.zeros((size, size), bool)
        for block in charges.blocks(size):
            self._allowed[np.ix_(block, block)] = True

        self.basis = np.zeros((0, size, size), np.result_type(reference.one_body, U))
        for matrix in _one_body_matrices(reference):
            self._extend(matrix)
        self._close_under_diagrams(U)

        species = charges.species[:size]
        same_species = species[:, None] == species
        linked = np.linalg.norm(self.basis, axis=0) > RESOLUTION
        self.groups = connected_groups(linked | same_species)

    def _random_members(self, random: np.random.Generator, count: int) -> list[Array]:
        """Return random combinations of the basis, each with a norm of about one."""
        dimension = len(self.basis)
        coefficients = random.normal(size=(count, dimension))
        return list(np.tensordot(coefficients, self.basis, 1) / dimension**0.5)

    def _close_under_diagrams(self, U: Array) -> None:
        """Extend the space until it holds the products of its members, and the diagrams with them as propagators."""
        random = np.random.default_rng(0)
        quiet_rounds = 0
        while quiet_rounds < _QUIET_ROUNDS:
            product_is_new = True
            while product_is_new:
                factors = self._random_members(random, 4)
                product_is_new = self._extend(np.linalg.multi_dot(factors), normalise=True)

            quiet_rounds += 1
            for diagram in _diagrams(U, self._random_members(random, 5)):
                if self._extend(diagram, normalise=True):
                    quiet_rounds = 0

    def _extend(self, matrix: Array, normalise: bool = False) -> bool:
        """Add the Hermitian part of a matrix to the space, and return whether it was new.

        Elements that the conserved charges forbid are dropped. With `normalise`, what is new is measured against the
        matrix's own size instead of against one.
        """
        scale = max(largest(matrix), RESOLUTION) if normalise else 1.0
        rest = hermitian_part(matrix) * self._allowed / scale
        for _ in range(2):  # The second pass removes the round-off of the first.
            rest = rest - self.project(rest)

        is_new = largest(rest) > RESOLUTION
        if is_new:
            self.basis = np.concatenate([self.basis, [rest / np.linalg.norm(rest)]])
        return is_new

    def project(self, matrices: Array) -> Array:
        """Return the average of Hermitian matrices M over all symmetries: sum_n B_n tr(B_n M), with the basis B_n."""
        coefficients = np.tensordot(matrices, self.basis.conj(), ((-2, -1), (1, 2))).real
        return np.tensordot(coefficients, self.basis, 1)

    def coverage(self, known: Sequence[Array]) -> Array:
        """Return the matrix that says which share of each set of equivalent modes lies in the `known` groups.

        It is the projector on those groups, averaged over all symmetries.
        """
        is_known = np.zeros(len(self._allowed))
        for group in known:
            is_known[group] = 1.0
        return self.project(np.diag(is_known))

    def follows_from(self, group: Array, known: Sequence[Array]) -> bool:
        """Tell whether every mode of a group is equivalent to modes in the `known` groups."""
        smallest_share = np.linalg.eigvalsh(self.coverage(known)[np.ix_(group, group)])[0]
        return smallest_share > _COVERED

    def filled_in(self, matrices: Array, known: Sequence[Array]) -> Array:
        """Return the invariant matrices that equal the given ones in the `known` groups.

        The given matrices M vanish outside those groups, which must have a share of every set of equivalent modes.
        The result is C^-1/2 project(M) C^-1/2, where C is the groups' `coverage`.
        """
        shares, directions = np.linalg.eigh(self.coverage(known))
        inverse_root = (directions / np.sqrt(shares)) @ dagger(directions)
        return inverse_root @ self.project(matrices) @ inverse_root

    def completed(self, poles: Poles, known: Sequence[Array]) -> Poles:
        """Return the invariant sum of poles that equals the given one in the `known` groups.

        Each residue is `filled_in`, and then split by its eigenvectors into poles of rank one, group by group.
        """
        residues = self.filled_in(poles.residues, known)
        traces = np.einsum("kaa->k", residues).real
        parts = []
        for group in self.groups:
            weights, vectors = np.linalg.eigh(residues[:, group[:, None], group])
            pole, column = np.nonzero(weights > ROUND_OFF * traces[:, None])
            amplitudes = vectors[pole, :, column].T * np.sqrt(weights[pole, column])
            to_all_modes = np.eye(poles.size)[:, group]
            parts.append(Poles(poles.energies[pole], amplitudes).transformed(to_all_modes))
        return Poles.joined(parts)


def bath_image(bath: Poles, image: Poles, tolerance: float) -> Array:
    """Return the matrix W with bath.amplitudes @ W = image.amplitudes that connects only levels of equal energy.

    If `image` is what a symmetry of the impurity makes of the bath, W is that symmetry's action on the bath levels.
    Energies within the `tolerance` are equal, and the equation is solved in the sense of least squares.
    """
    W = np.zeros((len(bath), len(image)), np.result_type(bath.amplitudes, image.amplitudes))
    for column, energy in enumerate(image.energies):
        equal = np.abs(bath.energies - energy) <= tolerance
        if equal.any():
            W[equal, column] = np.linalg.lstsq(bath.amplitudes[:, equal], image.amplitudes[:, column], rcond=None)[0]
    return W


def _commutator(a: int, b: int, U: Array, one_body: Array) -> Array:
    """Return as one long vector the commutators of c+_a c_b with the interaction and with each one-body matrix."""
    with_interaction = np.zeros_like(U)
    with_interaction[a] += U[b]
    with_interaction[:, a] += U[:, b]
    with_interaction[:, :, b] -= U[:, :, a]
    with_interaction[:, :, :, b] -= U[:, :, :, a]

    X = np.zeros((len(U), len(U)))
    X[a, b] = 1.0
    with_one_body = X @ one_body - one_body @ X
    return np.concatenate([with_interaction.ravel(), with_one_body.ravel()])


def _null_space(gram: Array, size: int) -> Array:
    """Return as columns the combinations that vanish, given the Gram matrix of commutators on `size` modes."""
    squares, vectors = np.linalg.eigh(gram)
    return vectors[:, squares < (size * RESOLUTION) ** 2]


def _conserved_combinations(pairs: Sequence[tuple[int, int]], U: Array, one_body: Array) -> Array:
    """Return as rows the x for which sum_k x_k c+_a c_b, with (a, b) = pairs[k], commutes with U and `one_body`.

    Combinations of the number operators alone are left out.
    """
    commutators = np.array([_commutator(a, b, U, one_body) for a, b in pairs])
    gram = commutators.conj() @ commutators.T

    is_number = np.array([a == b for a, b in pairs])
    among_numbers = _null_space(gram[np.ix_(is_number, is_number)], len(U))
    conserved_numbers = np.eye(len(pairs))[:, is_number] @ among_numbers

    # Adding their projector lifts the conserved numbers out of the null space.
    return _null_space(gram + conserved_numbers @ dagger(conserved_numbers), len(U)).T


def generators(reference: Reference, charges: Charges) -> list[Array]:
    """Return the one-body matrices on all modes that commute with H, such as the total spin's S+ and S-.

    These generate the continuous symmetries. Each changes the quantum numbers by a definite amount, and has the norm
    one on the impurity. Those that only count particles are left out.
    """
    size = reference.size
    n_modes = len(reference.one_body)
    one_body = _one_body_matrices(reference)
    U = _unit_interaction(reference)

    pairs_by_charge = defaultdict(list)
    for a, b in product(range(size), repeat=2):
        hop = (a + 1, -b - 1)  # The monomial c+_a c_b.
        pairs_by_charge[charges.sector(charges.change(hop))].append((a, b))

    matrices = []
    for pairs in pairs_by_charge.values():
        rows, columns = np.transpose(pairs)
        for coefficients in _conserved_combinations(pairs, U, one_body):
            X = np.zeros((n_modes, n_modes), coefficients.dtype)
            X[rows, columns] = coefficients
            on_impurity = X[:size, :size]
            image = reference.bath.transformed(on_impurity)
            X[size:, size:] = bath_image(reference.bath, image, RESOLUTION * reference.scale)
            matrices.append(X / np.linalg.norm(on_impurity, 2))
    return matrices
