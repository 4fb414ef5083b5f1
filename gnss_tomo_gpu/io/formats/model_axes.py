"""Bring a weather model's fields to the usual axes, and cut them down, all before their values are read."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.formats.model_names import lacking, refusal_of, wanted_fields
from gnss_tomo_gpu.physics.projection import longitude_near
from gnss_tomo_gpu.physics.weather_model import LONGEST_GAP, nodes_around

Span = Sequence[np.datetime64] | np.ndarray
"""A first and a last time."""

LEAD = "lead_h"
"""How long before each time its forecast began."""

_TOP_HPA = 50.0  # above the highest height that is kept


class Need(NamedTuple):
    """The part of a model that is wanted. None is all."""

    region: Sequence[float] | None = None
    span: Span | None = None
    most_columns: int | None = None
    takes_nearest: bool = False  # time, however far it is from the span


def standard_fields(datasets: list[xr.Dataset]) -> list[xr.DataArray]:
    """The wanted fields of a file, on (time, level or height, latitude, longitude), with the file's attributes too.

    Each forecast of a field is apart, and so is each of ERA5's releases.
    """
    fields = [
        _in_standard_form(part).assign_attrs(data.attrs | field.attrs)
        for data in datasets
        for field in wanted_fields(data)
        for forecast in _forecasts(field)
        for part in _releases(forecast)
    ]
    if not fields:
        raise refusal_of(datasets[0])
    return fields


def times_in(datasets: list[xr.Dataset]) -> np.ndarray:
    """Those of any of a file's wanted fields, rising."""
    return np.unique(np.concatenate([field["time"] for field in standard_fields(datasets)])).astype("datetime64[ns]")


def needed_part(data: xr.DataArray, need: Need) -> xr.DataArray:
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
    picks = {axis: nodes_around(data[axis].to_numpy(), limits) for axis, limits in wanted.items()}
    if need.span is not None and not need.takes_nearest:
        times = data["time"].to_numpy()[picks["time"]]
        picks["time"] = picks["time"][(times > need.span[0] - LONGEST_GAP) & (times < need.span[1] + LONGEST_GAP)]
    if need.most_columns:
        stride = int(np.ceil(np.sqrt(len(picks["latitude"]) * len(picks["longitude"]) / need.most_columns)))
        picks |= {axis: picks[axis][::stride] for axis in ("latitude", "longitude")}
    if "level" in data.dims:
        picks["level"] = nodes_around(data["level"].to_numpy(), (_TOP_HPA, np.inf))
    return data.isel(picks)


def _forecasts(field: xr.DataArray) -> list[xr.DataArray]:
    if {"forecast_reference_time", "valid_time"} <= set(field.coords) and "time" not in field.coords:
        field = field.rename(forecast_reference_time="time")  # as Copernicus names the start of a forecast
    if "valid_time" not in field.coords and {"time", "step"} <= set(field.coords):
        field = field.assign_coords(valid_time=field["time"] + _steps(field["step"]))
    if "valid_time" not in field.coords or field["valid_time"].ndim <= 1:
        return [field]
    axes = field["valid_time"].dims
    if "time" not in axes or len(axes) > 2:
        raise InputError(f"its times run along {' and '.join(map(str, axes))}: save one forecast a file")
    return [field.isel(time=run) for run in range(field.sizes["time"])]


def _releases(field: xr.DataArray) -> Iterator[xr.DataArray]:
    """The final one first. Each time is in either that or the early one, and blank in the other."""
    if "expver" in field.dims:
        yield from (field.isel(expver=number) for number in np.argsort(field["expver"].to_numpy()))
    else:
        yield field


def _steps(step: xr.DataArray) -> xr.DataArray:
    if step.dtype.kind == "m":
        return step
    seconds = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}.get(str(step.attrs.get("units")))
    if seconds is None:
        raise InputError("its steps have no unit of time, and it has no valid_time")
    return (step * seconds).astype("timedelta64[s]")


def _in_standard_form(data: xr.DataArray) -> xr.DataArray:
    data = _along_valid_time(data)
    axes = "time", "level" if "level" in data.dims else "height", "latitude", "longitude"
    if missing := [name for name in axes if name not in data.coords]:
        raise InputError(lacking(missing))
    if data["time"].dtype.kind in "fiu":
        raise InputError("its times are bare numbers: give them units, such as 'hours since 2024-01-01'")
    if not (data["latitude"].ndim and data["longitude"].ndim):
        raise InputError("it was cut to one latitude or longitude: save an area round the network")
    if data["latitude"].ndim > 1 or data["latitude"].dims == data["longitude"].dims:
        raise InputError("its grid is not one of latitudes and longitudes: regrid it to one, as with cdo remapbil")
    lead_h = data[LEAD].to_numpy() if LEAD in data.coords else np.zeros(data.sizes["time"])
    data = data.reset_coords(drop=True)
    for axis in set(data.dims) - set(axes):
        if data.sizes[axis] > 1:
            what = "ensemble members" if axis in ("number", "member", "realization") else "values"
            raise InputError(f"it holds {data.sizes[axis]} {what} along '{axis}': save one of them, or their mean")
        data = data.squeeze(axis, drop=True)
    return data.transpose(*axes).assign_coords({LEAD: ("time", np.atleast_1d(lead_h))})


def _along_valid_time(data: xr.DataArray) -> xr.DataArray:
    """A forecast's ``time`` is when it began. Its fields belong to its ``valid_time``."""
    if "valid_time" in data.coords:
        if "time" in data.coords and data["time"].dtype.kind == "M":
            lead_h = (data["valid_time"].variable - data["time"].variable) / np.timedelta64(1, "h")
            data = data.assign_coords({LEAD: lead_h})
        data = data.drop_vars("time", errors="ignore")
        data = data.swap_dims(dict.fromkeys(data["valid_time"].dims, "valid_time")).rename(valid_time="time")
    return data.expand_dims("time") if "time" in data.coords and "time" not in data.dims else data
