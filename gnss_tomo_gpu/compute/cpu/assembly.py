"""The design matrix on the CPU: rays in, CSR out, in one pass.

A ray has at most eight samples on a plane, and they lie close together. They fill the lanes of one vector and
share one neighbour search. A tie, or a sample on a node, goes to the scalar routine that the GPU uses throughout.
"""

import math
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import (
    count_true,
    filled,
    lane_sum,
    load,
    multiply_add,
    rough_inverse_sqrt,
    store,
    where,
)
from gnss_tomo_gpu.compute.jit import inlined, kernel
from gnss_tomo_gpu.compute.shared.bilinear import hat, nodes_near
from gnss_tomo_gpu.compute.shared.neighbours import (
    FIRST_NODE,
    FIRST_REACH,
    GROWTH,
    NODE_COUNT,
    CellIndex,
    row_slots,
    search_box,
    squared_clearance,
    squared_offsets,
)
from gnss_tomo_gpu.compute.shared.rays import climb, read_ray
from gnss_tomo_gpu.compute.shared.rows import MAX_SAMPLES, MeshStack, add_entry, plane_entries, plane_samples
from gnss_tomo_gpu.compute.shared.voxels import interval_of
from gnss_tomo_gpu.compute.threads import parallel_map, spans, thread_count

Rays = tuple[np.ndarray, np.ndarray, np.ndarray, float]  # origins, directions, each ray's mesh, and the curvature
CsrArrays = tuple[np.ndarray, np.ndarray, np.ndarray]

_LANES = MAX_SAMPLES
_BUFFER_ENTRIES = 2**18  # a span's worst case


def assemble(rays: Rays, stack: MeshStack, index: CellIndex, k: int, points: int, dtype: np.dtype) -> CsrArrays:
    """CSR values, columns and row starts of all the rays, each on its own mesh."""

    def fill(part: Rays, sampler: Any, output: Any) -> int:
        most = MAX_SAMPLES * k + 1
        vectors = np.empty((k, _LANES)), np.empty((most, _LANES)), np.empty(most, np.int32)
        return _idw_rows(part, sampler, index, k, (np.empty(k), np.empty(k, np.int32), vectors), output)

    return _in_spans(rays, stack, points, MAX_SAMPLES * k, dtype, fill)


def assemble_bilinear(rays: Rays, stack: MeshStack, axes: Any, points: int, dtype: np.dtype) -> CsrArrays:
    """The same on one grid, which all planes share."""
    return _in_spans(
        rays,
        stack,
        points,
        MAX_SAMPLES * 4,
        dtype,
        lambda part, sampler, output: _bilinear_rows(part, sampler, axes, output),
    )


def _in_spans(rays: Rays, stack: MeshStack, points: int, most_a_plane: int, dtype: np.dtype, fill: Any) -> CsrArrays:
    """Spans of rays fill a few small buffers, which stay in the cache, and are copied out a round at a time."""
    origins, directions, ray_meshes, curvature = rays
    planes = int(np.diff(stack.first_planes).max())
    longest_row, row_starts = planes * most_a_plane, np.zeros(len(origins) + 1, np.int64)
    parts = spans(len(origins), 256, max(1, _BUFFER_ENTRIES // longest_row))
    shape = min(len(parts), 4 * thread_count()), (parts[0].stop if parts else 0) * longest_row + 1
    buffers = np.empty(shape, np.int32), np.empty(shape)
    columns, values, total = np.empty(0, np.int32), np.empty(0, dtype), 0

    def assemble_span(job: tuple[int, slice]) -> int:
        slot, span = job
        sampler = (
            stack,
            points,
            np.empty((planes, 2, MAX_SAMPLES)),
            np.empty(planes, np.int64),
            np.full((planes, 2), np.nan),
        )
        output = buffers[0][slot], buffers[1][slot], row_starts[1:][span]
        return int(fill((origins[span], directions[span], ray_meshes[span], curvature), sampler, output))

    for first in range(0, len(parts), max(shape[0], 1)):
        jobs = list(enumerate(parts[first : first + shape[0]]))
        counts = parallel_map(assemble_span, jobs)
        if (needed := total + sum(counts)) > len(values):
            done = jobs[-1][1].stop
            capacity = needed + int(1.3 * needed * (len(origins) - done) / done)  # what is not used is never touched
            columns, values = _with_room(columns[:total], capacity), _with_room(values[:total], capacity)
        for slot, count in enumerate(counts):
            columns[total : total + count], values[total : total + count] = (
                buffers[0][slot, :count],
                buffers[1][slot, :count],
            )
            total += count
    return values[:total], columns[:total], np.cumsum(row_starts, out=row_starts)


def _with_room(array: np.ndarray, capacity: int) -> np.ndarray:
    larger = np.empty(capacity, array.dtype)
    larger[: len(array)] = array
    return larger


@inlined
def _samples(sampler: Any, mesh: int, level: int, origin_height: float) -> tuple[Any, int]:
    """A plane's samples and their number. They depend on a ray only where it starts near, so most are reused."""
    stack, points, samples, counts, made_for = sampler
    lowest = stack.first_planes[mesh]
    start = max(origin_height, stack.heights[lowest + max(level - 1, 0)])
    if start != made_for[level, 0] or mesh != made_for[level, 1]:
        made_for[level, 0], made_for[level, 1] = start, mesh
        counts[level] = _padded_samples(stack, mesh, lowest + level, start, points, samples[level])
    return samples[level], counts[level]


@inlined
def _all_between(coordinates: Any, axis: Any, cell: int) -> bool:
    return count_true(min(coordinates - axis[cell], axis[cell + 1] - coordinates) <= 1e-6) == 0


@inlined
def _share(coordinates: Any, axis: Any, cell: int) -> Any:
    return (coordinates - axis[cell]) * (1.0 / (axis[cell + 1] - axis[cell]))


@kernel
def _bilinear_rows(rays: Any, sampler: Any, axes: Any, output: Any) -> int:
    origins, directions, ray_meshes, curvature = rays
    (east_axis, north_axis), (columns, values, row_lengths), used = axes, output, 0
    cell_x = cell_y = 0
    for row in range(len(origins)):
        ray, row_start = read_ray(origins, directions, row), used
        for level in range(sampler[0].first_planes[1]):
            samples, sample_count = _samples(sampler, ray_meshes[row], level, ray[2])
            if sample_count == 0:
                continue
            east, north, _, stretch = climb(ray, load(samples, 0, _LANES), curvature)
            weights = load(samples, _LANES, _LANES) * stretch
            if not _all_between(east, east_axis, cell_x) or not _all_between(north, north_axis, cell_y):
                cell_x = min(max(interval_of(east_axis, east[_LANES - 1]), 0), len(east_axis) - 2)
                cell_y = min(max(interval_of(north_axis, north[_LANES - 1]), 0), len(north_axis) - 2)
            if _all_between(east, east_axis, cell_x) and _all_between(north, north_axis, cell_y):  # the usual case
                right, upper = _share(east, east_axis, cell_x), weights * _share(north, north_axis, cell_y)
                first, lower = (level * len(north_axis) + cell_y) * len(east_axis) + cell_x, weights - upper
                for corner, part in enumerate(
                    (lower - lower * right, lower * right, upper - upper * right, upper * right)
                ):
                    columns[np.uint64(used)] = first + (corner >> 1) * len(east_axis) + (corner & 1)
                    values[np.uint64(used)] = lane_sum(part)[0]
                    used += 1
                continue
            west_node, east_end = nodes_near(east_axis, east[0], east[_LANES - 1])
            south_node, north_end = nodes_near(north_axis, north[0], north[_LANES - 1])
            for y in range(south_node, north_end):
                along = weights * hat(north_axis, y, north)
                for x in range(west_node, east_end):
                    value = lane_sum(along * hat(east_axis, x, east))[0]
                    columns[used], values[used] = (level * len(north_axis) + y) * len(east_axis) + x, value
                    used += value > 0.0
        row_lengths[row] = used - row_start
    return used


@kernel
def _idw_rows(rays: Any, sampler: Any, index: Any, k: int, scratch: Any, output: Any) -> int:
    origins, directions, ray_meshes, curvature = rays
    (columns, values, row_lengths), first_planes, used = output, sampler[0].first_planes, 0
    for row in range(len(origins)):
        ray, row_start, mesh = read_ray(origins, directions, row), used, ray_meshes[row]
        lowest = first_planes[mesh]
        for plane in range(lowest, first_planes[mesh + 1]):
            samples, sample_count = _samples(sampler, mesh, plane - lowest, ray[2])
            if sample_count == 0:
                continue
            entries = columns[used:], values[used:]
            count = _vector_entries(ray, curvature, index, plane, k, samples, scratch[2], entries)
            if count < 0:
                work = scratch[0], scratch[1], entries[0], entries[1]
                count = _scalar_entries(ray, curvature, index, plane, k, samples, sample_count, work)
            first_column = index.layout[plane, FIRST_NODE] - index.layout[lowest, FIRST_NODE]
            for entry in range(used, used + count):
                columns[entry] += first_column
            used += count
        row_lengths[row] = used - row_start
    return used


_scalar_entries = kernel(plane_entries.py_func)  # out of line: it is rare, and large


@kernel
def _padded_samples(stack: Any, mesh: int, plane: int, start: float, points: int, samples: Any) -> int:
    count = plane_samples(stack, mesh, plane, start, points, samples)
    for lane in range(max(count, 1), _LANES):
        samples[0, lane], samples[1, lane] = samples[0, lane - 1], 0.0
    return count


@inlined
def _squared_distance(index: Any, slot: int, east: Any, north: Any) -> Any:
    xx, yy = squared_offsets(index, slot, east, north)
    return xx + yy


@inlined
def _kth_squares(index: Any, plane: int, k: int, east: Any, north: Any, nearest: Any) -> tuple[Any, Any]:
    """Each lane's squared distance to its k-th nearest node, and a box of cells that holds all those nodes."""
    last = _LANES - 1
    extent = min(east[0], east[last]), max(east[0], east[last]), min(north[0], north[last]), max(north[0], north[last])
    reach = FIRST_REACH * math.sqrt(k)
    while True:
        box = search_box(index, plane, extent, reach)
        first = second = third = kth = filled(east, math.inf)
        for place in range(0 if k == 4 else k):
            store(nearest, place * _LANES, kth)
        for row in range(box[2], box[3] + 1):
            begin, end = row_slots(index, plane, box, row)
            for slot in range(begin, end):
                square = _squared_distance(index, slot, east, north)
                if k == 4:  # the usual case stays in registers
                    kth = min(kth, max(third, square))
                    third = min(third, max(second, square))
                    second = min(second, max(first, square))
                    first = min(first, square)
                else:
                    for place in range(k):
                        held = load(nearest, place * _LANES, _LANES)
                        kth, square = min(held, square), max(held, square)
                        store(nearest, place * _LANES, kth)
        clearance = squared_clearance(index, plane, box, east, north)
        if count_true(kth < clearance) == _LANES or clearance[0] == math.inf:
            break
        reach *= GROWTH
    return kth, box


@inlined
def _inverse_sqrt(square: Any) -> Any:
    """Exact to rounding: one third-order correction of a float32 estimate."""
    estimate = rough_inverse_sqrt(square)
    error = multiply_add(square * estimate, 0.0 - estimate, 1.0)
    return multiply_add(estimate * error, multiply_add(error, 0.375, 0.5), estimate)


@inlined
def _vector_entries(
    ray: Any, curvature: float, index: Any, plane: int, k: int, samples: Any, vectors: Any, entries: Any
) -> int:
    """What ``plane_entries`` gives, or -1 where that has to decide."""
    nearest, chosen, numbers = vectors
    neighbours = min(k, index.layout[plane, NODE_COUNT])
    east, north, _, stretch = climb(ray, load(samples, 0, _LANES), curvature)
    kth, box = _kth_squares(index, plane, neighbours, east, north, nearest)

    nodes, pairs, closest = 0, 0, kth
    for row in range(box[2], box[3] + 1):
        begin, end = row_slots(index, plane, box, row)
        for slot in range(begin, end):
            square = _squared_distance(index, slot, east, north)
            users = count_true(square <= kth)
            store(chosen, nodes * _LANES, square)
            numbers[np.uint64(nodes)] = index.numbers[slot]
            nodes, pairs, closest = min(nodes + (users > 0), len(numbers) - 1), pairs + users, min(closest, square)

    count = -1
    fits_float32 = count_true(closest < 1e-30) == 0 and count_true(kth < 1e30) == _LANES
    if pairs == neighbours * _LANES and fits_float32:
        total = filled(kth, 0.0)
        for node in range(nodes):
            square = load(chosen, node * _LANES, _LANES)
            weight = where(square <= kth, _inverse_sqrt(square), 0.0)
            store(chosen, node * _LANES, weight)
            total = total + weight
        scale, count = load(samples, _LANES, _LANES) * stretch / total, 0
        for node in range(nodes):
            value = lane_sum(load(chosen, node * _LANES, _LANES) * scale)[0]
            count = add_entry(numbers[node], value, entries[0], entries[1], count)
    return count
