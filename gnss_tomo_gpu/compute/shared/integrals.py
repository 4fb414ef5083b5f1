"""The integral of a gridded field along one ray, which needs no matrix."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import DTypeLike

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.runtime.jit import inlined
from gnss_tomo_gpu.compute.shared.rays import Ray, climb, read_ray
from gnss_tomo_gpu.compute.shared.voxels import interval_of

INTEGRAL, SIGMA, IS_CONTINUED = range(3)
"""The rows of what is found."""
TRACK_LEVELS = 20
_ROUNDING = 1e-6  # of a cell
_LEAST_DEPTH_M = 1.0  # below the lowest level, for a ray to count as continued

Frame = tuple[float, float, float, float, float]  # the column and row of a foot, and its `GridRays.metrics`


class Volume(NamedTuple):
    """On even latitudes and longitudes. It is linear along each axis, and its edges are continued outwards."""

    heights: Array  # (levels,)
    values: Array  # (rows, columns, levels) in float32
    sigmas: Array  # the same, of the vertical integral above each point

    def on(self, put: Callable[[Array, DTypeLike], Array]) -> "Volume":
        """Where a back end's ``put`` takes arrays."""
        return Volume(put(self.heights, np.float64), put(self.values, np.float32), put(self.sigmas, np.float32))


class GridRays(NamedTuple):
    """Rising rays, over a `Volume`."""

    origins: Array  # (m, 3): column, row and height
    directions: Array  # (m, 3): east, north and up
    metrics: Array  # (m, 3): columns and rows in a metre there, and the meridians' convergence: tan(latitude) / radius
    curvature: float


@inlined
def _on_the_grid(ray: Ray, frame: Frame, height: float, curvature: float) -> tuple[float, float, float, float]:
    """As `climb`, but with a column and a row. It follows the great circle to second order."""
    first_column, first_row, columns_a_metre, rows_a_metre, convergence = frame
    east, north, distance, stretch = climb(ray, height, curvature)
    column = first_column + columns_a_metre * east * (1.0 + convergence * north)
    return column, first_row + rows_a_metre * (north - 0.5 * convergence * east * east), distance, stretch


@inlined
def _on_a_level(values: Array, column: float, row: float, level: int) -> float:
    column, row = min(max(column, 0.0), values.shape[1] - 1.0), min(max(row, 0.0), values.shape[0] - 1.0)
    west, south = min(int(column), values.shape[1] - 2), min(int(row), values.shape[0] - 2)
    eastward, northward = column - west, row - south
    w, e, s, n, up = uint64(west), uint64(west + 1), uint64(south), uint64(south + 1), uint64(level)  # never wrapped
    lower = (1.0 - eastward) * values[s, w, up] + eastward * values[s, e, up]
    upper = (1.0 - eastward) * values[n, w, up] + eastward * values[n, e, up]
    return lower + northward * (upper - lower)


@inlined
def _at_a_height(values: Array, column: float, row: float, heights: Array, height: float) -> float:
    level = min(max(interval_of(heights, height), 0), len(heights) - 2)
    share = max((height - heights[level]) / (heights[level + 1] - heights[level]), 0.0)
    return (1.0 - share) * _on_a_level(values, column, row, level) + share * _on_a_level(values, column, row, level + 1)


@inlined
def write_integral(rays: GridRays, number: int, volume: Volume, track: Array, found: Array) -> None:
    """By trapezoids from level to level, up to the top. Its sigma is from the column at its centre of mass.

    ``track`` is scratch of (3, `TRACK_LEVELS`).
    """
    heights, values = volume.heights, volume.values
    column, row, foot, east, north, up = read_ray(rays.origins, rays.directions, number)
    ray = 0.0, 0.0, foot, east, north, up
    frame = column, row, rays.metrics[number, 0], rays.metrics[number, 1], rays.metrics[number, 2]
    last_height, last_distance, last_value = foot, 0.0, _at_a_height(values, column, row, heights, foot)
    integral = moment = 0.0
    for first in range(interval_of(heights, foot) + 1, len(heights), TRACK_LEVELS):
        count = min(TRACK_LEVELS, len(heights) - first)
        for step in range(count):  # a loop of its own, which becomes vectors
            place = _on_the_grid(ray, frame, heights[uint64(first + step)], rays.curvature)
            track[0, step], track[1, step], track[2, step] = place[0], place[1], place[2]
        for step in range(count):
            column, row, distance, height = track[0, step], track[1, step], track[2, step], heights[first + step]
            value = _on_a_level(values, column, row, first + step)
            part = 0.5 * (last_value + value) * (distance - last_distance)
            integral += part
            moment += part * (0.5 * (last_height + height) - foot)
            last_height, last_distance, last_value = height, distance, value

    beyond = max(max(-column, column - (values.shape[1] - 1)), max(-row, row - (values.shape[0] - 1)))
    found[IS_CONTINUED, number] = 1.0 if beyond > _ROUNDING or foot < heights[0] - _LEAST_DEPTH_M else 0.0
    centre = foot + (moment / integral if integral > 0.0 else 0.0)
    column, row, _, stretch = _on_the_grid(ray, frame, centre, rays.curvature)
    sigma = stretch * _at_a_height(volume.sigmas, column, row, heights, foot)
    found[INTEGRAL, number], found[SIGMA, number] = integral, math.nan if math.isnan(integral) else sigma
