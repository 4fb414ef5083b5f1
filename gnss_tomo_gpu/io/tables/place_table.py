"""Tables of places, and of rays from them, at which to read a result."""

import numbers
from dataclasses import replace
from pathlib import Path

import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import decode_text, read_bytes
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import LATITUDE, LONGITUDE, TIME, Column, Origin, conform
from gnss_tomo_gpu.io.tables.station_table import HEIGHT
from gnss_tomo_gpu.io.tables.text import read_table

_NAMES = "name", "place", "station"
COLUMNS = (
    *(Column(title, "name", optional=True) for title in _NAMES),
    LATITUDE,
    LONGITUDE,
    Column("ground_m", limits=(-500, 9000), hint="it must be in metres above sea level", optional=True, blank="keep"),
    replace(HEIGHT, optional=True, blank="keep"),
)
DIRECTION = (
    Column("azimuth_deg", limits=(-180, 360), hint="it must be in degrees, clockwise from north", optional=True),
    Column("elevation_deg", limits=(1, 90), hint="it must be in degrees above the horizon", optional=True),
)
OF_A_RAY = replace(TIME, optional=True), *DIRECTION


def read_places(path: Path, more: tuple[Column, ...] = ()) -> pd.DataFrame:
    """``name, latitude, longitude, ground_m`` and ellipsoidal ``height_m``. What is not given is empty, or NaN.

    Those of some ``more`` columns follow that the file has.
    """
    file = decode_text(path, read_bytes(path))
    return _checked(read_table(file, COLUMNS + more), Origin("place", file), more)


def check_places(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy, as `read_places` would return it."""
    return _checked(table, Origin("place"))


def check_rays(table: pd.DataFrame) -> pd.DataFrame:
    """``latitude, longitude``, ellipsoidal ``height_m, time``; and ``azimuth_deg, elevation_deg`` if it has them."""
    origin = Origin("ray")
    rays = conform(table, (LATITUDE, LONGITUDE, HEIGHT, TIME, *DIRECTION), origin, copy=False)
    return _with_whole_direction(rays, origin)


def checked_direction(azimuth_deg: float | None, elevation_deg: float | None) -> dict[str, float]:
    """One line of sight, by the names of its columns. Neither angle means the zenith."""
    if (azimuth_deg is None) != (elevation_deg is None):
        raise InputError("a line of sight needs both an azimuth and an elevation; for the zenith, give neither")
    angles = (0.0, 90.0) if azimuth_deg is None or elevation_deg is None else (azimuth_deg, elevation_deg)
    for column, angle in zip(DIRECTION, angles, strict=True):
        lowest, highest = column.limits
        if not isinstance(angle, numbers.Real) or not lowest <= float(angle) <= highest:
            raise InputError(f"{column.name} {angle!r} is outside {lowest:g} to {highest:g}: {column.hint}")
    return {column.name: float(angle) for column, angle in zip(DIRECTION, angles, strict=True)}


def _checked(table: pd.DataFrame | Rows, origin: Origin, more: tuple[Column, ...] = ()) -> pd.DataFrame:
    table = _with_whole_direction(conform(table, COLUMNS + more, origin), origin)
    names = next((table[title].astype(str) for title in _NAMES if title in table), "")
    further = [column.name for column in more if column.name in table]
    return table.assign(name=names).reindex(columns=["name", "latitude", "longitude", "ground_m", "height_m", *further])


def _with_whole_direction(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    if ("azimuth_deg" in table) != ("elevation_deg" in table):
        raise origin.error("a direction needs both azimuth_deg and elevation_deg; for the zenith, give neither")
    return table
