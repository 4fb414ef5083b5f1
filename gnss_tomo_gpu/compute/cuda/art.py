"""Launch ART: join the systems into one batch, pack it, and sweep. The kernels are in art.cu."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.arrays import array_module, join, to_host
from gnss_tomo_gpu.compute.cuda.source import batch_layout, batch_members
from gnss_tomo_gpu.compute.system import Outcome, Schedule, System

_WARP = 32
_REDUCTION_BYTES = 64  # the start of shared memory holds a double for each warp
_STOP_REASONS = "sweeps", "tolerance", "stalled"


def bytes_needed(system: System, schedule: Schedule) -> int:
    """Roughly the device memory that a system takes. Blocks need a sort of all its entries."""
    (rows, columns), sides = system.matrix.shape, system.start.shape[1]
    entries = len(system.matrix.values) * max(1.0, len(system.order) / max(rows, 1))
    return int(entries * (40 if schedule.block_size == 1 else 130) + 64 * sides * (rows + len(system.order) + columns))


def solve_group(
    device: Any, systems: Sequence[System], schedule: Schedule, fits_shared: bool, deliver: Callable[[Any], Any]
) -> list[Outcome]:
    """Solve systems that share a dtype and a number of right-hand sides."""
    batch = _Batch(device, systems, schedule)
    few_systems = len(systems) < device.multiprocessors / 4
    if few_systems and batch.block_size >= device.whole_device_rows:
        progress = [batch.sweep_on_whole_device(system) for system in range(len(systems))]
    else:
        progress = batch.sweep_block_a_system(fits_shared)
    norms, x = batch.update_x(), deliver(batch.arrays["x"])
    return [
        Outcome(x[:, first:last].T, sweeps, own_norms, reason)
        for (first, last), own_norms, (sweeps, reason) in zip(
            pairwise(batch.firsts["columns"]), norms, progress, strict=True
        )
    ]


class _Batch:
    """The arrays of ``struct Batch``, by the names of its members. Holding them here keeps their pointers valid."""

    def __init__(self, device: Any, systems: Sequence[System], schedule: Schedule) -> None:
        self.device, self.xp, self.schedule = device, device.xp, schedule
        self.dtype, self.sides, self.count = systems[0].start.dtype, systems[0].start.shape[1], len(systems)
        places = np.array([len(system.order) for system in systems])
        self.block_size = min(schedule.block_size, max(int(places.max()), 1))
        sizes = {
            "rows": [system.matrix.shape[0] for system in systems],
            "columns": [system.matrix.shape[1] for system in systems],
            "places": places,
            "blocks": -(-places // self.block_size),
        }
        self.firsts = {name: np.cumsum([0, *counts]).tolist() for name, counts in sizes.items()}
        self.arrays: dict[str, Any] = {}
        self._record = np.zeros(1, batch_layout())
        self._set(
            sides=self.sides,
            row_count=self.firsts["rows"][-1],
            column_count=self.firsts["columns"][-1],
            place_count=self.firsts["places"][-1],
            sweeps=min(schedule.sweeps, 2**31 - 1),
            block_size=self.block_size,
            relaxation=schedule.relaxation,
            tolerance=-1 if schedule.tolerance is None else schedule.tolerance,
            min_improvement=-1 if schedule.min_improvement is None else schedule.min_improvement,
            **{f"first_{name}": np.array(firsts) for name, firsts in self.firsts.items()},
        )
        self._join(systems)
        self._pack()
        self._start_from_residuals()

    def sweep_block_a_system(self, fits_shared: bool) -> list[tuple[int, str]]:
        """All sweeps of all systems in one launch. Returns each system's sweeps and stop reason."""
        self._set(sweeps_done=self.xp.empty(self.count, np.int32), stop_reasons=self.xp.empty(self.count, np.int32))
        # Exact ART has work for one warp a side. Blocks and residual norms can use more.
        warps = self.device.warps if self.block_size > 1 else max(self.sides, 4 if self.schedule.monitored else 1)
        y_bytes = int(np.diff(self.firsts["columns"]).max()) * self.sides * self.dtype.itemsize if fits_shared else 0
        name = "solve_in_shared" if fits_shared else "solve_in_global"
        self._launch(name, 0, self.count, self.count, min(warps, self.device.warps), y_bytes)
        sweeps, reasons = (to_host(self.arrays[name]).tolist() for name in ("sweeps_done", "stop_reasons"))
        return [(count, _STOP_REASONS[reason]) for count, reason in zip(sweeps, reasons, strict=True)]

    def sweep_on_whole_device(self, system: int) -> tuple[int, str]:
        """Two launches a block; the stream orders them. Returns the sweeps and the stop reason."""
        first, last = self.firsts["places"][system : system + 2]

        def advance(sweeps: int) -> np.ndarray:
            for _ in range(sweeps):
                for block, place in enumerate(range(first, last, self.block_size), self.firsts["blocks"][system]):
                    self._launch("block_steps", place, min(place + self.block_size, last))
                    self._launch("block_update", block, block + 1, 8 * self.device.multiprocessors)
            return self.update_x()[system]

        right_side_norms = to_host(self.arrays["right_side_norms"])[system]
        sweeps, _, reason = self.schedule.follow(advance, self.update_x()[system], right_side_norms)
        return sweeps, reason

    def update_x(self) -> np.ndarray:
        """Form x from the corrections, and return its residual norms (systems, sides)."""
        x = self._start + self.arrays["scale"] * self.arrays["y"]
        if self._bounds is not None:
            x = self.xp.minimum(self.xp.maximum(x, self._bounds[0]), self._bounds[1])
        self._set(x=x)
        self._launch("find_residuals", 0, self.firsts["rows"][-1])
        return to_host(self._norms())

    def _join(self, systems: Sequence[System]) -> None:
        def joined(parts: list[Any], offsets: Sequence[int] | None = None) -> Any:
            """One upload, with each part's offset added on the device."""
            whole = self.xp.asarray(join(parts))
            if offsets is None or len(parts) == 1:
                return whole
            ends = self.xp.asarray(np.cumsum([len(part) for part in parts]))
            return (
                whole
                + self.xp.asarray(np.array(offsets))[self.xp.searchsorted(ends, self.xp.arange(len(whole)), "right")]
            )

        matrices = [system.matrix for system in systems]
        first_entries = np.cumsum([0] + [len(matrix.values) for matrix in matrices]).tolist()
        row_ends = joined([matrix.row_starts[1:] for matrix in matrices], first_entries)
        ones = [
            array_module(system.start).ones(len(system.start), self.dtype) if system.scale is None else system.scale
            for system in systems
        ]
        self._set(
            values=joined([matrix.values for matrix in matrices]),
            columns=joined([matrix.columns for matrix in matrices], self.firsts["columns"]),
            row_starts=self._with_leading_zero(row_ends),
            order=joined([system.order for system in systems], self.firsts["rows"]),
            scale=joined(ones),
            right_sides=joined([system.right_sides for system in systems]).T,
            x=joined([system.start for system in systems]).T,
        )
        self._start, self._bounds = self.arrays["x"], None
        if bounds := [system.bounds for system in systems if system.bounds is not None]:
            self._bounds = lower, upper = [joined(list(side)) for side in zip(*bounds, strict=True)]
            scale = self.arrays["scale"]
            self._set(lower=(lower - self._start) / scale, upper=(upper - self._start) / scale)

    def _pack(self) -> None:
        xp, row_starts, order = self.xp, self.arrays["row_starts"], self.arrays["order"]
        place_starts = self._with_leading_zero(xp.cumsum(row_starts[order + 1] - row_starts[order]))
        entries = int(place_starts[-1])
        self._set(place_starts=place_starts, gains=xp.empty(len(order), self.dtype))
        self._set(packed_values=xp.empty(entries, self.dtype), packed_columns=xp.empty(entries, np.int32))
        if self.block_size > 1:
            self._set(packed_places=xp.empty(entries, np.int32), steps=xp.empty((self.sides, len(order)), self.dtype))
        self._launch("pack_rows", 0, len(order))
        if self.block_size > 1:
            self._sort_into_segments()
        self._launch("find_gains", 0, len(order))

    def _sort_into_segments(self) -> None:
        """Group each block's entries by column, so that one thread can add up all that a column receives."""
        xp, columns, width = self.xp, self.arrays["packed_columns"], max(self.firsts["columns"][-1], 1)
        block_places = [np.arange(first, last, self.block_size) for first, last in pairwise(self.firsts["places"])]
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
        self._set(
            sharers=sharers,
            block_segments=xp.searchsorted(keys[starts[:-1]], xp.arange(self.firsts["blocks"][-1] + 1) * width, "left"),
            segment_starts=starts,
            segment_columns=columns[by_key[starts[:-1]]],
            segment_values=values,
            segment_places=self.arrays["packed_places"][by_key],
        )

    def _start_from_residuals(self) -> None:
        xp = self.xp
        self._set(norms=xp.zeros((self.count, self.sides)), residuals=self.arrays["right_sides"].astype(np.float64))
        self._set(right_side_norms=self._norms().copy(), y=xp.zeros(self._start.shape, self.dtype))
        self._launch("find_residuals", 0, self.firsts["rows"][-1])
        self._set(targets=self.arrays["residuals"][:, self.arrays["order"]])

    def _norms(self) -> Any:
        self._launch("find_norms", 0, self.count, min(self.count, 8 * self.device.multiprocessors))
        return self.arrays["norms"]

    def _with_leading_zero(self, values: Any) -> Any:
        return self.xp.concatenate([self.xp.zeros(1, np.int64), values.astype(np.int64, copy=False)])

    def _set(self, **members: Any) -> None:
        """Fill members. An array is brought to the type that the source declares, so the two cannot disagree."""
        for name, value in members.items():
            element, is_pointer = batch_members()[name]
            if is_pointer:
                array = self.xp.ascontiguousarray(self.xp.asarray(value), self.dtype if element == "Real" else element)
                self.arrays[name], value = array, array.data.ptr
            self._record[name] = value

    def _launch(self, name: str, first: int, last: int, blocks: int = 0, warps: int = 0, more_bytes: int = 0) -> None:
        """By default with a warp for each item of the range, up to what fills the device."""
        if last > first:
            warps = warps or self.device.warps
            blocks = blocks or min(-(-(last - first) // warps), 8 * self.device.multiprocessors)
            arguments = self._record, np.int64(first), np.int64(last)
            self.device.launch_art(
                f"{name}_{self.dtype.name}", blocks, warps * _WARP, _REDUCTION_BYTES + more_bytes, arguments
            )
