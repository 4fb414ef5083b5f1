"""The two ways to sweep a system on the host. Each carries on from the x that it is given, and updates it in place."""

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import aligned_array
from gnss_tomo_gpu.compute.cpu.solvers import shared_blocks
from gnss_tomo_gpu.compute.cpu.solvers.csr_sweeps import (
    ROWS_AHEAD,
    CsrRows,
    CsrSweep,
    Limits,
    subtract_product,
    sweep_csr,
)
from gnss_tomo_gpu.compute.cpu.solvers.gains import find_gains
from gnss_tomo_gpu.compute.cpu.solvers.packing import SIDES, Layout, PackedMatrix
from gnss_tomo_gpu.compute.cpu.solvers.projections import Additive, Multiplicative
from gnss_tomo_gpu.compute.cpu.solvers.sweeps import sweep_blocks, sweep_looking_ahead, sweep_rows
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans
from gnss_tomo_gpu.compute.solvers.stacking import scale_or_ones
from gnss_tomo_gpu.compute.solvers.system import Schedule, System

SWEEPS_TO_LOOK_AHEAD = 32  # which gains a twentieth, and costs two sweeps
_ROWS_A_TASK = 16384


def rows_of(system: System) -> CsrRows:
    """Its matrix, as the kernels take it."""
    return CsrRows(system.matrix.values, system.matrix.columns, system.matrix.row_starts)


def residuals_of(system: System, x: np.ndarray) -> np.ndarray:
    """b − A x in float64, (r, m): a row for each right-hand side."""
    residuals, matrix = system.right_sides.T.astype(np.float64, order="C"), rows_of(system)
    if not x.any():
        return residuals
    unknowns = np.ascontiguousarray(x.T, np.float64)

    def subtract(rows: slice) -> None:
        for side in range(len(unknowns)):
            subtract_product(matrix, rows.start, unknowns[side], residuals[side, rows])

    parallel_map(subtract, spans(residuals.shape[1], _ROWS_A_TASK))
    return residuals


class CsrSweeper:
    """Plain ART on the matrix as it stands, one right-hand side after another. The unknowns are held in float64."""

    def __init__(self, system: System, schedule: Schedule, x: np.ndarray) -> None:
        self._system, self._x, self._done = system, x, 0
        self._unknowns = x.T.astype(np.float64, order="C")
        self._bounds = system.bounds and _limits(*system.bounds)
        gains = np.empty(len(system.order))
        sides = np.ascontiguousarray(system.right_sides.T)
        self._sweeps = [CsrSweep(system.order, side, schedule.relaxation, gains, np.empty(len(x))) for side in sides]

    def advance(self, sweeps: int) -> None:
        """Make this many more."""
        system, numbers = self._system, (self._done, self._done + sweeps)
        for sweep, unknowns in zip(self._sweeps, self._unknowns, strict=True):
            sweep_csr(rows_of(system), sweep, system.scale, self._bounds, numbers, unknowns)
        self._done += sweeps
        self._x[:] = self._unknowns.T


class PackedSweeper:
    """ART or MART on packed rows. ``stored`` is the packed row of each place in the sweep.

    The unknowns are y in x = origin + scale·y. ART's origin is the x that it starts from, so that columns which no row
    touches keep their value exactly, and float32 spends its digits on the correction. MART's origin is zero.
    """

    def __init__(
        self, system: System, schedule: Schedule, x: np.ndarray, packed: PackedMatrix, stored: np.ndarray
    ) -> None:
        self._system, self._x, self._packed = system, x, packed
        self._scale = scale_or_ones(system)[:, None]
        self._origin = np.zeros_like(x) if schedule.multiplicative else x.copy()
        self._y = self._as_unknowns(x)
        self._bounds = system.bounds and [self._as_unknowns(bound[:, None]) for bound in system.bounds]

        block_size = min(schedule.block_size, len(stored))
        self._rows = self._by_place(schedule._replace(block_size=block_size), stored)
        self._steps = aligned_array((block_size, SIDES), x.dtype) if block_size > 1 else None
        self._bands = None
        if block_size > 1 and packed.layout.lanes == 1:
            self._bands = shared_blocks.in_bands(self._rows[0], packed.windows, block_size)

    def advance(self, sweeps: int) -> None:
        """Make this many more."""
        windows = self._packed.windows
        for group, (rows, y) in enumerate(zip(self._rows, self._y, strict=True)):
            bounds = (self._bounds[0][group], self._bounds[1][group]) if self._bounds else None
            if self._steps is None and bounds is None and type(rows) is Additive and sweeps >= SWEEPS_TO_LOOK_AHEAD:
                sweep_looking_ahead(rows, windows, sweeps, y)
            elif self._steps is None:
                sweep_rows(rows, windows, bounds, sweeps, y)
            elif self._bands is None:
                sweep_blocks(rows, windows, bounds, sweeps, self._steps, y)
            else:
                shared_blocks.sweep_together(rows, self._bands, bounds, sweeps, len(self._steps), y)

        x = self._x
        np.add(self._origin, self._scale * _from_lanes(self._y, self._packed.layout, x.shape[1]), out=x)
        if self._system.bounds is not None:
            lower, upper = self._system.bounds
            np.clip(x, lower[:, None], upper[:, None], out=x)  # undoing the scale can round past a bound

    def _as_unknowns(self, values: np.ndarray) -> np.ndarray:
        layout = self._packed.layout
        with np.errstate(over="ignore"):  # a bound that far away is as good as none
            scaled = (values - self._origin) / self._scale
        return _in_lanes(scaled, layout.positions, layout.size // layout.lanes, layout.lanes)

    def _by_place(self, schedule: Schedule, stored: np.ndarray) -> list[Additive]:
        """For each group of right-hand sides."""
        system, layout, dtype = self._system, self._packed.layout, self._x.dtype
        if schedule.block_size == 1 and not schedule.multiplicative:
            gains = schedule.relaxation * self._packed.inverse_squared_norms[stored]
        else:
            gains = find_gains(rows_of(system), system.order, self._scale[:, 0], schedule)
        begins = np.zeros(len(stored) + ROWS_AHEAD, np.int64)
        begins[: len(stored)] = layout.row_starts[stored]
        ends = layout.row_starts[1:][stored]
        targets = residuals_of(system, self._origin).take(system.order, axis=1).astype(dtype, copy=False)
        if layout.lanes > 1:
            targets = _in_lanes(targets.T, slice(None), len(stored), layout.lanes)
        form = Multiplicative if schedule.multiplicative else Additive
        return [form(begins, ends, group, gains.astype(dtype, copy=False)) for group in targets]


def _limits(lower: np.ndarray, upper: np.ndarray) -> Limits:
    """As two numbers if they are alike for all the unknowns, which spares the cache."""
    are_alike = len(lower) and (lower == lower[0]).all() and (upper == upper[0]).all()
    return (float(lower[0]), float(upper[0])) if are_alike else (lower, upper)


def _in_lanes(array: np.ndarray, positions: np.ndarray | slice, length: int, lanes: int) -> np.ndarray:
    """(n, r) as one flat row for each group of right-hand sides, with zeros wherever there is nothing."""
    grouped = aligned_array((-(-array.shape[1] // lanes), length, lanes), array.dtype)
    for group, block in enumerate(grouped):
        part = array[:, group * lanes : (group + 1) * lanes]
        block[positions, : part.shape[1]] = part
    return grouped.reshape(len(grouped), -1)


def _from_lanes(grouped: np.ndarray, layout: Layout, sides: int) -> np.ndarray:
    side_by_side = np.concatenate(grouped.reshape(len(grouped), -1, layout.lanes), axis=1)
    return side_by_side.take(layout.positions, axis=0)[:, :sides]
