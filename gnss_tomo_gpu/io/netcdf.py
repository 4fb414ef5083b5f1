"""The result file: CF NetCDF-4."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.atomic import atomic_path
from gnss_tomo_gpu.io.files import expand_paths

FORMAT_VERSION = 1

_TIME_ENCODING = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian", "dtype": "float64"}


def write_result(result: xr.Dataset, path: str | PathLike[str]) -> None:
    """Write a result whole or not at all. A file already at ``path`` stays until the new one is complete."""
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in result.coords}
    encoding["time"] |= _TIME_ENCODING
    for name, variable in result.data_vars.items():
        # Measured floats shrink by a third, which is not worth ten times the writing time.
        if variable.ndim > 2 and (variable.dtype.kind == "i" or np.isnan(variable.data).mean() > 0.3):
            encoding[name] = {"zlib": True, "complevel": 1, "chunksizes": (1, *variable.shape[1:])}
    # Built in memory: the HDF5 library reports a full disk as an unnamed error, and may crash on closing the file.
    content = result.to_netcdf(engine="netcdf4", encoding=encoding)
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(content)


def open_result(paths: Any) -> xr.Dataset:
    """Load a result from a file, or from the files of a folder or glob, joined in order of time."""
    parts = [_load(path) for path in expand_paths(paths) if path.name != "run.json"]
    if not parts:
        raise InputError(f"{paths} holds no result files")
    if len(parts) == 1:
        return parts[0]
    try:
        joined = xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="equals", join="exact")
    except ValueError as error:
        raise InputError(f"the results in {paths} are not on one grid: {error}") from None
    if (repeated := joined.indexes["time"].duplicated()).any():
        raise InputError(f"more than one of the results in {paths} holds {joined.indexes['time'][repeated][0]}")
    return joined.sortby("time")


def read_header(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    """A result's epochs and attributes. One that is absent or damaged has none, so it will be solved again."""
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as result:
            return result["time"].to_numpy().astype("datetime64[ns]"), result.attrs
    except (OSError, ValueError, KeyError, RuntimeError):
        return np.empty(0, "datetime64[ns]"), {}


def _load(path: Path) -> xr.Dataset:
    try:
        result = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError.in_file(path, f"cannot be read as NetCDF: {error}") from None
    version = result.attrs.get("format_version")
    if version is None or "wet_refractivity" not in result:
        raise InputError.in_file(path, "is not a gnss-tomo result")
    if version > FORMAT_VERSION:
        raise InputError.in_file(path, f"has format {version}, newer than this release reads; upgrade gnss-tomo-gpu")
    return result
