"""ART on the CPU.

It solves for the scaled correction y in x = start + scale·y, from y = 0. Columns that no row touches then keep
their start exactly, and float32 spends its digits on the correction.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.arrays import packed
from gnss_tomo_gpu.compute.cpu.packing import RUN, SIDES, aligned_array, pack_rows
from gnss_tomo_gpu.compute.cpu.sweeps import sweep
from gnss_tomo_gpu.compute.jit import kernel
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.compute.system import Outcome, Schedule, System
from gnss_tomo_gpu.compute.threads import parallel_map, spans


def solve_systems(systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
    """Solve each system on one thread, so that no result depends on the number of threads."""
    # Copies from a device are made here, because another thread would have another current stream.
    return parallel_map(lambda system: _solve(system, schedule), [_on_host(system) for system in systems])


def _solve(system: System, schedule: Schedule) -> Outcome:
    matrix, right_sides, start, order, scale, bounds = system
    (columns, sides), dtype = start.shape, start.dtype
    block_size = min(schedule.block_size, max(len(order), 1))
    rows = pack_rows(matrix, order, scale, schedule.relaxation, block_size, several_sides=sides > 1)

    residuals = _residuals(matrix, right_sides, start) if start.any() else right_sides.astype(np.float64)
    targets = _in_lanes(residuals[order], dtype)
    corrections = _in_lanes(np.zeros_like(start), dtype)
    lower = upper = np.empty((len(targets), 0), dtype)
    if bounds is not None:
        lower, upper = (_in_lanes((bound[:, None] - start) / scale[:, None], dtype) for bound in bounds)
    steps = np.empty(block_size * SIDES, dtype)

    x = start.copy()

    def advance(sweeps: int) -> np.ndarray:
        for group, correction in enumerate(corrections):
            sweep(rows, targets[group], lower[group], upper[group], sweeps, block_size, steps, correction)
        np.add(start, scale[:, None] * _from_lanes(corrections, columns, sides), out=x)
        if bounds is not None:
            np.clip(x, bounds[0][:, None], bounds[1][:, None], out=x)  # undoing the scale can round past a bound
        return _norms(_residuals(matrix, right_sides, x))

    return Outcome(x, *schedule.follow(advance, _norms(residuals), _norms(right_sides)))


def _on_host(system: System) -> System:
    (values, columns, row_starts, shape), right_sides, start, order, scale, bounds = system
    dtype = start.dtype
    return System(
        Csr(packed(values, dtype), packed(columns, np.int32), packed(row_starts, np.int64), shape),
        packed(right_sides, dtype),
        packed(start, dtype),
        packed(order, np.int64),
        np.ones(len(start), dtype) if scale is None else packed(scale, dtype),
        None if bounds is None else tuple(packed(bound, dtype) for bound in bounds),
    )


def _in_lanes(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(n, r) as one flat row for each group of right-hand sides, with spare zeros for the padding to point at."""
    count, sides = array.shape
    lanes = SIDES if sides > 1 else 1
    grouped = aligned_array((-(-sides // lanes), count + RUN, lanes), dtype)
    for group, block in enumerate(grouped):
        part = array[:, group * lanes : (group + 1) * lanes]
        block[:count, : part.shape[1]] = part
    return grouped.reshape(len(grouped), -1)


def _from_lanes(grouped: np.ndarray, count: int, sides: int) -> np.ndarray:
    return np.concatenate(grouped.reshape(len(grouped), count + RUN, -1), axis=1)[:count, :sides]


def _norms(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->j", vectors, vectors, dtype=np.float64))


def _residuals(matrix: Csr, right_sides: np.ndarray, x: np.ndarray) -> np.ndarray:
    residuals = right_sides.astype(np.float64, order="C")
    values, columns, row_starts, _ = matrix
    x = np.ascontiguousarray(x)
    parallel_map(
        lambda rows: _subtract_product((values, columns, row_starts[rows.start : rows.stop + 1]), x, residuals[rows]),
        spans(len(residuals), smallest=16384),
    )
    return residuals


@kernel
def _subtract_product(matrix: Any, x: Any, residuals: Any) -> None:
    values, columns, row_starts = matrix
    for row in range(len(residuals)):
        for side in range(x.shape[1]):
            even = odd = 0.0  # two sums hide the latency of adding
            for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
                even, odd = odd, even + np.float64(values[entry]) * x[np.uint64(columns[entry]), np.uint64(side)]
            residuals[row, side] -= even + odd
