"""Eight numbers at a time: the vector (SIMD) operations that the kernels are made of.

Numba vectorises long loops but not short sums over scattered addresses, so these are written
with LLVM's portable vector type. Arrays are flat and contiguous, real or complex.

Each operation is a Numba intrinsic, which runs while a kernel is compiled. Its parameters are then the types of the
kernel's arguments. It returns its signature and a function `emit`, which gets their values and writes the instructions.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _intrinsic

LANES = 8
"""The numbers in one vector. Eight doubles fill a cache line of 64 bytes."""

TILE = 4
"""So many rows of eight sums fit in the registers."""

intrinsic: Any = _intrinsic  # Callers leave out the first argument, which no annotation can say.

_DOUBLE = ir.DoubleType()
"""LLVM's type of a real number, and of each part of a complex one."""

_INT32 = ir.IntType(32)
"""LLVM's type of a position within a vector, and of a prefetch's options."""

_ALIGNMENT = 8
"""A vector may start at any element of an array, so its address is only known to be a multiple of so many bytes."""

_FUSED = ("contract",)
"""The flag that lets LLVM fuse a multiplication and an addition into one instruction."""

_FOR_READING = 0
"""The option of `llvm.prefetch` that announces a read, and not a write."""

_KEEP_CLOSE = 3
"""The highest locality of `llvm.prefetch`, which asks for the nearest cache."""

_DATA_CACHE = 1
"""The option of `llvm.prefetch` that names the cache for data, and not that for instructions."""


class _Emitter:
    """Writes vector code for one element type; a complex number is two adjacent doubles."""

    def __init__(self, context: Any, builder: Any, array_type: Any) -> None:
        self.context = context
        self.builder = builder
        self.doubles_per_number = 2 if isinstance(array_type.dtype, types.Complex) else 1
        self.vector_type = ir.VectorType(_DOUBLE, LANES * self.doubles_per_number)

    def data(self, array_type: Any, array: Any) -> Any:
        """Return the pointer to an array's first element."""
        return self.context.make_array(array_type)(self.context, self.builder, array).data

    def advanced(self, data: Any, index: Any) -> Any:
        """Return the pointer to data[index]."""
        return self.builder.gep(data, [index])

    def strided(self, start: Any, count: Any, stride: Any) -> Any:
        """Return the index start + count * stride."""
        return self.builder.add(start, self.builder.mul(count, stride))

    def element(self, data: Any, index: Any) -> Any:
        """Return the single number data[index]."""
        return self.builder.load(self.advanced(data, index))

    def _vector_pointer(self, data: Any, index: Any) -> Any:
        return self.builder.bitcast(self.advanced(data, index), self.vector_type.as_pointer())

    def load(self, data: Any, index: Any) -> Any:
        """Return data[index : index + LANES] as a vector."""
        return self.builder.load(self._vector_pointer(data, index), align=_ALIGNMENT)

    def store(self, vector: Any, data: Any, index: Any) -> None:
        """Write a vector to data[index : index + LANES]."""
        self.builder.store(vector, self._vector_pointer(data, index), align=_ALIGNMENT)

    def zeros(self) -> Any:
        """Return the vector of zeros."""
        return ir.Constant(self.vector_type, None)

    def shuffle(self, first: Any, second: Any, picks: list[int]) -> Any:
        """Return the doubles at the positions `picks`, which count through `first` and then through `second`."""
        mask = ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
        return self.builder.shuffle_vector(first, second, mask)

    def broadcast(self, scalar: Any) -> Any:
        """Return the vector that has one real number in all its doubles."""
        in_first_place = self.builder.insert_element(self.zeros(), scalar, _INT32(0))
        return self.shuffle(in_first_place, in_first_place, [0] * self.vector_type.count)

    def times_i(self, vector: Any) -> Any:
        """Return i times a complex vector: each pair (re, im) becomes (-im, re)."""
        n_doubles = self.vector_type.count
        picks = []
        for real_part in range(0, n_doubles, 2):
            negated_imaginary_part = n_doubles + real_part + 1
            picks += [negated_imaginary_part, real_part]
        return self.shuffle(vector, self.builder.fneg(vector), picks)

    def times(self, scalar: Any, vector: Any) -> Any:
        """Return a real or complex number times a vector."""
        if scalar.type == _DOUBLE:
            return self.builder.fmul(self.broadcast(scalar), vector, flags=_FUSED)
        i_vector = self.times_i(vector)
        real = self.builder.extract_value(scalar, 0)
        imag = self.builder.extract_value(scalar, 1)
        return self.plus(self.times(real, vector), self.times(imag, i_vector))

    def plus(self, first: Any, second: Any) -> Any:
        """Return the sum of two vectors."""
        return self.builder.fadd(first, second, flags=_FUSED)

    def exchange(self, upper: Any, lower: Any, distance: int) -> tuple[Any, Any]:
        """Return two rows after swapping the off-diagonal squares of side `distance`: one round of a transposition."""
        side = distance * self.doubles_per_number
        n_doubles = self.vector_type.count
        upper_picks = []
        lower_picks = []
        for k in range(n_doubles):
            in_upper = k
            in_lower = n_doubles + k
            if k & side:  # In a right-hand square, the upper row gets what the lower one has to the left.
                upper_picks.append(in_lower - side)
                lower_picks.append(in_lower)
            else:  # In a left-hand square, the lower row gets what the upper one has to the right.
                upper_picks.append(in_upper)
                lower_picks.append(in_upper + side)
        return self.shuffle(upper, lower, upper_picks), self.shuffle(upper, lower, lower_picks)


@intrinsic
def transpose(_: Any, target: Any, to: Any, to_stride: Any, source: Any, start: Any, stride: Any) -> Any:
    """Copy an 8 x 8 square, transposed: target[to + j to_stride + i] = source[start + i stride + j]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target_array, to, to_stride, source_array, start, stride = arguments
        code = _Emitter(context, builder, target)
        target_data = code.data(target, target_array)
        source_data = code.data(source, source_array)

        rows = [code.load(source_data, code.strided(start, stride.type(i), stride)) for i in range(LANES)]
        for distance in (1, 2, 4):
            upper_rows = [i for i in range(LANES) if not i & distance]
            for i in upper_rows:
                rows[i], rows[i + distance] = code.exchange(rows[i], rows[i + distance], distance)
        for j, row in enumerate(rows):
            code.store(row, target_data, code.strided(to, to_stride.type(j), to_stride))

    index = types.intp
    return types.void(target, index, index, source, index, index), emit


@intrinsic(prefer_literal=True)
def sum_hops(
    _: Any, target: Any, at: Any, source: Any, shift: Any, origins: Any, values: Any, first: Any, last: Any, groups: Any
) -> Any:
    """Set target[at + k] to the sum of values[h] * source[origins[h] + shift + k] over first <= h < last.

    This applies one row of a sparse matrix to many vectors at once. k runs over `groups` times eight numbers, which
    stay in registers; `groups` is a constant.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target_array, at, source_array, shift, origins_array, values_array, first, last, _ = arguments
        code = _Emitter(context, builder, target)
        target_data = code.advanced(code.data(target, target_array), at)
        source_data = code.advanced(code.data(source, source_array), shift)
        origins_data = code.data(origins, origins_array)
        values_data = code.data(values, values_array)

        group_starts = [at.type(LANES * group) for group in range(groups.literal_value)]
        totals = [cgutils.alloca_once_value(builder, code.zeros()) for _ in group_starts]
        with cgutils.for_range(builder, last, start=first) as hop:
            origin = code.element(origins_data, hop.index)
            value = code.element(values_data, hop.index)
            for start, total in zip(group_starts, totals):
                amplitudes = code.load(code.advanced(source_data, origin), start)
                term = code.times(value, amplitudes)
                builder.store(code.plus(builder.load(total), term), total)
        for start, total in zip(group_starts, totals):
            code.store(builder.load(total), target_data, start)

    index = types.intp
    return types.void(target, index, source, index, origins, values, index, index, groups), emit


@intrinsic
def add_tile(_: Any, target: Any, at: Any, left: Any, walk: Any, right: Any, shift: Any, width: Any, count: Any) -> Any:
    """Add to a tile of a real matrix product; BLAS spends most of its time on copying matrices as narrow as these.

    With walk = (start, down, along), target[at + i width + j] gains the sum over k < count of
    left[start + i down + k along] * right[shift + k width + j], for i < `TILE` and j < `LANES`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target_array, at, left_array, walk, right_array, shift, width, count = arguments
        code = _Emitter(context, builder, target)
        target_data = code.data(target, target_array)
        left_data = code.data(left, left_array)
        right_data = code.data(right, right_array)
        start, down, along = cgutils.unpack_tuple(builder, walk)

        row_starts = [code.strided(at, width.type(i), width) for i in range(TILE)]
        totals = [cgutils.alloca_once_value(builder, code.load(target_data, row_start)) for row_start in row_starts]
        with cgutils.for_range(builder, count) as loop:
            k = loop.index
            right_row = code.load(right_data, code.strided(shift, k, width))
            left_column = code.strided(start, k, along)
            for i, total in enumerate(totals):
                factor = code.element(left_data, code.strided(left_column, width.type(i), down))
                so_far = builder.load(total)
                builder.store(code.plus(so_far, code.times(factor, right_row)), total)
        for row_start, total in zip(row_starts, totals):
            code.store(builder.load(total), target_data, row_start)

    index = types.intp
    return types.void(target, index, left, types.UniTuple(index, 3), right, index, index, index), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load array[index] into the cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array_value, index = arguments
        data = context.make_array(array)(context, builder, array_value).data
        address = builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], function_type)
        builder.call(function, [address, _INT32(_FOR_READING), _INT32(_KEEP_CLOSE), _INT32(_DATA_CACHE)])

    return types.void(array, types.intp), emit
