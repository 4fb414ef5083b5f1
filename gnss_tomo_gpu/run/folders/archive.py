"""The days of a reanalysis: which need solving, and how fresh epochs join the finished ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.io.netcdf import Header, join_results, write_result
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.run.folders.folder import RunFolder
from gnss_tomo_gpu.run.folders.retention import lost_sources, missing_files, shortfall
from gnss_tomo_gpu.run.folders.sources import Sources
from gnss_tomo_gpu.run.overview import Overview
from gnss_tomo_gpu.run.result import epoch_table
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.settings import Settings


class Archive:
    """`plan` the days, then `store` each result. The attributes say what came of it."""

    def __init__(self, folder: RunFolder, catalog: Catalog, stations: pd.DataFrame, settings: Settings) -> None:
        self._folder = folder
        self._catalog = catalog
        self._stations = stations
        self._settings = settings
        self._timing = Timing.of(settings)
        self._forced = np.empty(0, "datetime64[ns]")
        self._postponed: list[np.ndarray] = []
        self.written: list[Path] = []
        self.skipped: list[Path] = []
        self.kept: dict[np.datetime64, str] = {}
        self.overviews: list[Overview] = []

    def plan(self, epochs: np.ndarray, overwrite: bool) -> list[np.ndarray]:
        """The epochs to solve, day by day. With ``overwrite``, all of ``epochs`` will replace what is there."""
        self._forced = epochs if overwrite else epochs[:0]
        days = []
        for wanted in np.split(epochs, np.flatnonzero(np.diff(epochs.astype("datetime64[D]"))) + 1):
            header = self._folder.header_for(wanted[0])
            times = np.union1d(wanted, header.times)  # a day's fingerprint speaks for all its epochs
            if len(header.times) and not overwrite:
                times = self._unfinished(times, header)
            if len(times):
                days.append(times)
            else:
                self.skipped.append(self._folder.file_for(wanted[0]))
        return days

    def store(self, result: xr.Dataset) -> None:
        """Write a day: its fresh epochs, and the stored ones that they do not replace."""
        times = result["time"].to_numpy()
        if self._folder.replaces_a_run and not np.isin(result["status"], WITH_FIELD).any():
            self._postponed.append(times)
            return
        path, day = self._folder.file_for(times[0]), result
        stored, lost = self._folder.stored_result(times[0]), {}
        if stored is not None:
            result = result.isel(time=self._may_replace(stored, result))
            held = stored.drop_sel(time=result["time"].to_numpy(), errors="ignore")
            adds_epochs = held.sizes["time"] + result.sizes["time"] > stored.sizes["time"]
            if held.sizes["time"] and not adds_epochs and not np.isin(result["status"], WITH_FIELD).any():
                self.skipped.append(path)
                return
            day = _joined(path, result, held)
            lost = self._lost(self._folder.header_for(times[0]), held["time"].to_numpy())
        span = self._timing.span_of(day["time"].to_numpy())
        day.attrs["input_fingerprint"] = self._catalog.fingerprint(span, self._settings.exclude)
        # The files that kept epochs were made from stay on record, so that those epochs stay safe.
        day.attrs["input_files"] = Sources(self._catalog.sources(span).union(*lost.values())).as_text()
        self._folder.begin(self._stations)
        write_result(day, path)
        self._folder.store_warnings()
        self.written.append(path)
        self.overviews.append(Overview.of(result))

    def postponed_days(self) -> list[np.ndarray]:
        """Those with no field, which were no reason to delete an earlier run. Call it when the rest are stored."""
        if self._postponed and self._folder.replaces_a_run:
            spans = self._catalog.describe_spans()
            raise InputError.in_file(self._folder.path, f"no epoch could be solved, so its earlier run stays. {spans}")
        return list(self._postponed)

    def _unfinished(self, times: np.ndarray, header: Header) -> np.ndarray:
        """Those of a day's epochs that solving could improve."""
        span = self._timing.span_of(header.times)
        if header.attributes.get("input_fingerprint") == self._catalog.fingerprint(span, self._settings.exclude):
            return np.setdiff1d(times, header.times)
        earlier, now = self._folder.sources_of(header), self._catalog.sources(span)
        finished = header.times[np.isin(header.statuses, WITH_FIELD)]
        gone = earlier.kinds_new_since(now)
        if gone and not now.kinds_new_since(earlier):
            kept = dict.fromkeys(finished, missing_files(gone))
        else:
            kept = {time: missing_files(lost.kinds()) for time, lost in self._lost(header, finished).items()}
        self.kept |= kept
        return np.setdiff1d(times, np.array(list(kept), times.dtype))

    def _lost(self, header: Header, times: np.ndarray) -> dict[np.datetime64, Sources]:
        """Those of a day's stored epochs that were made from files which are gone, and those files."""
        if not len(times):
            return {}
        earlier, now = self._folder.sources_of(header), self._catalog.sources(self._timing.span_of(header.times))
        if not now.gone_since(earlier):
            return {}
        lost = {time: lost_sources(earlier, now, self._timing.span_of(np.array([time]))) for time in times}
        return {time: sources for time, sources in lost.items() if sources}

    def _may_replace(self, stored: xr.Dataset, fresh: xr.Dataset) -> np.ndarray:
        """A mask of the fresh epochs. The others are noted as kept."""
        stored_rows, fresh_rows = epoch_table(stored), epoch_table(fresh)
        times = fresh["time"].to_numpy()
        allowed = np.ones(len(times), bool)
        for position in np.flatnonzero(np.isin(times, stored["time"]) & ~np.isin(times, self._forced)):
            rows = stored_rows.loc[times[position]], fresh_rows.iloc[position]
            if reason := shortfall(*rows, rebuilt=self._catalog.delay_kind == "tropo"):
                self.kept[times[position]] = reason
                allowed[position] = False
        return allowed


def _joined(path: Path, fresh: xr.Dataset, held: xr.Dataset) -> xr.Dataset:
    if not held.sizes["time"]:
        return fresh
    try:
        return join_results([fresh, held])
    except ValueError:
        raise InputError.in_file(path, "is not on the grid of this run; move it away, or use --overwrite") from None
