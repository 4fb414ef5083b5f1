"""One ray's IDW entries on one plane, with its eight samples in the lanes of one vector.

The samples lie close together, so they share one search. Whatever is unusual is left to the scalar routine.
"""

import math

import numpy as np

from gnss_tomo_gpu.compute.cpu.geometry.tracks import LANES
from gnss_tomo_gpu.compute.cpu.simd import (
    Lanes,
    aligned_array,
    count_true,
    filled,
    inverse_sqrt,
    lane_sum,
    load,
    store,
    where,
)
from gnss_tomo_gpu.compute.runtime.backend import Arrays
from gnss_tomo_gpu.compute.runtime.jit import inlined
from gnss_tomo_gpu.compute.shared.neighbours import (
    FIRST_REACH,
    GROWTH,
    NODE_COUNT,
    SPACING,
    CellIndex,
    row_slots,
    search_box,
    squared_clearance,
    squared_offsets,
)
from gnss_tomo_gpu.compute.shared.rows import add_entry

_MOST_CANDIDATES = 256
_ONE = np.uint64(1)


def vector_scratch(k: int) -> tuple[np.ndarray, ...]:
    """The working arrays of `vector_entries`."""
    vectors = (aligned_array((count * LANES,), float, np.empty) for count in (k, _MOST_CANDIDATES))
    return *vectors, np.empty(_MOST_CANDIDATES, np.int32)


@inlined
def _kth_least(squares: np.ndarray, count: int, k: int, nearest: np.ndarray) -> Lanes:
    """Of ``count`` vectors, in each lane. ``nearest`` has room for k."""
    for place in range(k):
        store(nearest, place * LANES, filled(load(squares, 0, LANES), math.inf))
    for candidate in range(count):
        square = load(squares, candidate * LANES, LANES)
        before = filled(square, 0.0)
        for place in range(min(candidate + 1, k)):
            held = load(nearest, place * LANES, LANES)
            # Storing a plain minimum would compile to a masked store, which AMD's cores make ten times slower.
            store(nearest, place * LANES, max(before, min(held, square)))
            before = held
    return load(nearest, (k - 1) * LANES, LANES)


@inlined
def _search(
    index: CellIndex, plane: int, k: int, east: Lanes, north: Lanes, scratch: Arrays
) -> tuple[Lanes, Lanes, int]:
    """List nodes that include every lane's k nearest, with their squared distances.

    Returns each lane's least and k-th squared distance, and the length of the list: 0 if it would be too long.
    """
    nearest, squares, numbers = scratch
    last = LANES - 1
    extent = min(east[0], east[last]), max(east[0], east[last]), min(north[0], north[last]), max(north[0], north[last])
    reach = FIRST_REACH * math.sqrt(k)
    while True:
        box, count = search_box(index, plane, extent, reach), 0
        first = second = third = kth = filled(east, math.inf)
        for row in range(box[2], box[3] + 1):
            begin, end = row_slots(index, plane, box, row)
            slot, stop = np.uint64(begin), np.uint64(min(end, begin + _MOST_CANDIDATES - count))
            while slot < stop:
                xx, yy = squared_offsets(index, slot, east, north)
                square = xx + yy
                store(squares, count * LANES, square)
                numbers[np.uint64(count)] = index.numbers[slot]
                slot, count = slot + _ONE, count + 1
                kth = min(kth, max(third, square))  # the usual four stay in registers
                third = min(third, max(second, square))
                second = min(second, max(first, square))
                first = min(first, square)
        if k != 4:
            kth = _kth_least(squares, count, k, nearest)
        margin = (reach - 1e-5) * index.bounds[plane, SPACING]  # the box reaches so far beyond every lane
        if count == _MOST_CANDIDATES or count_true(kth < margin * margin) == LANES:
            break
        clearance = squared_clearance(index, plane, box, east, north)
        if count_true(kth < clearance) == LANES or clearance[0] == math.inf:
            break
        reach *= GROWTH
    return first, kth, count % _MOST_CANDIDATES


@inlined
def vector_entries(
    index: CellIndex,
    plane: int,
    k: int,
    track: tuple[Lanes, ...],
    scratch: Arrays,
    entries: tuple[np.ndarray, np.ndarray, int, int],
) -> int:
    """What ``plane_entries`` gives; or -1 for a tie, a sample on a node, or a crowd of nodes.

    ``entries`` is the matrix's columns and values, where to write in them, and the plane's first column.
    """
    (_, squares, numbers), (columns, values, used, first_column) = scratch, entries
    neighbours = min(k, index.layout[plane, NODE_COUNT])
    east, north, weights = track
    least, kth, candidates = _search(index, plane, neighbours, east, north, scratch)

    nodes = pairs = 0
    for candidate in range(np.uint64(candidates)):  # keep those that some lane uses
        square = load(squares, np.int64(candidate) * LANES, LANES)
        users = count_true(square <= kth)
        store(squares, nodes * LANES, square)
        numbers[np.uint64(nodes)] = numbers[candidate]
        nodes, pairs = nodes + (users > 0), pairs + users

    count = -1
    if pairs == neighbours * LANES and count_true(least < 1e-30) == 0 and count_true(kth < 1e30) == LANES:
        total, rising, previous = filled(kth, 0.0), True, np.int32(-1)
        for node in range(np.uint64(nodes)):
            square = load(squares, np.int64(node) * LANES, LANES)
            weight = where(square <= kth, inverse_sqrt(square), 0.0)
            store(squares, np.int64(node) * LANES, weight)
            total, rising, previous = total + weight, rising & (numbers[node] > previous), numbers[node]
        scale, count = weights / total, 0
        for node in range(np.uint64(nodes)):
            value = lane_sum(load(squares, np.int64(node) * LANES, LANES) * scale)[0]
            if rising:  # as on a grid, whose nodes the index finds in order
                at, count = np.uint64(used + count), count + 1
                columns[at], values[at] = first_column + numbers[node], value
            else:
                count = add_entry(first_column + numbers[node], value, columns[used:], values[used:], count)
    return count
