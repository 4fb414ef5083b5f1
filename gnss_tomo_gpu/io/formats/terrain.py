"""Elevation grids: a user's NetCDF file, or the coarse one that pvlib ships."""

import importlib.util
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.formats.model_files import NETCDF_MARKS, opening_bytes
from gnss_tomo_gpu.memory import require_memory
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.constants import STANDARD_GRAVITY
from gnss_tomo_gpu.physics.grids import sample_grid
from gnss_tomo_gpu.physics.projection import longitude_near

MOST_NODES_A_SIDE = 3000  # a finer grid is thinned, so that a global one costs little
_BYTES_A_NODE = 24  # its copies while it is read
_AXIS_NAMES = {"latitude": {"latitude", "lat", "y"}, "longitude": {"longitude", "lon", "long", "x"}}
_ELEVATION_NAMES = {"elevation", "surface_altitude", "surface_height", "orog", "z", "topo", "hgt", "height", "band1"}
_METRES_IN = {
    **dict.fromkeys(["", "m", "metre", "metres", "meter", "meters", "gpm"], 1.0),
    **dict.fromkeys(["ft", "foot", "feet"], 0.3048),
    **dict.fromkeys(["m2s-2", "m2/s2"], 1 / STANDARD_GRAVITY),  # a weather model's geopotential
    "km": 1000.0,
}
_OF_SEA_LEVEL = re.compile(r"[ _]?(above[ _](mean[ _])?sea[ _]level|above msl|a\.?m?\.?s\.?l\.?|(?<= )msl)$")
_DEEPEST_M, _HIGHEST_M = -11500.0, 9000.0

_PVLIB_STEP_M, _PVLIB_LOWEST_M, _PVLIB_SEA = 28.0, -450.0, 255
_GREENLAND = (59.5, 67, -54.5, -30), (67, 75, -57, -17), (75, 80, -73.5, -17), (80, 84, -62, -10)


class Terrain(NamedTuple):
    """``heights_m`` (latitudes, longitudes) is above sea level. The axes rise, and NaN is unknown."""

    latitudes: np.ndarray
    longitudes: np.ndarray
    heights_m: np.ndarray

    def sample_m(self, latitude: ArrayLike, longitude: ArrayLike) -> np.ndarray:
        """Bilinear heights at positions in degrees."""
        return sample_grid(self.heights_m, self.latitudes, self.longitudes, latitude, longitude)


class _Window(NamedTuple):
    """The nodes of an axis that a span needs."""

    degrees: np.ndarray  # rising
    runs: list[slice]  # of the file's axis; two where the span crosses its seam
    order: np.ndarray  # which puts the nodes of those runs as the degrees are


class _Grid(Protocol):
    """An array in a file."""

    def __getitem__(self, part: tuple[slice, slice], /) -> ArrayLike: ...


def read_terrain(path: Path, region: Sequence[float]) -> Terrain:
    """The part of a NetCDF elevation grid that covers south, north, west and east, out to the edges of its cells."""
    latitudes, longitudes, heights_m = read_terrain_nodes(path, region, MOST_NODES_A_SIDE)
    # A grid that was cut to the region has its outer nodes half a cell inside it.
    return Terrain(_with_cell_edges(latitudes), _with_cell_edges(longitudes), np.pad(heights_m, 1, "edge"))


def read_terrain_nodes(path: Path, region: Sequence[float], most_a_side: float = math.inf) -> Terrain:
    """Its own nodes in and round the region."""
    if not opening_bytes(path).startswith(NETCDF_MARKS):
        raise InputError.in_file(path, "a terrain must be NetCDF; gdal_translate -of netCDF converts other formats")
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_times=False, decode_timedelta=False) as data:
            return _terrain_of(_elevation_in(data), region, most_a_side)
    except InputError as error:
        raise InputError.in_file(path, str(error)) from None
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError.in_file(path, f"cannot be read as a terrain: {error}") from None


def coarse_terrain(region: Sequence[float]) -> Terrain | None:
    """From pvlib's cells of 5′, in steps of 28 m; or None if it is not installed. Importing it would take a second."""
    package = importlib.util.find_spec("pvlib")
    if package is None or package.origin is None:
        return None
    path = Path(package.origin).parent / "data" / "Altitude.h5"
    if not path.exists():
        warn("this version of pvlib has no terrain, so the stations give the ground")
        return None
    import h5py

    with h5py.File(path) as file:
        rows, columns = file["Altitude"].shape
        north = _window(90 - (np.arange(rows) + 0.5) * 180 / rows, region[:2])
        east = _eastward_window((np.arange(columns) + 0.5) * 360 / columns - 180, region[2:])
        part = _gathered(file["Altitude"], north, east)
    heights_m = np.where(part == _PVLIB_SEA, 0.0, _PVLIB_LOWEST_M + _PVLIB_STEP_M * part)
    latitude, longitude = north.degrees[:, None], longitude_near(east.degrees, 0.0)
    for south_deg, north_deg, west_deg, east_deg in _GREENLAND:  # there it holds the rock under the ice
        within = (south_deg <= latitude) & (latitude <= north_deg) & (west_deg <= longitude) & (longitude <= east_deg)
        heights_m[within & (part != _PVLIB_SEA)] = np.nan
    return Terrain(north.degrees, east.degrees, heights_m)


def _elevation_in(data: xr.Dataset) -> xr.DataArray:
    """On (latitude, longitude), and not yet read."""
    dims = [_dimension_of(data, axis) for axis in _AXIS_NAMES]
    maps = [str(name) for name, array in data.data_vars.items() if set(dims) <= set(array.dims)]
    named = [name for name in maps if {name.lower(), data[name].attrs.get("standard_name")} & _ELEVATION_NAMES]
    if len(named or maps) != 1:
        raise InputError(f"a terrain needs one map of heights, named elevation; it has {', '.join(maps) or 'none'}")
    elevation = data[(named or maps)[0]].squeeze(drop=True)
    if set(elevation.dims) != set(dims):
        raise InputError(f"{elevation.name} must be one map of 2 by 2 nodes or more, and has {dict(elevation.sizes)}")
    return elevation.transpose(*dims).rename(dict(zip(dims, _AXIS_NAMES, strict=True)))


def _dimension_of(data: xr.Dataset, axis: str) -> str:
    for name, coordinate in data.indexes.items():
        is_named = str(name).lower() in _AXIS_NAMES[axis] or data[name].attrs.get("standard_name") == axis
        if is_named and np.abs(coordinate).max() <= (90.001 if axis == "latitude" else 360.001):
            if not (coordinate.is_monotonic_increasing or coordinate.is_monotonic_decreasing):
                raise InputError(f"its {axis}s must be in order")
            return str(name)
    raise InputError(
        f"a terrain needs an axis of {axis} in degrees; gdalwarp -t_srs EPSG:4326 converts a projected one"
    )


def _terrain_of(elevation: xr.DataArray, region: Sequence[float], most_a_side: float) -> Terrain:
    units = str(elevation.attrs.get("units", ""))
    bare_units = _OF_SEA_LEVEL.sub("", units.lower())
    metres = _METRES_IN.get(bare_units.translate(str.maketrans("", "", " *^")))
    if metres is None:
        raise InputError(f"{elevation.name} is in {units}, which is no height")
    north = _window(elevation["latitude"].to_numpy().astype(float), region[:2], most_a_side)
    east = _eastward_window(elevation["longitude"].to_numpy().astype(float), region[2:], most_a_side)
    if min(len(north.degrees), len(east.degrees)) < 2:
        raise InputError("the terrain does not reach the region")
    require_memory(_BYTES_A_NODE * len(north.degrees) * len(east.degrees), "the terrain", "a smaller or coarser one")
    heights_m = metres * _gathered(elevation, north, east).astype(np.float32)
    if (wild := heights_m[(heights_m < _DEEPEST_M) | (heights_m > _HIGHEST_M)]).size:
        raise InputError(f"it has a height of {wild[0]:g} m; give {elevation.name} its units and its _FillValue")
    return Terrain(north.degrees, east.degrees, heights_m)


def _with_cell_edges(degrees: np.ndarray) -> np.ndarray:
    first_step, last_step = np.diff(degrees)[[0, -1]]
    return np.concatenate([[degrees[0] - first_step / 2], degrees, [degrees[-1] + last_step / 2]])


def _eastward_window(longitudes: np.ndarray, span: Sequence[float], most: float = MOST_NODES_A_SIDE) -> _Window:
    near = longitude_near(longitudes, sum(span) / 2)
    if np.ptp(longitudes) > 360 - 1e-6:
        near[-1] = np.nan  # the seam's meridian is there twice
    return _window(near, span, most)


def _window(axis: np.ndarray, span: Sequence[float], most: float = MOST_NODES_A_SIDE) -> _Window:
    (low, high), step = span, np.nanmedian(np.abs(np.diff(axis)))
    stride = int(np.count_nonzero((axis >= low) & (axis <= high)) // most) + 1
    border = 1.5 * stride * step
    is_needed = (axis > low - border) & (axis < high + border)
    ends = np.flatnonzero(np.diff(is_needed, prepend=False, append=False)).reshape(-1, 2)
    runs = [slice(first, stop, stride) for first, stop in ends.tolist()]
    degrees = np.concatenate([axis[:0], *(axis[run] for run in runs)])
    order = np.argsort(degrees)
    return _Window(degrees[order], runs, order)


def _gathered(grid: _Grid, north: _Window, east: _Window) -> np.ndarray:
    """Only those nodes are read from the file."""
    blocks = [[np.asarray(grid[rows, columns]) for columns in east.runs] for rows in north.runs]
    return np.block(blocks)[np.ix_(north.order, east.order)]
