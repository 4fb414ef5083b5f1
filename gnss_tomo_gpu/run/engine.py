"""Solve epochs on a fixed domain."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.threads import parallel_map, serial_blas
from gnss_tomo_gpu.errors import DataWarning
from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Status
from gnss_tomo_gpu.inversion.first_guess import Background, FirstGuess
from gnss_tomo_gpu.inversion.priors import MEMORY
from gnss_tomo_gpu.inversion.rays import Rays, rays_from_slants
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.methods.registry import METHODS
from gnss_tomo_gpu.run.context import Context
from gnss_tomo_gpu.run.history import DelayHistory
from gnss_tomo_gpu.run.result import ResultBuilder
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.settings import Settings

RAYS_PER_BATCH = 250_000  # about 400 MB of matrices

SlantSource = Callable[[np.ndarray], pd.DataFrame]
"""Rising epochs to a checked slant table, sorted by time, that covers their windows."""
Progress = Callable[[int], Any]
"""Told how many more epochs are done."""


class Engine:
    """Keeps the domain, the method's mesh and the recent zenith delays from one call to the next."""

    def __init__(self, stations: pd.DataFrame, settings: Settings) -> None:
        self.settings, self.timing, self.domain = settings, Timing.of(settings), Domain(stations, settings)
        self.history = DelayHistory(self.timing.step)
        self.calibrates = settings.calibrate and settings.method == "optimal"
        self._method = METHODS[settings.method](self.domain, settings)
        expected_rays = 25 * len(stations) * int(self.timing.window // self.timing.sampling + 1)
        self._batch_epochs = max(1, RAYS_PER_BATCH // expected_rays)

    def solve(
        self, source: SlantSource, times: np.ndarray, context: Context, progress: Progress | None = None
    ) -> xr.Dataset:
        """The result for the epochs at ``times``. The source is also asked for the times of earlier soundings."""
        result = ResultBuilder(self._method, times)
        with serial_blas():
            offsets_m = self._zenith_offsets_m(source, times, context)
            for batch in self._batches(len(times)):
                self._solve_batch(_Slants(source(times[batch]), self), times, batch, offsets_m, context, result)
                if progress:
                    progress(len(batch))
        dataset = result.dataset()
        unaided = np.count_nonzero((dataset["prior_count"].data == 0) & (dataset["status"].data == Status.SOLVED))
        if context.expects_priors and unaided:
            message = (
                f"{unaided} epochs have no prior sounding in the {MEMORY} before them, and use the standard profile"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        return dataset

    def remember(self, slants: pd.DataFrame, slots: np.ndarray) -> None:
        """Put the zenith delays of some times into the history."""
        windows = _Slants(slants, self)
        for slot in slots:
            self.history.record(slot, windows.rays_at(slot)[0])

    def _batches(self, count: int) -> Iterator[range]:
        return (range(first, min(first + self._batch_epochs, count)) for first in range(0, count, self._batch_epochs))

    def _zenith_offsets_m(self, source: SlantSource, times: np.ndarray, context: Context) -> np.ndarray:
        if not self.calibrates:
            return np.zeros(len(times))
        self.history.keep_only_about(times[0], times[-1])
        slots = self.history.lacks(self.history.launch_slots(context.priors))
        for batch in self._batches(len(slots)):
            self.remember(source(slots[batch]), slots[batch])
        return self.history.offsets_m(context.priors, times, self.domain.heights[-1])

    def _solve_batch(
        self,
        slants: "_Slants",
        times: np.ndarray,
        batch: range,
        offsets_m: np.ndarray,
        context: Context,
        result: ResultBuilder,
    ) -> None:
        def prepare(position: int) -> Epoch | None:
            rays, counts = slants.rays_at(times[position])
            result.set(position, **counts)
            if rays is None:
                result.add(position, None, Failure(Status.NO_DATA, "no slants in the window"))
            elif len(rays) < self.settings.min_rays:
                reason = f"{len(rays)} usable rays, fewer than the {self.settings.min_rays} needed"
                result.add(position, None, Failure(Status.TOO_FEW_RAYS, reason))
            else:
                return self._epoch(times[position], rays, offsets_m[position], context)
            return None

        prepared = zip(batch, parallel_map(prepare, batch), strict=True)
        epochs = {position: epoch for position, epoch in prepared if epoch is not None}
        outcomes = self._method.solve(list(epochs.values())) if epochs else []
        parallel_map(lambda item: result.add(*item), list(zip(epochs, epochs.values(), outcomes, strict=True)))

    def _epoch(self, time: np.datetime64, rays: Rays, offset_m: float, context: Context) -> Epoch:
        background = Background(context.priors, self.domain.projection.centre[0], time, rays)
        first_guess = FirstGuess(background, rays, self.domain.heights[-1])
        names, surface = context.surface(time, rays)
        return Epoch(
            time=time,
            window=self.timing.window,
            rays=rays,
            first_guess=first_guess,
            scale_height_m=self.settings.scale_height_m or first_guess.scale_height_m(surface),
            zenith_offset_m=offset_m,
            reference=context.reference,
            surface_names=names,
            surface=surface,
            vmf_columns=context.vmf_columns(time),
        )


class _Slants:
    """A slant table, cut into the windows of epochs."""

    def __init__(self, table: pd.DataFrame, engine: Engine) -> None:
        self._table, self._engine = table, engine

    @cached_property
    def _times(self) -> np.ndarray:
        return self._table["time"].to_numpy("datetime64[ns]")

    def rays_at(self, epoch: np.datetime64) -> tuple[Rays | None, dict[str, int]]:
        """The usable rays, or None if the window is empty; and the counts for the result."""
        rows = self._engine.timing.rows_of(epoch, self._times)
        if rows.start == rows.stop:
            return None, {}
        rays, too_low, outside = rays_from_slants(
            self._table.iloc[rows], self._engine.domain, self._engine.settings.cutoff
        )
        rays = rays[~(too_low | outside)]
        counts = {"rays_below_cutoff": too_low.sum(), "rays_outside": outside.sum(), "ray_count": len(rays)}
        return rays, counts | {"station_count": len(rays.by_station()[0])}
