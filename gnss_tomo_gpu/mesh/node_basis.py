"""Inverse-distance interpolation on a node mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.idw import idw_weights
from gnss_tomo_gpu.compute.node_mesh import NodeMesh
from gnss_tomo_gpu.mesh.field import Basis, exponential_weights


class NodeBasis(Basis):
    """``outlines`` holds a convex polygon (n, 2), anticlockwise, for each plane. Outside it there is no solution."""

    def __init__(self, mesh: NodeMesh, neighbours: int, outlines: Sequence[np.ndarray]) -> None:
        self.mesh, self.neighbours, self.outlines, self.level_heights = mesh, neighbours, outlines, mesh.heights
        self.depths_m = np.repeat(np.gradient(np.pad(mesh.heights, 1, "edge"))[1:-1], np.diff(mesh.offsets))

    @classmethod
    def on_grid(cls, heights: np.ndarray, nodes: np.ndarray, neighbours: int) -> "NodeBasis":
        """The same nodes on every plane, within their bounding box."""
        (west, south), (east, north) = nodes.min(axis=0), nodes.max(axis=0)
        outline = np.array([[west, south], [east, south], [east, north], [west, north]])
        return cls(NodeMesh(heights, [nodes] * len(heights)), neighbours, [outline] * len(heights))

    def between_levels(self, heights: np.ndarray, scale_height_m: float) -> np.ndarray:
        return exponential_weights(self.mesh.heights, heights, scale_height_m)

    def _along_levels(self, points: np.ndarray) -> tuple[Any, np.ndarray]:
        columns, weights, lengths = [], [], []
        for first, nodes in zip(self.mesh.offsets, self.mesh.nodes, strict=False):
            nearest, shares = idw_weights(points, nodes, min(self.neighbours, len(nodes)), backend="cpu")
            columns.append(first + nearest.ravel())
            weights.append(shares.ravel())
            lengths.append(nearest.shape[1])
        starts = np.concatenate([[0], np.cumsum(np.repeat(lengths, len(points)))])
        shape = len(starts) - 1, self.mesh.size
        matrix = scipy.sparse.csr_matrix((np.concatenate(weights), np.concatenate(columns), starts), shape=shape)
        return matrix, np.array([inside_polygon(points, outline) for outline in self.outlines])


def inside_polygon(points: np.ndarray, polygon: np.ndarray, tolerance: float = 1e-3) -> np.ndarray:
    """Which (p, 2) points lie in a convex, anticlockwise polygon, or within ``tolerance`` of it."""
    edges = np.roll(polygon, -1, axis=0) - polygon
    inward = edges[:, ::-1] * [-1, 1]
    return (points @ inward.T - (polygon * inward).sum(axis=1) >= -tolerance * np.hypot(*edges.T)).all(axis=1)
