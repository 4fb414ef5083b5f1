"""Solve epochs on a fixed domain."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.threads import map_if_heavy, serial_blas
from gnss_tomo_gpu.errors import DataWarning
from gnss_tomo_gpu.inversion.epoch import WITH_FIELD, Epoch, Failure, Status
from gnss_tomo_gpu.inversion.first_guess import Background, FirstGuess
from gnss_tomo_gpu.inversion.priors import MEMORY
from gnss_tomo_gpu.inversion.rays import Rays, rays_from_slants
from gnss_tomo_gpu.io.gtx import load_geoid
from gnss_tomo_gpu.memory import ALWAYS_FITS_BYTES, available_bytes, require_memory
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.methods.registry import METHODS
from gnss_tomo_gpu.run.context import OPTIONAL_INPUTS, Context
from gnss_tomo_gpu.run.limits import FOLDER_REMEDY, grid_bytes, ray_bytes, require_few_rays, require_small_result
from gnss_tomo_gpu.run.observations import Observations
from gnss_tomo_gpu.run.result import ResultBuilder, ResultLayout
from gnss_tomo_gpu.run.schedule import Timing
from gnss_tomo_gpu.settings import Settings

RAYS_PER_BATCH = 250_000  # about 400 MB of matrices
DRIEST_M = 0.0005  # less than the Antarctic plateau has
HEAVY_RAYS = 10_000  # an epoch
MOST_EPOCHS_A_BATCH = 64

Progress = Callable[[int], object]
"""Told how many more epochs are done."""


class Engine:
    """Keeps the domain and the method's mesh from one call to the next. ``stations`` are as a `Survey` judged them."""

    def __init__(self, stations: pd.DataFrame, settings: Settings) -> None:
        self.stations = stations
        self.settings = settings
        self.timing = Timing.of(settings)
        self.domain = Domain(stations, settings, load_geoid(settings.geoid))
        require_memory(grid_bytes(self.domain, settings), "that grid", "a wider spacing or a coarser resolution")
        self._method = METHODS[settings.method](self.domain, settings)
        self._layout = ResultLayout(self._method, stations)

    def least_bytes(self, epochs: int, rays: int = 0) -> int:
        """The memory that solving needs, for a result of some epochs, of which the largest has so many rays."""
        working = grid_bytes(self.domain, self.settings) + ray_bytes(rays, self.domain, self.settings)
        return epochs * self._layout.epoch_bytes + working

    def solve(
        self, observations: Observations, times: np.ndarray, context: Context, progress: Progress | None = None
    ) -> xr.Dataset:
        """The result for the epochs at ``times``."""
        most_rays = observations.most_rays(times, self.settings)
        self._require_room(len(times), most_rays)
        result = ResultBuilder(self._layout, len(times))
        reached = context.reached | {"residuals": observations.has_residuals(times, self.settings)}
        for position in range(len(times)):
            kinds = [kind for kind in OPTIONAL_INPUTS if reached[kind][position]]
            result.set(position, optional_inputs=", ".join(kinds))
        with serial_blas():
            size = self._batch_size(most_rays)
            for first in range(0, len(times), size):
                batch = range(first, min(first + size, len(times)))
                self._solve_batch(observations.slants(times[batch], self.settings), times, batch, context, result)
                if progress:
                    progress(len(batch))
        unaided = np.count_nonzero(~reached["prior"] & np.isin(result.arrays["status"], WITH_FIELD))
        if context.expects_priors and unaided:
            message = f"{unaided} epochs have no prior sounding in the {MEMORY} before them"
            warnings.warn(f"{message}, and use the standard profile", DataWarning, stacklevel=2)
        return self._layout.dataset(times, result.arrays).assign_attrs(
            unused_stations=", ".join(sorted(observations.names_read - result.used_stations)),
            gradient_rules="; ".join(f"{rule} ({who})" for who, rule in observations.gradient_rules.items()),
        )

    def _batch_size(self, rays: int) -> int:
        """Epochs at a time: fewer where memory is short."""
        size = min(RAYS_PER_BATCH // max(rays, 1), MOST_EPOCHS_A_BATCH)
        epoch_bytes = ray_bytes(rays, self.domain, self.settings)
        if size > 1 and size * epoch_bytes > ALWAYS_FITS_BYTES:
            size = min(size, available_bytes() // (4 * epoch_bytes))
        return max(size, 1)

    def _require_room(self, epochs: int, rays: int) -> None:
        require_small_result(epochs, self._layout.epoch_bytes)
        require_few_rays(rays, "a shorter window, or fewer slants")
        result_is_largest = epochs * self._layout.epoch_bytes > ray_bytes(rays, self.domain, self.settings)
        remedy = FOLDER_REMEDY if result_is_largest else "a shorter window, a longer sampling or a higher cut-off"
        require_memory(self.least_bytes(epochs, rays), f"solving {epochs:,} epochs of up to {rays:,} rays", remedy)

    def _solve_batch(
        self, slants: pd.DataFrame, times: np.ndarray, batch: range, context: Context, result: ResultBuilder
    ) -> None:
        slant_times = slants["time"].to_numpy("datetime64[ns]")

        def prepare(position: int) -> Epoch | None:
            rows = self.timing.rows_of(times[position], slant_times)
            if rows.start == rows.stop:
                result.flag(position, Failure(Status.NO_DATA, "no slants in the window"))
                return None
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
