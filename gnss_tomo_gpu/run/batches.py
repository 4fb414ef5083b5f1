"""From the observations of some epochs to the batches that a method takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.inversion.background import Background
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.first_guess import FirstGuess
from gnss_tomo_gpu.inversion.other_times import OtherTimes, Plan, other_times_of
from gnss_tomo_gpu.inversion.rays import SLANT_COLUMNS, Rays, Slants, Windows
from gnss_tomo_gpu.inversion.stacks import median
from gnss_tomo_gpu.inversion.status import Failure, Status
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.notices import withheld
from gnss_tomo_gpu.physics.convergence import UNCONVERGED_M
from gnss_tomo_gpu.run.inputs.context import Context
from gnss_tomo_gpu.run.inputs.observations import Observations
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.run.inputs.zhd_check import ZhdCheck
from gnss_tomo_gpu.run.inputs.zhd_knowledge import ZhdKnowledge
from gnss_tomo_gpu.run.results.filling import ResultBuilder
from gnss_tomo_gpu.settings import Settings

DRIEST_MM = 0.5  # less than the Antarctic plateau has
_NO_DATA = Failure(Status.NO_DATA, "no slants in the window")


class Setup(NamedTuple):
    """What all the epochs of a run share."""

    domain: Domain
    settings: Settings
    timing: Timing
    plan: Plan | None  # of the assimilation window


class Ready(NamedTuple):
    """The epochs that can be solved."""

    batch: Batch
    positions: np.ndarray  # in the result
    flags: dict[int, Failure]  # for their input, by their numbers in the batch


class Chunk:
    """Epochs at rising ``times`` whose slants are made together. They may look back at ``earlier`` slants too."""

    def __init__(
        self,
        setup: Setup,
        observations: Observations,
        context: Context,
        times: np.ndarray,
        earlier: Sequence[pd.DataFrame] = (),
    ) -> None:
        self._domain, self._settings, self._timing, self._plan = setup
        self._context, self.times = context, times
        self.table = observations.slants(times, self._settings)
        self.slants = Slants.of(self.table)
        self._surrounding = self._surrounding_slants(observations, earlier)
        self.zhd_check = self._zhd_check(observations, times)
        self._correction = self.zhd_check if self._settings.mend_dry else None
        self._correction_around = self._zhd_check_around(observations)
        heights_m = self._domain.station_heights
        self._zhd = ZhdKnowledge(observations.zenith, self._correction, times, heights_m, self._settings)

    def ready(self, run: Backend, times: np.ndarray, result: ResultBuilder, positions: np.ndarray) -> Ready | None:
        """Of some of its epochs, which are at ``positions`` in a result. Those that are left out are flagged there."""
        result.clear(positions)
        bounds = self._timing.bounds_of(times, self.slants.times)
        needed = self._settings.min_rays if self.slants.gradients_m is None else 1
        windows = Windows(run, self.slants, bounds, self._domain, self._settings.cutoff, needed)
        wanted = _with_enough_rays(windows, needed, result, positions, has_slants=bounds[:, 1] > bounds[:, 0])
        if not wanted.any():
            return None
        rays = self._corrected_rays(windows, wanted, times)
        if too_dry := _too_dry(rays):
            numbers = np.flatnonzero(wanted)
            for epoch, failure in too_dry.items():
                result.flag(positions[numbers[epoch]], failure)
                wanted[numbers[epoch]] = False
            if not wanted.any():
                return None
            rays = self._corrected_rays(windows, wanted, times)
        unconverged = _mostly_unconverged(windows, wanted)
        del windows
        batch = self._batch(times[wanted], rays)
        if self._plan is not None and self._surrounding is not None:
            batch = replace(batch, other_times=self._other_times(batch, self._plan, self._surrounding))
        return Ready(batch, positions[wanted], unconverged)

    def _zhd_check(self, observations: Observations, times: np.ndarray) -> ZhdCheck | None:
        zenith, context = observations.zenith, self._context
        if zenith is None or not (len(context.priors) or context.met is not None or zenith.has_pressures):
            return None
        parts = zenith.dry_parts(times)
        return None if parts is None else ZhdCheck(parts, zenith.stations, times, context, self._domain, self._settings)

    def _zhd_check_around(self, observations: Observations) -> ZhdCheck | None:
        """A weather model is moved and smoothed to fit the delays of each time, so those must be corrected first."""
        if self._plan is None or self._context.priors.model is None or not self._settings.mend_dry:
            return None
        with withheld():  # each epoch's own check gives them
            return self._zhd_check(observations, np.unique(self.times[:, None] + self._plan.middles))

    def _surrounding_slants(self, observations: Observations, earlier: Sequence[pd.DataFrame]) -> Slants | None:
        """Those of the epochs' assimilation windows."""
        if self._plan is None:
            return None
        with withheld():  # each epoch's own slants give them
            tables = [*earlier, observations.slants(self._plan.epochs_round(self.times), self._settings)]
        filled = [table.reindex(columns=SLANT_COLUMNS) for table in tables if len(table)]
        return Slants.of(pd.concat(filled or tables[-1:]))

    def _corrected_rays(self, windows: Windows, wanted: np.ndarray, times: np.ndarray) -> Rays:
        rays = windows.rays(wanted)
        return self._correction.corrected_rays(rays, times[wanted]) if self._correction else rays

    def _batch(self, times: np.ndarray, rays: Rays) -> Batch:
        context = self._context
        background = Background(context.priors, self._domain, times, rays)
        first_guess = FirstGuess(background, rays, self._domain.heights[-1])
        surface_ppm, given_m = context.surface_ppm(times, rays), self._settings.scale_height_m
        return Batch(
            times=times,
            window=self._timing.window,
            rays=rays,
            first_guess=first_guess,
            scale_heights_m=np.full(len(times), given_m) if given_m else first_guess.scale_heights_m(surface_ppm),
            zhd_sigmas=self._zhd.sigmas(times, rays.names),
            surface_ppm=surface_ppm,
            profiles=context.profiles.observed_at(times),
            vmf=context.vmf_columns(times),
            reference=context.reference,
        )

    def _other_times(self, batch: Batch, plan: Plan, slants: Slants) -> OtherTimes:
        def windows_of(spans: np.ndarray) -> Windows:
            return Windows(batch.run, slants, slants.times.searchsorted(spans), self._domain, self._settings.cutoff)

        def background_at(times: np.ndarray, rays: Rays) -> Background:
            rays = self._correction_around.corrected_rays(rays, times) if self._correction_around else rays
            return Background(self._context.priors, self._domain, times, rays)

        background, top_m = batch.first_guess.background, self._domain.heights[-1]
        found = other_times_of(batch.times, plan, background, windows_of, background_at, top_m)
        return self._correction.corrected_other_times(found, batch.times) if self._correction else found


def _with_enough_rays(
    windows: Windows, needed: int, result: ResultBuilder, positions: np.ndarray, has_slants: np.ndarray
) -> np.ndarray:
    """A mask of the epochs. The others are flagged."""
    result.set(positions, rays_below_cutoff=windows.below_cutoff, rays_outside=windows.outside)
    result.set(positions, ray_count=windows.ray_counts, station_count=windows.station_counts)
    result.set(positions, rays_unconverged=windows.unconverged)
    enough = windows.ray_counts >= needed
    for epoch in np.flatnonzero(~enough):
        reason = f"{windows.ray_counts[epoch]} usable rays, fewer than the {needed} needed"
        result.flag(positions[epoch], Failure(Status.TOO_FEW_RAYS, reason) if has_slants[epoch] else _NO_DATA)
    return enough


def _too_dry(rays: Rays) -> dict[int, Failure]:
    medians_mm = 1000 * median(rays.zenith_m, rays.stations.present)
    advice = "check the units and the ZHD"
    return {
        epoch: Failure(Status.UNPHYSICAL, f"the median zenith wet delay is {zenith_mm:.2g} mm; {advice}")
        for epoch, zenith_mm in enumerate(medians_mm)
        if zenith_mm < DRIEST_MM
    }


def _mostly_unconverged(windows: Windows, wanted: np.ndarray) -> dict[int, Failure]:
    """By their numbers among the wanted epochs."""
    fault = f"have only delays with a formal error over {1000 * UNCONVERGED_M:g} mm, as when a filter starts"
    return {
        epoch: Failure(Status.UNCONVERGED_DELAYS, f"{share:.0%} of the stations {fault}")
        for epoch, share in enumerate(windows.unconverged_stations[wanted])
        if share >= 0.5
    }
