"""The compiled passes over state vectors.

A state is a sequence of dense (row configurations x column configurations) blocks, normally spin
up x spin down, each padded with zeros to a multiple of eight. The Hamiltonian is

    H = diagonal + (hops among rows) + (hops among columns) + (links, which change both).

All passes work on tiles of eight rows. Hops among rows add whole rows; hops among columns do
the same in a transposed copy of the tile, so both vectorise. Dot products are taken while the
tile is in the cache and summed in a fixed order: the result does not depend on the thread count.
"""

from typing import NamedTuple

import numpy as np
from numba import prange

from triqs_vca.cluster import lanes
from triqs_vca.cluster.compiled import compiled
from triqs_vca.cluster.lanes import LANES
from triqs_vca.linalg import Array

PADDING_ENERGY = 1e100
"""The diagonal of the padding, whose amplitudes are always zero."""


class Side(NamedTuple):
    """The part of H that acts on the rows alone, or on the columns alone."""

    energy: Array
    impurity: Array  # The impurity's part of each configuration.
    pointers: Array  # The hops into configuration i are pointers[i] <= h < pointers[i + 1].
    origins: Array
    values: Array


class Links(NamedTuple):
    """A sum of (product of row operators) x (sparse column operator), between any two sectors."""

    pointers: Array  # The entries that lead into row i.
    entries: Array  # Offset of the source row, sign, first and last column element.
    targets: Array
    sources: Array
    values: Array


class Tables(NamedTuple):
    """The Hamiltonian of one sector. Two `Side`s and `Links` are spelt out: Numba's threads take no nested tuples."""

    tiles: Array  # Offset in the vector, first row, first column, width.
    repulsion: Array  # Density-density energy by (row impurity, column impurity) configuration.
    threads: int
    row_energy: Array
    row_impurity: Array
    row_pointers: Array
    row_origins: Array
    row_values: Array
    column_energy: Array
    column_impurity: Array
    column_pointers: Array
    column_origins: Array
    column_values: Array
    link_pointers: Array
    link_entries: Array
    link_targets: Array
    link_sources: Array
    link_values: Array


@compiled(inline=True)
def _dot(a: Array, b: Array) -> complex:
    total = a.dtype.type(0)
    for k in range(len(a)):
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
    for offset, row, _, width in tiles:
        for k in range(LANES):
            _add_links(links, row + k, x, y[offset + k * width :])


@compiled()
def _multiply_tiles(
    h: Tables, shift: float, x: Array, y: Array, scale: float, keep: complex,
    vectors: Array, against: Array, dots: Array, first: int, last: int,
) -> None:  # fmt: skip
    room = LANES * h.tiles[first:last, 3].max()
    turned, result = np.empty(room, x.dtype), np.empty(room, x.dtype)
    diagonal = np.empty(LANES * h.repulsion.shape[1])
    links = Links(h.link_pointers, h.link_entries, h.link_targets, h.link_sources, h.link_values)
    for tile in range(first, last):
        offset, row, column, width = h.tiles[tile]
        for state in range(h.repulsion.shape[1]):
            for k in range(LANES):
                diagonal[LANES * state + k] = (
                    h.row_energy[row + k] + h.repulsion[h.row_impurity[row + k], state] - shift
                )

        for j in range(0, width, LANES):
            lanes.transpose(turned, LANES * j, LANES, x, offset + j, width)
        pointers, impurity, energy = (
            h.column_pointers[column:],
            h.column_impurity[column:],
            h.column_energy[column:],
        )
        for j in range(width):
            lanes.multiply(result, turned, LANES * j, diagonal, LANES * impurity[j], energy[j])
            lanes.add_hops(
                result, LANES * j, turned, 0, h.column_origins, h.column_values, pointers[j], pointers[j + 1]
            )
        for j in range(0, width, LANES):
            lanes.transpose(turned, j, width, result, LANES * j, LANES)

        for k in range(LANES):
            begin, end = h.row_pointers[row + k], h.row_pointers[row + k + 1]
            for j in range(0, width, LANES):
                lanes.add_hops(turned, k * width + j, x, j, h.row_origins, h.row_values, begin, end)
            if links.pointers[row + k + 1] > links.pointers[row + k]:
                _add_links(links, row + k, x, turned[k * width :])

        out = y[offset : offset + LANES * width]
        for k in range(len(out)):
            out[k] = scale * turned[k] + keep * out[k]
        for n in range(len(against)):
            dots[tile, n] = _dot(vectors[against[n], offset : offset + len(out)], out)


@compiled()
def _combine_tiles(
    tiles: Array,
    vectors: Array,
    slots: Array,
    factors: Array,
    against: Array,
    dots: Array,
    first: int,
    last: int,
) -> None:
    for tile in range(first, last):
        part = slice(tiles[tile, 0], tiles[tile, 0] + LANES * tiles[tile, 3])
        out = vectors[slots[0], part]
        own = factors[0]
        for n in range(1, max(len(slots), 2), 2):  # Two terms at a time halve the stores.
            i, j = min(n, len(slots) - 1), min(n + 1, len(slots) - 1)
            a, b = vectors[slots[i], part], vectors[slots[j], part]
            f, g = factors[i] * (i == n), factors[j] * (j == n + 1)
            for k in range(len(out)):
                out[k] = own * out[k] + f * a[k] + g * b[k]
            own = 1
        for n in range(len(against)):
            dots[tile, n] = _dot(vectors[against[n], part], out)


@compiled(inline=True)
def _row_diagonal(h: Tables, row: int, column: int, out: Array) -> None:
    own, shared = h.row_energy[row], h.repulsion[h.row_impurity[row]]
    energy, impurity = h.column_energy[column:], h.column_impurity[column:]
    for j in range(len(out)):
        out[j] = own + energy[j] + shared[impurity[j]]


@compiled()
def _precondition_tiles(
    h: Tables, shift: float, x: Array, y: Array, vectors: Array, against: Array, dots: Array, first: int, last: int,
) -> None:  # fmt: skip
    room = h.tiles[first:last, 3].max()
    energies, values = np.empty(room), np.empty(room, x.dtype)
    for tile in range(first, last):
        offset, row, column, width = h.tiles[tile]
        diagonal, result = energies[:width], values[:width]
        for k in range(LANES):
            part = slice(offset + k * width, offset + (k + 1) * width)
            _row_diagonal(h, row + k, column, diagonal)
            source, out = x[part], y[part]
            for j in range(width):
                result[j] = source[j] * (1 / (diagonal[j] - shift))
            for n in range(len(against)):
                dots[tile, n] += _dot(vectors[against[n], part], result)
            for j in range(width):
                out[j] = result[j]


@compiled(inline=True)
def _share(tiles: Array, part: int, parts: int) -> tuple[int, int]:
    return len(tiles) * np.int64(part) // parts, len(tiles) * (np.int64(part) + 1) // parts


@compiled(inline=True)
def _total(dots: Array) -> Array:
    total = np.zeros(dots.shape[1], dots.dtype)
    for tile in range(len(dots)):
        for n in range(len(total)):
            total[n] += dots[tile, n]
    return total


@compiled(parallel=True)
def multiply(
    h: Tables,
    shift: float,
    vectors: Array,
    source: int,
    target: int,
    scale: float,
    keep: complex,
    against: Array,
) -> Array:
    """Set target = scale (H - shift) source + keep target; return its overlaps with `against`.

    Vectors are named by their row in `vectors`.
    """
    tiles, threads = h.tiles, h.threads
    x, y, dots = vectors[source], vectors[target], np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _multiply_tiles(h, shift, x, y, scale, keep, vectors, against, dots, *_share(tiles, 0, 1))
    else:
        for part in prange(threads):
            first, last = _share(tiles, part, threads)
            _multiply_tiles(h, shift, x, y, scale, keep, vectors, against, dots, first, last)
    return _total(dots)


@compiled(parallel=True)
def combine(h: Tables, vectors: Array, slots: Array, factors: Array, against: Array) -> Array:
    """Replace the first of `slots` by a linear combination of them; return its overlaps with `against`."""
    tiles, threads = h.tiles, h.threads
    dots = np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _combine_tiles(tiles, vectors, slots, factors, against, dots, *_share(tiles, 0, 1))
    else:
        for part in prange(threads):
            first, last = _share(tiles, part, threads)
            _combine_tiles(tiles, vectors, slots, factors, against, dots, first, last)
    return _total(dots)


@compiled(parallel=True)
def precondition(h: Tables, shift: float, vectors: Array, source: int, target: int, against: Array) -> Array:
    """Set target = source / (diagonal - shift); return its overlaps with `against` as they were before."""
    tiles, threads = h.tiles, h.threads
    x, y, dots = vectors[source], vectors[target], np.zeros((len(tiles), len(against)), vectors.dtype)
    if threads == 1:
        _precondition_tiles(h, shift, x, y, vectors, against, dots, *_share(tiles, 0, 1))
    else:
        for part in prange(threads):
            first, last = _share(tiles, part, threads)
            _precondition_tiles(h, shift, x, y, vectors, against, dots, first, last)
    return _total(dots)


@compiled()
def fill_with_noise(h: Tables, floor: float, width: float, seed: int, x: Array) -> None:
    """Fill x with reproducible random numbers that fade as the diagonal rises `width` above `floor`."""
    energies = np.empty(h.tiles[:, 3].max())
    for offset, row, column, length in h.tiles:
        for k in range(LANES):
            _row_diagonal(h, row + k, column, energies[:length])
            start = offset + k * length
            out = x[start : start + length]
            for j in range(length):
                bits = np.uint32((start + j) * 0x9E3779B1 + (seed + 1) * 0x7FEB352D)  # MurmurHash3's mixing
                bits = np.uint32((bits ^ bits >> 16) * 0x85EBCA6B)
                bits = np.uint32((bits ^ bits >> 13) * 0xC2B2AE35)
                fade = 1 / (1 + (energies[j] - floor) / width)
                out[j] = np.int32(bits ^ bits >> 16) * 2.0**-31 * fade**6 * (energies[j] < PADDING_ENERGY / 2)
