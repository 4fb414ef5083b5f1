"""A compiled Delaunay triangulation. For the few dozen nodes of a plane, starting Qhull costs more than this does."""

import math

import numpy as np

from gnss_tomo_gpu.compute.runtime.jit import compiled, inlined


@compiled
def triangulate(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangles (t, 3) and edges (e, 2) of distinct (n, 2) nodes, by the insertion of Bowyer (1981) and Watson (1981).

    The flat slivers between nodes on a straight boundary are left out.
    """
    count = len(nodes)
    points = _framed(nodes)
    # Nodes go in from west to east. A triangle whose circle lies wholly to the west is final, and is not tested again.
    triangles, circles = np.empty((2 * count + 8, 3), np.int64), np.empty((2 * count + 8, 3))
    rim = np.empty((3 * len(triangles), 2), np.int64)
    _set_triangle(points, triangles, circles, 0, count, count + 1, count + 2)
    final, total = 0, 1
    for node in np.argsort(points[:count, 0]):
        sides, slot = 0, final
        while slot < total:
            east, north = points[node, 0] - circles[slot, 0], points[node, 1] - circles[slot, 1]
            if east * east + north * north < circles[slot, 2]:
                for corner in range(3):
                    sides = _toggle_side(rim, sides, triangles[slot, corner - 1], triangles[slot, corner])
                total -= 1
                _swap(triangles, circles, slot, total)
                continue
            if east > 0 and east * east > circles[slot, 2]:
                _swap(triangles, circles, slot, final)
                final += 1
            slot += 1
        if total + sides > len(triangles):
            raise ValueError("the nodes are too close together to triangulate")
        for side in range(sides):
            _set_triangle(points, triangles, circles, total, rim[side, 0], rim[side, 1], node)
            total += 1

    kept = edge_count = 0
    for slot in range(total):
        for corner in range(3):  # each edge is in two triangles, once in each direction
            if triangles[slot, corner - 1] < triangles[slot, corner] < count:
                rim[edge_count, 0], rim[edge_count, 1] = triangles[slot, corner - 1], triangles[slot, corner]
                edge_count += 1
        if max(triangles[slot, 0], triangles[slot, 1], triangles[slot, 2]) < count:
            _swap(triangles, circles, slot, kept)
            kept += 1
    return triangles[:kept], rim[:edge_count]


@compiled
def _framed(nodes: np.ndarray) -> np.ndarray:
    """The nodes in units of their spread, nudged so that no four share a circle, then a triangle round them."""
    count, spread = len(nodes), 1e-300
    for node in range(count):
        spread = max(spread, abs(nodes[node, 0] - nodes[0, 0]), abs(nodes[node, 1] - nodes[0, 1]))
    points = np.empty((count + 3, 2))
    for node in range(count):
        for axis in range(2):
            nudge = 1e-8 * ((node * node * (0.6180339887 + 0.1365 * axis)) % 1.0)
            points[node, axis] = (nodes[node, axis] - nodes[0, axis]) / spread + nudge
    for corner in range(3):
        points[count + corner, 0] = 30 * math.cos(0.1 + corner * 2 * math.pi / 3)
        points[count + corner, 1] = 30 * math.sin(0.1 + corner * 2 * math.pi / 3)
    return points


@inlined
def _set_triangle(
    points: np.ndarray, triangles: np.ndarray, circles: np.ndarray, slot: int, a: int, b: int, c: int
) -> None:
    """Store a triangle with the centre and squared radius of its circle."""
    ax, ay = points[a, 0] - points[c, 0], points[a, 1] - points[c, 1]
    bx, by = points[b, 0] - points[c, 0], points[b, 1] - points[c, 1]
    a2, b2, scale = ax * ax + ay * ay, bx * bx + by * by, 0.5 / (ax * by - ay * bx)
    x, y = (a2 * by - b2 * ay) * scale, (b2 * ax - a2 * bx) * scale
    triangles[slot, 0], triangles[slot, 1], triangles[slot, 2] = a, b, c
    circles[slot, 0], circles[slot, 1], circles[slot, 2] = points[c, 0] + x, points[c, 1] + y, x * x + y * y


@inlined
def _swap(triangles: np.ndarray, circles: np.ndarray, one: int, other: int) -> None:
    for part in range(3):
        triangles[one, part], triangles[other, part] = triangles[other, part], triangles[one, part]
        circles[one, part], circles[other, part] = circles[other, part], circles[one, part]


@inlined
def _toggle_side(rim: np.ndarray, sides: int, start: int, end: int) -> int:
    """Add a side to the rim of the cavity, or cancel it against its twin."""
    twin = 0
    while twin < sides and not (rim[twin, 0] == end and rim[twin, 1] == start):
        twin += 1
    rim[twin, 0], rim[twin, 1] = (start, end) if twin == sides else (rim[sides - 1, 0], rim[sides - 1, 1])
    return sides + 1 if twin == sides else sides - 1
