"""Inverse-distance interpolation on a node mesh."""

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.geometry.idw import idw_weights
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh, NodeMesh
from gnss_tomo_gpu.compute.sparse import Sparse
from gnss_tomo_gpu.mesh.field import Basis, exponential_weights, plane_depths
from gnss_tomo_gpu.mesh.hulls import convex_hull, inside_polygon


class NodeBasis(Basis):
    """There is no solution outside the convex hull of a plane's nodes."""

    def __init__(self, mesh: NodeMesh, neighbours: int) -> None:
        self.mesh, self.neighbours, self.level_heights = mesh, neighbours, mesh.heights
        self.depths_m = np.repeat(plane_depths(mesh.heights), np.diff(mesh.offsets))

    def between_levels(self, heights: np.ndarray, scale_height_m: np.ndarray | float) -> np.ndarray:
        return exponential_weights(self.mesh.heights, heights, scale_height_m)

    def _along_levels(self, points: np.ndarray) -> tuple[Sparse, np.ndarray]:
        columns, weights, lengths = [], [], []
        planes = self.mesh.nodes[:1] if isinstance(self.mesh, GridMesh) else self.mesh.nodes
        for first, nodes in zip(self.mesh.offsets, planes, strict=False):
            nearest, shares = idw_weights(points, nodes, min(self.neighbours, len(nodes)), backend="cpu")
            columns.append(first + nearest.ravel())
            weights.append(shares.ravel())
            lengths.append(nearest.shape[1])
        starts = np.concatenate([[0], np.cumsum(np.repeat(lengths, len(points)))])
        shape = len(starts) - 1, self.mesh.offsets[len(planes)]
        matrix = scipy.sparse.csr_matrix((np.concatenate(weights), np.concatenate(columns), starts), shape=shape)
        inside = [inside_polygon(points, convex_hull(nodes)) for nodes in planes]
        return matrix, np.tile(inside, (len(self.level_heights) // len(planes), 1))
