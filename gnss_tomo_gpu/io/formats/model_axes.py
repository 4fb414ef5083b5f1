"""Bring a weather model's file to the usual names and axes, and cut it down, all before its values are read."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError, NotDataError
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.physics.weather_model import LONGEST_GAP

Span = Sequence[np.datetime64] | np.ndarray
"""A first and a last time."""

ON_HEIGHTS = "wet_refractivity", "air_temperature"
ON_LEVELS = ("z", "gh"), ("t",), ("q", "r")
"""Geopotential or its height; temperature; specific or relative humidity. The first of each is preferred."""
LEAD = "lead_h"
"""How long before each time its forecast began."""

_AXES = {
    "level": ("pressure_level", "isobaricInhPa", "isobaric", "plev", "lev"),
    "latitude": ("lat",),
    "longitude": ("lon",),
}
# Other names, in lower case, and last the CF standard name.
_FIELDS = {
    "z": ("geopotential",),
    "gh": ("hgt", "hgtprs", "zg", "geopotential_height_isobaric", "geopotential_height"),
    "t": ("air", "ta", "tmp", "tmpprs", "temperature", "temperature_isobaric", "air_temperature"),
    "q": ("shum", "hus", "spfh", "spfhprs", "specific_humidity_isobaric", "specific_humidity"),
    "r": ("rh", "rhum", "hur", "rhprs", "relative_humidity_isobaric", "relative_humidity"),
}
_THREDDS_AXIS = re.compile(r"(time|isobaric)\d+")
_PRESSURE_UNITS = {"hpa", "pa", "millibars", "millibar", "mbar", "mb"}
_TOP_HPA = 50.0  # above the highest height that is kept


class Need(NamedTuple):
    """The part of a model that is wanted. None is all."""

    region: Sequence[float] | None = None
    span: Span | None = None
    most_columns: int | None = None
    takes_nearest: bool = False  # time, however far it is from the span


def forecasts_in(data: xr.Dataset) -> list[xr.Dataset]:
    """Just the fields that are wanted, on axes with the usual names. Each forecast of the file is apart."""
    data = _with_usual_names(_without_numbered_axes(data))
    if "valid_time" not in data.variables and {"time", "step"} <= set(data.variables):
        data = data.assign_coords(valid_time=data["time"] + _steps(data["step"]))
    if "valid_time" in data.variables and data["valid_time"].ndim > 1:
        if "time" not in data["valid_time"].dims or data["valid_time"].ndim > 2:
            raise InputError(
                f"its times run along {' and '.join(map(str, data['valid_time'].dims))}: save one forecast a file"
            )
        return [_in_standard_form(data.isel(time=run)) for run in range(data.sizes["time"])]
    return [_in_standard_form(data)]


def lacking(names: Sequence[str]) -> str:
    """For an error."""
    return f"it has no {', '.join(names)}; a model needs z or gh, t, and q or r on pressure levels"


def pressures_hpa(data: xr.Dataset) -> np.ndarray:
    """Of the levels."""
    levels = data["level"].to_numpy().astype(float)
    return levels / 100 if levels.max(initial=0) > 2000 else levels


def needed_part(data: xr.Dataset, need: Need) -> xr.Dataset:
    """One more point is kept beyond each limit, so that all between them can be interpolated."""
    region, longitudes = need.region, data["longitude"].to_numpy().astype(float)
    if region is None:
        longitudes = np.unwrap(longitudes, period=360)
    else:
        longitudes = longitude_near(longitudes, 0.5 * sum(region[2:]))
    data = data.assign_coords(
        longitude=longitudes, latitude=data["latitude"].astype(float), time=data["time"].astype("datetime64[ns]")
    )
    wanted = {"time": need.span, "latitude": region and region[:2], "longitude": region and region[2:]}
    picks = {axis: _between(data[axis].to_numpy(), limits) for axis, limits in wanted.items()}
    if need.span is not None and not need.takes_nearest:
        times = data["time"].to_numpy()[picks["time"]]
        picks["time"] = picks["time"][(times > need.span[0] - LONGEST_GAP) & (times < need.span[1] + LONGEST_GAP)]
    if need.most_columns:
        stride = int(np.ceil(np.sqrt(len(picks["latitude"]) * len(picks["longitude"]) / need.most_columns)))
        picks |= {axis: picks[axis][::stride] for axis in ("latitude", "longitude")}
    if "level" in data.dims:
        levels_hpa = pressures_hpa(data)
        data = data.assign_coords(level=levels_hpa)
        picks["level"] = _between(levels_hpa, (_TOP_HPA, np.inf))[::-1]
    else:
        picks["height"] = _between(data["height"].to_numpy(), None)
    return data.isel(picks)


def _between(axis: np.ndarray, limits: Span | Sequence[float] | None) -> np.ndarray:
    """Places on an axis, in rising order."""
    values, order = np.unique(axis, return_index=True)
    if limits is None:
        return order
    return order[max(int(np.searchsorted(values, limits[0], "right")) - 1, 0) : np.searchsorted(values, limits[1]) + 1]


def _without_numbered_axes(data: xr.Dataset) -> xr.Dataset:
    """THREDDS numbers each different axis, such as time1 and isobaric1. The fields keep the points that they share."""
    plain = {str(axis): match[1] for axis in data.dims if (match := _THREDDS_AXIS.fullmatch(str(axis)))}
    fields = [
        field.reset_coords(drop=True).rename({axis: plain[axis] for axis in plain if axis in field.dims})
        for field in data.data_vars.values()
        if any(str(axis).startswith("isobaric") for axis in field.dims)
        and any(_is_field(field, usual) for usual in _FIELDS)
    ]
    if not plain or not fields:
        return data
    shared = xr.Dataset({field.name: field for field in xr.align(*fields, join="inner", copy=False)}, attrs=data.attrs)
    if not all(shared.sizes.values()):
        raise InputError("its fields share no time, or no level")
    return shared


def _is_field(field: xr.DataArray, usual: str) -> bool:
    others = _FIELDS[usual]
    return str(field.name).lower() in (usual, *others) or field.attrs.get("standard_name") == others[-1]


def _with_usual_names(data: xr.Dataset) -> xr.Dataset:
    for usual, others in _AXES.items():
        if usual not in data.variables and (found := [name for name in others if name in data.variables]):
            data = data.rename({found[0]: usual})
    if {"forecast_reference_time", "valid_time"} <= set(data.variables) and "time" not in data.variables:
        data = data.rename(forecast_reference_time="time")  # as Copernicus names the start of a forecast
    if "wet_refractivity" in data:
        return data
    if "r" in data:
        data["r"].attrs.setdefault("GRIB_centre", data.attrs.get("GRIB_centre", "ecmf" if _is_ecmwfs(data) else ""))
    for usual in _FIELDS:
        found = [
            str(name) for name, field in data.data_vars.items() if "level" in field.coords and _is_field(field, usual)
        ]
        if usual not in data and found:
            data = data.rename({found[0]: usual})
    return data


def _is_ecmwfs(data: xr.Dataset) -> bool:
    """Its older NetCDF files tell only by the program that made them."""
    return "grib_to_netcdf" in str(data.attrs.get("history", ""))


def _steps(step: xr.DataArray) -> xr.DataArray:
    if step.dtype.kind == "m":
        return step
    seconds = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}.get(str(step.attrs.get("units")))
    if seconds is None:
        raise InputError("its steps have no unit of time, and it has no valid_time")
    return (step * seconds).astype("timedelta64[s]")


def _in_standard_form(data: xr.Dataset) -> xr.Dataset:
    data = _along_valid_time(data)
    on_heights = "wet_refractivity" in data
    if on_heights:
        names = [name for name in ON_HEIGHTS if name in data]
    else:
        _refuse_model_levels(data)
        names = [next(name for name in choices if name in data) for choices in ON_LEVELS if set(choices) & set(data)]
    if not names:
        raise NotDataError(lacking([choices[0] for choices in ON_LEVELS]))
    axes = "time", "height" if on_heights else "level", "latitude", "longitude"
    if missing := [name for name in (*axes, *(ON_HEIGHTS if on_heights else ())) if name not in data.variables]:
        raise InputError(lacking(missing))
    if data["time"].dtype.kind in "fiu":
        raise InputError("its times are bare numbers: give them units, such as 'hours since 2024-01-01'")
    if not (data["latitude"].ndim and data["longitude"].ndim):
        raise InputError("it was cut to one latitude or longitude: save an area round the network")
    if data["latitude"].ndim > 1 or data["latitude"].dims == data["longitude"].dims:
        raise InputError("its grid is not one of latitudes and longitudes: regrid it to one, as with cdo remapbil")
    lead_h = data[LEAD].to_numpy() if LEAD in data.variables else np.zeros(data.sizes["time"])
    data = data[names].reset_coords(drop=True)
    for axis in set(data.dims) - {*axes, "expver"}:
        if data.sizes[axis] > 1:
            what = "ensemble members" if axis in ("number", "member", "realization") else "values"
            raise InputError(f"it holds {data.sizes[axis]} {what} along '{axis}': save one of them, or their mean")
        data = data.squeeze(axis, drop=True)
    return data.transpose(*axes, ...).assign_coords({LEAD: ("time", np.atleast_1d(lead_h))})


def _along_valid_time(data: xr.Dataset) -> xr.Dataset:
    """A forecast's ``time`` is when it began. Its fields belong to its ``valid_time``."""
    if "valid_time" in data.variables:
        if "time" in data.variables and data["time"].dtype.kind == "M":
            lead_h = (data["valid_time"].variable - data["time"].variable) / np.timedelta64(1, "h")
            data = data.assign_coords({LEAD: lead_h})
        data = data.drop_vars("time", errors="ignore")
        data = data.swap_dims(dict.fromkeys(data["valid_time"].dims, "valid_time")).rename(valid_time="time")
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
