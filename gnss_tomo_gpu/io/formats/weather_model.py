"""Weather-model files: ERA5 on pressure levels, and the truth that a simulation saves."""

import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import DataWarning, InputError, NotDataError
from gnss_tomo_gpu.io.files import Paths, find_files
from gnss_tomo_gpu.io.formats.model_files import for_each_dataset
from gnss_tomo_gpu.io.strays import read_each
from gnss_tomo_gpu.memory import require_memory
from gnss_tomo_gpu.physics.constants import EARTH_RADIUS_M, HYDROSTATIC_K_PER_M, WET_SCALE_HEIGHT_M
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.physics.refractivity import refractivity_from_vapour_pressure
from gnss_tomo_gpu.physics.weather_model import MODEL_HEIGHTS_M, WeatherModel

Span = Sequence[np.datetime64] | np.ndarray
"""A first and a last time."""

MAX_VALUES = 300_000_000
_BYTES_A_VALUE = 32  # three float32 fields, their copy when files are joined, and the pressure levels
_ALIASES = {"pressure_level": "level", "isobaricInhPa": "level", "lat": "latitude", "lon": "longitude"}
_ON_LEVELS, _ON_HEIGHTS = ("z", "t", "q"), ("wet_refractivity", "air_temperature")
_PRESSURE = "air_pressure"
_PRESSURE_UNITS = {"hpa", "pa", "millibars", "millibar", "mbar", "mb"}


class _Part(NamedTuple):
    """What one file holds of the fields that are wanted."""

    path: Path
    fields: xr.Dataset


def read_model(
    paths: Paths, region: Sequence[float] | None = None, span: Span | None = None, most_columns: int | None = None
) -> WeatherModel:
    """Read NetCDF files that share a grid.

    They hold ERA5's ``z``, ``t`` and ``q`` on pressure levels, together or in a file each; or ``wet_refractivity`` and
    ``air_temperature`` on heights. To save memory, give the ``region`` (south, north, west, east) and the ``span``
    (first and last time) that are needed, and thin the grid to ``most_columns``.
    """

    def read(path: Path) -> list[_Part]:
        return for_each_dataset(path, lambda name, data: _read_part(name, data, region, span, most_columns))

    parts = [part for archive in read_each(find_files(paths), read) for part in archive]
    first = parts[0]
    name = f"the weather model {first.path.name}" + (f" and {len(parts) - 1} more" if parts[1:] else "")
    for part in parts:
        if not all(np.array_equal(part.fields[axis], first.fields[axis]) for axis in ("latitude", "longitude")):
            raise InputError.in_file(part.path, f"its grid differs from that of {first.path}")
    fields = [part.fields for part in parts if "height" in part.fields.dims]
    if incomplete := [part for part in parts if "level" in part.fields.dims]:
        fields.append(_joined(incomplete))
    if not all(np.array_equal(each["height"], fields[0]["height"]) for each in fields):
        raise InputError(f"the files of {name} are on different heights")
    has_pressure = all(_PRESSURE in each for each in fields)
    fields = fields if has_pressure else [each.drop_vars(_PRESSURE, errors="ignore") for each in fields]
    whole = xr.concat(fields, "time").drop_duplicates("time").sortby("time")
    times, heights_m, latitudes, longitudes, ppm, kelvin = (
        whole[key].to_numpy() for key in ("time", "height", "latitude", "longitude", *_ON_HEIGHTS)
    )
    pressure_hpa = whole[_PRESSURE].to_numpy() if has_pressure else None
    return WeatherModel(name, times, heights_m, latitudes, longitudes, ppm, kelvin, pressure_hpa)


def model_times(path: Path) -> np.ndarray:
    """The times in a file."""
    times = for_each_dataset(path, lambda _, data: _in_standard_form(data)["time"].to_numpy())
    return np.concatenate(times).astype("datetime64[ns]")


def _in_standard_form(data: xr.Dataset) -> xr.Dataset:
    """Just the fields that are wanted, on axes with the usual names."""
    data = _along_valid_time(data)
    data = data.rename({old: new for old, new in _ALIASES.items() if old in data.variables and new not in data})
    on_heights = "wet_refractivity" in data
    wanted = _ON_HEIGHTS if on_heights else _ON_LEVELS
    if not on_heights:
        _refuse_model_levels(data)
    axes = "time", "height" if on_heights else "level", "latitude", "longitude"
    names = [name for name in wanted if name in data]
    if not names:
        raise NotDataError(_lacking(wanted))
    if missing := [name for name in (*axes, *(wanted if on_heights else ())) if name not in data.variables]:
        raise InputError(_lacking(missing))
    data = data[names].reset_coords(drop=True)
    for axis in set(data.dims) - {*axes, "expver"}:
        if data.sizes[axis] > 1:
            what = "ensemble members" if axis in ("number", "member", "realization") else "values"
            raise InputError(f"it holds {data.sizes[axis]} {what} along '{axis}': save one of them, or their mean")
        data = data.squeeze(axis, drop=True)
    return data.transpose(*axes, ...)


def _along_valid_time(data: xr.Dataset) -> xr.Dataset:
    """A forecast's ``time`` is when it began. Its fields belong to its ``valid_time``."""
    if "valid_time" in data.variables:
        data = data.drop_vars("time", errors="ignore")
        data = data.squeeze([axis for axis in data["valid_time"].dims if data.sizes[axis] == 1])
        axes = data["valid_time"].dims
        if len(axes) > 1:
            raise InputError(f"its times run along both {' and '.join(map(str, axes))}: save one forecast a file")
        data = data.swap_dims(dict.fromkeys(axes, "valid_time")).rename(valid_time="time")
    return data.expand_dims("time") if "time" in data.variables and "time" not in data.dims else data


def _refuse_model_levels(data: xr.Dataset) -> None:
    by_name = "model_level" in data.dims or "hybrid" in data.dims
    if not by_name and "level" in data.variables:
        level = data["level"]
        in_pressure = str(level.attrs.get("units", "")).lower() in _PRESSURE_UNITS
        numbered = level.size > 1 and bool((np.abs(np.diff(level)) == 1).all())
        by_name = "model_level" in str(level.attrs.get("long_name", "")) or (numbered and not in_pressure)
    if by_name:
        raise InputError("it is on model levels, which are not read: download pressure levels")


def _lacking(names: Sequence[str]) -> str:
    return f"it has no {', '.join(names)}; ERA5 needs z, t and q on pressure levels"


def _read_part(
    path: Path, data: xr.Dataset, region: Sequence[float] | None, span: Span | None, most_columns: int | None
) -> _Part:
    """On heights, unless the file has only some of z, t and q."""
    data = _subset(_in_standard_form(data), region, span, most_columns)
    vertical = "height" if "height" in data.dims else "level"
    size = data.sizes["time"] * len(MODEL_HEIGHTS_M) * data.sizes["latitude"] * data.sizes["longitude"]
    if size > MAX_VALUES:
        raise InputError(f"the part needed has {size:.2g} values; the limit is {MAX_VALUES:,}")
    require_memory(_BYTES_A_VALUE * size, "the part needed", "a smaller region or a shorter span")
    data = data.sortby(vertical, ascending=vertical == "height").load()
    if "expver" in data.dims:  # each time is in either the final or the early release, and blank in the other
        releases = (data.isel(expver=number, drop=True) for number in np.argsort(data["expver"].to_numpy()))
        data = functools.reduce(xr.Dataset.fillna, releases)
    if not all(np.isfinite(values).all() for values in data.data_vars.values()):
        raise InputError("it has missing values")
    return _Part(path, _onto_heights(data) if len(data) == len(_ON_LEVELS) else data)


def _joined(parts: list[_Part]) -> xr.Dataset:
    """The fields on heights, from files that each hold only some of z, t and q."""
    try:
        series = {name: [part.fields[name] for part in parts if name in part.fields] for name in _ON_LEVELS}
        if missing := [name for name, pieces in series.items() if not pieces]:
            raise InputError(_lacking(missing))
        if not all(np.array_equal(part.fields["level"], parts[0].fields["level"]) for part in parts):
            raise InputError("the files of z, t and q are on different levels")
        whole = [xr.concat(pieces, "time").drop_duplicates("time") for pieces in series.values()]
        data = xr.merge(whole, join="inner", compat="override")
        if not data.sizes["time"]:
            raise InputError("the files of z, t and q share no time")
        if unmatched := max(field.sizes["time"] for field in whole) - data.sizes["time"]:
            warnings.warn(f"left out {unmatched} model times that lack one of z, t and q", DataWarning, stacklevel=3)
        return _onto_heights(data)
    except InputError as error:
        raise InputError.in_file(parts[0].path, str(error)) from None


def _subset(
    data: xr.Dataset, region: Sequence[float] | None, span: Span | None, most_columns: int | None
) -> xr.Dataset:
    longitudes = data["longitude"].to_numpy().astype(float)
    longitudes = (
        np.unwrap(longitudes, period=360) if region is None else longitude_near(longitudes, 0.5 * sum(region[2:]))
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
    virtual_k = temperature_k * (1 + 0.608 * humidity)

    fields = np.empty((3, len(heights_m), len(MODEL_HEIGHTS_M), *heights_m.shape[2:]), np.float32)
    for slot, height_m in enumerate(MODEL_HEIGHTS_M):
        below = np.clip((heights_m <= height_m).sum(axis=1, keepdims=True) - 1, 0, len(pressure_hpa) - 2)
        low, high = (
            np.array([np.take_along_axis(v, at, 1)[:, 0] for v in (heights_m, log_ppm, temperature_k, virtual_k)])
            for at in (below, below + 1)
        )
        share = np.clip((height_m - low[0]) / (high[0] - low[0]), 0, 1)
        height_used, log_at, temperature_at, virtual_at = low + share * (high - low)
        fields[0, :, slot] = np.exp(log_at + (height_used - height_m) / WET_SCALE_HEIGHT_M)
        fields[1, :, slot] = temperature_at
        fall = HYDROSTATIC_K_PER_M * (height_m - low[0]) / (0.5 * (low[3] + virtual_at))
        fields[2, :, slot] = pressure_hpa.ravel()[below[:, 0]] * np.exp(-fall)
    dims = "time", "height", "latitude", "longitude"
    coordinates = {axis: MODEL_HEIGHTS_M if axis == "height" else data[axis] for axis in dims}
    names = *_ON_HEIGHTS, _PRESSURE
    return xr.Dataset({name: (dims, field) for name, field in zip(names, fields, strict=True)}, coordinates)
