"""What a result's file must say so that GDAL and CDO can use its fields, and how to read what CDO makes of it."""

from functools import cache

import numpy as np
import xarray as xr
from pyproj import CRS

MAP_AXES = "latitude", "longitude"
GRID_MAPPING = "crs"

_AXES_OF_CDO = {"time", "height", *MAP_AXES}
_SKIPPED_BY_CDO = {"cdi": "ignore"}
_TEXTS_OF_EVERY_FORMAT = "status_reason", "prior_sites", "backend"
_RENAMED_BY_CDO = {"lat": "latitude", "lon": "longitude"}


@cache
def _wgs84() -> dict[str, object]:
    return CRS.from_epsg(4326).to_cf(wkt_version="WKT1_GDAL") | {"long_name": "WGS 84"}


def grid_mapping() -> xr.Variable:
    """The scalar coordinate that says which ellipsoid the latitudes and longitudes are on."""
    return xr.Variable((), np.int32(0), _wgs84())


def is_on_map(dims: tuple[object, ...]) -> bool:
    """Whether a variable with these dimensions needs the attribute ``grid_mapping``."""
    return dims[-2:] == MAP_AXES


def as_stored(result: xr.Dataset) -> xr.Dataset:
    """A copy that shares its values.

    CDO is told to pass over what it has no grid or type for. It sees no variable that another lists as a coordinate,
    so those on the map are listed only by the file, where xarray finds them.
    """
    stored = result.copy()
    if "format_version" in stored.attrs:
        stored.attrs["format_version"] = np.int32(stored.attrs["format_version"])  # CDO drops a 64-bit one
    for name, variable in stored.variables.items():
        if variable.dtype.kind in "OUT" or not set(variable.dims) <= _AXES_OF_CDO:
            variable.attrs |= _SKIPPED_BY_CDO
        if name in stored.data_vars:
            own = stored[name].coords
            listed = [str(other) for other in own if other not in own.dims and set(own[other].dims) - _AXES_OF_CDO]
            variable.encoding["coordinates"] = " ".join(sorted(listed)) or None
    return stored


def as_solved(stored: xr.Dataset) -> xr.Dataset:
    """The inverse; also of a file that CDO has written from ours."""
    result = stored.rename({old: new for old, new in _RENAMED_BY_CDO.items() if old in stored.dims})
    for variable in result.variables.values():
        variable.attrs = {name: value for name, value in variable.attrs.items() if name not in _SKIPPED_BY_CDO}
    if "format_version" not in result.attrs:  # the 64-bit one of formats 1 and 2
        result.attrs["format_version"] = 2 if "geoid" in result.attrs else 1
    if "CDO" in result.attrs and "latitude" in result.dims:
        result = result.sortby("latitude")
    if "CDO" in result.attrs and "status" in result:
        blank = xr.Variable("time", np.full(result.sizes["time"], "", object))
        result = result.assign({name: blank for name in _TEXTS_OF_EVERY_FORMAT if name not in result})
    return result
