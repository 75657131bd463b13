"""The quantum numbers of a Wilson chain, and the impurity's and a site's states in terms of them.

Where the cluster is invariant under spin rotations, one SU(2) multiplet stands for all its members. That saves a factor
of ten in time, and keeps the symmetry exact however many states are dropped. Otherwise each state is a multiplet of its
own, with the spin zero. As in `recoupling.py`, all spins and ranks are doubled.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from triqs_vca.engines.nrg.recoupling import clebsch_gordan, couplings
from triqs_vca.engines.nrg.wilson_chain import WilsonChain
from triqs_vca.engines.reference import Reference
from triqs_vca.engines.response import split
from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.fock import FockMatrix, fock_matrix, occupations
from triqs_vca.model.polarons import Polarons
from triqs_vca.model.terms import Monomial, Terms, terms_of
from triqs_vca.numerics.linalg import ROUND_OFF, Array, largest

_SAME_CHAIN = 1e-9
"""The two spins' chains are equal if they agree this well, relative to the local energy scale."""

_SAME_LEVEL = 1e-15
"""The two spins' impurity levels must agree this well, relative to the energy scale. A field above round-off is meant:
a Kondo scale may be nearly as small."""


class Label(NamedTuple):
    """The quantum numbers of a multiplet, which name its sector: the conserved charges, and twice its spin."""

    charges: Sector
    spin: int

    @property
    def multiplicity(self) -> int:
        """The number of states in the multiplet, 2 S + 1."""
        return self.spin + 1


class Operator(NamedTuple):
    """Several spin-tensor operators of one rank that add the same charges.

    Attributes:
        rank: Twice their spin.
        blocks: Their reduced matrix elements by (target, source), with the shape (rows, operators, columns).
    """

    rank: int
    blocks: dict[tuple[Label, Label], Array]


class Move(NamedTuple):
    """A reduced element <target||f_mode||source> of an annihilator f, with modes and multiplets numbered in a site."""

    mode: int
    target: int
    source: int
    element: float


class Site(NamedTuple):
    """The multiplets of the modes that one step of the sweep adds.

    Attributes:
        labels: The quantum numbers of each multiplet.
        levels: Its energy from the modes' own levels.
        moves: The non-zero elements of the modes' annihilators.
    """

    labels: tuple[Label, ...]
    levels: Array
    moves: list[Move]


def _spin_flips(pairs: Array) -> tuple[Monomial, ...]:
    """Return the monomial c+_up c_down for each row (up, down) of modes."""
    return tuple((up + 1, -down - 1) for up, down in pairs.tolist())


def _spin_raising(pairs: Array) -> FockMatrix:
    """Return the matrix of S+ = sum c+_up c_down, for an impurity whose modes are the rows (up, down)."""
    return fock_matrix(Terms(_spin_flips(pairs), np.ones(len(pairs))), pairs.size)


def _one_body_is_spin_symmetric(reference: Reference, chain: WilsonChain, pairs: Array) -> bool:
    """Tell whether the two spins have the same levels and hoppings along the whole chain, and none between them."""
    h = chain.one_body
    size = reference.size
    bath_is_up = np.isin(chain.parents[size:], pairs[:, 0])
    up = np.r_[pairs[:, 0], size + np.flatnonzero(bath_is_up)]
    down = np.r_[pairs[:, 1], size + np.flatnonzero(~bath_is_up)]
    if len(up) != len(down) or h[np.ix_(up, down)].any():
        return False
    h_up = h[np.ix_(up, up)]
    difference = np.abs(h_up - h[np.ix_(down, down)])
    local_scales = np.abs(h_up).max(axis=0)
    if np.any(difference > _SAME_CHAIN * np.minimum.outer(local_scales, local_scales)):
        return False
    field = largest(difference[: len(pairs), : len(pairs)])
    return field <= _SAME_LEVEL * reference.scale


def _interaction_is_spin_symmetric(reference: Reference, pairs: Array) -> bool:
    """Tell whether [H_int, S+] vanishes, within round-off or the precision of the input, and no boson feels a spin."""
    if not reference.atom.bosons.treat_alike(pairs[:, 0], pairs[:, 1]):
        return False
    interaction = reference.atom.matrix(reference.atom.interaction_terms)
    raising = _spin_raising(pairs)
    commutator = interaction @ raising - raising @ interaction
    return largest(commutator.data) <= max(ROUND_OFF * reference.scale, reference.atom.precision)


def _spin_pairs(reference: Reference, chain: WilsonChain) -> Array | None:
    """Return a row (up, down) for each orbital of the impurity if the whole cluster has spin rotation symmetry."""
    pairs = np.array(reference.atom.spin_pairs)
    all_paired = 2 * len(pairs) == reference.size
    join_in_pairs = all(step.stop - step.start == 2 for step in chain.steps[1:])
    if not (all_paired and join_in_pairs):
        return None
    if _one_body_is_spin_symmetric(reference, chain, pairs) and _interaction_is_spin_symmetric(reference, pairs):
        return pairs
    return None


def is_spin_symmetric(reference: Reference, chain: WilsonChain) -> bool:
    """Tell whether a sweep along this chain can work with SU(2) multiplets."""
    return _spin_pairs(reference, chain) is not None


def _ladder(highest: FockMatrix, spin: int, raising: FockMatrix) -> list[FockMatrix]:
    """Return the members of multiplets for M = S, S - 1, ..., -S, given those with M = S as columns.

    S- |S, S - k> = sqrt((k + 1) (2 S - k)) |S, S - k - 1>, where `spin` is 2 S and S- is the transpose of `raising`.
    """
    members = [highest]
    for k in range(spin):
        members.append(raising.T @ members[-1] / np.sqrt((k + 1) * (spin - k)))
    return members


def _reduced_elements(
    matrices: Sequence[FockMatrix], bras: Sequence[FockMatrix], kets: Sequence[FockMatrix], coefficients: Array
) -> Array:
    """Return the reduced elements t of operators T between two sets of multiplets, as (rows, operators, columns).

        t = sum_mn C_mn <bra_n|T|ket_m> / sum_mn C_mn^2

    m and n number the members of the multiplets, and C holds the Clebsch-Gordan `coefficients` of one rank and
    projection. The parts of T with another rank drop out of the sum.
    """
    members = np.argwhere(coefficients)
    blocks = []
    for matrix in matrices:
        parts = (coefficients[m, n] * (bras[n].T @ (matrix @ kets[m])).toarray() for m, n in members)
        blocks.append(sum(parts))
    return np.stack(blocks, axis=1) / np.sum(coefficients**2)


def _all_above_round_off(component: Operator, operators: Sequence[Terms]) -> bool:
    """Tell whether each of the operators has more than round-off in a component of theirs."""
    if not component.blocks:
        return False
    largest_by_block = [np.abs(block).max(axis=(0, 2)) for block in component.blocks.values()]
    largest_elements = np.max(largest_by_block, axis=0)
    largest_coefficients = np.array([largest(operator.coefficients) for operator in operators])
    return bool(np.all(largest_elements > ROUND_OFF * largest_coefficients))


@cache
def _configuration_moves(count: int) -> list[Move]:
    """Return the elements of the annihilators of `count` modes between their Fock states."""
    moves = []
    for mode, unit in enumerate(np.eye(count)):
        annihilator = fock_matrix(terms_of(unit, 0), count).tocoo()
        for target, source, element in zip(annihilator.row, annihilator.col, annihilator.data):
            moves.append(Move(mode, target, source, element))
    return moves


class QuantumNumbers:
    """What a Wilson chain conserves: additive charges, and the total spin if it can.

    Attributes:
        size: The number of impurity modes.
        chain: The chain.
        polarons: The impurity's basis states, which include those of any bosons.
        charges: The additive quantum numbers. With spin symmetry they do not tell up from down.
        rank: The doubled rank of an annihilator: one with spin symmetry, and zero without.
        independent: True for the modes of the chain whose operators are needed: with spin symmetry, those of spin up.
        added: Returns the sum of two sets of charges, and caches it.
        members: For each label of the impurity and each projection, its multiplets as columns in that basis.
    """

    def __init__(self, reference: Reference, chain: WilsonChain, polarons: Polarons) -> None:
        self.polarons = polarons
        self.size = reference.size
        self.chain = chain
        self._projections = np.zeros(self.size, int)  # Twice the S_z of each impurity mode.
        monomials = reference.moves.monomials
        pairs = _spin_pairs(reference, chain)
        if pairs is None:
            self.rank = 0
            raising = None
        else:
            self.rank = 1
            raising = _spin_raising(pairs)
            self._projections[pairs[:, 0]] = 1
            self._projections[pairs[:, 1]] = -1
            monomials += _spin_flips(pairs)  # Taken as hoppings, they make up and down one species.
        self.charges = Charges(len(reference.one_body), monomials)
        self.independent = self._projections[chain.parents] >= 0
        self.added = cache(self._added)
        self.members = self._impurity_multiplets(raising)

    def _added(self, first: Sector, second: Sector) -> Sector:
        """Return the charges of two parts of the system together."""
        return self.charges.sector(np.add(first, second))

    def _charges_of(self, filled: Array, modes: slice) -> list[Sector]:
        """Return the charges of configurations of some modes of the chain, which are given as rows of occupations."""
        species = self.charges.species[self.chain.parents[modes]]
        in_species = np.eye(len(self.charges.members), dtype=int)[species]
        charges = self.charges.reduce(filled @ in_species)
        return [tuple(row) for row in charges.tolist()]

    def _fock_states(self) -> dict[Label, list[int]]:
        """Group the impurity's Fock states by their charges and by twice their S_z, which takes the spin's place."""
        filled = occupations(self.size)
        charges = self._charges_of(filled, slice(self.size))
        projections = (filled @ self._projections).tolist()
        states = defaultdict(list)
        for state in range(len(filled)):
            states[Label(charges[state], projections[state])].append(state)
        return dict(states)

    def _impurity_multiplets(self, raising: FockMatrix | None) -> dict[Label, list[FockMatrix]]:
        """Return the `members` of the impurity's multiplets, given S+ if there is spin symmetry.

        The members with M = S are the states with that S_z which S+ annihilates. The others follow by lowering.
        """
        states = self._fock_states()
        unit = sparse.csc_array(sparse.identity(2**self.size))
        members = {}
        for label in sorted(states):
            if label.spin < 0:
                continue
            highest = unit[:, states[label]]
            raised_states = states.get(Label(label.charges, label.spin + 2))
            if raising is not None and raised_states:
                raised = (raising[raised_states] @ highest).toarray()
                highest = highest @ sparse.csc_array(null_space(raised))
            if highest.shape[1]:
                members[label] = [self.polarons.for_each_state(kets) for kets in _ladder(highest, label.spin, raising)]
        return members

    def projection(self, monomial: Monomial) -> int:
        """Return twice the S_z that a product of impurity operators adds."""
        return int(sum(np.sign(code) * self._projections[abs(code) - 1] for code in monomial))

    def _charges_and_projection(self, monomial: Monomial) -> tuple[int, ...]:
        """Return the charges that a product of impurity operators adds, followed by twice the S_z that it adds."""
        charges = self.charges.sector(self.charges.change(monomial))
        return (*charges, self.projection(monomial))

    def reduced(self, operators: Sequence[Terms], rank: int) -> Operator:
        """Return the part with this rank of impurity operators that all add the same charges and S_z."""
        matrices = [self.polarons.matrix(operator) for operator in operators]
        example = next(operator.monomials[0] for operator in operators if operator.monomials)
        return self.reduced_matrices(matrices, example, rank)

    def reduced_matrices(self, matrices: Sequence[FockMatrix], example: Monomial, rank: int) -> Operator:
        """Return `reduced` for operators that are given as matrices, and add what the product `example` adds."""
        added_charges = tuple(self.charges.change(example).tolist())
        q = (rank - self.projection(example)) // 2  # The index of the projection, counted from the highest.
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
        parts = [split(operator, self._charges_and_projection) for operator in operators]
        highest_rank = self.rank * self.size
        for numbers in sorted(set(parts[0]).intersection(*parts)):
            common = [part[numbers] for part in parts]
            projection = numbers[-1]
            for rank in range(abs(projection), highest_rank + 1, 2):
                component = self.reduced(common, rank)
                if _all_above_round_off(component, common):
                    yield component

    def density_matrix(self, blocks: dict[Label, Array]) -> FockMatrix:
        """Return the impurity's density matrix from its `blocks` on whole multiplets, whose members share equally."""
        total = 0
        for label, rho in blocks.items():
            per_member = sparse.csr_array(rho / label.multiplicity)
            for kets in self.members[label]:
                total = total + kets @ per_member @ kets.T
        return sparse.csr_array(total)

    def site(self, modes: slice) -> Site:
        """Return the multiplets of the modes that one step adds."""
        count = modes.stop - modes.start
        levels = np.diag(self.chain.one_body)[modes].real
        if self.rank == 0 or count == 0:
            filled = occupations(count)
            labels = tuple(Label(charges, 0) for charges in self._charges_of(filled, modes))
            return Site(labels, filled @ levels, _configuration_moves(count))

        # One orbital is empty, a doublet, or full.
        empty, single, full = self._charges_of(np.array([[0, 0], [1, 0], [1, 1]]), modes)
        labels = (Label(empty, 0), Label(single, 1), Label(full, 0))
        up = int(self.independent[modes].argmax())
        moves = [
            Move(up, target=0, source=1, element=1 / clebsch_gordan(1, 1, 0)[0, 1, 0]),
            Move(up, target=1, source=2, element=1.0),
        ]
        return Site(labels, np.arange(3) * levels[up], moves)
