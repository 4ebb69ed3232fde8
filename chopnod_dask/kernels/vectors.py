"""This module gives kernels a type for vectors of LANES neighbouring pixels, and row buffers to hold them.

Numba's own vectoriser either keeps the order of a sum or reorders everything else too. With these, a loop
can sum while each pixel gets the same arithmetic wherever it lies. LLVM maps them to the registers that the
processor has. Each `emitted` helper takes the types of its arguments, and returns a signature and a function
that emits LLVM code. Its docstring says what that code does when a kernel calls it.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ..core.frame import Array
from .jit import emitted, inlined, kernel, row_kernel

LANES = 16
"""A vector has this many pixels, which in float32 fill one cache line."""

_INDEX = ir.IntType(32)
_PLACES = ir.VectorType(_INDEX, LANES)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: a if isinstance(a, Vector) and a == b else None)
    lower_builtin(operation, Vector, Vector)(
        lambda _, builder, __, pair: getattr(builder, instruction)(*pair)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


def _filled(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(single, single, _PLACES(None))


def _before(builder: Any, x: Any, end: Any) -> Any:
    """Return a mask of the lanes of the vector at x that lie before `end`."""
    remaining = _filled(builder, builder.trunc(builder.sub(end, x), _INDEX))
    return builder.icmp_signed("<", _PLACES(list(range(LANES))), remaining)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    shape = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _place(context: Any, builder: Any, kind: Any, row: Any, x: Any) -> tuple[Any, Any, Any]:
    """Return a pointer to the vector at x, its type, and the row's length."""
    array = context.make_array(kind)(context, builder, row)
    vector = context.get_value_type(Vector(kind.dtype))
    return builder.bitcast(builder.gep(array.data, [x]), vector.as_pointer()), vector, array.nitems


@emitted
def fill(typing: Any, value: Any) -> Any:
    """Return a vector with this value in every lane."""
    return Vector(value)(value), lambda _, builder, __, values: _filled(builder, values[0])


@emitted
def load(typing: Any, row: Any, x: Any) -> Any:
    """Return the vector at x of a contiguous row that is known to be long enough."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, vector, _ = _place(context, builder, row, *values)
        return builder.load(pointer, align=1, typ=vector)

    return Vector(row.dtype)(row, types.intp), emit


@emitted
def store(typing: Any, row: Any, x: Any, value: Any) -> Any:
    """Store a vector at x of a contiguous row that is known to be long enough."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _place(context, builder, row, *values[:2])[0], align=1)

    return types.void(row, types.intp, value), emit


@emitted
def load_within(typing: Any, row: Any, x: Any) -> Any:
    """Return the vector at x, with NaN in the lanes past the end of the row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, vector, end = _place(context, builder, row, *values)
        result, last = cgutils.alloca_once(builder, vector), builder.add(values[1], end.type(LANES))
        with builder.if_else(builder.icmp_signed("<=", last, end), likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=1, typ=vector), result)
            with part:
                details = pointer, _INDEX(1), _before(builder, values[1], end), vector(float("nan"))
                builder.store(
                    _call(builder, f"llvm.masked.load.{_suffix(vector)}.p0", vector, *details), result
                )
        return builder.load(result)

    return Vector(row.dtype)(row, types.intp), emit


@emitted
def store_within(typing: Any, row: Any, x: Any, value: Any) -> Any:
    """Store a vector at x, dropping the lanes past the end of the row."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer, vector, end = _place(context, builder, row, *values[:2])
        last = builder.add(values[1], end.type(LANES))
        with builder.if_else(builder.icmp_signed("<=", last, end), likely=True) as (whole, part):
            with whole:
                builder.store(values[2], pointer, align=1)
            with part:
                details = values[2], pointer, _INDEX(1), _before(builder, values[1], end)
                _call(builder, f"llvm.masked.store.{_suffix(vector)}.p0", ir.VoidType(), *details)

    return types.void(row, types.intp, value), emit


@emitted
def prefetch(typing: Any, row: Any, x: Any) -> Any:
    """Ask for pixels that a later pass will want, which may lie past the row's end."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = builder.bitcast(_place(context, builder, row, *values)[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _INDEX(0), _INDEX(2), _INDEX(1))

    return types.void(row, types.intp), emit


def _multiply_add(builder: Any, *values: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.{_suffix(values[0].type)}", values[0].type, *values)


@emitted
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a · b + c, with one rounding if the processor can."""
    return a(a, b, c), lambda _, builder, __, values: _multiply_add(builder, *values)


def shuffler(lanes: Iterable[int]) -> Callable[..., Any]:
    """Return a helper that picks these lanes from two vectors laid end to end."""
    places = _PLACES(list(lanes))

    def shuffle(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda _, builder, __, values: builder.shuffle_vector(*values, places)

    return emitted(shuffle)


@emitted
def fill_each(typing: Any, row: Any, count: Any) -> Any:
    """Return a filled vector for each of a contiguous row's first values. Their count must be a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    result = types.UniTuple(Vector(row.dtype), count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(row)(context, builder, values[0]).data
        scalars = (builder.load(builder.gep(data, [_INDEX(n)])) for n in range(result.count))
        return context.make_tuple(builder, result, [_filled(builder, each) for each in scalars])

    return result(row, count), emit


@emitted
def store_filtered(typing: Any, out: Any, x: Any, taps: Any, ring: Any, y: Any, left: Any) -> Any:
    """Store Σᵢ taps[i] · ring[y + k + i, left + x] at x of each row k in the tuple `out`.

    The ring's first row follows its last. It takes half a vector at a time, so that the taps and the sums
    fit in 16 registers.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        targets, at, filled, image, top, start = values
        height, width = cgutils.unpack_tuple(builder, context.make_array(ring)(context, builder, image).shape)
        lower = ir.VectorType(_INDEX, LANES // 2)(list(range(LANES // 2)))
        factors = [builder.shuffle_vector(v, v, lower) for v in cgutils.unpack_tuple(builder, filled)]
        half = factors[0].type

        def pointer(kind: Any, array: Any, place: Any) -> Any:
            return builder.bitcast(_place(context, builder, kind, array, place)[0], half.as_pointer())

        for column in at, builder.add(at, at.type(half.count)):
            rows = []
            for n in range(taps.count + out.count - 1):
                row = builder.add(top, top.type(n))
                row = builder.select(builder.icmp_signed("<", row, height), row, builder.sub(row, height))
                place = builder.add(builder.add(builder.mul(row, width), start), column)
                rows.append(builder.load(pointer(ring, image, place), align=1, typ=half))
            sums = [builder.fmul(factors[0], each) for each in rows[: out.count]]
            for n, factor in enumerate(factors[1:], 1):
                sums = [_multiply_add(builder, factor, rows[n + k], each) for k, each in enumerate(sums)]
            for target, value in zip(cgutils.unpack_tuple(builder, targets), sums, strict=True):
                builder.store(value, pointer(out.dtype, target, column), align=1)

    return types.void(out, types.intp, taps, ring, types.intp, types.intp), emit


@emitted
def where_valid(typing: Any, data: Any, value: Any, otherwise: Any) -> Any:
    """Return `value`, or `otherwise` in the lanes where `data` is NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("ord", values[0], values[0]), *values[1:])

    return value(data, value, otherwise), emit


@emitted
def unless_zero(typing: Any, value: Any, otherwise: Any) -> Any:
    """Return `value`, or `otherwise` in the lanes where `value` is zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_unordered("!=", values[0], values[0].type(None)), *values)

    return value(value, otherwise), emit


@emitted
def is_zero(typing: Any, value: Any) -> Any:
    """Return whether all lanes are zero. NaN does not count as zero."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        others = builder.fcmp_unordered("!=", values[0], values[0].type(None))
        return builder.icmp_unsigned("==", builder.bitcast(others, ir.IntType(LANES)), ir.IntType(LANES)(0))

    return types.boolean(value), emit


def extreme(builder: Any, comparison: str, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(comparison, first, second), first, second)


@emitted
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _, builder, __, values: extreme(builder, ">", *values)


@emitted
def minimum(typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda _, builder, __, values: extreme(builder, "<", *values)


@emitted
def between(typing: Any, value: Any, x: Any, start: Any, end: Any) -> Any:
    """Return the vector that lies at x, with zero outside the columns from `start` to `end`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, at, first, last = values
        result, after = cgutils.alloca_once_value(builder, vector), builder.add(at, at.type(LANES))
        cut = builder.or_(builder.icmp_signed("<", at, first), builder.icmp_signed(">", after, last))
        with builder.if_then(cut, likely=False):
            inside = builder.xor(_before(builder, at, first), _before(builder, at, last))
            builder.store(builder.select(inside, vector, vector.type(None)), result)
        return builder.load(result)

    return value(value, types.intp, types.intp, types.intp), emit


@emitted
def widened(typing: Any, value: Any) -> Any:
    """Return the vector in float64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fpext(values[0], ir.VectorType(ir.DoubleType(), LANES))

    return Vector(types.float64)(value), emit


@emitted
def total(typing: Any, value: Any) -> Any:
    """Return the sum of the lanes, which are always added in the same order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.extract_element(values[0], _INDEX(lane)) for lane in range(LANES)]
        while len(parts) > 1:
            parts = list(map(builder.fadd, parts[: len(parts) // 2], parts[len(parts) // 2 :]))
        return parts[0]

    return value.dtype(value), emit


@inlined
def whole_lines(pixels: int) -> int:
    """Round a number of pixels up to whole vectors, and so to whole cache lines."""
    return (pixels + LANES - 1) // LANES * LANES


@inlined
def occupied(row: Array) -> tuple[int, int]:
    """Return the columns, in whole vectors, outside which a row is zero. A last part always counts."""
    first, end = 0, row.size
    while first + LANES <= end and is_zero(load(row, first)):
        first += LANES
    while first < end and end % LANES == 0 and is_zero(load(row, end - LANES)):
        end -= LANES
    return first, end


@kernel
def aligned_rows(count: int, width: int, like: Array) -> Array:
    """Return zeroed rows that start on cache lines, provided that `width` is whole lines.

    A vector store that straddles two cache lines costs as much as several that do not.
    """
    buffer = np.zeros(count * width + LANES, like.dtype)
    start = -np.int64(buffer.ctypes.data) % 64 // buffer.itemsize
    return buffer[start : start + count * width].reshape(count, width)


@kernel
def spare_row(image: Array) -> Array:
    """Return a buffer for a row of the image, and for vectors that reach past both its ends."""
    return aligned_rows(1, whole_lines(image.shape[1]) + 4 * LANES, image)[0]


@row_kernel
def copy_row(source: Array, target: Array) -> None:
    # Numba's slice assignment is several times slower than this loop.
    for x in range(source.size):
        target[x] = source[x]
