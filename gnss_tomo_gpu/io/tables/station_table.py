"""A table of station coordinates: geodetic or Earth-centred."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import LATITUDE, LONGITUDE, STATION, Column, Origin, as_rows, conform, plain_name
from gnss_tomo_gpu.io.tables.text import has_header, read_table
from gnss_tomo_gpu.physics.geodesy import geodetic_from_ecef

HEIGHT = Column("height_m", limits=(-500, 9000), hint="it must be in metres above the ellipsoid")
GEODETIC = STATION, LATITUDE, LONGITUDE, HEIGHT
EARTH_CENTRED = STATION, *(Column(f"{axis}_m", limits=(-6.4e6, 6.4e6), hint="it must be in metres") for axis in "xyz")


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a station table."""
    return has_header(file, GEODETIC) or has_header(file, EARTH_CENTRED)


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_stations` table."""
    geodetic = has_header(file, GEODETIC, one_of=("latitude",)) or not has_header(file, EARTH_CENTRED)
    columns = GEODETIC if geodetic else EARTH_CENTRED
    return _check(read_table(file, columns), Origin("station", file))


def check_stations(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a station table, as `read_stations` would return it."""
    return _check(table, Origin("station")).reset_index(drop=True)


def _check(table: pd.DataFrame | Rows, origin: Origin) -> pd.DataFrame:
    titles = set(map(plain_name, as_rows(table, origin).columns))
    if "xm" in titles and "latitude" not in titles:
        table = conform(table, EARTH_CENTRED, origin)
        latitude, longitude, height_m = geodetic_from_ecef(table[["x_m", "y_m", "z_m"]].to_numpy())
        on_ground = np.abs(height_m - 4250) <= 4750
        origin.require(on_ground, table["x_m"], "with y_m and z_m is not on the ground: they must be in metres")
        table = table.assign(latitude=latitude, longitude=longitude, height_m=height_m)
    return conform(table, GEODETIC, origin).astype({"station": str})
