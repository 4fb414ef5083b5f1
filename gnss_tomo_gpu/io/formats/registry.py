"""The text formats, recognised by content."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from gnss_tomo_gpu.errors import NotDataError
from gnss_tomo_gpu.io.bad_rows import without_far_times
from gnss_tomo_gpu.io.compression import DamagedPackingError
from gnss_tomo_gpu.io.files import InputFile, TextFile, decode_text, read_archive
from gnss_tomo_gpu.io.formats import (
    bernese,
    bernese_crd,
    bernese_trp,
    cost716,
    gamit_metutil,
    gipsyx,
    igra,
    pride,
    rinex_met,
    rtklib,
    sinex_solution,
    sinex_tro,
    sp3,
    vmf_grid,
    vmf_orography,
    wyoming_csv,
    wyoming_text,
)
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput, is_beside, without_drafts
from gnss_tomo_gpu.io.formats.unread import unread_by_name, unread_format
from gnss_tomo_gpu.io.read_ahead import Job, parsed
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.strays import OtherKindError, read_each
from gnss_tomo_gpu.io.tables import (
    delay_table,
    met_table,
    orbit_table,
    profile_table,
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
    parse: Callable[[TextFile], pd.DataFrame | Rows | ProgramOutput]
    issued: Callable[[TextFile], str] = lambda file: ""


PROGRAMS = {"PRIDE PPP-AR": pride, "RTKLIB": rtklib, "GipsyX": gipsyx}
PARTS = {"zenith delays": "delays", "stations": "positions", "residuals": "residuals"}
"""The part of a `ProgramOutput` that gives each kind of data."""

_OF_RADIOSONDES = (  # they serve as profiles too
    Format("IGRA 2", "soundings", igra.recognise, igra.parse),
    Format("Wyoming text", "soundings", wyoming_text.recognise, wyoming_text.parse),
    Format("Wyoming CSV", "soundings", wyoming_csv.recognise, wyoming_csv.parse),
)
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
    Format("SINEX", "stations", sinex_solution.recognise, sinex_solution.parse, sinex_solution.issued),
    Format("VMF grid", "VMF grids", vmf_grid.recognise, vmf_grid.parse, vmf_grid.issued),
    Format("VMF orography", "VMF grids", vmf_orography.recognise, vmf_orography.parse),
    Format("COST-716", "slants", cost716.recognise, cost716.parse_slants),
    Format("RINEX met", "surface weather", rinex_met.recognise, rinex_met.parse),
    Format("SINEX_TRO", "slants", sinex_tro.recognise, sinex_tro.parse_slants),
    Format("SINEX_TRO", "residuals", sinex_tro.recognise, sinex_tro.parse_residuals),
    *(Format(name, holds, module.recognise, module.parse) for holds in PARTS for name, module in PROGRAMS.items()),
    *_OF_RADIOSONDES,
    Format("table with ztd_m or zwd_m", "zenith delays", delay_table.recognise, delay_table.parse),
    Format("station table", "stations", station_table.recognise, station_table.parse),
    Format("met table", "surface weather", met_table.recognise, met_table.parse),
    Format("slant table", "slants", slant_table.recognise, slant_table.parse),
    Format("sounding table", "soundings", sounding_table.recognise, sounding_table.parse),
    Format("profile table", "profiles", profile_table.recognise, profile_table.parse),
    Format("residual table", "residuals", residual_table.recognise, residual_table.parse),
    Format("orbit table", "orbits", orbit_table.recognise, orbit_table.parse),
    Format("VMF table", "VMF grids", vmf_table.recognise, vmf_table.parse),
)


class Age(NamedTuple):
    """Files sort by it, oldest first. Names and file dates play no part."""

    last_epoch: int  # in nanoseconds
    issued: str
    checksum: int


@dataclass(frozen=True, eq=False)
class ParsedFile:
    """One file's rows. The readers take these in place of paths."""

    path: Path
    rows: Rows
    age: Age
    format_name: str
    output: ProgramOutput | None = None
    """Of a PPP program. Read for zenith delays, it may hold only what goes with them."""


def parse_file(path: Path, holds: str) -> list[ParsedFile]:
    """Read a file that should hold a kind of data. A zip is taken as a folder, and gives one item a member."""
    return parsed(Job(path, holds), _parse_members)


def parse_each(
    files: list[InputFile], parse: Callable[[Path], list[ParsedFile]], *, optional: bool = False
) -> list[ParsedFile]:
    """As `read_each`, but the other files in a PPP program's folder are passed over without a word."""
    members: list[ParsedFile] = []

    @cache
    def program_folders() -> set[Path]:
        return {member.path.parent for member in members if member.output is not None}

    read_each(
        without_drafts(files),
        lambda path: members.extend(parse(path)),
        optional=optional,
        is_expected=lambda path: is_beside(path, program_folders()),
    )
    return members


def contents_of(path: Path) -> dict[Path, bytes]:
    """As `read_archive`. A damaged file is only a stray, if what is left of it shows that it is no input."""
    try:
        return read_archive(path)
    except DamagedPackingError as error:
        if what := unread_format(error.opening) or unread_by_name(path):
            raise NotDataError.in_file(path, f"{what}; it is also damaged or cut short") from None
        raise


def text_of(path: Path, content: bytes) -> TextFile:
    """Raises NotDataError for a format that is known not to be read."""
    if unread := unread_format(content):
        raise NotDataError.in_file(path, str(unread))
    return decode_text(path, content)


def _parse_members(path: Path, holds: str) -> list[ParsedFile]:
    contents = contents_of(path)

    def parse(name: Path) -> list[ParsedFile]:
        file = text_of(name, contents[name])
        return [parse_as(file, _recognise(file, holds))]

    return parse_each([InputFile(name, named=name == path) for name in contents], parse)


def parse_as(file: TextFile, file_format: Format) -> ParsedFile:
    """In a format that has recognised it."""
    holds, content = file_format.holds, file_format.parse(file)
    if isinstance(content, ProgramOutput):
        output, table = content, _part_for(file, content, holds)
    elif not len(content):
        raise file.error(f"it holds no usable {holds}")
    else:
        output, table = None, Rows.of(content)
    if holds in ("zenith delays", "slants") and len(table):  # their span decides which epochs there are
        table = without_far_times(file, table)
    timed = table if output is None else next(iter(output.parts().values()))
    last_epoch = int(timed["time"].max().astype("datetime64[ns]").astype(int)) if "time" in timed else -(2**63)
    age = Age(last_epoch, file_format.issued(file), zlib.crc32(file.content))
    return ParsedFile(file.path, table, age, file_format.name, output)


def _part_for(file: TextFile, output: ProgramOutput, holds: str) -> Rows:
    parts = output.parts()
    if PARTS[holds] in parts:
        return parts[PARTS[holds]].without(*(["time", "until"] if holds == "stations" else []))
    if parts and holds == "zenith delays":
        return Rows([], {})
    raise NotDataError.in_file(file.path, f"expected {holds}, but it holds {' and '.join(parts) or 'nothing of use'}")


def _recognise(file: TextFile, holds: str) -> Format:
    wanted = [
        file_format
        for file_format in FORMATS
        if file_format.holds == holds or (holds == "profiles" and file_format in _OF_RADIOSONDES)
    ]
    for file_format in wanted:
        if file_format.recognise(file):
            return file_format
    expected = f"expected {holds} ({' or '.join(file_format.name for file_format in wanted)})"
    for other in FORMATS:
        if other.recognise(file):
            found = f"it looks like {other.holds} ({other.name})"
            if other.name in PROGRAMS:
                found = f"it is output of {other.name}, whose folder goes to --tropo"
            raise OtherKindError.in_file(file.path, f"{expected}, but {found}")
    opening = file.head.strip().partition("\n")[0][:80]
    raise NotDataError.in_file(file.path, f"{expected}, but found no such header; the file starts {opening!r}")
