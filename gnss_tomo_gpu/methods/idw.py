"""``idw``: a fixed node grid, one pierce point a layer, and a vertical constraint (Ding, Zhang and Zhang 2017)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from gnss_tomo_gpu.compute.idw import idw_weights
from gnss_tomo_gpu.inversion.algebraic import Problem, node_assembler, solve_by_art
from gnss_tomo_gpu.inversion.constraints import vertical_constraints
from gnss_tomo_gpu.inversion.epoch import Epoch, Solution
from gnss_tomo_gpu.mesh.domain import grid_points
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.methods.base import Method


class Idw(Method):
    """The top plane is held at zero. Nodes that no ray touches are filled from those that one does."""

    @cached_property
    def basis(self) -> NodeBasis:
        return NodeBasis.on_grid(self.domain.heights, grid_points(*self.domain.axes()), self.settings.neighbours)

    def solve(self, epochs: Sequence[Epoch]) -> list[Solution]:
        assemble = node_assembler(self.settings.neighbours, "midpoint")
        solutions = solve_by_art([self._problem(epoch) for epoch in epochs], assemble, self.settings)
        return [self._filled(solution) for solution in solutions]

    def _problem(self, epoch: Epoch) -> Problem:
        mesh = self.basis.mesh
        per_plane = len(mesh.nodes[0])
        below_top = vertical_constraints(mesh.heights, per_plane, epoch.scale_height_m)[:-per_plane]
        return Problem(
            epoch, self.basis, epoch.first_guess.on_mesh(mesh), below_top, mesh.node_heights == mesh.heights[-1]
        )

    def _filled(self, solution: Solution) -> Solution:
        nodes = self.basis.mesh.nodes[0]
        values = solution.field.values.reshape(-1, len(nodes)).copy()
        for plane, crossed in zip(values, solution.crossed.values.reshape(values.shape) > 0, strict=True):
            if crossed.any():
                k = min(self.settings.neighbours, int(crossed.sum()))
                nearest, weights = idw_weights(nodes[~crossed], nodes[crossed], k, backend="cpu")
                plane[~crossed] = (plane[crossed][nearest] * weights).sum(axis=1)
        values[-1] = 0.0
        return replace(solution, field=replace(solution.field, values=values.ravel()))
