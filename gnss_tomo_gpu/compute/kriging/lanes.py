"""What a team of lanes can do, as the CPU does it. `compute.cuda.lanes` has the same names for a warp.

A kernel gives each of its items to one team. The lanes hold neighbouring columns of a matrix, and take the same
branches. What does not fit a vector is shared out as ``range(thread(), count, THREADS)``. A lane sees what another
has written only after `sync`.
"""

import math

from llvmlite import binding, ir
from numba import types

from gnss_tomo_gpu.compute.cpu.simd import Code, Context, Kind, Lanes, Typed, Vector, call_llvm, intrinsic, lane_sum
from gnss_tomo_gpu.compute.cpu.simd import multiply_add as multiply_add
from gnss_tomo_gpu.compute.cpu.simd import where as where
from gnss_tomo_gpu.compute.runtime.backend import Span
from gnss_tomo_gpu.compute.runtime.jit import helper

LANES = 16 if binding.get_host_cpu_features().get("avx512f") else 8  # two registers, to hide their latency
SINGLE_LANES = 2 * LANES  # of float32
THREADS = 1

_DOUBLES, _SINGLES = Vector(types.float64, LANES), Vector(types.float32, SINGLE_LANES)
LEAST_EXPONENT = -60.0  # less would lead to denormal numbers, which are slow
_ROUNDER = 1.5 * 2**52  # adding it leaves a whole number in the lowest bits


@helper
def items_of(span: Span) -> range:
    """Those that fall to this team."""
    return range(span.first, span.end)


@helper
def team() -> int:
    """Its place in the first axis of the scratch arrays."""
    return 0


@helper
def thread() -> int:
    """Its number within the team."""
    return 0


@helper
def sync() -> None:
    """Wait for the team's writes."""


@helper
def total(values: Lanes) -> float:
    """The sum over the lanes."""
    return lane_sum(values)[0]


def _address(context: Context, builder: ir.IRBuilder, kind: Kind, values: Code, pointee: Code) -> Code:
    matrix = context.make_array(kind)(context, builder, values[0])
    offset = builder.add(builder.mul(values[1], builder.extract_value(matrix.shape, 1)), values[2])
    return builder.bitcast(builder.gep(matrix.data, [offset]), pointee.as_pointer())


def _reading(matrix: Kind, result: Kind) -> Typed:
    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> Code:
        kind = context.get_value_type(result)
        return builder.load(_address(context, builder, matrix, values, kind), align=4, typ=kind)

    return (result(matrix, types.intp, types.intp), generate) if matrix.layout == "C" else None


@intrinsic
def element(_: Context, matrix: Kind, row: Kind, column: Kind) -> Typed:
    """``matrix[row, column]``, for indices that are not negative."""
    return _reading(matrix, matrix.dtype)


@intrinsic
def load(_: Context, matrix: Kind, row: Kind, column: Kind) -> Typed:
    """``matrix[row, column:]``, one value for each of the `LANES`, or of the `SINGLE_LANES` in float32."""
    return _reading(matrix, _DOUBLES if matrix.dtype == types.float64 else _SINGLES)


@intrinsic
def store(_: Context, matrix: Kind, row: Kind, column: Kind, vector: Kind) -> Typed:
    """Write to ``matrix[row, column:]``, in its precision."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> None:
        kind = context.get_value_type(Vector(matrix.dtype, vector.lanes))
        builder.store(builder.fptrunc(values[3], kind), _address(context, builder, matrix, values, kind), align=4)

    return (types.none(matrix, types.intp, types.intp, vector), generate) if matrix.layout == "C" else None


def _constant(vector: Vector, values: list[float]) -> Code:
    return vector(), lambda context, *_: ir.Constant(context.get_value_type(vector), values)


@intrinsic
def zeros(_: Context) -> Typed:
    """In float64."""
    return _constant(_DOUBLES, [0.0] * LANES)


@intrinsic
def single_zeros(_: Context) -> Typed:
    """In float32."""
    return _constant(_SINGLES, [0.0] * SINGLE_LANES)


@intrinsic
def lane_numbers(_: Context) -> Typed:
    """0, 1, 2, and so on, in float64."""
    return _constant(_DOUBLES, [float(lane) for lane in range(LANES)])


@intrinsic
def decay(_: Context, exponents: Kind) -> Typed:
    """exp(x) for x ≤ 0, to 3 parts in 10¹³: a power of two, times a Taylor series of what is left."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Kind, values: Code) -> Code:
        (x,), integers = values, ir.VectorType(ir.IntType(64), LANES)

        def each(value: float) -> Code:
            return ir.Constant(x.type, [value] * LANES)

        x = builder.select(builder.fcmp_ordered(">", x, each(LEAST_EXPONENT)), x, each(LEAST_EXPONENT))
        rounded = call_llvm(builder, "fmuladd", x, each(1 / math.log(2)), each(_ROUNDER))
        left = call_llvm(builder, "fmuladd", builder.fsub(rounded, each(_ROUNDER)), each(-math.log(2)), x)
        series = each(1 / math.factorial(10))
        for power in reversed(range(10)):
            series = call_llvm(builder, "fmuladd", series, left, each(1 / math.factorial(power)))
        twos = builder.shl(builder.bitcast(rounded, integers), ir.Constant(integers, [52] * LANES))
        return builder.bitcast(builder.add(builder.bitcast(series, integers), twos), x.type)

    return _DOUBLES(_DOUBLES), generate
