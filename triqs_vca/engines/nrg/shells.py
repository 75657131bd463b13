"""NRG's forward sweep, Wilson's iterative diagonalisation: add a site, diagonalise, keep the lowest states, repeat.

Each step adds one or two modes b, with the annihilators f_b, to the kept states of the chain so far:

    H_(n+1) = H_n + H_site + sum_b (f+_b F_b + h.c.),    F_b = sum_a h_ba c_a

h is the chain's one-body matrix, and a runs over the earlier modes. F_b is called the link of the mode b, and the
eigenstates of H_n are the shell n.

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

from triqs_vca.engines.nrg.multiplets import Label, Move, Operator, QuantumNumbers, Site
from triqs_vca.engines.nrg.recoupling import CoupledSpins, Spins, couplings, on_first, on_second, transfer
from triqs_vca.engines.reference import Reference
from triqs_vca.model.terms import terms_of
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array

_SHARED_SIZE = 100
"""Sectors with fewer states take less time to diagonalise than to hand out to ranks and threads."""

Counts = dict[Label, int]
"""A number of states for each sector."""


class Place(NamedTuple):
    """Where the products of an old sector's kept states with one new state lie, for one total spin.

    Attributes:
        label: Their sector in the new shell.
        rows: Their rows in that sector's product basis.
        spins: The old spin, that of the new state, and the total.
    """

    label: Label
    rows: slice
    spins: CoupledSpins


Places = dict[Label, list[list[Place]]]
"""A shell's product basis: by old sector and by state of the new modes, a `Place` for each total spin."""

Term = tuple[Place, Place, float, Array | None]
"""A part of some operators in a shell's product basis: its target, its source, a factor, and its block between the
old states, whose rows run over the operators within each state. None stands for the unit matrix."""


def applied(terms: Iterable[Term], vectors: dict[Label, Array], targets: Counts) -> dict[tuple[Label, Label], Array]:
    """Apply operators to vectors in a shell's product basis.

    Args:
        terms: The operators.
        vectors: By sector, as columns.
        targets: The sectors in which the result is wanted, and their dimensions.

    Returns:
        The images by (target sector, source sector). Their columns run over the vectors within each operator.
    """
    images: dict[tuple[Label, Label], Array] = {}
    for target, source, factor, block in terms:
        if source.label not in vectors or target.label not in targets:
            continue
        rows = target.rows
        part = vectors[source.label][source.rows]
        if factor != 1:
            part = factor * part
        if block is not None:
            part = block.dot(part).reshape(rows.stop - rows.start, -1)
        sectors = (target.label, source.label)
        image = images.get(sectors)
        if image is None:
            image = np.zeros((targets[target.label], part.shape[1]), part.dtype)
            images[sectors] = image
        image[rows] += part
    return images


@cache
def _recoupled(rank: Spins, row: Spins, column: Spins, site: tuple[Spins, ...]) -> list[tuple[int, int, int, float]]:
    """List where a block of an old operator goes in the product basis.

    Args:
        rank: The operator's rank.
        row: The spin of the block's rows.
        column: The spin of its columns.
        site: The spins of the new states.

    Returns:
        For each non-zero part: the new state, the index of the target and of the source among that state's places,
        and the recoupling factor.
    """
    parts = []
    for state, spin in enumerate(site):
        for target_index, target_spin in enumerate(couplings(row, spin)):
            for source_index, source_spin in enumerate(couplings(column, spin)):
                factor = on_first(rank, (column, spin, source_spin), (row, spin, target_spin))
                if factor:
                    parts.append((state, target_index, source_index, factor))
    return parts


@dataclass(eq=False)
class Shell:
    """A Wilson shell: the eigenstates of the chain up to one step.

    Attributes:
        places: For each sector of the shell before and each state of the new modes, where their products lie.
        spins: The spins of the new modes' states.
        energies: By sector, in ascending order and measured from the shell's ground state.
        vectors: The eigenvectors as columns in the product basis, by sector.
        shift: The ground-state energy less that of the shell before.
        kept: How many of each sector's states the next shell builds on; sectors without any are left out.
    """

    places: Places
    spins: tuple[Spins, ...]
    energies: dict[Label, Array]
    vectors: dict[Label, Array]
    shift: float
    kept: Counts = field(default_factory=dict)

    @property
    def truncated(self) -> bool:
        """Whether the shell drops any state."""
        return sum(self.kept.values()) < sum(self.sizes.values())

    @cached_property
    def sizes(self) -> Counts:
        """The dimension of each sector."""
        return {label: len(energies) for label, energies in self.energies.items()}

    @cached_property
    def _kept_vectors(self) -> dict[Label, Array]:
        """The kept eigenvectors of each sector, as contiguous arrays."""
        return {label: self.vectors[label][:, :count].copy() for label, count in self.kept.items()}

    def terms(self, operator: Operator, adjoint: bool = False) -> list[Term]:
        """Return operator x 1, or its adjoint, in the product basis, for operators of the shell before."""
        terms: list[Term] = []
        for (row, column), block in operator.blocks.items():
            if adjoint:
                block = block.conj().T
            matrix = block.reshape(-1, block.shape[-1])
            row_places = self.places[row]
            column_places = self.places[column]
            parts = _recoupled(operator.rank, row.spin, column.spin, self.spins)
            for state, target_index, source_index, factor in parts:
                target = row_places[state][target_index]
                source = column_places[state][source_index]
                if adjoint:
                    target, source = source, target
                terms.append((target, source, factor, matrix))
        return terms

    def between_kept(self, rank: Spins, terms: Iterable[Term]) -> Operator:
        """Return U^dagger A U, for the operators A of this rank that the terms make up and the kept eigenvectors U."""
        U = self._kept_vectors
        sizes = {label: self.sizes[label] for label in U}
        blocks = {}
        for (row, column), image in applied(terms, U, sizes).items():
            elements = U[row].conj().T.dot(image)
            blocks[row, column] = elements.reshape(self.kept[row], -1, self.kept[column])
        return Operator(rank, blocks)

    def link(self, old: Operator, site: Site, hoppings: Array) -> Operator:
        """Return the link of a later mode between the kept states: F + sum_a hoppings_a f_a.

        F is its `old` link to the shell before, and f_a are the annihilators of this shell's `site`.
        """
        terms = self.terms(old)
        for move in site.moves:
            element = (hoppings[move.mode] * move.element).item()
            if not element:
                continue
            for label, places in self.places.items():
                signed = -element if sum(label.charges) % 2 else element  # f passes the old particles.
                for target in places[move.target]:
                    for source in places[move.source]:
                        factor = signed * on_second(old.rank, source.spins, target.spins)
                        terms.append((target, source, factor, None))
        return self.between_kept(old.rank, terms)


def _eigenstates(matrices: Sequence[Array]) -> list[tuple[Array, Array]]:
    """Diagonalise each sector; large ones are shared among the MPI ranks and the threads."""
    if max(map(len, matrices)) < _SHARED_SIZE:
        return [np.linalg.eigh(matrix) for matrix in matrices]
    largest_first = np.argsort([-len(matrix) for matrix in matrices], kind="stable")
    solved = parallel.share(np.linalg.eigh, [matrices[k] for k in largest_first], threads=parallel.ALL_THREADS)
    return [solved[k] for k in np.argsort(largest_first)]


def _set_uncoupled_energies(
    matrices: dict[Label, Array], places: Places, before: dict[Label, Array], site: Site
) -> None:
    """Write H_n plus the levels of the new site into a shell's matrices.

    `before` holds H_n by sector. That is its diagonal, except in the first step, where it is the impurity's whole
    matrix and the site has no modes.
    """
    diagonals = {label: matrix.ravel()[:: len(matrix) + 1] for label, matrix in matrices.items()}  # These are views.
    for old, block in before.items():
        if block.ndim == 2:
            for place in places[old][0]:
                matrices[place.label][place.rows, place.rows] = block
            continue
        energies_by_state = block + site.levels[:, None]
        for energies, places_of_state in zip(energies_by_state, places[old]):
            for place in places_of_state:
                diagonals[place.label][place.rows] = energies


def _set_hopping_within_site(matrices: dict[Label, Array], places: Places, hopping: complex) -> None:
    """Write hopping x f+_1 f_0, between the two modes of the new site, into the lower triangles of a shell's matrices.

    It occurs only without spin symmetry, where the site's states 1 and 2 have a particle in the mode 0 and the mode 1.
    """
    for places_by_state in places.values():
        (source,) = places_by_state[1]
        (target,) = places_by_state[2]
        np.fill_diagonal(matrices[source.label][target.rows, source.rows], hopping)


def _add_hopping(matrices: dict[Label, Array], places: Places, link: Operator, move: Move, has_adjoint: bool) -> None:
    """Add f+ F + h.c. to the lower triangles of a shell's matrices, for a link F and one element of the new mode's f.

    The creator f+ undoes the `move`, so it leads from the move's target to its source. With the isospin, the
    operators' components include their adjoints. Then f+ F `has_adjoint` in it, and its own lower triangle is all.
    """
    for (row, column), block in link.blocks.items():
        element = -move.element if sum(row.charges) % 2 else move.element  # f+ passes the old particles.
        for target, source in product(places[row][move.source], places[column][move.target]):
            is_below = target.rows.start > source.rows.start  # LAPACK reads the lower triangle.
            if target.label != source.label or (has_adjoint and not is_below):
                continue
            term = element * transfer(link.rank, source.spins, target.spins) * block[:, 0]
            if is_below:
                matrices[target.label][target.rows, source.rows] += term
            else:
                matrices[target.label][source.rows, target.rows] += term.conj().T


class Sweep:
    """The iterative diagonalisation of a Wilson chain, which builds its shells one after another.

    Attributes:
        reference: The cluster.
        numbers: Its quantum numbers.
        chain: Its bath as a Wilson chain.
        dtype: Real or complex: the type of the Hamiltonian's matrix elements.
    """

    def __init__(self, reference: Reference, numbers: QuantumNumbers) -> None:
        self.reference = reference
        self.numbers = numbers
        self.chain = numbers.chain
        self.dtype = np.result_type(self.chain.one_body, reference.atom.dtype)
        self._known_products = cache(self._products)

    def _products(self, old: Label, new: Sequence[Label]) -> list[list[tuple[Label, CoupledSpins]]]:
        """Return for each new state the sectors of its products with an old one, each with its three spins."""
        by_state = []
        for state in new:
            charges = self.numbers.added(old.charges, state.charges)
            products = []
            for total in couplings(old.spin, state.spin):
                products.append((Label(charges, total), (old.spin, state.spin, total)))
            by_state.append(products)
        return by_state

    def _layout(self, old_sizes: Counts, site: Site) -> tuple[Places, Counts]:
        """Lay out the products of so many old states with those of a site; also return each new sector's dimension."""
        sizes: Counts = defaultdict(int)
        places: Places = {}
        for old, count in old_sizes.items():
            places[old] = []
            for products in self._known_products(old, site.labels):
                places_of_state = []
                for label, spins in products:
                    start = sizes[label]
                    sizes[label] = start + count
                    places_of_state.append(Place(label, slice(start, start + count), spins))
                places[old].append(places_of_state)
        return places, sizes

    def _next_shell(self, before: dict[Label, Array], links: dict[int, Operator], site: Site, modes: slice) -> Shell:
        """Add a site, and diagonalise the Hamiltonian in each sector.

        Args:
            before: The Hamiltonian so far by sector, as a matrix or as its diagonal.
            links: For each mode b that is still missing, the operator F_b of its hopping term f+_b F_b + h.c.
            site: The new states.
            modes: Their modes.
        """
        old_sizes = {label: len(block) for label, block in before.items()}
        places, sizes = self._layout(old_sizes, site)
        matrices = {label: np.zeros((size, size), self.dtype) for label, size in sizes.items()}
        _set_uncoupled_energies(matrices, places, before, site)
        h_site = self.chain.one_body[modes, modes]
        if len(h_site) == 2 and h_site[1, 0]:
            _set_hopping_within_site(matrices, places, h_site[1, 0])
        for move in site.moves:
            mode = modes.start + move.mode
            if mode in links:
                _add_hopping(matrices, places, links[mode], move, self.numbers.has_isospin)

        solved = _eigenstates(list(matrices.values()))
        ground_energy = min(values[0] for values, _ in solved)
        energies = {}
        vectors = {}
        for label, (values, columns) in zip(matrices, solved):
            energies[label] = values - ground_energy
            vectors[label] = columns
        spins = tuple(label.spin for label in site.labels)
        return Shell(places, spins, energies, vectors, shift=ground_energy)

    def _impurity_hamiltonian(self) -> dict[Label, Array]:
        """Return the matrix of the isolated impurity in each of its sectors."""
        H = self.numbers.reduced_matrices(
            [self.numbers.polarons.hamiltonian], example=(), rank=(0,) * len(self.numbers.rank)
        )
        return {label: block[:, 0] for (label, _), block in H.blocks.items()}

    def _modes_from(self, first: int) -> list[int]:
        """Return the modes from `first` on whose links are needed: with spin symmetry, those of spin up."""
        return [mode for mode in np.flatnonzero(self.numbers.independent).tolist() if mode >= first]

    def _impurity_links(self) -> dict[int, Operator]:
        """Return F_b = sum_a h_ba c_a over the impurity's modes a, for each bath mode b that couples to them."""
        size = self.reference.size
        links = {}
        for mode in self._modes_from(size):
            F = terms_of(self.chain.one_body[mode, :size], 0)
            if F.monomials:
                links[mode] = self.numbers.reduced([F], self.numbers.rank)
        return links

    def _next_links(self, shell: Shell, links: dict[int, Operator], site: Site, modes: slice) -> dict[int, Operator]:
        """Carry the links of the later modes over to a shell's kept states, and add the hoppings from its `modes`."""
        no_link = Operator(self.numbers.rank, {})
        carried = {}
        for mode in self._modes_from(modes.stop):
            hoppings = self.chain.one_body[mode, modes]
            if mode in links or hoppings.any():
                carried[mode] = shell.link(links.get(mode, no_link), site, hoppings)
        return carried

    def shells(self, keep: Callable[[dict[Label, Array]], Counts]) -> Iterator[Shell]:
        """Yield the shells. `keep(energies)` says how many states of each sector go on; the last shell keeps none."""
        before = self._impurity_hamiltonian()
        links = self._impurity_links()
        for modes in self.chain.steps:
            site = self.numbers.site(modes)
            shell = self._next_shell(before, links, site, modes)
            if modes.stop < len(self.chain.one_body):
                shell.kept = keep(shell.energies)
            yield shell
            before = {label: shell.energies[label][:count] for label, count in shell.kept.items()}
            links = self._next_links(shell, links, site, modes)
