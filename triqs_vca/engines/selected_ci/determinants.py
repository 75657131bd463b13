"""Compiled loops that apply fermionic operators to lists of Slater determinants.

A determinant is a string of bits, as in `bits.py`. If the bits i < j < ... are set it stands for c+_i c+_j ... |0>,
and the impurity has the lowest bits. So c_j and c+_j each give a sign -1 for every particle below mode j.

Several loops write an entry unconditionally and then advance with `count += condition`. That takes the place of a
branch: the next entry overwrites one that was not counted.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils

from triqs_vca.engines.lanes import intrinsic
from triqs_vca.engines.selected_ci.bits import (
    flipped,
    has_particles,
    lowest_mode,
    modes_from,
    particles_below,
    toggled,
    without,
    without_lowest,
)
from triqs_vca.engines.selected_ci.hash_tables import HashIndex, index_of, inlined, locate, place_of, sieve_bits, summed
from triqs_vca.engines.selected_ci.merging import SparseVector, merged
from triqs_vca.engines.selected_ci.workers import in_pieces
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

_USUAL_TERMS = 64
"""The terms for each determinant that `apply` has room for at first. Room for all that are possible would come fresh
from the operating system in each call, whose page faults cost a quarter of the call and hold up other threads."""

_LARGEST_RATIO = 1e18
"""A ratio of squared matrix elements is capped here, so that it fits in an integer of 64 bits."""


class SpinFlips(NamedTuple):
    """The operator lambda S- S+ with S+ = sum_n c+_(ups[n]) c_(downs[n]), without its diagonal part.

    Attributes:
        ups: The mode with spin up of each orbital n, on the impurity and in the bath.
        downs: Its mode with spin down.
        values: values[m, n] is the coefficient of c+_(downs[m]) c_(ups[m]) c+_(ups[n]) c_(downs[n]), for m != n.
    """

    ups: Array
    downs: Array
    values: Array

    @staticmethod
    def none(dtype: np.dtype) -> "SpinFlips":
        """Return the operator zero."""
        return SpinFlips(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 0), dtype))


class Shaking(NamedTuple):
    """What an operator does to the bosons whenever it changes the impurity's charge; see `quanta.py`.

    Attributes:
        size: The number of the impurity's modes.
        first_bit: Where the number m of the bosons' state begins in a determinant.
        patterns: For each integer, the determinant that has it in m's place, and no electrons.
        factors: At [k, m, n], the amplitude from m to n if an electron is removed (k = 0) or added (k = 1). It is empty
            if nothing is shaken.
    """

    size: int
    first_bit: int
    patterns: Array
    factors: Array


class ClusterOperator(NamedTuple):
    """O = L + sum_ij t_ij c+_i c_j + F, where L is any matrix on the impurity's Fock space and F may flip two spins.

    The i and j run over all modes. L and t are sorted by the size of their elements, so that the small ones can be
    skipped unseen.

    Attributes:
        starts: Where each column of L begins in `images` and `elements`, and last where the final one ends.
        images: The row of each element of L: the configuration of the impurity that it leads to.
        elements: The elements of L. Each column begins with its largest.
        hopping: The transpose of t, so that hopping[j, i] multiplies c+_i c_j.
        links: links[n, j] has the bits i for which |t_ij|^2 > `largest_square` / 2^n. The last n has all t_ij != 0.
        flips: F.
        shaking: The factors on the terms that change the impurity's charge, if there are bosons.
        largest_square: The largest |t_ij|^2.
        most_targets: A bound on the number of determinants that one determinant can lead to.
    """

    starts: Array
    images: Array
    elements: Array
    hopping: Array
    links: Array
    flips: SpinFlips
    shaking: Shaking
    largest_square: float
    most_targets: int


@intrinsic
def _leading_zeros(_: Any, bits: Any) -> Any:
    """Return the number of zeros above the highest set bit."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], cgutils.false_bit)

    return types.int64(types.int64), emit


@inlined
def _fermion_sign(exchanges: int) -> int:
    """Return (-1)^exchanges."""
    return 1 - 2 * (exchanges & 1)


@inlined
def _abs_squared(value: complex) -> float:
    """Return |value|^2, without the square root of `abs`."""
    return value.real * value.real + value.imag * value.imag


@inlined
def _occupation(determinant: Any, mode: int) -> int:
    """Return the occupation of one mode."""
    return modes_from(determinant, mode) & 1


@inlined
def _hopped(determinant: Any, source: int, target: int) -> tuple[Any, int]:
    """Return c+_target c_source |determinant> and its sign, for a full `source` and an empty `target`."""
    between = flipped(determinant, source)
    sign = _fermion_sign(particles_below(between, source) + particles_below(between, target))
    return flipped(between, target), sign


@compiled()
def _flip_spins(flips: SpinFlips, source: Any, threshold: float, targets: Array, values: Array, count: int) -> int:
    """Continue the lists of `_connect` from `count` on with the terms that exchange two spins; return their length."""
    only_up = 0  # Bit n is set if the orbital n has just this spin.
    only_down = 0
    for n in range(len(flips.ups)):
        spin = _occupation(source, flips.ups[n]) - _occupation(source, flips.downs[n])
        only_up |= (spin > 0) << n
        only_down |= (spin < 0) << n

    while only_down:
        n = lowest_mode(only_down)
        only_down = without_lowest(only_down)
        raised, first_sign = _hopped(source, flips.downs[n], flips.ups[n])
        partners = only_up
        while partners:
            m = lowest_mode(partners)
            partners = without_lowest(partners)
            targets[count], second_sign = _hopped(raised, flips.ups[m], flips.downs[m])
            values[count] = first_sign * second_sign * flips.values[m, n]
            count += _abs_squared(flips.values[m, n]) > threshold
    return count


@compiled()
def _shake(shaking: Shaking, source: Any, threshold: float, targets: Array, values: Array, count: int) -> int:
    """Give the terms of `_connect` their bosons' factors, and append those that change m; return the new length."""
    m = modes_from(source, shaking.first_bit)
    charge = particles_below(source, shaking.size)
    length = count
    for k in range(count):
        change = particles_below(targets[k], shaking.size) - charge
        if change == 0:
            continue
        factors = shaking.factors[int(change > 0), m]
        value = values[k]
        values[k] = value * factors[m]
        for n in range(len(factors)):
            if n != m and _abs_squared(value * factors[n]) > threshold:
                targets[length] = toggled(targets[k], shaking.patterns[m ^ n])
                values[length] = value * factors[n]
                length += 1
    return length


@inlined
def _connect(operator: ClusterOperator, source: Any, threshold: float, targets: Array, values: Array) -> int:
    """List the terms <target|O|source> whose square exceeds a threshold, and return how many there are.

    They are written to the beginning of `targets` and `values`, which need room for one entry more.
    """
    count = 0

    # The impurity's own matrix, whose 2^n columns have 2^n + 1 starts.
    configuration = modes_from(source, 0) & (len(operator.starts) - 2)
    for k in range(operator.starts[configuration], operator.starts[configuration + 1]):
        if _abs_squared(operator.elements[k]) <= threshold:
            break
        targets[count] = toggled(source, configuration ^ operator.images[k])
        values[count] = operator.elements[k]
        count += 1

    # The first level of links that has all hoppings above the threshold.
    level = len(operator.links) - 1
    if threshold > 0:
        ratio = np.int64(min(operator.largest_square / threshold, _LARGEST_RATIO))
        level = min(level, 64 - _leading_zeros(ratio))

    # The hops from each occupied mode j to each empty mode i.
    occupied = source
    while has_particles(occupied):
        j = lowest_mode(occupied)
        occupied = without_lowest(occupied)
        without_j = flipped(source, j)
        empty = without(operator.links[level, j], without_j)
        below_j = particles_below(without_j, j)
        while has_particles(empty):
            i = lowest_mode(empty)
            empty = without_lowest(empty)
            sign = _fermion_sign(below_j + particles_below(without_j, i))
            targets[count] = flipped(without_j, i)
            values[count] = sign * operator.hopping[j, i]
            count += _abs_squared(operator.hopping[j, i]) > threshold

    if len(operator.flips.ups) > 0:
        count = _flip_spins(operator.flips, source, threshold, targets, values, count)
    if operator.shaking.factors.shape[1] > 0:
        count = _shake(operator.shaking, source, threshold, targets, values, count)
    return count


@compiled()
def diagonal_of(space: Array, local_energies: Array, byte_energies: Array) -> Array:
    """Return <D|H|D> for each determinant D.

    Args:
        space: The determinants.
        local_energies: The energy of each configuration of the impurity.
        byte_energies: At [n, b], the sum of the bath levels that are occupied if byte n of a determinant is b.
    """
    energies = np.empty(len(space), byte_energies.dtype)
    for k in range(len(space)):
        configuration = np.uint64(modes_from(space[k], 0) & (len(local_energies) - 1))
        energy = byte_energies.dtype.type(local_energies[configuration])
        for byte in range(len(byte_energies)):
            energy += byte_energies[byte, np.uint8(modes_from(space[k], 8 * byte))]
        energies[k] = energy
    return energies


@compiled()
def adjoint_rows(
    operator: ClusterOperator, space: Array, index: HashIndex, sieve: Array, span: tuple[int, int]
) -> tuple[Array, Array, Array]:
    """Return some compressed rows of O^dagger within a space, below the diagonal: their lengths, columns and values.

    Args:
        operator: O.
        space: The determinants.
        index: Their hash table.
        sieve: Their Bloom filter.
        span: The rows first <= row < last.
    """
    first, last = span
    targets = np.empty(operator.most_targets + 1, space.dtype)
    elements = np.empty(operator.most_targets + 1, operator.hopping.dtype)
    room = (last - first) * operator.most_targets + 1  # Untouched memory costs nothing.
    candidates = np.empty(room, space.dtype)
    values = np.empty(room, elements.dtype)
    ends = np.empty(last - first, np.int64)

    # Collect the elements whose determinants pass the sieve.
    filled = 0
    for row in range(first, last):
        for k in range(_connect(operator, space[row], 0.0, targets, elements)):
            word, bits = sieve_bits(sieve, targets[k])
            candidates[np.uint64(filled)] = targets[k]
            values[np.uint64(filled)] = elements[k].conjugate()
            filled += (sieve[word] & bits) == bits
        ends[row - first] = filled

    # Look them up, and close the gaps of those that are not in the space after all.
    columns = locate(index, candidates[:filled])
    lengths = np.empty_like(ends)
    begin = 0
    kept = 0
    for row in range(len(ends)):
        kept_before = kept
        end = int(ends[row])
        for k in range(begin, end):
            columns[kept] = columns[k]
            values[kept] = values[k]
            kept += (columns[k] >= 0) & (columns[k] < first + row)
        lengths[row] = kept - kept_before
        begin = end
    return lengths, columns[:kept], values[:kept].copy()


@compiled()
def _doubled(array: Array) -> Array:
    """Return an array of twice the length that begins with the same entries."""
    longer = np.empty(2 * len(array), array.dtype)
    for k in range(len(array)):
        longer[k] = array[k]
    return longer


@compiled()
def _apply_to_piece(
    operator: ClusterOperator, space: Array, vector: Array, cut: float, coherent: bool, span: tuple[int, int]
) -> SparseVector:
    """Return O times the components first <= k < last of a vector. `apply` describes the other arguments."""
    first, last = span
    room = (last - first) * _USUAL_TERMS + operator.most_targets + 1
    targets = np.empty(room, space.dtype)
    terms = np.empty(room, vector.dtype)
    filled = 0
    for row in range(first, last):
        weight = _abs_squared(vector[row])
        if weight == 0:
            continue
        if filled + operator.most_targets >= len(targets):
            targets = _doubled(targets)
            terms = _doubled(terms)
        new_targets = targets[filled:]
        new_terms = terms[filled:]
        count = _connect(operator, space[row], cut * cut / weight, new_targets, new_terms)
        for k in range(count):
            square = _abs_squared(new_terms[k]) * weight
            new_terms[k] = new_terms[k] * vector[row] if coherent else square
        filled += count
    return summed(targets[:filled], terms[:filled], space[:0])


def apply(
    operator: ClusterOperator,
    space: Array,
    vector: Array,
    cut: float = 0.0,
    outside: bool = False,
    coherent: bool = True,
) -> SparseVector:
    """Return O|v>: the determinants D' that the operator reaches, and their amplitudes sum_D <D'|O|D> v_D.

    Args:
        operator: O.
        space: The vector's determinants D.
        vector: Its amplitudes v_D.
        cut: Terms with |<D'|O|D> v_D| below this are skipped.
        outside: Leave out the determinants of `space`.
        coherent: If False, the terms' squares are summed in place of the terms.
    """
    vector = np.ascontiguousarray(vector, operator.hopping.dtype)
    pieces = in_pieces(partial(_apply_to_piece, operator, space, vector, cut, coherent), len(space))
    if outside:
        determinants, sums = merged(pieces, excluded=space)
    elif len(pieces) > 1:
        determinants, sums = merged(pieces)
    else:
        determinants, sums = pieces[0]

    if not coherent:
        sums = sums.real
    return determinants, sums


@compiled()
def with_particle(space: Array, vector: Array, mode: int, adding: bool) -> SparseVector:
    """Return c+_mode |v> if `adding` a particle, and else c_mode |v>."""
    targets = np.empty_like(space)
    values = np.empty_like(vector)
    count = 0
    for k in range(len(space)):
        targets[count] = flipped(space[k], mode)
        values[count] = _fermion_sign(particles_below(space[k], mode)) * vector[k]
        count += _occupation(space[k], mode) != adding
    return targets[:count], values[:count]


@compiled()
def density_of(space: Array, bra: Array, ket: Array, links: Array) -> Array:
    """Return the one-body density matrix rho[j, i] = <bra|c+_i c_j|ket> of two vectors in the same space.

    `bra` is the left vector as it stands, and is not conjugated. Only the i whose bits are set in links[j] are
    computed, and the other elements are zero.
    """
    keys, positions = index_of(space)
    density = np.zeros((len(links), len(links)), ket.dtype)
    for source in range(len(space)):
        occupied = space[source]
        while has_particles(occupied):
            j = lowest_mode(occupied)
            occupied = without_lowest(occupied)
            without_j = flipped(space[source], j)
            empty = without(links[j], without_j)
            below_j = particles_below(without_j, j)
            while has_particles(empty):
                i = lowest_mode(empty)
                empty = without_lowest(empty)
                target = source if i == j else positions[place_of(keys, flipped(without_j, i))]
                if target >= 0:
                    sign = _fermion_sign(below_j + particles_below(without_j, i))
                    density[j, i] += sign * bra[target] * ket[source]
    return density


@compiled()
def down_spins_alone(space: Array, flips: SpinFlips) -> Array:
    """Return how many orbitals of each determinant hold just an electron with spin down. That is <D|S- S+|D>."""
    counts = np.zeros(len(space))
    for k in range(len(space)):
        for n in range(len(flips.ups)):
            counts[k] += _occupation(space[k], flips.downs[n]) > _occupation(space[k], flips.ups[n])
    return counts


@compiled()
def permuted(space: Array, image: Array, start: Any) -> Array:
    """Return the determinant `start` with the mode image[j] flipped for each occupied mode j of each determinant.

    From the vacuum, that moves each particle to its image. The sign that this gives is left out.
    """
    targets = np.full(len(space), start)
    for k in range(len(space)):
        occupied = space[k]
        while has_particles(occupied):
            targets[k] = flipped(targets[k], image[lowest_mode(occupied)])
            occupied = without_lowest(occupied)
    return targets


@compiled()
def split_off_impurity(space: Array, size: int) -> tuple[Array, Array]:
    """Return each determinant's configuration of the first `size` modes, and the determinant with these emptied."""
    configurations = np.empty(len(space), np.int64)
    baths = np.empty_like(space)
    for k in range(len(space)):
        configurations[k] = modes_from(space[k], 0) & ((1 << size) - 1)
        baths[k] = toggled(space[k], configurations[k])
    return configurations, baths


@compiled()
def split_off_quanta(space: Array, first_bit: int, patterns: Array) -> tuple[Array, Array]:
    """Return the integer in each determinant's bits from `first_bit` on, and the determinant with these emptied."""
    numbers = np.empty(len(space), np.int64)
    electrons = np.empty_like(space)
    for k in range(len(space)):
        numbers[k] = modes_from(space[k], first_bit)
        electrons[k] = toggled(space[k], patterns[numbers[k]])
    return numbers, electrons
