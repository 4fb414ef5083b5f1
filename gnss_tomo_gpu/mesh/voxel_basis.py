"""Fields that are constant within a layer's depth: voxels, and a polynomial a layer."""

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.geometry.voxel_paths import VoxelGrid
from gnss_tomo_gpu.compute.sparse import Sparse
from gnss_tomo_gpu.mesh.field import Basis
from gnss_tomo_gpu.physics.projection import MapProjection

MAX_ORDER = 5
POWERS = np.array([(order - i, i) for order in range(MAX_ORDER + 1) for i in range(order + 1)])
"""Of latitude and of longitude, in each term of a polynomial: 1, B, L, B², BL, L², …"""


class VoxelBasis(Basis):
    """One value a voxel."""

    def __init__(self, grid: VoxelGrid) -> None:
        self.grid, self.level_heights = grid, grid.centres[2]
        self.depths_m = np.repeat(np.diff(grid.heights), grid.size // grid.shape[0])

    def between_levels(self, heights: np.ndarray, scale_height_m: np.ndarray | float) -> np.ndarray:
        edges, column = self.grid.heights, heights[:, None]
        touching = (edges[:-1] <= column) & (column <= edges[1:])  # a height between two layers takes their mean
        return touching / np.maximum(touching.sum(axis=1, keepdims=True), 1)

    def cells_of(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest cell of a layer to each (p, 2) map point, and whether the point is in it."""
        (column, across), (row, along) = (
            _cells(edges, points[:, axis]) for axis, edges in enumerate(self.grid.edges[:2])
        )
        return row * self.grid.shape[2] + column, across & along

    def _along_levels(self, points: np.ndarray) -> tuple[Sparse, np.ndarray]:
        (cells, inside), (layers, rows, columns) = self.cells_of(points), self.grid.shape
        choice = scipy.sparse.identity(rows * columns, format="csr")[cells]
        return scipy.sparse.block_diag([choice] * layers, "csr"), np.tile(inside, (layers, 1))


class PolynomialBasis(VoxelBasis):
    """Coefficients (layers, `POWERS`) of latitude and longitude, each less its ``centre`` and over its ``scale``."""

    def __init__(self, grid: VoxelGrid, projection: MapProjection, centre: np.ndarray, scale: np.ndarray) -> None:
        super().__init__(grid)
        self.projection, self.centre, self.scale = projection, centre, scale

    def terms(self, points: np.ndarray) -> np.ndarray:
        """Each term's value (p, terms) at (p, 2) map points."""
        normalised = (np.column_stack(self.projection.to_degrees(points)) - self.centre) / self.scale
        return np.prod(normalised[:, None] ** POWERS, axis=2)

    def _along_levels(self, points: np.ndarray) -> tuple[Sparse, np.ndarray]:
        layers = self.grid.shape[0]
        matrix = scipy.sparse.block_diag([scipy.sparse.csr_matrix(self.terms(points))] * layers, "csr")
        return matrix, np.tile(self.cells_of(points)[1], (layers, 1))


def _cells(edges: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cells = np.clip(np.searchsorted(edges, values, side="right") - 1, 0, len(edges) - 2)
    return cells, (values >= edges[0]) & (values <= edges[-1])
