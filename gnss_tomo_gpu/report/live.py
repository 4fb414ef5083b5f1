"""The report of a watch."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.results.netcdf import DamagedResultError, join_files, load_result
from gnss_tomo_gpu.io.results.stored_run import outline_of
from gnss_tomo_gpu.mesh.storage import USUAL_FIELDS
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.report.frames import Frame, MapGrid
from gnss_tomo_gpu.report.page import Contents, check_report_name, write_page

NEWEST_EPOCHS = 96


class _Epoch(NamedTuple):
    written_ns: int
    outline: xr.Dataset
    frame: Frame


class LiveReport:
    """A page of the newest epochs in a folder. Each file is read once, so an update costs the same on any day."""

    def __init__(self, path: Path, fields: Sequence[str] = ()) -> None:
        if fields and (lacking := [name for name in USUAL_FIELDS if name not in fields]):
            raise InputError(f"the report also needs these --fields: {' '.join(lacking)}")
        check_report_name(path)
        self._path = path
        self._epochs: dict[Path, _Epoch] = {}
        self._damaged: set[Path] = set()
        self._grid: MapGrid | None = None
        self._epochs_shown: int | None = None
        self._fault = ""

    def refresh(self, files: Sequence[Path], epochs_written: int, has_new_warnings: bool) -> None:
        """Write it again if it is out of date. A page that cannot be written does not stop the watch."""
        if not files or (epochs_written == self._epochs_shown and not has_new_warnings):
            return
        self._epochs_shown, earlier_fault, self._fault = epochs_written, self._fault, ""
        try:
            self.update(files)
        except (OSError, InputError) as error:
            self._fault = str(error)
            if self._fault != earlier_fault:
                warn(f"the report is not up to date: {error}")

    def update(self, files: Sequence[Path]) -> None:
        """``files`` hold an epoch each, and are in order of time."""
        self._epochs = {path: epoch for path in files[-NEWEST_EPOCHS:] if (epoch := self._epoch_in(path))}
        if self._grid is not None and self._epochs:
            outline = join_files({path: epoch.outline for path, epoch in self._epochs.items()}, files[0].parent)
            frames = [epoch.frame for epoch in self._epochs.values()]
            write_page(Contents(outline, self._grid, frames, is_live=True), self._path)

    def _epoch_in(self, path: Path) -> _Epoch | None:
        written_ns, known = path.stat().st_mtime_ns, self._epochs.get(path)
        if known and known.written_ns == written_ns:
            return known
        try:
            result = load_result(path)
        except DamagedResultError as error:
            if path not in self._damaged:
                warn(f"the report leaves out {error}")
            self._damaged.add(path)
            return None
        self._grid = self._grid or MapGrid(result)
        return _Epoch(written_ns, outline_of(result), *self._grid.frames_of(result))
