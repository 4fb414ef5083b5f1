"""Seed nodes in a hull, and let springs spread them evenly (Persson and Strang 2004)."""

import math

import numpy as np

from gnss_tomo_gpu.compute.cpu.geometry.convex_hull import turn
from gnss_tomo_gpu.compute.cpu.geometry.delaunay import triangulate
from gnss_tomo_gpu.compute.runtime.jit import compiled, inlined

# All in edge lengths.
CLOSEST = 0.5  # two nodes start no nearer than this
PRESSURE = 1.2  # springs are longer than the mean edge, so that the nodes spread out to fill the hull
RETRIANGULATE_AFTER = 0.1
SETTLED = 1e-3
MAX_STEPS = 100


@inlined
def _add_if_clear(nodes: np.ndarray, count: int, x: float, y: float, length: float) -> int:
    clear = True
    for other in range(count):
        clear &= (x - nodes[other, 0]) ** 2 + (y - nodes[other, 1]) ** 2 >= (CLOSEST * length) ** 2
    nodes[count, 0], nodes[count, 1] = x, y
    return count + clear


@compiled
def _depth(hull: np.ndarray, x: float, y: float) -> float:
    """How far a point is inside a hull; negative outside."""
    depth = math.inf if len(hull) > 2 else -1.0
    for corner in range(len(hull) if len(hull) > 2 else 0):
        side = math.sqrt((hull[corner, 0] - hull[corner - 1, 0]) ** 2 + (hull[corner, 1] - hull[corner - 1, 1]) ** 2)
        depth = min(depth, turn(hull, corner - 1, corner, x, y) / side)
    return depth


@compiled
def seed_nodes(hull: np.ndarray, length: float) -> tuple[np.ndarray, int]:
    """The starting nodes (n, 2), and how many of them, at the front, are fixed on the boundary."""
    corners = len(hull)
    arcs, bluntness = np.zeros(2 * corners + 1), np.empty(corners)  # arcs go round twice, to need no wrapping
    for step in range(2 * corners):
        corner, after = step % corners, (step + 1) % corners
        ax, ay = hull[corner, 0] - hull[corner - 1, 0], hull[corner, 1] - hull[corner - 1, 1]
        bx, by = hull[after, 0] - hull[corner, 0], hull[after, 1] - hull[corner, 1]
        arcs[step + 1] = arcs[step] + math.hypot(bx, by)
        bluntness[corner] = -abs(math.atan2(ax * by - ay * bx, ax * bx + ay * by))
    west, east, south, north = hull[:, 0].min(), hull[:, 0].max(), hull[:, 1].min(), hull[:, 1].max()
    rise = length * math.sqrt(0.75)
    columns, rows = int((east - west) / length) + 2, int((north - south) / rise) + 2
    nodes, count = np.empty((2 * corners + int(arcs[corners] / length) + columns * rows + 1, 2)), 0

    kept = np.zeros(corners, np.bool_)
    for corner in np.argsort(bluntness):
        before, count = count, _add_if_clear(nodes, count, hull[corner, 0], hull[corner, 1], 1.4 * length)
        kept[corner] = count > before
    for corner in range(corners):
        last = corner + 1
        while kept[corner] and not kept[last % corners]:
            last += 1
        pieces, side = round((arcs[last] - arcs[corner]) / length) * kept[corner], corner
        for piece in range(1, pieces):
            arc = arcs[corner] + (arcs[last] - arcs[corner]) * piece / pieces
            while arcs[side + 1] < arc:
                side += 1
            share, start, end = (arc - arcs[side]) / (arcs[side + 1] - arcs[side]), side % corners, (side + 1) % corners
            x, y = (
                hull[start, 0] * (1 - share) + hull[end, 0] * share,
                hull[start, 1] * (1 - share) + hull[end, 1] * share,
            )
            count = _add_if_clear(nodes, count, x, y, length)

    fixed = count
    for row in range(rows):
        for column in range(columns):
            x = 0.5 * (west + east) + (column - columns // 2 + 0.5 * ((row - rows // 2) % 2)) * length
            y = 0.5 * (south + north) + (row - rows // 2) * rise
            nodes[count, 0], nodes[count, 1] = x, y
            count += _depth(hull, x, y) > CLOSEST * length
    return nodes[:count], fixed


@compiled
def relax(nodes: np.ndarray, fixed: int, hull: np.ndarray, length: float, step: float) -> None:
    """Force displacement, in place. Edges only push; a move that would leave the hull is not made."""
    edges, travelled = np.empty((0, 2), np.int64), math.inf
    for _ in range(MAX_STEPS if fixed < len(nodes) else 0):
        if travelled > RETRIANGULATE_AFTER * length:
            edges, travelled = triangulate(nodes)[1], 0.0
        squares = 0.0
        for edge in range(len(edges)):
            a, b = edges[edge, 0], edges[edge, 1]
            squares += (nodes[a, 0] - nodes[b, 0]) ** 2 + (nodes[a, 1] - nodes[b, 1]) ** 2
        rest, moves = PRESSURE * math.sqrt(squares / len(edges)), np.zeros(nodes.shape)
        for edge in range(len(edges)):
            a, b = edges[edge, 0], edges[edge, 1]
            x, y = nodes[a, 0] - nodes[b, 0], nodes[a, 1] - nodes[b, 1]
            push = step * max(rest / math.sqrt(x * x + y * y) - 1, 0.0)
            moves[a, 0], moves[a, 1] = moves[a, 0] + push * x, moves[a, 1] + push * y
            moves[b, 0], moves[b, 1] = moves[b, 0] - push * x, moves[b, 1] - push * y
        farthest = 0.0
        for node in range(fixed, len(nodes)):
            x, y = nodes[node, 0] + moves[node, 0], nodes[node, 1] + moves[node, 1]
            if _depth(hull, x, y) > 0.5 * CLOSEST * length:
                nodes[node, 0], nodes[node, 1] = x, y
                farthest = max(farthest, math.sqrt(moves[node, 0] ** 2 + moves[node, 1] ** 2))
        travelled += farthest
        if farthest < SETTLED * length:
            break
