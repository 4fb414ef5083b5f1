"""Nearest nodes through a cell index, and their inverse-distance weights.

A search scans a box of cells, and is done when the k-th distance is shorter than the way to any node outside the
box. Otherwise the box grows. Ties go to the lower node number, so the result is the same for any index.
"""

import math
from typing import NamedTuple

from numba import uint64

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.jit import inlined
from gnss_tomo_gpu.compute.shared.precision import Real, real

# Columns of CellIndex.bounds and CellIndex.layout.
WEST, EAST, SOUTH, NORTH, SPACING = range(5)
COLUMNS, ROWS, FIRST_CELL, FIRST_NODE, NODE_COUNT = range(5)

CELLS_PER_SPACING = 4.0  # narrow cells cost nothing, because the cells of a row are scanned as one run
FIRST_REACH = 0.58  # times √k spacings: just holds the k nearest on a square grid
GROWTH = 1.6

Mask = Array | tuple[bool]


class CellIndex(NamedTuple):
    """The nodes of several planes, sorted into rows of cells. Cells are one mean spacing tall."""

    bounds: Array  # (planes, 5) float64
    layout: Array  # (planes, 5) int64
    cell_starts: Array  # uint32: where each cell's nodes start in the three arrays below
    east: Array
    north: Array
    numbers: Array  # int32: each node's number within its plane


@inlined
def cell_of(offset: float, size: float, count: int) -> int:
    """The cell that holds an offset from the grid's edge, or the nearest one."""
    return int(min(max(offset * (1.0 / size), 0.0), real(count - 1)))


@inlined
def search_box(index: CellIndex, plane: int, extent: tuple[float, ...], reach: float) -> tuple[int, int, int, int]:
    """First and last column, then row, within ``reach`` spacings of an extent (west, east, south, north)."""
    bounds, layout = index.bounds, index.layout
    spacing = bounds[plane, SPACING]
    margin, width = reach * spacing, spacing * (1.0 / CELLS_PER_SPACING)
    west, south = bounds[plane, WEST], bounds[plane, SOUTH]
    return (
        cell_of(min(extent[0], bounds[plane, EAST]) - west - margin, width, layout[plane, COLUMNS]),
        cell_of(max(extent[1], west) - west + margin, width, layout[plane, COLUMNS]),
        cell_of(min(extent[2], bounds[plane, NORTH]) - south - margin, spacing, layout[plane, ROWS]),
        cell_of(max(extent[3], south) - south + margin, spacing, layout[plane, ROWS]),
    )


@inlined
def row_slots(index: CellIndex, plane: int, box: tuple[int, ...], row: int) -> tuple[int, int]:
    """The range of sorted nodes in one row of a box."""
    first = index.layout[plane, FIRST_CELL] + row * index.layout[plane, COLUMNS]
    return index.cell_starts[uint64(first + box[0])], index.cell_starts[uint64(first + box[1] + 1)]


@inlined
def _clearance(offset: Real, size: float, first: int, last: int, count: int) -> Real:
    """Distance along one axis to the nearest cell outside ``first..last``, less an allowance for rounding."""
    low = (real(first) + 1e-6) * size if first > 0 else real(-math.inf)
    high = (real(last) + 1.0 - 1e-6) * size if last < count - 1 else real(math.inf)
    return min(offset - low, high - offset)


@inlined
def squared_clearance(index: CellIndex, plane: int, box: tuple[int, ...], east: Real, north: Real) -> Real:
    """A lower bound on the squared distance from a point to any node outside a box."""
    bounds, layout = index.bounds, index.layout
    spacing = bounds[plane, SPACING]
    x, y = east - bounds[plane, WEST], north - bounds[plane, SOUTH]
    across = _clearance(x, spacing * (1.0 / CELLS_PER_SPACING), box[0], box[1], layout[plane, COLUMNS])
    along = _clearance(y, spacing, box[2], box[3], layout[plane, ROWS])
    beyond_x = max(max(0.0 - x, east - bounds[plane, EAST]), 0.0)
    beyond_y = max(max(0.0 - y, north - bounds[plane, NORTH]), 0.0)
    return min(across * across + beyond_y * beyond_y, along * along + beyond_x * beyond_x) * (1.0 - 1e-12)


@inlined
def squared_offsets(index: CellIndex, slot: int, east: Real, north: Real) -> tuple[Real, Real]:
    """From a point to a sorted node, along each axis."""
    x, y = east - index.east[slot], north - index.north[slot]
    return x * x, y * y


@inlined
def _rank(
    index: CellIndex,
    begin: int,
    end: int,
    east: Real,
    north: Real,
    k: int,
    squares: Array,
    numbers: Array,
    allowed: Mask,
) -> None:
    """Sort some slots' nodes in among the nearest so far."""
    for slot in range(begin, end):
        number = index.numbers[slot]
        if not allowed[min(number, len(allowed) - 1)]:
            continue
        xx, yy = squared_offsets(index, slot, east, north)
        # Sorting the terms stops a GPU from fusing one of the products, which would split a tie.
        square = min(xx, yy) + max(xx, yy)
        place = k
        while place > 0 and (
            square < squares[place - 1] or (square == squares[place - 1] and number < numbers[place - 1])
        ):
            if place < k:
                squares[place], numbers[place] = squares[place - 1], numbers[place - 1]
            place -= 1
        if place < k:
            squares[place], numbers[place] = square, number


@inlined
def find_within(
    index: CellIndex, radius: float, east: float, north: float, k: int, squares: Array, numbers: Array, allowed: Mask
) -> None:
    """As `find_nearest` on the first plane, where k nodes are known to be within a radius. It scans only that disc."""
    spacing, rows, columns = index.bounds[0, SPACING], index.layout[0, ROWS], index.layout[0, COLUMNS]
    x, y, width = east - index.bounds[0, WEST], north - index.bounds[0, SOUTH], spacing * (1.0 / CELLS_PER_SPACING)
    radius += 1e-6 * (radius + spacing)  # for rounding
    for place in range(k):
        squares[place], numbers[place] = math.inf, 0
    for row in range(cell_of(y - radius, spacing, rows), cell_of(y + radius, spacing, rows) + 1):
        gap = max(row * spacing - y, y - (row + 1) * spacing, 0.0)
        half_chord = math.sqrt(max(radius * radius - gap * gap, 0.0))
        chord = cell_of(x - half_chord, width, columns), cell_of(x + half_chord, width, columns)
        begin, end = row_slots(index, 0, chord, row)
        _rank(index, begin, end, east, north, k, squares, numbers, allowed)


@inlined
def find_nearest(
    index: CellIndex, plane: int, east: float, north: float, k: int, squares: Array, numbers: Array, allowed: Mask
) -> None:
    """Fill ``squares[:k]`` and ``numbers[:k]`` with the k nearest of the ``allowed`` nodes, nearest first.

    The mask's last value stands for all later nodes. If too few are allowed, the rest are node 0, infinitely far.
    """
    reach, settled = FIRST_REACH * math.sqrt(real(k)), False
    while not settled:
        box = search_box(index, plane, (east, east, north, north), reach)
        for place in range(k):
            squares[place], numbers[place] = real(math.inf), 0
        for row in range(box[2], box[3] + 1):
            begin, end = row_slots(index, plane, box, row)
            _rank(index, begin, end, east, north, k, squares, numbers, allowed)
        clearance = squared_clearance(index, plane, box, east, north)
        settled = squares[k - 1] < clearance or clearance == real(math.inf)
        reach *= GROWTH


@inlined
def weights_from_squares(squares: Array, k: int, power: float) -> None:
    """Turn sorted squared distances into Shepard weights, in place. A point on a node takes that node alone."""
    nearest, total = squares[0], 1.0
    squares[0] = 1.0 if nearest < real(math.inf) else 0.0
    for place in range(1, k):
        weight = 0.0
        if 0.0 < nearest < real(math.inf):
            ratio = nearest / squares[place]  # at most 1, so no power overflows
            weight = math.sqrt(ratio) if power == 1.0 else ratio if power == 2.0 else ratio ** (0.5 * power)
        squares[place] = weight
        total += weight
    for place in range(k):
        squares[place] *= 1.0 / total
