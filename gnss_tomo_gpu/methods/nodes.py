"""``nodes``: one fixed cuboid of nodes, with five-point quadrature (the comparison in Ding et al. 2020)."""

from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.inversion.algebraic import Assembly, node_rows
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.mesh.storage import Storage, grid_storage
from gnss_tomo_gpu.methods.base import AlgebraicMethod


class Nodes(AlgebraicMethod):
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

    def assemble(self, batch: Batch) -> Assembly:
        rows = node_rows(batch, [self.mesh] * len(batch), "boole", self.settings)
        return Assembly([self.basis], batch.first_guess.on_mesh(self.mesh), rows)
