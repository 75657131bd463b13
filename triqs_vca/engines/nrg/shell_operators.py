"""Operators in a shell's product basis, and their elements between its eigenstates.

An operator is never written out in the product basis. It stays a list of terms, each of which takes one place to
another: by a multiple of one of its old blocks, or, for an operator of the new site, of the unit matrix.
"""

from typing import Any, NamedTuple

import numpy as np

from triqs_vca.engines.nrg.recoupling import on_first, on_second
from triqs_vca.engines.nrg.shell_arrays import Blocks, KeptOperator, ProductBasis, block
from triqs_vca.numerics.compiled import compiled
from triqs_vca.numerics.linalg import Array

_UNIT = -1
"""Stands for the unit matrix among the numbers of blocks."""


class _Terms(NamedTuple):
    """For each term: the place to which it leads, the one on which it acts, the number of its block, and its factor."""

    targets: Array
    sources: Array
    numbers: Array
    factors: Array


class ProductOperator(NamedTuple):
    """Several operators in a shell's product basis.

    Attributes:
        old: The operators of the shell before, whose blocks the terms use.
        terms: The terms, sorted by the pair of sectors that they connect.
        first_term: The first term of each pair, and last the number of all terms.
        targets: The sector to which each pair leads.
        sources: The sector on which it acts. These ascend.
    """

    old: KeptOperator
    terms: _Terms
    first_term: Array
    targets: Array
    sources: Array


@compiled(as_written=True)
def _append(terms: _Terms, count: int, target: int, source: int, number: int, factor: float) -> int:
    """Write a term behind the first `count`, unless it vanishes; return the new count."""
    if factor == 0:
        return count
    terms.targets[count] = target
    terms.sources[count] = source
    terms.numbers[count] = number
    terms.factors[count] = factor
    return count + 1


@compiled(as_written=True)
def _list_old_terms(terms: _Terms, basis: ProductBasis, old: KeptOperator) -> int:
    """Write the terms of old x 1 into lists that are long enough, and return how many there are."""
    count: Any = np.int64(0)
    for number in range(len(old.targets)):
        old_target = old.targets[number]
        old_source = old.sources[number]
        for target in range(basis.first_place[old_target], basis.first_place[old_target + 1]):
            for source in range(basis.first_place[old_source], basis.first_place[old_source + 1]):
                if basis.state[target] == basis.state[source]:
                    factor = on_first(old.rank, basis.spins[source], basis.spins[target])
                    count = _append(terms, count, target, source, number, factor)
    return count


@compiled(as_written=True)
def _list_site_terms(terms: _Terms, basis: ProductBasis, rank: Array, f: Array) -> int:
    """Write the terms of 1 x f into lists that are long enough, and return how many there are."""
    count: Any = np.int64(0)
    for source in range(len(basis.old)):
        old = basis.old[source]
        for target in range(basis.first_place[old], basis.first_place[old + 1]):
            element = basis.sign[source] * f[basis.state[target], basis.state[source]]
            if element != 0:
                factor = on_second(rank, basis.spins[source], basis.spins[target])
                count = _append(terms, count, target, source, np.int64(_UNIT), element * factor)
    return count


def _room_for_terms(basis: ProductBasis, n_blocks: int) -> _Terms:
    """Return lists that can hold the terms of so many blocks between old sectors."""
    most_places = int((basis.first_place[1:] - basis.first_place[:-1]).max())
    room = most_places**2 * n_blocks
    targets, sources, numbers = np.empty((3, room), np.int64)
    return _Terms(targets, sources, numbers, np.empty(room))


def _sorted(basis: ProductBasis, old: KeptOperator, terms: _Terms, count: int) -> ProductOperator:
    """Return the operator that the first `count` terms make up."""
    n_sectors = len(basis.sizes)
    pairs = basis.sector[terms.sources[:count]] * n_sectors + basis.sector[terms.targets[:count]]
    order = pairs.argsort(kind="stable")
    pairs = pairs[order]

    is_boundary = np.ones(count + 1, bool)
    is_boundary[1:-1] = pairs[1:] != pairs[:-1]
    (first_term,) = is_boundary.nonzero()
    sources, targets = np.divmod(pairs[first_term[:-1]], n_sectors)
    return ProductOperator(old, _Terms(*(column[order] for column in terms)), first_term, targets, sources)


def extended(basis: ProductBasis, old: KeptOperator) -> ProductOperator:
    """Return old x 1, for operators of the shell before."""
    terms = _room_for_terms(basis, len(old.targets))
    return _sorted(basis, old, terms, _list_old_terms(terms, basis, old))


def of_the_site(basis: ProductBasis, zero: KeptOperator, f: Array) -> ProductOperator:
    """Return 1 x f, for the reduced elements of a new mode's annihilator. It has the rank and the type of `zero`."""
    terms = _room_for_terms(basis, len(basis.first_place))
    return _sorted(basis, zero, terms, _list_site_terms(terms, basis, zero.rank, f))


@compiled(as_written=True)
def _set_adjoints(adjoints: Blocks, old: KeptOperator) -> None:
    """Write the adjoint of each operator's part of each block."""
    for number in range(len(old.targets)):
        matrices = block(old.blocks, number)
        result = block(adjoints, number)
        height = result.shape[1]
        width = matrices.shape[1]
        for k in range(old.n_operators):
            for i in range(height):
                for j in range(width):
                    result[k * width + j, i] = matrices[k * height + i, j].conjugate()


def adjoint(basis: ProductBasis, operator: ProductOperator) -> ProductOperator:
    """Return the adjoint of the matrices of reduced elements, for operators of the form old x 1."""
    old = operator.old
    heights = (old.blocks.starts[1:] - old.blocks.starts[:-1]) // (old.n_operators * old.blocks.widths)
    adjoints = Blocks(np.empty_like(old.blocks.elements), old.blocks.starts, heights)
    _set_adjoints(adjoints, old)
    terms = operator.terms
    reversed_terms = _Terms(terms.sources, terms.targets, terms.numbers, terms.factors)
    old_adjoint = KeptOperator(old.rank, old.n_operators, old.sources, old.targets, adjoints)
    return _sorted(basis, old_adjoint, reversed_terms, len(terms.factors))


@compiled(as_written=True)
def _add_multiple(target: Array, target_start: int, factor: float, source: Array, start: int, length: int) -> None:
    """Add a multiple of so many consecutive elements of one matrix to those of another."""
    flat_target = target.ravel()[target_start:]
    flat_source = source.ravel()[start:]
    for k in range(length):
        flat_target[k] += factor * flat_source[k]


@compiled(as_written=True)
def set_elements(
    elements: Array, basis: ProductBasis, operator: ProductOperator, pair: int, bras: Array, kets: Array
) -> None:
    """Write bras @ A @ kets for each of the operators A, one below another, between one `pair` of sectors."""
    count = operator.old.n_operators
    terms = operator.terms
    dimension = bras.shape[1]
    n_kets = kets.shape[1]

    images = np.zeros((count * dimension, n_kets), kets.dtype)
    for term in range(operator.first_term[pair], operator.first_term[pair + 1]):
        source = terms.sources[term]
        part = kets[basis.start[source] : basis.start[source] + basis.length[source]]
        if terms.numbers[term] != _UNIT:
            part = np.dot(block(operator.old.blocks, terms.numbers[term]), part)

        target = terms.targets[term]
        length = basis.length[target] * n_kets
        for k in range(count):
            first = (k * dimension + basis.start[target]) * n_kets
            _add_multiple(images, first, terms.factors[term], part, k * length, length)

    for k in range(count):
        np.dot(bras, images[k * dimension : (k + 1) * dimension], elements[k * len(bras) : (k + 1) * len(bras)])


@compiled(as_written=True)
def _set_between_kept(
    result: KeptOperator, basis: ProductBasis, operator: ProductOperator, pairs: Array, all_bras: Blocks, kept: Array
) -> None:
    """Write the blocks of `between_kept`, which belong to these pairs of sectors."""
    kets = np.empty((0, 0), all_bras.elements.dtype)
    for number in range(len(pairs)):
        source = result.sources[number]
        if number == 0 or source != result.sources[number - 1]:
            source_bras = block(all_bras, source)
            kets = np.empty((basis.sizes[source], kept[source]), kets.dtype)
            for i in range(kets.shape[0]):
                for j in range(kets.shape[1]):
                    kets[i, j] = source_bras[j, i].conjugate()
        target = result.targets[number]
        bras = block(all_bras, target)[: kept[target]]
        set_elements(block(result.blocks, number), basis, operator, pairs[number], bras, kets)


def between_kept(basis: ProductBasis, operator: ProductOperator, bras: Blocks, kept: Array) -> KeptOperator:
    """Return U^dagger A U for some operators A. U^dagger is made of the first `kept` rows of each sector's `bras`."""
    (pairs,) = (kept[operator.targets] * kept[operator.sources]).nonzero()
    targets = operator.targets[pairs]
    sources = operator.sources[pairs]
    old = operator.old
    blocks = Blocks.zeros(old.n_operators * kept[targets], kept[sources], bras.elements.dtype)
    result = KeptOperator(old.rank, old.n_operators, targets, sources, blocks)
    _set_between_kept(result, basis, operator, pairs, bras, kept)
    return result
