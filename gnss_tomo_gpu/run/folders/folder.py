"""The folder of a run: its results, its record of settings, and its lock."""

import hashlib
import json
import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError, NotDataError, format_names
from gnss_tomo_gpu.io.atomic import atomic_path, remove_leftovers
from gnss_tomo_gpu.io.files import read_bytes
from gnss_tomo_gpu.io.results.netcdf import (
    WARNINGS_OF_A_RUN,
    DamagedResultError,
    Header,
    folder_warnings,
    load_result,
    read_header,
    read_surface,
)
from gnss_tomo_gpu.mesh.domain import QualityFlag
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.station_names import match_names
from gnss_tomo_gpu.run.folders.listing import Listing, Signature
from gnss_tomo_gpu.run.folders.sources import Sources
from gnss_tomo_gpu.run.inputs.context import OPTIONAL_INPUTS
from gnss_tomo_gpu.run.inputs.ground import Ground
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.results.noted_warnings import NotedWarnings, noting_warnings
from gnss_tomo_gpu.settings import UNKNOWN_GEOID, Settings
from gnss_tomo_gpu.version import __version__

FORMAT_VERSION = 3
_CATALOG, _FORMAT_1_CATALOG = ".inputs.json", ".catalog.json"
_STAGING, _STAGED = ".regridding", ".regridded"
_GRIDS = "geoid", "terrain"
_RESULT_NAME = re.compile(r"\d{4}-\d\d-\d\d(T\d\d-\d\d-\d\d)?\.nc")

JsonObject = dict[str, Any]  # as the json module gives it


@contextmanager
def held(path: Path) -> Iterator[NotedWarnings]:
    """Hold a folder for this run alone, and note the run's warnings. The system frees the lock when a run dies."""
    lock = filelock.FileLock(path / ".lock", timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError.in_file(path, "is in use by another run") from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError.in_file(path, f"cannot be used as the output folder: {error.strerror}") from None
    try:
        remove_leftovers(path)
        _finish_replacing(path)
        with noting_warnings() as noted:
            yield noted
    finally:
        lock.release()


class RunFolder:
    """One that is `held`. ``kind`` is "solve", with a file a day, or "watch", with a file an epoch."""

    def __init__(
        self,
        path: Path,
        kind: str,
        settings: Settings,
        start: np.datetime64 | None,
        overwrite: bool,
        include: Sequence[str],
        noted: NotedWarnings,
    ) -> None:
        self.path, self._kind = path, kind
        self._noted = noted
        self._timing = timing = Timing.of(settings)
        offset = 0 if start is None else (start - np.datetime64(0, "ns")) % timing.step // np.timedelta64(1, "s")
        self._wanted = {
            "command": kind,
            "epoch_offset_s": int(offset),
            **{f"{name}_grid": _grid_digest(name, settings) for name in _GRIDS},
            "settings": timing.filled_into(settings).as_mapping(),
        }
        self._record: JsonObject | None = None
        try:
            self._record = self._read("run.json")
            if start is None and self._record and not overwrite:
                self._wanted["epoch_offset_s"] = self._record["epoch_offset_s"]
            differences = self._differences()
        except (ValueError, KeyError, TypeError) as error:
            differences = [f"its run.json cannot be read ({error})"]
        if differences and not overwrite:
            raise InputError.in_file(
                path, f"holds another run: {'; '.join(differences)}. Use --overwrite to replace it"
            )
        earlier = self._excluded_earlier()
        if differences:
            self._record = None
        self.settings = self._lasting(settings, earlier, Settings(exclude=include).exclude)
        """With the stations that the folder excludes, and the geoid that it began with."""
        self.newly_excluded = set(self.settings.exclude) - set(earlier)
        self.planned_stations: pd.DataFrame | None = None
        """Those that `begin` will record."""
        if self._record and set(self.settings.exclude) != set(earlier):
            self._record["excluded"] = self.settings.exclude
            self._write("run.json", self._record)
        self.anchor = np.datetime64(self._wanted["epoch_offset_s"], "s").astype("datetime64[ns]")  # type: ignore[call-overload]

    @property
    def stations(self) -> pd.DataFrame | None:
        """Those that fixed the grid, or None if the run has not begun. Format 1 doubted none."""
        return (
            pd.DataFrame({"doubt": QualityFlag.NONE} | self._record["stations"]).set_index("station")
            if self._record
            else None
        )

    @property
    def replaces_a_run(self) -> bool:
        """Whether `begin` would delete results."""
        return not self._record and bool(self.results())

    @property
    def looks_ahead(self) -> bool:
        """Whether an epoch's assimilation window takes in later times."""
        return self._kind == "solve"

    def stored_ground(self) -> Ground | None:
        """That of this run's results, so that they all join whatever terrain is installed later."""
        surfaces = map(read_surface, self.results() if self._record else ())
        return next((Ground.of(surface) for surface in surfaces if surface is not None), None)

    def begin(self) -> None:
        """Record a new run, in place of whatever was here. Call it only with a result in hand."""
        if not self._record:
            for path in self.results():
                path.unlink()
            for name in (_FORMAT_1_CATALOG, WARNINGS_OF_A_RUN, "run.json"):
                (self.path / name).unlink(missing_ok=True)
            assert self.planned_stations is not None
            self._record = self._wanted | {"package_version": __version__, **self._network(self.planned_stations)}
        if not (self.path / "run.json").exists():
            self._write("run.json", self._record)

    @contextmanager
    def replacing_results(self, stations: pd.DataFrame) -> Iterator[Path]:
        """A hidden folder for the results on the grid of other stations. They replace the old if the block succeeds.

        One renaming decides it, so after a kill the next run finds either grid whole.
        """
        assert self._record is not None
        record = self._record | self._network(stations)
        try:
            yield self.path / _STAGING
            self._write(f"{_STAGING}/run.json", record)
            (self.path / _STAGING).rename(self.path / _STAGED)
            self._record = record
        finally:
            _finish_replacing(self.path)

    def stored_times(self) -> list[np.datetime64]:
        """Those that this run's results are named for."""
        names = (path.stem for path in (self.results() if self._record else ()))
        return [np.datetime64(name[:10] + name[10:].replace("-", ":"), "ns") for name in names]

    def results(self) -> list[Path]:
        """The files that are there, in order of time."""
        return sorted(path for path in self.path.iterdir() if _RESULT_NAME.fullmatch(path.name))

    def file_for(self, time: np.datetime64) -> Path:
        """The result that holds an epoch."""
        return self.path / f"{np.datetime_as_string(time, 'D' if self._kind == 'solve' else 's').replace(':', '-')}.nc"

    def header_for(self, time: np.datetime64) -> Header:
        """Of this run's result for a time. That of a run which is being replaced does not count."""
        return read_header(self.file_for(time)) if self._record else Header.none()

    def stored_result(self, time: np.datetime64) -> xr.Dataset | None:
        """This run's result for a time, if there is one. One that cannot be read is set aside, with a warning."""
        path = self.file_for(time)
        if not self._record or not path.exists():
            return None
        try:
            result = load_result(path)
        except (DamagedResultError, NotDataError) as error:
            aside = path.replace(path.with_name(f".{path.name}.{secrets.token_hex(2)}.damaged"))
            warn(f"{error}. It is solved again, and was moved to {aside.name}")
            return None
        if "optional_inputs" not in result:
            result["optional_inputs"] = "time", self._format_1_optional_inputs(result)
        return result

    def sources_of(self, header: Header) -> Sources:
        """The files that one of this run's results was made from."""
        if "input_files" in header.attributes:
            return Sources.parse(str(header.attributes["input_files"]))
        return self._format_1_listing.sources(self._timing.span_of(header.times))

    def stored_catalog(self) -> Listing:
        """The input files as the last run found them."""
        return self._listing(_CATALOG)

    def store_catalog(self, catalog: Listing, checked: dict[np.datetime64, str] | None = None) -> None:
        """With the stamp of each result that was found to be up to date with those files."""
        stamps = {str(time): stamp for time, stamp in (checked or {}).items()}
        self._write(_CATALOG, {"excluded": self.settings.exclude, "files": catalog.entries, "checked": stamps})

    def checked_stamps(self) -> dict[np.datetime64, str]:
        """Those that were stored with the catalog, unless their results or the exclusions have changed since."""
        content = self._content(_CATALOG)
        stamps = content.get("checked", {}) if content.get("excluded") == list(self.settings.exclude) else {}
        now = {time: self.stamp_of(time) for time in self.stored_times()}
        return {time: stamp for time, stamp in now.items() if stamps.get(str(time)) == stamp}

    def stamp_of(self, time: np.datetime64) -> str:
        """It changes when the result for a time does."""
        signature = Signature.of(str(self.file_for(time)))
        return f"{signature.size} {signature.modified_ns}" if signature else ""

    def store_warnings(self) -> bool:
        """Add those that were given since the last call to the folder's list. Returns whether there were any."""
        if not (self._record and self._noted.texts):
            return False
        listed = NotedWarnings()
        listed.add(*folder_warnings(self.path), *self._noted.texts)
        self._write(WARNINGS_OF_A_RUN, {"warnings": listed.texts})
        self._noted.texts = []
        return True

    @cached_property
    def _format_1_listing(self) -> Listing:
        """Results of format 1 do not list their input. Their catalog does, so it is left as it is."""
        return self._listing(_FORMAT_1_CATALOG)

    def _format_1_optional_inputs(self, result: xr.Dataset) -> np.ndarray:
        lists = []
        for time, priors in zip(result["time"].to_numpy(), result["prior_count"].to_numpy(), strict=True):
            kinds = self._format_1_listing.sources((time, time)).kinds() - {"prior"} | ({"prior"} if priors else set())
            lists.append(", ".join(kind for kind in OPTIONAL_INPUTS if kind in kinds))
        return np.array(lists, object)

    def _listing(self, name: str) -> Listing:
        try:
            return Listing(self._content(name).get("files"))
        except (ValueError, TypeError):
            return Listing()

    def _content(self, name: str) -> JsonObject:
        """A catalog only saves time, so one that cannot be read is taken as empty."""
        try:
            return (self._record and self._read(name)) or {}
        except (ValueError, TypeError, KeyError):
            return {}

    def _network(self, stations: pd.DataFrame) -> dict[str, object]:
        columns = stations.rename_axis("station").reset_index().astype({"station": str}).to_dict("list")
        return {"excluded": self.settings.exclude, "stations": columns}

    def _excluded_earlier(self) -> Sequence[str]:
        """Before format 3 only the results told, so the one that was written last does."""
        if not self._record or "excluded" in self._record:
            return self._record["excluded"] if self._record else ()
        last = max(self.results(), key=lambda path: path.stat().st_mtime_ns, default=None)
        self._record["excluded"] = excluded_from(read_header(last)) if last else ()
        return self._record["excluded"]

    def _lasting(self, settings: Settings, excluded_earlier: Sequence[str], included: Sequence[str]) -> Settings:
        if both := list(match_names(included, settings.exclude)):
            raise InputError(f"these stations are both excluded and included: {format_names(both)}")
        lifted = match_names(included, excluded_earlier)
        if idle := [name for name in included if name not in lifted]:
            warn(f"--include names stations that this folder does not exclude: {format_names(idle)}")
        lasting = [name for name in excluded_earlier if name not in (*lifted.values(), *settings.exclude)]
        if lasting:
            warn(f"this folder still excludes {format_names(lasting)}; --include lifts that")
        if self._record and self._record.get("format_version") == 1 and settings.geoid is None:
            settings = replace(settings, geoid=UNKNOWN_GEOID)  # it had none, unless it was given
        return replace(settings, exclude=(*settings.exclude, *lasting))

    def _differences(self) -> list[str]:
        if self._record is None:
            return ["it has results but no run.json"] if self.results() else []
        # Going through Settings gives a setting that is newer than the record its default.
        stored = {f"{name}_grid": None for name in _GRIDS} | self._record
        stored |= Settings.from_mapping(self._record["settings"]).as_mapping()
        wanted = self._wanted | self._wanted["settings"]  # type: ignore[operator]
        ignored = ["settings", "backend", "precision", "rounding", "exclude"]  # a station may go bad during a run
        for name in _GRIDS:  # a grid is known by its content, so it may be moved but not changed
            ignored.append(name if stored[f"{name}_grid"] and wanted[f"{name}_grid"] else f"{name}_grid")
        names = [name for name in wanted if name not in ignored]
        return [
            f"{name} is {stored[name]} there and {wanted[name]} now" for name in names if stored[name] != wanted[name]
        ]

    def _read(self, name: str) -> JsonObject | None:
        if not (self.path / name).exists():
            return None
        content = json.loads((self.path / name).read_text("utf-8"))
        if content["format_version"] > FORMAT_VERSION:
            raise ValueError("it is from a newer release of gnss-tomo-gpu")
        return content

    def _write(self, name: str, content: JsonObject) -> None:
        with atomic_path(self.path / name) as temporary:
            temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}), "utf-8")


def excluded_from(header: Header) -> list[str]:
    """The stations that a result was solved without."""
    return json.loads(str(header.attributes.get("settings", "{}"))).get("exclude", [])


def _finish_replacing(folder: Path) -> None:
    """Move in the results on a new grid if they are all there, and discard them if not."""
    shutil.rmtree(folder / _STAGING, ignore_errors=True)
    if (folder / _STAGED).exists():
        for path in (folder / _STAGED).iterdir():
            path.replace(folder / path.name)
        (folder / _STAGED).rmdir()


def _grid_digest(name: str, settings: Settings) -> str | None:
    path = settings.grid_files.get(name)
    if path is None:
        return None
    if name == "geoid":
        return hashlib.sha256(read_bytes(path)).hexdigest()[:16]  # as unpacked
    try:
        with path.open("rb") as file:  # a terrain may be larger than the memory
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError as error:
        raise InputError.in_file(path, f"cannot be read: {error.strerror}") from None
