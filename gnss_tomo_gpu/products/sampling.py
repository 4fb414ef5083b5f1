"""Read a result at any point, with the interpolation of the method that made it."""

from typing import cast

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use
import xarray as xr
from numpy.typing import ArrayLike

from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.status import WITH_FIELD, Status
from gnss_tomo_gpu.io.formats.model_names import ON_HEIGHTS
from gnss_tomo_gpu.mesh.field import Field
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.mesh.storage import VOLUME, restore_field, stored
from gnss_tomo_gpu.mesh.voxel_basis import VoxelBasis
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.projection import MapProjection, longitude_near
from gnss_tomo_gpu.physics.time import Time, format_time, utc_time

OWN_SOLVER = "own solver"
"""The attribute ``solver`` of a result whose values the user found."""


def method_label(result: xr.Dataset) -> str:
    """What made a result."""
    return ", ".join(str(result.attrs[name]) for name in ("method", "solver") if name in result.attrs)


def with_time_axis(result: xr.Dataset) -> xr.Dataset:
    """A result, though it be one epoch that was selected from another."""
    if not isinstance(result, xr.Dataset):
        raise InputError(f"a result is what solve or open_result gives, not a {type(result).__name__}")
    if "status" not in result or not result["status"].size:
        raise InputError("that holds no epochs of a solve; a simulation's truth serves only as a model to compare with")
    return result if "time" in result.dims else result.expand_dims("time")


def whole_result(result: xr.Dataset) -> xr.Dataset:
    """As `with_time_axis`; it must also have its three axes of space, and each epoch once. They are put in order."""
    result = with_time_axis(result)
    if lacking := [axis for axis in VOLUME if axis not in result.dims]:
        raise InputError(f"that needs a whole field, and this result has no axis {', '.join(lacking)}")
    if not result.indexes["time"].is_unique:
        raise InputError("the result has more than one epoch at the same time")
    return result if result.indexes["time"].is_monotonic_increasing else result.sortby("time")


def is_truth(data: object) -> bool:
    """Whether it is what `simulate` gives beside its slants."""
    return isinstance(data, xr.Dataset) and "status" not in data and set(ON_HEIGHTS) <= set(data)


def select_epoch(result: xr.Dataset, time: Time | xr.DataArray | None = None) -> xr.Dataset:
    """One solved epoch of a result: that at ``time``, or else the first."""
    result = with_time_axis(result)
    times = result["time"].to_numpy()
    if isinstance(time, xr.DataArray):
        time = cast(np.datetime64, time.to_numpy()[()])
    position = np.argmax(np.isin(result["status"], WITH_FIELD) if time is None else times == utc_time("time", time))
    if time is not None and times[position] != utc_time("time", time):
        raise InputError(
            f"the result has no epoch at {time}; it runs from {format_time(times[0])} to {format_time(times[-1])}"
        )
    epoch = result.isel(time=position)
    status, reason = epoch["status"].item(), epoch["status_reason"].item()
    if status not in WITH_FIELD:
        raise InputError(f"the epoch at {format_time(times[position])} has no field: {reason}")
    if status != Status.SOLVED:
        warn(f"the epoch at {format_time(times[position])} is flagged: {reason}")
    return epoch


def sample(
    result: xr.Dataset, latitude: ArrayLike, longitude: ArrayLike, height_m: ArrayLike, time: Time | None = None
) -> np.ndarray:
    """Wet refractivity in ppm at positions that broadcast: degrees, and metres above sea level.

    ``time`` is an epoch of the result, and may be left out if there is only one. NaN where there is no solution.
    """
    if time is None and result["time"].size > 1:
        raise InputError("the result has several epochs; give the time")
    epoch = select_epoch(result, time)
    latitude, longitude, height_m = np.broadcast_arrays(
        *(np.asarray(value, float) for value in (latitude, longitude, height_m))
    )
    if not (np.abs(latitude) <= 90).all() or not np.isfinite([longitude, height_m]).all():
        raise InputError("positions must be finite, with latitudes within ±90°")
    points = projection_of(epoch).to_map(latitude.ravel(), longitude.ravel())
    values = restore_field(epoch).at(np.clip(points, -1e9, 1e9), height_m.ravel()).reshape(height_m.shape)
    has_model = (
        epoch.attrs["method"] == "optimal"
        and "model_refractivity" in epoch
        and epoch["model_refractivity"].notnull().any()
    )
    if has_model or (epoch.attrs.get("grid_has_detail") and "wet_refractivity" in epoch):
        on_grid = _from_the_grid(epoch, latitude, longitude, height_m)  # which has the detail that the nodes lack
        values = np.where(np.isnan(on_grid), values, on_grid)
    return values


def _from_the_grid(epoch: xr.Dataset, latitude: np.ndarray, longitude: np.ndarray, height_m: np.ndarray) -> np.ndarray:
    """NaN outside it."""
    field = stored(epoch, "wet_refractivity").transpose(*VOLUME)
    axes = [field[axis].to_numpy() for axis in VOLUME]
    places = np.stack([height_m, latitude, longitude_near(longitude, axes[2].mean())], axis=-1)
    values = scipy.interpolate.interpn(axes, field.to_numpy().astype(float), places, bounds_error=False)
    return values.reshape(height_m.shape)


def nodes_table(result: xr.Dataset) -> pd.DataFrame:
    """``time, latitude, longitude, height_m, wet_refractivity_ppm`` of every node, or voxel centre, of every epoch."""
    result = with_time_axis(result)
    tables = []
    for position in np.flatnonzero(np.isin(result["status"], WITH_FIELD)):
        epoch = result.isel(time=position)
        points, heights, values = unknowns(restore_field(epoch))
        latitude, longitude = projection_of(result).to_degrees(points)
        columns = {"latitude": latitude, "longitude": longitude, "height_m": heights, "wet_refractivity_ppm": values}
        tables.append(pd.DataFrame({"time": epoch["time"].to_numpy()[()], **columns}))
    if not tables:
        raise InputError("the result has no solved epoch")
    return pd.concat(tables, ignore_index=True)


def unknowns(field: Field) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The map positions (n, 2), heights and values of a field's nodes or voxel centres."""
    if not isinstance(basis := field.basis, VoxelBasis):
        mesh = cast(NodeBasis, basis).mesh
        return mesh.positions, mesh.node_heights, field.values
    points, heights = grid_points(*basis.grid.centres[:2]), basis.level_heights
    return np.tile(points, (len(heights), 1)), np.repeat(heights, len(points)), field.on_grid(points, heights).ravel()


def projection_of(result: xr.Dataset) -> MapProjection:
    """The map that a result's mesh is on."""
    return MapProjection(*result.attrs["map_centre"])
