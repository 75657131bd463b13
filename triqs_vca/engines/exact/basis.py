"""The occupation basis of a sector, as blocks of (row configurations x column configurations)."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.compiled import compiled
from triqs_vca.engines.lanes import LANES
from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.terms import Monomial
from triqs_vca.numerics.linalg import Array


class Action(NamedTuple):
    """The non-zero matrix elements of some monomials, ordered by target configuration."""

    target: Array
    source: Array
    term: Array
    sign: Array


@compiled()
def _matrix_elements(targets: Array, monomials: Array) -> Array:
    """Undo each monomial on each target; return rows of (target index, source bits, term, sign)."""
    found = np.empty((4, len(targets) * len(monomials)), np.int64)
    count = 0
    for index in range(len(targets)):
        for term in range(len(monomials)):
            bits, sign = targets[index], 1
            for code in monomials[term]:
                if code == 0:
                    break
                bit = 1 << (abs(code) - 1)
                if ((bits & bit) != 0) != (code > 0):
                    sign = 0
                    break
                bits ^= bit
                below = bits & (bit - 1)
                while below:
                    below &= below - 1
                    sign = -sign
            if sign:
                found[0, count], found[1, count], found[2, count], found[3, count] = index, bits, term, sign
                count += 1
    return found[:, :count]


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


class Half:
    """The configurations of half of the modes, as bit patterns in classes of equal charges.

    The impurity has the highest bits, so that neighbouring configurations have equally many hops.
    """

    def __init__(self, modes: Array, n_impurity: int, charges: Charges) -> None:
        self.modes = np.sort(modes)[::-1]
        self.impurity_modes = self.modes[self.modes < n_impurity]
        self.bit = {int(mode): bit for bit, mode in enumerate(self.modes)}
        counts = (
            self.occupations(np.arange(2 ** len(modes))) @ np.eye(len(charges.members))[charges.species[self.modes]]
        )
        labels = charges.reduce(counts.astype(int))
        order = np.lexsort(labels.T)
        groups = np.split(order, np.flatnonzero(np.diff(labels[order], axis=0).any(axis=1)) + 1)
        self.classes: dict[Sector, Array] = {tuple(labels[group[0]].tolist()): group for group in groups}
        self.position = np.zeros(len(order), np.int64)
        self.class_number = np.zeros(len(order), np.int64)
        for number, group in enumerate(groups):
            self.position[group], self.class_number[group] = np.arange(len(group)), number
        self.action = cache(self._action)

    def occupations(self, configurations: Array) -> Array:
        """Return a row of zeros and ones for each configuration, in the order of `modes`."""
        return (configurations[:, None] >> np.arange(len(self.modes)) & 1).astype(float)

    def _action(self, label: Sector, monomials: tuple[Monomial, ...]) -> Action:
        """Return the elements that lead into one class; sources are bit patterns."""
        codes = np.zeros((len(monomials), max(map(len, monomials), default=0) + 1), np.int64)
        for row, monomial in zip(codes, monomials):
            row[: len(monomial)] = [(self.bit[abs(code) - 1] + 1) * (1 if code > 0 else -1) for code in monomial]
        return Action(*_matrix_elements(self.classes[label], codes).copy())


class Block(NamedTuple):
    """One dense block of a state, and where it starts among elements, rows and columns."""

    row_class: Sector
    column_class: Sector
    height: int
    width: int
    offset: int
    row: int
    column: int


class Space(NamedTuple):
    """The layout of one sector's vectors."""

    blocks: list[Block]
    tiles: Array
    dimension: int
    length: int  # With padding.


def _row_modes(charges: Charges) -> Array:
    """Choose the modes of the rows: half of them, with a conserved particle number if possible."""
    count, total = len(charges.members), charges.capacity.sum()
    choices = np.arange(2**count)[:, None] >> np.arange(count) & 1
    moves = np.array(charges.lattice).reshape(-1, count)
    choices = choices[~(choices @ moves.T).any(axis=1)]
    best = choices[np.abs(2 * choices @ charges.capacity - total).argmin()]
    if 3 * abs(2 * best @ charges.capacity - total) <= total:
        return np.flatnonzero(best[charges.species])
    return np.concatenate(charges.members)[: total // 2]


class Basis:
    """The sectors of all Hamiltonians that have the same terms."""

    def __init__(self, n_modes: int, n_impurity: int, monomials: tuple[Monomial, ...]) -> None:
        self.charges = Charges(n_modes, monomials)
        row_modes = _row_modes(self.charges)
        self.rows = Half(row_modes, n_impurity, self.charges)
        self.columns = Half(np.setdiff1d(np.arange(n_modes), row_modes), n_impurity, self.charges)
        self._row_labels = np.array(list(self.rows.classes))
        self.space = cache(self._space)

    def _space(self, sector: Sector) -> Space:
        blocks, tiles = [], []
        dimension = offset = row = column = 0
        partners = self.charges.reduce(np.array(sector) - self._row_labels).tolist()
        for row_class, column_class in zip(self.rows.classes, map(tuple, partners)):
            if column_class in self.columns.classes:
                shape = len(self.rows.classes[row_class]), len(self.columns.classes[column_class])
                height, width = map(padded, shape)
                blocks.append(Block(row_class, column_class, height, width, offset, row, column))
                tiles += [(offset + k * width, row + k, column, width) for k in range(0, height, LANES)]
                dimension += shape[0] * shape[1]
                offset, row, column = offset + height * width, row + height, column + width
        return Space(blocks, np.array(tiles, np.int64).reshape(-1, 4), dimension, offset)


basis_for = lru_cache(maxsize=8)(Basis)
"""A search changes the numbers of a Hamiltonian but not its terms, so the tables are kept."""
