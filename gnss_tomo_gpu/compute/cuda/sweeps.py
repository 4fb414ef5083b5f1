"""Launch ART's sweeps, in the way that suits the systems, and so that no launch runs for long."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.cuda.art import REDUCTION_BYTES, WARP, Batch
from gnss_tomo_gpu.compute.cuda.device import Device
from gnss_tomo_gpu.compute.solvers.system import Outcome, Schedule, SystemStack

_STOP_REASONS = "sweeps", "tolerance", "stalled"  # as in art.cu
_RUNNING = _STOP_REASONS.index("sweeps")
_STEPS_A_BLOCK = 8  # its two barriers, and the loads between them

Progress = tuple[np.ndarray, np.ndarray]
"""Each system's sweeps, and the number of its stop reason."""


def fits_shared_memory(device: Device, x_bytes: int) -> bool:
    return x_bytes + REDUCTION_BYTES <= device.shared_bytes


def solve(device: Device, stack: SystemStack, schedule: Schedule, deliver: Callable[[Array], Array]) -> list[Outcome]:
    """Solve systems that share a dtype and a number of right-hand sides."""
    batch = Batch(device, stack, schedule)
    sweeps, reasons = _sweep(batch)
    norms, x = batch.update_x(), deliver(batch.arrays["x"])
    return [
        Outcome(x[:, first:last].T, int(sweeps[system]), norms[system], _STOP_REASONS[reasons[system]])
        for system, (first, last) in enumerate(pairwise(stack.first_columns.tolist()))
    ]


def _sweep(batch: Batch) -> Progress:
    device = batch.device
    sweeps_a_launch = device.steps_a_launch / _steps_a_sweep(batch)
    blocks_a_launch = int(sweeps_a_launch * np.diff(batch.first_blocks).max())
    has_few_large_blocks = batch.count < device.multiprocessors / 4 and batch.block_size >= device.whole_device_rows
    if has_few_large_blocks or (batch.block_size > 1 and sweeps_a_launch < 1 and blocks_a_launch < 1):
        return _follow_from_host(batch, lambda reasons: _sweep_on_whole_device(batch, reasons))
    if sweeps_a_launch < 1:
        part_length = max(blocks_a_launch, 1) * batch.block_size
        return _follow_from_host(batch, lambda reasons: _sweep_in_parts(batch, reasons, part_length))
    return _follow_on_device(batch, int(sweeps_a_launch))


def _warps(batch: Batch) -> int:
    """In a system's thread block. Exact ART has work for one a side. Blocks and residual norms can use more."""
    wanted = max(batch.sides, 4 if batch.schedule.monitored else 1)
    return batch.device.warps if batch.block_size > 1 else min(wanted, batch.device.warps)


def _steps_a_sweep(batch: Batch) -> float:
    """The waits on memory that follow one another, if a multiprocessor holds only one system at a time."""
    warps = _warps(batch)
    steps = np.diff(batch.stack.first_places) + np.diff(batch.first_packed_entries) / WARP
    if batch.block_size == 1:
        steps = steps * -(-batch.sides // warps)
    else:
        steps = batch.sides * (2 * steps / min(warps, batch.block_size) + _STEPS_A_BLOCK * np.diff(batch.first_blocks))
    if batch.schedule.monitored:
        steps = steps + batch.sides * (np.diff(batch.stack.first_rows) + np.diff(batch.first_entries) / WARP) / warps
    turns = -(-batch.count // batch.device.multiprocessors)
    return turns * max(float(steps.max()), 1.0)


def _follow_on_device(batch: Batch, sweeps_a_launch: int) -> Progress:
    """A thread block a system, which makes whole sweeps and tests for itself when to stop."""
    xp, total = batch.xp, min(batch.schedule.sweeps, 2**31 - 1)
    x_bytes = int(np.diff(batch.stack.first_columns).max()) * batch.sides * batch.dtype.itemsize
    is_shared = fits_shared_memory(batch.device, x_bytes)
    name = "solve_in_shared" if is_shared else "solve_in_global"
    batch.set(sweeps_done=xp.zeros(batch.count, np.int32), stop_reasons=xp.zeros(batch.count, np.int32))
    for done in range(0, max(total, 1), sweeps_a_launch):
        batch.set(sweeps=min(done + sweeps_a_launch, total))
        batch.launch(name, 0, batch.count, batch.count, _warps(batch), x_bytes if is_shared else 0)
        reasons = to_host(batch.arrays["stop_reasons"])
        if (reasons != _RUNNING).all():
            break
    return to_host(batch.arrays["sweeps_done"]), reasons


def _follow_from_host(batch: Batch, sweep: Callable[[np.ndarray], None]) -> Progress:
    """``sweep(stop_reasons)`` launches one sweep of the systems that still run."""
    schedule = batch.schedule
    sweeps, reasons = np.zeros(batch.count, int), np.full(batch.count, _RUNNING)
    right_side_norms, before = to_host(batch.arrays["right_side_norms"]), [None] * batch.count
    for done in range(schedule.sweeps + 1):
        if schedule.monitored:
            norms = list(batch.update_x())
            for system in np.flatnonzero(reasons == _RUNNING):
                reason = schedule.early_stop(norms[system], before[system], right_side_norms[system])
                reasons[system] = _STOP_REASONS.index(reason or "sweeps")
            before = norms
        if done == schedule.sweeps or (reasons != _RUNNING).all():
            break
        sweep(reasons)
        sweeps += reasons == _RUNNING
    return sweeps, reasons


def _sweep_in_parts(batch: Batch, reasons: np.ndarray, part_length: int) -> None:
    batch.set(stop_reasons=reasons)
    for first in range(0, int(np.diff(batch.stack.first_places).max()), part_length):
        batch.launch("sweep_part", first, first + part_length, batch.count, _warps(batch))


def _sweep_on_whole_device(batch: Batch, reasons: np.ndarray) -> None:
    """Two launches a block; the stream orders them."""
    for system in np.flatnonzero(reasons == _RUNNING):
        first, last = batch.stack.first_places[system : system + 2].tolist()
        for block, place in enumerate(range(first, last, batch.block_size), int(batch.first_blocks[system])):
            batch.launch("block_steps", place, min(place + batch.block_size, last))
            batch.launch("block_update", block, block + 1, 8 * batch.device.multiprocessors)
