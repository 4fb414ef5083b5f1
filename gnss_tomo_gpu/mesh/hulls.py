"""Convex hulls and the rectangles round them."""

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import packed
from gnss_tomo_gpu.compute.cpu.geometry.convex_hull import chain, outer_points
from gnss_tomo_gpu.errors import InputError


def convex_hull(points: ArrayLike) -> np.ndarray:
    """The corners (h, 2) of the convex hull of (n, 2) points, anticlockwise, by Andrew's form of the Graham scan.

    Points on an edge are not corners. Collinear points give two corners, and coincident points one.
    """
    points = packed(checks.coordinates("points", points, 2))
    if not len(points):
        raise InputError("a hull needs at least one point")
    outer = outer_points(points)
    return chain(outer[np.lexsort(outer.T[::-1])])


def minimum_rectangle(points: ArrayLike) -> np.ndarray:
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


def box_nodes(points: ArrayLike, interval: float) -> np.ndarray:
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
