"""The quantum numbers of a Wilson chain, and the impurity's and a site's states in terms of them.

Where the cluster is invariant under spin rotations, one SU(2) multiplet stands for all its members. That saves a factor
of ten in time, and keeps the symmetry exact however many states are dropped. The isospin of a half-filled orbital saves
as much again in the diagonalisation. Without any symmetry each state is a multiplet of its own. As in `recoupling.py`,
all spins and ranks are doubled.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from triqs_vca.engines.nrg.chain_symmetry import conserved_spin_pairs, conserves_isospin, spin_flips, spin_raising
from triqs_vca.engines.nrg.recoupling import Spins, clebsch_gordan, couplings, multiplicity
from triqs_vca.engines.nrg.wilson_chain import WilsonChain
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import split
from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.fock import FockMatrix, fock_matrix, from_elements, occupations
from triqs_vca.model.polarons import Polarons
from triqs_vca.model.terms import Monomial, Terms, terms_of
from triqs_vca.numerics.linalg import ROUND_OFF, Array, largest

_PAIR = (1, 2)
"""The monomial c+_0 c+_1, which fills an orbital."""


_PAIR_AS_INTERACTION = (1, 2, 1, -1)
"""A term of four factors that adds two particles. Among those that `Charges` is given, it leaves only the parity."""


class Label(NamedTuple):
    """The quantum numbers of a multiplet, which name its sector: the conserved charges, and twice its spins."""

    charges: Sector
    spin: Spins

    @property
    def multiplicity(self) -> int:
        """The number of states in the multiplet."""
        return multiplicity(self.spin)

    @property
    def spin_multiplets(self) -> int:
        """The number of multiplets that it would be without the isospin."""
        return multiplicity(self.spin[1:])


class Generator(NamedTuple):
    """One SU(2) on a Fock space: its `raising` operator, and twice the projection of each basis state."""

    raising: FockMatrix
    projections: Array


class Operator(NamedTuple):
    """Several spin-tensor operators of one rank that add the same charges.

    Attributes:
        rank: Twice their spins.
        blocks: Their reduced matrix elements by (target, source), with the shape (operators, rows, columns).
    """

    rank: Spins
    blocks: dict[tuple[Label, Label], Array]


class Site(NamedTuple):
    """The multiplets of the modes that one step of the sweep adds.

    Attributes:
        labels: The quantum numbers of each multiplet.
        hamiltonian: The matrix of the modes' own levels, and of any hopping between them.
        annihilators: For each mode, the matrix of the reduced elements of its f. With spin symmetry, that of spin up
            stands for both, and the other is zero.
    """

    labels: tuple[Label, ...]
    hamiltonian: Array
    annihilators: Array


class Kets(NamedTuple):
    """Some vectors of a Fock space that all have the same quantum numbers, and so use few of its basis states.

    Attributes:
        states: Those basis states.
        vectors: The amplitudes on them, with a column for each vector.
    """

    states: Array
    vectors: Array

    def under(self, matrix: FockMatrix) -> Array:
        """Return what a matrix makes of the vectors, as columns in the whole space."""
        whole = np.zeros((matrix.shape[1], self.vectors.shape[1]))
        whole[self.states] = self.vectors
        return matrix @ whole

    def with_bosons(self, polarons: Polarons) -> "Kets":
        """Return vectors of the electrons times each state of the bosons in turn."""
        if len(polarons) == 1:
            return self
        first_states = 2**polarons.atom.size * np.arange(len(polarons))
        states = first_states[:, None] + self.states
        return Kets(states.ravel(), np.kron(np.eye(len(polarons)), self.vectors))


def _ladder(highest: Kets, spin: int, raising: FockMatrix) -> list[Kets]:
    """Return the members of multiplets for M = S, S - 1, ..., -S, given those with M = S.

    S- |S, S - k> = sqrt((k + 1) (2 S - k)) |S, S - k - 1>, where `spin` is 2 S and S- is the transpose of `raising`.
    """
    members = [highest]
    for k in range(spin):
        lowered = members[-1].under(raising.T) / np.sqrt((k + 1) * (spin - k))
        states = np.flatnonzero(lowered.any(axis=1))
        members.append(Kets(states, lowered[states]))
    return members


def _highest_members(states: Sequence[int], generators: Sequence[Generator]) -> Kets:
    """Return the combinations of some basis states that every raising operator annihilates."""
    highest = Kets(np.array(states), np.eye(len(states)))
    for generator in generators:
        raised = highest.under(generator.raising)
        if raised.any():
            annihilated = null_space(raised[raised.any(axis=1)])
            highest = Kets(highest.states, highest.vectors @ annihilated)
    return highest


def _multiplets(charges: Sequence[Sector], generators: Sequence[Generator]) -> dict[Label, list[Kets]]:
    """Return the multiplets of a Fock space whose states have these charges: for each label, member by member."""
    states = defaultdict(list)
    for state, own_charges in enumerate(charges):
        states[Label(own_charges, tuple(int(generator.projections[state]) for generator in generators))].append(state)

    multiplets = {}
    for label in sorted(states):
        if any(spin < 0 for spin in label.spin):
            continue
        highest = _highest_members(states[label], generators)
        if not highest.vectors.size:
            continue
        members = [highest]
        for spin, generator in zip(label.spin, generators):
            members = [lowered for member in members for lowered in _ladder(member, spin, generator.raising)]
        multiplets[label] = members
    return multiplets


def _generators(pairs: Array | None, isospin_sign: int) -> list[Generator]:
    """Return the spin of the orbitals in the rows (up, down), if any; and with a sign, one orbital's isospin."""
    if pairs is None:
        return []
    filled = occupations(pairs.size)
    spin = Generator(spin_raising(pairs), (filled[:, pairs[:, 0]] - filled[:, pairs[:, 1]]).sum(axis=1))
    if not isospin_sign:
        return [spin]
    filling = fock_matrix(Terms((_PAIR,), np.full(1, float(isospin_sign))), 2)
    return [spin, Generator(filling, filled.sum(axis=1) - 1)]


def _reduced_elements(
    matrices: Sequence[FockMatrix], bras: Sequence[Kets], kets: Sequence[Kets], coefficients: Array
) -> Array:
    """Return the reduced elements t of operators T between two sets of multiplets, as (operators, rows, columns).

        t = sum_mn C_mn <bra_n|T|ket_m> / sum_mn C_mn^2

    m and n number the members of the multiplets, and C holds the Clebsch-Gordan `coefficients` of one rank and
    projection. The parts of T with another rank drop out of the sum.
    """
    terms = []
    for m, n in zip(*coefficients.nonzero()):
        images = np.array([kets[m].under(matrix)[bras[n].states] for matrix in matrices])
        terms.append(coefficients[m, n] * bras[n].vectors.T @ images)
    return np.sum(terms, axis=0) / np.sum(coefficients**2)


def _all_above_round_off(component: Operator, operators: Sequence[Terms]) -> bool:
    """Tell whether each of the operators has more than round-off in a component of theirs."""
    if not component.blocks:
        return False
    largest_by_block = [np.abs(block).max(axis=(1, 2)) for block in component.blocks.values()]
    largest_elements = np.max(largest_by_block, axis=0)
    largest_coefficients = np.array([largest(operator.coefficients) for operator in operators])
    return bool(np.all(largest_elements > ROUND_OFF * largest_coefficients))


@cache
def _annihilators(count: int) -> Array:
    """Return the matrices of the annihilators of `count` modes, between their Fock states."""
    matrices = [fock_matrix(terms_of(unit, 0), count).toarray() for unit in np.eye(count)]
    return np.reshape(matrices, (count, 2**count, 2**count))


def _component(rank: Spins, projections: Sequence[int]) -> int:
    """Return the index, among the components of an operator of this rank, of the one that adds these projections."""
    index = 0
    for spin, projection in zip(rank, projections):
        index = index * (spin + 1) + (spin - projection) // 2
    return index


@cache
def _orbital(isospin_sign: int) -> tuple[tuple[Spins, ...], Array, Array]:
    """Return a site's multiplets with spin symmetry: their spins, their particles, and the elements of f_up.

    With an `isospin_sign`, which alternates along the chain, the empty and the full state are one multiplet.
    """
    generators = _generators(np.array([[0, 1]]), isospin_sign)
    particles = occupations(2).sum(axis=1)
    multiplets = _multiplets([(count % 2 if isospin_sign else count,) for count in particles.tolist()], generators)
    rank = (1,) * len(generators)
    f_up = [fock_matrix(terms_of(np.array([1.0, 0]), 0), 2)]

    elements = np.zeros((len(multiplets), len(multiplets)))
    for (target, after), (source, before) in product(enumerate(multiplets), repeat=2):
        coefficients = clebsch_gordan(before.spin, rank, after.spin)[:, -1]
        if coefficients.any():
            elements[target, source] = _reduced_elements(
                f_up, multiplets[after], multiplets[before], coefficients
            ).item()
    return tuple(label.spin for label in multiplets), np.array([label.charges[0] for label in multiplets]), elements


class QuantumNumbers:
    """What a Wilson chain conserves: additive charges, and the total spin and isospin if it can.

    Attributes:
        size: The number of impurity modes.
        chain: The chain.
        polarons: The impurity's basis states, which include those of any bosons.
        has_isospin: Whether the isospin is conserved. An annihilator and its adjoint then belong to one operator.
        charges: The additive quantum numbers. With spin symmetry they do not tell up from down, and with the isospin
            only the parity is left.
        rank: The doubled rank of an annihilator: one for each SU(2).
        independent: True for the modes of the chain whose operators are needed: with spin symmetry, those of spin up.
        added: Returns the sum of two sets of charges, and caches it.
        members: For each label of the impurity and each projection, its multiplets in that basis.
    """

    def __init__(self, reference: Reference, chain: WilsonChain, polarons: Polarons) -> None:
        self.size = reference.size
        self.chain = chain
        self.polarons = polarons
        pairs = conserved_spin_pairs(reference, chain)
        self.has_isospin = pairs is not None and conserves_isospin(reference, chain)
        generators = _generators(pairs, int(self.has_isospin))
        self.rank = (1,) * len(generators)

        monomials = reference.moves.monomials
        self.independent = np.ones(len(chain.parents), bool)
        if pairs is not None:
            monomials += spin_flips(pairs)  # Taken as hoppings, they make up and down one species.
            self.independent = np.isin(chain.parents, pairs[:, 0])
        if self.has_isospin:
            monomials += (_PAIR_AS_INTERACTION,)
        self.charges = Charges(len(reference.one_body), monomials)
        self.added = cache(self._added)
        self._fock_labels = cache(self._labels_of_fock_states)
        self._orbital_labels = cache(self._labels_of_orbital)

        # Twice the projections that a particle in each mode adds.
        single_particles = 1 << np.arange(self.size)
        added_by_mode = [generator.projections[single_particles] - generator.projections[0] for generator in generators]
        self._projections = np.array(added_by_mode, int).reshape(-1, self.size)

        multiplets = _multiplets(self._charges_of(occupations(self.size), range(self.size)), generators)
        self.members: dict[Label, list[Kets]] = {}
        for label, members in multiplets.items():
            self.members[label] = [kets.with_bosons(polarons) for kets in members]

    def _added(self, first: Sector, second: Sector) -> Sector:
        """Return the charges of two parts of the system together."""
        return self.charges.sector(np.add(first, second))

    def _charges_of(self, filled: Array, parents: Sequence[int]) -> list[Sector]:
        """Return the charges of some modes' configurations, which are given as rows of occupations.

        The `parents` are the impurity modes whose chains these modes continue.
        """
        in_species = np.eye(len(self.charges.members), dtype=int)[self.charges.species[list(parents)]]
        charges = self.charges.reduce(filled @ in_species)
        return [tuple(row) for row in charges.tolist()]

    def _labels_of_fock_states(self, parents: tuple[int, ...]) -> tuple[Label, ...]:
        """Return the labels of a site whose states are each a multiplet of their own."""
        all_charges = self._charges_of(occupations(len(parents)), parents)
        return tuple(Label(charges, (0,) * len(self.rank)) for charges in all_charges)

    def _labels_of_orbital(self, parents: tuple[int, ...], isospin_sign: int) -> tuple[Label, ...]:
        """Return the labels of the multiplets of `_orbital`."""
        spins, particles, _ = _orbital(isospin_sign)
        charges = self._charges_of(np.column_stack([particles > 0, particles > 1]), parents)
        return tuple(map(Label, charges, spins))

    def projections(self, monomial: Monomial) -> tuple[int, ...]:
        """Return twice the S_z, and the I_z if that is conserved, that a product of impurity operators adds."""
        codes = np.array(monomial, int)
        return tuple((self._projections[:, np.abs(codes) - 1] @ np.sign(codes)).tolist())

    def _charges_and_projections(self, monomial: Monomial) -> tuple[int, ...]:
        """Return the charges that a product of impurity operators adds, followed by its `projections`."""
        charges = self.charges.sector(self.charges.change(monomial))
        return (*charges, *self.projections(monomial))

    def reduced(self, operators: Sequence[Terms], rank: Spins) -> Operator:
        """Return the part with this rank of impurity operators that all add the same charges and S_z."""
        matrices = [self.polarons.matrix(operator) for operator in operators]
        example = next(operator.monomials[0] for operator in operators if operator.monomials)
        return self.reduced_matrices(matrices, example, rank)

    def reduced_matrices(self, matrices: Sequence[FockMatrix], example: Monomial, rank: Spins) -> Operator:
        """Return `reduced` for operators that are given as matrices, and add what the product `example` adds."""
        added_charges = tuple(self.charges.change(example).tolist())
        q = _component(rank, self.projections(example))
        blocks = {}
        for source, kets in self.members.items():
            for spin in couplings(source.spin, rank):
                target = Label(self.added(source.charges, added_charges), spin)
                if target in self.members:
                    coefficients = clebsch_gordan(source.spin, rank, target.spin)[:, q]
                    blocks[target, source] = _reduced_elements(matrices, self.members[target], kets, coefficients)
        return Operator(rank, blocks)

    def components(self, *operators: Terms) -> Iterator[Operator]:
        """Split number-conserving operators into components with definite charges, S_z and rank.

        Only the components that all of the operators have are yielded, as no others correlate one with another.
        """
        parts = [split(operator, self._charges_and_projections) for operator in operators]
        for numbers in sorted(set(parts[0]).intersection(*parts)):
            common = [part[numbers] for part in parts]
            projections = numbers[len(self.charges.members) :]
            for rank in product(*(range(abs(projection), self.size + 1, 2) for projection in projections)):
                component = self.reduced(common, rank)
                if _all_above_round_off(component, common):
                    yield component

    def density_matrix(self, blocks: dict[Label, Array]) -> FockMatrix:
        """Return the impurity's density matrix from its `blocks` on whole multiplets, whose members share equally."""
        rows = []
        columns = []
        values = []
        for label, rho in blocks.items():
            for states, vectors in self.members[label]:
                rows.append(np.repeat(states, len(states)))
                columns.append(np.tile(states, len(states)))
                values.append(np.ravel(vectors @ rho @ vectors.T) / label.multiplicity)
        dimension = len(self.polarons) * 2**self.size
        density_matrix = from_elements(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), dimension)
        density_matrix.eliminate_zeros()
        return density_matrix

    def site(self, modes: slice) -> Site:
        """Return the multiplets of the modes that one step adds."""
        count = modes.stop - modes.start
        h = self.chain.one_body[modes, modes]
        parents = tuple(self.chain.parents[modes].tolist())
        if not self.rank or count == 0:
            f = _annihilators(count)
            return Site(self._fock_labels(parents), np.einsum("ab,aki,bkj->ij", h, f, f), f)

        sublattice_sign = -1 if self.chain.is_odd[modes.start] else 1
        isospin_sign = sublattice_sign if self.has_isospin else 0
        _, particles, f_up = _orbital(isospin_sign)
        is_up = self.independent[modes]
        level = 0 * h[0, 0] if self.has_isospin else h.diagonal()[is_up]
        return Site(
            self._orbital_labels(parents, isospin_sign), np.diag(particles * level), is_up[:, None, None] * f_up
        )
