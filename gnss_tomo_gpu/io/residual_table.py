"""The table of post-fit residuals."""

import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.schema import SATELLITE, STATION, TIME, Column, Origin, conform
from gnss_tomo_gpu.io.tables import has_header, read_table

COLUMNS = (
    TIME,
    STATION,
    SATELLITE,
    Column("residual_m", limits=(-1, 1), hint="it must be in metres, not millimetres", blank="drop row"),
)


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of a residual table."""
    return has_header(file, COLUMNS)


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_residuals` table."""
    return conform(read_table(file, COLUMNS), COLUMNS, Origin("residual", file))
