"""What ``hull`` and ``box`` share: a mesh rebuilt round the rays, for every plane of every epoch."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.intersection import intersect_planes
from gnss_tomo_gpu.compute.node_mesh import NodeMesh
from gnss_tomo_gpu.compute.threads import parallel_map
from gnss_tomo_gpu.inversion.algebraic import Problem, node_assembler, solve_by_art
from gnss_tomo_gpu.inversion.epoch import Epoch, Solution
from gnss_tomo_gpu.mesh.hulls import convex_hull
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.mesh.storage import Storage, moving_storage
from gnss_tomo_gpu.methods.base import Method
from gnss_tomo_gpu.physics.bending import EFFECTIVE_RADIUS_M


class AdaptiveMethod(Method):
    """Five-point quadrature and ART on such a mesh."""

    @abstractmethod
    def plane_nodes(self, hull: np.ndarray, height_m: float, coarsening: float) -> np.ndarray:
        """Nodes for the hull of a plane's pierce points, ``coarsening`` times as far apart as the method has them."""

    @cached_property
    def capacity(self) -> int:
        """The most nodes on a plane: as many as the even grid of ``nodes`` has."""
        east, north = self.domain.axes(even=True)
        return max(east.size * north.size, 128)

    @property
    def storage(self) -> Storage:
        return moving_storage(self.settings.neighbours, self.domain.heights, self.capacity)

    def solve(self, epochs: Sequence[Epoch]) -> list[Solution]:
        problems = parallel_map(self._problem, epochs)
        return solve_by_art(problems, node_assembler(self.settings, "boole"), self.settings)

    def _problem(self, epoch: Epoch) -> Problem:
        rays, heights = epoch.rays, self.domain.heights
        points = intersect_planes(rays.origins, rays.directions, heights, EFFECTIVE_RADIUS_M, backend="cpu")[0][..., :2]
        points = np.where(
            np.isnan(points), rays.origins[:, None, :2], points
        )  # a plane below a station takes its place
        mesh = NodeMesh(
            heights, [self._nodes(convex_hull(points[:, plane]), height) for plane, height in enumerate(heights)]
        )
        return Problem(epoch, NodeBasis(mesh, self.settings.neighbours), epoch.first_guess.on_mesh(mesh))

    def _nodes(self, hull: np.ndarray, height_m: float) -> np.ndarray:
        coarsening = 1.0
        while len(nodes := self.plane_nodes(hull, height_m, coarsening)) > self.capacity:
            coarsening *= 1.2
        return nodes
