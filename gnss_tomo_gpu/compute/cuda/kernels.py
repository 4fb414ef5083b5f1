"""The Numba-CUDA kernels: thin loops round the shared maths. `Device.launch` compiles them."""

from functools import cache
from typing import Any

import numba.cuda
from numba import float64, int32

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Kernel, Rays
from gnss_tomo_gpu.compute.shared.bilinear import hat, nodes_near
from gnss_tomo_gpu.compute.shared.integrals import TRACK_LEVELS, GridRays, Volume, write_integral
from gnss_tomo_gpu.compute.shared.neighbours import FIRST_NODE, CellIndex, find_nearest, weights_from_squares
from gnss_tomo_gpu.compute.shared.precision import real
from gnss_tomo_gpu.compute.shared.rays import climb, read_ray, write_crossing
from gnss_tomo_gpu.compute.shared.rows import MAX_SAMPLES, MeshStack, plane_entries, plane_samples
from gnss_tomo_gpu.compute.shared.voxels import layer_path

cuda: Any = numba.cuda  # untyped: its annotations describe the compiler's side of each call


def intersect(inputs: Arrays, curvature: float, outputs: Arrays) -> None:
    """A thread for each ray and plane. Neighbouring threads write neighbouring results."""
    origins, directions, heights = inputs
    points, distances = outputs
    for item in range(cuda.grid(1), distances.size, cuda.gridsize(1)):
        row, plane = item // heights.size, item % heights.size
        write_crossing(read_ray(origins, directions, row), heights[plane], curvature, points, distances, (row, plane))


@cache
def idw(capacity: int) -> Kernel:
    """A thread for each point, with room for ``capacity`` neighbours."""

    def idw_kernel(inputs: tuple[Array, CellIndex, Array, Array], power: float, outputs: Arrays) -> None:
        points, index, masks, subsets = inputs
        all_numbers, all_weights = outputs
        squares, numbers = cuda.local.array(capacity, real), cuda.local.array(capacity, int32)
        k = all_numbers.shape[1]
        for row in range(cuda.grid(1), points.shape[0], cuda.gridsize(1)):
            find_nearest(index, 0, points[row, 0], points[row, 1], k, squares, numbers, masks[subsets[row]])
            weights_from_squares(squares, k, power)
            for place in range(k):
                all_numbers[row, place], all_weights[row, place] = numbers[place], squares[place]

    return idw_kernel


@cache
def node_rows(capacity: int) -> Kernel:
    """A thread for each ray and plane. It stages its entries in a column of its own, for `gather_rows`."""
    entry_capacity = MAX_SAMPLES * capacity

    def node_rows_kernel(
        rays: Rays, meshes: tuple[MeshStack, CellIndex, int, int], counts: Array, staged: tuple[Array, Array]
    ) -> None:
        origins, directions, ray_meshes, curvature = rays
        stack, index, k, points = meshes
        staged_columns, staged_values = staged
        samples = cuda.local.array((2, MAX_SAMPLES), real)
        squares, numbers = cuda.local.array(capacity, real), cuda.local.array(capacity, int32)
        columns, values = cuda.local.array(entry_capacity, int32), cuda.local.array(entry_capacity, real)
        for item in range(cuda.grid(1), counts.size, cuda.gridsize(1)):
            level, row = item // counts.shape[0], item % counts.shape[0]  # a warp searches one plane's index
            mesh = ray_meshes[row]
            lowest, count = stack.first_planes[mesh], 0
            plane = lowest + level
            if plane < stack.first_planes[mesh + 1]:
                ray = read_ray(origins, directions, row)
                sampled = plane_samples(stack, mesh, plane, ray[2], points, samples)
                count = plane_entries(
                    ray, curvature, index, plane, k, samples, sampled, (squares, numbers, columns, values)
                )
                first_column = index.layout[plane, FIRST_NODE] - index.layout[lowest, FIRST_NODE]
                for entry in range(count):
                    staged_columns[entry, item] = first_column + columns[entry]
                    staged_values[entry, item] = values[entry]
            counts[row, level] = count

    return node_rows_kernel


def gather_rows(counts: Array, starts: Array, staged: tuple[Array, Array], columns: Array, values: Array) -> None:
    """Move what each thread of `node_rows` staged to where the scan says."""
    staged_columns, staged_values = staged
    for item in range(cuda.grid(1), counts.size, cuda.gridsize(1)):
        level, row = item // counts.shape[0], item % counts.shape[0]
        start = starts[row * counts.shape[1] + level]
        for entry in range(counts[row, level]):
            columns[start + entry] = staged_columns[entry, item]
            values[start + entry] = staged_values[entry, item]


def reduce_runs(values: Array, starts: Array, takes_largest: bool, results: Array) -> None:
    """A thread for each row and run. It goes through the run in order, so every launch gives the same bits."""
    for item in range(cuda.grid(1), results.size, cuda.gridsize(1)):
        row, run = item // results.shape[1], item % results.shape[1]
        result = values[row, starts[run]]
        for place in range(starts[run] + 1, starts[run + 1]):
            result = max(result, values[row, place]) if takes_largest else result + values[row, place]
        results[row, run] = result


def ray_integrals(rays: GridRays, volume: Volume, found: Array) -> None:
    """A thread for each ray."""
    track = cuda.local.array((3, TRACK_LEVELS), float64)
    for number in range(cuda.grid(1), found.shape[1], cuda.gridsize(1)):
        write_integral(rays, number, volume, track, found)


def voxel_rows(rays: Rays, edges: Arrays, filling: bool, outputs: Arrays) -> None:
    """A thread for each ray and layer. It counts its entries, or with ``filling`` writes them where the scan says."""
    origins, directions, _, curvature = rays
    counts, starts, columns, lengths = outputs
    for item in range(cuda.grid(1), counts.size, cuda.gridsize(1)):
        row, layer = item // counts.shape[1], item % counts.shape[1]
        ray, start = read_ray(origins, directions, row), starts[item]
        counts[row, layer] = layer_path(ray, curvature, edges, layer, filling, columns[start:], lengths[start:])


def bilinear_rows(rays: Rays, meshes: tuple[MeshStack, Arrays, int], filling: bool, outputs: Arrays) -> None:
    """As `voxel_rows`, for the planes of one grid."""
    origins, directions, ray_meshes, curvature = rays
    stack, (east_axis, north_axis), points = meshes
    counts, starts, columns, values = outputs
    samples, track = cuda.local.array((2, MAX_SAMPLES), float64), cuda.local.array((3, MAX_SAMPLES), float64)
    for item in range(cuda.grid(1), counts.size, cuda.gridsize(1)):
        row, level = item // counts.shape[1], item % counts.shape[1]
        ray, mesh, count = read_ray(origins, directions, row), ray_meshes[row], 0
        sampled = plane_samples(stack, mesh, stack.first_planes[mesh] + level, ray[2], points, samples)
        for sample in range(sampled):
            east, north, _, stretch = climb(ray, samples[0, sample], curvature)
            track[0, sample], track[1, sample], track[2, sample] = east, north, samples[1, sample] * stretch
        if sampled > 0:
            west_node, east_end = nodes_near(east_axis, track[0, 0], track[0, sampled - 1])
            south_node, north_end = nodes_near(north_axis, track[1, 0], track[1, sampled - 1])
            for y in range(south_node, north_end):
                for x in range(west_node, east_end):
                    value = 0.0
                    for sample in range(sampled):
                        value += (
                            track[2, sample]
                            * hat(north_axis, y, track[1, sample])
                            * hat(east_axis, x, track[0, sample])
                        )
                    if value > 0.0 and filling:
                        columns[starts[item] + count] = (level * north_axis.size + y) * east_axis.size + x
                        values[starts[item] + count] = value
                    count += value > 0.0
        counts[row, level] = count
