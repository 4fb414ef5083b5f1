"""The public readers. Each takes files, folders or globs, recognises formats by content, and returns a DataFrame.

Times are UTC, angles are in degrees, and every other unit is in its column's name. A bad file raises InputError.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import (
    bernese,
    bernese_crd,
    bernese_trp,
    met_table,
    overlaps,
    residual_table,
    rinex_met,
    slant_table,
    sounding_table,
    sp3,
    station_table,
    vmf1_grid,
)
from gnss_tomo_gpu.io.files import Paths, TextFile, expand_paths, read_text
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


@dataclass(frozen=True)
class Format:
    """A file format. `issued` gives the time at which a file was made, as text that sorts by time."""

    name: str
    holds: str
    recognise: Callable[[TextFile], bool]
    parse: Callable[[TextFile], pd.DataFrame]
    issued: Callable[[TextFile], str] = lambda file: ""


FORMATS = (
    Format("Bernese TRP", "zenith delays", bernese_trp.recognise, bernese_trp.parse, bernese.issued),
    Format("Bernese CRD", "stations", bernese_crd.recognise, bernese_crd.parse, bernese.issued),
    Format("station table", "stations", station_table.recognise, station_table.parse),
    Format("SP3", "orbits", sp3.recognise, sp3.parse),
    Format("VMF1 grid", "VMF grids", vmf1_grid.recognise, vmf1_grid.parse, vmf1_grid.issued),
    Format("RINEX met", "surface weather", rinex_met.recognise, rinex_met.parse),
    Format("met table", "surface weather", met_table.recognise, met_table.parse),
    Format("slant table", "slants", slant_table.recognise, slant_table.parse),
    Format("sounding table", "soundings", sounding_table.recognise, sounding_table.parse),
    Format("residual table", "residuals", residual_table.recognise, residual_table.parse),
)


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
    tables = {file.path: table for file, _, table in _parse_files(paths, "slants")}
    without_sigma = [path for path, table in tables.items() if "sigma_m" not in table]
    if 0 < len(without_sigma) < len(tables):
        raise InputError.in_file(without_sigma[0], "it has no sigma_m, though other slant files do")
    return overlaps.sort_rays(_join(list(tables.values())), "slants")


def read_soundings(paths: Paths) -> pd.DataFrame:
    """`station, time, latitude, longitude, height_m, pressure_hPa, temperature_K, dewpoint_K`.

    Sorted by station, time and height, which is above sea level.
    """
    return overlaps.sort_levels(_join([table for _, _, table in _parse_files(paths, "soundings")]))


def read_residuals(paths: Paths) -> pd.DataFrame:
    """Post-fit residuals: `time, station, satellite, residual_m`, sorted by the first three."""
    return overlaps.sort_rays(_join([table for _, _, table in _parse_files(paths, "residuals")]), "residuals")


def _parse_files(paths: Paths, holds: str) -> Iterator[tuple[TextFile, Format, pd.DataFrame]]:
    for path in expand_paths(paths):
        file = read_text(path)
        file_format = _recognise(file, holds)
        table = file_format.parse(file)
        if table.empty:
            raise file.error(f"it holds no usable {holds}")
        yield file, file_format, table


def _recognise(file: TextFile, holds: str) -> Format:
    wanted = [file_format for file_format in FORMATS if file_format.holds == holds]
    for file_format in wanted:
        if file_format.recognise(file):
            return file_format
    expected = f"expected {holds} ({' or '.join(file_format.name for file_format in wanted)})"
    for other in FORMATS:
        if other.recognise(file):
            raise file.error(f"{expected}, but it looks like {other.holds} ({other.name})")
    opening = file.head.strip().partition("\n")[0][:80]
    raise file.error(f"{expected}, but found no such header; the file starts {opening!r}")


def _oldest_first(paths: Paths, holds: str) -> list[pd.DataFrame]:
    """Each file's table, by its last epoch and then its time of issue. Names and file dates play no part."""
    dated = []
    for file, file_format, table in _parse_files(paths, holds):
        last_epoch = table["time"].max() if "time" in table else pd.Timestamp.min
        dated.append(((last_epoch, file_format.issued(file), zlib.crc32(file.content)), table))
    return [table for _, table in sorted(dated, key=lambda pair: pair[0])]


def _join(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, ignore_index=True)
