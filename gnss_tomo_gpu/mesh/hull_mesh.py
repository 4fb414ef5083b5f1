"""Near-even nodes inside the convex hull of some points (Ding et al. 2018, after Persson and Strang 2004)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.cpu.geometry.delaunay import triangulate
from gnss_tomo_gpu.compute.cpu.geometry.springs import relax, seed_nodes
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.mesh.hulls import convex_hull


class HullMesh(NamedTuple):
    """The mesh of one plane."""

    nodes: np.ndarray  # (n, 2)
    triangles: np.ndarray  # (t, 3); none if the points are collinear
    edges: np.ndarray  # (e, 2)
    hull: np.ndarray  # (h, 2), anticlockwise
    edge_length: float  # the target


def hull_mesh(
    points: ArrayLike, edge_length: float | None = None, *, edge_ratio: float = 0.68, step: float = 0.2
) -> HullMesh:
    """Mesh the convex hull of (n, 2) points.

    The target ``edge_length`` is by default ``edge_ratio`` times the mean edge of the hull. Nodes are fixed along
    the boundary, starting with its sharpest corners. Those inside start on a lattice, and move by ``step`` times
    the forces of the Delaunay edges until they settle. Collinear and coincident points give a mesh too.
    """
    hull, step = convex_hull(points), checks.number("step", step, below=0.5)
    if edge_length is None:
        edge_length = checks.number("edge_ratio", edge_ratio) * mean_edge(hull) or 1.0
    edge_length = checks.number("edge_length", edge_length)
    if np.ptp(hull, axis=0).max() > 1000 * edge_length:
        raise InputError(f"the hull is over 1000 edges of {edge_length:g} across")
    nodes, fixed = seed_nodes(hull, edge_length)
    relax(nodes, fixed, hull, edge_length, step)
    triangles, edges = triangulate(nodes)
    return HullMesh(nodes, triangles, edges, hull, edge_length)


def mean_edge(hull: np.ndarray) -> float:
    """Of a polygon (h, 2)."""
    return float(np.hypot(*(hull - np.concatenate([hull[1:], hull[:1]])).T).mean())
