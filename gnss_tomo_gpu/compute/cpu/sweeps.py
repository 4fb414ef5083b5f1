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
_entries = _by_layout(lambda values, a, b: load(values, np.int64(a) * RUN, RUN), lambda values, a, b: values[a])
_total = _by_layout(lambda values, a, b: lane_sum(a + b), lambda values, a, b: a + b)
_observed = _by_layout(lambda values, a, b: a[b], lambda values, a, b: load(a, np.int64(b) * SIDES, SIDES))


_ONE, _PAIR = np.uint64(1), np.uint64(UNROLL)  # unsigned, so that no index is tested for being negative
_AHEAD = 256  # values


@inlined
def _step(rows: Any, row: Any, right_side: Any, x: Any) -> Any:
    """The multiple of a row that its projection adds to x."""
    values, offsets, row_starts, gains = rows
    even = odd = filled(_unknowns(values, x, 0), 0)
    run, end = np.uint64(row_starts[row]), np.uint64(row_starts[row + _ONE])
    while run < end:
        prefetch(values, np.int64(run) * (RUN if values.ndim == 2 else 1) + _AHEAD)
        even = multiply_add(_entries(values, run, 0), _unknowns(values, x, offsets[run]), even)
        odd = multiply_add(_entries(values, run + _ONE, 0), _unknowns(values, x, offsets[run + _ONE]), odd)
        run += _PAIR
    return (_observed(values, right_side, row) - _total(values, even, odd)) * gains[row]


@inlined
def _add_row(rows: Any, row: Any, step: Any, x: Any) -> None:
    values, offsets, row_starts, _ = rows
    run, end = np.uint64(row_starts[row]), np.uint64(row_starts[row + _ONE])
    while run < end:
        even, odd = offsets[run], offsets[run + _ONE]
        store(x, even, multiply_add(step, _entries(values, run, 0), _unknowns(values, x, even)))
        store(x, odd, multiply_add(step, _entries(values, run + _ONE, 0), _unknowns(values, x, odd)))
        run += _PAIR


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
        if block_size == 1 and not lower.size:  # the commonest case has a loop of its own
            for row in range(np.uint64(count)):
                _add_row(rows, row, _step(rows, row, right_side, x), x)
            continue
        for first in range(0, count, block_size):
            last = min(first + block_size, count)
            for place in range(last - first):
                store(steps, place * SIDES, _step(rows, np.uint64(first + place), right_side, x))
            for place in range(last - first):
                _add_row(rows, np.uint64(first + place), _unknowns(rows.values, steps, place * SIDES), x)
            if lower.size:
                _clip_rows(rows, first, last, lower, upper, x)
