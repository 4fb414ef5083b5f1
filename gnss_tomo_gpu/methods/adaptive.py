"""What ``hull`` and ``box`` share: a mesh rebuilt round the rays, for every plane of every epoch."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from gnss_tomo_gpu.compute.arrays import to_host
from gnss_tomo_gpu.compute.geometry.node_mesh import NodeMesh
from gnss_tomo_gpu.compute.runtime.backend import Types
from gnss_tomo_gpu.compute.runtime.threads import parallel_map
from gnss_tomo_gpu.inversion.algebraic import Assembly, node_rows
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.rays import CURVATURE
from gnss_tomo_gpu.mesh.hulls import convex_hull
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.mesh.storage import Storage, moving_storage
from gnss_tomo_gpu.methods.base import AlgebraicMethod


class AdaptiveMethod(AlgebraicMethod):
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

    def assemble(self, batch: Batch) -> Assembly:
        rays, heights = batch.rays, self.domain.heights
        points, _ = batch.run.intersect(rays.origins, rays.directions, heights, CURVATURE, Types(np.dtype(np.float64)))
        # A plane below a station takes the station's place.
        points = to_host(batch.run.xp.where(batch.run.xp.isfinite(points), points, rays.origins[:, None])[..., :2])
        meshes = parallel_map(self._mesh, np.split(points, rays.first_rays[1:-1]))
        bases = [NodeBasis(mesh, self.settings.neighbours) for mesh in meshes]
        return Assembly(bases, batch.first_guess.on_meshes(meshes), node_rows(batch, meshes, "boole", self.settings))

    def _mesh(self, points: np.ndarray) -> NodeMesh:
        """Round one epoch's pierce points (rays, planes, 2). It is made on the host."""
        planes = enumerate(self.domain.heights)
        return NodeMesh(self.domain.heights, [self._nodes(convex_hull(points[:, i]), height) for i, height in planes])

    def _nodes(self, hull: np.ndarray, height_m: float) -> np.ndarray:
        coarsening = 1.0
        while len(nodes := self.plane_nodes(hull, height_m, coarsening)) > self.capacity:
            coarsening *= 1.2
        return nodes
