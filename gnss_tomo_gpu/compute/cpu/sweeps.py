"""Kaczmarz sweeps over packed rows.

One loop serves both layouts. With one right-hand side a vector holds adjacent columns; with several it holds the
same column of each. The four overloads below are the whole difference.
"""

from typing import Any

import numpy as np
from numba.extending import overload

from gnss_tomo_gpu.compute.cpu.packing import RUN, SIDES, UNROLL
from gnss_tomo_gpu.compute.cpu.simd import filled, lane_sum, load, multiply_add, prefetch, store
from gnss_tomo_gpu.compute.jit import inlined, kernel


def _by_layout(one_side: Any, several_sides: Any) -> Any:
    """A function of (values, a, b) whose body is picked at compile time by the shape of the packed values."""

    def function(values: Any, a: Any, b: Any) -> Any:
        raise TypeError("only compiled code can call this")

    options: Any = {"_nrt": False}
    overload(function, jit_options=options)(lambda values, a, b: one_side if values.ndim == 2 else several_sides)
    return function


_unknowns = _by_layout(lambda values, a, b: load(a, b, RUN), lambda values, a, b: load(a, b, SIDES))
_entries = _by_layout(lambda values, a, b: load(values, a * RUN, RUN), lambda values, a, b: values[np.uint64(a)])
_total = _by_layout(lambda values, a, b: lane_sum(a + b), lambda values, a, b: a + b)
_observed = _by_layout(lambda values, a, b: a[np.uint64(b)], lambda values, a, b: load(a, b * SIDES, SIDES))


@inlined
def _step(rows: Any, row: int, right_side: Any, x: Any) -> Any:
    """The multiple of a row that its projection adds to x."""
    values, offsets, row_starts, gains = rows
    even = odd = filled(_unknowns(values, x, 0), 0)
    for run in range(row_starts[np.uint64(row)], row_starts[np.uint64(row + 1)], UNROLL):
        prefetch(values, (run + 64) * RUN)
        even = multiply_add(_entries(values, run, 0), _unknowns(values, x, offsets[np.uint64(run)]), even)
        odd = multiply_add(_entries(values, run + 1, 0), _unknowns(values, x, offsets[np.uint64(run + 1)]), odd)
    return (_observed(values, right_side, row) - _total(values, even, odd)) * gains[np.uint64(row)]


@inlined
def _add_row(rows: Any, row: int, step: Any, x: Any) -> None:
    values, offsets, row_starts, _ = rows
    for run in range(row_starts[np.uint64(row)], row_starts[np.uint64(row + 1)], UNROLL):
        even, odd = offsets[np.uint64(run)], offsets[np.uint64(run + 1)]
        store(x, even, multiply_add(step, _entries(values, run, 0), _unknowns(values, x, even)))
        store(x, odd, multiply_add(step, _entries(values, run + 1, 0), _unknowns(values, x, odd)))


@inlined
def _clip_rows(rows: Any, first: int, last: int, lower: Any, upper: Any, x: Any) -> None:
    values, offsets, row_starts, _ = rows
    for run in range(row_starts[first], row_starts[last]):
        at = offsets[np.uint64(run)]
        store(x, at, min(max(_unknowns(values, x, at), _unknowns(values, lower, at)), _unknowns(values, upper, at)))


@kernel
def sweep(rows: Any, right_side: Any, lower: Any, upper: Any, sweeps: int, block_size: int, steps: Any, x: Any) -> None:
    """Update x in place. Empty ``lower`` and ``upper`` mean no bounds; ``steps`` has room for a block."""
    count = len(rows.gains)
    for _ in range(sweeps):
        for first in range(0, count, block_size):
            last = min(first + block_size, count)
            if block_size == 1:
                _add_row(rows, first, _step(rows, first, right_side, x), x)
            else:
                for row in range(first, last):
                    store(steps, (row - first) * SIDES, _step(rows, row, right_side, x))
                for row in range(first, last):
                    _add_row(rows, row, _unknowns(rows.values, steps, (row - first) * SIDES), x)
            if lower.size:
                _clip_rows(rows, first, last, lower, upper, x)
