"""The compiled passes over state vectors: the product with H, linear combinations, and the preconditioner.

A state is a sequence of dense (row configurations x column configurations) blocks, normally spin
up x spin down, each padded with zeros to a multiple of eight. The Hamiltonian is

    H = diagonal + (hops among rows) + (hops among columns) + (links, which change both).

All passes work on tiles of eight rows. Hops among rows add whole rows; hops among columns do
the same in a transposed copy of the tile, so both vectorise. Dot products are taken while the
numbers are in the cache and summed in a fixed order: the result does not depend on the thread count.

The vectors of an iteration are the rows of one array, `vectors`, and are named by their row. Each pass returns the
overlaps <v|result> of its result with the vectors v that `against` lists.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from triqs_vca.engines import lanes
from triqs_vca.engines.lanes import LANES
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

PADDING_ENERGY = 1e100
"""The diagonal of the padding, whose amplitudes are always zero. It is too large to be taken for a configuration's."""

_STRIP = 512
"""Numbers per vector that `combine` handles at once, so that all vectors fit in the first-level cache."""

_CACHE_LINE = 64
"""The bytes in a cache line, to which vectors are aligned."""

_GROUPS = 4
"""The hops among rows are summed for so many groups of eight columns at once, which fit in the registers."""


class Links(NamedTuple):
    """A sum of (product of row operators) x (sparse column operator), between any two sectors.

    Attributes:
        pointers: The entries that lead into row i are those from pointers[i] to pointers[i + 1].
        entries: Four numbers each: the offset of the source row in its vector, a fermionic sign, and the start and
            the end of the column operator's elements in the following three arrays.
        targets: The column that each element leads to.
        sources: The column that it comes from.
        values: Its value.
    """

    pointers: Array
    entries: Array
    targets: Array
    sources: Array
    values: Array


class Tables(NamedTuple):
    """The Hamiltonian of one sector. `Links` is spelt out, because Numba's threads take no nested tuples.

    Each row of `tiles` holds a tile's offset in the vector, its first row, its first column and its width.

    The diagonal at (i, j) is row_energy[i] + column_energy[row_impurity[i], j], where row_impurity[i] is the impurity's
    part of the configuration i. The hops into row i are those from row_pointers[i] to row_pointers[i + 1], each with
    the place of its source in memory (its origin) and its value, and likewise for the columns.
    """

    tiles: Array
    threads: int
    row_energy: Array
    row_impurity: Array
    column_energy: Array
    row_pointers: Array
    row_origins: Array
    row_values: Array
    column_pointers: Array
    column_origins: Array
    column_values: Array
    link_pointers: Array
    link_entries: Array
    link_targets: Array
    link_sources: Array
    link_values: Array


def new_vectors(count: int, length: int, dtype: np.dtype) -> Array:
    """Return zero vectors that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(count * length + _CACHE_LINE // dtype.itemsize, dtype)
    bytes_to_next_line = -memory.ctypes.data % _CACHE_LINE
    start = bytes_to_next_line // dtype.itemsize
    return memory[start : start + count * length].reshape(count, length)


@compiled()
def _dot(bra: Array, ket: Array) -> complex:
    """Return <bra|ket>, over the length of the ket."""
    total = bra.dtype.type(0)
    for k in range(len(ket)):
        total += bra[k].conjugate() * ket[k]
    return total


@compiled()
def _add_links(links: Links, row: int, x: Array, y: Array) -> None:
    """Add one row of (links) x to y, which starts at that row."""
    for entry in range(links.pointers[row], links.pointers[row + 1]):
        source_row = x[links.entries[entry, 0] :]
        sign = float(links.entries[entry, 1])
        elements = slice(links.entries[entry, 2], links.entries[entry, 3])
        targets = links.targets[elements]
        sources = links.sources[elements]
        values = links.values[elements]
        for k in range(len(values)):
            y[targets[k]] += sign * values[k] * source_row[sources[k]]


@compiled()
def apply_links(tiles: Array, links: Links, x: Array, y: Array) -> None:
    """Add (links) x to y, whose sector has the given tiles."""
    for tile in range(len(tiles)):
        for k in range(LANES):
            row = tiles[tile, 1] + k
            start = tiles[tile, 0] + k * tiles[tile, 3]
            _add_links(links, row, x, y[start:])


@compiled()
def _multiply_tiles(
    h: Tables, shift: float, x: Array, y: Array, scale: float, keep: complex,
    vectors: Array, against: Array, dots: Array, scratch: Array, first: int, last: int,
) -> None:  # fmt: skip
    """Set y = scale (H - shift) x + keep y in the tiles from `first` up to `last`; add their overlaps to `dots`."""
    turned = scratch[: len(scratch) // 2]
    sums = scratch[len(scratch) // 2 :]
    links = Links(h.link_pointers, h.link_entries, h.link_targets, h.link_sources, h.link_values)
    for tile in range(first, last):
        offset = h.tiles[tile, 0]
        row = h.tiles[tile, 1]
        column = h.tiles[tile, 2]
        width = h.tiles[tile, 3]

        # The hops among columns: transpose the tile, sum them, and transpose the sums back into `turned`.
        pointers = h.column_pointers[column:]
        origins = h.column_origins
        values = h.column_values
        for j in range(0, width, LANES):
            lanes.transpose(turned, LANES * j, LANES, x, offset + j, width)
        for j in range(width):
            lanes.sum_hops(sums, LANES * j, turned, 0, origins, values, pointers[j], pointers[j + 1], 1)
        for j in range(0, width, LANES):
            lanes.transpose(turned, j, width, sums, LANES * j, LANES)

        grouped_width = width - width % (_GROUPS * LANES)
        for k in range(LANES):
            # The hops among rows and the links that lead into this row go to `sums`.
            begin = h.row_pointers[row + k]
            end = h.row_pointers[row + k + 1]
            start = offset + k * width
            for j in range(0, grouped_width, _GROUPS * LANES):
                lanes.sum_hops(sums, j, x, j, h.row_origins, h.row_values, begin, end, _GROUPS)
            for j in range(grouped_width, width, LANES):
                lanes.sum_hops(sums, j, x, j, h.row_origins, h.row_values, begin, end, 1)
            if links.pointers[row + k + 1] > links.pointers[row + k]:
                _add_links(links, row + k, x, sums)

            # Add both parts to that of the diagonal.
            row_energy = h.row_energy[row + k] - shift
            energies = h.column_energy[h.row_impurity[row + k], column:]
            column_hops = turned[k * width :]
            source = x[start:]
            out = y[start : start + width]
            for j in range(width):
                out[j] = scale * ((row_energy + energies[j]) * source[j] + column_hops[j] + sums[j]) + keep * out[j]
            for n in range(len(against)):
                dots[tile, n] += _dot(vectors[against[n], start:], out)


@compiled()
def _combine_tiles(
    tiles: Array, vectors: Array, slots: Array, factors: Array, against: Array, dots: Array, first: int, last: int
) -> None:
    """Form the linear combination of `combine` in the tiles from `first` up to `last`; add their overlaps to `dots`."""
    for tile in range(first, last):
        end = tiles[tile, 0] + LANES * tiles[tile, 3]
        for start in range(tiles[tile, 0], end, _STRIP):
            out = vectors[slots[0], start : min(start + _STRIP, end)]
            own_factor = factors[0]
            for n in range(1, len(slots), 2):  # Two terms at a time halve the stores.
                m = min(n + 1, len(slots) - 1)
                vector_n = vectors[slots[n], start:]
                vector_m = vectors[slots[m], start:]
                factor_n = factors[n]
                factor_m = factors[m] * (m > n)  # A last term that is left over is paired with zero times itself.
                for k in range(len(out)):
                    out[k] = own_factor * out[k] + factor_n * vector_n[k] + factor_m * vector_m[k]
                own_factor = 1
            for n in range(len(against)):
                dots[tile, n] += _dot(vectors[against[n], start:], out)


@compiled()
def _precondition_tiles(
    h: Tables, shift: float, x: Array, y: Array,
    vectors: Array, against: Array, dots: Array, scratch: Array, first: int, last: int,
) -> None:  # fmt: skip
    """Set y = x / (diagonal - shift) in the tiles from `first` up to `last`; add their overlaps to `dots`.

    The overlaps are taken before y is written, so that they may include one with the old y.
    """
    for tile in range(first, last):
        offset = h.tiles[tile, 0]
        row = h.tiles[tile, 1]
        column = h.tiles[tile, 2]
        width = h.tiles[tile, 3]
        for k in range(LANES):
            row_energy = h.row_energy[row + k] - shift
            energies = h.column_energy[h.row_impurity[row + k], column:]
            start = offset + k * width
            result = scratch[:width]
            source = x[start:]
            out = y[start:]
            for j in range(width):
                result[j] = source[j] * (1 / (row_energy + energies[j]))
            for n in range(len(against)):
                dots[tile, n] += _dot(vectors[against[n], start:], result)
            for j in range(width):
                out[j] = result[j]


@compiled()
def _tiles_of_thread(tiles: Array, thread: int, threads: int) -> tuple[np.int64, np.int64]:
    """Return the start and the end of one thread's range of tiles."""
    first = len(tiles) * np.int64(thread) // threads
    last = len(tiles) * (np.int64(thread) + 1) // threads
    return first, last


@compiled()
def _scratch(tiles: Array, like: Array) -> Array:
    """Return room for two of the widest tiles, on a cache line and with the number type of `like`."""
    width = 0
    for tile in range(len(tiles)):
        width = max(width, tiles[tile, 3])
    memory = np.empty(2 * LANES * width + LANES, like.dtype)
    bytes_to_next_line = -np.int64(memory.ctypes.data) % _CACHE_LINE
    start = bytes_to_next_line // memory.itemsize
    return memory[start : start + 2 * LANES * width]


@compiled()
def _sum_over_tiles(dots: Array) -> Array:
    """Add up the tiles' parts of each overlap, in an order that does not depend on the threads."""
    total = np.zeros(dots.shape[1], dots.dtype)
    for tile in range(len(dots)):
        for n in range(len(total)):
            total[n] += dots[tile, n]
    return total


@compiled(parallel=True)
def multiply(
    h: Tables, shift: float, vectors: Array, source: int, target: int, scale: float, keep: complex, against: Array
) -> Array:
    """Set target = scale (H - shift) source + keep target; return <v|target> for each v in `against`.

    Vectors are named by their row in `vectors`.
    """
    tiles = h.tiles
    threads = h.threads
    x = vectors[source]
    y = vectors[target]
    dots = np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _multiply_tiles(
            h, shift, x, y, scale, keep, vectors, against, dots, _scratch(tiles, x), np.int64(0), len(tiles)
        )
    else:
        for thread in prange(threads):
            first, last = _tiles_of_thread(tiles, thread, threads)
            _multiply_tiles(h, shift, x, y, scale, keep, vectors, against, dots, _scratch(tiles, x), first, last)
    return _sum_over_tiles(dots)


@compiled(parallel=True)
def combine(h: Tables, vectors: Array, slots: Array, factors: Array, against: Array) -> Array:
    """Replace the first of `slots` by sum_n factors[n] slots[n]; return <v|result> for each v in `against`.

    Vectors are named by their row in `vectors`. A single slot is left as it is, whatever its factor.
    """
    tiles = h.tiles
    threads = h.threads
    dots = np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _combine_tiles(tiles, vectors, slots, factors, against, dots, np.int64(0), len(tiles))
    else:
        for thread in prange(threads):
            first, last = _tiles_of_thread(tiles, thread, threads)
            _combine_tiles(tiles, vectors, slots, factors, against, dots, first, last)
    return _sum_over_tiles(dots)


@compiled(parallel=True)
def precondition(h: Tables, shift: float, vectors: Array, source: int, target: int, against: Array) -> Array:
    """Set target = source / (diagonal - shift); return <v|target> for each v in `against` as it was before.

    Vectors are named by their row in `vectors`.
    """
    tiles = h.tiles
    threads = h.threads
    x = vectors[source]
    y = vectors[target]
    dots = np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _precondition_tiles(h, shift, x, y, vectors, against, dots, _scratch(tiles, x), np.int64(0), len(tiles))
    else:
        for thread in prange(threads):
            first, last = _tiles_of_thread(tiles, thread, threads)
            _precondition_tiles(h, shift, x, y, vectors, against, dots, _scratch(tiles, x), first, last)
    return _sum_over_tiles(dots)


@compiled()
def fill_with_noise(h: Tables, floor: float, fade: float, seed: int, x: Array) -> None:
    """Fill x with reproducible random numbers that die out as the diagonal rises `fade` above `floor`.

    Each is a hash of its position and the `seed`, times (fade / (fade + diagonal - floor))^6. The padding gets zeros.
    """
    for tile in range(len(h.tiles)):
        offset = h.tiles[tile, 0]
        row = h.tiles[tile, 1]
        column = h.tiles[tile, 2]
        width = h.tiles[tile, 3]
        for k in range(LANES):
            row_energy = h.row_energy[row + k] - floor
            energies = h.column_energy[h.row_impurity[row + k], column:]
            start = offset + k * width
            out = x[start:]
            for j in range(width):
                bits = np.uint32((start + j) * 0x9E3779B1 + (seed + 1) * 0x7FEB352D)  # MurmurHash3's mixing
                bits = np.uint32((bits ^ (bits >> 16)) * 0x85EBCA6B)
                bits = np.uint32((bits ^ (bits >> 13)) * 0xC2B2AE35)
                size = fade / (fade + row_energy + energies[j]) * (row_energy + energies[j] < PADDING_ENERGY / 2)
                out[j] = np.int32(bits ^ (bits >> 16)) * (size * size * size) * (size * size * size)
