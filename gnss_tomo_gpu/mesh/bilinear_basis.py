"""Bilinear interpolation on a grid of nodes."""

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.compute.sparse import Sparse
from gnss_tomo_gpu.mesh.field import Basis, exponential_weights


class BilinearBasis(Basis):
    """Unlike inverse-distance weights, it reproduces a gradient."""

    def __init__(self, mesh: GridMesh) -> None:
        self.mesh, self.level_heights = mesh, mesh.heights
        self.shape = len(mesh.heights), len(mesh.axes[1]), len(mesh.axes[0])

    def between_levels(self, heights: np.ndarray, scale_height_m: np.ndarray | float) -> np.ndarray:
        return exponential_weights(self.mesh.heights, heights, scale_height_m)

    def on_a_plane(self, points: np.ndarray) -> Sparse:
        """The weights (points, nodes of one plane) for (p, 2) map points. The edges are continued outwards."""
        return _rows(*self.corners(points), self.shape[1] * self.shape[2])

    def slopes(self, points: np.ndarray, step_m: tuple[float, float]) -> Sparse:
        """The same for the mean slope from one step before each point to one step after it."""
        after, after_weights = self.corners(points + step_m)
        before, before_weights = self.corners(points - step_m)
        weights = np.hstack([after_weights, -before_weights]) / (2 * np.hypot(*step_m))
        return _rows(np.hstack([after, before]), weights, self.shape[1] * self.shape[2])

    def _along_levels(self, points: np.ndarray) -> tuple[Sparse, np.ndarray]:
        inside = ((points >= self.mesh.positions[0]) & (points <= self.mesh.positions[-1])).all(axis=1)
        return self.on_a_plane(points), np.tile(inside, (self.shape[0], 1))

    def corners(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four nodes of a plane round each point, and their weights."""
        places = [np.interp(points[:, i], axis, np.arange(len(axis))) for i, axis in enumerate(self.mesh.axes)]
        column, row = (
            np.minimum(place.astype(int), len(axis) - 2) for place, axis in zip(places, self.mesh.axes, strict=True)
        )
        x, y, width = places[0] - column, places[1] - row, self.shape[2]
        weights = np.column_stack([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y])
        return (row * width + column)[:, None] + [0, 1, width, width + 1], weights


def _rows(columns: np.ndarray, values: np.ndarray, width: int) -> Sparse:
    starts = columns.shape[1] * np.arange(len(columns) + 1, dtype=np.int32)
    return scipy.sparse.csr_matrix((values.ravel(), columns.ravel().astype(np.int32), starts), (len(columns), width))
