"""The design matrix of a node mesh."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import float_type, on_callers_device
from gnss_tomo_gpu.compute.geometry.cell_index import build_index
from gnss_tomo_gpu.compute.geometry.float32 import PRECISIONS, geometry_types
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh, NodeMesh
from gnss_tomo_gpu.compute.geometry.ray_batch import RayBatch
from gnss_tomo_gpu.compute.runtime.backend import Arrays, Backend
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work
from gnss_tomo_gpu.compute.shared.neighbours import CellIndex
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.sparse import Csr, Sparse, csr_matrix
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.scalars import plain_scalar

QUADRATURE_POINTS = {"midpoint": 1, "boole": 5}


def design_matrix(
    origins: ArrayLike,
    directions: ArrayLike,
    mesh: NodeMesh,
    k: int = 4,
    quadrature: str = "boole",
    scale_height: float = 2000.0,
    *,
    radius: float | None = None,
    interpolation: str = "idw",
    backend: str = "auto",
    precision: str = "float64",
) -> Sparse:
    """The matrix that integrates a field on a node mesh along rays, from their origins to the top plane.

    On a plane the field is the inverse-distance mean of the k nearest nodes. Between planes it is interpolated
    so that an exponential profile is exact (after Ding et al. 2018, eqs. 5–7).

    Parameters
    ----------
    origins : (m, 3) array
        East, north and height in metres, at or above the lowest plane. A ray from above the top has an empty row.
    directions : (m, 3) array
        Rising, of any length. With a radius they rise by at least 1°.
    mesh : NodeMesh
    k : int
        Neighbours. A plane with fewer nodes uses them all.
    quadrature : "boole" or "midpoint"
        Five Newton–Cotes points in each layer, or one.
    scale_height : float
        Of the exponential, in metres. ``math.inf`` interpolates linearly.
    radius : float, optional
        Metres; as in `intersect_planes`.
    interpolation : "idw" or "bilinear"
        Within a plane. "bilinear" needs a `GridMesh`, the same for every epoch, and ignores k.
    backend : "auto", "cpu" or "cuda"
    precision : "float64" or "float32"
        As in `intersect_planes`. "bilinear" always computes in float64.

    Returns
    -------
    (m, mesh.size) CSR matrix
        In metres, sorted and free of duplicates. Columns run plane by plane. float32 if the rays are.
    """
    return design_matrices(
        [origins],
        [directions],
        [mesh],
        k,
        quadrature,
        scale_height,
        radius=radius,
        interpolation=interpolation,
        backend=backend,
        precision=precision,
    )[0]


@on_callers_device
def design_matrices(
    origins: Sequence[ArrayLike],
    directions: Sequence[ArrayLike],
    meshes: NodeMesh | Sequence[NodeMesh],
    k: int = 4,
    quadrature: str = "boole",
    scale_height: float | Sequence[float] = 2000.0,
    *,
    radius: float | None = None,
    interpolation: str = "idw",
    backend: str = "auto",
    precision: str = "float64",
) -> list[Sparse]:
    """`design_matrix` for many epochs in one pass.

    ``origins`` and ``directions`` hold one array an epoch. ``meshes`` and ``scale_height`` are one for all epochs
    or one for each. Returns one matrix an epoch.
    """
    batch = RayBatch(origins, directions)
    meshes = batch.per_epoch("meshes", meshes)
    if not all(isinstance(mesh, NodeMesh) for mesh in meshes):
        raise InputError("a mesh must be a NodeMesh")
    scale_heights = [
        checked_scale_height(*pair) for pair in zip(batch.per_epoch("scale_height", scale_height), meshes, strict=True)
    ]
    k, curvature = checks.integer("k", k, at_least=1), checks.curvature(radius)
    points = QUADRATURE_POINTS[checks.choice("quadrature", quadrature, QUADRATURE_POINTS)]
    bilinear = checks.choice("interpolation", interpolation, ("idw", "bilinear")) == "bilinear"
    checks.choice("precision", precision, PRECISIONS)
    if not meshes:
        return []
    if bilinear and shared_axes(meshes) is None:
        raise InputError("bilinear interpolation needs one GridMesh for all epochs")
    assembly = _Assembly(batch, meshes, scale_heights, curvature, points)

    def assemble(run: Backend) -> list[Csr]:
        whole = assembly.bilinear(run, meshes[0].axes) if bilinear else assembly.by_idw(run, k, precision)
        return batch.split(whole, [mesh.size for mesh in meshes])

    mean_planes = sum(len(mesh.heights) for mesh in meshes) / len(meshes)
    work = Work(3e-8 * k * batch.size * mean_planes, "bilinear_rows" if bilinear else "node_rows")
    return [csr_matrix(csr) for csr in dispatch(backend, batch.arrays, work, assemble)]


class _Assembly:
    """Each epoch's rays and mesh, for a back end to turn into the CSR arrays of all the rows."""

    def __init__(
        self, batch: RayBatch, meshes: Sequence[NodeMesh], scale_heights: Sequence[float], curvature: float, points: int
    ) -> None:
        batch.require_rising([mesh.heights[0] for mesh in meshes], curvature)
        self._batch, self._meshes, self._points = batch, meshes, points
        self._rays = batch.joined(curvature)
        self._stack = mesh_stack(meshes, np.array(scale_heights, float))

    def by_idw(self, run: Backend, k: int, precision: str) -> Arrays:
        index, most_nodes = joint_index(self._meshes), max(np.diff(mesh.offsets).max() for mesh in self._meshes)
        types = geometry_types(precision, self._batch.arrays, index, self._stack.heights, self._rays.curvature)
        return run.assemble(
            self._rays, self._stack, index, min(k, int(most_nodes)), self._points, types, shared_axes(self._meshes)
        )

    def bilinear(self, run: Backend, axes: Arrays) -> Arrays:
        return run.assemble_bilinear(self._rays, self._stack, axes, self._points, float_type(*self._batch.arrays))


def mesh_stack(meshes: Sequence[NodeMesh], scale_heights: np.ndarray) -> MeshStack:
    """The planes of each epoch's mesh."""
    first_planes = np.cumsum([0] + [len(mesh.heights) for mesh in meshes])
    return MeshStack(first_planes, np.concatenate([mesh.heights for mesh in meshes]), scale_heights)


def shared_axes(meshes: Sequence[NodeMesh]) -> Arrays | None:
    """If the meshes are one `GridMesh`."""
    return meshes[0].axes if isinstance(meshes[0], GridMesh) and all(mesh is meshes[0] for mesh in meshes) else None


def joint_index(meshes: Sequence[NodeMesh]) -> CellIndex:
    """Of those planes. Epochs that share a mesh share its index."""
    if all(mesh is meshes[0] for mesh in meshes):
        index, copies = meshes[0].index, (len(meshes), 1)
        return index._replace(bounds=np.tile(index.bounds, copies), layout=np.tile(index.layout, copies))
    node_counts = np.concatenate([np.diff(mesh.offsets) for mesh in meshes])
    return build_index(np.concatenate([mesh.positions for mesh in meshes]), np.cumsum([0, *node_counts]))


def checked_scale_height(value: object, mesh: NodeMesh) -> float:
    """In metres, and large enough that no layer's exponential overflows."""
    value = plain_scalar(value)
    if isinstance(value, float) and value == math.inf:
        return value
    scale_height, thickest = checks.number("scale_height", value), np.diff(mesh.heights).max()
    if thickest > 50 * scale_height:
        raise InputError(
            f"scale_height is {scale_height:g} m, far too small for a layer of {thickest:g} m. Is it in km?"
        )
    return scale_height
