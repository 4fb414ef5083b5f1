"""Follow input folders, and solve each epoch as its data arrives."""

import math
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import DataWarning, InputError, NotDataError
from gnss_tomo_gpu.physics.time import Time, format_time, utc_time
from gnss_tomo_gpu.physics.zenith import HOLD_S
from gnss_tomo_gpu.run.folders.catalog import Catalog, Change, Entry, Role, Signature, served_span
from gnss_tomo_gpu.run.folders.epoch_writer import EpochWriter, WaitingError, Written
from gnss_tomo_gpu.run.folders.folder import RunFolder
from gnss_tomo_gpu.run.folders.page import Page
from gnss_tomo_gpu.run.folders.spill import with_tables_as_files
from gnss_tomo_gpu.run.folders.status import StatusFile
from gnss_tomo_gpu.run.inputs import Inputs, is_given
from gnss_tomo_gpu.run.schedule import Timing, end_time
from gnss_tomo_gpu.run.unused import warn_of_plan
from gnss_tomo_gpu.settings import Settings, merged_settings

MOST_EPOCHS_A_FILE = 200_000
QUIET_STEPS, LEAST_QUIET_S = 3, 2 * 3600.0  # with no new delays for both, the feed has stopped


class Plan(NamedTuple):
    """What a watch was asked to do."""

    start: np.datetime64 | None
    end: np.datetime64 | None
    still_s: float  # a file is read once it has not changed for this long
    overwrite: bool
    revise: bool


class _Unread(NamedTuple):
    signature: Signature
    since: float  # on the monotonic clock; infinite once the file has been refused


def watch(
    inputs: Inputs,
    out: str | PathLike[str],
    *,
    start: Time | None = None,
    end: Time | None = None,
    overwrite: bool = False,
    revise: bool = False,
    interval_s: float = 2.0,
    stop: threading.Event | None = None,
    once: bool = False,
    report: Callable[[Written], object] | None = None,
    html: str | PathLike[str] | None = None,
    settings: Settings | None = None,
    **options: object,
) -> None:
    """Write one NetCDF file an epoch into the folder ``out``, until ``stop`` is set or the ``end`` is written.

    It looks for files every ``interval_s`` seconds, and reads one when it has been still for that long. With
    ``once`` it solves what is there and returns. An epoch is solved again when it gains data, or when one of its files
    is corrected in place; with ``revise``, also when a newer file overlaps it. ``report`` hears of each file written,
    and ``status.json`` in the folder says how the watch is doing. The file ``html`` is kept as a page of the newest
    epochs, like that of `write_report`.
    """
    settings = merged_settings(settings, options)
    interval_s = checks.number("interval", interval_s)
    plan = Plan(
        start=None if start is None else utc_time("start", start),
        end=None if end is None else end_time(end),
        still_s=0.0 if once else interval_s,
        overwrite=overwrite,
        revise=revise,
    )
    inputs = Inputs.of(inputs)
    inputs.require_delays()
    inputs.require_apart_from(Path(out))
    if settings.maps_by_vmf and is_given(inputs.tropo) and not is_given(inputs.vmf):
        raise InputError(f"the {settings.mapping} mapping needs {settings.mapping.upper()} grids")
    inputs.require_places()
    page = None if html is None else Page(Path(html), inputs)

    stop = stop or threading.Event()
    with RunFolder.opened(Path(out), "watch", settings, plan.start, overwrite) as folder:
        watcher = Watcher(with_tables_as_files(inputs, folder.path, settings), folder, settings, plan)
        watcher.on_first_delays = partial(warn_of_plan, inputs, settings, options)
        status = watcher.status_file.status
        try:
            while not stop.is_set():
                watcher.poll(stop, report or (lambda _: None))
                has_new_warnings = folder.store_warnings()
                if page:
                    page.refresh(folder, status.epochs_written, has_new_warnings)
                if once or watcher.finished:
                    break
                stop.wait(interval_s)
        except BaseException as error:
            status.state = "failed"
            status.problems = [f"{type(error).__name__}: {error}"]
            with suppress(OSError, InputError):  # the disk may be what failed
                watcher.status_file.publish()
            raise
        status.state = "finished" if watcher.finished else "stopped"
        watcher.status_file.publish()


class Watcher:
    """The results in the folder are the only state that matters, so a restart can neither lose nor double an epoch."""

    def __init__(self, inputs: Inputs, folder: RunFolder, settings: Settings, plan: Plan) -> None:
        self.finished = False
        self.on_first_delays: Callable[[bool], None] | None = None
        """Told whether their residuals have directions."""
        self._own_residuals = settings.own_residuals
        self.status_file = StatusFile(folder.path / "status.json")
        self._folder = folder
        self._plan = plan
        self._timing = Timing.of(settings)
        self._catalog = Catalog(inputs, folder.stored_catalog())
        self._writer = EpochWriter(folder, self._catalog, settings, overwrite=plan.overwrite, revise=plan.revise)
        self._unread: dict[Path, _Unread] = {}
        self._expected: set[Path] = set()  # a PPP program's other files
        self._catalog_changed = False
        self._last_delays_at = time.monotonic()
        self._pending = self._epochs() if plan.revise else self._unwritten()
        self._waiting: dict[np.datetime64, str] = {}
        """Epochs that have delays, with what else they lack."""

    def poll(self, stop: threading.Event, report: Callable[[Written], object]) -> None:
        """Read what is new, solve what is due, and publish the status."""
        self._scan(stop)
        span = self._catalog.span(self._catalog.delay_kind)
        if span is not None and self._writer.is_ready():
            if self.on_first_delays:
                self.on_first_delays(self._catalog.has_directions(self._own_residuals))
                self.on_first_delays = None
            reached = span[1] + np.timedelta64(int(HOLD_S), "s")
            self.status_file.status.newest_delay = f"{format_time(span[1])}Z"
            for epoch in sorted(epoch for epoch in self._pending if epoch <= reached):
                if stop.is_set():
                    return
                self._attend_to(epoch, report)
            if self._catalog_changed and not stop.is_set():
                # Only now, so that a run which dies first will see the same files as new.
                self._folder.store_catalog(self._catalog)
                self._catalog_changed = False
            end = self._plan.end
            self.finished = end is not None and bool(end <= reached) and not self._pending and not self._waiting
        self._publish_problems()

    def _attend_to(self, epoch: np.datetime64, report: Callable[[Written], object]) -> None:
        self._pending.remove(epoch)
        self._waiting.pop(epoch, None)
        try:
            written = self._writer.write(epoch)
        except InputError as error:
            self._waiting[epoch] = str(error)
            if not isinstance(error, WaitingError):
                warnings.warn(f"{format_time(epoch)} waits for better input: {error}", DataWarning, stacklevel=2)
            return
        status = self.status_file.status
        if written:
            status.epochs_written += 1
            if (time_text := f"{format_time(epoch)}Z") >= (status.newest_epoch or ""):
                status.newest_epoch = time_text
                status.newest_epoch_status = int(written.epoch["status"])
            report(written)
        self.status_file.publish()

    def _publish_problems(self) -> None:
        catalog, status = self._catalog, self.status_file.status
        problems = dict(catalog.absent)
        if self._waiting:
            first = min(self._waiting)
            problems["waiting"] = f"{len(self._waiting)} epochs from {format_time(first)} wait: {self._waiting[first]}"
        quiet_s = time.monotonic() - self._last_delays_at
        if quiet_s > max(QUIET_STEPS * self._timing.step / np.timedelta64(1, "s"), LEAST_QUIET_S):
            problems["quiet"] = f"no new delays for {pd.Timedelta(quiet_s, 's').floor('min')}"
        refused = [path for path, unread in self._unread.items() if unread.since == math.inf]
        status.skipped_files = sorted(str(path) for path in refused if path not in self._expected)
        if not catalog.absent and len(refused) == len(self._unread):
            if not self._writer.has_begun and catalog.awaits_positions():
                problems["positions"] = "the delays wait for their stations' positions; PRIDE's are in pos or kin files"
            for kind in ("slants", "tropo", "orbits", "stations"):
                if catalog.entries.get(kind) == {}:
                    problems[kind] = f"--{kind} holds no usable file"
            if catalog.entries.get("tropo") and not catalog.own_entries("tropo"):
                problems["tropo"] = "--tropo holds no zenith delays, only what goes with them; PRIDE's are in ztd files"
        status.epochs_waiting = len(self._waiting)
        self.status_file.set_problems(problems)
        self.status_file.publish()

    def _scan(self, stop: threading.Event) -> None:
        unread, refused, now = {}, [], time.monotonic()
        for change in self._catalog.changes(must_exist=False):
            path, signature = change.file.path, change.signature
            earlier = self._unread.get(path)
            since = earlier.since if earlier and earlier.signature == signature else now
            still_s = max(now - since, time.time() - signature.changed_ns / 1e9)
            if stop.is_set() or since == math.inf or still_s < self._plan.still_s:
                unread[path] = _Unread(signature, since)
                continue
            try:
                self._read(change)
            except InputError as error:
                self._catalog.entries[change.kind].pop(str(path), None)
                unread[path] = _Unread(signature, math.inf)
                refused.append((change, error))
        self._unread = unread
        self._expected &= unread.keys()
        for (kind, file, _), cause in refused:
            if isinstance(cause, NotDataError) and self._catalog.is_expected(kind, file.path):
                self._expected.add(file.path)
            else:
                warnings.warn(f"skipping a file until it changes: {cause}", DataWarning, stacklevel=2)

    def _read(self, change: Change) -> None:
        entry = self._catalog.add(change)
        self._catalog_changed = True
        first, last = served_span(change.kind, entry)
        if change.kind == self._catalog.delay_kind and entry.role != Role.COMPANION:
            self._last_delays_at = time.monotonic()
            self._pending |= self._epochs_of(entry)
        else:
            half = self._timing.window // 2
            self._pending |= {epoch for epoch in self._epochs() if first - half <= epoch <= last + half}
            self._pending |= self._waiting.keys()

    def _epochs_of(self, entry: Entry) -> set[np.datetime64]:
        """Those whose windows a delay file reaches."""
        step, half, anchor = self._timing.step, self._timing.window // 2, self._folder.anchor
        first: np.datetime64 = np.datetime64(entry.first, "ns") - half + 1
        last = np.datetime64(entry.last, "ns") + half
        if self._plan.start is not None:
            first = max(first, self._plan.start)
        if self._plan.end is not None:
            last = min(last, self._plan.end)
        numbers = range(-((anchor - first) // step), (last - anchor) // step + 1)
        if len(numbers) > MOST_EPOCHS_A_FILE:
            raise InputError(f"a file spans {format_time(first)} to {format_time(last)}, which is too many epochs")
        return set(anchor + np.array(numbers, np.int64) * step)

    def _epochs(self) -> set[np.datetime64]:
        return set().union(*map(self._epochs_of, self._catalog.own_entries(self._catalog.delay_kind)))

    def _unwritten(self) -> set[np.datetime64]:
        return {epoch for epoch in self._epochs() if not self._writer.is_written(epoch)}
