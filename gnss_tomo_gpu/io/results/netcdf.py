"""The result file: CF NetCDF-4."""

import errno
import json
import os
import re
import shutil
from collections.abc import Callable, Hashable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from gnss_tomo_gpu.errors import InputError, NotDataError
from gnss_tomo_gpu.io.atomic import atomic_path
from gnss_tomo_gpu.io.files import RESULT_SUFFIXES, InputFile, Paths, find_files
from gnss_tomo_gpu.io.formats.model_files import NETCDF_MARKS, opening_bytes
from gnss_tomo_gpu.io.results import chunks
from gnss_tomo_gpu.io.results.interchange import as_solved, as_stored
from gnss_tomo_gpu.io.results.rounding import steps_of, with_fields_rounded
from gnss_tomo_gpu.io.strays import read_each

FORMAT_VERSION = 3
WARNINGS_OF_A_RUN = ".warnings.json"

_TIME_ENCODING = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian", "dtype": "float64"}
_CHUNK_BYTES = 2**16  # at least, so that a small epoch's overhead does not outweigh it
_LEAST_EPOCHS_A_CHUNK = 24
_HEADER_BYTES = 2**20
_LARGE_BYTES = 2**20
_STAMPS = {"format_version", "package_version"}
_RECORD_OF_A_RUN = re.compile(r"run\.json|status\.json|.*\.html?")


class DamagedResultError(InputError):
    """A result cannot be read."""


class Header(NamedTuple):
    """What a result says of itself, without its fields."""

    times: np.ndarray
    statuses: np.ndarray
    attributes: dict[str, str | int]

    @classmethod
    def none(cls) -> "Header":
        return cls(np.empty(0, "datetime64[ns]"), np.empty(0, np.int8), {})


def write_result(result: xr.Dataset, path: str | PathLike[str], *, exact: bool = False) -> None:
    """Write a result whole or not at all. A file already at ``path`` stays until the new one is complete.

    Its fields are rounded by up to 0.008 ppm, unless it was solved with ``rounding=False``, or ``exact`` is set.
    """
    steps, result = {} if exact else steps_of(result), as_stored(result)
    epochs_a_chunk = {
        str(name): min(max(_CHUNK_BYTES * len(variable) // variable.nbytes, 1), len(variable))
        for name, variable in result.data_vars.variables.items()
        if variable.ndim > 1 and variable.dims[0] == "time" and variable.size and variable.dtype.kind in "fiu"
    }
    large = {name: epochs for name, epochs in epochs_a_chunk.items() if _is_large_and_plain(result.variables[name])}
    result = with_fields_rounded(result, {name: step for name, step in steps.items() if name not in large})
    encoding: dict[Hashable, dict[str, object]] = {name: {"_FillValue": None} for name in result.coords}
    encoding["time"] |= _TIME_ENCODING
    for name, variable in result.variables.items():
        if variable.dims == ("time",) and variable.size:  # by default each would take 4 kB, even for one epoch
            encoding.setdefault(name, {})["chunksizes"] = (max(variable.size, _LEAST_EPOCHS_A_CHUNK),)
    if "below_ground" in encoding:
        encoding["below_ground"] |= {"zlib": True, "complevel": 1}
    for name in epochs_a_chunk.keys() - large.keys():
        encoding[name] = {"zlib": True, "complevel": 1, "chunksizes": (epochs_a_chunk[name], *result[name].shape[1:])}

    with atomic_path(Path(path)) as temporary:
        # The HDF5 library does not name a full disk, and may crash on one, so it is never let near it.
        _reserve_space(temporary, result.nbytes + _HEADER_BYTES)
        try:
            if large:
                chunks.declare(temporary, result, large)
            rest, unlimited = result.drop_vars(large), set(result.dims) & {"time"}
            rest.to_netcdf(
                temporary, "a" if large else "w", engine="netcdf4", encoding=encoding, unlimited_dims=unlimited
            )
            if large:
                chunks.fill(temporary, result, large, steps)
        except RuntimeError as error:
            raise OSError(errno.EIO, f"{error}; the disk may be full") from error


def open_result(paths: Paths) -> xr.Dataset:
    """Load a result from a file, or from the files of a folder or glob, joined in order of time."""
    return join_files(dict(read_each(result_files(paths), lambda path: (path, load_result(path)))), paths)


def join_files(files: Mapping[Path, xr.Dataset], paths: Paths) -> xr.Dataset:
    """What was read from the files at ``paths``, with all their warnings. They must be of one run."""
    parts = list(files.values())
    try:
        joined = join_results(parts)
    except ValueError as error:
        raise InputError(f"the results in {paths} are not on one grid: {error}") from None
    if len(parts) > 1 and (repeated := joined.indexes["time"].duplicated()).any():
        raise InputError(f"more than one of the results in {paths} holds {joined.indexes['time'][repeated][0]}")
    folders = sorted({path.parent for path, part in files.items() if "warnings" not in part.attrs})
    texts = [text for part in parts for text in json.loads(part.attrs.get("warnings", "[]"))]
    texts += [text for folder in folders for text in folder_warnings(folder)]
    return joined.assign_attrs(warnings=json.dumps(list(dict.fromkeys(texts)))) if texts else joined


def result_files(paths: Paths) -> list[InputFile]:
    """Without a run's own records and reports."""
    files = [file for file in find_files(paths) if file.named or not _RECORD_OF_A_RUN.fullmatch(file.path.name)]
    if not files:
        raise InputError(f"{paths} holds no result files")
    return files


def folder_warnings(folder: Path) -> list[str]:
    """Those that the runs into a folder gave. They are only advice, so a damaged list counts as empty."""
    try:
        return [str(text) for text in json.loads((folder / WARNINGS_OF_A_RUN).read_text("utf-8"))["warnings"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def join_results(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """In order of time. A variable that some lack, as those of an older format do, is blank for their epochs."""
    if len(parts) == 1:
        return parts[0]
    newest_first = sorted(parts, key=lambda part: -part.attrs["format_version"])
    models = {name: part[name].variable for part in newest_first[::-1] for name in part.variables}
    filled = []
    for part in newest_first:
        lacking = {name: _blank(model, part.sizes["time"]) for name, model in models.items() if name not in part}
        filled.append(part.assign(lacking).set_coords([name for name in lacking if name in newest_first[0].coords]))
    joined = xr.concat(filled, "time", data_vars="minimal", coords="minimal", compat="equals", join="exact")
    return joined.sortby("time")


def read_header(path: Path) -> Header:
    """Of a result. One that is absent or damaged has no epochs."""
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as result:
            header = Header(
                result["time"].to_numpy().astype("datetime64[ns]"), result["status"].to_numpy(), result.attrs
            )
    except (OSError, ValueError, KeyError, RuntimeError):
        return Header.none()
    _require_known_format(path, header.attributes.get("format_version", FORMAT_VERSION))
    return header


def read_surface(path: Path) -> xr.DataArray | None:
    """The ground of a result, without its fields; None if it is damaged."""
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as result:
            return result["surface_height"].load()
    except (OSError, ValueError, KeyError, RuntimeError):
        return None


def surface_source(surface: xr.DataArray | xr.Variable) -> str:
    """Where a result's ground came from. Format 1 does not say, as it had only one source."""
    return surface.attrs.get("source", "the stations' heights")


def load_result(path: Path, part_of: Callable[[xr.Dataset], xr.Dataset] | None = None) -> xr.Dataset:
    """One file, or only a part of it."""
    if path.suffix.lower() not in RESULT_SUFFIXES and not opening_bytes(path).startswith(NETCDF_MARKS):
        raise NotDataError.in_file(path, "cannot be read as NetCDF")
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as whole:
            is_result = whole.attrs.keys() & _STAMPS and whole.keys() & {"wet_refractivity", "status"}
            result = (part_of or xr.Dataset.copy)(as_solved(whole)).load() if is_result else None
    except (OSError, ValueError, RuntimeError) as error:
        raise DamagedResultError.in_file(path, f"cannot be read as NetCDF: {error}") from None
    if result is None:
        raise NotDataError.in_file(path, "is not a gnss-tomo result")
    _require_known_format(path, result.attrs["format_version"])
    return result


def _is_large_and_plain(variable: xr.Variable) -> bool:
    """Whether it is worth `chunks`, and has no attribute that would change its values."""
    is_packed = variable.attrs.keys() & {"_FillValue", "missing_value", "scale_factor", "add_offset"}
    return variable.nbytes >= _LARGE_BYTES and variable.dtype.isnative and not is_packed


def _require_known_format(path: Path, version: str | int) -> None:
    if int(version) > FORMAT_VERSION:
        raise InputError.in_file(path, f"has format {version}, newer than this release reads; upgrade gnss-tomo-gpu")


def _blank(model: xr.Variable, epochs: int) -> xr.Variable:
    if "time" not in model.dims:
        return model
    shape = [epochs if dim == "time" else size for dim, size in model.sizes.items()]
    value = {"f": np.nan, "O": "", "U": ""}.get(model.dtype.kind, 0)
    return xr.Variable(model.dims, np.full(shape, value, model.dtype), model.attrs)


def _reserve_space(path: Path, size: int) -> None:
    """Raise OSError unless the disk, and the user's quota on it, have room."""
    if shutil.disk_usage(path).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    if hasattr(os, "posix_fallocate"):
        with path.open("wb") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):  # not every file system can reserve
                    raise
