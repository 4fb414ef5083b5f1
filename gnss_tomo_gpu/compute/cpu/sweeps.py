"""Sweeps over packed rows, on one core."""

import numpy as np

from gnss_tomo_gpu.compute.cpu.packing import SIDES, Windows
from gnss_tomo_gpu.compute.cpu.projections import ONE, PAIR, Additive, apply_step, clip_window, step_of, vector_at
from gnss_tomo_gpu.compute.cpu.simd import Lanes, store
from gnss_tomo_gpu.compute.jit import compiled, inlined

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
