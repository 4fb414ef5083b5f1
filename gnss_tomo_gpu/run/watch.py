"""Follow input folders, and solve each epoch as its data arrives."""

import threading
import time
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.inversion.epoch import Status
from gnss_tomo_gpu.io.netcdf import write_result
from gnss_tomo_gpu.physics.time import format_time, utc_time
from gnss_tomo_gpu.physics.zenith import HOLD_S
from gnss_tomo_gpu.run.catalog import Catalog, Entry
from gnss_tomo_gpu.run.file_engine import FileEngine
from gnss_tomo_gpu.run.folder import RunFolder
from gnss_tomo_gpu.run.inputs import Inputs
from gnss_tomo_gpu.run.result import epoch_table
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.settings import Settings, merged_settings

MOST_EPOCHS_A_FILE = 200_000


class Written(NamedTuple):
    """An epoch that has just been written."""

    path: Path
    epoch: pd.Series  # its status, counts and residuals; the name is its time
    latency_s: float  # since its newest delay or orbit file was written
    updated: bool  # late data replaced an earlier result


def watch(
    inputs: Inputs,
    out: str | PathLike[str],
    *,
    start: Any = None,
    end: Any = None,
    overwrite: bool = False,
    interval_s: float = 2.0,
    stop: threading.Event | None = None,
    once: bool = False,
    report: Callable[[Written], Any] | None = None,
    settings: Settings | None = None,
    **options: Any,
) -> None:
    """Write one NetCDF file an epoch into the folder ``out``, until ``stop`` is set or the ``end`` is written.

    It looks for files every ``interval_s`` seconds, and reads one when it has been still for that long. With
    ``once`` it solves what is there and returns. ``report`` hears of each file written.
    """
    settings, stop = merged_settings(settings, options), stop or threading.Event()
    start, end = (
        None if value is None else utc_time(name, value) for name, value in {"start": start, "end": end}.items()
    )
    interval_s = checks.number("interval", interval_s)
    inputs = Inputs.of(inputs)
    inputs.require_delays()
    inputs.require_apart_from(Path(out))
    if settings.mapping == "vmf1" and inputs.tropo and not inputs.vmf:
        raise InputError("the vmf1 mapping needs VMF1 grids")
    inputs.require_places()
    with RunFolder.opened(Path(out), "watch", settings, start, overwrite) as folder:
        watcher = Watcher(inputs, folder, settings, (start, end), 0.0 if once else interval_s, overwrite)
        while not stop.is_set():
            watcher.poll(stop, report or (lambda _: None))
            if once and watcher.blocked:
                message = f"{len(watcher.blocked)} epochs from {format_time(min(watcher.blocked))} wait for other input"
                warnings.warn(f"{message}, such as orbits", DataWarning, stacklevel=2)
            if once or watcher.finished:
                return
            stop.wait(interval_s)


class Watcher:
    """The results in the folder are the only state that matters, so a restart can neither lose nor double an epoch."""

    def __init__(
        self, inputs: Inputs, folder: RunFolder, settings: Settings, limits: tuple[Any, Any], still_s: float, redo: bool
    ) -> None:
        self._folder, self._settings, self._limits, self._still_s = folder, settings, limits, still_s
        self._catalog, self._timing = Catalog(inputs, folder.stored_catalog()), Timing.of(settings)
        self._engine: FileEngine | None = None
        self._unread: dict[str, tuple[list[int], float]] = {}  # a file's signature, and since when; inf once refused
        self._catalog_changed, self.finished = False, False
        self._stale_before = time.time() if redo else 0.0
        self._pending = self._unwritten()
        self.blocked: set[np.datetime64] = set()
        """Epochs that have delays, but lack something else."""

    def poll(self, stop: threading.Event, report: Callable[[Written], Any]) -> None:
        """Read what is new, and solve what is due."""
        self._scan(stop)
        span = self._catalog.delay_span()
        if span is None or not self._ready():
            return
        reached = span[1] + np.timedelta64(int(HOLD_S), "s")
        for epoch in sorted(epoch for epoch in self._pending if epoch <= reached):
            if stop.is_set():
                return
            self._pending.remove(epoch)
            self.blocked.discard(epoch)
            try:
                if written := self._solve(epoch):
                    report(written)
            except InputError as error:
                self.blocked.add(epoch)
                warnings.warn(f"{format_time(epoch)} waits for better input: {error}", DataWarning, stacklevel=2)
        if self._catalog_changed and not stop.is_set():
            # Only now, so that a run which dies first will see the same files as new.
            self._folder.store_catalog(self._catalog.as_mapping())
            self._catalog_changed = False
        end = self._limits[1]
        self.finished = end is not None and end <= reached and not self._pending and not self.blocked

    def _scan(self, stop: threading.Event) -> None:
        unread, now = {}, time.monotonic()
        for kind, path, signature in self._catalog.changed_files(must_exist=False):
            earlier, since = self._unread.get(path, (None, now))
            since = since if earlier == signature else now
            old = since != np.inf and time.time() - signature[2] / 1e9 >= self._still_s
            if stop.is_set() or not (old or now - since >= self._still_s):
                unread[path] = signature, since
                continue
            try:
                entry = self._catalog.add(kind, path, signature)
                self._pending |= self._epochs_of(entry) if kind == self._catalog.delay_kind else self._unwritten()
                self._catalog_changed = True
            except InputError as error:
                self._catalog.entries[kind].pop(path, None)
                unread[path] = signature, np.inf
                warnings.warn(f"skipping a file until it changes: {error}", DataWarning, stacklevel=2)
        self._unread = unread

    def _ready(self) -> bool:
        """Build the engine when the first delays, and their stations, have come."""
        if self._engine is None:
            stations = self._folder.stations
            if stations is None and self._catalog.entries.get("stations") == {}:
                return False
            self._stations = self._catalog.stations() if stations is None else stations
            self._engine = FileEngine(self._stations, self._settings)
        return True

    def _epochs_of(self, entry: Entry) -> set[np.datetime64]:
        """Those whose windows a delay file reaches."""
        step, half, anchor = self._timing.step, self._timing.window // 2, self._folder.anchor
        first, last = np.datetime64(entry.first, "ns") - half + 1, np.datetime64(entry.last, "ns") + half
        start, end = self._limits
        first, last = first if start is None else max(first, start), last if end is None else min(last, end)
        numbers = range(-((anchor - first) // step), (last - anchor) // step + 1)
        if len(numbers) > MOST_EPOCHS_A_FILE:
            raise InputError(f"a file spans {format_time(first)} to {format_time(last)}, which is too many epochs")
        return set(anchor + np.array(numbers, np.int64) * step)

    def _unwritten(self) -> set[np.datetime64]:
        epochs = set().union(*map(self._epochs_of, self._catalog.entries[self._catalog.delay_kind].values()))
        return {epoch for epoch in epochs if not self._is_written(epoch)}

    def _is_written(self, epoch: np.datetime64) -> bool:
        path = self._folder.file_for(epoch)
        return path.exists() and path.stat().st_mtime >= self._stale_before

    def _solve(self, epoch: np.datetime64) -> Written | None:
        assert self._engine is not None
        times, path = np.array([epoch]), self._folder.file_for(epoch)
        selection = self._catalog.select(self._timing.span_of(times))
        slants = self._engine.slants(selection, times)
        if slants.empty and self._engine.has_delays(selection, times):
            self.blocked.add(epoch)
        # Zenith delays are revised all the time, so for them only another station or instant counts as more data.
        amount = len(slants if "slants" in selection or slants.empty else slants.drop_duplicates(["station", "time"]))
        earlier_amount = self._folder.header_for(epoch)[1].get("input_amount", 0) if self._is_written(epoch) else 0
        if amount <= earlier_amount:
            return None
        result = self._engine.solve(selection, times)
        if result["status"].item() == Status.NO_DATA:
            return None
        self._folder.begin(self._stations)
        write_result(result.assign_attrs(input_amount=amount), path)
        files = ((kind, path) for kind in ("tropo", "orbits", "slants") for path in selection.get(kind, ()))
        newest_ns = max(self._catalog.entries[kind][path].signature[2] for kind, path in files)
        return Written(path, epoch_table(result).iloc[0], time.time() - newest_ns / 1e9, earlier_amount > 0)
