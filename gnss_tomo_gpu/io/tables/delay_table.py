"""The table of zenith delays: its columns, and the checks that it shares with the formats of delays."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.gradient_conventions import PRODUCER
from gnss_tomo_gpu.io.rows import Rows, comes_again
from gnss_tomo_gpu.io.tables.schema import (
    LATITUDE,
    LONGITUDE,
    STATION,
    TIME,
    Column,
    Origin,
    as_rows,
    conform_rows,
    plain_name,
)
from gnss_tomo_gpu.io.tables.text import has_header, read_table
from gnss_tomo_gpu.physics.slants import GRADIENT_MAPPINGS


def _optional(name: str, limits: tuple[float, float], hint: str = "it must be in metres, not millimetres") -> Column:
    return Column(name, limits=limits, hint=hint, optional=True, blank="keep")


MAPPING = "gradient_mapping"
"""The column that names the mapping which a row's gradients belong to. Only a table that has any such row has it."""
GRADIENTS = _optional("gradient_north_m", (-0.1, 0.1)), _optional("gradient_east_m", (-0.1, 0.1))
COLUMNS = (
    STATION,
    TIME,
    _optional("ztd_m", (0.5, 3.5)),
    _optional("zhd_m", (0.5, 3)),
    _optional("zwd_m", (-0.5, 1)),  # a filter's first estimates can be negative
    _optional("ztd_sigma_m", (0, 1)),
    *GRADIENTS,
    _optional("pressure_hPa", (300, 1100), "it must be in hPa"),
    _optional("latitude", LATITUDE.limits, LATITUDE.hint),
    _optional("longitude", LONGITUDE.limits, LONGITUDE.hint),
    _optional("height_m", (-500, 9000), "it must be in metres above the ellipsoid"),
    Column(MAPPING, "name", optional=True, blank="keep"),
)
NAMES = [column.name for column in COLUMNS if column.name != MAPPING]


def names_in(table: pd.DataFrame | Rows) -> list[str]:
    """The columns of `read_tropo` for a table."""
    return [*NAMES, MAPPING] if MAPPING in table else NAMES


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a table with total or wet zenith delays."""
    return has_header(file, COLUMNS, one_of=("ztd_m", "zwd_m"))


def parse(file: TextFile) -> Rows:
    """The file's rows of the `read_tropo` table."""
    return checked(read_table(file, COLUMNS), Origin("delay", file))


def checked(table: pd.DataFrame | Rows, origin: Origin, columns: tuple[Column, ...] = COLUMNS) -> Rows:
    """All the columns of `read_tropo`, from a table that has some of them and is indexed by line number."""
    given = as_rows(table, origin)
    rows = conform_rows(given, columns, origin)
    rows = rows.only(names_in(rows)).assign(station=np.asarray(rows["station"]))
    if MAPPING in rows:
        rows = _with_known_mappings(rows, origin)
    if PRODUCER in given and pd.notna(producers := origin.sound_rows(given)[PRODUCER]).any():
        rows = origin.sound_rows(rows).assign(**{PRODUCER: producers})
    total_m = np.where(np.isnan(rows["ztd_m"]), rows["zhd_m"] + rows["zwd_m"], rows["ztd_m"])
    rows = rows.assign(ztd_m=total_m, ztd_sigma_m=np.where(rows["ztd_sigma_m"] > 0, rows["ztd_sigma_m"], np.nan))
    if origin.bad_rows is not None:
        is_estimated = (rows["zwd_m"] != 0) | (rows["ztd_sigma_m"] > 0)
        origin.require(is_estimated, rows.cells("zwd_m"), "has no error, so it was never estimated")
        rows = origin.sound_rows(rows)
    if (empty := np.isnan(rows["ztd_m"]) & np.isnan(rows["zwd_m"])).any():
        origin.warn(f"left out {empty.sum()} rows with neither a total nor a wet delay")
    rows = rows[~empty]
    site = rows["latitude"].round(2), rows["longitude"].round(2)  # two may share a name
    if (repeated := comes_again(rows["time"], rows["station"], *site)).any():
        origin.warn(f"left out {repeated.sum()} rows whose station and time come again later in the file")
    return rows[~repeated]


def _with_known_mappings(rows: Rows, origin: Origin) -> Rows:
    given = pd.Categorical(rows[MAPPING])
    spellings = {plain_name(name): name for name in GRADIENT_MAPPINGS}
    names = [spellings.get(plain_name(text)) for text in given.categories]
    is_known = np.array([*map(bool, names), True])[given.codes]
    origin.require(is_known, rows.cells(MAPPING), f"is not {' or '.join(GRADIENT_MAPPINGS)}")
    return rows.assign(**{MAPPING: np.array([*names, np.nan], object)[given.codes]})
