"""``idw``: a fixed node grid, one pierce point a layer, and a vertical constraint (Ding, Zhang and Zhang 2017)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from gnss_tomo_gpu.compute.idw import idw_weights
from gnss_tomo_gpu.inversion.algebraic import Problem, node_assembler, solve_by_art
from gnss_tomo_gpu.inversion.constraints import top_constraints, vertical_constraints
from gnss_tomo_gpu.inversion.epoch import Epoch, Solution
from gnss_tomo_gpu.methods.nodes import Nodes


class Idw(Nodes):
    """The top plane is zero. Nodes that no ray touches are filled from those that one does."""

    @cached_property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.domain.axes()

    def solve(self, epochs: Sequence[Epoch]) -> list[Solution]:
        assemble = node_assembler(self.settings, "midpoint")
        solutions = solve_by_art([self._problem(epoch) for epoch in epochs], assemble, self.settings)
        return [self._filled(solution) for solution in solutions]

    def _problem(self, epoch: Epoch) -> Problem:
        mesh = self.basis.mesh
        per_plane = len(mesh.nodes[0])
        below_top = vertical_constraints(mesh.heights, per_plane, epoch.scale_height_m)[:-per_plane]
        constraints = scipy.sparse.vstack([below_top, top_constraints(len(mesh.heights), per_plane)], "csr")
        start = epoch.first_guess.on_mesh(mesh)
        start[-per_plane:] = 0.0
        return Problem(epoch, self.basis, start, constraints)

    def _filled(self, solution: Solution) -> Solution:
        nodes = self.basis.mesh.nodes[0]
        values = solution.field.values.reshape(-1, len(nodes)).copy()
        for plane, crossed in zip(values, solution.crossed.values.reshape(values.shape) > 0, strict=True):
            if crossed.any():
                k = min(self.settings.neighbours, int(crossed.sum()))
                nearest, weights = idw_weights(nodes[~crossed], nodes[crossed], k, backend="cpu")
                plane[~crossed] = (plane[crossed][nearest] * weights).sum(axis=1)
        values[-1] = 0.0  # ART only draws it towards zero
        return replace(solution, field=replace(solution.field, values=values.ravel()))
