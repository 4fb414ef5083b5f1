"""Wet delays along one line of sight, at some times: from named places, or from every node of a terrain."""

import math
from collections import Counter
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.formats.terrain import Terrain, read_terrain_nodes
from gnss_tomo_gpu.io.results.interchange import GRID_MAPPING, grid_mapping
from gnss_tomo_gpu.io.results.netcdf import FORMAT_VERSION
from gnss_tomo_gpu.io.tables.place_table import OF_A_RAY, checked_direction, read_places
from gnss_tomo_gpu.memory import require_memory
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import Time, format_time, listed_times
from gnss_tomo_gpu.products.delays import Sights, delays_along, run_of, warn_of_losses
from gnss_tomo_gpu.products.places import find_places, given_grounds_m, is_in_region, region_of
from gnss_tomo_gpu.version import __version__

_NODES_AT_A_TIME = 2**20
_MAP_VARIABLES = {"swd_m": ("swd", "slant wet delay"), "sigma_m": ("swd_sigma", "standard deviation of its error")}


def predict_delay_map(
    result: xr.Dataset | Paths,
    terrain: str | PathLike[str],
    times: Time | Sequence[Time] | None = None,
    azimuth_deg: float | None = None,
    elevation_deg: float | None = None,
    *,
    backend: str = "auto",
) -> xr.Dataset:
    """`predict_delays` from every node of a terrain in the result's region, along one line of sight, as InSAR needs.

    Parameters
    ----------
    terrain : path
        A NetCDF grid of heights above sea level, as for `Settings`. It is not thinned. Sea beds count as sea level.
    times : time or list of times, optional
        By default every solved epoch.
    azimuth_deg, elevation_deg : float, optional
        Of the satellite, from the ground: clockwise from north, and 90° less the incidence. By default the zenith.

    Returns
    -------
    Dataset
        ``swd``, and ``swd_sigma`` if the result has errors: (time, latitude, longitude), in metres. Saved by
        `write_result`, it opens in GDAL.
    """
    run, direction = run_of(result), checked_direction(azimuth_deg, elevation_deg)
    moments, ground = _times(run.outline, times), _ground(run.outline, terrain)
    shape = len(moments), *ground.heights_m.shape
    require_memory(4 * len(_MAP_VARIABLES) * math.prod(shape), "that map", "fewer times, or a coarser terrain")
    maps: dict[str, np.ndarray] = {}
    counts: Counter[str] = Counter()
    rows_at_a_time = max(_NODES_AT_A_TIME // (shape[0] * shape[2]), 1)
    for first in range(0, shape[1], rows_at_a_time):
        rows = slice(first, first + rows_at_a_time)
        place = ground.latitudes[rows, None], ground.longitudes, ground.heights_m[rows].astype(float)
        arrays = np.broadcast_arrays(*place, moments[:, None, None], *direction.values())
        delays = delays_along(run, Sights(*(array.ravel() for array in arrays)), backend)
        counts.update(delays.counts)
        for name, values in delays.columns.items():
            maps.setdefault(name, np.empty(shape, np.float32))[:, rows] = values.reshape(arrays[0].shape)
    if counts["rays_without_epoch"] == math.prod(shape):
        span = " to ".join(map(format_time, run.outline["time"].to_numpy()[[0, -1]]))
        raise InputError(f"the result has no solved epoch near {format_time(moments[0])}; it spans {span}")
    warn_of_losses(run.outline, counts, math.prod(shape))
    axes = {"time": moments, "latitude": ground.latitudes, "longitude": ground.longitudes}
    return _as_dataset(run.outline, axes, maps).assign_attrs(direction | dict(counts))


def delays_at(
    result: Paths, at: Sequence[str], times: Sequence[Time] | None, direction: dict[str, float], backend: str
) -> pd.DataFrame:
    """From places as `find_places` takes them. A table of them may have its own times and directions."""
    run = run_of(result)
    outline, moments = run.outline, pd.DataFrame({"time": _times(run.outline, times)})
    tables = []
    for item in at:
        is_table = Path(item).is_file()
        table = read_places(Path(item), OF_A_RAY) if is_table else pd.DataFrame(find_places(outline, item))
        if ("time" in table and times is not None) or ("elevation_deg" in table and direction["elevation_deg"] < 90):
            warn(f"{item} has its own times or directions, which count before those that were given")
        table = table if "time" in table else moments.merge(table, how="cross")
        tables.append(table if "elevation_deg" in table else table.assign(**direction))
    names = ["time", "name", "latitude", "longitude", "ground_m", "height_m", *direction]
    rays = pd.concat(tables, ignore_index=True).reindex(columns=names)
    grounds_m, surface = given_grounds_m(outline, rays), outline["surface_height"]
    own = Terrain(surface["latitude"].to_numpy(), surface["longitude"].to_numpy(), surface.to_numpy())
    grounds_m = np.where(np.isnan(grounds_m), own.sample_m(rays["latitude"], rays["longitude"]), grounds_m)
    delays = delays_along(run, Sights.of(rays, grounds_m), backend)
    warn_of_losses(outline, delays.counts, len(rays))
    return rays.assign(ground_m=grounds_m, **delays.columns).drop(columns="height_m").rename(columns={"name": "place"})


def _times(outline: xr.Dataset, given: Time | Sequence[Time] | None) -> np.ndarray:
    if given is not None:
        return listed_times("time", given)
    solved = outline["time"].to_numpy()[np.isin(outline["status"], WITH_FIELD)]
    if not len(solved):
        raise InputError("the result has no solved epoch")
    return solved


def _ground(outline: xr.Dataset, path: str | PathLike[str]) -> Terrain:
    if not isinstance(path, str | PathLike):
        raise InputError(f"terrain must be the path of a NetCDF file, not a {type(path).__name__}")
    south, north, west, east = region_of(outline)
    latitudes, longitudes, heights_m = read_terrain_nodes(Path(path).expanduser(), (south, north, west, east))
    rows, columns = is_in_region(outline, latitudes, np.array(west)), is_in_region(outline, np.array(south), longitudes)
    if not (rows.any() and columns.any()):
        raise InputError.in_file(path, "the terrain has no node in the result's region")
    lowest_m = min(float(outline["height"][0]), 0.0)
    return Terrain(latitudes[rows], longitudes[columns], np.maximum(heights_m[np.ix_(rows, columns)], lowest_m))


def _as_dataset(outline: xr.Dataset, axes: dict[str, np.ndarray], maps: dict[str, np.ndarray]) -> xr.Dataset:
    coordinates = {name: xr.Variable(name, values, outline[name].attrs) for name, values in axes.items()}
    variables = {
        name: (list(axes), maps[column], {"long_name": long_name, "units": "m", "grid_mapping": GRID_MAPPING})
        for column, (name, long_name) in _MAP_VARIABLES.items()
        if column in maps
    }
    attributes = {name: outline.attrs[name] for name in ("Conventions", "comment") if name in outline.attrs}
    attributes |= {
        "title": "Slant wet delays from GNSS tomography",
        "history": f"Predicted by gnss-tomo-gpu {__version__}",
        "format_version": FORMAT_VERSION,
    }
    return xr.Dataset(variables, coordinates | {GRID_MAPPING: grid_mapping()}, attributes)
