"""One ray's entries on one plane of a node mesh.

Between planes at h₀ and h₁, with t = (h − h₀)/(h₁ − h₀), the field is
(1 − t)·N₀·exp(−(h − h₀)/H) + t·N₁·exp((h₁ − h)/H). A plane therefore takes part in the layers on both sides of it,
and its share of the quadrature is a short list of samples: a height and a weight each.
"""

import math
from typing import NamedTuple

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.jit import inlined
from gnss_tomo_gpu.compute.shared.neighbours import NODE_COUNT, CellIndex, find_nearest, weights_from_squares
from gnss_tomo_gpu.compute.shared.precision import real
from gnss_tomo_gpu.compute.shared.rays import Ray, climb

MAX_SAMPLES = 8  # five points below a plane and five above, less the one they share and one of no weight


class MeshStack(NamedTuple):
    """The planes of several meshes, end to end."""

    first_planes: Array  # (meshes + 1,) int64
    heights: Array  # (planes,)
    scale_heights: Array  # (meshes,)


@inlined
def layer_point(bottom: float, top: float, point: int, points: int) -> tuple[float, float]:
    """The height of a point of the midpoint rule (1 point) or of Boole's (5), and the depth that it stands for."""
    weight = 1.0 if points == 1 else 12 / 90 if point == 2 else 32 / 90 if point % 2 else 7 / 90
    position = 0.5 if points == 1 else 0.25 * real(point)
    return (top if position == 1.0 else bottom + position * (top - bottom)), weight * (top - bottom)


@inlined
def plane_weight(stack: MeshStack, mesh: int, layer: int, plane: int, height: float) -> float:
    """Of one of a layer's two planes, in the field at a height."""
    own, depth = stack.heights[plane], stack.heights[layer + 1] - stack.heights[layer]
    return (1.0 - abs(height - own) / depth) * math.exp((own - height) / stack.scale_heights[mesh])


@inlined
def plane_samples(stack: MeshStack, mesh: int, plane: int, origin_height: float, points: int, samples: Array) -> int:
    """Fill ``samples[0]`` with heights, rising, and ``samples[1]`` with weights in metres. Returns their number."""
    count = 0
    for layer in range(max(plane - 1, stack.first_planes[mesh]), min(plane + 1, stack.first_planes[mesh + 1] - 1)):
        floor, ceiling = stack.heights[layer], stack.heights[layer + 1]
        start = max(floor, origin_height)
        for point in range(points if start < ceiling else 0):
            height, depth = layer_point(start, ceiling, point, points)
            weight = depth * plane_weight(stack, mesh, layer, plane, height)
            if count > 0 and samples[0, count - 1] == height:
                samples[1, count - 1] += weight
            elif weight > 0.0:
                samples[0, count], samples[1, count] = height, weight
                count += 1
    return count


@inlined
def add_entry(column: int, value: float, columns: Array, values: Array, count: int) -> int:
    """Add to a list of entries, keeping it sorted and free of duplicates. Returns its new length."""
    place = count
    while place > 0 and columns[place - 1] > column:
        place -= 1
    if place > 0 and columns[place - 1] == column:
        values[place - 1] += value
    else:
        for later in range(count, place, -1):
            columns[later], values[later] = columns[later - 1], values[later - 1]
        columns[place], values[place] = column, value
        count += 1
    return count


@inlined
def plane_entries(
    ray: Ray,
    curvature: float,
    index: CellIndex,
    plane: int,
    k: int,
    samples: Array,
    sample_count: int,
    scratch: tuple[Array, ...],
) -> int:
    """Gather the node numbers and values that the samples give, sorted. Returns their number.

    ``scratch`` is (squares, numbers) of length k, then the output (columns, values) of length ``MAX_SAMPLES * k``.
    """
    squares, numbers, columns, values = scratch
    neighbours, count = min(k, index.layout[plane, NODE_COUNT]), 0
    for sample in range(sample_count):
        east, north, _, stretch = climb(ray, samples[0, sample], curvature)
        find_nearest(index, plane, east, north, neighbours, squares, numbers, (True,))
        weights_from_squares(squares, neighbours, 1.0)
        for place in range(neighbours):
            if squares[place] > 0.0:
                count = add_entry(numbers[place], samples[1, sample] * stretch * squares[place], columns, values, count)
    return count
