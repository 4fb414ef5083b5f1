"""A table of surface weather."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import STATION, TIME, Column, Origin, conform_rows
from gnss_tomo_gpu.io.tables.text import has_header, read_table
from gnss_tomo_gpu.physics.station_names import MARKER

COLUMNS = (
    STATION,
    TIME,
    Column("pressure_hPa", limits=(300, 1100), hint="it must be in hPa", optional=True, blank="keep"),
    Column("temperature_K", limits=(180, 335), hint="it must be in kelvin", optional=True, blank="keep"),
    Column("relative_humidity_percent", limits=(0, 110), optional=True, blank="keep"),
    Column("height_m", limits=(-500, 9000), hint="it must be in metres", optional=True, blank="keep"),
)


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a met table."""
    return has_header(file, COLUMNS)


def parse(file: TextFile) -> Rows:
    """The file's rows of the `read_met` table."""
    return _check(read_table(file, COLUMNS), Origin("met", file))


def check_met(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a met table, as `read_met` would return it."""
    checked = _check(table, Origin("met")).frame(copy=True)
    return checked.assign(**{MARKER: table[MARKER].to_numpy()}) if MARKER in table else checked


def _check(table: pd.DataFrame | Rows, origin: Origin) -> Rows:
    rows = conform_rows(table, COLUMNS, origin).only(column.name for column in COLUMNS)
    if np.isnan(rows["pressure_hPa"]).all() and np.isnan(rows["temperature_K"]).all():
        raise origin.error("it has no values in a column pressure_hPa or temperature_K")
    if np.fmax.reduce(rows["relative_humidity_percent"]) <= 1.1:
        raise origin.error("relative_humidity_percent is never above 1.1: it must be in percent, not a fraction")
    return rows.assign(station=np.asarray(rows["station"]))
