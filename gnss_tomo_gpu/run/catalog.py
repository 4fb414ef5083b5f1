"""Which input file holds which times, so that an epoch's input can be read without reading the rest."""

import hashlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.inversion.priors import MEMORY
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.files import expand_paths
from gnss_tomo_gpu.io.formats import ParsedFile, parse_file
from gnss_tomo_gpu.io.weather_model import is_netcdf, model_times
from gnss_tomo_gpu.physics.slants import locate_stations
from gnss_tomo_gpu.physics.station_names import with_one_name_each
from gnss_tomo_gpu.run.inputs import Inputs

_MINUTE = np.timedelta64(1, "m")
# What each kind of input holds, and how far before and after a window its values are still used.
KINDS = {
    "tropo": ("zenith delays", 125 * _MINUTE, 125 * _MINUTE),
    "slants": ("slants", 0 * _MINUTE, 0 * _MINUTE),
    "orbits": ("orbits", 180 * _MINUTE, 180 * _MINUTE),
    "stations": ("stations", 0 * _MINUTE, 0 * _MINUTE),
    "vmf": ("VMF grids", 720 * _MINUTE, 720 * _MINUTE),
    "met": ("surface weather", 250 * _MINUTE, 250 * _MINUTE),  # it is interpolated to the times of the delays
    "residuals": ("residuals", 1440 * _MINUTE, 1440 * _MINUTE),
    "prior": ("soundings", MEMORY, 0 * _MINUTE),
    "reference": ("", 360 * _MINUTE, 360 * _MINUTE),
}
_ALWAYS = -(2**62), 2**62
_NANOSECONDS_A_DAY = 86_400 * 10**9

Span = tuple[np.datetime64, np.datetime64]
Selection = dict[str, list[str]]
"""The files of each kind that some epochs need."""


class Entry(NamedTuple):
    """One file. Times are nanoseconds since 1970."""

    signature: list[int]  # changes whenever the file does
    first: int
    last: int
    digests: dict[str, str]  # of its rows on each day, by the day's number; "" for rows of no time


class Catalog:
    """The entries of a run's files. Given an earlier `as_mapping`, it does not read unchanged files again."""

    def __init__(self, inputs: Inputs, stored: dict[str, Any] | None = None) -> None:
        inputs.require_delays()
        self.patterns = inputs.given()
        if tables := [kind for kind, value in self.patterns.items() if isinstance(value, pd.DataFrame)]:
            raise InputError(f"{' and '.join(tables)} must be files for a run into a folder, not a table")
        self.delay_kind = "slants" if "slants" in self.patterns else "tropo"
        self.entries = {
            kind: {path: Entry(*entry) for path, entry in (stored or {}).get(kind, {}).items()}
            for kind in self.patterns
        }
        self._sites: dict[str, list[float]] = {}

    def as_mapping(self) -> dict[str, Any]:
        """For JSON."""
        return self.entries

    def changed_files(self, *, must_exist: bool = True) -> Iterator[tuple[str, str, list[int]]]:
        """The kind, path and signature of each new or changed file. Files that have gone are forgotten."""
        for kind, patterns in self.patterns.items():
            signatures = {path: signature for path in _files(patterns, must_exist) if (signature := _signature(path))}
            known = self.entries[kind] = {
                path: entry for path, entry in self.entries[kind].items() if path in signatures
            }
            yield from (
                (kind, path, now)
                for path, now in signatures.items()
                if path not in known or known[path].signature != now
            )

    def add(self, kind: str, path: str, signature: list[int]) -> Entry:
        """Read a file to learn what it holds. Raises InputError if it cannot be used, and then forgets it."""
        self.entries[kind].pop(path, None)
        if _is_model(kind, path):
            times = model_times(Path(path)).astype(np.int64)
            entry = Entry(signature, int(times.min()), int(times.max()), {"": str(signature[:2])})
        else:
            table = parse_file(Path(path), KINDS[kind][0]).table
            entry = Entry(signature, *_span_and_digests(table))
            if kind == self.delay_kind:
                self._note_sites(table)
        self.entries[kind][path] = entry
        return entry

    def delay_span(self) -> Span | None:
        """The first and last time of any delay."""
        entries = self.entries[self.delay_kind].values()
        return (_time(min(e.first for e in entries)), _time(max(e.last for e in entries))) if entries else None

    def stations(self) -> pd.DataFrame:
        """The coordinates of the stations in the delay files that were added."""
        columns = ["latitude", "longitude", "height_m"]
        sites = (
            pd.DataFrame.from_dict(self._sites, orient="index", columns=columns).rename_axis("station").reset_index()
        )
        files = list(self.entries.get("stations", ()))
        return locate_stations(with_one_name_each(sites), readers.read_stations(files) if files else None)

    def select(self, span: Span) -> Selection:
        """The files that the rays of a span of time need."""
        return {kind: [path for path, _ in self._overlapping(kind, span)] for kind in self.entries}

    def fingerprint(self, span: Span) -> str:
        """Changes when the rows that a span needs do, but not when a file is moved or gains other days."""
        digest = hashlib.sha256()
        for kind in sorted(self.entries):
            first, last = (time // _NANOSECONDS_A_DAY for time in _reach(kind, span))
            entries = (entry for _, entry in self._overlapping(kind, span))
            parts = {
                part for entry in entries for day, part in entry.digests.items() if not day or first <= int(day) <= last
            }
            digest.update(repr((kind, sorted(parts))).encode())
        return digest.hexdigest()[:32]

    def _overlapping(self, kind: str, span: Span) -> Iterator[tuple[str, Entry]]:
        first, last = _reach(kind, span)
        return (
            (path, entry) for path, entry in self.entries[kind].items() if entry.first <= last and entry.last >= first
        )

    def _note_sites(self, table: pd.DataFrame) -> None:
        sites = table.reindex(columns=["station", "latitude", "longitude", "height_m"])
        for name, *place in sites.groupby("station", observed=True).first().itertuples():
            if np.isnan(self._sites.get(name, [np.nan])[0]):
                self._sites[str(name)] = place


class Loader:
    """Reads selections one after another, and keeps the files of the last, which the next mostly shares."""

    def __init__(self) -> None:
        self._kept: dict[tuple[Any, ...], ParsedFile] = {}

    def load(self, selection: Selection) -> Inputs:
        """Inputs whose files are parsed already."""
        keys = {kind: [(kind, path, *_signature(path)) for path in paths] for kind, paths in selection.items()}
        self._kept = {key: self._kept[key] for kind in keys for key in keys[kind] if key in self._kept}

        def parsed(key: tuple[Any, ...]) -> Any:
            kind, path, *_ = key
            if key not in self._kept and not _is_model(kind, path):
                self._kept[key] = parse_file(Path(path), KINDS[kind][0])
            return self._kept.get(key, path)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the catalog has given each file's warnings already
            return Inputs(**{kind: list(map(parsed, each)) for kind, each in keys.items()})


def _files(patterns: Any, must_exist: bool) -> Iterator[str]:
    for pattern in [patterns] if isinstance(patterns, str | os.PathLike) else patterns:
        try:
            yield from (str(path.absolute()) for path in expand_paths(pattern))
        except InputError:
            if must_exist:
                raise


def _signature(path: str) -> list[int]:
    try:
        status = Path(path).stat()
    except FileNotFoundError:
        return []
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _is_model(kind: str, path: str) -> bool:
    return kind == "reference" or (kind == "prior" and is_netcdf(Path(path)))


def _span_and_digests(table: pd.DataFrame) -> tuple[int, int, dict[str, str]]:
    hashes = pd.util.hash_pandas_object(table, index=False)
    if "time" not in table:
        return *_ALWAYS, {"": f"{hashes.sum():x}"}
    times = table["time"].to_numpy("datetime64[ns]").astype(np.int64)
    by_day = hashes.groupby(times // _NANOSECONDS_A_DAY).sum()
    return int(times.min()), int(times.max()), {str(day): f"{digest:x}" for day, digest in by_day.items()}


def _reach(kind: str, span: Span) -> tuple[int, int]:
    _, before, after = KINDS[kind]
    return int((span[0] - before).astype(np.int64)), int((span[1] + after).astype(np.int64))


def _time(nanoseconds: int) -> np.datetime64:
    return np.datetime64(nanoseconds, "ns")
