"""The design matrix on the CPU: rays in, CSR out, in one pass.

A ray has at most eight samples on a plane. They fill the lanes of one vector, on which the shared maths runs.
"""

import threading
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute.cpu.simd import (
    aligned_array,
    count_true,
    filled,
    lane_sum,
    load,
    store,
)
from gnss_tomo_gpu.compute.cpu.vector_idw import LANES, vector_entries, vector_scratch
from gnss_tomo_gpu.compute.jit import compiled, inlined
from gnss_tomo_gpu.compute.shared.bilinear import hat, nodes_near
from gnss_tomo_gpu.compute.shared.neighbours import (
    FIRST_NODE,
    CellIndex,
)
from gnss_tomo_gpu.compute.shared.rays import climb, read_ray
from gnss_tomo_gpu.compute.shared.rows import MAX_SAMPLES, MeshStack, plane_entries, plane_samples
from gnss_tomo_gpu.compute.shared.voxels import interval_of
from gnss_tomo_gpu.compute.threads import map_if_heavy, parallel_map, spans, thread_count

Rays = tuple[np.ndarray, np.ndarray, np.ndarray, float]  # origins, directions, each ray's mesh, and the curvature
CsrArrays = tuple[np.ndarray, np.ndarray, np.ndarray]

_BUFFER_ENTRIES = 2**19  # a span's worst case
_of_thread = threading.local()


def assemble(rays: Rays, stack: MeshStack, index: CellIndex, k: int, points: int, dtype: np.dtype) -> CsrArrays:
    """CSR values, columns and row starts of all the rays, each on its own mesh."""

    def fill(part: Rays, sampler: Any, output: Any) -> int:
        return _idw_rows(part, sampler, index, k, (np.empty(k), np.empty(k, np.int32), vector_scratch(k)), output)

    return _in_spans(rays, stack, points, MAX_SAMPLES * k, dtype, fill)


def assemble_bilinear(rays: Rays, stack: MeshStack, axes: Any, points: int, dtype: np.dtype) -> CsrArrays:
    """The same on one grid, which all planes share."""
    return _in_spans(
        rays,
        stack,
        points,
        MAX_SAMPLES * 4,
        dtype,
        lambda part, sampler, output: bilinear_rows(part, sampler, axes, output),
    )


def _in_spans(rays: Rays, stack: MeshStack, points: int, most_a_plane: int, dtype: np.dtype, fill: Any) -> CsrArrays:
    """Spans of rays fill a few small buffers, which stay in the cache, and are copied out a round at a time."""
    origins, directions, ray_meshes, curvature = rays
    planes = int(np.diff(stack.first_planes).max())
    longest_row, row_starts = planes * most_a_plane, np.zeros(len(origins) + 1, np.int64)
    parts = spans(len(origins), 512, max(1, _BUFFER_ENTRIES // longest_row))
    shape = min(len(parts), 2 * thread_count()), (parts[0].stop if parts else 0) * longest_row + 1
    buffers = _buffers(shape)
    columns, values, total = np.empty(0, np.int32), np.empty(0, dtype), 0

    def assemble_span(job: tuple[int, slice]) -> int:
        slot, span = job
        samples, tracks = aligned_array((planes, 2, LANES), float), aligned_array((planes, 3, LANES), float)
        sampler = stack, points, samples, np.empty(planes, np.int64), np.full((planes, 2), np.nan), tracks
        output = buffers[0][slot], buffers[1][slot], row_starts[1:][span]
        return int(fill((origins[span], directions[span], ray_meshes[span], curvature), sampler, output))

    for first in range(0, len(parts), max(shape[0], 1)):
        jobs = list(enumerate(parts[first : first + shape[0]]))
        counts = parallel_map(assemble_span, jobs)
        if (needed := total + sum(counts)) > len(values):
            done = jobs[-1][1].stop
            capacity = needed + int(1.3 * needed * (len(origins) - done) / done)  # what is not used is never touched
            columns, values = _with_room(columns[:total], capacity), _with_room(values[:total], capacity)
        ends = np.cumsum([total, *counts]).tolist()
        copies = [
            (whole[ends[slot] : ends[slot + 1]], buffer[slot, :count])
            for slot, count in enumerate(counts)
            for whole, buffer in zip((columns, values), buffers, strict=True)
        ]
        map_if_heavy(lambda pair: np.copyto(*pair), copies, heavy=len(parts) > shape[0])
        total = needed
    return values[:total], columns[:total], np.cumsum(row_starts, out=row_starts)


def _buffers(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For columns and values. A thread keeps its own, since fresh memory takes a third as long as filling it."""
    size = shape[0] * shape[1]
    if size > getattr(_of_thread, "size", -1):
        _of_thread.size, _of_thread.columns, _of_thread.values = size, np.empty(size, np.int32), np.empty(size)
    return _of_thread.columns[:size].reshape(shape), _of_thread.values[:size].reshape(shape)


def _with_room(array: np.ndarray, capacity: int) -> np.ndarray:
    larger = np.empty(capacity, array.dtype)
    larger[: len(array)] = array
    return larger


@inlined
def _follow(ray: Any, curvature: float, mesh: int, sampler: Any) -> None:
    """Fill each plane's track: the east, north and weight of its samples.

    All planes are done before any search, so that their square roots and divisions overlap. The samples depend on a
    ray only where it starts near their plane, so most are reused from the ray before.
    """
    stack, points, samples, counts, made_for, tracks = sampler
    lowest = stack.first_planes[mesh]
    for level in range(stack.first_planes[mesh + 1] - lowest):
        start = max(ray[2], stack.heights[lowest + max(level - 1, 0)])
        if start != made_for[level, 0] or mesh != made_for[level, 1]:
            made_for[level, 0], made_for[level, 1] = start, mesh
            counts[level] = _padded_samples(stack, mesh, lowest + level, start, points, samples[level])
        heights = load(samples, 2 * level * LANES, LANES)
        if curvature == 0.0:  # which needs no root and no division
            stretch = filled(heights, 1.0 / ray[5])
            reach = (heights - ray[2]) * stretch
            east, north = ray[0] + reach * ray[3], ray[1] + reach * ray[4]
        else:
            east, north, _, stretch = climb(ray, heights, curvature)
        store(tracks, 3 * level * LANES, east)
        store(tracks, (3 * level + 1) * LANES, north)
        store(tracks, (3 * level + 2) * LANES, load(samples, (2 * level + 1) * LANES, LANES) * stretch)


@inlined
def _track(sampler: Any, level: int) -> tuple[Any, Any, Any]:
    tracks, first = sampler[5], 3 * level * LANES
    return load(tracks, first, LANES), load(tracks, first + LANES, LANES), load(tracks, first + 2 * LANES, LANES)


@inlined
def _all_between(coordinates: Any, axis: Any, cell: int) -> bool:
    return count_true(min(coordinates - axis[cell], axis[cell + 1] - coordinates) <= 1e-6) == 0


@inlined
def _share(coordinates: Any, axis: Any, cell: int) -> Any:
    return (coordinates - axis[cell]) * (1.0 / (axis[cell + 1] - axis[cell]))


@compiled
def bilinear_rows(rays: Any, sampler: Any, axes: Any, output: Any) -> int:
    """The kernel of `assemble_bilinear`."""
    origins, directions, ray_meshes, curvature = rays
    (east_axis, north_axis), (columns, values, row_lengths), used = axes, output, 0
    cell_x = cell_y = 0
    for row in range(len(origins)):
        ray, row_start = read_ray(origins, directions, row), used
        _follow(ray, curvature, ray_meshes[row], sampler)
        for level in range(sampler[0].first_planes[1]):
            if sampler[3][level] == 0:
                continue
            east, north, weights = _track(sampler, level)
            if not _all_between(east, east_axis, cell_x) or not _all_between(north, north_axis, cell_y):
                cell_x = min(max(interval_of(east_axis, east[LANES - 1]), 0), len(east_axis) - 2)
                cell_y = min(max(interval_of(north_axis, north[LANES - 1]), 0), len(north_axis) - 2)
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
            west_node, east_end = nodes_near(east_axis, east[0], east[LANES - 1])
            south_node, north_end = nodes_near(north_axis, north[0], north[LANES - 1])
            for y in range(south_node, north_end):
                along = weights * hat(north_axis, y, north)
                for x in range(west_node, east_end):
                    value = lane_sum(along * hat(east_axis, x, east))[0]
                    columns[used], values[used] = (level * len(north_axis) + y) * len(east_axis) + x, value
                    used += value > 0.0
        row_lengths[row] = used - row_start
    return used


@compiled
def _idw_rows(rays: Any, sampler: Any, index: Any, k: int, scratch: Any, output: Any) -> int:
    origins, directions, ray_meshes, curvature = rays
    (columns, values, row_lengths), first_planes, used = output, sampler[0].first_planes, 0
    for row in range(len(origins)):
        ray, row_start, mesh = read_ray(origins, directions, row), used, ray_meshes[row]
        lowest = first_planes[mesh]
        first_node = index.layout[lowest, FIRST_NODE]
        _follow(ray, curvature, mesh, sampler)
        for level in range(first_planes[mesh + 1] - lowest):
            plane, sample_count = np.uint64(lowest + level), sampler[3][np.uint64(level)]  # unsigned: no sign tests
            if sample_count == 0:
                continue
            first_column = index.layout[plane, FIRST_NODE] - first_node
            count = vector_entries(
                index, plane, k, _track(sampler, level), scratch[2], (columns, values, used, first_column)
            )
            if count < 0:
                work = scratch[0], scratch[1], columns[used:], values[used:]
                count = _scalar_entries(ray, curvature, index, plane, k, sampler[2][level], sample_count, work)
                for entry in range(used, used + count):
                    columns[entry] += first_column
            used += count
        row_lengths[row] = used - row_start
    return used


_scalar_entries = compiled(plane_entries.py_func)  # out of line: it is rare, and large


@compiled
def _padded_samples(stack: Any, mesh: int, plane: int, start: float, points: int, samples: Any) -> int:
    count = plane_samples(stack, mesh, plane, start, points, samples)
    for lane in range(max(count, 1), LANES):
        samples[0, lane], samples[1, lane] = samples[0, lane - 1], 0.0
    return count
