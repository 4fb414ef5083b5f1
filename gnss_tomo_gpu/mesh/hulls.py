"""Convex hulls and the rectangles round them."""

from typing import Any

import numpy as np

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import packed
from gnss_tomo_gpu.compute.jit import compiled, inlined
from gnss_tomo_gpu.errors import InputError


def convex_hull(points: Any) -> np.ndarray:
    """The corners (h, 2) of the convex hull of (n, 2) points, anticlockwise, by Andrew's form of the Graham scan.

    Points on an edge are not corners. Collinear points give two corners, and coincident points one.
    """
    points = packed(checks.coordinates("points", points, 2))
    if not len(points):
        raise InputError("a hull needs at least one point")
    outer = _outer_points(points)
    return _chain(outer[np.lexsort(outer.T[::-1])])


def minimum_rectangle(points: Any) -> np.ndarray:
    """The corners (4, 2), anticlockwise, of the rectangle of least area round (n, 2) points.

    One of its sides lies along an edge of the hull (Freeman and Shapira 1975).
    """
    hull = convex_hull(points)
    if len(hull) == 1:
        return np.repeat(hull, 4, axis=0)
    corners = (hull - hull[0]) @ [1, 1j]
    headings = np.exp(1j * np.angle(np.roll(corners, -1) - corners))
    turned = corners / headings[:, None]
    (left, right), (bottom, top) = ((part.min(axis=1), part.max(axis=1)) for part in (turned.real, turned.imag))
    best = np.argmin((right - left) * (top - bottom))
    box = (np.array([left, right, right, left]) + 1j * np.array([bottom, bottom, top, top]))[:, best] * headings[best]
    return hull[0] + np.column_stack([box.real, box.imag])


def box_nodes(points: Any, interval: float) -> np.ndarray:
    """Even nodes (n, 2) over the least-area rectangle round some points (Ding et al. 2020, eqs. 3–4).

    Each side has ``round(side / interval)`` segments, and at least one. A side under a hundredth of the interval
    has none, so that collinear points give one row of nodes.
    """
    interval, corners = checks.number("interval", interval), minimum_rectangle(points)
    sides = corners[1] - corners[0], corners[3] - corners[0]
    segments = [np.hypot(*side) / interval for side in sides]
    if (segments[0] + 1) * (segments[1] + 1) > 1e7:
        raise InputError(f"an interval of {interval:g} gives over ten million nodes")
    along, across = (np.linspace(0, 1, max(1, round(count)) + 1) if count > 0.01 else [0.5] for count in segments)
    return (corners[0] + np.outer(across, sides[1])[:, None] + np.outer(along, sides[0])).reshape(-1, 2)


def inside_polygon(points: np.ndarray, polygon: np.ndarray, tolerance: float = 0.1) -> np.ndarray:
    """Which (p, 2) points lie in a convex, anticlockwise polygon, or within ``tolerance`` of it."""
    edges = np.roll(polygon, -1, axis=0) - polygon
    inward = edges[:, ::-1] * [-1, 1]
    within = (points @ inward.T - (polygon * inward).sum(axis=1) >= -tolerance * np.hypot(*edges.T)).all(axis=1)
    # The box closes a polygon that has shrunk to a line or a point.
    return within & ((points >= polygon.min(axis=0) - tolerance) & (points <= polygon.max(axis=0) + tolerance)).all(
        axis=1
    )


@inlined
def turn(points: Any, start: int, end: int, x: float, y: float) -> float:
    """Twice the area of the triangle from one point to another to (x, y): positive if it turns left."""
    east, north = points[start, 0], points[start, 1]
    return (points[end, 0] - east) * (y - north) - (points[end, 1] - north) * (x - east)


@compiled
def _outer_points(points: Any) -> Any:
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
def _chain(points: Any) -> Any:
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
