"""Where rays meet level planes."""

from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.compute.arrays import Array, on_callers_device
from gnss_tomo_gpu.compute.geometry.float32 import geometry_types
from gnss_tomo_gpu.compute.runtime.dispatch import dispatch
from gnss_tomo_gpu.compute.runtime.work import Work


@on_callers_device
def intersect_planes(
    origins: ArrayLike,
    directions: ArrayLike,
    heights: ArrayLike,
    radius: float | None = None,
    *,
    backend: str = "auto",
    precision: str = "float64",
) -> tuple[Array, Array]:
    """Intersect straight rays with level planes.

    Parameters
    ----------
    origins : (m, 3) array
        East, north and height, in metres.
    directions : (m, 3) array
        East, north and up at each origin, of any length.
    heights : (p,) array
        Metres, strictly increasing.
    radius : float, optional
        Without it the planes are flat. With it they are spheres of ``radius + height`` metres, and east and north
        are arc lengths at height 0, as on a map.
    backend : "auto", "cpu" or "cuda"
    precision : "float64" or "float32"
        Of a GPU's arithmetic. float32 may move a point by 1e-6 of the largest coordinate; see docs/gpu.md.

    Returns
    -------
    points : (m, p, 3) array
        The first crossing, in the coordinates of the origins. NaN where the ray never meets the plane.
    distances : (m, p) array
        Metres along the ray. Both are float32 if origins and directions are.
    """
    origins, directions = checks.rays(origins, directions)
    heights, curvature = checks.increasing("heights", heights), checks.curvature(radius)
    types = geometry_types(precision, (origins, directions), heights=heights, curvature=curvature)
    points, distances = dispatch(
        backend,
        (origins, directions, heights),
        Work(1e-8 * len(origins) * len(heights), "intersect"),
        lambda run: run.intersect(origins, directions, heights, curvature, types),
    )
    return points, distances
