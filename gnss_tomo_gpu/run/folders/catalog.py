"""Keep the listing of a run's input files up to date, and learn the network from them."""

import os
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.files import InputFile, Paths, find_files
from gnss_tomo_gpu.io.formats.model_files import holds_model
from gnss_tomo_gpu.io.formats.program_output import without_drafts
from gnss_tomo_gpu.io.formats.registry import ParsedFile, parse_file
from gnss_tomo_gpu.io.formats.weather_model import model_layers
from gnss_tomo_gpu.io.read_ahead import HOLDS, Job, reading_ahead
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.strays import read_each
from gnss_tomo_gpu.notices import withheld
from gnss_tomo_gpu.physics.slants import locate_stations
from gnss_tomo_gpu.physics.station_names import match_names, with_one_name_each
from gnss_tomo_gpu.physics.station_places import POSITION, Position, warn_of_conflicts, with_one_site_each
from gnss_tomo_gpu.physics.weather_model import LONGEST_GAP
from gnss_tomo_gpu.run.folders.listing import Entry, Listing, Role, Signature
from gnss_tomo_gpu.run.folders.sources import KINDS
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.run.inputs.observations import without_excluded
from gnss_tomo_gpu.run.inputs.survey import Survey
from gnss_tomo_gpu.settings import Settings

_SURVEYED_FILES, _SURVEYED_HOURS = 12, 24
_ROWS_AT_A_TIME = 50_000


class Change(NamedTuple):
    """A file that is new, or not as it was."""

    kind: str
    file: InputFile
    signature: Signature


class Catalog(Listing):
    """The listing of a run's input files. Given earlier entries, it does not read unchanged files again."""

    def __init__(self, inputs: Inputs, earlier: Listing | None = None) -> None:
        super().__init__()
        inputs.require_delays()
        self.patterns = cast(dict[str, Paths], inputs.given())
        self.delay_kind = "slants" if "slants" in self.patterns else "tropo"
        self.entries = {kind: dict((earlier or Listing()).entries.get(kind, {})) for kind in self.patterns}
        self.absent: dict[str, str] = {}
        """Why a path gave no file at the last look, by the path."""
        self.has_read = False
        """Whether any file was new or changed."""
        self._survey = Survey()
        self._sites: dict[tuple[str, Position | None], None] = {}  # in the order in which they came
        self._unsurveyed: list[Rows] = []
        self._unsurveyed_rows = 0

    @property
    def survey(self) -> Survey:
        """Of the delay files that this process has read."""
        self._take_notes()
        return self._survey

    @property
    def network_size(self) -> int:
        """It grows when a delay file brings another station or position."""
        self._take_notes()
        return len(self._sites)

    def changes(self, *, must_exist: bool = True) -> Iterator[Change]:
        """Each new or changed file. Files that have gone are forgotten."""
        self.absent = {}
        for kind, patterns in self.patterns.items():
            found = {str(file.path): file for file in self._files(patterns, must_exist)}
            signatures = {path: signature for path in found if (signature := Signature.of(path))}
            known = self.entries[kind]
            for path in known.keys() - signatures.keys():
                self.put(kind, path, None)
            for path, signature in signatures.items():
                if path not in known or known[path].signature != signature:
                    yield Change(kind, found[path], signature)

    def add(self, change: Change) -> Entry:
        """Read a file to learn what it holds. Raises InputError if it cannot be used, and then forgets it."""
        kind, path = change.kind, change.file.path
        self.put(kind, str(path), None)
        if is_model(kind, path):
            times = model_layers(path)["time"].astype(np.int64)
            digest = str([change.signature.size, change.signature.modified_ns])
            lead = pd.Timedelta(LONGEST_GAP).value if kind == "prior" else 0  # it serves earlier epochs too
            entry = Entry(change.signature, int(times.min() - lead), int(times.max()), {"": digest})
        else:
            members = parse_file(path, KINDS[kind].holds)
            entry = Entry.of(kind, change.signature, members)
            if kind == self.delay_kind:
                self._note(members)
        self.put(kind, str(path), entry)
        self.has_read = True
        return entry

    def add_changes(self) -> None:
        """Read every new or changed file. Strays in folders are skipped."""
        changes = list(self.changes())
        with reading_ahead(Job(change.file.path, HOLDS[change.kind]) for change in changes if change.kind in HOLDS):
            for kind in self.entries:
                self._add_all(kind, {change.file.path: change for change in changes if change.kind == kind})

    def complete_survey(self, *, whole: bool = False) -> None:
        """Read all the known delay files again; or a few, if those that are new are too few to judge stations by."""
        paths = sorted(path for path, entry in self.entries[self.delay_kind].items() if entry.role != Role.COMPANION)
        for path in paths if whole else paths[:: -max(len(paths) // _SURVEYED_FILES, 1)]:
            if not whole and self.survey.hour_count >= _SURVEYED_HOURS:
                return
            with withheld():  # they were given the first time
                self._note(parse_file(Path(path), KINDS[self.delay_kind].holds))

    def stations(self, settings: Settings, also_known: Collection[str] = ()) -> pd.DataFrame:
        """The stations of the delay files that were read, as `Survey.judged` gives them.

        An excluded station that is neither among them nor ``also_known`` gets a warning.
        """
        self._take_notes()
        rows = [(name, *(position or [np.nan] * len(POSITION))) for name, position in self._sites]
        sites = with_one_site_each(with_one_name_each(pd.DataFrame(rows, columns=["station", *POSITION])))
        warn_of_conflicts(sites, "the grid rests on the second")
        places = pd.DataFrame.from_dict(self._places(), orient="index", columns=POSITION, dtype=float)
        names = sites["station"].map(match_names(sites["station"], places.index))
        sites = sites.fillna(places.reindex(names).set_axis(sites.index))
        without_excluded(pd.DataFrame({"station": [*sites["station"], *also_known]}), settings, warns=True)
        sites = without_excluded(sites, settings)
        files = list(self.entries.get("stations", ()))
        return self.survey.judged(locate_stations(sites, readers.read_stations(files) if files else None), settings)

    def awaits_positions(self) -> bool:
        """Whether a PPP program's delays have come, and none of its positions."""
        self._take_notes()
        is_placed = self._places() or any(position for _, position in self._sites)
        has_output = any(entry.role == Role.OUTPUT for entry in self.entries[self.delay_kind].values())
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

    def _places(self) -> dict[str, list[float]]:
        entries = sorted(self.entries[self.delay_kind].values(), key=lambda entry: entry.last)
        return {name: place for entry in entries for name, place in (entry.places or {}).items()}

    def _note(self, members: list[ParsedFile]) -> None:
        """Small files are surveyed many at a time."""
        self._unsurveyed += [member.rows for member in members if len(member.rows)]
        self._unsurveyed_rows += sum(len(member.rows) for member in members)
        if self._unsurveyed_rows >= _ROWS_AT_A_TIME:
            self._take_notes()

    def _take_notes(self) -> None:
        if not self._unsurveyed:
            return
        table = Rows.joined(self._unsurveyed).frame()
        self._unsurveyed, self._unsurveyed_rows = [], 0
        self._survey.add(table)
        for name, *place in table.reindex(columns=["station", *POSITION]).drop_duplicates().itertuples(index=False):
            self._sites[str(name), Position(*place) if np.isfinite(place).all() else None] = None


def describe_spans(inputs: Inputs) -> str:
    """Read some input files again, to say in an error what times they cover."""
    catalog = Catalog(inputs)
    with withheld():
        catalog.add_changes()
    return catalog.describe_spans()


def is_model(kind: str, path: Path) -> bool:
    """Whether a file of some kind is a weather model, and so not a table."""
    return kind == "reference" or (kind == "prior" and holds_model(path))
