"""``nodes``: one fixed cuboid of nodes, with five-point quadrature (the comparison in Ding et al. 2020)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.inversion.algebraic import art_suits_a_gpu, node_rows, solve_by_art
from gnss_tomo_gpu.inversion.batch import Batch, Solutions
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.mesh.storage import Storage, grid_storage
from gnss_tomo_gpu.methods.base import Method


class Nodes(Method):
    """Nodes that no ray touches keep their first guess."""

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.domain.axes(even=True)

    @cached_property
    def mesh(self) -> GridMesh:
        return GridMesh(self.domain.heights, *self.axes)

    @cached_property
    def basis(self) -> NodeBasis:
        return NodeBasis(self.mesh, self.settings.neighbours)

    @property
    def storage(self) -> Storage:
        return grid_storage(
            {"interpolation": "idw", "neighbours": self.basis.neighbours}, *self.axes, self.domain.heights
        )

    def suits_a_gpu(self, ray_counts: Sequence[int]) -> bool:
        return art_suits_a_gpu(ray_counts, self.settings)

    def solve(self, batch: Batch) -> Solutions:
        traced = node_rows(batch, [self.mesh] * len(batch), "boole", self.settings)
        return solve_by_art(batch, [self.basis], batch.first_guess.on_mesh(self.mesh), traced, self.settings)
