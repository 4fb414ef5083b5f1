"""The one rule of every run into a folder: an epoch is solved again when its input would now differ.

But never from less input than it was made from, unless the user overwrites it.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.status import WITH_FIELD, Status
from gnss_tomo_gpu.io.results.netcdf import Header, join_results, write_result
from gnss_tomo_gpu.io.results.rounding import with_fields_rounded
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.run.folders.catalog import Catalog
from gnss_tomo_gpu.run.folders.folder import RunFolder, excluded_from
from gnss_tomo_gpu.run.folders.sources import Difference, Sources
from gnss_tomo_gpu.run.inputs.observations import SatelliteGeometry
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.results.result import epoch_table, split_names

RAY_COUNT_SLACK = 0.05  # of mapped rays: a better orbit can move a satellite across the cut-off
_COUNTS = {
    "station_count": "stations",
    "prior_count": "prior soundings",
    "surface_count": "surface humidities",
    "profile_layer_count": "layers of profiles",
    "vmf_column_count": "VMF1 columns",
}

CanWait = Callable[[np.datetime64, Sources], bool]
"""Whether an epoch may do without some new files."""


class Stored(NamedTuple):
    """Epochs that were written."""

    path: Path
    result: xr.Dataset
    replaced: xr.Dataset | None  # what the file held before, unless that was overwritten


class Ledger:
    """Ask which epochs of a result file are `due`, solve them, and `store` them."""

    def __init__(self, folder: RunFolder, catalog: Catalog, overwrite: bool) -> None:
        self._folder, self._catalog, self._overwrite = folder, catalog, overwrite
        self._timing = Timing.of(folder.settings)
        self._forced: set[np.datetime64] = set()
        self._overwritten: set[np.datetime64] = set()
        self.kept: dict[np.datetime64, str] = {}
        """The finished epochs that were not replaced, each with what the input lacks now."""

    def due(self, wanted: np.ndarray, can_wait: CanWait | None = None) -> np.ndarray:
        """Of the epochs of one file: the wanted ones that it lacks, and its own that are stale."""
        header = self._folder.header_for(wanted[0])
        forced = [time for time in wanted if self._overwrite and time not in self._overwritten]
        self._forced.update(forced)
        due = {*np.setdiff1d(wanted, header.times), *forced}
        excluded, excluded_then = set(self._folder.settings.exclude), set(excluded_from(header))
        for time, difference, is_finished in self._differences(header):
            if time in due:
                continue
            if is_finished and (lost := difference.lost(time)):
                self.kept[time] = f"files of {' and '.join(f'--{kind}' for kind in sorted(lost.kinds()))} are missing"
            elif excluded_then - excluded or time in _behind(header) or _has_news(time, difference, can_wait):
                due.add(time)
            elif is_finished and self._folder.newly_excluded - excluded_then:
                self.kept[time] = "fewer stations"
        return np.array(sorted(due), "datetime64[ns]")

    def has_lost_input(self, header: Header) -> bool:
        """Whether a file holds a finished epoch that could not be made again."""
        return any(is_finished and own.lost(time) for time, own, is_finished in self._differences(header))

    def store(self, result: xr.Dataset) -> Stored | None:
        """Write fresh epochs, with the stored ones that they do not replace; unless none may replace any."""
        time = result["time"].to_numpy()[0]
        path, header = self._folder.file_for(time), self._folder.header_for(time)
        whole = result = with_fields_rounded(result)
        if (earlier := self._folder.stored_result(time)) is not None:
            poorer = self.poorer_epochs(result, earlier, header)
            self.kept |= poorer
            result = result.drop_sel(time=list(poorer))
            if not result.sizes["time"]:
                return None
            whole = _joined(path, result, earlier.drop_sel(time=result["time"].to_numpy(), errors="ignore"))
        times = result["time"].to_numpy()
        overwritten = self._forced.intersection(times)
        self._overwritten |= overwritten
        self._forced.difference_update(times)
        self._folder.begin()
        write_result(self.with_record(whole, header, fresh=times), path, exact=True)
        return Stored(path, result, None if overwritten else earlier)

    def with_record(self, result: xr.Dataset, earlier: Header, fresh: np.ndarray) -> xr.Dataset:
        """With the files that it was made from. Epochs that lag behind those are listed, and their lost files too."""
        lagging = {
            time: difference.lost(time)
            for time, difference, _ in self._differences(earlier)
            if time not in fresh and (difference.added or difference.removed or time in _behind(earlier))
        }
        sources = self._catalog.sources(self._timing.span_of(result["time"].to_numpy())).union(*lagging.values())
        behind = json.dumps(list(map(format_time, lagging)))
        return result.assign_attrs(input_files=Sources(sources).as_text(), epochs_behind=behind)

    def poorer_epochs(self, fresh: xr.Dataset, earlier: xr.Dataset, header: Header) -> dict[np.datetime64, str]:
        """The fresh epochs that may not replace the earlier ones, each with what it lacks."""
        earlier_rows, fresh_rows = epoch_table(earlier), epoch_table(fresh)
        poorer: dict[np.datetime64, str] = {}
        for time, difference, _ in self._differences(header):
            if time in fresh_rows.index and time not in self._forced:
                rows = earlier_rows.loc[time], fresh_rows.loc[time]
                may_have_less = difference.removed or self._folder.settings.exclude or time in _behind(header)
                if reason := _lost_field(*rows) or (
                    _shortfall(*rows, self._catalog.delay_kind) if may_have_less else ""
                ):
                    poorer[time] = reason
        return poorer

    def warn_of_kept(self, reasons: dict[np.datetime64, str]) -> None:
        """Say which epochs were kept, and why."""
        for reason in sorted(set(reasons.values())):
            times = sorted(time for time in reasons if reasons[time] == reason)
            span = f"{len(times):,} finished epochs from {format_time(times[0])} to {format_time(times[-1])}"
            which = span if times[1:] else f"the finished epoch {format_time(times[0])}"
            warn(f"kept {which}, as there is less input now ({reason}); --overwrite replaces finished epochs")

    def _differences(self, header: Header) -> list[tuple[np.datetime64, Difference, bool]]:
        """For each epoch of a result: its time, how its input would now differ, and whether it has a field."""
        if not len(header.times):
            return []
        now = self._catalog.sources(self._timing.span_of(header.times))
        whole = Difference.between(self._folder.sources_of(header), now)
        return [
            (time, whole.reaching(self._timing.span_of(np.array([time]))), status in WITH_FIELD)
            for time, status in zip(header.times, header.statuses, strict=True)
        ]


def _behind(header: Header) -> np.ndarray:
    return np.array(json.loads(str(header.attributes.get("epochs_behind", "[]"))), "datetime64[ns]")


def _has_news(time: np.datetime64, difference: Difference, can_wait: CanWait | None) -> bool:
    if difference.has_correction:
        return True
    return bool(difference.added) and not (can_wait and can_wait(time, difference.added))


def _lost_field(earlier: pd.Series, fresh: pd.Series) -> str:
    return fresh["status_reason"] if earlier["status"] in WITH_FIELD and fresh["status"] not in WITH_FIELD else ""


def _shortfall(earlier: pd.Series, fresh: pd.Series, delay_kind: str) -> str:
    """What a fresh epoch lacks that the earlier one had; or empty text. Each is a row of `epoch_table`."""
    if earlier["status"] != Status.SOLVED and fresh["status"] == Status.SOLVED:
        return ""
    if lacking := set(split_names(earlier["optional_inputs"])) - set(split_names(fresh["optional_inputs"])):
        return "no " + " or ".join(f"--{kind}" for kind in sorted(lacking))
    for name, what in _COUNTS.items():
        if name in fresh and fresh[name] < earlier.get(name, 0):
            return f"fewer {what}"
    had_real_orbits, has_real_orbits = (
        epoch.get("sky") not in (SatelliteGeometry.NOMINAL, SatelliteGeometry.ZENITH) for epoch in (earlier, fresh)
    )
    if had_real_orbits != has_real_orbits:  # their numbers of rays cannot be compared
        return "no --orbits" if had_real_orbits else ""
    counts = ["ray_count", "rays_rejected", "rays_unconverged"]
    earlier_rays, fresh_rays = (epoch.reindex(counts).sum() for epoch in (earlier, fresh))
    return "fewer rays" if fresh_rays < earlier_rays * (1 - RAY_COUNT_SLACK if delay_kind == "tropo" else 1) else ""


def _joined(path: Path, fresh: xr.Dataset, held: xr.Dataset) -> xr.Dataset:
    try:
        return join_results([fresh, held]) if held.sizes["time"] else fresh
    except ValueError:
        raise InputError.in_file(path, "is not on the grid of this run; move it away, or use --overwrite") from None
