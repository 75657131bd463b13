"""Compiled loops over lists of Slater determinants.

A determinant is an integer whose bit j is set if mode j is occupied. It stands for c+_i c+_j ... |0> with
i < j < ..., and the impurity has the lowest bits. A list of determinants is searched through a hash table.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types
from numba.core import cgutils

from triqs_vca.cluster.compiled import compiled
from triqs_vca.cluster.lanes import intrinsic, prefetch
from triqs_vca.numerics.linalg import Array

_EMPTY = -1
_AHEAD = 16
"""How many look-ups ahead a table's memory is requested, which hides the wait for it."""

_inlined: Any = numba.njit(inline="always")


class Operator(NamedTuple):
    """A matrix on the impurity's Fock space, plus a one-body operator on all modes.

    Attributes:
        starts, images, elements: The first, in compressed columns.
        hopping: The second; hopping[j, i] multiplies c+_i c_j.
        links: For each j, the bits of the i whose element is to be used.
        widest: The most determinants that one determinant can lead to.
    """

    starts: Array
    images: Array
    elements: Array
    hopping: Array
    links: Array
    widest: int


@intrinsic
def _count(_: Any, bits: Any) -> Any:
    """Return the number of set bits."""
    return types.int64(types.int64), lambda context, builder, signature, values: builder.ctpop(values[0])


@intrinsic
def _lowest(_: Any, bits: Any) -> Any:
    """Return the position of the lowest set bit."""
    return types.int64(types.int64), lambda context, builder, _, values: builder.cttz(values[0], cgutils.true_bit)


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
        targets[count], values[count] = source - local + operator.images[k], operator.elements[k]
        count += _square(operator.elements[k]) > least
    occupied = source
    while occupied:
        j = _lowest(occupied)
        occupied &= occupied - 1
        rest = source ^ (1 << j)
        free, passed = operator.links[j] & ~rest, _count(rest & ((1 << j) - 1))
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
        prefetch(keys, _home(keys, wanted[min(k + _AHEAD, len(wanted) - 1)]))
        place = _place(keys, wanted[k])
        found[k] = -1 if keys[place] == _EMPTY else positions[place]
    return found


@compiled()
def diagonal_of(space: Array, local: Array, levels: Array) -> Array:
    """Return the energy `local` of each determinant's impurity part, plus the `levels` of its bath modes."""
    energies = np.empty(len(space), levels.dtype)
    for k in range(len(space)):
        energy, occupied = levels.dtype.type(local[space[k] & (len(local) - 1)]), space[k] & ~(len(local) - 1)
        while occupied:
            energy += levels[_lowest(occupied)]
            occupied &= occupied - 1
        energies[k] = energy
    return energies


@compiled()
def fill_rows(
    operator: Operator, space: Array, index: tuple[Array, Array], row: int, starts: Array, columns: Array, values: Array
) -> int:
    """Write the compressed rows of an operator's adjoint from `row` on, while there is room; return the next row."""
    keys, positions = index
    targets, elements = np.empty(operator.widest + 1, np.int64), np.empty(operator.widest + 1, values.dtype)
    filled = starts[row]
    while row < len(space) and filled + operator.widest <= len(columns):
        count = _connect(operator, space[row], 0.0, targets, elements)
        for k in range(count):
            prefetch(keys, _home(keys, targets[k]))
        first = filled
        for k in range(count):
            place = _place(keys, targets[k])
            columns[filled], values[filled] = place, elements[k].conjugate()
            filled += keys[place] != _EMPTY
        for k in range(first, filled):
            columns[k] = positions[columns[k]]
        row += 1
        starts[row] = filled
    return row


@compiled()
def _accumulate(
    operator: Operator, space: Array, vector: Array, cut: float, coherent: bool, keys: Array, sums: Array
) -> bool:
    """Add the terms of operator x vector to a table; return False if that gets too full."""
    targets, elements = np.empty(operator.widest + 1, np.int64), np.empty(operator.widest + 1, operator.hopping.dtype)
    room = len(keys) * 2 // 3 - operator.widest
    for row in range(len(space)):
        weight = _square(vector[row])
        if room < 0:
            return False
        if weight == 0:
            continue
        count = _connect(operator, space[row], cut * cut / weight, targets, elements)
        for k in range(count):
            prefetch(keys, _home(keys, targets[k]))
            prefetch(sums, _home(keys, targets[k]))
        for k in range(count):
            place = _place(keys, targets[k])
            room -= keys[place] == _EMPTY
            keys[place] = targets[k]
            sums[place] += elements[k] * vector[row] if coherent else _square(elements[k]) * weight
    return True


@compiled()
def _entries(keys: Array, sums: Array, excluded: Array) -> tuple[Array, Array]:
    """Return a table's determinants and their sums, without the `excluded` ones and those whose sum is zero."""
    for k in range(len(excluded)):
        prefetch(keys, _home(keys, excluded[min(k + _AHEAD, len(excluded) - 1)]))
        sums[_place(keys, excluded[k])] = 0
    count = 0
    for k in range(len(keys)):
        used = sums[k] != 0
        keys[count], sums[count] = keys[k], sums[k]
        count += used
    return keys[:count].copy(), sums[:count].copy()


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
    entries = (12 if outside else 3) * len(space) + 2 * operator.widest
    while True:
        keys = _empty_table(entries)
        sums = np.zeros(len(keys), operator.hopping.dtype)
        if _accumulate(operator, space, np.ascontiguousarray(vector, sums.dtype), cut, coherent, keys, sums):
            determinants, sums = _entries(keys, sums, space if outside else space[:0])
            return determinants, sums if coherent else sums.real
        entries = 3 * len(keys)


@compiled()
def summed(determinants: Array, weights: Array) -> tuple[Array, Array]:
    """Return each determinant once, with the sum of its weights."""
    keys = _empty_table(3 * len(determinants) // 2)
    sums = np.zeros(len(keys))
    for k in range(len(determinants)):
        ahead = _home(keys, determinants[min(k + _AHEAD, len(determinants) - 1)])
        prefetch(keys, ahead)
        prefetch(sums, ahead)
        place = _place(keys, determinants[k])
        keys[place] = determinants[k]
        sums[place] += weights[k]
    return _entries(keys, sums, determinants[:0])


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
