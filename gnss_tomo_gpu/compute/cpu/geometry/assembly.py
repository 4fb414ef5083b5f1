"""The design matrix on the CPU: rays in, CSR out, in one pass."""

import threading
from collections.abc import Callable
from functools import partial

import numpy as np

from gnss_tomo_gpu.compute.cpu.geometry.grid_neighbours import MOST_NEIGHBOURS, Grid
from gnss_tomo_gpu.compute.cpu.geometry.grid_rows import Scratch, grid_rows
from gnss_tomo_gpu.compute.cpu.geometry.plane_rows import Sampler, bilinear_rows, idw_rows
from gnss_tomo_gpu.compute.cpu.geometry.tracks import Output
from gnss_tomo_gpu.compute.cpu.geometry.vector_idw import vector_scratch
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Rays
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans, thread_count
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.rows import MAX_SAMPLES, MeshStack

Fill = Callable[[Rays, Output], int]
"""Writes some rays' rows, and returns the number of entries. It is for one thread."""

_BUFFER_ENTRIES = 2**19  # a span's worst case
_of_thread = threading.local()


def assemble(
    rays: Rays, stack: MeshStack, index: CellIndex, k: int, points: int, dtype: np.dtype, axes: Arrays | None
) -> Arrays:
    """CSR values, columns and row starts of all the rays, each on its own mesh."""
    planes = _most_planes(stack)

    def on_any_nodes() -> Fill:
        sampler, scratch = Sampler.of(stack, planes, points), (np.empty(k), np.empty(k, np.int32), vector_scratch(k))
        return lambda part, output: idw_rows(part, sampler, index, k, scratch, output)

    def on_the_grid(axes: Arrays) -> Fill:
        scratch = Scratch.of(Grid.of(axes, index, k), planes, points)
        return lambda part, output: grid_rows(part, stack, points, scratch, output)

    make_fill = on_any_nodes if axes is None or k > MOST_NEIGHBOURS else partial(on_the_grid, axes)
    return _in_spans(rays, planes * MAX_SAMPLES * k, dtype, make_fill)


def assemble_bilinear(rays: Rays, stack: MeshStack, axes: Arrays, points: int, dtype: np.dtype) -> Arrays:
    """The same on one grid, which all planes share."""
    planes = _most_planes(stack)

    def make_fill() -> Fill:
        sampler = Sampler.of(stack, planes, points)
        return lambda part, output: bilinear_rows(part, sampler, axes, output)

    return _in_spans(rays, planes * MAX_SAMPLES * 4, dtype, make_fill)


def _most_planes(stack: MeshStack) -> int:
    return int(np.diff(stack.first_planes).max())


def _in_spans(rays: Rays, longest_row: int, dtype: np.dtype, make_fill: Callable[[], Fill]) -> Arrays:
    """Each thread fills a small buffer, which stays in its cache, and copies that into its turn's place."""
    count, row_starts = len(rays.origins), np.zeros(len(rays.origins) + 1, np.int64)
    parts = spans(count, 256, max(1, _BUFFER_ENTRIES // longest_row))
    matrix, waiting = _Entries(count, dtype), iter(parts)

    def work(_: int) -> None:
        fill, (columns, values) = make_fill(), _buffers(parts[0].stop * longest_row + MOST_NEIGHBOURS)
        try:
            while not matrix.is_abandoned and (part := next(waiting, None)):
                own = Rays(rays.origins[part], rays.directions[part], rays.epochs[part], rays.curvature)
                entries = fill(own, Output(columns, values, row_starts[1:][part]))
                matrix.append(part, columns[:entries], values[:entries])
        except BaseException:
            matrix.abandon()
            raise

    parallel_map(work, range(min(thread_count(), len(parts))))
    return *matrix.arrays(), np.cumsum(row_starts, out=row_starts)


class _Entries:
    """Those of a matrix, to which threads add their rows in order."""

    def __init__(self, rows: int, dtype: np.dtype) -> None:
        self._rows, self._next_row, self._used, self._writers = rows, 0, 0, 0
        self._columns, self._values = np.empty(0, np.int32), np.empty(0, dtype)
        self._changed, self.is_abandoned = threading.Condition(), False

    def append(self, rows: slice, columns: np.ndarray, values: np.ndarray) -> None:
        """It waits until the rows before have their place."""
        with self._changed:
            self._changed.wait_for(lambda: self._next_row == rows.start or self.is_abandoned)
            place = slice(self._used, self._used + len(values))
            if place.stop > len(self._values):
                self._changed.wait_for(lambda: not self._writers or self.is_abandoned)
                to_come = place.stop * (self._rows - rows.stop) / rows.stop
                self._grow(place.stop + int(1.5 * to_come))  # what is not used is never touched
            self._next_row, self._used, self._writers = rows.stop, place.stop, self._writers + 1
            self._changed.notify_all()
        self._columns[place], self._values[place] = columns, values
        with self._changed:
            self._writers -= 1
            self._changed.notify_all()

    def abandon(self) -> None:
        """After a thread has failed, so that no other waits for it."""
        with self._changed:
            self.is_abandoned = True
            self._changed.notify_all()

    def arrays(self) -> Arrays:
        """Values and columns."""
        return self._values[: self._used], self._columns[: self._used]

    def _grow(self, capacity: int) -> None:
        values, columns = self.arrays()
        self._values, self._columns = np.empty(capacity, values.dtype), np.empty(capacity, np.int32)
        self._values[: self._used], self._columns[: self._used] = values, columns


def _buffers(size: int) -> Arrays:
    """For columns and values. A thread keeps its own, since fresh memory takes a third as long as filling it."""
    if size > getattr(_of_thread, "size", -1):
        _of_thread.size, _of_thread.buffers = size, (np.empty(size, np.int32), np.empty(size))
    return _of_thread.buffers
