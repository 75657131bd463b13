"""NRG's forward sweep, Wilson's iterative diagonalisation: add a site, diagonalise, keep the lowest states, repeat.

Each step adds one or two modes b, with the annihilators f_b, to the kept states of the chain so far:

    H_(n+1) = H_n + H_site + sum_ab (h_ba f+_b c_a + h.c.)

h is the chain's one-body matrix, and a runs over the earlier modes. The eigenstates of H_n are the shell n. The c_a are
carried from shell to shell for as long as some mode that is still missing hops to them.

A state of a shell is a kept state of the shell before, times a state of the new modes. The new modes' operators stand
to the right, so that the old operators need no fermionic sign. With spin symmetry, read "multiplet" for "state".
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from triqs_vca.engines.nrg.multiplets import Label, Operator, QuantumNumbers, Site
from triqs_vca.engines.nrg.recoupling import couplings
from triqs_vca.engines.nrg.shell_arrays import Blocks, KeptOperator, ProductBasis
from triqs_vca.engines.nrg.shell_hamiltonian import add_hopping, add_uncoupled
from triqs_vca.engines.nrg.shell_operators import between_kept, extended, of_the_site
from triqs_vca.engines.reference import Reference
from triqs_vca.numerics import parallel
from triqs_vca.numerics.linalg import Array

_SHARED_SIZE = 100
"""Sectors with fewer states take less time to diagonalise than to hand out to ranks and threads."""

Counts = dict[Label, int]
"""A number of states for each sector."""


@dataclass(eq=False)
class Shell:
    """A Wilson shell: the eigenstates of the chain up to one step.

    Attributes:
        labels: The quantum numbers of its sectors, in the order of their numbers.
        basis: Its product basis.
        levels: Each sector's energies as one row, in ascending order and measured from the shell's ground state.
        bras: Each sector's eigenvectors, as bras in rows.
        shift: The ground-state energy less that of the shell before.
        kept: How many of each sector's states the next shell builds on; sectors without any are left out.
    """

    labels: list[Label]
    basis: ProductBasis
    levels: Blocks
    bras: Blocks
    shift: float
    kept: Counts = field(default_factory=dict)

    @cached_property
    def energies(self) -> dict[Label, Array]:
        """The `levels` by the sectors' labels."""
        return {label: row[0] for label, row in zip(self.labels, self.levels.views())}

    @cached_property
    def n_kept(self) -> Array:
        """The numbers of `kept` states, by the sectors' numbers."""
        return np.array([self.kept.get(label, 0) for label in self.labels], np.int64)

    @property
    def truncated(self) -> bool:
        """Whether the shell drops any state."""
        return sum(self.kept.values()) < len(self.levels.elements)


def _eigenstates(matrices: Sequence[Array]) -> list[tuple[Array, Array]]:
    """Diagonalise each sector; large ones are shared among the MPI ranks and the threads."""
    if max(map(len, matrices)) < _SHARED_SIZE:
        return [np.linalg.eigh(matrix) for matrix in matrices]
    largest_first = np.argsort([-len(matrix) for matrix in matrices], kind="stable")
    solved = parallel.share(np.linalg.eigh, [matrices[k] for k in largest_first], threads=parallel.ALL_THREADS)
    return [solved[k] for k in np.argsort(largest_first)]


def _diagonalised(labels: list[Label], basis: ProductBasis, H: Blocks) -> Shell:
    """Return the shell of a Hamiltonian, whose memory its eigenvectors take over."""
    matrices = H.views()
    solved = _eigenstates(matrices)
    for matrix, (_, vectors) in zip(matrices, solved):
        matrix[:] = vectors.conj().T
    energies = np.concatenate([values for values, _ in solved])
    ground_energy = energies.min()
    starts = np.concatenate([[0], basis.sizes.cumsum()])
    return Shell(labels, basis, Blocks(energies - ground_energy, starts, basis.sizes), H, shift=ground_energy)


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
        self._zero = self.packed(Operator(numbers.rank, {}))
        # For each mode, the last one that hops to it. With spin symmetry, the operators of spin down are not needed.
        is_linked = (self.chain.one_body != 0) & numbers.independent
        self._last_partner = (np.arange(len(is_linked))[:, None] * is_linked).max(axis=0).tolist()

    def _products(self, old: Label, site: Sequence[Label]) -> list[tuple[int, Label, tuple[int, ...]]]:
        """List the places of an old sector: the site's state, the label, and the three coupled spins in one row."""
        products = []
        for state, new in enumerate(site):
            charges = self.numbers.added(old.charges, new.charges)
            for total in couplings(old.spin, new.spin):
                products.append((state, Label(charges, total), (*old.spin, *new.spin, *total)))
        return products

    def _product_basis(
        self, old_labels: Sequence[Label], old_sizes: Sequence[int], site: Site
    ) -> tuple[list[Label], ProductBasis]:
        """Lay out the products of so many states of each old sector with those of a site; also return their labels."""
        sector_of: dict[Label, int] = {}
        sizes: list[int] = []
        places = []
        spins: list[int] = []
        first_place = [0]
        for old, (old_label, length) in enumerate(zip(old_labels, old_sizes)):
            sign = -1 if sum(old_label.charges) % 2 else 1
            for state, label, coupled_spins in self._known_products(old_label, site.labels) if length else ():
                sector = sector_of.setdefault(label, len(sizes))
                if sector == len(sizes):
                    sizes.append(0)
                places.append((old, state, sector, sizes[sector], length, sign))
                spins += coupled_spins
                sizes[sector] += length
            first_place.append(len(places))

        by_place = np.array(places, np.int64).T.copy()
        coupled = np.array(spins, np.int64).reshape(len(places), 3, len(self.numbers.rank))
        return list(sector_of), ProductBasis._make([*by_place, coupled, np.array(first_place), np.array(sizes)])

    def packed(self, operator: Operator) -> KeptOperator:
        """Return operators of the impurity as arrays. Their sectors are the old ones of the first shell."""
        number_of = {label: number for number, label in enumerate(self.numbers.members)}
        targets = np.array([number_of[target] for target, _ in operator.blocks], np.int64)
        sources = np.array([number_of[source] for _, source in operator.blocks], np.int64)
        stacks = list(operator.blocks.values())
        dtype = np.result_type(self.dtype, *{stack.dtype for stack in stacks})
        blocks = Blocks.of([stack.reshape(-1, stack.shape[-1]) for stack in stacks], dtype)
        count = len(stacks[0]) if stacks else 1
        return KeptOperator(np.array(operator.rank, np.int64), count, targets, sources, blocks)

    def _first_shell(self, site: Site) -> Shell:
        """Diagonalise the isolated impurity. Its `site` has no modes."""
        numbers = self.numbers
        H = numbers.reduced_matrices([numbers.polarons.hamiltonian], example=(), rank=(0,) * len(numbers.rank))
        matrices = [H.blocks[label, label][0] for label in numbers.members]
        labels, basis = self._product_basis(list(numbers.members), [len(matrix) for matrix in matrices], site)
        return _diagonalised(labels, basis, Blocks.of(matrices, self.dtype))

    def _next_shell(self, before: Shell, carried: dict[int, KeptOperator], site: Site, modes: slice) -> Shell:
        """Add a site with these `modes`, and diagonalise each sector. `carried` has the earlier modes' annihilators."""
        labels, basis = self._product_basis(before.labels, before.n_kept.tolist(), site)
        H = Blocks.zeros(basis.sizes, basis.sizes, self.dtype)
        add_uncoupled(H, basis, before.levels, site.hamiltonian.astype(self.dtype, order="C"))
        for new_mode, f in enumerate(site.annihilators, modes.start):
            for mode, c in carried.items():
                hopping = self.dtype.type(self.chain.one_body[new_mode, mode])
                if hopping:
                    add_hopping(H, basis, c, hopping, f, self.numbers.has_isospin)
        return _diagonalised(labels, basis, H)

    def _impurity_annihilators(self) -> dict[int, KeptOperator]:
        """Return c_a for each mode a of the impurity to which the bath hops."""
        atom = self.reference.atom
        coupled = [mode for mode in range(atom.size) if self._last_partner[mode] >= atom.size]
        return {
            mode: self.packed(self.numbers.reduced([atom.annihilator(mode)], self.numbers.rank)) for mode in coupled
        }

    def _still_needed(
        self, shell: Shell, carried: dict[int, KeptOperator], site: Site, modes: slice
    ) -> dict[int, KeptOperator]:
        """Return the annihilators to which later modes hop, between a shell's kept states.

        They are among those that were `carried` to the shell before, or among those of this shell's own `modes`.
        """
        needed = {}
        for mode, c in carried.items():
            if self._last_partner[mode] >= modes.stop:
                needed[mode] = extended(shell.basis, c)
        for mode, f in enumerate(site.annihilators, modes.start):
            if self._last_partner[mode] >= modes.stop:
                needed[mode] = of_the_site(shell.basis, self._zero, f)
        return {mode: between_kept(shell.basis, c, shell.bras, shell.n_kept) for mode, c in needed.items()}

    def shells(self, keep: Callable[[dict[Label, Array]], Counts]) -> Iterator[Shell]:
        """Yield the shells. `keep(energies)` says how many states of each sector go on; the last shell keeps none."""
        shell = None
        carried = self._impurity_annihilators()
        for modes in self.chain.steps:
            site = self.numbers.site(modes)
            shell = self._first_shell(site) if shell is None else self._next_shell(shell, carried, site, modes)
            if modes.stop < len(self.chain.one_body):
                shell.kept = keep(shell.energies)
            yield shell
            carried = self._still_needed(shell, carried, site, modes)
