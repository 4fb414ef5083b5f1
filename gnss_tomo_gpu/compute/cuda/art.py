"""A stack of systems on the device, packed for the kernels of art.cu."""

from itertools import pairwise

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.cuda.device import Device
from gnss_tomo_gpu.compute.cuda.source import batch_layout, batch_members
from gnss_tomo_gpu.compute.solvers.stacking import firsts, scale_or_ones
from gnss_tomo_gpu.compute.solvers.system import Schedule, System, SystemStack

WARP = 32
REDUCTION_BYTES = 64  # the start of shared memory holds a double for each warp


class Batch:
    """The arrays of ``struct Batch``, by the names of its members. Holding them here keeps their pointers valid."""

    def __init__(self, device: Device, stack: SystemStack, schedule: Schedule) -> None:
        self.device, self.xp, self.stack, self.schedule = device, device.xp, stack, schedule
        start, places = stack.whole.start, np.diff(stack.first_places)
        self.dtype, self.sides, self.count = start.dtype, start.shape[1], len(places)
        self.block_size = min(schedule.block_size, max(int(places.max()), 1))
        self.first_blocks = firsts(-(-places // self.block_size))
        self._rows, self._columns = stack.whole.matrix.shape
        self.arrays: dict[str, Array] = {}
        self._record = np.zeros(1, batch_layout())
        self.set(
            sides=self.sides,
            row_count=self._rows,
            column_count=self._columns,
            place_count=len(stack.whole.order),
            block_size=self.block_size,
            multiplicative=schedule.multiplicative,
            relaxation=schedule.relaxation,
            tolerance=-1 if schedule.tolerance is None else schedule.tolerance,
            min_improvement=-1 if schedule.min_improvement is None else schedule.min_improvement,
            first_rows=stack.first_rows,
            first_columns=stack.first_columns,
            first_places=stack.first_places,
            first_blocks=self.first_blocks,
        )
        self._take(stack.whole)
        self._pack()
        self._start_from_residuals()

    def update_x(self) -> np.ndarray:
        """Form x from the scaled unknowns, and return its residual norms (systems, sides)."""
        x = self._origin + self.arrays["scale"] * self.arrays["y"]
        if self._bounds is not None:
            x = self.xp.minimum(self.xp.maximum(x, self._bounds[0]), self._bounds[1])
        self.set(x=x)
        self.launch("find_residuals", 0, self._rows)
        return to_host(self._norms())

    def _take(self, whole: System) -> None:
        values, columns, row_starts, _ = whole.matrix
        self.set(values=values, columns=columns, row_starts=row_starts, order=whole.order)
        self.set(right_sides=whole.right_sides.T, x=whole.start.T, scale=scale_or_ones(whole))
        start, scale = self.arrays["x"], self.arrays["scale"]
        self._origin = self.xp.zeros(start.shape, self.dtype) if self.schedule.multiplicative else start
        self.set(x=self._origin, y=(start - self._origin) / scale)
        self._bounds = None
        if whole.bounds is not None:
            self._bounds = lower, upper = [self.xp.asarray(bound) for bound in whole.bounds]
            self.set(lower=(lower - self._origin) / scale, upper=(upper - self._origin) / scale)

    def _pack(self) -> None:
        xp, row_starts, order = self.xp, self.arrays["row_starts"], self.arrays["order"]
        place_starts = self._with_leading_zero(xp.cumsum(row_starts[order + 1] - row_starts[order]))
        ends = [row_starts[self.arrays["first_rows"]], place_starts[self.arrays["first_places"]]]
        self.first_entries, self.first_packed_entries = to_host(xp.concatenate(ends)).reshape(2, -1)
        entries = int(self.first_packed_entries[-1])
        self.set(place_starts=place_starts, gains=xp.empty(len(order), self.dtype))
        self.set(packed_values=xp.empty(entries, self.dtype), packed_columns=xp.empty(entries, np.int32))
        if self.block_size > 1:
            self.set(packed_places=xp.empty(entries, np.int32), steps=xp.empty((self.sides, len(order)), self.dtype))
        self.launch("pack_rows", 0, len(order))
        if self.block_size > 1:
            self._sort_into_segments()
        self.launch("find_gains", 0, len(order))

    def _sort_into_segments(self) -> None:
        """Group each block's entries by column, so that one thread can add up all that a column receives."""
        xp, columns, width = self.xp, self.arrays["packed_columns"], max(self._columns, 1)
        block_places = [np.arange(first, last, self.block_size) for first, last in pairwise(self.stack.first_places)]
        blocks = (
            xp.searchsorted(
                xp.asarray(np.concatenate(block_places)), self.arrays["packed_places"].astype(np.int64), "right"
            )
            - 1
        )
        keys = blocks * width + columns
        by_key = keys.argsort(kind="stable")
        keys, values = keys[by_key], self.arrays["packed_values"][by_key]
        opens = xp.ones(len(keys) + 1, bool)
        opens[1:-1] = keys[1:] != keys[:-1]
        starts = xp.flatnonzero(opens)
        non_zeros = self._with_leading_zero(xp.cumsum(values != 0))[starts]
        sharers = xp.empty(len(keys), np.int64)
        sharers[by_key] = (non_zeros[1:] - non_zeros[:-1])[xp.cumsum(opens[:-1]) - 1]
        self.set(
            sharers=sharers,
            block_segments=xp.searchsorted(
                keys[starts[:-1]], xp.arange(int(self.first_blocks[-1]) + 1) * width, "left"
            ),
            segment_starts=starts,
            segment_columns=columns[by_key[starts[:-1]]],
            segment_values=values,
            segment_places=self.arrays["packed_places"][by_key],
        )

    def _start_from_residuals(self) -> None:
        xp = self.xp
        self.set(norms=xp.zeros((self.count, self.sides)), residuals=self.arrays["right_sides"].astype(np.float64))
        self.set(right_side_norms=self._norms().copy())
        self.launch("find_residuals", 0, self._rows)
        self.set(targets=self.arrays["residuals"][:, self.arrays["order"]])

    def _norms(self) -> Array:
        self.launch("find_norms", 0, self.count, min(self.count, 8 * self.device.multiprocessors))
        return self.arrays["norms"]

    def _with_leading_zero(self, values: Array) -> Array:
        return self.xp.concatenate([self.xp.zeros(1, np.int64), values.astype(np.int64, copy=False)])

    def set(self, **members: Array | float) -> None:
        """Fill members. An array is brought to the type that the source declares, so the two cannot disagree."""
        for name, value in members.items():
            element, is_pointer = batch_members()[name]
            if is_pointer:
                array = self.xp.ascontiguousarray(self.xp.asarray(value), self.dtype if element == "Real" else element)
                self.arrays[name], value = array, array.data.ptr
            self._record[name] = value

    def launch(self, name: str, first: int, last: int, blocks: int = 0, warps: int = 0, more_bytes: int = 0) -> None:
        """By default with a warp for each item of the range, up to what fills the device."""
        if last > first:
            warps = warps or self.device.warps
            blocks = blocks or min(-(-(last - first) // warps), 8 * self.device.multiprocessors)
            arguments = self._record, np.int64(first), np.int64(last)
            self.device.launch_art(
                f"{name}_{self.dtype.name}", blocks, warps * WARP, REDUCTION_BYTES + more_bytes, *arguments
            )
