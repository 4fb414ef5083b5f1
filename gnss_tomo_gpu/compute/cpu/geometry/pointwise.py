"""Ray–plane intersection and IDW weights on the CPU."""

import math

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, packed
from gnss_tomo_gpu.compute.runtime.backend import Subsets
from gnss_tomo_gpu.compute.runtime.jit import compiled
from gnss_tomo_gpu.compute.runtime.threads import parallel_map, spans
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex, find_nearest, find_within, weights_from_squares
from gnss_tomo_gpu.compute.shared.rays import read_ray, write_crossing

_STEPS_A_RADIUS = 3.0


def intersect(
    origins: np.ndarray, directions: np.ndarray, heights: np.ndarray, curvature: float, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Points (m, p, 3) and distances (m, p)."""
    points = np.empty((len(origins), len(heights), 3), dtype)
    distances = np.empty(points.shape[:2], dtype)
    parallel_map(
        lambda rays: _intersect(origins[rays], directions[rays], heights, curvature, points[rays], distances[rays]),
        spans(len(origins), smallest=2048),
    )
    return points, distances


@compiled
def _intersect(
    origins: Array, directions: Array, heights: Array, curvature: float, points: Array, distances: Array
) -> None:
    for row in range(len(origins)):
        ray = read_ray(origins, directions, row)
        for plane in range(len(heights)):
            write_crossing(ray, heights[plane], curvature, points, distances, (row, plane))


def idw(
    points: np.ndarray, index: CellIndex, k: int, power: float, dtype: np.dtype, among: Subsets
) -> tuple[np.ndarray, np.ndarray]:
    """Node numbers and weights, (m, k) each."""
    numbers, weights = np.empty((len(points), k), np.int32), np.empty((len(points), k))
    masks, subsets = packed(among.masks, bool), packed(among.of_points, np.int32)
    parallel_map(
        lambda rows: _idw(points[rows], index, power, masks, subsets[rows], numbers[rows], weights[rows]),
        spans(len(points), smallest=2048),
    )
    return numbers, weights.astype(dtype, copy=False)


@compiled
def _idw(
    points: Array, index: CellIndex, power: float, masks: Array, subsets: Array, numbers: Array, weights: Array
) -> None:
    k, last_radius = numbers.shape[1], math.inf
    for row in range(len(points)):
        east, north, allowed, last = points[row, 0], points[row, 1], masks[subsets[row]], max(row - 1, 0)
        step = math.sqrt((east - points[last, 0]) ** 2 + (north - points[last, 1]) ** 2)
        if subsets[row] == subsets[last] and _STEPS_A_RADIUS * step < last_radius < math.inf:  # as on a fine grid
            find_within(index, last_radius + step, east, north, k, weights[row], numbers[row], allowed)
        else:
            find_nearest(index, 0, east, north, k, weights[row], numbers[row], allowed)
        last_radius = math.sqrt(weights[row, k - 1])
        weights_from_squares(weights[row], k, power)
