"""A shell's product basis, matrices and operators as flat arrays, which is how the compiled loops take them.

One orbital has thousands of blocks with about ten rows each. A loop over those in Python would spend most of its time
between the products. Here a sector is known by its number, and a shell's old sectors are those of the shell before.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array


class ProductBasis(NamedTuple):
    """Where the products of a shell's old states with the states of its new site lie.

    A *place* holds the kept states of one old sector, times one state of the site, coupled to one total spin. It fills
    some consecutive rows of one sector. All attributes but the last two have an entry for each place.

    Attributes:
        old: Its old sector. These ascend.
        state: Its state of the site.
        sector: Its sector.
        start: Its first row there.
        length: Its number of rows.
        sign: (-1)^N for its N old particles, which an operator of the site has to pass.
        spins: The old spin, that of the site's state, and the total, as `recoupling.py` takes them.
        first_place: The first place of each old sector, and last the number of all places.
        sizes: The dimension of each sector.
    """

    old: Array
    state: Array
    sector: Array
    start: Array
    length: Array
    sign: Array
    spins: Array
    first_place: Array
    sizes: Array


class Blocks(NamedTuple):
    """Many matrices, one after another in one array.

    Attributes:
        elements: The elements of all, row by row.
        starts: Where each matrix begins, and last where the final one ends.
        widths: The number of columns of each.
    """

    elements: Array
    starts: Array
    widths: Array

    @staticmethod
    def zeros(heights: Array, widths: Array, dtype: np.dtype) -> "Blocks":
        """Return matrices of zeros with these shapes."""
        starts = np.zeros(len(widths) + 1, np.int64)
        np.cumsum(heights * widths, out=starts[1:])
        return Blocks(np.zeros(starts[-1], dtype), starts, widths)

    @staticmethod
    def of(matrices: Sequence[Array], dtype: np.dtype) -> "Blocks":
        """Return copies of some matrices."""
        heights = np.array([len(matrix) for matrix in matrices], np.int64)
        widths = np.array([matrix.shape[1] for matrix in matrices], np.int64)
        blocks = Blocks.zeros(heights, widths, dtype)
        for view, matrix in zip(blocks.views(), matrices):
            view[:] = matrix
        return blocks

    def views(self) -> list[Array]:
        """Return the matrices, which share their memory with `elements`."""
        starts = self.starts.tolist()
        spans = zip(starts, starts[1:], self.widths.tolist())
        return [self.elements[start:end].reshape(-1, width) for start, end, width in spans]

    def astype(self, dtype: np.dtype) -> "Blocks":
        """Return the matrices with this type, which those of a product must share. They are copied only if need be."""
        return Blocks(self.elements.astype(dtype, copy=False), self.starts, self.widths)


@compiled(as_written=True)
def block(blocks: Blocks, number: int) -> Array:
    """Return a view of one matrix."""
    elements = blocks.elements[blocks.starts[number] : blocks.starts[number + 1]]
    return elements.reshape((-1, blocks.widths[number]))


class KeptOperator(NamedTuple):
    """Several spin-tensor operators of one rank, between the kept states of a shell.

    Attributes:
        rank: Twice their spins.
        n_operators: How many they are.
        targets: The sector to which each block leads.
        sources: The sector on which it acts.
        blocks: The reduced matrix elements, with the operators one below another in each block.
    """

    rank: Array
    n_operators: int
    targets: Array
    sources: Array
    blocks: Blocks
