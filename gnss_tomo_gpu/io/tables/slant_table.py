"""The slant table: its columns, its checks, and its CSV form."""

import gzip
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.atomic import atomic_path
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.overlaps import sort_rays
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.formulas import escaped
from gnss_tomo_gpu.io.tables.schema import LATITUDE, LONGITUDE, SATELLITE, STATION, TIME, Column, Origin, conform_rows
from gnss_tomo_gpu.io.tables.text import has_header, read_table

_METRES = "it must be in metres, not millimetres"
COLUMNS = (
    TIME,
    STATION,
    SATELLITE,
    LATITUDE,
    LONGITUDE,
    Column("height_m", limits=(-500, 9000), hint=_METRES),
    Column("azimuth_deg", limits=(-180, 360)),
    Column("elevation_deg", limits=(0, 90)),
    Column("swd_m", limits=(-1, 20), hint=_METRES),
    Column("sigma_m", limits=(0, 1), hint=_METRES, optional=True),
)
MAX_ZENITH_WET_DELAY_M = 1.0  # twice that of the wettest air, and below a total delay on any mountain station

_MIN_ROWS_TO_SUSPECT_RADIANS = 4
_NUMBER_FORMATS = {"azimuth_deg": "%.7f", "elevation_deg": "%.7f", "swd_m": "%.8f", "sigma_m": "%.6g"}
_ROWS_PER_WRITE = 100_000


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a slant table."""
    return has_header(file, COLUMNS, one_of=("swd_m", "azimuth_deg", "elevation_deg", "satellite"))


def parse(file: TextFile) -> Rows:
    """The file's rows of the `read_slants` table."""
    return checked(read_table(file, COLUMNS), Origin("slant", file))


def check_slants(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a slant table, as `read_slants` would return it. Raises InputError naming the row and cause.

    Times become UTC, names categorical and longitudes −180 to 180. Rows are sorted by time, station and satellite;
    columns that are not part of a slant table are left behind.
    """
    return sort_rays(checked(table, Origin("slant")).frame(copy=True), "slants")


def write_slants(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Check a slant table and write it as CSV, whole or not at all. A name that ends in .gz is compressed."""
    table = check_slants(table)
    # Formatting each row with one template is several times quicker than DataFrame.to_csv.
    template = ",".join(_NUMBER_FORMATS.get(name, "%s") for name in table.columns) + "\n"
    cells = [table[name].to_numpy() if name in _NUMBER_FORMATS else _as_cells(table[name]) for name in table.columns]
    with atomic_path(path) as temporary:
        compressed = Path(path).suffix.lower() == ".gz"
        with gzip.open(temporary, "wb", compresslevel=3) if compressed else temporary.open("wb") as stream:
            stream.write(f"{','.join(table.columns)}\n".encode())
            for start in range(0, len(table), _ROWS_PER_WRITE):
                rows = zip(*(column[start : start + _ROWS_PER_WRITE].tolist() for column in cells), strict=True)
                stream.write("".join([template % row for row in rows]).encode())


def checked(given: pd.DataFrame | Rows, origin: Origin) -> Rows:
    """The columns of a slant table, checked but not sorted."""
    table = conform_rows(given, COLUMNS, origin)
    elevation_deg, azimuth_deg = table["elevation_deg"], table["azimuth_deg"]
    for name in ("elevation_deg", "sigma_m"):
        if name in table:
            origin.require(table[name] > 0, table.cells(name), "must be above zero")
    refuse_radians(table, origin)
    zenith_m = table["swd_m"].copy()
    large = zenith_m > MAX_ZENITH_WET_DELAY_M  # the rest pass at any elevation
    zenith_m[large] *= np.sin(np.radians(elevation_deg[large]))
    origin.require(
        zenith_m <= MAX_ZENITH_WET_DELAY_M,
        table.cells("swd_m"),
        "is too large for its elevation: it must be the wet delay alone, in metres, not millimetres",
    )
    if (azimuth_deg < 0).any():
        table = table.assign(azimuth_deg=azimuth_deg + 360.0 * (azimuth_deg < 0))
    return origin.sound_rows(table)


def refuse_radians(table: Rows, origin: Origin) -> None:
    """For a table with an azimuth and an elevation."""
    largest_deg = [np.fmax.reduce(table[name], initial=-np.inf) for name in ("elevation_deg", "azimuth_deg")]
    if largest_deg[0] < 1.571 and largest_deg[1] < 6.284 and len(table) >= _MIN_ROWS_TO_SUSPECT_RADIANS:
        raise origin.error("azimuth_deg and elevation_deg look like radians: they must be in degrees")


def _as_cells(column: pd.Series) -> np.ndarray:
    """The CSV text of a column that repeats a few values."""
    codes, values = pd.factorize(column)
    texts = [f"{value.isoformat()}Z" if isinstance(value, pd.Timestamp) else str(value) for value in values]
    texts = texts if column.dtype.kind == "f" else list(map(escaped, texts))
    quoted = ['"' + text.replace('"', '""') + '"' if set(text) & set(',;\t"\r\n') else text for text in texts]
    return np.array(quoted, dtype=object)[codes]
