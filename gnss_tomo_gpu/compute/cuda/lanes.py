"""The names of `compute.kriging.lanes`, for a warp. Each of its threads is one lane, and holds a plain number."""

import math
from functools import cache
from types import FunctionType
from typing import Any

import numba.cuda
from numba import float32

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.kriging import lanes
from gnss_tomo_gpu.compute.kriging.lanes import LEAST_EXPONENT
from gnss_tomo_gpu.compute.runtime.backend import Kernel, Span
from gnss_tomo_gpu.compute.runtime.jit import source_digest

cuda: Any = numba.cuda  # untyped: its annotations describe the compiler's side of each call

LANES = SINGLE_LANES = THREADS = 32
_ALL_LANES = 0xFFFFFFFF


def items_of(span: Span) -> range:
    """A launch may have more warps than there are teams."""
    return range(span.first + team() if team() < span.teams else span.end, span.end, span.teams)


def team() -> int:
    return cuda.grid(1) // LANES


def thread() -> int:
    return cuda.threadIdx.x % LANES


def sync() -> None:
    cuda.syncwarp(_ALL_LANES)


def total(value: float) -> float:
    for distance in (16, 8, 4, 2, 1):
        value += cuda.shfl_xor_sync(_ALL_LANES, value, distance)
    return value


def element(matrix: Array, row: int, column: int) -> Array:
    return matrix[row, column]


def load(matrix: Array, row: int, column: int) -> Array:
    return matrix[row, column + thread()]


def store(matrix: Array, row: int, column: int, value: float) -> None:
    matrix[row, column + thread()] = value


def zeros() -> float:
    return 0.0


def single_zeros() -> object:
    return float32(0.0)


def lane_numbers() -> float:
    return float(thread())


def multiply_add(left: float, right: float, addend: float) -> float:
    return left * right + addend


def where(condition: bool, chosen: float, otherwise: float) -> float:
    return chosen if condition else otherwise


def decay(exponent: float) -> float:
    return math.exp(max(exponent, LEAST_EXPONENT))


@cache
def on_warps(kernel: Kernel) -> Kernel:
    """A plain Python copy of a compiled kernel, in which it and all that it calls use this module's lanes."""
    copy = _rebound(getattr(kernel, "py_func"))  # noqa: B009 (the protocol does not have it)
    copy.__name__ += f"_{source_digest(__name__)[:8]}"  # its code is cached under that name, apart from the CPU's
    return copy


def _rebound(function: FunctionType) -> FunctionType:
    used = {name: value for name, value in function.__globals__.items() if name in function.__code__.co_names}
    replaced = {name: _for_a_warp(name, value) for name, value in used.items()}
    return FunctionType(function.__code__, function.__globals__ | replaced)


def _for_a_warp(name: str, value: object) -> object:
    if value is getattr(lanes, name, None):
        value = globals().get(name, value)
    return _device_function(value) if isinstance(value, FunctionType) else value


@cache
def _device_function(function: FunctionType) -> object:
    return cuda.jit(_rebound(function), device=True)
