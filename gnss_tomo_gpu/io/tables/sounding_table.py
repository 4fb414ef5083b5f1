"""The sounding table: one row for each level of each launch."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.overlaps import sort_levels
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import LATITUDE, LONGITUDE, STATION, TIME, Column, Origin, conform
from gnss_tomo_gpu.io.tables.text import has_header, read_table
from gnss_tomo_gpu.physics.hypsometry import hypsometric_heights

_KELVIN = "it must be in kelvin, and blank where it is missing"
COLUMNS = (
    STATION,
    TIME,
    replace(LATITUDE, blank="keep"),
    replace(LONGITUDE, blank="keep"),
    Column("height_m", limits=(-500, 60_000), hint="it must be in metres above sea level", blank="drop row"),
    Column("pressure_hPa", limits=(0, 1100), hint="it must be in hPa, not Pa", optional=True, blank="keep"),
    Column("temperature_K", limits=(150, 340), hint=_KELVIN, blank="drop row"),
    Column("dewpoint_K", limits=(100, 320), hint=_KELVIN, blank="drop row"),
)
_WITH_BLANKS = tuple(replace(column, blank="keep") if column.blank == "drop row" else column for column in COLUMNS)
MAX_SUPERSATURATION_K = 2.0  # sensors overshoot a little in cloud


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a sounding table."""
    return has_header(file, COLUMNS)


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_soundings` table."""
    return checked(read_table(file, COLUMNS), Origin("sounding", file))


def check_soundings(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a sounding table, as `read_soundings` would return it. Raises InputError naming the row.

    Rows are sorted by station, time and height. A level with no height gets one from its pressure. Those that still
    lack a height, a temperature or a dew point are left out with a warning.
    """
    return sort_levels(checked(table, Origin("sounding")))


def checked(table: pd.DataFrame | Rows, origin: Origin) -> pd.DataFrame:
    """The columns of a sounding table, checked but not sorted. An unknown position is NaN."""
    table = conform(with_heights(conform(table, _WITH_BLANKS, origin), origin), COLUMNS, origin)
    require_unsaturated(table, origin)
    return origin.sound_rows(table).reindex(columns=[column.name for column in COLUMNS]).astype({"station": str})


def require_unsaturated(table: pd.DataFrame, origin: Origin) -> None:
    """Blanks pass."""
    excess_k = (table["dewpoint_K"] - table["temperature_K"]).to_numpy()
    origin.require(~(excess_k > MAX_SUPERSATURATION_K), table["dewpoint_K"], "is above the temperature")


def with_heights(table: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    """Many stations give heights only at the standard levels, and some not even at the ground."""
    table = origin.sound_rows(table)
    if "pressure_hPa" not in table or table["height_m"].notna().all():
        return table
    heights_m = hypsometric_heights(table)
    if filled := table["height_m"].isna().sum() - np.isnan(heights_m).sum():
        origin.warn(f"{filled} levels have no height, and took one from their pressure")
    return table.assign(height_m=heights_m)
