"""Sixteen float32 channels as one value in numba code.

Whether LLVM vectorises a loop depends on its alias analysis and on loop length, and a miss costs a factor of six.
With explicit vectors it cannot miss; on narrower hardware LLVM splits them. Nothing here checks bounds: rows are made
by `padded`, so that a load near either end lands in the padding.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from cablescale.core.buffers import aligned_bytes

LANES = 16
PAD = 32  # columns before the first channel, and at least as many after the last

compiled: Callable[[Callable[..., Any]], Any] = numba.njit(cache=True, nogil=True, error_model="numpy")
# For a loop that allocates nothing: counting references to its arrays can cost more than its arithmetic.
LEAN: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
lean: Callable[[Callable[..., Any]], Any] = numba.njit(cache=True, **LEAN)
# LLVM inlines these, and so drops the branches that a constant argument rules out. numba's inlining compiles slowly.
inlined: Callable[[Callable[..., Any]], Any] = numba.njit(  # type: ignore[call-overload]
    forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)

intrinsic: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic  # callers pass no typing context
intrinsic_of_constants: Callable[[Callable[..., Any]], Any] = numba.extending.intrinsic(prefer_literal=True)

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INT = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Any) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


def aligned(shape: tuple[int, ...], zeroed: bool = True) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    return aligned_bytes(4 * math.prod(shape), zeroed).view(np.float32).reshape(shape)


def padded(shape: tuple[int, ...], channels: int, zeroed: bool = True) -> np.ndarray:
    """Rows on cache-line boundaries, with channel 0 in column `PAD`."""
    return aligned((*shape, 2 * PAD + -(-channels // LANES) * LANES), zeroed)


def pad(values: np.ndarray) -> np.ndarray:
    """A padded copy of an array whose last axis is the channel."""
    rows = padded(values.shape[:-1], values.shape[-1])
    rows[..., PAD : PAD + values.shape[-1]] = values
    return rows


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    row, column = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2))
    offset = builder.mul(row, cgutils.unpack_tuple(builder, array.strides)[0])
    start = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])
    return builder.bitcast(builder.gep(builder.bitcast(start, array.data.type), [column]), _VECTOR.as_pointer())


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments as vectors; a number is repeated in every lane."""
    undefined = ir.Constant(_VECTOR, ir.Undefined)
    repeat = ir.Constant(ir.VectorType(_INT, LANES), [0] * LANES)

    def vector(value: Any, kind: Any) -> Any:
        if kind == _lanes:
            return value
        first = builder.insert_element(undefined, context.cast(builder, value, kind, types.float32), _INT(0))
        return builder.shuffle_vector(first, undefined, repeat)

    return [vector(value, kind) for value, kind in zip(args, signature.args, strict=True)]


def _elementwise(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, args: build(builder, *_vectors(context, builder, signature, args))


def _call(builder: Any, name: str, value: Any) -> Any:
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(_VECTOR, [_VECTOR]), f"{name}.v16f32")
    return builder.call(function, [value])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (8, 4, 2, 1):
        order = ir.Constant(ir.VectorType(_INT, LANES), [lane ^ step for lane in range(LANES)])
        value = combine(value, builder.shuffle_vector(value, value, order))
    return builder.extract_element(value, _INT(0))


@intrinsic
def load(typer: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column:column + LANES]` of a float32 array whose columns are adjacent in memory."""
    if array.dtype != types.float32 or array.ndim != 2:
        return None
    return _lanes(array, row, column), lambda c, b, s, a: b.load(_address(c, b, s, a), align=4)


@intrinsic
def store(typer: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    if array.dtype != types.float32 or array.ndim != 2:
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature, args), align=4)

    return types.void(array, row, column, _lanes), build


@inlined
def load_four(array: np.ndarray, row: int, c: int) -> tuple[float, float, float, float]:
    return load(array, row, c), load(array, row + 1, c), load(array, row + 2, c), load(array, row + 3, c)


@inlined
def store_four(array: np.ndarray, row: int, c: int, values: tuple[float, float, float, float]) -> None:
    store(array, row, c, values[0])
    store(array, row + 1, c, values[1])
    store(array, row + 2, c, values[2])
    store(array, row + 3, c, values[3])


@intrinsic_of_constants
def with_row_step(typer: Any, array: Any, step: Any) -> Any:
    """The same memory, with rows that start `step` values apart. As a constant, it spares the sums for each address."""
    if not isinstance(step, types.IntegerLiteral):
        return None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        strides = [context.get_constant(types.intp, 4 * values) for values in (step.literal_value, 1)]
        view.strides = cgutils.pack_array(builder, strides)
        return view._getvalue()

    return array(array, step), build


@intrinsic
def prefetch(typer: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask for a cache line early. An address outside the array is harmless."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])

    return types.void(array, row, column), build


@intrinsic
def splat(typer: Any, value: Any) -> Any:
    return _lanes(value), _elementwise(lambda builder, x: x)


@intrinsic_of_constants
def shifted(typer: Any, first: Any, second: Any, start: Any) -> Any:
    """Sixteen channels of two adjacent vectors, from lane `start` of the first on. `start` must be a constant."""
    if not isinstance(start, types.IntegerLiteral):
        return None
    order = ir.Constant(ir.VectorType(_INT, LANES), [start.literal_value + lane for lane in range(LANES)])
    return _lanes(_lanes, _lanes, start), lambda c, builder, s, args: builder.shuffle_vector(args[0], args[1], order)


@intrinsic
def backwards(typer: Any, value: Any) -> Any:
    order = ir.Constant(ir.VectorType(_INT, LANES), list(reversed(range(LANES))))
    return _lanes(value), _elementwise(lambda builder, x: builder.shuffle_vector(x, x, order))


@intrinsic
def if_less(typer: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a < b, and `otherwise` elsewhere, NaN included."""
    build = _elementwise(lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered("<", a, b), x, y))
    return _lanes(a, b, then, otherwise), build


@intrinsic
def larger(typer: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _elementwise(_larger)


@intrinsic
def smaller(typer: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def magnitude(typer: Any, value: Any) -> Any:
    return _lanes(value), _elementwise(lambda builder, x: _call(builder, "llvm.fabs", x))


@intrinsic
def root(typer: Any, value: Any) -> Any:
    return _lanes(value), _elementwise(lambda builder, x: _call(builder, "llvm.sqrt", x))


@intrinsic
def lane_sum(typer: Any, value: Any) -> Any:
    return types.float32(value), _elementwise(lambda builder, x: _fold(builder, x, builder.fadd))


@intrinsic
def lane_max(typer: Any, value: Any) -> Any:
    return types.float32(value), _elementwise(lambda builder, x: _fold(builder, x, lambda a, b: _larger(builder, a, b)))


def _define_operator(python_operators: tuple[Any, ...], instruction: str) -> None:
    """Between two vectors, or a vector and a number. It is lowered in place: an overload would be compiled apart."""

    def result_type(a: Any, b: Any) -> Any:
        return _lanes if _lanes in (a, b) else None

    build = _elementwise(lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"]))
    for python_operator in python_operators:
        type_callable(python_operator)(lambda context: result_type)
        for operands in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            lower_builtin(python_operator, *operands)(build)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")
