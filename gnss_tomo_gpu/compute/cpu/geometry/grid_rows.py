"""IDW rows where all planes share one grid.

A point of the quadrature then has the same neighbours on the planes above and below it, and mostly those of the point
before. So a ray carries its neighbours up with it, and needs a search only where it starts.
"""

import math
from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.cpu.geometry.grid_neighbours import Grid, Stencils, searched, walk
from gnss_tomo_gpu.compute.cpu.geometry.tracks import LANES, Output, places_at
from gnss_tomo_gpu.compute.cpu.simd import (
    Lanes,
    as_vector,
    borrowed,
    count_true,
    filled,
    first_true,
    lane_sum,
    load,
    multiply_add,
    store,
    where,
)
from gnss_tomo_gpu.compute.runtime.backend import Rays
from gnss_tomo_gpu.compute.runtime.jit import compiled, helper, routine
from gnss_tomo_gpu.compute.shared.rays import Ray, read_ray
from gnss_tomo_gpu.compute.shared.rows import MeshStack, add_entry, layer_point, plane_weight


class Track(NamedTuple):
    """One ray's points, rising. A plane owns those from its own height to just below the next plane's."""

    each: int  # points that a plane owns; the top owns one or none
    heights: np.ndarray
    below: np.ndarray  # weights on the owner, in metres of height
    above: np.ndarray  # and on the next plane
    east: np.ndarray
    north: np.ndarray
    stretches: np.ndarray  # path length per metre of height
    made_for: np.ndarray  # (planes, 2): the mesh and the ray's start, as far as that matters to a plane

    @classmethod
    def empty(cls, planes: int, points: int) -> "Track":
        each = max(points - 1, 1)
        heights, below, above, east, north, stretches = np.zeros((6, planes * each + LANES))
        return cls(each, heights, below, above, east, north, stretches, np.full((planes, 2), np.nan))


class Dropped(NamedTuple):
    """The nodes that are no longer among a ray's nearest, with what they had gathered on two planes."""

    numbers: np.ndarray
    below: np.ndarray
    above: np.ndarray

    @classmethod
    def empty(cls, track: Track, k: int) -> "Dropped":
        most = k * len(track.heights)
        return cls(np.empty(most, np.int32), np.empty(most), np.empty(most))


class Scratch(NamedTuple):
    """Of one thread."""

    grid: Grid
    track: Track
    stencils: Stencils
    dropped: Dropped

    @classmethod
    def of(cls, grid: Grid, planes: int, points: int) -> "Scratch":
        track = Track.empty(planes, points)
        return cls(grid, track, Stencils.empty(grid, len(track.heights)), Dropped.empty(track, len(grid.numbers)))


@compiled
def grid_rows(rays: Rays, stack: MeshStack, points: int, scratch: Scratch, output: Output) -> int:
    """Returns the number of entries. The output needs room for a vector more."""
    rays, scratch, output = borrowed((rays, scratch, output))
    grid, track = scratch.grid, scratch.track
    at_origin, last_origin, first_level, used = searched(grid, 0.0, 0.0), (math.nan, 0.0, 0.0, 0), 0, 0
    for row in range(len(rays.origins)):
        ray, mesh = read_ray(rays.origins, rays.directions, row), rays.epochs[row]
        if (ray[0], ray[1], ray[2], mesh) != last_origin:
            last_origin, at_origin = (ray[0], ray[1], ray[2], mesh), searched(grid, ray[0], ray[1])
            first_level = _lay_points(stack, mesh, ray[2], points, track)
        top, row_start = stack.first_planes[mesh + 1] - stack.first_planes[mesh] - 1, used
        if first_level < top:
            first, end = first_level * track.each, top * track.each + (points > 1)
            _follow(ray, rays.curvature, first, end, track)
            walk(grid, at_origin, track.east, track.north, range(np.uint64(first), np.uint64(end)), scratch.stencils)
            used = _write_row(scratch, range(first_level, top + 1), end, output, used)
        output.row_lengths[row] = used - row_start
    return used


@routine
def _lay_points(stack: MeshStack, mesh: int, start: float, points: int, track: Track) -> int:
    """Fill in the heights and weights for rays that start at a height. Returns the level at or below that."""
    lowest, top, first_level = stack.first_planes[mesh], stack.first_planes[mesh + 1] - 1, 0
    for level, plane in enumerate(range(lowest, top + 1)):
        own, first = stack.heights[plane], level * track.each
        if own <= start:
            first_level = level
        start_below = max(start, stack.heights[max(plane - 1, lowest)])
        if track.made_for[level, 0] == mesh and track.made_for[level, 1] == start_below:
            continue
        track.made_for[level, 0], track.made_for[level, 1] = mesh, start_below
        track.heights[first], track.below[first], track.above[first] = own, 0.0, 0.0
        for point in range(track.each if plane < top else 0):
            height, depth = layer_point(max(start, own), stack.heights[plane + 1], point, points)
            track.heights[first + point] = height
            track.below[first + point] = depth * plane_weight(stack, mesh, plane, plane, height)
            track.above[first + point] = depth * plane_weight(stack, mesh, plane, plane + 1, height)
        if points > 1 and start_below < own:  # the point on the plane also ends the layer below
            track.below[first] += layer_point(start_below, own, points - 1, points)[1]
    return first_level


@helper
def _follow(ray: Ray, curvature: float, first: int, end: int, track: Track) -> None:
    for point in range(first, end, LANES):
        east, north, stretch = places_at(ray, load(track.heights, point, LANES), curvature)
        store(track.east, point, east)
        store(track.north, point, north)
        store(track.stretches, point, stretch)


@helper
def _write_row(scratch: Scratch, levels: range, end: int, output: Output, used: int) -> int:
    """Each lane adds up its node's weights on the two planes of a layer. Returns where the row ends."""
    grid, track, stencils, dropped = scratch
    lanes, per_plane = len(grid.lanes), (len(grid.east) - 2) * (len(grid.north) - 2)
    numbers = load(stencils.numbers, levels.start * track.each * lanes, grid.lanes)
    zero = above = filled(numbers, 0.0)
    dropped_below = count = 0
    for level in levels:
        below, above, dropped_before = above, zero, count
        last = min((level + 1) * track.each, end) - 1
        for point in range(np.uint64(level * track.each), np.uint64(last + 1)):
            before, numbers = numbers, load(stencils.numbers, point * lanes, grid.lanes)
            while count_true(before == numbers) < lanes:
                lane = first_true(before != numbers)
                at = np.uint64(count)
                dropped.numbers[at], dropped.below[at], dropped.above[at] = before[lane], below[lane], above[lane]
                is_lane, count = as_vector(grid.lanes) == lane, count + 1
                before, below, above = (
                    where(is_lane, numbers, before),
                    where(is_lane, zero, below),
                    where(is_lane, zero, above),
                )
            weights = load(stencils.weights, point * lanes, grid.lanes)
            shares = weights * (track.stretches[point] / lane_sum(weights)[0])
            below = multiply_add(shares, track.below[point], below)
            above = multiply_add(shares, track.above[point], above)

        columns, values, first_column = output.columns[used:], output.values[used:], level * per_plane
        length = _write_nearest(scratch, last, below, first_column, columns, values)
        for entry in range(np.uint64(dropped_below), np.uint64(count)):
            value = dropped.above[entry] if entry < np.uint64(dropped_before) else dropped.below[entry]
            if value > 0.0:
                length = add_entry(first_column + dropped.numbers[entry], value, columns, values, length)
        used, dropped_below = used + length, dropped_before
    return used


@helper
def _write_nearest(
    scratch: Scratch, point: int, sums: Lanes, first_column: int, columns: np.ndarray, values: np.ndarray
) -> int:
    """Those of a point that have a value, sorted. Returns their number."""
    numbers, ranks = scratch.stencils.numbers[np.uint64(point)], scratch.stencils.ranks[np.uint64(point)]
    k = len(scratch.grid.numbers)
    for lane in range(len(scratch.grid.lanes)):
        rank = np.uint64(np.int64(ranks[lane]))
        columns[rank], values[rank] = first_column + np.int64(numbers[lane]), sums[lane]
    if count_true(sums > 0.0) == k:
        return k
    length = 0  # as above a station that stands on a node
    for at in range(k):
        columns[length], values[length] = columns[at], values[at]
        length += values[at] > 0.0
    return length
