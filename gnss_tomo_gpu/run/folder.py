"""The folder of a run: its results, its record of settings, and its lock."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.atomic import atomic_path, remove_leftovers
from gnss_tomo_gpu.io.files import read_bytes
from gnss_tomo_gpu.io.netcdf import read_header
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.settings import Settings
from gnss_tomo_gpu.version import __version__

FORMAT_VERSION = 1
_RESULT_NAME = re.compile(r"\d{4}-\d\d-\d\d(T\d\d-\d\d-\d\d)?\.nc")


class RunFolder:
    """Use `opened`. ``kind`` is "solve", with a file a day, or "watch", with a file an epoch."""

    def __init__(self, path: Path, kind: str, settings: Settings, start: np.datetime64 | None, overwrite: bool) -> None:
        self.path, self._kind = path, kind
        timing = Timing.of(settings)
        offset = 0 if start is None else (start - np.datetime64(0, "ns")) % timing.step // np.timedelta64(1, "s")
        self._wanted = {
            "command": kind,
            "epoch_offset_s": int(offset),
            "geoid_grid": _grid_digest(settings.geoid),
            "settings": timing.filled_into(settings).as_mapping(),
        }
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
        if differences:
            self._record = None
        self.anchor = np.datetime64(self._wanted["epoch_offset_s"], "s").astype("datetime64[ns]")  # type: ignore[call-overload]

    @classmethod
    @contextmanager
    def opened(
        cls, path: Path, kind: str, settings: Settings, start: np.datetime64 | None, overwrite: bool
    ) -> Iterator["RunFolder"]:
        """Hold the folder for this run alone. The system frees the lock when a run dies."""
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
            yield cls(path, kind, settings, start, overwrite)
        finally:
            lock.release()

    @property
    def stations(self) -> pd.DataFrame | None:
        """Those that fixed the grid, or None if the run has not begun."""
        return pd.DataFrame(self._record["stations"]) if self._record else None

    def begin(self, stations: pd.DataFrame) -> None:
        """Record a new run, in place of whatever was here. Call it only with a result in hand."""
        if self._record:
            return
        for path in self._results():
            path.unlink()
        columns = stations.rename_axis("station").reset_index().astype({"station": str}).to_dict("list")
        self._record = self._wanted | {"package_version": __version__, "stations": columns}
        self._write("run.json", self._record)

    def file_for(self, time: np.datetime64) -> Path:
        """The result that holds an epoch."""
        return self.path / f"{np.datetime_as_string(time, 'D' if self._kind == 'solve' else 's').replace(':', '-')}.nc"

    def header_for(self, time: np.datetime64) -> tuple[np.ndarray, dict[str, Any]]:
        """The epochs and attributes of this run's result for a time. Those of a replaced run do not count."""
        return read_header(self.file_for(time)) if self._record else (np.empty(0, "datetime64[ns]"), {})

    def stored_catalog(self) -> dict[str, Any] | None:
        """It only saves time, so one that cannot be read is built again."""
        try:
            return ((self._record and self._read(".catalog.json")) or {}).get("files")
        except ValueError:
            return None

    def store_catalog(self, files: dict[str, Any]) -> None:
        self._write(".catalog.json", {"files": files})

    def _results(self) -> list[Path]:
        return [path for path in self.path.iterdir() if _RESULT_NAME.fullmatch(path.name)]

    def _differences(self) -> list[str]:
        if self._record is None:
            return ["it has results but no run.json"] if self._results() else []
        # Going through Settings gives a setting that is newer than the record its default.
        stored = {"geoid_grid": None} | self._record | Settings.from_mapping(self._record["settings"]).as_mapping()
        wanted = self._wanted | self._wanted["settings"]  # type: ignore[operator]
        # A grid is known by its content, so it may be moved but not changed.
        ignored = ("settings", "backend", "geoid" if stored["geoid_grid"] and wanted["geoid_grid"] else "geoid_grid")
        names = [name for name in wanted if name not in ignored]
        return [
            f"{name} is {stored[name]} there and {wanted[name]} now" for name in names if stored[name] != wanted[name]
        ]

    def _read(self, name: str) -> dict[str, Any] | None:
        if not (self.path / name).exists():
            return None
        content = json.loads((self.path / name).read_text("utf-8"))
        if content["format_version"] > FORMAT_VERSION:
            raise ValueError("it is from a newer release of gnss-tomo-gpu")
        return content

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with atomic_path(self.path / name) as temporary:
            temporary.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}), "utf-8")


def _grid_digest(geoid: float | str | None) -> str | None:
    return hashlib.sha256(read_bytes(Path(geoid))).hexdigest()[:16] if isinstance(geoid, str) else None
