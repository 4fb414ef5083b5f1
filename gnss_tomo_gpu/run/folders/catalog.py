"""Which input file holds which times, so that an epoch's input can be read without reading the rest."""

import hashlib
import os
import warnings
from collections.abc import Collection, Iterator
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.inversion.priors import MEMORY
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.files import InputFile, Paths, find_files
from gnss_tomo_gpu.io.formats.model_files import holds_model
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput, is_beside, without_drafts
from gnss_tomo_gpu.io.formats.registry import ParsedFile, parse_file
from gnss_tomo_gpu.io.formats.weather_model import model_times
from gnss_tomo_gpu.io.joining import joined_part
from gnss_tomo_gpu.io.read_ahead import HOLDS, Job, reading_ahead
from gnss_tomo_gpu.io.strays import read_each
from gnss_tomo_gpu.physics.directed_residuals import has_direction
from gnss_tomo_gpu.physics.slants import locate_stations
from gnss_tomo_gpu.physics.station_names import match_names, with_one_name_each
from gnss_tomo_gpu.physics.station_places import POSITION, Position, warn_of_conflicts, with_one_site_each
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.physics.weather_model import LONGEST_GAP
from gnss_tomo_gpu.run.folders.sources import Source, Sources
from gnss_tomo_gpu.run.inputs import Inputs
from gnss_tomo_gpu.run.observations import without_excluded
from gnss_tomo_gpu.run.survey import Survey
from gnss_tomo_gpu.settings import Settings


class Kind(NamedTuple):
    """What a kind of input holds, and how far before and after a window its values are still used."""

    holds: str
    before: np.timedelta64
    after: np.timedelta64


_MINUTE = np.timedelta64(1, "m")
KINDS = {
    "tropo": Kind(HOLDS["tropo"], 125 * _MINUTE, 125 * _MINUTE),
    "slants": Kind(HOLDS["slants"], 0 * _MINUTE, 0 * _MINUTE),
    "orbits": Kind(HOLDS["orbits"], 180 * _MINUTE, 180 * _MINUTE),
    "stations": Kind(HOLDS["stations"], 0 * _MINUTE, 0 * _MINUTE),
    "vmf": Kind(HOLDS["vmf"], 720 * _MINUTE, 720 * _MINUTE),
    "met": Kind(HOLDS["met"], 250 * _MINUTE, 250 * _MINUTE),  # it is interpolated to the times of the delays
    "residuals": Kind(HOLDS["residuals"], 1440 * _MINUTE, 1440 * _MINUTE),
    "prior": Kind("soundings", MEMORY, 0 * _MINUTE),
    "reference": Kind("", 360 * _MINUTE, 360 * _MINUTE),
}
_SURVEYED_FILES, _SURVEYED_HOURS = 12, 24
_ALWAYS = -(2**62), 2**62
_NANOSECONDS_A_DAY = 86_400 * 10**9

Span = tuple[np.datetime64, np.datetime64]
Selection = dict[str, list[str]]
"""The files of each kind that some epochs need."""


class Signature(NamedTuple):
    """It changes whenever a file does."""

    size: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, path: str) -> "Signature | None":
        try:
            status = Path(path).stat()
        except FileNotFoundError:
            return None
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class Role(StrEnum):
    """What a file of zenith delays is."""

    PLAIN = ""
    OUTPUT = "output"  # a PPP program's delays
    COMPANION = "companion"  # its gradients or residuals, or else a position, which serves for a day on either side


class Entry(NamedTuple):
    """One file. Times are nanoseconds since 1970."""

    signature: Signature
    first: int
    last: int
    digests: dict[str, str]  # of its rows on each day, by the day's number; "" for rows of no time
    role: str = Role.PLAIN
    has_directions: bool = False  # of residuals
    places: dict[str, list[float]] | None = None  # a PPP program's latitude, longitude and height of each station


class Change(NamedTuple):
    """A file that is new, or not as it was."""

    kind: str
    file: InputFile
    signature: Signature


class Listing:
    """The entries of some files, by kind and path."""

    def __init__(self, stored: dict[str, dict[str, list]] | None = None) -> None:
        self.entries = {
            kind: {path: Entry(Signature(*signature), *rest) for path, (signature, *rest) in entries.items()}
            for kind, entries in (stored or {}).items()
        }

    def span(self, kind: str) -> Span | None:
        """The first and last time in any file of a kind."""
        entries = [entry for entry in self.own_entries(kind) if (entry.first, entry.last) != _ALWAYS]
        return (_time(min(e.first for e in entries)), _time(max(e.last for e in entries))) if entries else None

    def own_entries(self, kind: str) -> list[Entry]:
        """Without those that only go with others."""
        return [entry for entry in self.entries[kind].values() if entry.role != Role.COMPANION]

    def has_directions(self, with_own: bool) -> bool:
        """Whether any residuals near the delays' times have them. A PPP program's own count only ``with_own``."""
        kinds = ["residuals", "tropo"] if with_own else ["residuals"]
        directed = [entry for kind in kinds for entry in self.entries.get(kind, {}).values() if entry.has_directions]
        delays = self.own_entries("tropo") if "tropo" in self.entries else []
        margin = pd.Timedelta(KINDS["tropo"].before).value
        return any(
            entry.first - margin <= other.last and other.first <= entry.last + margin
            for entry in directed
            for other in delays
        )

    def is_expected(self, kind: str, stray: Path) -> bool:
        """Whether a file that is not input lies among a PPP program's output."""
        return is_beside(
            stray, {Path(path).parent for path, entry in self.entries[kind].items() if entry.role != Role.PLAIN}
        )

    def describe_spans(self) -> str:
        """For an error."""
        spans = {kind: self.span(kind) for kind in self.entries if kind != "stations"}
        return "The inputs span: " + "; ".join(
            f"--{kind} " + (" to ".join(map(format_time, span)) if span else "nothing") for kind, span in spans.items()
        )

    def select(self, span: Span) -> Selection:
        """The files that the rays of a span of time need."""
        return {kind: [path for path, _ in self._overlapping(kind, span)] for kind in self.entries}

    def sources(self, span: Span) -> Sources:
        """Those files, each with a digest of the rows that the span needs."""
        return Sources(
            Source(
                kind, Path(path).name, hashlib.sha256(repr(parts).encode()).hexdigest()[:12], entry.first, entry.last
            )
            for kind in self.entries
            for path, entry in self._overlapping(kind, span)
            if (parts := _digests_within(entry, kind, span))
        )

    def fingerprint(self, span: Span, exclude: Collection[str] = ()) -> str:
        """Changes when the rows that a span needs do, but not when a file is moved or gains other days."""
        digest = hashlib.sha256(",".join(exclude).encode())
        for kind in sorted(self.entries):
            parts = {part for _, entry in self._overlapping(kind, span) for part in _digests_within(entry, kind, span)}
            digest.update(repr((kind, sorted(parts))).encode())
        return digest.hexdigest()[:32]

    def _overlapping(self, kind: str, span: Span) -> list[tuple[str, Entry]]:
        """A position or an orography is of no use without the delays or grids that it goes with."""
        first, last = reach_of(kind, span)
        found = [item for item in self.entries[kind].items() if item[1].first <= last and item[1].last >= first]
        is_of_use = kind == "stations" or any(
            entry.role != Role.COMPANION and (entry.first, entry.last) != _ALWAYS for _, entry in found
        )
        return found if is_of_use else []


class Catalog(Listing):
    """The listing of a run's input files. Given earlier entries, it does not read unchanged files again."""

    def __init__(self, inputs: Inputs, earlier: Listing | None = None) -> None:
        inputs.require_delays()
        self.patterns = cast(dict[str, Paths], inputs.given())
        self.delay_kind = "slants" if "slants" in self.patterns else "tropo"
        self.entries = {kind: dict((earlier or Listing()).entries.get(kind, {})) for kind in self.patterns}
        self.survey = Survey()
        self.absent: dict[str, str] = {}
        """Why a path gave no file at the last look, by the path."""
        self._sites: dict[tuple[str, Position | None], None] = {}  # in the order in which they came

    def changes(self, *, must_exist: bool = True) -> Iterator[Change]:
        """Each new or changed file. Files that have gone are forgotten."""
        self.absent = {}
        for kind, patterns in self.patterns.items():
            found = {str(file.path): file for file in self._files(patterns, must_exist)}
            signatures = {path: signature for path in found if (signature := Signature.of(path))}
            known = {path: entry for path, entry in self.entries[kind].items() if path in signatures}
            self.entries[kind] = known
            for path, signature in signatures.items():
                if path not in known or known[path].signature != signature:
                    yield Change(kind, found[path], signature)

    def add(self, change: Change) -> Entry:
        """Read a file to learn what it holds. Raises InputError if it cannot be used, and then forgets it."""
        kind, path = change.kind, change.file.path
        self.entries[kind].pop(str(path), None)
        if is_model(kind, path):
            times = model_times(path).astype(np.int64)
            digest = str([change.signature.size, change.signature.modified_ns])
            lead = pd.Timedelta(LONGEST_GAP).value if kind == "prior" else 0  # it serves earlier epochs too
            entry = Entry(change.signature, int(times.min() - lead), int(times.max()), {"": digest})
        else:
            members = parse_file(path, KINDS[kind].holds)
            entry = _entry_of(change, members)
            if kind == self.delay_kind:
                self._note(members)
        self.entries[kind][str(path)] = entry
        return entry

    def add_changes(self) -> bool:
        """Read every new or changed file, and say if there was one. Strays in folders are skipped."""
        changes = list(self.changes())
        with reading_ahead(Job(change.file.path, HOLDS[change.kind]) for change in changes if change.kind in HOLDS):
            for kind in self.entries:
                self._add_all(kind, {change.file.path: change for change in changes if change.kind == kind})
        return bool(changes)

    def complete_survey(self) -> None:
        """Read a few of the known delay files again, if those that are new are too few to judge the stations by."""
        paths = sorted(path for path, entry in self.entries[self.delay_kind].items() if entry.role != Role.COMPANION)
        for path in paths[:: -max(len(paths) // _SURVEYED_FILES, 1)]:
            if self.survey.hour_count >= _SURVEYED_HOURS:
                return
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # they were given the first time
                self._note(parse_file(Path(path), KINDS[self.delay_kind].holds))

    def stations(self, settings: Settings, also_known: Collection[str] = ()) -> pd.DataFrame:
        """The stations of the delay files that were added, as `Survey.judged` gives them.

        An excluded station that is neither among them nor ``also_known`` gets a warning.
        """
        rows = [(name, *(position or [np.nan] * len(POSITION))) for name, position in self._sites]
        sites = with_one_site_each(with_one_name_each(pd.DataFrame(rows, columns=["station", *POSITION])))
        warn_of_conflicts(sites, "the grid rests on the second")
        places = pd.DataFrame.from_dict(self._places(), orient="index", columns=POSITION, dtype=float)
        names = sites["station"].map(match_names(sites["station"], places.index))
        sites = sites.fillna(places.reindex(names).set_axis(sites.index))
        without_excluded(pd.DataFrame({"station": [*sites["station"], *also_known]}), settings, warn=True)
        sites = without_excluded(sites, settings)
        files = list(self.entries.get("stations", ()))
        return self.survey.judged(locate_stations(sites, readers.read_stations(files) if files else None), settings)

    def awaits_positions(self) -> bool:
        """Whether a PPP program's delays have come, and none of its positions."""
        is_placed = self._places() or any(position for _, position in self._sites)
        has_output = any(entry.role == Role.OUTPUT for entry in self.own_entries(self.delay_kind))
        return has_output and not is_placed and "stations" not in self.entries

    def _add_all(self, kind: str, changes: dict[Path, Change]) -> None:
        read_each(
            [change.file for change in changes.values()],
            lambda path: self.add(changes[path]),
            optional=bool(self.entries[kind]),
            is_expected=partial(self.is_expected, kind),
        )

    def _files(self, patterns: Paths, must_exist: bool) -> list[InputFile]:
        files = []
        for pattern in [patterns] if isinstance(patterns, str | os.PathLike) else patterns:
            try:
                files += [InputFile(file.path.absolute(), file.named) for file in find_files(pattern)]
            except InputError as error:
                if must_exist:
                    raise
                self.absent[str(pattern)] = str(error)
        # Of a file that is given both ways, the last counts.
        return sorted(without_drafts(files), key=lambda file: file.named)

    def _note(self, members: list[ParsedFile]) -> None:
        """What some delay files tell of the network."""
        if tables := [member.rows.frame() for member in members if len(member.rows)]:
            table = pd.concat(tables) if tables[1:] else tables[0]
            self._note_sites(table)
            self.survey.add(table)

    def _places(self) -> dict[str, list[float]]:
        entries = sorted(self.entries[self.delay_kind].values(), key=lambda entry: entry.last)
        return {name: place for entry in entries for name, place in (entry.places or {}).items()}

    def _note_sites(self, table: pd.DataFrame) -> None:
        sites = table.reindex(columns=["station", *POSITION]).drop_duplicates()
        for name, *place in sites.itertuples(index=False):
            self._sites[str(name), Position(*place) if np.isfinite(place).all() else None] = None


def describe_spans(inputs: Inputs) -> str:
    """Read some input files again, to say in an error what times they cover."""
    catalog = Catalog(inputs)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        catalog.add_changes()
    return catalog.describe_spans()


def is_model(kind: str, path: Path) -> bool:
    """Whether a file of some kind is a weather model, and so not a table."""
    return kind == "reference" or (kind == "prior" and holds_model(path))


def served_span(kind: str, entry: Entry) -> Span:
    """The first and last time at which a file's values may be used."""
    return _time(entry.first) - KINDS[kind].after, _time(entry.last) + KINDS[kind].before


def _entry_of(change: Change, members: list[ParsedFile]) -> Entry:
    tables = [member.rows.frame() for member in members if len(member.rows)]
    outputs = [member.output for member in members if member.output is not None]
    if change.kind == "tropo" and outputs:
        return _entry_of_outputs(change.signature, tables, outputs)
    table = pd.concat(tables) if tables[1:] else tables[0]
    has_directions = change.kind == "residuals" and bool(has_direction(table).any())
    return Entry(change.signature, *_span_and_digests(table), Role.OUTPUT if outputs else Role.PLAIN, has_directions)


def _entry_of_outputs(signature: Signature, delays: list[pd.DataFrame], outputs: list[ProgramOutput]) -> Entry:
    parts = [table.frame() for output in outputs for table in output.parts().values()]
    digest = sum(int(pd.util.hash_pandas_object(table, index=False).sum()) for table in (*delays, *parts))
    times = pd.concat(table[name] for table in delays or parts for name in ("time", "until") if name in table)
    positions = joined_part(outputs, "positions")
    margin = _NANOSECONDS_A_DAY if positions is not None and not delays else 0
    rows = () if positions is None else positions[["station", *POSITION]].to_numpy().tolist()
    return Entry(
        signature,
        first=times.min().value - margin,
        last=times.max().value + margin,
        digests={"": f"{digest:x}"},
        role=Role.OUTPUT if delays else Role.COMPANION,
        has_directions=any(output.residuals is not None for output in outputs),
        places={name: place for name, *place in rows},
    )


def _span_and_digests(table: pd.DataFrame) -> tuple[int, int, dict[str, str]]:
    hashes = pd.util.hash_pandas_object(table, index=False)
    if "time" not in table:
        return *_ALWAYS, {"": f"{hashes.sum():x}"}
    times = table["time"].to_numpy("datetime64[ns]").astype(np.int64)
    by_day = hashes.groupby(times // _NANOSECONDS_A_DAY).sum()
    return int(times.min()), int(times.max()), {str(day): f"{digest:x}" for day, digest in by_day.items()}


def _digests_within(entry: Entry, kind: str, span: Span) -> list[str]:
    first, last = (time // _NANOSECONDS_A_DAY for time in reach_of(kind, span))
    return [digest for day, digest in entry.digests.items() if not day or first <= int(day) <= last]


def reach_of(kind: str, span: Span) -> tuple[int, int]:
    """The first and last time, in nanoseconds, of the values of a kind that a span uses."""
    return int((span[0] - KINDS[kind].before).astype(np.int64)), int((span[1] + KINDS[kind].after).astype(np.int64))


def _time(nanoseconds: int) -> np.datetime64:
    return np.datetime64(nanoseconds, "ns")
