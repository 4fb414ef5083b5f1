"""The design matrix of a node mesh."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import float_type, on_callers_device
from gnss_tomo_gpu.compute.cell_index import build_index
from gnss_tomo_gpu.compute.dispatch import dispatch
from gnss_tomo_gpu.compute.node_mesh import GridMesh, NodeMesh
from gnss_tomo_gpu.compute.ray_batch import RayBatch
from gnss_tomo_gpu.compute.shared.rows import MeshStack
from gnss_tomo_gpu.compute.sparse import csr_matrix
from gnss_tomo_gpu.errors import InputError

QUADRATURE_POINTS = {"midpoint": 1, "boole": 5}


def design_matrix(
    origins: Any,
    directions: Any,
    mesh: NodeMesh,
    k: int = 4,
    quadrature: str = "boole",
    scale_height: float = 2000.0,
    *,
    radius: float | None = None,
    interpolation: str = "idw",
    backend: str = "auto",
) -> Any:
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
    )[0]


@on_callers_device
def design_matrices(
    origins: Sequence[Any],
    directions: Sequence[Any],
    meshes: NodeMesh | Sequence[NodeMesh],
    k: int = 4,
    quadrature: str = "boole",
    scale_height: float | Sequence[float] = 2000.0,
    *,
    radius: float | None = None,
    interpolation: str = "idw",
    backend: str = "auto",
) -> list[Any]:
    """`design_matrix` for many epochs in one pass.

    ``origins`` and ``directions`` hold one array an epoch. ``meshes`` and ``scale_height`` are one for all epochs
    or one for each. Returns one matrix an epoch.
    """
    batch = RayBatch(origins, directions)
    meshes = batch.per_epoch("meshes", meshes)
    if not all(isinstance(mesh, NodeMesh) for mesh in meshes):
        raise InputError("a mesh must be a NodeMesh")
    scale_heights = [
        _scale_height(*pair) for pair in zip(batch.per_epoch("scale_height", scale_height), meshes, strict=True)
    ]
    k, curvature = checks.integer("k", k, at_least=1), checks.curvature(radius)
    points = QUADRATURE_POINTS[checks.choice("quadrature", quadrature, QUADRATURE_POINTS)]
    if not meshes:
        return []
    batch.require_rising([mesh.heights[0] for mesh in meshes], least_elevation_deg=1.0 if curvature else 0.0)

    counts = np.concatenate([np.diff(mesh.offsets) for mesh in meshes])
    first_planes = np.cumsum([0] + [len(mesh.heights) for mesh in meshes])
    stack = MeshStack(first_planes, np.concatenate([mesh.heights for mesh in meshes]), np.array(scale_heights))
    k, dtype = min(k, int(counts.max())), float_type(*batch.arrays)
    bilinear = checks.choice("interpolation", interpolation, ("idw", "bilinear")) == "bilinear"
    if bilinear and not (isinstance(meshes[0], GridMesh) and all(mesh is meshes[0] for mesh in meshes)):
        raise InputError("bilinear interpolation needs one GridMesh for all epochs")

    def assemble(run: Any) -> Any:
        rays = *batch.joined(), curvature
        if bilinear:
            whole = run.assemble_bilinear(rays, stack, meshes[0].axes, points, dtype)
        else:
            whole = run.assemble(rays, stack, _joint_index(meshes, counts), k, points, dtype)
        return batch.split(whole, [mesh.size for mesh in meshes])

    cpu_seconds = 3e-8 * k * batch.size * len(counts) / len(meshes)
    return [csr_matrix(csr) for csr in dispatch(backend, batch.arrays, cpu_seconds, assemble)]


def _joint_index(meshes: Sequence[NodeMesh], node_counts: np.ndarray) -> Any:
    if len(meshes) == 1:
        return meshes[0].index
    return build_index(np.concatenate([mesh.positions for mesh in meshes]), np.cumsum([0, *node_counts]))


def _scale_height(value: Any, mesh: NodeMesh) -> float:
    if isinstance(value, float) and value == math.inf:
        return value
    scale_height, thickest = checks.number("scale_height", value), np.diff(mesh.heights).max()
    if thickest > 50 * scale_height:
        raise InputError(
            f"scale_height is {scale_height:g} m, far too small for a layer of {thickest:g} m. Is it in km?"
        )
    return scale_height
