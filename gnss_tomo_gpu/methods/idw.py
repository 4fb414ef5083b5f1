"""``idw``: a fixed node grid, one pierce point a layer, and a vertical constraint (Ding, Zhang and Zhang 2017)."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.compute.runtime.backend import Subsets, Types
from gnss_tomo_gpu.inversion.algebraic import Assembly, node_rows
from gnss_tomo_gpu.inversion.batch import Batch, Solutions
from gnss_tomo_gpu.inversion.constraints import Constraints, top_constraints
from gnss_tomo_gpu.methods.nodes import Nodes


class Idw(Nodes):
    """The top plane is zero. Nodes that no ray touches are filled from those that one does."""

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.domain.axes()

    @cached_property
    def _constraints(self) -> Constraints:
        heights, per_plane = self.domain.heights, self.mesh.size // len(self.domain.heights)
        below_top = Constraints.vertical(heights, per_plane, pairs=len(heights) - 2)
        return below_top.followed_by(Constraints.fixed(top_constraints(len(heights), per_plane)))

    def assemble(self, batch: Batch) -> Assembly:
        mesh = self.mesh
        starts = batch.first_guess.on_mesh(mesh)
        starts[:, mesh.offsets[-2] :] = 0.0
        rows = node_rows(batch, [mesh] * len(batch), "midpoint", self.settings)
        return Assembly([self.basis], starts, rows, self._constraints)

    def solve(self, batch: Batch) -> Solutions:
        solved = super().solve(batch)
        return replace(solved, fields=replace(solved.fields, values=self._filled(batch, solved)))

    def _filled(self, batch: Batch, solved: Solutions) -> Array:
        run, mesh, nodes = batch.run, self.mesh, grid_points(*self.axes)
        values = solved.fields.values.reshape(-1, len(nodes)).copy()  # a row for each epoch and plane
        crossed = solved.crossed.values.reshape(values.shape) > 0
        crossed[len(mesh.heights) - 1 :: len(mesh.heights)] = False  # the top is not filled
        gaps = run.xp.flatnonzero(~crossed & crossed.any(axis=1, keepdims=True))
        planes, points = gaps // len(nodes), run.put(nodes).take(gaps % len(nodes), axis=0)
        k, types = self.settings.neighbours, Types(np.dtype(np.float64))
        nearest, weights = run.idw(points, mesh.index, k, 1.0, types, Subsets(crossed, planes))
        values[planes, gaps % len(nodes)] = (values[planes[:, None], nearest] * weights).sum(axis=1)
        values = values.reshape(len(batch), -1)
        values[:, mesh.offsets[-2] :] = 0.0  # ART only draws the top towards zero
        return values
