"""The University of Wyoming's CSV soundings."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.tables import sounding_table
from gnss_tomo_gpu.io.tables.schema import LONGITUDE, TIME, Column, Origin, conform
from gnss_tomo_gpu.io.tables.text import has_header, read_table
from gnss_tomo_gpu.physics.constants import ZERO_CELSIUS_K

_HEIGHT, _TEMPERATURE, _DEWPOINT = "geopotential height_m", "temperature_C", "dew point temperature_C"
_COLUMNS = (
    TIME,
    Column("latitude", limits=(-100, 90), blank="keep"),  # -99.99 is an unknown position
    Column("longitude", limits=LONGITUDE.limits, blank="keep"),
    *(Column(name, blank="keep") for name in ("pressure_hPa", _HEIGHT, _TEMPERATURE, _DEWPOINT)),
)
_LONGEST_PAUSE = pd.Timedelta(1, "h")  # between two levels of one flight


def recognise(file: TextFile) -> bool:
    """Whether the file has Wyoming's header."""
    return has_header(file, _COLUMNS, one_of=(_HEIGHT, _DEWPOINT))


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_soundings` table. It names no station, so the launch's position is the name."""
    cells = read_table(file, _COLUMNS)
    with counting_bad_rows(file, len(cells)) as bad_rows:
        origin = Origin("sounding", file, bad_rows)
        return sounding_table.checked(_flights(conform(cells, _COLUMNS, origin), file), origin)


def _flights(levels: pd.DataFrame, file: TextFile) -> pd.DataFrame:
    levels = levels.sort_values("time", kind="stable")
    levels.loc[~(levels["latitude"] >= -90) | levels["longitude"].isna(), ["latitude", "longitude"]] = np.nan
    # Time and position may follow the balloon, and joined files hold several flights.
    moved = (levels["latitude"].diff().abs() > 0.5) | (np.cos(np.radians(levels["longitude"].diff())) < 0.9998)
    if (moved & (levels["time"].diff() < _LONGEST_PAUSE)).any():
        raise file.error("it holds flights from several places at one time: give them one by one", int(moved.idxmax()))
    flight = (levels["time"].diff() >= _LONGEST_PAUSE).cumsum()
    table = levels.groupby(flight)[["time", "latitude", "longitude"]].transform("first")
    return table.assign(
        station=list(map(_name, table["latitude"], table["longitude"])),
        height_m=levels[_HEIGHT],
        pressure_hPa=levels["pressure_hPa"],
        temperature_K=levels[_TEMPERATURE] + ZERO_CELSIUS_K,
        dewpoint_K=levels[_DEWPOINT] + ZERO_CELSIUS_K,
    )


def _name(latitude: float, longitude: float) -> str:
    if np.isnan(latitude):
        return "unknown"
    return f"{abs(latitude):.2f}{'S' if latitude < 0 else 'N'}_{abs(longitude):.2f}{'W' if longitude < 0 else 'E'}"
