"""A table of places at which to read a result."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from gnss_tomo_gpu.io.files import decode_text, read_bytes
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import LATITUDE, LONGITUDE, Column, Origin, conform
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


def read_places(path: Path) -> pd.DataFrame:
    """``name, latitude, longitude, ground_m`` and ellipsoidal ``height_m``. What is not given is empty, or NaN."""
    file = decode_text(path, read_bytes(path))
    return _checked(read_table(file, COLUMNS), Origin("place", file))


def check_places(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy, as `read_places` would return it."""
    return _checked(table, Origin("place"))


def _checked(table: pd.DataFrame | Rows, origin: Origin) -> pd.DataFrame:
    table = conform(table, COLUMNS, origin)
    names = next((table[title].astype(str) for title in _NAMES if title in table), "")
    return table.assign(name=names).reindex(columns=["name", "latitude", "longitude", "ground_m", "height_m"])
