"""Atomic counters in an int64 array, for kernels that share their work between threads."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature

from gnss_tomo_gpu.compute.cpu.simd import intrinsic

_ORDERING = "seq_cst"


def _counter(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])


@intrinsic
def read_counter(_: object, counters: types.Array, index: types.Integer) -> tuple[Signature, object]:
    """``counters[index]``. What its writer did before writing it is visible afterwards."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        return builder.load_atomic(_counter(context, builder, signature, values), _ORDERING, align=8)

    return types.int64(counters, types.intp), generate


@intrinsic
def count_up(_: object, counters: types.Array, index: types.Integer) -> tuple[Signature, object]:
    """Add one to ``counters[index]``."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> None:
        builder.atomic_rmw("add", _counter(context, builder, signature, values), ir.IntType(64)(1), _ORDERING)

    return types.none(counters, types.intp), generate


@intrinsic
def count_up_from(
    _: object, counters: types.Array, index: types.Integer, value: types.Integer
) -> tuple[Signature, object]:
    """Add one only if ``counters[index]`` still has this value, and say whether it had."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        raised = builder.add(values[2], ir.IntType(64)(1))
        outcome = builder.cmpxchg(_counter(context, builder, signature, values), values[2], raised, _ORDERING)
        return builder.extract_value(outcome, 1)

    return types.boolean(counters, types.intp, types.int64), generate
