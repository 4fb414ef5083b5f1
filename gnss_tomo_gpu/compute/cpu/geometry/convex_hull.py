"""The loops of a convex hull."""

import numpy as np

from gnss_tomo_gpu.compute.runtime.jit import compiled, inlined


@inlined
def turn(points: np.ndarray, start: int, end: int, x: float, y: float) -> float:
    """Twice the area of the triangle from one point to another to (x, y): positive if it turns left."""
    east, north = points[start, 0], points[start, 1]
    return (points[end, 0] - east) * (y - north) - (points[end, 1] - north) * (x - east)


@compiled
def outer_points(points: np.ndarray) -> np.ndarray:
    """Leave out what lies strictly inside the four diagonal extremes, so that few points need sorting."""
    extremes, best = np.zeros(4, np.int64), np.full(4, -np.inf)
    for point in range(len(points)):
        x, y = points[point, 0], points[point, 1]
        for corner, reach in enumerate((x + y, y - x, -x - y, x - y)):
            if reach > best[corner]:
                extremes[corner], best[corner] = point, reach
    outer, count = np.empty(points.shape), 0
    for point in range(len(points)):
        x, y, inside = points[point, 0], points[point, 1], True
        for corner in range(4):
            inside &= turn(points, extremes[corner - 1], extremes[corner], x, y) > 0
        outer[count, 0], outer[count, 1] = x, y
        count += not inside
    return outer[:count]


@compiled
def chain(points: np.ndarray) -> np.ndarray:
    """The lower hull from left to right, then the upper hull back."""
    count = len(points)
    hull, size, floor = np.empty((2 * count, 2)), 0, 1
    for step in range(2 * count - 1):
        point = min(step, 2 * count - 2 - step)
        x, y = points[point, 0], points[point, 1]
        if step == count:
            floor = size
        while size > floor and turn(hull, size - 2, size - 1, x, y) <= 0:
            size -= 1
        if size == 0 or x != hull[size - 1, 0] or y != hull[size - 1, 1]:
            hull[size, 0], hull[size, 1] = x, y
            size += 1
    return hull[: max(size - 1, 1)]
