"""Weather-model files: ERA5 on pressure levels, and the truth that a simulation saves."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import Paths, expand_paths
from gnss_tomo_gpu.physics.constants import EARTH_RADIUS_M, WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.physics.refractivity import refractivity_from_vapour_pressure
from gnss_tomo_gpu.physics.weather_model import MODEL_HEIGHTS_M, WeatherModel

MAX_VALUES = 300_000_000
_ALIASES = {
    "valid_time": "time",
    "pressure_level": "level",
    "isobaricInhPa": "level",
    "lat": "latitude",
    "lon": "longitude",
}


def is_netcdf(path: Path) -> bool:
    """By its first bytes."""
    try:
        with path.open("rb") as file:
            return file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
    except OSError as error:
        raise InputError.in_file(path, f"cannot be read: {error.strerror}") from None


def read_model(paths: Paths, region: Any = None, span: Any = None, most_columns: int | None = None) -> WeatherModel:
    """Read NetCDF files that share a grid.

    They hold ERA5's ``z``, ``t`` and ``q`` on pressure levels, or ``wet_refractivity`` and ``air_temperature`` on
    heights. To save memory, give the ``region`` (south, north, west, east) and the ``span`` (first and last time)
    that are needed, and thin the grid to ``most_columns``.
    """
    files = expand_paths(paths)
    parts = [_read_file(path, region, span, most_columns) for path in files]
    first = parts[0]
    for path, part in zip(files, parts, strict=True):
        if not all(np.array_equal(part[axis], first[axis]) for axis in ("height", "latitude", "longitude")):
            raise InputError.in_file(path, f"its grid differs from that of {files[0]}")
    whole = xr.concat(parts, "time").drop_duplicates("time").sortby("time")
    name = f"the weather model {files[0].name}" + (f" and {len(files) - 1} more" if files[1:] else "")
    arrays = (
        whole[name].to_numpy()
        for name in ("time", "height", "latitude", "longitude", "wet_refractivity", "air_temperature")
    )
    return WeatherModel(name, *arrays)


def model_times(path: Path) -> np.ndarray:
    """The times in a file."""
    with _opened(path) as data:
        return np.atleast_1d(data["time"].to_numpy()).astype("datetime64[ns]")


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    """The file with the usual names for its axes. Any fault in using it is reported as the file's."""
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as opened:
            yield opened.rename(
                {old: new for old, new in _ALIASES.items() if old in opened.variables and new not in opened.variables}
            )
    except (OSError, ValueError, RuntimeError, TypeError, KeyError, IndexError) as error:
        cause = str(error) if isinstance(error, InputError) else f"cannot be read as a weather model: {error}"
        raise InputError.in_file(path, cause) from None


def _read_file(path: Path, region: Any, span: Any, most_columns: int | None) -> xr.Dataset:
    with _opened(path) as data:
        on_heights = "wet_refractivity" in data
        names = ["wet_refractivity", "air_temperature"] if on_heights else ["z", "t", "q"]
        axes = "time", "height" if on_heights else "level", "latitude", "longitude"
        if missing := [name for name in (*names, *axes) if name not in data.variables]:
            raise InputError(f"it has no {', '.join(missing)}; ERA5 needs z, t and q on pressure levels")
        data = data[names] if "time" in data.dims else data[names].expand_dims("time")
        data = _subset(data.reset_coords(drop=True), region, span, most_columns)
        if (size := np.prod(list(data.sizes.values())) / data.sizes[axes[1]] * len(MODEL_HEIGHTS_M)) > MAX_VALUES:
            raise InputError(f"the part needed has {size:.2g} values; the limit is {MAX_VALUES:,}")
        data = data.transpose(*axes).sortby(axes[1], ascending=on_heights).load()
        if not all(np.isfinite(data[name]).all() for name in names):
            raise InputError("it has missing values")
        return data if on_heights else _onto_heights(data)


def _subset(data: xr.Dataset, region: Any, span: Any, most_columns: int | None) -> xr.Dataset:
    longitudes = data["longitude"].to_numpy().astype(float)
    longitudes = (
        np.unwrap(longitudes, period=360) if region is None else longitude_near(longitudes, np.mean(region[2:]))
    )
    data = data.assign_coords(
        longitude=longitudes, latitude=data["latitude"].astype(float), time=data["time"].astype("datetime64[ns]")
    )
    wanted = {"time": span, "latitude": region and region[:2], "longitude": region and region[2:]}
    picks = {}
    for axis, limits in wanted.items():
        values, order = np.unique(data[axis].to_numpy(), return_index=True)
        # One more point is kept beyond each limit, so that all between them can be interpolated.
        first, last = (
            (0, len(values))
            if limits is None
            else (np.searchsorted(values, limits[0], "right") - 1, np.searchsorted(values, limits[1]) + 1)
        )
        picks[axis] = order[max(first, 0) : last]
    if most_columns:
        stride = int(np.ceil(np.sqrt(len(picks["latitude"]) * len(picks["longitude"]) / most_columns)))
        picks |= {axis: picks[axis][::stride] for axis in ("latitude", "longitude")}
    return data.isel(picks)


def _onto_heights(data: xr.Dataset) -> xr.Dataset:
    """From pressure levels, lowest first. Refractivity is interpolated in its logarithm."""
    pressure_hpa = data["level"].to_numpy().astype(float)[:, None, None]
    pressure_hpa /= 100 if pressure_hpa.max() > 2000 else 1
    if len(pressure_hpa) < 5 or pressure_hpa.max() < 800 or pressure_hpa.min() > 300:
        raise InputError("it needs at least 5 pressure levels, from below 800 hPa to above 300 hPa")
    geopotential, temperature_k, humidity = (data[name].to_numpy() for name in ("z", "t", "q"))
    if not (temperature_k.min() > 100 and humidity.max() < 0.1 and geopotential.max() > 60_000):
        raise InputError("z must be geopotential in m²/s², t in kelvin and q in kg/kg")
    gravity = 9.780327 * (1 + 0.0053024 * np.sin(np.radians(data["latitude"].to_numpy()))[:, None] ** 2)
    heights_m = geopotential / (gravity - geopotential / EARTH_RADIUS_M)
    humidity = np.maximum(humidity, 1e-8)  # packing can leave it a little below zero
    log_ppm = np.log(
        refractivity_from_vapour_pressure(humidity * pressure_hpa / (0.622 + 0.378 * humidity), temperature_k)
    )

    fields = np.empty((2, len(heights_m), len(MODEL_HEIGHTS_M), *heights_m.shape[2:]), np.float32)
    for slot, height_m in enumerate(MODEL_HEIGHTS_M):
        below = np.clip((heights_m <= height_m).sum(axis=1, keepdims=True) - 1, 0, len(pressure_hpa) - 2)
        low, high = (
            np.array([np.take_along_axis(v, at, 1)[:, 0] for v in (heights_m, log_ppm, temperature_k)])
            for at in (below, below + 1)
        )
        height_used, log_at, temperature_at = low + np.clip((height_m - low[0]) / (high[0] - low[0]), 0, 1) * (
            high - low
        )
        fields[:, :, slot] = np.exp(log_at + (height_used - height_m) / WET_SCALE_HEIGHT_M), temperature_at
    dims = "time", "height", "latitude", "longitude"
    coordinates = {axis: MODEL_HEIGHTS_M if axis == "height" else data[axis] for axis in dims}
    return xr.Dataset({"wet_refractivity": (dims, fields[0]), "air_temperature": (dims, fields[1])}, coordinates)
