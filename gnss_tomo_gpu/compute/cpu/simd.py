"""A short-vector type for Numba. LLVM maps it to the widest registers that the CPU has, or to scalars.

Vectors take arithmetic, comparisons, ``min``, ``max``, ``math.sqrt`` and ``[lane]``, with scalars broadcast, so the
shared scalar maths runs on them unchanged.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba.extending
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.runtime.jit import compiled, inlined

# Untyped, because Numba's own annotations count the typing context as an argument of the call.
intrinsic: Any = numba.extending.intrinsic

Lanes: TypeAlias = Any
"""A value of the type `Vector`, which exists only in compiled code."""

# What an intrinsic is given. Numba and llvmlite publish no usable annotations for them.
Context: TypeAlias = Any
Kind: TypeAlias = Any  # a Numba type, or a signature
Code: TypeAlias = Any  # an LLVM value, or a list of them
Typed: TypeAlias = Any  # a signature, and the function that emits its code

_INT32 = ir.IntType(32)
_CACHE_LINE_BYTES = 64
_COMPARISONS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne, ">": operator.gt}


def aligned_array(shape: tuple[int, ...], dtype: DTypeLike, make: Callable[..., np.ndarray] = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, so that no aligned vector straddles two."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    raw = make(size + _CACHE_LINE_BYTES, np.uint8)
    skip = -raw.__array_interface__["data"][0] % _CACHE_LINE_BYTES
    return raw[skip : skip + size].view(dtype).reshape(shape)


@compiled
def aligned_zeros(size: int) -> np.ndarray:
    """The same for float64, in compiled code."""
    line = _CACHE_LINE_BYTES // 8
    raw = np.zeros(size + line)
    return raw[(line - np.int64(raw.ctypes.data) // 8 % line) % line :][:size]


class Vector(types.Type):
    """``lanes`` floats, or the booleans that comparing them gives."""

    def __init__(self, dtype: Kind, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Context, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: ir.IRBuilder, value: Code, lanes: list[int]) -> Code:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes))


def _broadcast(context: Context, builder: ir.IRBuilder, value: Code, given: Kind, vector: Vector) -> Code:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, vector.dtype), _INT32(0))
    return _shuffle(builder, first, [0] * vector.lanes)


def call_llvm(builder: ir.IRBuilder, name: str, *arguments: Code) -> Code:
    """One of LLVM's own functions, on vectors of one type."""
    kind = arguments[0].type
    suffix = f"v{kind.count}f{64 if isinstance(kind.element, ir.DoubleType) else 32}"
    signature = ir.FunctionType(kind, [kind] * len(arguments))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}"), arguments)


def _lanewise(emit: Callable[..., Code], *given: Kind, result: Kind = None) -> Typed:
    """The signature and code of an operation on vectors and broadcast scalars."""
    vector = next(kind for kind in given if isinstance(kind, Vector))

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> Code:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, value, kind, vector) for value, kind in pairs))

    return Vector(result or vector.dtype, vector.lanes)(*given), generate


def _define(function: Callable[..., Code], emit: Callable[..., Code], result: Kind = None) -> None:
    @intrinsic
    def operation(_: Context, left: Kind, right: Kind) -> Typed:
        return _lanewise(emit, left, right, result=result)

    @overload(function)
    def _(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (Numba compares it with the lambda)
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: operation(left, right)
        return None


def _add(builder: ir.IRBuilder, a: Code, b: Code) -> Code:
    return builder.fadd(a, b)


def _min(builder: ir.IRBuilder, a: Code, b: Code) -> Code:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _max(builder: ir.IRBuilder, a: Code, b: Code) -> Code:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


_define(operator.add, _add)
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(min, _min)
_define(max, _max)
for _symbol, _comparison in _COMPARISONS.items():
    _define(_comparison, lambda builder, a, b, symbol=_symbol: builder.fcmp_ordered(symbol, a, b), types.boolean)


@intrinsic
def _sqrt(_: Context, vector: Kind) -> Typed:
    return _lanewise(lambda builder, value: call_llvm(builder, "sqrt", value), vector)


@intrinsic
def _lane(_: Context, vector: Kind, lane: Kind) -> Typed:
    return vector.dtype(vector, lane), lambda context, builder, signature, values: builder.extract_element(*values)


overload(math.sqrt)(lambda v: (lambda v: _sqrt(v)) if isinstance(v, Vector) else None)
overload(operator.getitem)(lambda v, lane: (lambda v, lane: _lane(v, lane)) if isinstance(v, Vector) else None)


def _address(context: Context, builder: ir.IRBuilder, kind: Kind, array: Code, offset: Code, vector: Vector) -> Code:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    return builder.bitcast(first, context.get_value_type(vector).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Context, array: Kind, offset: Kind, lanes: Kind) -> Typed:
    """``array.flat[offset:offset + lanes]``, unchecked. ``lanes`` is a constant, or a tuple with an item for each."""
    if not isinstance(lanes, types.IntegerLiteral | types.UniTuple):
        return None
    vector = Vector(array.dtype, len(lanes) if isinstance(lanes, types.UniTuple) else lanes.literal_value)

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> Code:
        address = _address(context, builder, array, values[0], values[1], vector)
        return builder.load(address, align=array.dtype.bitwidth // 8, typ=context.get_value_type(vector))

    return vector(array, types.intp, lanes), generate


@intrinsic
def store(_: Context, array: Kind, offset: Kind, vector: Kind) -> Typed:
    """Write a vector to ``array.flat[offset:]``, unchecked."""
    if vector.dtype != array.dtype:
        return None

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> None:
        address = _address(context, builder, array, values[0], values[1], vector)
        builder.store(values[2], address, align=array.dtype.bitwidth // 8)

    return types.none(array, types.intp, vector), generate


@intrinsic
def gather(_: Context, array: Kind, places: Kind) -> Typed:
    """``array[places]`` as float64, for a tuple of places; unchecked. A number stands for a constant array."""
    vector = Vector(types.float64, len(places))

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> Code:
        if not isinstance(array, types.Array):
            return _broadcast(context, builder, values[0], array, vector)
        items = map(builder.load, _addresses(context, builder, array, *values))
        return _of_items(context, builder, vector, [context.cast(builder, i, array.dtype, vector.dtype) for i in items])

    return vector(array, places), generate


@intrinsic
def scatter(_: Context, array: Kind, places: Kind, vector: Kind) -> Typed:
    """``array[places] = vector``, likewise."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> None:
        for lane, address in enumerate(_addresses(context, builder, array, *values[:2])):
            builder.store(builder.extract_element(values[2], _INT32(lane)), address)

    return types.none(array, places, vector), generate


def _addresses(context: Context, builder: ir.IRBuilder, kind: Kind, array: Code, places: Code) -> list[Code]:
    data = context.make_array(kind)(context, builder, array).data
    return [builder.gep(data, [place]) for place in cgutils.unpack_tuple(builder, places)]


def _of_items(context: Context, builder: ir.IRBuilder, vector: Vector, items: list[Code]) -> Code:
    result = ir.Constant(context.get_value_type(vector), ir.Undefined)
    for lane, item in enumerate(items):
        result = builder.insert_element(result, item, _INT32(lane))
    return result


@intrinsic
def prefetch(_: Context, array: Kind, offset: Kind) -> Typed:
    """Ask for the cache line of ``array.flat[offset]``. An offset past the end is harmless."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> None:
        address = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), _INT32(0), _INT32(3), _INT32(1)])

    return types.none(array, types.intp), generate


@intrinsic
def borrowed(_: Context, arrays: Kind) -> Typed:
    """A kernel's argument, which is an array or a tuple with some, that has no owner.

    Its references are then not counted, which in a loop that branches would cost more than the work.
    """

    def disowned(context: Context, builder: ir.IRBuilder, kind: Kind, value: Code) -> Code:
        if isinstance(kind, types.Array):
            owner = context.data_model_manager[kind].get_field_position("meminfo")
            return builder.insert_value(value, cgutils.get_null_value(value.type.elements[owner]), owner)
        if isinstance(kind, types.NamedTuple | types.NamedUniTuple | types.Tuple):
            items = zip(kind.types, cgutils.unpack_tuple(builder, value), strict=True)
            return context.make_tuple(builder, kind, [disowned(context, builder, *item) for item in items])
        return value

    return arrays(arrays), lambda context, builder, _, values: disowned(context, builder, arrays, values[0])


@intrinsic
def filled(_: Context, like: Kind, value: Kind) -> Typed:
    """A vector of the type of ``like``, with ``value`` in every lane."""
    return _lanewise(lambda builder, _, value: value, like, value)


@intrinsic
def multiply_add(_: Context, left: Kind, right: Kind, addend: Kind) -> Typed:
    """``left * right + addend``, fused where the CPU can."""
    return _lanewise(lambda builder, *values: call_llvm(builder, "fmuladd", *values), left, right, addend)


@intrinsic
def where(_: Context, mask: Kind, chosen: Kind, otherwise: Kind) -> Typed:
    """Lane by lane, ``chosen if mask else otherwise``. ``chosen`` is a vector."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> Code:
        return builder.select(values[0], values[1], _broadcast(context, builder, values[2], otherwise, chosen))

    return chosen(mask, chosen, otherwise), generate


@intrinsic
def count_true(_: Context, mask: Kind) -> Typed:
    """The number of true lanes."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> Code:
        bits = builder.bitcast(values[0], ir.IntType(mask.lanes))
        return builder.ctpop(builder.zext(bits, context.get_value_type(types.intp)))

    return types.intp(mask), generate


@intrinsic
def first_true(_: Context, mask: Kind) -> Typed:
    """The lowest true lane. There must be one."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> Code:
        bits = builder.bitcast(values[0], ir.IntType(mask.lanes))
        return builder.cttz(builder.zext(bits, context.get_value_type(types.intp)), cgutils.true_bit)

    return types.intp(mask), generate


def _across_lanes(combine: Callable[..., Code]) -> Typed:
    """A function of a vector that gives all its lanes combined, in every lane. The order of combining is fixed."""

    @intrinsic
    def reduction(_: Context, vector: Kind) -> Typed:
        def emit(builder: ir.IRBuilder, value: Code) -> Code:
            for level in reversed(range(vector.lanes.bit_length() - 1)):
                swapped = _shuffle(builder, value, [lane ^ (1 << level) for lane in range(vector.lanes)])
                value = combine(builder, value, swapped)
            return value

        return _lanewise(emit, vector)

    return reduction


lane_sum, lane_min, lane_max = map(_across_lanes, (_add, _min, _max))


@intrinsic
def as_vector(_: Context, values: Kind) -> Typed:
    """Of a tuple. A kernel that is given one is compiled for its number of lanes."""
    vector = Vector(values.dtype, values.count)

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, arguments: Code) -> Code:
        return _of_items(context, builder, vector, cgutils.unpack_tuple(builder, arguments[0]))

    return vector(values), generate


@intrinsic
def _rough_inverse_sqrt(_: Context, vector: Kind) -> Typed:
    """``1 / sqrt`` of float64 lanes, by way of float32, which is several times quicker."""

    def emit(builder: ir.IRBuilder, value: Code) -> Code:
        narrow = ir.VectorType(ir.FloatType(), vector.lanes)
        root = call_llvm(builder, "sqrt", builder.fptrunc(value, narrow))
        return builder.fpext(builder.fdiv(ir.Constant(narrow, [1.0] * vector.lanes), root), value.type)

    return _lanewise(emit, vector)


@inlined
def inverse_sqrt(square: Lanes) -> Lanes:
    """Exact to rounding from 1e-30 to 1e30: one third-order correction of a float32 estimate."""
    estimate = _rough_inverse_sqrt(square)
    error = multiply_add(square * estimate, 0.0 - estimate, 1.0)
    return multiply_add(estimate * error, multiply_add(error, 0.375, 0.5), estimate)
