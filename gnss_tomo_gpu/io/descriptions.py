"""What any one file is, without being told what it should be."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError, NotDataError
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.cost716 import SLANT_ADVICE
from gnss_tomo_gpu.io.formats.gtx import read_gtx
from gnss_tomo_gpu.io.formats.model_axes import standard_fields, times_in
from gnss_tomo_gpu.io.formats.model_files import for_each_file, holds_model
from gnss_tomo_gpu.io.formats.model_humidity import saturation_of
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput
from gnss_tomo_gpu.io.formats.registry import FORMATS, PROGRAMS, Format, contents_of, parse_as, text_of
from gnss_tomo_gpu.io.formats.terrain import read_terrain
from gnss_tomo_gpu.io.gradient_conventions import CONVENTIONS, PRODUCER
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.strays import is_stray
from gnss_tomo_gpu.io.tables.schema import plain_name
from gnss_tomo_gpu.notices import withheld

MODEL = "weather model"
RESULT = "gnss-tomo result"
_GLOBE = -90.0, 90.0, -180.0, 180.0
_RECORD_OF_A_RUN = re.compile(r'\{\s*"format_version":')
_UNITS = {
    "Bernese TRP": "m; GPS time",
    "SINEX_TRO": "mm, or as it declares; UTC, or GPS time if it says so",
    "COST-716": "mm; UTC",
    "GAMIT metutil": "mm; GPS time",
    "PRIDE PPP-AR": "m; GPS time",
    "RTKLIB": "m, and gradients as factors on the wet delay; GPS time",
    "GipsyX": "m; GPS seconds from 2000",
    "Bernese CRD": "Earth-centred m",
    "SINEX": "Earth-centred m",
    "SP3": "Earth-centred km; the time system that it declares",
    "VMF grid": "m; UTC",
    "VMF orography": "m above the ellipsoid",
    "RINEX met": "hPa, °C and %; GPS time",
    "IGRA 2": "Pa, geopotential m and tenths of °C; UTC",
    "Wyoming text": "hPa, geopotential m and °C; UTC",
    "Wyoming CSV": "hPa, geopotential m and °C; UTC",
}
_OF_A_TABLE = "as its column names say; UTC unless a time has an offset"
_TELLING_COLUMNS = {
    "slants": "swdm",
    "zenith delays": "",  # it is recognised only by its own
    "residuals": "residualm",
    "profiles": "wetrefractivityppm|watervapordensitygm3|specifichumiditygkg|mixingratiogkg|sigma",
    "soundings": "dewpointk.*temperaturek|temperaturek.*dewpointk",
    "orbits": "satellite",
    "VMF grids": "",
    "surface weather": "time",
}
_PART_NAMES = {"delays": "zenith delays", "positions": "stations"}


class Grid(NamedTuple):
    """A weather model's nodes, in degrees and in rising order."""

    latitudes: tuple[float, ...]
    longitudes: tuple[float, ...]  # from 0 to 360


@dataclass(frozen=True)
class Content:
    """One kind of data in a file."""

    holds: str
    rows: int
    span: tuple[np.datetime64, np.datetime64] | None = None
    stations: frozenset[str] = frozenset()
    placed: frozenset[str] = frozenset()  # those of them that it gives a position
    columns: frozenset[str] = frozenset()  # that have a value in every row
    grid: Grid | None = None

    @classmethod
    def total(cls, parts: Sequence["Content"]) -> "Content":
        """The rows, span and stations of several files' data of one kind."""
        spans = np.array([part.span for part in parts if part.span])
        return cls(
            parts[0].holds,
            sum(part.rows for part in parts),
            span=(spans.min(), spans.max()) if len(spans) else None,
            stations=frozenset(name for part in parts for name in part.stations),
        )

    @classmethod
    def of(cls, holds: str, table: Rows) -> "Content":
        """From a reader's table."""
        times = [table[name] for name in ("time", "until") if name in table and holds != "stations"]
        is_placed = np.isfinite(table.get("latitude") + table.get("height_m"))
        names = np.asarray(table.get("station"))
        return cls(
            holds,
            len(table),
            span=(np.min(times), np.max(times)) if times else None,
            stations=frozenset(names[pd.notna(names)]),
            placed=frozenset(names[pd.notna(names) & is_placed]),
            columns=frozenset(name for name, values in table.columns.items() if pd.notna(values).all()),
        )


@dataclass
class Description:
    """A file that cannot be used has no contents, and a ``refusal``."""

    path: Path
    format_name: str = ""
    units: str = ""
    contents: list[Content] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was left out or assumed, and why
    refusal: str = ""
    is_fault: bool = False  # whether a solve that meets it in a folder stops, and does not pass it over
    archive: Path | None = None  # the zip that it is in

    def refuse(self, error: InputError) -> None:
        self.refusal, self.is_fault = _without_path(error, self.path), not is_stray(self.path, error)

    @property
    def is_program_output(self) -> bool:
        """Whether a PPP program wrote it."""
        return self.format_name in PROGRAMS


def describe(path: Path) -> list[Description]:
    """The file, or each member of a zip."""
    try:
        descriptions = _of_members(path)
    except InputError as error:
        descriptions = [Description(path)]
        descriptions[0].refuse(error)
    return [each if each.path == path else replace(each, archive=path) for each in descriptions]


def _of_members(path: Path) -> list[Description]:
    if path.suffix.lower() == ".gtx":
        return [Description(path, "GTX", "m above the ellipsoid", [Content("geoid", read_gtx(path).heights_m.size)])]
    if holds_model(path):
        return _of_gridded(path)
    return [_of_text(name, content) for name, content in contents_of(path).items()]


def _of_gridded(path: Path) -> list[Description]:
    try:
        return for_each_file(path, _of_datasets)
    except InputError:
        with suppress(InputError):  # if it is no terrain either, its fault as a weather model is the likelier
            return [_of_terrain(path)]
        raise


def _of_terrain(path: Path) -> Description:
    terrain = read_terrain(path, _GLOBE)
    area = _area(terrain.latitudes, terrain.longitudes)
    return Description(path, "NetCDF", "heights above sea level", [Content("terrain", 1)], [f"it covers {area}"])


def _of_text(path: Path, content: bytes) -> Description:
    description = Description(path)
    with withheld() as caught:
        try:
            _add_contents(description, text_of(path, content))
        except InputError as error:
            description.refuse(error)
    notes = [*description.notes, *(_note_of(warning, path) for warning in caught)]
    only_as_slants = "its slants are used only if it is given as --slants"  # they are listed, so none was left out
    description.notes = list(dict.fromkeys(only_as_slants if SLANT_ADVICE in note else note for note in notes))
    return description


def _add_contents(description: Description, file: TextFile) -> None:
    if _RECORD_OF_A_RUN.match(file.head):
        raise NotDataError("it is a record that gnss-tomo keeps")
    formats = [file_format for file_format in FORMATS if file_format.recognise(file)]
    if not formats:
        opening = file.head.strip().partition("\n")[0][:60]
        raise NotDataError(f"it is in no format that is read; it starts {opening!r}")
    first = _best_of(formats, file)
    description.format_name, description.units = first.name, _UNITS.get(first.name, _OF_A_TABLE)
    if first.name in PROGRAMS:
        parts = (parse_as(file, first).output or ProgramOutput()).parts()
        description.contents = [Content.of(_PART_NAMES.get(name, name), table) for name, table in parts.items()]
        return
    contents, errors = [], []
    for file_format in (file_format for file_format in formats if file_format.name == first.name):
        try:
            table = parse_as(file, file_format).rows
        except InputError as error:
            errors.append(error)  # a format need not hold all that it can
            continue
        contents.append(Content.of(file_format.holds, table))
        for producer in CONVENTIONS.keys() & set(table.get(PRODUCER)):
            habit, rule = CONVENTIONS[producer]
            description.notes.append(f"{producer} {habit}, so its gradients take the rule {rule}")
    description.contents = sorted(contents, key=lambda content: content.holds == "stations")
    if not {first.holds, "slants"} & {content.holds for content in contents}:
        description.contents = []
        raise errors[0]


def _best_of(formats: list[Format], file: TextFile) -> Format:
    """Tables share many columns, so a table is the kind that has a column of its own there."""
    if formats[0].name in _UNITS:
        return formats[0]
    titles = plain_name(file.head[:2000])
    by_kind = {file_format.holds: file_format for file_format in formats}
    told = (holds for holds, columns in _TELLING_COLUMNS.items() if holds in by_kind and re.search(columns, titles))
    holds = next(told, formats[0].holds)
    if holds == "surface weather" and "profiles" in by_kind and _has_levels(file, by_kind["profiles"]):
        return by_kind["profiles"]
    return by_kind[holds]


def _has_levels(file: TextFile, file_format: Format) -> bool:
    """Only its rows tell a table of relative humidity aloft from one at the ground."""
    with suppress(InputError), withheld():
        return parse_as(file, file_format).rows.frame().groupby("station")["height_m"].nunique().max() > 2
    return False


def _of_datasets(path: Path, datasets: list[xr.Dataset]) -> Description:
    data = datasets[0]
    is_truth = "air_temperature" in data and "status" not in data  # of a simulation, which serves as a model
    if "package_version" in data.attrs and not is_truth:
        return Description(path, RESULT, notes=["it is no input to a solve; give it to plot, report or validate"])
    fields = {str(values.name): values for values in standard_fields(datasets)}
    times = times_in(datasets)
    first = next(iter(fields.values()))
    latitudes, longitudes = (first[axis].to_numpy().astype(float) for axis in ("latitude", "longitude"))
    grid = Grid(*(tuple(np.unique(axis.round(3)).tolist()) for axis in (latitudes, longitudes % 360)))
    units = ", ".join(f"{name} in {values.attrs.get('units', 'no stated unit')}" for name, values in fields.items())
    notes = [f"it covers {_area(latitudes, longitudes)}{_levels(fields)}"]
    if "r" in fields:
        notes.append(str(saturation_of(fields["r"].attrs)))
    content = Content(MODEL, len(times), (times[0], times[-1]), columns=frozenset(fields), grid=grid)
    return Description(path, "GRIB" if data.attrs.get("format") == "GRIB" else "NetCDF", units, [content], notes)


def _levels(fields: dict[str, xr.DataArray]) -> str:
    """Such as ", 37 levels from 1000 to 1 hPa"; with the fields' names where they differ."""
    names_by_text: dict[str, list[str]] = {}
    for name, values in fields.items():
        if "level" in values.dims:
            hpa = values["level"].to_numpy()
            text = f"{len(hpa)} levels from {hpa.max():g} to {hpa.min():g} hPa" if len(hpa) > 1 else f"{hpa[0]:g} hPa"
            names_by_text.setdefault(text, []).append(name)
    if len(names_by_text) == 1:
        return f", {next(iter(names_by_text))}"
    return "".join(f"; {' and '.join(names)} on {text}" for text, names in names_by_text.items())


def _area(latitudes: np.ndarray, longitudes: np.ndarray) -> str:
    return f"{latitudes.min():g} to {latitudes.max():g}° N, {longitudes.min():g} to {longitudes.max():g}° E"


def _note_of(warning: Warning | str, path: Path) -> str:
    """A warning that many files share has this file's own words as its note."""
    return _without_path(getattr(warning, "__notes__", [warning])[0], path)


def _without_path(error: Exception | str, path: Path) -> str:
    return str(error).removeprefix(str(path)).removeprefix(":").removeprefix(",").strip()
