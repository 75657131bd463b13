"""The forward sweep: add a few modes, diagonalise, keep the lowest states, and repeat.

A state of a shell is a kept state of the shell before, times a state of the new modes. The new modes' operators stand
to the right, so that the old operators need no fermionic sign. With spin symmetry, read "multiplet" for "state".
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.nrg.multiplets import Label, Operator, QuantumNumbers, Site
from triqs_vca.engines.nrg.recoupling import couplings, on_first, on_second, transfer
from triqs_vca.engines.reference import Reference
from triqs_vca.model.terms import terms_of
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array

_SHARED_SIZE = 100
"""Smaller sectors take less time than handing them out."""

Counts = dict[Label, int]


class Place(NamedTuple):
    """Where the products of an old sector with one new state lie: their sector, rows, and three spins."""

    label: Label
    rows: slice
    spins: tuple[int, int, int]


Term = tuple[Place, Place, float, Array | None]
"""A part of some operators in a shell's product basis: its target, its source, a factor, and its block between the
old states, whose rows run over the operators within each state. None stands for the unit matrix."""


def applied(terms: Iterable[Term], vectors: dict[Label, Array], targets: Counts) -> dict[tuple[Label, Label], Array]:
    """Return operators times the columns in `vectors`, in the sectors whose sizes are in `targets`.

    The columns of each image run over the vectors within each operator.
    """
    images: dict[tuple[Label, Label], Array] = {}
    for (target, rows, _), (source, columns, _), factor, block in terms:
        if source in vectors and target in targets:
            term = vectors[source][columns] if factor == 1 else factor * vectors[source][columns]
            if block is not None:
                term = block.dot(term).reshape(rows.stop - rows.start, -1)
            if (image := images.get((target, source))) is None:
                image = images[target, source] = np.zeros((targets[target], term.shape[1]), term.dtype)
            image[rows] += term
    return images


@dataclass(eq=False)
class Shell:
    """The eigenstates of the chain up to one step.

    Attributes:
        places: For each sector of the shell before and each state of the new modes, where their products lie.
        spins: Those of the new modes' states.
        energies: By sector, in ascending order and measured from the shell's ground state.
        vectors: The eigenvectors as columns, by sector.
        shift: The ground-state energy less that of the shell before.
        kept: How many of each sector's states the next shell builds on; sectors without any are left out.
    """

    places: dict[Label, list[list[Place]]]
    spins: tuple[int, ...]
    energies: dict[Label, Array]
    vectors: dict[Label, Array]
    shift: float
    kept: Counts = field(default_factory=dict)

    @property
    def truncated(self) -> bool:
        return sum(self.kept.values()) < sum(map(len, self.energies.values()))

    @cached_property
    def sizes(self) -> Counts:
        return {label: len(energies) for label, energies in self.energies.items()}

    @cached_property
    def _kept_vectors(self) -> dict[Label, Array]:
        return {label: self.vectors[label][:, :count].copy() for label, count in self.kept.items()}

    def terms(self, operator: Operator, adjoint: bool = False) -> list[Term]:
        """Return operator x 1 or its adjoint, for operators of the shell before."""
        terms: list[Term] = []
        for (row, column), block in operator.blocks.items():
            block = block.conj().T if adjoint else block
            matrix, rows, columns = block.reshape(-1, block.shape[-1]), self.places[row], self.places[column]
            for state, t, s, factor in _recoupled(operator.rank, row.spin, column.spin, self.spins):
                target, source = rows[state][t], columns[state][s]
                terms.append((source, target, factor, matrix) if adjoint else (target, source, factor, matrix))
        return terms

    def between_kept(self, rank: int, terms: Iterable[Term]) -> Operator:
        """Return the operators' elements between the kept eigenstates."""
        kept, blocks = self._kept_vectors, {}
        for (row, column), image in applied(terms, kept, {label: self.sizes[label] for label in kept}).items():
            blocks[row, column] = kept[row].conj().T.dot(image).reshape(self.kept[row], -1, self.kept[column])
        return Operator(rank, blocks)

    def link(self, old: Operator, site: Site, hoppings: Array) -> Operator:
        """Return between kept states an old operator plus the new modes' annihilators times their `hoppings`."""
        terms = self.terms(old)
        for move in site.moves:
            element = (hoppings[move.mode] * move.element).item()
            for label, places in self.places.items() if element else ():
                signed = -element if sum(label.charges) % 2 else element
                terms += [
                    (target, source, signed * on_second(old.rank, source.spins, target.spins), None)
                    for target in places[move.target]
                    for source in places[move.source]
                ]
        return self.between_kept(old.rank, terms)


@cache
def _recoupled(rank: int, row: int, column: int, site: tuple[int, ...]) -> list[tuple[int, int, int, float]]:
    """List for a block between these spins: the new state, which of its places on either side, and the factor."""
    return [
        (state, t, s, factor)
        for state, spin in enumerate(site)
        for t, target in enumerate(couplings(row, spin))
        for s, source in enumerate(couplings(column, spin))
        if (factor := on_first(rank, (column, spin, source), (row, spin, target)))
    ]


def _eigenstates(matrices: Sequence[Array]) -> list[tuple[Array, Array]]:
    """Diagonalise each sector; large ones are shared among the MPI ranks and the threads."""
    if max(map(len, matrices)) < _SHARED_SIZE:
        return list(map(np.linalg.eigh, matrices))
    order = np.argsort([-len(matrix) for matrix in matrices], kind="stable")
    solved = parallel.share(np.linalg.eigh, [matrices[k] for k in order], threads=parallel.ALL_THREADS)
    return [solved[k] for k in np.argsort(order)]


class Sweep:
    """Builds the shells of a chain, one after another."""

    def __init__(self, reference: Reference, numbers: QuantumNumbers) -> None:
        self.reference, self.numbers, self.chain = reference, numbers, numbers.chain
        self.dtype = np.result_type(self.chain.one_body, reference.atom.dtype)
        self._known_products = cache(self._products)

    def _products(self, old: Label, new: Sequence[Label]) -> list[list[tuple[Label, tuple[int, int, int]]]]:
        """Return for each new state the sectors of its products with an old one, and their three spins."""
        return [
            [
                (Label(self.numbers.added(old.charges, state.charges), spin), (old.spin, state.spin, spin))
                for spin in couplings(old.spin, state.spin)
            ]
            for state in new
        ]

    def _layout(self, sizes: Counts, site: Site) -> tuple[dict[Label, list[list[Place]]], Counts]:
        """Lay out the product states; also return the dimension of each new sector."""
        filled: Counts = defaultdict(int)
        places: dict[Label, list[list[Place]]] = {}
        for old, size in sizes.items():
            places[old] = [[] for _ in site.labels]
            for own, products in zip(places[old], self._known_products(old, site.labels)):
                for label, spins in products:
                    filled[label] = end = filled[label] + size
                    own.append(Place(label, slice(end - size, end), spins))
        return places, filled

    def _diagonalise(self, before: dict[Label, Array], links: dict[int, Operator], site: Site, modes: slice) -> Shell:
        """Return the shell that adds a site.

        Args:
            before: The Hamiltonian so far by sector, as a matrix or as its diagonal.
            links: For each mode b that is still missing, the operator F_b of its hopping term f+_b F_b + h.c.
            site: The new states.
            modes: Their modes.
        """
        places, sizes = self._layout({label: len(block) for label, block in before.items()}, site)
        matrices = {label: np.zeros((size, size), self.dtype) for label, size in sizes.items()}
        diagonals, own = (
            {label: x.ravel()[:: len(x) + 1] for label, x in matrices.items()},
            self.chain.one_body[modes, modes],
        )
        for old, block in before.items():
            for shifted, states in zip([block] if block.ndim == 2 else block + site.levels[:, None], places[old]):
                for label, rows, _ in states:
                    if block.ndim == 2:
                        matrices[label][rows, rows] = block
                    else:
                        diagonals[label][rows] = shifted
            if len(own) == 2 and own[1, 0]:
                (first,), (second,) = places[old][1:3]
                np.fill_diagonal(matrices[first.label][second.rows, first.rows], own[1, 0])
        for move in (move for move in site.moves if modes.start + move.mode in links):
            for (row, column), blocks in links[modes.start + move.mode].blocks.items():
                element = -move.element if sum(row.charges) % 2 else move.element
                for target, source in product(places[row][move.source], places[column][move.target]):
                    if target.label == source.label:
                        term = element * transfer(self.numbers.rank, source.spins, target.spins) * blocks[:, 0]
                        if target.rows.start > source.rows.start:  # LAPACK reads the lower triangle.
                            matrices[target.label][target.rows, source.rows] += term
                        else:
                            matrices[target.label][source.rows, target.rows] += term.conj().T
        solved = dict(zip(matrices, _eigenstates(list(matrices.values()))))
        shift = min(energies[0] for energies, _ in solved.values())
        energies = {label: values - shift for label, (values, _) in solved.items()}
        vectors = {label: columns for label, (_, columns) in solved.items()}
        return Shell(places, tuple(label.spin for label in site.labels), energies, vectors, shift)

    def shells(self, keep: Callable[[dict[Label, Array]], Counts]) -> Iterator[Shell]:
        """Yield the shells. `keep(energies)` says how many states of each sector go on."""
        reference, numbers, h = self.reference, self.numbers, self.chain.one_body
        local = numbers.reduced([reference.atom.terms], 0)
        before = {label: block[:, 0] for (label, _), block in local.blocks.items()}
        needed, none = np.flatnonzero(numbers.independent).tolist(), Operator(numbers.rank, {})
        couplings_to = {b: terms_of(h[b, : reference.size], 0) for b in needed if b >= reference.size}
        links = {b: numbers.reduced([F], numbers.rank) for b, F in couplings_to.items() if F.monomials}
        for modes in self.chain.steps:
            site = numbers.site(modes)
            shell = self._diagonalise(before, links, site, modes)
            if modes.stop < len(h):
                shell.kept = keep(shell.energies)
            yield shell
            before = {label: shell.energies[label][:count] for label, count in shell.kept.items()}
            linked = (b for b in needed if b >= modes.stop and (b in links or h[b, modes].any()))
            links = {b: shell.link(links.get(b, none), site, h[b, modes]) for b in linked}
