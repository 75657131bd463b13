"""The occupation-number basis of each sector of conserved charges.

The modes are split into two halves, normally spin up and spin down. A basis state is a configuration of the first half
(a row) times one of the second (a column), so a state vector consists of dense matrices, one for each way to share the
sector's charges between the halves. Only the configurations of a half are ever listed, never those of the cluster.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from triqs_vca.engines.lanes import LANES
from triqs_vca.model.charges import Charges, Sector
from triqs_vca.model.terms import Monomial
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array


class Action(NamedTuple):
    """The non-zero elements <target| monomial |source> of some monomials in one half, ordered by their targets.

    Attributes:
        target: The position of each target configuration in its class.
        source: The bit pattern of each source configuration.
        term: The index of the monomial.
        sign: The element, which is the fermionic sign.
    """

    target: Array
    source: Array
    term: Array
    sign: Array


@compiled()
def _matrix_elements(targets: Array, monomials: Array) -> Array:
    """Undo each monomial on each target configuration, and return the four arrays of an `Action` as rows.

    Args:
        targets: The configurations as bit patterns.
        monomials: A row of operators for each, from left to right: bit + 1 creates, -(bit + 1) annihilates, and
            zero ends the row.
    """
    found = np.empty((4, len(targets) * len(monomials)), np.int64)
    count = 0
    for index in range(len(targets)):
        for term in range(len(monomials)):
            bits = targets[index]
            sign = 1
            for code in monomials[term]:
                if code == 0:
                    break
                bit = 1 << (abs(code) - 1)
                occupied = (bits & bit) != 0
                creates = code > 0
                if occupied != creates:
                    sign = 0
                    break
                bits ^= bit
                below = bits & (bit - 1)
                while below:  # The operator anticommutes past each particle on a lower bit.
                    below &= below - 1
                    sign = -sign
            if sign:
                found[0, count] = index
                found[1, count] = bits
                found[2, count] = term
                found[3, count] = sign
                count += 1
    return found[:, :count]


def padded(count: int) -> int:
    """Round a count up to a multiple of `LANES`, the numbers that the kernel handles at once."""
    return (count + LANES - 1) // LANES * LANES


def _equal_rows(labels: Array) -> list[Array]:
    """Group the indices of the rows that are equal. Each group is in ascending order."""
    order = np.lexsort(labels.T)
    changes = np.diff(labels[order], axis=0).any(axis=1)
    return np.split(order, np.flatnonzero(changes) + 1)


class Half:
    """The configurations of half of the modes, as bit patterns in classes of equal charges.

    The impurity has the highest bits, so that neighbouring configurations have equally many hops.

    Attributes:
        modes: The mode of each bit, from the lowest bit on.
        impurity_modes: Those of `modes` that belong to the impurity, in the same order.
        bit: The bit of each mode.
        classes: For each value of the charges, the bit patterns that have it, in ascending order.
        position: For each bit pattern, its index within its class.
        class_number: For each bit pattern, the index of its class.
        action: Returns the `Action` of some monomials that leads into one class, and caches it.
    """

    def __init__(self, modes: Array, n_impurity: int, charges: Charges) -> None:
        self.modes = np.sort(modes)[::-1]
        self.impurity_modes = self.modes[self.modes < n_impurity]
        self.bit = {int(mode): bit for bit, mode in enumerate(self.modes)}

        configurations = np.arange(2 ** len(modes))
        in_species = np.eye(len(charges.members))[charges.species[self.modes]]
        particle_numbers = self.occupations(configurations) @ in_species
        labels = charges.reduce(particle_numbers.astype(int))

        self.classes: dict[Sector, Array] = {}
        self.position = np.zeros(len(configurations), np.int64)
        self.class_number = np.zeros(len(configurations), np.int64)
        for number, members in enumerate(_equal_rows(labels)):
            label = tuple(labels[members[0]].tolist())
            self.classes[label] = members
            self.position[members] = np.arange(len(members))
            self.class_number[members] = number
        self.action = cache(self._action)

    @property
    def bath_bits(self) -> int:
        """The number of bits below those of the impurity."""
        return len(self.modes) - len(self.impurity_modes)

    def occupations(self, configurations: Array) -> Array:
        """Return a row of zeros and ones for each configuration, in the order of `modes`."""
        shifted = configurations[:, None] >> np.arange(len(self.modes))
        return (shifted & 1).astype(float)

    def _action(self, label: Sector, monomials: tuple[Monomial, ...]) -> Action:
        """Return the matrix elements of the monomials that lead into the class with this label."""
        longest = max(map(len, monomials), default=0)
        codes = np.zeros((len(monomials), longest + 1), np.int64)
        for term, monomial in enumerate(monomials):
            for place, code in enumerate(monomial):
                bit_code = self.bit[abs(code) - 1] + 1
                codes[term, place] = bit_code if code > 0 else -bit_code
        elements = _matrix_elements(self.classes[label], codes).copy()
        return Action(*elements)


class Block(NamedTuple):
    """One dense matrix of a state vector: a class of row configurations times a class of column configurations.

    Attributes:
        row_class: The charges of the rows.
        column_class: The charges of the columns.
        height: The number of rows, with padding.
        width: The number of columns, with padding.
        offset: Where the block starts in the vector.
        row: The number of its first row, if those of all blocks are counted in sequence.
        column: The number of its first column, counted likewise.
    """

    row_class: Sector
    column_class: Sector
    height: int
    width: int
    offset: int
    row: int
    column: int


class Space(NamedTuple):
    """The layout of one sector's vectors.

    Attributes:
        blocks: The dense blocks, in the order in which they are stored.
        tiles: For each `LANES` rows of a block: their offset in the vector, first row, first column and width.
        dimension: The number of basis states.
        length: The length of a vector, with padding.
    """

    blocks: list[Block]
    tiles: Array
    dimension: int
    length: int


def _row_modes(charges: Charges) -> Array:
    """Choose the modes of the rows: about half of all, with a conserved particle number if possible.

    Of all sets of species whose particle number the interaction conserves, the one nearest to half of the modes is
    taken, provided that it has between a third and two thirds of them.
    """
    n_species = len(charges.members)
    n_modes = charges.capacity.sum()
    subsets = (np.arange(2**n_species)[:, None] >> np.arange(n_species)) & 1
    transfers = np.array(charges.lattice).reshape(-1, n_species)
    conserved = subsets[~(subsets @ transfers.T).any(axis=1)]
    imbalances = np.abs(2 * conserved @ charges.capacity - n_modes)
    best = imbalances.argmin()
    if 3 * imbalances[best] <= n_modes:
        return np.flatnonzero(conserved[best][charges.species])
    return np.concatenate(charges.members)[: n_modes // 2]


class Basis:
    """The sectors of all Hamiltonians that have the same off-diagonal terms, whatever their coefficients.

    Attributes:
        charges: The conserved quantities.
        rows: The half of the modes whose configurations number the rows of a block.
        columns: The other half.
        space: Returns the `Space` of a sector, and caches it.
    """

    def __init__(self, n_modes: int, n_impurity: int, monomials: tuple[Monomial, ...]) -> None:
        self.charges = Charges(n_modes, monomials)
        row_modes = _row_modes(self.charges)
        column_modes = np.setdiff1d(np.arange(n_modes), row_modes)
        self.rows = Half(row_modes, n_impurity, self.charges)
        self.columns = Half(column_modes, n_impurity, self.charges)
        self._row_labels = np.array(list(self.rows.classes))
        self.space = cache(self._space)

    def _space(self, sector: Sector) -> Space:
        """Lay out a sector: each class of rows is paired with the class of columns that has the remaining charges."""
        blocks = []
        tiles = []
        dimension = 0
        offset = 0
        row = 0
        column = 0
        remaining_charges = self.charges.reduce(np.array(sector) - self._row_labels).tolist()
        for row_class, column_class in zip(self.rows.classes, map(tuple, remaining_charges)):
            if column_class not in self.columns.classes:
                continue
            n_rows = len(self.rows.classes[row_class])
            n_columns = len(self.columns.classes[column_class])
            height = padded(n_rows)
            width = padded(n_columns)
            blocks.append(Block(row_class, column_class, height, width, offset, row, column))
            tiles += [(offset + k * width, row + k, column, width) for k in range(0, height, LANES)]
            dimension += n_rows * n_columns
            offset += height * width
            row += height
            column += width
        return Space(blocks, np.array(tiles, np.int64).reshape(-1, 4), dimension, length=offset)


basis_for = lru_cache(maxsize=8)(Basis)
"""The `Basis`, cached: a search changes the coefficients of a Hamiltonian but not its terms."""
