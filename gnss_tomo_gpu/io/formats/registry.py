"""The text formats, recognised by content."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from gnss_tomo_gpu.errors import NotDataError
from gnss_tomo_gpu.io.bad_rows import without_far_times
from gnss_tomo_gpu.io.files import InputFile, TextFile, decode_text, read_archive
from gnss_tomo_gpu.io.formats import (
    bernese,
    bernese_crd,
    bernese_trp,
    cost716,
    gamit_metutil,
    igra,
    rinex_met,
    sinex_tro,
    sp3,
    vmf1_grid,
    wyoming_csv,
    wyoming_text,
)
from gnss_tomo_gpu.io.read_ahead import Job, parsed
from gnss_tomo_gpu.io.strays import read_each
from gnss_tomo_gpu.io.tables import (
    delay_table,
    met_table,
    orbit_table,
    residual_table,
    slant_table,
    sounding_table,
    station_table,
    vmf_table,
)


@dataclass(frozen=True)
class Format:
    """A file format. `issued` gives the time at which a file was made, as text that sorts by time."""

    name: str
    holds: str
    recognise: Callable[[TextFile], bool]
    parse: Callable[[TextFile], pd.DataFrame]
    issued: Callable[[TextFile], str] = lambda file: ""


# Tables come last, as they are recognised by the least evidence.
FORMATS = (
    Format("Bernese TRP", "zenith delays", bernese_trp.recognise, bernese_trp.parse, bernese.issued),
    Format("SINEX_TRO", "zenith delays", sinex_tro.recognise, sinex_tro.parse_delays, sinex_tro.issued),
    Format("COST-716", "zenith delays", cost716.recognise, cost716.parse_delays),
    Format("GAMIT metutil", "zenith delays", gamit_metutil.recognise, gamit_metutil.parse),
    Format("Bernese CRD", "stations", bernese_crd.recognise, bernese_crd.parse, bernese.issued),
    Format("SINEX_TRO", "stations", sinex_tro.recognise, sinex_tro.parse_stations, sinex_tro.issued),
    Format("COST-716", "stations", cost716.recognise, cost716.parse_stations),
    Format("SP3", "orbits", sp3.recognise, sp3.parse),
    Format("VMF1 grid", "VMF grids", vmf1_grid.recognise, vmf1_grid.parse, vmf1_grid.issued),
    Format("RINEX met", "surface weather", rinex_met.recognise, rinex_met.parse),
    Format("SINEX_TRO", "slants", sinex_tro.recognise, sinex_tro.parse_slants),
    Format("SINEX_TRO", "residuals", sinex_tro.recognise, sinex_tro.parse_residuals),
    Format("IGRA 2", "soundings", igra.recognise, igra.parse),
    Format("Wyoming text", "soundings", wyoming_text.recognise, wyoming_text.parse),
    Format("Wyoming CSV", "soundings", wyoming_csv.recognise, wyoming_csv.parse),
    Format("table with ztd_m or zwd_m", "zenith delays", delay_table.recognise, delay_table.parse),
    Format("station table", "stations", station_table.recognise, station_table.parse),
    Format("met table", "surface weather", met_table.recognise, met_table.parse),
    Format("slant table", "slants", slant_table.recognise, slant_table.parse),
    Format("sounding table", "soundings", sounding_table.recognise, sounding_table.parse),
    Format("residual table", "residuals", residual_table.recognise, residual_table.parse),
    Format("orbit table", "orbits", orbit_table.recognise, orbit_table.parse),
    Format("VMF table", "VMF grids", vmf_table.recognise, vmf_table.parse),
)


@dataclass(frozen=True, eq=False)
class ParsedFile:
    """One file's rows. The readers take these in place of paths."""

    path: Path
    table: pd.DataFrame
    age: tuple[Any, ...]  # sorts by the last epoch and then the time of issue; names and file dates play no part


def parse_file(path: Path, holds: str) -> list[ParsedFile]:
    """Read a file that should hold a kind of data. A zip is taken as a folder, and gives one item a member."""
    return parsed(Job(path, holds), _parse_members)


def _parse_members(path: Path, holds: str) -> list[ParsedFile]:
    contents = read_archive(path)
    members = (InputFile(name, named=name == path) for name in contents)
    return read_each(members, lambda name: _parse(decode_text(name, contents[name]), holds))


def _parse(file: TextFile, holds: str) -> ParsedFile:
    file_format = _recognise(file, holds)
    table = file_format.parse(file)
    if table.empty:
        raise file.error(f"it holds no usable {holds}")
    if holds in ("zenith delays", "slants"):  # their span decides which epochs there are
        table = without_far_times(file, table)
    last_epoch = pd.Timestamp(table["time"].to_numpy().max()) if "time" in table else pd.Timestamp.min
    return ParsedFile(file.path, table, (last_epoch, file_format.issued(file), zlib.crc32(file.content)))


def _recognise(file: TextFile, holds: str) -> Format:
    wanted = [file_format for file_format in FORMATS if file_format.holds == holds]
    for file_format in wanted:
        if file_format.recognise(file):
            return file_format
    expected = f"expected {holds} ({' or '.join(file_format.name for file_format in wanted)})"
    for other in FORMATS:
        if other.recognise(file):
            raise NotDataError.in_file(file.path, f"{expected}, but it looks like {other.holds} ({other.name})")
    opening = file.head.strip().partition("\n")[0][:80]
    raise NotDataError.in_file(file.path, f"{expected}, but found no such header; the file starts {opening!r}")
