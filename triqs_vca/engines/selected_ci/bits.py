"""A Slater determinant as a string of bits, in which bit j is set if mode j is occupied.

A *narrow* determinant, of up to 63 modes, is an integer of 64 bits. A *wide* one has two words. NumPy has no integer of
128 bits, but it sorts, compares and indexes complex numbers, so the two words are stored as the real and the imaginary
part of one. No arithmetic is ever done with them, and only this file looks inside. Its compiled functions take either
kind.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from triqs_vca.engines.lanes import intrinsic
from triqs_vca.engines.selected_ci import NARROW_MODES, WORD_MODES
from triqs_vca.numerics.linalg import Array

_EXPONENT = 1 << 62
"""This bit is set in each word of a wide determinant, and the next lower one never is. As a floating-point number the
word is then positive and finite, and is ordered as its bits are."""

_PAYLOAD = (1 << WORD_MODES) - 1
"""The bits of such a word that stand for modes."""

_SCATTER = 0x2545F4914F6CDD1D
"""Any large odd number, which spreads the upper word over all bits before the two are folded into one."""

_WORD = ir.IntType(64)
"""LLVM's type of a narrow determinant."""

_TWO_WORDS = ir.IntType(128)
"""LLVM's type of a wide determinant while it is worked on."""


def _word_of(occupied: Array) -> Array:
    """Return for each row the integer whose bit j is set if the row's entry j is not zero."""
    return (occupied != 0) @ (1 << np.arange(occupied.shape[-1]))


def packed(occupied: Array) -> Array:
    """Return a determinant for each row of occupations. It is wide if the rows are too long for a narrow one."""
    if occupied.shape[-1] <= NARROW_MODES:
        return _word_of(occupied)
    upper = _word_of(occupied[..., WORD_MODES:])
    lower = _word_of(occupied[..., :WORD_MODES])
    words = np.stack([upper, lower], axis=-1) | _EXPONENT
    return words.view(complex)[..., 0]


def unpacked(space: Any, n_modes: int) -> Array:
    """Return the occupation of each mode, in one determinant or as a row for each of a list."""
    determinants = np.asarray(space)[..., None]
    modes = np.arange(n_modes)
    if not np.iscomplexobj(determinants):
        return (determinants >> modes) & 1
    words = np.ascontiguousarray(determinants).view(np.int64)
    word_of_mode = 1 - modes // WORD_MODES
    return (words[..., word_of_mode] >> (modes % WORD_MODES)) & 1


def _as_integer(builder: Any, determinant: Any) -> Any:
    """Emit the code that turns a stored determinant into one integer."""
    if determinant.type == _WORD:
        return determinant
    halves = []
    for place in (0, 1):
        word = builder.bitcast(builder.extract_value(determinant, place), _WORD)
        halves.append(builder.zext(builder.and_(word, _WORD(_PAYLOAD)), _TWO_WORDS))
    upper, lower = halves
    return builder.or_(builder.shl(upper, _TWO_WORDS(WORD_MODES)), lower)


def _as_stored(builder: Any, bits: Any) -> Any:
    """Emit the code that turns one integer into a stored determinant."""
    if bits.type == _WORD:
        return bits
    parts = []
    for half in (builder.lshr(bits, _TWO_WORDS(WORD_MODES)), bits):
        payload = builder.and_(builder.trunc(half, _WORD), _WORD(_PAYLOAD))
        parts.append(builder.bitcast(builder.or_(payload, _WORD(_EXPONENT)), ir.DoubleType()))
    return cgutils.make_anonymous_struct(builder, parts)


def _emitter(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Return Numba's code generator for an operation on integers that are all as long as the first argument."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, *others = [_as_integer(builder, argument) for argument in arguments]
        others = [builder.zext(other, first.type) for other in others]
        result = operation(builder, first, *others)
        if signature.return_type == types.int64:
            return builder.trunc(result, _WORD)
        return _as_stored(builder, result)

    return emit


@intrinsic
def flipped(_: Any, determinant: Any, mode: Any) -> Any:
    """Return the determinant with one mode filled if it was empty, and emptied if it was filled."""

    def operation(builder: Any, bits: Any, j: Any) -> Any:
        return builder.xor(bits, builder.shl(bits.type(1), j))

    return determinant(determinant, types.int64), _emitter(operation)


@intrinsic
def toggled(_: Any, determinant: Any, mask: Any) -> Any:
    """Return determinant ^ mask, for a determinant or an integer as the mask."""

    def operation(builder: Any, bits: Any, mask_bits: Any) -> Any:
        return builder.xor(bits, mask_bits)

    return determinant(determinant, mask), _emitter(operation)


@intrinsic
def without(_: Any, determinant: Any, other: Any) -> Any:
    """Return the determinant with all modes emptied that the other one has filled."""

    def operation(builder: Any, bits: Any, other_bits: Any) -> Any:
        return builder.and_(bits, builder.not_(other_bits))

    return determinant(determinant, other), _emitter(operation)


@intrinsic
def without_lowest(_: Any, determinant: Any) -> Any:
    """Return the determinant with its lowest occupied mode emptied."""

    def operation(builder: Any, bits: Any) -> Any:
        return builder.and_(bits, builder.sub(bits, bits.type(1)))

    return determinant(determinant), _emitter(operation)


@intrinsic
def lowest_mode(_: Any, determinant: Any) -> Any:
    """Return the lowest occupied mode, of which there must be one."""

    def operation(builder: Any, bits: Any) -> Any:
        return builder.cttz(bits, cgutils.true_bit)

    return types.int64(determinant), _emitter(operation)


@intrinsic
def has_particles(_: Any, determinant: Any) -> Any:
    """Return one if any mode is occupied, and else zero."""

    def operation(builder: Any, bits: Any) -> Any:
        return builder.zext(builder.icmp_unsigned("!=", bits, bits.type(0)), bits.type)

    return types.int64(determinant), _emitter(operation)


@intrinsic
def particles_below(_: Any, determinant: Any, mode: Any) -> Any:
    """Return how many of the modes below `mode` are occupied."""

    def operation(builder: Any, bits: Any, j: Any) -> Any:
        one = bits.type(1)
        below = builder.sub(builder.shl(one, j), one)
        return builder.ctpop(builder.and_(bits, below))

    return types.int64(determinant, types.int64), _emitter(operation)


@intrinsic
def modes_from(_: Any, determinant: Any, first: Any) -> Any:
    """Return the integer whose bit k is the occupation of the mode first + k, for as many k as it holds."""

    def operation(builder: Any, bits: Any, shift: Any) -> Any:
        return builder.lshr(bits, shift)

    return types.int64(determinant, types.int64), _emitter(operation)


@intrinsic
def folded(_: Any, determinant: Any) -> Any:
    """Return one word that depends on all of the determinant's bits, for a hash function."""

    def operation(builder: Any, bits: Any) -> Any:
        if bits.type == _WORD:
            return bits
        upper = builder.lshr(bits, _TWO_WORDS(_WORD.width))
        return builder.xor(bits, builder.mul(upper, _TWO_WORDS(_SCATTER)))

    return types.int64(determinant), _emitter(operation)
