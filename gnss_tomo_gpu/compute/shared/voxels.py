"""One ray's path through one layer of voxels."""

import math

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.jit import inlined
from gnss_tomo_gpu.compute.shared.rays import Ray, climb
from gnss_tomo_gpu.compute.shared.rows import add_entry


@inlined
def interval_of(edges: Array, value: float) -> int:
    """The last edge at or below a value; -1 if there is none."""
    low, high = -1, len(edges)
    while high - low > 1:
        middle = (low + high) // 2
        if edges[middle] <= value:
            low = middle
        else:
            high = middle
    return low


@inlined
def _distance_to_edge(ray: Ray, axis: int, edges: Array, cell: int, curvature: float) -> float:
    """Along the ray, to the wall by which it leaves a cell. The law of sines, in a form that holds for flat planes."""
    origin, heading = (ray[0], ray[3]) if axis == 0 else (ray[1], ray[4])
    edge, distance = (cell + 1 if heading > 0.0 else cell), math.inf
    if heading != 0.0 and 0 <= edge < len(edges):
        reach = (edges[edge] - origin) / heading
        angle = reach * curvature * math.sqrt(ray[3] * ray[3] + ray[4] * ray[4])
        chord = reach * (math.sin(angle) / angle if angle != 0.0 else 1.0)
        below = math.cos(angle) - ray[5] * chord * curvature
        if below > 0.0 and angle < 1.5:  # otherwise the ray rises for ever without getting that far
            distance = (1.0 + curvature * ray[2]) * chord / below
    return distance


@inlined
def layer_path(
    ray: Ray, curvature: float, edges: tuple[Array, ...], layer: int, filling: bool, columns: Array, lengths: Array
) -> int:
    """Count the voxels that a ray crosses in a layer. With ``filling``, also list them and its lengths, sorted."""
    east_edges, north_edges, heights = edges
    width, depth, count = len(east_edges) - 1, len(north_edges) - 1, 0
    if ray[2] < heights[layer + 1]:
        east, north, distance, _ = climb(ray, max(ray[2], heights[layer]), curvature)
        end = climb(ray, heights[layer + 1], curvature)[2]
        column, row = interval_of(east_edges, east), interval_of(north_edges, north)
        # The outer walls belong to the grid, so a ray that runs along one is inside.
        column = width - 1 if east == east_edges[width] and ray[3] == 0.0 else column
        row = depth - 1 if north == north_edges[depth] and ray[4] == 0.0 else row
        while distance < end:
            to_east = _distance_to_edge(ray, 0, east_edges, column, curvature)
            to_north = _distance_to_edge(ray, 1, north_edges, row, curvature)
            leaves = min(to_east, to_north, end)
            if leaves - distance > 1e-12 * end and 0 <= column < width and 0 <= row < depth:
                voxel = (layer * depth + row) * width + column
                count = add_entry(voxel, leaves - distance, columns, lengths, count) if filling else count + 1
            distance = max(distance, leaves)
            if to_east <= to_north:
                column += 1 if ray[3] > 0.0 else -1
            else:
                row += 1 if ray[4] > 0.0 else -1
    return count
