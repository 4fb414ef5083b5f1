"""The lengths of rays in voxels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, array_module, float_type, on_callers_device, to_host
from gnss_tomo_gpu.compute.geometry.ray_batch import RayBatch
from gnss_tomo_gpu.compute.runtime.backend import Backend, Types
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.compute.sparse import Csr, Sparse, csr_matrix, used_columns
from gnss_tomo_gpu.errors import InputError


class VoxelGrid:
    """Boxes between strictly increasing edges, in metres. They are numbered as an array of `shape`."""

    def __init__(self, east_edges: ArrayLike, north_edges: ArrayLike, heights: ArrayLike) -> None:
        given = {"east_edges": east_edges, "north_edges": north_edges, "heights": heights}
        self.edges = tuple(
            checks.increasing(name, to_host(edges), at_least=2).astype(float) for name, edges in given.items()
        )
        self.east_edges, self.north_edges, self.heights = self.edges
        self.shape = tuple(len(edges) - 1 for edges in reversed(self.edges))
        """Layers, rows from south to north, and columns from west to east."""
        self.size = int(np.prod(self.shape))
        if self.size >= 2**31:
            raise InputError(f"the grid has {self.size:,} voxels; the limit is {2**31 - 1:,}")

    def __repr__(self) -> str:
        return "VoxelGrid({} layers of {} by {} voxels)".format(*self.shape)

    @property
    def centres(self) -> tuple[np.ndarray, ...]:
        """Midway between the edges: east, north and height."""
        return tuple(0.5 * (edges[1:] + edges[:-1]) for edges in self.edges)


class PathLengths(NamedTuple):
    """Rays traced through a voxel grid."""

    matrix: Sparse
    """(m, voxels) canonical CSR, in metres."""
    crossed: Array
    """A mask, in the grid's shape, of the voxels that a ray passes through."""
    inside: Array
    """A mask (m,) of the rays that stay within the side walls. The others' rows hold only a part of their path."""


def path_lengths(
    origins: ArrayLike, directions: ArrayLike, grid: VoxelGrid, *, radius: float | None = None, backend: str = "auto"
) -> PathLengths:
    """The exact length of each ray in each voxel, from its origin to the top (Flores, Ruffini and Rius 2000).

    The rays, ``radius`` and ``backend`` are as in `design_matrix`.
    """
    return path_lengths_batch([origins], [directions], grid, radius=radius, backend=backend)[0]


@on_callers_device
def path_lengths_batch(
    origins: Sequence[ArrayLike],
    directions: Sequence[ArrayLike],
    grid: VoxelGrid,
    *,
    radius: float | None = None,
    backend: str = "auto",
) -> list[PathLengths]:
    """`path_lengths` for many epochs in one pass. ``origins`` and ``directions`` hold one array an epoch."""
    batch, curvature = RayBatch(origins, directions), checks.curvature(radius)
    if not isinstance(grid, VoxelGrid):
        raise InputError("grid must be a VoxelGrid")
    if not batch.epochs:
        return []
    batch.require_rising([grid.heights[0]] * len(batch.epochs), curvature)
    rays = batch.joined(curvature)

    def trace(run: Backend) -> tuple[list[Csr], Array]:
        whole = run.trace_voxels(rays, grid.edges, float_type(*batch.arrays))
        exits, _ = run.intersect(rays.origins, rays.directions, grid.heights[-1:], curvature, Types(np.dtype(float)))
        return batch.split(whole, [grid.size] * len(batch.epochs)), exits[:, 0]

    matrices, exits = dispatch(backend, batch.arrays, Work(1e-7 * batch.size * grid.shape[0], "voxel_rows"), trace)
    xp = array_module(exits)
    outside = xp.zeros(batch.size, bool)
    for points in (xp.asarray(rays.origins), exits):  # a straight track that starts and ends inside a box stays inside
        for axis, edges in enumerate(grid.edges[:2]):
            outside = outside | (points[:, axis] < float(edges[0])) | (points[:, axis] > float(edges[-1]))
    return [
        PathLengths(csr_matrix(csr), used_columns(csr).reshape(grid.shape), ~outside[first:last])
        for csr, first, last in zip(matrices, batch.first_rays, batch.first_rays[1:], strict=False)
    ]
