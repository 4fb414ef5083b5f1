"""Lay a matrix out for sweeping: rows in sweep order, columns scaled, entries in vector-sized runs."""

import math
from typing import Any, NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import choose, prefetch
from gnss_tomo_gpu.compute.jit import kernel
from gnss_tomo_gpu.compute.sparse import Csr
from gnss_tomo_gpu.compute.threads import parallel_map, spans

RUN = 4  # adjacent columns that one vector covers, for a single right-hand side
SIDES = 8  # right-hand sides that one vector covers
UNROLL = 2  # every row holds a multiple of this many runs


class PackedRows(NamedTuple):
    """Run j of a row multiplies the unknowns from ``x.flat[offsets[j]]`` on."""

    values: Any  # (runs, RUN) for one right-hand side; (runs,) for several
    offsets: Any  # uint16 where that is enough, to save bandwidth
    row_starts: Any
    gains: Any  # relaxation over the weighted squared norm of each row; 0 for an empty row


def aligned_array(shape: tuple[int, ...], dtype: Any, make: Any = np.zeros) -> np.ndarray:
    """An array that starts on a cache line, so that no aligned vector straddles two."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    raw = make(size + 64, np.uint8)
    skip = -raw.__array_interface__["data"][0] % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)


def pack_rows(
    matrix: Csr, order: np.ndarray, scale: np.ndarray, relaxation: float, block_size: int, *, several_sides: bool
) -> PackedRows:
    """Pack the rows in ``order``. Padding points at the spare columns that follow the last."""
    width, stride = (1, SIDES) if several_sides else (RUN, 1)
    columns, dtype = matrix.shape[1], matrix.values.dtype
    blocks = spans(-(-len(order) // block_size), smallest=-(-8192 // block_size))
    parts = [slice(part.start * block_size, part.stop * block_size) for part in blocks]

    row_starts = np.zeros(len(order) + 1, np.int64)
    parallel_map(lambda rows: _count_runs(matrix[:3], order[rows], width, row_starts[1:][rows]), parts)
    runs = np.cumsum(row_starts, out=row_starts)[-1]
    values = aligned_array((runs,) if several_sides else (runs, RUN), dtype)
    offsets = np.full(runs, columns * stride, np.uint16 if columns * stride < 2**16 else np.uint32)
    gains = np.empty(len(order), dtype)

    def fill(rows: slice) -> None:
        target = values.reshape(-1), offsets, row_starts[rows], gains[rows]
        _fill_runs(matrix[:3], order[rows], scale, width, stride, relaxation, target)
        if block_size > 1:
            _block_gains(
                matrix[:3], order[rows], scale, relaxation, block_size, np.zeros(columns, np.int32), gains[rows]
            )

    parallel_map(fill, parts)
    return PackedRows(values, offsets, row_starts, gains)


@kernel
def _count_runs(matrix: Any, order: Any, width: int, counts: Any) -> None:
    _, columns, row_starts = matrix
    for place, row in enumerate(order):
        prefetch(columns, row_starts[order[min(place + 4, len(order) - 1)]])
        count, covered = 0, 0
        for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            opens = columns[entry] >= covered
            count += opens
            covered = choose(opens, np.int64(columns[entry]) + width, covered)
        counts[place] = (count + UNROLL - 1) // UNROLL * UNROLL


@kernel
def _fill_runs(matrix: Any, order: Any, scale: Any, width: int, stride: int, relaxation: float, target: Any) -> None:
    values, columns, row_starts = matrix
    packed, offsets, run_starts, gains = target
    for place, row in enumerate(order):
        ahead = row_starts[order[min(place + 2, len(order) - 1)]]
        for line in range(4):
            prefetch(values, ahead + 16 * line)
            prefetch(values, ahead + 16 * line + 8)
            prefetch(columns, ahead + 16 * line)
        run, first, norm = run_starts[place] - 1, -width, 0.0
        for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            column = np.int64(columns[entry])
            opens = column >= first + width
            run += opens
            first = choose(opens, column, first)
            value = values[entry] * scale[np.uint64(column)]
            offsets[np.uint64(run)] = first * stride
            packed[np.uint64(run * width + column - first)] = value
            norm += np.float64(value) * value
        gains[place] = relaxation / norm if norm > 0.0 else 0.0


@kernel
def _block_gains(
    matrix: Any, order: Any, scale: Any, relaxation: float, block_size: int, sharers: Any, gains: Any
) -> None:
    """Each entry's square counts once for every row of its block that shares its column."""
    values, columns, row_starts = matrix
    for block in range(0, len(order), block_size):
        rows = order[block : block + block_size]
        _count_sharers(matrix, rows, sharers, 1)
        for place, row in enumerate(rows, block):
            norm = 0.0
            for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
                column = np.uint64(columns[entry])
                value = np.float64(values[entry] * scale[column])
                norm += value * value * sharers[column]
            gains[place] = relaxation / norm if norm > 0.0 else 0.0
        _count_sharers(matrix, rows, sharers, -1)


@kernel
def _count_sharers(matrix: Any, rows: Any, sharers: Any, step: int) -> None:
    values, columns, row_starts = matrix
    for place, row in enumerate(rows):
        ahead = row_starts[rows[min(place + 3, len(rows) - 1)]]
        for line in range(7 if step > 0 else 0):
            prefetch(values, ahead + 8 * line)
            prefetch(columns, ahead + 8 * line)
        for entry in range(np.uint64(row_starts[row]), np.uint64(row_starts[row + 1])):
            sharers[np.uint64(columns[entry])] += step * (values[entry] != 0)
