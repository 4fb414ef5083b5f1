"""A table of satellite positions."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.schema import SATELLITE, TIME, Column, Origin, conform
from gnss_tomo_gpu.io.tables.text import has_header, read_table
from gnss_tomo_gpu.physics.constants import EARTH_RADIUS_M

COLUMNS = TIME, SATELLITE, *(Column(f"{axis}_m", limits=(-1e8, 1e8), blank="drop row") for axis in "xyz")


def recognise(file: TextFile) -> bool:
    """Whether the file has the header of an orbit table."""
    return has_header(file, COLUMNS)


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows, as `sp3.parse` gives them."""
    return _check(read_table(file, COLUMNS), Origin("orbit", file)).assign(predicted=False, step_s=0.0)


def check_orbits(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a table like that of `read_orbits`."""
    return _check(table, Origin("orbit"))


def _check(table: pd.DataFrame | Rows, origin: Origin) -> pd.DataFrame:
    table = conform(table, COLUMNS, origin)
    aloft = np.linalg.norm(table[["x_m", "y_m", "z_m"]], axis=1) > EARTH_RADIUS_M
    origin.require(aloft, table["x_m"], "with y_m and z_m is inside the Earth: they must be in metres")
    return table.astype({"satellite": str})
