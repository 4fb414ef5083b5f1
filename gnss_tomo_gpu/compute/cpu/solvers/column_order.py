"""Number the columns so that those which share rows share a vector."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.solvers.csr_sweeps import CsrRows, prefetch_row
from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.compute.solvers.ordering import pnd_order

WINDOW = 4  # columns that one vector covers

_FEWEST_ROWS = 1024  # that are looked at
_MOST_SAMPLES = 16  # rows for each column; 64 fill the windows only 3% better
_REACH = 32  # entries on either side of a column's own; 96 fill the windows only 1% better


class _Samples(NamedTuple):
    """For each column, the entries round it in a few of its rows."""

    counts: np.ndarray  # (n,) of its rows, among those looked at
    begins: np.ndarray  # (n, samples)
    lengths: np.ndarray


def clustered_positions(matrix: CsrRows, column_count: int) -> np.ndarray:
    """Each column's new number, (n,) int32.

    The busiest column that is still free opens a window, and takes the free ones that it meets in the most rows.
    """
    row_count = len(matrix.row_starts) - 1
    rows = pnd_order(row_count)[: max(column_count, _FEWEST_ROWS)]  # any start of that order is evenly spread
    shape = column_count, min(max(32 * row_count // max(column_count, 1), 2), _MOST_SAMPLES)
    samples = _Samples(np.zeros(column_count, np.int64), np.empty(shape, np.int64), np.empty(shape, np.uint8))
    _sample_rows(matrix, rows, samples)
    members = _group_columns(matrix.columns, samples, np.argsort(-samples.counts, kind="stable"))

    # Windows keep the order of the columns that opened them, and with it whatever locality the matrix had.
    whole = column_count // WINDOW * WINDOW
    windows = members[:whole].reshape(-1, WINDOW)
    members[:whole] = windows[windows[:, 0].argsort()].ravel()
    positions = np.empty(column_count, np.int32)
    positions[members] = np.arange(column_count)
    return positions


@compiled
def _sample_rows(matrix: CsrRows, rows: np.ndarray, samples: _Samples) -> None:
    for place, row in enumerate(rows):
        prefetch_row(matrix, rows, place)
        first, last = matrix.row_starts[row], matrix.row_starts[row + 1]
        for entry in range(first, last):
            column = np.uint64(matrix.columns[np.uint64(entry)])
            seen = samples.counts[column]
            samples.counts[column] = seen + 1
            if seen < samples.begins.shape[1]:
                begin = max(first, entry - _REACH)
                samples.begins[column, seen] = begin
                samples.lengths[column, seen] = min(last, entry + _REACH) - begin


@compiled
def _group_columns(columns: np.ndarray, samples: _Samples, busiest_first: np.ndarray) -> np.ndarray:
    """The columns in their new order."""
    count = len(busiest_first)
    members, is_free = np.empty(count, np.int64), np.ones(count, np.bool_)
    meetings, met = np.zeros(count, np.int32), np.empty(count + 1, np.int32)
    placed = 0
    for opener in busiest_first:
        if not is_free[opener]:
            continue
        is_free[opener] = False
        members[placed] = opener
        placed += 1
        met_count = _count_meetings(columns, samples, opener, meetings, met)
        while placed % WINDOW:
            best = _most_met(met[:met_count], meetings, is_free)
            if best < 0:
                break  # the next opener fills the window
            is_free[best] = False
            members[placed] = best
            placed += 1
        for column in met[:met_count]:
            meetings[column] = 0
    return members


@compiled
def _count_meetings(columns: np.ndarray, samples: _Samples, opener: int, meetings: np.ndarray, met: np.ndarray) -> int:
    """Count how often each column is in the opener's sampled rows, and list those that are. Returns their number."""
    met_count = 0
    for sample in range(min(samples.counts[opener], samples.begins.shape[1])):
        begin = np.uint64(samples.begins[opener, sample])
        for entry in range(begin, begin + np.uint64(samples.lengths[opener, sample])):
            column = np.uint64(columns[entry])
            met[np.uint64(met_count)] = column
            met_count += meetings[column] == 0
            meetings[column] += 1
    return met_count


@compiled
def _most_met(met: np.ndarray, meetings: np.ndarray, is_free: np.ndarray) -> int:
    best, most = -1, 0
    for column in met:
        score = meetings[np.uint64(column)] * is_free[np.uint64(column)]
        if score > most:
            best, most = column, score
    return best
