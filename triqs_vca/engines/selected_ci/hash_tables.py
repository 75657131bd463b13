"""Compiled hash tables, through which a list of Slater determinants is searched and its duplicates are summed.

A table is an array of keys whose length is a power of two. A determinant lies at its home place, or at the first place
after it that was free (linear probing). Whatever belongs to a key lies at the same place of a second array.
"""

from typing import Any

import numba
import numpy as np

from triqs_vca.engines.lanes import prefetch
from triqs_vca.engines.selected_ci.bits import folded
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

HashIndex = tuple[Array, Array]
"""The hash table of a list of determinants: its keys, and the position of each in the list, or -1 at an empty place."""

_EMPTY = -1
"""The key of an empty place. No determinant is negative."""

_AHEAD = 16
"""How many look-ups ahead a table's memory is requested, which hides the wait for it."""

_GOLDEN_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""2^64 divided by the golden ratio. Multiplying by it scatters similar bit patterns over the upper bits."""

_SHORTEST_TABLE = 64
"""The length of a table for very few determinants. It must be a power of two."""

_PLACES_PER_KEY = 3
"""An index has at least this many places for each determinant, so that a search soon meets an empty one."""

_KEYS_PER_WORD = 6
"""A sieve has at least one word of 64 bits for this many determinants, each of which sets two bits."""

inlined: Any = numba.njit(inline="always")
"""The decorator for a small function that is compiled into each kernel that calls it."""


@inlined
def _hash(determinant: int) -> Any:
    """Return 64 bits that look random, by two rounds of multiplicative hashing."""
    mixed = np.uint64(folded(determinant)) * _GOLDEN_MULTIPLIER
    return (mixed ^ (mixed >> np.uint64(32))) * _GOLDEN_MULTIPLIER


@inlined
def _home(keys: Array, determinant: int) -> Any:
    """Return the first place of a table at which to look for a determinant."""
    return np.int64(_hash(determinant) >> np.uint64(32)) & (len(keys) - 1)


@inlined
def bucket_of(determinant: int, n_buckets: int) -> Any:
    """Return one of so many buckets, from other bits of the hash than those that give the place in a table."""
    bits = (_hash(determinant) >> np.uint64(8)) & np.uint64(2**24 - 1)
    return (bits * np.uint64(n_buckets)) >> np.uint64(24)


@inlined
def place_of(keys: Array, determinant: int) -> Any:
    """Return where a determinant is in a table, or the empty place where it would go."""
    place = _home(keys, determinant)
    while keys[np.uint64(place)] != determinant and keys[np.uint64(place)] != _EMPTY:
        place = (place + 1) & (len(keys) - 1)
    return np.uint64(place)


@compiled()
def _table_length(places: int) -> int:
    """Return the length of a table with at least so many places."""
    length = _SHORTEST_TABLE
    while length < places:
        length *= 2
    return length


@compiled()
def index_of(space: Array) -> HashIndex:
    """Return the hash table of a list of distinct determinants."""
    keys = np.full(_table_length(_PLACES_PER_KEY * len(space)), _EMPTY, space.dtype)
    positions = np.full(len(keys), -1, np.int32)
    for k in range(len(space)):
        upcoming = space[min(k + _AHEAD, len(space) - 1)]
        prefetch(keys, _home(keys, upcoming))

        place = place_of(keys, space[k])
        keys[place] = space[k]
        positions[place] = k
    return keys, positions


@compiled()
def locate(index: HashIndex, wanted: Array) -> Array:
    """Return the position of each wanted determinant in an indexed list, or -1 if it is not there."""
    keys, positions = index
    found = np.empty(len(wanted), np.int32)
    for k in range(len(wanted)):
        ahead = _home(keys, wanted[min(k + _AHEAD, len(wanted) - 1)])
        prefetch(keys, ahead)
        prefetch(positions, ahead)

        place = place_of(keys, wanted[k])
        found[k] = -1 if keys[place] == _EMPTY else positions[place]
    return found


@inlined
def sieve_bits(sieve: Array, determinant: int) -> tuple[Any, Any]:
    """Return which word of a sieve belongs to a determinant, and the mask of its two bits in that word."""
    mixed = _hash(determinant)
    word = (mixed >> np.uint64(26)) & np.uint64(len(sieve) - 1)
    first_bit = mixed >> np.uint64(58)
    second_bit = (mixed >> np.uint64(52)) & np.uint64(63)
    one = np.uint64(1)
    return word, (one << first_bit) | (one << second_bit)


@compiled()
def sieve_of(space: Array) -> Array:
    """Return Bloom's filter for a list of determinants: a determinant whose two bits are not both set is not in it.

    Unlike the hash table it fits in the cache, and it rules out nearly all determinants outside the list.
    """
    n_words = _table_length(len(space) // _KEYS_PER_WORD)
    sieve = np.zeros(n_words, np.uint64)
    for determinant in space:
        word, bits = sieve_bits(sieve, determinant)
        sieve[word] |= bits
    return sieve


@compiled()
def _nonzero_entries(keys: Array, sums: Array) -> tuple[Array, Array]:
    """Return a table's determinants and their sums, without those whose sum is zero. The table is overwritten."""
    count = 0
    for k in range(len(keys)):
        is_used = sums[k] != 0
        keys[count] = keys[k]
        sums[count] = sums[k]
        count += is_used  # In place of a branch: the next entry overwrites one that is not counted.
    return keys[:count].copy(), sums[:count].copy()


@compiled()
def summed(determinants: Array, amplitudes: Array, excluded: Array) -> tuple[Array, Array]:
    """Return each determinant once, with the sum of its amplitudes, in no particular order.

    The `excluded` determinants are left out, and so are those whose sum is zero.
    """
    length = _table_length(3 * len(determinants) // 2)  # At most two thirds full, if all are distinct.
    keys = np.full(length, _EMPTY, determinants.dtype)
    sums = np.zeros(len(keys), amplitudes.dtype)
    for k in range(len(determinants)):
        ahead = _home(keys, determinants[min(k + _AHEAD, len(determinants) - 1)])
        prefetch(keys, ahead)
        prefetch(sums, ahead)

        place = place_of(keys, determinants[k])
        keys[place] = determinants[k]
        sums[place] += amplitudes[k]

    for k in range(len(excluded)):
        upcoming = excluded[min(k + _AHEAD, len(excluded) - 1)]
        prefetch(keys, _home(keys, upcoming))
        sums[place_of(keys, excluded[k])] = 0
    return _nonzero_entries(keys, sums)
