"""The table of zenith delays: its columns, and the checks that it shares with the formats of delays."""

import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.gradient_conventions import PRODUCER
from gnss_tomo_gpu.io.tables.schema import LATITUDE, LONGITUDE, STATION, TIME, Column, Origin, conform, plain_name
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


def names_in(table: pd.DataFrame) -> list[str]:
    """The columns of `read_tropo` for a table."""
    return [*NAMES, MAPPING] if MAPPING in table else NAMES


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a table with total or wet zenith delays."""
    return has_header(file, COLUMNS, one_of=("ztd_m", "zwd_m"))


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_tropo` table."""
    return checked(read_table(file, COLUMNS), Origin("delay", file))


def checked(table: pd.DataFrame, origin: Origin, columns: tuple[Column, ...] = COLUMNS) -> pd.DataFrame:
    """All the columns of `read_tropo`, from a table that has some of them and is indexed by line number."""
    producers = table.get(PRODUCER)
    table = conform(table, columns, origin)
    table = table.reindex(columns=names_in(table)).astype({"station": str})
    if MAPPING in table:
        spellings = {plain_name(name): name for name in GRADIENT_MAPPINGS}
        table[MAPPING] = table[MAPPING].map(lambda text: spellings.get(plain_name(text), text)).astype(object)
        is_known = table[MAPPING].isin(GRADIENT_MAPPINGS) | table[MAPPING].isna()
        origin.require(is_known.to_numpy(), table[MAPPING], f"is not {' or '.join(GRADIENT_MAPPINGS)}")
    table["ztd_m"] = table["ztd_m"].fillna(table["zhd_m"] + table["zwd_m"])
    table["ztd_sigma_m"] = table["ztd_sigma_m"].where(table["ztd_sigma_m"] > 0)
    if origin.bad_rows is not None:
        estimated = (table["zwd_m"] != 0) | table["ztd_sigma_m"].notna()
        origin.require(estimated.to_numpy(), table["zwd_m"], "has no error, so it was never estimated")
        table = origin.sound_rows(table)
    if (empty := table["ztd_m"].isna() & table["zwd_m"].isna()).any():
        origin.warn(f"left out {empty.sum()} rows with neither a total nor a wet delay")
    table = table[~empty]
    sites = table[["station", "time"]].assign(north=table["latitude"].round(2), east=table["longitude"].round(2))
    if (repeated := sites.duplicated(keep="last")).any():
        origin.warn(f"left out {repeated.sum()} rows whose station and time come again later in the file")
    if producers is not None and producers.notna().any():
        table = table.join(producers)
    return table[~repeated]
