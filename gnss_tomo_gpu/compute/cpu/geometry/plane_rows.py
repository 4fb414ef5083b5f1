"""Rows of the design matrix, a plane at a time: by IDW on any nodes, and bilinear.

A ray has at most eight samples on a plane. They fill the lanes of one vector, on which the shared maths runs.
"""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.geometry.tracks import LANES, Output, places_at
from gnss_tomo_gpu.compute.cpu.geometry.vector_idw import vector_entries
from gnss_tomo_gpu.compute.cpu.simd import Lanes, aligned_array, count_true, lane_sum, load, store
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Rays
from gnss_tomo_gpu.compute.runtime.jit import compiled, inlined
from gnss_tomo_gpu.compute.shared.bilinear import hat, nodes_near
from gnss_tomo_gpu.compute.shared.neighbours import FIRST_NODE, CellIndex
from gnss_tomo_gpu.compute.shared.rays import Ray, read_ray
from gnss_tomo_gpu.compute.shared.rows import MeshStack, plane_entries, plane_samples
from gnss_tomo_gpu.compute.shared.voxels import interval_of


class Sampler(NamedTuple):
    """With one thread's arrays, which have a row for each level."""

    stack: MeshStack
    points: int  # in a layer
    samples: np.ndarray  # (2, LANES): heights and weights
    counts: np.ndarray
    made_for: np.ndarray  # (2,): the ray's start, as far as that matters, and its mesh
    tracks: np.ndarray  # (3, LANES): east, north and weight

    @classmethod
    def of(cls, stack: MeshStack, planes: int, points: int) -> "Sampler":
        samples, tracks = aligned_array((planes, 2, LANES), float), aligned_array((planes, 3, LANES), float)
        return cls(stack, points, samples, np.empty(planes, np.int64), np.full((planes, 2), np.nan), tracks)


@inlined
def _follow(ray: Ray, curvature: float, mesh: int, sampler: Sampler) -> None:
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
        east, north, stretch = places_at(ray, load(samples, 2 * level * LANES, LANES), curvature)
        store(tracks, 3 * level * LANES, east)
        store(tracks, (3 * level + 1) * LANES, north)
        store(tracks, (3 * level + 2) * LANES, load(samples, (2 * level + 1) * LANES, LANES) * stretch)


@inlined
def _track(sampler: Sampler, level: int) -> tuple[Lanes, Lanes, Lanes]:
    tracks, first = sampler.tracks, 3 * level * LANES
    return load(tracks, first, LANES), load(tracks, first + LANES, LANES), load(tracks, first + 2 * LANES, LANES)


@inlined
def _all_between(coordinates: Lanes, axis: np.ndarray, cell: int) -> bool:
    return count_true(min(coordinates - axis[cell], axis[cell + 1] - coordinates) <= 1e-6) == 0


@inlined
def _share(coordinates: Lanes, axis: np.ndarray, cell: int) -> Lanes:
    return (coordinates - axis[cell]) * (1.0 / (axis[cell + 1] - axis[cell]))


@compiled
def bilinear_rows(rays: Rays, sampler: Sampler, axes: Arrays, output: Output) -> int:
    """On one grid. Returns the number of entries."""
    origins, directions, ray_meshes, curvature = rays
    (east_axis, north_axis), (columns, values, row_lengths), used = axes, output, 0
    cell_x = cell_y = 0
    for row in range(len(origins)):
        ray, row_start = read_ray(origins, directions, row), used
        _follow(ray, curvature, ray_meshes[row], sampler)
        for level in range(sampler.stack.first_planes[1]):
            if sampler.counts[level] == 0:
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
def idw_rows(
    rays: Rays,
    sampler: Sampler,
    index: CellIndex,
    k: int,
    scratch: tuple[np.ndarray, np.ndarray, Arrays],
    output: Output,
) -> int:
    """Returns the number of entries."""
    origins, directions, ray_meshes, curvature = rays
    (columns, values, row_lengths), first_planes, used = output, sampler.stack.first_planes, 0
    for row in range(len(origins)):
        ray, row_start, mesh = read_ray(origins, directions, row), used, ray_meshes[row]
        lowest = first_planes[mesh]
        first_node = index.layout[lowest, FIRST_NODE]
        _follow(ray, curvature, mesh, sampler)
        for level in range(first_planes[mesh + 1] - lowest):
            plane, sample_count = np.uint64(lowest + level), sampler.counts[np.uint64(level)]  # unsigned: no sign tests
            if sample_count == 0:
                continue
            first_column = index.layout[plane, FIRST_NODE] - first_node
            count = vector_entries(
                index, plane, k, _track(sampler, level), scratch[2], (columns, values, used, first_column)
            )
            if count < 0:
                work = scratch[0], scratch[1], columns[used:], values[used:]
                count = _scalar_entries(ray, curvature, index, plane, k, sampler.samples[level], sample_count, work)
                for entry in range(used, used + count):
                    columns[entry] += first_column
            used += count
        row_lengths[row] = used - row_start
    return used


_scalar_entries = compiled(plane_entries.py_func)  # out of line: it is rare, and large


@compiled
def _padded_samples(stack: MeshStack, mesh: int, plane: int, start: float, points: int, samples: np.ndarray) -> int:
    count = plane_samples(stack, mesh, plane, start, points, samples)
    for lane in range(max(count, 1), LANES):
        samples[0, lane], samples[1, lane] = samples[0, lane - 1], 0.0
    return count
