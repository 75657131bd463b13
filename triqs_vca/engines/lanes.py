"""Eight numbers at a time: the vector operations that the kernels are made of.

Numba vectorises long loops but not short sums over scattered addresses, so these are written
with LLVM's portable vector type. Arrays are flat and contiguous, real or complex.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

LANES = 8

TILE = 4
"""So many rows of eight sums fit in the registers."""

intrinsic: Any = _intrinsic  # Callers leave out the first argument, which no annotation can say.

_DOUBLE = ir.DoubleType()
_FUSED = ("contract",)


class _Emitter:
    """Writes vector code for one element type; a complex number is two adjacent doubles."""

    def __init__(self, context: Any, builder: Any, array_type: Any) -> None:
        self.context, self.builder = context, builder
        self.parts = 2 if isinstance(array_type.dtype, types.Complex) else 1
        self.vector = ir.VectorType(_DOUBLE, LANES * self.parts)

    def data(self, array_type: Any, array: Any) -> Any:
        return self.context.make_array(array_type)(self.context, self.builder, array).data

    def _pointer(self, data: Any, index: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(data, [index]), self.vector.as_pointer())

    def load(self, data: Any, index: Any) -> Any:
        return self.builder.load(self._pointer(data, index), align=8)

    def store(self, value: Any, data: Any, index: Any) -> None:
        self.builder.store(value, self._pointer(data, index), align=8)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
        return self.builder.shuffle_vector(first, second, mask)

    def broadcast(self, scalar: Any) -> Any:
        single = self.builder.insert_element(ir.Constant(self.vector, None), scalar, ir.IntType(32)(0))
        return self.shuffle(single, single, [0] * self.vector.count)

    def times(self, scalar: Any, vector: Any) -> Any:
        build = self.builder
        if scalar.type == _DOUBLE:
            return build.fmul(self.broadcast(scalar), vector, flags=_FUSED)
        count = self.vector.count
        times_i = self.shuffle(vector, build.fneg(vector), [k - 1 if k % 2 else count + k + 1 for k in range(count)])
        real, imag = (build.extract_value(scalar, part) for part in (0, 1))
        return self.plus(self.times(real, vector), self.times(imag, times_i))

    def plus(self, first: Any, second: Any) -> Any:
        return self.builder.fadd(first, second, flags=_FUSED)

    def exchange(self, upper: Any, lower: Any, distance: int) -> tuple[Any, Any]:
        """Swap the off-diagonal squares of side `distance`: one round of a transposition."""
        step, count = distance * self.parts, self.vector.count
        swapped = [bool(k & step) for k in range(count)]
        return (
            self.shuffle(upper, lower, [count + k - step if s else k for k, s in enumerate(swapped)]),
            self.shuffle(upper, lower, [count + k if s else k + step for k, s in enumerate(swapped)]),
        )


@intrinsic
def transpose(_: Any, target: Any, to: Any, to_stride: Any, source: Any, start: Any, stride: Any) -> Any:
    """Copy the 8 x 8 square at source[start] to target[to], transposed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Emitter(context, builder, target)
        into, to_index, to_step, out_of, index, step = arguments
        into, out_of = code.data(target, into), code.data(source, out_of)
        rows = [code.load(out_of, builder.add(index, builder.mul(step, step.type(k)))) for k in range(LANES)]
        for distance in (1, 2, 4):
            for k in (k for k in range(LANES) if not k & distance):
                rows[k], rows[k + distance] = code.exchange(rows[k], rows[k + distance], distance)
        for k, row in enumerate(rows):
            code.store(row, into, builder.add(to_index, builder.mul(to_step, step.type(k))))

    return types.void(target, types.intp, types.intp, source, types.intp, types.intp), emit


@intrinsic(prefer_literal=True)
def sum_hops(
    _: Any, target: Any, at: Any, source: Any, shift: Any, origins: Any, values: Any, first: Any, last: Any, groups: Any
) -> Any:
    """Set target[at + k] to the sum of values[h] * source[origins[h] + shift + k] over first <= h < last.

    k runs over `groups` times eight numbers, which stay in registers; `groups` is a constant.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Emitter(context, builder, target)
        into, out_of, where, factors = (code.data(signature.args[k], arguments[k]) for k in (0, 2, 4, 5))
        into, out_of = builder.gep(into, [arguments[1]]), builder.gep(out_of, [arguments[3]])
        starts = [arguments[1].type(LANES * group) for group in range(groups.literal_value)]
        totals = [cgutils.alloca_once_value(builder, ir.Constant(code.vector, None)) for _ in starts]
        with cgutils.for_range(builder, arguments[7], start=arguments[6]) as loop:
            origin, factor = (builder.load(builder.gep(table, [loop.index])) for table in (where, factors))
            for start, total in zip(starts, totals):
                term = code.times(factor, code.load(builder.gep(out_of, [origin]), start))
                builder.store(code.plus(builder.load(total), term), total)
        for start, total in zip(starts, totals):
            code.store(builder.load(total), into, start)

    index = types.intp
    return types.void(target, index, source, index, origins, values, index, index, groups), emit


@intrinsic
def add_tile(_: Any, target: Any, at: Any, left: Any, walk: Any, right: Any, shift: Any, width: Any, count: Any) -> Any:
    """Add to a tile of a real matrix product; BLAS spends most of its time on copying matrices as narrow as these.

    With walk = (start, down, along), target[at + i width + j] gains the sum over k < count of
    left[start + i down + k along] * right[shift + k width + j], for i < `TILE` and j < `LANES`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Emitter(context, builder, target)
        into, factors, lines = (code.data(signature.args[k], arguments[k]) for k in (0, 2, 4))
        (start, down, along), stride = cgutils.unpack_tuple(builder, arguments[3]), arguments[6]

        def step(first: Any, number: Any, distance: Any) -> Any:
            return builder.add(first, builder.mul(number, distance))

        places = [step(arguments[1], stride.type(i), stride) for i in range(TILE)]
        totals = [cgutils.alloca_once_value(builder, code.load(into, place)) for place in places]
        with cgutils.for_range(builder, arguments[7]) as loop:
            line, column = code.load(lines, step(arguments[5], loop.index, stride)), step(start, loop.index, along)
            for i, total in enumerate(totals):
                factor = builder.load(builder.gep(factors, [step(column, stride.type(i), down)]))
                builder.store(code.plus(builder.load(total), code.times(factor, line)), total)
        for place, total in zip(places, totals):
            code.store(builder.load(total), into, place)

    index = types.intp
    return types.void(target, index, left, types.UniTuple(index, 3), right, index, index, index), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load array[index] into the cache."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address, word = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(array, types.intp), emit
