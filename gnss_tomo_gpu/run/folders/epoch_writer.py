"""The epochs of a watch: whether one is worth solving again, and writing it if it is."""

import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.status import WITH_FIELD, Status
from gnss_tomo_gpu.io.netcdf import Header, write_result
from gnss_tomo_gpu.run.folders.catalog import Catalog, Role, Selection
from gnss_tomo_gpu.run.folders.file_engine import FileEngine
from gnss_tomo_gpu.run.folders.folder import RunFolder
from gnss_tomo_gpu.run.folders.retention import lost_sources, missing_files, shortfall, warn_of_kept
from gnss_tomo_gpu.run.folders.review import review_stations, warn_of_wrong_ground
from gnss_tomo_gpu.run.folders.sources import Sources
from gnss_tomo_gpu.run.overview import Overview
from gnss_tomo_gpu.run.result import epoch_table
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.settings import Settings

_EPOCHS_TO_JUDGE_A_STATION = 12


class Written(NamedTuple):
    """An epoch that has just been written."""

    path: Path
    epoch: pd.Series  # its status, counts and residuals; the name is its time
    latency_s: float  # since its newest delay or orbit file was written
    updated: bool  # late or corrected data replaced an earlier result


class WaitingError(InputError):
    """An epoch has its delays, but not the rest of its input."""


class EpochWriter:
    """Each result records its input, and that decides whether it is solved again."""

    def __init__(
        self, folder: RunFolder, catalog: Catalog, settings: Settings, *, overwrite: bool, revise: bool
    ) -> None:
        self._folder = folder
        self._catalog = catalog
        self._settings = settings
        self._revise = revise
        self._stale_before = time.time() if overwrite else 0.0
        self._files: FileEngine | None = None
        self._next_gradient_check_hours = 1.0
        self._recent: deque[Overview] = deque(maxlen=_EPOCHS_TO_JUDGE_A_STATION)

    @property
    def has_begun(self) -> bool:
        """Whether the grid is fixed."""
        return self._files is not None or self._folder.stations is not None

    def is_ready(self) -> bool:
        """Build the engine, if the first delays and their stations have come."""
        catalog = self._catalog
        if self._files is None:
            if catalog.entries.get("stations") == {} or (not self.has_begun and catalog.awaits_positions()):
                return False
            if (stations := self._folder.stations) is None:
                stations = catalog.stations(self._settings)
            else:
                warn_of_wrong_ground(review_stations(catalog, stations, self._settings))
            settings = self._folder.as_begun(self._settings)
            self._files = FileEngine(stations, settings, self._folder.stored_ground(), looks_ahead=False)
        if catalog.survey.hour_count >= self._next_gradient_check_hours:
            warned = catalog.survey.check_gradients(self._files.engine.stations, self._settings)
            self._next_gradient_check_hours = np.inf if warned else 1.5 * catalog.survey.hour_count
        return True

    def is_written(self, epoch: np.datetime64) -> bool:
        path = self._folder.file_for(epoch)
        return path.exists() and path.stat().st_mtime >= self._stale_before

    def write(self, epoch: np.datetime64) -> Written | None:
        """Solve and write an epoch, unless that would not improve on its result. Raises InputError if it must wait."""
        assert self._files is not None
        times = np.array([epoch])
        span = Timing.of(self._settings).span_of(times)
        selection, sources = self._catalog.select(span), self._catalog.sources(span)
        header = self._folder.header_for(epoch) if self.is_written(epoch) else Header.none()
        has_result = len(header.times) > 0
        if has_result and not sources.kinds_new_since(self._folder.sources_of(header)):
            return None

        slants = self._files.slants(selection, times)
        if slants.empty:
            if not has_result and self._files.has_delays(selection, times):
                raise WaitingError(f"there are no {self._what_is_lacking(selection)} for that time")
            return None
        record = {"input_files": sources.as_text(), **self._record_of(slants, selection)}
        if has_result and not self._has_news(header, sources, record):
            return None
        if np.isin(header.statuses, WITH_FIELD).any() and (
            lost := lost_sources(self._folder.sources_of(header), sources, span)
        ):
            warn_of_kept({epoch: missing_files(lost.kinds())})
            return None
        result = self._files.solve(selection, times)
        if not self._is_worth_writing(result):
            return None

        self._folder.begin(self._files.engine.stations)
        write_result(result.assign_attrs(record), self._folder.file_for(epoch))
        self._recent.append(Overview.of(result))
        self._recent[-1].warn_of_fields(selection)
        if len(self._recent) == self._recent.maxlen:
            Overview.joined(self._recent).warn_of_suspects()
        return Written(self._folder.file_for(epoch), epoch_table(result).iloc[0], self._age_s(selection), has_result)

    def _record_of(self, slants: pd.DataFrame, selection: Selection) -> dict[str, str | int]:
        # Zenith delays are revised all the time, so for them only another station or instant counts as more data.
        counted = slants if self._catalog.delay_kind == "slants" else slants.drop_duplicates(["station", "time"])
        digest = pd.util.hash_pandas_object(slants, index=False).sum()
        entries = self._catalog.entries[self._catalog.delay_kind]
        companions = sum(entries[path].role == Role.COMPANION for path in selection[self._catalog.delay_kind])
        return {"input_amount": len(counted) + companions, "slant_digest": f"{digest:x}"}

    def _has_news(self, header: Header, sources: Sources, record: dict[str, str | int]) -> bool:
        if int(record["input_amount"]) > int(header.attributes.get("input_amount", 0)):
            return True
        earlier = self._folder.sources_of(header)
        changed = sources.kinds_new_since(earlier) if self._revise else sources.kinds_corrected_since(earlier)
        changed |= sources.kinds() - earlier.kinds()
        if record["slant_digest"] == header.attributes.get("slant_digest"):
            changed -= {"slants", "tropo", "orbits", "stations", "residuals"}  # they act only through the slants
        return bool(changed)

    def _is_worth_writing(self, result: xr.Dataset) -> bool:
        fresh, epoch = epoch_table(result).iloc[0], result["time"].to_numpy()[0]
        if fresh["status"] == Status.NO_DATA or (self._folder.replaces_a_run and fresh["status"] not in WITH_FIELD):
            return False
        stored = self._folder.stored_result(epoch) if self.is_written(epoch) else None
        if stored is None:
            return True
        earlier = epoch_table(stored).iloc[0]
        if reason := shortfall(earlier, fresh, rebuilt=self._catalog.delay_kind == "tropo"):
            warn_of_kept({epoch: reason})
            return False
        same_field = np.array_equal(stored["wet_refractivity"], result["wet_refractivity"], equal_nan=True)
        return not (same_field and all(earlier[name] == fresh[name] for name in ("status_reason", "ray_count")))

    def _what_is_lacking(self, selection: Selection) -> str:
        return "VMF grids" if self._settings.maps_by_vmf and not selection.get("vmf") else "orbits"

    def _age_s(self, selection: Selection) -> float:
        files = ((kind, path) for kind in ("tropo", "orbits", "slants") for path in selection.get(kind, ()))
        return time.time() - max(self._catalog.entries[kind][path].signature.changed_ns for kind, path in files) / 1e9
