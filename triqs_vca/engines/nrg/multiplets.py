"""The quantum numbers of a chain, and the impurity's and a site's states in terms of them.

Where the cluster is invariant under spin rotations, one multiplet stands for all its members. That saves a factor of
ten in time, and keeps the symmetry exact however many states are dropped.
"""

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
from triqs_vca.model.terms import Terms, terms_of
from triqs_vca.numerics.linalg import ROUND_OFF, Array, largest

_SAME_CHAIN = 1e-9
"""The two spins' chains are equal if they agree this well, relative to the local energy scale."""

_SAME_LEVEL = 1e-15
"""A field on the impurity above round-off is meant: a Kondo scale may be nearly as small."""


class Label(NamedTuple):
    """The conserved charges of a multiplet, and twice its spin."""

    charges: Sector
    spin: int


class Operator(NamedTuple):
    """Several operators of one rank (doubled) that add the same charges.

    Attributes:
        blocks: Their reduced elements by (target, source), with the shape (rows, operators, columns).
    """

    rank: int
    blocks: dict[tuple[Label, Label], Array]


class Move(NamedTuple):
    """A reduced element of the annihilator of one of a step's modes, between two of the step's multiplets."""

    mode: int
    target: int
    source: int
    element: float


class Site(NamedTuple):
    """The modes that one step adds, by their multiplets' labels and energies, and the annihilators between those."""

    labels: tuple[Label, ...]
    levels: Array
    moves: list[Move]


def _spin_pairs(reference: Reference, chain: WilsonChain) -> Array | None:
    """Return a row (up, down) for each orbital of the impurity if the whole cluster has spin rotation symmetry."""
    pairs, h, size = np.array(reference.atom.spin_pairs), chain.one_body, reference.size
    if 2 * len(pairs) != size or any(step.stop - step.start != 2 for step in chain.steps[1:]):
        return None
    is_up = np.isin(chain.parents, pairs[:, 0])
    up, down = (np.r_[pairs[:, k], size + np.flatnonzero(is_up[size:] != k)] for k in (0, 1))
    if len(up) != len(down) or h[np.ix_(up, down)].any():
        return None
    sizes, difference = np.abs(h[np.ix_(up, up)]).max(axis=0), np.abs(h[np.ix_(up, up)] - h[np.ix_(down, down)])
    if np.any(difference > _SAME_CHAIN * np.minimum.outer(sizes, sizes)):
        return None
    if largest(difference[: len(pairs), : len(pairs)]) > _SAME_LEVEL * reference.scale:
        return None
    interaction, raising = reference.atom.matrix(reference.atom.interaction_terms), _raising(pairs)
    commutator = interaction @ raising - raising @ interaction
    return pairs if largest(commutator.data) <= max(ROUND_OFF * reference.scale, reference.atom.precision) else None


def is_spin_symmetric(reference: Reference, chain: WilsonChain) -> bool:
    return _spin_pairs(reference, chain) is not None


def _raising(pairs: Array) -> FockMatrix:
    return fock_matrix(
        Terms(tuple((up + 1, -down - 1) for up, down in pairs.tolist()), np.ones(len(pairs))), pairs.size
    )


@cache
def _configuration_moves(count: int) -> list[Move]:
    lowering = (fock_matrix(terms_of(unit, 0), count).tocoo() for unit in np.eye(count))
    return [Move(mode, *entry) for mode, f in enumerate(lowering) for entry in zip(f.row, f.col, f.data)]


class QuantumNumbers:
    """What a chain conserves.

    Attributes:
        charges: The additive quantum numbers. With spin symmetry they do not tell up from down.
        rank: That of an annihilator: one with spin symmetry, and zero without.
        independent: True for the modes of the chain whose operators are needed: with spin symmetry, those of spin up.
        members: For each label of the impurity and each projection, its multiplets as columns in Fock space.
    """

    def __init__(self, reference: Reference, chain: WilsonChain) -> None:
        self.size, self.chain, pairs = reference.size, chain, _spin_pairs(reference, chain)
        flips = () if pairs is None else tuple((up + 1, -down - 1) for up, down in pairs.tolist())
        self.charges = Charges(len(reference.one_body), reference.moves.monomials + flips)
        self.rank, self._spins = int(pairs is not None), np.zeros(self.size, int)
        if pairs is not None:
            self._spins[pairs] = 1, -1
        self.independent = self._spins[chain.parents] >= 0
        self.added = cache(lambda first, second: self.charges.sector(np.add(first, second)))
        self.members = self._impurity_multiplets(None if pairs is None else _raising(pairs))

    def _charges_of(self, filled: Array, modes: slice) -> list[Sector]:
        species = np.eye(len(self.charges.members), dtype=int)[self.charges.species[self.chain.parents[modes]]]
        return list(map(tuple, self.charges.reduce(filled @ species).tolist()))

    def _impurity_multiplets(self, raising: FockMatrix | None) -> dict[Label, list[FockMatrix]]:
        filled, states = occupations(self.size), {}  # type: ignore[var-annotated]
        for state, key in enumerate(zip(self._charges_of(filled, slice(self.size)), (filled @ self._spins).tolist())):
            states.setdefault(Label(*key), []).append(state)
        unit, members = sparse.csc_array(sparse.identity(len(filled))), {}
        for label in sorted(label for label in states if label.spin >= 0):
            ladder = [unit[:, states[label]]]
            if raising is not None and (above := states.get(Label(label.charges, label.spin + 2))):
                ladder = [ladder[0] @ sparse.csc_array(null_space((raising[above] @ ladder[0]).toarray()))]
            for k in range(label.spin):
                ladder.append(raising.T @ ladder[-1] / np.sqrt((k + 1) * (label.spin - k)))  # type: ignore[union-attr]
            if ladder[0].shape[1]:
                members[label] = ladder
        return members

    def projection(self, monomial: tuple[int, ...]) -> int:
        """Return twice the S_z that a product of impurity operators adds."""
        return int(sum(np.sign(code) * self._spins[abs(code) - 1] for code in monomial))

    def _kind(self, monomial: tuple[int, ...]) -> tuple[int, ...]:
        return *self.charges.sector(self.charges.change(monomial)), self.projection(monomial)

    def reduced(self, operators: Sequence[Terms], rank: int) -> Operator:
        """Return the part of this rank of impurity operators that all add the same charges and S_z."""
        matrices, blocks = [fock_matrix(operator, self.size) for operator in operators], {}
        example = next(monomial for operator in operators for monomial in operator.monomials)
        change, q = tuple(self.charges.change(example).tolist()), (rank - self.projection(example)) // 2
        for source, kets in self.members.items():
            for target in (Label(self.added(source.charges, change), spin) for spin in couplings(source.spin, rank)):
                if target in self.members:
                    weights, bras = clebsch_gordan(source.spin, rank, target.spin)[:, q], self.members[target]
                    block = [
                        sum(weights[m, n] * (bras[n].T @ (matrix @ kets[m])).toarray() for m, n in np.argwhere(weights))
                        for matrix in matrices
                    ]
                    blocks[target, source] = np.stack(block, axis=1) / np.sum(weights**2)
        return Operator(rank, blocks)

    def components(self, *operators: Terms) -> Iterator[Operator]:
        """Yield the parts of number-conserving operators that have the same charges, S_z and rank in all."""
        parts = [split(operator, self._kind) for operator in operators]
        for kind in sorted(set(parts[0]).intersection(*parts)):
            for rank in range(abs(kind[-1]), self.rank * self.size + 1, 2):
                blocks = self.reduced([part[kind] for part in parts], rank).blocks
                sizes = np.max([np.abs(block).max(axis=(0, 2)) for block in blocks.values()] or [0], axis=0)
                if np.all(sizes > ROUND_OFF * np.array([largest(part[kind].coefficients) for part in parts])):
                    yield Operator(rank, blocks)

    def in_fock_space(self, blocks: dict[Label, Array]) -> FockMatrix:
        """Return the density matrix whose weights on whole multiplets of the impurity are `blocks`."""
        parts = (
            ket @ sparse.csr_array(rho / (label.spin + 1)) @ ket.T
            for label, rho in blocks.items()
            for ket in self.members[label]
        )
        return sparse.csr_array(sum(parts))

    def site(self, modes: slice) -> Site:
        """Return the multiplets of a step's modes."""
        count, levels = modes.stop - modes.start, np.diag(self.chain.one_body)[modes].real
        if not (self.rank and count):
            labels = tuple(Label(charges, 0) for charges in self._charges_of(occupations(count), modes))
            return Site(labels, occupations(count) @ levels, _configuration_moves(count))
        filled, up = np.array([[0, 0], [1, 0], [1, 1]]), int(self.independent[modes].argmax())
        labels = tuple(map(Label, self._charges_of(filled, modes), (0, 1, 0)))
        moves = [Move(up, 0, 1, 1 / clebsch_gordan(1, 1, 0)[0, 1, 0]), Move(up, 1, 2, 1.0)]
        return Site(labels, np.arange(3) * levels[up], moves)
