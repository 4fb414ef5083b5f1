"""Which input file holds which times, so that an epoch's input can be read without reading the rest."""

import hashlib
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.formats.program_output import ProgramOutput, is_beside
from gnss_tomo_gpu.io.formats.registry import ParsedFile
from gnss_tomo_gpu.io.rows import Rows, Values
from gnss_tomo_gpu.physics.station_places import POSITION
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.run.folders.sources import ALWAYS, Source, Sources, Span, reach_of

DAY_NS = 86_400 * 10**9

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

    @classmethod
    def of(cls, kind: str, signature: Signature, members: list[ParsedFile]) -> "Entry":
        tables = [member.rows for member in members if len(member.rows)]
        outputs = [member.output for member in members if member.output is not None]
        if kind == "tropo" and outputs:
            return cls._of_outputs(signature, tables, outputs)
        rows, role = Rows.joined(tables), Role.OUTPUT if outputs else Role.PLAIN
        hashes = _row_hashes(rows)
        if "time" not in rows:
            return cls(signature, *ALWAYS, {"": f"{hashes.sum():x}"}, role)
        times = rows["time"].astype("datetime64[ns]").astype(np.int64)
        days, numbers = np.unique(times // DAY_NS, return_inverse=True)
        sums = np.zeros(len(days), np.uint64)
        np.add.at(sums, numbers, hashes)
        digests = {str(day): f"{digest:x}" for day, digest in zip(days, sums, strict=True)}
        has_directions = kind == "residuals" and np.isfinite(rows.get("azimuth_deg") + rows.get("elevation_deg")).any()
        return cls(signature, int(times.min()), int(times.max()), digests, role, bool(has_directions))

    @classmethod
    def _of_outputs(cls, signature: Signature, delays: list[Rows], outputs: list[ProgramOutput]) -> "Entry":
        parts = [rows for output in outputs for rows in output.parts().values()]
        times = np.concatenate([rows[name] for rows in delays or parts for name in ("time", "until") if name in rows])
        places = {
            name: place
            for output in outputs
            if output.positions is not None
            for name, *place in zip(*(output.positions[name].tolist() for name in ("station", *POSITION)), strict=True)
        }
        margin = DAY_NS if places and not delays else 0
        return cls(
            signature,
            first=int(times.min().astype(np.int64)) - margin,
            last=int(times.max().astype(np.int64)) + margin,
            digests={"": f"{sum(int(_row_hashes(rows).sum()) for rows in (*delays, *parts)):x}"},
            role=Role.OUTPUT if delays else Role.COMPANION,
            has_directions=any(output.residuals is not None for output in outputs),
            places=places,
        )


class _Index(NamedTuple):
    """The entries of one kind, as arrays, so that time stays linear in the number of files."""

    paths: list[str]
    spans: np.ndarray  # (files, 2)
    is_own: np.ndarray  # whether one is of use by itself: not a companion, nor an orography
    program_folders: set[Path]


class Listing:
    """The entries of some files, by kind and path. Change them only by `put`."""

    def __init__(self, stored: dict[str, dict[str, list]] | None = None) -> None:
        self.entries = {
            kind: {path: Entry(Signature(*signature), *rest) for path, (signature, *rest) in entries.items()}
            for kind, entries in (stored or {}).items()
        }
        self._indexes: dict[str, _Index] = {}

    def put(self, kind: str, path: str, entry: Entry | None) -> None:
        """None forgets the file."""
        if entry is not None:
            self.entries[kind][path] = entry
        elif self.entries[kind].pop(path, None) is None:
            return
        self._indexes.pop(kind, None)

    def spans(self, kind: str) -> np.ndarray:
        """(files, 2): the first and last time of each file of a kind, without those that only go with others."""
        index = self._index(kind)
        return index.spans[index.is_own].astype("datetime64[ns]")

    def span(self, kind: str) -> Span | None:
        """The first and last time in any of those."""
        spans = self.spans(kind)
        return (spans.min(), spans.max()) if len(spans) else None

    def has_directions(self, with_own: bool) -> bool:
        """Whether any residuals near the delays' times have them. A PPP program's own count only ``with_own``."""
        kinds = ["residuals", "tropo"] if with_own else ["residuals"]
        directed = (entry for kind in kinds for entry in self.entries.get(kind, {}).values() if entry.has_directions)
        spans = {(np.datetime64(entry.first, "ns"), np.datetime64(entry.last, "ns")) for entry in directed}
        return any(self._overlapping("tropo", span) for span in spans)

    def is_expected(self, kind: str, stray: Path) -> bool:
        """Whether a file that is not input lies among a PPP program's output."""
        return is_beside(stray, self._index(kind).program_folders)

    def describe_spans(self) -> str:
        """For an error."""
        spans = {kind: self.span(kind) for kind in self.entries if kind != "stations"}
        return "The inputs span: " + "; ".join(
            f"--{kind} " + (" to ".join(map(format_time, span)) if span else "nothing") for kind, span in spans.items()
        )

    def select(self, span: Span) -> Selection:
        """The files that the rays of a span of time need."""
        return {kind: self._overlapping(kind, span) for kind in self.entries}

    def sources(self, span: Span) -> Sources:
        """Those files, each with a digest of the rows that the span needs."""
        return Sources(source for _, source in self.paths_and_sources(span))

    def paths_and_sources(self, span: Span) -> Iterator[tuple[str, Source]]:
        for kind, paths in self.select(span).items():
            first_day, last_day = (time // DAY_NS for time in reach_of(kind, span))
            for path in paths:
                entry = self.entries[kind][path]
                if parts := [
                    part for day, part in entry.digests.items() if not day or first_day <= int(day) <= last_day
                ]:
                    digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
                    yield path, Source(kind, Path(path).name, digest, entry.first, entry.last)

    def _overlapping(self, kind: str, span: Span) -> list[str]:
        """A position or an orography is of no use without the delays or grids that it goes with."""
        (first, last), index = reach_of(kind, span), self._index(kind)
        found = np.flatnonzero((index.spans[:, 0] <= last) & (index.spans[:, 1] >= first))
        return [index.paths[place] for place in found] if kind == "stations" or index.is_own[found].any() else []

    def _index(self, kind: str) -> _Index:
        if kind not in self._indexes:
            entries = self.entries.get(kind, {})
            spans = np.array([(entry.first, entry.last) for entry in entries.values()], np.int64).reshape(-1, 2)
            is_own = np.array([entry.role != Role.COMPANION for entry in entries.values()], bool)
            folders = {Path(path).parent for path, entry in entries.items() if entry.role != Role.PLAIN}
            self._indexes[kind] = _Index(list(entries), spans, is_own & (spans[:, 0] != ALWAYS[0]), folders)
        return self._indexes[kind]


def _row_hashes(rows: Rows) -> np.ndarray:
    """The columns' hashes, mixed as Python once mixed a tuple's. Stored results rest on these, so they never change."""
    hashes, factor = np.full(len(rows), 0x345678, np.uint64), 1_000_003
    for remaining, values in zip(range(len(rows.columns), 0, -1), rows.columns.values(), strict=True):
        hashes = (hashes ^ _hashes(values)) * np.uint64(factor)
        factor += 82_520 + 2 * remaining
    return hashes + np.uint64(97_531)


def _hashes(values: Values) -> np.ndarray:
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiubM":
        return pd.util.hash_array(np.ascontiguousarray(values))
    codes, names = pd.factorize(values)
    of_blank = np.iinfo(np.uint64).max
    return np.append(pd.util.hash_array(np.asarray(names, object), categorize=False), np.uint64(of_blank))[codes]
