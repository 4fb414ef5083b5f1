"""Tell which of a weather model's variables are the wanted fields, whatever its maker or converter called them."""

import re

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError, NotDataError

ON_HEIGHTS = "wet_refractivity", "air_temperature"
"""What the truth of a simulation holds."""
ON_LEVELS = "z", "gh", "t", "q", "r"
"""Geopotential and its height; temperature; specific and relative humidity."""

# Other names, in lower case, and last the CF standard name.
_OTHER_NAMES = {
    "z": ("geopotential",),
    "gh": ("h", "hgt", "hgtprs", "zg", "geopotential_height_isobaric", "geopotential_height"),
    "t": ("air", "ta", "tmp", "tmpprs", "temperature", "temperature_isobaric", "air_temperature"),
    "q": ("qv", "shum", "hus", "spfh", "spfhprs", "specific_humidity_isobaric", "specific_humidity"),
    "r": ("rh", "rhum", "hur", "rhprs", "relative_humidity_isobaric", "relative_humidity"),
}
_OTHER_AXIS_NAMES = {"lat": "latitude", "lon": "longitude"}
_COORDINATES = "latitude", "longitude", "time", "step", "valid_time", "forecast_reference_time"
# THREDDS and CDO number each different axis, as in isobaric1 and plev_2.
_LEVEL_AXIS = re.compile(r"(level|pressure_level|isobaricInhPa|isobaric|plev|lev)(_?\d+)?")
_TIME_AXIS = re.compile(r"time_?\d+")
_MODEL_LEVELS = re.compile(r"model.level|hybrid|sigma")
_HPA_IN = dict.fromkeys(["hpa", "hectopascal", "millibar", "mbar", "mb"], 1.0) | {
    "kpa": 10.0,
    "pa": 0.01,
    "pascal": 0.01,
}


def wanted_fields(data: xr.Dataset) -> list[xr.DataArray]:
    """Under their usual names, each on its own ``level`` axis in hPa, or on ``height``. No value is read.

    A variable that does not lie on pressure levels is no such field, whatever its name.
    """
    data = data.rename({name: usual for name, usual in _OTHER_AXIS_NAMES.items() if _lacks(data, usual, but=name)})
    data = data.set_coords([name for name in _COORDINATES if name in data.data_vars])
    if "wet_refractivity" in data:
        if missing := [name for name in ON_HEIGHTS if name not in data]:
            raise InputError(lacking(missing))
        return [data[name] for name in ON_HEIGHTS]
    axes = _pressure_axes(data)
    fields = []
    for usual in ON_LEVELS:
        candidates = [field for field in data.data_vars.values() if _is_field(field, usual)]
        on_levels = [_on_its_axis(field, axes) for field in candidates if axes.keys() & field.coords.keys()]
        if on_levels:
            fields.append(max(on_levels, key=lambda field: (field.sizes["level"], field.name == usual)).rename(usual))
    return fields


def refusal_of(data: xr.Dataset) -> InputError:
    """For a file that has none of the fields."""
    if any(_is_model_levels(axis) for axis in data.coords.values()):
        return InputError("it is on model levels, which are not read: download pressure levels")
    if len(data.dims) == 1:
        return NotDataError(
            "it holds one series, such as a radiosonde's flight, and no weather model's grid; "
            "a sounding in NetCDF is not read, so save it as a sounding table"
        )
    return NotDataError(lacking(["z", "t", "q"]))


def lacking(names: list[str]) -> str:
    """For an error."""
    return f"it has no {', '.join(names)}; a model needs z or gh, t, and q or r on pressure levels"


def _lacks(data: xr.Dataset, usual: str, but: str) -> bool:
    return usual not in data.variables and but in data.variables


def _is_field(field: xr.DataArray, usual: str) -> bool:
    others = _OTHER_NAMES[usual]
    return str(field.name).lower() in (usual, *others) or field.attrs.get("standard_name") == others[-1]


def _pressure_axes(data: xr.Dataset) -> dict[str, np.ndarray]:
    """In hPa. An axis with no unit counts only in a file where none has one."""
    named = {
        str(name): axis
        for name, axis in data.coords.items()
        if _LEVEL_AXIS.fullmatch(str(name)) or axis.attrs.get("standard_name") == "air_pressure"
    }
    axes = {name: axis for name, axis in named.items() if axis.ndim <= 1 and not _is_model_levels(axis)}
    with_unit = {name: _values(axis) * _HPA_IN[_unit(axis)] for name, axis in axes.items() if _unit(axis) in _HPA_IN}
    bare = {name: _values(axis) for name, axis in axes.items() if not _unit(axis)}
    return with_unit or {name: levels / 100 if levels.max() > 2000 else levels for name, levels in bare.items()}


def _is_model_levels(axis: xr.DataArray) -> bool:
    described = None if _unit(axis) in _HPA_IN else axis.attrs.get("long_name")  # "interpolated from model levels"
    if _MODEL_LEVELS.search(f"{axis.name} {axis.attrs.get('standard_name')} {described}"):
        return True
    may_be_numbers = _LEVEL_AXIS.fullmatch(str(axis.name)) and axis.size > 1 and _unit(axis) not in _HPA_IN
    return bool(may_be_numbers and (abs(np.diff(_values(axis))) == 1).all())


def _on_its_axis(field: xr.DataArray, axes: dict[str, np.ndarray]) -> xr.DataArray:
    own = [name for name in axes if name in field.coords]
    axis = max(own, key=lambda name: name in field.dims)  # a single level that is no dimension is on every variable
    field = field if axis in field.dims else field.expand_dims(axis)
    renamed = {axis: "level"} | {str(name): "time" for name in field.dims if _TIME_AXIS.fullmatch(str(name))}
    in_the_way = [usual for name, usual in renamed.items() if name != usual]
    field = field.drop_vars(in_the_way, errors="ignore").rename(renamed)
    return field.assign_coords(level=axes[axis].round(6))


def _values(axis: xr.DataArray) -> np.ndarray:
    return np.atleast_1d(axis.to_numpy()).astype(float)


def _unit(axis: xr.DataArray) -> str:
    return str(axis.attrs.get("units", "")).strip().lower().removesuffix("s")
