"""One system's blocks on several cores.

A block has two phases: its rows find their steps, and then its columns take them. Each phase is a few tasks. Every
column takes its steps in the order of the rows, so the result has the same bits as on one core.

Threads claim tasks from a counter instead of meeting at a barrier. One that is late, or never comes, holds nobody up.
"""

import time
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu import atomics
from gnss_tomo_gpu.compute.cpu.packing import SIDES, Windows
from gnss_tomo_gpu.compute.cpu.projections import Additive, apply_step, clip_window, step_of, vector_at
from gnss_tomo_gpu.compute.cpu.simd import aligned_array, store
from gnss_tomo_gpu.compute.cpu.sweeps import Bounds
from gnss_tomo_gpu.compute.jit import inlined, kernel
from gnss_tomo_gpu.compute.threads import parallel_map, thread_count

WINDOWS_A_TASK = 1500  # fewer do not repay passing the unknowns between cores

_CLAIMED, _DONE = 0, 16  # two cache lines apart
_PATIENCE = 50_000  # looks at the counters before a waiting thread offers its core to others
_SAMPLED_WINDOWS = 4096


class Shares(NamedTuple):
    """Each task's part of every block's windows: those in its own range of the unknowns."""

    slots: np.ndarray  # (tasks, room): the windows
    rows: np.ndarray  # (tasks, room): their rows, counted from the start of the block
    block_starts: np.ndarray  # (tasks, blocks + 1)


def useful_threads(rows: Additive, windows: Windows, block_size: int) -> int:
    """As many as a block has work for, of those that the caller may use."""
    if block_size == 1 or len(windows.offsets) >= 2**32:
        return 1
    windows_a_block = int((rows.ends - rows.begins[: len(rows.ends)]).mean() * block_size)
    return max(min(thread_count(), windows_a_block // WINDOWS_A_TASK), 1)


def share_out(rows: Additive, windows: Windows, block_size: int, tasks: int) -> Shares:
    """Cut the unknowns into ranges that hold about as many windows each."""
    sample = np.sort(windows.offsets[:: len(windows.offsets) // _SAMPLED_WINDOWS + 1])
    edges = [0, *sample[np.arange(1, tasks) * len(sample) // tasks].tolist(), 2**32]
    room = int((rows.ends - rows.begins[: len(rows.ends)]).sum()) + 1  # what is not used is never touched
    block_starts = np.zeros((tasks, -(-len(rows.ends) // block_size) + 1), np.int64)
    shares = Shares(np.empty((tasks, room), np.uint32), np.empty((tasks, room), np.uint32), block_starts)

    def list_windows(task: int) -> None:
        _list_windows(rows, windows.offsets, block_size, edges[task], edges[task + 1], shares, task)

    parallel_map(list_windows, range(tasks))
    return shares


def sweep_together(
    rows: Additive,
    windows: Windows,
    bounds: Bounds | None,
    sweeps: int,
    shares: Shares,
    steps: np.ndarray,
    y: np.ndarray,
) -> None:
    """As `sweep_blocks`."""
    counters = aligned_array((2 * _DONE,), np.int64)

    def work(_: int) -> None:
        while not _take_tasks(rows, windows, bounds, sweeps, shares, counters, steps, y):
            time.sleep(0)

    parallel_map(work, range(len(shares.slots)))


@kernel
def _list_windows(
    rows: Additive, offsets: np.ndarray, block_size: int, lowest: int, beyond: int, shares: Shares, task: int
) -> None:
    slots, own_rows, count = shares.slots[task], shares.rows[task], np.uint64(0)
    for place in range(len(rows.ends)):
        block, row = divmod(place, block_size)
        for slot in range(np.uint64(rows.begins[place]), np.uint64(rows.ends[place])):
            slots[count] = slot
            own_rows[count] = row
            count += np.uint64((lowest <= offsets[slot]) & (offsets[slot] < beyond))
        shares.block_starts[task, block + 1] = count


@kernel
def _take_tasks(
    rows: Additive,
    windows: Windows,
    bounds: Bounds | None,
    sweeps: int,
    shares: Shares,
    counters: np.ndarray,
    steps: np.ndarray,
    y: np.ndarray,
) -> bool:
    """True once every task is claimed; False after a long wait, holding none."""
    tasks, blocks = len(shares.slots), shares.block_starts.shape[1] - 1
    looks = 0
    while looks < _PATIENCE:
        ticket = atomics.read(counters, _CLAIMED)
        phase, task = divmod(ticket, tasks)
        if phase // (2 * blocks) >= sweeps:
            return True
        if atomics.read(counters, _DONE) < phase * tasks or not atomics.count_up_from(counters, _CLAIMED, ticket):
            looks += 1
            continue
        block = phase // 2 % blocks
        if phase % 2 == 0:
            _find_steps(rows, windows, block, task, tasks, steps, y)
        else:
            first, last = np.uint64(shares.block_starts[task, block]), np.uint64(shares.block_starts[task, block + 1])
            slots, own_rows = shares.slots[task], shares.rows[task]
            for at in range(first, last):
                apply_step(rows, vector_at(windows, steps, np.int64(own_rows[at]) * SIDES), windows, slots[at], y)
            if bounds is not None:
                for at in range(first, last):
                    clip_window(windows, slots[at], bounds, y)
        atomics.count_up(counters, _DONE)
        looks = 0
    return False


@inlined
def _find_steps(
    rows: Additive, windows: Windows, block: int, task: int, tasks: int, steps: np.ndarray, y: np.ndarray
) -> None:
    first = block * len(steps)
    length = min(len(steps), len(rows.ends) - first)
    for row in range(length * task // tasks, length * (task + 1) // tasks):
        store(steps, row * SIDES, step_of(rows, np.uint64(first + row), windows, y))
