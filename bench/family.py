"""The matrices that ART is timed on: simulated rays through grids, hull meshes and voxels."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.benchmark.workloads import NETWORKS, Network, simulated_workload


class Member(NamedTuple):
    network: Network
    mesh: str
    neighbours: int = 4
    quadrature: str = "boole"

    def __str__(self) -> str:
        kind = "voxels" if self.mesh == "voxels" else f"{self.mesh}, k = {self.neighbours}, {self.quadrature}"
        return f"{self.network.rays:,} rays, {kind}"


FAMILY = [
    Member(Network(10, 100, 40e3, 7, 7), "grid", 4, "midpoint"),
    Member(Network(15, 100, 60e3, 15, 15), "grid", 8, "boole"),
    Member(Network(20, 100, 80e3, 2, 2), "hull", 8, "midpoint"),
    Member(NETWORKS["city"], "grid", 4, "boole"),
    Member(Network(40, 150, 150e3, 2, 2), "hull", 4, "boole"),
    Member(Network(50, 200, 80e3, 21, 21), "voxels"),
    Member(Network(150, 200, 300e3, 25, 25), "grid", 4, "midpoint"),
    Member(NETWORKS["national"], "grid", 4, "boole"),
]


class Problem(NamedTuple):
    matrix: scipy.sparse.csr_matrix
    delays: np.ndarray
    order: np.ndarray  # PND


@cache
def problem(member, seed=0):
    case = simulated_workload(member.network, seed)
    rays, mesh = (case.origins, case.directions), case.mesh
    if member.mesh == "voxels":
        matrix = gt.path_lengths(*rays, gt.VoxelGrid(*mesh.axes, mesh.heights), backend="cpu").matrix
        return Problem(matrix, case.delays, case.order)
    if member.mesh == "hull":
        points = gt.intersect_planes(*rays, mesh.heights, backend="cpu")[0][..., :2]
        planes = np.where(np.isnan(points), case.origins[:, None, :2], points).swapaxes(0, 1)
        mesh = gt.NodeMesh(mesh.heights, [gt.hull_mesh(plane).nodes for plane in planes])
    matrix = gt.design_matrix(*rays, mesh, member.neighbours, member.quadrature, backend="cpu")
    return Problem(matrix, case.delays, case.order)
