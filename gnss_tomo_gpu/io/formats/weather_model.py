"""Weather-model files: NetCDF or GRIB on pressure levels, and the truth that a simulation saves."""

import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.io.files import InputFile, Paths, find_files
from gnss_tomo_gpu.io.formats.model_axes import (
    LEAD,
    ON_HEIGHTS,
    ON_LEVELS,
    Need,
    Span,
    forecasts_in,
    lacking,
    needed_part,
)
from gnss_tomo_gpu.io.formats.model_files import for_each_dataset
from gnss_tomo_gpu.io.formats.pressure_levels import PRESSURE, onto_heights, spans_the_vapour
from gnss_tomo_gpu.io.strays import read_each
from gnss_tomo_gpu.memory import require_memory
from gnss_tomo_gpu.physics.weather_model import MODEL_HEIGHTS_M, WeatherModel

MAX_VALUES = 300_000_000
_BYTES_A_VALUE = 32  # three float32 fields, their copy when files are joined, and the pressure levels


class _Part(NamedTuple):
    """What one file holds of the fields that are wanted."""

    path: Path
    fields: xr.Dataset


def read_model(
    paths: Paths, region: Sequence[float] | None = None, span: Span | None = None, most_columns: int | None = None
) -> WeatherModel:
    """Read NetCDF or GRIB files that share a grid. Where forecasts overlap, the latest one counts.

    They hold ``z`` or ``gh``, ``t``, and ``q`` or ``r`` on pressure levels, together or in a file each; or
    ``wet_refractivity`` and ``air_temperature`` on heights. To save memory, give the ``region`` (south, north, west,
    east) and the ``span`` (first and last time) that are needed, and thin the grid to ``most_columns``.
    """
    files, need = find_files(paths), Need(region, span, most_columns)
    parts = _parts(files, need) or _parts(files, need._replace(takes_nearest=True))
    first = parts[0]
    others = len({part.path for part in parts}) - 1
    name = f"the weather model {first.path.name}" + (f" and {others} more" if others else "")
    for part in parts:
        if not all(np.array_equal(part.fields[axis], first.fields[axis]) for axis in ("latitude", "longitude")):
            raise InputError.in_file(part.path, f"its grid differs from that of {first.path}")
    fields = [part.fields for part in parts if "height" in part.fields.dims]
    if incomplete := [part for part in parts if "level" in part.fields.dims]:
        fields.append(_joined(incomplete))
    if not all(np.array_equal(each["height"], fields[0]["height"]) for each in fields):
        raise InputError(f"the files of {name} are on different heights")
    has_pressure = all(PRESSURE in each for each in fields)
    whole = _latest(fields if has_pressure else [each.drop_vars(PRESSURE, errors="ignore") for each in fields])
    times, heights_m, latitudes, longitudes, ppm, kelvin = (
        whole[key].to_numpy() for key in ("time", "height", "latitude", "longitude", *ON_HEIGHTS)
    )
    pressure_hpa = whole[PRESSURE].to_numpy() if has_pressure else None
    return WeatherModel(name, times, heights_m, latitudes, longitudes, ppm, kelvin, pressure_hpa)


def model_times(path: Path) -> np.ndarray:
    """The times in a file."""
    times = for_each_dataset(path, lambda _, data: np.concatenate([run["time"] for run in forecasts_in(data)]))
    return np.concatenate(times).astype("datetime64[ns]")


def _parts(files: list[InputFile], need: Need) -> list[_Part]:
    def of_dataset(path: Path, data: xr.Dataset) -> list[_Part]:
        forecasts = forecasts_in(data)
        if len(forecasts) > 1:
            forecasts = [_without_blank_steps(forecast) for forecast in forecasts]
        needed = [needed_part(forecast, need) for forecast in forecasts]
        return [_Part(path, _loaded(forecast)) for forecast in needed if forecast.sizes["time"]]

    archives = read_each(files, lambda path: for_each_dataset(path, of_dataset))
    return [part for archive in archives for parts in archive for part in parts]


def _without_blank_steps(forecast: xr.Dataset) -> xr.Dataset:
    """The forecasts of one file share an axis of steps, and each is blank at those that only the others have."""
    field = next(iter(forecast.data_vars.values()))
    one_row = field.isel({axis: field.sizes[axis] // 2 for axis in field.dims[1:3]})  # of one level, to read little
    return forecast.isel(time=one_row.notnull().any(one_row.dims[1:]).to_numpy())


def _loaded(data: xr.Dataset) -> xr.Dataset:
    """On heights, unless the file has only some of the fields."""
    size = data.sizes["time"] * len(MODEL_HEIGHTS_M) * data.sizes["latitude"] * data.sizes["longitude"]
    if size > MAX_VALUES:
        raise InputError(f"the part needed has {size:.2g} values; the limit is {MAX_VALUES:,}")
    require_memory(_BYTES_A_VALUE * size, "the part needed", "a smaller region or a shorter span")
    data = data.load()
    if "expver" in data.dims:  # each time is in either the final or the early release, and blank in the other
        releases = (data.isel(expver=number, drop=True) for number in np.argsort(data["expver"].to_numpy()))
        data = functools.reduce(xr.Dataset.fillna, releases)
    if not all(np.isfinite(values).all() for values in data.data_vars.values()):
        raise InputError("it has missing values")
    return onto_heights(data) if len(data) == len(ON_LEVELS) else data


def _latest(pieces: list[xr.Dataset]) -> xr.Dataset:
    """In order of time, each from the forecast that began last."""
    whole = xr.concat(pieces, "time")
    order = np.lexsort((whole[LEAD].to_numpy(), whole["time"].to_numpy()))
    _, firsts = np.unique(whole["time"].to_numpy()[order], return_index=True)
    return whole.isel(time=order[firsts])


def _on_shared_levels(parts: list[_Part]) -> list[_Part]:
    """Humidity is often given on fewer levels than the rest, as in NCEP's reanalysis."""
    shared_hpa = functools.reduce(np.intersect1d, (part.fields["level"].to_numpy() for part in parts))[::-1]
    is_cut = any(part.fields.sizes["level"] > len(shared_hpa) for part in parts)
    if is_cut and not spans_the_vapour(shared_hpa):
        raise InputError("the files of z, t and q are on different levels, and share too few")
    return [part._replace(fields=part.fields.sel(level=shared_hpa)) for part in parts]


def _joined(parts: list[_Part]) -> xr.Dataset:
    """The fields on heights, from files that each hold only some of them."""
    try:
        held = {name for part in parts for name in part.fields}
        if missing := [choices[0] for choices in ON_LEVELS if held.isdisjoint(choices)]:
            raise InputError(lacking(missing))
        parts = _on_shared_levels(parts)
        names = [next(name for name in choices if name in held) for choices in ON_LEVELS]
        whole = [_latest([part.fields[[name]] for part in parts if name in part.fields]) for name in names]
        data = xr.merge(whole, join="inner", compat="override")
        if not data.sizes["time"]:
            raise InputError("the files of z, t and q share no time")
        if unmatched := max(field.sizes["time"] for field in whole) - data.sizes["time"]:
            warnings.warn(f"left out {unmatched} model times that lack one of z, t and q", DataWarning, stacklevel=3)
        return onto_heights(data)
    except InputError as error:
        raise InputError.in_file(parts[0].path, str(error)) from None
