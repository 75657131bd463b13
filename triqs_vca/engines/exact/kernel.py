"""The compiled passes over state vectors.

A state is a sequence of dense (row configurations x column configurations) blocks, normally spin
up x spin down, each padded with zeros to a multiple of eight. The Hamiltonian is

    H = diagonal + (hops among rows) + (hops among columns) + (links, which change both).

All passes work on tiles of eight rows. Hops among rows add whole rows; hops among columns do
the same in a transposed copy of the tile, so both vectorise. Dot products are taken while the
numbers are in the cache and summed in a fixed order: the result does not depend on the thread count.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from triqs_vca.engines import lanes
from triqs_vca.engines.compiled import compiled
from triqs_vca.engines.lanes import LANES
from triqs_vca.numerics.linalg import Array

PADDING_ENERGY = 1e100
"""The diagonal of the padding, whose amplitudes are always zero."""

_STRIP = 512
"""Numbers per vector that `combine` handles at once, so that all vectors fit in the first-level cache."""

_CACHE_LINE = 64


class Links(NamedTuple):
    """A sum of (product of row operators) x (sparse column operator), between any two sectors."""

    pointers: Array  # The entries that lead into row i.
    entries: Array  # Offset of the source row, sign, first and last column element.
    targets: Array
    sources: Array
    values: Array


class Tables(NamedTuple):
    """The Hamiltonian of one sector. `Links` is spelt out, because Numba's threads take no nested tuples.

    The diagonal at (i, j) is row_energy[i] + column_energy[row_impurity[i], j]. The hops into row i
    are those from row_pointers[i] to row_pointers[i + 1], and likewise for the columns.
    """

    tiles: Array  # Offset in the vector, first row, first column, width.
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
    start = -memory.ctypes.data % _CACHE_LINE // dtype.itemsize
    return memory[start : start + count * length].reshape(count, length)


@compiled()
def _dot(a: Array, b: Array) -> complex:
    total = a.dtype.type(0)
    for k in range(len(b)):
        total += a[k].conjugate() * b[k]
    return total


@compiled()
def _add_links(links: Links, row: int, x: Array, y: Array) -> None:
    for entry in range(links.pointers[row], links.pointers[row + 1]):
        source, sign = x[links.entries[entry, 0] :], float(links.entries[entry, 1])
        part = slice(links.entries[entry, 2], links.entries[entry, 3])
        targets, sources, values = links.targets[part], links.sources[part], links.values[part]
        for k in range(len(values)):
            y[targets[k]] += sign * values[k] * source[sources[k]]


@compiled()
def apply_links(tiles: Array, links: Links, x: Array, y: Array) -> None:
    """Add (links) x to y, whose sector has the given tiles."""
    for tile in range(len(tiles)):
        for k in range(LANES):
            _add_links(links, tiles[tile, 1] + k, x, y[tiles[tile, 0] + k * tiles[tile, 3] :])


@compiled()
def _multiply_tiles(
    h: Tables, shift: float, x: Array, y: Array, scale: float, keep: complex,
    vectors: Array, against: Array, dots: Array, scratch: Array, first: int, last: int,
) -> None:  # fmt: skip
    turned, result = scratch[: len(scratch) // 2], scratch[len(scratch) // 2 :]
    links = Links(h.link_pointers, h.link_entries, h.link_targets, h.link_sources, h.link_values)
    for tile in range(first, last):
        offset, row, column, width = h.tiles[tile, 0], h.tiles[tile, 1], h.tiles[tile, 2], h.tiles[tile, 3]

        pointers, origins, values = h.column_pointers[column:], h.column_origins, h.column_values
        for j in range(0, width, LANES):
            lanes.transpose(turned, LANES * j, LANES, x, offset + j, width)
        for j in range(width):
            lanes.sum_hops(result, LANES * j, turned, 0, origins, values, pointers[j], pointers[j + 1], 1)
        for j in range(0, width, LANES):
            lanes.transpose(turned, j, width, result, LANES * j, LANES)

        wide = width - width % (4 * LANES)
        for k in range(LANES):
            begin, end, start = h.row_pointers[row + k], h.row_pointers[row + k + 1], offset + k * width
            for j in range(0, wide, 4 * LANES):
                lanes.sum_hops(result, j, x, j, h.row_origins, h.row_values, begin, end, 4)
            for j in range(wide, width, LANES):
                lanes.sum_hops(result, j, x, j, h.row_origins, h.row_values, begin, end, 1)
            if links.pointers[row + k + 1] > links.pointers[row + k]:
                _add_links(links, row + k, x, result)
            own, energies = h.row_energy[row + k] - shift, h.column_energy[h.row_impurity[row + k], column:]
            across, source, out = turned[k * width :], x[start:], y[start : start + width]
            for j in range(width):
                out[j] = scale * ((own + energies[j]) * source[j] + across[j] + result[j]) + keep * out[j]
            for n in range(len(against)):
                dots[tile, n] += _dot(vectors[against[n], start:], out)


@compiled()
def _combine_tiles(
    tiles: Array, vectors: Array, slots: Array, factors: Array, against: Array, dots: Array, first: int, last: int
) -> None:
    for tile in range(first, last):
        end = tiles[tile, 0] + LANES * tiles[tile, 3]
        for start in range(tiles[tile, 0], end, _STRIP):
            out, own = vectors[slots[0], start : min(start + _STRIP, end)], factors[0]
            for n in range(1, len(slots), 2):  # Two terms at a time halve the stores.
                m = min(n + 1, len(slots) - 1)
                a, b = vectors[slots[n], start:], vectors[slots[m], start:]
                f, g = factors[n], factors[m] * (m > n)
                for k in range(len(out)):
                    out[k] = own * out[k] + f * a[k] + g * b[k]
                own = 1
            for n in range(len(against)):
                dots[tile, n] += _dot(vectors[against[n], start:], out)


@compiled()
def _precondition_tiles(
    h: Tables,
    shift: float,
    x: Array,
    y: Array,
    vectors: Array,
    against: Array,
    dots: Array,
    scratch: Array,
    first: int,
    last: int,
) -> None:
    for tile in range(first, last):
        offset, row, column, width = h.tiles[tile, 0], h.tiles[tile, 1], h.tiles[tile, 2], h.tiles[tile, 3]
        for k in range(LANES):
            own, energies = h.row_energy[row + k] - shift, h.column_energy[h.row_impurity[row + k], column:]
            start, result = offset + k * width, scratch[:width]
            source, out = x[start:], y[start:]
            for j in range(width):
                result[j] = source[j] * (1 / (own + energies[j]))
            for n in range(len(against)):
                dots[tile, n] += _dot(vectors[against[n], start:], result)
            for j in range(width):
                out[j] = result[j]


@compiled()
def _share(tiles: Array, part: int, parts: int) -> tuple[np.int64, np.int64]:
    """Return the range of tiles for one thread."""
    return len(tiles) * np.int64(part) // parts, len(tiles) * (np.int64(part) + 1) // parts


@compiled()
def _scratch(tiles: Array, like: Array) -> Array:
    """Return room for two tiles, on a cache line."""
    width = 0
    for tile in range(len(tiles)):
        width = max(width, tiles[tile, 3])
    memory = np.empty(2 * LANES * width + LANES, like.dtype)
    start = -np.int64(memory.ctypes.data) % _CACHE_LINE // memory.itemsize
    return memory[start : start + 2 * LANES * width]


@compiled()
def _total(dots: Array) -> Array:
    total = np.zeros(dots.shape[1], dots.dtype)
    for tile in range(len(dots)):
        for n in range(len(total)):
            total[n] += dots[tile, n]
    return total


@compiled(parallel=True)
def multiply(
    h: Tables, shift: float, vectors: Array, source: int, target: int, scale: float, keep: complex, against: Array
) -> Array:
    """Set target = scale (H - shift) source + keep target; return its overlaps with `against`.

    Vectors are named by their row in `vectors`.
    """
    tiles, threads, x, y = h.tiles, h.threads, vectors[source], vectors[target]
    dots = np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _multiply_tiles(
            h, shift, x, y, scale, keep, vectors, against, dots, _scratch(tiles, x), np.int64(0), len(tiles)
        )
    else:
        for part in prange(threads):
            first, last = _share(tiles, part, threads)
            _multiply_tiles(h, shift, x, y, scale, keep, vectors, against, dots, _scratch(tiles, x), first, last)
    return _total(dots)


@compiled(parallel=True)
def combine(h: Tables, vectors: Array, slots: Array, factors: Array, against: Array) -> Array:
    """Replace the first of `slots` by a linear combination of them; return its overlaps with `against`.

    A single slot is left as it is.
    """
    tiles, threads = h.tiles, h.threads
    dots = np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _combine_tiles(tiles, vectors, slots, factors, against, dots, np.int64(0), len(tiles))
    else:
        for part in prange(threads):
            first, last = _share(tiles, part, threads)
            _combine_tiles(tiles, vectors, slots, factors, against, dots, first, last)
    return _total(dots)


@compiled(parallel=True)
def precondition(h: Tables, shift: float, vectors: Array, source: int, target: int, against: Array) -> Array:
    """Set target = source / (diagonal - shift); return its overlaps with `against` as they were before."""
    tiles, threads, x, y = h.tiles, h.threads, vectors[source], vectors[target]
    dots = np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _precondition_tiles(h, shift, x, y, vectors, against, dots, _scratch(tiles, x), np.int64(0), len(tiles))
    else:
        for part in prange(threads):
            first, last = _share(tiles, part, threads)
            _precondition_tiles(h, shift, x, y, vectors, against, dots, _scratch(tiles, x), first, last)
    return _total(dots)


@compiled()
def fill_with_noise(h: Tables, floor: float, fade: float, seed: int, x: Array) -> None:
    """Fill x with reproducible random numbers that die out as the diagonal rises `fade` above `floor`."""
    for tile in range(len(h.tiles)):
        offset, row, column, width = h.tiles[tile, 0], h.tiles[tile, 1], h.tiles[tile, 2], h.tiles[tile, 3]
        for k in range(LANES):
            own, energies = h.row_energy[row + k] - floor, h.column_energy[h.row_impurity[row + k], column:]
            start = offset + k * width
            out = x[start:]
            for j in range(width):
                bits = np.uint32((start + j) * 0x9E3779B1 + (seed + 1) * 0x7FEB352D)  # MurmurHash3's mixing
                bits = np.uint32((bits ^ bits >> 16) * 0x85EBCA6B)
                bits = np.uint32((bits ^ bits >> 13) * 0xC2B2AE35)
                size = fade / (fade + own + energies[j]) * (own + energies[j] < PADDING_ENERGY / 2)
                out[j] = np.int32(bits ^ bits >> 16) * (size * size * size) * (size * size * size)
