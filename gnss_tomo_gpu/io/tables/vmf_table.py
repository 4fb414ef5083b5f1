"""A table of the nodes of VMF grids."""

from dataclasses import replace

import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.tables.schema import LATITUDE, LONGITUDE, TIME, Column, Origin, conform
from gnss_tomo_gpu.io.tables.text import has_header, read_table

LIMITS = {"ah": (0.0005, 0.002), "aw": (-0.001, 0.005), "zhd_m": (0.5, 3.0), "zwd_m": (-0.1, 1.0)}
COLUMNS = (
    TIME,
    LATITUDE,
    LONGITUDE,
    *(Column(name, limits=limits, optional=name != "aw", blank="keep") for name, limits in LIMITS.items()),
    Column("height_m", limits=(-500, 9000), hint="it must be in metres", optional=True, blank="keep"),
    Column("version", limits=(1, 3), hint="it must be 1 for VMF1, or 3 for VMF3", optional=True),
)


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a VMF table."""
    return has_header(file, COLUMNS, one_of=("aw",))


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_vmf` table."""
    return conform(read_table(file, COLUMNS), COLUMNS, Origin("VMF", file))


def check_vmf(table: pd.DataFrame) -> pd.DataFrame:
    """The table, checked. It may lack any of the four values: each use asks for the one that it needs."""
    columns = tuple(replace(column, optional=True) if column.name in LIMITS else column for column in COLUMNS)
    return conform(table, columns, Origin("VMF"), copy=False)
