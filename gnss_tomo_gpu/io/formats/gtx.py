"""Geoid grids in NOAA's GTX format."""

import struct
from os import PathLike
from pathlib import Path

import numpy as np

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import read_bytes
from gnss_tomo_gpu.physics.geoid import Geoid, GeoidGrid, egm96
from gnss_tomo_gpu.settings import UNKNOWN_GEOID

_HEADER = struct.Struct(">4d2i")  # south, west, their steps, rows and columns
_NO_DATA_M = np.float32(-88.8888)
_MAX_HEIGHT_M = 150.0  # some grids mark their holes with a huge number instead


def load_geoid(setting: float | str | PathLike[str] | None) -> Geoid:
    """The geoid that `Settings.geoid` names."""
    if setting is None:
        return egm96()
    if setting == UNKNOWN_GEOID:
        return None
    return read_gtx(Path(setting)) if isinstance(setting, str | PathLike) else setting


def read_gtx(path: Path) -> GeoidGrid:
    """A big-endian header, then float32 metres, row by row from the south-west corner."""
    content = read_bytes(path)
    if len(content) < _HEADER.size:
        raise InputError.in_file(path, "it is too short to be a GTX grid")
    south, west, latitude_step, longitude_step, rows, columns = _HEADER.unpack_from(content)
    steps_fit = 1e-7 < latitude_step <= 180 and 1e-7 < longitude_step <= 360
    if not (abs(south) <= 91 and abs(west) <= 361 and steps_fit and min(rows, columns) >= 2):
        raise InputError.in_file(path, "it is not a GTX grid; gdal_translate -of GTX converts other formats")
    if len(content) != (size := _HEADER.size + 4 * rows * columns):
        raise InputError.in_file(path, f"a {rows} by {columns} GTX grid takes {size:,} bytes, not {len(content):,}")
    heights_m = np.frombuffer(content, ">f4", offset=_HEADER.size).reshape(rows, columns).astype(np.float32)
    heights_m[(heights_m == _NO_DATA_M) | ~(np.abs(heights_m) <= _MAX_HEIGHT_M)] = np.nan
    return GeoidGrid(south, west, latitude_step, longitude_step, heights_m)
