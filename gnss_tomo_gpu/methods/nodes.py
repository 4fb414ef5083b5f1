"""``nodes``: one fixed cuboid of nodes, with five-point quadrature (the comparison in Ding et al. 2020)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.node_mesh import GridMesh
from gnss_tomo_gpu.inversion.algebraic import Problem, node_assembler, solve_by_art
from gnss_tomo_gpu.inversion.epoch import Epoch, Solution
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.mesh.storage import Storage, grid_storage
from gnss_tomo_gpu.methods.base import Method


class Nodes(Method):
    """Nodes that no ray touches keep their first guess."""

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.domain.axes(even=True)

    @cached_property
    def basis(self) -> NodeBasis:
        return NodeBasis(GridMesh(self.domain.heights, *self.axes), self.settings.neighbours)

    @property
    def storage(self) -> Storage:
        return grid_storage(
            {"interpolation": "idw", "neighbours": self.basis.neighbours}, *self.axes, self.domain.heights
        )

    def solve(self, epochs: Sequence[Epoch]) -> list[Solution]:
        problems = [Problem(epoch, self.basis, epoch.first_guess.on_mesh(self.basis.mesh)) for epoch in epochs]
        return solve_by_art(problems, node_assembler(self.settings, "boole"), self.settings)
