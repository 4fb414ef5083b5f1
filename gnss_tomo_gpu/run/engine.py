"""Solve epochs on a fixed domain."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.threads import map_if_heavy, serial_blas
from gnss_tomo_gpu.errors import DataWarning
from gnss_tomo_gpu.inversion.epoch import Epoch, Failure, Status
from gnss_tomo_gpu.inversion.first_guess import Background, FirstGuess
from gnss_tomo_gpu.inversion.priors import MEMORY
from gnss_tomo_gpu.inversion.rays import Rays, rays_from_slants
from gnss_tomo_gpu.io.gtx import load_geoid
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.methods.registry import METHODS
from gnss_tomo_gpu.run.context import Context
from gnss_tomo_gpu.run.limits import require_few_rays, require_small_result
from gnss_tomo_gpu.run.result import ResultBuilder, ResultLayout
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.settings import Settings

RAYS_PER_BATCH = 250_000  # about 400 MB of matrices
DRIEST_M = 0.0005  # less than the Antarctic plateau has
HEAVY_RAYS = 10_000  # an epoch
FIRST_BATCH, MOST_EPOCHS_A_BATCH = 4, 64

SlantSource = Callable[[np.ndarray], pd.DataFrame]
"""Rising epochs to a checked slant table, sorted by time, that covers their windows."""
Progress = Callable[[int], Any]
"""Told how many more epochs are done."""


class Engine:
    """Keeps the domain and the method's mesh from one call to the next."""

    def __init__(self, stations: pd.DataFrame, settings: Settings) -> None:
        self.settings, self.timing = settings, Timing.of(settings)
        self.domain = Domain(stations, settings, load_geoid(settings.geoid))
        self._method = METHODS[settings.method](self.domain, settings)
        self._layout = ResultLayout(self._method)
        self._epoch_bytes = sum(array.nbytes for array in self._layout.empty_arrays(1).values())

    def solve(
        self, source: SlantSource, times: np.ndarray, context: Context, progress: Progress | None = None
    ) -> xr.Dataset:
        """The result for the epochs at ``times``."""
        require_small_result(len(times), self._epoch_bytes)
        result = ResultBuilder(self._layout, len(times))
        with serial_blas():
            batch = range(min(len(times), FIRST_BATCH))
            while batch.start < len(times):
                slants = source(times[batch])
                self._solve_batch(slants, times, batch, context, result)
                if progress:
                    progress(len(batch))
                # The last batch tells how many epochs fit in the next.
                size = np.clip(
                    RAYS_PER_BATCH * len(batch) // max(len(slants), 1), 1, min(8 * len(batch), MOST_EPOCHS_A_BATCH)
                )
                batch = range(batch.stop, min(batch.stop + size, len(times)))
        unaided = np.count_nonzero((result.arrays["prior_count"] == 0) & (result.arrays["status"] == Status.SOLVED))
        if context.expects_priors and unaided:
            message = (
                f"{unaided} epochs have no prior sounding in the {MEMORY} before them, and use the standard profile"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        return self._layout.dataset(times, result.arrays)

    def _solve_batch(
        self, slants: pd.DataFrame, times: np.ndarray, batch: range, context: Context, result: ResultBuilder
    ) -> None:
        slant_times = slants["time"].to_numpy("datetime64[ns]")

        def prepare(position: int) -> Epoch | None:
            rows = self.timing.rows_of(times[position], slant_times)
            if rows.start == rows.stop:
                result.flag(position, Failure(Status.NO_DATA, "no slants in the window"))
                return None
            require_few_rays(rows.stop - rows.start, "a shorter window, or fewer slants")
            rays, too_low, outside = rays_from_slants(slants.iloc[rows], self.domain, self.settings.cutoff)
            rays = rays[~(too_low | outside)]
            result.set(position, rays_below_cutoff=too_low.sum(), rays_outside=outside.sum(), ray_count=len(rays))
            result.set(position, station_count=len(rays.by_station()[0]))
            if len(rays) < self.settings.min_rays:
                reason = f"{len(rays)} usable rays, fewer than the {self.settings.min_rays} needed"
                result.flag(position, Failure(Status.TOO_FEW_RAYS, reason))
                return None
            if (zenith_m := np.median(rays.delays_m / rays.mapping)) < DRIEST_M:
                reason = f"the median zenith wet delay is {1000 * zenith_m:.2g} mm; check the units and the dry delay"
                result.flag(position, Failure(Status.UNPHYSICAL, reason))
                return None
            return self._epoch(times[position], rays, context)

        heavy = len(slants) > HEAVY_RAYS * len(batch)
        prepared = zip(batch, map_if_heavy(prepare, batch, heavy), strict=True)
        epochs = {position: epoch for position, epoch in prepared if epoch is not None}
        outcomes = self._method.solve(list(epochs.values())) if epochs else []
        map_if_heavy(lambda item: result.add(*item), list(zip(epochs, epochs.values(), outcomes, strict=True)), heavy)

    def _epoch(self, time: np.datetime64, rays: Rays, context: Context) -> Epoch:
        background = Background(context.priors, self.domain.projection.centre[0], time, rays)
        first_guess = FirstGuess(background, rays, self.domain.heights[-1])
        names, surface = context.surface(time, rays)
        return Epoch(
            time=time,
            window=self.timing.window,
            rays=rays,
            first_guess=first_guess,
            scale_height_m=self.settings.scale_height_m or first_guess.scale_height_m(surface),
            reference=context.reference,
            surface_names=names,
            surface=surface,
            vmf_columns=context.vmf_columns(time),
        )
