"""Follow input folders, and solve each epoch as its data arrives."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.status import WITH_FIELD, Status
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.run.folders.agenda import Agenda, Plan, tomorrow
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.run.folders.feed import Feed
from gnss_tomo_gpu.run.folders.file_engine import FileEngine
from gnss_tomo_gpu.run.folders.folder import RunFolder, held
from gnss_tomo_gpu.run.folders.ledger import Ledger, Stored
from gnss_tomo_gpu.run.folders.listing import Selection
from gnss_tomo_gpu.run.folders.regrid import engine_for
from gnss_tomo_gpu.run.folders.revisions import only_revise
from gnss_tomo_gpu.run.folders.sources import Sources
from gnss_tomo_gpu.run.folders.spill import with_tables_as_files
from gnss_tomo_gpu.run.folders.status import StatusFile, WatchStatus
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.results.overview import Overview
from gnss_tomo_gpu.run.results.result import epoch_table
from gnss_tomo_gpu.settings import Settings

QUIET_STEPS, LEAST_QUIET_S = 3, 2 * 3600.0  # with no new delays for both, the feed has stopped
BETWEEN_POLLS_S = 30.0  # at most, so that a backlog does not hold up the newest epoch
_EPOCHS_TO_JUDGE_A_STATION = 12


class Written(NamedTuple):
    """An epoch that has just been written."""

    path: Path
    epoch: pd.Series  # its status, counts and residuals; the name is its time
    latency_s: float  # since its newest delay or orbit file was written
    updated: bool  # late or corrected data replaced an earlier result


class Listeners(NamedTuple):
    """What a watch calls as it goes."""

    on_first_delays: Callable[[bool], object]  # with whether their residuals have directions
    on_epoch: Callable[[Written], object] | None = None
    # With the result files, the number of epochs written so far, and whether there are new warnings.
    on_poll: Callable[[list[Path], int, bool], object] | None = None


def follow(
    inputs: Inputs, out: Path, settings: Settings, plan: Plan, listeners: Listeners, stop: threading.Event
) -> WatchStatus:
    """The loop of `watch`, on checked arguments."""
    with held(out) as noted:
        folder = RunFolder(out, "watch", settings, plan.start, plan.overwrite, plan.include, noted)
        catalog = Catalog(with_tables_as_files(inputs, folder.path, settings), folder.stored_catalog())
        watcher = Watcher(folder, catalog, Feed(catalog, still_s=0.0 if plan.once else plan.interval_s), plan, stop)
        watcher.on_first_delays, watcher.report = listeners.on_first_delays, listeners.on_epoch
        status = watcher.status_file.status
        try:
            while not stop.is_set():
                watcher.poll()
                has_new_warnings = folder.store_warnings()
                if listeners.on_poll:
                    results = list(map(folder.file_for, watcher.agenda.reached()))
                    listeners.on_poll(results, status.epochs_written, has_new_warnings)
                if watcher.has_backlog:
                    continue
                if plan.once or watcher.agenda.has_reached_its_end:
                    break
                stop.wait(plan.interval_s)
        except BaseException as error:
            status.state = "failed"
            status.problems = [f"{type(error).__name__}: {error}"]
            with suppress(OSError, InputError):  # the disk may be what failed
                watcher.status_file.publish()
            raise
        watcher.close()
        folder.store_warnings()
    return status


class Watcher:
    """The results in the folder are the only state that matters, so a restart can neither lose nor double an epoch."""

    def __init__(self, folder: RunFolder, catalog: Catalog, feed: Feed, plan: Plan, stop: threading.Event) -> None:
        self.on_first_delays: Callable[[bool], object] | None = None
        """Told whether their residuals have directions."""
        self.report: Callable[[Written], object] | None = None
        self.status_file = StatusFile(folder.path / "status.json")
        self._folder, self._catalog, self._feed, self._plan, self._stop = folder, catalog, feed, plan, stop
        self._timing = Timing.of(folder.settings)
        self._ledger = Ledger(folder, catalog, plan.overwrite)
        self._files: FileEngine | None = None
        self._network: tuple[object, ...] = ()  # that the grid was last judged by
        self._next_gradient_check_hours = 1.0
        self._recent: dict[int, Overview] = {}
        self.agenda = Agenda(folder, catalog, plan)

    @property
    def has_backlog(self) -> bool:
        return self._files is not None and bool(self.agenda.due())

    def poll(self) -> None:
        """Read what is new, solve what is due, and publish the status."""
        if any(news := self._feed.scan(self._stop)):
            self.agenda.take_in(news)
        if self._catalog.span(self._catalog.delay_kind) and self._is_ready():
            deadline = time.monotonic() + BETWEEN_POLLS_S
            for epoch in self.agenda.due():
                self._attend_to(epoch)
                if self._stop.is_set() or time.monotonic() > deadline:
                    break
            self.agenda.save()
        self._publish()

    def close(self) -> None:
        """Publish how it ended."""
        status = self.status_file.status
        status.state = "stopped"
        has_caught_up = self._plan.once and not self._stop.is_set()
        if self._plan.end is not None and (has_caught_up or self.agenda.has_reached_its_end):
            count = len(missing := self.agenda.missing_up_to(self._plan.end))
            status.state, status.epochs_missing = "incomplete" if count else "finished", count
            if count:
                problem = f"{count:,} epochs up to the end have no result; the first is {format_time(missing[0])}"
                status.problems.append(problem)
                warn(f"incomplete: {problem}")
        self.status_file.publish()

    def _is_ready(self) -> bool:
        """Lay the grid once delays and their stations have come; and judge it again when the network changes."""
        catalog, settings = self._catalog, self._folder.settings
        network = catalog.network_size, *catalog.entries.get("stations", {}).values()
        if network != self._network and catalog.entries.get("stations") != {} and not catalog.awaits_positions():
            try:
                self._lay_grid()
            except InputError as error:
                if self._files is None:
                    raise
                warn(f"the grid was not judged again: {error}")
            self._network = catalog.network_size, *network[1:]
        if self._files is None:
            return False
        if self.on_first_delays:
            self.on_first_delays(catalog.has_directions(settings.own_residuals))
            self.on_first_delays = None
        if catalog.survey.hour_count >= self._next_gradient_check_hours:
            warned = catalog.survey.check_gradients(self._files.engine.stations, settings)
            self._next_gradient_check_hours = np.inf if warned else 1.5 * catalog.survey.hour_count
        return True

    def _lay_grid(self) -> None:
        rows: list[pd.Series] = []

        def solve_each(files: FileEngine, groups: list[np.ndarray]) -> Iterator[xr.Dataset]:
            for times in groups:
                if self._stop.is_set():
                    raise InputError("the watch was stopped")
                yield (result := files.solve(self._catalog.select(self._timing.span_of(times)), times))
                rows.append(epoch_table(result).iloc[0])
                self.status_file.publish()

        earlier, plan = self._folder.stations, self._plan
        self._files = engine_for(
            self._folder, self._catalog, solve_each, plan.overwrite, is_whole=not (plan.start or plan.end)
        )
        if rows and not self._files.engine.stations.equals(earlier):
            for row in rows:
                self._announce(row, updated=True)

    def _attend_to(self, epoch: np.datetime64) -> None:
        self.agenda.waiting.pop(epoch, None)
        try:
            self._solve_if_due(np.array([epoch]))
        except InputError as error:
            self.agenda.waiting[epoch] = str(error)
            warn(f"{format_time(epoch)} waits for better input: {error}")
        if epoch not in self.agenda.expiring:
            self._ledger.warn_of_kept(self._ledger.kept)
        self.agenda.tick_off(epoch)
        self._ledger.kept.clear()
        self.status_file.publish()

    def _solve_if_due(self, times: np.ndarray) -> None:
        assert self._files is not None
        if not len(self._ledger.due(times, None if self._plan.revise else self._only_revise)):
            return
        selection = self._catalog.select(self._timing.span_of(times))
        result = self._files.solve(selection, times)
        status = result["status"].item()
        if (
            status == Status.NO_DATA
            and times[0] not in self.agenda.written
            and self._files.has_delays(selection, times)
        ):
            self.agenda.waiting[times[0]] = f"there are no {self._files.what_is_lacking(selection)} for that time"
        if status == Status.NO_DATA and times[0] in self.agenda.written and times[0] not in self.agenda.expiring:
            path = self._folder.file_for(times[0])
            warn(f"kept {path}, though its input is gone; delete it if that was wrong")
        if status == Status.NO_DATA or (self._folder.replaces_a_run and status not in WITH_FIELD):
            return
        if stored := self._ledger.store(result):
            self.agenda.written.add(times[0])
            if not _is_as_it_was(stored):
                self._warn_of(stored.result, selection)
                self._announce(epoch_table(stored.result).iloc[0], updated=stored.replaced is not None)

    def _only_revise(self, epoch: np.datetime64, added: Sources) -> bool:
        assert self._files is not None
        times = np.array([epoch])
        files = [
            each
            for each in self._catalog.paths_and_sources(self._timing.span_of(times))
            if each[1].kind in added.kinds()
        ]
        samples = [(source in added, self._files.samples(source.kind, path)) for path, source in files]
        new, known = ([own for is_new, own in samples if is_new == wanted] for wanted in (True, False))
        if any(own is None for own in new):
            return False
        sampled = self._timing.sample_times(times)
        known = [own for own in known if own is not None]
        return only_revise(new, known, (sampled[0], sampled[-1]), self._timing.windows_of(times))

    def _warn_of(self, result: xr.Dataset, selection: Selection) -> None:
        overview = self._recent[result["time"].item()] = Overview.of(result)
        overview.warn_of_fields(set(selection) - {"profiles"})  # most epochs have none
        self._recent = dict(sorted(self._recent.items())[-_EPOCHS_TO_JUDGE_A_STATION:])
        if len(self._recent) == _EPOCHS_TO_JUDGE_A_STATION:
            Overview.joined(list(self._recent.values())).warn_of_suspects()

    def _announce(self, row: pd.Series, updated: bool) -> None:
        epoch, entries = row.name.to_datetime64(), self._catalog.entries
        selection = self._catalog.select(self._timing.span_of(np.array([epoch])))
        files = (entries[kind][path] for kind in ("tropo", "orbits", "slants") for path in selection.get(kind, ()))
        arrival_s = max((entry.signature.changed_ns / 1e9 for entry in files), default=np.nan)
        self.status_file.status.epochs_written += 1
        if self.report:
            self.report(Written(self._folder.file_for(epoch), row, time.time() - arrival_s, updated))

    def _publish(self) -> None:
        catalog, status, problems = self._catalog, self.status_file.status, self._feed.problems()
        if self.agenda.waiting:
            first = min(self.agenda.waiting)
            problems["waiting"] = (
                f"{len(self.agenda.waiting)} epochs from {format_time(first)} wait: {self.agenda.waiting[first]}"
            )
        quiet_s = time.monotonic() - self._feed.last_delays_at
        if quiet_s > max(QUIET_STEPS * self._timing.step / np.timedelta64(1, "s"), LEAST_QUIET_S):
            problems["quiet"] = f"no new delays for {pd.Timedelta(quiet_s, 's').floor('min')}"
        if self._files is None and not self._feed.is_arriving and catalog.awaits_positions():
            problems["positions"] = "the delays wait for their stations' positions; PRIDE's are in pos or kin files"
        if (newest := self.agenda.newest_delay()) is not None:
            status.newest_delay = f"{format_time(newest)}Z"
            if (span := catalog.span(catalog.delay_kind)) and span[1] > tomorrow():
                problems["future"] = f"some delays are dated in the future, at {format_time(span[1])}"
            if (start := self._plan.start) and start > max(newest, tomorrow()):
                problems["start"] = f"the start, {format_time(start)}, is in the future"
            reached = self.agenda.reached()
            self.status_file.set_newest(self._folder.file_for(reached[-1]) if reached else None, catalog.entries)
        status.skipped_files, status.epochs_waiting = self._feed.refused, len(self.agenda.waiting)
        self.status_file.set_problems(problems)
        self.status_file.publish()


def _is_as_it_was(stored: Stored) -> bool:
    """Whether only its record of input is new."""
    earlier, fresh = stored.replaced, stored.result
    names = [name for name, values in fresh.items() if values.ndim > 2] + ["status_reason", "ray_count"]
    return earlier is not None and all(
        name in earlier and fresh[name].variable.equals(earlier[name].variable) for name in names
    )
