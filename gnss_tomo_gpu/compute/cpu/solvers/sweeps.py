"""Sweeps over packed rows, on one core."""

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import Lanes, aligned_zeros, filled, multiply_add, store
from gnss_tomo_gpu.compute.cpu.solvers.packing import SIDES, Windows
from gnss_tomo_gpu.compute.cpu.solvers.projections import (
    ONE,
    PAIR,
    Additive,
    apply_step,
    clip_window,
    step_of,
    vector_at,
)
from gnss_tomo_gpu.compute.runtime.jit import compiled, inlined

Bounds = tuple[np.ndarray, np.ndarray]


@inlined
def _apply_row(rows: Additive, place: int, step: Lanes, windows: Windows, y: np.ndarray) -> None:
    slot, end = np.uint64(rows.begins[place]), np.uint64(rows.ends[place])
    while slot < end:
        apply_step(rows, step, windows, slot, y)
        apply_step(rows, step, windows, slot + ONE, y)
        slot += PAIR


@inlined
def _clip_row(rows: Additive, place: int, windows: Windows, bounds: Bounds, y: np.ndarray) -> None:
    for slot in range(np.uint64(rows.begins[place]), np.uint64(rows.ends[place])):
        clip_window(windows, slot, bounds, y)


@compiled
def sweep_rows(rows: Additive, windows: Windows, bounds: Bounds | None, sweeps: int, y: np.ndarray) -> None:
    """Update y in place, one row at a time."""
    for _ in range(sweeps):
        for place in range(np.uint64(len(rows.gains))):
            _apply_row(rows, place, step_of(rows, place, windows, y), windows, y)
            if bounds is not None:
                _clip_row(rows, place, windows, bounds, y)


@compiled
def sweep_looking_ahead(rows: Additive, windows: Windows, sweeps: int, y: np.ndarray) -> None:
    """`sweep_rows` for ART without bounds. It takes each row's product before the row before it is applied.

    The core then has work while it waits for a sum. A step s along row a changes the next row's product by s (a·b),
    so allowing for that gives the same iterates.
    """
    count, one = np.uint64(len(rows.gains)), filled(vector_at(windows, y, 0), 1)
    couplings, lone_row = np.empty(count, y.dtype), aligned_zeros(len(y)).view(y.dtype)
    no_targets = Additive(rows.begins, rows.ends, np.zeros_like(rows.targets), rows.gains)
    for place in range(ONE, count):
        _apply_row(rows, place - ONE, one, windows, lone_row)
        couplings[place] = step_of(no_targets, place, windows, lone_row)[0]
        _apply_row(rows, place - ONE, 0 - one, windows, lone_row)

    for _ in range(sweeps):
        step = step_of(rows, np.uint64(0), windows, y)
        for place in range(ONE, count):
            early = step_of(rows, place, windows, y)
            _apply_row(rows, place - ONE, step, windows, y)
            step = multiply_add(step, couplings[place], early)
        _apply_row(rows, count - ONE, step, windows, y)


@compiled
def sweep_blocks(
    rows: Additive, windows: Windows, bounds: Bounds | None, sweeps: int, steps: np.ndarray, y: np.ndarray
) -> None:
    """The same in blocks. ``steps`` is (rows in a block, SIDES)."""
    count, block_size = len(rows.gains), len(steps)
    for _ in range(sweeps):
        for first in range(0, count, block_size):
            length = min(block_size, count - first)
            for row in range(length):
                store(steps, row * SIDES, step_of(rows, np.uint64(first + row), windows, y))
            for row in range(length):
                _apply_row(rows, np.uint64(first + row), vector_at(windows, steps, row * SIDES), windows, y)
            if bounds is not None:
                for row in range(length):
                    _clip_row(rows, np.uint64(first + row), windows, bounds, y)
