"""One large system's blocks on several cores.

The unknowns are cut into bands, and a thread keeps to its own, so they never pass between caches. It finds its bands'
part of each row's product; those parts are all that the threads exchange. The bands depend on the system alone, and
their parts are added in order, so the result has the same bits on any number of threads.

Threads claim tasks from counters instead of meeting at a barrier. One that is late, or never comes, holds nobody up.
"""

import time
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.atomics import count_up, count_up_from, read_counter
from gnss_tomo_gpu.compute.cpu.simd import aligned_array, filled, lane_sum, load, prefetch, store
from gnss_tomo_gpu.compute.cpu.solvers.column_order import WINDOW
from gnss_tomo_gpu.compute.cpu.solvers.packing import Windows
from gnss_tomo_gpu.compute.cpu.solvers.projections import Additive, Multiplicative, apply_step, clip_window, log_ratio
from gnss_tomo_gpu.compute.cpu.solvers.sweeps import Bounds
from gnss_tomo_gpu.compute.runtime.jit import compiled, inlined
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans, thread_count

FEWEST_WINDOWS = 2**18  # in a system, to repay starting threads
WINDOWS_A_BAND = 500  # in a block, to repay the exchange
_MOST_BANDS = 16
_SAMPLED_WINDOWS = 4096
_SPACING = 16  # of the counters, which puts them two cache lines apart
_PATIENCE = 50_000  # looks at the counters before a waiting thread offers its core to others
_VALUES_AHEAD = 256


class Bands(NamedTuple):
    """The windows again, sorted by block and then by band."""

    windows: Windows
    rows: np.ndarray  # of each window, counted from the start of its block
    starts: np.ndarray  # (blocks, bands + 1)


class _Exchange(NamedTuple):
    """What the threads share. A phase applies one block's steps, and then finds the next block's parts."""

    counters: np.ndarray  # the tasks done in all; then the next phase of each task
    parts: np.ndarray  # (2, bands, sums, rows in a block): phases take turns. MART sums its negative terms apart
    tasks: int
    last_phase: int


def in_bands(rows: Additive, windows: Windows, block_size: int) -> Bands | None:
    """None if the system or its blocks are too small to share."""
    lengths = rows.ends - rows.begins[: len(rows.ends)]
    count = int(lengths.sum())
    band_count = min(count * block_size // len(lengths) // WINDOWS_A_BAND, _MOST_BANDS)
    if count < FEWEST_WINDOWS or band_count < 2:
        return None
    band_count = 1 << band_count.bit_length() - 1  # a power of two shares out evenly on most machines

    sample = np.sort(windows.offsets[:: len(windows.offsets) // _SAMPLED_WINDOWS + 1])
    edges = sample[np.arange(1, band_count) * len(sample) // band_count]
    band_of = edges.searchsorted(np.arange(0, int(windows.offsets.max()) + 1, WINDOW), "right").astype(np.uint8)
    block_lengths = np.add.reduceat(lengths, np.arange(0, len(lengths), block_size))
    starts = np.zeros((len(block_lengths), band_count + 1), np.int64)
    starts[:, 0] = block_lengths.cumsum() - block_lengths
    values = aligned_array((count, WINDOW), windows.values.dtype, np.empty)
    bands = Bands(Windows(values, np.empty(count, windows.offsets.dtype)), np.empty(count, np.uint32), starts)

    def sort(blocks: slice) -> None:
        free = np.empty(band_count, np.int64)
        _sort_blocks(rows, windows, block_size, blocks.start, blocks.stop, band_of, free, bands)

    parallel_map(sort, spans(len(starts), smallest=1))
    return bands


def sweep_together(
    rows: Additive, bands: Bands, bounds: Bounds | None, sweeps: int, block_size: int, y: np.ndarray
) -> None:
    """Update y in place, on as many threads as there are bands for."""
    blocks, band_count = len(bands.starts), bands.starts.shape[1] - 1
    tasks, sums = min(thread_count(), band_count), 2 if isinstance(rows, Multiplicative) else 1
    parts = aligned_array((2, band_count, sums, block_size), np.float64)
    exchange = _Exchange(aligned_array(((tasks + 1) * _SPACING,), np.int64), parts, tasks, sweeps * blocks)

    def work(own_task: int) -> None:
        totals = np.empty((sums, block_size))
        while not _take_tasks(rows, bands, bounds, exchange, own_task, totals, y):
            time.sleep(0)

    parallel_map(work, range(tasks))


@compiled
def _sort_blocks(
    rows: Additive,
    windows: Windows,
    block_size: int,
    first_block: int,
    last_block: int,
    band_of: np.ndarray,
    free: np.ndarray,
    bands: Bands,
) -> None:
    for block in range(first_block, last_block):
        first, starts = block * block_size, bands.starts[block]
        last = min(first + block_size, len(rows.ends))
        for place in range(first, last):
            for slot in range(np.uint64(rows.begins[place]), np.uint64(rows.ends[place])):
                starts[band_of[windows.offsets[slot] // WINDOW] + 1] += 1
        for band in range(len(free)):
            free[band] = starts[band]
            starts[band + 1] += starts[band]
        for place in range(first, last):
            for slot in range(rows.begins[place], rows.ends[place]):
                band = band_of[windows.offsets[slot] // WINDOW]
                at = free[band]
                free[band] += 1
                store(bands.windows.values, at * WINDOW, load(windows.values, slot * WINDOW, WINDOW))
                bands.windows.offsets[at] = windows.offsets[slot]
                bands.rows[at] = place - first


@compiled
def _take_tasks(
    rows: Additive,
    bands: Bands,
    bounds: Bounds | None,
    exchange: _Exchange,
    own_task: int,
    totals: np.ndarray,
    y: np.ndarray,
) -> bool:
    """True once all are done; False after a long wait, holding none."""
    counters, tasks, band_count = exchange.counters, exchange.tasks, bands.starts.shape[1] - 1
    looks, seen = 0, -1
    while looks < _PATIENCE:
        phase = read_counter(counters, 0) // tasks
        if phase > exchange.last_phase:
            return True
        if phase == seen:
            looks += 1
            continue
        looks, seen = 0, phase
        for turn in range(tasks):
            task = (own_task + turn) % tasks
            claim = (task + 1) * _SPACING
            if read_counter(counters, claim) != phase or not count_up_from(counters, claim, phase):
                continue
            first_band, last_band = band_count * task // tasks, band_count * (task + 1) // tasks
            if phase > 0:
                block = (phase - 1) % len(bands.starts)
                _find_steps(rows, block, exchange.parts[(phase - 1) % 2], totals)
                first, last = np.uint64(bands.starts[block, first_band]), np.uint64(bands.starts[block, last_band])
                _apply_steps(rows, bands, first, last, totals[0], y)
                if bounds is not None:
                    for slot in range(first, last):
                        clip_window(bands.windows, slot, bounds, y)
            if phase < exchange.last_phase:
                for band in range(first_band, last_band):
                    _find_parts(bands, phase % len(bands.starts), band, y, exchange.parts[phase % 2, band])
            count_up(counters, 0)
    return False


@inlined
def _find_parts(bands: Bands, block: int, band: int, y: np.ndarray, parts: np.ndarray) -> None:
    values, offsets = bands.windows
    for kind in range(len(parts)):
        for row in range(parts.shape[1]):
            parts[kind, row] = 0.0
    for slot in range(np.uint64(bands.starts[block, band]), np.uint64(bands.starts[block, band + 1])):
        prefetch(values, np.int64(slot) * WINDOW + _VALUES_AHEAD)
        terms = load(values, np.int64(slot) * WINDOW, WINDOW) * load(y, offsets[slot], WINDOW)
        if len(parts) == 1:
            parts[0, bands.rows[slot]] += lane_sum(terms)[0]
        else:
            parts[0, bands.rows[slot]] += lane_sum(max(terms, 0))[0]
            parts[1, bands.rows[slot]] -= lane_sum(min(terms, 0))[0]


@inlined
def _find_steps(rows: Additive, block: int, parts: np.ndarray, totals: np.ndarray) -> None:
    """Into the first row of ``totals``."""
    sums, block_size = totals.shape
    for kind in range(sums):
        for row in range(block_size):
            totals[kind, row] = parts[0, kind, row]
        for band in range(1, len(parts)):
            for row in range(block_size):
                totals[kind, row] += parts[band, kind, row]
    targets, gains = rows.targets[block * block_size :], rows.gains[block * block_size :]
    for row in range(min(block_size, len(gains))):
        target = np.float64(targets[row])
        misfit = target - totals[0, row] if sums == 1 else log_ratio(target, totals[0, row], totals[1, row])
        totals[0, row] = gains[row] * misfit


@inlined
def _apply_steps(rows: Additive, bands: Bands, first: int, last: int, steps: np.ndarray, y: np.ndarray) -> None:
    like = load(y, 0, WINDOW)
    for slot in range(first, last):
        apply_step(rows, filled(like, steps[bands.rows[slot]]), bands.windows, slot, y)
