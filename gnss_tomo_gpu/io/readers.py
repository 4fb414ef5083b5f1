"""The public readers. Each takes files, folders or globs, recognises formats by content, and returns a DataFrame.

Times are UTC, angles are in degrees, and every other unit is in its column's name. A bad file raises InputError.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from typing import Any

import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import (
    overlaps,
)
from gnss_tomo_gpu.io.files import Paths, expand_paths
from gnss_tomo_gpu.io.formats import ParsedFile, parse_file
from gnss_tomo_gpu.io.slant_table import check_slants, write_slants
from gnss_tomo_gpu.io.sounding_table import check_soundings

__all__ = [
    "check_slants",
    "check_soundings",
    "read_met",
    "read_orbits",
    "read_residuals",
    "read_slants",
    "read_soundings",
    "read_stations",
    "read_tropo",
    "read_vmf",
    "write_slants",
]


def read_tropo(paths: Paths) -> pd.DataFrame:
    """`station, time, ztd_m, zhd_m, zwd_m, ztd_sigma_m, gradient_north_m, gradient_east_m`; NaN where unknown.

    Sorted by station and time. Where files overlap, the one whose estimates run latest wins.
    """
    return overlaps.keep_newest(_join(_oldest_first(paths, "zenith delays")), ["station", "time"])


def read_stations(paths: Paths) -> pd.DataFrame:
    """`station, latitude, longitude` and ellipsoidal `height_m`, sorted by station. The newest file wins."""
    return overlaps.merge_stations(_join(_oldest_first(paths, "stations")))


def read_orbits(paths: Paths) -> pd.DataFrame:
    """`time, satellite` and Earth-fixed `x_m, y_m, z_m`, sorted by time and satellite.

    Where files overlap, an observed position beats a predicted one, and then the newer file wins.
    """
    tables = [table.assign(file_rank=rank) for rank, table in enumerate(_oldest_first(paths, "orbits"))]
    return overlaps.merge_orbits(_join(tables))


def read_vmf(paths: Paths) -> pd.DataFrame:
    """`time, latitude, longitude, ah, aw, zhd_m, zwd_m`, sorted by the first three. Longitudes are as in the file."""
    return overlaps.keep_newest(_join(_oldest_first(paths, "VMF grids")), ["time", "latitude", "longitude"])


def read_met(paths: Paths) -> pd.DataFrame:
    """`station, time, pressure_hPa, temperature_K, relative_humidity_percent` and the barometer's `height_m`.

    NaN where unknown. Sorted by station and time. Where files overlap, the one that runs latest wins.
    """
    return overlaps.keep_newest(_join(_oldest_first(paths, "surface weather")), ["station", "time"])


def read_slants(paths: Paths) -> pd.DataFrame:
    """`time, station, satellite, latitude, longitude, height_m, azimuth_deg, elevation_deg, swd_m`.

    Sorted by the first three, with categorical names. `sigma_m` follows if the files have it.
    """
    tables = {file.path: file.table for file in _parse_files(paths, "slants")}
    without_sigma = [path for path, table in tables.items() if "sigma_m" not in table]
    if 0 < len(without_sigma) < len(tables):
        raise InputError.in_file(without_sigma[0], "it has no sigma_m, though other slant files do")
    return overlaps.sort_rays(_join(list(tables.values())), "slants")


def read_soundings(paths: Paths) -> pd.DataFrame:
    """`station, time, latitude, longitude, height_m, pressure_hPa, temperature_K, dewpoint_K`.

    Sorted by station, time and height, which is above sea level.
    """
    return overlaps.sort_levels(_join([file.table for file in _parse_files(paths, "soundings")]))


def read_residuals(paths: Paths) -> pd.DataFrame:
    """Post-fit residuals: `time, station, satellite, residual_m`, sorted by the first three."""
    return overlaps.sort_rays(_join([file.table for file in _parse_files(paths, "residuals")]), "residuals")


def _parse_files(paths: Any, holds: str) -> list[ParsedFile]:
    if isinstance(paths, list) and paths and isinstance(paths[0], ParsedFile):
        return paths
    pool = ThreadPoolExecutor(2)  # one file is decompressed while another is parsed
    try:
        return list(pool.map(parse_file, expand_paths(paths), repeat(holds)))
    finally:
        pool.shutdown(cancel_futures=True)


def _oldest_first(paths: Paths, holds: str) -> list[pd.DataFrame]:
    return [file.table for file in sorted(_parse_files(paths, holds), key=lambda file: file.age)]


def _join(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, ignore_index=True)
