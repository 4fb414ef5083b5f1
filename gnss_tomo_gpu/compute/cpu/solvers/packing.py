"""Lay a matrix out for many sweeps: columns scaled and renumbered, and each row's entries in vector-sized windows."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import aligned_array, filled, load, store
from gnss_tomo_gpu.compute.cpu.solvers.column_order import WINDOW, clustered_positions
from gnss_tomo_gpu.compute.cpu.solvers.csr_sweeps import CsrRows, entries_of, prefetch_row
from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans

SIDES = 8  # right-hand sides that one vector covers
UNROLL = 2  # every row holds an even number of windows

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


class Listed(NamedTuple):
    """A layout, and the windows of its rows in turn."""

    layout: Layout
    windows: list[np.ndarray]  # their offsets, for each part
    parts: list[slice]  # of the layout's rows


def lay_out(matrix: CsrRows, rows: np.ndarray, column_count: int, *, several_sides: bool) -> Listed:
    """For one right-hand side a vector holds a window of columns; for several, the same column of each."""
    width = 1 if several_sides else WINDOW
    positions = np.arange(column_count, dtype=np.int32) if several_sides else clustered_positions(matrix, column_count)
    lengths, row_starts = np.diff(matrix.row_starts)[rows], np.zeros(len(rows) + 1, np.int64)
    window_of, spare = (positions // width).astype(np.uint32), -(-column_count // width)

    def list_windows(part: slice) -> np.ndarray:
        last_users = np.full(spare + 1, -1, np.int32)
        windows = np.empty(lengths[part].sum() + UNROLL * (part.stop - part.start), np.uint32)
        return windows[: _list_windows(matrix, rows[part], window_of, last_users, row_starts[1:][part], windows)]

    parts = spans(len(rows), _ROWS_A_TASK)
    windows = parallel_map(list_windows, parts)
    layout = Layout(rows, np.cumsum(row_starts, out=row_starts), positions, width, int(lengths.sum()))
    return Listed(layout, windows, parts)


def pack(matrix: CsrRows, listed: Listed, scale: np.ndarray) -> PackedMatrix:
    """Move the values, times their column's ``scale``."""
    layout, dtype = listed.layout, matrix.values.dtype
    count, width, stride = int(layout.row_starts[-1]), layout.width, layout.width * layout.lanes
    values = aligned_array((count,) if width == 1 else (count, width), dtype, np.empty)
    offsets = np.empty(count, np.uint16 if layout.size - stride < 2**16 else np.uint32)
    inverse_squared_norms, places = np.empty(len(layout.rows)), layout.positions.astype(np.uint32)

    def fill(job: tuple[slice, np.ndarray]) -> None:
        part, windows = job
        starts = layout.row_starts[part.start : part.stop + 1]
        slots = slice(starts[0], starts[-1])
        np.multiply(windows, stride, out=offsets[slots], casting="unsafe")
        row = _DenseRow(aligned_array((layout.size // layout.lanes,), dtype), places, scale, (0,) * width)
        target = values[slots].reshape(-1)
        _fill_windows(matrix, layout.rows[part], starts - starts[0], windows, row, target, inverse_squared_norms[part])

    parallel_map(fill, list(zip(listed.parts, listed.windows, strict=True)))
    return PackedMatrix(layout, Windows(values, offsets), inverse_squared_norms)


class _DenseRow(NamedTuple):
    """Where a row is spread out, so that its windows can be copied."""

    values: np.ndarray  # all zero between rows
    places: np.ndarray  # of each column in them
    scale: np.ndarray
    window: tuple[int, ...]  # an item for each column of one


@compiled
def _list_windows(
    matrix: CsrRows,
    rows: np.ndarray,
    window_of: np.ndarray,
    last_users: np.ndarray,
    counts: np.ndarray,
    windows: np.ndarray,
) -> int:
    """Returns their number. The last of ``last_users`` is the spare window's."""
    end = np.uint64(0)
    for place, row in enumerate(rows):
        prefetch_row(matrix, rows, place)
        first = end
        for entry in entries_of(matrix, row):
            window = windows[end] = window_of[np.uint64(matrix.columns[entry])]
            end += np.uint64(last_users[window] != place)
            last_users[window] = place
        windows[end] = len(last_users) - 1
        end += end % np.uint64(UNROLL)
        counts[place] = end - first
    return int(end)


@compiled
def _fill_windows(
    matrix: CsrRows,
    rows: np.ndarray,
    row_starts: np.ndarray,
    windows: np.ndarray,
    dense: _DenseRow,
    values: np.ndarray,
    inverse_squared_norms: np.ndarray,
) -> None:
    width, zero = len(dense.window), filled(load(dense.values, 0, dense.window), 0)
    for place, row in enumerate(rows):
        prefetch_row(matrix, rows, place)
        even = odd = 0.0  # sums that take turns hide the latency of adding
        for entry in entries_of(matrix, row):
            column = np.uint64(matrix.columns[entry])
            value = dense.values[dense.places[column]] = matrix.values[entry] * dense.scale[column]
            even, odd = odd, even + np.float64(value) * value
        inverse_squared_norms[place] = 1.0 / (even + odd) if even + odd > 0.0 else 0.0
        for slot in range(row_starts[place], row_starts[place + 1]):
            at = windows[np.uint64(slot)] * width
            store(values, slot * width, load(dense.values, at, dense.window))
            store(dense.values, at, zero)
