"""Lay a matrix out for many sweeps: columns scaled and renumbered, and each row's entries in vector-sized windows."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.column_order import WINDOW, clustered_positions
from gnss_tomo_gpu.compute.cpu.csr_sweeps import CsrRows, entries_of, prefetch_row
from gnss_tomo_gpu.compute.cpu.simd import aligned_array, choose
from gnss_tomo_gpu.compute.jit import compiled
from gnss_tomo_gpu.compute.threads import parallel_map, spans

SIDES = 8  # right-hand sides that one vector covers
UNROLL = 2  # every row holds a multiple of this many windows

_ROWS_A_TASK = 4096
_MOST_WINDOWS_AN_ENTRY = 0.7


class Windows(NamedTuple):
    """Window j multiplies the unknowns from ``y[offsets[j]]`` on. Padding points at a spare window after the last."""

    values: np.ndarray  # (windows, WINDOW) for one right-hand side; (windows,) for several
    offsets: np.ndarray  # uint16 where that is enough, to save bandwidth


class Layout(NamedTuple):
    """Where the rows and columns of a matrix go, before its values are moved."""

    rows: np.ndarray  # of the matrix, in the order in which they are stored
    row_starts: np.ndarray  # in windows
    positions: np.ndarray  # (n,) of each column
    width: int  # columns in a window
    entries: int  # of those rows

    @property
    def lanes(self) -> int:
        """Right-hand sides that are swept together."""
        return SIDES if self.width == 1 else 1

    @property
    def fills_its_windows(self) -> bool:
        """Whether they are full enough to be swept faster than the CSR."""
        return self.width == 1 or self.row_starts[-1] <= _MOST_WINDOWS_AN_ENTRY * self.entries

    @property
    def size(self) -> int:
        """Of the unknowns, with the spare window."""
        return (-(-len(self.positions) // self.width) + 1) * self.width * self.lanes


class PackedMatrix(NamedTuple):
    """A matrix with scaled columns, in windows."""

    layout: Layout
    windows: Windows
    inverse_squared_norms: np.ndarray  # of the stored rows; 0 for an empty one


def lay_out(matrix: CsrRows, rows: np.ndarray, column_count: int, *, several_sides: bool) -> Layout:
    """For one right-hand side a vector holds a window of columns; for several, the same column of each."""
    width = 1 if several_sides else WINDOW
    positions = np.arange(column_count, dtype=np.int32) if several_sides else clustered_positions(matrix, column_count)
    window_of, row_starts = positions // width, np.zeros(len(rows) + 1, np.int64)

    def count(part: slice) -> None:
        last_users = np.full(column_count // width + 1, -1, np.int32)
        _count_windows(matrix, rows[part], window_of, last_users, row_starts[1:][part])

    parallel_map(count, spans(len(rows), _ROWS_A_TASK))
    entries = int(np.diff(matrix.row_starts)[rows].sum())
    return Layout(rows, np.cumsum(row_starts, out=row_starts), positions, width, entries)


def pack(matrix: CsrRows, layout: Layout, scale: np.ndarray) -> PackedMatrix:
    """Move the values, times their column's ``scale``."""
    count, width = int(layout.row_starts[-1]), layout.width
    spare = layout.size - width * layout.lanes
    values = aligned_array((count,) if width == 1 else (count, width), matrix.values.dtype)
    offsets = np.full(count, spare, np.uint16 if spare < 2**16 else np.uint32)
    inverse_squared_norms = np.empty(len(layout.rows))
    window_of, lane_of = np.divmod(layout.positions, width)
    columns = _Columns(window_of, lane_of, scale, width, width * layout.lanes)

    def fill(part: slice) -> None:
        last_slots = np.full(len(scale) // width + 1, -1, np.int64)
        rows = layout.rows[part], layout.row_starts[part], inverse_squared_norms[part]
        _fill_windows(matrix, *rows, columns, last_slots, Windows(values.reshape(-1), offsets))

    parallel_map(fill, spans(len(layout.rows), _ROWS_A_TASK))
    return PackedMatrix(layout, Windows(values, offsets), inverse_squared_norms)


class _Columns(NamedTuple):
    windows: np.ndarray  # of each column
    lanes: np.ndarray  # within its window
    scale: np.ndarray
    width: int
    stride: int  # unknowns from one window to the next


@compiled
def _count_windows(
    matrix: CsrRows, rows: np.ndarray, window_of: np.ndarray, last_users: np.ndarray, counts: np.ndarray
) -> None:
    for place, row in enumerate(rows):
        prefetch_row(matrix, rows, place)
        count = 0
        for entry in entries_of(matrix, row):
            window = np.uint64(window_of[np.uint64(matrix.columns[entry])])
            count += last_users[window] != place
            last_users[window] = place
        counts[place] = (count + UNROLL - 1) // UNROLL * UNROLL


@compiled
def _fill_windows(
    matrix: CsrRows,
    rows: np.ndarray,
    row_starts: np.ndarray,
    inverse_squared_norms: np.ndarray,
    columns: _Columns,
    last_slots: np.ndarray,
    target: Windows,
) -> None:
    for place, row in enumerate(rows):
        prefetch_row(matrix, rows, place)
        first = free = row_starts[place]
        norm = 0.0
        for entry in entries_of(matrix, row):
            column = np.uint64(matrix.columns[entry])
            window = np.uint64(columns.windows[column])
            is_new = last_slots[window] < first
            slot = last_slots[window] = choose(is_new, free, last_slots[window])
            free += is_new
            value = matrix.values[entry] * columns.scale[column]
            target.offsets[np.uint64(slot)] = np.int64(window) * columns.stride
            target.values[np.uint64(slot * columns.width + columns.lanes[column])] = value
            norm += np.float64(value) * value
        inverse_squared_norms[place] = 1.0 / norm if norm > 0.0 else 0.0
