"""ART and MART on the CPU: choose the layout by the work, and sweep until it is time to stop."""

from collections.abc import Sequence

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, packed
from gnss_tomo_gpu.compute.cpu.solvers.csr_sweeps import CsrRows
from gnss_tomo_gpu.compute.cpu.solvers.packing import Layout, PackedMatrix, lay_out, pack
from gnss_tomo_gpu.compute.cpu.solvers.sweepers import CsrSweeper, PackedSweeper, residuals_of, rows_of
from gnss_tomo_gpu.compute.runtime.threads import parallel_map
from gnss_tomo_gpu.compute.solvers.stacking import scale_or_ones
from gnss_tomo_gpu.compute.solvers.system import Outcome, Prepared, Schedule, System
from gnss_tomo_gpu.compute.sparse import Csr

SWEEPS_TO_REPAY_PACKING = 16
_ENTRIES_A_COLUMN_COSTS = 2  # to sort into a window, which tells in a matrix of mostly empty columns
_SIDES_TO_FILL_A_VECTOR = 4  # fewer are swept one after another


def solve_systems(systems: Sequence[System], schedule: Schedule) -> list[Outcome]:
    """Several systems take a thread each, and one alone takes them all. No result depends on their number."""
    # Copies from a device are made here, because another thread would have another current stream.
    return parallel_map(lambda system: _solve(system, schedule), [_on_host(system) for system in systems])


def prepare(matrix: Csr, scale: Array | None) -> Prepared:
    """Pack the rows in their own order, so that any order of sweeping can use them."""
    matrix, (rows, columns) = _matrix_on_host(matrix, matrix.values.dtype), matrix.shape
    arrays = CsrRows(matrix.values, matrix.columns, matrix.row_starts)
    scale = None if scale is None else packed(scale)
    listed = lay_out(arrays, np.arange(rows), columns, several_sides=False)
    factors = np.ones(columns) if scale is None else scale
    return Prepared(matrix, scale, pack(arrays, listed, factors.astype(matrix.values.dtype)))


class _Sweeps:
    """Those of one system. While it is not known how many there will be, packing waits until it would have paid."""

    def __init__(self, system: System, schedule: Schedule) -> None:
        self.x = system.start.copy()
        self._system, self._schedule, self._sides = system, schedule, system.start.shape[1]
        self._done, self._is_settled = 0, False
        self._must_pack = min(schedule.block_size, len(system.order)) > 1 or schedule.multiplicative
        self._sweeper: CsrSweeper | PackedSweeper | None = None

    def advance(self, sweeps: int) -> np.ndarray:
        """The residual norms after this many more."""
        if len(self._system.order):
            if not self._is_settled:
                self._sweeper = self._packed_sweeper(sweeps) or self._sweeper
            self._sweeper = self._sweeper or CsrSweeper(self._system, self._schedule, self.x)
            self._sweeper.advance(sweeps)
        self._done += sweeps
        return _norms(residuals_of(self._system, self.x))

    def _packed_sweeper(self, sweeps: int) -> PackedSweeper | None:
        system, schedule = self._system, self._schedule
        expected = min(max(sweeps, self._done), schedule.sweeps - self._done)
        entries = len(system.matrix.values)
        packing_cost = SWEEPS_TO_REPAY_PACKING * max(entries, _ENTRIES_A_COLUMN_COSTS * len(self.x))
        repays = expected * self._sides * entries >= packing_cost
        several_sides = repays and self._sides >= _SIDES_TO_FILL_A_VECTOR and not schedule.multiplicative
        prepared = system.packed if isinstance(system.packed, PackedMatrix) and not several_sides else None
        if not (repays or self._must_pack or prepared):
            return None

        self._is_settled = True
        if prepared:
            is_worth_it = self._is_worth_sweeping(prepared.layout)
            return PackedSweeper(system, schedule, self.x, prepared, system.order) if is_worth_it else None
        listed = lay_out(rows_of(system), system.order, len(self.x), several_sides=several_sides)
        if not self._is_worth_sweeping(listed.layout):
            return None
        rows = pack(rows_of(system), listed, scale_or_ones(system))
        return PackedSweeper(system, schedule, self.x, rows, np.arange(len(system.order)))

    def _is_worth_sweeping(self, layout: Layout) -> bool:
        return self._must_pack or layout.fills_its_windows


def _solve(system: System, schedule: Schedule) -> Outcome:
    sweeps = _Sweeps(system, schedule)
    if schedule.sweeps and not schedule.monitored:
        return Outcome(sweeps.x, schedule.sweeps, sweeps.advance(schedule.sweeps), "sweeps")
    first_norms = _norms(residuals_of(system, sweeps.x))
    return Outcome(sweeps.x, *schedule.follow(lambda: sweeps.advance(1), first_norms, _norms(system.right_sides.T)))


def _on_host(system: System) -> System:
    dtype, bounds = system.start.dtype, system.bounds
    return System(
        _matrix_on_host(system.matrix, dtype),
        packed(system.right_sides, dtype),
        packed(system.start, dtype),
        packed(system.order, np.int64),
        None if system.scale is None else packed(system.scale, dtype),
        None if bounds is None else tuple(packed(bound, dtype) for bound in bounds),
        system.packed if system.matrix.values.dtype == dtype else None,
    )


def _matrix_on_host(matrix: Csr, dtype: np.dtype) -> Csr:
    values, columns, row_starts, shape = matrix
    return Csr(packed(values, dtype), packed(columns, np.int32), packed(row_starts, np.int64), shape)


def _norms(vectors: np.ndarray) -> np.ndarray:
    """Of each row."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))
