"""Build the spatial index that the neighbour search reads."""

import math

import numpy as np

from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.compute.shared.neighbours import CELLS_PER_SPACING, CellIndex, cell_of


def build_index(nodes: np.ndarray, first_nodes: np.ndarray) -> CellIndex:
    """Index (n, 2) nodes, of which plane p owns ``first_nodes[p]:first_nodes[p + 1]``. Linear in n."""
    return CellIndex(*_sort_into_cells(nodes, first_nodes))


@compiled
def _sort_into_cells(nodes: np.ndarray, first_nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    planes = first_nodes.size - 1
    bounds, layout = np.empty((planes, 5)), np.empty((planes, 5), np.int64)
    cells = np.empty(len(nodes), np.int64)
    cell_count = 0
    for plane in range(planes):
        first, last = first_nodes[plane], first_nodes[plane + 1]
        west, east, south, north = math.inf, -math.inf, math.inf, -math.inf
        for node in range(first, last):
            west, east = min(west, nodes[node, 0]), max(east, nodes[node, 0])
            south, north = min(south, nodes[node, 1]), max(north, nodes[node, 1])
        width, depth, count = east - west, north - south, last - first
        # The root of (width/s + 1)(depth/s + 1) = count, which is exact for a square grid and for a line.
        half_sum, others = 0.5 * (width + depth), max(count - 1, 1)
        spacing = (half_sum + math.sqrt(half_sum**2 + others * width * depth)) / others
        if spacing < 1e-100:
            spacing = 1.0
        south -= 0.5 * spacing  # keeps the rows of a regular grid clear of the cell edges
        columns, rows = int(CELLS_PER_SPACING * width / spacing) + 1, int((north - south) / spacing) + 1
        for place, bound in enumerate((west, east, south, north, spacing)):
            bounds[plane, place] = bound
        for place, number in enumerate((columns, rows, cell_count, first, count)):
            layout[plane, place] = number
        for node in range(first, last):
            column = cell_of(nodes[node, 0] - west, spacing / CELLS_PER_SPACING, columns)
            cells[node] = cell_count + cell_of(nodes[node, 1] - south, spacing, rows) * columns + column
        cell_count += columns * rows

    starts = np.zeros(cell_count + 2, np.uint32)
    for own_cell in cells:
        starts[own_cell + 2] += 1
    for cell in range(2, cell_count + 2):
        starts[cell] += starts[cell - 1]
    sorted_east, sorted_north, numbers = np.empty(len(nodes)), np.empty(len(nodes)), np.empty(len(nodes), np.int32)
    for plane in range(planes):
        for node in range(first_nodes[plane], first_nodes[plane + 1]):
            slot = starts[cells[node] + 1]
            starts[cells[node] + 1] += 1
            sorted_east[slot], sorted_north[slot] = nodes[node, 0], nodes[node, 1]
            numbers[slot] = node - first_nodes[plane]
    return bounds, layout, starts, sorted_east, sorted_north, numbers
