"""The forward sweep: add a few modes, diagonalise, keep the lowest states, and repeat.

A state of a shell is a kept state of the shell before, times a state of the new modes. The new modes' operators stand
to the right, so that the old operators need no fermionic sign. With spin symmetry, read "multiplet" for "state".
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from triqs_vca.cluster.iterative.multiplets import Label, Operator, QuantumNumbers, Site
from triqs_vca.cluster.iterative.recoupling import couplings, on_first, on_second, transfer
from triqs_vca.cluster.system import Reference, terms_of
from triqs_vca.hardware import parallel
from triqs_vca.numerics.linalg import Array

_SHARED_SIZE = 100
"""Smaller sectors take less time than handing them out."""

Counts = dict[Label, int]


class Place(NamedTuple):
    """Where the products of an old sector with one new state lie: their sector, rows, and three spins."""

    label: Label
    rows: slice
    spins: tuple[int, int, int]


@dataclass(eq=False)
class Shell:
    """The eigenstates of the chain up to one step.

    Attributes:
        places: For each sector of the shell before and each state of the new modes, where their products lie.
        energies: By sector, in ascending order and measured from the shell's ground state.
        vectors: The eigenvectors as columns, by sector.
        shift: The ground-state energy less that of the shell before.
        kept: How many of each sector's states the next shell builds on; sectors without any are left out.
    """

    places: dict[Label, list[list[Place]]]
    energies: dict[Label, Array]
    vectors: dict[Label, Array]
    shift: float
    kept: Counts = field(default_factory=dict)

    @property
    def truncated(self) -> bool:
        return sum(self.kept.values()) < sum(map(len, self.energies.values()))

    def _terms(self, operator: Operator) -> Iterator[tuple[Place, Place, float, Array]]:
        for (row, column), block in operator.blocks.items():
            for targets, sources in zip(self.places[row], self.places[column]):
                for target in targets:
                    for source in sources:
                        if factor := on_first(operator.rank, source.spins, target.spins):
                            yield target, source, factor, block

    def half_transformed(self, operator: Operator, only_kept: bool) -> Operator:
        """Return (operator x 1) U for an operator of the shell before: eigenstates in, product states out."""
        blocks: dict[tuple[Label, Label], Array] = {}
        for target, source, factor, block in self._terms(operator):
            if not only_kept or (target.label in self.kept and source.label in self.kept):
                term = block @ self.vectors[source.label][source.rows, : self.kept[source.label] if only_kept else None]
                if (key := (target.label, source.label)) not in blocks:
                    blocks[key] = np.zeros((len(term), len(self.vectors[target.label]), term.shape[2]), term.dtype)
                blocks[key][:, target.rows] += term if factor == 1 else factor * term
        return Operator(operator.rank, blocks)

    def link(self, old: Operator, site: Site, hoppings: Array) -> Operator:
        """Return between kept states an old operator plus the new modes' annihilators times their `hoppings`."""
        blocks = self.half_transformed(old, only_kept=True).blocks
        for move in (move for move in site.moves if hoppings[move.mode]):
            for label, places in self.places.items():
                element = hoppings[move.mode] * move.element * (-1) ** sum(label.charges)
                for target in (place for place in places[move.target] if place.label in self.kept):
                    for source in (place for place in places[move.source] if place.label in self.kept):
                        vectors = self.vectors[source.label][source.rows, : self.kept[source.label]]
                        if (key := (target.label, source.label)) not in blocks:
                            blocks[key] = np.zeros(
                                (1, len(self.vectors[target.label]), vectors.shape[1]), vectors.dtype
                            )
                        blocks[key][0, target.rows] += (
                            element * on_second(old.rank, source.spins, target.spins) * vectors
                        )
        kept = {key: self.vectors[key[0]][:, : self.kept[key[0]]].conj().T @ block for key, block in blocks.items()}
        return Operator(old.rank, kept)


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
        self.dtype = np.result_type(self.chain.one_body, reference.interaction, float)

    def _layout(self, sizes: Counts, site: Site) -> tuple[dict[Label, list[list[Place]]], Counts]:
        """Lay out the product states; also return the dimension of each new sector."""
        filled: Counts = defaultdict(int)

        def place(old: Label, new: Label, spin: int) -> Place:
            label = Label(self.numbers.added(old.charges, new.charges), spin)
            filled[label] += sizes[old]
            return Place(label, slice(filled[label] - sizes[old], filled[label]), (old.spin, new.spin, spin))

        places = {
            old: [[place(old, new, spin) for spin in couplings(old.spin, new.spin)] for new in site.labels]
            for old in sizes
        }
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
        own = self.chain.one_body[modes, modes]
        for old, block in before.items():
            for level, states in zip(site.levels, places[old]):
                for label, rows, _ in states:
                    if block.ndim == 2:
                        matrices[label][rows, rows] = block
                    else:
                        np.einsum("aa->a", matrices[label])[rows] = block + level
            if len(own) == 2 and own[1, 0]:
                (first,), (second,) = places[old][1:3]
                np.fill_diagonal(matrices[first.label][second.rows, first.rows], own[1, 0])
        for move in (move for move in site.moves if modes.start + move.mode in links):
            for (row, column), (block,) in links[modes.start + move.mode].blocks.items():
                for target in places[row][move.source]:
                    for source in (place for place in places[column][move.target] if place.label == target.label):
                        factor = transfer(self.numbers.rank, source.spins, target.spins) * (-1) ** sum(row.charges)
                        if target.rows.start > source.rows.start:  # LAPACK reads the lower triangle.
                            matrices[target.label][target.rows, source.rows] += factor * move.element * block
                        else:
                            matrices[target.label][source.rows, target.rows] += factor * move.element * block.conj().T
        solved = dict(zip(matrices, _eigenstates(list(matrices.values()))))
        shift = min(energies[0] for energies, _ in solved.values())
        energies = {label: values - shift for label, (values, _) in solved.items()}
        return Shell(places, energies, {label: vectors for label, (_, vectors) in solved.items()}, shift)

    def shells(self, keep: Callable[[dict[Label, Array]], Counts]) -> Iterator[Shell]:
        """Yield the shells. `keep(energies)` says how many states of each sector go on."""
        reference, numbers, h = self.reference, self.numbers, self.chain.one_body
        before = {label: block[0] for (label, _), block in numbers.reduced([reference.local_terms], 0).blocks.items()}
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
