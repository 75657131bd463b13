"""Compiled loops over lists of Slater determinants.

A determinant is an integer whose bit j is set if mode j is occupied. It stands for c+_i c+_j ... |0> with
i < j < ..., and the impurity has the lowest bits. A list of determinants is searched through a hash table.
"""

from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils

from triqs_vca.engines.compiled import compiled
from triqs_vca.engines.lanes import intrinsic, prefetch
from triqs_vca.engines.selected_ci.workers import in_pieces
from triqs_vca.numerics.linalg import Array

_EMPTY = -1
_AHEAD = 16
"""How many look-ups ahead a table's memory is requested, which hides the wait for it."""

_inlined: Any = numba.njit(inline="always")


class Operator(NamedTuple):
    """A matrix on the impurity's Fock space, plus a one-body operator on all modes.

    Attributes:
        starts, images, elements: The first, in compressed columns that begin with their largest elements.
        hopping: The second; hopping[j, i] multiplies c+_i c_j.
        links: For each level n and each j, the bits of the i whose squared element exceeds `top` / 2^n. The last
            level has all.
        top: The largest squared element of the second.
        widest: The most determinants that one determinant can lead to.
    """

    starts: Array
    images: Array
    elements: Array
    hopping: Array
    links: Array
    top: float
    widest: int


@intrinsic
def _count(_: Any, bits: Any) -> Any:
    """Return the number of set bits."""
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def _lowest(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.true_bit)


@intrinsic
def _leading(_: Any, bits: Any) -> Any:
    """Return the number of zeros above the highest set bit."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.ctlz(values[0], cgutils.false_bit)


@_inlined
def _home(keys: Array, determinant: int) -> Any:
    """Return the first place to look, by multiplicative hashing. A table's length is a power of two."""
    mixed = np.uint64(determinant) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(mixed >> np.uint64(32)) & (len(keys) - 1)


@_inlined
def _place(keys: Array, determinant: int) -> Any:
    """Return where a determinant is, or where it would go."""
    place = _home(keys, determinant)
    while keys[np.uint64(place)] != determinant and keys[np.uint64(place)] != _EMPTY:
        place = (place + 1) & (len(keys) - 1)
    return np.uint64(place)


@_inlined
def _square(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@_inlined
def _connect(operator: Operator, source: int, least: float, targets: Array, values: Array) -> int:
    """List the elements <target|operator|source> whose square exceeds `least`; return how many there are."""
    local, count = source & (len(operator.starts) - 2), 0
    for k in range(operator.starts[local], operator.starts[local + 1]):
        if _square(operator.elements[k]) <= least:
            break
        targets[count], values[count] = source - local + operator.images[k], operator.elements[k]
        count += 1
    occupied, level = source, len(operator.links) - 1
    if least > 0:
        level = min(level, 64 - _leading(np.int64(min(operator.top / least, 1e18))))
    while occupied:
        j = _lowest(occupied)
        occupied &= occupied - 1
        rest = source ^ (1 << j)
        free, passed = operator.links[level, j] & ~rest, _count(rest & ((1 << j) - 1))
        while free:
            i = _lowest(free)
            free &= free - 1
            sign = 1 - 2 * ((passed + _count(rest & ((1 << i) - 1))) & 1)
            targets[count], values[count] = rest | (1 << i), sign * operator.hopping[j, i]
            count += _square(operator.hopping[j, i]) > least
    return count


@compiled()
def _empty_table(entries: int) -> Array:
    length = 64
    while length < entries:
        length *= 2
    return np.full(length, _EMPTY, np.int64)


@compiled()
def index_of(space: Array) -> tuple[Array, Array]:
    """Return a hash table of distinct determinants: its keys, and the position in `space` of each, or -1."""
    keys = _empty_table(3 * len(space))
    positions = np.full(len(keys), -1, np.int32)
    for k in range(len(space)):
        prefetch(keys, _home(keys, space[min(k + _AHEAD, len(space) - 1)]))
        place = _place(keys, space[k])
        keys[place], positions[place] = space[k], k
    return keys, positions


@compiled()
def locate(index: tuple[Array, Array], wanted: Array) -> Array:
    """Return the position of each wanted determinant in an indexed space, or -1."""
    keys, positions = index
    found = np.empty(len(wanted), np.int32)
    for k in range(len(wanted)):
        ahead = _home(keys, wanted[min(k + _AHEAD, len(wanted) - 1)])
        prefetch(keys, ahead)
        prefetch(positions, ahead)
        place = _place(keys, wanted[k])
        found[k] = -1 if keys[place] == _EMPTY else positions[place]
    return found


@compiled()
def diagonal_of(space: Array, local: Array, levels: Array) -> Array:
    """Return local[impurity's bits] + sum_n levels[n, byte n] for each determinant."""
    energies = np.empty(len(space), levels.dtype)
    for k in range(len(space)):
        energy = levels.dtype.type(local[np.uint64(space[k] & (len(local) - 1))])
        for byte in range(len(levels)):
            energy += levels[byte, np.uint8(space[k] >> 8 * byte)]
        energies[k] = energy
    return energies


@_inlined
def _bit(sieve: Array, determinant: int) -> tuple[Any, Any]:
    """Return a determinant's word in a sieve, and two bits in that."""
    mixed = np.uint64(determinant) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    one, word = np.uint64(1), (mixed >> np.uint64(26)) & np.uint64(len(sieve) - 1)
    return word, one << (mixed >> np.uint64(58)) | one << ((mixed >> np.uint64(52)) & np.uint64(63))


@compiled()
def sieve_of(space: Array) -> Array:
    """Return Bloom's filter, which fits in the cache and rules out nearly all determinants outside a space."""
    sieve = np.zeros(len(_empty_table(len(space) // 6)), np.uint64)
    for determinant in space:
        word, bits = _bit(sieve, determinant)
        sieve[word] |= bits
    return sieve


@compiled()
def rows_of(
    operator: Operator, space: Array, index: tuple[Array, Array], sieve: Array, span: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """Return some compressed rows of an operator's adjoint: the length of each, their columns, and their values."""
    (keys, positions), (first, last), filled = index, span, 0
    targets, elements = np.empty(operator.widest + 1, np.int64), np.empty(operator.widest + 1, operator.hopping.dtype)
    room, ends = (last - first) * operator.widest + 1, np.empty(last - first, np.int64)
    wanted, values = np.empty(room, np.int64), np.empty(room, elements.dtype)  # Untouched memory costs nothing.
    for row in range(first, last):
        for k in range(_connect(operator, space[row], 0.0, targets, elements)):
            word, bits = _bit(sieve, targets[k])
            wanted[np.uint64(filled)], values[np.uint64(filled)] = targets[k], elements[k].conjugate()
            filled += sieve[word] & bits == bits
        ends[row - first] = filled
    columns, begin, filled = locate((keys, positions), wanted[:filled]), 0, 0
    for row in range(len(ends)):
        before, end = filled, int(ends[row])
        for k in range(begin, end):
            columns[filled], values[filled] = columns[k], values[k]
            filled += columns[k] >= 0
        begin, ends[row] = end, filled - before
    return ends, columns[:filled], values[:filled].copy()


@compiled()
def _entries(keys: Array, sums: Array) -> tuple[Array, Array]:
    """Return a table's determinants and their sums, without those whose sum is zero."""
    count = 0
    for k in range(len(keys)):
        used = sums[k] != 0
        keys[count], sums[count] = keys[k], sums[k]
        count += used
    return keys[:count].copy(), sums[:count].copy()


@compiled()
def summed(determinants: Array, amplitudes: Array, excluded: Array) -> tuple[Array, Array]:
    """Return each determinant once, with the sum of its amplitudes; but none of the `excluded`."""
    keys = _empty_table(3 * len(determinants) // 2)
    sums = np.zeros(len(keys), amplitudes.dtype)
    for k in range(len(determinants)):
        ahead = _home(keys, determinants[min(k + _AHEAD, len(determinants) - 1)])
        prefetch(keys, ahead)
        prefetch(sums, ahead)
        place = _place(keys, determinants[k])
        keys[place] = determinants[k]
        sums[place] += amplitudes[k]
    for k in range(len(excluded)):
        prefetch(keys, _home(keys, excluded[min(k + _AHEAD, len(excluded) - 1)]))
        sums[_place(keys, excluded[k])] = 0
    return _entries(keys, sums)


@compiled()
def _applied(
    operator: Operator, space: Array, vector: Array, cut: float, coherent: bool, span: tuple[int, int]
) -> tuple[Array, Array]:
    """Do the work of `apply` for a piece of the vector."""
    room, filled = (span[1] - span[0]) * operator.widest + 1, 0
    targets, terms = np.empty(room, np.int64), np.empty(room, vector.dtype)  # Untouched memory costs nothing.
    for row in range(span[0], span[1]):
        weight = _square(vector[row])
        if weight == 0:
            continue
        own_targets, own_terms = targets[filled:], terms[filled:]
        count = _connect(operator, space[row], cut * cut / weight, own_targets, own_terms)
        for k in range(count):
            square = _square(own_terms[k]) * weight
            own_terms[k] = own_terms[k] * vector[row] if coherent else square
        filled += count
    return summed(targets[:filled], terms[:filled], space[:0])


def apply(
    operator: Operator, space: Array, vector: Array, cut: float = 0.0, outside: bool = False, coherent: bool = True
) -> tuple[Array, Array]:
    """Return the determinants and amplitudes of an operator acting on a vector.

    Args:
        operator: Any operator.
        space: The vector's determinants.
        vector: Its amplitudes.
        cut: Terms below this are skipped.
        outside: Leave out the determinants of `space`.
        coherent: If False, the terms' squares are summed in place of the terms.
    """
    vector = np.ascontiguousarray(vector, operator.hopping.dtype)
    parts = in_pieces(partial(_applied, operator, space, vector, cut, coherent), len(space))
    determinants, sums = parts[0]
    if outside or len(parts) > 1:
        determinants, sums = summed(*map(np.concatenate, zip(*parts)), space if outside else space[:0])
    return determinants, sums if coherent else sums.real


@compiled()
def with_particle(space: Array, vector: Array, mode: int, adding: bool) -> tuple[Array, Array]:
    """Return the determinants and amplitudes after a particle is added to one mode, or removed from it."""
    targets, values, count = np.empty_like(space), np.empty_like(vector), 0
    for k in range(len(space)):
        targets[count] = space[k] ^ (1 << mode)
        values[count] = (1 - 2 * (_count(space[k] & ((1 << mode) - 1)) & 1)) * vector[k]
        count += (space[k] >> mode & 1) != adding
    return targets[:count], values[:count]


@compiled()
def density_of(space: Array, bra: Array, vector: Array, links: Array) -> Array:
    """Return bra . c+_i c_j vector, with j as the row, for the i whose bits are set in links[j]."""
    keys, positions = index_of(space)
    density = np.zeros((len(links), len(links)), vector.dtype)
    for row in range(len(space)):
        occupied = space[row]
        while occupied:
            j = _lowest(occupied)
            occupied &= occupied - 1
            rest = space[row] ^ (1 << j)
            free, passed = links[j] & ~rest, _count(rest & ((1 << j) - 1))
            while free:
                i = _lowest(free)
                free &= free - 1
                other = row if i == j else positions[_place(keys, rest | (1 << i))]
                if other >= 0:
                    sign = 1 - 2 * ((passed + _count(rest & ((1 << i) - 1))) & 1)
                    density[j, i] += sign * bra[other] * vector[row]
    return density


@compiled()
def permuted(space: Array, image: Array) -> Array:
    """Return the determinants with the particle of each mode j moved to image[j]."""
    targets = np.zeros_like(space)
    for j in range(len(image)):
        for k in range(len(space)):
            targets[k] |= (space[k] >> j & 1) << image[j]
    return targets
