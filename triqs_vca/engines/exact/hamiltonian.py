"""From operators to the kernel's tables.

Where the elements go depends on the monomials only and is cached; the values are filled in per call.
"""

from collections import defaultdict
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.compiled import threads_for
from triqs_vca.engines.exact.basis import Basis, Half, Space, basis_for
from triqs_vca.engines.exact.kernel import PADDING_ENERGY, Links, Tables, apply_links
from triqs_vca.engines.lanes import LANES
from triqs_vca.engines.reference import Reference
from triqs_vca.model.charges import Sector
from triqs_vca.model.fock import occupations
from triqs_vca.model.terms import Monomial, Terms
from triqs_vca.numerics.linalg import Array


class _Factor(NamedTuple):
    """One term as sign x (row operators) x (column operators)."""

    term: int
    sign: int
    row: Monomial
    column: Monomial


@lru_cache(maxsize=256)
def _factorise(basis: Basis, monomials: tuple[Monomial, ...]) -> tuple[_Factor, ...]:
    factors = []
    for term, monomial in enumerate(monomials):
        row: Monomial = ()
        column: Monomial = ()
        sign = 1
        for code in monomial:
            if abs(code) - 1 in basis.rows.bit:
                row, sign = (*row, code), sign * (-1) ** len(column)
            else:
                column = (*column, code)
        factors.append(_Factor(term, sign, row, column))
    return tuple(factors)


class _Values(NamedTuple):
    """The recipe for a table of values: a signed coefficient each."""

    terms: Array
    signs: Array

    def of(self, coefficients: Array) -> Array:
        return coefficients[self.terms] * self.signs


def _join(parts: list[Array], dtype: type = np.int64) -> Array:
    return np.concatenate([np.zeros(0, dtype), *parts]).astype(dtype)


def _pointers(targets: Array, count: int) -> Array:
    return np.searchsorted(targets, np.arange(count + 1))


def _link_pattern(basis: Basis, source: Space, target: Space, factors: list[_Factor]) -> tuple[Links, _Values]:
    groups = defaultdict(list)
    for factor in factors:
        groups[factor.row].append(factor)
    origin = {basis.rows.class_number[basis.rows.classes[b.row_class][0]]: b for b in source.blocks}
    rows, entries, targets, sources, terms, signs = ([] for _ in range(6))  # type: ignore[var-annotated]
    count = 0
    for row_part, members in groups.items():
        term, sign, _, column_parts = zip(*members)
        for block in target.blocks:
            down = basis.rows.action(block.row_class, (row_part,))
            across = basis.columns.action(block.column_class, column_parts)
            if not (len(down.target) and len(across.target)):
                continue
            start = origin[basis.rows.class_number[down.source[0]]]
            # Column operators anticommute past all the particles of the rows.
            passed = len(column_parts[0]) * int(down.source[0]).bit_count()
            entry = np.empty((len(down.target), 4), np.int64)
            entry[:, 0] = start.offset + basis.rows.position[down.source] * start.width
            entry[:, 1], entry[:, 2:] = down.sign * (-1) ** passed, (count, count + len(across.target))
            count += len(across.target)
            rows.append(block.row + down.target)
            entries.append(entry.ravel())
            targets.append(across.target)
            sources.append(basis.columns.position[across.source])
            terms.append(np.array(term)[across.term])
            signs.append(np.array(sign)[across.term] * across.sign)
    order = np.argsort(_join(rows), kind="stable")
    pointers = _pointers(_join(rows)[order], LANES * len(target.tiles))
    table = _join(entries).reshape(-1, 4)[order]
    links = Links(pointers, table, _join(targets, np.uint32), _join(sources, np.uint32), np.zeros(0))
    return links, _Values(_join(terms), _join(signs, np.int8))


class _SidePattern:
    """The rows, or the columns, of all blocks of a sector."""

    def __init__(self, half: Half, extents: list[tuple[Sector, int, int, int]], hops: list[_Factor]) -> None:
        """Each extent is (class, padded length, offset of its first origin, distance between origins)."""
        targets, origins, terms, signs, self.starts = [], [], [], [], [0]
        configurations = np.full(sum(extent[1] for extent in extents), -1)
        for label, length, offset, stride in extents:
            action = half.action(label, tuple(hop.row or hop.column for hop in hops))
            configurations[self.starts[-1] :][: len(half.classes[label])] = half.classes[label]
            targets.append(self.starts[-1] + action.target)
            origins.append(offset + half.position[action.source] * stride)
            terms.append(np.array([hop.term for hop in hops], int)[action.term])
            signs.append(action.sign)
            self.starts.append(self.starts[-1] + length)
        self.modes, self.padding = half.modes, configurations < 0
        self.occupations = half.occupations(configurations)
        self.impurity = np.maximum(configurations, 0) >> (len(half.modes) - len(half.impurity_modes))
        self.pointers, self.origins = _pointers(_join(targets), len(configurations)), _join(origins)
        self.values = _Values(_join(terms), _join(signs, np.int8))

    def energies(self, levels: Array) -> Array:
        return np.where(self.padding, PADDING_ENERGY, self.occupations @ levels[self.modes])

    def hops(self, coefficients: Array) -> tuple[Array, Array, Array]:
        return self.pointers, self.origins, self.values.of(coefficients)


@lru_cache(maxsize=256)
def _hamiltonian_pattern(
    basis: Basis, sector: Sector, monomials: tuple[Monomial, ...]
) -> tuple[_SidePattern, _SidePattern, Links, _Values]:
    space, factors = basis.space(sector), _factorise(basis, monomials)
    rows = [(block.row_class, block.height, block.offset, block.width) for block in space.blocks]
    columns = [(block.column_class, block.width, 0, LANES) for block in space.blocks]
    return (
        _SidePattern(basis.rows, rows, [factor for factor in factors if not factor.column]),
        _SidePattern(basis.columns, columns, [factor for factor in factors if not factor.row]),
        *_link_pattern(basis, space, space, [factor for factor in factors if factor.row and factor.column]),
    )


@lru_cache(maxsize=512)
def _operator_pattern(
    basis: Basis, source: Sector, target: Sector, monomials: tuple[Monomial, ...]
) -> tuple[Links, _Values]:
    return _link_pattern(basis, basis.space(source), basis.space(target), list(_factorise(basis, monomials)))


class Hamiltonian:
    """A reference system in its occupation basis."""

    def __init__(self, reference: Reference) -> None:
        self.reference = reference
        self.basis = basis_for(len(reference.one_body), reference.size, reference.moves.monomials)
        self.dtype = np.result_type(reference.moves.coefficients, float)

    @cached_property
    def _repulsion(self) -> Array:
        """The density-density energy of each impurity configuration, by its row and column parts."""
        rows, columns = self.basis.rows.impurity_modes, self.basis.columns.impurity_modes
        modes = np.concatenate([columns, rows])
        filled = occupations(len(modes))
        energy = np.sum(filled @ self.reference.atom.repulsion[np.ix_(modes, modes)] * filled, axis=1) / 2
        return energy.reshape(2 ** len(rows), -1)

    def tables(self, sector: Sector) -> Tables:
        """Return what the kernel needs to multiply by H in one sector."""
        space, (monomials, coefficients) = self.basis.space(sector), self.reference.moves
        rows, columns, links, values = _hamiltonian_pattern(self.basis, sector, monomials)
        levels = np.diag(self.reference.one_body).real
        return Tables(
            space.tiles,
            min(threads_for(space.length), len(space.tiles)),
            rows.energies(levels),
            rows.impurity,
            np.ascontiguousarray(columns.energies(levels) + self._repulsion[:, columns.impurity]),
            *rows.hops(coefficients),
            *columns.hops(coefficients),
            *links._replace(values=values.of(coefficients)),
        )

    def lowest_diagonal(self, sector: Sector, tables: Tables) -> float:
        """Return the smallest diagonal element of H in a sector."""
        blocks = self.basis.space(sector).blocks
        across = np.minimum.reduceat(tables.column_energy, [block.column for block in blocks], axis=1)
        owners = np.repeat(np.arange(len(blocks)), [block.height for block in blocks])
        return float((tables.row_energy + across[tables.row_impurity, owners]).min())

    def reached(self, sector: Sector, monomial: Monomial) -> Sector:
        """Return the sector that a monomial leads to."""
        return self.basis.charges.sector(self.basis.charges.change(monomial) + sector)

    def apply(self, terms: Terms, source: Sector, target: Sector, state: Array, out: Array) -> None:
        """Add (terms) |state> to `out`. Every term must lead from `source` to `target`."""
        links, values = _operator_pattern(self.basis, source, target, terms.monomials)
        filled = links._replace(values=values.of(terms.coefficients.astype(self.dtype)))
        apply_links(self.basis.space(target).tiles, filled, state, out)

    def applied(self, terms: Terms, source: Sector, state: Array) -> Array:
        """Return (terms) |state>, for terms that all lead to one sector."""
        target = self.reached(source, terms.monomials[0])
        image = np.zeros(self.basis.space(target).length, self.dtype)
        if len(image):
            self.apply(terms, source, target, state, image)
        return image
