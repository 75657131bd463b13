"""The Hamiltonian and other operators in the occupation basis, as the tables that `kernel.py` works with.

Each off-diagonal term is a product of operators on the rows' modes and on the columns' modes. It is a hop if it acts on
one half only, and a link if it acts on both. Where the elements go, their pattern, depends on the monomials only and is
cached; the values are filled in per call.
"""

from collections import defaultdict
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.exact.basis import Action, Basis, Block, Half, Space, basis_for
from triqs_vca.engines.exact.kernel import PADDING_ENERGY, Links, Tables, apply_links
from triqs_vca.engines.lanes import LANES
from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import occupations
from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.compiled import threads_for
from triqs_vca.numerics.linalg import Array


class _Factor(NamedTuple):
    """The monomial with the index `term`, reordered as sign x (row operators) x (column operators)."""

    term: int
    sign: int
    row: Monomial
    column: Monomial


@lru_cache(maxsize=256)
def _factorise(basis: Basis, monomials: tuple[Monomial, ...]) -> tuple[_Factor, ...]:
    """Anticommute the operators on the rows' modes to the left of each monomial."""
    factors = []
    for term, monomial in enumerate(monomials):
        row: Monomial = ()
        column: Monomial = ()
        sign = 1
        for code in monomial:
            mode = abs(code) - 1
            if mode in basis.rows.bit:
                row = (*row, code)
                sign *= (-1) ** len(column)
            else:
                column = (*column, code)
        factors.append(_Factor(term, sign, row, column))
    return tuple(factors)


class _Values(NamedTuple):
    """The recipe for a table of matrix elements: for each, the index of a term and a fermionic sign."""

    terms: Array
    signs: Array

    def of(self, coefficients: Array) -> Array:
        """Return the matrix elements of the operator whose terms have these coefficients."""
        return coefficients[self.terms] * self.signs


def _join(parts: list[Array], dtype: type = np.int64) -> Array:
    """Concatenate flat arrays, of which there may be none."""
    return np.concatenate([np.zeros(0, dtype), *parts]).astype(dtype)


def _pointers(targets: Array, count: int) -> Array:
    """Return where each of the numbers 0 to `count` starts among the sorted `targets`, as a CSR matrix does."""
    return np.searchsorted(targets, np.arange(count + 1))


class _LinkPattern(NamedTuple):
    """The `Links` of some monomials without their values, and the recipe for those."""

    links: Links
    values: _Values

    def filled(self, coefficients: Array) -> Links:
        """Return the links of the operator whose terms have these coefficients."""
        return self.links._replace(values=self.values.of(coefficients))


def _link_entries(rows: Half, on_rows: Action, origin: Block, n_column_operators: int, elements: range) -> Array:
    """Return the `Links.entries` by which one product of row operators leads from one block into another.

    Args:
        rows: The half of the modes that numbers the rows.
        on_rows: The matrix elements of the row operators.
        origin: The block that they come from.
        n_column_operators: How many column operators stand to their right. Only the parity counts.
        elements: Where the matrix elements of the column operators are stored.
    """
    # Column operators anticommute past all the particles of the rows.
    swaps = n_column_operators * int(on_rows.source[0]).bit_count()
    entries = np.empty((len(on_rows.target), 4), np.int64)
    entries[:, 0] = origin.offset + rows.position[on_rows.source] * origin.width
    entries[:, 1] = on_rows.sign * (-1) ** swaps
    entries[:, 2] = elements.start
    entries[:, 3] = elements.stop
    return entries


def _link_pattern(basis: Basis, source: Space, target: Space, factors: list[_Factor]) -> _LinkPattern:
    """Return the pattern of terms that lead from one sector to another.

    The terms that have the same row operators are gathered into one sparse operator on the columns.
    """
    by_row_part = defaultdict(list)
    for factor in factors:
        by_row_part[factor.row].append(factor)
    source_blocks = {}  # By the number of their class of rows.
    for block in source.blocks:
        first_row = basis.rows.classes[block.row_class][0]
        source_blocks[basis.rows.class_number[first_row]] = block

    target_rows = []
    entries = []
    target_columns = []
    source_columns = []
    terms = []
    signs = []
    n_elements = 0
    for row_part, members in by_row_part.items():
        member_terms = np.array([member.term for member in members])
        member_signs = np.array([member.sign for member in members])
        column_parts = tuple(member.column for member in members)
        for block in target.blocks:
            on_rows = basis.rows.action(block.row_class, (row_part,))
            on_columns = basis.columns.action(block.column_class, column_parts)
            if len(on_rows.target) == 0 or len(on_columns.target) == 0:
                continue
            origin = source_blocks[basis.rows.class_number[on_rows.source[0]]]
            elements = range(n_elements, n_elements + len(on_columns.target))
            n_elements = elements.stop
            target_rows.append(block.row + on_rows.target)
            entries.append(_link_entries(basis.rows, on_rows, origin, len(column_parts[0]), elements).ravel())
            target_columns.append(on_columns.target)
            source_columns.append(basis.columns.position[on_columns.source])
            terms.append(member_terms[on_columns.term])
            signs.append(member_signs[on_columns.term] * on_columns.sign)

    row_of_entry = _join(target_rows)
    order = np.argsort(row_of_entry, kind="stable")
    links = Links(
        pointers=_pointers(row_of_entry[order], LANES * len(target.tiles)),
        entries=_join(entries).reshape(-1, 4)[order],
        targets=_join(target_columns, np.uint32),
        sources=_join(source_columns, np.uint32),
        values=np.zeros(0),
    )
    return _LinkPattern(links, _Values(_join(terms), _join(signs, np.int8)))


class _Extent(NamedTuple):
    """The rows, or the columns, of one block.

    Attributes:
        label: The charges of their class.
        length: Their number, with padding.
        offset: Where the kernel finds the first of them in memory.
        stride: The distance there from one to the next.
    """

    label: Sector
    length: int
    offset: int
    stride: int


class _SidePattern:
    """The rows, or the columns, of all blocks of a sector in sequence, and the hops among them.

    Attributes:
        modes: The modes of this half.
        padding: True for each that is no configuration, but only fills up its block.
        occupations: For each, the occupations of the `modes`.
        impurity: For each, the impurity's part of its bit pattern.
        pointers: The hops into number i are those from pointers[i] to pointers[i + 1].
        origins: For each hop, where the kernel finds its source in memory.
        values: The recipe for the hops' matrix elements.
    """

    def __init__(self, half: Half, extents: list[_Extent], hops: list[_Factor]) -> None:
        monomials = tuple(hop.row + hop.column for hop in hops)  # One of the two parts is empty.
        hop_terms = np.array([hop.term for hop in hops], int)
        configurations = np.full(sum(extent.length for extent in extents), -1)
        targets = []
        origins = []
        terms = []
        signs = []
        start = 0
        for extent in extents:
            members = half.classes[extent.label]
            configurations[start : start + len(members)] = members
            action = half.action(extent.label, monomials)
            targets.append(start + action.target)
            origins.append(extent.offset + half.position[action.source] * extent.stride)
            terms.append(hop_terms[action.term])
            signs.append(action.sign)
            start += extent.length

        self.modes = half.modes
        self.padding = configurations < 0
        self.occupations = half.occupations(configurations)
        self.impurity = np.maximum(configurations, 0) >> half.bath_bits
        self.pointers = _pointers(_join(targets), len(configurations))
        self.origins = _join(origins)
        self.values = _Values(_join(terms), _join(signs, np.int8))

    def energies(self, levels: Array) -> Array:
        """Return sum_a levels_a n_a over the modes of this half, for each configuration."""
        return np.where(self.padding, PADDING_ENERGY, self.occupations @ levels[self.modes])


@lru_cache(maxsize=256)
def _hamiltonian_pattern(
    basis: Basis, sector: Sector, monomials: tuple[Monomial, ...]
) -> tuple[_SidePattern, _SidePattern, _LinkPattern]:
    """Return the patterns of a Hamiltonian in one sector: hops among rows, hops among columns, and links."""
    space = basis.space(sector)
    factors = _factorise(basis, monomials)
    row_hops = [factor for factor in factors if not factor.column]
    column_hops = [factor for factor in factors if not factor.row]
    links = [factor for factor in factors if factor.row and factor.column]
    # The kernel reads rows from the vector itself, but columns from a transposed copy of one tile.
    rows = [_Extent(block.row_class, block.height, block.offset, stride=block.width) for block in space.blocks]
    columns = [_Extent(block.column_class, block.width, offset=0, stride=LANES) for block in space.blocks]
    return (
        _SidePattern(basis.rows, rows, row_hops),
        _SidePattern(basis.columns, columns, column_hops),
        _link_pattern(basis, space, space, links),
    )


@lru_cache(maxsize=512)
def _operator_pattern(basis: Basis, source: Sector, target: Sector, monomials: tuple[Monomial, ...]) -> _LinkPattern:
    """Return the pattern of any operator between two sectors, with all of its terms taken as links."""
    factors = list(_factorise(basis, monomials))
    return _link_pattern(basis, basis.space(source), basis.space(target), factors)


class Hamiltonian:
    """The many-body Hamiltonian of a reference system, in its occupation basis.

    Attributes:
        reference: The system.
        basis: Its sectors and their layouts.
        dtype: Real or complex: the type of the matrix elements and of the state vectors.
    """

    def __init__(self, reference: Reference) -> None:
        self.reference = reference
        self.basis = basis_for(len(reference.one_body), reference.size, reference.moves.monomials)
        self.dtype = np.result_type(reference.moves.coefficients, float)

    @cached_property
    def _repulsion(self) -> Array:
        """The energy sum_ab U_ab n_a n_b / 2 of each impurity configuration, indexed by its row and column parts."""
        row_modes = self.basis.rows.impurity_modes
        column_modes = self.basis.columns.impurity_modes
        modes = np.concatenate([column_modes, row_modes])
        filled = occupations(len(modes))
        U = self.reference.atom.repulsion[np.ix_(modes, modes)]
        energies = np.sum(filled @ U * filled, axis=1) / 2
        return energies.reshape(2 ** len(row_modes), -1)

    def tables(self, sector: Sector) -> Tables:
        """Return what the kernel needs to multiply by H in one sector."""
        space = self.basis.space(sector)
        monomials, coefficients = self.reference.moves
        rows, columns, link_pattern = _hamiltonian_pattern(self.basis, sector, monomials)
        links = link_pattern.filled(coefficients)
        levels = np.diag(self.reference.one_body).real
        column_energy = columns.energies(levels) + self._repulsion[:, columns.impurity]
        return Tables(
            tiles=space.tiles,
            threads=min(threads_for(space.length), len(space.tiles)),
            row_energy=rows.energies(levels),
            row_impurity=rows.impurity,
            column_energy=np.ascontiguousarray(column_energy),
            row_pointers=rows.pointers,
            row_origins=rows.origins,
            row_values=rows.values.of(coefficients),
            column_pointers=columns.pointers,
            column_origins=columns.origins,
            column_values=columns.values.of(coefficients),
            link_pointers=links.pointers,
            link_entries=links.entries,
            link_targets=links.targets,
            link_sources=links.sources,
            link_values=links.values,
        )

    def lowest_diagonal(self, sector: Sector, tables: Tables) -> float:
        """Return the smallest diagonal element of H in a sector, given the sector's `tables`."""
        blocks = self.basis.space(sector).blocks
        first_columns = [block.column for block in blocks]
        lowest_in_block = np.minimum.reduceat(tables.column_energy, first_columns, axis=1)
        block_of_row = np.repeat(np.arange(len(blocks)), [block.height for block in blocks])
        lowest_in_row = tables.row_energy + lowest_in_block[tables.row_impurity, block_of_row]
        return float(lowest_in_row.min())

    def reached(self, sector: Sector, monomial: Monomial) -> Sector:
        """Return the sector that a monomial leads to from the given one."""
        charges = self.basis.charges
        return charges.sector(charges.change(monomial) + sector)

    def apply(self, terms: Terms, source: Sector, target: Sector, state: Array, out: Array) -> None:
        """Add (terms) |state> to `out`. Every term must lead from `source` to `target`."""
        pattern = _operator_pattern(self.basis, source, target, terms.monomials)
        links = pattern.filled(terms.coefficients.astype(self.dtype))
        apply_links(self.basis.space(target).tiles, links, state, out)

    def applied(self, terms: Terms, source: Sector, state: Array) -> Array:
        """Return (terms) |state> for a state of the sector `source`, and terms that all lead to one sector."""
        target = self.reached(source, terms.monomials[0])
        image = np.zeros(self.basis.space(target).length, self.dtype)
        if len(image):
            self.apply(terms, source, target, state, image)
        return image
