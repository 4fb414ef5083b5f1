"""Limits on what a run holds in memory at once."""

import math

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.memory import require_memory
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.methods.voxel import MAX_DENSE_VOXELS
from gnss_tomo_gpu.settings import Settings

MAX_RAYS = 30_000_000  # ten times an epoch of 1,300 stations that track four constellations every minute
MAX_RESULT_BYTES = 8 * 2**30
FOLDER_REMEDY = "--out FOLDER (gt.reanalyse), which holds one day at a time, or a longer step or coarser resolution"

# Measured peaks, rounded down, so that nothing which would fit is refused.
_TABLE_BYTES_A_RAY = 150
_BYTES_A_RAY_AND_PLANE = {"optimal": 80, "voxel": 25, "voxel-vce": 25, "voxel-poly": 25}
_BYTES_A_RAY_PLANE_AND_NEIGHBOUR = 12
_BYTES_A_GRID_POINT = 50
_BYTES_AN_UNKNOWN = 100
_BYTES_A_STATION = 6000  # of `optimal`, for the factors of its small systems


def require_few_rays(count: float, remedy: str) -> None:
    """Raise InputError for a table of too many rays, counted or expected."""
    if count > MAX_RAYS:
        raise InputError(f"that is about {count:,.0f} rays at once; the limit is {MAX_RAYS:,}. Use {remedy}")
    require_memory(_TABLE_BYTES_A_RAY * count, f"a table of about {count:,.0f} rays", remedy)


def require_small_result(epochs: int, bytes_each: int) -> None:
    """Raise InputError for a result that is too large to hold."""
    if epochs * bytes_each > MAX_RESULT_BYTES:
        raise InputError(
            f"{epochs:,} epochs make a result of {epochs * bytes_each / 2**30:.1f} GiB; the limit is "
            f"{MAX_RESULT_BYTES / 2**30:g} GiB. Use {FOLDER_REMEDY}"
        )


def ray_bytes(rays: int, domain: Domain, settings: Settings) -> int:
    """The memory that a method needs for the rays of one epoch."""
    of_node_methods = _BYTES_A_RAY_PLANE_AND_NEIGHBOUR * settings.neighbours
    return rays * (
        _TABLE_BYTES_A_RAY + len(domain.heights) * _BYTES_A_RAY_AND_PLANE.get(settings.method, of_node_methods)
    )


def grid_bytes(domain: Domain, settings: Settings) -> int:
    """The memory that a method needs for its unknowns, and for filling the result grid from them."""
    is_voxel = settings.method.startswith("voxel")
    axes = domain.axes(even=settings.method in ("nodes", "hull", "box"), rings=2 if is_voxel else 8)
    unknowns = len(domain.heights) * math.prod(map(len, axes))
    solving = _BYTES_AN_UNKNOWN * unknowns
    if settings.method == "optimal":
        solving += _BYTES_A_STATION * len(domain.station_positions)
    elif settings.uses_least_squares:
        voxels = min((len(domain.heights) - 1) * math.prod(len(axis) - 1 for axis in axes), MAX_DENSE_VOXELS)
        solving += 4 * 8 * voxels**2  # four dense matrices
    grid_points = len(domain.result_heights) * len(domain.latitudes) * len(domain.longitudes)
    return solving + _BYTES_A_GRID_POINT * grid_points
