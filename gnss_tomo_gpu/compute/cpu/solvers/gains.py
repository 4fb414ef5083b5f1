"""The factor that turns a row's misfit into its step, for blocks and for the multiplicative form."""

import numpy as np

from gnss_tomo_gpu.compute.cpu.solvers.csr_sweeps import CsrRows, entries_of, prefetch_row
from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans
from gnss_tomo_gpu.compute.solvers.system import Schedule

_ROWS_A_TASK = 4096


def find_gains(matrix: CsrRows, order: np.ndarray, scale: np.ndarray, schedule: Schedule) -> np.ndarray:
    """By place: the relaxation over the row's size, or 0 for an empty row."""
    block_size, sizes = schedule.block_size, np.empty(len(order))

    def measure(blocks: slice) -> None:
        part = slice(blocks.start * block_size, blocks.stop * block_size)
        sharers = np.zeros(len(scale), np.int32)
        _find_sizes(matrix, order[part], scale, block_size, schedule.multiplicative, sharers, sizes[part])

    parallel_map(measure, spans(-(-len(order) // block_size), smallest=-(-_ROWS_A_TASK // block_size)))
    return np.divide(schedule.relaxation, sizes, out=sizes, where=sizes > 0)


@compiled
def _find_sizes(
    matrix: CsrRows,
    order: np.ndarray,
    scale: np.ndarray,
    block_size: int,
    multiplicative: bool,
    sharers: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """A sum of squares for ART, and the range of the entries and zero for MART.

    An entry counts once for every row of its block that shares its column.
    """
    for first in range(0, len(order), block_size):
        last = min(first + block_size, len(order))
        _count_sharers(matrix, order, first, last, 1, sharers)
        for place in range(first, last):
            squares = least = most = 0.0
            for entry in entries_of(matrix, order[place]):
                column = np.uint64(matrix.columns[entry])
                value = np.float64(matrix.values[entry] * scale[column])
                shared = value * sharers[column]
                squares += value * shared
                if multiplicative:
                    least, most = min(least, shared), max(most, shared)
            sizes[place] = most - least if multiplicative else squares
        _count_sharers(matrix, order, first, last, -1, sharers)


@compiled
def _count_sharers(matrix: CsrRows, order: np.ndarray, first: int, last: int, step: int, sharers: np.ndarray) -> None:
    for place in range(first, last):
        prefetch_row(matrix, order, place)
        for entry in entries_of(matrix, order[place]):
            sharers[np.uint64(matrix.columns[entry])] += step * (matrix.values[entry] != 0)
