"""The table of post-fit residuals: one-way, or double differences."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import SATELLITE, STATION, TIME, Column, Origin, as_rows, conform_rows, plain_name
from gnss_tomo_gpu.io.tables.slant_table import refuse_radians
from gnss_tomo_gpu.io.tables.text import has_header, read_table
from gnss_tomo_gpu.physics.directed_residuals import DIRECTION

COLUMNS = (
    TIME,
    STATION,
    SATELLITE,
    Column("residual_m", limits=(-1, 1), hint="it must be in metres, not millimetres", blank="drop row"),
    Column("azimuth_deg", limits=(-180, 360), optional=True, blank="keep"),
    Column("elevation_deg", limits=(-5, 90), optional=True, blank="keep"),
)
REFERENCES = ("reference_station", "reference_satellite")
_DOUBLE_DIFFERENCES = (*COLUMNS[:4], *(Column(name, "name") for name in REFERENCES))


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a residual table."""
    return has_header(file, COLUMNS[:4])


def parse(file: TextFile) -> Rows:
    """The file's rows. Double differences stay as they are, since one baseline's file cannot be undone alone."""
    columns = _DOUBLE_DIFFERENCES if has_header(file, _DOUBLE_DIFFERENCES, one_of=REFERENCES) else COLUMNS
    return checked(read_table(file, columns), Origin("residual", file))


def checked(given: pd.DataFrame | Rows, origin: Origin) -> Rows:
    """The columns of either kind of table."""
    table = as_rows(given, origin)
    if not {plain_name(name) for name in REFERENCES} & set(map(plain_name, table.columns)):
        return _one_way(conform_rows(table, COLUMNS, origin), origin)
    table = conform_rows(table, _DOUBLE_DIFFERENCES, origin)
    for name in ("station", "satellite"):
        differs = np.asarray(table[name]) != np.asarray(table[f"reference_{name}"])
        origin.require(differs, table.cells(name), "is its own reference")
    return table


def _one_way(table: Rows, origin: Origin) -> Rows:
    """Half of a direction is none."""
    given = [name for name in DIRECTION if name in table]
    if len(given) == 1:
        origin.warn(f"{given[0]} is not used: a direction needs both azimuth_deg and elevation_deg")
    if given != DIRECTION:
        return table.without(*given)
    refuse_radians(table, origin)
    return table.assign(azimuth_deg=table["azimuth_deg"] % 360)
